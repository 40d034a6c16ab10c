"""The rate of bursts by a plain sum over redshift and length. It shares nothing with the package."""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import airy

YEAR = 31_557_600


def area_above(level):
    """The area in y_a y_b in which a beam is brighter than each level."""
    y = np.linspace(-3, 3, 601)
    value, slope, _, _ = airy(y**2)
    half = (slope + y * value) / airy(0)[1]
    brightness = np.sort(
        np.sqrt((np.outer(half, half) ** 2 + np.outer(half[::-1], half[::-1]) ** 2) / 2).ravel()
    )
    return (len(brightness) - np.searchsorted(brightness, level)) * 0.01**2


def rate(universe, gmu, f, amplitude, gamma, sky_share, size=1.0):
    """`sky_share(height, harmonic)` is the share of the sky that sees a loop's bursts above the amplitude.

    The height is Gμ l^(2/3) a^(1/3)/r over the amplitude, and the harmonic is f l/a. With a `size`, each loop
    of the density is replaced by one that is this many times as long.
    """
    a, t = universe.a, universe.t
    back = cumulative_trapezoid(1 / (a * universe.hubble)[::-1], -np.log(a[::-1]), initial=0)[::-1]
    distance = np.maximum(back, 1e-9)
    lengths = np.geomspace(1e-4, 1e17, 500)
    total = []
    for length in lengths:
        density = universe.density(length / size, gamma * gmu / size) / size
        seen = sky_share(gmu * length ** (2 / 3) * a ** (1 / 3) / (distance * amplitude), f * length / a)
        total.append(np.trapezoid(4 * np.pi * distance**2 * a**3 * 2 * density * seen, t))
    return YEAR * np.trapezoid(total, np.log(lengths))


def cone(g1, g2):
    return lambda height, harmonic: (g1 * height > 1) * (g2 * harmonic > 1) * (g2 * harmonic) ** (-2 / 3) / 4


def true_beams(cusps):
    levels = np.geomspace(1e-6, 2, 2000)
    areas = area_above(levels)

    def sky_share(height, harmonic):
        area = sum(
            each.beam_width * np.interp(1 / (0.4253 * each.strength * height), levels, areas)
            for each in cusps
        )
        return (harmonic > 2) * area * (4 / harmonic) ** (2 / 3) / (4 * np.pi)

    return sky_share
