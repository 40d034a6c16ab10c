"""How values lie in a store: their chunks, the bytes of a chunk, and the checksum of each batch.

All of this is part of the store format, which docs/reference/store-format.md states.

The chunk files are ordinary Zarr chunks. zarr itself takes a millisecond or two for each, which would limit a
driver to a few hundred cores, so workers compress them and the driver only moves bytes.

A checksum ties a batch's values to its sweep, harmonic, cutoff and number. It is a variable like any other,
so it follows its batch through whatever xarray does to a store.
"""

import hashlib
import json
import math
import zlib
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numcodecs import Zstd

from cosmicloops.measures.variables import LOOP, SLOT, Arrays, Variable
from cosmicloops.study.config import Config
from cosmicloops.study.dataset_layout import DONE, DatasetLayout

# Ten million loops make about twenty chunks of each variable, each quick to rewrite.
_LOOPS_PER_BLOCK = 500_000
_PARENTS_PER_BLOCK = 5_000  # where each has a list of daughters
# When a block is sized, this many array values take as much room as one more daughter.
_VALUES_OF_A_DAUGHTER = 3
_MOST_BATCHES_PER_BLOCK = 10_000
_BATCH_NUMBERS_PER_CHUNK = 2**18
# A Zstandard frame says for itself that it has a checksum, and every decoder then checks it. The
# metadata must not say so too: TensorStore and older numcodecs reject that setting.
COMPRESSOR = {"id": "zstd", "level": 3}
ZGROUP = b'{"zarr_format": 2}'
_CODEC = Zstd(level=3, checksum=True)

# What zarr and its codecs raise for a file that is missing, cut short or garbled.
UNREADABLE = (FileNotFoundError, ValueError, RuntimeError, KeyError, TypeError, EOFError, MemoryError)


class Schema(DatasetLayout):
    """A block is the run of batches of one harmonic that share a chunk."""

    @cached_property
    def block_size(self) -> int:
        return batches_per_block(self.config)

    def adopt_block(
        self,
        batches: Arrays,
        theirs: "Schema",
        harmonic: int,
        start: int,
        count: int,
        only: Variable | None = None,
    ) -> Arrays:
        """Return what `adopt` does, with our own checksum for any measure whose columns differ from theirs.

        We may have fewer, and a user's dict may have had another order.
        """
        adopted = self.adopt(batches, theirs, count, only)
        for checksum, variables in self.groups(only).items():
            if theirs.checked.get(checksum, variables) != variables:
                sums = checksums(self.config, checksum.name, harmonic, start, variables, adopted)
                adopted[checksum.name] = np.where(adopted[checksum.name] == 0, 0, sums)
        return adopted

    def chunks(self, variable: Variable) -> tuple[int, ...]:
        if variable == DONE or variable in self.per_batch:
            limits = {"harmonic": 1, "batch": self.block_size}
        else:
            limits = {"batch": _BATCH_NUMBERS_PER_CHUNK}
        return tuple(min(self.sizes[dim], limits.get(dim, self.sizes[dim])) for dim in variable.dims)


def batches_per_block(config: Config) -> int:
    """Return the batches in a chunk. There are fewer if each loop has arrays, so that memory stays flat."""
    values = {LOOP: 0, SLOT: 0}
    for measure in (*config.built_in_measures, *config.users_measures):
        arrays = [each for each in measure.columns.values() if each.dims]
        values[measure.population.member_dim] += sum(math.prod(measure.shape_of(each)) for each in arrays)
    loops = _LOOPS_PER_BLOCK // (1 + values[LOOP])
    if config.lists_daughters:
        loops = min(loops, _PARENTS_PER_BLOCK // (1 + values[SLOT] // _VALUES_OF_A_DAUGHTER))
    return min(_MOST_BATCHES_PER_BLOCK, max(1, loops // config.batch_size))


def chunk_name(variable: Variable, row: int, block: int) -> str:
    """The path of a block's chunk inside the store."""
    indices = {"harmonic": row, "batch": block}
    return f"{variable.name}/" + ".".join(str(indices.get(dim, 0)) for dim in variable.dims)


def encode(values: np.ndarray) -> bytes:
    return _CODEC.encode(np.ascontiguousarray(values).reshape(-1).view(np.uint8))


def decode(data: bytes, dtype: str, shape: tuple[int, ...]) -> np.ndarray:
    """A read-only array. Raises one of UNREADABLE if the bytes are not a whole chunk of this shape."""
    return np.frombuffer(_CODEC.decode(data), dtype).reshape(shape)


def summary_crc(values: np.ndarray) -> int:
    return zlib.crc32(values.tobytes())


def checksums(
    config: Config, name: str, harmonic: int, start: int, variables: Sequence[Variable], batches: Arrays
) -> np.ndarray:
    """Positive numbers for the variable `name`, from arrays of shape ([cutoff,] batch, anything)."""
    if variables[0].is_list:
        slots = np.concatenate([_slot_words(each, batches[each.name]) for each in variables], axis=-1)
        words = slots.reshape(*slots.shape[:-2], slots.shape[-2] * slots.shape[-1]).astype(np.uint64)
    else:
        words = np.concatenate(
            [_words(_flat(each, batches[each.name], 1)) for each in variables], axis=-1, dtype=np.uint64
        )
    sums = words @ _mix(np.arange(words.shape[-1], dtype=np.uint64))
    cutoffs = config.cutoffs if sums.ndim == 2 else (None,)
    keys = np.array([_key([*config.identity, name, harmonic, cutoff]) for cutoff in cutoffs], np.uint64)
    places = _mix(keys[:, None] + np.arange(start, start + sums.shape[-1], dtype=np.uint64))
    return np.maximum(1, _mix(sums + places.reshape(sums.shape)) >> np.uint64(33)).astype(np.int32)


def _words(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "f":  # a copy may change the bits of a NaN
        values = np.where(np.isnan(values), values.dtype.type("nan"), values)
    data = np.ascontiguousarray(values).view(np.uint8)
    if spare := -data.shape[-1] % 4:
        data = np.pad(data, [(0, 0)] * (data.ndim - 1) + [(0, spare)])
    return data.view("<u4")


def _slot_words(variable: Variable, values: np.ndarray) -> np.ndarray:
    """A blank slot gives zeros, so that the number of slots does not count."""
    values = _flat(variable, values, 0)
    return _words(values) ^ _words(np.full(values.shape[-1], variable.blank, variable.dtype))


def _flat(variable: Variable, values: np.ndarray, others: int) -> np.ndarray:
    """Merge the last axes into one: the variable's own axes, and the `others` axes just before them."""
    kept = values.ndim - len(variable.inner_dims) - others
    return values.reshape(*values.shape[:kept], math.prod(values.shape[kept:]))


def _key(facts: list[object]) -> int:
    return int.from_bytes(hashlib.sha256(json.dumps(facts).encode()).digest()[:8], "little")


def _mix(state: np.ndarray) -> np.ndarray:
    """One step of SplitMix64."""
    state = state + np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ state >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ state >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return state ^ state >> np.uint64(31)
