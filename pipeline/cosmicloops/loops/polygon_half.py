"""One half of a polygon, as straight segments, and the cutting and joining of such halves."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.compiled.jit import entry, inline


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


def end_to_end(spans: Iterable[tuple[Half, float, float]]) -> Half:
    """Join these (half, start, length) spans, with a kink from a split at the start of each."""
    parts = []
    reached = 0.0
    for half, start, length in spans:
        parts.append(Half(*_part(*half, float(start), float(length), reached)))
        reached = float(parts[-1].knots[-1])
    if len(parts) == 1:
        return parts[0]
    tangents = np.concatenate([each.tangents for each in parts])
    knots = np.concatenate([[0.0], *(each.knots[1:] for each in parts)])
    return Half(tangents, knots, np.concatenate([each.splits for each in parts]))


@entry
def _part(
    tangents: np.ndarray, knots: np.ndarray, splits: np.ndarray, start: float, length: float, offset: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the fields of the part of a half that covers one span. Its knots begin at `offset`."""
    count = len(tangents)
    start %= knots[-1]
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
    """Return a knot of the first lap or of the second."""
    count = len(knots) - 1
    return float(knots[k] if k < count else knots[k - count] + knots[count])
