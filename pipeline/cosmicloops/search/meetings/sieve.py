"""A short cut for the meetings of two polygons, which reuses the sieve of polygon/sieve.py.

At a meeting, the chord from the first loop's half a to the second loop's half a equals the chord from the
second loop's half b to the first loop's half b. That equation has the same form as the equation for a
crossing of one polygon, so the same tests apply.

A *cell* gives one *run* of consecutive segments for each of the four *ends* of the chords. The runs are
divided until the cell is proved empty, or until each run is a single segment. Ends 0 and 1 are on the first
loop's a and b, and ends 2 and 3 are on the second loop's, so an end is on loop `end // 2` and half `end % 2`.
A *lap* is one period of a half's coordinate s (see null_curves.py).
"""

import math
from typing import Final

import numpy as np

from cosmicloops.compiled.jit import entry, inline, kernel
from cosmicloops.compiled.lane_maths import larger, read, smaller, write
from cosmicloops.compiled.lanes import (
    Lanes,
    Mask,
    Vectors,
    bits,
    lane,
    lane_numbers,
    load_columns,
    lowest_bit,
    spread,
)
from cosmicloops.search.meetings.null_curves import POINT, S_PADDING, START, SUM_ROUNDING, VELOCITY
from cosmicloops.search.polygon.empty_cells import ENDS, UNUSED_CORNER, Chords, End
from cosmicloops.search.polygon.segment_tree import (
    EPSILON,
    FIRST,
    SEGMENT,
    Runs,
    add_curve,
    allocate_tree,
    first_child,
)
from cosmicloops.search.polygon.sieve import (
    MAX_INITIAL_CELLS,
    Sieve,
    end_in,
    ends_to_divide,
    may_be_equal,
    new_sieve,
    push_parts,
    take_batch,
)

# The rows of a polygon's `metadata`, one for each half.
_A = 0
_B = 1
# The columns of `metadata` hold the run at the root of the half's tree, and then the half's first s, period,
# number of segments, first point, and displacement over one lap.
_ROOT = 0
_BIRTH = 1
_PERIOD = 2
_SEGMENT_COUNT = 3
_ORIGIN = 4
_LAP_DISPLACEMENT = 7
_COLUMNS = 10
# A cell holds the runs of the four ends in its first four columns, and their laps from this column on.
_LAP = ENDS
# The error bound of a point allows one rounding for each segment, plus this many for the sums in a test.
_EXTRA_ROUNDINGS = 16
_BUDGET = 1_000_000  # The sieve gives up after testing this many cells.

# A polygon's tree is a tuple of the corners of both halves, the fields of their `Runs`, and their metadata.
# polygon/segment_tree.py describes the corners and the runs.
RunTree = tuple[np.ndarray, tuple[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
_METADATA: Final = 2  # the index of the metadata in a RunTree


@entry
def tree_of(a_arcs: np.ndarray, b_arcs: np.ndarray) -> RunTree:
    """Return the tree of a polygon, from the arcs of its null curves."""
    corners, runs = allocate_tree(len(a_arcs) + len(b_arcs))
    metadata = np.empty((2, _COLUMNS))
    for half in range(2):
        arcs = b_arcs if half else a_arcs
        last = len(arcs) - 1
        velocities = arcs[:last, VELOCITY : VELOCITY + 3]
        sign = 1.0  # Both null curves already run forward in time.
        first_corner = half * len(a_arcs)
        curve = add_curve(velocities, arcs[:, START], sign, first_corner, corners, runs)
        metadata[half, _ROOT] = curve.root
        metadata[half, _BIRTH] = arcs[0, START]
        metadata[half, _PERIOD] = arcs[last, START] - arcs[0, START]
        metadata[half, _SEGMENT_COUNT] = last
        write(metadata, half, _ORIGIN, read(arcs, 0, POINT))
        write(metadata, half, _LAP_DISPLACEMENT, read(arcs, last, POINT) - read(arcs, 0, POINT))
    return corners, (runs.chords, runs.bends, runs.children), metadata


@entry
def touching_segments(
    trees: tuple[RunTree, RunTree], start: float, stop: float, touching: np.ndarray
) -> tuple[int, int]:
    """Find the cells that may hold a meeting between two times, and write their segments in `touching`.

    Each row of `touching` receives the indices of four segments, one for each end. Return the number of rows
    written, and the number of cells tested. The number of rows is −1 if the sieve gave up, because it found
    or tested too many cells, or because the loops go through too many periods between the two times.
    """
    sieve = new_sieve()
    waiting = _push_initial_cells(trees, start, stop, sieve.cells)
    if waiting < 0:
        return -1, 0
    return _sift(trees, start, stop, sieve, waiting, touching)


@kernel
def _push_initial_cells(trees: tuple[RunTree, RunTree], start: float, stop: float, cells: np.ndarray) -> int:
    """Put the initial cells in `cells`, and return their number, or −1 if there are too many.

    The first lap of a loop's a is paired with each lap of its b that can give a time from `start` to `stop`.
    Those pairs cover every point of the string.
    """
    one = trees[0][_METADATA]
    other = trees[1][_METADATA]
    count = 0
    for lap in _laps_of_b(one, start, stop):
        for other_lap in _laps_of_b(other, start, stop):
            if count == MAX_INITIAL_CELLS:
                return -1
            for end in range(ENDS):
                metadata = trees[end // 2][_METADATA]
                cells[count, end] = metadata[end % 2, _ROOT]
                cells[count, _LAP + end] = 0
            # Only the two ends on b can lie outside the first lap.
            cells[count, _LAP + 1] = lap
            cells[count, _LAP + 3] = other_lap
            count += 1
    return count


@inline
def _laps_of_b(metadata: np.ndarray, start: float, stop: float) -> range:
    """Return the laps of b that, paired with the first lap of a, can give a time from `start` to `stop`.

    The laps are in descending order, so that the earliest ends up on top of the stack.
    """
    # The time is the mean of the two halves' s. These are the limits of b's s, measured from its birth.
    first = 2 * start - (metadata[_A, _BIRTH] + metadata[_A, _PERIOD]) - metadata[_B, _BIRTH] - S_PADDING
    last = 2 * stop - metadata[_A, _BIRTH] - metadata[_B, _BIRTH] + S_PADDING
    last_lap = math.floor(last / metadata[_B, _PERIOD])
    first_lap = math.floor(first / metadata[_B, _PERIOD])
    return range(last_lap, first_lap - 1, -1)


@kernel
def _sift(
    trees: tuple[RunTree, RunTree],
    start: float,
    stop: float,
    sieve: Sieve,
    waiting: int,
    touching: np.ndarray,
) -> tuple[int, int]:
    """Divide the cells on the sieve's stack until each is empty or has four single segments.

    `waiting` is the number of cells on the stack. The result is as for `touching_segments`.
    """
    error = _error_of(trees[0][_METADATA], stop) + _error_of(trees[1][_METADATA], stop)
    touching_count = spent = 0
    while waiting:
        count = take_batch(sieve, waiting)
        waiting -= count
        spent += count
        if spent > _BUDGET:
            return -1, spent
        # Each SIMD lane holds one cell. The ends a1 and b1 are on the first loop, and a2 and b2 on the
        # second.
        columns = load_columns(sieve.batch, lane_numbers())
        a1, a1_point, a1_score = _end(trees[0], _A, columns[0], columns[_LAP])
        b1, b1_point, b1_score = _end(trees[0], _B, columns[1], columns[_LAP + 1])
        a2, a2_point, a2_score = _end(trees[1], _A, columns[2], columns[_LAP + 2])
        b2, b2_point, b2_score = _end(trees[1], _B, columns[3], columns[_LAP + 3])
        a_chords = _chords(a1, a1_point, a2, a2_point, error)
        b_chords = _chords(b2, b2_point, b1, b1_point, error)
        share_a_time = _share_a_time(a1, b1, a2, b2, start, stop)
        tangent_slack = 0.0  # The search for meetings takes the stored tangents as exact.
        may_meet = share_a_time & may_be_equal(a_chords, b_chords, tangent_slack)
        alive = bits(may_meet & (lane_numbers() < count))  # a bit for each cell that is not proved empty
        chosen_ends = ends_to_divide((a1_score, b1_score, a2_score, b2_score))
        while alive:
            index = lowest_bit(alive)
            alive &= alive - 1  # Clear the lowest bit.
            end = int(lane(chosen_ends, index))
            if end >= 0:
                corners, runs, _ = trees[end // 2]
                child = first_child(corners, Runs(*runs), int(sieve.batch[index, end]))
                waiting = push_parts(sieve, waiting, index, end, child)
            elif touching_count == len(touching):
                return -1, spent
            else:
                _write_segments(trees, sieve.batch[index], touching[touching_count])
                touching_count += 1
    return touching_count, spent


@inline
def _error_of(metadata: np.ndarray, stop: float) -> float:
    """Bound the difference between the points of a loop's tree and those of its null curves.

    The two differ because the null curves sum their segments with less precision than the tree does.
    """
    roundings = metadata[_A, _SEGMENT_COUNT] + metadata[_B, _SEGMENT_COUNT] + _EXTRA_ROUNDINGS
    # This bounds the size of the numbers that are rounded.
    furthest = abs(stop) + abs(stop - metadata[_A, _BIRTH]) + 2 * metadata[_A, _PERIOD] + math.tau
    # The last term covers the tree's own rounding, as in `_chords` of polygon/sieve.py.
    return float(roundings * SUM_ROUNDING * furthest + 4 * EPSILON * metadata[_A, _PERIOD])


@inline
def _end(tree: RunTree, half: int, run: Lanes, laps: Lanes) -> tuple[End, Vectors, Lanes]:
    """Return an `End` for the run and the lap in each lane, with the run's first point and its score."""
    _, runs, metadata = tree
    end, point, score = end_in(Runs(*runs), run)
    shift = laps * metadata[half, _PERIOD]
    low = end.low + shift
    high = end.high + shift
    moved = End(UNUSED_CORNER, low, high, end.tangent, end.sag, end.deviation, end.turn)
    moved_point = point + read(metadata, half, _ORIGIN) + laps * read(metadata, half, _LAP_DISPLACEMENT)
    return moved, moved_point, score


@inline
def _chords(start: End, start_point: Vectors, end: End, end_point: Vectors, error: float) -> Chords:
    """Return the chords from one run to another, given the first point of each run."""
    inner = end_point - start_point - start.tangent * (start.high - start.low)
    shortest = end.low - start.high
    longest = end.high - start.low
    lap = 0.0  # `_end` has already moved each run to its own lap.
    return Chords(start, end, inner, shortest, longest, spread(error), lap)


@inline
def _share_a_time(a1: End, b1: End, a2: End, b2: End, start: float, stop: float) -> Mask:
    """Return the cells in which the two loops' ranges of time may overlap between `start` and `stop`."""
    twice_first = larger(larger(a1.low + b1.low, a2.low + b2.low), spread(2 * start))
    twice_last = smaller(smaller(a1.high + b1.high, a2.high + b2.high), spread(2 * stop))
    return ~(twice_first > twice_last + S_PADDING)


@inline
def _write_segments(trees: tuple[RunTree, RunTree], cell: np.ndarray, segments: np.ndarray) -> None:
    """Write the indices of a cell's four single segments. The indices keep increasing from lap to lap."""
    for end in range(ENDS):
        corners, runs, metadata = trees[end // 2]
        corner = int(Runs(*runs).bends[int(cell[end]), FIRST])
        segments_per_lap = metadata[end % 2, _SEGMENT_COUNT]
        segments[end] = corners[corner, SEGMENT] + cell[_LAP + end] * segments_per_lap
