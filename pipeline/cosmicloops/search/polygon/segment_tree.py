"""The curves a and −b of a polygon, each as a binary tree of runs of segments.

A *run* is some consecutive segments. Each of its points is a point of its straight chord, plus a fraction
between 0 and 1 of the vector `sag`, plus a vector no longer than `rest`. A run is divided in two only when a
search first needs its parts.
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

EPSILON = 2.0**-47  # This is 64 rounding errors. No bound here needs more than half as many.

# The columns of the table of corners. KNOT is the corner's u or v. Its position is _HEAD + _TAIL, which is
# more precise than one double. TANGENT and SEGMENT are the tangent and the index of the segment that begins
# at the corner. A segment of no length has no corner.
KNOT = 0
_HEAD = 1
_TAIL = 4
TANGENT = 7
SEGMENT = 10
_CORNER_COLUMNS = 11
# The columns of `Runs.chords`: the knots at a run's two ends, its first point and its mean tangent.
LOW_KNOT = 0
HIGH_KNOT = 1
POINT = 2
MEAN = 5
# The columns of `Runs.bends`. No tangent in a run is further than TURN from the mean tangent. The run with
# the greatest SCORE is the best to divide, and a single segment has a negative score. FIRST and LAST are the
# rows of the run's first and last corners.
SAG = 0
REST = 3
TURN = 4
SCORE = 5
FIRST = 6
LAST = 7

# These three numbers were found by timing.
_LEAST_BEND = 0.1  # This is added to each bend when choosing where to divide a run.
_LEAST_TURN = 0.1  # This is added to a run's turn in its score.
_REST_WEIGHT = 10.0  # This multiplies a run's rest in its score.


class Curve(NamedTuple):
    """One of the two curves: the rows of its first and last corners, and the row of the run that spans it."""

    first: int
    last: int
    root: int
    period: float


class Runs(NamedTuple):
    """Three arrays that have a row for each run.

    `children` holds the row of a run's first part, or 0 if the run has not been divided yet.
    """

    chords: np.ndarray
    bends: np.ndarray
    children: np.ndarray


class Tree(NamedTuple):
    """The trees of both curves of a polygon.

    The proofs hold for any tangents within `rounding` of the stored ones. `slip` bounds the error of a time.
    """

    corners: np.ndarray
    runs: Runs
    a: Curve
    b: Curve
    length: float
    rounding: float
    slip: float


@inline
def displacement(corners: np.ndarray, start: int, end: int) -> Vectors:
    """Return the vector from one corner to another.

    Its rounding error is proportional to the length of string between the two corners.
    """
    heads = read(corners, end, _HEAD) - read(corners, start, _HEAD)
    return heads + (read(corners, end, _TAIL) - read(corners, start, _TAIL))


@allocating
def room_for(knots: int) -> tuple[np.ndarray, Runs]:
    """Allocate the table of corners and the runs, for curves that have this many knots in all."""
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
    """Return the tree of a polygon, in which each curve is still one undivided run."""
    corners, runs = room_for(len(a_knots) + len(b_knots))
    a = add_curve(a_tangents, a_knots, 1.0, 0, corners, runs)
    b = add_curve(b_tangents, b_knots, -1.0, a.last + 1, corners, runs)
    # The search stops at h = length/4, because a closed loop repeats each crossing beyond that. So the
    # rounding is widened until the proofs cover a loop that closes exactly.
    gap = lane(norm(displacement(corners, a.first, a.last) - displacement(corners, b.first, b.last)), 0)
    mismatch = abs(a.period - length) + abs(b.period - length)
    rounding += EPSILON + (gap + 2 * mismatch) / length
    return Tree(corners, runs, a, b, length, rounding, mismatch + EPSILON * length)


@kernel
def add_curve(
    tangents: np.ndarray, knots: np.ndarray, sign: float, first: int, corners: np.ndarray, runs: Runs
) -> Curve:
    """Write the corners of one half from row `first` on, fit one run to them all, and return the Curve.

    The tangents are multiplied by `sign`.
    """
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
    """Return the rounded sum p + q, and the part of the exact sum that the rounding lost."""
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
    """Divide a run in two at one of its corners, and return the row of the first part.

    Each corner divides only one run, so the parts can take the rows 2 × corner and 2 × corner + 1.
    """
    start = int(runs.bends[run, FIRST])
    end = int(runs.bends[run, LAST])
    middle = _best_bend(corners, start, end)
    for part in range(2):
        part_start = middle if part else start
        part_end = end if part else middle
        _fit(corners, part_start, part_end, runs, 2 * middle + part)
    return 2 * middle


@inline
def _best_bend(corners: np.ndarray, start: int, end: int) -> int:
    """Return the corner at which to divide a run, preferring a sharp bend near the middle.

    Each part keeps at least an eighth of the segments, which bounds the depth of the tree.
    """
    spare = (end - start + 7) // 8
    best = spread(start + spare)
    most = spread(-1.0)
    for k in range(start + spare, end - spare + 1, WIDTH):
        bend = norm(read_vectors(corners, k, TANGENT) - read_vectors(corners, k - 1, TANGENT))
        knot = read_lanes(corners, k, KNOT)
        score = (knot - corners[start, KNOT]) * (corners[end, KNOT] - knot) * (bend + _LEAST_BEND)
        is_better = (score > most) & (k + lane_numbers() <= end - spare)
        best = where(is_better, k + lane_numbers(), best)
        most = where(is_better, score, most)
    best_lane = lowest_bit(bits(most >= largest_lane(most)))
    return int(lane(best, best_lane))


@kernel
def _fit(corners: np.ndarray, start: int, end: int, runs: Runs, row: int) -> None:
    """Fill in one row of `runs`, for the segments from corner `start` to corner `end`.

    Only the corners are measured. The bounds are convex, so what holds at the corners holds between them.
    """
    low = corners[start, KNOT]
    high = corners[end, KNOT]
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
    if end - start > 1:
        bend[SCORE] = (high - low) * (turn + _LEAST_TURN) + _REST_WEIGHT * rest
    else:
        bend[SCORE] = -1.0
    write(runs.chords, row, POINT, read(corners, start, _HEAD))
    write(runs.chords, row, MEAN, mean)
    write(runs.bends, row, SAG, sag)


@inline
def _rest_and_turn(
    corners: np.ndarray, start: int, end: int, mean: Vectors, sag: Vectors
) -> tuple[float, float]:
    """Return a run's rest and its turn.

    The rest is the furthest that a corner lies from the chord, once the best fraction of `sag` is taken off.
    The turn is the furthest that a tangent lies from the `mean`.
    """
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
