"""One half of a polygon, as straight segments, and the cutting and joining of such halves."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.compiled.jit import entry, inline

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


def end_to_end(spans: Iterable[tuple[Half, float, float]]) -> Half:
    """Join these (half, start, length) spans, with a kink from a split at the start of each."""
    parts = []
    reached = 0.0
    for half, start, length in spans:
        part = Half(*_part(half.tangents, half.knots, half.splits, float(start), float(length), reached))
        parts.append(part)
        reached = float(part.knots[-1])
    if len(parts) == 1:
        return parts[0]
    tangents = np.concatenate([each.tangents for each in parts])
    knots = np.concatenate([[0.0], *(each.knots[1:] for each in parts)])
    splits = np.concatenate([each.splits for each in parts])
    return Half(tangents, knots, splits)


@entry
def _part(
    tangents: np.ndarray, knots: np.ndarray, splits: np.ndarray, start: float, length: float, offset: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the tangents, knots and splits of one span of a half. The new knots begin at `offset`."""
    count = len(tangents)
    start %= knots[-1]
    # Find the segments `first` to `last` − 1 that the span covers. It may run on into a second lap.
    first = 0
    while _knot(knots, first + 1) <= start:
        first += 1
    last = first + 1
    while last < 2 * count and _knot(knots, last) < start + length:
        last += 1

    new_tangents = np.empty((last - first, 3))
    new_knots = np.empty(last - first + 1)
    new_splits = np.empty(last - first, np.bool_)
    new_knots[0] = offset
    before = 0.0
    for k in range(last - first):
        segment = first + k if first + k < count else first + k - count
        for axis in range(3):
            new_tangents[k, axis] = tangents[segment, axis]
        new_splits[k] = splits[segment] or k == 0
        after = _knot(knots, first + k + 1) - start if first + k + 1 < last else length
        new_knots[k + 1] = new_knots[k] + (after - before)
        before = after
    return new_tangents, new_knots, new_splits


@inline
def _knot(knots: np.ndarray, k: int) -> float:
    """Return knot k, where k may count on into a second lap of the half."""
    count = len(knots) - 1
    return float(knots[k] if k < count else knots[k - count] + knots[count])
