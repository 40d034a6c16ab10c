"""Loops from the full product of rotations of Siemens and Kibble (1994), §2, even harmonics included.

Each unit tangent, a′ or b′, is a product of random rotations applied to a fixed vector.
`rotations/closed_halves.py` builds the loops.
"""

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
