"""From stores to an xarray dataset. Every block is read once, to check it and to add it to the sums."""

import json
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import dask.array
import numpy as np
import xarray as xr

from cosmicloops.config.parameters import describe_point
from cosmicloops.measures.variables import SLOT, Arrays, Variable
from cosmicloops.store.format import Schema
from cosmicloops.store.ledger import Ledger
from cosmicloops.store.manifest import FORMAT, Goal, Manifest, format_for
from cosmicloops.store.pool import SeedPool, check_poolable, lazy_array
from cosmicloops.store.reader import StoreReader
from cosmicloops.store.repair.metadata import damaged_metadata, describe_damage
from cosmicloops.store.runs import runs_of
from cosmicloops.study.config import Config
from cosmicloops.study.dataset_layout import DONE, SEED, SOURCE_BATCH
from cosmicloops.study.reduction import Reduction

_MOST_CAVEATS = 6  # A scan shows only this many warnings about its points.


class PointSums:
    """The sums and the ledgers of all the stores of one point. A plain sweep has only one point."""

    def __init__(self, readers: list[StoreReader], config: Config, seeds: Sequence[int]) -> None:
        self.config = config
        self.ledgers = {reader: Ledger(reader.manifest) for reader in readers}
        self.pools: list[SeedPool] = []
        for seed in seeds:
            of_seed = [each for each in readers if each.manifest.config.seed == seed]
            self.pools.append(SeedPool(of_seed, config.model_copy(update={"seed": seed})))
        self.reduction = Reduction(config)
        self.slots = 0
        for pool in self.pools:
            for harmonic, batches in pool.scan(lambda reader, block: self.ledgers[reader].record(block)):
                self.reduction.add(harmonic, batches)
                self.slots = max(self.slots, pool.schema.slots_used(batches))
        for reader, ledger in self.ledgers.items():
            ledger.damage += damaged_metadata(reader)

    @cached_property
    def summary(self) -> Arrays:
        return self.reduction.summary()

    @property
    def is_complete(self) -> bool:
        return not any(ledger.missing() for ledger in self.ledgers.values())

    def batches_in_use(self, pool: SeedPool) -> int:
        """Return how many batches the stores of one seed need or hold.

        A store has room for max_batches, which may be far more than any harmonic needed.
        """
        targets = [entry.target for reader in pool.readers for entry in self.ledgers[reader].values()]
        return max([*targets, pool.batches_found()])


class Totals(NamedTuple):
    """The sums of some stores, point by point in the config's order. A plain sweep has only one point."""

    config: Config
    points: list[PointSums]
    sources: list[Path]
    unfinished: list[str]  # a sentence for each source that lacks some batches
    attrs: dict[str, Any]  # the dataset's attributes that depend on whether it is a sweep or a scan

    @property
    def is_sound(self) -> bool:
        """Whether nothing is missing or damaged."""
        is_damaged = any(ledger.damage for each in self.points for ledger in each.ledgers.values())
        return not self.unfinished and not is_damaged


def totals_of_sweeps(readers: list[StoreReader], fit_range: Sequence[int] | None) -> Totals:
    """Read the store of a plain sweep, or a pool of them."""
    configs = [reader.manifest.config for reader in readers]
    check_poolable([(reader.path, reader.manifest.config) for reader in readers])
    sums = PointSums(readers, pooled(configs[0], configs, fit_range), seeds_of(configs))
    unfinished = [
        _partial_caveat(reader, ledger) for reader, ledger in sums.ledgers.items() if ledger.missing()
    ]
    attrs = {"format_version": readers[0].manifest.version, "software": readers[0].manifest.software}
    return Totals(sums.config, [sums], [reader.path for reader in readers], unfinished, attrs)


def pooled(config: Config, stored: Sequence[Config], fit_range: Sequence[int] | None) -> Config:
    """Return the config with the harmonics and slots of all the `stored` ones, and their shared columns.

    If no `fit_range` is given, the stores' own is used, provided that they agree on it.
    """
    if fit_range is None and len({each.fit_range for each in stored}) == 1:
        fit_range = stored[0].fit_range
    harmonics = tuple(sorted({harmonic for each in stored for harmonic in each.harmonics}))
    changes = {"harmonics": harmonics, "fit_range": fit_range, "slots": max(each.slots for each in stored)}
    return config.model_copy(update=changes).with_shared_columns(stored)


def seeds_of(configs: Sequence[Config]) -> list[int]:
    """Return the distinct seeds, in the order in which they first appear."""
    return list(dict.fromkeys(each.seed for each in configs))


def dataset_of(totals: Totals) -> xr.Dataset:
    """Return the dataset of a sweep or a scan. Different seeds lie end to end along `batch`."""
    points = totals.points
    # Keep only the slots that are used, as the number of spare ones depends on a store's history.
    config = totals.config.with_slots(max(each.slots for each in points))
    grid = [len(values) for values in config.axes.values()]
    harmonics = config.harmonics
    # For each seed, `by_seed` has its pool at every point, and `lengths` has its number of batches.
    by_seed = [list(pools) for pools in zip(*(each.pools for each in points), strict=True)]
    lengths = [max(map(PointSums.batches_in_use, points, pools)) for pools in by_seed]
    schema = Schema(config, harmonics, sum(lengths))
    parts = list(zip(by_seed, lengths, strict=True))

    def over_points(values: list[np.ndarray]) -> np.ndarray:
        return np.stack(values).reshape(*grid, *values[0].shape)

    summaries = [each.summary for each in points]
    arrays = {name: over_points([each[name] for each in summaries]) for name in summaries[0]}
    done_by_seed = [
        over_points([pool.done_table(harmonics, length) for pool in pools]) for pools, length in parts
    ]
    arrays[DONE.name] = np.concatenate(done_by_seed, axis=-1)
    for variable in schema.per_batch:
        lazy_by_seed = [
            lazy_array(np.array(pools).reshape(grid), variable, harmonics, length) for pools, length in parts
        ]
        batch_axis = len(grid) + variable.dims.index("batch")
        arrays[variable.name] = dask.array.concatenate(lazy_by_seed, axis=batch_axis)
        if variable.is_list:
            slot_axis = len(grid) + variable.dims.index(SLOT)
            earlier_axes = [slice(None)] * slot_axis
            arrays[variable.name] = arrays[variable.name][*earlier_axes, : config.slots]
    labels = schema.coordinates
    if len(parts) > 1:
        labels[SEED] = np.repeat([pools[0].seed for pools in by_seed], lengths)
        labels[SOURCE_BATCH] = np.concatenate([np.arange(length) for length in lengths])
    attrs = {"format": FORMAT, "format_version": format_for(config), "software": "", **config.attrs}
    attrs |= {
        "complete": int(not totals.unfinished),
        "caveats": "\n".join(_caveats(totals)),
        "seeds": len(parts),
        "source": json.dumps(list(map(str, totals.sources))),
        "runs": json.dumps([run for pools in by_seed for run in _runs_of_seed(config, pools)]),
    }
    data_vars = {
        each.name: ((*config.axes, *each.dims), arrays[each.name], each.attrs)
        for each in schema.in_order_of_display
    }
    all_labels = _parameters(config) | labels
    coords = {each.name: (each.dims, values, each.attrs) for each, values in all_labels.items()}
    dataset = xr.Dataset(data_vars, coords, attrs | totals.attrs)
    if not config.axes and len(parts) == 1:
        # With a manifest, a copy of the dataset is a store too.
        checksum = config.measures[0].checksum
        dataset[checksum.name].attrs = _merged_manifest(list(points[0].ledgers), config).attrs_of(checksum)
    return dataset


def _parameters(config: Config) -> dict[Variable, Any]:
    """Return a coordinate for each parameter of the family.

    A scanned parameter is a dimension, and any other has a single value.
    """
    return {
        Variable(name, (name,) if name in config.axes else (), "", name, None): np.array(values)
        for name, values in (config.parameters | config.axes).items()
    }


def _merged_manifest(readers: Sequence[StoreReader], config: Config) -> Manifest:
    """Return one manifest for stores of the same seed, in which each harmonic has its largest goal."""
    batches = max(reader.manifest.batches for reader in readers)
    software = readers[0].manifest.software
    return Manifest(config, _largest_goals(readers), batches, False, software, format_for(config))


def _runs_of_seed(config: Config, pools: list[SeedPool]) -> list[dict[str, Any]]:
    """Return the configs that would fill the stores of one seed again. There is a pool for each point."""
    return runs_of(config, pools[0].seed, [_largest_goals(pool.readers) for pool in pools])


def _largest_goals(readers: Sequence[StoreReader]) -> dict[int, Goal]:
    """Return the largest goal that any of these stores has for each harmonic."""
    goals = [item for reader in readers for item in reader.manifest.goals.items()]
    # The goals are sorted so that the largest of each harmonic comes last, and is the one that is kept.
    return dict(sorted(goals, key=_by_harmonic_and_size))


def _by_harmonic_and_size(item: tuple[int, Goal]) -> tuple[int, int, int]:
    harmonic, goal = item
    return harmonic, goal.least, goal.most


def _partial_caveat(reader: StoreReader, ledger: Ledger) -> str:
    done = ledger.target() - ledger.missing()
    caveat = f"The sweep in {reader.path} is partial: {done:,} of {ledger.target():,} batches are done."
    if any(entry.begun for entry in ledger.values()):
        caveat += " Others lack only a cutoff or a measure, and what they have is loaded."
    return caveat


def _caveats(totals: Totals) -> list[str]:
    """Return the warnings about a dataset. One that holds at several points is given once."""
    caveats = []
    where = defaultdict(list)
    for point, sums in zip(totals.config.points, totals.points, strict=True):
        for reader, ledger in sums.ledgers.items():
            if ledger.damage:
                caveats.append(_damage_caveat(reader, ledger))
        shortfalls = filter(None, (ledger.shortfall() for ledger in sums.ledgers.values()))
        for caveat in dict.fromkeys([*shortfalls, *sums.reduction.caveats()]):
            where[caveat].append(point)
    for caveat, (point, *others) in where.items():
        if len(others) + 1 == len(totals.points):
            caveats.append(caveat)
        else:
            more = f" and {len(others):,} more" if others else ""
            caveats.append(f"For the point {describe_point(point)}{more}: {caveat}")
    left_out = len(caveats) - _MOST_CAVEATS
    if totals.config.axes and left_out > 0:
        caveats[_MOST_CAVEATS:] = [f"There are {left_out:,} more warnings of this kind."]
    return totals.unfinished + caveats


def _damage_caveat(reader: StoreReader, ledger: Ledger) -> str:
    return (
        f"{reader.path} has {describe_damage(ledger.damage)}. What can be checked is loaded; "
        "run the sweep again to mend the rest."
    )
