"""Writing batches into a store that has our own form, in an order that is safe to cut short anywhere.

Each file is replaced atomically. Values are written before their checksums, and those before `done`.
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
from cosmicloops.study.dataset_layout import DONE, VERDICT_CHECKSUM, along_batch
from cosmicloops.support.errors import explaining_write_errors
from cosmicloops.support.files import PARTIAL, replace_file, when_unblocked


class Batches(NamedTuple):
    """Consecutive batches of one harmonic, all in one block, with each variable compressed."""

    harmonic: int
    start: int
    stop: int
    data: dict[str, bytes]
    slots: int = 0  # the number of slots that its lists of daughters need


def pack(schema: Schema, harmonic: int, start: int, stop: int, arrays: Arrays) -> Batches:
    """Compress the arrays that finish these batches, and add their checksums and `done`.

    If the batches make up a whole block, the writer can use these bytes as its chunks.
    """
    data = {name: encode(values) for name, values in arrays.items()}
    for checksum, variables in schema.checked.items():
        if variables[0].name in arrays:
            sums = checksums(schema.config, checksum.name, harmonic, start, variables, arrays)
            data[checksum.name] = encode(sums)
    data[DONE.name] = _all_done(stop - start)
    return Batches(harmonic, start, stop, data, schema.slots_used(arrays))


def unpack(schema: Schema, data: dict[str, bytes], count: int) -> Arrays:
    """Decompress the per-batch variables in `data`, which holds `count` batches."""
    return {
        each.name: _decoded(schema, each, data[each.name], count)
        for each in schema.per_batch
        if each.name in data
    }


def _decoded(schema: Schema, variable: Variable, data: bytes, count: int) -> np.ndarray:
    """Decompress `count` batches of one variable. A list of daughters may have any number of slots."""
    shape = list(schema.batches_shape(variable, count))
    if variable.is_list:
        shape[SLOT_AXIS] = -1
    return decode(data, variable.dtype, tuple(shape))


@cache
def _all_done(count: int) -> bytes:
    return encode(np.ones(count, bool))


def write_attrs(folder: Path, users: dict[str, Any], manifest: Manifest, variable: Variable) -> None:
    """Write a variable's attributes, and keep any others that are in `users`."""
    attrs = users | manifest.attrs_of(variable) | {"_ARRAY_DIMENSIONS": list(variable.dims)}
    replace_file(
        folder / ".zattrs", json.dumps(attrs, indent=2).encode(), durable=variable.name == VERDICT_CHECKSUM
    )


def write_whole(store: Path, schema: Schema, variable: Variable, values: np.ndarray) -> None:
    """Write a coordinate or a summary variable. Only the first axis may have several chunks."""
    size = schema.chunks(variable)[0]
    values = np.asarray(values, variable.dtype)
    for number, start in enumerate(range(0, len(values), size)):
        chunk = np.resize(values[start : start + size], schema.chunks(variable))
        replace_file(store / chunk_name(variable, 0, number), encode(chunk))


def finish_replacement(path: Path) -> None:
    """Move in the new arrays that are ready, if there are any.

    The root attributes are written first, so that an older release refuses a format that it cannot read.
    """
    manifest = read_manifest(path) if staging.is_ready(path) else None
    if manifest:
        write_root(path, manifest.attrs)
        staging.move_in(path)
    staging.discard(path)


def write_root(path: Path, attrs: dict[str, Any]) -> None:
    """Write the root attributes of a store or a scan, and keep any others that are there."""
    earlier = read_attrs(path)
    if earlier.get("format_version", 0) > attrs["format_version"]:
        earlier.pop("columns", None)  # The store no longer has the columns that needed listing.
    replace_file(path / ".zattrs", json.dumps(earlier | attrs, indent=2).encode(), durable=True)
    replace_file(path / ".zgroup", ZGROUP)


def consolidate(path: Path, *, shared: bool = False) -> None:
    """Gather the metadata into one file, as xarray expects.

    zarr's own function for this would take longer than a whole point of a scan.
    """
    content = {"metadata": dict(_metadata_under(path, "")), "zarr_consolidated_format": 1}
    replace_file(path / ".zmetadata", json.dumps(content).encode(), shared=shared)


def is_consolidated(path: Path) -> bool:
    """Say whether the gathered metadata describes the groups and arrays that are there now."""
    gathered = read_json(path / ".zmetadata").get("metadata", {})
    actual = dict(_metadata_under(path, ""))
    # zarr adds keys of its own to each group's entry when it gathers them for a copy.
    return gathered.keys() == actual.keys() and all(
        key.endswith(".zgroup") or gathered[key] == actual[key] for key in actual
    )


def _metadata_under(folder: Path, prefix: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the name and the content of each metadata file in a folder, and in those below it.

    A point of a scan has gathered its own metadata already, so that is used.
    """
    zarray = read_json(f"{folder}/.zarray")
    if zarray:
        yield f"{prefix}.zarray", zarray
        yield f"{prefix}.zattrs", read_json(f"{folder}/.zattrs")
        return
    gathered = read_json(f"{folder}/.zmetadata").get("metadata") if prefix else None
    if gathered:
        for key, value in gathered.items():
            yield prefix + key, value
        return
    zgroup = read_json(f"{folder}/.zgroup")
    if zgroup:
        yield f"{prefix}.zgroup", zgroup
        yield f"{prefix}.zattrs", read_json(f"{folder}/.zattrs")
        for name in sorted(name for name in os.listdir(folder) if not name.startswith(".")):
            yield from _metadata_under(folder / name, f"{prefix}{name}/")


class StoreWriter:
    """A store that is open for writing, by the driver that holds its claim."""

    def __init__(self, path: Path, claim: Claim, manifest: Manifest) -> None:
        """Reopen a store whose arrays have the shape that the manifest gives."""
        self._path = path
        self._claim = claim
        self._manifest = manifest
        self._schema = manifest.schema
        self._chunk_size = self._schema.chunks(DONE)[1]
        with self._writing():
            for variable in self._schema.variables:
                for leftover in (path / variable.name).glob(f"*{PARTIAL}"):
                    when_unblocked(leftover.unlink)
            self._commit(manifest)

    def save(self, results: list[Batches]) -> None:
        """Write these batches into the chunks of their blocks."""
        by_block = defaultdict(list)
        for result in results:
            by_block[result.harmonic, result.start // self._schema.block_size].append(result)
        for (harmonic, number), parts in by_block.items():
            with self._writing():
                for variable in (*self._schema.per_batch, DONE):
                    with_variable = [part for part in parts if variable.name in part.data]
                    if with_variable:
                        self._save_chunk(variable, harmonic, number, with_variable)

    def mark(self, harmonic: int, start: int, done: np.ndarray) -> None:
        """Bring `done` up to date for a block whose last writer stopped just before writing `done`."""
        with self._writing():
            part = Batches(harmonic, start, start + len(done), {DONE.name: encode(done)})
            self._save_chunk(DONE, harmonic, start // self._schema.block_size, [part])

    def finish(self, summary: Mapping[str, np.ndarray], *, complete: bool) -> None:
        """Write the summary variables, and then a manifest that says whether the store is complete."""
        arrays = {each: np.asarray(summary[each.name], each.dtype) for each in self._schema.summary}
        crcs = {variable.name: summary_crc(values) for variable, values in arrays.items()}
        with self._writing():
            for variable, values in arrays.items():
                write_whole(self._path, self._schema, variable, values)
            self._commit(replace(self._manifest, complete=complete, summary=crcs))

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Confirm that this driver still holds the claim, and explain any failure to write."""
        self._claim.confirm()
        with explaining_write_errors(self._path):
            yield

    def _save_chunk(self, variable: Variable, harmonic: int, number: int, parts: list[Batches]) -> None:
        """Put these batches into a variable's chunk for the block with this number."""
        schema = self._schema
        file = f"{self._path}/{chunk_name(variable, self._manifest.rows[harmonic], number)}"
        if parts[0].stop - parts[0].start == self._chunk_size and not variable.is_list:
            replace_file(file, parts[0].data[variable.name])
            return
        try:
            shape = schema.batches_shape(variable, self._chunk_size)
            values = decode(Path(file).read_bytes(), variable.dtype, shape).copy()
        except UNREADABLE:  # The chunk is new, or has damage that the final reading will report.
            values = schema.blank_batches(variable, self._chunk_size)
        for part in parts:
            first = part.start % schema.block_size
            count = part.stop - part.start
            new = _decoded(schema, variable, part.data[variable.name], count)
            if variable.is_list:
                new = variable.with_slots(new, schema.config.slots)
            values[along_batch(variable, slice(first, first + count))] = new
        replace_file(file, encode(values))

    def _commit(self, manifest: Manifest) -> None:
        """Write every copy of the manifest."""
        folder = self._path / VERDICT_CHECKSUM
        verdict_checksum = next(iter(self._schema.checked))
        write_attrs(folder, read_attrs(folder), manifest, verdict_checksum)
        write_root(self._path, manifest.attrs)
        consolidate(self._path)
