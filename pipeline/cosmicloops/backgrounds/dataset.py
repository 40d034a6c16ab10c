"""The dataset of a background: its values, their errors, and the assumptions behind them."""

import json
from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr

from cosmicloops import __version__
from cosmicloops.backgrounds.estimates import estimate_each, not_negative, of_samples
from cosmicloops.backgrounds.source import BackgroundSource, Setting
from cosmicloops.cosmology.emitters import EmitterSum, h2_omega_by_group, steady
from cosmicloops.cosmology.lattice import neighbours
from cosmicloops.cosmology.response import Response
from cosmicloops.cosmology.spectra import FIRST_NODE, PowerLaw, spread_power_law
from cosmicloops.cosmology.validity import (
    check_large_at_birth,
    daughter_caveats,
    friction_caveats,
    size_caveats,
    tension_caveats,
)
from cosmicloops.measures.variables import Variable
from cosmicloops.support.display import at_command_line

GRID = ("gmu", "frequency")
COORDINATES: tuple[Variable, ...] = (
    Variable("gmu", ("gmu",), "f8", "string tension, as Gμ"),
    Variable("frequency", ("frequency",), "f8", "frequency of the waves today", "Hz"),
)
H2_OMEGA = Variable("h2_omega", GRID, "f8", "h² times the share of the critical density in each unit of ln f")
USUAL = Variable("h2_omega_usual", GRID, "f8", "h2_omega of the usual model, with the same other assumptions")
OF_SAMPLES = of_samples(H2_OMEGA)
_STRINGS = (
    "Strings are infinitely thin{reconnection} and lose energy only as gravitational waves. Long "
    "strings, friction, and the motion of the loops are left out."
)


def background_dataset(
    sources: Iterable[BackgroundSource], setting: Setting, labels: Mapping[str, xr.Variable]
) -> xr.Dataset:
    """Return the backgrounds. There is a source for each point, in the order of the `labels`."""
    sums = _Sums(setting)
    grid = dict(zip(COORDINATES, (setting.gmu, setting.frequency), strict=True))
    omega, warnings = estimate_each(sources, sums.by_group, H2_OMEGA, grid, labels, "no finite Γ")
    warnings += size_caveats(omega.h2_omega.values)
    warnings += sums.caveats()
    usual = setting.sum_of([steady(PowerLaw().gamma, spread_power_law(PowerLaw().slope))])
    assert usual
    of_usual = sums.by_group(usual, None)[0]  # It has only one group.
    omega[USUAL.name] = (GRID, not_negative(of_usual), USUAL.attrs)
    return omega.assign_attrs(shared_attrs(setting, warnings))


def shared_attrs(setting: Setting, warnings: list[str]) -> dict[str, str]:
    """Return the assumptions about the universe and its strings, the warnings, and the version."""
    # A factor on the density may stand for 1/p, where p is the probability that strings reconnect.
    reconnection = ", always reconnect," if setting.density.factor == 1 else ""
    return {
        "density": setting.density.description,
        "cosmology": setting.expansion.description,
        "strings": _STRINGS.format(reconnection=reconnection),
        "caveats": "\n".join(warnings),
        "software": json.dumps({"cosmicloops": __version__}),
    }


class _Sums:
    """A calculator that turns each ensemble's sum of emitters into h²Ω, and notes what the caveats need.

    All the ensembles share one table of the response.
    """

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self._response: Response | None = None
        self._gamma = 0.0
        self._excess_pace = 0.0

    def by_group(self, emitters: EmitterSum, out: np.ndarray | None) -> np.ndarray:
        """Return h²Ω by group, tension and frequency, in `out` if it is given."""
        if self._response is None:
            self._response = _response_for(emitters, self._setting)
        self._gamma = max(self._gamma, emitters.paces.typical_gamma)
        self._excess_pace = max(self._excess_pace, emitters.paces.excess)
        return h2_omega_by_group(emitters, self._response, self._setting.gmu, self._setting.frequency, out)

    def caveats(self) -> list[str]:
        expansion, density, gmu, frequency = self._setting
        return [
            *tension_caveats(gmu, self._gamma),
            *friction_caveats(expansion, gmu, frequency, self._gamma),
            *daughter_caveats(density, gmu, self._excess_pace, "background"),
        ]


def _response_for(emitters: EmitterSum, setting: Setting) -> Response:
    """Return a table of the response that covers these frequencies, by stage if the emitters evolve."""
    if emitters.stages > 1:
        mend = "--at-birth" if at_command_line.get() else "evolve=False"
        check_large_at_birth(setting.density, "lives", mend)
    frequency_nodes, _ = neighbours(setting.frequency)
    # The cubic interpolations in the harmonic and in a loop's size each reach one node further.
    highest = int(frequency_nodes.max()) - 2 * FIRST_NODE + 1
    return Response(setting.expansion, setting.density, highest, by_stage=emitters.stages > 1)
