"""Twin kinks, at which two strings can touch but cannot pass through one another.

An event makes two kinks in each half. They are *twins*: one turns the tangent from p to q, and the other
from q to p. A contact whose two ends in one half are within a tiny *margin* of twins is a *graze*, and
does not count. docs/explanation/rejoining.md gives the reasons. Only a join can put both twins in one loop.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import entry, inline, kernel
from cosmicloops.loops.piece import Piece, PolygonPiece

# In units of σ. A search takes the next margin only if rounding leaves it in doubt with the one before.
# The first can be no narrower than `_SAME`, or an event could make kinks too close to be told apart.
_MARGINS = (1e-9, 1e-8, 1e-7, 1e-6)
_SAME = 1e-9  # Two tangents or places that agree to this are copies of one.

_NO_BEND = -2

NO_PAIRS = np.empty((0, 2))
TwinPairs = tuple[np.ndarray, np.ndarray]


class Twins(NamedTuple):
    """A loop's pairs of twins, as `twins_of` gives them, and the margin of a graze."""

    pairs: TwinPairs
    margin: float


def graze_margins(noise: float) -> list[float]:
    """List the margins to try in turn, for a loop whose places are known only to within this noise."""
    return [margin for margin in _MARGINS[:-1] if margin >= noise] + [_MARGINS[-1]]


@lru_cache(maxsize=2)  # A cascade asks again, to see if there are too many.
def twins_of(piece: Piece) -> TwinPairs:
    """For a and for b, a row with the u or v of each pair of twins, in ascending order.

    Each pair is listed both ways round.
    """
    if isinstance(piece, PolygonPiece):
        return _straight_twins(*piece.a), _straight_twins(*piece.b)
    a, b = (_curved_twins(arcs) if len(arcs) > 1 else NO_PAIRS for arcs in piece.arc_tables)
    return a, b


def has_twins(pairs: TwinPairs) -> bool:
    return len(pairs[0]) + len(pairs[1]) > 0


@inline
def first_row_from(pairs: np.ndarray, one: float, other: float) -> int:
    """Return the first of one half's pairs that does not come before the pair of these two places."""
    low = 0
    high = len(pairs)
    while low < high:
        middle = (low + high) // 2
        is_before = (pairs[middle, 0], pairs[middle, 1]) < (one, other)
        low, high = (middle + 1, high) if is_before else (low, middle)
    return low


@inline
def agree(one: np.ndarray, other: np.ndarray) -> bool:
    return bool(abs(one[0] - other[0]) < _SAME and abs(one[1] - other[1]) + abs(one[2] - other[2]) < _SAME)


@entry
def _straight_twins(tangents: np.ndarray, knots: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """A polygon repeats its tangents, so a corner of its own can be the twin of a cut."""
    firsts = np.full(2 * len(tangents), -1)
    nexts = np.empty(len(tangents), np.int64)
    # Two bends alone are twins, but only straight string lies between them.
    if _chain_bends(tangents, firsts, nexts) <= 2:
        return np.empty((0, 2))
    pairs = np.empty((_pair_up(tangents, knots, cuts, firsts, nexts, np.empty((0, 2))), 2))
    _pair_up(tangents, knots, cuts, firsts, nexts, pairs)
    return pairs


@inline
def _bin(tangents: np.ndarray, k: int, shift: float, count: int) -> int:
    """Return which of so many bins a tangent is in, along a direction that no symmetry is likely to have."""
    along = 0.31 * tangents[k, 0] + 0.23 * tangents[k, 1] + 0.27 * tangents[k, 2] + shift
    return min(max(int((along + 0.5) * count), 0), count - 1)


@kernel
def _chain_bends(tangents: np.ndarray, firsts: np.ndarray, nexts: np.ndarray) -> int:
    """Chain together the bends that turn to tangents in the same bin, and count the bends."""
    count = 0
    for k in range(len(tangents) - 1, -1, -1):
        nexts[k] = _NO_BEND
        if not agree(tangents[k - 1], tangents[k]):
            place = _bin(tangents, k, 0.0, len(firsts))
            nexts[k] = firsts[place]
            firsts[place] = k
            count += 1
    return count


@inline
def _undoes(tangents: np.ndarray, one: int, other: int) -> bool:
    return agree(tangents[one - 1], tangents[other]) and agree(tangents[one], tangents[other - 1])


@inline
def _insert(pairs: np.ndarray, count: int, one: float, other: float) -> None:
    """Add a pair to so many sorted ones. It nearly always belongs at the end."""
    while count and (pairs[count - 1, 0], pairs[count - 1, 1]) > (one, other):
        pairs[count, 0], pairs[count, 1] = pairs[count - 1, 0], pairs[count - 1, 1]
        count -= 1
    pairs[count, 0] = one
    pairs[count, 1] = other


@kernel
def _pair_up(
    tangents: np.ndarray,
    knots: np.ndarray,
    cuts: np.ndarray,
    firsts: np.ndarray,
    nexts: np.ndarray,
    pairs: np.ndarray,
) -> int:
    """Count the pairs of twins, and list as many as there is room for."""
    count = 0
    for one in range(len(tangents)):
        if nexts[one] == _NO_BEND:
            continue
        lowest = _bin(tangents, one - 1, -_SAME, len(firsts))
        for place in range(lowest, _bin(tangents, one - 1, _SAME, len(firsts)) + 1):
            other = firsts[place]
            while other >= 0:
                if (cuts[one] or cuts[other]) and _undoes(tangents, one, other):
                    if count < len(pairs):
                        _insert(pairs, count, knots[one], knots[other])
                    count += 1
                other = nexts[other]
    return count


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
