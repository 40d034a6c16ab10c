"""The burst of one cusp at high frequencies: its height on the axis, and the shape of its beam."""

import math
from functools import cache

import numpy as np

# The burst is |h̃| = A f^(−4/3), where A is this, times the strength, times Gμ l^(2/3) / r.
HEIGHT = 4 * (2 / 3) ** (2 / 3) / math.gamma(1 / 3) ** 2
# The cells cover each scaled angle y out to ± this. Beyond it, the beam has under 10⁻⁴ of its height.
_REACH = 2.6
_CELLS = 520  # There are this many cells along each y.


def harmonic_on_axis(strength: float, n: np.ndarray) -> np.ndarray:
    """Return the amplitude of these harmonics straight toward a cusp, in units of GμL/r."""
    return 2 * HEIGHT * strength * (2.0 * n) ** (-4 / 3)


def brightness(y_a: np.ndarray, y_b: np.ndarray) -> np.ndarray:
    """Return the amplitude of a burst, as a share of its amplitude on the axis of the beam.

    `y_a` and `y_b` are the scaled angles of the observer from the paths of the two halves on the sky.
    """
    one_hand = _of_half(y_a) * _of_half(y_b)
    other_hand = _of_half(-y_a) * _of_half(-y_b)
    return np.sqrt((one_hand**2 + other_hand**2) / 2)


@cache
def beam_cells() -> tuple[np.ndarray, float]:
    """Return the brightness of each of many cells that cover the beam, and one cell's area in (y_a, y_b)."""
    step = 2 * _REACH / _CELLS
    y = (np.arange(_CELLS) + 0.5) * step - _REACH
    return brightness(y[:, None], y).ravel(), step**2


def _of_half(y: np.ndarray) -> np.ndarray:
    """Return one half's factor in the amplitude of one helicity, scaled to be 1 on the axis."""
    from scipy.special import airy

    value, slope, _, _ = airy(y**2)
    _, slope_on_axis, _, _ = airy(0)
    return (slope + y * value) / slope_on_axis
