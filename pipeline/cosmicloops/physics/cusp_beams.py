"""The strength of each cusp and the width of its beam, in the loop's rest frame."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosmicloops.loops.lorentz import is_slower_than_light, null_at_rest, rest_length_of
from cosmicloops.loops.piece import Piece, PolygonPiece
from cosmicloops.loops.polygon_half import Half
from cosmicloops.physics.cusp_search import cusp_rows_of
from cosmicloops.physics.kinks import angle_between

# As a″ and b″ become parallel, the beam widens until third derivatives end it. For LISA's harmonics they do
# so by this sine, and the limit takes 1.6% from a mean over random angles.
LEAST_SINE = 0.05
SUM_RULE = 6.734  # n^(4/3) Pₙ tends to this, times the sum of strength² × width.
# A polygon stands for a smooth curve if most of it lies beside corners that turn by little.
_GENTLE_TURN = 0.25  # radians
_GENTLE_LENGTH = 0.75
# Straight sides may be cut into many segments, so those corners must also do this much of the turning.
_GENTLE_TURNING = 0.25
# Its cusps have converged if half of its segments give nearly the same sum. A weak loop is allowed as much
# error as one whose sum is that of a typical cusp.
_MOST_CHANGE = 0.2
_TYPICAL_SUM = 0.5


class Beams(NamedTuple):
    """Each array has a row for each cusp. If there is a `doubt`, it says why the strengths are NaN."""

    strength: np.ndarray
    width: np.ndarray
    direction: np.ndarray
    doubt: str = ""

    @property
    def limited_width(self) -> np.ndarray:
        """The width that counts in a rate."""
        return np.minimum(self.width, 1 / (LEAST_SINE * self.strength))

    @property
    def total(self) -> float:
        """The sum of strength² × limited width, to which the power at high harmonics is proportional."""
        return float(self.strength**2 @ self.limited_width)


def beams_of(piece: Piece, rows: np.ndarray) -> Beams:
    """Return the beams of the cusps in these rows of `cusp_rows_of`."""
    unknown = np.full(len(rows), np.nan)
    if not is_slower_than_light(piece.velocity):
        doubt = "the loop moves at the speed of light, and has no rest frame"
        return Beams(unknown, unknown, np.full((len(rows), 3), np.nan), doubt)
    beams = _at_rest(piece, rows)
    doubt = _doubt_of_polygon(piece, beams) if isinstance(piece, PolygonPiece) else ""
    return Beams(unknown, unknown, beams.direction, doubt) if doubt else beams


def all_beams_of(piece: Piece) -> Beams:
    """Return the beams of a piece's cusps, with a doubt unless it is proved that there are no others."""
    found = cusp_rows_of(piece)
    beams = beams_of(piece, found.rows)
    if found.complete or beams.doubt:
        return beams
    return beams._replace(doubt="the loop is degenerate, so that its cusps are not isolated")


def _at_rest(piece: Piece, rows: np.ndarray) -> Beams:
    """At a cusp, a boost stretches u and v by one Doppler factor, and shrinks all small angles by the same.

    So it divides both curvatures by the square of that factor, and keeps the angle between a″ and b″.
    """
    doppler, direction = null_at_rest(rows[:, 2:5], piece.velocity)
    a_curvature, b_curvature, sine = rows[:, 5:].T
    to_rest = rest_length_of(piece) / math.tau / doppler**2
    with np.errstate(divide="ignore"):
        strength = (a_curvature * b_curvature * to_rest**2) ** (-1 / 3)
        return Beams(strength, 1 / (strength * sine), direction)


def _doubt_of_polygon(piece: PolygonPiece, beams: Beams) -> str:
    """Return why a polygon's stand-ins for cusps do not give those of a smooth curve, if they do not."""
    if not (_is_gentle(piece.a, -1, piece.velocity) and _is_gentle(piece.b, 1, piece.velocity)):
        return "the polygon has sharp corners, and so does not stand for a smooth curve"
    coarse = replace(piece, a=_every_other(piece.a), b=_every_other(piece.b))
    change = abs(_at_rest(piece, cusp_rows_of(coarse).rows).total - beams.total)
    if not change <= _MOST_CHANGE * max(beams.total, _TYPICAL_SUM):
        return "the polygon has too few segments for its cusps to converge"
    return ""


def _is_gentle(half: Half, sign: int, velocity: np.ndarray) -> bool:
    """Return whether a half's own corners mostly turn by little in the rest frame.

    Splits' kinks are left out. A half with no corner of its own is straight, and does not count as gentle.
    """
    doppler, directions = null_at_rest(sign * half.tangents, velocity)
    spans = doppler * half.lengths
    turns = angle_between(directions, np.roll(directions, 1, axis=0))[~half.splits]
    beside = (spans + np.roll(spans, 1))[~half.splits]
    is_small = turns < _GENTLE_TURN
    has_length = beside @ is_small > _GENTLE_LENGTH * beside.sum()
    return bool(has_length and turns @ is_small > _GENTLE_TURNING * turns.sum())


def _every_other(half: Half) -> Half:
    """Return a half with about half as many segments, which keeps those beside each kink of a split."""
    is_kept = (np.arange(len(half.tangents)) % 2 == 0) | half.splits | np.roll(half.splits, -1)
    # Each tangent stands for the middle of its segment, so a segment that goes is shared by its neighbours.
    dropped = np.where(is_kept, 0, half.lengths)
    spans = half.lengths + (np.roll(dropped, 1) + np.roll(dropped, -1)) / 2
    return Half.of(half.tangents[is_kept], spans[is_kept], half.splits[is_kept])
