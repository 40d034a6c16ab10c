"""The N/M odd-harmonic loops of Siemens and Kibble (1994), §3."""

import numpy as np

from cosmicloops.families.base import Angles, UnequalHalves
from cosmicloops.loops.batch import LoopBatch


class OddHarmonic(UnequalHalves):
    name = "odd_harmonic"
    stream = 0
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
