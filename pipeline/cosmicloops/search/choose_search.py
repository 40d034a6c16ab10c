"""The roots of the crossing equation of any piece of string. This chooses the search that suits it."""

import math

import numpy as np

from cosmicloops.loops.batch import as_batch
from cosmicloops.loops.closed_string_geometry import Piece, PolygonPiece
from cosmicloops.search.polygon.crossings import polygon_roots
from cosmicloops.search.smooth.daughter_equation import kinked_roots
from cosmicloops.search.smooth.verdicts import exact_roots
from cosmicloops.search.subdivision import Roots


def roots_of(piece: Piece, h_low: float, *, lead: float = 0.0, window: float = math.inf) -> Roots:
    """The roots with h from `h_low` to length/4, at times from −`lead` to length/2 − `lead`.

    Any that come more than `window` after the earliest root that surely counts may be left out.
    """
    if isinstance(piece, PolygonPiece):
        return polygon_roots(piece, h_low, lead, window)
    batch = as_batch(piece.loop)
    if not piece.kinks:
        return Roots(*exact_roots(batch.series[0], batch.step, h_low, lead, window))
    arcs = np.array(piece.a), np.array(piece.b)
    return Roots(
        *kinked_roots(batch.series[0], batch.step, *arcs, piece.length, piece.symmetric, h_low, lead, window)
    )
