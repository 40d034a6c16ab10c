"""Any loops of a sweep, by their numbers."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cosmicloops.loops.loop import Loop, LoopBatch, only_loop
from cosmicloops.study.config import Config

_DENSE = 4  # drawing a loop alone costs about as much as drawing this many in a row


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
