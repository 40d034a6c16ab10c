"""What a polygon inherits of its parent's crossings, in a cascade with rejoining.

A large loop seldom lives long, and one of its children, the *heir*, keeps most of its string. An event
changes that string only inside the light cones of the new kinks. So a loop is searched for some time past its
own end, which gives its *outlook*. Its heir is then searched only for the crossings that have an end inside
those cones. The rest of the heir, where the parent's crossings still hold, is the *known part*.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from cosmicloops.compiled.jit import entry, inline
from cosmicloops.loops.piece import Piece, PolygonPiece, Stretch
from cosmicloops.search.polygon.crossings import roots_until
from cosmicloops.search.polygon.sieve import Known
from cosmicloops.search.subdivision import ERROR, T_ERROR, H, T, X, Y
from cosmicloops.search.twin_kinks import Twins, graze_margins, twins_of

# These four values were found by timing.
_FEWEST_SEGMENTS = 300  # A loop with fewer segments is not worth an outlook.
_LEAST_SHARE = 0.7  # More than this share of an heir's string must be its parent's.
_LIVES_AHEAD = 4.0  # An outlook reaches this many times the loop's likely life.
_MOST_AHEAD = 1 / 32  # An outlook reaches at most this share of the loop's length.

# This is added to a crossing's error when it is moved into an heir's own σ. The move really adds far less.
_SLIP = 1e-14


class Outlook(NamedTuple):
    """A table of roots, with all the crossings that reach the cutoff up to the age `until`."""

    table: np.ndarray
    until: float


def outlook_of(
    piece: Piece,
    stretches: Sequence[Stretch[Any]],
    outlooks: Mapping[Piece, Outlook],
    h_low: float,
    lead: float,
    likely_life: float,
) -> Outlook | None:
    """Return the outlook of a piece that was made from these stretches.

    The result is None if an outlook is not worth having, or if the search leaves a doubt. `outlooks` holds
    the outlooks of earlier pieces, from which this piece may inherit. A rounded loop never has an outlook, as
    the allowance for its rounding depends on whether it has twin kinks.
    """
    if sum(piece.segments) < _FEWEST_SEGMENTS or piece.rounding or likely_life == math.inf:
        return None
    polygon = cast("PolygonPiece", piece)
    twins = Twins(twins_of(piece), graze_margins(lead)[0])
    u = v = 0.0
    for stretch in stretches:
        _, u_length = stretch.a
        _, v_length = stretch.b
        if u_length > _LEAST_SHARE * piece.length and stretch.piece in outlooks:
            outlook = _inherited(polygon, stretch, (u, v), outlooks[stretch.piece], h_low, lead, twins)
            if outlook:
                return outlook
        u += u_length
        v += v_length
    until = min(_LIVES_AHEAD * likely_life, _MOST_AHEAD * piece.length)
    roots, _ = roots_until(polygon, h_low, lead, math.inf, twins, until)
    return Outlook(roots.table, until) if roots.doubt_t == math.inf else None


def _inherited(
    piece: PolygonPiece,
    kept: Stretch[Any],
    place: tuple[float, float],
    parents: Outlook,
    h_low: float,
    lead: float,
    twins: Twins,
) -> Outlook | None:
    """Return an heir's outlook, made from its parent's outlook and a search outside the known part.

    `kept` is the stretch of the parent that the heir keeps, and `place` is the heir's u and v at which that
    stretch begins. The result is None if no crossing is inherited, or if the search leaves a doubt.
    """
    u, v = place
    parent_u, u_length = kept.a
    parent_v, v_length = kept.b
    u_shift = u - parent_u
    v_shift = v - parent_v
    until = parents.until + (v_shift - u_shift) / 2
    # Two points that are a cutoff inside the stretch are at least that far apart the other way round.
    margin = 2 * h_low + lead
    known = u + margin, u + u_length - margin, v + margin, v + v_length - margin
    old = _moved(parents.table, u_shift, v_shift, kept.piece.length, known, lead)
    if not len(old):
        return None
    new, _ = roots_until(piece, h_low, lead, math.inf, twins, until, known)
    if new.doubt_t < math.inf:
        return None
    return Outlook(np.concatenate([old, _without_known(new.table, piece.length, known)]), until)


@entry
def _moved(
    table: np.ndarray, u_shift: float, v_shift: float, length: float, known: Known, lead: float
) -> np.ndarray:
    """Return the parent's roots that its heir has too, in the heir's own σ and age.

    `length` is the parent's length.
    """
    moved = np.zeros((len(table), T_ERROR + 1))
    count = 0
    for root in table:
        age = root[T] + (v_shift - u_shift) / 2
        middle = root[X] + u_shift + age
        one = _place(middle - root[H], length, known)
        other = _place(middle + root[H], length, known)
        room = min(_room(one, age, known), _room(other, age, known))
        error = _error(root)
        if room + error < 0 or age + error < -lead:
            continue
        row = moved[count]
        row[H] = abs(other - one) / 2
        row[X] = (one + other) / 2 - age
        row[Y] = (one + other) / 2 + age
        row[T] = age
        for column in (ERROR + X, ERROR + Y, ERROR + H, T_ERROR):
            row[column] = root[column] + _SLIP
        count += 1
    return moved[:count]


@entry
def _without_known(table: np.ndarray, length: float, known: Known) -> np.ndarray:
    """Return the roots that may have an end outside the known part."""
    unknown = np.empty((len(table), T_ERROR + 1))
    count = 0
    for root in table:
        age = root[T]
        middle = root[X] + age
        one = _place(middle - root[H], length, known)
        other = _place(middle + root[H], length, known)
        if min(_room(one, age, known), _room(other, age, known)) <= _error(root):
            for column in range(T_ERROR + 1):
                unknown[count, column] = root[column]
            count += 1
    return unknown[:count]


@inline
def _place(sigma: float, length: float, known: Known) -> float:
    """Shift σ by a whole number of lengths, to bring it nearest to the middle of the known part."""
    u_low, u_high, v_low, v_high = known
    centre = (u_low + u_high + v_low + v_high) / 4
    return float(sigma - length * np.rint((sigma - centre) / length))


@inline
def _room(sigma: float, age: float, known: Known) -> float:
    """Return how far a point is inside the known part."""
    u = sigma - age
    v = sigma + age
    u_low, u_high, v_low, v_high = known
    return min(u - u_low, u_high - u, v - v_low, v_high - v)


@inline
def _error(root: np.ndarray) -> float:
    """Return a bound on the error in u or in v, at either end of a crossing."""
    return float(root[ERROR + X] + root[ERROR + Y] + root[ERROR + H] + 2 * root[T_ERROR]) + _SLIP
