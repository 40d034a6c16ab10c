"""The backgrounds of the stable loops or the daughters of a sweep, at each harmonic and cutoff.

Each sum is over a batch, or over a class of Γ within it. A loop is given the shape of the sum that it is in.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from cosmicloops.backgrounds.choice import UNWEIGHTED, Choice, choose
from cosmicloops.backgrounds.dataset import background_dataset
from cosmicloops.backgrounds.ensembles import Ensemble, ensembles_of
from cosmicloops.backgrounds.members import Members
from cosmicloops.backgrounds.source import Setting, own_emitters, shares_and_bins
from cosmicloops.cosmology.emitters import Emitters
from cosmicloops.measures.quantities.background import CLASSES, MASS_POWERS, class_of
from cosmicloops.physics.radiation.bins import BIN_EDGES
from cosmicloops.statistics.estimates import ratio
from cosmicloops.study.recorded_config import config_of
from cosmicloops.support.output_stages import STAGE_MIDDLES, ages_in_stages, plateau_of, shares_reached

_FEW_IN_A_BATCH = 3
_GREATEST_SQUEEZE = 0.05  # It keeps ages above zero for a loop that falls to tiny pieces at birth.


def emitters_of_sums(members: Members, sums: np.ndarray, is_used: np.ndarray) -> Emitters:
    choice = members.choice
    classes = CLASSES if choice.has_classes else 1
    sums = sums.reshape(len(sums), classes, -1, len(BIN_EDGES))
    gamma = members.gamma[is_used]
    weight = members.weight[is_used]
    rows = np.nonzero(is_used)[0] * classes + (class_of(gamma) if choice.has_classes else 0)
    # Rounding may have put a loop's spectrum in the next class, and left its own empty.
    filled = np.where(sums.any(axis=(2, 3), keepdims=True), sums, sums.sum(axis=1, keepdims=True))
    powers = filled.reshape(-1, *sums.shape[2:])
    if choice.evolve:
        reached = shares_reached(members["life_radiated"][is_used])
        course = _courses(powers.sum(axis=-1), rows, weight ** MASS_POWERS.get(choice.loops, 1), reached)
        pace = _paces(gamma[:, None] * course, reached, members["life_steady_gamma"][is_used])
        powers = powers[:, 1:]
    else:
        reached = np.ones(1)
        pace = gamma[:, None]
        powers = powers[:, :1]
    size = weight if choice.loops == "cascades" else np.ones(len(weight))
    return Emitters(
        weight[:, None] * reached,
        pace / size[:, None],
        size,
        rows,
        members.group[is_used],
        *shares_and_bins(np.nan_to_num(powers)),
        members.group_weights(members.weight * is_used, is_used),
    )


def caveats_of_sums(choice: Choice, is_used: np.ndarray) -> list[str]:
    if choice.spectra == UNWEIGHTED:
        return [
            "This sweep's spectra count every daughter alike, though the heavy ones make the background. So "
            f"it may be up to twice too high below its peak, and only its plateau is right. {choice.upgrade}"
        ]
    if choice.loops == "stable" and is_used.sum() > _FEW_IN_A_BATCH * is_used.any(axis=1).sum():
        return [
            "Many stable loops share each batch's spectrum, so just below its peak the background may be out "
            f"by 10%, or by 30% for lives. {choice.upgrade}"
        ]
    return []


def _courses(sums: np.ndarray, rows: np.ndarray, weights: np.ndarray, reached: np.ndarray) -> np.ndarray:
    """For each loop, the mean Γ of its row of `sums` in each stage, over that at birth, which comes first."""
    counts = np.zeros_like(sums)
    np.add.at(counts, rows, weights[:, None] * np.column_stack([np.ones(len(rows)), reached]))
    means = ratio(sums, counts)[rows]
    return means[:, 1:] / means[:, :1]


def _paces(gamma: np.ndarray, reached: np.ndarray, steady_gamma: np.ndarray) -> np.ndarray:
    """`gamma` is a guess for each stage. Later ages are stretched or squeezed until the plateau is right."""
    root_ages = np.sqrt(ages_in_stages(gamma, reached))
    missing = steady_gamma**-0.5 - plateau_of(root_ages, reached)
    stretch = missing / plateau_of(root_ages * STAGE_MIDDLES, reached)
    root_ages *= np.maximum(_GREATEST_SQUEEZE, 1 + np.outer(stretch, STAGE_MIDDLES))
    return STAGE_MIDDLES / root_ages**2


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
