"""LISA's noise and a pulsar timing array's data, from their formulas. It shares nothing with the package."""

from pathlib import Path

import numpy as np

from oracles.background import H_100

YEAR = 31_557_600
SPAN = 12 * YEAR
LOG10_RHO = np.linspace(-12, -4, 4001)


def lisa_noise(f):
    """As h²Ω."""
    transfer = 0.019085
    optics = 2.25e-22 * (1 + (0.002 / f) ** 4)
    acceleration = 9e-30 * (1 + (0.0004 / f) ** 2) * (1 + (f / 0.008) ** 4) / (2 * np.pi * f) ** 4
    spectrum = (
        (optics + (3 + np.cos(2 * f / transfer)) * acceleration) * (1 + 0.6 * (f / transfer) ** 2) / 1.875e18
    )
    return 4 * np.pi**2 / (3 * H_100**2) * f**3 * spectrum


def pulsar_frequencies(count):
    return np.arange(1, count + 1) / SPAN


def log10_rho(h2_omega):
    """By way of the characteristic strain and the spectrum of the residuals."""
    f = pulsar_frequencies(np.shape(h2_omega)[-1])
    strain_squared = 3 * H_100**2 * h2_omega / (2 * np.pi**2 * f**2)
    return 0.5 * np.log10(strain_squared / (12 * np.pi**2 * f**3) / SPAN)


def gaussians(centres, width):
    return -0.5 * ((LOG10_RHO - np.reshape(centres, (-1, 1))) / width) ** 2 - np.log(
        width * np.sqrt(2 * np.pi)
    )


def save_free_spectrum(folder, ln_density, **replaced):
    arrays = {
        "density": ln_density[None],
        "log10rhogrid": LOG10_RHO,
        "freqs": pulsar_frequencies(len(ln_density)),
    }
    Path(folder).mkdir(exist_ok=True)
    for name, array in (arrays | replaced).items():
        np.save(f"{folder}/{name}.npy", array)
    return folder
