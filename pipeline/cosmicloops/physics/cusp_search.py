"""Finding the places where a′(u) = −b′(v) in a piece of either kind, as rows of numbers."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cosmicloops.loops.arcs import along_arcs
from cosmicloops.loops.batch import LoopBatch, as_batch
from cosmicloops.loops.fourier import FourierLoop, fourier_sum, lengths
from cosmicloops.loops.interface import Loops, piece_of
from cosmicloops.loops.piece import Piece, PolygonPiece, SmoothPiece
from cosmicloops.search.polygon.cusps import polygon_cusps
from cosmicloops.search.smooth.cusp_equation import MOST_H, count_cusps
from cosmicloops.search.subdivision import ERROR, H, T, X, Y

_ARC_ROUNDING = 1e-13


class CuspRows(NamedTuple):
    """The cusps of a piece, and whether it is proved that there are no others.

    Each cusp has a row of eight numbers: u, the age, the three components of the direction, |a″|, |b″|, and
    the sine of the angle between a″ and b″.
    """

    rows: np.ndarray
    complete: bool


def cusp_rows_of(piece: Piece) -> CuspRows:
    return _of_polygon(piece) if isinstance(piece, PolygonPiece) else _of_smooth(piece)


def batch_cusps(loops: Loops) -> tuple[np.ndarray, np.ndarray]:
    """Return each loop's number of proved cusps, and whether it is proved that the loop has no others."""
    if isinstance(loops, LoopBatch):
        counts, complete, _ = count_cusps(*loops)
        return counts, complete
    found = [cusp_rows_of(piece_of(loop)) for loop in loops]
    counts = np.array([len(each.rows) for each in found])
    complete = np.array([each.complete for each in found])
    return counts, complete


def _of_polygon(piece: PolygonPiece) -> CuspRows:
    rows, complete = polygon_cusps(piece)
    u, v = rows[:, :2].T
    rows[:, 1] = (v - u) % piece.length / 2  # The age takes the place of v.
    return CuspRows(rows, complete)


def _of_smooth(piece: SmoothPiece) -> CuspRows:
    """Return the cusps of a smooth piece.

    A daughter has a cusp of the first loop if it has kept both the u and the v of that cusp.
    """
    rows, errors, complete = _of_whole_loop(piece.loop)
    if not piece.kinks:
        return CuspRows(rows, complete)
    first_u, first_age = rows[:, :2].T
    u, room_a = along_arcs(piece.a, first_u)
    v, room_b = along_arcs(piece.b, first_u + 2 * first_age)
    room = np.minimum(room_a, room_b)  # how far each cusp is inside the daughter's arcs
    age = (v - u) % piece.length / 2
    own = np.column_stack([u, age, rows[:, 2:]])
    is_at_a_kink = np.abs(room) <= errors
    return CuspRows(own[room > errors], complete and not is_at_a_kink.any())


@lru_cache(maxsize=4)  # Every daughter of a cascade asks for the same first loop.
def _of_whole_loop(loop: FourierLoop) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return the rows of a first loop's cusps, the error of each place, and whether there are no others."""
    batch = as_batch(loop)
    _, complete, roots = count_cusps(*batch)
    roots = roots[np.abs(roots[:, H]) <= MOST_H]
    # An odd loop has a step of 2. Each of its roots also stands for a mirror image, at u + π.
    u = np.concatenate([roots[:, X] + mirror * math.pi for mirror in range(batch.step)])
    t = np.tile(roots[:, T], batch.step)
    errors = np.tile(roots[:, ERROR + X] + roots[:, ERROR + Y], batch.step)
    a_bend = fourier_sum(loop.a, u, derivative=1)
    b_bend = fourier_sum(loop.b, u + 2 * t, derivative=1)
    a_curvature, b_curvature = np.linalg.norm([a_bend, b_bend], axis=-1)
    sine = lengths(np.cross(a_bend, b_bend)) / (a_curvature * b_curvature)
    rows = np.column_stack([u, t, loop.b_prime(u + 2 * t), a_curvature, b_curvature, sine])
    return rows, 2 * errors + _ARC_ROUNDING, bool(complete[0])
