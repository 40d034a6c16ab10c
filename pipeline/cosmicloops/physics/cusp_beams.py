"""The strength of each cusp and the width of its beam, in the loop's rest frame.

For a loop of length 2π, the *strength* is (|a″||b″|)^(−1/3). The *width* is 1/(strength × sin ψ), where ψ is
the angle between a″ and b″. docs/explanation/bursts.md shows how the two fix a burst.

The functions work on a loop's *piece*, which is its bare string (loops/piece.py). A polygon has no true
cusps, so its *stand-in* cusps are used, which are the places where a′ and −b′ cross once the polygon's
corners are bridged by arcs. The stand-ins are given strengths only if the polygon approximates a smooth curve
well.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosmicloops.loops.lorentz import is_slower_than_light, null_vectors_in_frame, rest_length_of
from cosmicloops.loops.piece import Piece, PolygonPiece
from cosmicloops.loops.polygon_half import Half
from cosmicloops.physics.cusp_search import cusp_rows_of
from cosmicloops.physics.kinks import angle_between

# As a″ and b″ become parallel, the beam widens until third derivatives limit its width. At the harmonics that
# LISA observes, the limit is reached when sin ψ falls to about this value, so smaller sines are raised to it.
# Doing so lowers the mean width over random angles by 1.6%.
LEAST_SINE = 0.05
# With Pₙ the power in the harmonic n, n^(4/3) Pₙ tends at large n to this constant times the sum over cusps
# of strength² × width.
SUM_RULE = 6.734

# A corner is *gentle* if it turns by less than this angle. A polygon approximates a smooth curve if most of
# its length lies beside gentle corners.
_GENTLE_ANGLE = 0.25  # radians
_GENTLE_LENGTH_SHARE = 0.75  # More than this share of the length must lie beside gentle corners.
# A straight side that is cut into many segments has many gentle corners. To exclude such polygons, the gentle
# corners must also contribute more than this share of the total turning angle.
_GENTLE_TURNING_SHARE = 0.25

# A polygon's cusps have converged if dropping half its segments changes `Beams.total` by at most this share.
_MAX_CHANGE = 0.2
# `Beams.total` for one typical cusp. If a loop's total is smaller, the allowed change is measured against
# this value instead.
_TYPICAL_TOTAL = 0.5


class Beams(NamedTuple):
    """The strength, the width and the direction of each cusp's beam, in the loop's rest frame.

    Each array has a row for each cusp. `doubt` is normally empty. Otherwise it explains why the strengths are
    NaN, or why some cusps may be missing.
    """

    strength: np.ndarray
    width: np.ndarray
    direction: np.ndarray
    doubt: str = ""

    @property
    def limited_width(self) -> np.ndarray:
        """The width of each beam, with sin ψ raised to at least `LEAST_SINE`. Burst rates use this."""
        return np.minimum(self.width, 1 / (LEAST_SINE * self.strength))

    @property
    def total(self) -> float:
        """The sum of strength² × limited width, to which the power at high harmonics is proportional."""
        return float(self.strength**2 @ self.limited_width)


def beams_of(piece: Piece, rows: np.ndarray) -> Beams:
    """Return the beams of a piece's cusps, given the `rows` that `cusp_rows_of` found for the piece."""
    unknown = np.full(len(rows), np.nan)
    if not is_slower_than_light(piece.velocity):
        doubt = "the loop moves at the speed of light, and has no rest frame"
        return Beams(strength=unknown, width=unknown, direction=np.full((len(rows), 3), np.nan), doubt=doubt)
    beams = _rest_frame_beams(piece, rows)
    doubt = _why_polygon_is_unreliable(piece, beams) if isinstance(piece, PolygonPiece) else ""
    return Beams(strength=unknown, width=unknown, direction=beams.direction, doubt=doubt) if doubt else beams


def all_beams_of(piece: Piece) -> Beams:
    """Find a piece's cusps and return their beams, with `doubt` set if some cusps may be missing."""
    cusps = cusp_rows_of(piece)
    beams = beams_of(piece, cusps.rows)
    if cusps.complete or beams.doubt:
        return beams
    return beams._replace(doubt="the loop is degenerate, so that its cusps are not isolated")


def _rest_frame_beams(piece: Piece, rows: np.ndarray) -> Beams:
    """Return the beams of the cusps in `rows`, in the piece's rest frame.

    At a cusp, a boost stretches both u and v by the same Doppler factor, and shrinks all small angles by that
    factor. The boost therefore divides both curvatures by the square of the factor, and preserves the angle
    between a″ and b″.
    """
    given_direction = rows[:, 2:5]  # `CuspRows` lists the columns.
    doppler, direction = null_vectors_in_frame(given_direction, piece.velocity)
    a_curvature, b_curvature, sine = rows[:, 5:].T
    # This factor converts a curvature to the rest frame, and to a loop of length 2π.
    to_rest = rest_length_of(piece) / math.tau / doppler**2
    with np.errstate(divide="ignore"):
        strength = (a_curvature * b_curvature * to_rest**2) ** (-1 / 3)
        return Beams(strength, width=1 / (strength * sine), direction=direction)


def _why_polygon_is_unreliable(piece: PolygonPiece, beams: Beams) -> str:
    """Return the reason why a polygon's stand-in cusps are unreliable, or "" if they are reliable."""
    if not (_is_gentle(piece.a, piece.velocity, sign=-1) and _is_gentle(piece.b, piece.velocity, sign=1)):
        return "the polygon has sharp corners, and so does not stand for a smooth curve"
    coarse = replace(piece, a=_coarsened(piece.a), b=_coarsened(piece.b))
    coarse_beams = _rest_frame_beams(piece, cusp_rows_of(coarse).rows)
    change = abs(coarse_beams.total - beams.total)
    # The test is written with `not`, so that a change of NaN also counts as too large.
    if not change <= _MAX_CHANGE * max(beams.total, _TYPICAL_TOTAL):
        return "the polygon has too few segments for its cusps to converge"
    return ""


def _is_gentle(half: Half, velocity: np.ndarray, sign: int) -> bool:
    """Return whether one half of a polygon has mostly gentle corners in the rest frame.

    `sign` is −1 for the half a and 1 for b, because −a′ and b′ are the directions that point forward in time.
    Only the polygon's original corners count, and not the kinks that splits have made. A half with no
    original corner is straight, and does not count as gentle.
    """
    doppler, directions = null_vectors_in_frame(sign * half.tangents, velocity)
    rest_lengths = doppler * half.lengths
    angles = angle_between(directions, np.roll(directions, 1, axis=0))[~half.splits]
    adjacent_lengths = (rest_lengths + np.roll(rest_lengths, 1))[~half.splits]
    is_gentle = angles < _GENTLE_ANGLE
    has_enough_length = adjacent_lengths @ is_gentle > _GENTLE_LENGTH_SHARE * adjacent_lengths.sum()
    has_enough_turning = angles @ is_gentle > _GENTLE_TURNING_SHARE * angles.sum()
    return bool(has_enough_length and has_enough_turning)


def _coarsened(half: Half) -> Half:
    """Return the half with every other segment dropped, except those beside a kink that a split made."""
    is_kept = (np.arange(len(half.tangents)) % 2 == 0) | half.splits | np.roll(half.splits, -1)
    # Each tangent represents the middle of its segment, so the length of a dropped segment is divided equally
    # between its two neighbours.
    dropped = np.where(is_kept, 0, half.lengths)
    new_lengths = half.lengths + (np.roll(dropped, 1) + np.roll(dropped, -1)) / 2
    return Half.of(half.tangents[is_kept], new_lengths[is_kept], half.splits[is_kept])
