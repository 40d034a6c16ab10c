"""Polygons inscribed in random Fourier curves, after "type A" of Scherrer and Press (1989)."""

import numpy as np

from cosmicloops.loops.polygon import Polygon, closed_polygon

# Arc length is summed over this many points for each segment, or for each mode if that is more.
_POINTS_PER_SEGMENT = 8
_POINTS_PER_MODE = 256


def uniforms_per_loop(modes_a: int, modes_b: int) -> int:
    return 6 * (modes_a + modes_b)


def draw(uniforms: np.ndarray, modes_a: int, modes_b: int, *, segments: int) -> list[Polygon]:
    """Each component of each half is Σ cₘ cos(ms + φₘ). The curves do not depend on `segments`."""
    sizes, phases = np.moveaxis(uniforms.reshape(len(uniforms), -1, 3, 2), -1, 0)
    modes = sizes * np.exp(2j * np.pi * phases)
    return [closed_polygon(*(_steps(half, segments) for half in np.split(each, [modes_a]))) for each in modes]


def _steps(modes: np.ndarray, segments: int) -> np.ndarray:
    """The chords of equal arcs."""
    points = 2 ** int(np.ceil(np.log2(max(_POINTS_PER_SEGMENT * segments, _POINTS_PER_MODE * len(modes)))))
    curve = np.fft.irfft(np.vstack([np.zeros(3), modes]).T, points)
    curve = np.hstack([curve, curve[:, :1]])
    arcs = np.concatenate([[0], np.cumsum(np.sqrt((np.diff(curve) ** 2).sum(axis=0)))])
    corners = np.array([np.interp(np.linspace(0, arcs[-1], segments + 1), arcs, axis) for axis in curve])
    return np.diff(corners).T
