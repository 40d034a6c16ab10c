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
# This smaller limit applies when each loop has a list of daughters.
_PARENTS_PER_BLOCK = 5_000
# When a block is sized, this many array values take as much room as one more daughter.
_VALUES_OF_A_DAUGHTER = 3
_MOST_BATCHES_PER_BLOCK = 10_000
_BATCH_NUMBERS_PER_CHUNK = 2**18
# A Zstandard frame records that it has a checksum, and every decoder then checks it. The Zarr metadata must
# not mention that checksum, because TensorStore and older numcodecs reject the setting.
COMPRESSOR = {"id": "zstd", "level": 3}
ZGROUP = b'{"zarr_format": 2}'
_CODEC = Zstd(level=3, checksum=True)

# zarr and its codecs raise these errors for a file that is missing, cut short or garbled.
UNREADABLE = (FileNotFoundError, ValueError, RuntimeError, KeyError, TypeError, EOFError, MemoryError)


class Schema(DatasetLayout):
    """A dataset's layout, together with the way in which its arrays are cut into chunks.

    A *block* is the run of batches of one harmonic that share a chunk.
    """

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
        """Convert a block from the schema `theirs` to this one, as `adopt` does, and update its checksums.

        A measure's checksum is computed again if its columns differ between the two schemas. This schema may
        have fewer columns, and a user's dict may have had another order.
        """
        adopted = self.adopt(batches, theirs, count, only)
        for checksum, variables in self.groups(only).items():
            if theirs.checked.get(checksum, variables) != variables:
                sums = checksums(self.config, checksum.name, harmonic, start, variables, adopted)
                adopted[checksum.name] = np.where(adopted[checksum.name] == 0, 0, sums)
        return adopted

    def chunks(self, variable: Variable) -> tuple[int, ...]:
        """Return the shape of one chunk of a variable."""
        if variable == DONE or variable in self.per_batch:
            limits = {"harmonic": 1, "batch": self.block_size}
        else:
            limits = {"batch": _BATCH_NUMBERS_PER_CHUNK}
        return tuple(min(self.sizes[dim], limits.get(dim, self.sizes[dim])) for dim in variable.dims)


def batches_per_block(config: Config) -> int:
    """Return the number of batches in a block.

    There are fewer if each loop has arrays, so that a block always takes about the same memory.
    """
    # Count the array values that each first loop has, and those that each daughter has.
    array_values = {LOOP: 0, SLOT: 0}
    for measure in (*config.built_in_measures, *config.users_measures):
        shapes = [measure.shape_of(each) for each in measure.columns.values() if each.dims]
        array_values[measure.population.member_dim] += sum(math.prod(shape) for shape in shapes)
    loops = _LOOPS_PER_BLOCK // (1 + array_values[LOOP])
    if config.lists_daughters:
        loops = min(loops, _PARENTS_PER_BLOCK // (1 + array_values[SLOT] // _VALUES_OF_A_DAUGHTER))
    return min(_MOST_BATCHES_PER_BLOCK, max(1, loops // config.batch_size))


def chunk_name(variable: Variable, row: int, block: int) -> str:
    """Return the path of a block's chunk inside the store. `row` is the index of the harmonic."""
    indices = {"harmonic": row, "batch": block}
    return f"{variable.name}/" + ".".join(str(indices.get(dim, 0)) for dim in variable.dims)


def encode(values: np.ndarray) -> bytes:
    """Return the compressed bytes of an array, as they are in a chunk's file."""
    return _CODEC.encode(np.ascontiguousarray(values).reshape(-1).view(np.uint8))


def decode(data: bytes, dtype: str, shape: tuple[int, ...]) -> np.ndarray:
    """Return the read-only array that a chunk's bytes hold.

    Raise one of `UNREADABLE` if the bytes are not a whole chunk of this shape.
    """
    return np.frombuffer(_CODEC.decode(data), dtype).reshape(shape)


def summary_crc(values: np.ndarray) -> int:
    return zlib.crc32(values.tobytes())


def checksums(
    config: Config, name: str, harmonic: int, start: int, variables: Sequence[Variable], batches: Arrays
) -> np.ndarray:
    """Return the checksum of each batch from `start` on, over the values of these variables.

    `name` is the name of the checksum's own variable. Every checksum is positive. The result has the shape
    ([cutoff,] batch), and the arrays in `batches` begin with the same axes.
    """
    if variables[0].is_list:
        slots = np.concatenate([_slot_words(each, batches[each.name]) for each in variables], axis=-1)
        words = slots.reshape(*slots.shape[:-2], slots.shape[-2] * slots.shape[-1]).astype(np.uint64)
    else:
        by_variable = [_words(_flat(each, batches[each.name], 1)) for each in variables]
        words = np.concatenate(by_variable, axis=-1, dtype=np.uint64)
    sums = words @ _mix(np.arange(words.shape[-1], dtype=np.uint64))
    cutoffs = config.cutoffs if sums.ndim == 2 else (None,)
    keys = np.array([_key([*config.identity, name, harmonic, cutoff]) for cutoff in cutoffs], np.uint64)
    batch_numbers = np.arange(start, start + sums.shape[-1], dtype=np.uint64)
    places = _mix(keys[:, None] + batch_numbers).reshape(sums.shape)
    top_31_bits = _mix(sums + places) >> np.uint64(33)
    return np.maximum(1, top_31_bits).astype(np.int32)


def _words(values: np.ndarray) -> np.ndarray:
    """Return the bytes along the last axis as little-endian 32-bit words, padded with zeros."""
    if values.dtype.kind == "f":  # A copy may change the bits of a NaN, so all NaNs are made the same.
        values = np.where(np.isnan(values), values.dtype.type("nan"), values)
    data = np.ascontiguousarray(values).view(np.uint8)
    padding = -data.shape[-1] % 4
    if padding:
        other_axes = [(0, 0)] * (data.ndim - 1)
        data = np.pad(data, [*other_axes, (0, padding)])
    return data.view("<u4")


def _slot_words(variable: Variable, values: np.ndarray) -> np.ndarray:
    """Return the words of each slot in a list of daughters.

    A blank slot gives zeros, so that spare slots do not change the checksum.
    """
    values = _flat(variable, values, 0)
    return _words(values) ^ _words(np.full(values.shape[-1], variable.blank, variable.dtype))


def _flat(variable: Variable, values: np.ndarray, others: int) -> np.ndarray:
    """Merge the last axes into one: the variable's own axes, and the `others` axes just before them."""
    kept = values.ndim - len(variable.inner_dims) - others
    return values.reshape(*values.shape[:kept], math.prod(values.shape[kept:]))


def _key(facts: list[object]) -> int:
    """Return a 64-bit hash of a list that can be written as JSON."""
    return int.from_bytes(hashlib.sha256(json.dumps(facts).encode()).digest()[:8], "little")


def _mix(state: np.ndarray) -> np.ndarray:
    """Scramble each 64-bit number with one step of SplitMix64."""
    state = state + np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ state >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ state >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return state ^ state >> np.uint64(31)
