"""Find twin kinks, at which two strings can touch but cannot pass through one another.

A split or a join makes two kinks in each half (a and b). These two kinks are *twins*: if one turns the
tangent from p to q, the other turns it from q to p. Suppose that two points of string touch. The contact is a
*graze* if, along one of the halves, one point is within a tiny *margin* of a kink, and the other is as near
to that kink's twin. Grazes do not count as crossings, for the reasons in docs/explanation/rejoining.md. A
split gives each daughter one of the twins, so only a join can put both in the same loop.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import entry, inline, kernel
from cosmicloops.loops.piece import ARC_LENGTH, ARC_START, Piece, PolygonPiece

# The margins of a graze, in units of σ. A search tries the next wider margin only if rounding errors leave
# its result in doubt. The first margin must not be narrower than `_EQUALITY_TOLERANCE`, or a split or a join
# could make kinks that are too close to be told apart.
_MARGINS = (1e-9, 1e-8, 1e-7, 1e-6)
_EQUALITY_TOLERANCE = 1e-9  # Two tangents or positions that differ by less than this are treated as equal.

# A *knot* is the start of a polygon's segment, and a *bend* is a knot at which the tangent changes. Bends are
# kept in linked lists (see `_bin_bends`), in which these two values can take the place of a bend's index.
_END_OF_LIST = -1
_NO_BEND = -2  # This marks a knot that is not a bend.


NO_PAIRS = np.empty((0, 2))
TwinPairs = tuple[np.ndarray, np.ndarray]  # the pairs in a and the pairs in b, as `twins_of` returns them


class Twins(NamedTuple):
    """A loop's pairs of twins, as `twins_of` gives them, and the margin of a graze."""

    pairs: TwinPairs
    margin: float


def graze_margins(noise: float) -> list[float]:
    """List the margins to try in turn, for a loop whose positions in σ have an uncertainty of `noise`."""
    *narrower, widest = _MARGINS
    return [margin for margin in narrower if margin >= noise] + [widest]


# The result is cached because a cascade asks for it again, to check whether the loop has too many twins.
@lru_cache(maxsize=2)
def twins_of(piece: Piece) -> TwinPairs:
    """Return the pairs of twins in a and in b, as two arrays of shape (pairs, 2).

    Each row holds the coordinates (u for a, v for b) of two twins. Each pair is listed in both orders, and
    the rows are sorted in ascending order.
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
def tangents_agree(one: np.ndarray, other: np.ndarray) -> bool:
    """Return whether two tangents are equal, to within `_EQUALITY_TOLERANCE`."""
    return bool(
        abs(one[0] - other[0]) < _EQUALITY_TOLERANCE
        and abs(one[1] - other[1]) + abs(one[2] - other[2]) < _EQUALITY_TOLERANCE
    )


@entry
def _straight_twins(tangents: np.ndarray, knots: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Return the pairs of twins in one half of a polygon.

    `knots` holds the coordinate at which each segment starts, and `cuts` marks the knots that a split or a
    join has made. Every pair includes at least one cut, but the other twin may be an original corner, because
    the same tangent can occur in several segments.
    """
    bin_heads = np.full(2 * len(tangents), _END_OF_LIST)
    next_in_bin = np.empty(len(tangents), np.int64)
    # If a half has only two bends, they are twins, but they are ignored because the string between them is
    # straight.
    bend_count = _bin_bends(tangents, bin_heads, next_in_bin)
    if bend_count <= 2:
        return np.empty((0, 2))
    # The first pass only counts the pairs, and the second lists them.
    count = _pair_up(tangents, knots, cuts, bin_heads, next_in_bin, np.empty((0, 2)))
    pairs = np.empty((count, 2))
    _pair_up(tangents, knots, cuts, bin_heads, next_in_bin, pairs)
    return pairs


@inline
def _bin(tangents: np.ndarray, k: int, shift: float, bin_count: int) -> int:
    """Return the index of the bin into which tangent k is hashed.

    Tangents are binned by their component along a fixed direction, plus `shift`. The direction is arbitrary,
    so that no symmetry of a loop is likely to put many different tangents in one bin.
    """
    along = 0.31 * tangents[k, 0] + 0.23 * tangents[k, 1] + 0.27 * tangents[k, 2] + shift
    # The direction has a length just under ½, so `along` + ½ lies between 0 and 1.
    index = int((along + 0.5) * bin_count)
    return min(max(index, 0), bin_count - 1)


@kernel
def _bin_bends(tangents: np.ndarray, bin_heads: np.ndarray, next_in_bin: np.ndarray) -> int:
    """Sort the bends into bins by their outgoing tangents, and return the number of bends.

    Each bin is a linked list: bin_heads[bin] is the first bend in the bin, next_in_bin[k] is the bend that
    follows bend k, and `_END_OF_LIST` ends the list.
    """
    count = 0
    for k in range(len(tangents) - 1, -1, -1):
        next_in_bin[k] = _NO_BEND
        if not tangents_agree(tangents[k - 1], tangents[k]):
            bin_index = _bin(tangents, k, 0.0, len(bin_heads))
            next_in_bin[k] = bin_heads[bin_index]
            bin_heads[bin_index] = k
            count += 1
    return count


@inline
def _undoes(tangents: np.ndarray, one: int, other: int) -> bool:
    """Return whether the bend at knot `other` reverses the turn of the bend at knot `one`."""
    into_one = tangents[one - 1]
    into_other = tangents[other - 1]
    return tangents_agree(into_one, tangents[other]) and tangents_agree(tangents[one], into_other)


@inline
def _insert(pairs: np.ndarray, count: int, one: float, other: float) -> None:
    """Add a pair to the `count` sorted rows of `pairs`, in order. The pair nearly always belongs last."""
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
    bin_heads: np.ndarray,
    next_in_bin: np.ndarray,
    pairs: np.ndarray,
) -> int:
    """Return the number of pairs of twins, and write as many of the pairs as fit in `pairs`."""
    count = 0
    for one in range(len(tangents)):
        if next_in_bin[one] == _NO_BEND:
            continue
        # A twin's outgoing tangent equals this bend's incoming tangent, to within the tolerance. So only the
        # bins within that tolerance of the incoming tangent are searched.
        lowest = _bin(tangents, one - 1, -_EQUALITY_TOLERANCE, len(bin_heads))
        highest = _bin(tangents, one - 1, _EQUALITY_TOLERANCE, len(bin_heads))
        for bin_index in range(lowest, highest + 1):
            other = bin_heads[bin_index]
            while other >= 0:
                if (cuts[one] or cuts[other]) and _undoes(tangents, one, other):
                    if count < len(pairs):
                        _insert(pairs, count, knots[one], knots[other])
                    count += 1
                other = next_in_bin[other]
    return count


@entry
def _curved_twins(arcs: np.ndarray) -> np.ndarray:
    """Return the pairs of twins in one half of a smooth daughter.

    The half is a sequence of arcs cut from the first loop, which is the ancestor of the whole cascade. Each
    row of `arcs` is (start in the first loop, length).
    """
    knots = np.cumsum(arcs[:, ARC_LENGTH]) - arcs[:, ARC_LENGTH]  # where each arc begins in the daughter
    places = []
    for one in range(len(arcs)):
        for other in range(len(arcs)):
            if one == other:
                continue
            # Two kinks are twins if, in the first loop, the arc before each leads to the arc after the other.
            if _leads_to(arcs[one - 1], arcs[other]) and _leads_to(arcs[other - 1], arcs[one]):
                places.append(knots[one])
                places.append(knots[other])
    return np.array(places).reshape(-1, 2)


@inline
def _leads_to(arc: np.ndarray, following: np.ndarray) -> bool:
    """Return whether, in the first loop, the arc `following` begins where `arc` ends."""
    gap = arc[ARC_START] + arc[ARC_LENGTH] - following[ARC_START]
    wrapped_gap = (gap + math.pi) % math.tau - math.pi
    return bool(abs(wrapped_gap) < _EQUALITY_TOLERANCE)
