"""Pooling stores that have the same physics: checking that they are compatible, and reading them as one.

A *block* is the run of batches of one harmonic that share a chunk file. A value is *blank* if it has the
placeholder, such as NaN, that stands for work that has not been done. Each measure has a checksum variable,
which is 0 for a batch whose values are blank. A *schema* (see format.py) lists a store's variables and their
shapes.
"""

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
from cosmicloops.study.config import EXTENSIBLE_KEYS, PHYSICS, Config
from cosmicloops.study.dataset_layout import along_batch
from cosmicloops.support.display import as_options
from cosmicloops.support.errors import CosmicLoopsError


class SeedPool:
    """The stores that share one seed, read as one store.

    Such stores have the same loops under the same batch numbers, so a batch that is in several of them counts
    only once.
    """

    def __init__(self, readers: list[StoreReader], config: Config) -> None:
        """Pool the stores in `readers`, which may be empty. Anything in `config` that they lack is blank."""
        self.readers = readers
        self.schema = Schema(config, harmonics=[], batches=0)
        self.seed = config.seed
        # This maps each block's (harmonic, start) to the checksums that `merged_blocks` found there. A
        # checksum is 0 for a batch that had no values.
        self._checksums_found: dict[tuple[int, int], Arrays] = {}

    def merged_blocks(self, observe: Callable[[StoreReader, Block], None]) -> Iterator[tuple[int, Arrays]]:
        """Yield the harmonic and the arrays of each block, merged from whichever stores have that block.

        `observe` is called with each store's reader and block, before the blocks are merged.
        """
        size = self.schema.block_size
        written = [(reader, set(reader.written_blocks(size))) for reader in self.readers]
        all_positions = {position for _, positions in written for position in positions}
        for position in sorted(all_positions):
            blocks = []
            for reader, positions in written:
                if position not in positions:
                    continue
                block = reader.read_block(*position, size)
                observe(reader, block)
                if self._needs_converting(reader):
                    block = block._replace(arrays=self._converted(reader, block))
                blocks.append(block)
            # Start from the block with the most batches, and fill its gaps from the other blocks.
            merged, *others = sorted(blocks, key=lambda block: -len(block.done))
            for other in others:
                self._fill_in(merged.arrays, other.arrays)
            self._checksums_found[position] = {
                each.name: merged.arrays[each.name].copy() for each in self.schema.checked
            }
            yield merged.harmonic, merged.arrays

    def batches_found(self) -> int:
        """Return one more than the number of the last batch that has any value, or 0 if none has."""
        end = 0
        for (_, start), found in self._checksums_found.items():
            for checksums in found.values():
                if checksums.any():
                    last = int(np.nonzero(checksums)[-1].max())  # The last axis is that of the batches.
                    end = max(end, start + last + 1)
        return end

    def done_table(self, harmonics: Sequence[int], batches: int) -> np.ndarray:
        """Return whether each batch is done, as an array of shape (harmonics, batches)."""
        table = np.zeros((len(harmonics), batches), bool)
        for (harmonic, start), found in self._checksums_found.items():
            done = self.schema.held(found)[: max(0, batches - start)]
            table[harmonics.index(harmonic), start : start + len(done)] = done
        return table

    def _fill_in(self, target: Arrays, source: Arrays, only: Variable | None = None) -> None:
        """Copy from `source` the values that `target` lacks, for the batches that both arrays include.

        If `only` is given, it is a checksum variable, and only its measure is copied.
        """
        for checksum, variables in self.schema.groups(only).items():
            shared_batches = min(target[checksum.name].shape[-1], source[checksum.name].shape[-1])
            gaps = target[checksum.name][..., :shared_batches] == 0
            for variable in (*variables, checksum):
                shared = along_batch(variable, slice(shared_batches))
                target[variable.name][shared][gaps] = source[variable.name][shared][gaps]

    def read(self, variable: Variable, harmonic: int, start: int, stop: int) -> np.ndarray:
        """Return a variable's values for the batches from `start` to `stop`, which lie in one block.

        The values are the same as when `merged_blocks` read them, so they agree with the dataset's summary.
        Any batches that a running driver has added since then are left blank.
        """
        # A checksum covers all the variables of a measure, so the variable's whole measure must be read.
        checksum = next(key for key, covered in self.schema.checked.items() if variable in (key, *covered))
        group = (*self.schema.checked[checksum], checksum)
        arrays = {each.name: self.schema.blank_batches(each, stop - start) for each in group}
        expected = np.zeros_like(arrays[checksum.name])
        found = self._checksums_found.get((harmonic, start))
        if found:
            when_loaded = found[checksum.name][..., : stop - start]
            expected[..., : when_loaded.shape[-1]] = when_loaded
        # Fill `arrays` from one store after another, until every batch has the expected checksum.
        blocks = self._reread_blocks(harmonic, start, only=checksum)
        while True:
            # Discard any batch whose checksum has changed since loading. The store may have been replaced by
            # one that has the same config but different values.
            arrays[checksum.name][arrays[checksum.name] != expected] = 0
            if np.array_equal(arrays[checksum.name], expected):
                break
            block = next(blocks, None)
            if block is None:
                raise CosmicLoopsError(
                    f"{self.readers[0].path} has lost batches, or been replaced, since it was loaded. "
                    "Load it again."
                )
            self._fill_in(arrays, block, only=checksum)
        values = arrays[variable.name]
        values[expected == 0] = variable.blank
        if variable.masked:  # These integers become floats, so that their blanks can be NaN.
            values = np.where(variable.is_blank(values), np.nan, values).astype(np.float32)
        return values

    def _reread_blocks(self, harmonic: int, start: int, only: Variable) -> Iterator[Arrays]:
        """Read one block again from each store, and yield the arrays of the measure whose checksum is `only`.

        Each store is read first with its original reader, and then with a newly opened one. The second
        attempt is needed because a lazy array may be computed long after its store was extended, or was
        deleted and created again.
        """
        size = self.schema.block_size
        for reader in self.readers:
            if harmonic not in reader.manifest.goals or start >= reader.manifest.batches:
                continue
            with suppress(CosmicLoopsError):
                # With no checksums to verify it, the old reader is trusted only if the manifest is unchanged.
                if reader.has_checksums or read_manifest(reader.path) == reader.manifest:
                    yield self._converted(reader, reader.read_block(harmonic, start, size, only), only)
            with suppress(CosmicLoopsError):
                reopened = open_store(reader.path)
                manifest = reopened.manifest
                is_same_sweep = not manifest.config.differences(reader.manifest.config, ("seed", *PHYSICS))
                if is_same_sweep and harmonic in manifest.goals and start < manifest.batches:
                    yield self._converted(reopened, reopened.read_block(harmonic, start, size, only), only)

    def _converted(self, reader: StoreReader, block: Block, only: Variable | None = None) -> Arrays:
        """Return the arrays of a store's block, converted to this pool's schema."""
        count = len(block.done)
        return self.schema.adopt_block(block.arrays, reader.schema, block.harmonic, block.start, count, only)

    def _needs_converting(self, reader: StoreReader) -> bool:
        """Say whether a store's variables, cutoffs or length of its lists of daughters differ from ours."""
        ours = self.schema
        theirs = reader.schema
        return (
            ours.per_batch != theirs.per_batch
            or ours.config.cutoffs != theirs.config.cutoffs
            or ours.config.slots != theirs.config.slots
        )


def lazy_array(pools: np.ndarray, variable: Variable, harmonics: Sequence[int], batches: int) -> np.ndarray:
    """Return a Dask array of a variable's values, with a chunk for each block.

    `pools` is an array of `SeedPool` with one axis per scanned parameter, so it is 0-d for a plain sweep.
    """
    schema = pools.flat[0].schema
    shape = (*pools.shape, len(harmonics), *schema.batches_shape(variable, batches))
    one_point_and_harmonic = (1,) * (pools.ndim + 1)
    chunk_shape = (*one_point_and_harmonic, *schema.batches_shape(variable, schema.block_size))
    dtype = np.float32 if variable.masked else variable.dtype
    return dask.array.map_blocks(
        partial(_read_block, pools, variable, list(harmonics)),
        chunks=dask.array.core.normalize_chunks(chunk_shape, shape),
        dtype=dtype,
        meta=np.empty((0,) * len(shape), dtype),
        name=f"{variable.name}-{uuid.uuid4().hex}",
    )


def _read_block(pools: np.ndarray, variable: Variable, harmonics: list[int], block_info: dict) -> np.ndarray:
    """Return one chunk of a lazy array. Dask's `block_info` gives its (start, stop) along each axis."""
    spans = block_info[None]["array-location"]  # Dask keeps the output's details under the key None.
    point = tuple(start for start, _ in spans[: pools.ndim])
    location = dict(zip(variable.dims, spans[pools.ndim :], strict=True))
    row, _ = location["harmonic"]
    start, stop = location["batch"]
    values = pools[point].read(variable, harmonics[row], start, stop)
    point_and_harmonic_axes = tuple(range(pools.ndim + 1))
    return np.expand_dims(values, point_and_harmonic_axes)


def check_poolable(configs: Sequence[tuple[Path, Config]]) -> None:
    """Raise an error unless these stores agree in their physics, their measures and the user's code."""
    first_path, first = configs[0]
    for path, config in configs[1:]:
        refusal = f"{path} cannot be pooled with {first_path}"
        differences = config.differences(first, (*PHYSICS, *EXTENSIBLE_KEYS))
        if differences:
            raise CosmicLoopsError(f"{refusal}: its {differences}. Report on them separately.")
        for ours, theirs in zip(config.functions, first.functions, strict=True):
            # A function's record includes its values for some trial loops, and those values differ between
            # the points of a scan. A scan's root holds the record of an arbitrary point, so for a scan only
            # the code is compared.
            is_same = ours.has_same_code(theirs) if config.axes else ours.is_same_function(theirs)
            if not is_same:
                raise CosmicLoopsError(
                    f"{refusal}: other code for {ours.name}, or other data, made it. If the change was "
                    f"harmless, run the present code on each with {as_options(accept_changed_code=True)}."
                )
