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
    """A row for each cusp: u, the age, the direction, |a″|, |b″|, and the sine of the angle between those."""

    rows: np.ndarray
    complete: bool


def cusp_rows_of(piece: Piece) -> CuspRows:
    return _of_polygon(piece) if isinstance(piece, PolygonPiece) else _of_smooth(piece)


def batch_cusps(loops: Loops) -> tuple[np.ndarray, np.ndarray]:
    """Each loop's number of proved cusps, and whether that is all of them."""
    if isinstance(loops, LoopBatch):
        return count_cusps(*loops)[:2]
    found = [cusp_rows_of(piece_of(loop)) for loop in loops]
    return np.array([len(each.rows) for each in found]), np.array([each.complete for each in found])


def _of_polygon(piece: PolygonPiece) -> CuspRows:
    rows, complete = polygon_cusps(piece)
    rows[:, 1] = (rows[:, 1] - rows[:, 0]) % piece.length / 2
    return CuspRows(rows, complete)


def _of_smooth(piece: SmoothPiece) -> CuspRows:
    """A daughter has those cusps of the first loop whose u and v it has both kept."""
    rows, errors, complete = _of_whole_loop(piece.loop)
    if not piece.kinks:
        return CuspRows(rows, complete)
    u, room_a = along_arcs(piece.a, rows[:, 0])
    v, room_b = along_arcs(piece.b, rows[:, 0] + 2 * rows[:, 1])
    room = np.minimum(room_a, room_b)
    own = np.column_stack([u, (v - u) % piece.length / 2, rows[:, 2:]])
    return CuspRows(own[room > errors], complete and not (np.abs(room) <= errors).any())


@lru_cache(maxsize=4)  # every daughter of a cascade asks
def _of_whole_loop(loop: FourierLoop) -> tuple[np.ndarray, np.ndarray, bool]:
    batch = as_batch(loop)
    _, complete, roots = count_cusps(*batch)
    roots = roots[np.abs(roots[:, H]) <= MOST_H]
    u = np.concatenate([roots[:, X] + mirror * math.pi for mirror in range(batch.step)])
    t, errors = (
        np.tile(each, batch.step) for each in (roots[:, T], roots[:, ERROR + X] + roots[:, ERROR + Y])
    )
    a_bend = fourier_sum(loop.a, u, derivative=1)
    b_bend = fourier_sum(loop.b, u + 2 * t, derivative=1)
    a_curvature, b_curvature = np.linalg.norm([a_bend, b_bend], axis=-1)
    sine = lengths(np.cross(a_bend, b_bend)) / (a_curvature * b_curvature)
    rows = np.column_stack([u, t, loop.b_prime(u + 2 * t), a_curvature, b_curvature, sine])
    return rows, 2 * errors + _ARC_ROUNDING, bool(complete[0])
