"""Building the dataset that `background` returns: h²Ω, its errors, and the assumptions behind it.

`source.py` defines a *source* and a `Setting`. `cosmology/emitters.py` defines emitters, their paces and
stages, and the nodes of the lattice on which they are summed.
"""

import json
from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr

from cosmicloops import __version__
from cosmicloops.backgrounds.estimates import clip_negative, estimate_each, sample_variables
from cosmicloops.backgrounds.source import BackgroundSource, Setting
from cosmicloops.cosmology.emitters import EmitterSum, h2_omega_by_group, steady_emitter
from cosmicloops.cosmology.lattice import neighbours
from cosmicloops.cosmology.response import Response
from cosmicloops.cosmology.spectra import FIRST_NODE, PowerLaw, spread_power_law
from cosmicloops.cosmology.validity import (
    check_large_at_birth,
    daughter_caveats,
    friction_caveats,
    magnitude_caveats,
    tension_caveats,
)
from cosmicloops.measures.variables import Variable
from cosmicloops.support.display import at_command_line

GRID = ("gmu", "frequency")
COORDINATES: tuple[Variable, ...] = (
    Variable("gmu", ("gmu",), "f8", "string tension, as Gμ"),
    Variable("frequency", ("frequency",), "f8", "frequency of the waves today", units="Hz"),
)
H2_OMEGA = Variable("h2_omega", GRID, "f8", "h² times the share of the critical density in each unit of ln f")
USUAL = Variable("h2_omega_usual", GRID, "f8", "h2_omega of the usual model, with the same other assumptions")
# These are the extra variables of a source that is a random sample of loops.
SAMPLE_VARIABLES = sample_variables(H2_OMEGA)
_STRINGS = (
    "Strings are infinitely thin{reconnection} and lose energy only as gravitational waves. Long "
    "strings, friction, and the motion of the loops are left out."
)


def background_dataset(
    sources: Iterable[BackgroundSource], setting: Setting, labels: Mapping[str, xr.Variable]
) -> xr.Dataset:
    """Compute the background of each source, and return them all in one dataset.

    `labels` has the coordinates that identify a sweep's ensembles, and is empty for a single source. There is
    one source for each combination of the labels, with the last dimension varying fastest.
    """
    calculator = _OmegaCalculator(setting)
    grid = dict(zip(COORDINATES, (setting.gmu, setting.frequency), strict=True))
    omega, warnings = estimate_each(
        sources, calculator.by_group, H2_OMEGA, grid, labels, exclusion_reason="no finite Γ"
    )
    warnings += magnitude_caveats(omega.h2_omega.values)
    warnings += calculator.caveats()
    # For comparison, add the background of the usual model, in which Γ = 50 and Pₙ falls as n^(−4/3).
    usual_law = PowerLaw()
    usual_emitter = steady_emitter(usual_law.gamma, spread_power_law(usual_law.slope))
    usual_sum = setting.sum_of([usual_emitter])
    assert usual_sum  # Only the sum of an empty list is None.
    # The usual model is not a sample, so it has only the group 0.
    usual_omega = calculator.by_group(usual_sum, out=None)[0]
    omega[USUAL.name] = (GRID, clip_negative(usual_omega), USUAL.attrs)
    return omega.assign_attrs(shared_attrs(setting, warnings))


def shared_attrs(setting: Setting, warnings: list[str]) -> dict[str, str]:
    """Return the attributes that backgrounds and burst rates share: assumptions, warnings and version."""
    # Claim that strings always reconnect only if the density is not rescaled, because a `density_factor` may
    # stand for 1/p, where p is the probability of reconnection.
    reconnection = ", always reconnect," if setting.density.factor == 1 else ""
    return {
        "density": setting.density.description,
        "cosmology": setting.expansion.description,
        "strings": _STRINGS.format(reconnection=reconnection),
        "caveats": "\n".join(warnings),
        "software": json.dumps({"cosmicloops": __version__}),
    }


class _OmegaCalculator:
    """A calculator that converts each ensemble's `EmitterSum` to h²Ω.

    All the ensembles share one table of the response (see `cosmology/response.py`). The calculator also
    tracks two numbers for `caveats`, each the greatest of any ensemble: the typical Γ, and the mean amount by
    which the pace exceeds Γ (see `PaceStatistics` in `cosmology/validity.py`).
    """

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self._response: Response | None = None
        self._greatest_gamma = 0.0
        self._greatest_excess_pace = 0.0

    def by_group(self, emitters: EmitterSum, out: np.ndarray | None) -> np.ndarray:
        """Return each group's contribution to h²Ω, with the shape (groups, tensions, frequencies).

        The groups are independent parts of the sample. The result is written to `out` unless that is None.
        """
        if self._response is None:
            self._response = _response_for(emitters, self._setting)
        self._greatest_gamma = max(self._greatest_gamma, emitters.paces.typical_gamma)
        self._greatest_excess_pace = max(self._greatest_excess_pace, emitters.paces.excess)
        return h2_omega_by_group(emitters, self._response, self._setting.gmu, self._setting.frequency, out)

    def caveats(self) -> list[str]:
        """Return warnings about where the model fails, for all the ensembles computed so far."""
        expansion, density, gmu, frequency = self._setting
        return [
            *tension_caveats(gmu, self._greatest_gamma),
            *friction_caveats(expansion, gmu, frequency, self._greatest_gamma),
            *daughter_caveats(density, gmu, self._greatest_excess_pace, result="background"),
        ]


def _response_for(emitters: EmitterSum, setting: Setting) -> Response:
    """Return a response table for the setting's frequencies, split by stage of life if the loops evolve."""
    if emitters.stages > 1:
        advice = "--at-birth" if at_command_line.get() else "evolve=False"
        check_large_at_birth(setting.density, what="lives", alternative=advice)
    frequency_nodes, _ = neighbours(setting.frequency)
    # Harmonic n needs the response at the frequency f/n. The cubic interpolations in the harmonic and in a
    # loop's size each reach one node below n = 1 (`FIRST_NODE` is −1), so f/n can be two nodes above f. The
    # table has one more node to spare.
    highest_node = int(frequency_nodes.max()) - 2 * FIRST_NODE + 1
    return Response(setting.expansion, setting.density, highest_node, by_stage=emitters.stages > 1)
