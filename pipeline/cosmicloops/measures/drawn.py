"""Some loops of a sweep, in the form in which they were drawn."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cosmicloops.loops.batch import LoopBatch
from cosmicloops.loops.interface import AnyLoop, Loops
from cosmicloops.loops.smooth import loop_of


@dataclass(frozen=True)
class Drawn:
    """Loops of one form, for the kernels to take together: smooth ones of these `halves`, or any others."""

    harmonic: int
    numbers: np.ndarray
    batch: Loops
    halves: tuple[int, int]
    weights: np.ndarray | None = None  # of guided loops
    drawn_numbers: dict[int, dict[str, Any]] = field(default_factory=dict)  # from a user's family, by loop

    def loop(self, index: int) -> AnyLoop:
        if isinstance(self.batch, LoopBatch):
            return loop_of(self.batch, index, *self.halves)
        return self.batch[index]

    def some(self, indices: np.ndarray) -> Loops:
        if isinstance(self.batch, LoopBatch):
            return LoopBatch(self.batch.series[indices], self.batch.drift[indices], self.batch.step)
        return [self.batch[index] for index in indices]
