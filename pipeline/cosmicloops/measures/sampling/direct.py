"""Direct sampling: each loop is drawn independently from our family or a user's, and counts once."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cosmicloops.config.keys import Keys
from cosmicloops.config.settings import Origin
from cosmicloops.families.base import BuiltInFamily, generator_of_loop
from cosmicloops.loops.batch import LoopBatch, stack
from cosmicloops.loops.fourier import is_odd
from cosmicloops.loops.interface import AnyLoop
from cosmicloops.loops.smooth import Loop
from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.drawn import Drawn
from cosmicloops.measures.sampling.base import Sampling
from cosmicloops.measures.variables import Arrays
from cosmicloops.measures.verdicts import Verdicts, count_by_batch
from cosmicloops.statistics.laws import LAWS
from cosmicloops.usercode.calling import Caller, describe, read_values

_BUILD_A_LOOP = "Return a loop, from a function such as cl.Loop.from_fourier or cl.polygon_loop."
_NAME_THE_NUMBERS = (
    "Return the loop and a dict of the numbers that you drew, as in: return loop, {'tilt': tilt}."
)
_ALWAYS_OR_NEVER = "Return them for every loop or for none. A store that began without them cannot gain them."

_DENSE = 4  # Drawing a smooth loop alone costs about as much as drawing this many in a row.


class Direct(Sampling):
    """The sampling in which each loop is drawn independently, and counts once."""

    name = "direct"
    identity = ()
    is_weighted = False
    measures = (Verdicts,)
    loops_tested = "n_loops"
    laws = LAWS

    def describe(self, config: Keys) -> str:
        return "exact method" if config.method == "exact" else f"grid method, K = {config.grid_points}"

    def draw(self, origin: Origin, harmonic: int, numbers: np.ndarray) -> Iterator[Drawn]:
        family = origin.family
        if isinstance(family, BuiltInFamily):
            yield _draw_built_in(family, origin.seed, harmonic, numbers)
        else:
            yield from draw_users(origin, harmonic, numbers)

    def loops_drawn_together(self, config: Keys) -> int:
        return 1

    def stable_counts(self, batches: Arrays) -> np.ndarray:
        """Count each batch's stable loops at the smallest cutoff.

        That cutoff has the fewest stable loops, and so the largest relative error.
        """
        return count_by_batch(batches["verdict"][0], Verdict.STABLE).astype(np.int32)

    def blank_counts(self, config: Keys, batches: int) -> np.ndarray:
        return np.zeros(batches, np.int32)

    def is_precise(self, config: Keys, counts: np.ndarray, relative_error: float) -> bool:
        """Say whether the binomial relative error, which for k stable loops is √((1 − p)/k), is small enough.

        One extra unstable loop is counted. Otherwise a first few loops that are all stable would look exact.
        """
        stable = int(counts.sum())
        loops = len(counts) * config.batch_size + 1
        return 1 - stable / loops <= stable * relative_error**2

    def counts_to_fit(self, summary: Mapping[Any, Any]) -> tuple[np.ndarray, np.ndarray]:
        decided = summary["n_loops"] - summary["n_undecided"]
        return np.asarray(summary["n_stable"]), np.asarray(decided)


def _draw_built_in(family: BuiltInFamily, seed: int, harmonic: int, numbers: np.ndarray) -> Drawn:
    """Draw the loops with these numbers from a built-in family.

    If the numbers are close together, it is quicker to draw their whole span and drop the unwanted loops.
    """
    halves = family.halves(harmonic)
    first = int(numbers[0])
    span = int(np.ptp(numbers)) + 1
    if span == len(numbers) or (span <= _DENSE * len(numbers) and not family.draws_polygons):
        loops = Drawn(harmonic, numbers, family.draw(seed, harmonic, first, span), halves)
        return loops if span == len(numbers) else replace(loops, batch=loops.some(numbers - first))
    singles: list[Any] = [family.draw(seed, harmonic, number, 1) for number in numbers.tolist()]
    if not isinstance(singles[0], LoopBatch):
        return Drawn(harmonic, numbers, [loop for (loop,) in singles], halves)
    series, drifts, steps = zip(*singles, strict=True)
    batch = LoopBatch(np.concatenate(series), np.concatenate(drifts), steps[0])
    return Drawn(harmonic, numbers, batch, halves)


def draw_users(origin: Origin, harmonic: int, numbers: np.ndarray) -> Iterator[Drawn]:
    """Yield the loops with these numbers from a user's family, in groups that the kernels can take together.

    Each loop's group depends only on its own form, so that no verdict depends on a loop's neighbours.
    """
    groups = defaultdict(list)
    others: dict[int, AnyLoop] = {}
    drawn: dict[int, dict[str, Any]] = {}
    with origin.code.active():
        call = origin.caller(origin.family_name, harmonic)
        for number in numbers.tolist():
            generator = generator_of_loop(origin.seed, harmonic, number)
            loop = call(number, generator, harmonic, **origin.parameters)
            if isinstance(loop, tuple) and len(loop) == 2 and isinstance(loop[0], AnyLoop):
                drawn[number] = _read_drawn_numbers(call, number, loop[1])
                loop = loop[0]
                if origin.record and not origin.record.quantities:
                    raise call.returned(number, "numbers beside its loop", _ALWAYS_OR_NEVER)
            if not isinstance(loop, AnyLoop):
                raise call.returned(number, describe(loop), _BUILD_A_LOOP)
            if not isinstance(loop, Loop) and origin.must_be_smooth:
                raise call.returned(
                    number, "a loop with kinks", "The grid needs smooth loops: leave out method."
                )
            # A `LoopBatch` cannot hold a loop's rounding or its scale.
            if isinstance(loop, Loop) and not loop.rounding and loop.scale == 1:
                groups[len(loop.a), len(loop.b), is_odd(loop)].append((number, loop))
            else:
                others[number] = loop
    if others:
        yield Drawn(harmonic, np.array(list(others)), list(others.values()), (0, 0), drawn_numbers=drawn)
    for (a_size, b_size, _), members in groups.items():
        own_numbers, loops = zip(*members, strict=True)
        yield Drawn(harmonic, np.array(own_numbers), stack(loops), (a_size, b_size), drawn_numbers=drawn)


def _read_drawn_numbers(call: Caller, number: int, values: object) -> dict[str, float | np.ndarray]:
    """Check and return the named numbers that a user's family gave beside a loop."""
    if not isinstance(values, Mapping) and not hasattr(values, "_asdict"):
        raise call.returned(number, f"a pair that ends in {describe(values)}", _NAME_THE_NUMBERS)
    return read_values(call, number, "", values)
