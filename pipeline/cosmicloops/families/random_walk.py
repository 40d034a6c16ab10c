"""Loops whose halves are closed Gaussian random walks.

The *halves* are the two curves a and b whose mean is the string. They have straight steps, so each loop is a
polygon.
"""

import numpy as np

from cosmicloops.families.base import UnequalHalves
from cosmicloops.loops.polygon import Polygon, closed_polygon


class RandomWalk(UnequalHalves):
    name = "random_walk"
    stream = 3
    size_label = "segments in a half, N"
    least_size = 2
    draws_polygons = True

    @property
    def title(self) -> str:
        return f"Random walks of {self.sizes_text} segments"

    def uniforms_per_loop(self, size: int) -> int:
        return 6 * sum(self.halves(size))  # Each step has three components, and each needs two uniforms.

    def loops_from(self, uniforms: np.ndarray, size: int) -> list[Polygon]:
        """Make one loop from each row of `uniforms`.

        The steps of each half are Gaussian, and their mean is subtracted so that the half closes.
        """
        # The Box–Muller transform makes one Gaussian from each pair of uniforms.
        pairs = uniforms.reshape(len(uniforms), -1, 3, 2)  # shape (loops, steps, 3 axes, 2 uniforms)
        radii = np.sqrt(-2 * np.log1p(-pairs[..., 0]))
        steps = radii * np.cos(2 * np.pi * pairs[..., 1])
        steps_a, steps_b = np.split(steps, [size], axis=1)
        steps_a = steps_a - steps_a.mean(axis=1, keepdims=True)
        steps_b = steps_b - steps_b.mean(axis=1, keepdims=True)
        return [closed_polygon(a, b) for a, b in zip(steps_a, steps_b, strict=True)]
