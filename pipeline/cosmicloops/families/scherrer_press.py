"""Polygons inscribed in random Fourier curves, after "type A" of Scherrer and Press (1989)."""

from typing import Annotated

import numpy as np
from pydantic import Field

from cosmicloops.families.base import UnequalHalves
from cosmicloops.loops.polygon import Polygon, closed_polygon
from cosmicloops.loops.polygon_half import MAX_SEGMENTS
from cosmicloops.support.settings import Whole

# To measure its arc length, a curve is sampled at a number of points that meets both of these minimums.
_POINTS_PER_SEGMENT = 8
_POINTS_PER_MODE = 256


class ScherrerPress(UnequalHalves):
    name = "scherrer_press"
    stream = 4
    size_label = "modes N"
    draws_polygons = True

    segments: Annotated[Whole, Field(ge=3, le=MAX_SEGMENTS)] = Field(
        600, description=f"The straight segments in each half, from 3 to {MAX_SEGMENTS:,}."
    )

    @property
    def title(self) -> str:
        return f"Scherrer–Press loops, {self.sizes_text} modes, {self.segments} segments"

    def terms(self, size: int) -> int:
        return max(*self.halves(size), self.segments)

    def uniforms_per_loop(self, size: int) -> int:
        return 6 * sum(self.halves(size))

    def loops_from(self, uniforms: np.ndarray, size: int) -> list[Polygon]:
        """Make one loop from each row of `uniforms`, which gives each mode's amplitude cₘ and phase φₘ.

        Each component x, y or z of each of the curves a and b is Σ cₘ cos(ms + φₘ). These smooth curves do
        not depend on `segments`, which sets only how finely the polygon follows them.
        """
        amplitudes, phases = np.moveaxis(uniforms.reshape(len(uniforms), -1, 3, 2), -1, 0)
        loops = []
        for modes in amplitudes * np.exp(2j * np.pi * phases):
            a = _steps(modes[:size], self.segments)
            b = _steps(modes[size:], self.segments)
            loops.append(closed_polygon(a, b))
        return loops


def _steps(modes: np.ndarray, segments: int) -> np.ndarray:
    """Divide a closed curve into `segments` arcs of equal length, and return their chords.

    `modes` holds the curve's complex Fourier coefficients, with the shape (modes, 3).
    """
    min_points = max(_POINTS_PER_SEGMENT * segments, _POINTS_PER_MODE * len(modes))
    points = 2 ** int(np.ceil(np.log2(min_points)))
    curve = np.fft.irfft(np.vstack([np.zeros(3), modes]).T, points)  # shape (3, points)
    curve = np.hstack([curve, curve[:, :1]])  # Repeat the first point, to close the curve.
    distances = np.sqrt((np.diff(curve) ** 2).sum(axis=0))
    arc_lengths = np.concatenate([[0], np.cumsum(distances)])
    at_corners = np.linspace(0, arc_lengths[-1], segments + 1)
    corners = np.array([np.interp(at_corners, arc_lengths, axis) for axis in curve])
    return np.diff(corners).T
