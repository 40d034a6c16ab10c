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

# The margins of a graze, in units of σ. A search moves on to the next only if rounding leaves it in doubt.
# The first can be no narrower than `_SAME`, or an event could make kinks too close to be told apart.
_MARGINS = (1e-9, 1e-8, 1e-7, 1e-6)
_SAME = 1e-9  # Two tangents or places that agree to this are copies of one.

_NO_BEND = -2  # This marks a knot at which the tangent does not turn.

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
    """Return the pairs of twins in a and in b, as two tables.

    Each row holds the places (u or v) of two twins. Each pair is listed both ways round, and the rows are in
    ascending order.
    """
    if isinstance(piece, PolygonPiece):
        return _straight_twins(*piece.a), _straight_twins(*piece.b)
    a_arcs, b_arcs = piece.arc_tables
    a = _curved_twins(a_arcs) if len(a_arcs) > 1 else NO_PAIRS
    b = _curved_twins(b_arcs) if len(b_arcs) > 1 else NO_PAIRS
    return a, b


def has_twins(pairs: TwinPairs) -> bool:
    return len(pairs[0]) + len(pairs[1]) > 0


@inline
def first_row_from(pairs: np.ndarray, one: float, other: float) -> int:
    """Return the index of the first row of the sorted `pairs` that is not less than (one, other)."""
    low = 0
    high = len(pairs)
    while low < high:
        middle = (low + high) // 2
        if (pairs[middle, 0], pairs[middle, 1]) < (one, other):
            low = middle + 1
        else:
            high = middle
    return low


@inline
def agree(one: np.ndarray, other: np.ndarray) -> bool:
    """Return whether two tangents are the same, to within `_SAME`."""
    return bool(abs(one[0] - other[0]) < _SAME and abs(one[1] - other[1]) + abs(one[2] - other[2]) < _SAME)


@entry
def _straight_twins(tangents: np.ndarray, knots: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Return the pairs of twins in one half of a polygon.

    `cuts` marks the knots that an event has made, and each pair has at least one of those. A polygon repeats
    its tangents, so one of its original corners can be the twin of a cut.
    """
    firsts = np.full(2 * len(tangents), -1)
    nexts = np.empty(len(tangents), np.int64)
    # If a half has only two bends, they are twins, but only straight string lies between them.
    if _chain_bends(tangents, firsts, nexts) <= 2:
        return np.empty((0, 2))
    # The first pass only counts the pairs, and the second lists them.
    count = _pair_up(tangents, knots, cuts, firsts, nexts, np.empty((0, 2)))
    pairs = np.empty((count, 2))
    _pair_up(tangents, knots, cuts, firsts, nexts, pairs)
    return pairs


@inline
def _bin(tangents: np.ndarray, k: int, shift: float, count: int) -> int:
    """Return which of `count` bins holds tangent k, once `shift` is added to its component along a line.

    The direction of the line is one that no symmetry of a loop is likely to single out.
    """
    along = 0.31 * tangents[k, 0] + 0.23 * tangents[k, 1] + 0.27 * tangents[k, 2] + shift
    return min(max(int((along + 0.5) * count), 0), count - 1)


@kernel
def _chain_bends(tangents: np.ndarray, firsts: np.ndarray, nexts: np.ndarray) -> int:
    """Sort the bends into bins by the tangent to which they turn, and return the number of bends.

    Each bin is a linked list. firsts[bin] is its first bend, nexts[k] is the bend after bend k, and −1 ends
    the list.
    """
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
    """Return whether the bend at knot `other` reverses the turn of the bend at knot `one`."""
    return agree(tangents[one - 1], tangents[other]) and agree(tangents[one], tangents[other - 1])


@inline
def _insert(pairs: np.ndarray, count: int, one: float, other: float) -> None:
    """Insert a pair among the first `count` rows, which are sorted. It nearly always belongs at the end."""
    while count and (pairs[count - 1, 0], pairs[count - 1, 1]) > (one, other):
        pairs[count, 0] = pairs[count - 1, 0]
        pairs[count, 1] = pairs[count - 1, 1]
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
        # A twin turns back to the tangent that came before this bend.
        lowest = _bin(tangents, one - 1, -_SAME, len(firsts))
        highest = _bin(tangents, one - 1, _SAME, len(firsts))
        for place in range(lowest, highest + 1):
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
    """Return the pairs of twins in one half of a smooth daughter.

    Each row of `arcs` is (start in the first loop, length).
    """
    knots = np.cumsum(arcs[:, 1]) - arcs[:, 1]
    places = []
    for one in range(len(arcs)):
        for other in range(len(arcs)):
            if one == other:
                continue
            if _leads_to(arcs[one - 1], arcs[other]) and _leads_to(arcs[other - 1], arcs[one]):
                places.append(knots[one])
                places.append(knots[other])
    return np.array(places).reshape(-1, 2)


@inline
def _leads_to(arc: np.ndarray, following: np.ndarray) -> bool:
    """Return whether, in the first loop, the arc `following` begins where `arc` ends."""
    gap = arc[0] + arc[1] - following[0]
    wrapped_gap = (gap + math.pi) % math.tau - math.pi
    return bool(abs(wrapped_gap) < _SAME)
