"""Loops whose halves are closed Gaussian random walks."""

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
        return 6 * sum(self.halves(size))

    def loops_from(self, uniforms: np.ndarray, size: int) -> list[Polygon]:
        """Each half is Gaussian steps less their mean. Two uniforms make one Gaussian, by Box and Muller."""
        first, second = np.moveaxis(uniforms.reshape(len(uniforms), -1, 3, 2), -1, 0)
        steps = np.sqrt(-2 * np.log1p(-first)) * np.cos(2 * np.pi * second)
        halves = (half - half.mean(axis=1, keepdims=True) for half in np.split(steps, [size], axis=1))
        return [closed_polygon(a, b) for a, b in zip(*halves, strict=True)]
