"""Cusps: the points where a′(u) = −b′(v), and the string moves at the speed of light."""

import math
from dataclasses import dataclass, field

from cosmicloops.loops.interface import AnyLoop, piece_of
from cosmicloops.loops.polygon import POLYGON_CUSPS
from cosmicloops.physics.crossings import Findings
from cosmicloops.physics.cusp_beams import beams_of
from cosmicloops.physics.cusp_search import cusp_rows_of

_NOT_ISOLATED_NOTE = (
    "a′ and −b′ touch or run together, or meet just at a kink, so that a cusp is not isolated."
)


@dataclass(frozen=True)
class Cusp:
    """A point at which the string moves, for an instant, at the speed of light.

    The place, direction and curvatures of a cusp are in the frame in which the loop was given. **To compute
    its burst, use `strength` and `beam_width`**, which are in the loop's rest frame. A daughter may move so
    fast that an amplitude computed from the curvatures would be wrong by a factor of two or more.

    Attributes
    ----------
    sigma : float
        The place along the string, in units of σ.
    t : float
        The time, within the first period after the loop's birth, in units of σ.
    direction : (float, float, float)
        The unit vector along which the string moves, and along which it beams a burst of radiation.
    a_curvature, b_curvature : float
        The magnitudes of a″ and b″ at the cusp, in units of 1/σ. Divide them by the loop's `scale` to convert
        them to your own unit of length.
    strength : float
        (`a_curvature` × `b_curvature`)^(−1/3), evaluated in the rest frame and for a loop of length 2π. The
        amplitude of the burst is proportional to this dimensionless number. It is NaN for a polygon that does
        not approximate a smooth curve.
    beam_width : float
        1/(`strength` × sin ψ), where ψ is the angle between a″ and b″. The solid angle of the beam is
        proportional to this dimensionless number.
    rest_direction : (float, float, float)
        The direction of the beam in the loop's rest frame, which is the frame that `waveform` uses.

    Examples
    --------
    >>> cusp = cl.find_cusps(cl.turok_loop(0.3, 2.0))[0]
    >>> round(cusp.t, 4), round(cusp.b_curvature, 4)
    (1.5708, 1.0)
    >>> round(cusp.strength, 4), round(cusp.beam_width, 4)
    (0.8155, 1.2313)
    """

    sigma: float
    t: float
    direction: tuple[float, float, float]
    a_curvature: float
    b_curvature: float
    # The fields below are derived from the fields above. They are left out of comparisons, because a NaN
    # would make a cusp unequal to itself.
    strength: float = field(default=math.nan, compare=False)
    beam_width: float = field(default=math.nan, compare=False)
    rest_direction: tuple[float, float, float] = field(default=(math.nan,) * 3, compare=False)


def find_cusps(loop: AnyLoop) -> Findings[Cusp]:
    """Find every cusp of a loop in one period. A cusp is a place where a′(u) = −b′(v).

    A polygon has no true cusps. For a polygon, the jumps of the tangent between segments are bridged by arcs
    on the unit sphere, and the result lists the places where a′ and −b′ then cross. The list's `note` says
    that this was done. Jumps that splits have made are real kinks, and are not bridged.

    Parameters
    ----------
    loop : AnyLoop
        A smooth loop, a polygon or a daughter.

    Returns
    -------
    Findings of Cusp
        The cusps, in order of time. If a′ and −b′ touch or run together, the list's `complete` is false and
        a warning says so.

    Examples
    --------
    >>> len(cl.find_cusps(cl.turok_loop(0.3, 2.0)))
    2
    """
    return cusps_of(loop).warn_if_incomplete("cusps")


def cusps_of(loop: AnyLoop) -> Findings[Cusp]:
    """Return the cusps of a loop as `find_cusps` does, but with no warning."""
    piece = piece_of(loop)
    table = cusp_rows_of(piece)
    beams = beams_of(piece, table.rows)
    cusps = []
    for index, row in enumerate(table.rows.tolist()):
        u, age, x, y, z, a_curvature, b_curvature, _sine = row
        cusp = Cusp(
            sigma=(u + age) % piece.length,
            t=loop.birth + age,
            direction=(x, y, z),
            a_curvature=a_curvature,
            b_curvature=b_curvature,
            strength=float(beams.strength[index]),
            beam_width=float(beams.width[index]),
            rest_direction=tuple(beams.direction[index].tolist()),
        )
        cusps.append(cusp)
    cusps.sort(key=lambda cusp: (cusp.t, cusp.sigma))
    notes = [] if table.complete else [_NOT_ISOLATED_NOTE]
    is_polygon = any(piece.segments)
    if is_polygon:
        notes.append(POLYGON_CUSPS)
    if cusps and beams.doubt:
        notes.append(f"They have no strengths, as {beams.doubt}.")
    return Findings(cusps, table.complete, " ".join(notes))


def strongest_cusp(loop: AnyLoop) -> Cusp | None:
    """Return the cusp with the greatest strength, or None if no cusp has a known strength."""
    known = [cusp for cusp in cusps_of(loop) if not math.isnan(cusp.strength)]
    return max(known, key=lambda cusp: cusp.strength, default=None)
