"""Twin kinks, at which two strings can touch but cannot pass through one another.

An event makes two kinks in each half. They are *twins*: one turns the tangent from p to q, and the other
from q to p. A contact whose two ends in one half are within a tiny *margin* of twins is a *graze*, and
does not count. docs/explanation/rejoining.md gives the reasons. Only a join can put both twins in one loop.
"""

import math
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import entry, inline
from cosmicloops.loops.closed_string_geometry import Piece, PolygonPiece

# In units of σ. A search takes the next margin only if rounding leaves it in doubt with the one before.
# The first can be no narrower than `_SAME`, or an event could make kinks too close to be told apart.
_MARGINS = (1e-9, 1e-8, 1e-7, 1e-6)
_SAME = 1e-9  # Two tangents or places that agree to this are copies of one.

NO_PAIRS = np.empty((0, 2))
TwinPairs = tuple[np.ndarray, np.ndarray]


class Twins(NamedTuple):
    """A loop's pairs of twins, as `twins_of` gives them, and the margin of a graze."""

    pairs: TwinPairs
    margin: float


def graze_margins(noise: float) -> list[float]:
    """List the margins to try in turn, for a loop whose places are known only to within this noise."""
    return [margin for margin in _MARGINS[:-1] if margin >= noise] + [_MARGINS[-1]]


def twins_of(piece: Piece) -> TwinPairs:
    """For a and for b, a row with the u or v of each pair of twins, ascending in the first column.

    Each pair is listed both ways round.
    """
    if isinstance(piece, PolygonPiece):
        return _straight_twins(*piece.a), _straight_twins(*piece.b)
    a, b = (_curved_twins(arcs) if len(arcs) > 1 else NO_PAIRS for arcs in piece.arc_tables)
    return a, b


def has_twins(pairs: TwinPairs) -> bool:
    return len(pairs[0]) + len(pairs[1]) > 0


@inline
def first_row_from(pairs: np.ndarray, place: float) -> int:
    """The first of one half's pairs whose first kink is at this place or beyond."""
    low, high = 0, len(pairs)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if pairs[middle, 0] < place else (low, middle)
    return low


@inline
def agree(one: np.ndarray, other: np.ndarray) -> bool:
    return bool(abs(one[0] - other[0]) < _SAME and abs(one[1] - other[1]) + abs(one[2] - other[2]) < _SAME)


@entry
def _straight_twins(tangents: np.ndarray, knots: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """A polygon repeats its tangents, so a corner of its own can be the twin of a cut."""
    bends = [k for k in range(len(tangents)) if not agree(tangents[k - 1], tangents[k])]
    places = [0.0][:0]  # This gives the empty list a type.
    if len(bends) > 2:  # Two bends alone are twins, but only straight string lies between them.
        for one in bends:
            if cuts[one]:
                for other in bends:
                    if agree(tangents[one - 1], tangents[other]) and agree(
                        tangents[one], tangents[other - 1]
                    ):
                        places.extend((knots[one], knots[other]))
                        if not cuts[other]:
                            places.extend((knots[other], knots[one]))
    pairs = np.array(places).reshape(-1, 2)
    return pairs[np.argsort(pairs[:, 0])]


@entry
def _curved_twins(arcs: np.ndarray) -> np.ndarray:
    """Each row of arcs is (start in the first loop, length)."""
    knots = np.cumsum(arcs[:, 1]) - arcs[:, 1]
    places = [
        knots[each]
        for one in range(len(arcs))
        for other in range(len(arcs))
        if one != other and _leads_to(arcs[one - 1], arcs[other]) and _leads_to(arcs[other - 1], arcs[one])
        for each in (one, other)
    ]
    return np.array(places).reshape(-1, 2)


@inline
def _leads_to(arc: np.ndarray, following: np.ndarray) -> bool:
    """Whether the second began where the first ends, in the first loop."""
    return bool(abs((arc[0] + arc[1] - following[0] + math.pi) % math.tau - math.pi) < _SAME)
