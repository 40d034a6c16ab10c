"""Splitting a sweep into ensembles, and reading and weighting their loops a few batches at a time.

An *ensemble* is the set of loops with one harmonic, one cutoff and one value of each scanned parameter. Its
*members* are the loops that a result is summed over, which are either its stable loops or its daughters.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import pairwise, product
from typing import Any

import numpy as np
import xarray as xr

from cosmicloops.backgrounds.choice import Choice
from cosmicloops.backgrounds.members import NEEDS_WHOLE_BATCHES, ChosenRows, Members
from cosmicloops.backgrounds.source import (
    LoopWeights,
    Source,
    Sum,
    caveats_of_left_out,
)
from cosmicloops.measures.variables import LOOP, SLOT, SUMMARY_DIMS
from cosmicloops.observables.ensembles import GROUPS
from cosmicloops.study.config import Config
from cosmicloops.study.dataset_layout import DatasetLayout
from cosmicloops.study.recorded_config import config_of
from cosmicloops.study.scan_selection import changed_dimension, in_stored_order
from cosmicloops.support.errors import InputError

# The result for a sweep may have at most this many values. For its error, each value also has a deviation for
# each of the `GROUPS` groups (see `estimates.py`), and at this limit the deviations take 2.6 GB.
_MOST_VALUES = 10**7
# Read about this many values of the stored spectra at once, so that memory use does not grow with the sweep.
_VALUES_AT_ONCE = 10**6
_ONLY_CHOSEN = " Only the daughters that were chosen are counted."


def ensembles_of(
    sweep: xr.Dataset, choice: Choice, rows: Any, grid: Mapping[str, int]
) -> tuple[dict[str, xr.Variable], Iterator["Ensemble"]]:
    """Return the coordinates that label a sweep's ensembles in a result, and an iterator over the ensembles.

    The ensembles come in the order of those coordinates, with the last dimension varying fastest. `rows` is
    the user's table of chosen daughters, or None to use them all. `grid` maps each of the result's other
    dimensions, such as `gmu`, to its size.
    """
    config = config_of(sweep)
    layout = DatasetLayout(config, harmonics=[], batches=0)
    sweep = in_stored_order(sweep, layout)
    _check_whole_batches(sweep, layout, choice)
    chosen = None if rows is None else _checked_rows(rows, sweep, choice)
    # Rename any parameter of the sweep whose name clashes with one of the result's own coordinates.
    reserved = (*grid, "group", "loops", "evolve")
    new_names = {
        name: f"parameter_{name}" if name in reserved else name
        for name in (*config.parameters, *config.axes, *config.loop_family.parameters)
    }
    new_names |= {"harmonic": "harmonic", "cutoff": "cutoff"}
    dims = [name for name in new_names if name in sweep.dims]
    # Each point is one ensemble, given by its index along each of `dims`.
    points = list(product(*(range(sweep.sizes[name]) for name in dims)))
    if len(points) * math.prod(grid.values()) > _MOST_VALUES:
        raise InputError(
            f"With {len(points):,} points of the sweep, there would be over {_MOST_VALUES:,} values. Pick a "
            "harmonic, a cutoff or parameters, or give fewer tensions or frequencies."
        )
    if "batch" not in sweep.dims:
        sweep = sweep.expand_dims("batch")
    indexers = (dict(zip(dims, point, strict=True)) for point in points)
    selections = (sweep.isel(indexer) for indexer in indexers)
    labels = {}
    for name, new_name in new_names.items():
        if name in sweep.coords:
            coordinate = sweep[name]
            own_dims = [new_name] * coordinate.ndim  # A scalar coordinate has no dimension.
            labels[new_name] = xr.Variable(own_dims, coordinate.values, coordinate.attrs)
    # These two labels distinguish backgrounds of the same sweep, so that each is saved in its own folder.
    labels |= {"loops": xr.Variable((), choice.loops), "evolve": xr.Variable((), choice.evolve)}
    return labels, (Ensemble(selection, choice, config, chosen) for selection in selections)


def _checked_rows(rows: Any, sweep: xr.Dataset, choice: Choice) -> ChosenRows:
    """Check that daughters can be chosen from this sweep, and return the user's table as `ChosenRows`."""
    if choice.loops == "stable":
        raise InputError("rows chooses daughters, so loops must be daughters or cascades.")
    if not choice.has_own_spectra:
        raise InputError(
            f"This store has only sums of spectra, so rows cannot be chosen. {choice.upgrade_advice}"
        )
    if len(np.unique(sweep.batch)) < sweep.batch.size:
        raise InputError(
            "This selection repeats a batch. For a bootstrap, repeat the rows and not the batches."
        )
    return ChosenRows.of(rows, sweep)


def _check_whole_batches(dataset: xr.Dataset, layout: DatasetLayout, choice: Choice) -> None:
    """Raise an error if a selection from a sweep is empty, or has changed the contents of any batch."""
    needed = (*layout.config.axes, *SUMMARY_DIMS, "batch")
    if not all(name in dataset.coords and dataset[name].size for name in needed):
        raise InputError(
            "This selection is empty, or has lost its harmonic, cutoff or batch. Select with sel or isel, "
            "and keep those coordinates."
        )
    inner_dims: set[str] = set()  # the dimensions within one batch, which must be left whole
    for variable in layout.per_batch:
        batch_axis = variable.dims.index("batch")
        inner_dims.update(variable.dims[batch_axis + 1 :])
    if choice.has_own_spectra and choice.loops == "stable" and dataset.sizes.get(LOOP):
        # Each stable loop has its own spectrum, so the user may select among the loops of a batch.
        inner_dims -= {LOOP, SLOT}
    if changed_dimension(dataset, layout, inner_dims.intersection(dataset.coords)):
        raise InputError(NEEDS_WHOLE_BATCHES)


class Ensemble:
    """The loops of a sweep at one harmonic, one cutoff and one point of a scan.

    To use it, iterate over `members`, pass each item to `weigh`, add up the weighted loops, and give that
    total to `source`. Meanwhile the ensemble counts the loops that are left out, so that `source` can warn of
    them.
    """

    def __init__(self, dataset: xr.Dataset, choice: Choice, config: Config, rows: ChosenRows | None) -> None:
        self._dataset = dataset
        self._choice = choice
        self._config = config
        self._rows_were_given = rows is not None
        # This is None if the user gave no rows, and also if none of the rows belongs to this ensemble.
        self._rows = None if rows is None else rows.at(dataset)
        self._totals: Counter[str] = Counter()
        self.caveats: list[str] = []
        # The sample is divided into independent groups for the errors. The groups' weights are accumulated
        # here, and not passed on with the loops. Otherwise a run of batches in which no daughter was chosen
        # would pass nothing on, and its first loops would not be counted.
        self._group_weights = np.zeros(GROUPS)

    def members(self) -> Iterator[Members]:
        """Yield the ensemble's loops, a few batches at a time."""
        if self._rows_were_given and not self._rows:
            return
        for part in self._parts():
            yield Members(part, self._choice, self._config)

    def _parts(self) -> Iterator[xr.Dataset]:
        """Yield the dataset in runs of consecutive batches that are small enough to read at once."""
        spectra = self._dataset[self._choice.spectra]
        batch_count = spectra.sizes.get("batch", 0)
        # Sums of spectra are small enough to read at once.
        if not self._choice.has_own_spectra or not batch_count:
            yield self._dataset
            return
        # A batch has `spectra.size / batch_count` values.
        batches_per_part = max(1, _VALUES_AT_ONCE * batch_count // max(1, spectra.size))
        # A Zarr chunk is always read in full, so end each part at the end of a chunk.
        chunk_ends = np.cumsum(spectra.chunksizes.get("batch", [1] * batch_count))
        ideal_ends = range(batches_per_part, batch_count, batches_per_part)
        part_ends = chunk_ends[np.searchsorted(chunk_ends, ideal_ends)]
        edges = np.unique([0, *part_ends, batch_count])
        for start, stop in pairwise(edges):
            yield self._dataset.isel(batch=slice(start, stop))

    def weigh(self, members: Members, is_known: np.ndarray) -> tuple[np.ndarray, LoopWeights]:
        """Return a mask of the members that are used, and the weights of those members.

        `is_known` is a mask of the members for which the needed values, such as Γ, are stored. The call also
        updates the ensemble's running totals. The groups' weights in the result are zero, because `source`
        adds them at the end.
        """
        weight = members.weight
        if self._rows:
            weight = weight * self._rows.counts(members)
        is_used = is_known & (weight > 0)
        self.count(members, weight, is_used)
        self._group_weights += members.group_weights(weight * is_used, is_known)
        # In a sum over cascades, a daughter's size is its share of its parent, which is also its own weight.
        size = members.weight[is_used] if self._choice.loops == "cascades" else np.ones(is_used.sum())
        loop_weights = LoopWeights(
            weight=weight[is_used], size=size, group=members.group[is_used], group_weights=np.zeros(GROUPS)
        )
        return is_used, loop_weights

    def count(self, members: Members, weight: np.ndarray, is_used: np.ndarray) -> None:
        """Add these members to the running totals that the caveats need."""
        self._totals["first loops"] += members.is_first.sum()
        # `is_first` marks one daughter of each cascade, which has no weight if the cascade is undecided.
        self._totals["undecided"] += (members.is_first & (members.weight == 0)).sum()
        self._totals["weight"] += weight.sum()
        self._totals["lost weight"] += weight[~is_used].sum()
        self._totals["used"] += int(is_used.sum())

    @property
    def lost_share(self) -> float:
        """The fraction of the weight so far that is in loops which were left out for lack of values."""
        return self._totals["lost weight"] / self._totals["weight"] if self._totals["weight"] else 0.0

    def source(self, total: Sum | None, exclusion_reason: str) -> Source[Sum]:
        """Return the ensemble as a `Source`. `total` is the sum over its members, or None if none was used.

        `exclusion_reason` says why a loop may have been left out. It completes the phrase "loops with ...",
        as "no finite Γ" does.
        """
        assumptions = self._choice.assumptions
        if self._rows_were_given:
            assumptions["weighting"] += _ONLY_CHOSEN
        if not total:
            if self._rows_were_given and not self._rows:
                caveat = "No row is chosen, so the result is NaN."
                return Source(total=None, assumptions=assumptions, sample_size=0, caveats=(caveat,))
            return Source(total=None, assumptions=assumptions, sample_size=0)
        total.group_weights += self._group_weights
        undecided_share = self._totals["undecided"] / self._totals["first loops"]
        caveats = (*self.caveats, *caveats_of_left_out(undecided_share, self.lost_share, exclusion_reason))
        return Source(total, assumptions, sample_size=self._totals["used"], caveats=caveats)
