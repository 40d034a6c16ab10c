"""Building an xarray dataset from one or more stores.

A *block* is the run of batches of one harmonic that share a chunk file. Every block is read once, to verify
its checksums and to add it to the sums from which the summary is computed. The values of individual loops are
then loaded lazily. Several stores may be *pooled*, which means that they are read as one sample (see
pool.py). A *slot* is one position in a batch's list of daughters.
"""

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

_MAX_CAVEATS = 6  # A scan shows at most this many warnings about its points.


class PointSums:
    """The sums over all the stores of one point of a scan. A plain sweep counts as a single point.

    The constructor reads the stores. `ledgers` then records which batches each store has, `pools` groups the
    stores by seed, `reduction` holds the sums, and `slots` is the length of the longest list of daughters in
    any batch.
    """

    def __init__(self, readers: list[StoreReader], config: Config, seeds: Sequence[int]) -> None:
        self.config = config
        self.ledgers = {reader: Ledger(reader.manifest) for reader in readers}
        self.pools: list[SeedPool] = []
        for seed in seeds:
            of_seed = [reader for reader in readers if reader.manifest.config.seed == seed]
            self.pools.append(SeedPool(of_seed, config.model_copy(update={"seed": seed})))
        self.reduction = Reduction(config)
        self.slots = 0
        for pool in self.pools:
            blocks = pool.merged_blocks(observe=lambda reader, block: self.ledgers[reader].record(block))
            for harmonic, batches in blocks:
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
        """Return how many batches the stores of one seed either need or already hold, whichever is more.

        The size of the stored arrays is no guide, because they are allocated for the config's `max_batches`,
        which may be far more than any harmonic needed.
        """
        targets = [entry.target for reader in pool.readers for entry in self.ledgers[reader].values()]
        return max([*targets, pool.batches_found()])


class Totals(NamedTuple):
    """The result of reading some stores, with the sums of each point in the order of the config's points.

    A plain sweep has only one point.
    """

    config: Config
    points: list[PointSums]
    sources: list[Path]  # the paths of the sweeps or scans that were read
    unfinished: list[str]  # a warning message for each source that lacks some batches
    attrs: dict[str, Any]  # the dataset's attributes that depend on whether it is a sweep or a scan

    @property
    def is_complete_and_undamaged(self) -> bool:
        """Whether nothing is missing or damaged."""
        is_damaged = any(ledger.damage for sums in self.points for ledger in sums.ledgers.values())
        return not self.unfinished and not is_damaged


def totals_of_sweeps(readers: list[StoreReader], fit_range: Sequence[int] | None) -> Totals:
    """Read the store of a plain sweep, or several such stores as a pool, and return their sums."""
    configs = [reader.manifest.config for reader in readers]
    check_poolable([(reader.path, reader.manifest.config) for reader in readers])
    config = pooled_config(configs[0], stored=configs, fit_range=fit_range)
    sums = PointSums(readers, config, distinct_seeds(configs))
    unfinished = [
        _partial_caveat(reader, ledger) for reader, ledger in sums.ledgers.items() if ledger.missing()
    ]
    attrs = {"format_version": readers[0].manifest.version, "software": readers[0].manifest.software}
    sources = [reader.path for reader in readers]
    return Totals(sums.config, points=[sums], sources=sources, unfinished=unfinished, attrs=attrs)


def pooled_config(config: Config, stored: Sequence[Config], fit_range: Sequence[int] | None) -> Config:
    """Return `config`, adjusted to describe a pool of the stores that have the configs `stored`.

    The result has every harmonic of any store, enough slots for the longest list of daughters, and only the
    columns that the stores share. If `fit_range` is None and the stores all have the same fit range, that
    range is used.
    """
    if fit_range is None and len({each.fit_range for each in stored}) == 1:
        fit_range = stored[0].fit_range
    harmonics = tuple(sorted({harmonic for each in stored for harmonic in each.harmonics}))
    changes = {"harmonics": harmonics, "fit_range": fit_range, "slots": max(each.slots for each in stored)}
    return config.model_copy(update=changes).with_shared_columns(stored)


def distinct_seeds(configs: Sequence[Config]) -> list[int]:
    """Return the distinct seeds, in the order in which they first appear."""
    return list(dict.fromkeys(each.seed for each in configs))


def dataset_of(totals: Totals) -> xr.Dataset:
    """Return the dataset of a sweep or a scan. Stores with different seeds are concatenated along `batch`."""
    points = totals.points
    # Drop the unused slots, because their number depends on how the store happened to grow.
    config = totals.config.with_slots(max(point.slots for point in points))
    # The points form a grid, with an axis for each scanned parameter. A plain sweep has no such axes.
    grid_shape = [len(values) for values in config.axes.values()]
    harmonics = config.harmonics
    pools_by_point = [point.pools for point in points]
    # `pools_by_seed[i][j]` is the pool of seed i at point j, and `batch_counts[i]` is the number of batches
    # that seed i takes up in the dataset.
    pools_by_seed = [list(pools) for pools in zip(*pools_by_point, strict=True)]
    batch_counts = [
        max(point.batches_in_use(pool) for point, pool in zip(points, pools, strict=True))
        for pools in pools_by_seed
    ]
    schema = Schema(config, harmonics, sum(batch_counts))
    pools_and_counts = list(zip(pools_by_seed, batch_counts, strict=True))

    def stack_points(values: list[np.ndarray]) -> np.ndarray:
        """Stack one array per point, giving a leading axis for each scanned parameter."""
        return np.stack(values).reshape(*grid_shape, *values[0].shape)

    summaries = [point.summary for point in points]
    arrays = {name: stack_points([summary[name] for summary in summaries]) for name in summaries[0]}
    done_by_seed = [
        stack_points([pool.done_table(harmonics, count) for pool in pools])
        for pools, count in pools_and_counts
    ]
    arrays[DONE.name] = np.concatenate(done_by_seed, axis=-1)
    for variable in schema.per_batch:
        lazy_by_seed = [
            lazy_array(np.array(pools).reshape(grid_shape), variable, harmonics, count)
            for pools, count in pools_and_counts
        ]
        batch_axis = len(grid_shape) + variable.dims.index("batch")
        arrays[variable.name] = dask.array.concatenate(lazy_by_seed, axis=batch_axis)
        if variable.is_list:
            slot_axis = len(grid_shape) + variable.dims.index(SLOT)
            earlier_axes = [slice(None)] * slot_axis
            arrays[variable.name] = arrays[variable.name][*earlier_axes, : config.slots]
    labels = schema.coordinates
    seed_count = len(pools_by_seed)
    if seed_count > 1:
        # Label each batch with its seed, and with the number that it has in that seed's own stores.
        labels[SEED] = np.repeat([pools[0].seed for pools in pools_by_seed], batch_counts)
        labels[SOURCE_BATCH] = np.concatenate([np.arange(count) for count in batch_counts])
    attrs = {"format": FORMAT, "format_version": format_for(config), "software": "", **config.attrs}
    attrs |= {
        "complete": int(not totals.unfinished),
        "caveats": "\n".join(_caveats(totals)),
        "seeds": seed_count,
        "source": json.dumps(list(map(str, totals.sources))),
        "runs": json.dumps([run for pools in pools_by_seed for run in _runs_of_seed(config, pools)]),
    }
    data_vars = {
        variable.name: ((*config.axes, *variable.dims), arrays[variable.name], variable.attrs)
        for variable in schema.in_order_of_display
    }
    all_labels = _parameter_coordinates(config) | labels
    coords = {
        variable.name: (variable.dims, values, variable.attrs) for variable, values in all_labels.items()
    }
    dataset = xr.Dataset(data_vars, coords, attrs | totals.attrs)
    if not config.axes and seed_count == 1:
        # Attach a manifest, so that a copy of this dataset saved with `to_zarr` can be opened as a store.
        # It goes in the attributes of the first measure's checksum variable.
        checksum = config.measures[0].checksum
        readers = list(points[0].ledgers.keys())
        dataset[checksum.name].attrs = _merged_manifest(readers, config).attrs_of(checksum)
    return dataset


def _parameter_coordinates(config: Config) -> dict[Variable, Any]:
    """Return a coordinate for each parameter of the family.

    A scanned parameter becomes a dimension, and any other parameter becomes a scalar coordinate.
    """
    coordinates = {}
    for name, values in (config.parameters | config.axes).items():
        dims = (name,) if name in config.axes else ()
        variable = Variable(name, dims, dtype="", description=name, units=None)
        coordinates[variable] = np.array(values)
    return coordinates


def _merged_manifest(readers: Sequence[StoreReader], config: Config) -> Manifest:
    """Return one manifest for stores of the same seed, in which each harmonic has its largest goal.

    A *goal* is the number of batches that was requested for a harmonic (see manifest.py).
    """
    batches = max(reader.manifest.batches for reader in readers)
    software = readers[0].manifest.software
    return Manifest(
        config,
        goals=_largest_goals(readers),
        batches=batches,
        complete=False,
        software=software,
        version=format_for(config),
    )


def _runs_of_seed(config: Config, pools: list[SeedPool]) -> list[dict[str, Any]]:
    """Return the configs that would reproduce the stores of one seed. `pools` has one pool per point."""
    return runs_of(config, pools[0].seed, [_largest_goals(pool.readers) for pool in pools])


def _largest_goals(readers: Sequence[StoreReader]) -> dict[int, Goal]:
    """Return the largest goal that any of these stores has for each harmonic."""
    goals = [item for reader in readers for item in reader.manifest.goals.items()]
    # `dict` keeps the last value for each key, and sorting puts each harmonic's largest goal last.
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
    """Return the *caveats*, or warnings, of a dataset. One that applies to several points is given once."""
    caveats = []
    points_by_caveat = defaultdict(list)
    for point, sums in zip(totals.config.points, totals.points, strict=True):
        for reader, ledger in sums.ledgers.items():
            if ledger.damage:
                caveats.append(_damage_caveat(reader, ledger))
        shortfalls = filter(None, (ledger.shortfall() for ledger in sums.ledgers.values()))
        distinct_caveats = dict.fromkeys([*shortfalls, *sums.reduction.caveats()])
        for caveat in distinct_caveats:
            points_by_caveat[caveat].append(point)
    for caveat, affected_points in points_by_caveat.items():
        if len(affected_points) == len(totals.points):
            caveats.append(caveat)
        else:
            point, *others = affected_points
            more = f" and {len(others):,} more" if others else ""
            caveats.append(f"For the point {describe_point(point)}{more}: {caveat}")
    excess = len(caveats) - _MAX_CAVEATS
    if totals.config.axes and excess > 0:
        caveats[_MAX_CAVEATS:] = [f"There are {excess:,} more warnings of this kind."]
    return totals.unfinished + caveats


def _damage_caveat(reader: StoreReader, ledger: Ledger) -> str:
    return (
        f"{reader.path} has {describe_damage(ledger.damage)}. What can be checked is loaded; "
        "run the sweep again to repair the rest."
    )
