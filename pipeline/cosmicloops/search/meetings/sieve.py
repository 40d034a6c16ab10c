"""A short cut for two polygons: sifting their runs of segments, as the search of one polygon does.

At a meeting, the chord from the first loop's half a to the second loop's half a equals the chord from the
second loop's half b to the first loop's half b.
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
from cosmicloops.search.meetings.null_curves import ARITHMETIC, OVERHANG, POINT, START, VELOCITY
from cosmicloops.search.polygon.empty_cells import ENDS, Chords, End
from cosmicloops.search.polygon.segment_tree import (
    EPSILON,
    FIRST,
    SEGMENT,
    Runs,
    add_curve,
    first_child,
    room_for,
)
from cosmicloops.search.polygon.sieve import (
    MOST_FIRST_CELLS,
    Sieve,
    end_in,
    ends_to_divide,
    may_be_equal,
    new_sieve,
    push_parts,
    take_batch,
)

# The columns of a half's row of `facts`: the run that spans the half, its first s, its period, its number of
# segments, its first point, and how far it moves in a lap.
_ROOT = 0
_BIRTH = 1
_PERIOD = 2
_COUNT = 3
_ORIGIN = 4
_STRIDE = 7
_COLUMNS = 10
# A cell has the run of each end, and then the lap of each.
_LAP = ENDS
# A point is allowed one error for each segment, and this many more to cover the sums in a test.
_SPARE_ERRORS = 16
_MOST_CELLS = 1_000_000

# A polygon's tree is the corners of both halves, the fields of their `Runs`, and a row of facts for each.
RunTree = tuple[np.ndarray, tuple[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
_FACTS: Final = 2  # the index of the facts in a RunTree


@entry
def tree_of(a_arcs: np.ndarray, b_arcs: np.ndarray) -> RunTree:
    """Return the tree of a polygon, from the arcs of its null curves."""
    corners, runs = room_for(len(a_arcs) + len(b_arcs))
    facts = np.empty((2, _COLUMNS))
    for half in range(2):
        arcs = b_arcs if half else a_arcs
        last = len(arcs) - 1
        velocities = arcs[:last, VELOCITY : VELOCITY + 3]
        curve = add_curve(velocities, arcs[:, START], 1.0, half * len(a_arcs), corners, runs)
        facts[half, _ROOT] = curve.root
        facts[half, _BIRTH] = arcs[0, START]
        facts[half, _PERIOD] = arcs[last, START] - arcs[0, START]
        facts[half, _COUNT] = last
        write(facts, half, _ORIGIN, read(arcs, 0, POINT))
        write(facts, half, _STRIDE, read(arcs, last, POINT) - read(arcs, 0, POINT))
    return corners, (runs.chords, runs.bends, runs.children), facts


@entry
def touching_segments(
    trees: tuple[RunTree, RunTree], start: float, stop: float, touching: np.ndarray
) -> tuple[int, int]:
    """List the four segments, by their numbers, of each cell that may hold a meeting between two times.

    Return the number of rows of `touching` that were filled, and the number of cells tested. The number of
    rows is −1 if there would be too many, or if the loops go through too many periods for this to be a short
    cut.
    """
    sieve = new_sieve()
    waiting = _start(trees, start, stop, sieve.cells)
    if waiting < 0:
        return -1, 0
    return _sift(trees, start, stop, sieve, waiting, touching)


@kernel
def _start(trees: tuple[RunTree, RunTree], start: float, stop: float, cells: np.ndarray) -> int:
    """Fill in the first cells, and return their number, or −1 if there are too many.

    One lap of a is enough to cover every point of a string. It is paired with each lap of b that can give a
    time from `start` to `stop`.
    """
    one = trees[0][_FACTS]
    other = trees[1][_FACTS]
    count = 0
    for lap in _laps_of_b(one, start, stop):
        for other_lap in _laps_of_b(other, start, stop):
            if count == MOST_FIRST_CELLS:
                return -1
            for end in range(ENDS):
                facts = trees[end // 2][_FACTS]
                cells[count, end] = facts[end % 2, _ROOT]
                cells[count, _LAP + end] = 0
            cells[count, _LAP + 1] = lap
            cells[count, _LAP + 3] = other_lap
            count += 1
    return count


@inline
def _laps_of_b(facts: np.ndarray, start: float, stop: float) -> range:
    """Return the laps of b that can give a time from `start` to `stop` with the first lap of a.

    The latest comes first, so that the earliest ends up on top of the stack.
    """
    first = 2 * start - (facts[0, _BIRTH] + facts[0, _PERIOD]) - facts[1, _BIRTH] - OVERHANG
    last = 2 * stop - facts[0, _BIRTH] - facts[1, _BIRTH] + OVERHANG
    last_lap = math.floor(last / facts[1, _PERIOD])
    first_lap = math.floor(first / facts[1, _PERIOD])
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
    error = _error_of(trees[0][_FACTS], stop) + _error_of(trees[1][_FACTS], stop)
    found = spent = 0
    while waiting:
        count = take_batch(sieve, waiting)
        waiting -= count
        spent += count
        if spent > _MOST_CELLS:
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
            elif found == len(touching):
                return -1, spent
            else:
                _write_segments(trees, sieve.batch[index], touching[found])
                found += 1
    return found, spent


@inline
def _error_of(facts: np.ndarray, stop: float) -> float:
    """Bound how far a loop's tree may be from its null curves, whose points are summed less carefully."""
    segments = facts[0, _COUNT] + facts[1, _COUNT] + _SPARE_ERRORS
    furthest = abs(stop) + abs(stop - facts[0, _BIRTH]) + 2 * facts[0, _PERIOD] + math.tau
    return float(segments * ARITHMETIC * furthest + 4 * EPSILON * facts[0, _PERIOD])


@inline
def _end(tree: RunTree, half: int, run: Lanes, laps: Lanes) -> tuple[End, Vectors, Lanes]:
    """Return an end in each lane's run and lap, with the first point of that run and its score."""
    _, runs, facts = tree
    end, point, score = end_in(Runs(*runs), run)
    shift = laps * facts[half, _PERIOD]
    moved = End(0, end.low + shift, end.high + shift, end.tangent, end.sag, end.rest, end.turn)
    moved_point = point + read(facts, half, _ORIGIN) + laps * read(facts, half, _STRIDE)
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
    """Return the cells that both loops may be in at one time, between `start` and `stop`."""
    first = larger(larger(p.low + q.low, r.low + s.low), spread(2 * start))
    last = smaller(smaller(p.high + q.high, r.high + s.high), spread(2 * stop))
    return ~(first > last + OVERHANG)


@inline
def _write_segments(trees: tuple[RunTree, RunTree], cell: np.ndarray, segments: np.ndarray) -> None:
    """Write the numbers of a cell's four single segments, which count on from lap to lap."""
    for end in range(ENDS):
        corners, runs, facts = trees[end // 2]
        corner = int(Runs(*runs).bends[int(cell[end]), FIRST])
        segments[end] = corners[corner, SEGMENT] + cell[_LAP + end] * facts[end % 2, _COUNT]
