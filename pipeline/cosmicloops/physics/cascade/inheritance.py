"""What a polygon inherits of its parent's crossings, in a cascade with rejoining.

A large loop seldom lives long, and its *heir* keeps most of its string. An event changes that string only
inside the light cones of the new kinks. So a loop is searched some way past its own end, and its heir is
searched only for the crossings that have an end inside those cones.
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

# These four were found by timing.
_FEWEST_SEGMENTS = 300  # of a loop that is worth it
_LEAST_SHARE = 0.7  # of an heir's string that must be its parent's
_LIVES_AHEAD = 4.0
_MOST_AHEAD = 1 / 32  # as a share of the length
_SLIP = 1e-14  # Moving a crossing into an heir's own σ adds far less to its error.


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
    """Return that of a piece which these stretches make, if that is worth having and leaves no doubt.

    `outlooks` has any that the pieces of those stretches have. A rounded loop is always searched afresh, as
    the allowance for its rounding depends on whether it has twin kinks.
    """
    if sum(piece.segments) < _FEWEST_SEGMENTS or piece.rounding or likely_life == math.inf:
        return None
    polygon = cast("PolygonPiece", piece)
    twins = Twins(twins_of(piece), graze_margins(lead)[0])
    u = v = 0.0
    for stretch in stretches:
        if stretch.a[1] > _LEAST_SHARE * piece.length and stretch.piece in outlooks:
            outlook = _inherited(polygon, stretch, (u, v), outlooks[stretch.piece], h_low, lead, twins)
            if outlook:
                return outlook
        u += stretch.a[1]
        v += stretch.b[1]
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
    """The `kept` stretch of the parent begins at this u and v of the piece."""
    u, v = place
    u_shift = u - kept.a[0]
    v_shift = v - kept.b[0]
    until = parents.until + (v_shift - u_shift) / 2
    # Two points that are a cutoff inside the stretch are at least that far apart the other way round.
    margin = 2 * h_low + lead
    known = u + margin, u + kept.a[1] - margin, v + margin, v + kept.b[1] - margin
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
    """Return those roots of a parent of this length that its heir has too, in the heir's own σ and age."""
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
    """Return σ in the lap that has the known part in its middle."""
    u_low, u_high, v_low, v_high = known
    centre = (u_low + u_high + v_low + v_high) / 4
    return float(sigma - length * np.rint((sigma - centre) / length))


@inline
def _room(sigma: float, age: float, known: Known) -> float:
    """Return how far a point is inside the known part."""
    u, v = sigma - age, sigma + age
    u_low, u_high, v_low, v_high = known
    return min(u - u_low, u_high - u, v - v_low, v_high - v)


@inline
def _error(root: np.ndarray) -> float:
    """Bound the error of the u or the v of either end."""
    return float(root[ERROR + X] + root[ERROR + Y] + root[ERROR + H] + 2 * root[T_ERROR]) + _SLIP
