"""The search of a polygon: split cells until each is proved empty, or to hold at most one known root."""

import math
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import allocating, inline, kernel
from cosmicloops.compiled.lanes import WIDTH, lane
from cosmicloops.search.polygon.empty_cells import (
    END_COLUMNS,
    ENDS,
    HIGH,
    LAPS,
    LOW,
    chords_differ,
    chords_of,
    coplanar_chords_differ,
    least_time,
    spans_of,
    tangents_differ,
)
from cosmicloops.search.polygon.root_enclosure import ALONE, END_ERROR, ROOT_COLUMNS, enclose
from cosmicloops.search.polygon.segment_tree import Tree
from cosmicloops.search.polygon.sieve import Known, Sieve, Wanted, new_sieve, sift, start
from cosmicloops.search.subdivision import ERROR, REACH, T_ERROR, H, T, X, Y
from cosmicloops.search.twin_kinks import Twins, first_row_from

# A row of roots has the columns of subdivision.py, and then three more for each of the four ends: its place,
# the error of that place, and the distance within which there is no other root.
PLACES = T_ERROR + 1
PLACE_ERRORS = PLACES + ENDS
PLACES_ALONE = PLACE_ERRORS + ENDS
COLUMNS = PLACES_ALONE + ENDS

_BUDGET = 50_000_000  # One search may test this many cells, which takes a few seconds.
# A root that cannot be proved counts as this many cells, so that the search of a degenerate loop ends early.
_FAILURE_COST = 200
_FINEST = 1e-10  # A range is split only if it is wider than this share of the loop's length.
# That limit doubles after this many cells are left in doubt, so that a curve of roots is passed quickly.
_DOUBTS_PER_DOUBLING = 16
_MAX_STACK = WIDTH + ENDS * 128  # Each split leaves one cell waiting, at a graze or down to _FINEST.


class WantedRoots(NamedTuple):
    """The roots that a search should find.

    `lead` and `window` are as in `Timing`. `steps` holds ascending values of h, or is empty. With steps, the
    search finds only enough roots to decide each step, and lists none of them.
    """

    h_low: float
    lead: float
    window: float
    steps: np.ndarray
    twins: Twins
    horizon: float  # No later root is wanted.
    known: Known


class CellWorkspace(NamedTuple):
    """The arrays of a search. `stack` holds the cells of four single segments that wait to be tested."""

    stack: np.ndarray
    narrowed: np.ndarray  # This marks each cell that is part of a cell whose root could not be proved.
    root: np.ndarray
    sieve: Sieve


class CellOutcome(NamedTuple):
    """What a search has found."""

    found: int  # the number of rows of roots
    doubt_h: float  # the greatest h at which a root may have been missed
    doubt_t: float  # the least t at which a root may have been missed
    proved_h: float  # Some root has at least this h.
    possible_h: float  # No root that was found has a greater h than this.
    deadline: float  # Later roots were not looked for.


@allocating
def new_workspace() -> CellWorkspace:
    stack = np.empty((_MAX_STACK, ENDS, END_COLUMNS))
    return CellWorkspace(stack, np.empty(_MAX_STACK, np.bool_), np.empty((ENDS, ROOT_COLUMNS)), new_sieve())


@kernel
def search(tree: Tree, goal: WantedRoots, work: CellWorkspace, table: np.ndarray) -> CellOutcome:
    """Find the wanted roots of a polygon, and write them in `table`.

    A root on a kink may be listed more than once. The search ends in doubt if the table fills up.
    """
    stack, narrowed, root, sieve = work
    h_low = goal.h_low
    steps = goal.steps
    deadline = goal.horizon
    finest = _FINEST * tree.length
    doubt_h = -math.inf
    doubt_t = math.inf
    proved_h = -math.inf
    possible_h = -math.inf
    found = doubts = spent = waiting = 0
    coarse = start(tree, sieve)
    while waiting or coarse:
        if spent > _BUDGET or found == len(table) or waiting >= _MAX_STACK - 1:
            return CellOutcome(found, math.inf, -goal.lead, proved_h, possible_h, deadline)
        if not waiting:
            # Sift some coarse cells, which may put cells of four single segments on the stack.
            wanted = Wanted(h_low, goal.lead, deadline, goal.known)
            coarse, waiting, tested = sift(tree, wanted, sieve, coarse, stack)
            spent += tested
            for index in range(waiting):
                narrowed[index] = False
            continue

        # Take the top cell, and try to prove that it holds no wanted root.
        waiting -= 1
        cell = stack[waiting]
        a = chords_of(tree, tree.a, cell, 0)
        b = chords_of(tree, tree.b, cell, 2)
        spans = spans_of(a, b, h_low, tree.length)
        shortest = lane(spans[0], 0)
        longest = lane(spans[1], 0)
        earliest = lane(least_time(tree, a, b, goal.lead), 0)
        if shortest > longest or earliest > deadline:
            continue
        spent += 1
        blur = 2 * tree.rounding * longest
        if chords_differ(a, b, blur):
            continue
        is_short = 2 * min(a.shortest, b.shortest) < longest
        if is_short and tangents_differ(a, b, shortest, longest, tree.rounding):
            continue
        if coplanar_chords_differ(a, b, blur):
            continue

        is_graze, end, edge = _graze_in(tree, cell, goal.twins)
        if is_graze:
            if end >= 0:
                waiting = _split(work, waiting, end, edge)
            continue

        # Try to prove that the cell holds at most one root, and to enclose that root.
        if not narrowed[waiting]:
            proved, cost = enclose(tree, cell, root)
            spent += cost if proved else cost + _FAILURE_COST
            if proved:
                row = table[found]
                _write_root(tree, root, goal.lead, row)
                h = row[H]
                error = row[ERROR + H]
                if h + error < h_low or h - error > tree.length / 4:
                    continue
                least_h = min(h, tree.length / 2 - h) - error
                proved_h = max(proved_h, least_h)
                possible_h = max(possible_h, h + error)
                if least_h > h_low:
                    deadline = min(deadline, row[T] + row[T_ERROR] + goal.window)
                if not len(steps):
                    found += 1
                elif least_h >= steps[-1]:
                    break
                for index in range(len(steps) - 1):
                    if least_h >= steps[index]:
                        h_low = max(h_low, steps[index + 1])
                continue
            narrowed[waiting] = True

        # No root will be proved here. Smaller cells may yet be empty, or leave less in doubt.
        end = _widest(cell)
        if longest / 2 <= doubt_h and earliest >= doubt_t:
            continue
        if cell[end, HIGH] - cell[end, LOW] > finest:
            waiting = _split(work, waiting, end, (cell[end, LOW] + cell[end, HIGH]) / 2)
        else:
            doubt_h = max(doubt_h, longest / 2)
            doubt_t = min(doubt_t, earliest)
            doubts += 1
            if doubts % _DOUBTS_PER_DOUBLING == 0:
                finest *= 2
    return CellOutcome(found, doubt_h, doubt_t, proved_h, possible_h, deadline)


@kernel
def _graze_in(tree: Tree, cell: np.ndarray, twins: Twins) -> tuple[bool, int, float]:
    """Return whether the cell overlaps a graze, and the end and the place at which to split it if so.

    The split is at an edge of the graze. The end is −1 if the whole cell lies inside the graze.
    """
    for half in range(2):
        pairs = twins.pairs[half]
        period = tree.b.period if half else tree.a.period
        first_end = 2 * half
        for lap in (0.0, period, -period):
            if not _reaches_lap(cell[first_end], lap, period, twins.margin):
                continue
            row = first_row_from(pairs, cell[first_end, LOW] - lap - twins.margin, -math.inf)
            while row < len(pairs) and pairs[row, 0] < cell[first_end, HIGH] - lap + twins.margin:
                kink = pairs[row, 0]
                overlaps, end, edge = _graze_from(pairs, kink, cell, first_end, period, twins.margin)
                if overlaps:
                    return True, end, edge
                row = first_row_from(pairs, kink, math.inf)  # Skip to the next kink.
    return False, -1, math.nan


@inline
def _reaches_lap(end: np.ndarray, lap: float, period: float, margin: float) -> bool:
    """Say whether an end's range comes near the period of its half that begins at `lap`."""
    return bool(lap - 2 * margin <= end[HIGH] and end[LOW] <= lap + period + 2 * margin)


@inline
def _graze_from(
    pairs: np.ndarray, kink: float, cell: np.ndarray, first_end: int, period: float, margin: float
) -> tuple[bool, int, float]:
    """Look for a graze at one kink and any of its twins, and return the same as `_graze_in`.

    Only the twins near the chord's other end are tried, because a kink can have hundreds in loops that keep
    colliding.
    """
    other = cell[first_end + 1]
    for lap in (0.0, period, -period):
        if not _reaches_lap(other, lap, period, margin):
            continue
        for row in range(first_row_from(pairs, kink, other[LOW] - lap - 2 * margin), len(pairs)):
            if (pairs[row, 0], pairs[row, 1]) > (kink, other[HIGH] - lap + 2 * margin):
                break
            overlaps, end, edge = _graze_at(pairs[row], cell, first_end, period, margin)
            if overlaps:
                return True, end, edge
    return False, -1, math.nan


@inline
def _graze_at(
    places: np.ndarray, cell: np.ndarray, first_end: int, period: float, margin: float
) -> tuple[bool, int, float]:
    """Look for a graze at the one pair of twins at `places`, and return the same as `_graze_in`."""
    overlaps = True
    end = -1
    edge = math.nan
    for side in range(2):
        low = cell[first_end + side, LOW]
        high = cell[first_end + side, HIGH]
        laps = np.rint(((low + high) / 2 - places[side]) / period)
        kink = places[side] + period * laps
        overlaps &= low < kink + margin and kink - margin < high
        if low < kink - margin or kink + margin < high:
            end = first_end + side
            edge = kink - margin if low < kink - margin else kink + margin
    return overlaps, end, edge


@inline
def _widest(cell: np.ndarray) -> int:
    """Return the end of the cell that has the widest range."""
    best = 0
    for end in range(1, ENDS):
        if cell[end, HIGH] - cell[end, LOW] > cell[best, HIGH] - cell[best, LOW]:
            best = end
    return best


@inline
def _split(work: CellWorkspace, top: int, end: int, middle: float) -> int:
    """Replace the top cell by two parts, with the earlier on top. Return how many cells then wait."""
    stack = work.stack
    for other in range(ENDS):
        for column in range(END_COLUMNS):
            stack[top + 1, other, column] = stack[top, other, column]
    work.narrowed[top + 1] = work.narrowed[top]
    # As t = (v − u)/2, the earlier part is the upper one for an end of a, and the lower one for an end of b.
    if end < 2:
        lower = top
        upper = top + 1
    else:
        lower = top + 1
        upper = top
    stack[lower, end, HIGH] = stack[upper, end, LOW] = middle
    return top + 2


@inline
def _write_root(tree: Tree, root: np.ndarray, lead: float, row: np.ndarray) -> None:
    """Convert a root from the places of its four ends into a row of the table of roots."""
    for end in range(ENDS):
        row[PLACES + end] = root[end, LOW]
        row[PLACE_ERRORS + end] = root[end, END_ERROR]
        row[PLACES_ALONE + end] = root[end, ALONE]
    a_span = (root[1, LAPS] * tree.a.period - root[0, LOW]) + root[1, LOW]
    b_span = (root[3, LAPS] * tree.b.period - root[2, LOW]) + root[3, LOW]
    a_error = root[0, END_ERROR] + root[1, END_ERROR]
    b_error = root[2, END_ERROR] + root[3, END_ERROR]
    row[X] = (root[0, LOW] + a_span / 2) % tree.length
    row[Y] = (root[2, LOW] + b_span / 2) % tree.length
    row[H] = (a_span + b_span) / 4
    row[ERROR + X] = a_error / 2 + tree.slip
    row[ERROR + Y] = b_error / 2 + tree.slip
    row[ERROR + H] = (a_error + b_error) / 4 + tree.slip
    row[REACH + X] = row[REACH + Y] = row[REACH + H] = 0
    period = tree.length / 2
    error = (row[ERROR + X] + row[ERROR + Y]) / 2
    t = ((row[Y] - row[X]) / 2 + lead) % period - lead
    if lead == 0 and not error < t < period - error:
        t = 0.0
        error = 2 * error
    row[T] = t if t < period - lead else -lead
    row[T_ERROR] = error
