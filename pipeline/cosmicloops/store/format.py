"""The layout of a store on disk: the shape of its chunks, their compression, and each batch's checksum.

All of this is part of the store format, which is specified in docs/reference/store-format.md.

The chunk files are ordinary Zarr chunks, but they are not written through the zarr library. That library
takes a millisecond or two per chunk, so one driver could keep up with only a few hundred cores. Instead, the
workers compress the chunks, and the driver only writes the bytes.

A checksum covers a batch's values, and also the sweep's settings, the harmonic, the cutoff and the batch
number. The checksums are stored as ordinary variables, so they stay with their batches when xarray selects
from a store or reorders it.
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

# A *block* is the run of batches of one harmonic that share a chunk, and the next four numbers fix its size.
# With this limit, ten million loops make about twenty chunks per variable, and a chunk is quick to rewrite.
_LOOPS_PER_BLOCK = 500_000
# This smaller limit on the loops in a block applies when the daughters of each loop are stored too.
_PARENTS_PER_BLOCK = 5_000
# In choosing the size of a block, this many elements of a daughter's arrays count as one extra daughter.
_ELEMENTS_PER_DAUGHTER = 3
_MAX_BATCHES_PER_BLOCK = 10_000
# This limits the chunks of any other variable along the batch axis, such as the coordinate `batch` itself.
_BATCH_NUMBERS_PER_CHUNK = 2**18
# `_CODEC` turns on Zstandard's own checksum, which is separate from the checksums of batches. `COMPRESSOR`,
# which goes into the Zarr metadata, must omit that setting, because TensorStore and older versions of
# numcodecs reject it. Every decoder still verifies the checksum, as the compressed frame records that it has
# one.
COMPRESSOR = {"id": "zstd", "level": 3}
_CODEC = Zstd(level=3, checksum=True)
ZGROUP = b'{"zarr_format": 2}'  # the content of the file .zgroup, which marks a folder as a Zarr group

# The zarr library and its codecs raise these errors for a file that is missing, truncated or corrupt.
UNREADABLE = (FileNotFoundError, ValueError, RuntimeError, KeyError, TypeError, EOFError, MemoryError)


class Schema(DatasetLayout):
    """A dataset's layout, together with the way in which its arrays are cut into chunks."""

    @cached_property
    def block_size(self) -> int:
        """The number of batches of one harmonic that share a chunk, and so make up a block."""
        return batches_per_block(self.config)

    def adopt_block(
        self,
        batches: Arrays,
        source: "Schema",
        harmonic: int,
        start: int,
        count: int,
        only: Variable | None = None,
    ) -> Arrays:
        """Convert a block from the schema `source` to this schema, and update its checksums.

        The block's arrays are in `batches`, and begin at the batch numbered `start`. The first `count`
        batches are converted, by `adopt`. If `only` is given, it is the checksum variable of the one measure
        to convert.

        A measure's checksum is recomputed if the two schemas give it different columns. That happens when
        this schema has fewer columns, or when a user's function returned its dict in another order. A
        checksum of 0, which marks a batch with no values, stays 0.
        """
        adopted = self.adopt(batches, source, count, only)
        for checksum, variables in self.groups(only).items():
            # A measure that the source lacks is blank, so it needs no new checksums.
            source_variables = source.checked.get(checksum, variables)
            if source_variables != variables:
                recomputed = checksums(self.config, checksum.name, harmonic, start, variables, adopted)
                adopted[checksum.name] = np.where(adopted[checksum.name] == 0, 0, recomputed)
        return adopted

    def chunks(self, variable: Variable) -> tuple[int, ...]:
        """Return the shape of one chunk of a variable."""
        if variable == DONE or variable in self.per_batch:
            limits = {"harmonic": 1, "batch": self.block_size}
        else:
            limits = {"batch": _BATCH_NUMBERS_PER_CHUNK}
        # A chunk covers the whole of any axis that has no limit.
        return tuple(min(self.sizes[dim], limits.get(dim, self.sizes[dim])) for dim in variable.dims)


def batches_per_block(config: Config) -> int:
    """Return the number of batches in a block.

    A block has fewer batches if arrays are stored for each loop or daughter, so that every block takes about
    the same memory.
    """
    # Count the array elements stored for each drawn loop (`LOOP`) and for each daughter (`SLOT`).
    elements = {LOOP: 0, SLOT: 0}
    for measure in (*config.built_in_measures, *config.user_measures):
        shapes = [measure.shape_of(column) for column in measure.columns.values() if column.dims]
        elements[measure.population.member_dim] += sum(math.prod(shape) for shape in shapes)
    loops = _LOOPS_PER_BLOCK // (1 + elements[LOOP])
    if config.lists_daughters:
        loops = min(loops, _PARENTS_PER_BLOCK // (1 + elements[SLOT] // _ELEMENTS_PER_DAUGHTER))
    return min(_MAX_BATCHES_PER_BLOCK, max(1, loops // config.batch_size))


def chunk_name(variable: Variable, row: int, block: int) -> str:
    """Return the path of a chunk file, relative to the store.

    `row` is the index of the harmonic, and `block` is the index of the block along the batch axis.
    """
    indices = {"harmonic": row, "batch": block}
    return f"{variable.name}/" + ".".join(str(indices.get(dim, 0)) for dim in variable.dims)


def encode(values: np.ndarray) -> bytes:
    """Return the compressed bytes of an array, as they are in a chunk's file."""
    return _CODEC.encode(np.ascontiguousarray(values).reshape(-1).view(np.uint8))


def decode(data: bytes, dtype: str, shape: tuple[int, ...]) -> np.ndarray:
    """Return the read-only array that a chunk's bytes hold.

    Raise one of `UNREADABLE` if the bytes are not a complete chunk of this shape.
    """
    return np.frombuffer(_CODEC.decode(data), dtype).reshape(shape)


def summary_crc(values: np.ndarray) -> int:
    return zlib.crc32(values.tobytes())


def checksums(
    config: Config, name: str, harmonic: int, start: int, variables: Sequence[Variable], batches: Arrays
) -> np.ndarray:
    """Return the checksum of each batch in `batches`, computed from the values of `variables`.

    `name` is the name of the variable that stores the checksums, and `start` is the number of the first
    batch. The result has the shape (cutoffs, batches), or (batches,) for a measure that does not depend on
    the cutoff. The arrays in `batches` begin with the same axes. Every checksum is positive, so that 0 can
    mark a batch that is not done.
    """
    # Lay out each batch's values as one row of words. A *list* variable has a value for each daughter.
    if variables[0].is_list:
        slots = np.concatenate([_slot_words(each, batches[each.name]) for each in variables], axis=-1)
        words = slots.reshape(*slots.shape[:-2], slots.shape[-2] * slots.shape[-1]).astype(np.uint64)
    else:
        # The one extra axis runs over the loops of a batch.
        flattened = (_flatten_last_axes(each, batches[each.name], extra_axes=1) for each in variables)
        words = np.concatenate([_words(values) for values in flattened], axis=-1, dtype=np.uint64)
    # Sum each row modulo 2⁶⁴, with a different pseudorandom weight for each word.
    weights = _mix(np.arange(words.shape[-1], dtype=np.uint64))
    sums = words @ weights
    # Mix in a hash of where the batch belongs, so that the same values would fail the check elsewhere.
    cutoffs = config.cutoffs if sums.ndim == 2 else (None,)
    keys = np.array([_hash64([*config.identity, name, harmonic, cutoff]) for cutoff in cutoffs], np.uint64)
    batch_numbers = np.arange(start, start + sums.shape[-1], dtype=np.uint64)
    position_hashes = _mix(keys[:, None] + batch_numbers).reshape(sums.shape)
    top_31_bits = _mix(sums + position_hashes) >> np.uint64(33)
    return np.maximum(1, top_31_bits).astype(np.int32)


def _words(values: np.ndarray) -> np.ndarray:
    """Return the bytes along the last axis as little-endian 32-bit words, padded with zeros."""
    if values.dtype.kind == "f":  # A copy may change the bits of a NaN, so all NaNs are made the same.
        values = np.where(np.isnan(values), values.dtype.type("nan"), values)
    data = np.ascontiguousarray(values).view(np.uint8)
    padding = -data.shape[-1] % 4  # the number of bytes that complete the last word
    if padding:
        other_axes = [(0, 0)] * (data.ndim - 1)
        data = np.pad(data, [*other_axes, (0, padding)])
    return data.view("<u4")


def _slot_words(variable: Variable, values: np.ndarray) -> np.ndarray:
    """Return the 32-bit words of each slot, where a slot is one position in a batch's list of daughters.

    The words are XORed with those of a blank slot, so that unused slots give zeros and do not change the
    checksum.
    """
    values = _flatten_last_axes(variable, values, extra_axes=0)
    blank_slot = np.full(values.shape[-1], variable.blank, variable.dtype)
    return _words(values) ^ _words(blank_slot)


def _flatten_last_axes(variable: Variable, values: np.ndarray, extra_axes: int) -> np.ndarray:
    """Flatten the axes of one loop's or daughter's value, and the `extra_axes` before them, into one axis."""
    kept = values.ndim - len(variable.inner_dims) - extra_axes
    return values.reshape(*values.shape[:kept], math.prod(values.shape[kept:]))


def _hash64(items: list[object]) -> int:
    """Return a 64-bit hash of a list that can be written as JSON."""
    digest = hashlib.sha256(json.dumps(items).encode()).digest()
    return int.from_bytes(digest[:8], "little")


def _mix(state: np.ndarray) -> np.ndarray:
    """Scramble each 64-bit number with one step of SplitMix64."""
    state = state + np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))
