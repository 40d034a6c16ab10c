"""The backgrounds of the stable loops or the daughters of a sweep, at each harmonic and cutoff."""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise, product
from typing import Any

import numpy as np
import xarray as xr

from cosmicloops.backgrounds.chosen_rows import ChosenRows
from cosmicloops.backgrounds.dataset import GRID, background_dataset
from cosmicloops.backgrounds.members import WHOLE_BATCHES, Members
from cosmicloops.backgrounds.of_sums import caveats_of_sums, emitters_of_sums
from cosmicloops.backgrounds.source import (
    BackgroundSource,
    Setting,
    caveats_of_left_out,
    own_emitters,
)
from cosmicloops.backgrounds.sweep_choice import Choice, choose
from cosmicloops.cosmology.assumptions import RECORD
from cosmicloops.cosmology.emitters import Emitters
from cosmicloops.measures.variables import LOOP, POINT, SLOT
from cosmicloops.observables.ensembles import GROUPS
from cosmicloops.study.config import Config
from cosmicloops.study.config_of_dataset import config_of
from cosmicloops.study.dataset_layout import DatasetLayout
from cosmicloops.study.scan_selection import changed_dimension, in_stored_order
from cosmicloops.support.errors import InputError

_MOST_VALUES = 10**7  # of h2_omega for a sweep. Its deviations then take 2.6 GB.
_VALUES_AT_ONCE = 10**6  # of the stored spectra, so that a sweep of any size takes the same memory
_CHOSEN = " Only the daughters that were chosen are counted."


def background_of_sweep(
    sweep: xr.Dataset, setting: Setting, loops: str | None, evolve: bool | None, rows: Any = None
) -> xr.Dataset:
    config = config_of(sweep)
    choice = choose(sweep, [name for each in config.built_in_measures for name in each.names], loops, evolve)
    layout = DatasetLayout(config, [], 0)
    sweep = in_stored_order(sweep, layout)
    _check_whole_batches(sweep, layout, choice)
    chosen = None if rows is None else _chosen(rows, sweep, choice)
    # A parameter of the user's may have the name of one of our coordinates.
    names = {
        name: f"parameter_{name}" if name in (*GRID, "group", "loops", "evolve", RECORD) else name
        for name in (*config.parameters, *config.axes, *config.loop_family.parameters)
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
    ensembles = (sweep.isel(dict(zip(dims, each, strict=True))) for each in points)
    sources = (_Ensemble(each, choice, config, chosen).source(setting) for each in ensembles)
    labels = {
        new: xr.Variable([new] * sweep[name].ndim, sweep[name].values, sweep[name].attrs)
        for name, new in names.items()
        if name in sweep.coords
    }
    # These keep apart the files of backgrounds that come from one sweep.
    labels |= {"loops": xr.Variable((), choice.loops), "evolve": xr.Variable((), choice.evolve)}
    return background_dataset(sources, setting, labels)


def _chosen(rows: Any, sweep: xr.Dataset, choice: Choice) -> ChosenRows:
    if choice.loops == "stable":
        raise InputError("rows chooses daughters, so loops must be daughters or cascades.")
    if not choice.has_own_spectra:
        raise InputError(f"This store has only sums of spectra, so rows cannot be chosen. {choice.upgrade}")
    if len(np.unique(sweep.batch)) < sweep.batch.size:
        raise InputError(
            "This selection repeats a batch. For a bootstrap, repeat the rows and not the batches."
        )
    return ChosenRows.of(rows, sweep)


def _check_whole_batches(dataset: xr.Dataset, layout: DatasetLayout, choice: Choice) -> None:
    needed = (*layout.config.axes, *POINT, "batch")
    if not all(name in dataset.coords and dataset[name].size for name in needed):
        raise InputError(
            "This selection is empty, or has lost its harmonic, cutoff or batch. Select with sel or isel, "
            "and keep those coordinates."
        )
    inside = {dim for each in layout.per_batch for dim in each.dims[each.dims.index("batch") + 1 :]}
    if choice.has_own_spectra and choice.loops == "stable" and dataset.sizes.get(LOOP):
        inside -= {LOOP, SLOT}  # Any of these loops can be left out.
    if changed_dimension(dataset, layout, inside.intersection(dataset.coords)):
        raise InputError(WHOLE_BATCHES)


class _Ensemble:
    """One harmonic, cutoff and point of a scan. It is read a few batches at a time."""

    def __init__(self, dataset: xr.Dataset, choice: Choice, config: Config, rows: ChosenRows | None) -> None:
        self._dataset = dataset
        self._choice = choice
        self._config = config
        self._is_chosen = rows is not None
        self._rows = rows and rows.at(dataset)
        self._totals: Counter[str] = Counter()
        self._caveats: list[str] = []
        # They are kept here, as a part in which no daughter was chosen has first loops and no emitters.
        self._group_weights = np.zeros(GROUPS)

    def source(self, setting: Setting) -> BackgroundSource:
        emitters = setting.sum_of(self._emitters())
        assumptions = self._choice.assumptions
        if self._is_chosen:
            assumptions["weighting"] += _CHOSEN
        if not emitters:
            caveats = (
                ("No row is chosen, so the background is NaN.",) if self._is_chosen and not self._rows else ()
            )
            return BackgroundSource(None, assumptions, 0, caveats)
        emitters.group_weights += self._group_weights
        totals = self._totals
        self._caveats += caveats_of_left_out(
            totals["undecided"] / totals["first loops"],
            totals["lost weight"] / totals["weight"],
            "no life" if self._choice.from_lives else "no finite Γ",
        )
        return BackgroundSource(emitters, assumptions, totals["used"], tuple(self._caveats))

    def _emitters(self) -> Iterator[Emitters]:
        if self._is_chosen and not self._rows:
            return
        for part in self._parts():
            members = Members(part, self._choice, self._config)
            emitters = self._own(members) if self._choice.has_own_spectra else self._of_sums(members)
            if emitters:
                yield emitters

    def _parts(self) -> Iterator[xr.Dataset]:
        spectra = self._dataset[self._choice.spectra]
        count = spectra.sizes.get("batch", 0)
        if not self._choice.has_own_spectra or not count:  # The sums are small.
            yield self._dataset
            return
        step = max(1, _VALUES_AT_ONCE * count // max(1, spectra.size))
        # A stored chunk is read whole, so a part ends where one does.
        ends = np.cumsum(spectra.chunksizes.get("batch", [1] * count))
        edges = np.unique([0, *ends[np.searchsorted(ends, range(step, count, step))], count])
        for start, stop in pairwise(edges):
            yield self._dataset.isel(batch=slice(start, stop))

    def _own(self, members: Members) -> Emitters | None:
        choice = self._choice
        weight = members.weight * self._rows.counts(members) if self._rows else members.weight
        radiates = members.radiates
        is_used = radiates & (weight > 0)
        self._count(members, weight, is_used)
        self._group_weights += members.group_weights(weight * is_used, radiates)
        if not is_used.any():
            return None
        if choice.evolve:
            powers = members.plain(choice.spectra, ("radiated_share", "n_bin"))[is_used].astype(float)
            radiated = members["life_radiated"][is_used]
        else:
            powers = members.plain(choice.spectra, ("n_bin",))[is_used][:, None]
            radiated = None
        size = members.weight[is_used] if choice.loops == "cascades" else np.ones(len(powers))
        return own_emitters(powers, radiated, weight[is_used], size, members.group[is_used], np.zeros(GROUPS))

    def _of_sums(self, members: Members) -> Emitters | None:
        sums = members.plain(self._choice.spectra)
        weight = members.weight * ~np.isnan(sums[:, :1])  # A partial store's batch may lack the measure.
        is_used = members.radiates & (weight > 0)
        self._count(members, weight, is_used)
        if not is_used.any():
            return None
        self._caveats += caveats_of_sums(self._choice, is_used)
        return emitters_of_sums(members, sums, is_used)

    def _count(self, members: Members, weight: np.ndarray, is_used: np.ndarray) -> None:
        self._totals["first loops"] += members.is_first.sum()
        self._totals["undecided"] += (members.is_first & (members.weight == 0)).sum()
        self._totals["weight"] += weight.sum()
        self._totals["lost weight"] += weight[~is_used].sum()
        self._totals["used"] += int(is_used.sum())
