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

# As a″ and b″ become parallel, the beam widens until third derivatives limit it. For LISA's harmonics, that
# has happened once the sine of their angle is this small. The limit lowers a mean over random angles by 1.6%.
LEAST_SINE = 0.05
SUM_RULE = 6.734  # n^(4/3) Pₙ tends to this, times the sum of strength² × width.

# A polygon stands for a smooth curve if most of it lies beside gentle corners, which turn by less than this.
_GENTLE_TURN = 0.25  # radians
_GENTLE_LENGTH = 0.75  # More than this share of the length must lie beside gentle corners.
# Straight sides may be cut into many segments, so gentle corners must also do this share of the turning.
_GENTLE_TURNING = 0.25

# A polygon's cusps have converged if dropping half its segments changes `Beams.total` by at most this share.
_MOST_CHANGE = 0.2
# This is the total of one typical cusp. A loop with a smaller total is allowed the same absolute change.
_TYPICAL_SUM = 0.5


class Beams(NamedTuple):
    """The strength, the width and the direction of each cusp's beam, in the loop's rest frame.

    Each array has a row for each cusp. If there is a `doubt`, it says why the strengths are NaN or may not be
    those of all the cusps.
    """

    strength: np.ndarray
    width: np.ndarray
    direction: np.ndarray
    doubt: str = ""

    @property
    def limited_width(self) -> np.ndarray:
        """The width of each beam after the limit `LEAST_SINE` is applied. Rates use this width."""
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
    """Return the beams of these cusps in the piece's rest frame.

    At a cusp, a boost stretches u and v by one Doppler factor, and shrinks all small angles by the same
    factor. So it divides both curvatures by the square of that factor, and keeps the angle between a″ and b″.
    """
    given_direction = rows[:, 2:5]
    doppler, direction = null_at_rest(given_direction, piece.velocity)
    a_curvature, b_curvature, sine = rows[:, 5:].T
    to_rest = rest_length_of(piece) / math.tau / doppler**2
    with np.errstate(divide="ignore"):
        strength = (a_curvature * b_curvature * to_rest**2) ** (-1 / 3)
        return Beams(strength, 1 / (strength * sine), direction)


def _doubt_of_polygon(piece: PolygonPiece, beams: Beams) -> str:
    """Return why a polygon's stand-in cusps do not match a smooth curve's cusps, or "" if they do match."""
    if not (_is_gentle(piece.a, -1, piece.velocity) and _is_gentle(piece.b, 1, piece.velocity)):
        return "the polygon has sharp corners, and so does not stand for a smooth curve"
    coarse = replace(piece, a=_every_other(piece.a), b=_every_other(piece.b))
    change = abs(_at_rest(piece, cusp_rows_of(coarse).rows).total - beams.total)
    if not change <= _MOST_CHANGE * max(beams.total, _TYPICAL_SUM):
        return "the polygon has too few segments for its cusps to converge"
    return ""


def _is_gentle(half: Half, sign: int, velocity: np.ndarray) -> bool:
    """Return whether a half's own corners mostly turn by little in the rest frame.

    `sign` is −1 for the half a and 1 for b. The kinks that splits have made are left out. A half with no
    corner of its own is straight, and does not count as gentle.
    """
    doppler, directions = null_at_rest(sign * half.tangents, velocity)
    spans = doppler * half.lengths
    turns = angle_between(directions, np.roll(directions, 1, axis=0))[~half.splits]
    beside = (spans + np.roll(spans, 1))[~half.splits]
    is_small = turns < _GENTLE_TURN
    has_length = beside @ is_small > _GENTLE_LENGTH * beside.sum()
    has_turning = turns @ is_small > _GENTLE_TURNING * turns.sum()
    return bool(has_length and has_turning)


def _every_other(half: Half) -> Half:
    """Return the half with every other segment dropped, except for the segments beside a kink of a split."""
    is_kept = (np.arange(len(half.tangents)) % 2 == 0) | half.splits | np.roll(half.splits, -1)
    # Each tangent stands for the middle of its segment, so a dropped segment is shared by its neighbours.
    dropped = np.where(is_kept, 0, half.lengths)
    spans = half.lengths + (np.roll(dropped, 1) + np.roll(dropped, -1)) / 2
    return Half.of(half.tangents[is_kept], spans[is_kept], half.splits[is_kept])
