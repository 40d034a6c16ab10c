"""Loops whose halves are closed Gaussian random walks."""

import numpy as np

from cosmicloops.loops.polygon import Polygon, closed_polygon


def uniforms_per_loop(steps_a: int, steps_b: int) -> int:
    return 6 * (steps_a + steps_b)


def draw(uniforms: np.ndarray, steps_a: int, steps_b: int, *, segments: int | None) -> list[Polygon]:
    """Each half is Gaussian steps less their mean. Two uniforms make one Gaussian, by Box and Muller."""
    first, second = np.moveaxis(uniforms.reshape(len(uniforms), -1, 3, 2), -1, 0)
    steps = np.sqrt(-2 * np.log1p(-first)) * np.cos(2 * np.pi * second)
    halves = (half - half.mean(axis=1, keepdims=True) for half in np.split(steps, [steps_a], axis=1))
    return [closed_polygon(a, b) for a, b in zip(*halves, strict=True)]
