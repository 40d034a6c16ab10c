"""Entry points of the search for a polygon's crossings: the roots of one polygon, and the verdicts of many.

A root is a point (x, y, h), where h is half the separation of the crossing. search/subdivision.py describes
the table of roots, and the *doubt* that a search reports where it may have missed a root.
"""

import math
from collections.abc import Sequence

import numpy as np

from cosmicloops.compiled.jit import entry
from cosmicloops.loops.piece import PolygonPiece
from cosmicloops.loops.verdict import Verdict
from cosmicloops.search.polygon.cell_search import (
    COLUMNS,
    PLACE_ERRORS,
    PLACE_REACHES,
    PLACES,
    WantedRoots,
    new_workspace,
    search,
)
from cosmicloops.search.polygon.empty_cells import ENDS
from cosmicloops.search.polygon.segment_tree import build_tree
from cosmicloops.search.polygon.sieve import NOTHING_KNOWN, KnownRegion
from cosmicloops.search.subdivision import H_ERROR, T_ERROR, H, Roots, T
from cosmicloops.search.twin_kinks import TwinPairs, Twins, has_twins

# The numbers of rows to try for the table of roots. A search that fills its table restarts with more rows.
_TABLE_SIZES = (256, 16_384, 1_048_576)


def polygon_roots(
    piece: PolygonPiece, h_low: float, lead: float, window: float, twins: Twins, horizon: float
) -> Roots:
    """Return the roots of a polygon. `roots_of` in search/roots.py describes the arguments.

    The search first covers only the times up to `horizon`. It is repeated over all times unless it has
    proved a root that comes more than `window` before `horizon`.
    """
    roots, deadline = roots_until(piece, h_low, lead, window, twins, until=horizon)
    if horizon < math.inf and not deadline < horizon:
        roots, _ = roots_until(piece, h_low, lead, window, twins, until=math.inf)
    return roots


def roots_until(
    piece: PolygonPiece,
    h_low: float,
    lead: float,
    window: float,
    twins: Twins,
    until: float,
    known: KnownRegion = NOTHING_KNOWN,
) -> tuple[Roots, float]:
    """Return the roots up to the time `until`, and the time at which the search stopped.

    The search stops early if it proves a root that comes more than `window` before `until`. Roots in the
    `known` region (see sieve.py) may be left out. `roots_of` in search/roots.py describes `h_low` and `lead`.
    """
    halves = piece.a.tangents, piece.a.knots, piece.b.tangents, piece.b.knots
    # Any uncertainty in the tangents could turn a graze at twin kinks (see search/twin_kinks.py) into a
    # crossing, so the tangents of a loop with twins are treated as exact.
    rounding = 0.0 if has_twins(twins.pairs) else piece.rounding
    scalars = float(piece.length), float(rounding), float(h_low), float(lead), float(window), float(until)
    table, doubt_h, doubt_t, deadline = _roots(*halves, *scalars, *twins, known)
    roots = Roots(table, doubt_h, doubt_t)
    if len(table) > 1:
        roots = _merge_duplicates(roots, piece, lead)
    # Drop the extra columns, which are needed only for merging duplicates.
    return Roots(roots.table[:, :PLACES].copy(), roots.doubt_h, roots.doubt_t), deadline


def polygon_verdicts(pieces: Sequence[PolygonPiece], cutoffs: np.ndarray) -> np.ndarray:
    """Return verdicts[cutoff, loop] for ascending cutoffs. No loop may have twin kinks."""
    if not pieces:
        return np.empty((len(cutoffs), 0), np.int8)
    halves = [half for piece in pieces for half in (piece.a, piece.b)]
    return _verdicts(
        tangents=np.concatenate([half.tangents for half in halves]),
        knots=np.concatenate([half.knots for half in halves]),
        starts=np.cumsum([0, *(len(half.tangents) for half in halves)]),
        lengths=np.array([piece.length for piece in pieces], float),
        roundings=np.array([piece.rounding for piece in pieces], float),
        h_cutoffs=np.asarray(cutoffs, float) / 2,
    ).T


def _merge_duplicates(roots: Roots, piece: PolygonPiece, lead: float) -> Roots:
    """Merge duplicate rows, which arise when neighbouring cells of the search find the same root.

    If it cannot be proved whether two rows are the same root or different roots, they are merged, and the
    doubt is extended to cover the row that was dropped.
    """
    table, doubt_h, doubt_t = roots
    # Sort the rows by the least h that each may have.
    table = table[np.argsort(table[:, H] - table[:, H_ERROR])]
    h = table[:, H]
    h_error = table[:, H_ERROR]
    # A row can be duplicated by a later row only if their ranges of h overlap. For each row,
    # `overlap_stops` gives the first later row that does not overlap it.
    overlap_stops = np.searchsorted(h - h_error, h + h_error, side="right")
    next_rows = np.arange(1, len(table) + 1)
    candidates = np.flatnonzero(overlap_stops > next_rows)
    if not len(candidates):
        return Roots(table, doubt_h, doubt_t)
    periods = np.repeat([piece.a.knots[-1], piece.b.knots[-1]], 2)  # one for each of the four ends
    places = table[:, PLACES : PLACES + ENDS]
    errors = table[:, PLACE_ERRORS : PLACE_ERRORS + ENDS]
    reaches = table[:, PLACE_REACHES : PLACE_REACHES + ENDS]
    keep = np.ones(len(table), bool)
    for row in candidates:
        if not keep[row]:
            continue
        others = np.arange(row + 1, overlap_stops[row])
        distances = np.abs(places[others] - places[row])
        distances = np.minimum(distances, periods - distances)
        may_be_same = (distances <= errors[others] + errors[row] + np.spacing(periods)).all(axis=1)
        # Two rows are certainly the same root if one lies inside the box in which the other is unique.
        is_same = (distances + errors[others] < reaches[row]).all(axis=1)
        is_same |= (distances + errors[row] < reaches[others]).all(axis=1)
        keep[others[may_be_same]] = False
        for other in table[others[may_be_same & ~is_same]]:
            doubt_h = max(doubt_h, other[H] + other[H_ERROR])
            # If the root's time may be past the end of the period, the root may really be at the start.
            wraps = other[T] + other[T_ERROR] >= piece.length / 2 - lead
            earliest = -lead if wraps else other[T] - other[T_ERROR]
            doubt_t = min(doubt_t, earliest)
    return Roots(table[keep], doubt_h, doubt_t)


@entry
def _roots(
    a_tangents: np.ndarray,
    a_knots: np.ndarray,
    b_tangents: np.ndarray,
    b_knots: np.ndarray,
    length: float,
    rounding: float,
    h_low: float,
    lead: float,
    window: float,
    until: float,
    pairs: TwinPairs,
    margin: float,
    known: KnownRegion,
) -> tuple[np.ndarray, float, float, float]:
    """Search one polygon. Return its table of roots, `doubt_h`, `doubt_t` and the last time searched."""
    tree = build_tree(a_tangents, a_knots, b_tangents, b_knots, length, rounding)
    no_cutoffs = np.empty(0)
    goal = WantedRoots(h_low, lead, window, no_cutoffs, Twins(pairs, margin), until, known)
    work = new_workspace()
    for size in _TABLE_SIZES:
        table = np.empty((size, COLUMNS))
        outcome = search(tree, goal, work, table)
        if outcome.root_count < size:
            break
    # Drop the roots that are certainly later than the deadline, which may have fallen since they were found.
    kept = 0
    for row in range(outcome.root_count):
        if table[row, T] - table[row, T_ERROR] <= outcome.deadline:
            for column in range(COLUMNS):
                table[kept, column] = table[row, column]
            kept += 1
    return table[:kept], outcome.doubt_h, outcome.doubt_t, outcome.deadline


@entry
def _verdicts(
    tangents: np.ndarray,
    knots: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    roundings: np.ndarray,
    h_cutoffs: np.ndarray,
) -> np.ndarray:
    """Return verdicts[loop, cutoff] for polygons whose halves are concatenated in the order a, b, a, b, ….

    Half k has the tangents tangents[starts[k] : starts[k + 1]]. It has one more knot than it has tangents, so
    its knots begin at starts[k] + k. `h_cutoffs` holds the cutoffs as values of h.
    """
    verdicts = np.empty((len(lengths), len(h_cutoffs)), np.int8)
    work = new_workspace()
    table = np.empty((1, COLUMNS))  # A search with cutoffs lists no roots, so it reuses one row.
    no_pairs = np.empty((0, 2))
    no_twins = Twins((no_pairs, no_pairs), 0.0)
    # Every search covers all times.
    lead = 0.0
    window = horizon = math.inf
    for loop in range(len(lengths)):
        k = 2 * loop  # The loop's halves are k and k + 1.
        a_start = starts[k]
        b_start = starts[k + 1]
        b_stop = starts[k + 2]
        a_knots = knots[a_start + k : b_start + k + 1]
        b_knots = knots[b_start + k + 1 : b_stop + k + 2]
        tree = build_tree(
            tangents[a_start:b_start],
            a_knots,
            tangents[b_start:b_stop],
            b_knots,
            lengths[loop],
            roundings[loop],
        )
        proved_h = -math.inf  # Some root has at least this h.
        possible_h = math.inf  # No root has a greater h than this.
        for index, h_cutoff in enumerate(h_cutoffs):
            # Start a new search at each cutoff that is still undecided, so that doubt about a smaller cutoff
            # cannot leave a larger one undecided.
            if proved_h < h_cutoff <= possible_h:
                goal = WantedRoots(
                    h_cutoff, lead, window, h_cutoffs[index:], no_twins, horizon, NOTHING_KNOWN
                )
                outcome = search(tree, goal, work, table)
                proved_h = max(proved_h, outcome.proved_h)
                possible_h = max(outcome.possible_h, outcome.doubt_h)
            verdicts[loop, index] = Verdict.STABLE.value if possible_h < h_cutoff else Verdict.UNDECIDED.value
        # A root that any of the searches proved decides every cutoff that it reaches.
        for index, h_cutoff in enumerate(h_cutoffs):
            if proved_h >= h_cutoff:
                verdicts[loop, index] = Verdict.INTERSECTING.value
    return verdicts
