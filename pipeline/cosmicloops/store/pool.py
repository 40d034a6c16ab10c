"""Pooling stores of the same physics: checking that they may be pooled, and reading their values as one."""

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
        """Pool these stores. Whatever the config has and they lack is blank, and there may be no stores."""
        self.readers = readers
        self.schema = Schema(config, [], 0)
        self.seed = config.seed
        # This has the checksums that `scan` found in each block, by its harmonic and its start. A checksum
        # is 0 where there were no values.
        self._found: dict[tuple[int, int], Arrays] = {}

    def scan(self, observe: Callable[[StoreReader, Block], None]) -> Iterator[tuple[int, Arrays]]:
        """Yield the harmonic and the arrays of each block, merged from whichever stores have that block.

        `observe` is called with each store's own block, as it was read.
        """
        size = self.schema.block_size
        written = [(reader, set(reader.written_blocks(size))) for reader in self.readers]
        all_places = {place for _, places in written for place in places}
        for place in sorted(all_places):
            blocks = []
            for reader, places in written:
                if place not in places:
                    continue
                block = reader.read_block(*place, size)
                observe(reader, block)
                if self._has_other_shape(reader):
                    block = block._replace(arrays=self._adopted(reader, block))
                blocks.append(block)
            # The longest block is filled in from the others.
            merged, *others = sorted(blocks, key=lambda block: -len(block.done))
            for other in others:
                self._fill_in(merged.arrays, other.arrays)
            self._found[place] = {each.name: merged.arrays[each.name].copy() for each in self.schema.checked}
            yield merged.harmonic, merged.arrays

    def batches_found(self) -> int:
        """Return one more than the number of the last batch that has any value, or 0 if none has."""
        end = 0
        for (_, start), found in self._found.items():
            for sums in found.values():
                if sums.any():
                    last = int(np.nonzero(sums)[-1].max())
                    end = max(end, start + last + 1)
        return end

    def done_table(self, harmonics: Sequence[int], batches: int) -> np.ndarray:
        """Return whether each batch is done, as an array of shape (harmonics, batches)."""
        table = np.zeros((len(harmonics), batches), bool)
        for (harmonic, start), found in self._found.items():
            done = self.schema.held(found)[: max(0, batches - start)]
            table[harmonics.index(harmonic), start : start + len(done)] = done
        return table

    def _fill_in(self, target: Arrays, source: Arrays, only: Variable | None = None) -> None:
        """Copy from `source` the values that `target` lacks, in the batches that both of them span."""
        for checksum, variables in self.schema.groups(only).items():
            count = min(target[checksum.name].shape[-1], source[checksum.name].shape[-1])
            gaps = target[checksum.name][..., :count] == 0
            for variable in (*variables, checksum):
                shared = along_batch(variable, slice(count))
                target[variable.name][shared][gaps] = source[variable.name][shared][gaps]

    def read(self, variable: Variable, harmonic: int, start: int, stop: int) -> np.ndarray:
        """Return a variable's values in one block, as `scan` found them.

        Any batches that a running driver has added since are left blank.
        """
        checksum = next(key for key, group in self.schema.checked.items() if variable in (key, *group))
        group = (*self.schema.checked[checksum], checksum)
        arrays = {each.name: self.schema.blank_batches(each, stop - start) for each in group}
        wanted = np.zeros_like(arrays[checksum.name])
        found = self._found.get((harmonic, start))
        if found:
            sums = found[checksum.name][..., : stop - start]
            wanted[..., : sums.shape[-1]] = sums
        blocks = self._blocks_now(harmonic, start, checksum)
        while True:
            # A store that has taken this one's place may hold other values under the same config.
            arrays[checksum.name][arrays[checksum.name] != wanted] = 0
            if np.array_equal(arrays[checksum.name], wanted):
                break
            block = next(blocks, None)
            if block is None:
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
        """Yield the measure `only` in one block of each store, from the old reader and then from a new one.

        A lazy array may be read long after its store was extended, or deleted and made again.
        """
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
        """Return the arrays of a store's block, converted to this pool's schema."""
        count = len(block.done)
        return self.schema.adopt_block(block.arrays, reader.schema, block.harmonic, block.start, count, only)

    def _has_other_shape(self, reader: StoreReader) -> bool:
        """Say whether a store's variables, cutoffs or slots differ from this pool's."""
        ours = self.schema
        theirs = reader.schema
        return (
            ours.per_batch != theirs.per_batch
            or ours.config.cutoffs != theirs.config.cutoffs
            or ours.config.slots != theirs.config.slots
        )


def lazy_array(pools: np.ndarray, variable: Variable, harmonics: Sequence[int], batches: int) -> np.ndarray:
    """Return a Dask array of a variable's values, with a chunk for each block.

    `pools` is an array of `SeedPool` with one axis for each scanned parameter, so it may have no axes.
    """
    schema = pools.flat[0].schema
    shape = (*pools.shape, len(harmonics), *schema.batches_shape(variable, batches))
    one_point = (1,) * pools.ndim
    block = (*one_point, 1, *schema.batches_shape(variable, schema.block_size))
    dtype = np.float32 if variable.masked else variable.dtype
    return dask.array.map_blocks(
        partial(_read_block, pools, variable, list(harmonics)),
        chunks=dask.array.core.normalize_chunks(block, shape),
        dtype=dtype,
        meta=np.empty((0,) * len(shape), dtype),
        name=f"{variable.name}-{uuid.uuid4().hex}",
    )


def _read_block(pools: np.ndarray, variable: Variable, harmonics: list[int], block_info: dict) -> np.ndarray:
    """Return one chunk of a lazy array. Dask's `block_info` gives its (start, stop) along each axis."""
    spans = block_info[None]["array-location"]
    point = tuple(start for start, _ in spans[: pools.ndim])
    location = dict(zip(variable.dims, spans[pools.ndim :], strict=True))
    row, _ = location["harmonic"]
    start, stop = location["batch"]
    values = pools[point].read(variable, harmonics[row], start, stop)
    return np.expand_dims(values, tuple(range(pools.ndim + 1)))


def check_poolable(configs: Sequence[tuple[Path, Config]]) -> None:
    """Raise an error unless these stores agree in their physics, their measures and the user's code."""
    first_path, first = configs[0]
    for path, config in configs[1:]:
        refusal = f"{path} cannot be pooled with {first_path}"
        differences = config.differences(first, (*PHYSICS, *QUESTIONS))
        if differences:
            raise CosmicLoopsError(f"{refusal}: its {differences}. Report on them apart.")
        for ours, theirs in zip(config.functions, first.functions, strict=True):
            # The root of a scan has the records of an arbitrary point, so only their code can be compared.
            is_same = ours.has_same_code(theirs) if config.axes else ours.is_same_function(theirs)
            if not is_same:
                raise CosmicLoopsError(
                    f"{refusal}: other code for {ours.name}, or other data, made it. If the change was "
                    f"harmless, run the present code on each with {as_options(accept_changed_code=True)}."
                )
