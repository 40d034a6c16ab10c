"""Odd-harmonic halves and loops, from the angles of their rotations."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.compiled.jit import entry, kernel
from cosmicloops.compiled.lanes import WIDTH, load, new_rows, spread, store
from cosmicloops.families.rotations.recurrence import Curves, clear, copy_lanes, new_curves, rotate
from cosmicloops.loops.batch import LoopBatch
from cosmicloops.loops.smooth import MAX_HARMONIC, Loop, only_loop
from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import finite_array, finite_number


def batch_of_angles(angles_a: np.ndarray, angles_b: np.ndarray, tilts: np.ndarray) -> LoopBatch:
    """Return a batch of odd loops, from their tilts and each half's `angles[loop, rotation, θ or φ]`."""
    count = len(tilts)
    terms = max(angles_a.shape[1], angles_b.shape[1]) + 1
    series = np.zeros((count, 2, terms, 2, 3))
    _fill_halves(np.ascontiguousarray(angles_a), np.ascontiguousarray(tilts), series, 0)
    _fill_halves(np.ascontiguousarray(angles_b), np.zeros(count), series, 1)
    return LoopBatch(series, drift=np.zeros((count, 3)), step=2)


@entry
def _fill_halves(angles: np.ndarray, tilts: np.ndarray, series: np.ndarray, side: int) -> None:
    """Fill in one half of every loop of `series`, eight loops at a time. `side` is 0 for a and 1 for b."""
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
    """Build in `curves` the halves whose rows of angles are θ₃, φ₃, θ₅, …, tilt, and return the origin."""
    clear(curves)
    origin = 2 * harmonic
    store(curves.w_real, origin + 1, spread(1.0))  # R_z(u) x̂
    for top in range(1, harmonic, 2):
        rotate(curves, origin, range(1, top + 1, 2), load(angles, top - 1), load(angles, top))
        origin -= 2  # R_z(2u)
    rotate(curves, origin, range(1, harmonic + 1, 2), spread(0.0), load(angles, harmonic - 1))
    return origin


def odd_harmonic_loop(
    *, theta_a: ArrayLike, phi_a: ArrayLike, tilt: float, theta_b: ArrayLike, phi_b: ArrayLike
) -> Loop:
    """Build one of the loops of Siemens and Kibble (1994), from the angles of its rotations.

    With ρ(θ, φ) = Rz(−θ) Rx(φ) Rz(θ), its halves have these unit tangents::

        a′ = Rx(tilt) Rz(2u) ρ_N … Rz(2u) ρ₃ Rz(u) x̂
        b′ =          Rz(2v) ρ_M … Rz(2v) ρ₃ Rz(v) x̂

    Each rotation ρ adds one odd harmonic, so a half with k rotations reaches the harmonic 2k + 1.

    Parameters
    ----------
    theta_a, phi_a : array_like, shape (k,)
        The angles θ and φ of ρ₃, ρ₅, … in the half a, in radians. There may be from 0 to 500 of each.
    tilt : float
        The angle by which the half a is turned about the x axis, in radians.
    theta_b, phi_b : array_like, shape (m,)
        The same angles for the half b, which may have another number of them.

    Returns
    -------
    Loop
        A loop at rest, of length 2π.

    Examples
    --------
    >>> cl.odd_harmonic_loop(theta_a=[1], phi_a=[3], tilt=1, theta_b=[2], phi_b=[2])
    <Loop with 3/3 harmonics>
    """
    a = _angle_pairs("a", theta_a, phi_a)
    b = _angle_pairs("b", theta_b, phi_b)
    tilts = np.array([finite_number("tilt", tilt)]) % (2 * np.pi)
    batch = batch_of_angles(a[None], b[None], tilts)
    return only_loop(batch, 2 * len(a) + 1, 2 * len(b) + 1)


def _angle_pairs(half: str, theta: ArrayLike, phi: ArrayLike) -> np.ndarray:
    """Check a user's angles for one half, and return them as rows (θ, φ)."""
    thetas, phis = np.atleast_1d(finite_array(f"theta_{half}", theta), finite_array(f"phi_{half}", phi))
    if thetas.ndim != 1 or thetas.shape != phis.shape:
        raise InputError(f"theta_{half} and phi_{half} must be flat lists of the same length.")
    if 2 * len(thetas) + 1 > MAX_HARMONIC:
        raise InputError(f"theta_{half} has {len(thetas)} angles; the limit is {MAX_HARMONIC // 2}.")
    return np.stack([thetas, phis], axis=-1) % (2 * np.pi)
