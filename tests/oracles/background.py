"""The background by plain sums over time and harmonics. It shares nothing with the package."""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import zeta

H_100 = 100 / 3.0856775814913673e19
FACTOR = 8 * np.pi / (3 * H_100**2)


class Universe:
    def __init__(self, points=40_000, h=0.674, matter=0.315, radiation=9.2e-5, dof=None):
        """`dof` gives g and g_s at each temperature in GeV."""
        self.a = a = np.geomspace(1e-42, 1, points)
        heating = 1.0
        if dof:
            warmer = np.geomspace(1, 1e43, 4000)
            g, g_s = dof(2.3487e-13 * warmer)
            density = g / g[0] * warmer**4
            scale = (g_s[0] / g_s) ** (1 / 3) / warmer
            heating = np.interp(-np.log(a), -np.log(scale), density * scale**4)
        self.hubble = h * H_100 * np.sqrt(radiation * heating / a**4 + matter / a**3 + 1 - matter - radiation)
        self.t = 0.5 / self.hubble[0] + cumulative_trapezoid(1 / self.hubble, np.log(a), initial=0)
        self.equality = np.interp(radiation / matter, a, self.t)

    def density(self, length, k, at_birth=None):
        """At each of the times. `at_birth` is the loop's length when it was born."""
        t, at_birth = self.t, length + k * self.t if at_birth is None else at_birth
        born = at_birth / (0.1 + k)
        a_born = np.exp(np.interp(np.log(born), np.log(t), np.log(self.a), left=-np.inf))
        early = 0.18 * (a_born / self.a) ** 3 / (born**1.5 * at_birth**2.5)
        late = (0.27 - 0.45 * (length / t) ** 0.31) / (t * at_birth) ** 2
        return early * (length < 0.1 * t) * (born < self.equality) + late * (length < 0.18 * t) * (
            t > self.equality
        )

    def integral(self, values):
        """Of a⁵ times the values, over time."""
        return np.trapezoid(self.a**5 * values / self.hubble, np.log(self.a))

    def h2_omega(self, gmu, f, gamma, harmonics, powers, size=1.0):
        """With a `size`, each loop of the density is replaced by one that is this many times as long."""
        total = 0.0
        for n, power in zip(harmonics, powers, strict=True):
            density = self.density(2 * n * self.a / f / size, gamma * gmu / size) / size
            total += power * 2 * n / f * self.integral(density)
        return FACTOR * gmu**2 * total

    def h2_omega_of_piece(self, gmu, f, ages, masses, harmonics, powers):
        """A piece of each loop has these masses and powers at these ages, in L/Gμ. It begins at the first."""
        total, (ages, masses) = 0.0, np.array([ages, masses])
        for n, power in zip(harmonics, powers.T, strict=True):
            length = 2 * n * self.a / f
            # The length over the time is Gμ mass/age, which fixes the age.
            age = np.interp(gmu * self.t / length, ages / np.maximum(masses, 1e-99), ages, np.nan, np.nan)
            mass, gamma = (np.interp(age, ages, each) for each in (masses, powers.sum(axis=1)))
            at_birth = (length + gmu * self.t) / (mass + age)
            density = self.density(length, 0.0, at_birth) / (mass + gamma * age)
            total += 2 * n / f * self.integral(np.nan_to_num(np.interp(age, ages, power) * density))
        return FACTOR * gmu**2 * total


def power_law(gamma, slope, ratio=1.03):
    """Harmonics that stand for runs of their neighbours, and the power in each run."""
    edges = np.unique(np.floor(ratio ** np.arange(np.log(1e24) / np.log(ratio))))
    return (edges[:-1] + edges[1:] - 1) / 2, -gamma * np.diff(zeta(slope, edges)) / zeta(slope)


def plateau(gmu, gamma, radiation_h2=9.2e-5 * 0.674**2):
    return 128 * np.pi / 9 * 0.18 * radiation_h2 * np.sqrt(gmu / gamma)
