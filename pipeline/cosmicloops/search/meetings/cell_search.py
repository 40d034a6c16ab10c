"""The search for the first meeting of two loops.

A meeting has four unknowns, called *ends*: one coordinate s on each half of each loop. A *cell* gives a range
for each end (see cells.py). The search splits cells until each is proved empty, or lies inside a *box* that
is proved to hold exactly one meeting (see meeting_box.py). A cell that becomes too small to split is left *in
doubt*, meaning that a meeting may have been missed there. A *graze*, where the strings touch at twin kinks
without passing through each other, does not count as a meeting (see search/twin_kinks.py).

null_curves.py defines the coordinate s, and the *arcs* into which a half's kinks divide it.
"""

import math
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import allocating, entry, inline, kernel
from cosmicloops.compiled.lane_maths import dot
from cosmicloops.compiled.lanes import lane
from cosmicloops.loops.piece import Piece
from cosmicloops.search.meetings.cells import (
    ERROR,
    FIRST,
    HIGH,
    LAST,
    LOW,
    RANGE_COLUMNS,
    Pair,
    central_gap,
    centre,
    holds_no_common_place,
    holds_no_meeting,
    is_one_arc,
    mean_velocities,
    set_arcs,
    sign_of,
    split,
    thickness,
    times,
    width,
)
from cosmicloops.search.meetings.meeting_box import (
    BOX_COLUMNS,
    BOX_HIGH,
    BOX_LOW,
    PLACE,
    PLACE_ERROR,
    duals_of,
    enclose_meeting,
)
from cosmicloops.search.meetings.null_curves import (
    S_PADDING,
    Halves,
    NullCurve,
    arc_at,
    arc_count,
    are_twins,
    curves_of,
    kink,
    lap_displacement,
    null_curves,
    period,
)
from cosmicloops.search.meetings.sieve import RunTree, touching_segments, tree_of
from cosmicloops.search.meetings.spheres import HALF_RADII, fit_sphere

BUDGET = 5_000_000  # One search may test this many cells, which takes about half a second.
# The budget of `prove_surfaces_disjoint` is smaller, because that test is only a short cut.
_COMMON_PLACE_BUDGET = 500_000
_MIN_WIDTH = 1e-10  # A range within one arc is split only if it is wider than this.
# The minimum width doubles each time this many cells have been left in doubt, so that the search gets past a
# continuous curve of meetings quickly.
_DOUBTS_PER_DOUBLING = 16
_WIDTH_WEIGHT = 0.1  # the weight of a range's width in choosing which end to split, tuned for speed
# Newton's method is tried only in cells that are at most this many times as wide as a box that could be
# proved.
_NEWTON_REACH = 8.0
_MAX_BOXES = 256  # A search gives up once it has this many boxes.
_MAX_TOUCHING = 512  # The sieve for two polygons (sieve.py) may leave at most this many cells.
# Each split leaves one cell on the stack. A range is halved first by whole periods, then by arcs, and then
# within one arc down to _MIN_WIDTH. There is room for 128 splits of each of the four ends.
_MAX_STACK = _MAX_TOUCHING + 4 * 128

# Two loops, each given as its halves and its row in the table of spheres.
_Loops = tuple[tuple[Halves, int], tuple[Halves, int]]


class PreparedLoop(NamedTuple):
    """A loop, prepared for the search for meetings. `tree` is None unless the loop is a polygon."""

    halves: Halves
    row: int  # the loop's row in the table of bounding spheres (see spheres.py)
    tree: RunTree | None


def prepare_loop(
    piece: Piece, birth: float, origin: np.ndarray, spheres: np.ndarray, row: int
) -> PreparedLoop:
    """Prepare a loop for the search for meetings, and write its bounding sphere in row `row` of `spheres`.

    At the time `birth`, the loop's point σ = 0 is at `origin`.
    """
    halves = null_curves(piece, birth, origin)
    fit_sphere(halves, spheres, row)
    (a_arcs, _), (b_arcs, _) = halves
    is_polygon = any(piece.segments)
    tree = tree_of(a_arcs, b_arcs) if is_polygon else None
    return PreparedLoop(halves, row, tree)


class MeetingSearch:
    """A search for the meetings of two loops, which reuses its arrays from one pair to the next.

    The first rows of `boxes` hold the meetings that the latest search found.
    """

    def __init__(self) -> None:
        self._stack = np.zeros((_MAX_STACK, 4, RANGE_COLUMNS))
        self._touching = np.empty((_MAX_TOUCHING, 4), np.int64)
        self.boxes = np.empty((_MAX_BOXES, 4, BOX_COLUMNS))

    def first_meetings(
        self,
        pair: tuple[PreparedLoop, PreparedLoop],
        spheres: np.ndarray,
        margin: float,
        times: tuple[float, float],
        window: float,
    ) -> tuple[int, float, int]:
        """Look for the earliest meetings of two loops between two `times`, and write them in `self.boxes`.

        Meetings that come more than `window` after the first meeting may be left out. `margin` is the margin
        of a graze.

        Return the number of meetings found, the earliest time at which a meeting may have been missed
        (or infinity, if the list is complete), and the number of cells tested.
        """
        one, other = pair
        touching_count = -1  # This stays −1 if the sieve cannot be used.
        cells_sifted = 0
        if one.tree and other.tree:
            touching_count, cells_sifted = touching_segments((one.tree, other.tree), *times, self._touching)
        if touching_count == 0:  # The sieve has proved that the loops do not meet.
            return 0, math.inf, cells_sifted
        # If the sieve could not be used, the list of touching segments is empty and the whole loops are
        # searched.
        touching = self._touching[: max(touching_count, 0)]
        workspace = self._stack, self.boxes, touching
        loops = (one.halves, one.row), (other.halves, other.row)
        count, doubt_t, cells_searched = _first_meetings(loops, spheres, margin, *times, window, workspace)
        return count, doubt_t, cells_sifted + cells_searched

    def prove_surfaces_disjoint(
        self, pair: tuple[PreparedLoop, PreparedLoop], spheres: np.ndarray, margin: float
    ) -> tuple[bool, int]:
        """Try to prove that two loops with the same velocity never meet.

        They never meet if the surfaces that they sweep out in their rest frame have no point in common.
        Return whether the proof succeeded, and the number of cells tested.
        """
        one, other = pair
        loops = (one.halves, one.row), (other.halves, other.row)
        return _never_share_a_place(loops, spheres, margin, self._stack)


@allocating
def _pair_of(loops: _Loops, spheres: np.ndarray, margin: float) -> Pair:
    (one, row), (other, other_row) = loops
    radii = spheres[row, HALF_RADII], spheres[row, HALF_RADII + 1]
    other_radii = spheres[other_row, HALF_RADII], spheres[other_row, HALF_RADII + 1]
    # Each + joins two tuples.
    return Pair(curves_of(one) + curves_of(other), radii + other_radii, margin)


@entry
def _first_meetings(
    loops: _Loops,
    spheres: np.ndarray,
    margin: float,
    start: float,
    stop: float,
    window: float,
    workspace: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> tuple[int, float, int]:
    pair = _pair_of(loops, spheres, margin)
    stack, boxes, touching = workspace
    waiting = _push_initial_cells(pair, touching, start, stop, stack)
    return _search(pair, start, stop, window, stack, waiting, boxes)


@kernel
def _search(
    pair: Pair, start: float, stop: float, window: float, stack: np.ndarray, waiting: int, boxes: np.ndarray
) -> tuple[int, float, int]:
    """Search the cells on the stack, and return the same three numbers as `first_meetings`.

    `waiting` is the number of cells on the stack.
    """
    speed = pair.curves[0].waves.speed
    min_width = _MIN_WIDTH
    doubt_t = math.inf
    box_count = spent = doubts = 0
    while waiting:
        waiting -= 1
        cell = stack[waiting]
        earliest, latest = times(cell)
        time_error = cell[0, ERROR] + cell[1, ERROR] + cell[2, ERROR] + cell[3, ERROR]
        if max(earliest, start) > min(latest, stop) + time_error:
            continue
        spent += 1
        if spent > BUDGET or box_count == _MAX_BOXES:
            return 0, start, spent  # Give up, and leave every time from `start` on in doubt.
        is_smooth = _is_smooth(cell)
        if holds_no_meeting(cell, speed, is_smooth) or _is_covered(cell, boxes, box_count):
            continue
        is_all_graze, end, cut = _where_to_split(pair, cell, min_width)
        if is_all_graze:
            continue
        # The free row above the cell on the stack serves as working space.
        if is_smooth and _add_meeting(pair, cell, boxes, box_count, stack[waiting + 1]):
            t, error = time_of(boxes[box_count])
            if t + error >= start:
                stop = min(stop, t + error + window)
            box_count += 1
            waiting += 1  # Test this cell again, as the new box may cover it.
            continue
        if end >= 0:
            split(pair, stack[waiting + 1], cell, end, cut)
            waiting += 2
        else:
            # The cell is too small to split, so it is left in doubt.
            doubt_t = min(doubt_t, max(start, earliest - time_error))
            doubts = doubts + 1
            stop = min(stop, doubt_t + window)
            if doubts % _DOUBTS_PER_DOUBLING == 0:
                min_width *= 2
    return _keep_meetings(boxes, box_count, start, stop), doubt_t, spent


@entry
def _never_share_a_place(
    loops: _Loops, spheres: np.ndarray, margin: float, stack: np.ndarray
) -> tuple[bool, int]:
    """Do the work of `MeetingSearch.prove_surfaces_disjoint`."""
    pair = _pair_of(loops, spheres, margin)
    motion = lap_displacement(pair.curves[0]) / period(pair.curves[0])  # the velocity of both loops
    # The first cell covers one period of each half.
    for end in range(4):
        set_arcs(pair, stack[0], end, 0, arc_count(pair.curves[end]))
    waiting = 1
    spent = 0
    while waiting:
        waiting -= 1
        spent += 1
        cell = stack[waiting]
        if holds_no_common_place(cell, pair.curves[0].waves.speed, motion):
            continue
        is_all_graze, end, cut = _where_to_split(pair, cell, _MIN_WIDTH)
        if is_all_graze:
            continue
        if end < 0 or spent > _COMMON_PLACE_BUDGET:
            return False, spent
        split(pair, stack[waiting + 1], cell, end, cut)
        waiting += 2
    return True, spent


@inline
def time_of(box: np.ndarray) -> tuple[float, float]:
    """Return the time of a box's meeting, and the error of that time."""
    t = (box[0, PLACE] + box[1, PLACE]) / 2
    error = (box[0, PLACE_ERROR] + box[1, PLACE_ERROR]) / 2
    return t, error


@kernel
def _push_initial_cells(
    pair: Pair, touching: np.ndarray, start: float, stop: float, stack: np.ndarray
) -> int:
    """Put the initial cells on the stack, and return their number.

    There is one cell for each row of `touching`, which lists four segments that may touch. If `touching` is
    empty, a single cell covers the whole of both loops. That cell pairs one period of each loop's a with all
    the arcs of its b that can give a time from `start` to `stop`, which covers every point of the string.
    """
    count = max(1, len(touching))
    for index in range(count):
        cell = stack[count - 1 - index]  # The first row of `touching` goes on top.
        for end in range(4):
            curve = pair.curves[end]
            if len(touching):
                first = last = touching[index, end]
            elif end % 2 == 0:  # This end is on a.
                first = 0
                last = arc_count(curve) - 1
            else:
                # This end is on b, and the previous end is on a. The time is the mean of their values of s.
                first = arc_at(curve, 2 * start - cell[end - 1, HIGH] - S_PADDING)
                last = arc_at(curve, 2 * stop - cell[end - 1, LOW] + S_PADDING)
            set_arcs(pair, cell, end, first, last + 1)
    return count


@inline
def _is_smooth(cell: np.ndarray) -> bool:
    """Return whether each of the cell's four ranges lies on a single arc."""
    return is_one_arc(cell, 0) and is_one_arc(cell, 1) and is_one_arc(cell, 2) and is_one_arc(cell, 3)


@inline
def _where_to_split(pair: Pair, cell: np.ndarray, min_width: float) -> tuple[bool, int, float]:
    """Return whether the whole cell lies inside a graze and, if not, which end to split and at what s.

    The end is −1 if no end is worth splitting.
    """
    end = _end_to_split(cell, min_width)
    if _is_smooth(cell):
        overlaps_graze, outside_end, edge = _find_graze(pair, cell)
        is_all_graze = outside_end < 0
        # Straight segments can be proved empty right up to the edge of a graze, so they are cut there.
        if overlaps_graze and (is_all_graze or thickness(cell, end) == 0):
            return is_all_graze, outside_end, edge
    return False, end, centre(cell, end)


@inline
def _end_to_split(cell: np.ndarray, min_width: float) -> int:
    """Return the end that is best to split, or −1 if none is worth splitting.

    Halving a straight segment helps only when no other end is curved or has a kink, so straight ends come
    last.
    """
    best = -1
    best_score = 0.0
    for end in range(4):
        size = width(cell, end)
        has_no_kink = is_one_arc(cell, end)
        if has_no_kink and size <= min_width:
            continue
        end_thickness = thickness(cell, end)
        is_straight = has_no_kink and end_thickness == 0
        # The two tiny numbers rank every straight end below every other end.
        score = 1e-100 * size if is_straight else end_thickness + _WIDTH_WEIGHT * size + 1e-50
        if score > best_score:
            best = end
            best_score = score
    return best


@inline
def _is_covered(cell: np.ndarray, boxes: np.ndarray, box_count: int) -> bool:
    """Return whether the cell lies inside one of the first `box_count` boxes."""
    for index in range(box_count):
        is_inside = True
        for end in range(4):
            is_inside &= boxes[index, end, BOX_LOW] <= cell[end, LOW]
            is_inside &= cell[end, HIGH] <= boxes[index, end, BOX_HIGH]
        if is_inside:
            return True
    return False


@inline
def _is_known(boxes: np.ndarray, box_count: int) -> bool:
    """Return whether the candidate meeting in boxes[box_count] lies inside one of the earlier boxes."""
    for index in range(box_count):
        is_inside = True
        for end in range(4):
            is_inside &= (
                boxes[index, end, BOX_LOW] <= boxes[box_count, end, PLACE] <= boxes[index, end, BOX_HIGH]
            )
        if is_inside:
            return True
    return False


@inline
def _find_graze(pair: Pair, cell: np.ndarray) -> tuple[bool, int, float]:
    """Return whether the cell overlaps a graze and, if so, which end to split and at what s.

    The split is at an edge of the graze. The end is −1 if the whole cell lies inside the graze.
    """
    # Compare the two loops' halves a (ends 0 and 2), and then their halves b (ends 1 and 3).
    for end in range(2):
        curve = pair.curves[end]
        other_curve = pair.curves[end + 2]
        for number in _kinks_near(curve, cell[end], pair.margin):
            for other_number in _kinks_near(other_curve, cell[end + 2], pair.margin):
                if not are_twins(curve, number, other_curve, other_number):
                    continue
                kink_place, _ = kink(curve, number)
                twin_place, _ = kink(other_curve, other_number)
                for twin_end, place in ((end, kink_place), (end + 2, twin_place)):
                    if cell[twin_end, LOW] < place - pair.margin:
                        return True, twin_end, place - pair.margin
                    if cell[twin_end, HIGH] > place + pair.margin:
                        return True, twin_end, place + pair.margin
                return True, -1, math.nan
    return False, -1, math.nan


@inline
def _kinks_near(curve: NullCurve, cell_row: np.ndarray, margin: float) -> range:
    """Return the indices of the kinks within `margin` of the range in `cell_row`, which lies on one arc."""
    # Start with no kinks, and work outwards from each end of the arc. `kink(...)[0]` is the s of a kink.
    first = int(cell_row[FIRST]) + 1
    last = int(cell_row[LAST])
    while kink(curve, first - 1)[0] + margin > cell_row[LOW]:
        first -= 1
    while kink(curve, last)[0] - margin < cell_row[HIGH]:
        last += 1
    return range(first, last)


@kernel
def _add_meeting(
    pair: Pair, cell: np.ndarray, boxes: np.ndarray, box_count: int, scratch: np.ndarray
) -> bool:
    """Try to prove a new meeting near the cell. Return True if one was written in boxes[box_count].

    Newton's method is run only if the equation has a solution nearby when each curve is replaced by its
    chord. If that test misjudges a cell, time is lost, but no proof is affected. `scratch` is working space
    for one cell.
    """
    v0, v1, v2, v3 = mean_velocities(cell)
    duals = duals_of(v0, v1, v2, v3)
    lag, gap = central_gap(cell)
    steps = duals.n0 * lag + dot(duals.n, gap)  # Newton's step, with one end in each lane
    for end in range(4):
        range_width = width(cell, end)
        # The width of a box that can be proved scales as the inverse of this product.
        inverse_box_width = lane(duals.size, end) * pair.curves[end].waves.bend
        is_small = inverse_box_width * range_width < _NEWTON_REACH
        if not (is_small and abs(lane(steps, end)) <= range_width):
            return False
        boxes[box_count, end, PLACE] = centre(cell, end) - sign_of(end) * lane(steps, end)
    arcs = int(cell[0, FIRST]), int(cell[1, FIRST]), int(cell[2, FIRST]), int(cell[3, FIRST])
    if _is_known(boxes, box_count) or not enclose_meeting(pair.curves, arcs, boxes[box_count]):
        return False
    # A graze does not count as a meeting. To test for a graze, make a cell of zero width at the meeting.
    for end in range(4):
        scratch[end, FIRST] = cell[end, FIRST]
        scratch[end, LAST] = cell[end, LAST]
        scratch[end, LOW] = scratch[end, HIGH] = boxes[box_count, end, PLACE]
    # Newton's method has moved the meeting, so check again that it is new.
    return not _is_known(boxes, box_count) and not _find_graze(pair, scratch)[0]


@inline
def _keep_meetings(boxes: np.ndarray, box_count: int, start: float, stop: float) -> int:
    """Move to the front the boxes whose meetings may lie between `start` and `stop`, and count them."""
    kept = 0
    for index in range(box_count):
        t, error = time_of(boxes[index])
        if t + error >= start and t - error <= stop:
            for end in range(4):
                for column in range(BOX_COLUMNS):
                    boxes[kept, end, column] = boxes[index, end, column]
            kept += 1
    return kept
