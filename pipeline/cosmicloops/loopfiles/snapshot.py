"""A loop from the position and the velocity of its string at one instant."""

import warnings
from contextlib import suppress

import numpy as np

from cosmicloops.loops.fourier import TOLERANCE, lengths
from cosmicloops.loops.given_steps import repeats_first_row
from cosmicloops.loops.polygon import Polygon, polygon_loop
from cosmicloops.loops.smooth import Loop
from cosmicloops.support.errors import CosmicLoopsWarning, InputError
from cosmicloops.support.numbers import finite_array

# A harmonic of the positions is noise if it is under this many times the median of the highest ones, and is
# also under this share of the largest.
_NOISE_FLOOR, _MOST_NOISE = 5, 1e-5


def loop_of_snapshot(positions: np.ndarray, velocities: np.ndarray) -> Loop | Polygon:
    """A smooth loop if the points are evenly spaced in σ along one, and otherwise a polygon through them."""
    positions, velocities = finite_array("x, y, z", positions), finite_array("vx, vy, vz", velocities)
    if len(positions) > 1 and repeats_first_row(positions):
        positions, velocities = positions[:-1], velocities[:-1]
    if len(positions) < 3 or not np.ptp(positions, axis=0).any():
        raise InputError("There are fewer than three points. Give one row for each point round the loop.")
    if (speed := lengths(velocities).max()) > 1 + TOLERANCE:
        raise InputError(f"The string moves at a speed of {speed:.4g}. Give velocities in units of c.")
    with suppress(InputError):
        return _smooth_loop(positions, velocities)
    polygon = _polygon(positions, velocities)
    warnings.warn(
        "These points are not evenly spaced in σ along a smooth loop, so they are read as the corners of a "
        "polygon. Each side moves with the mean velocity of its ends, less any part along the side.",
        CosmicLoopsWarning,
        stacklevel=5,
    )
    return polygon


def _smooth_loop(positions: np.ndarray, velocities: np.ndarray) -> Loop:
    """The size follows from |∂r/∂σ|² + |∂r/∂t|² = 1."""
    spectrum = np.fft.rfft(positions - positions.mean(axis=0), axis=0)
    sizes = np.linalg.norm(spectrum, axis=1)
    # Differentiating would magnify the noise of the high harmonics.
    floor = min(_NOISE_FLOOR * np.median(sizes[3 * len(sizes) // 4 :]), _MOST_NOISE * sizes.max())
    spectrum[sizes <= floor] = 0
    slopes = np.fft.irfft(spectrum * 1j * np.arange(len(spectrum))[:, None], len(positions), axis=0)
    with np.errstate(all="ignore"):
        scale = np.sqrt((slopes**2).sum() / (len(positions) - (velocities**2).sum()))
        return Loop.from_samples(slopes / scale - velocities, slopes / scale + velocities, scale=scale)


def _polygon(positions: np.ndarray, velocities: np.ndarray) -> Polygon:
    sides = np.roll(positions, -1, axis=0) - positions
    kept = lengths(sides) > 0
    sides, mean = sides[kept], (velocities + np.roll(velocities, -1, axis=0))[kept] / 2
    across = mean - sides * ((mean * sides).sum(axis=1) / lengths(sides) ** 2)[:, None]
    if lengths(across).max() >= 1:
        raise InputError("A whole side moves at the speed of light. Give more points near that cusp.")
    motion = across * (lengths(sides) / np.sqrt(1 - lengths(across) ** 2))[:, None]
    return polygon_loop(sides - motion, sides + motion)
