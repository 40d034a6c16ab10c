"""Cusps: the points where a′(u) = −b′(v), and the string moves at the speed of light."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cosmicloops.loops.batch import LoopBatch, as_batch
from cosmicloops.loops.closed_string_geometry import PolygonPiece, SmoothPiece
from cosmicloops.loops.fourier import FourierLoop, fourier_sum
from cosmicloops.loops.interface import AnyLoop, Loops, piece_of
from cosmicloops.loops.polygon import POLYGON_CUSPS
from cosmicloops.loops.smooth_daughter_half import along_arcs
from cosmicloops.physics.crossings import Findings
from cosmicloops.search.polygon.cusps import polygon_cusps
from cosmicloops.search.smooth.cusp_equation import MOST_H, count_cusps
from cosmicloops.search.subdivision import ERROR, H, T, X, Y

_ARC_ROUNDING = 1e-13
_TOUCHING = "a′ and −b′ touch or run together, or meet just at a kink, so that a cusp is not isolated."


@dataclass(frozen=True)
class Cusp:
    """A point at which the string moves, for an instant, at the speed of light.

    All its numbers are in the frame in which the loop was given.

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

    Examples
    --------
    >>> cusp = cl.find_cusps(cl.turok_loop(0.3, 2.0))[0]
    >>> round(cusp.t, 4), round(cusp.b_curvature, 4)
    (1.5708, 1.0)
    """

    sigma: float
    t: float
    direction: tuple[float, float, float]
    a_curvature: float
    b_curvature: float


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
    piece, birth = piece_of(loop), loop.birth
    if isinstance(piece, PolygonPiece):
        (rows, complete), note = _of_polygon(piece), POLYGON_CUSPS
    else:
        (rows, complete), note = _of_smooth(piece), ""
    cusps = [
        Cusp((u + age) % piece.length, birth + age, (x, y, z), *curvatures)
        for u, age, x, y, z, *curvatures in rows.tolist()
    ]
    note = note if complete else f"{_TOUCHING} {note}".strip()
    return Findings(sorted(cusps, key=lambda cusp: (cusp.t, cusp.sigma)), complete, note)


def batch_cusps(loops: Loops) -> tuple[np.ndarray, np.ndarray]:
    """Each loop's number of proved cusps, and whether that is all of them."""
    if isinstance(loops, LoopBatch):
        return count_cusps(*loops)[:2]
    found = list(map(cusps_of, loops))
    return np.array(list(map(len, found))), np.array([each.complete for each in found])


def _of_polygon(piece: PolygonPiece) -> tuple[np.ndarray, bool]:
    """Rows of u, the age, the direction and the two curvatures."""
    rows, complete = polygon_cusps(piece)
    rows[:, 1] = (rows[:, 1] - rows[:, 0]) % piece.length / 2
    return rows, complete


def _of_smooth(piece: SmoothPiece) -> tuple[np.ndarray, bool]:
    """A daughter has those cusps of the first loop whose u and v it has both kept."""
    rows, errors, complete = _of_whole_loop(piece.loop)
    if not piece.kinks:
        return rows, complete
    u, room_a = along_arcs(piece.a, rows[:, 0])
    v, room_b = along_arcs(piece.b, rows[:, 0] + 2 * rows[:, 1])
    room = np.minimum(room_a, room_b)
    own = np.column_stack([u, (v - u) % piece.length / 2, rows[:, 2:]])
    return own[room > errors], complete and not (np.abs(room) <= errors).any()


@lru_cache(maxsize=4)  # every daughter of a cascade asks
def _of_whole_loop(loop: FourierLoop) -> tuple[np.ndarray, np.ndarray, bool]:
    batch = as_batch(loop)
    _, complete, roots = count_cusps(*batch)
    roots = roots[np.abs(roots[:, H]) <= MOST_H]
    u = np.concatenate([roots[:, X] + mirror * math.pi for mirror in range(batch.step)])
    t, errors = (
        np.tile(each, batch.step) for each in (roots[:, T], roots[:, ERROR + X] + roots[:, ERROR + Y])
    )
    halves = ((loop.a, u), (loop.b, u + 2 * t))
    curvatures = [np.linalg.norm(fourier_sum(*half, derivative=1), axis=-1) for half in halves]
    rows = np.column_stack([u, t, loop.b_prime(u + 2 * t), *curvatures])
    return rows, 2 * errors + _ARC_ROUNDING, bool(complete[0])
