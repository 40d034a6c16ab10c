"""Reading a user's table of the degrees of freedom, and checking it against what the physics allows."""

from typing import Any

import numpy as np

from cosmicloops.cosmology.degrees_of_freedom import DegreesOfFreedom, standard_model
from cosmicloops.support.errors import InputError
from cosmicloops.support.table.headings import Column, Layout
from cosmicloops.support.table.reader import read_table

_IN_GEV = {"TeV": 1e3, "GeV": 1.0, "MeV": 1e-3, "keV": 1e-6, "eV": 1e-9, "K": 8.617333262e-14}
_UNITS = {name.lower(): size for name, size in _IN_GEV.items()} | {"kelvin": _IN_GEV["K"]}
_OF_T = {"t": 1.0}  # as in g(T)
_STAR = "(?:star|eff)?"
_LAYOUT = Layout(
    (
        Column("T", "temp|temperature|tgamma", "amount", _UNITS),
        Column("g", f"g{_STAR}(?:rho|r|e|epsilon|energy)?{_STAR}", "amount", _OF_T),
        Column("g_s", f"g{_STAR}(?:s|entropy){_STAR}|h(?:star|eff)", "amount", _OF_T),
    )
)
_ADVICE = "Give rows under the header T, g, g_s. T is in GeV unless its heading has a unit, as in T (MeV)."
_AFTER_ANNIHILATION = 3e-5  # GeV. Below this the electrons have gone, and g changes no more.
_WELL_KNOWN = 10.0  # GeV. Below this, most models have only the particles of the Standard Model.
_LIKE_STANDARD = 0.3  # Published tables are within this of ours, in the logarithm of g.


def dof_of_table(given: Any) -> DegreesOfFreedom:
    """Read a table of T, g and g_s as a function, which keeps their last values beyond its ends."""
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
    if not (table.headings and table.headings["T"].unit):
        _check_unit(temperature, g)
    if temperature[0] > _AFTER_ANNIHILATION:
        raise InputError(
            f"dof begins at T = {temperature[0]:g} GeV, and its first row would be taken for today's values. "
            "Add rows down to 1e-5 GeV, where the Standard Model has g = 3.36 and g_s = 3.91."
        )

    def interpolated(wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places, known = np.log(wanted), np.log(temperature)
        return np.interp(places, known, g), np.interp(places, known, g_s)

    return interpolated


def _check_unit(temperature: np.ndarray, g: np.ndarray) -> None:
    """Refuse a table that states no unit, and that follows the Standard Model only in another than GeV."""
    units = [name for name, size in _IN_GEV.items() if _follows_standard_model(temperature * size, g)]
    if units and "GeV" not in units:
        raise InputError(
            f"dof gives no unit for T, and it follows the Standard Model if T is in {units[0]}, but not in "
            f"GeV. Say which it is with a header, as in T ({units[0]}), g, g_s."
        )


def _follows_standard_model(temperature: np.ndarray, g: np.ndarray) -> bool:
    """Whether g rises as it does in the Standard Model, over the rows where that is well known."""
    rows = np.flatnonzero((temperature > 1e-100) & (temperature < _WELL_KNOWN))
    rows = rows[:: 1 + len(rows) // 200]
    if not len(rows) or g[rows].max() < 2 * g[rows].min():
        return False
    return bool(abs(np.log(g[rows] / standard_model(temperature[rows])[0])).max() < _LIKE_STANDARD)
