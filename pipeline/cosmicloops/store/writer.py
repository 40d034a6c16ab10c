"""Writing batches into a store, in an order that makes it safe to interrupt the writing at any point.

Each file is replaced atomically. The values are written first, then their checksums, and then `done`.

The store must have exactly the chunks and encoding that this package writes. Any other store must first be
rebuilt (see building.py). A *block* is the run of batches of one harmonic that share a chunk file.
"""

import json
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cosmicloops.measures.variables import SLOT_AXIS, Arrays, Variable
from cosmicloops.store import staging
from cosmicloops.store.format import (
    UNREADABLE,
    ZGROUP,
    Schema,
    checksums,
    chunk_name,
    decode,
    encode,
    summary_crc,
)
from cosmicloops.store.lock import Claim
from cosmicloops.store.manifest import Manifest, read_manifest
from cosmicloops.store.zarr_arrays import read_attrs, read_json
from cosmicloops.study.config import FIRST_FORMAT_WITH_COLUMNS
from cosmicloops.study.dataset_layout import DONE, VERDICT_CHECKSUM, along_batch
from cosmicloops.support.errors import explaining_write_errors
from cosmicloops.support.files import PARTIAL, replace_file, retry_if_denied


class Batches(NamedTuple):
    """Consecutive batches of one harmonic, all in one block, with each variable compressed."""

    harmonic: int
    start: int
    stop: int
    data: dict[str, bytes]
    slots: int = 0  # the length of the longest list of daughters in any of these batches


def pack(schema: Schema, harmonic: int, start: int, stop: int, arrays: Arrays) -> Batches:
    """Compress the newly computed `arrays` of some batches, and add their checksums and `done`.

    If the batches make up a whole block, the writer can save these bytes directly as its chunk files.
    """
    data = {name: encode(values) for name, values in arrays.items()}
    for checksum, variables in schema.checked.items():
        if variables[0].name in arrays:  # This measure is among those that were computed.
            sums = checksums(schema.config, checksum.name, harmonic, start, variables, arrays)
            data[checksum.name] = encode(sums)
    data[DONE.name] = _all_done(stop - start)
    return Batches(harmonic, start, stop, data, slots=schema.slots_used(arrays))


def unpack(schema: Schema, data: dict[str, bytes], count: int) -> Arrays:
    """Decompress the per-batch variables in `data`, which holds `count` batches."""
    return {
        each.name: _decoded(schema, each, data[each.name], count)
        for each in schema.per_batch
        if each.name in data
    }


def _decoded(schema: Schema, variable: Variable, data: bytes, count: int) -> np.ndarray:
    """Decompress `count` batches of one variable. For a list of daughters, the length is inferred."""
    shape = list(schema.batches_shape(variable, count))
    if variable.is_list:
        shape[SLOT_AXIS] = -1
    return decode(data, variable.dtype, tuple(shape))


@cache
def _all_done(count: int) -> bytes:
    """Return the compressed values of `done` for `count` finished batches."""
    return encode(np.ones(count, bool))


def write_attrs(folder: Path, existing: dict[str, Any], manifest: Manifest, variable: Variable) -> None:
    """Write a variable's attributes, together with any others in `existing`, such as those a user added."""
    # xarray takes the names of the dimensions from `_ARRAY_DIMENSIONS`.
    attrs = existing | manifest.attrs_of(variable) | {"_ARRAY_DIMENSIONS": list(variable.dims)}
    replace_file(
        folder / ".zattrs", json.dumps(attrs, indent=2).encode(), durable=variable.name == VERDICT_CHECKSUM
    )


def write_whole(store: Path, schema: Schema, variable: Variable, values: np.ndarray) -> None:
    """Write all the values of a coordinate or a summary variable, which is chunked only along axis 0."""
    size = schema.chunks(variable)[0]
    values = np.asarray(values, variable.dtype)
    for number, start in enumerate(range(0, len(values), size)):
        # Zarr needs every chunk to be of full size, so `resize` pads the last one by repeating its values.
        chunk = np.resize(values[start : start + size], schema.chunks(variable))
        replace_file(store / chunk_name(variable, row=0, block=number), encode(chunk))


def finish_replacement(path: Path) -> None:
    """Finish a rebuild by moving any staged arrays that are ready into place, and remove the staging folder.

    The root attributes are written first, so that an older release sees the new format version and refuses
    the store before it can meet arrays that it cannot read.
    """
    manifest = read_manifest(path) if staging.is_ready(path) else None
    if manifest:
        write_root(path, manifest.attrs)
        staging.move_in(path)
    staging.discard(path)


def write_root(path: Path, attrs: dict[str, Any]) -> None:
    """Write the root attributes of a store or a scan, and keep any others that are there."""
    earlier = read_attrs(path)
    if attrs["format_version"] < FIRST_FORMAT_WITH_COLUMNS <= earlier.get("format_version", 0):
        # The store is going back to an older format, and only format 4 has the attribute `columns`.
        earlier.pop("columns", None)
    replace_file(path / ".zattrs", json.dumps(earlier | attrs, indent=2).encode(), durable=True)
    replace_file(path / ".zgroup", ZGROUP)


def consolidate(path: Path, *, shared: bool = False) -> None:
    """Write Zarr's consolidated metadata, the single file `.zmetadata` that xarray expects.

    `shared` must be true if other processes may write the file at the same time. zarr's own function is not
    used, because it would take longer than computing a whole point of a scan.
    """
    content = {"metadata": dict(_metadata_under(path, prefix="")), "zarr_consolidated_format": 1}
    replace_file(path / ".zmetadata", json.dumps(content).encode(), shared=shared)


def is_consolidated(path: Path) -> bool:
    """Say whether the consolidated metadata matches the groups and arrays that are on disk now."""
    consolidated = read_json(path / ".zmetadata").get("metadata", {})
    actual = dict(_metadata_under(path, prefix=""))
    # The contents of `.zgroup` entries are not compared, as zarr adds keys to them when it consolidates a
    # copy.
    return consolidated.keys() == actual.keys() and all(
        key.endswith(".zgroup") or consolidated[key] == actual[key] for key in actual
    )


def _metadata_under(folder: Path, prefix: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the name and the content of each metadata file in a folder and its subfolders.

    `prefix` is the folder's path relative to the root, and is "" for the root itself. If a subfolder has its
    own consolidated metadata, as a point of a scan does, that metadata is used in place of its other files.
    """
    zarray = read_json(f"{folder}/.zarray")
    if zarray:
        yield f"{prefix}.zarray", zarray
        yield f"{prefix}.zattrs", read_json(f"{folder}/.zattrs")
        return
    consolidated = read_json(f"{folder}/.zmetadata").get("metadata") if prefix else None
    if consolidated:
        for key, value in consolidated.items():
            yield prefix + key, value
        return
    zgroup = read_json(f"{folder}/.zgroup")
    if zgroup:
        yield f"{prefix}.zgroup", zgroup
        yield f"{prefix}.zattrs", read_json(f"{folder}/.zattrs")
        for name in sorted(name for name in os.listdir(folder) if not name.startswith(".")):
            yield from _metadata_under(folder / name, f"{prefix}{name}/")


class StoreWriter:
    """A store that is open for writing, by the driver that holds the lock (`Claim`) on it."""

    def __init__(self, path: Path, claim: Claim, manifest: Manifest) -> None:
        """Open a store whose arrays already match `manifest`, and delete any half-written temporary files."""
        self._path = path
        self._claim = claim
        self._manifest = manifest
        self._schema = manifest.schema
        # The number of batches in a chunk is less than `block_size` if the whole store has fewer batches.
        _, self._batches_per_chunk = self._schema.chunks(DONE)
        with self._writing():
            for variable in self._schema.variables:
                for leftover in (path / variable.name).glob(f"*{PARTIAL}"):
                    retry_if_denied(leftover.unlink)
            self._write_manifest(manifest)

    def save(self, results: list[Batches]) -> None:
        """Write these batches into the chunks of their blocks."""
        by_block = defaultdict(list)
        for result in results:
            by_block[result.harmonic, result.start // self._schema.block_size].append(result)
        for (harmonic, block), parts in by_block.items():
            with self._writing():
                for variable in (*self._schema.per_batch, DONE):
                    with_variable = [part for part in parts if variable.name in part.data]
                    if with_variable:
                        self._save_chunk(variable, harmonic, block, with_variable)

    def mark(self, harmonic: int, start: int, done: np.ndarray) -> None:
        """Correct a block's stored `done`, which is stale if a driver stopped just before writing it."""
        with self._writing():
            part = Batches(harmonic, start, stop=start + len(done), data={DONE.name: encode(done)})
            self._save_chunk(DONE, harmonic, start // self._schema.block_size, [part])

    def finish(self, summary: Mapping[str, np.ndarray], *, complete: bool) -> None:
        """Write the summary variables, and then a manifest that says whether the store is complete."""
        arrays = {each: np.asarray(summary[each.name], each.dtype) for each in self._schema.summary}
        crcs = {variable.name: summary_crc(values) for variable, values in arrays.items()}
        with self._writing():
            for variable, values in arrays.items():
                write_whole(self._path, self._schema, variable, values)
            self._write_manifest(replace(self._manifest, complete=complete, summary=crcs))

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Confirm that this driver still holds the lock, and turn any write failure into a clear error."""
        self._claim.confirm()
        with explaining_write_errors(self._path):
            yield

    def _save_chunk(self, variable: Variable, harmonic: int, block: int, parts: list[Batches]) -> None:
        """Write the batches in `parts` into the variable's chunk for block number `block`."""
        schema = self._schema
        file = f"{self._path}/{chunk_name(variable, self._manifest.rows[harmonic], block)}"
        fills_chunk = parts[0].stop - parts[0].start == self._batches_per_chunk
        if fills_chunk and not variable.is_list:  # A list of daughters may first need padding.
            replace_file(file, parts[0].data[variable.name])
            return
        try:
            shape = schema.batches_shape(variable, self._batches_per_chunk)
            values = decode(Path(file).read_bytes(), variable.dtype, shape).copy()
        except UNREADABLE:  # The chunk is new or damaged. Damage is reported when the store is next read.
            values = schema.blank_batches(variable, self._batches_per_chunk)
        for part in parts:
            first = part.start % schema.block_size
            count = part.stop - part.start
            new = _decoded(schema, variable, part.data[variable.name], count)
            if variable.is_list:
                new = variable.with_slots(new, schema.config.slots)
            values[along_batch(variable, slice(first, first + count))] = new
        replace_file(file, encode(values))

    def _write_manifest(self, manifest: Manifest) -> None:
        """Write every copy of the manifest."""
        folder = self._path / VERDICT_CHECKSUM
        verdict_checksum = next(iter(self._schema.checked))  # The verdicts are always the first measure.
        write_attrs(folder, read_attrs(folder), manifest, verdict_checksum)
        write_root(self._path, manifest.attrs)
        consolidate(self._path)
