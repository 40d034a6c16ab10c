"""Loops from the full product of rotations of Siemens and Kibble (1994), §2, even harmonics included."""

import numpy as np

from cosmicloops.families.base import Angles, UnequalHalves
from cosmicloops.loops.batch import LoopBatch


class General(UnequalHalves):
    name = "general"
    stream = 2

    angles: Angles = "flat"

    @property
    def title(self) -> str:
        return f"{self.sizes_text} general loops, {self.angles} angles"

    def uniforms_per_loop(self, size: int) -> int:
        from cosmicloops.families.rotations.closed_halves import uniforms_per_loop

        return uniforms_per_loop(*self.halves(size))

    def loops_from(self, uniforms: np.ndarray, size: int) -> LoopBatch:
        from cosmicloops.families.rotations.closed_halves import draw

        return draw(uniforms, *self.halves(size), isotropic=self.angles == "isotropic")
