"""The first stage of the search for a polygon's crossings, which discards empty cells eight at a time.

A crossing is a chord of a that equals a chord of −b. A *cell* gives a range for each of the four *ends* of
the two chords. In a *coarse* cell, each range is a whole *run* of consecutive segments (see segment_tree.py).
The sieve drops the cells that it can prove empty, and divides the runs of the others. Once all four runs are
single segments, the cell is *fine*, and is passed on to cell_search.py.

Ends 0 and 1 are on a, whose coordinate is u, and ends 2 and 3 are on −b, whose coordinate is v. A *batch*
here is the eight cells that are tested together, one in each SIMD lane (see compiled/lanes.py).
"""

import math
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import allocating, inline
from cosmicloops.compiled.lane_maths import cross, larger
from cosmicloops.compiled.lanes import (
    WIDTH,
    Lanes,
    Mask,
    bits,
    empty_rows,
    lane,
    lane_numbers,
    load,
    load_columns,
    lowest_bit,
    spread,
    store,
    vectors,
    where,
)
from cosmicloops.search.polygon.empty_cells import (
    ENDS,
    HIGH,
    LAPS,
    LOW,
    RUN,
    UNUSED_CORNER,
    Chords,
    End,
    differ_along,
    earliest_time,
    exceeds,
    residual,
    spans_of,
)
from cosmicloops.search.polygon.segment_tree import (
    DEVIATION,
    EPSILON,
    HIGH_KNOT,
    LOW_KNOT,
    MEAN,
    POINT,
    SAG,
    SCORE,
    TURN,
    Curve,
    Runs,
    Tree,
    displacement,
    first_child,
)

# A coarse cell is a row of WIDTH numbers. The first four are the runs of the four ends. The next two, from
# column _LAPS, are for the chords of a and of b. Each is 1 if its chord ends in the next period, or else 0.
_LAPS = ENDS
MAX_INITIAL_CELLS = 128
# A tree is less than 128 levels deep, and each level of each of the four ends leaves up to two batches of
# cells on the stack.
MAX_CELLS = MAX_INITIAL_CELLS + 2 * WIDTH * ENDS * 128


# A region whose crossings are already known, as (u_low, u_high, v_low, v_high). A crossing is known if both
# of its points have their (u, v) inside the region, and neither point wraps round the loop. A point wraps
# if its v − u is 2t − length instead of 2t.
KnownRegion = tuple[float, float, float, float]
NOTHING_KNOWN = (math.inf, -math.inf, math.inf, -math.inf)


class Wanted(NamedTuple):
    """The roots to look for: h ≥ `h_low`, times from −`lead` to `deadline`, and not in the `known` region.

    A root is a crossing, and its h is half the length of string that each chord spans.
    """

    h_low: float
    lead: float
    deadline: float
    known: KnownRegion


class Sieve(NamedTuple):
    """The coarse cells of a search."""

    cells: np.ndarray  # the stack of cells that are still to be tested
    batch: np.ndarray  # the eight cells that have been taken from the stack to be tested


@allocating
def new_sieve() -> Sieve:
    return Sieve(empty_rows(MAX_CELLS), empty_rows(WIDTH))


@inline
def push_initial_cells(tree: Tree, sieve: Sieve) -> int:
    """Put the initial cells on the stack, and return their number.

    There are four cells, because each of the two chords ends either in the period in which it starts or in
    the next. In every cell, each end ranges over the whole of its curve.
    """
    for index in range(4):
        store(sieve.cells, index, where(lane_numbers() < 2, tree.a.root, tree.b.root))
        a_laps, b_laps = divmod(3 - index, 2)  # (1, 1), (1, 0), (0, 1) and, on top, (0, 0)
        sieve.cells[index, _LAPS] = a_laps
        sieve.cells[index, _LAPS + 1] = b_laps
    return 4


@inline
def sift(
    tree: Tree, wanted: Wanted, sieve: Sieve, coarse_count: int, fine: np.ndarray
) -> tuple[int, int, int]:
    """Test a batch of up to eight coarse cells. Drop the empty cells, and divide one run in each of the rest.

    `coarse_count` is the number of cells on the stack. A cell with no run left to divide is written to
    `fine`. Return the new number of coarse cells, the number of fine cells written, and the number of cells
    tested.
    """
    count = take_batch(sieve, coarse_count)
    coarse_count -= count
    columns = load_columns(sieve.batch, lane_numbers())
    a, a_scores = _chords(tree, tree.a, columns[0], columns[1], columns[_LAPS])
    b, b_scores = _chords(tree, tree.b, columns[2], columns[3], columns[_LAPS + 1])
    # This has a bit for each cell that is not proved empty. The lanes from `count` on are only padding.
    alive = bits(_may_hold_a_root(tree, wanted, a, b) & (lane_numbers() < count))
    chosen_ends = ends_to_divide(a_scores + b_scores)  # The + joins two tuples.
    fine_count = 0
    while alive:
        index = lowest_bit(alive)
        alive &= alive - 1  # Clear the lowest bit.
        end = int(lane(chosen_ends, index))
        if end < 0:
            _write_fine(tree, sieve.batch[index], fine[fine_count])
            fine_count += 1
        else:
            child = first_child(tree.corners, tree.runs, int(sieve.batch[index, end]))
            # Because t = (v − u)/2, the earlier part is the second child for an end of a, and the first child
            # for an end of b.
            earlier = child + 1 if end < 2 else child
            coarse_count = push_parts(sieve, coarse_count, index, end, earlier)
    return coarse_count, fine_count, count


@inline
def take_batch(sieve: Sieve, waiting: int) -> int:
    """Copy up to WIDTH cells from the top of the stack into `sieve.batch`, and return how many were taken.

    `waiting` is the number of cells on the stack. If the batch is not full, it is padded with copies of its
    last cell.
    """
    count = min(waiting, WIDTH)
    for index in range(WIDTH):
        store(sieve.batch, index, load(sieve.cells, waiting - count + min(index, count - 1)))
    return count


@inline
def ends_to_divide(scores: tuple[Lanes, Lanes, Lanes, Lanes]) -> Lanes:
    """Return each cell's end whose run has the highest score, or −1 if all four runs are single segments."""
    ends = spread(-1.0)
    best = spread(-0.5)  # A single segment has the score −1, and no other score is negative.
    for end in range(ENDS):
        ends = where(scores[end] > best, end, ends)
        best = larger(scores[end], best)
    return ends


@inline
def push_parts(sieve: Sieve, waiting: int, index: int, end: int, earlier: int) -> int:
    """Push two copies of cell `index` of the batch onto the stack, one for each part of the run at `end`.

    `earlier` is the row of the part that should be tested first, which goes on top. `waiting` is the number
    of cells on the stack, and the new number is returned.
    """
    is_end = abs(lane_numbers() - end) < 0.5  # Here the lanes are the columns of one cell.
    later = earlier ^ 1  # The two parts of a run are in rows 2k and 2k + 1.
    store(sieve.cells, waiting, where(is_end, later, load(sieve.batch, index)))
    store(sieve.cells, waiting + 1, where(is_end, earlier, load(sieve.batch, index)))
    return waiting + 2


@inline
def _may_hold_a_root(tree: Tree, wanted: Wanted, a: Chords, b: Chords) -> Mask:
    """Return the cells that are not proved to be free of wanted roots."""
    shortest, longest = spans_of(a, b, wanted.h_low, tree.length)
    alive = shortest <= longest
    if wanted.deadline < math.inf:
        alive &= ~(earliest_time(tree, a, b, wanted.lead) > wanted.deadline)
        alive &= ~(_is_known(tree, wanted, a.start, b.start) & _is_known(tree, wanted, a.end, b.end))
    p = a.start.tangent
    q = a.end.tangent
    r = b.start.tangent
    s = b.end.tangent
    # The test for short chords is tried along the difference between the two chords' tangents.
    alive &= ~exceeds(a, b, (p + q) - (r + s), shortest, longest, tree.rounding)
    # Two chords that span no string are equal, so skip the next test if every remaining cell allows that.
    if not bits(alive & ((a.shortest > 0) | (b.shortest > 0))):
        return alive
    tangent_slack = 2 * tree.rounding * longest
    return alive & may_be_equal(a, b, tangent_slack)


@inline
def _is_known(tree: Tree, wanted: Wanted, u: End, v: End) -> Mask:
    """Return the lanes in which the ranges `u` and `v` lie wholly in the known region.

    The last test rules out points that wrap round the loop, for which v − u is 2t − length.
    """
    u_low, u_high, v_low, v_high = wanted.known
    is_inside = (u_low < u.low) & (u.high < u_high) & (v_low < v.low) & (v.high < v_high)
    latest_time = wanted.deadline + 2 * tree.time_error
    return is_inside & (v.low - u.high > 2 * latest_time - tree.length)


@inline
def may_be_equal(a: Chords, b: Chords, tangent_slack: Lanes) -> Mask:
    """Return the lanes in which the chords are not proved to differ.

    The directions tried are the `residual` of empty_cells.py, and the normals to the faces of the tetrahedron
    that the four tangents form. For single segments, those normals suffice whenever the linear system is
    non-singular. `tangent_slack` bounds how far the uncertainty of the tangents can move the chords.
    """
    p = a.start.tangent
    q = a.end.tangent
    r = b.start.tangent
    s = b.end.tangent
    mean_tangent = 0.25 * ((p + q) + (r + s))
    alive = ~differ_along(a, b, residual(a, b, mean_tangent), mean_tangent, tangent_slack)
    alive &= ~differ_along(a, b, cross(q - p, r - p), p, tangent_slack)
    alive &= ~differ_along(a, b, cross(r - q, s - q), q, tangent_slack)
    alive &= ~differ_along(a, b, cross(s - r, p - r), r, tangent_slack)
    alive &= ~differ_along(a, b, cross(p - s, q - s), s, tangent_slack)
    return alive


@inline
def end_in(runs: Runs, run: Lanes) -> tuple[End, Lanes, Lanes]:
    """Return an `End` that covers the run in each lane, with the run's first point and its score."""
    chord = load_columns(runs.chords, run)
    bend = load_columns(runs.bends, run)
    mean = vectors(chord[MEAN], chord[MEAN + 1], chord[MEAN + 2])
    sag = vectors(bend[SAG], bend[SAG + 1], bend[SAG + 2])
    end = End(UNUSED_CORNER, chord[LOW_KNOT], chord[HIGH_KNOT], mean, sag, bend[DEVIATION], bend[TURN])
    return end, vectors(chord[POINT], chord[POINT + 1], chord[POINT + 2]), bend[SCORE]


@inline
def _chords(
    tree: Tree, curve: Curve, start_run: Lanes, end_run: Lanes, laps: Lanes
) -> tuple[Chords, tuple[Lanes, Lanes]]:
    """Return the chords between two runs, and the scores of both runs.

    The bound on the chords' rounding error is that of a chord which spans a whole period.
    """
    start, start_point, start_score = end_in(tree.runs, start_run)
    end, end_point, end_score = end_in(tree.runs, end_run)
    lap = laps * curve.period
    between = end_point - start_point + laps * displacement(tree.corners, curve.first, curve.last)
    inner = between - start.tangent * (start.high - start.low)
    shortest = (lap - start.high) + end.low
    longest = (lap - start.low) + end.high
    error = spread(4 * EPSILON * curve.period)
    return Chords(start, end, inner, shortest, longest, error, lap), (start_score, end_score)


@inline
def _write_fine(tree: Tree, coarse: np.ndarray, cell: np.ndarray) -> None:
    """Convert a coarse cell whose runs are single segments into a fine cell."""
    for end in range(ENDS):
        run = int(coarse[end])
        cell[end, RUN] = run
        cell[end, LOW] = tree.runs.chords[run, LOW_KNOT]
        cell[end, HIGH] = tree.runs.chords[run, HIGH_KNOT]
        # A chord always starts in the first period, so only its second end (1 or 3) can have a lap.
        cell[end, LAPS] = coarse[_LAPS + end // 2] if end % 2 else 0
