"""The curves a and −b of a polygon, each as a binary tree of runs of segments.

A run is its straight chord, plus between none and all of one vector `sag`, plus at most `rest`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cosmicloops.compiled.jit import allocating, inline, kernel
from cosmicloops.compiled.lane_maths import dot, larger, norm, read, smaller, write
from cosmicloops.compiled.lanes import Lanes, Vectors, lane, spread, vectors

EPSILON = 2.0**-47  # 64 roundings; no bound here takes more than half as many

# A corner's knot, its position as a sum of two doubles, and the tangent of the segment that it begins.
KNOT, _HEAD, _TAIL, TANGENT, _CORNER_COLUMNS = 0, 1, 4, 7, 10
# A run's first and last corner, and the first of its two children, which is 0 for a single segment.
# No tangent in it is further than TURN from the MEAN.
FIRST, LAST, CHILD, MEAN, SAG, REST, TURN, _RUN_COLUMNS = 0, 1, 2, 3, 6, 9, 10, 11
_LEAST_BEND = 0.1  # added to each bend in choosing where to divide a run; found by timing
_FIRST_ROW: Any = np.int64(0)  # a plain 0 would compile a kernel of its own


class Curve(NamedTuple):
    """The first and last of its rows of corners, and the row of the run that is all of it."""

    first: int
    last: int
    root: int
    period: float


class Tree(NamedTuple):
    """Proofs hold for any tangents within `rounding` of these. `slip` bounds the error of a time."""

    corners: np.ndarray
    runs: np.ndarray
    a: Curve
    b: Curve
    length: float
    rounding: float
    slip: float


@inline
def displacement(corners: np.ndarray, start: int, end: int) -> Vectors:
    """From one corner to another, with an error relative to the length of string between them."""
    heads = read(corners, end, _HEAD) - read(corners, start, _HEAD)
    return heads + (read(corners, end, _TAIL) - read(corners, start, _TAIL))


@allocating
def build_tree(
    a_tangents: np.ndarray,
    a_knots: np.ndarray,
    b_tangents: np.ndarray,
    b_knots: np.ndarray,
    length: float,
    rounding: float,
    by_bends: bool,
) -> Tree:
    """Runs are halved, or with `by_bends` are divided at sharp bends, which suits a loop with many cuts."""
    rows = len(a_knots) + len(b_knots)
    corners, runs = np.empty((rows, _CORNER_COLUMNS)), np.empty((2 * rows, _RUN_COLUMNS))
    a = _add_curve(a_tangents, a_knots, 1.0, _FIRST_ROW, corners, runs, by_bends)
    b = _add_curve(b_tangents, b_knots, -1.0, a.last + 1, corners, runs, by_bends)
    # Only a closed loop has each crossing on both sides of h = length/4, so the proofs must cover one.
    gap = lane(norm(displacement(corners, a.first, a.last) - displacement(corners, b.first, b.last)), 0)
    mismatch = abs(a.period - length) + abs(b.period - length)
    rounding += EPSILON + (gap + 2 * mismatch) / length
    return Tree(corners, runs, a, b, length, rounding, mismatch + EPSILON * length)


@kernel
def _add_curve(
    tangents: np.ndarray,
    knots: np.ndarray,
    sign: float,
    first: int,
    corners: np.ndarray,
    runs: np.ndarray,
    by_bends: bool,
) -> Curve:
    head = tail = vectors(0.0, 0.0, 0.0)
    last = first
    for k in range(len(knots)):
        corners[last, KNOT] = knots[k]
        write(corners, last, _HEAD, head)
        write(corners, last, _TAIL, tail)
        if k < len(tangents) and knots[k + 1] != knots[k]:
            tangent = sign * read(tangents, k, 0)
            write(corners, last, TANGENT, tangent)
            head, lost = _two_sum(head, tangent * (knots[k + 1] - knots[k]))
            head, tail = _two_sum(head, tail + lost)
            last += 1
    row = root = 2 * first
    runs[root, FIRST], runs[root, LAST] = first, last
    free = root + 1
    while row < free:
        start, end = int(runs[row, FIRST]), int(runs[row, LAST])
        runs[row, CHILD] = free if end - start > 1 else 0
        if end - start > 1:
            runs[free, FIRST], runs[free + 1, LAST] = start, end
            runs[free, LAST] = runs[free + 1, FIRST] = (
                _best_bend(corners, start, end) if by_bends else (start + end) // 2
            )
            free += 2
        _fit(corners, start, end, runs, row)
        row += 1
    return Curve(first, last, root, knots[-1])


@kernel
def _best_bend(corners: np.ndarray, start: int, end: int) -> int:
    """A sharp one near the middle. Each part keeps an eighth of the segments, which bounds the depth."""
    best, most, spare = start + 1, -1.0, max(1, (end - start + 7) // 8)
    for k in range(start + spare, end - spare + 1):
        bend = math.sqrt(lane(_square(read(corners, k, TANGENT) - read(corners, k - 1, TANGENT)), 0))
        before, after = corners[k, KNOT] - corners[start, KNOT], corners[end, KNOT] - corners[k, KNOT]
        score = before * after * (bend + _LEAST_BEND)
        if score > most:
            best, most = k, score
    return best


@inline
def _two_sum(p: Vectors, q: Vectors) -> tuple[Vectors, Vectors]:
    """The rounded sum, and what its rounding lost."""
    total = p + q
    part = total - p
    return total, (p - (total - part)) + (q - part)


@inline
def _fit(corners: np.ndarray, start: int, end: int, runs: np.ndarray, row: int) -> None:
    """The bounds are convex, so what holds at the corners holds between them."""
    mean, sag = read(corners, start, TANGENT), vectors(0.0, 0.0, 0.0)
    rest = turn = spread(0.0)
    if end - start > 1:
        mean = displacement(corners, start, end) / (corners[end, KNOT] - corners[start, KNOT])
        sag = _off_chord(corners, start, (start + end) // 2, mean)
        dual = sag / (dot(sag, sag) + 1e-300)
        for k in range(start, end):
            offset = _off_chord(corners, start, k, mean)
            share = smaller(larger(dot(offset, dual), spread(0.0)), spread(1.0))
            rest = larger(rest, _square(offset - share * sag))
            turn = larger(turn, _square(read(corners, k, TANGENT) - mean))
    write(runs, row, MEAN, mean)
    write(runs, row, SAG, sag)
    runs[row, REST], runs[row, TURN] = math.sqrt(lane(rest, 0)), math.sqrt(lane(turn, 0))


@inline
def _off_chord(corners: np.ndarray, start: int, k: int, mean: Vectors) -> Vectors:
    return displacement(corners, start, k) - mean * (corners[k, KNOT] - corners[start, KNOT])


@inline
def _square(p: Vectors) -> Lanes:
    return dot(p, p)
