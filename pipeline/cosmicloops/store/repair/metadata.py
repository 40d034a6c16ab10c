"""Finding damage in what can be rebuilt from a store's batches: its metadata, coordinates and summary."""

import os
from pathlib import Path

import numpy as np

from cosmicloops.measures.variables import Variable
from cosmicloops.store.format import ZGROUP, summary_crc
from cosmicloops.store.manifest import FORMAT, root_attributes
from cosmicloops.store.reader import StoreReader
from cosmicloops.store.staging import array_folder, is_ready
from cosmicloops.store.zarr_arrays import is_own, read_json, read_metadata, read_whole
from cosmicloops.study.dataset_layout import DONE

_DOT_FILES = (".zattrs", ".zgroup", ".zmetadata")


def damaged_metadata(reader: StoreReader) -> list[str]:
    """Return the names of a store's damaged coordinates, metadata files and summary variables."""
    path = reader.path
    manifest = reader.manifest
    schema = reader.schema
    damage = [] if reader.reading.as_labelled else _wrong_coordinates(reader)
    if not manifest.complete or not reader.reading.as_written or (path / "zarr.json").exists():
        return damage  # A sweep that goes on writes the rest again, and a copy need not have the rest.
    damage += _damaged_dot_files(path)
    present = set(os.listdir(path))
    for variable in (DONE, *schema.per_batch):
        if variable.name in present and read_metadata(f"{path}/{variable.name}") is None:
            damage.append(f"{variable.name}/.zarray")
    for variable in schema.summary:
        if variable.name in present and not _is_sound_summary(reader, variable):
            damage.append(variable.name)
    return damage


def _is_sound_summary(reader: StoreReader, variable: Variable) -> bool:
    """Say whether a summary variable can be read, and has the CRC that the manifest records.

    A summary that has been written again in another form needs only to be readable.
    """
    folder = f"{reader.path}/{variable.name}"
    metadata = read_metadata(folder)
    values = read_whole(folder, metadata)
    if values is None:
        return False
    is_as_written = reader.manifest.summary.get(variable.name) in (None, summary_crc(values))
    return is_as_written or not is_own(metadata, reader.schema, variable)


def _damaged_dot_files(path: Path) -> list[str]:
    damaged = [name for name in _DOT_FILES if not read_json(path / name)]
    if (path / ".zattrs").exists() and (path / ".zattrs").read_bytes().strip() == b"{}":
        damaged.remove(".zattrs")  # xarray empties it when it appends a variable.
    if damaged == [".zmetadata"] and not (path / ".zmetadata").exists():
        # We always write .zmetadata, but xarray writes none for the points of a tree. So its absence is
        # damage only in a store that we wrote, which the exact bytes of .zgroup tell us.
        return damaged if (path / ".zgroup").read_bytes() == ZGROUP else []
    return damaged


def _wrong_coordinates(reader: StoreReader) -> list[str]:
    """Return the names of the coordinates that cannot be read, or that differ from the manifest."""
    wrong = []
    for variable, labels in reader.schema.coordinates.items():
        found = read_whole(array_folder(reader.path, variable.name))
        if found is None or not np.array_equal(found, labels):
            wrong.append(variable.name)
    return wrong


def has_own_form(reader: StoreReader) -> bool:
    """Say whether a store has exactly the form that we write, so that batches can be added as it stands."""
    return (
        reader.has_checksums
        and reader.reading.as_written
        and not _wrong_coordinates(reader)
        and all(
            is_own(read_metadata(array_folder(reader.path, variable.name)), reader.schema, variable)
            for variable in reader.schema.variables
        )
    )


def has_root_attributes(reader: StoreReader) -> bool:
    """Say whether the root has its copy of the manifest, and no new arrays are waiting to be moved in."""
    attrs, _ = root_attributes(reader.path)
    return attrs.get("format") == FORMAT and "goals" in attrs and not is_ready(reader.path)


def describe_damage(damage: list[str]) -> str:
    """Return a phrase for a message, which names the first few of these damaged files."""
    if set(_DOT_FILES) <= set(damage):
        rest = [name for name in damage if name not in _DOT_FILES]
        others = f", and {describe_damage(rest)}" if rest else ""
        return f"no dot-files ({', '.join(_DOT_FILES)}), which a copy with * leaves out{others}"
    more = f" and {len(damage) - 3} more" if len(damage) > 3 else ""
    return f"missing or damaged chunks ({', '.join(damage[:3])}{more})"
