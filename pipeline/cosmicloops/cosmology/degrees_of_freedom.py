"""How many kinds of particle are hot at each temperature.

g counts them by their energy and g_s by their entropy, in units where each polarisation of light counts 1.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

Counts = tuple[np.ndarray, np.ndarray]  # g and g_s
DegreesOfFreedom = Callable[[np.ndarray], Counts]  # of the temperature of the photons, in GeV

_BOSON, _FERMION = -1, 1
# Each has a mass in GeV, a number of states, and the sign in its distribution.
_ELECTRONS_AND_PHOTONS = [(0.0, 2, _BOSON), (0.000511, 4, _FERMION)]
_NEUTRINO_STATES = 6
_HEAVY_AND_COLOURLESS = [
    (0.1057, 4, _FERMION),  # muons
    (1.777, 4, _FERMION),  # taus
    (80.4, 6, _BOSON),  # W
    (91.2, 3, _BOSON),  # Z
    (125.2, 1, _BOSON),  # Higgs
]
_QUARKS_AND_GLUONS = [
    (0.0, 16, _BOSON),
    *((mass, 12, _FERMION) for mass in (0.002, 0.005, 0.093, 1.27, 4.18, 172.6)),
]
_HADRONS = [
    (0.138, 3, _BOSON),  # pions
    (0.496, 4, _BOSON),  # kaons
    (0.548, 1, _BOSON),  # eta
    (0.777, 12, _BOSON),  # rho and omega
    (0.939, 8, _FERMION),  # nucleons
]
# Hadrons give way to quarks and gluons about this temperature, over this range of its logarithm. The strong
# force then lowers their pressure by a share that falls as its coupling does, which is as 1/ln T.
# These four numbers are rounded fits to the g(T) of Saikawa and Shirai (2020).
_CROSSOVER, _CROSSOVER_WIDTH = 0.26, 0.46
_PULL, _STRONG_SCALE = 0.38, 0.097


def standard_model(temperature: np.ndarray) -> Counts:
    """The neutrinos have left equilibrium before the electrons annihilate, so they end colder."""
    light = _counts(partial(_pressure, _ELECTRONS_AND_PHOTONS), temperature)
    neutrino_cube = light[1] / (2 + 4 * 7 / 8)  # of their temperature over that of the photons
    neutrinos = _NEUTRINO_STATES * 7 / 8 * np.array([neutrino_cube ** (4 / 3), neutrino_cube])
    g, g_s = light + neutrinos + _counts(_pressure_of_the_rest, temperature)
    return g, g_s


def _counts(pressure: Callable[[np.ndarray], np.ndarray], temperature: np.ndarray) -> np.ndarray:
    """g and g_s. The density of entropy is s = dp/dT, and that of energy is Ts − p."""
    above, below = (pressure(temperature * np.exp(step)) for step in (1e-3, -1e-3))
    middle, slope = (above + below) / 2, (above - below) / 2e-3
    return np.array([middle + slope / 3, middle + slope / 4])


def _pressure_of_the_rest(temperature: np.ndarray) -> np.ndarray:
    freed = (1 + np.tanh(np.log(temperature / _CROSSOVER) / _CROSSOVER_WIDTH)) / 2
    pull = _PULL / np.log(np.e + temperature / _STRONG_SCALE)
    plasma = (1 - pull) * _pressure(_QUARKS_AND_GLUONS, temperature)
    coloured = freed * plasma + (1 - freed) * _pressure(_HADRONS, temperature)
    return coloured + _pressure(_HEAVY_AND_COLOURLESS, temperature)


def _pressure(particles: list[tuple[float, int, int]], temperature: np.ndarray) -> np.ndarray:
    """That of ideal gases, over that of one polarisation of light. Momenta are over the temperature."""
    momentum, step = np.linspace(0.25, 30, 120, retstep=True)
    total = np.zeros(len(temperature))
    for mass, states, sign in particles:
        energy = np.hypot(momentum, np.minimum(mass / temperature, 100)[:, None])
        total += states * step * (momentum**4 / (energy * (np.exp(energy) + sign))).sum(axis=1)
    return total * 15 / np.pi**4
