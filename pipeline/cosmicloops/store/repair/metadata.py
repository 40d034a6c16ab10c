"""Finding damage in a store's metadata, coordinates and summary, all of which can be rebuilt.

The *summary* is the variables that are worked out from all the batches, such as `p_stable`. The *dot-files*
are Zarr's metadata files at the root of the store. readings.py explains `as_written` and `as_labelled`.
"""

import os
from pathlib import Path

import numpy as np

from cosmicloops.measures.variables import Variable
from cosmicloops.store.format import ZGROUP, summary_crc
from cosmicloops.store.manifest import FORMAT, root_attributes
from cosmicloops.store.reader import StoreReader
from cosmicloops.store.staging import array_folder, is_ready
from cosmicloops.store.zarr_arrays import is_native, read_json, read_metadata, read_whole
from cosmicloops.study.dataset_layout import DONE

_DOT_FILES = (".zattrs", ".zgroup", ".zmetadata")
_MAX_NAMES_IN_MESSAGE = 3


def damaged_metadata(reader: StoreReader) -> list[str]:
    """Return the names of a store's damaged coordinates, metadata files and summary variables."""
    path = reader.path
    manifest = reader.manifest
    schema = reader.schema
    damage = [] if reader.reading.as_labelled else _wrong_coordinates(reader)
    if not manifest.complete or not reader.reading.as_written or (path / "zarr.json").exists():
        # Skip the dot-files and the summary. An incomplete store will have them rewritten when its sweep
        # continues, and a copy that was reindexed or is in Zarr format 3 need not have them.
        return damage
    damage += _damaged_dot_files(path)
    present = set(os.listdir(path))
    for variable in (DONE, *schema.per_batch):
        if variable.name in present and read_metadata(f"{path}/{variable.name}") is None:
            damage.append(f"{variable.name}/.zarray")
    for variable in schema.summary:
        if variable.name in present and not _is_summary_intact(reader, variable):
            damage.append(variable.name)
    return damage


def _is_summary_intact(reader: StoreReader, variable: Variable) -> bool:
    """Say whether a summary variable can be read, and has the CRC that the manifest records.

    If the variable has been rewritten with other chunks or another encoding, it need only be readable.
    """
    folder = f"{reader.path}/{variable.name}"
    metadata = read_metadata(folder)
    values = read_whole(folder, metadata)
    if values is None:
        return False
    recorded_crc = reader.manifest.summary.get(variable.name)
    crc_agrees = recorded_crc in (None, summary_crc(values))  # A CRC that is not recorded cannot disagree.
    return crc_agrees or not is_native(metadata, reader.schema, variable)


def _damaged_dot_files(path: Path) -> list[str]:
    """Return the dot-files that are missing, empty or unreadable, apart from those that xarray leaves so."""
    damaged = [name for name in _DOT_FILES if not read_json(path / name)]
    if (path / ".zattrs").exists() and (path / ".zattrs").read_bytes().strip() == b"{}":
        damaged.remove(".zattrs")  # This is not damage: xarray empties the file when it appends a variable.
    if damaged == [".zmetadata"] and not (path / ".zmetadata").exists():
        # We always write .zmetadata, but xarray writes none for the points when it copies a scan as a
        # DataTree. So a missing .zmetadata is damage only in a store that we wrote. We recognise such a store
        # by the exact bytes of its .zgroup.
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


def has_native_form(reader: StoreReader) -> bool:
    """Say whether a store has exactly the layout that we write, so that adding batches needs no rebuild."""
    return (
        reader.has_checksums
        and reader.reading.as_written
        and not _wrong_coordinates(reader)
        and all(
            is_native(read_metadata(array_folder(reader.path, variable.name)), reader.schema, variable)
            for variable in reader.schema.variables
        )
    )


def has_root_attributes(reader: StoreReader) -> bool:
    """Say whether the root has its copy of the manifest, and no new arrays are waiting in staging."""
    attrs, _ = root_attributes(reader.path)
    return attrs.get("format") == FORMAT and "goals" in attrs and not is_ready(reader.path)


def describe_damage(damage: list[str]) -> str:
    """Return a phrase that names the first few of these damaged files, for use in a message."""
    if set(_DOT_FILES) <= set(damage):
        rest = [name for name in damage if name not in _DOT_FILES]
        others = f", and {describe_damage(rest)}" if rest else ""
        return f"no dot-files ({', '.join(_DOT_FILES)}), which a copy with * leaves out{others}"
    unnamed = len(damage) - _MAX_NAMES_IN_MESSAGE
    more = f" and {unnamed} more" if unnamed > 0 else ""
    return f"missing or damaged chunks ({', '.join(damage[:_MAX_NAMES_IN_MESSAGE])}{more})"
