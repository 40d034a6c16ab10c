"""The roots of the crossing equation of any piece of string. This chooses the search that suits it."""

import math

import numpy as np

from cosmicloops.loops.batch import as_batch
from cosmicloops.loops.piece import Piece, PolygonPiece
from cosmicloops.search.polygon.crossings import polygon_roots
from cosmicloops.search.smooth.daughter_equation import kinked_roots
from cosmicloops.search.smooth.verdicts import exact_roots
from cosmicloops.search.subdivision import ERROR, T_ERROR, H, Roots, T
from cosmicloops.search.twin_kinks import NO_PAIRS, Twins, graze_margins, has_twins, twins_of


def roots_of(
    piece: Piece, h_low: float, *, lead: float = 0.0, window: float = math.inf, horizon: float = math.inf
) -> Roots:
    """Return the roots with h from `h_low` to length/4, at times from −`lead` to length/2 − `lead`.

    Once a root is proved to reach `h_low`, any root that comes more than `window` later may be left out. A
    graze at twin kinks is not a root. The `horizon` is a time by which the earliest root has probably come,
    and it changes only the speed.
    """
    pairs = twins_of(piece) if piece.kinks else (NO_PAIRS, NO_PAIRS)
    margins = graze_margins(max(lead, piece.rounding)) if has_twins(pairs) else [0.0]
    # A wider margin is tried only if the search was left in doubt at a time that matters.
    for margin in margins:
        roots = _search(piece, h_low, lead, window, Twins(pairs, margin), horizon)
        if roots.doubt_t == math.inf or roots.doubt_t > _first_time(roots, piece.length, h_low) + window:
            break
    return roots


def _first_time(roots: Roots, length: float, h_low: float) -> float:
    """Return the time of the earliest root that may reach `h_low`, plus its error, or else infinity."""
    table = roots.table
    shorter_h = np.minimum(table[:, H], length / 2 - table[:, H])
    may_count = shorter_h + table[:, ERROR + H] >= h_low
    latest_times = table[may_count, T] + table[may_count, T_ERROR]
    return float(latest_times.min(initial=math.inf))


def _search(piece: Piece, h_low: float, lead: float, window: float, twins: Twins, horizon: float) -> Roots:
    """Run the search that suits the piece: a polygon, a smooth loop, or a smooth daughter with kinks."""
    if isinstance(piece, PolygonPiece):
        return polygon_roots(piece, h_low, lead, window, twins, horizon)
    batch = as_batch(piece.loop)
    if not piece.kinks:
        return Roots(*exact_roots(batch.series[0], batch.step, h_low, lead, window))
    a, b = piece.arc_tables
    return Roots(
        *kinked_roots(
            batch.series[0], batch.step, a, b, piece.length, piece.symmetric, h_low, lead, window, *twins
        )
    )
