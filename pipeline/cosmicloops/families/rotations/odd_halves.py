"""The Fourier vectors of odd-harmonic halves, from the angles of their rotations."""

import numpy as np

from cosmicloops.compiled.jit import entry, kernel
from cosmicloops.compiled.lanes import WIDTH, load, new_rows, spread, store
from cosmicloops.families.rotations.recurrence import Curves, clear, copy_lanes, new_curves, rotate
from cosmicloops.loops.batch import LoopBatch


def batch_of_angles(angles_a: np.ndarray, angles_b: np.ndarray, tilts: np.ndarray) -> LoopBatch:
    count = len(tilts)
    series = np.zeros((count, 2, max(angles_a.shape[1], angles_b.shape[1]) + 1, 2, 3))
    _fill_halves(np.ascontiguousarray(angles_a), np.ascontiguousarray(tilts), series, 0)
    _fill_halves(np.ascontiguousarray(angles_b), np.zeros(count), series, 1)
    return LoopBatch(series, np.zeros((count, 3)), 2)


@entry
def _fill_halves(angles: np.ndarray, tilts: np.ndarray, series: np.ndarray, side: int) -> None:
    count, factors, _ = angles.shape
    harmonic = 2 * factors + 1
    curves = new_curves(harmonic)
    by_lane = new_rows(2 * factors + 1)
    for first in range(0, count, WIDTH):
        lanes = min(WIDTH, count - first)
        for index in range(lanes):
            for factor in range(factors):
                by_lane[2 * factor, index] = angles[first + index, factor, 0]
                by_lane[2 * factor + 1, index] = angles[first + index, factor, 1]
            by_lane[2 * factors, index] = tilts[first + index]
        origin = _multiply_out(curves, by_lane, harmonic)
        copy_lanes(curves, origin, range(1, harmonic + 1, 2), series[first:], side)


@kernel
def _multiply_out(curves: Curves, angles: np.ndarray, harmonic: int) -> int:
    """Build the halves whose rows of angles are θ₃, φ₃, θ₅, …, tilt. Returns the origin."""
    clear(curves)
    origin = 2 * harmonic
    store(curves.w_real, origin + 1, spread(1.0))  # R_z(u) x̂
    for top in range(1, harmonic, 2):
        rotate(curves, origin, range(1, top + 1, 2), load(angles, top - 1), load(angles, top))
        origin -= 2  # R_z(2u)
    rotate(curves, origin, range(1, harmonic + 1, 2), spread(0.0), load(angles, harmonic - 1))
    return origin
