"""Building loops that have only odd harmonics, from the angles of their rotations.

The docstring of `odd_harmonic_loop` gives the formula for the tangents of the two halves, a and b.
"""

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
    """Return a batch of odd loops, given the angles of their rotations.

    `angles_a` and `angles_b` have the shape (loops, rotations, 2), and hold θ and φ. `tilts` holds the angle
    by which each loop's a is rotated about the x axis.
    """
    count = len(tilts)
    terms = max(angles_a.shape[1], angles_b.shape[1]) + 1
    series = np.zeros((count, 2, terms, 2, 3))  # `LoopBatch` explains the axes.
    # Fill in side 0, which is a, and then side 1, which is b and has no tilt.
    _fill_halves(np.ascontiguousarray(angles_a), np.ascontiguousarray(tilts), series, 0)
    _fill_halves(np.ascontiguousarray(angles_b), np.zeros(count), series, 1)
    return LoopBatch(series, drift=np.zeros((count, 3)), step=2)


@entry
def _fill_halves(angles: np.ndarray, tilts: np.ndarray, series: np.ndarray, side: int) -> None:
    """Fill in one half of every loop of `series`, eight loops at a time. `side` is 0 for a and 1 for b."""
    count, rotations, _ = angles.shape
    harmonic = 2 * rotations + 1
    curves = new_curves(harmonic)
    angles_by_lane = new_rows(2 * rotations + 1)  # θ and φ for each rotation, and then the tilt
    for first in range(0, count, WIDTH):
        lanes = min(WIDTH, count - first)
        for index in range(lanes):
            for rotation in range(rotations):
                angles_by_lane[2 * rotation, index] = angles[first + index, rotation, 0]
                angles_by_lane[2 * rotation + 1, index] = angles[first + index, rotation, 1]
            angles_by_lane[2 * rotations, index] = tilts[first + index]
        origin = _multiply_out(curves, angles_by_lane, harmonic)
        copy_lanes(curves, origin, range(1, harmonic + 1, 2), series[first:], side)


@kernel
def _multiply_out(curves: Curves, angles: np.ndarray, harmonic: int) -> int:
    """Expand the product of rotations into `curves` for eight halves, and return the origin of `curves`.

    `angles` has the rows θ₃, φ₃, θ₅, φ₅, …, tilt, and a column for each half. The origin is the row that
    holds the zero frequency (see `recurrence.py`).
    """
    clear(curves)
    origin = 2 * harmonic
    store(curves.w_real, origin + 1, spread(1.0))  # Start from the circle R_z(u) x̂.
    # `top` is the highest harmonic so far. Each rotation raises it by two and takes two rows of angles, so it
    # also serves to find those rows.
    for top in range(1, harmonic, 2):
        theta = load(angles, top - 1)
        phi = load(angles, top)
        rotate(curves, origin, range(1, top + 1, 2), theta, phi)
        origin -= 2  # Moving the origin applies R_z(2u).
    # Apply the tilt, using ρ(0, tilt) = R_x(tilt).
    tilt = load(angles, harmonic - 1)  # the last row
    rotate(curves, origin, range(1, harmonic + 1, 2), spread(0.0), tilt)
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
        The same angles for the half b, which may have a different number of rotations.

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
    return only_loop(batch, harmonic_a=2 * len(a) + 1, harmonic_b=2 * len(b) + 1)


def _angle_pairs(half: str, theta: ArrayLike, phi: ArrayLike) -> np.ndarray:
    """Check a user's angles for one half, and return them as rows (θ, φ)."""
    thetas, phis = np.atleast_1d(finite_array(f"theta_{half}", theta), finite_array(f"phi_{half}", phi))
    if thetas.ndim != 1 or thetas.shape != phis.shape:
        raise InputError(f"theta_{half} and phi_{half} must be flat lists of the same length.")
    if 2 * len(thetas) + 1 > MAX_HARMONIC:
        raise InputError(f"theta_{half} has {len(thetas)} angles; the limit is {MAX_HARMONIC // 2}.")
    return np.stack([thetas, phis], axis=-1) % (2 * np.pi)
