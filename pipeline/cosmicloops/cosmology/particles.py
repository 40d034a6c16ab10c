"""The relativistic degrees of freedom at each temperature, from the Standard Model or from a user's table.

The number g measures the energy density of the particles, and g_s measures their entropy density. Each
polarisation of the photon contributes 1 to both.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from cosmicloops.support.errors import InputError
from cosmicloops.support.table.headings import Column, Layout
from cosmicloops.support.table.reader import read_table

Counts = tuple[np.ndarray, np.ndarray]  # g and g_s
# A function of this type takes the temperature of the photons in GeV, and returns g and g_s.
DegreesOfFreedom = Callable[[np.ndarray], Counts]

_BOSON = -1
_FERMION = 1
# Each entry is (mass in GeV, number of states, sign), where the occupation number is 1/(exp(E/T) + sign).
_ELECTRONS_AND_PHOTONS = [(0.0, 2, _BOSON), (0.000511, 4, _FERMION)]
_NEUTRINO_STATES = 6
_LN_T_STEP = 1e-3  # the step in ln T, to each side, for differentiating the pressure
_HEAVY_AND_COLOURLESS = [
    (0.1057, 4, _FERMION),  # muons
    (1.777, 4, _FERMION),  # taus
    (80.4, 6, _BOSON),  # W
    (91.2, 3, _BOSON),  # Z
    (125.2, 1, _BOSON),  # Higgs
]
_QUARKS_AND_GLUONS = [
    (0.0, 16, _BOSON),  # gluons
    *((mass, 12, _FERMION) for mass in (0.002, 0.005, 0.093, 1.27, 4.18, 172.6)),  # u, d, s, c, b and t
]
_HADRONS = [
    (0.138, 3, _BOSON),  # pions
    (0.496, 4, _BOSON),  # kaons
    (0.548, 1, _BOSON),  # eta
    (0.777, 12, _BOSON),  # rho and omega
    (0.939, 8, _FERMION),  # nucleons
]
# Hadrons give way to quarks and gluons at about the temperature _CROSSOVER, in GeV, over the range
# _CROSSOVER_WIDTH in ln T. The strong force lowers the pressure of the quarks and gluons by a fraction that
# is set by _STRONG_CORRECTION and _STRONG_SCALE. That fraction falls as 1/ln T, as the strong coupling does.
# These four numbers are rounded fits to the g(T) of Saikawa and Shirai (2020).
_CROSSOVER = 0.26
_CROSSOVER_WIDTH = 0.46
_STRONG_CORRECTION = 0.38
_STRONG_SCALE = 0.097

# The remaining constants are for reading a user's table. First comes the size of each unit of T, in GeV.
_IN_GEV = {"TeV": 1e3, "GeV": 1.0, "MeV": 1e-3, "keV": 1e-6, "eV": 1e-9, "K": 8.617333262e-14}
_UNITS = {name.lower(): size for name, size in _IN_GEV.items()} | {"kelvin": _IN_GEV["K"]}
# The T in a heading such as g(T) looks like a unit, so it is accepted as a unit of size 1.
_OF_T = {"t": 1.0}
_STAR = "(?:star|eff)?"  # Headings often write g as g_star or g_eff.
_LAYOUT = Layout(
    (
        Column("T", spellings="temp|temperature|tgamma", kind="amount", units=_UNITS),
        Column("g", spellings=f"g{_STAR}(?:rho|r|e|epsilon|energy)?{_STAR}", kind="amount", units=_OF_T),
        Column("g_s", spellings=f"g{_STAR}(?:s|entropy){_STAR}|h(?:star|eff)", kind="amount", units=_OF_T),
    )
)
_ADVICE = "Give rows under the header T, g, g_s. T is in GeV unless its heading has a unit, as in T (MeV)."
_AFTER_ANNIHILATION = 3e-5  # GeV. Below this, electrons and positrons have annihilated and g is constant.
_WELL_KNOWN = 10.0  # GeV. Below this, most models have only the particles of the Standard Model.
_LN_G_TOLERANCE = 0.3  # Published tables of the Standard Model differ from ours by less than this in ln g.


def standard_model(temperature: np.ndarray) -> Counts:
    """Return g and g_s of the Standard Model, at these temperatures of the photons in GeV.

    The neutrinos leave equilibrium before the electrons annihilate, so they end up colder than the photons.
    """
    light = _dof_from_pressure(partial(_pressure, _ELECTRONS_AND_PHOTONS), temperature)
    _, light_g_s = light
    # A massless fermion counts as 7/8 of a boson. So this is the g_s of the photons and electrons while hot.
    hot_light_g_s = 2 + 4 * 7 / 8
    neutrino_cube = light_g_s / hot_light_g_s  # (T_neutrino / T_photon)**3
    neutrinos = _NEUTRINO_STATES * 7 / 8 * np.array([neutrino_cube ** (4 / 3), neutrino_cube])
    g, g_s = light + neutrinos + _dof_from_pressure(_pressure_of_the_rest, temperature)
    return g, g_s


def _dof_from_pressure(pressure: Callable[[np.ndarray], np.ndarray], temperature: np.ndarray) -> np.ndarray:
    """Return g and g_s for particles whose pressure is the given function of T, in the units of `_pressure`.

    The entropy density is s = dp/dT, and the energy density is Ts − p. The function gives P ∝ p/T⁴, so
    g = P + P′/3 and g_s = P + P′/4, where P′ = dP/d(ln T).
    """
    above, below = (pressure(temperature * np.exp(step)) for step in (_LN_T_STEP, -_LN_T_STEP))
    middle = (above + below) / 2
    slope = (above - below) / (2 * _LN_T_STEP)
    return np.array([middle + slope / 3, middle + slope / 4])


def _pressure_of_the_rest(temperature: np.ndarray) -> np.ndarray:
    """Return the pressure of all the particles other than photons, electrons and neutrinos."""
    # The fraction of strongly interacting matter that is quark-gluon plasma rises from 0 to 1 at the
    # crossover.
    plasma_fraction = (1 + np.tanh(np.log(temperature / _CROSSOVER) / _CROSSOVER_WIDTH)) / 2
    correction = _STRONG_CORRECTION / np.log(np.e + temperature / _STRONG_SCALE)
    plasma = (1 - correction) * _pressure(_QUARKS_AND_GLUONS, temperature)
    coloured = plasma_fraction * plasma + (1 - plasma_fraction) * _pressure(_HADRONS, temperature)
    return coloured + _pressure(_HEAVY_AND_COLOURLESS, temperature)


def _pressure(particles: list[tuple[float, int, int]], temperature: np.ndarray) -> np.ndarray:
    """Return the pressure of an ideal gas of these particles, relative to that of one photon polarisation."""
    # Momenta, masses and energies are in units of the temperature.
    momentum, step = np.linspace(0.25, 30, 120, retstep=True)
    total = np.zeros(len(temperature))
    for mass, states, sign in particles:
        # A particle adds nothing once its mass is 100 T, and the cap there keeps `np.exp` from overflowing.
        energy = np.hypot(momentum, np.minimum(mass / temperature, 100)[:, None])
        total += states * step * (momentum**4 / (energy * (np.exp(energy) + sign))).sum(axis=1)
    return total * 15 / np.pi**4  # For one polarisation of the photon, the integral is π⁴/15.


def dof_of_table(given: Any) -> DegreesOfFreedom:
    """Read a table of T, g and g_s, and return a function that interpolates it and is constant outside it."""
    table = read_table("dof", given, _LAYOUT, _ADVICE)
    temperature, g, g_s = (table.columns[name] for name in ("T", "g", "g_s"))
    if min(temperature.min(), g.min(), g_s.min()) <= 0:
        raise InputError(
            "dof has a value that is not above 0. Give T in GeV and not its logarithm, or head it log10(T)."
        )
    if not table.headings and g[0] > g_s[0]:
        raise InputError(
            f"dof has no header, and its coldest row gives g = {g[0]:g} and g_s = {g_s[0]:g}, though g_s "
            "exceeds g today. If the entropy comes first, put the header T, g_s, g above the rows."
        )
    has_unit = table.headings and table.headings["T"].unit
    if not has_unit:
        _check_unit(temperature, g)
    if temperature[0] > _AFTER_ANNIHILATION:
        raise InputError(
            f"dof begins at T = {temperature[0]:g} GeV, and its first row would be taken for today's values. "
            "Add rows down to 1e-5 GeV, where the Standard Model has g = 3.36 and g_s = 3.91."
        )

    def interpolated(wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ln_wanted = np.log(wanted)
        ln_known = np.log(temperature)
        return np.interp(ln_wanted, ln_known, g), np.interp(ln_wanted, ln_known, g_s)

    return interpolated


def _check_unit(temperature: np.ndarray, g: np.ndarray) -> None:
    """Refuse a table that states no unit, if it matches the Standard Model only in a unit other than GeV."""
    units = [name for name, size in _IN_GEV.items() if _follows_standard_model(temperature * size, g)]
    if units and "GeV" not in units:
        raise InputError(
            f"dof gives no unit for T, and it follows the Standard Model if T is in {units[0]}, but not in "
            f"GeV. Say which it is with a header, as in T ({units[0]}), g, g_s."
        )


def _follows_standard_model(temperature: np.ndarray, g: np.ndarray) -> bool:
    """Return whether g rises as it does in the Standard Model, over the rows colder than `_WELL_KNOWN`."""
    rows = np.flatnonzero((temperature > 1e-100) & (temperature < _WELL_KNOWN))
    rows = rows[:: 1 + len(rows) // 200]  # Keep at most 200 rows.
    # A g that does not even double over these rows says too little about the unit of T.
    if not len(rows) or g[rows].max() < 2 * g[rows].min():
        return False
    standard_g, _ = standard_model(temperature[rows])
    return bool(abs(np.log(g[rows] / standard_g)).max() < _LN_G_TOLERANCE)
