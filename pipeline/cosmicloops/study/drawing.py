"""Any loops of a sweep, by their numbers."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cosmicloops.loops.families import generator_of_loop
from cosmicloops.loops.loop import (
    Loop,
    LoopBatch,
    has_unit_tangents,
    has_usual_shape,
    is_odd,
    only_loop,
    stack,
)
from cosmicloops.study.calls import Caller, describe
from cosmicloops.study.config import Config
from cosmicloops.study.functions import is_users

_DENSE = 4  # drawing a loop alone costs about as much as drawing this many in a row
_BUILD_A_LOOP = "Return a loop, from a function such as cl.Loop.from_fourier or cl.odd_harmonic_loop."


class Drawn(NamedTuple):
    """Loops of one form, which the kernels can take together."""

    harmonic: int
    numbers: np.ndarray
    batch: LoopBatch
    halves: tuple[int, int]

    def loop(self, index: int) -> Loop:
        return only_loop(self.some(slice(index, index + 1)), *self.halves)

    def some(self, which: slice | np.ndarray) -> LoopBatch:
        return LoopBatch(self.batch.series[which], self.batch.drift[which], self.batch.step)


def draw(config: Config, harmonic: int, numbers: np.ndarray) -> Iterator[Drawn]:
    """`numbers` ascend."""
    if is_users(config.family):
        yield from _draw_users(config, harmonic, numbers)
        return
    halves, first, span = config.harmonics_of_halves(harmonic), int(numbers[0]), int(np.ptp(numbers)) + 1
    if span <= _DENSE * len(numbers):
        loops = Drawn(harmonic, numbers, config.draw(harmonic, first, span), halves)
        yield loops if span == len(numbers) else loops._replace(batch=loops.some(numbers - first))
    else:
        series, drifts, steps = zip(*(config.draw(harmonic, n, 1) for n in numbers.tolist()), strict=True)
        yield Drawn(
            harmonic, numbers, LoopBatch(np.concatenate(series), np.concatenate(drifts), steps[0]), halves
        )


def draw_one(config: Config, harmonic: int, number: int) -> Drawn:
    return next(draw(config, harmonic, np.array([number])))


def _draw_users(config: Config, harmonic: int, numbers: np.ndarray) -> Iterator[Drawn]:
    """Loops are grouped by their own form, so that no verdict depends on a loop's neighbours."""
    groups = defaultdict(list)
    with config.code.active():
        call = Caller(config, config.family, harmonic)
        for number in numbers.tolist():
            loop = call(number, generator_of_loop(config.seed, harmonic, number), harmonic)
            if not isinstance(loop, Loop):
                raise call.returned(number, describe(loop), _BUILD_A_LOOP)
            if not has_usual_shape(loop):
                raise call.returned(number, "a Loop with arrays of the wrong shape", _BUILD_A_LOOP)
            groups[len(loop.a), len(loop.b), is_odd(loop)].append((number, loop))
    for (*halves, _), members in groups.items():
        own, loops = zip(*members, strict=True)
        batch = stack(loops)
        if (broken := np.flatnonzero(~has_unit_tangents(batch))).size:
            raise call.returned(own[broken[0]], "a Loop whose a′ or b′ is not a unit vector", _BUILD_A_LOOP)
        yield Drawn(harmonic, np.array(own), batch, (halves[0], halves[1]))
