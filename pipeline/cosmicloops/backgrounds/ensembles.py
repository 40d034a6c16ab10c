"""A sweep as its ensembles, each of which is read and weighed a few batches at a time."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import pairwise, product
from typing import Any

import numpy as np
import xarray as xr

from cosmicloops.backgrounds.choice import Choice
from cosmicloops.backgrounds.members import WHOLE_BATCHES, ChosenRows, Members
from cosmicloops.backgrounds.source import (
    Source,
    Sum,
    Weighed,
    caveats_of_left_out,
)
from cosmicloops.measures.variables import LOOP, POINT, SLOT
from cosmicloops.observables.ensembles import GROUPS
from cosmicloops.study.config import Config
from cosmicloops.study.dataset_layout import DatasetLayout
from cosmicloops.study.recorded_config import config_of
from cosmicloops.study.scan_selection import changed_dimension, in_stored_order
from cosmicloops.support.errors import InputError

# The result for a sweep may have this many values. Its deviations then take 2.6 GB.
_MOST_VALUES = 10**7
# About this many values of the stored spectra are read at once, so a sweep of any size takes the same memory.
_VALUES_AT_ONCE = 10**6
_CHOSEN = " Only the daughters that were chosen are counted."


def ensembles_of(
    sweep: xr.Dataset, choice: Choice, rows: Any, grid: Mapping[str, int]
) -> tuple[dict[str, xr.Variable], Iterator["Ensemble"]]:
    """Return the labels (coordinates) of a result, and an iterator over the sweep's ensembles.

    The ensembles come in the order of the labels that are dimensions. `grid` has the size of each of the
    result's own dimensions.
    """
    config = config_of(sweep)
    layout = DatasetLayout(config, [], 0)
    sweep = in_stored_order(sweep, layout)
    _check_whole_batches(sweep, layout, choice)
    chosen = None if rows is None else _chosen(rows, sweep, choice)
    # A parameter of the user's is renamed if it has the name of one of our coordinates.
    taken = (*grid, "group", "loops", "evolve")
    names = {
        name: f"parameter_{name}" if name in taken else name
        for name in (*config.parameters, *config.axes, *config.loop_family.parameters)
    }
    names |= {"harmonic": "harmonic", "cutoff": "cutoff"}
    dims = [name for name in names if name in sweep.dims]
    points = list(product(*(range(sweep.sizes[name]) for name in dims)))
    if len(points) * math.prod(grid.values()) > _MOST_VALUES:
        raise InputError(
            f"With {len(points):,} points of the sweep, there would be over {_MOST_VALUES:,} values. Pick a "
            "harmonic, a cutoff or parameters, or give fewer tensions or frequencies."
        )
    if "batch" not in sweep.dims:
        sweep = sweep.expand_dims("batch")
    selections = (sweep.isel(dict(zip(dims, each, strict=True))) for each in points)
    labels = {}
    for name, new_name in names.items():
        if name in sweep.coords:
            coordinate = sweep[name]
            own_dims = [new_name] * coordinate.ndim  # A coordinate with one selected value has none.
            labels[new_name] = xr.Variable(own_dims, coordinate.values, coordinate.attrs)
    # These two labels keep apart the files of different backgrounds that come from one sweep.
    labels |= {"loops": xr.Variable((), choice.loops), "evolve": xr.Variable((), choice.evolve)}
    return labels, (Ensemble(each, choice, config, chosen) for each in selections)


def _chosen(rows: Any, sweep: xr.Dataset, choice: Choice) -> ChosenRows:
    """Check that daughters can be chosen from this sweep, and return the user's rows."""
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
    """Raise an error if a selection from a sweep is empty, or has changed what is inside its batches."""
    needed = (*layout.config.axes, *POINT, "batch")
    if not all(name in dataset.coords and dataset[name].size for name in needed):
        raise InputError(
            "This selection is empty, or has lost its harmonic, cutoff or batch. Select with sel or isel, "
            "and keep those coordinates."
        )
    inside: set[str] = set()
    for variable in layout.per_batch:
        batch_axis = variable.dims.index("batch")
        inside.update(variable.dims[batch_axis + 1 :])
    if choice.has_own_spectra and choice.loops == "stable" and dataset.sizes.get(LOOP):
        inside -= {LOOP, SLOT}  # Each stable loop has its own spectrum, so any of them can be left out.
    if changed_dimension(dataset, layout, inside.intersection(dataset.coords)):
        raise InputError(WHOLE_BATCHES)


class Ensemble:
    """One harmonic, cutoff and point of a scan. It counts the loops that it weighs, for its caveats."""

    def __init__(self, dataset: xr.Dataset, choice: Choice, config: Config, rows: ChosenRows | None) -> None:
        self._dataset = dataset
        self._choice = choice
        self._config = config
        self._is_chosen = rows is not None
        self._rows = None if rows is None else rows.at(dataset)
        self._totals: Counter[str] = Counter()
        self.caveats: list[str] = []
        # The groups' weights are added up here, and not with each part's loops. A part in which no daughter
        # was chosen gives no loops to add, but its first loops still count.
        self._group_weights = np.zeros(GROUPS)

    def members(self) -> Iterator[Members]:
        """Yield the ensemble's loops, a few batches at a time."""
        if self._is_chosen and not self._rows:
            return
        for part in self._parts():
            yield Members(part, self._choice, self._config)

    def _parts(self) -> Iterator[xr.Dataset]:
        """Yield the dataset in runs of batches that are small enough to read at once."""
        spectra = self._dataset[self._choice.spectra]
        count = spectra.sizes.get("batch", 0)
        if not self._choice.has_own_spectra or not count:  # The sums are small.
            yield self._dataset
            return
        step = max(1, _VALUES_AT_ONCE * count // max(1, spectra.size))
        # A stored chunk is read whole, so each part ends where a chunk ends.
        chunk_ends = np.cumsum(spectra.chunksizes.get("batch", [1] * count))
        part_ends = chunk_ends[np.searchsorted(chunk_ends, range(step, count, step))]
        edges = np.unique([0, *part_ends, count])
        for start, stop in pairwise(edges):
            yield self._dataset.isel(batch=slice(start, stop))

    def weigh(self, members: Members, is_known: np.ndarray) -> tuple[np.ndarray, Weighed]:
        """Return which members are used, and their weights. `is_known` marks those that have their values."""
        weight = members.weight * self._rows.counts(members) if self._rows else members.weight
        is_used = is_known & (weight > 0)
        self.count(members, weight, is_used)
        self._group_weights += members.group_weights(weight * is_used, is_known)
        size = members.weight[is_used] if self._choice.loops == "cascades" else np.ones(is_used.sum())
        return is_used, Weighed(weight[is_used], size, members.group[is_used], np.zeros(GROUPS))

    def count(self, members: Members, weight: np.ndarray, is_used: np.ndarray) -> None:
        """Add these members to the running totals that the caveats need."""
        self._totals["first loops"] += members.is_first.sum()
        self._totals["undecided"] += (members.is_first & (members.weight == 0)).sum()
        self._totals["weight"] += weight.sum()
        self._totals["lost weight"] += weight[~is_used].sum()
        self._totals["used"] += int(is_used.sum())

    @property
    def lost_share(self) -> float:
        """The share of the weight so far that is in loops which lack their values."""
        return self._totals["lost weight"] / self._totals["weight"] if self._totals["weight"] else 0.0

    def source(self, total: Sum | None, lack: str) -> Source[Sum]:
        """Return the ensemble as a source, given the `total` of its members.

        `lack` says why a loop may be left out, in words that follow "loops with", such as "no finite Γ".
        """
        assumptions = self._choice.assumptions
        if self._is_chosen:
            assumptions["weighting"] += _CHOSEN
        if not total:
            if self._is_chosen and not self._rows:
                return Source(None, assumptions, 0, ("No row is chosen, so the result is NaN.",))
            return Source(None, assumptions, 0)
        total.group_weights += self._group_weights
        undecided = self._totals["undecided"] / self._totals["first loops"]
        caveats = (*self.caveats, *caveats_of_left_out(undecided, self.lost_share, lack))
        return Source(total, assumptions, self._totals["used"], caveats)
