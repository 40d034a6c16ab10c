"""How fast the loops of a sum shrink, which the warnings about high tensions need."""

import numpy as np


class Paces:
    """A loop's pace is its Γ over its size, which is its length as a share of that of the density's loop."""

    def __init__(self) -> None:
        self._gammas: list[float] = []
        self._excess = 0.0
        self._weight = 0.0

    def note(self, pace: np.ndarray, size: np.ndarray, weight: np.ndarray) -> None:
        """Take in some loops. `weight` is how much each adds to the result."""
        self._gammas.append(float(np.median(pace * size)))
        self._excess += float((weight * pace * (1 - size)).sum())
        self._weight += float(weight.sum())

    @property
    def typical_gamma(self) -> float:
        return float(np.median(self._gammas))

    @property
    def excess(self) -> float:
        """The mean part of the pace that comes from being smaller than the density's loop."""
        return self._excess / self._weight
