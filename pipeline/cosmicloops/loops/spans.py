"""Cutting intervals, or *spans*, out of a polygon's curves a and b, and joining them into a new curve.

This module is separate from `polygon_half.py`, which defines `Half`, because it needs numba. A program that
only reads a store must not load numba.
"""

from collections.abc import Iterable

import numpy as np

from cosmicloops.compiled.jit import entry, inline
from cosmicloops.loops.polygon_half import Half


def end_to_end(spans: Iterable[tuple[Half, float, float]]) -> Half:
    """Cut out these spans, each given as (half, start, length), and join them into a new half.

    Each span begins at a kink made by a split, so its first segment is marked in the new half's `splits`.
    """
    parts = []
    length_so_far = 0.0
    for half, start, length in spans:
        fields = _cut_span(half.tangents, half.knots, half.splits, float(start), float(length), length_so_far)
        part = Half(*fields)
        parts.append(part)
        length_so_far = float(part.knots[-1])
    if len(parts) == 1:
        return parts[0]
    tangents = np.concatenate([each.tangents for each in parts])
    # Each part's first knot is either 0 or a repeat of the previous part's last knot.
    knots = np.concatenate([[0.0], *(each.knots[1:] for each in parts)])
    splits = np.concatenate([each.splits for each in parts])
    return Half(tangents, knots, splits)


@entry
def _cut_span(
    tangents: np.ndarray, knots: np.ndarray, splits: np.ndarray, start: float, length: float, offset: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the fields of the `Half` that is the span from `start` to `start + length` of the given half.

    The first three arguments are the fields of the given half, whose `knots` are the distances along it at
    which segments meet. The new knots begin at `offset`.
    """
    count = len(tangents)
    start %= knots[-1]
    # Find the segments that the span covers, which are `range(first, stop)`. The span may wrap round the end
    # of the half, so `stop` may exceed `count`, by up to one more lap.
    first = 0
    while _knot(knots, first + 1) <= start:
        first += 1
    stop = first + 1
    while stop < 2 * count and _knot(knots, stop) < start + length:
        stop += 1

    new_tangents = np.empty((stop - first, 3))
    new_knots = np.empty(stop - first + 1)
    new_splits = np.empty(stop - first, np.bool_)
    new_knots[0] = offset
    segment_start = 0.0  # This and `segment_end` are measured from the start of the span.
    for k in range(stop - first):
        segment = first + k if first + k < count else first + k - count
        for axis in range(3):
            new_tangents[k, axis] = tangents[segment, axis]
        new_splits[k] = splits[segment] or k == 0
        is_last = first + k + 1 >= stop
        segment_end = length if is_last else _knot(knots, first + k + 1) - start
        new_knots[k + 1] = new_knots[k] + (segment_end - segment_start)
        segment_start = segment_end
    return new_tangents, new_knots, new_splits


@inline
def _knot(knots: np.ndarray, k: int) -> float:
    """Return knot k. An index beyond the end wraps round, and adds the length of the half to the result."""
    count = len(knots) - 1
    return float(knots[k] if k < count else knots[k - count] + knots[count])
