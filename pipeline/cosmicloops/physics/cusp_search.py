"""Finding the cusps of a loop, where a′(u) = −b′(v), as a table of numbers.

The functions work on a loop's *piece*, which is its bare string, either smooth or polygonal (loops/piece.py).
The *first loop* is the loop from which a daughter descends. A piece's *age* is the time since its birth, and
u = σ − age and v = σ + age.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cosmicloops.loops.arcs import from_first_loop
from cosmicloops.loops.batch import LoopBatch, as_batch
from cosmicloops.loops.fourier import FourierLoop, fourier_sum, lengths
from cosmicloops.loops.interface import Loops, piece_of
from cosmicloops.loops.piece import Piece, PolygonPiece, SmoothPiece
from cosmicloops.search.polygon.cusps import polygon_cusps
from cosmicloops.search.smooth.cusp_equation import MAX_H, count_cusps
from cosmicloops.search.subdivision import X_ERROR, Y_ERROR, H, T, X

# a bound on the rounding error in locating a cusp along a daughter's arcs
_ARC_ROUNDING = 1e-13


class CuspRows(NamedTuple):
    """The cusps of a piece, and whether it is proved that there are no others.

    Each cusp has a row of eight numbers: u, the age, the three components of the cusp's direction, |a″|,
    |b″|, and the sine of the angle between a″ and b″.
    """

    rows: np.ndarray
    complete: bool


def cusp_rows_of(piece: Piece) -> CuspRows:
    return _polygon_cusp_rows(piece) if isinstance(piece, PolygonPiece) else _smooth_cusp_rows(piece)


def batch_cusps(loops: Loops) -> tuple[np.ndarray, np.ndarray]:
    """Return each loop's number of proved cusps, and whether it is proved that the loop has no others."""
    if isinstance(loops, LoopBatch):
        counts, complete, _ = count_cusps(*loops)
        return counts, complete
    cusps = [cusp_rows_of(piece_of(loop)) for loop in loops]
    counts = np.array([len(each.rows) for each in cusps])
    complete = np.array([each.complete for each in cusps])
    return counts, complete


def _polygon_cusp_rows(piece: PolygonPiece) -> CuspRows:
    rows, complete = polygon_cusps(piece)
    u, v = rows[:, :2].T
    rows[:, 1] = (v - u) % piece.length / 2  # Replace the column of v with the age.
    return CuspRows(rows, complete)


def _smooth_cusp_rows(piece: SmoothPiece) -> CuspRows:
    """Return the cusps of a smooth piece.

    A daughter's halves consist of arcs of the first loop's halves. The daughter therefore inherits a cusp of
    the first loop if its arcs contain both the u and the v of that cusp.
    """
    rows, errors, complete = _first_loop_cusp_rows(piece.loop)
    if not piece.kinks:
        return CuspRows(rows, complete)
    first_loop_u, first_loop_age = rows[:, :2].T
    # Convert the first loop's u and v to the daughter's own.
    u, margin_a = from_first_loop(piece.a, first_loop_u)
    v, margin_b = from_first_loop(piece.b, first_loop_u + 2 * first_loop_age)
    margin = np.minimum(margin_a, margin_b)  # how far each cusp is inside the arcs; negative if outside
    age = (v - u) % piece.length / 2
    daughter_rows = np.column_stack([u, age, rows[:, 2:]])
    is_at_a_kink = np.abs(margin) <= errors
    return CuspRows(daughter_rows[margin > errors], complete and not is_at_a_kink.any())


@lru_cache(maxsize=4)  # All the daughters of a cascade share the same first loop.
def _first_loop_cusp_rows(loop: FourierLoop) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return a first loop's cusp rows, the error in each cusp's u and v, and whether the list is complete."""
    batch = as_batch(loop)
    _, complete, roots = count_cusps(*batch)
    # The search solves a′(x) + (1 + h) b′(y) = 0, where x is u, y is v and h is a dummy unknown. Only the
    # roots with h near 0 are cusps. search/subdivision.py defines the columns of `roots`.
    roots = roots[np.abs(roots[:, H]) <= MAX_H]
    # `batch.step` is 2 for an odd loop, and 1 otherwise. Each root of an odd loop also stands for a mirror
    # image of the cusp, at u + π.
    u = np.concatenate([roots[:, X] + mirror * math.pi for mirror in range(batch.step)])
    t = np.tile(roots[:, T], batch.step)
    x_errors = roots[:, X_ERROR]
    y_errors = roots[:, Y_ERROR]
    errors = np.tile(x_errors + y_errors, batch.step)
    # The series `loop.a` and `loop.b` are those of a′ and b′, so one derivative gives a″ and b″.
    a_second_derivative = fourier_sum(loop.a, u, derivative=1)
    b_second_derivative = fourier_sum(loop.b, u + 2 * t, derivative=1)
    a_curvature, b_curvature = np.linalg.norm([a_second_derivative, b_second_derivative], axis=-1)
    sine = lengths(np.cross(a_second_derivative, b_second_derivative)) / (a_curvature * b_curvature)
    rows = np.column_stack([u, t, loop.b_prime(u + 2 * t), a_curvature, b_curvature, sine])
    return rows, 2 * errors + _ARC_ROUNDING, bool(complete[0])
