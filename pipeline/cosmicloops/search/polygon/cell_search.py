"""The search of a polygon: split cells until each is proved empty, or to hold at most one known root."""

import math
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import allocating, inline, kernel
from cosmicloops.search.polygon.empty_cells import (
    END_COLUMNS,
    ENDS,
    HIGH,
    LAPS,
    LOW,
    RUN,
    chords_differ,
    chords_of,
    coplanar_chords_differ,
    tangents_differ,
)
from cosmicloops.search.polygon.root_enclosure import ALONE, END_ERROR, ROOT_COLUMNS, enclose
from cosmicloops.search.polygon.segment_tree import CHILD, KNOT, LAST, REST, TURN, Tree
from cosmicloops.search.subdivision import ERROR, REACH, T_ERROR, H, T, X, Y
from cosmicloops.search.twin_kinks import Twins, first_row_from

# After the usual columns, a row of roots has the four ends, their errors, and how far each is alone.
PLACES, PLACE_ERRORS, PLACES_ALONE, COLUMNS = (T_ERROR + 1 + k * ENDS for k in range(4))

_BUDGET = 50_000_000  # cells for one search: a few seconds
_FAILURE_COST = 200  # cells charged for a root that cannot be proved, so that a degenerate loop ends early
_FINEST = 1e-10  # of the length: the narrowest range that is split
_DOUBTS_PER_DOUBLING = 16  # of that width, so that a curve of roots is passed quickly
_MARGIN = 1e-12  # relative, on the limits of a span, to cover their rounding
_LEAST_TURN, _REST_WEIGHT = 0.1, 10.0  # in choosing which run to split; found by timing
_MAX_STACK = 4 + ENDS * (128 + 40)  # each split leaves one cell waiting, of a run or down to _FINEST


class WantedRoots(NamedTuple):
    """Which roots are wanted. With ascending `steps` of h, only enough to settle each, and none is kept."""

    h_low: float
    lead: float
    window: float
    steps: np.ndarray
    twins: Twins
    horizon: float  # No later root is wanted.


class CellWorkspace(NamedTuple):
    stack: np.ndarray
    narrowed: np.ndarray  # marks the cells that are parts of one whose root could not be proved
    root: np.ndarray


class CellOutcome(NamedTuple):
    """Rows filled; the greatest h and least t of any doubt; the greatest h that a root has, and may have."""

    found: int
    doubt_h: float
    doubt_t: float
    proved_h: float
    possible_h: float
    deadline: float  # Later roots were not looked for.


@allocating
def new_workspace() -> CellWorkspace:
    stack = np.empty((_MAX_STACK, ENDS, END_COLUMNS))
    return CellWorkspace(stack, np.empty(_MAX_STACK, np.bool_), np.empty((ENDS, ROOT_COLUMNS)))


@kernel
def search(tree: Tree, goal: WantedRoots, work: CellWorkspace, table: np.ndarray) -> CellOutcome:
    """A root on a kink may be listed more than once. The search ends in doubt if the table fills up."""
    stack, narrowed, root = work
    h_low, steps, deadline, finest = goal.h_low, goal.steps, goal.horizon, _FINEST * tree.length
    doubt_h, doubt_t, proved_h, possible_h = -math.inf, math.inf, -math.inf, -math.inf
    found = doubts = spent = 0
    waiting = _start(tree, work)
    while waiting:
        waiting -= 1
        cell = stack[waiting]
        a, b = chords_of(tree, tree.a, cell, 0), chords_of(tree, tree.b, cell, 2)
        shortest = max(a.shortest, b.shortest, 2 * h_low) * (1 - _MARGIN)
        longest = min(a.longest, b.longest, tree.length / 2) * (1 + _MARGIN)
        if shortest > longest or (deadline < math.inf and _least_time(tree, cell, goal.lead) > deadline):
            continue
        spent += 1
        if spent > _BUDGET or found == len(table):
            return CellOutcome(found, math.inf, -goal.lead, proved_h, possible_h, deadline)
        blur = 2 * tree.rounding * longest
        if chords_differ(a, b, blur):
            continue
        end = _most_bent(tree, cell)
        is_short = 2 * min(a.shortest, b.shortest) < longest
        if is_short and tangents_differ(a, b, shortest, longest, tree.rounding):
            continue
        if end >= 0:
            waiting = _split(tree, work, waiting, end, math.nan)
            continue
        if coplanar_chords_differ(a, b, blur):
            continue

        is_graze, end, edge = _graze_in(tree, cell, goal.twins)
        if is_graze:
            if end >= 0:
                waiting = _split(tree, work, waiting, end, edge)
            continue

        if not narrowed[waiting]:
            proved, cost = enclose(tree, cell, root)
            spent += cost if proved else cost + _FAILURE_COST
            if proved:
                row = table[found]
                _write_root(tree, root, goal.lead, row)
                h, error = row[H], row[ERROR + H]
                if h + error < h_low or h - error > tree.length / 4:
                    continue
                least_h = min(h, tree.length / 2 - h) - error
                proved_h, possible_h = max(proved_h, least_h), max(possible_h, h + error)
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
        least_time, end = _least_time(tree, cell, goal.lead), _widest(cell)
        if longest / 2 <= doubt_h and least_time >= doubt_t:
            continue
        if cell[end, HIGH] - cell[end, LOW] > finest:
            waiting = _split(tree, work, waiting, end, math.nan)
        else:
            doubt_h, doubt_t = max(doubt_h, longest / 2), min(doubt_t, least_time)
            doubts += 1
            finest *= 2 if doubts % _DOUBTS_PER_DOUBLING == 0 else 1
    return CellOutcome(found, doubt_h, doubt_t, proved_h, possible_h, deadline)


@inline
def _start(tree: Tree, work: CellWorkspace) -> int:
    """Each of the two chords ends in the period in which it starts, or in the next."""
    for index in range(4):
        cell, work.narrowed[index] = work.stack[index], False
        for end in range(ENDS):
            curve = tree.a if end < 2 else tree.b
            cell[end, RUN], cell[end, LOW], cell[end, HIGH], cell[end, LAPS] = curve.root, 0, curve.period, 0
        cell[1, LAPS], cell[3, LAPS] = divmod(3 - index, 2)
    return 4


@kernel
def _graze_in(tree: Tree, cell: np.ndarray, twins: Twins) -> tuple[bool, int, float]:
    """Whether the cell overlaps a graze. If some of it lies outside, an end and the place to split that."""
    for half in range(2):
        pairs, period = twins.pairs[half], tree.b.period if half else tree.a.period
        for lap in (0.0, period, -period):
            row = first_row_from(pairs, cell[2 * half, LOW] - lap - twins.margin)
            while row < len(pairs) and pairs[row, 0] < cell[2 * half, HIGH] - lap + twins.margin:
                overlaps, end, edge = _graze_at(pairs[row], cell, 2 * half, period, twins.margin)
                if overlaps:
                    return True, end, edge
                row += 1
    return False, -1, math.nan


@inline
def _graze_at(
    places: np.ndarray, cell: np.ndarray, first_end: int, period: float, margin: float
) -> tuple[bool, int, float]:
    overlaps, end, edge = True, -1, math.nan
    for side in range(2):
        low, high = cell[first_end + side, LOW], cell[first_end + side, HIGH]
        kink = places[side] + period * np.rint(((low + high) / 2 - places[side]) / period)
        overlaps &= low < kink + margin and kink - margin < high
        if low < kink - margin or kink + margin < high:
            end, edge = first_end + side, kink - margin if low < kink - margin else kink + margin
    return overlaps, end, edge


@inline
def _most_bent(tree: Tree, cell: np.ndarray) -> int:
    """The end whose run is best split, or −1 if all are single segments."""
    runs, best, most = tree.runs, -1, -1.0
    for end in range(ENDS):
        run = int(cell[end, RUN])
        width = cell[end, HIGH] - cell[end, LOW]
        score = width * (runs[run, TURN] + _LEAST_TURN) + _REST_WEIGHT * runs[run, REST]
        if runs[run, CHILD] and score > most:
            best, most = end, score
    return best


@inline
def _widest(cell: np.ndarray) -> int:
    best = 0
    for end in range(1, ENDS):
        if cell[end, HIGH] - cell[end, LOW] > cell[best, HIGH] - cell[best, LOW]:
            best = end
    return best


@inline
def _split(tree: Tree, work: CellWorkspace, top: int, end: int, middle: float) -> int:
    """Replace the top cell by two parts, with the earlier on top. Returns how many then wait.

    They are its halves, unless a `middle` is given for a single segment.
    """
    stack = work.stack
    for other in range(ENDS):
        for column in range(END_COLUMNS):
            stack[top + 1, other, column] = stack[top, other, column]
    work.narrowed[top + 1] = work.narrowed[top]
    lower, upper = (top, top + 1) if end < 2 else (top + 1, top)  # t = (v − u)/2
    child = int(tree.runs[int(stack[top, end, RUN]), CHILD])
    if child:
        middle = tree.corners[int(tree.runs[child, LAST]), KNOT]
        stack[lower, end, RUN], stack[upper, end, RUN] = child, child + 1
    elif math.isnan(middle):
        middle = (stack[top, end, LOW] + stack[top, end, HIGH]) / 2
    stack[lower, end, HIGH] = stack[upper, end, LOW] = middle
    return top + 2


@inline
def _least_time(tree: Tree, cell: np.ndarray, lead: float) -> float:
    """Both the starts and the ends of the chords have v − u = 2t."""
    laps, period = (cell[3, LAPS] - cell[1, LAPS]) * tree.length, tree.length / 2
    first = max(cell[2, LOW] - cell[0, HIGH], cell[3, LOW] - cell[1, HIGH] + laps) / 2 - tree.slip + lead
    last = min(cell[2, HIGH] - cell[0, LOW], cell[3, HIGH] - cell[1, LOW] + laps) / 2 + tree.slip + lead
    whole = period * np.floor(first / period)
    return (first - whole if last - whole < period else 0.0) - lead


@inline
def _write_root(tree: Tree, root: np.ndarray, lead: float, row: np.ndarray) -> None:
    for end in range(ENDS):
        row[PLACES + end] = root[end, LOW]
        row[PLACE_ERRORS + end], row[PLACES_ALONE + end] = root[end, END_ERROR], root[end, ALONE]
    a_span = (root[1, LAPS] * tree.a.period - root[0, LOW]) + root[1, LOW]
    b_span = (root[3, LAPS] * tree.b.period - root[2, LOW]) + root[3, LOW]
    a_error, b_error = root[0, END_ERROR] + root[1, END_ERROR], root[2, END_ERROR] + root[3, END_ERROR]
    row[X], row[Y] = (root[0, LOW] + a_span / 2) % tree.length, (root[2, LOW] + b_span / 2) % tree.length
    row[H] = (a_span + b_span) / 4
    row[ERROR + X], row[ERROR + Y] = a_error / 2 + tree.slip, b_error / 2 + tree.slip
    row[ERROR + H] = (a_error + b_error) / 4 + tree.slip
    row[REACH + X] = row[REACH + Y] = row[REACH + H] = 0
    period, error = tree.length / 2, (row[ERROR + X] + row[ERROR + Y]) / 2
    t = ((row[Y] - row[X]) / 2 + lead) % period - lead
    if lead == 0 and not error < t < period - error:
        t, error = 0.0, 2 * error
    row[T], row[T_ERROR] = t if t < period - lead else -lead, error
