"""From a path to a reader, or to the reason why there can be none."""

import os
from pathlib import Path

from cosmicloops.store.lock import CLAIMS
from cosmicloops.store.manifest import Manifest, read_manifest
from cosmicloops.store.reader import Edited, StoreReader, possible_readings
from cosmicloops.store.staging import STAGING, array_folder, is_ready
from cosmicloops.store.zarr_arrays import read_attrs, read_metadata
from cosmicloops.study.config import Config
from cosmicloops.study.dataset_layout import DONE, VERDICT_CHECKSUM
from cosmicloops.support.errors import CosmicLoopsError
from cosmicloops.support.paths import PathLike, as_path
from cosmicloops.support.whole_files import PARTIAL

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
        return _without_manifest(path, config)
    if not manifest.goals:  # format 1 began with this
        return None
    if manifest.version > 1:
        return _by_checksums(path, manifest)
    _require(path, "verdict", DONE.name)
    readers = [StoreReader(path, reading) for reading in possible_readings(path, manifest)]
    looks_right = len(readers) == 1 and readers[0].reading.as_written and readers[0].reading.as_labelled
    if quickly and looks_right:
        return readers[0]
    from cosmicloops.store.check_by_recomputing import confirm  # slow to import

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
    _require(path, "verdict", VERDICT_CHECKSUM)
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


def _require(path: Path, *names: str) -> None:
    if missing := [name for name in names if not array_folder(path, name).is_dir()]:
        raise CosmicLoopsError(
            f"{path} has no variable {' or '.join(missing)}, so it cannot be read as a sweep. "
            "Use the original store, or open this one with xarray."
        )


def _without_manifest(path: Path, config: Config | None) -> StoreReader:
    """Say what the directory is, unless it is a store that `config` recovers."""
    if "points" in read_attrs(path):
        raise CosmicLoopsError(
            f"{path} is a copy of a scan's dataset. Give the original store, or open it with xarray."
        )
    if read_attrs(path).get("seeds", 1) != 1:
        raise CosmicLoopsError(
            f"{path} is a copy of several stores pooled. Give the original stores, or open it with xarray."
        )
    if not all((path / name).is_dir() for name in ("verdict", "harmonic", "cutoff")):
        raise CosmicLoopsError(
            f"{path} is not a cosmicloops store, and was left as it is. Give another path."
        )
    copy_again = "Copy the whole directory again, as cp -r or rsync -a does"
    if read_metadata(path / "verdict") is None:
        raise CosmicLoopsError(f"{path} has lost its dot-files, such as verdict/.zarray. {copy_again}.")
    if config is None:
        run_again = "run its config on it again, which checks the results and restores"
        if (path / ".zgroup").exists() or (path / "zarr.json").exists():
            raise CosmicLoopsError(
                f"{path} has lost its attributes, as when xarray appends to it. To keep its results, "
                f"{run_again} the attributes."
            )
        raise CosmicLoopsError(
            f"{path} has lost its dot-files, such as .zattrs. {copy_again}; or {run_again} them."
        )
    _require(path, DONE.name)
    from cosmicloops.store.check_by_recomputing import recover

    return recover(path, config)
