"""Cusps: the points where a′(u) = −b′(v), and the string moves at the speed of light."""

import math
from dataclasses import dataclass, field

from cosmicloops.loops.interface import AnyLoop, piece_of
from cosmicloops.loops.polygon import POLYGON_CUSPS
from cosmicloops.physics.crossings import Findings
from cosmicloops.physics.cusp_beams import beams_of
from cosmicloops.physics.cusp_search import cusp_rows_of

TOUCHING = "a′ and −b′ touch or run together, or meet just at a kink, so that a cusp is not isolated."


@dataclass(frozen=True)
class Cusp:
    """A point at which the string moves, for an instant, at the speed of light.

    Its place, direction and curvatures are in the frame in which the loop was given. **For its burst, use
    `strength` and `beam_width`**, which are in the loop's rest frame. A daughter may move so fast that its
    curvatures would give an amplitude that is out by a factor of two or more.

    Attributes
    ----------
    sigma : float
        The place along the string, in units of σ.
    t : float
        The time, within the first period after the loop's birth, in units of σ.
    direction : (float, float, float)
        The unit vector along which the string moves, and along which it beams a burst of radiation.
    a_curvature, b_curvature : float
        The sizes of a″ and b″ there, in units of 1/σ. Divide by the loop's `scale` for your own unit.
    strength : float
        The product of the curvatures to the power −1/3, in the rest frame and for a loop of length 2π. The
        amplitude of the burst is proportional to this pure number. It is NaN for a polygon that does not
        stand for a smooth curve.
    beam_width : float
        1/(`strength` × sin ψ), where ψ is the angle between a″ and b″. The solid angle of the beam is
        proportional to this pure number.
    rest_direction : (float, float, float)
        The direction in the rest frame, which is the one that `waveform` takes.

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
    # These follow from the other fields. They are not compared, as a NaN would make a cusp unequal to itself.
    strength: float = field(default=math.nan, compare=False)
    beam_width: float = field(default=math.nan, compare=False)
    rest_direction: tuple[float, float, float] = field(default=(math.nan,) * 3, compare=False)


def find_cusps(loop: AnyLoop) -> Findings[Cusp]:
    """Find every cusp of a loop in one period. A cusp is a place where a′(u) = −b′(v).

    A polygon has no true cusps. Its list has the places where a′ and −b′ cross, once the jumps between its
    own segments are joined by arcs, and the list's `note` says so. Jumps that splits have made are not
    joined.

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
    found = cusp_rows_of(piece)
    beams = beams_of(piece, found.rows)
    cusps = []
    for index, row in enumerate(found.rows.tolist()):
        u, age, x, y, z, a_curvature, b_curvature, _ = row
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
    notes = [] if found.complete else [TOUCHING]
    if any(piece.segments):
        notes.append(POLYGON_CUSPS)
    if cusps and beams.doubt:
        notes.append(f"They have no strengths, as {beams.doubt}.")
    return Findings(cusps, found.complete, " ".join(notes))


def strongest_cusp(loop: AnyLoop) -> Cusp | None:
    """Return the cusp with the greatest strength, or None if no cusp has a known strength."""
    known = [cusp for cusp in cusps_of(loop) if not math.isnan(cusp.strength)]
    return max(known, key=lambda cusp: cusp.strength, default=None)
