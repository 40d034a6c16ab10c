"""From stores to a dataset and a report."""

import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import dask.array
import numpy as np
import xarray as xr

from cosmicloops.store.opening import open_store
from cosmicloops.store.outline import damaged_outline, describe_damage
from cosmicloops.store.pool import SeedPool, merged_manifest, pools_by_seed
from cosmicloops.store.reader import StoreReader
from cosmicloops.store.schema import Schema
from cosmicloops.store.staging import undisturbed
from cosmicloops.study.config import check_fit_range
from cosmicloops.study.contents import DONE
from cosmicloops.study.reduction import Reduction
from cosmicloops.support.errors import CosmicLoopsWarning, InputError, explaining_write_errors
from cosmicloops.support.paths import PathLike, as_path, beside_store
from cosmicloops.sweep.ledger import Ledger
from cosmicloops.sweep.redraw import config_of_sweep


def load(*stores: PathLike | Sequence[PathLike], fit_range: Sequence[int] | None = None) -> xr.Dataset:
    """The finished batches of a sweep, with means, error bars and fits. Per-loop variables are lazy.

    Several stores of the same physics are pooled. A partial or damaged store gives a warning, and
    `attrs["complete"]` is 0. `fit_range` gives the lowest and highest harmonic to fit.
    """
    paths: list[Any] = [
        path for item in stores for path in (item if isinstance(item, list | tuple) else [item])
    ]
    if not paths:
        raise InputError("Give the path of one or more stores.")
    if fit_range is not None:
        try:
            fit_range = check_fit_range(fit_range)
        except ValueError as error:
            raise InputError(f"fit_range: {error}.") from None
    dataset = undisturbed(
        [as_path("store", path) for path in paths],
        lambda: reduce_stores([open_store(path) for path in paths], fit_range),
    )
    return with_warnings(dataset)


def with_warnings(dataset: xr.Dataset) -> xr.Dataset:
    for caveat in dataset.attrs["caveats"].splitlines():
        warnings.warn(caveat, CosmicLoopsWarning, stacklevel=3)
    return dataset


def report(
    *sources: xr.Dataset | PathLike | Sequence[PathLike],
    out: PathLike | None = None,
    fit_range: Sequence[int] | None = None,
) -> str:
    """Write tables and figures for stores, or for a dataset from `load`, and return the text summary.

    They go in the directory `out`: by default beside the store and named after it.
    """
    from cosmicloops.reporting.directory import write_report

    if len(sources) == 1 and isinstance(dataset := sources[0], xr.Dataset):
        if fit_range is not None or not _is_as_loaded(dataset):
            raise InputError(
                "report takes stores, or a whole dataset from load; "
                "the fits of a slice would not be its own. "
                "To fit fewer harmonics, give the store and fit_range."
            )
    else:
        dataset = load(*cast(Any, sources), fit_range=fit_range)
    first, *others = (Path(path) for path in json.loads(dataset.attrs["source"]))
    directory = as_path("out", out) if out else beside_store(first, "pooled-report" if others else "report")
    with explaining_write_errors(directory):
        return write_report(dataset, directory)


def _is_as_loaded(dataset: xr.Dataset) -> bool:
    if "source" not in dataset.attrs or "batch" not in dataset.dims:
        return False
    config = config_of_sweep(dataset)
    schema = Schema(config, config.harmonics, dataset.sizes["batch"])
    return (
        all(
            each.name in dataset.variables and dataset[each.name].dims == each.dims
            for each in schema.variables
        )
        and all(np.array_equal(dataset[each.name], values) for each, values in schema.coordinates.items())
        and bool((dataset.n_loops <= dataset.sizes["batch"] * config.batch_size).all())
    )


def reduce_stores(readers: list[StoreReader], fit_range: Sequence[int] | None) -> xr.Dataset:
    """Read every block once, checking it and adding it to the sums."""
    pools, manifest = pools_by_seed(readers), readers[0].manifest
    harmonics = sorted({harmonic for reader in readers for harmonic in reader.manifest.goals})
    if fit_range is None and len({reader.manifest.config.fit_range for reader in readers}) == 1:
        fit_range = manifest.config.fit_range
    config = manifest.config.model_copy(update={"harmonics": tuple(harmonics), "fit_range": fit_range})
    ledgers = {reader: Ledger(reader.manifest) for reader in readers}
    reduction = Reduction(config)
    for pool in pools:
        for harmonic, batches in pool.scan(lambda reader, block: ledgers[reader].record(block)):
            reduction.add(harmonic, batches)

    lengths = [_batches_in_use(pool, ledgers) for pool in pools]
    schema = Schema(config, harmonics, sum(lengths))
    dataset = _assemble(schema, pools, lengths, reduction.summary())
    if len(pools) == 1:  # so that a copy of the dataset is a store too
        merged, checksum = merged_manifest(readers, config), next(iter(schema.checked))
        dataset[checksum.name].attrs = merged.attrs_of(checksum)
    dataset.attrs = {name: manifest.attrs[name] for name in ("format", "format_version", "software")} | {
        "config": config.model_dump_json(),
        "complete": int(not any(ledger.missing() for ledger in ledgers.values())),
        "caveats": "\n".join(caveat for each in ledgers.items() for caveat in _caveats(*each)),
        "seeds": len(pools),
        "source": json.dumps([str(reader.path) for reader in readers]),
    }
    return dataset


def _caveats(reader: StoreReader, ledger: Ledger) -> list[str]:
    caveats = []
    if damage := ledger.damage + damaged_outline(reader):
        caveats.append(
            f"{reader.path} has {describe_damage(damage)}. What can be checked is loaded; "
            "run the sweep again to mend the rest."
        )
    if missing := ledger.missing():
        caveats.append(
            f"The sweep in {reader.path} is partial: "
            f"{ledger.target() - missing:,} of {ledger.target():,} batches are done."
        )
    return [*caveats, *filter(None, [ledger.shortfall()])]


def _batches_in_use(pool: SeedPool, ledgers: dict[StoreReader, Ledger]) -> int:
    """A store has room for max_batches, which may be far more than any harmonic needed."""
    targets = [entry.target for reader in pool.readers for entry in ledgers[reader].values()]
    return max(*targets, pool.batches_found())


def _assemble(
    schema: Schema, pools: list[SeedPool], lengths: list[int], summary: dict[str, np.ndarray]
) -> xr.Dataset:
    coordinates = {
        variable.name: (variable.dims, values, variable.attrs)
        for variable, values in schema.coordinates.items()
    }
    harmonics, parts = coordinates["harmonic"][1].tolist(), list(zip(pools, lengths, strict=True))
    if len(pools) > 1:
        seeds = np.repeat([pool.seed for pool in pools], lengths)
        numbers = np.concatenate([np.arange(length) for length in lengths])
        coordinates["seed"] = (("batch",), seeds, {"long_name": "seed of the store that the batch came from"})
        coordinates["source_batch"] = (("batch",), numbers, {"long_name": "batch number in that store"})
    arrays = {
        DONE.name: np.concatenate([pool.done_table(harmonics, length) for pool, length in parts], axis=1),
        **summary,
    }
    for variable in schema.per_batch:
        arrays[variable.name] = dask.array.concatenate(
            [pool.lazy(variable, harmonics, length) for pool, length in parts],
            axis=variable.dims.index("batch"),
        )
    variables = (*schema.per_batch, DONE, *schema.summary)
    return xr.Dataset(
        {variable.name: (variable.dims, arrays[variable.name], variable.attrs) for variable in variables},
        coordinates,
    )
