"""The search for the crossings of a polygon.

A crossing is a chord of a that equals a chord of −b and spans the same length of string. A *cell* gives a
range for each of the four *ends* of those chords: ends 0 and 1 are on a, and ends 2 and 3 are on −b. The
sieve (sieve.py) discards most cells, and narrows the rest until each end lies within a single segment. This
module then proves each remaining cell empty, or encloses its only root. Where neither is possible, it reports
*doubt*: a root may have been missed there.

A *root* is a crossing, given as (x, y, h) and its time t, where h is half the length of string that each
chord spans (see search/subdivision.py).
"""

import math
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import allocating, inline, kernel
from cosmicloops.compiled.lanes import WIDTH, lane
from cosmicloops.search.polygon.empty_cells import (
    A_START,
    B_START,
    END_COLUMNS,
    ENDS,
    HIGH,
    LAPS,
    LOW,
    chords_differ,
    chords_of,
    coplanar_chords_differ,
    earliest_time,
    spans_of,
    tangents_differ,
)
from cosmicloops.search.polygon.root_enclosure import END_ERROR, END_REACH, ROOT_COLUMNS, enclose
from cosmicloops.search.polygon.segment_tree import Tree
from cosmicloops.search.polygon.sieve import KnownRegion, Sieve, Wanted, new_sieve, push_initial_cells, sift
from cosmicloops.search.subdivision import H_ERROR, REACH, T_ERROR, X_ERROR, Y_ERROR, H, T, X, Y
from cosmicloops.search.twin_kinks import Twins, first_row_from

# A table of roots has the columns defined in search/subdivision.py, followed by three groups of columns. Each
# group has one column for each of the four ends. PLACES holds the end's coordinate (u or v), PLACE_ERRORS the
# error of that coordinate, and PLACE_REACHES the distance within which there is no other root.
PLACES = T_ERROR + 1
PLACE_ERRORS = PLACES + ENDS
PLACE_REACHES = PLACE_ERRORS + ENDS
COLUMNS = PLACE_REACHES + ENDS

_BUDGET = 50_000_000  # One search may test this many cells, which takes a few seconds.
# A failed attempt to enclose a root counts as this many cells, so that the search of a degenerate loop ends
# early.
_FAILURE_COST = 200
_MIN_WIDTH = 1e-10  # A range is split only if it is wider than this fraction of the loop's length.
# The minimum width doubles each time this many cells have been left in doubt, so that the search gets past a
# continuous curve of roots quickly.
_DOUBTS_PER_DOUBLING = 16
# Each split leaves one cell on the stack, whether it cuts at the edge of a graze or halves a range on the way
# down to _MIN_WIDTH. There is room for WIDTH cells from the sieve, and for 128 splits of each end.
_MAX_STACK = WIDTH + ENDS * 128


class WantedRoots(NamedTuple):
    """The roots that a search should find.

    Roots are wanted if they have h ≥ `h_low` and lie outside the `known` region. `lead` and `window` are as
    in `Timing` (search/subdivision.py). `h_cutoffs` holds the cutoffs as ascending values of h, or is empty.
    If there are cutoffs, the search finds only enough roots to decide each cutoff, and does not list the
    roots. search/twin_kinks.py describes `twins`, and sieve.py describes `known`.
    """

    h_low: float
    lead: float
    window: float
    h_cutoffs: np.ndarray
    twins: Twins
    horizon: float  # Roots after this time are not wanted.
    known: KnownRegion


class CellWorkspace(NamedTuple):
    """The arrays that a search works in. `stack` holds the single-segment cells still to be tested."""

    stack: np.ndarray
    # For each cell on the stack, whether `enclose` has already failed for a cell that contains it.
    enclosure_failed: np.ndarray
    root: np.ndarray  # the latest root that `enclose` has written
    sieve: Sieve


class CellOutcome(NamedTuple):
    """What a search has found."""

    root_count: int  # the number of rows written to the table of roots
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

    A root on a kink may be listed more than once. If the table fills up or the work budget runs out, the
    whole domain is reported as in doubt.
    """
    stack, enclosure_failed, root, sieve = work
    h_low = goal.h_low
    h_cutoffs = goal.h_cutoffs
    deadline = goal.horizon
    min_width = _MIN_WIDTH * tree.length
    doubt_h = -math.inf
    doubt_t = math.inf
    proved_h = -math.inf
    possible_h = -math.inf
    # `spent` is the work done so far, and `waiting` is the number of cells on `stack`.
    root_count = doubts = spent = waiting = 0
    coarse_count = push_initial_cells(tree, sieve)
    while waiting or coarse_count:
        if spent > _BUDGET or root_count == len(table) or waiting >= _MAX_STACK - 1:
            # Give up, with doubt at every h and from the earliest time.
            return CellOutcome(root_count, math.inf, -goal.lead, proved_h, possible_h, deadline)
        if not waiting:
            # Refill the stack by sifting some coarse cells, whose ends still range over several segments.
            wanted = Wanted(h_low, goal.lead, deadline, goal.known)
            coarse_count, waiting, tested = sift(tree, wanted, sieve, coarse_count, stack)
            spent += tested
            for index in range(waiting):
                enclosure_failed[index] = False
            continue

        # Take the top cell, and try to prove that it holds no wanted root.
        waiting -= 1
        cell = stack[waiting]
        a = chords_of(tree, tree.a, cell, A_START)
        b = chords_of(tree, tree.b, cell, B_START)
        spans = spans_of(a, b, h_low, tree.length)
        shortest = lane(spans[0], 0)
        longest = lane(spans[1], 0)
        earliest = lane(earliest_time(tree, a, b, goal.lead), 0)
        if shortest > longest or earliest > deadline:
            continue
        spent += 1
        # This bounds how far the uncertainty of the tangents can move the chords.
        tangent_slack = 2 * tree.rounding * longest
        if chords_differ(a, b, tangent_slack):
            continue
        # The test for short chords is tried only if the span can shrink to less than half of its greatest
        # value.
        is_short = 2 * min(a.shortest, b.shortest) < longest
        if is_short and tangents_differ(a, b, shortest, longest, tree.rounding):
            continue
        if coplanar_chords_differ(a, b, tangent_slack):
            continue

        # A graze at twin kinks (see search/twin_kinks.py) is not a root. Drop a cell that lies inside a
        # graze, and split a cell that partly overlaps one.
        overlaps_graze, end, edge = _find_graze(tree, cell, goal.twins)
        if overlaps_graze:
            if end >= 0:
                waiting = _split(work, waiting, end, edge)
            continue

        # Try to enclose a root, and to prove that the cell holds no other.
        if not enclosure_failed[waiting]:
            proved, cost = enclose(tree, cell, root)
            spent += cost if proved else cost + _FAILURE_COST
            if proved:
                row = table[root_count]
                _write_root(tree, root, goal.lead, row)
                h = row[H]
                error = row[H_ERROR]
                if h + error < h_low or h - error > tree.length / 4:
                    continue
                # Measured the other way round the loop, the same crossing has length/2 − h. The smaller
                # counts.
                least_h = min(h, tree.length / 2 - h) - error
                proved_h = max(proved_h, least_h)
                possible_h = max(possible_h, h + error)
                if least_h > h_low:
                    deadline = min(deadline, row[T] + row[T_ERROR] + goal.window)
                if not len(h_cutoffs):
                    root_count += 1  # Keep the row.
                elif least_h >= h_cutoffs[-1]:
                    break  # Every cutoff is decided.
                # A root decides the cutoffs that it reaches, so search on only from the next cutoff up.
                for index in range(len(h_cutoffs) - 1):
                    if least_h >= h_cutoffs[index]:
                        h_low = max(h_low, h_cutoffs[index + 1])
                continue
            enclosure_failed[waiting] = True

        # No root can be enclosed here. Splitting the cell may still prove parts of it empty, and so reduce
        # the region in doubt. That is pointless if the existing doubt already covers the cell.
        end = _widest_end(cell)
        if longest / 2 <= doubt_h and earliest >= doubt_t:
            continue
        if cell[end, HIGH] - cell[end, LOW] > min_width:
            waiting = _split(work, waiting, end, (cell[end, LOW] + cell[end, HIGH]) / 2)
        else:
            doubt_h = max(doubt_h, longest / 2)
            doubt_t = min(doubt_t, earliest)
            doubts += 1
            if doubts % _DOUBTS_PER_DOUBLING == 0:
                min_width *= 2
    return CellOutcome(root_count, doubt_h, doubt_t, proved_h, possible_h, deadline)


@kernel
def _find_graze(tree: Tree, cell: np.ndarray, twins: Twins) -> tuple[bool, int, float]:
    """Return whether the cell overlaps a graze and, if so, which end to split and at what coordinate.

    The split is at an edge of the graze. The end is −1 if the whole cell lies inside the graze.
    """
    for half in range(2):
        pairs = twins.pairs[half]
        period = tree.b.period if half else tree.a.period
        first_end = 2 * half
        # The twins are listed for one period, but a graze's margin can reach into the next or the previous.
        for shift in (0.0, period, -period):
            if not _reaches_lap(cell[first_end], shift, period, twins.margin):
                continue
            # Each row of the sorted `pairs` is (kink, twin). Visit each kink within the margin of the range.
            row = first_row_from(pairs, cell[first_end, LOW] - shift - twins.margin, -math.inf)
            while row < len(pairs) and pairs[row, 0] < cell[first_end, HIGH] - shift + twins.margin:
                kink = pairs[row, 0]
                overlaps, end, edge = _find_graze_at_kink(pairs, kink, cell, first_end, period, twins.margin)
                if overlaps:
                    return True, end, edge
                row = first_row_from(pairs, kink, math.inf)  # Skip to the next kink.
    return False, -1, math.nan


@inline
def _reaches_lap(end: np.ndarray, shift: float, period: float, margin: float) -> bool:
    """Return whether an end's range comes within 2 × `margin` of the interval [shift, shift + period]."""
    return bool(shift - 2 * margin <= end[HIGH] and end[LOW] <= shift + period + 2 * margin)


@inline
def _find_graze_at_kink(
    pairs: np.ndarray, kink: float, cell: np.ndarray, first_end: int, period: float, margin: float
) -> tuple[bool, int, float]:
    """Look for a graze between the kink at `kink` and any of its twins. The result is as for `_find_graze`.

    Only the twins near the chord's other end are tried, because in loops that collide repeatedly one kink can
    have hundreds of twins.
    """
    other_end = cell[first_end + 1]
    for shift in (0.0, period, -period):
        if not _reaches_lap(other_end, shift, period, margin):
            continue
        for row in range(first_row_from(pairs, kink, other_end[LOW] - shift - 2 * margin), len(pairs)):
            if (pairs[row, 0], pairs[row, 1]) > (kink, other_end[HIGH] - shift + 2 * margin):
                break
            overlaps, end, edge = _find_graze_at_pair(pairs[row], cell, first_end, period, margin)
            if overlaps:
                return True, end, edge
    return False, -1, math.nan


@inline
def _find_graze_at_pair(
    places: np.ndarray, cell: np.ndarray, first_end: int, period: float, margin: float
) -> tuple[bool, int, float]:
    """Look for a graze at the twins whose coordinates are `places`. The result is as for `_find_graze`."""
    overlaps = True
    end = -1
    edge = math.nan
    for side in range(2):
        low = cell[first_end + side, LOW]
        high = cell[first_end + side, HIGH]
        # Move the twin by whole periods, to be as near as possible to the middle of the range.
        laps = np.rint(((low + high) / 2 - places[side]) / period)
        kink = places[side] + period * laps
        overlaps &= low < kink + margin and kink - margin < high
        # If the range sticks out of the graze, it can be split at the edge.
        if low < kink - margin or kink + margin < high:
            end = first_end + side
            edge = kink - margin if low < kink - margin else kink + margin
    return overlaps, end, edge


@inline
def _widest_end(cell: np.ndarray) -> int:
    """Return the end of the cell that has the widest range."""
    best = 0
    for end in range(1, ENDS):
        if cell[end, HIGH] - cell[end, LOW] > cell[best, HIGH] - cell[best, LOW]:
            best = end
    return best


@inline
def _split(work: CellWorkspace, top: int, end: int, cut: float) -> int:
    """Split the cell in row `top` of the stack, by cutting the range of one `end` at `cut`.

    The part that is earlier in time goes on top. Return the new number of cells on the stack.
    """
    stack = work.stack
    for copied_end in range(ENDS):
        for column in range(END_COLUMNS):
            stack[top + 1, copied_end, column] = stack[top, copied_end, column]
    work.enclosure_failed[top + 1] = work.enclosure_failed[top]
    # Because t = (v − u)/2, the earlier part is the upper range for an end of a, and the lower range for an
    # end of b.
    if end < 2:
        lower = top
        upper = top + 1
    else:
        lower = top + 1
        upper = top
    stack[lower, end, HIGH] = stack[upper, end, LOW] = cut
    return top + 2


@inline
def _write_root(tree: Tree, root: np.ndarray, lead: float, row: np.ndarray) -> None:
    """Convert a root from the coordinates of its four ends to (x, y, h) and t, and write it in `row`.

    `root` is a cell of zero width, so its column LOW holds each end's coordinate. In `row`, the error of x is
    in the column X_ERROR, and likewise for y and h.
    """
    for end in range(ENDS):
        row[PLACES + end] = root[end, LOW]
        row[PLACE_ERRORS + end] = root[end, END_ERROR]
        row[PLACE_REACHES + end] = root[end, END_REACH]
    a_span = (root[1, LAPS] * tree.a.period - root[0, LOW]) + root[1, LOW]
    b_span = (root[3, LAPS] * tree.b.period - root[2, LOW]) + root[3, LOW]
    a_error = root[0, END_ERROR] + root[1, END_ERROR]
    b_error = root[2, END_ERROR] + root[3, END_ERROR]
    row[X] = (root[0, LOW] + a_span / 2) % tree.length
    row[Y] = (root[2, LOW] + b_span / 2) % tree.length
    row[H] = (a_span + b_span) / 4
    row[X_ERROR] = a_error / 2 + tree.time_error
    row[Y_ERROR] = b_error / 2 + tree.time_error
    row[H_ERROR] = (a_error + b_error) / 4 + tree.time_error
    # No reach is proved in (x, y, h). The reaches of the four ends are in PLACE_REACHES instead.
    row[REACH + X] = row[REACH + Y] = row[REACH + H] = 0
    period = tree.length / 2
    error = (row[X_ERROR] + row[Y_ERROR]) / 2
    t = ((row[Y] - row[X]) / 2 + lead) % period - lead
    # If `lead` is 0, a time that equals a multiple of the period to within its error is taken as 0.
    if lead == 0 and not error < t < period - error:
        t = 0.0
        error = 2 * error
    # Rounding can put t at the very end of the period, which is the same time as its start.
    row[T] = t if t < period - lead else -lead
    row[T_ERROR] = error
