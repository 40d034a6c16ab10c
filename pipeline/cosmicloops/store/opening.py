"""Opening the store at a path, or explaining why it cannot be opened.

A store's *manifest* (see manifest.py) records its config and the batches that were requested.
"""

import os
from pathlib import Path

from cosmicloops.store.lock import CLAIMS
from cosmicloops.store.manifest import Manifest, read_manifest
from cosmicloops.store.reader import Edited, StoreReader
from cosmicloops.store.repair.lost_parts import open_without_manifest, require_arrays
from cosmicloops.store.repair.readings import possible_readings
from cosmicloops.store.staging import STAGING, is_ready
from cosmicloops.study.config import Config
from cosmicloops.study.dataset_layout import DONE, VERDICT_CHECKSUM
from cosmicloops.support.errors import CosmicLoopsError
from cosmicloops.support.files import PARTIAL
from cosmicloops.support.paths import PathLike, as_path

# File browsers, editors and version control may leave these files in a folder that is otherwise empty.
# `is_vacant` also ignores names that begin with "._", which macOS creates on non-Apple file systems.
_IGNORED_FILES = {
    ".DS_Store",
    ".localized",
    "Thumbs.db",
    "desktop.ini",
    ".directory",
    ".ipynb_checkpoints",
    ".gitkeep",
}


def open_store(store: PathLike, *, quickly: bool = False) -> StoreReader:
    """Return a reader of a store that must exist. `quickly` is as for `find_store`."""
    path = as_path("store", store).absolute()
    reader = find_store(path, quickly=quickly)
    if reader:
        return reader
    raise CosmicLoopsError(
        f"There is no store at {store}. Check the path. If you submitted the sweep, it may still be queued, "
        "as the store is made only when the sweep starts."
    )


def find_store(path: Path, config: Config | None = None, *, quickly: bool = False) -> StoreReader | None:
    """Return a reader of the store at this path, or None if a new store may be created there.

    If the store has lost its manifest, try to read it as the sweep that `config` describes.

    A store of format 1 has no checksums, so it is verified by recomputing some of its loops. With `quickly`,
    that step is skipped if the store's shapes and coordinates agree with its manifest.
    """
    if is_vacant(path):
        return None
    manifest = read_manifest(path)
    if manifest is None:
        return open_without_manifest(path, config)
    # The goals are the batches requested at each harmonic. Format 1 wrote its manifest before it had any, so
    # a store with none is empty.
    if not manifest.goals:
        return None
    if manifest.version > 1:
        return _open_by_checksums(path, manifest)
    # The rest is for format 1. A reading is one way to label the arrays (see repair/readings.py).
    require_arrays(path, "verdict", DONE.name)
    readers = [StoreReader(path, reading) for reading in possible_readings(path, manifest)]
    likeliest = readers[0].reading
    # The arrays must be in the manifest's order (`as_written`), and the stored coordinates must agree with
    # that order (`as_labelled`).
    matches_manifest = len(readers) == 1 and likeliest.as_written and likeliest.as_labelled
    if quickly and matches_manifest:
        return readers[0]
    from cosmicloops.store.repair.recomputing import confirm_by_recomputing  # This is slow to import.

    return confirm_by_recomputing(readers, matches_manifest=matches_manifest)


def is_vacant(path: Path) -> bool:
    """Say whether a path does not exist, or is a folder with nothing in it that is worth keeping."""
    try:
        names = {name for name in os.listdir(path) if not name.startswith("._")} - _IGNORED_FILES
    except FileNotFoundError:
        return True
    except OSError as error:
        raise CosmicLoopsError(
            f"Cannot use {path} as a store: {error.strerror}. Give another path."
        ) from None
    # A driver that stopped before it had created the store may have left these names behind. If its staged
    # arrays are ready, however, they already count as a store (see staging.py).
    leftovers = {CLAIMS, STAGING, f".zattrs{PARTIAL}"}
    return names <= leftovers and not is_ready(path)


def _open_by_checksums(path: Path, manifest: Manifest) -> StoreReader:
    """Return a reader of a store that has checksums.

    If the store's coordinates disagree with its manifest, there may be two ways to label its arrays (see
    repair/readings.py). Use the first labelling under which the checksums match, or the likelier one if
    neither matches.
    """
    require_arrays(path, "verdict", VERDICT_CHECKSUM)
    readers = [StoreReader(path, reading) for reading in possible_readings(path, manifest)]
    if len(readers) > 1:
        for reader in readers:
            if _first_blocks_match(reader):
                return reader
    return readers[0]


def _first_blocks_match(reader: StoreReader) -> bool:
    """Say whether the first block of each harmonic can be read without raising `Edited`."""
    # `written_blocks` returns (harmonic, start) pairs in ascending order. `dict` keeps the last value for
    # each key, so reversing the pairs keeps the start of each harmonic's first block.
    first_blocks = dict(reversed(reader.written_blocks()))
    try:
        for harmonic, start in first_blocks.items():
            reader.read_block(harmonic, start)
    except Edited:
        return False
    return True
