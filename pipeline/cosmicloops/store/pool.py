"""One or more stores of the same physics, read as one xarray dataset."""

import json
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import dask.array
import numpy as np
import xarray as xr

from cosmicloops.store.format import Schema, checksums
from cosmicloops.store.ledger import Ledger
from cosmicloops.store.manifest import Manifest, read_manifest
from cosmicloops.store.metadata_damage import damaged_metadata, describe_damage
from cosmicloops.store.open_reader import open_store
from cosmicloops.store.reader import Block, StoreReader
from cosmicloops.study.config import PHYSICS, QUESTIONS, Config
from cosmicloops.study.dataset_layout import DONE, SEED, SOURCE_BATCH, along_batch
from cosmicloops.study.reduction import Reduction
from cosmicloops.study.variables import Arrays, Variable
from cosmicloops.support.display import as_options
from cosmicloops.support.errors import CosmicLoopsError


class SeedPool:
    """The stores of one seed. They hold the same loops under the same numbers, so each batch counts once."""

    def __init__(self, readers: list[StoreReader], slots: int) -> None:
        self.readers, self.schema = readers, Schema(readers[0].manifest.config.with_slots(slots), [], 0)
        self.seed = readers[0].manifest.config.seed
        # By harmonic and start: the checksums that `scan` found, which are 0 where it found no values.
        self._found: dict[tuple[int, int], Arrays] = {}

    def scan(self, observe: Callable[[StoreReader, Block], None]) -> Iterator[tuple[int, Arrays]]:
        """The harmonic and the batches of each block, from whichever stores have them."""
        written = [(reader, set(reader.written_blocks())) for reader in self.readers]
        for place in sorted(set.union(*(places for _, places in written))):
            blocks = []
            for reader in (reader for reader, places in written if place in places):
                blocks.append(reader.read_block(*place))
                observe(reader, blocks[-1])
                if reader.schema.config.slots != self.schema.config.slots or self._has_other_order(reader):
                    blocks[-1] = blocks[-1]._replace(arrays=self._adopted(reader, blocks[-1]))
            merged, *others = sorted(blocks, key=lambda block: -len(block.done))
            for other in others:
                self._fill_in(merged.arrays, other.arrays)
            self._found[place] = {each.name: merged.arrays[each.name].copy() for each in self.schema.checked}
            yield merged.harmonic, merged.arrays

    def batches_found(self) -> int:
        """One past the last batch that has any value."""
        ends = (
            start + int(np.nonzero(flags)[-1].max()) + 1
            for (_, start), found in self._found.items()
            for flags in found.values()
            if flags.any()
        )
        return max(ends, default=0)

    def done_table(self, harmonics: Sequence[int], batches: int) -> np.ndarray:
        table = np.zeros((len(harmonics), batches), bool)
        for (harmonic, start), found in self._found.items():
            done = self.schema.held(found)[: max(0, batches - start)]
            table[harmonics.index(harmonic), start : start + len(done)] = done
        return table

    def lazy(self, variable: Variable, harmonics: Sequence[int], batches: int) -> np.ndarray:
        """A Dask array of the batches that `scan` found, whatever a running driver has added since."""
        shape = (len(harmonics), *self.schema.batches_shape(variable, batches))
        block = (1, *self.schema.batches_shape(variable, self.schema.block_size))
        dtype = np.float32 if variable.masked else variable.dtype
        return dask.array.map_blocks(
            partial(self._read, variable, list(harmonics)),
            chunks=dask.array.core.normalize_chunks(block, shape),
            dtype=dtype,
            meta=np.empty((0,) * len(shape), dtype),
            name=f"{variable.name}-{uuid.uuid4().hex}",
        )

    def _fill_in(self, target: Arrays, source: Arrays) -> None:
        """Copy the values that `target` lacks, as far as both go."""
        for checksum, variables in self.schema.checked.items():
            count = min(target[checksum.name].shape[-1], source[checksum.name].shape[-1])
            gaps = target[checksum.name][..., :count] == 0
            for variable in (*variables, checksum):
                shared = along_batch(variable, slice(count))
                target[variable.name][shared][gaps] = source[variable.name][shared][gaps]

    def _read(self, variable: Variable, harmonics: list[int], block_info: dict) -> np.ndarray:
        location = dict(zip(variable.dims, block_info[None]["array-location"], strict=True))
        harmonic, (start, stop) = harmonics[location["harmonic"][0]], location["batch"]
        arrays = {each.name: self.schema.blank_batches(each, stop - start) for each in self.schema.per_batch}
        checksum = next(key for key, group in self.schema.checked.items() if variable in (key, *group))
        wanted = np.zeros_like(arrays[checksum.name])
        if found := self._found.get((harmonic, start)):
            sums = found[checksum.name][..., : stop - start]
            wanted[..., : sums.shape[-1]] = sums
        blocks = self._blocks_now(harmonic, start)
        while True:
            # A store that has taken this one's place may hold other values under the same config.
            arrays[checksum.name][arrays[checksum.name] != wanted] = 0
            if np.array_equal(arrays[checksum.name], wanted):
                break
            if (block := next(blocks, None)) is None:
                raise CosmicLoopsError(
                    f"{self.readers[0].path} has lost batches, or been replaced, since it was loaded. "
                    "Load it again."
                )
            self._fill_in(arrays, block)
        values = arrays[variable.name]
        values[wanted == 0] = variable.blank
        if variable.masked:
            values = np.where(variable.is_blank(values), np.nan, values).astype(np.float32)
        return values[None]

    def _blocks_now(self, harmonic: int, start: int) -> Iterator[Arrays]:
        """A lazy array may be read long after its store was extended, or deleted and made again."""
        for reader in self.readers:
            if harmonic not in reader.manifest.goals or start >= reader.manifest.batches:
                continue
            with suppress(CosmicLoopsError):
                if reader.has_checksums or read_manifest(reader.path) == reader.manifest:
                    yield self._adopted(reader, reader.read_block(harmonic, start))
            with suppress(CosmicLoopsError):
                now = open_store(reader.path)
                is_same = not now.manifest.config.differences(reader.manifest.config, ("seed", *PHYSICS))
                if is_same and harmonic in now.manifest.goals and start < now.manifest.batches:
                    yield self._adopted(now, now.read_block(harmonic, start, self.schema.block_size))

    def _adopted(self, reader: StoreReader, block: Block) -> Arrays:
        arrays = self.schema.adopt(block.arrays, reader.manifest.config.cutoffs, len(block.done))
        for checksum, variables in self.schema.checked.items() if self._has_other_order(reader) else ():
            sums = checksums(
                self.schema.config, checksum.name, block.harmonic, block.start, variables, arrays
            )
            arrays[checksum.name] = np.where(arrays[checksum.name] == 0, 0, sums)
        return arrays

    def _has_other_order(self, reader: StoreReader) -> bool:
        """A checksum takes a measure's variables in turn, and a user's dict may have had another order."""
        theirs = reader.schema.checked
        return any(theirs.get(checksum, ours) != ours for checksum, ours in self.schema.checked.items())


def merged_manifest(readers: Sequence[StoreReader], config: Config) -> Manifest:
    """For stores of one seed: each harmonic has the largest of their goals."""
    goals = [item for reader in readers for item in reader.manifest.goals.items()]
    largest = dict(sorted(goals, key=lambda item: (item[0], item[1].least, item[1].most)))
    batches = max(reader.manifest.batches for reader in readers)
    return Manifest(config, largest, batches, software=readers[0].manifest.software)


def pools_by_seed(readers: Sequence[StoreReader]) -> list[SeedPool]:
    first, by_seed = readers[0], dict[int, list[StoreReader]]()
    for reader in readers:
        if differences := reader.manifest.config.differences(first.manifest.config, (*PHYSICS, *QUESTIONS)):
            raise CosmicLoopsError(
                f"{reader.path} cannot be pooled with {first.path}: its {differences}. Report on them apart."
            )
        for ours, theirs in zip(
            reader.manifest.config.functions, first.manifest.config.functions, strict=True
        ):
            if not ours.is_same_function(theirs):
                raise CosmicLoopsError(
                    f"{reader.path} cannot be pooled with {first.path}: other code for "
                    f"{ours.name}, or other data, made it. "
                    "If the change was harmless, run the present code on each with "
                    f"{as_options(accept_changed_code=True)}."
                )
        by_seed.setdefault(reader.manifest.config.seed, []).append(reader)
    slots = max(reader.manifest.config.slots for reader in readers)
    return [SeedPool(group, slots) for group in by_seed.values()]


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
        ledger.damage += damaged_metadata(reader)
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
        caveat = (
            f"The sweep in {reader.path} is partial: "
            f"{ledger.target() - missing:,} of {ledger.target():,} batches are done."
        )
        if any(entry.begun for entry in ledger.values()):
            caveat += " Others lack only a cutoff or a measure, and what they have is loaded."
        caveats.append(caveat)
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
        for variable, values in ((SEED, seeds), (SOURCE_BATCH, numbers)):
            coordinates[variable.name] = (variable.dims, values, variable.attrs)
    arrays = {
        DONE.name: np.concatenate([pool.done_table(harmonics, length) for pool, length in parts], axis=1),
        **summary,
    }
    for variable in schema.per_batch:
        arrays[variable.name] = dask.array.concatenate(
            [pool.lazy(variable, harmonics, length) for pool, length in parts],
            axis=variable.dims.index("batch"),
        )[..., : schema.sizes[variable.dims[-1]]]
    variables = schema.in_order_of_display
    return xr.Dataset(
        {variable.name: (variable.dims, arrays[variable.name], variable.attrs) for variable in variables},
        coordinates,
    )
