"""The backgrounds of the stable loops or the daughters of a sweep, at each harmonic and cutoff.

A store has each loop's Γ, but only sums of spectra over a batch, or over a class of Γ within it. So a loop
is given its own Γ, and the shape of the sum that it is in.
"""

from itertools import product

import numpy as np
import xarray as xr

from cosmicloops.backgrounds.dataset import GRID, Setting, background_dataset
from cosmicloops.backgrounds.source import GROUPS, BackgroundSource, shares_and_bins
from cosmicloops.backgrounds.sweep_choice import UNWEIGHTED, Choice, choose
from cosmicloops.cosmology.assumptions import RECORD
from cosmicloops.cosmology.emitters import Emitters
from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.populations import in_decided_cascade
from cosmicloops.measures.quantities.background import CLASSES, MASS_POWERS, class_of
from cosmicloops.measures.variables import POINT
from cosmicloops.physics.radiation.spectrum_bins import BIN_EDGES
from cosmicloops.statistics.estimates import ratio
from cosmicloops.study.config import Config
from cosmicloops.study.config_of_dataset import config_of
from cosmicloops.study.dataset_layout import DatasetLayout
from cosmicloops.support.errors import InputError
from cosmicloops.support.output_stages import STAGE_MIDDLES, ages_in_stages, plateau_of, shares_reached

_UNWEIGHTED_CAVEAT = (
    "This sweep's spectra count every daughter alike, though the heavy ones make the background. So it may "
    "be up to twice too high below its peak, and only its plateau is right. Add background to the config's "
    "measure, and run it again."
)
_FEW_IN_A_BATCH = 3
_LARGE_BATCHES_CAVEAT = (
    "Many stable loops share each batch's spectrum, so just below its peak the background may be out by 10%, "
    "or by 30% for lives. Use a smaller batch_size, or give a list of the loops' radiation or lives."
)
_WHOLE_BATCHES = (
    "A sweep keeps its spectra only for whole batches, and this selection has changed what is in them. "
    "Select only batches, harmonics, cutoffs or points of a scan, with sel or isel."
)
_MOST_VALUES = 10**7  # of h2_omega for a sweep. Its deviations then take 2.6 GB.
_NOTABLE_SHARE = 1e-3  # of the mass, in loops that are left out
_GREATEST_SQUEEZE = 0.05  # It keeps ages above zero for a loop that falls to tiny pieces at birth.


def background_of_sweep(
    sweep: xr.Dataset, setting: Setting, loops: str | None, evolve: bool | None
) -> xr.Dataset:
    choice, config = choose(sweep, loops, evolve), config_of(sweep)
    _check_whole_batches(sweep, config)
    # A parameter of the user's may have the name of one of our coordinates.
    names = {
        name: f"parameter_{name}" if name in (*GRID, "group", "loops", "evolve", RECORD) else name
        for name in config.parameters | config.axes
    }
    names |= {"harmonic": "harmonic", "cutoff": "cutoff"}
    dims = [name for name in names if name in sweep.dims]
    points = list(product(*(range(sweep.sizes[name]) for name in dims)))
    if len(points) * len(setting.gmu) * len(setting.frequency) > _MOST_VALUES:
        raise InputError(
            f"With {len(points):,} points of the sweep, there would be over {_MOST_VALUES:,} values. Pick a "
            "harmonic, a cutoff or parameters, or give fewer tensions or frequencies."
        )
    if "batch" not in sweep.dims:
        sweep = sweep.expand_dims("batch")
    sources = (
        _source_of_point(sweep.isel(dict(zip(dims, each, strict=True))), choice, config) for each in points
    )
    labels = {
        new: xr.Variable([new] * sweep[name].ndim, sweep[name].values, sweep[name].attrs)
        for name, new in names.items()
        if name in sweep.coords
    }
    # These keep apart the files of backgrounds that come from one sweep.
    labels |= {"loops": xr.Variable((), choice.loops), "evolve": xr.Variable((), choice.evolve)}
    return background_dataset(sources, setting, labels)


def _check_whole_batches(dataset: xr.Dataset, config: Config) -> None:
    sizes = DatasetLayout(config, [], 0).sizes
    inside = {each.dims[-1] for measure in config.measures for each in measure.per_batch}
    if not all(name in dataset.coords and dataset[name].size for name in (*config.axes, *POINT, "batch")):
        raise InputError(
            "This selection is empty, or has lost its harmonic, cutoff or batch. Select with sel or isel, "
            "and keep those coordinates."
        )
    if any(dataset.sizes.get(dim) != sizes[dim] for dim in inside & {*dataset.coords}):
        raise InputError(_WHOLE_BATCHES)


class _Point:
    """The arrays of one point, with the batches on the first axis."""

    def __init__(self, dataset: xr.Dataset, prefix: str) -> None:
        self._dataset, self._prefix = dataset, prefix

    def __getitem__(self, name: str) -> np.ndarray:
        return self.plain(self._prefix + name)

    def plain(self, name: str) -> np.ndarray:
        if name not in self._dataset:
            raise InputError(f"The background needs the variable {name}. Keep it in the selection.")
        if self._dataset[name].ndim != 2:
            raise InputError(_WHOLE_BATCHES)
        return self._dataset[name].transpose("batch", ...).values


def _source_of_point(dataset: xr.Dataset, choice: Choice, config: Config) -> BackgroundSource:
    point = _Point(dataset, choice.prefix)
    gamma = point["life_gamma_at_birth" if choice.from_lives else "gamma"]
    classes = CLASSES if choice.has_classes else 1
    sums = point.plain(choice.spectra).reshape(len(gamma), classes, -1, len(BIN_EDGES))
    weights, is_first = _stable_weights(point, config) if choice.loops == "stable" else _rest_masses(point)
    undecided = (is_first & (weights == 0)).sum() / max(1, is_first.sum())
    weights = weights * ~np.isnan(sums[:, :1, 0, 0])  # A partial store's batch may lack the measure.
    is_used = (weights > 0) & np.isfinite(gamma) & (gamma > 0)
    if not is_used.any():
        return BackgroundSource(None, choice.assumptions, 0)

    batch, groups = np.nonzero(is_used)[0], dataset.batch.values % GROUPS
    rows = batch * classes + (class_of(gamma[is_used]) if choice.has_classes else 0)
    # Rounding may have put a loop's spectrum in the next class, and left its own empty.
    filled = np.where(sums.any(axis=(2, 3), keepdims=True), sums, sums.sum(axis=1, keepdims=True))
    powers = filled.reshape(-1, *sums.shape[2:])
    if choice.evolve:
        reached = shares_reached(point["life_radiated"][is_used])
        stored_weights = weights[is_used] ** MASS_POWERS.get(choice.loops, 1)
        course = _courses(powers.sum(axis=-1), rows, stored_weights, reached)
        pace = _paces(gamma[is_used][:, None] * course, reached, point["life_steady_gamma"][is_used])
        powers = powers[:, 1:]
    else:
        reached, pace, powers = np.ones(1), gamma[is_used][:, None], powers[:, :1]
    if choice.loops == "cascades":
        size, stand_for = weights[is_used], is_first & _has_sister(is_used, is_first)
    else:
        size, stand_for = np.ones(len(batch)), weights * is_used
    emitters = Emitters(
        weights[is_used][:, None] * reached,
        pace / size[:, None],
        size,
        rows,
        groups[batch],
        *shares_and_bins(np.nan_to_num(powers)),
        np.bincount(groups, stand_for.sum(axis=1), GROUPS),
    )
    caveats = [_UNWEIGHTED_CAVEAT] if choice.spectra == UNWEIGHTED else []
    if choice.loops == "stable" and len(batch) > _FEW_IN_A_BATCH * len(set(batch)):
        caveats.append(_LARGE_BATCHES_CAVEAT)
    if undecided > _NOTABLE_SHARE:
        caveats.append(f"{undecided:.1%} of the cascades are undecided, and are left out.")
    if (lost := weights[~is_used].sum() / weights.sum()) > _NOTABLE_SHARE:
        lack = "no life" if choice.from_lives else "no finite Γ"
        caveats.append(f"Loops with {lack} have {lost:.1%} of the weight, and are left out.")
    return BackgroundSource(emitters, choice.assumptions, len(batch), tuple(caveats))


def _stable_weights(point: _Point, config: Config) -> tuple[np.ndarray, np.ndarray]:
    is_stable = point["verdict"] == Verdict.STABLE.value
    return is_stable * (np.nan_to_num(point["weight"]) if config.sampler.is_weighted else 1.0), is_stable


def _rest_masses(point: _Point) -> tuple[np.ndarray, np.ndarray]:
    """Each daughter's as a share of its parent's length, and whether it is its parent's first.

    The share is 0 for an empty slot, and in an undecided cascade.
    """
    length = point["length"]
    is_filled = length > 0  # `fillna` may have put a number in the empty slots.
    loop, stable = (np.where(is_filled, point[name], -1).astype(int) for name in ("loop", "stable"))
    is_decided = in_decided_cascade(loop, stable)
    is_first = np.diff(loop, prepend=-2) != 0
    parent = is_first.cumsum().reshape(loop.shape)
    share = ratio(length, np.bincount(parent.ravel(), length.ravel())[parent])
    speed_squared = sum(point[f"velocity_{axis}"] ** 2 for axis in "xyz")
    return np.where(is_decided, share * np.sqrt(np.maximum(0, 1 - speed_squared)), 0), is_first & (loop >= 0)


def _has_sister(is_used: np.ndarray, is_first: np.ndarray) -> np.ndarray:
    """Return, for each slot, whether any daughter of the same parent is used."""
    parent = is_first.cumsum().reshape(is_first.shape)
    return np.bincount(parent.ravel(), is_used.ravel())[parent] > 0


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
