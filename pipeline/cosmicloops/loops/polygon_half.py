"""One half of a polygon, as straight segments laid end to end."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

MAX_SEGMENTS = 200_000


class Half(NamedTuple):
    """One half of a polygon.

    Segment k has the unit tangent `tangents[k]`, and runs from `knots[k]` to `knots[k + 1]` along the half.
    `splits[k]` says whether it begins at a kink that a split made.
    """

    tangents: np.ndarray
    knots: np.ndarray
    splits: np.ndarray

    @classmethod
    def of(cls, tangents: np.ndarray, lengths: np.ndarray, splits: np.ndarray | None = None) -> "Half":
        """Build a half from the tangent and the length of each segment. By default it has no splits."""
        if splits is None:
            splits = np.zeros(len(lengths), bool)
        knots = np.concatenate([[0.0], lengths]).cumsum()
        return cls(np.ascontiguousarray(tangents), knots, splits)

    @property
    def lengths(self) -> np.ndarray:
        return self.knots[1:] - self.knots[:-1]

    @property
    def steps(self) -> np.ndarray:
        return self.tangents * self.lengths[:, None]

    def tangent(self, s: ArrayLike) -> np.ndarray:
        """Return the unit tangent at any distance s along the half."""
        k = self._segment(np.mod(s, self.knots[-1]))
        # `take` always copies. For a single s, indexing would return a view of the half's own array.
        return self.tangents.take(k, axis=0)

    def displacement(self, s: ArrayLike) -> np.ndarray:
        """Return a(s) − a(0) for any distance s along the half, even beyond one period."""
        corners = np.concatenate([np.zeros((1, 3)), np.cumsum(self.steps, axis=0)])
        periods, rest = np.divmod(s, self.knots[-1])
        k = self._segment(rest)
        return (
            np.multiply.outer(periods, corners[-1])
            + corners[k]
            + self.tangents[k] * (rest - self.knots[k])[..., None]
        )

    def _segment(self, s: np.ndarray) -> np.ndarray:
        """Return the number of the segment that holds each s, which must lie within one period."""
        return np.searchsorted(self.knots[1:-1], s, side="right")


def half_of_steps(steps: np.ndarray) -> Half:
    lengths = np.linalg.norm(steps, axis=1)
    return Half.of(steps / lengths[:, None], lengths)


def half_without_empty_steps(steps: np.ndarray, splits: np.ndarray | None) -> Half:
    """Build a half from steps, leaving out those of almost no length.

    A cut just beside a corner can leave such a step. If it began at the kink of a split, the next step that
    is kept takes over that mark.
    """
    lengths = np.linalg.norm(steps, axis=1)
    kept = np.flatnonzero(lengths > 1e-14 * lengths.sum())
    half = half_of_steps(steps[kept])
    if splits is not None:
        next_kept = np.searchsorted(kept, np.flatnonzero(splits)) % len(kept)
        half.splits[next_kept] = True
    return half
