"""The one-scale model and the density of Lorenz, Ringeval and Sakellariadou, by plain sums."""

from functools import cache

import numpy as np

from oracles.background import FACTOR


@cache
def long_strings(universe):
    """Return L and v at each time, by midpoint steps in t."""

    def rates(hubble, length, v):
        k = 2**1.5 / np.pi * (1 - v**2) * (1 + 2**1.5 * v**3) * (1 - 8 * v**6) / (1 + 8 * v**6)
        return np.array(
            [(1 + v**2) * hubble * length + 0.23 * v / 2, (1 - v**2) * (k / length - 2 * hubble * v)]
        )

    states = [np.array([0.3 * universe.t[0], 0.6])]
    for index, step in enumerate(np.diff(universe.t)):
        middle = states[-1] + step / 2 * rates(universe.hubble[index], *states[-1])
        states.append(states[-1] + step * rates(universe.hubble[index : index + 2].mean(), *middle))
    return np.transpose(states)


def one_scale_h2_omega(universe, gmu, f, gamma):
    """The loops radiate in one harmonic. Each time of birth is followed, so no density is needed."""
    spacing, speed = long_strings(universe)
    born = 0.1 / 0.27111 * spacing
    births = 0.1 * 0.23 * speed / (2**0.5 * spacing**3 * born) * universe.a**3
    # A loop is heard at the time when l + kt, with l = 2a/f, has the value that it was born with.
    k = gamma * gmu
    kept = 2 * universe.a / f + k * universe.t
    heard = np.interp(born + k * universe.t, kept, universe.t, right=np.nan)
    a = np.interp(heard, universe.t, universe.a)
    length = 2 * a / f
    time_in_band = length / (k + length * np.interp(heard, universe.t, universe.hubble))
    waves = np.where(heard > universe.t, births * a * time_in_band, 0)
    return FACTOR * gmu**2 * gamma * np.trapezoid(waves, universe.t)


def lrs_h2_omega(universe, gmu, f, gamma):
    """The loops radiate in one harmonic."""
    k = gamma * gmu

    def scaling(x, nu, p, amplitude):
        c = amplitude * (1 - nu) ** (3 - p)
        least = 20 * gmu ** (3 - p)
        small = c * (3 * nu + p - 3) / (p * k)
        return np.select(
            [x > 1, x > k, x > least], [0, c / (x + k) ** (p + 1), small / x**p], small / least**p
        )

    t, a, then = universe.t, universe.a, universe.equality
    length = 2 * a / f
    relics = (
        scaling((length + k * abs(t - then)) / then, 0.5, 1.6, 0.21)
        / then**4
        * (np.interp(then, t, a) / a) ** 3
    )
    late = relics + scaling(length / t, 2 / 3, 1.41, 0.09) / t**4
    density = np.where(t < then, scaling(length / t, 0.5, 1.6, 0.21) / t**4, late)
    return FACTOR * gmu**2 * gamma * 2 / f * universe.integral(density)
