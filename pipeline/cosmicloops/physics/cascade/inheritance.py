"""Reusing a polygon's crossings for its largest child, to speed up a cascade with rejoining.

A large loop usually splits or joins soon after its birth, and one of its children, the *heir*, keeps most of
its string. The event changes the motion of that string only inside the light cones of the new kinks. Outside
them, in the heir's *known region*, the heir has the crossings that its parent would have had. A loop is
therefore searched for crossings until some time after its likely end, and the resulting list is its
*outlook*. The heir inherits the crossings of its known region, and has to be searched only for crossings with
an end outside that region.

A *piece* is the bare string of a loop, and a *stretch* is a part of a piece (loops/piece.py). A loop's *age*
is the time since its birth. The coordinates along its halves a and b are u = σ − age and v = σ + age.

Each crossing is a *root*, a row of a table whose columns are defined in search/subdivision.py. The columns X
and Y hold the mean u and the mean v of the crossing's two ends, H holds half their separation, and T holds
the age. The error of column X is in column X_ERROR, and likewise for Y and H.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from cosmicloops.compiled.jit import entry, inline
from cosmicloops.loops.piece import Piece, PolygonPiece, Stretch
from cosmicloops.search.polygon.crossings import roots_until
from cosmicloops.search.polygon.sieve import KnownRegion
from cosmicloops.search.subdivision import H_ERROR, T_ERROR, TABLE_COLUMNS, X_ERROR, Y_ERROR, H, T, X, Y
from cosmicloops.search.twin_kinks import Twins, graze_margins, twins_of

# These four values were tuned for speed.
_MIN_SEGMENTS = 300  # A loop with fewer segments is not worth an outlook.
_MIN_HEIR_SHARE = 0.7  # An heir must take more than this share of its string from its parent.
_LIFETIMES_AHEAD = 4.0  # An outlook covers this many times the loop's likely lifetime.
_MAX_SHARE_AHEAD = 1 / 32  # An outlook covers a time of at most this share of the loop's length.

# This is added to a crossing's error when the crossing is converted to an heir's coordinates. The actual
# rounding error of the conversion is far smaller.
_CONVERSION_ERROR = 1e-14


class Outlook(NamedTuple):
    """A table of the roots of all the crossings that reach the cutoff, up to the age `until`."""

    table: np.ndarray
    until: float


def outlook_of(
    piece: Piece,
    stretches: Sequence[Stretch[Any]],
    outlooks: Mapping[Piece, Outlook],
    h_low: float,
    lead: float,
    likely_lifetime: float,
) -> Outlook | None:
    """Return the outlook of a piece that was made from these `stretches` of earlier pieces.

    `outlooks` holds the outlooks of earlier pieces, from which this piece may inherit. `h_low` is half the
    cutoff. The search starts just before the piece's birth, at the age −`lead`.

    Return None if an outlook would not save time, or if the search cannot prove that it found every crossing.
    A piece whose tangents are uncertain (a nonzero `rounding`) never has an outlook, because the search's
    allowance for that uncertainty depends on whether the piece has twin kinks (search/twin_kinks.py).
    """
    if sum(piece.segments) < _MIN_SEGMENTS or piece.rounding or likely_lifetime == math.inf:
        return None
    polygon = cast("PolygonPiece", piece)
    twins = Twins(pairs=twins_of(piece), margin=graze_margins(lead)[0])  # the narrowest margin
    u = v = 0.0  # where the current stretch begins, in this piece's coordinates
    for stretch in stretches:
        _, u_length = stretch.a
        _, v_length = stretch.b
        if u_length > _MIN_HEIR_SHARE * piece.length and stretch.piece in outlooks:
            parent_outlook = outlooks[stretch.piece]
            outlook = _inherited_outlook(polygon, stretch, (u, v), parent_outlook, h_low, lead, twins)
            if outlook:
                return outlook
        u += u_length
        v += v_length
    until = min(_LIFETIMES_AHEAD * likely_lifetime, _MAX_SHARE_AHEAD * piece.length)
    roots, _ = roots_until(polygon, h_low, lead, window=math.inf, twins=twins, until=until)
    # `doubt_t` is the earliest age at which the search may have missed a crossing.
    return Outlook(roots.table, until) if roots.doubt_t == math.inf else None


def _inherited_outlook(
    piece: PolygonPiece,
    kept: Stretch[Any],
    kept_start: tuple[float, float],
    parent_outlook: Outlook,
    h_low: float,
    lead: float,
    twins: Twins,
) -> Outlook | None:
    """Return an heir's outlook, made from its parent's outlook and a search outside the known region.

    `kept` is the stretch of the parent that the heir keeps, and `kept_start` is the heir's u and v at which
    that stretch begins. Return None if no crossing is inherited, or if the search cannot prove that it found
    every new crossing.
    """
    u, v = kept_start
    parent_u, u_length = kept.a
    parent_v, v_length = kept.b
    u_shift = u - parent_u
    v_shift = v - parent_v
    age_shift = (v_shift - u_shift) / 2
    until = parent_outlook.until + age_shift
    # Keep the known region one cutoff away from both ends of the stretch. Two points in the region are then
    # at least a cutoff apart when measured the other way round the loop, in both the parent and the heir.
    margin = 2 * h_low + lead
    known = u + margin, u + u_length - margin, v + margin, v + v_length - margin
    inherited = _inherited_roots(parent_outlook.table, u_shift, v_shift, kept.piece.length, known, lead)
    if not len(inherited):
        return None
    new, _ = roots_until(piece, h_low, lead, window=math.inf, twins=twins, until=until, known=known)
    if new.doubt_t < math.inf:
        return None
    not_inherited = _roots_outside_known(new.table, piece.length, known)
    return Outlook(np.concatenate([inherited, not_inherited]), until)


@entry
def _inherited_roots(
    table: np.ndarray, u_shift: float, v_shift: float, length: float, known: KnownRegion, lead: float
) -> np.ndarray:
    """Return the parent's roots that the heir inherits, converted to the heir's σ and age.

    `u_shift` and `v_shift` convert the parent's u and v to the heir's. `length` is the parent's length, and
    `known` is the known region as (u_low, u_high, v_low, v_high).
    """
    inherited = np.zeros((len(table), TABLE_COLUMNS))
    count = 0
    for root in table:
        age = root[T] + (v_shift - u_shift) / 2
        middle = root[X] + u_shift + age  # the σ halfway between the crossing's ends, `one` and `other`
        one = _wrap_towards_known(middle - root[H], length, known)
        other = _wrap_towards_known(middle + root[H], length, known)
        depth = min(_depth_in_known(one, age, known), _depth_in_known(other, age, known))
        error = _error(root)
        # Skip a crossing that surely has an end outside the known region, or is before the search's start.
        if depth + error < 0 or age + error < -lead:
            continue
        row = inherited[count]
        row[H] = abs(other - one) / 2
        row[X] = (one + other) / 2 - age
        row[Y] = (one + other) / 2 + age
        row[T] = age
        for column in (X_ERROR, Y_ERROR, H_ERROR, T_ERROR):
            row[column] = root[column] + _CONVERSION_ERROR
        count += 1
    return inherited[:count]


@entry
def _roots_outside_known(table: np.ndarray, length: float, known: KnownRegion) -> np.ndarray:
    """Return the roots that may have an end outside the known region."""
    unknown = np.empty((len(table), TABLE_COLUMNS))
    count = 0
    for root in table:
        age = root[T]
        middle = root[X] + age
        one = _wrap_towards_known(middle - root[H], length, known)
        other = _wrap_towards_known(middle + root[H], length, known)
        depth = min(_depth_in_known(one, age, known), _depth_in_known(other, age, known))
        if depth <= _error(root):
            for column in range(TABLE_COLUMNS):
                unknown[count, column] = root[column]
            count += 1
    return unknown[:count]


@inline
def _wrap_towards_known(sigma: float, length: float, known: KnownRegion) -> float:
    """Shift σ by a multiple of `length`, to bring it nearest to the middle of the known region."""
    u_low, u_high, v_low, v_high = known
    centre = (u_low + u_high + v_low + v_high) / 4
    return float(sigma - length * np.rint((sigma - centre) / length))


@inline
def _depth_in_known(sigma: float, age: float, known: KnownRegion) -> float:
    """Return how far a point is inside the known region. The result is negative for a point outside."""
    u = sigma - age
    v = sigma + age
    u_low, u_high, v_low, v_high = known
    return min(u - u_low, u_high - u, v - v_low, v_high - v)


@inline
def _error(root: np.ndarray) -> float:
    """Return a bound on the error in u or in v, at either end of a crossing."""
    return float(root[X_ERROR] + root[Y_ERROR] + root[H_ERROR] + 2 * root[T_ERROR]) + _CONVERSION_ERROR
