"""The backgrounds of the stable loops or the daughters of a sweep, at each harmonic and cutoff.

An older store has no spectrum for each loop, but only their sums over each batch, or over each class of Γ
within a batch. Each loop is then given a spectrum with the shape of the sum that it is in.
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

# There is a warning if, on average, more stable loops than this share the summed spectrum of a batch.
_FEW_IN_A_BATCH = 3
# The square root of an age is never multiplied by less than this. That keeps ages above zero for a loop that
# falls to tiny pieces at birth.
_GREATEST_SQUEEZE = 0.05


def background_of_sweep(
    sweep: xr.Dataset, setting: Setting, loops: str | None, evolve: bool | None, rows: Any = None
) -> xr.Dataset:
    """Return the dataset of the backgrounds of each ensemble of a sweep."""
    built_in = [name for each in config_of(sweep).built_in_measures for name in each.names]
    choice = choose(sweep, built_in, loops, evolve)
    grid = {"gmu": len(setting.gmu), "frequency": len(setting.frequency)}
    labels, ensembles = ensembles_of(sweep, choice, rows, grid)
    lack = "no life" if choice.from_lives else "no finite Γ"
    sources = (each.source(setting.sum_of(_emitters(each, choice)), lack) for each in ensembles)
    return background_dataset(sources, setting, labels)


def _emitters(ensemble: Ensemble, choice: Choice) -> Iterator[Emitters]:
    """Yield the emitters of an ensemble, a few batches at a time."""
    for members in ensemble.members():
        emitters = _own(ensemble, members) if choice.has_own_spectra else _of_sums(ensemble, members)
        if emitters:
            yield emitters


def _own(ensemble: Ensemble, members: Members) -> Emitters | None:
    """Return the emitters of members that each have their own spectrum, or None if no member is used."""
    choice = members.choice
    is_used, weighed = ensemble.weigh(members, members.radiates)
    if not is_used.any():
        return None
    if choice.evolve:
        powers = members.plain(choice.spectra, ("radiated_share", "n_bin"))[is_used].astype(float)
        return own_emitters(powers, members["life_radiated"][is_used], weighed)
    at_birth = members.plain(choice.spectra, ("n_bin",))[is_used]
    return own_emitters(at_birth[:, None], None, weighed)


def _of_sums(ensemble: Ensemble, members: Members) -> Emitters | None:
    """Return the emitters of members whose spectra are stored only as sums, or None if no member is used."""
    sums = members.plain(members.choice.spectra)
    weight = members.weight * ~np.isnan(sums[:, :1])  # A partial store's batch may lack the measure.
    is_used = members.radiates & (weight > 0)
    ensemble.count(members, weight, is_used)
    if not is_used.any():
        return None
    ensemble.caveats += caveats_of_sums(members.choice, is_used)
    return emitters_of_sums(members, sums, is_used)


def emitters_of_sums(members: Members, sums: np.ndarray, is_used: np.ndarray) -> Emitters:
    """Return the emitters of the members that are used, giving each the shape of the sum that it is in."""
    choice = members.choice
    classes = CLASSES if choice.has_classes else 1
    sums = sums.reshape(len(sums), classes, -1, len(BIN_EDGES))  # by batch, class, stage and bin
    gamma = members.gamma[is_used]
    weight = members.weight[is_used]
    batch = np.nonzero(is_used)[0]
    gamma_class = class_of(gamma) if choice.has_classes else 0
    rows = batch * classes + gamma_class
    # Rounding may have put a loop's spectrum in the next class, and left its own class empty. So an empty
    # class takes the sum of the whole batch.
    filled = np.where(sums.any(axis=(2, 3), keepdims=True), sums, sums.sum(axis=1, keepdims=True))
    powers = filled.reshape(-1, *sums.shape[2:])
    if choice.evolve:
        reached = shares_reached(members["life_radiated"][is_used])
        weight_in_sum = weight ** MASS_POWERS.get(choice.loops, 1)
        course = _courses(powers.sum(axis=-1), rows, weight_in_sum, reached)
        pace = _paces(gamma[:, None] * course, reached, members["life_steady_gamma"][is_used])
        powers = powers[:, 1:]  # Stage 0 is birth.
    else:
        reached = np.ones(1)
        pace = gamma[:, None]
        powers = powers[:, :1]
    size = weight if choice.loops == "cascades" else np.ones(len(weight))
    spectra, bins = shares_and_bins(np.nan_to_num(powers))
    return Emitters(
        energy=weight[:, None] * reached,
        pace=pace / size[:, None],
        size=size,
        spectrum=rows,
        group=members.group[is_used],
        spectra=spectra,
        bins=bins,
        group_weights=members.group_weights(members.weight * is_used, is_used),
    )


def caveats_of_sums(choice: Choice, is_used: np.ndarray) -> list[str]:
    """Return a warning if using sums of spectra may make the background notably wrong."""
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
    """Return, for each loop and stage, the mean Γ in that stage divided by the mean Γ at birth.

    The means are over the loops that share a row of `sums`. Its first column is birth, and the rest are
    the stages.
    """
    counts = np.zeros_like(sums)
    np.add.at(counts, rows, weights[:, None] * np.column_stack([np.ones(len(rows)), reached]))
    means = ratio(sums, counts)[rows]
    return means[:, 1:] / means[:, :1]


def _paces(gamma: np.ndarray, reached: np.ndarray, steady_gamma: np.ndarray) -> np.ndarray:
    """Return each loop's pace in each stage, from `gamma`, which is a guess at its Γ in each stage.

    The later ages are stretched or squeezed until the loop gives the same plateau as its `steady_gamma`.
    """
    root_ages = np.sqrt(ages_in_stages(gamma, reached))
    missing = steady_gamma**-0.5 - plateau_of(root_ages, reached)
    stretch = missing / plateau_of(root_ages * STAGE_MIDDLES, reached)
    root_ages *= np.maximum(_GREATEST_SQUEEZE, 1 + np.outer(stretch, STAGE_MIDDLES))
    return STAGE_MIDDLES / root_ages**2
