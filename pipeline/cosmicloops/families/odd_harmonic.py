"""The N/M odd-harmonic loops of Siemens and Kibble (1994), §3.

An N/M loop has harmonics up to N in its tangent a′, and up to M in b′. Each tangent is a product of random
rotations, and a rotation has two angles θ and φ. A last angle, the *tilt*, rotates a′ about the x axis.
`odd_harmonic_loop` in `rotations/odd_halves.py` gives the formula.
"""

import numpy as np

from cosmicloops.families.base import Angles, UnequalHalves
from cosmicloops.loops.batch import LoopBatch


class OddHarmonic(UnequalHalves):
    name = "odd_harmonic"
    stream = 0
    odd_only = True
    can_be_guided = True

    angles: Angles = "flat"

    @property
    def title(self) -> str:
        return f"{self.sizes_text} odd-harmonic loops, {self.angles} angles"

    def uniforms_per_loop(self, size: int) -> int:
        # A half whose highest harmonic is N has (N − 1)/2 rotations, and so N − 1 angles. With the tilt, a
        # loop has (N − 1) + (M − 1) + 1 angles.
        return sum(self.halves(size)) - 1

    def loops_from(self, uniforms: np.ndarray, size: int) -> LoopBatch:
        """Make one loop from each row of `uniforms`.

        A row gives the (θ, φ) pairs of a′, then the pairs of b′, and finally the tilt.
        """
        # These imports are delayed because they load numba.
        from cosmicloops.families.rotations.odd_halves import batch_of_angles
        from cosmicloops.families.rotations.recurrence import azimuthal

        isotropic = self.angles == "isotropic"
        thetas = np.pi * uniforms[:, :-1:2]
        phis = azimuthal(uniforms[:, 1::2], isotropic=isotropic)
        angles = np.stack([thetas, phis], axis=-1)  # shape (loops, rotations, 2)
        tilts = azimuthal(uniforms[:, -1], isotropic=isotropic)
        rotations_in_a = size // 2
        return batch_of_angles(angles[:, :rotations_in_a], angles[:, rotations_in_a:], tilts)
