"""The source for the stable loops or the daughters of a sweep, at one harmonic and cutoff.

A store has each loop's Γ, but only each batch's sum of spectra. So a loop is given its own Γ, and the shape
of that sum.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from cosmicloops.backgrounds.source import AT_BIRTH, GROUPS, THROUGH_LIFE, Source, shares_and_bins
from cosmicloops.cosmology.emitters import Emitters
from cosmicloops.loops.verdict import Verdict
from cosmicloops.physics.radiation.spectrum_bins import BIN_EDGES
from cosmicloops.statistics.estimates import ratio
from cosmicloops.study.config import Config
from cosmicloops.study.dataset_layout import DatasetLayout
from cosmicloops.study.measures.background import MASS_POWERS
from cosmicloops.study.measures.daughters import PREFIX, in_decided_cascade
from cosmicloops.support.display import as_options
from cosmicloops.support.errors import InputError
from cosmicloops.support.output_stages import STAGE_MIDDLES, ages_in_stages, plateau_of, shares_reached

WEIGHTINGS = {
    "stable": "The density's loops are the stable loops, each of which counts once, or by its guided weight.",
    "daughters": "The density's loops are the final daughters, each of which counts by its rest mass.",
    "cascades": "The density's loops are the first loops, and each is at once replaced by its daughters.",
}
_OWN_GAMMA = "Each loop has its own Γ, and the mean shape of its batch's spectra."
_OWN_ENDS = "Each loop has its own first Γ and its own plateau, and otherwise the mean course of its batch."
_UNWEIGHTED = "daughter_spectrum_sum"
_UNWEIGHTED_CAVEAT = (
    "This sweep's spectra count every daughter alike, though the heavy ones make the background. So it may "
    "be up to twice too high below its peak, and only its plateau is right. Add background to the config's "
    "measure, and run it again."
)
_WHOLE_BATCHES = (
    "A sweep keeps its spectra only for whole batches, and this selection has changed what is in them. "
    "Select only batches, harmonics, cutoffs or points of a scan, with sel or isel."
)
_NOTABLE_SHARE = 1e-3  # of the mass, in loops that are left out
_GREATEST_SQUEEZE = 0.05  # It keeps ages above zero for a loop that falls to tiny pieces at birth.


class Choice(NamedTuple):
    """Which of a sweep's results the background is made from."""

    loops: str
    evolve: bool
    from_lives: bool  # Lives also say what the loops were at birth.
    spectra: str  # the variable that has the batches' sums

    @property
    def prefix(self) -> str:
        return "" if self.loops == "stable" else PREFIX

    @property
    def assumptions(self) -> dict[str, str]:
        return {
            "weighting": WEIGHTINGS[self.loops],
            "evolution": THROUGH_LIFE if self.evolve else AT_BIRTH,
            "approximation": _OWN_ENDS if self.evolve else _OWN_GAMMA,
        }


def choose(dataset: xr.Dataset, loops: str | None, evolve: bool | None) -> Choice:
    if "sampling" in dataset.coords:
        raise InputError("Direct and guided stores share only p_stab. Give each of them alone.")
    if loops is None:
        loops = "daughters" if "daughter_length" in dataset else "stable"
    if not isinstance(loops, str) or loops not in WEIGHTINGS:
        raise InputError(f"loops is {loops!r:.40}; use one of {', '.join(WEIGHTINGS)}.")
    of_lives = f"life_spectrum_for_{loops}"
    at_birth = "spectrum_sum" if loops == "stable" else f"spectrum_for_{loops}"
    # The best that the sweep has comes first.
    fitting = [of_lives] if evolve else [at_birth, of_lives] if evolve is False else [of_lives, at_birth]
    fitting += [_UNWEIGHTED] if loops != "stable" and not evolve else []
    if not (held := [name for name in fitting if name in dataset]):
        if loops == "stable":
            needed = "evaporation" if evolve else "radiation"
        else:
            needed = "daughters and evaporation" if evolve else "background"
        raise InputError(
            f"This sweep lacks the spectra for {as_options(loops=loops)}. Add {needed} to the config's "
            "measure, and run it again."
        )
    from_lives = held[0] == of_lives
    return Choice(loops, from_lives and evolve is not False, from_lives, held[0])


def check_whole_batches(dataset: xr.Dataset, config: Config) -> None:
    sizes = DatasetLayout(config, [], 0).sizes
    inside = {each.dims[-1] for measure in config.measures for each in measure.per_batch}
    if "batch" not in dataset.coords or any(
        dataset.sizes.get(dim) != sizes[dim] for dim in inside & {*dataset.coords}
    ):
        raise InputError(_WHOLE_BATCHES)


class _Point:
    """The arrays of one point, with the batches on the first axis."""

    def __init__(self, dataset: xr.Dataset, prefix: str) -> None:
        self._dataset, self._prefix = dataset, prefix

    def __getitem__(self, name: str) -> np.ndarray:
        return self.plain(self._prefix + name)

    def plain(self, name: str) -> np.ndarray:
        if name not in self._dataset or self._dataset[name].ndim != 2:
            raise InputError(_WHOLE_BATCHES)
        return self._dataset[name].transpose("batch", ...).values


def source_of_point(dataset: xr.Dataset, choice: Choice) -> Source:
    point = _Point(dataset, choice.prefix)
    gamma = point["life_gamma_at_birth" if choice.from_lives else "gamma"]
    powers = point.plain(choice.spectra).reshape(len(gamma), -1, len(BIN_EDGES))
    weights, is_first = _stable_weights(point, dataset) if choice.loops == "stable" else _rest_masses(point)
    weights = weights * ~np.isnan(powers[:, :1, 0])  # A partial store's batch may lack the measure.
    is_used = (weights > 0) & np.isfinite(gamma)
    if not is_used.any():
        return Source(None, choice.assumptions, 0)

    batch, groups = np.nonzero(is_used)[0], dataset.batch.values % GROUPS
    if choice.evolve:
        reached = shares_reached(point["life_radiated"][is_used])
        stored_weights = weights[is_used] ** MASS_POWERS.get(choice.loops, 1)
        course = _courses(powers.sum(axis=-1), batch, stored_weights, reached)
        pace = _paces(gamma[is_used][:, None] * course, reached, point["life_steady_gamma"][is_used])
        powers = powers[:, 1:]
    else:
        reached, pace, powers = np.ones(1), gamma[is_used][:, None], powers[:, :1]
    if choice.loops == "cascades":
        size, stand_for = weights[is_used], is_first & (weights > 0)
    else:
        size, stand_for = np.ones(len(batch)), weights * is_used
    emitters = Emitters(
        weights[is_used][:, None] * reached,
        pace / size[:, None],
        size,
        batch,
        groups[batch],
        *shares_and_bins(np.nan_to_num(powers)),
        np.bincount(groups, stand_for.sum(axis=1), GROUPS),
    )
    caveats = [_UNWEIGHTED_CAVEAT] if choice.spectra == _UNWEIGHTED else []
    if (lost := weights[~is_used].sum() / weights.sum()) > _NOTABLE_SHARE:
        lack = "no life" if choice.from_lives else "no finite Γ"
        caveats.append(f"Loops with {lack} have {lost:.1%} of the weight, and are left out.")
    return Source(emitters, choice.assumptions, len(batch), tuple(caveats))


def _stable_weights(point: _Point, dataset: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    is_stable = point["verdict"] == Verdict.STABLE.value
    is_guided = "n_guided" in dataset
    return is_stable * (np.nan_to_num(point["weight"]) if is_guided else 1.0), is_stable


def _rest_masses(point: _Point) -> tuple[np.ndarray, np.ndarray]:
    """Each daughter's as a share of its parent's length, and whether it is its parent's first.

    The share is 0 for an empty slot, and in an undecided cascade.
    """
    loop, stable = (np.nan_to_num(point[name], nan=-1).astype(int) for name in ("loop", "stable"))
    is_decided = in_decided_cascade({"daughter_loop": loop[None], "daughter_stable": stable[None]})[0]
    is_first, length = np.diff(loop, prepend=-2) != 0, point["length"]
    parent = is_first.cumsum().reshape(loop.shape)
    share = length / np.bincount(parent.ravel(), length.ravel())[parent]
    speed_squared = sum(point[f"velocity_{axis}"] ** 2 for axis in "xyz")
    return np.where(is_decided, share * np.sqrt(np.maximum(0, 1 - speed_squared)), 0), is_first


def _courses(sums: np.ndarray, batch: np.ndarray, weights: np.ndarray, reached: np.ndarray) -> np.ndarray:
    """For each loop, its batch's mean Γ in each stage over that at birth. The `sums` begin with birth."""
    counts = np.zeros_like(sums)
    np.add.at(counts, batch, weights[:, None] * np.column_stack([np.ones(len(batch)), reached]))
    means = ratio(sums, counts)[batch]
    return means[:, 1:] / means[:, :1]


def _paces(gamma: np.ndarray, reached: np.ndarray, steady_gamma: np.ndarray) -> np.ndarray:
    """`gamma` is a guess for each stage. Later ages are stretched or squeezed until the plateau is right."""
    root_ages = np.sqrt(ages_in_stages(gamma, reached))
    missing = steady_gamma**-0.5 - plateau_of(root_ages, reached)
    stretch = missing / plateau_of(root_ages * STAGE_MIDDLES, reached)
    root_ages *= np.maximum(_GREATEST_SQUEEZE, 1 + np.outer(stretch, STAGE_MIDDLES))
    return STAGE_MIDDLES / root_ages**2
