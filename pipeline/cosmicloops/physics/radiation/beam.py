"""The burst of one cusp at high frequencies: its amplitude on the beam's axis, and the shape of the beam.

docs/explanation/bursts.md gives the formulas. The tangents a′ and −b′ trace two paths on the sky, which cross
in the direction of the cusp. Let θ_a be the angle between the observer and the path of a′, and let ω be the
angular frequency. The *scaled angle* is then y_a = θ_a [ω / (4|a″|)]^(1/3), and y_b is defined likewise.
A cusp's *strength* is (|a″||b″|)^(−1/3), for a loop of length 2π.
"""

import math
from functools import cache

import numpy as np

# On the axis, a burst has the spectrum |h̃| = A f^(−4/3), with A = AXIS_AMPLITUDE × strength × Gμ l^(2/3) / r
# for a loop of length l at the distance r.
AXIS_AMPLITUDE = 4 * (2 / 3) ** (2 / 3) / math.gamma(1 / 3) ** 2
# The grid of `beam_cells` covers each scaled angle from −`_MAX_Y` to `_MAX_Y`. Outside that range, the
# amplitude is less than 10⁻⁴ of its value on the axis.
_MAX_Y = 2.6
_CELLS = 520  # the number of cells along each scaled angle


def harmonic_on_axis(strength: float, n: np.ndarray) -> np.ndarray:
    """Return the amplitudes of the harmonics `n` on the axis of a cusp's beam, in units of Gμ l/r."""
    return 2 * AXIS_AMPLITUDE * strength * (2.0 * n) ** (-4 / 3)


def brightness(y_a: np.ndarray, y_b: np.ndarray) -> np.ndarray:
    """Return the amplitude of a burst at the scaled angles `y_a` and `y_b`, over its value on the axis."""
    one_helicity = _airy_factor(y_a) * _airy_factor(y_b)
    other_helicity = _airy_factor(-y_a) * _airy_factor(-y_b)
    return np.sqrt((one_helicity**2 + other_helicity**2) / 2)


@cache
def beam_cells() -> tuple[np.ndarray, float]:
    """Return the brightness in each cell of a grid that covers the beam, and a cell's area in (y_a, y_b)."""
    step = 2 * _MAX_Y / _CELLS
    centres = (np.arange(_CELLS) + 0.5) * step - _MAX_Y
    return brightness(y_a=centres[:, None], y_b=centres).ravel(), step**2


def _airy_factor(y: np.ndarray) -> np.ndarray:
    """Return the factor that one half (a or b) contributes to one helicity's amplitude. It is 1 at y = 0."""
    from scipy.special import airy

    value, slope, _, _ = airy(y**2)  # the Airy function Ai and its derivative
    _, slope_on_axis, _, _ = airy(0)
    return (slope + y * value) / slope_on_axis
