"""Stores of the same physics, read as one: which of them may be, and their values for each loop."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import dask.array
import numpy as np

from cosmicloops.measures.variables import Arrays, Variable
from cosmicloops.store.format import Schema
from cosmicloops.store.manifest import read_manifest
from cosmicloops.store.opening import open_store
from cosmicloops.store.reader import Block, StoreReader
from cosmicloops.study.config import PHYSICS, QUESTIONS, Config
from cosmicloops.study.dataset_layout import along_batch
from cosmicloops.support.display import as_options
from cosmicloops.support.errors import CosmicLoopsError


class SeedPool:
    """The stores of one seed. They hold the same loops under the same numbers, so each batch counts once."""

    def __init__(self, readers: list[StoreReader], config: Config) -> None:
        """What the config has and a store lacks is blank, as is everything if there is no store."""
        self.readers, self.schema, self.seed = readers, Schema(config, [], 0), config.seed
        # By harmonic and start: the checksums that `scan` found, which are 0 where it found no values.
        self._found: dict[tuple[int, int], Arrays] = {}

    def scan(self, observe: Callable[[StoreReader, Block], None]) -> Iterator[tuple[int, Arrays]]:
        """The harmonic and the batches of each block, from whichever stores have them."""
        size = self.schema.block_size
        written = [(reader, set(reader.written_blocks(size))) for reader in self.readers]
        for place in sorted(set().union(*(places for _, places in written))):
            blocks = []
            for reader in (reader for reader, places in written if place in places):
                blocks.append(reader.read_block(*place, size))
                observe(reader, blocks[-1])
                if self._has_other_shape(reader):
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

    def _fill_in(self, target: Arrays, source: Arrays, only: Variable | None = None) -> None:
        """Copy the values that `target` lacks, as far as both go."""
        for checksum, variables in self.schema.groups(only).items():
            count = min(target[checksum.name].shape[-1], source[checksum.name].shape[-1])
            gaps = target[checksum.name][..., :count] == 0
            for variable in (*variables, checksum):
                shared = along_batch(variable, slice(count))
                target[variable.name][shared][gaps] = source[variable.name][shared][gaps]

    def read(self, variable: Variable, harmonic: int, start: int, stop: int) -> np.ndarray:
        """The batches that `scan` found, whatever a running driver has added since."""
        checksum = next(key for key, group in self.schema.checked.items() if variable in (key, *group))
        group = (*self.schema.checked[checksum], checksum)
        arrays = {each.name: self.schema.blank_batches(each, stop - start) for each in group}
        wanted = np.zeros_like(arrays[checksum.name])
        if found := self._found.get((harmonic, start)):
            sums = found[checksum.name][..., : stop - start]
            wanted[..., : sums.shape[-1]] = sums
        blocks = self._blocks_now(harmonic, start, checksum)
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
            self._fill_in(arrays, block, checksum)
        values = arrays[variable.name]
        values[wanted == 0] = variable.blank
        if variable.masked:
            values = np.where(variable.is_blank(values), np.nan, values).astype(np.float32)
        return values

    def _blocks_now(self, harmonic: int, start: int, only: Variable) -> Iterator[Arrays]:
        """A lazy array may be read long after its store was extended, or deleted and made again."""
        size = self.schema.block_size
        for reader in self.readers:
            if harmonic not in reader.manifest.goals or start >= reader.manifest.batches:
                continue
            with suppress(CosmicLoopsError):
                if reader.has_checksums or read_manifest(reader.path) == reader.manifest:
                    yield self._adopted(reader, reader.read_block(harmonic, start, size, only), only)
            with suppress(CosmicLoopsError):
                now = open_store(reader.path)
                is_same = not now.manifest.config.differences(reader.manifest.config, ("seed", *PHYSICS))
                if is_same and harmonic in now.manifest.goals and start < now.manifest.batches:
                    yield self._adopted(now, now.read_block(harmonic, start, size, only), only)

    def _adopted(self, reader: StoreReader, block: Block, only: Variable | None = None) -> Arrays:
        place = block.harmonic, block.start
        return self.schema.adopt_block(block.arrays, reader.schema, *place, len(block.done), only)

    def _has_other_shape(self, reader: StoreReader) -> bool:
        ours, theirs = (
            (each.per_batch, each.config.cutoffs, each.config.slots) for each in (self.schema, reader.schema)
        )
        return ours != theirs


def lazy_array(pools: np.ndarray, variable: Variable, harmonics: Sequence[int], batches: int) -> np.ndarray:
    """A Dask array. `pools` has one axis for each parameter that is scanned, and so may have none."""
    schema = pools.flat[0].schema
    shape = (*pools.shape, len(harmonics), *schema.batches_shape(variable, batches))
    block = (*[1] * pools.ndim, 1, *schema.batches_shape(variable, schema.block_size))
    dtype = np.float32 if variable.masked else variable.dtype
    return dask.array.map_blocks(
        partial(_read_block, pools, variable, list(harmonics)),
        chunks=dask.array.core.normalize_chunks(block, shape),
        dtype=dtype,
        meta=np.empty((0,) * len(shape), dtype),
        name=f"{variable.name}-{uuid.uuid4().hex}",
    )


def _read_block(pools: np.ndarray, variable: Variable, harmonics: list[int], block_info: dict) -> np.ndarray:
    spans = block_info[None]["array-location"]
    pool = pools[tuple(start for start, _ in spans[: pools.ndim])]
    location = dict(zip(variable.dims, spans[pools.ndim :], strict=True))
    values = pool.read(variable, harmonics[location["harmonic"][0]], *location["batch"])
    return np.expand_dims(values, tuple(range(pools.ndim + 1)))


def check_poolable(configs: Sequence[tuple[Path, Config]]) -> None:
    first_path, first = configs[0]
    for path, config in configs[1:]:
        refusal = f"{path} cannot be pooled with {first_path}"
        if differences := config.differences(first, (*PHYSICS, *QUESTIONS)):
            raise CosmicLoopsError(f"{refusal}: its {differences}. Report on them apart.")
        for ours, theirs in zip(config.functions, first.functions, strict=True):
            # The records at the root of a scan are those of any one point.
            if not (ours.has_same_code(theirs) if config.axes else ours.is_same_function(theirs)):
                raise CosmicLoopsError(
                    f"{refusal}: other code for {ours.name}, or other data, made it. If the change was "
                    f"harmless, run the present code on each with {as_options(accept_changed_code=True)}."
                )
