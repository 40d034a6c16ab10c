"""`Drawn`, a group of a sweep's loops in the form in which they were drawn."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cosmicloops.loops.batch import LoopBatch
from cosmicloops.loops.interface import AnyLoop, Loops
from cosmicloops.loops.smooth import loop_of


@dataclass(frozen=True)
class Drawn:
    """A group of drawn loops that can be passed to the compiled kernels in one call.

    The field `batch` holds the loops, either as a `LoopBatch` of smooth loops or as a list of loops of any
    kind. Despite its name, that field need not hold one whole batch of the sweep.
    """

    harmonic: int  # the highest harmonic N for which the loops were drawn
    numbers: np.ndarray  # each loop's serial number in the sweep
    batch: Loops
    halves: tuple[int, int]  # the highest harmonics of the curves a and b, if `batch` is a `LoopBatch`
    weights: np.ndarray | None = None  # importance weights, or None unless the sampling is guided
    # A user's family may return a dict of named values with each loop. This field holds those dicts, keyed
    # by the loop's serial number.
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
