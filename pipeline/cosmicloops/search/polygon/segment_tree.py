"""The curves a and −b of a polygon, each as a binary tree of runs of segments.

A run is its straight chord, plus between none and all of one vector `sag`, plus at most `rest`. A run is
divided only when a search first needs its parts.
"""

import math
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import allocating, inline, kernel
from cosmicloops.compiled.lane_maths import (
    dot,
    larger,
    largest_lane,
    norm,
    read,
    read_lanes,
    read_vectors,
    smaller,
    write,
)
from cosmicloops.compiled.lanes import (
    WIDTH,
    Lanes,
    Vectors,
    bits,
    empty_rows,
    lane,
    lane_numbers,
    lowest_bit,
    spread,
    vectors,
    where,
)

EPSILON = 2.0**-47  # 64 roundings; no bound here takes more than half as many

# A corner's knot, its position as a sum of two doubles, and the tangent and the number of the segment that
# it begins. A segment of no length has no corner.
KNOT = 0
_HEAD = 1
_TAIL = 4
TANGENT = 7
SEGMENT = 10
_CORNER_COLUMNS = 11
# A run's row of chords has the knots at its ends, its first point and its mean tangent.
LOW_KNOT = 0
HIGH_KNOT = 1
POINT = 2
MEAN = 5
# Its row of bends ends with its first and last corner. No tangent in it is further than TURN from the mean.
# The run with the greatest SCORE is the best to divide, and a single segment's is negative.
SAG = 0
REST = 3
TURN = 4
SCORE = 5
FIRST = 6
LAST = 7
_LEAST_BEND = 0.1  # added to each bend in choosing where to divide a run; found by timing
_LEAST_TURN, _REST_WEIGHT = 0.1, 10.0  # in a run's score; found by timing


class Curve(NamedTuple):
    """The first and last of its rows of corners, and the row of the run that is all of it."""

    first: int
    last: int
    root: int
    period: float


class Runs(NamedTuple):
    """A run has one row in each. `children` has the row of its first part, or 0 until that is made."""

    chords: np.ndarray
    bends: np.ndarray
    children: np.ndarray


class Tree(NamedTuple):
    """Proofs hold for any tangents within `rounding` of these. `slip` bounds the error of a time."""

    corners: np.ndarray
    runs: Runs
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
def room_for(knots: int) -> tuple[np.ndarray, Runs]:
    """Return the corners and the runs for curves that have so many knots in all."""
    # Each column is contiguous, and has room for lanes that reach past the last corner.
    corners = np.zeros((_CORNER_COLUMNS, knots + WIDTH)).T
    return corners, Runs(empty_rows(2 * knots), empty_rows(2 * knots), np.zeros(2 * knots, np.int64))


@allocating
def build_tree(
    a_tangents: np.ndarray,
    a_knots: np.ndarray,
    b_tangents: np.ndarray,
    b_knots: np.ndarray,
    length: float,
    rounding: float,
) -> Tree:
    corners, runs = room_for(len(a_knots) + len(b_knots))
    a = add_curve(a_tangents, a_knots, 1.0, 0, corners, runs)
    b = add_curve(b_tangents, b_knots, -1.0, a.last + 1, corners, runs)
    # Only a closed loop has each crossing on both sides of h = length/4, so the proofs must cover one.
    gap = lane(norm(displacement(corners, a.first, a.last) - displacement(corners, b.first, b.last)), 0)
    mismatch = abs(a.period - length) + abs(b.period - length)
    rounding += EPSILON + (gap + 2 * mismatch) / length
    return Tree(corners, runs, a, b, length, rounding, mismatch + EPSILON * length)


@kernel
def add_curve(
    tangents: np.ndarray, knots: np.ndarray, sign: float, first: int, corners: np.ndarray, runs: Runs
) -> Curve:
    last = first
    corners[first, KNOT] = knots[0]
    for k in range(len(tangents)):
        if knots[k + 1] == knots[k]:
            continue
        corners[last, SEGMENT] = k
        corners[last + 1, KNOT] = knots[k + 1]
        for axis in range(3):
            tangent = sign * tangents[k, axis]
            head, lost = _two_sum(corners[last, _HEAD + axis], tangent * (knots[k + 1] - knots[k]))
            head, tail = _two_sum(head, corners[last, _TAIL + axis] + lost)
            corners[last, TANGENT + axis] = tangent
            corners[last + 1, _HEAD + axis] = head
            corners[last + 1, _TAIL + axis] = tail
        last += 1
    _fit(corners, first, last, runs, 2 * first)
    return Curve(first, last, 2 * first, knots[-1])


@inline
def _two_sum(p: float, q: float) -> tuple[float, float]:
    """The rounded sum, and what its rounding lost."""
    total = p + q
    part = total - p
    return total, (p - (total - part)) + (q - part)


@inline
def first_child(corners: np.ndarray, runs: Runs, run: int) -> int:
    """Return the row of the first part of a run of several segments. The second part is in the next row."""
    if not runs.children[run]:
        runs.children[run] = _divide(corners, runs, run)
    return int(runs.children[run])


@kernel
def _divide(corners: np.ndarray, runs: Runs, run: int) -> int:
    """Each corner divides only one run, so it names the rows of that run's parts."""
    start = int(runs.bends[run, FIRST])
    end = int(runs.bends[run, LAST])
    middle = _best_bend(corners, start, end)
    for part in range(2):
        _fit(corners, middle if part else start, end if part else middle, runs, 2 * middle + part)
    return 2 * middle


@inline
def _best_bend(corners: np.ndarray, start: int, end: int) -> int:
    """A sharp one near the middle. Each part keeps an eighth of the segments, which bounds the depth."""
    spare = (end - start + 7) // 8
    best, most = spread(start + spare), spread(-1.0)
    for k in range(start + spare, end - spare + 1, WIDTH):
        bend = norm(read_vectors(corners, k, TANGENT) - read_vectors(corners, k - 1, TANGENT))
        knot = read_lanes(corners, k, KNOT)
        score = (knot - corners[start, KNOT]) * (corners[end, KNOT] - knot) * (bend + _LEAST_BEND)
        is_better = (score > most) & (k + lane_numbers() <= end - spare)
        best = where(is_better, k + lane_numbers(), best)
        most = where(is_better, score, most)
    return int(lane(best, lowest_bit(bits(most >= largest_lane(most)))))


@kernel
def _fit(corners: np.ndarray, start: int, end: int, runs: Runs, row: int) -> None:
    """The bounds are convex, so what holds at the corners holds between them."""
    low, high = corners[start, KNOT], corners[end, KNOT]
    mean = read(corners, start, TANGENT)
    sag = vectors(0.0, 0.0, 0.0)
    rest = turn = 0.0
    if end - start > 1:
        mean = displacement(corners, start, end) / (high - low)
        middle = (start + end) // 2
        sag = displacement(corners, start, middle) - mean * (corners[middle, KNOT] - low)
        rest, turn = _rest_and_turn(corners, start, end, mean, sag)
    chord = runs.chords[row]
    bend = runs.bends[row]
    chord[LOW_KNOT] = low
    chord[HIGH_KNOT] = high
    bend[FIRST] = start
    bend[LAST] = end
    bend[REST] = rest
    bend[TURN] = turn
    bend[SCORE] = (high - low) * (turn + _LEAST_TURN) + _REST_WEIGHT * rest if end - start > 1 else -1.0
    write(runs.chords, row, POINT, read(corners, start, _HEAD))
    write(runs.chords, row, MEAN, mean)
    write(runs.bends, row, SAG, sag)


@inline
def _rest_and_turn(
    corners: np.ndarray, start: int, end: int, mean: Vectors, sag: Vectors
) -> tuple[float, float]:
    dual = sag / (_square(sag) + 1e-300)
    rest = turn = spread(0.0)
    for k in range(start, end, WIDTH):
        heads = read_vectors(corners, k, _HEAD) - read(corners, start, _HEAD)
        tails = read_vectors(corners, k, _TAIL) - read(corners, start, _TAIL)
        off_chord = (heads + tails) - mean * (read_lanes(corners, k, KNOT) - corners[start, KNOT])
        share = smaller(larger(dot(off_chord, dual), spread(0.0)), spread(1.0))
        is_in_run = k + lane_numbers() < end
        rest = larger(rest, where(is_in_run, _square(off_chord - share * sag), 0.0))
        turn = larger(turn, where(is_in_run, _square(read_vectors(corners, k, TANGENT) - mean), 0.0))
    return math.sqrt(largest_lane(rest)), math.sqrt(largest_lane(turn))


@inline
def _square(p: Vectors) -> Lanes:
    return dot(p, p)
