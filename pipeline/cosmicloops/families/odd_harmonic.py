"""The N/M odd-harmonic loops of Siemens and Kibble (1994), §3."""

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.families.base import Angles, UnequalHalves
from cosmicloops.loops.batch import LoopBatch
from cosmicloops.loops.smooth import MAX_HARMONIC, Loop, only_loop
from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import finite_array, finite_number


class OddHarmonic(UnequalHalves):
    name, stream = "odd_harmonic", 0
    odd_only = can_be_guided = True

    angles: Angles = "flat"

    @property
    def title(self) -> str:
        return f"{self.sizes_text} odd-harmonic loops, {self.angles} angles"

    def uniforms_per_loop(self, size: int) -> int:
        return sum(self.halves(size)) - 1

    def loops_from(self, uniforms: np.ndarray, size: int) -> LoopBatch:
        """A row holds (θ, φ) pairs for a′, then for b′, and then the tilt."""
        from cosmicloops.families.rotations.odd_halves import batch_of_angles
        from cosmicloops.families.rotations.recurrence import azimuthal

        isotropic = self.angles == "isotropic"
        phis = azimuthal(uniforms[:, 1::2], isotropic=isotropic)
        angles = np.stack([np.pi * uniforms[:, :-1:2], phis], axis=-1)
        tilts = azimuthal(uniforms[:, -1], isotropic=isotropic)
        return batch_of_angles(angles[:, : size // 2], angles[:, size // 2 :], tilts)


def odd_harmonic_loop(
    *, theta_a: ArrayLike, phi_a: ArrayLike, tilt: float, theta_b: ArrayLike, phi_b: ArrayLike
) -> Loop:
    """The loop with a′ = R_x(tilt) R_z(2u) ρ_N … R_z(2u) ρ₃ R_z(u) x̂, and b′ likewise with no tilt.

    The angles are those of ρ₃, ρ₅, … in that order, so a half with k of each reaches harmonic 2k + 1.
    """
    from cosmicloops.families.rotations.odd_halves import batch_of_angles

    a, b = _angle_pairs("a", theta_a, phi_a), _angle_pairs("b", theta_b, phi_b)
    batch = batch_of_angles(a[None], b[None], np.array([finite_number("tilt", tilt)]) % (2 * np.pi))
    return only_loop(batch, 2 * len(a) + 1, 2 * len(b) + 1)


def _angle_pairs(half: str, theta: ArrayLike, phi: ArrayLike) -> np.ndarray:
    thetas, phis = np.atleast_1d(finite_array(f"theta_{half}", theta), finite_array(f"phi_{half}", phi))
    if thetas.ndim != 1 or thetas.shape != phis.shape:
        raise InputError(f"theta_{half} and phi_{half} must be flat lists of the same length.")
    if 2 * len(thetas) + 1 > MAX_HARMONIC:
        raise InputError(f"theta_{half} has {len(thetas)} angles; the limit is {MAX_HARMONIC // 2}.")
    return np.stack([thetas, phis], axis=-1) % (2 * np.pi)
