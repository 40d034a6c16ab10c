"""Polygons inscribed in random Fourier curves, after "type A" of Scherrer and Press (1989)."""

from typing import Annotated

import numpy as np
from pydantic import Field

from cosmicloops.families.base import UnequalHalves
from cosmicloops.loops.polygon import Polygon, closed_polygon
from cosmicloops.loops.polygon_half import MAX_SEGMENTS
from cosmicloops.support.settings import Whole

# Arc length is summed over this many points for each segment, or for each mode if that is more.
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
        """Each component of each half is Σ cₘ cos(ms + φₘ). The curves do not depend on `segments`."""
        amplitudes, phases = np.moveaxis(uniforms.reshape(len(uniforms), -1, 3, 2), -1, 0)
        return [
            closed_polygon(*(_steps(half, self.segments) for half in np.split(modes, [size])))
            for modes in amplitudes * np.exp(2j * np.pi * phases)
        ]


def _steps(modes: np.ndarray, segments: int) -> np.ndarray:
    """The chords of equal arcs."""
    points = 2 ** int(np.ceil(np.log2(max(_POINTS_PER_SEGMENT * segments, _POINTS_PER_MODE * len(modes)))))
    curve = np.fft.irfft(np.vstack([np.zeros(3), modes]).T, points)
    curve = np.hstack([curve, curve[:, :1]])
    arcs = np.concatenate([[0], np.cumsum(np.sqrt((np.diff(curve) ** 2).sum(axis=0)))])
    corners = np.array([np.interp(np.linspace(0, arcs[-1], segments + 1), arcs, axis) for axis in curve])
    return np.diff(corners).T
