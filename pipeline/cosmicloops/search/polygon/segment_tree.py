"""Binary trees of bounding shapes for the two curves a and −b of a polygon.

Each node of a tree is a *run*: a sequence of consecutive segments. Three quantities bound a run's shape:

- Its *sag* is the vector from the run's straight chord to its middle corner.
- Its *deviation* covers what the sag does not. Every point of the run is within this distance of a point of
  the chord plus a fraction, from 0 to 1, of the sag.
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
_BEND_OFFSET = 0.1  # This is added to each bend when choosing where to divide a run.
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

    `children` holds the row of a run's first part, or 0 if the run has not been divided yet.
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
    return corners, Runs(
        empty_rows(2 * knot_count), empty_rows(2 * knot_count), np.zeros(2 * knot_count, np.int64)
    )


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
    a = add_curve(a_tangents, a_knots, 1.0, 0, corners, runs)
    b = add_curve(b_tangents, b_knots, -1.0, a.last + 1, corners, runs)
    # The search stops at h = length/4, because in a closed loop a crossing with a larger h is the same
    # crossing measured the other way round. The stored curves may not close exactly, so `rounding` is
    # increased until the proofs also cover a loop that does.
    gap = lane(norm(displacement(corners, a.first, a.last) - displacement(corners, b.first, b.last)), 0)
    mismatch = abs(a.period - length) + abs(b.period - length)
    rounding += EPSILON + (gap + 2 * mismatch) / length
    return Tree(corners, runs, a, b, length, rounding, mismatch + EPSILON * length)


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
    min_segments = (end - start + 7) // 8
    best = spread(start + min_segments)
    best_score = spread(-1.0)
    for k in range(start + min_segments, end - min_segments + 1, WIDTH):
        bend = norm(read_vectors(corners, k, TANGENT) - read_vectors(corners, k - 1, TANGENT))
        knot = read_lanes(corners, k, KNOT)
        score = (knot - corners[start, KNOT]) * (corners[end, KNOT] - knot) * (bend + _BEND_OFFSET)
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
    chord = runs.chords[row]
    bend = runs.bends[row]
    chord[LOW_KNOT] = low
    chord[HIGH_KNOT] = high
    bend[FIRST] = start
    bend[LAST] = end
    bend[DEVIATION] = deviation
    bend[TURN] = turn
    if end - start > 1:
        bend[SCORE] = (high - low) * (turn + _TURN_OFFSET) + _DEVIATION_WEIGHT * deviation
    else:
        bend[SCORE] = -1.0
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
    sag_projector = sag / (_squared_norm(sag) + 1e-300)
    deviation = turn = spread(0.0)
    for k in range(start, end, WIDTH):
        heads = read_vectors(corners, k, _HEAD) - read(corners, start, _HEAD)
        tails = read_vectors(corners, k, _TAIL) - read(corners, start, _TAIL)
        off_chord = (heads + tails) - mean * (read_lanes(corners, k, KNOT) - corners[start, KNOT])
        fraction = smaller(larger(dot(off_chord, sag_projector), spread(0.0)), spread(1.0))
        is_in_run = k + lane_numbers() < end
        deviation = larger(deviation, where(is_in_run, _squared_norm(off_chord - fraction * sag), 0.0))
        turn = larger(turn, where(is_in_run, _squared_norm(read_vectors(corners, k, TANGENT) - mean), 0.0))
    return math.sqrt(largest_lane(deviation)), math.sqrt(largest_lane(turn))


@inline
def _squared_norm(p: Vectors) -> Lanes:
    return dot(p, p)
