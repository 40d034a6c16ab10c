"""The search for the first meeting of two loops: split cells until each is empty, or lies in a known box."""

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
    LEAST,
    MOST,
    PLACE,
    PLACE_ERROR,
    duals_of,
    enclose_meeting,
)
from cosmicloops.search.meetings.null_curves import (
    OVERHANG,
    Halves,
    NullCurve,
    arc_at,
    arc_count,
    are_twins,
    curves_of,
    kink,
    null_curves,
    period,
    stride,
)
from cosmicloops.search.meetings.sieve import RunTree, touching_segments, tree_of
from cosmicloops.search.meetings.spheres import STRAYING, fit_sphere

BUDGET = 5_000_000  # One search may test this many cells, which takes about half a second.
_PLACES_BUDGET = 500_000  # The search that ignores time may test fewer, as it is only a short cut.
_FINEST = 1e-10  # A range within one arc is split only if it is wider than this.
# That limit doubles after this many cells are left in doubt, so that a curve of meetings is passed quickly.
_DOUBTS_PER_DOUBLING = 16
_WIDTH_WEIGHT = 0.1  # This weighs an end's width in choosing which end to split. It was found by timing.
_NEWTON_REACH = 8.0  # Newton's method is tried in cells up to this many times as wide as a box must be.
_MOST_BOXES = 256
_MOST_TOUCHING = 512  # The sieve may leave at most this many cells.
# Each split leaves one cell waiting, whether it halves some laps, some arcs, or one arc down to _FINEST.
_MAX_STACK = _MOST_TOUCHING + 4 * 128

# Two loops, each given as its halves and its row in the table of spheres.
_Loops = tuple[tuple[Halves, int], tuple[Halves, int]]


class Neighbour(NamedTuple):
    """A loop in the form in which it is searched. Only a polygon has a tree."""

    halves: Halves
    row: int  # the loop's row in the table of spheres
    tree: RunTree | None


def neighbour_of(piece: Piece, birth: float, origin: np.ndarray, spheres: np.ndarray, row: int) -> Neighbour:
    """Return a loop in the form in which it is searched, and fill in its row of `spheres`.

    At its `birth`, the loop's point σ = 0 is at `origin`.
    """
    halves = null_curves(piece, birth, origin)
    fit_sphere(halves, spheres, row)
    (a_arcs, _), (b_arcs, _) = halves
    tree = tree_of(a_arcs, b_arcs) if any(piece.segments) else None
    return Neighbour(halves, row, tree)


class MeetingSearch:
    """A search for the meetings of two loops, which reuses its arrays from one pair to the next.

    The first rows of `boxes` hold the meetings that the latest search found.
    """

    def __init__(self) -> None:
        self._stack = np.zeros((_MAX_STACK, 4, RANGE_COLUMNS))
        self._touching = np.empty((_MOST_TOUCHING, 4), np.int64)
        self.boxes = np.empty((_MOST_BOXES, 4, BOX_COLUMNS))

    def first_meetings(
        self,
        pair: tuple[Neighbour, Neighbour],
        spheres: np.ndarray,
        margin: float,
        times: tuple[float, float],
        window: float,
    ) -> tuple[int, float, int]:
        """Look for meetings between two times. Any that are more than `window` after the first may be missed.

        Return the number of boxes filled with meetings, the first time at which a meeting may be missing, and
        the number of cells tested. `margin` is the margin of a graze.
        """
        one, other = pair
        touching = -1  # This counts the cells that the sieve leaves, and is −1 if the sieve is of no use.
        sifted = 0
        if one.tree and other.tree:
            touching, sifted = touching_segments((one.tree, other.tree), *times, self._touching)
        if touching == 0:
            return 0, math.inf, sifted
        # With no rows of touching segments, the whole loops are searched.
        room = self._stack, self.boxes, self._touching[: max(touching, 0)]
        loops = (one.halves, one.row), (other.halves, other.row)
        count, doubt, cells = _first_meetings(loops, spheres, margin, *times, window, room)
        return count, doubt, sifted + cells

    def never_share_a_place(
        self, pair: tuple[Neighbour, Neighbour], spheres: np.ndarray, margin: float
    ) -> tuple[bool, int]:
        """Try to prove that two loops with the same velocity sweep out surfaces that do not cross.

        Return whether the proof succeeded, and the number of cells tested.
        """
        one, other = pair
        loops = (one.halves, one.row), (other.halves, other.row)
        return _never_share_a_place(loops, spheres, margin, self._stack)


@allocating
def _pair_of(loops: _Loops, spheres: np.ndarray, margin: float) -> Pair:
    (one, row), (other, other_row) = loops
    radii = spheres[row, STRAYING], spheres[row, STRAYING + 1]
    other_radii = spheres[other_row, STRAYING], spheres[other_row, STRAYING + 1]
    return Pair(curves_of(one) + curves_of(other), radii + other_radii, margin)


@entry
def _first_meetings(
    loops: _Loops,
    spheres: np.ndarray,
    margin: float,
    start: float,
    stop: float,
    window: float,
    room: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> tuple[int, float, int]:
    pair = _pair_of(loops, spheres, margin)
    stack, boxes, touching = room
    waiting = _start(pair, touching, start, stop, stack)
    return _search(pair, start, stop, window, stack, waiting, boxes)


@kernel
def _search(
    pair: Pair, start: float, stop: float, window: float, stack: np.ndarray, waiting: int, boxes: np.ndarray
) -> tuple[int, float, int]:
    """Search the cells that wait on the stack, and return the same three numbers as `first_meetings`."""
    speed = pair.curves[0].waves.speed
    finest = _FINEST
    doubt = math.inf
    known = spent = doubts = 0
    while waiting:
        waiting -= 1
        cell = stack[waiting]
        first, last = times(cell)
        slip = cell[0, ERROR] + cell[1, ERROR] + cell[2, ERROR] + cell[3, ERROR]
        if max(first, start) > min(last, stop) + slip:
            continue
        spent += 1
        if spent > BUDGET or known == _MOST_BOXES:
            return 0, start, spent
        is_smooth = _is_smooth(cell)
        if holds_no_meeting(cell, speed, is_smooth) or _is_covered(cell, boxes, known):
            continue
        is_graze, end, s = _where_to_split(pair, cell, finest)
        if is_graze:
            continue
        if is_smooth and _add_meeting(pair, cell, boxes, known, stack[waiting + 1]):
            t, error = time_of(boxes[known])
            if t + error >= start:
                stop = min(stop, t + error + window)
            known += 1
            waiting += 1  # Test this cell again, as the new box may cover it.
            continue
        if end >= 0:
            split(pair, stack[waiting + 1], cell, end, s)
            waiting += 2
        else:
            doubt = min(doubt, max(start, first - slip))
            doubts = doubts + 1
            stop = min(stop, doubt + window)
            if doubts % _DOUBTS_PER_DOUBLING == 0:
                finest *= 2
    return _keep_meetings(boxes, known, start, stop), doubt, spent


@entry
def _never_share_a_place(
    loops: _Loops, spheres: np.ndarray, margin: float, stack: np.ndarray
) -> tuple[bool, int]:
    pair = _pair_of(loops, spheres, margin)
    motion = stride(pair.curves[0]) / period(pair.curves[0])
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
        is_graze, end, s = _where_to_split(pair, cell, _FINEST)
        if is_graze:
            continue
        if end < 0 or spent > _PLACES_BUDGET:
            return False, spent
        split(pair, stack[waiting + 1], cell, end, s)
        waiting += 2
    return True, spent


@inline
def time_of(box: np.ndarray) -> tuple[float, float]:
    """Return the time of a box's meeting, and the error of that time."""
    t = (box[0, PLACE] + box[1, PLACE]) / 2
    error = (box[0, PLACE_ERROR] + box[1, PLACE_ERROR]) / 2
    return t, error


@kernel
def _start(pair: Pair, touching: np.ndarray, start: float, stop: float, stack: np.ndarray) -> int:
    """Fill in the first cells, and count them. They are the touching segments, or else the whole loops.

    For a whole loop, one lap of a is enough to cover every point of the string. It is paired with all the
    arcs of b that can give a time from `start` to `stop`.
    """
    count = max(1, len(touching))
    for index in range(count):
        cell = stack[count - 1 - index]
        for end in range(4):
            curve = pair.curves[end]
            if len(touching):
                first = last = touching[index, end]
            elif end % 2 == 0:
                first = 0
                last = arc_count(curve) - 1
            else:
                first = arc_at(curve, 2 * start - cell[end - 1, HIGH] - OVERHANG)
                last = arc_at(curve, 2 * stop - cell[end - 1, LOW] + OVERHANG)
            set_arcs(pair, cell, end, first, last + 1)
    return count


@inline
def _is_smooth(cell: np.ndarray) -> bool:
    """Return whether each of the cell's four ranges lies on a single arc."""
    return is_one_arc(cell, 0) and is_one_arc(cell, 1) and is_one_arc(cell, 2) and is_one_arc(cell, 3)


@inline
def _where_to_split(pair: Pair, cell: np.ndarray, finest: float) -> tuple[bool, int, float]:
    """Return whether the whole cell is a graze, and the end and the place at which to split it if not.

    The end is −1 if no end is worth splitting.
    """
    end = _end_to_split(cell, finest)
    if _is_smooth(cell):
        overlaps_graze, outside_end, edge = _graze_in(pair, cell)
        is_all_graze = outside_end < 0
        # Straight segments can be proved empty right up to the edge of a graze, so they are cut there.
        if overlaps_graze and (is_all_graze or thickness(cell, end) == 0):
            return is_all_graze, outside_end, edge
    return False, end, centre(cell, end)


@inline
def _end_to_split(cell: np.ndarray, finest: float) -> int:
    """Return the end that is best to split, or −1 if none is worth splitting.

    Halving a straight segment helps only once no end is bent.
    """
    best = -1
    most = 0.0
    for end in range(4):
        size = width(cell, end)
        has_no_kink = is_one_arc(cell, end)
        if has_no_kink and size <= finest:
            continue
        bent = thickness(cell, end)
        is_straight = has_no_kink and bent == 0
        # The two tiny numbers rank every straight end below every other end.
        score = 1e-100 * size if is_straight else bent + _WIDTH_WEIGHT * size + 1e-50
        if score > most:
            best = end
            most = score
    return best


@inline
def _is_covered(cell: np.ndarray, boxes: np.ndarray, known: int) -> bool:
    """Return whether the cell lies inside one of the first `known` boxes."""
    for index in range(known):
        is_inside = True
        for end in range(4):
            is_inside &= boxes[index, end, LEAST] <= cell[end, LOW]
            is_inside &= cell[end, HIGH] <= boxes[index, end, MOST]
        if is_inside:
            return True
    return False


@inline
def _is_known(boxes: np.ndarray, known: int) -> bool:
    """Return whether the places of the new box, boxes[known], lie inside one of the boxes before it."""
    for index in range(known):
        is_inside = True
        for end in range(4):
            is_inside &= boxes[index, end, LEAST] <= boxes[known, end, PLACE] <= boxes[index, end, MOST]
        if is_inside:
            return True
    return False


@inline
def _graze_in(pair: Pair, cell: np.ndarray) -> tuple[bool, int, float]:
    """Return whether the cell overlaps a graze, and the end and the place at which to split it if so.

    The split is at an edge of the graze. The end is −1 if the whole cell lies inside the graze.
    """
    for end in range(2):
        curve = pair.curves[end]
        other_curve = pair.curves[end + 2]
        for number in _kinks_near(curve, cell[end], pair.margin):
            for other in _kinks_near(other_curve, cell[end + 2], pair.margin):
                if not are_twins(curve, number, other_curve, other):
                    continue
                kink_place, _ = kink(curve, number)
                twin_place, _ = kink(other_curve, other)
                for each, place in ((end, kink_place), (end + 2, twin_place)):
                    if cell[each, LOW] < place - pair.margin:
                        return True, each, place - pair.margin
                    if cell[each, HIGH] > place + pair.margin:
                        return True, each, place + pair.margin
                return True, -1, math.nan
    return False, -1, math.nan


@inline
def _kinks_near(curve: NullCurve, one_arc: np.ndarray, margin: float) -> range:
    """Return the numbers of the kinks within `margin` of a range that lies on one arc."""
    first = int(one_arc[FIRST]) + 1
    last = int(one_arc[LAST])
    while kink(curve, first - 1)[0] + margin > one_arc[LOW]:
        first -= 1
    while kink(curve, last)[0] - margin < one_arc[HIGH]:
        last += 1
    return range(first, last)


@kernel
def _add_meeting(pair: Pair, cell: np.ndarray, boxes: np.ndarray, known: int, spare: np.ndarray) -> bool:
    """Try to prove a new meeting near the cell, in boxes[known], and return whether that succeeded.

    Newton's method is run only if the four chords meet nearby. That is a guess, which costs time if it is
    wrong but never spoils a proof. `spare` is room for one cell.
    """
    p, q, r, s = mean_velocities(cell)
    duals = duals_of(p, q, r, s)
    lag, gap = central_gap(cell)
    steps = duals.n0 * lag + dot(duals.n, gap)
    for end in range(4):
        size = width(cell, end)
        is_small = lane(duals.size, end) * pair.curves[end].waves.bend * size < _NEWTON_REACH
        if not (is_small and abs(lane(steps, end)) <= size):
            return False
        boxes[known, end, PLACE] = centre(cell, end) - sign_of(end) * lane(steps, end)
    arcs = int(cell[0, FIRST]), int(cell[1, FIRST]), int(cell[2, FIRST]), int(cell[3, FIRST])
    if _is_known(boxes, known) or not enclose_meeting(pair.curves, arcs, boxes[known]):
        return False
    # A graze does not count. To test for one, make a cell of no width at the meeting.
    for end in range(4):
        spare[end, FIRST] = cell[end, FIRST]
        spare[end, LAST] = cell[end, LAST]
        spare[end, LOW] = spare[end, HIGH] = boxes[known, end, PLACE]
    return not _is_known(boxes, known) and not _graze_in(pair, spare)[0]


@inline
def _keep_meetings(boxes: np.ndarray, known: int, start: float, stop: float) -> int:
    """Move to the front the boxes that hold meetings between these times, and count them."""
    kept = 0
    for index in range(known):
        t, error = time_of(boxes[index])
        if t + error >= start and t - error <= stop:
            for end in range(4):
                for column in range(BOX_COLUMNS):
                    boxes[kept, end, column] = boxes[index, end, column]
            kept += 1
    return kept
