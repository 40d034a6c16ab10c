"""One half of a polygon, as straight segments laid end to end."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Half(NamedTuple):
    """Segment k runs from knots[k] to knots[k + 1]. `splits` marks those that begin at a split's kink."""

    tangents: np.ndarray
    knots: np.ndarray
    splits: np.ndarray

    @classmethod
    def of(cls, tangents: np.ndarray, lengths: np.ndarray, splits: np.ndarray | None = None) -> "Half":
        marks = np.zeros(len(lengths), bool) if splits is None else splits
        return cls(np.ascontiguousarray(tangents), np.concatenate([[0.0], lengths]).cumsum(), marks)

    @property
    def lengths(self) -> np.ndarray:
        return self.knots[1:] - self.knots[:-1]

    @property
    def steps(self) -> np.ndarray:
        return self.tangents * self.lengths[:, None]

    def tangent(self, s: ArrayLike) -> np.ndarray:
        """Indexing would give one s a view of the half itself, and `take` always copies."""
        return self.tangents.take(self._segment(np.mod(s, self.knots[-1])), axis=0)

    def displacement(self, s: ArrayLike) -> np.ndarray:
        """a(s) − a(0), for any s."""
        corners = np.concatenate([np.zeros((1, 3)), np.cumsum(self.steps, axis=0)])
        periods, rest = np.divmod(s, self.knots[-1])
        k = self._segment(rest)
        return (
            np.multiply.outer(periods, corners[-1])
            + corners[k]
            + self.tangents[k] * (rest - self.knots[k])[..., None]
        )

    def _segment(self, s: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.knots[1:-1], s, side="right")


def half_of_steps(steps: np.ndarray) -> Half:
    lengths = np.linalg.norm(steps, axis=1)
    return Half.of(steps / lengths[:, None], lengths)


def half_without_empty_steps(steps: np.ndarray, splits: np.ndarray | None) -> Half:
    """A cut just beside a corner can leave an empty step. Any kink of a split there passes to the next."""
    lengths = np.linalg.norm(steps, axis=1)
    kept = np.flatnonzero(lengths > 1e-14 * lengths.sum())
    half = half_of_steps(steps[kept])
    if splits is not None:
        half.splits[np.searchsorted(kept, np.flatnonzero(splits)) % len(kept)] = True
    return half


MAX_SEGMENTS = 200_000
