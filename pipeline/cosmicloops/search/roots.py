"""Find the crossings of any piece (a closed string, see loops/piece.py) with the search that suits its kind.

A crossing is a root (x, y, h) of the crossing equation, where h is half the separation of the two points that
cross. subdivision.py describes the coordinates and the table of roots.
"""

import math

import numpy as np

from cosmicloops.loops.batch import as_batch
from cosmicloops.loops.piece import Piece, PolygonPiece
from cosmicloops.search.polygon.crossings import polygon_roots
from cosmicloops.search.smooth.daughter_equation import kinked_roots
from cosmicloops.search.smooth.verdicts import exact_roots
from cosmicloops.search.subdivision import H_ERROR, T_ERROR, H, Roots, T
from cosmicloops.search.twin_kinks import NO_PAIRS, Twins, graze_margins, has_twins, twins_of


def roots_of(
    piece: Piece, h_low: float, *, lead: float = 0.0, window: float = math.inf, horizon: float = math.inf
) -> Roots:
    """Return the roots with h from `h_low` to length/4, at times from −`lead` to length/2 − `lead`.

    The times cover one period of the piece, and `lead` is how long before t = 0 they begin.

    Once a root is proved to have h ≥ `h_low`, any root that comes more than `window` later in time may be
    left out. A graze, where the string touches itself without passing through, does not count as a root.
    twin_kinks.py describes grazes, the *twins* at which they occur, and their *margin*.

    `horizon` is a hint: a time by which the earliest root has probably occurred. It affects only the speed.
    """
    pairs = twins_of(piece) if piece.kinks else (NO_PAIRS, NO_PAIRS)
    margins = graze_margins(noise=max(lead, piece.rounding)) if has_twins(pairs) else [0.0]
    # Retry with a wider graze margin only if a root may have been missed before the end of the window.
    for margin in margins:
        roots = _search(piece, h_low, lead, window, Twins(pairs, margin), horizon)
        if roots.doubt_t == math.inf:
            break
        window_end = _earliest_root_time(roots, piece.length, h_low) + window
        if roots.doubt_t > window_end:
            break
    return roots


def _earliest_root_time(roots: Roots, length: float, h_low: float) -> float:
    """Return an upper bound on the time of the earliest root whose h may be at least `h_low`.

    The result is infinite if there is no such root.
    """
    table = roots.table
    # The same two points are described by length/2 − h when measured the other way round the loop.
    shorter_h = np.minimum(table[:, H], length / 2 - table[:, H])
    h_error = table[:, H_ERROR]
    may_count = shorter_h + h_error >= h_low
    latest_times = table[may_count, T] + table[may_count, T_ERROR]
    return float(latest_times.min(initial=math.inf))


def _search(piece: Piece, h_low: float, lead: float, window: float, twins: Twins, horizon: float) -> Roots:
    """Run the search that suits the piece: a polygon, a smooth loop, or a smooth daughter with kinks."""
    if isinstance(piece, PolygonPiece):
        return polygon_roots(piece, h_low, lead, window, twins, horizon)
    batch = as_batch(piece.loop)
    halves = batch.series[0]
    if not piece.kinks:
        return Roots(*exact_roots(halves, batch.step, h_low, lead, window))
    a_arcs, b_arcs = piece.arc_tables
    table, doubt_h, doubt_t = kinked_roots(
        halves, batch.step, a_arcs, b_arcs, piece.length, piece.symmetric, h_low, lead, window, *twins
    )
    return Roots(table, doubt_h, doubt_t)
