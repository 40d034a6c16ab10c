"""Cutting spans out of the halves of polygons, and laying them end to end.

This is apart from `polygon_half.py` because it needs numba, which reading a store must not load.
"""

from collections.abc import Iterable

import numpy as np

from cosmicloops.compiled.jit import entry, inline
from cosmicloops.loops.polygon_half import Half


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
