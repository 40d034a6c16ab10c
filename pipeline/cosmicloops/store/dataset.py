"""From open stores to one dataset."""

import json
from collections.abc import Sequence
from typing import NamedTuple

import dask.array
import numpy as np
import xarray as xr

from cosmicloops.store.ledger import Ledger
from cosmicloops.store.outline import damaged_outline, describe_damage
from cosmicloops.store.pool import SeedPool, merged_manifest, pools_by_seed
from cosmicloops.store.reader import StoreReader
from cosmicloops.store.schema import Schema
from cosmicloops.study.contents import DONE
from cosmicloops.study.reduction import Reduction


class Reduced(NamedTuple):
    dataset: xr.Dataset
    is_sound: bool  # nothing is missing or damaged


def reduce_stores(readers: list[StoreReader], fit_range: Sequence[int] | None) -> Reduced:
    """Read every block once, checking it and adding it to the sums."""
    pools, manifest = pools_by_seed(readers), readers[0].manifest
    harmonics = sorted({harmonic for reader in readers for harmonic in reader.manifest.goals})
    if fit_range is None and len({reader.manifest.config.fit_range for reader in readers}) == 1:
        fit_range = manifest.config.fit_range
    config = manifest.config.model_copy(update={"harmonics": tuple(harmonics), "fit_range": fit_range})
    ledgers = {reader: Ledger(reader.manifest) for reader in readers}
    reduction, slots = Reduction(config), 0
    for pool in pools:
        for harmonic, batches in pool.scan(lambda reader, block: ledgers[reader].record(block)):
            reduction.add(harmonic, batches)
            slots = max(slots, pool.schema.slots_used(batches))
    config = config.with_slots(slots)  # a store's spare ones depend on its history

    lengths = [_batches_in_use(pool, ledgers) for pool in pools]
    schema = Schema(config, harmonics, sum(lengths))
    dataset = _assemble(schema, pools, lengths, reduction.summary())
    if len(pools) == 1:  # so that a copy of the dataset is a store too
        merged, checksum = merged_manifest(readers, config), next(iter(schema.checked))
        dataset[checksum.name].attrs = merged.attrs_of(checksum)
    for reader, ledger in ledgers.items():
        ledger.damage += damaged_outline(reader)
    caveats = [caveat for each in ledgers.items() for caveat in _caveats(*each)]
    caveats += reduction.caveats()
    dataset.attrs = {name: manifest.attrs[name] for name in ("format", "format_version", "software")} | {
        **config.attrs,
        "complete": int(not any(ledger.missing() for ledger in ledgers.values())),
        "caveats": "\n".join(caveats),
        "seeds": len(pools),
        "source": json.dumps([str(reader.path) for reader in readers]),
    }
    return Reduced(dataset, not any(each.damage or each.missing() for each in ledgers.values()))


def _caveats(reader: StoreReader, ledger: Ledger) -> list[str]:
    caveats = []
    if ledger.damage:
        caveats.append(
            f"{reader.path} has {describe_damage(ledger.damage)}. What can be checked is loaded; "
            "run the sweep again to mend the rest."
        )
    if missing := ledger.missing():
        caveats.append(
            f"The sweep in {reader.path} is partial: "
            f"{ledger.target() - missing:,} of {ledger.target():,} batches are done."
            + " Others lack only a cutoff or a measure, and what they have is loaded."
            * any(entry.begun for entry in ledger.values())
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
        )[..., : schema.sizes[variable.dims[-1]]]
    variables = (*schema.per_batch, DONE, *schema.summary)
    return xr.Dataset(
        {variable.name: (variable.dims, arrays[variable.name], variable.attrs) for variable in variables},
        coordinates,
    )
