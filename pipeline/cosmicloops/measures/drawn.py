"""Some loops of a sweep, in the form in which they were drawn."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cosmicloops.loops.batch import LoopBatch
from cosmicloops.loops.interface import AnyLoop, Loops
from cosmicloops.loops.smooth import loop_of


@dataclass(frozen=True)
class Drawn:
    """Some drawn loops, which the kernels can take together.

    `batch` is a `LoopBatch` of smooth loops, or a list of any loops. For a `LoopBatch`, `halves` gives the
    highest harmonic of each half.
    """

    harmonic: int
    numbers: np.ndarray
    batch: Loops
    halves: tuple[int, int]
    weights: np.ndarray | None = None  # None unless the loops are guided
    # A user's family may return named numbers beside each loop. They are kept here by the loop's number.
    drawn_numbers: dict[int, dict[str, Any]] = field(default_factory=dict)

    def loop(self, index: int) -> AnyLoop:
        if isinstance(self.batch, LoopBatch):
            return loop_of(self.batch, index, *self.halves)
        return self.batch[index]

    def some(self, indices: np.ndarray) -> Loops:
        """Return the loops at these indices, in the same form as `batch`."""
        if isinstance(self.batch, LoopBatch):
            return LoopBatch(self.batch.series[indices], self.batch.drift[indices], self.batch.step)
        return [self.batch[index] for index in indices]
