"""Binary trees of bounding shapes for the two curves a and −b of a polygon.

A *corner* is a point at which a segment begins or ends, and its *knot* is its coordinate along the curve.
Each node of a tree is a *run*: a sequence of consecutive segments. The run's *chord* is the straight line
from its first corner to its last. Three quantities bound a run's shape:

- Its *sag* is the vector from the chord to the run's middle corner.
- Its *deviation* covers what the sag does not. Every point of the run is within this distance of c + f × sag,
  where c is the matching point of the chord, and f is some fraction from 0 to 1.
- Its *turn* is the greatest distance between any of its tangents and its mean tangent.

The trees are built lazily: a run is divided in two only when a search first needs its parts.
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

EPSILON = 2.0**-47  # This is 64 units of roundoff. No bound here needs more than 32.

# The columns of the table of corners. KNOT is the corner's coordinate u or v. The corner's position in space
# is stored as the sum _HEAD + _TAIL, which is more precise than a single double. TANGENT and SEGMENT are the
# tangent and the index of the segment that begins at the corner. Segments of zero length are skipped.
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
# The columns of `Runs.bends`. SAG, DEVIATION and TURN are defined above. A search divides the run with the
# highest SCORE first, and a single segment has a negative score. FIRST and LAST are the rows of the run's
# first and last corners.
SAG = 0
DEVIATION = 3
TURN = 4
SCORE = 5
FIRST = 6
LAST = 7

# These three numbers were tuned for speed.
_BEND_OFFSET = 0.1  # This is added to the jump in the tangent at each corner, when choosing where to divide.
_TURN_OFFSET = 0.1  # This is added to a run's turn in its score.
_DEVIATION_WEIGHT = 10.0  # This multiplies a run's deviation in its score.


class Curve(NamedTuple):
    """One of the two curves, a or −b.

    `first` and `last` are the rows of its first and last corners, and `root` is the row of the run that
    covers the whole curve.
    """

    first: int
    last: int
    root: int
    period: float


class Runs(NamedTuple):
    """Three arrays that have a row for each run.

    The columns of `chords` and `bends` are listed at the top of this file. `children` holds the row of a
    run's first part, or 0 if the run has not been divided yet.
    """

    chords: np.ndarray
    bends: np.ndarray
    children: np.ndarray


class Tree(NamedTuple):
    """The trees of both curves of a polygon.

    The proofs hold for any tangents within `rounding` of the stored tangents. `time_error` bounds the error
    of a time that is computed from the knots.
    """

    corners: np.ndarray
    runs: Runs
    a: Curve
    b: Curve
    length: float
    rounding: float
    time_error: float


@inline
def displacement(corners: np.ndarray, start: int, end: int) -> Vectors:
    """Return the vector from one corner to another.

    Its rounding error is proportional to the length of string between the two corners.
    """
    heads = read(corners, end, _HEAD) - read(corners, start, _HEAD)
    return heads + (read(corners, end, _TAIL) - read(corners, start, _TAIL))


@allocating
def allocate_tree(knot_count: int) -> tuple[np.ndarray, Runs]:
    """Allocate the table of corners and the runs, for curves that have `knot_count` knots in total."""
    # Each column is contiguous, and is padded so that a SIMD read of WIDTH rows may run past the last corner.
    corners = np.zeros((_CORNER_COLUMNS, knot_count + WIDTH)).T
    run_count = 2 * knot_count  # Each corner has two rows, for the parts of the run that it divides.
    return corners, Runs(empty_rows(run_count), empty_rows(run_count), np.zeros(run_count, np.int64))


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
    corners, runs = allocate_tree(len(a_knots) + len(b_knots))
    # The corners of a begin at row 0. Those of b follow them, and the sign −1 turns b into −b.
    a = add_curve(a_tangents, a_knots, 1.0, 0, corners, runs)
    b = add_curve(b_tangents, b_knots, -1.0, a.last + 1, corners, runs)
    # The search stops at separations of length/2, because in a closed loop a crossing with a larger
    # separation is the same crossing measured the other way round. The stored curves may not close exactly,
    # so `rounding` is increased until the proofs also cover a loop that does close.
    a_displacement = displacement(corners, a.first, a.last)
    b_displacement = displacement(corners, b.first, b.last)
    gap = lane(norm(a_displacement - b_displacement), 0)
    mismatch = abs(a.period - length) + abs(b.period - length)
    rounding += EPSILON + (gap + 2 * mismatch) / length
    time_error = mismatch + EPSILON * length
    return Tree(corners, runs, a, b, length, rounding, time_error)


@kernel
def add_curve(
    tangents: np.ndarray, knots: np.ndarray, sign: float, first: int, corners: np.ndarray, runs: Runs
) -> Curve:
    """Add one half to the tables as a single undivided run, and return its Curve.

    The corners are written from row `first` onwards, and the tangents are multiplied by `sign`.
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
            # Add the segment to the position, and carry what rounding loses in the tail.
            head, lost = _two_sum(corners[last, _HEAD + axis], tangent * (knots[k + 1] - knots[k]))
            head, tail = _two_sum(head, corners[last, _TAIL + axis] + lost)
            corners[last, TANGENT + axis] = tangent
            corners[last + 1, _HEAD + axis] = head
            corners[last + 1, _TAIL + axis] = tail
        last += 1
    root = 2 * first  # The first corner never divides a run, so its row is free (see `_divide`).
    _fit(corners, first, last, runs, root)
    return Curve(first, last, root, knots[-1])


@inline
def _two_sum(p: float, q: float) -> tuple[float, float]:
    """Return the rounded sum p + q, and the part of the exact sum that the rounding lost."""
    total = p + q  # This is Knuth's two-sum algorithm.
    rounded_q = total - p
    return total, (p - (total - rounded_q)) + (q - rounded_q)


@inline
def first_child(corners: np.ndarray, runs: Runs, run: int) -> int:
    """Return the row of a run's first part, dividing the run if that has not been done yet.

    The second part is in the next row. The run must have more than one segment.
    """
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
    min_segments = (end - start + 7) // 8  # an eighth, rounded up
    # Each SIMD lane tries one corner in every WIDTH, and keeps its own best.
    best = spread(start + min_segments)
    best_score = spread(-1.0)
    for k in range(start + min_segments, end - min_segments + 1, WIDTH):
        jump = norm(read_vectors(corners, k, TANGENT) - read_vectors(corners, k - 1, TANGENT))
        knot = read_lanes(corners, k, KNOT)
        score = (knot - corners[start, KNOT]) * (corners[end, KNOT] - knot) * (jump + _BEND_OFFSET)
        is_better = (score > best_score) & (k + lane_numbers() <= end - min_segments)
        best = where(is_better, k + lane_numbers(), best)
        best_score = where(is_better, score, best_score)
    best_lane = lowest_bit(bits(best_score >= largest_lane(best_score)))
    return int(lane(best, best_lane))


@kernel
def _fit(corners: np.ndarray, start: int, end: int, runs: Runs, row: int) -> None:
    """Store in one `row` of `runs` the chord and the bounds of the run from corner `start` to corner `end`.

    Only the corners need to be examined: the bounding region is convex, so if it contains the corners, it
    also contains the straight segments between them.
    """
    low = corners[start, KNOT]
    high = corners[end, KNOT]
    mean = read(corners, start, TANGENT)
    sag = vectors(0.0, 0.0, 0.0)
    deviation = turn = 0.0
    if end - start > 1:
        mean = displacement(corners, start, end) / (high - low)
        middle = (start + end) // 2
        sag = displacement(corners, start, middle) - mean * (corners[middle, KNOT] - low)
        deviation, turn = _deviation_and_turn(corners, start, end, mean, sag)
    chord_row = runs.chords[row]
    bend_row = runs.bends[row]
    chord_row[LOW_KNOT] = low
    chord_row[HIGH_KNOT] = high
    bend_row[FIRST] = start
    bend_row[LAST] = end
    bend_row[DEVIATION] = deviation
    bend_row[TURN] = turn
    if end - start > 1:
        bend_row[SCORE] = (high - low) * (turn + _TURN_OFFSET) + _DEVIATION_WEIGHT * deviation
    else:
        bend_row[SCORE] = -1.0
    write(runs.chords, row, POINT, read(corners, start, _HEAD))
    write(runs.chords, row, MEAN, mean)
    write(runs.bends, row, SAG, sag)


@inline
def _deviation_and_turn(
    corners: np.ndarray, start: int, end: int, mean: Vectors, sag: Vectors
) -> tuple[float, float]:
    """Return a run's deviation and its turn.

    The deviation is the greatest distance of a corner from the chord, after subtracting the fraction of `sag`
    that minimises that distance. The turn is the greatest distance of a tangent from `mean`.
    """
    sag_projector = sag / (_squared_norm(sag) + 1e-300)  # The tiny term allows a sag of 0.
    squared_deviation = squared_turn = spread(0.0)
    for k in range(start, end, WIDTH):
        heads = read_vectors(corners, k, _HEAD) - read(corners, start, _HEAD)
        tails = read_vectors(corners, k, _TAIL) - read(corners, start, _TAIL)
        off_chord = (heads + tails) - mean * (read_lanes(corners, k, KNOT) - corners[start, KNOT])
        fraction = smaller(larger(dot(off_chord, sag_projector), spread(0.0)), spread(1.0))
        is_in_run = k + lane_numbers() < end
        off_sag = off_chord - fraction * sag
        squared_deviation = larger(squared_deviation, where(is_in_run, _squared_norm(off_sag), 0.0))
        off_mean = read_vectors(corners, k, TANGENT) - mean
        squared_turn = larger(squared_turn, where(is_in_run, _squared_norm(off_mean), 0.0))
    return math.sqrt(largest_lane(squared_deviation)), math.sqrt(largest_lane(squared_turn))


@inline
def _squared_norm(p: Vectors) -> Lanes:
    return dot(p, p)
