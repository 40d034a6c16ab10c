"""The backgrounds of the stable loops or the daughters of a sweep, at each harmonic and cutoff."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from cosmicloops.backgrounds.dataset import background_dataset
from cosmicloops.backgrounds.members import Members
from cosmicloops.backgrounds.of_sums import caveats_of_sums, emitters_of_sums
from cosmicloops.backgrounds.source import Setting, own_emitters
from cosmicloops.backgrounds.sweep_choice import Choice, choose
from cosmicloops.backgrounds.sweep_ensembles import Ensemble, ensembles_of
from cosmicloops.cosmology.emitters import Emitters
from cosmicloops.study.recorded_config import config_of


def background_of_sweep(
    sweep: xr.Dataset, setting: Setting, loops: str | None, evolve: bool | None, rows: Any = None
) -> xr.Dataset:
    built_in = [name for each in config_of(sweep).built_in_measures for name in each.names]
    choice = choose(sweep, built_in, loops, evolve)
    grid = {"gmu": len(setting.gmu), "frequency": len(setting.frequency)}
    labels, ensembles = ensembles_of(sweep, choice, rows, grid)
    lack = "no life" if choice.from_lives else "no finite Γ"
    sources = (each.source(setting.sum_of(_emitters(each, choice)), lack) for each in ensembles)
    return background_dataset(sources, setting, labels)


def _emitters(ensemble: Ensemble, choice: Choice) -> Iterator[Emitters]:
    for members in ensemble.members():
        emitters = _own(ensemble, members) if choice.has_own_spectra else _of_sums(ensemble, members)
        if emitters:
            yield emitters


def _own(ensemble: Ensemble, members: Members) -> Emitters | None:
    choice = members.choice
    is_used, weighed = ensemble.weigh(members, members.radiates)
    if not is_used.any():
        return None
    if choice.evolve:
        powers = members.plain(choice.spectra, ("radiated_share", "n_bin"))[is_used].astype(float)
        return own_emitters(powers, members["life_radiated"][is_used], weighed)
    return own_emitters(members.plain(choice.spectra, ("n_bin",))[is_used][:, None], None, weighed)


def _of_sums(ensemble: Ensemble, members: Members) -> Emitters | None:
    sums = members.plain(members.choice.spectra)
    weight = members.weight * ~np.isnan(sums[:, :1])  # A partial store's batch may lack the measure.
    is_used = members.radiates & (weight > 0)
    ensemble.count(members, weight, is_used)
    if not is_used.any():
        return None
    ensemble.caveats += caveats_of_sums(members.choice, is_used)
    return emitters_of_sums(members, sums, is_used)
