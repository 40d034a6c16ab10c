"""Computing the background of a sweep's stable loops or daughters, at each harmonic and cutoff.

Each loop is converted to an *emitter*, which has an energy, a spectrum and a *pace* in each *stage* of the
loop's life. The pace is the constant Γ with which a loop would reach that stage at the same age.
A spectrum is held as the power in each *bin*, or range of harmonics. `cosmology/emitters.py` has the details.

An older store has no spectrum for each loop. It has only sums of spectra over each batch, or over each class
(range) of Γ within a batch. Each loop then keeps its own Γ, and takes the shape of its spectrum from the sum
that includes it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from cosmicloops.backgrounds.choice import UNWEIGHTED, Choice, choose
from cosmicloops.backgrounds.dataset import background_dataset
from cosmicloops.backgrounds.ensembles import Ensemble, ensembles_of
from cosmicloops.backgrounds.members import Members
from cosmicloops.backgrounds.source import BackgroundSource, Setting, emitters_from_spectra, shares_and_bins
from cosmicloops.cosmology.emitters import Emitters
from cosmicloops.measures.quantities.background import CLASSES, MASS_POWERS, class_of
from cosmicloops.physics.radiation.bins import BIN_EDGES
from cosmicloops.statistics.estimates import ratio
from cosmicloops.study.recorded_config import config_of
from cosmicloops.support.output_stages import STAGE_MIDDLES, ages_in_stages, plateau_of, shares_reached

# Warn if, on average, more than this many stable loops share the summed spectrum of a batch.
_FEW_IN_A_BATCH = 3
# This is the lower limit on the factor by which `_paces` rescales the square root of an age. It keeps the
# ages positive for a loop that breaks into tiny pieces at birth.
_MIN_ROOT_AGE_FACTOR = 0.05


def background_of_sweep(
    sweep: xr.Dataset, setting: Setting, loops: str | None, evolve: bool | None, rows: Any = None
) -> xr.Dataset:
    """Return a dataset with the background of each ensemble of a sweep."""
    built_in = [name for measure in config_of(sweep).built_in_measures for name in measure.names]
    choice = choose(sweep, built_in, loops, evolve)
    grid = {"gmu": len(setting.gmu), "frequency": len(setting.frequency)}
    labels, ensembles = ensembles_of(sweep, choice, rows, grid)
    exclusion_reason = "no life" if choice.from_lives else "no finite Γ"

    def source_of(ensemble: Ensemble) -> BackgroundSource:
        total = setting.sum_of(_emitters(ensemble, choice))
        return ensemble.source(total, exclusion_reason)

    sources = (source_of(ensemble) for ensemble in ensembles)
    return background_dataset(sources, setting, labels)


def _emitters(ensemble: Ensemble, choice: Choice) -> Iterator[Emitters]:
    """Yield the emitters of an ensemble, a few batches at a time."""
    for members in ensemble.members():
        emitters = (
            _emitters_from_own_spectra(ensemble, members)
            if choice.has_own_spectra
            else _emitters_from_summed_spectra(ensemble, members)
        )
        if emitters:
            yield emitters


def _emitters_from_own_spectra(ensemble: Ensemble, members: Members) -> Emitters | None:
    """Return the emitters of members whose individual spectra are stored, or None if no member is used."""
    choice = members.choice
    is_used, loop_weights = ensemble.weigh(members, is_known=members.radiates)
    if not is_used.any():
        return None
    if choice.evolve:
        powers = members.variable(choice.spectra, inner=("radiated_share", "n_bin"))[is_used].astype(float)
        return emitters_from_spectra(powers, members["life_radiated"][is_used], loop_weights)
    at_birth = members.variable(choice.spectra, inner=("n_bin",))[is_used]
    powers = at_birth[:, None]  # (loops, 1 stage, bins)
    return emitters_from_spectra(powers, radiated=None, loop_weights=loop_weights)


def _emitters_from_summed_spectra(ensemble: Ensemble, members: Members) -> Emitters | None:
    """Return the emitters of members whose spectra are stored only as sums, or None if no member is used."""
    sums = members.variable(members.choice.spectra)
    # In a partial store, a batch may not have been measured yet. Its sums are then NaN, and it has no weight.
    is_measured = ~np.isnan(sums[:, :1])
    weight = members.weight * is_measured
    is_used = members.radiates & (weight > 0)
    ensemble.count(members, weight, is_used)
    if not is_used.any():
        return None
    ensemble.caveats += caveats_of_sums(members.choice, is_used)
    return emitters_of_sums(members, sums, is_used)


def emitters_of_sums(members: Members, sums: np.ndarray, is_used: np.ndarray) -> Emitters:
    """Return the emitters of the members that `is_used` marks, given the summed spectra of each batch.

    Each member's spectrum takes the shape of the sum that includes that member.
    """
    choice = members.choice
    classes = CLASSES if choice.has_classes else 1
    sums = sums.reshape(len(sums), classes, -1, len(BIN_EDGES))  # (batches, classes, stages, bins)
    gamma = members.gamma[is_used]
    weight = members.weight[is_used]
    batch = np.nonzero(is_used)[0]
    gamma_class = class_of(gamma) if choice.has_classes else 0
    rows = batch * classes + gamma_class  # each member's row of `powers`
    # Because Γ is rounded, a loop's spectrum may have been added to a neighbouring class, which can leave the
    # loop's own class empty. For an empty class, therefore, use the sum over the whole batch.
    class_has_power = sums.any(axis=(2, 3), keepdims=True)
    batch_sums = sums.sum(axis=1, keepdims=True)
    filled = np.where(class_has_power, sums, batch_sums)
    powers = filled.reshape(-1, *sums.shape[2:])  # (batches × classes, stages, bins)
    if choice.evolve:
        reached = shares_reached(members["life_radiated"][is_used])
        # This is the weight with which each member's spectrum was added to the stored sum.
        weight_in_sum = weight ** MASS_POWERS.get(choice.loops, 1)
        relative_gamma = _relative_gammas(powers.sum(axis=-1), rows, weight_in_sum, reached)
        pace = _paces(gamma[:, None] * relative_gamma, reached, members["life_steady_gamma"][is_used])
        powers = powers[:, 1:]  # Drop entry 0 on the axis of stages, which is the spectrum at birth.
    else:
        reached = np.ones(1)
        pace = gamma[:, None]
        powers = powers[:, :1]  # Keep only the spectrum at birth.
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
        group_weights=members.group_weights(members.weight * is_used, radiates=is_used),
    )


def caveats_of_sums(choice: Choice, is_used: np.ndarray) -> list[str]:
    """Return a warning if using sums of spectra may make the background notably wrong."""
    if choice.spectra == UNWEIGHTED:
        return [
            "This sweep's spectra count every daughter alike, although heavy daughters dominate the "
            "background. So the background may be too high by up to a factor of two below its peak, and only "
            f"its plateau is right. {choice.upgrade_advice}"
        ]
    batches_used = is_used.any(axis=1).sum()
    if choice.loops == "stable" and is_used.sum() > _FEW_IN_A_BATCH * batches_used:
        return [
            "Many stable loops share each batch's spectrum, so just below its peak the background may be out "
            f"by 10%, or by 30% for lives. {choice.upgrade_advice}"
        ]
    return []


def _relative_gammas(
    sums: np.ndarray, rows: np.ndarray, weights: np.ndarray, reached: np.ndarray
) -> np.ndarray:
    """Estimate each loop's Γ in each stage, relative to its Γ at birth, with the shape (loops, stages).

    `sums` holds weighted sums of Γ. Its first column is for birth, and the others are for the stages. Loop i
    was added to the row `rows[i]` with the weight `weights[i]`, and went through the fraction `reached[i]` of
    each stage. The estimate is the mean Γ in the stage over the mean Γ at birth, where both means are over
    the loops that share a row.
    """
    presence = np.column_stack([np.ones(len(rows)), reached])  # Every loop counts in full at birth.
    summed_weights = np.zeros_like(sums)
    np.add.at(summed_weights, rows, weights[:, None] * presence)
    means = ratio(sums, summed_weights)[rows]
    return means[:, 1:] / means[:, :1]


def _paces(gamma: np.ndarray, reached: np.ndarray, steady_gamma: np.ndarray) -> np.ndarray:
    """Return each loop's pace in each stage, given an estimate `gamma` of its Γ in each stage.

    `steady_gamma` is the stored constant Γ that gives the same plateau of the background as the loop's true
    life. The estimated ages are rescaled, the later ones most, so that they reproduce that plateau.
    """
    root_ages = np.sqrt(ages_in_stages(gamma, reached))
    # The true plateau is 1/√steady_gamma, and `plateau_of` is linear in the roots of the ages. So multiplying
    # each root by 1 + stretch × STAGE_MIDDLES makes up the shortfall, for this value of `stretch`.
    plateau_shortfall = steady_gamma**-0.5 - plateau_of(root_ages, reached)
    stretch = plateau_shortfall / plateau_of(root_ages * STAGE_MIDDLES, reached)
    root_ages *= np.maximum(_MIN_ROOT_AGE_FACTOR, 1 + np.outer(stretch, STAGE_MIDDLES))
    return STAGE_MIDDLES / root_ages**2  # A pace is the fraction of the mass radiated, over the age.
