"""The roots of one polygon, and the verdicts of many."""

import math
from collections.abc import Sequence

import numpy as np

from cosmicloops.compiled.jit import entry
from cosmicloops.loops.piece import PolygonPiece
from cosmicloops.loops.verdict import Verdict
from cosmicloops.search.polygon.cell_search import (
    COLUMNS,
    PLACE_ERRORS,
    PLACES,
    PLACES_ALONE,
    WantedRoots,
    new_workspace,
    search,
)
from cosmicloops.search.polygon.empty_cells import ENDS
from cosmicloops.search.polygon.segment_tree import build_tree
from cosmicloops.search.polygon.sieve import NOTHING_KNOWN, Known
from cosmicloops.search.subdivision import ERROR, T_ERROR, H, Roots, T
from cosmicloops.search.twin_kinks import TwinPairs, Twins, has_twins

# The numbers of rows in a table of roots. A search that fills its table starts again with the next size.
_TABLE_SIZES = (256, 16_384, 1_048_576)


def polygon_roots(
    piece: PolygonPiece, h_low: float, lead: float, window: float, twins: Twins, horizon: float
) -> Roots:
    """Return the roots that `roots_of` describes. The search goes past the `horizon` only if it must."""
    roots, deadline = roots_until(piece, h_low, lead, window, twins, horizon)
    if horizon < math.inf and not deadline < horizon:
        roots, _ = roots_until(piece, h_low, lead, window, twins, math.inf)
    return roots


def roots_until(
    piece: PolygonPiece,
    h_low: float,
    lead: float,
    window: float,
    twins: Twins,
    until: float,
    known: Known = NOTHING_KNOWN,
) -> tuple[Roots, float]:
    """Return the roots up to the time `until`, and the time at which the search stopped.

    That time is earlier than `until` if the `window` after a root ended first. Roots in the `known` region
    may be left out.
    """
    halves = piece.a.tangents, piece.a.knots, piece.b.tangents, piece.b.knots
    # Twins that graze would cross if their tangents could differ, so a loop with twins is taken as exact.
    rounding = 0.0 if has_twins(twins.pairs) else piece.rounding
    numbers = float(piece.length), float(rounding), float(h_low), float(lead), float(window), float(until)
    table, doubt_h, doubt_t, deadline = _roots(*halves, *numbers, *twins, known)
    roots = Roots(table, doubt_h, doubt_t)
    if len(table) > 1:
        roots = _each_once(roots, piece, lead)
    return Roots(roots.table[:, :PLACES].copy(), roots.doubt_h, roots.doubt_t), deadline


def polygon_verdicts(pieces: Sequence[PolygonPiece], cutoffs: np.ndarray) -> np.ndarray:
    """Return verdicts[cutoff, loop] for ascending cutoffs. No loop may have twin kinks."""
    if not pieces:
        return np.empty((len(cutoffs), 0), np.int8)
    halves = [half for piece in pieces for half in (piece.a, piece.b)]
    return _verdicts(
        np.concatenate([half.tangents for half in halves]),
        np.concatenate([half.knots for half in halves]),
        np.cumsum([0, *(len(half.tangents) for half in halves)]),
        np.array([piece.length for piece in pieces], float),
        np.array([piece.rounding for piece in pieces], float),
        np.asarray(cutoffs, float) / 2,
    ).T


def _each_once(roots: Roots, piece: PolygonPiece, lead: float) -> Roots:
    """Merge the rows that neighbouring cells gave for the same root.

    If two rows may be either one root or two, they are merged, and the result is marked as in doubt there.
    """
    table, doubt_h, doubt_t = roots
    table = table[np.argsort(table[:, H] - table[:, ERROR + H])]
    h = table[:, H]
    h_error = table[:, ERROR + H]
    # A row is crowded if its range of h overlaps that of a later row.
    overlaps_until = np.searchsorted(h - h_error, h + h_error, side="right")
    crowded = np.flatnonzero(overlaps_until > np.arange(1, len(table) + 1))
    if not len(crowded):
        return Roots(table, doubt_h, doubt_t)
    periods = np.repeat([piece.a.knots[-1], piece.b.knots[-1]], 2)
    places = table[:, PLACES : PLACES + ENDS]
    errors = table[:, PLACE_ERRORS : PLACE_ERRORS + ENDS]
    alone = table[:, PLACES_ALONE : PLACES_ALONE + ENDS]
    keep = np.ones(len(table), bool)
    for row in crowded:
        if not keep[row]:
            continue
        others = np.arange(row + 1, overlaps_until[row])
        apart = np.abs(places[others] - places[row])
        apart = np.minimum(apart, periods - apart)
        may_be_same = (apart <= errors[others] + errors[row] + np.spacing(periods)).all(axis=1)
        is_same = (apart + errors[others] < alone[row]).all(axis=1)
        is_same |= (apart + errors[row] < alone[others]).all(axis=1)
        keep[others[may_be_same]] = False
        for other in table[others[may_be_same & ~is_same]]:
            doubt_h = max(doubt_h, other[H] + other[ERROR + H])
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
    known: Known,
) -> tuple[np.ndarray, float, float, float]:
    """Search one polygon. Return its table of roots, the h and the t of any doubt, and the deadline."""
    tree = build_tree(a_tangents, a_knots, b_tangents, b_knots, length, rounding)
    goal = WantedRoots(h_low, lead, window, np.empty(0), Twins(pairs, margin), until, known)
    work = new_workspace()
    for size in _TABLE_SIZES:
        table = np.empty((size, COLUMNS))
        outcome = search(tree, goal, work, table)
        if outcome.found < size:
            break
    kept = 0
    for row in range(outcome.found):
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
    limits: np.ndarray,
) -> np.ndarray:
    """Return verdicts[loop, cutoff] for polygons whose halves are laid end to end.

    Half k has the tangents from starts[k] to starts[k + 1], and one more knot than it has tangents. `limits`
    are the cutoffs as values of h.
    """
    verdicts = np.empty((len(lengths), len(limits)), np.int8)
    work = new_workspace()
    table = np.empty((1, COLUMNS))
    no_pairs = np.empty((0, 2))
    no_twins = Twins((no_pairs, no_pairs), 0.0)
    for loop in range(len(lengths)):
        k = 2 * loop
        a = starts[k]
        b = starts[k + 1]
        end = starts[k + 2]
        a_knots = knots[a + k : b + k + 1]
        b_knots = knots[b + k + 1 : end + k + 2]
        tree = build_tree(tangents[a:b], a_knots, tangents[b:end], b_knots, lengths[loop], roundings[loop])
        proved = -math.inf  # Some root has at least this h.
        possible = math.inf  # No root has a greater h than this.
        for index, limit in enumerate(limits):
            # Doubt at one cutoff must not spoil the next, so a new search starts at each undecided cutoff.
            if proved < limit <= possible:
                goal = WantedRoots(limit, 0.0, math.inf, limits[index:], no_twins, math.inf, NOTHING_KNOWN)
                outcome = search(tree, goal, work, table)
                proved = max(proved, outcome.proved_h)
                possible = max(outcome.possible_h, outcome.doubt_h)
            verdicts[loop, index] = Verdict.STABLE.value if possible < limit else Verdict.UNDECIDED.value
        for index, limit in enumerate(limits):
            if proved >= limit:
                verdicts[loop, index] = Verdict.INTERSECTING.value
    return verdicts
