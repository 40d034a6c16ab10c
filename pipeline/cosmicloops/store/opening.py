"""Opening the store at a path, or explaining why it cannot be opened."""

import os
from pathlib import Path

from cosmicloops.store.lock import CLAIMS
from cosmicloops.store.manifest import Manifest, read_manifest
from cosmicloops.store.reader import Edited, StoreReader
from cosmicloops.store.repair.lost_parts import require_arrays, without_manifest
from cosmicloops.store.repair.readings import possible_readings
from cosmicloops.store.staging import STAGING, is_ready
from cosmicloops.study.config import Config
from cosmicloops.study.dataset_layout import DONE, VERDICT_CHECKSUM
from cosmicloops.support.errors import CosmicLoopsError
from cosmicloops.support.files import PARTIAL
from cosmicloops.support.paths import PathLike, as_path

# File browsers, editors and version control leave these in a folder that is otherwise empty. On file systems
# that are not its own, macOS also makes a file that begins with "._" beside every other.
_LITTER = {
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
        f"There is no store at {store}. Check the path; a submitted sweep makes its store when it starts."
    )


def find_store(path: Path, config: Config | None = None, *, quickly: bool = False) -> StoreReader | None:
    """Return a reader of the store at this path, or None if a new store may be created there.

    If the store has lost its attributes, `config` is tried in their place. With `quickly`, no loops are
    recomputed to check a format 1 store that looks as it was written.
    """
    if is_vacant(path):
        return None
    manifest = read_manifest(path)
    if manifest is None:
        return without_manifest(path, config)
    if not manifest.goals:  # A new store of format 1 began with no goals.
        return None
    if manifest.version > 1:
        return _by_checksums(path, manifest)
    require_arrays(path, "verdict", DONE.name)
    readers = [StoreReader(path, reading) for reading in possible_readings(path, manifest)]
    looks_right = len(readers) == 1 and readers[0].reading.as_written and readers[0].reading.as_labelled
    if quickly and looks_right:
        return readers[0]
    from cosmicloops.store.repair.recomputing import confirm  # This is slow to import.

    return confirm(readers, looks_right=looks_right)


def is_vacant(path: Path) -> bool:
    """Say whether a path is absent, or is a folder with nothing in it that is worth keeping."""
    try:
        names = {name for name in os.listdir(path) if not name.startswith("._")} - _LITTER
    except FileNotFoundError:
        return True
    except OSError as error:
        raise CosmicLoopsError(
            f"Cannot use {path} as a store: {error.strerror}. Give another path."
        ) from None
    return names <= {CLAIMS, STAGING, f".zattrs{PARTIAL}"} and not is_ready(path)


def _by_checksums(path: Path, manifest: Manifest) -> StoreReader:
    """Return a reader for the first reading of a store that fits its checksums, or else for the likeliest."""
    require_arrays(path, "verdict", VERDICT_CHECKSUM)
    readers = [StoreReader(path, reading) for reading in possible_readings(path, manifest)]
    if len(readers) > 1:
        for reader in readers:
            if _first_blocks_fit(reader):
                return reader
    return readers[0]


def _first_blocks_fit(reader: StoreReader) -> bool:
    """Say whether the first block of each harmonic can be read without seeming to be edited."""
    # The blocks are reversed so that each harmonic is left with its lowest start.
    first_blocks = dict(reversed(reader.written_blocks()))
    try:
        for harmonic, start in first_blocks.items():
            reader.read_block(harmonic, start)
    except Edited:
        return False
    return True
