"""A loop from the position and the velocity of its string at one instant."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from cosmicloops.loops.fourier import EXACT, TOLERANCE, lengths
from cosmicloops.loops.polygon import Polygon, polygon_loop
from cosmicloops.loops.smooth import Loop
from cosmicloops.loops.steps import repeats_first_row
from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import finite_array

# A harmonic of the positions is noise if it is under this many times the median of the highest ones, and is
# also under this share of the largest.
_NOISE_FLOOR, _MOST_NOISE = 5, 1e-5
_SURELY_TOO_FAST = 1.01  # Rounding can put the speed at a cusp a little above 1.


def loop_of_snapshot(positions: np.ndarray, velocities: np.ndarray) -> Loop | Polygon:
    """A smooth loop from points evenly spaced in σ, or a polygon from its corners and its sides' velocities.

    Anything else is refused. The velocities would have to be guessed between the points, and near a cusp or
    a kink a small error in them is a large one in the energy.
    """
    positions, velocities = finite_array("x, y, z", positions), finite_array("vx, vy, vz", velocities)
    if len(positions) > 1 and repeats_first_row(positions):
        positions, velocities = positions[:-1], velocities[:-1]
    if len(positions) < 3 or not np.ptp(positions, axis=0).any():
        raise InputError("There are fewer than three points. Give one row for each point round the loop.")
    if (speed := lengths(velocities).max()) > _SURELY_TOO_FAST:
        raise InputError(f"The string moves at a speed of {speed:.3g}. Give velocities in units of c.")
    with suppress(InputError):
        return _smooth_loop(positions, velocities)
    if polygon := _polygon(positions, velocities):
        return polygon
    raise InputError(
        f"These positions and velocities do not fit a string to within {TOLERANCE:g}. For a smooth loop, "
        "give points that are evenly spaced in σ, to six decimals or more. For one with kinks, give every "
        "corner, with the velocity of the side that begins there."
    )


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


def _polygon(positions: np.ndarray, velocities: np.ndarray) -> Polygon | None:
    """None unless each side moves at right angles to itself, as a string does, and slower than light."""
    sides = np.roll(positions, -1, axis=0) - positions
    kept = lengths(sides) > 0
    sides, velocities, sizes = sides[kept], velocities[kept], lengths(sides[kept])
    along = (velocities * sides).sum(axis=1) / sizes
    across = velocities - sides * (along / sizes)[:, None]
    error = float(np.sqrt(np.average(along**2, weights=sizes)))
    if error > TOLERANCE or lengths(across).max() >= 1:
        return None
    motion = across * (sizes / np.sqrt(1 - lengths(across) ** 2))[:, None]
    polygon = polygon_loop(sides - motion, sides + motion)
    # The greatest error of a tangent is several times the typical one.
    return replace(polygon, rounding=max(polygon.rounding, 8 * error)) if error > EXACT else polygon
