"""A short cut for the meetings of two polygons, which reuses the sieve of polygon/sieve.py.

At a meeting, the chord from the first loop's half a to the second loop's half a equals the chord from the
second loop's half b to the first loop's half b. That equation has the same form as the equation for a
crossing of one polygon, so the same tests apply.

A *cell* gives one *run* of consecutive segments for each of the four *ends* of the chords. The runs are
divided until the cell is proved empty, or until each run is a single segment. A *lap* is one period of a
half's coordinate s (see null_curves.py).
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
from cosmicloops.search.polygon.empty_cells import ENDS, Chords, End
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

# The columns of `metadata`, which has a row for each half: the root run of its tree, its first s, its period,
# its number of segments, its first point, and its displacement over one lap.
_ROOT = 0
_BIRTH = 1
_PERIOD = 2
_SEGMENT_COUNT = 3
_ORIGIN = 4
_LAP_DISPLACEMENT = 7
_COLUMNS = 10
# A cell holds the runs of the four ends, and then their laps, starting at this column.
_LAP = ENDS
# The error bound of a point allows one rounding for each segment, plus this many for the sums in a test.
_EXTRA_ROUNDINGS = 16
_MAX_CELLS = 1_000_000

# A polygon's tree is a tuple of the corners of both halves, the fields of their `Runs`, and their metadata.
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
        curve = add_curve(velocities, arcs[:, START], 1.0, half * len(a_arcs), corners, runs)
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

    One lap of a is enough to cover every point of a string, if it is paired with each lap of b that can give
    a time from `start` to `stop`.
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
            cells[count, _LAP + 1] = lap
            cells[count, _LAP + 3] = other_lap
            count += 1
    return count


@inline
def _laps_of_b(metadata: np.ndarray, start: float, stop: float) -> range:
    """Return the laps of b that, paired with the first lap of a, can give a time from `start` to `stop`.

    The laps are in descending order, so that the earliest ends up on top of the stack.
    """
    first = 2 * start - (metadata[0, _BIRTH] + metadata[0, _PERIOD]) - metadata[1, _BIRTH] - S_PADDING
    last = 2 * stop - metadata[0, _BIRTH] - metadata[1, _BIRTH] + S_PADDING
    last_lap = math.floor(last / metadata[1, _PERIOD])
    first_lap = math.floor(first / metadata[1, _PERIOD])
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
    """Divide the waiting cells until each is empty or has four single segments.

    The result is the same as that of `touching_segments`.
    """
    error = _error_of(trees[0][_METADATA], stop) + _error_of(trees[1][_METADATA], stop)
    touching_count = spent = 0
    while waiting:
        count = take_batch(sieve, waiting)
        waiting -= count
        spent += count
        if spent > _MAX_CELLS:
            return -1, spent
        columns = load_columns(sieve.batch, lane_numbers())
        p, p_point, p_score = _end(trees[0], 0, columns[0], columns[_LAP])
        q, q_point, q_score = _end(trees[0], 1, columns[1], columns[_LAP + 1])
        r, r_point, r_score = _end(trees[1], 0, columns[2], columns[_LAP + 2])
        s, s_point, s_score = _end(trees[1], 1, columns[3], columns[_LAP + 3])
        a = _chords(p, p_point, r, r_point, error)
        b = _chords(s, s_point, q, q_point, error)
        may_meet = _share_a_time(p, q, r, s, start, stop) & may_be_equal(a, b, 0.0)
        alive = bits(may_meet & (lane_numbers() < count))
        ends = ends_to_divide((p_score, q_score, r_score, s_score))
        while alive:
            index = lowest_bit(alive)
            alive &= alive - 1  # Clear the lowest bit.
            end = int(lane(ends, index))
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
    segments = metadata[0, _SEGMENT_COUNT] + metadata[1, _SEGMENT_COUNT] + _EXTRA_ROUNDINGS
    furthest = abs(stop) + abs(stop - metadata[0, _BIRTH]) + 2 * metadata[0, _PERIOD] + math.tau
    return float(segments * SUM_ROUNDING * furthest + 4 * EPSILON * metadata[0, _PERIOD])


@inline
def _end(tree: RunTree, half: int, run: Lanes, laps: Lanes) -> tuple[End, Vectors, Lanes]:
    """Return an `End` for the run and the lap in each lane, with the run's first point and its score."""
    _, runs, metadata = tree
    end, point, score = end_in(Runs(*runs), run)
    shift = laps * metadata[half, _PERIOD]
    moved = End(0, end.low + shift, end.high + shift, end.tangent, end.sag, end.deviation, end.turn)
    moved_point = point + read(metadata, half, _ORIGIN) + laps * read(metadata, half, _LAP_DISPLACEMENT)
    return moved, moved_point, score


@inline
def _chords(start: End, start_point: Vectors, end: End, end_point: Vectors, error: float) -> Chords:
    """Return the chords from one run to another, given the first point of each run."""
    inner = end_point - start_point - start.tangent * (start.high - start.low)
    shortest = end.low - start.high
    longest = end.high - start.low
    return Chords(start, end, inner, shortest, longest, spread(error), 0.0)


@inline
def _share_a_time(p: End, q: End, r: End, s: End, start: float, stop: float) -> Mask:
    """Return the cells in which the two loops' ranges of time may overlap between `start` and `stop`."""
    first = larger(larger(p.low + q.low, r.low + s.low), spread(2 * start))
    last = smaller(smaller(p.high + q.high, r.high + s.high), spread(2 * stop))
    return ~(first > last + S_PADDING)


@inline
def _write_segments(trees: tuple[RunTree, RunTree], cell: np.ndarray, segments: np.ndarray) -> None:
    """Write the indices of a cell's four single segments. The indices keep increasing from lap to lap."""
    for end in range(ENDS):
        corners, runs, metadata = trees[end // 2]
        corner = int(Runs(*runs).bends[int(cell[end]), FIRST])
        segments[end] = corners[corner, SEGMENT] + cell[_LAP + end] * metadata[end % 2, _SEGMENT_COUNT]
