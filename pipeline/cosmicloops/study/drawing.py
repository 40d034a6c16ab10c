"""Any loops of a sweep, by their numbers."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cosmicloops.families.users import generator_of_loop
from cosmicloops.loops.batch import LoopBatch, stack
from cosmicloops.loops.fourier import is_odd
from cosmicloops.loops.interface import AnyLoop, Loops, piece_of
from cosmicloops.loops.smooth import Loop, only_loop
from cosmicloops.loops.verdict import Verdict
from cosmicloops.study.config import Config
from cosmicloops.study.user_functions.calling import Caller, describe
from cosmicloops.study.user_functions.records import is_users

if TYPE_CHECKING:
    from cosmicloops.physics.cascade.following import Cascade
    from cosmicloops.physics.radiation.power import Radiation

_DENSE = 4  # drawing a loop alone costs about as much as drawing this many in a row
RADIATION_RTOL = 0.01
_BUILD_A_LOOP = "Return a loop, from a function such as cl.Loop.from_fourier or cl.polygon_loop."


@dataclass(frozen=True)
class Drawn:
    """Loops of one form, for the kernels to take together: smooth ones of these `halves`, or any others."""

    harmonic: int
    numbers: np.ndarray
    batch: Loops
    halves: tuple[int, int]
    weights: np.ndarray | None = None  # of guided loops
    _cascades: dict[tuple[int, float], "Cascade"] = field(default_factory=dict)
    _powers: dict[tuple[float, ...], "Radiation"] = field(default_factory=dict)

    def loop(self, index: int) -> AnyLoop:
        some = self.some(np.array([index]))
        return only_loop(some, *self.halves) if isinstance(some, LoopBatch) else some[0]

    def some(self, indices: np.ndarray) -> Loops:
        if isinstance(self.batch, LoopBatch):
            return LoopBatch(self.batch.series[indices], self.batch.drift[indices], self.batch.step)
        return [self.batch[index] for index in indices]

    def cascade(self, index: int, cutoff: float) -> "Cascade":
        """Several measures may need it."""
        from cosmicloops.physics.cascade.following import follow

        if (index, cutoff) not in self._cascades:
            self._cascades[index, cutoff] = follow(self.loop(index), cutoff)
        return self._cascades[index, cutoff]

    def radiation(self, index: int, part: AnyLoop) -> "Radiation":
        """Of a loop or of one of its daughters, which several cutoffs may share."""
        from cosmicloops.physics.radiation.power import radiation_of

        piece = piece_of(part)
        if (key := (index, piece.length, part.birth, *piece.velocity)) not in self._powers:
            self._powers[key] = radiation_of(piece, RADIATION_RTOL)
        return self._powers[key]


def draw(config: Config, harmonic: int, numbers: np.ndarray) -> Iterator[Drawn]:
    """`numbers` ascend."""
    if is_users(config.family):
        yield from _draw_users(config, harmonic, numbers)
        return
    if config.is_guided:
        yield from _draw_guided(config, harmonic, numbers)
        return
    halves, first, span = config.loop_family.halves(harmonic), int(numbers[0]), int(np.ptp(numbers)) + 1
    if span == len(numbers) or (span <= _DENSE * len(numbers) and not config.loop_family.draws_polygons):
        loops = Drawn(harmonic, numbers, config.draw(harmonic, first, span), halves)
        yield loops if span == len(numbers) else replace(loops, batch=loops.some(numbers - first))
        return
    singles: list[Any] = [config.draw(harmonic, number, 1) for number in numbers.tolist()]
    if config.loop_family.draws_polygons:
        yield Drawn(harmonic, numbers, [polygon for (polygon,) in singles], halves)
    else:
        series, drifts, steps = zip(*singles, strict=True)
        yield Drawn(
            harmonic, numbers, LoopBatch(np.concatenate(series), np.concatenate(drifts), steps[0]), halves
        )


def draw_one(config: Config, harmonic: int, number: int) -> Drawn:
    return next(draw(config, harmonic, np.array([number])))


def stable_among(config: Config, harmonic: int, numbers: np.ndarray) -> list[int]:
    """The numbers of those that are proved stable at the largest cutoff."""
    from cosmicloops.physics.crossings import batch_verdicts

    stable = []
    for loops in draw(config, harmonic, numbers):
        verdicts = batch_verdicts(loops.batch, config.cutoffs[-1:], "exact", 0)[0]
        stable += loops.numbers[verdicts == Verdict.STABLE.value].tolist()
    return stable


def _draw_guided(config: Config, harmonic: int, numbers: np.ndarray) -> Iterator[Drawn]:
    from cosmicloops.families.guided.batches import GuidedLoops

    halves = config.loop_family.halves(harmonic)
    sequence = GuidedLoops(config.seed, halves, config.angles == "isotropic", config.batch_size)
    for own in np.split(numbers, np.flatnonzero(np.diff(numbers // config.batch_size)) + 1):
        loops, weights = sequence.draw(own)
        yield Drawn(harmonic, own, loops, halves, weights)


def _draw_users(config: Config, harmonic: int, numbers: np.ndarray) -> Iterator[Drawn]:
    """Loops are grouped by their own form, so that no verdict depends on a loop's neighbours."""
    groups, others = defaultdict(list), dict[int, AnyLoop]()
    with config.code.active():
        call = Caller(config, config.family, harmonic)
        for number in numbers.tolist():
            loop = call(number, generator_of_loop(config.seed, harmonic, number), harmonic)
            if not isinstance(loop, AnyLoop):
                raise call.returned(number, describe(loop), _BUILD_A_LOOP)
            if not isinstance(loop, Loop) and config.method == "grid":
                raise call.returned(
                    number, "a loop with kinks", "The grid needs smooth loops: leave out method."
                )
            if isinstance(loop, Loop) and not loop.rounding and loop.scale == 1:  # A batch keeps neither.
                groups[len(loop.a), len(loop.b), is_odd(loop)].append((number, loop))
            else:
                others[number] = loop
    if others:
        yield Drawn(harmonic, np.array(list(others)), list(others.values()), (0, 0))
    for (*halves, _), members in groups.items():
        own, loops = zip(*members, strict=True)
        yield Drawn(harmonic, np.array(own), stack(loops), (halves[0], halves[1]))
