"""Reading one Zarr array of a store, even if xarray or zarr has rechunked, reordered or re-encoded it.

An array is in *native* form if it has exactly the chunks and encoding that this package writes. Its chunk
files are then decoded directly, which is much faster than going through the zarr library.
"""

import json
import os
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cosmicloops.measures.variables import Variable
from cosmicloops.store.format import COMPRESSOR, UNREADABLE, Schema, chunk_name, decode
from cosmicloops.study.dataset_layout import along_batch
from cosmicloops.support.errors import CosmicLoopsError

_MAX_CACHED_BYTES = 100_000  # Only JSON files that are smaller than this are cached.
_BOOL_OR_REAL_KINDS = "biuf"  # numpy's codes for booleans, signed integers, unsigned integers and floats


class Metadata(NamedTuple):
    """What the metadata files of one Zarr array say."""

    shape: tuple[int, ...]
    dims: tuple[str, ...]
    attrs: dict[str, Any]
    zarray: dict[str, Any]  # the content of the file `.zarray`, or {} in Zarr format 3


class Placement(NamedTuple):
    """The index in the stored arrays of each coordinate label.

    `rows` maps each harmonic to its index. `positions` has an entry for each other dimension whose labels are
    not simply in ascending order. The entry lists the index of the smallest label, then that of the next
    smallest, and so on. For `batch`, an index of −1 marks a batch that a copy has left out.
    """

    rows: dict[int, int]
    positions: dict[str, np.ndarray]


def read_json(path: Path | str) -> dict[str, Any]:
    """Return the object in a JSON file, or an empty dict if the file is missing or holds no valid object.

    Callers may modify only the top level of the result, as the nested values are shared with a cache. `path`
    may be a plain string, because a scan reads many thousands of these files and joining paths with pathlib
    is slow.
    """
    try:
        content = _read_bytes(path)
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        return {}
    if len(content) < _MAX_CACHED_BYTES:
        return dict(_parse(content))
    return dict(_parse.__wrapped__(content))  # A large file bypasses the cache.


def _read_bytes(path: Path | str) -> bytes:
    with open(path, "rb", buffering=0) as file:
        return file.read()


@lru_cache(maxsize=256)
def _parse(content: bytes) -> dict[str, Any]:
    """Return the JSON object in these bytes, or an empty dict if they hold none.

    This is cached, as most files are the same at every point of a scan.
    """
    try:
        parsed = json.loads(content)
    except ValueError:
        return {}
    return parsed if isinstance(parsed, dict) else {}


def read_attrs(folder: Path | str) -> dict[str, Any]:
    """Return the attributes of an array or a group, in Zarr format 2 or 3."""
    return read_json(f"{folder}/.zattrs") or read_json(f"{folder}/zarr.json").get("attributes", {})


def read_metadata(folder: Path | str) -> Metadata | None:
    """Return the metadata of the array in a folder, or None if it is missing or damaged."""
    zarray = read_json(f"{folder}/.zarray")
    attrs = read_attrs(folder)
    # In each `or`, the first choice is for Zarr format 2, and the second for format 3.
    description = zarray or read_json(f"{folder}/zarr.json")
    if "shape" not in description:
        return None
    dims = attrs.get("_ARRAY_DIMENSIONS") or description.get("dimension_names") or ()
    return Metadata(tuple(description["shape"]), tuple(dims), attrs, zarray)


def native_zarray(schema: Schema, variable: Variable) -> dict[str, Any]:
    """Return the content of the `.zarray` file that we write for a variable."""
    return {
        "shape": list(schema.shape(variable)),
        "chunks": list(schema.chunks(variable)),
        "dtype": np.dtype(variable.dtype).str,
        "fill_value": "NaN" if variable.dtype.startswith("f") else variable.fill_value,
        "order": "C",
        "filters": None,
        "dimension_separator": ".",
        "compressor": COMPRESSOR,
        "zarr_format": 2,
    }


def is_native(metadata: Metadata | None, schema: Schema, variable: Variable) -> bool:
    """Say whether an array has exactly the form in which we write this variable."""
    if metadata is None:
        return False
    return metadata.zarray == native_zarray(schema, variable) and metadata.dims == variable.dims


def read_whole(folder: Path | str, metadata: Metadata | None = None) -> np.ndarray | None:
    """Return all the values of a small array, in their stored order, or None if the array is damaged.

    A missing chunk is read as the fill value.
    """
    metadata = metadata or read_metadata(folder)
    if metadata is None:
        return None
    with suppress(*UNREADABLE):
        if _has_native_encoding(metadata.zarray) and tuple(metadata.zarray["chunks"]) == metadata.shape:
            only_chunk = ".".join("0" * len(metadata.shape))  # such as "0.0" for two dimensions
            with suppress(FileNotFoundError):
                return decode(_read_bytes(f"{folder}/{only_chunk}"), metadata.zarray["dtype"], metadata.shape)
            # The chunk's file is missing.
            dtype = metadata.zarray["dtype"]
            fill_value = metadata.zarray["fill_value"] or np.zeros((), dtype)
            return np.full(metadata.shape, fill_value, dtype)
        return np.asarray(_open_with_zarr(folder)[...])
    return None


def _has_native_encoding(zarray: dict[str, Any]) -> bool:
    """Say whether an array's chunks are named and compressed as ours are, so that `decode` can read them."""
    form = [zarray.get(key) for key in ("order", "filters", "dimension_separator")]
    return form == ["C", None, "."] and (zarray.get("compressor") or {}).get("id") == "zstd"


def _open_with_zarr(folder: Path | str) -> Any:
    import zarr  # zarr is slow to import, and is needed only for arrays that are not in native form.

    return zarr.open_array(folder, mode="r")


class BatchArray:
    """A stored variable that has a batch axis, and that is read by harmonic and batch number."""

    def __init__(self, folder: Path, variable: Variable, schema: Schema, placement: Placement) -> None:
        self._folder = folder
        self._variable = variable
        self._schema = schema
        self._placement = placement
        native = native_zarray(schema, variable)
        metadata = read_metadata(folder)
        # If the metadata is damaged, assume the native form. The checksums will reveal a wrong assumption.
        self._zarray = metadata.zarray if metadata else native
        self._dims = metadata.dims if metadata and metadata.dims else variable.dims
        shape = metadata.shape if metadata else schema.shape(variable)
        self._stored_batches = shape[self._dims.index("batch")]
        # Chunks can be decoded directly if they are in native form, apart from the number of batches in each.
        # `_chunk_size` is then that number. Otherwise it is 0, and the array is read through zarr.
        self._chunk_size = 0
        is_in_order = self._dims == variable.dims and "batch" not in placement.positions
        if _has_native_encoding(self._zarray) and is_in_order:
            size = self._zarray["chunks"][self._dims.index("batch")]
            chunks = [1, *schema.batches_shape(variable, size)]  # A chunk holds one harmonic.
            expected = [chunks, native["dtype"], native["fill_value"]]
            if [self._zarray[key] for key in ("chunks", "dtype", "fill_value")] == expected:
                self._chunk_size = size

    def written_spans(self) -> list[tuple[int, int, int]]:
        """Return ranges of batches, each as (harmonic, start, stop), that include every written batch."""
        rows = self._placement.rows
        batch_count = self._schema.sizes["batch"]
        if not self._chunk_size:
            return [(harmonic, 0, batch_count) for harmonic in rows]
        harmonics = {row: harmonic for harmonic, row in rows.items()}
        spans = []
        with suppress(FileNotFoundError):
            for name in os.listdir(self._folder):
                indices = name.split(".")  # A chunk is named by its index along each axis, as in 2.0.1.
                if len(indices) == len(self._dims) and all(map(str.isdecimal, indices)):
                    start = int(indices[self._dims.index("batch")]) * self._chunk_size
                    row = int(indices[0])
                    if row in harmonics and start < batch_count:
                        spans.append((harmonics[row], start, min(batch_count, start + self._chunk_size)))
        return spans

    def file_of(self, harmonic: int, batch: int) -> str:
        """Return the name of the chunk that holds a batch, or the variable's name if zarr reads the array."""
        if not self._chunk_size:
            return self._variable.name
        return chunk_name(self._variable, self._placement.rows[harmonic], int(batch) // self._chunk_size)

    def read(self, harmonic: int, start: int, stop: int) -> tuple[np.ndarray, list[str]]:
        """Return the values of some batches, and the names of any files that could not be read.

        A value that is not stored is returned as the variable's `blank`, such as NaN.
        """
        values = self._schema.blank_batches(self._variable, stop - start)
        read = self._read_chunks if self._chunk_size else self._read_with_zarr
        unreadable = read(harmonic, start, values)
        # Undo any reordering of the other dimensions. `values` has no axis for the harmonic, `dims[0]`.
        for axis, dim in enumerate(self._variable.dims[1:]):
            if dim != "batch" and dim in self._placement.positions:
                values = values.take(self._placement.positions[dim], axis)
        return values, unreadable

    def _read_chunks(self, harmonic: int, start: int, values: np.ndarray) -> list[str]:
        """Fill `values` directly from the chunks' files, and return the names of any unreadable ones."""
        variable = self._variable
        size = self._chunk_size
        unreadable = []
        stop = min(start + self._batches_in(values), self._stored_batches)
        if start >= stop:
            return []
        for chunk_start in range(start - start % size, stop, size):
            name = self.file_of(harmonic, chunk_start)
            # The wanted batches that lie in this chunk are those from `low` to `high`.
            low = max(start, chunk_start)
            high = min(stop, chunk_start + size)
            try:
                data = (self._folder.parent / name).read_bytes()
                chunk = decode(data, variable.dtype, self._schema.batches_shape(variable, size))
            except FileNotFoundError:
                continue  # zarr leaves out a chunk that is all blank.
            except UNREADABLE:
                unreadable.append(name)
                continue
            in_values = along_batch(variable, slice(low - start, high - start))
            in_chunk = along_batch(variable, slice(low - chunk_start, high - chunk_start))
            values[in_values] = chunk[in_chunk]
        return unreadable

    def _read_with_zarr(self, harmonic: int, start: int, values: np.ndarray) -> list[str]:
        """Fill `values` through the zarr library. Return [] on success, or [variable name] on failure."""
        variable = self._variable
        stop = start + self._batches_in(values)
        if "batch" in self._placement.positions:
            positions = self._placement.positions["batch"][start:stop]
        else:
            positions = np.arange(start, min(stop, self._stored_batches))
        present = np.flatnonzero(positions >= 0)  # A batch that a copy has left out has the position −1.
        if not len(present):
            return []
        selection = {"harmonic": self._placement.rows[harmonic], "batch": positions[present]}
        index = tuple(selection.get(dim, slice(None)) for dim in self._dims)
        try:
            stored = _open_with_zarr(self._folder).oindex[index]
        except UNREADABLE:
            return [variable.name]
        stored_dims = [dim for dim in self._dims if dim != "harmonic"]
        stored = np.transpose(stored, [stored_dims.index(dim) for dim in variable.dims[1:]])
        values[along_batch(variable, present)] = self._to_declared_dtype(stored)
        return []

    def _batches_in(self, values: np.ndarray) -> int:
        """Return the number of batches in an array of one harmonic, which lacks the first dimension."""
        return values.shape[self._variable.dims.index("batch") - 1]

    def _to_declared_dtype(self, stored: np.ndarray) -> np.ndarray:
        """Convert values to the variable's declared dtype, and raise an error if that would change any.

        In a copy, xarray may have converted integers to floats so that it could represent NaN.
        """
        if stored.dtype.kind in _BOOL_OR_REAL_KINDS:
            stored = np.where(np.isnan(stored), self._variable.blank, stored)
            with np.errstate(all="ignore"):
                values = stored.astype(self._variable.dtype)
            if np.array_equal(values, stored, equal_nan=True):
                return values
        raise CosmicLoopsError(
            f"{self._folder} was edited: it holds values that no sweep writes. Use the original store."
        )
