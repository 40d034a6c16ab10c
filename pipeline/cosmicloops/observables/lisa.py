"""The noise of the space detector LISA, from the analytic fit of Robson, Cornish and Liu.

The bare numbers in the formulae below are those of the fit, in SI units. docs/explanation/detectors.md writes
out the formula for the instrument's noise.
"""

import numpy as np

from cosmicloops.cosmology.expansion import H_100
from cosmicloops.support.errors import InputError

FREQUENCY = np.logspace(-4, 0, 801)  # Hz
_SPEED_OF_LIGHT = 299_792_458  # m/s
_ARM = 2.5e9  # the length of an arm, in metres
_TRANSFER = _SPEED_OF_LIGHT / (2 * np.pi * _ARM)  # Hz. Above this transfer frequency, the response falls.
# Each fit to the Galaxy's foreground has the parameters α, β, κ, γ and the knee frequency. The key is the
# number of years of observation, as a longer mission resolves and subtracts more of the brightest binaries.
_GALAXY = {
    0.5: (0.133, 243.0, 482.0, 917.0, 2.58e-3),
    1.0: (0.171, 292.0, 1020.0, 1680.0, 2.15e-3),
    2.0: (0.165, 299.0, 611.0, 1340.0, 1.73e-3),
    4.0: (0.138, -221.0, 521.0, 1680.0, 1.13e-3),
}


def as_h2_omega(f: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """Convert a sky-averaged noise spectrum Sₙ, in 1/Hz, to the equivalent h²Ω."""
    return 4 * np.pi**2 * f**3 * spectrum / (3 * H_100**2)


def instrument(f: np.ndarray) -> np.ndarray:
    """Return the spectrum Sₙ of the instrument's noise, in 1/Hz."""
    # The noise comes from the optical metrology, in m²/Hz, and from the test masses' acceleration, in
    # m²/s⁴/Hz. Dividing by (2πf)⁴ turns the acceleration into a displacement.
    optics = 1.5e-11**2 * (1 + (2e-3 / f) ** 4)
    acceleration = 3e-15**2 * (1 + (0.4e-3 / f) ** 2) * (1 + (f / 8e-3) ** 4)
    displacement = optics + 2 * (1 + np.cos(f / _TRANSFER) ** 2) * acceleration / (2 * np.pi * f) ** 4
    return 10 / (3 * _ARM**2) * displacement * (1 + 0.6 * (f / _TRANSFER) ** 2)


def years_of_fit(years: float) -> float:
    """Return the key of the foreground fit to use, which is the longest duration not above `years`."""
    reached = [each for each in _GALAXY if each <= years]
    if not reached:
        raise InputError(f"years is {years:g}, and the Galaxy's foreground is known from 0.5 up. Give more.")
    return reached[-1]


def galaxy(f: np.ndarray, years: float) -> np.ndarray:
    """Return the Sₙ of the Galaxy's unresolved binaries, in 1/Hz."""
    alpha, beta, kappa, gamma, knee = _GALAXY[years_of_fit(years)]
    shape = np.exp(-(f**alpha) + beta * f * np.sin(kappa * f))
    return 9e-45 * f ** (-7 / 3) * shape * (1 + np.tanh(gamma * (knee - f)))
