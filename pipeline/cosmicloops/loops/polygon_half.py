"""`Half`, which holds one of a polygon's two curves a and b as straight segments laid end to end."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

MAX_SEGMENTS = 200_000  # in each half
# A step is negligible if it is no longer than this fraction of its half.
_NEGLIGIBLE_FRACTION = 1e-14


class Half(NamedTuple):
    """One of the two curves, a or b, whose mean is a polygonal loop.

    Segment k has the unit tangent `tangents[k]`, and runs from the distance `knots[k]` to the distance
    `knots[k + 1]` along the curve. `splits[k]` is true if the segment begins at a kink that was made when a
    loop split, as opposed to one of the original polygon's corners.
    """

    tangents: np.ndarray
    knots: np.ndarray
    splits: np.ndarray

    @classmethod
    def of(cls, tangents: np.ndarray, lengths: np.ndarray, splits: np.ndarray | None = None) -> "Half":
        """Build a half from the tangent and the length of each segment. By default `splits` is all false."""
        if splits is None:
            splits = np.zeros(len(lengths), bool)
        knots = np.concatenate([[0.0], lengths]).cumsum()
        return cls(np.ascontiguousarray(tangents), knots, splits)

    @property
    def lengths(self) -> np.ndarray:
        return self.knots[1:] - self.knots[:-1]

    @property
    def steps(self) -> np.ndarray:
        """The vector from the start to the end of each segment, as an array of shape (segments, 3)."""
        return self.tangents * self.lengths[:, None]

    def tangent(self, s: ArrayLike) -> np.ndarray:
        """Return the unit tangent at any distance s along the half."""
        k = self._segment(np.mod(s, self.knots[-1]))
        # `take` always copies. For a single s, indexing would return a view of the half's own array.
        return self.tangents.take(k, axis=0)

    def displacement(self, s: ArrayLike) -> np.ndarray:
        """Return a(s) − a(0) for any distance s along the half, even beyond one period."""
        corners = np.concatenate([np.zeros((1, 3)), np.cumsum(self.steps, axis=0)])
        periods, remainder = np.divmod(s, self.knots[-1])
        k = self._segment(remainder)
        over_whole_periods = np.multiply.outer(periods, corners[-1])
        along_segment = self.tangents[k] * (remainder - self.knots[k])[..., None]
        return over_whole_periods + corners[k] + along_segment

    def _segment(self, s: np.ndarray) -> np.ndarray:
        """Return the index of the segment that contains each s, which must lie within one period."""
        return np.searchsorted(self.knots[1:-1], s, side="right")


def half_of_steps(steps: np.ndarray) -> Half:
    lengths = np.linalg.norm(steps, axis=1)
    return Half.of(steps / lengths[:, None], lengths)


def half_without_empty_steps(steps: np.ndarray, splits: np.ndarray | None) -> Half:
    """Build a half from its steps, leaving out any step of negligible length.

    Cutting a half very close to a corner can leave such a step. If an omitted step is marked in `splits`, the
    mark passes to the next step that is kept.
    """
    lengths = np.linalg.norm(steps, axis=1)
    kept = np.flatnonzero(lengths > _NEGLIGIBLE_FRACTION * lengths.sum())
    half = half_of_steps(steps[kept])
    if splits is not None:
        # A mark beyond the last step that is kept wraps round to the first.
        next_kept = np.searchsorted(kept, np.flatnonzero(splits)) % len(kept)
        half.splits[next_kept] = True
    return half
