"""Polygons inscribed in random Fourier curves, after "type A" of Scherrer and Press (1989)."""

from typing import Annotated

import numpy as np
from pydantic import Field

from cosmicloops.families.base import UnequalHalves
from cosmicloops.loops.polygon import Polygon, closed_polygon
from cosmicloops.loops.polygon_half import MAX_SEGMENTS
from cosmicloops.support.settings import Whole

# The arc length of a curve is measured from samples. There are at least this many for each segment of the
# polygon, and for each Fourier mode of the curve.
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
        return 6 * sum(self.halves(size))  # Each mode has an amplitude and a phase for each of x, y and z.

    def loops_from(self, uniforms: np.ndarray, size: int) -> list[Polygon]:
        """Make one loop from each row of `uniforms`, which gives each mode's amplitude cₘ and phase φₘ.

        Each component x, y or z of the curves a and b is a sum Σ cₘ cos(ms + φₘ), where s runs from 0 to 2π.
        These smooth curves do not depend on `segments`, which sets only how finely the polygon follows them.
        """
        pairs = uniforms.reshape(len(uniforms), -1, 3, 2)  # shape (loops, modes, 3 axes, 2 uniforms)
        amplitudes = pairs[..., 0]
        phases = pairs[..., 1]  # as fractions of a turn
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
    points = 2 ** int(np.ceil(np.log2(min_points)))  # the next power of two
    spectrum = np.vstack([np.zeros(3), modes])  # The constant term is zero.
    curve = np.fft.irfft(spectrum.T, n=points)  # shape (3, points)
    curve = np.hstack([curve, curve[:, :1]])  # Repeat the first point, to close the curve.
    distances = np.sqrt((np.diff(curve) ** 2).sum(axis=0))
    arc_lengths = np.concatenate([[0], np.cumsum(distances)])
    corner_arc_lengths = np.linspace(0, arc_lengths[-1], segments + 1)
    corners = np.array([np.interp(corner_arc_lengths, arc_lengths, component) for component in curve])
    return np.diff(corners).T
