"""From a path to a reader, or to the reason why there can be none."""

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

# What file browsers, editors and version control leave in a folder that is otherwise empty. macOS also
# makes a file that begins with "._" beside every other, on file systems that are not its own.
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
    path = as_path("store", store).absolute()
    if reader := find_store(path, quickly=quickly):
        return reader
    raise CosmicLoopsError(
        f"There is no store at {store}. Check the path; a submitted sweep makes its store when it starts."
    )


def find_store(path: Path, config: Config | None = None, *, quickly: bool = False) -> StoreReader | None:
    """None where a store may be created. `config` is tried on a store that has lost its attributes.

    With `quickly`, no loops are recomputed to check a format 1 store that looks as it was written.
    """
    if is_vacant(path):
        return None
    manifest = read_manifest(path)
    if manifest is None:
        return without_manifest(path, config)
    if not manifest.goals:  # format 1 began with this
        return None
    if manifest.version > 1:
        return _by_checksums(path, manifest)
    require_arrays(path, "verdict", DONE.name)
    readers = [StoreReader(path, reading) for reading in possible_readings(path, manifest)]
    looks_right = len(readers) == 1 and readers[0].reading.as_written and readers[0].reading.as_labelled
    if quickly and looks_right:
        return readers[0]
    from cosmicloops.store.repair.recomputing import confirm  # slow to import

    return confirm(readers, looks_right=looks_right)


def is_vacant(path: Path) -> bool:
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
    require_arrays(path, "verdict", VERDICT_CHECKSUM)
    readers = [StoreReader(path, reading) for reading in possible_readings(path, manifest)]
    return next((reader for reader in readers if len(readers) == 1 or _begins_rightly(reader)), readers[0])


def _begins_rightly(reader: StoreReader) -> bool:
    first_blocks = dict(reversed(reader.written_blocks()))
    try:
        for place in first_blocks.items():
            reader.read_block(*place)
    except Edited:
        return False
    return True
