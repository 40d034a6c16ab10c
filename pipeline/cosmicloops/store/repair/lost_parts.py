"""Handling a folder that lacks parts of a store: recovering the store, or reporting what is wrong."""

from pathlib import Path

from cosmicloops.store.reader import StoreReader
from cosmicloops.store.staging import array_folder
from cosmicloops.store.zarr_arrays import read_attrs, read_metadata
from cosmicloops.study.config import Config
from cosmicloops.study.dataset_layout import DONE
from cosmicloops.support.errors import CosmicLoopsError


def require_arrays(path: Path, *names: str) -> None:
    """Raise an error unless the store has a folder for each of these arrays."""
    missing = [name for name in names if not array_folder(path, name).is_dir()]
    if missing:
        raise CosmicLoopsError(
            f"{path} has no variable {' or '.join(missing)}, so it cannot be read as a sweep. "
            "Use the original store, or open this one with xarray."
        )


def open_without_manifest(path: Path, config: Config | None) -> StoreReader:
    """Return a reader of a store that has lost its manifest, if `config` proves to be the one that made it.

    The manifest is the record of a store's config, and is kept in its attributes. If the store cannot be
    recovered, raise an error that says what the folder appears to be.
    """
    is_scan_dataset = "points" in read_attrs(path)
    if is_scan_dataset:
        raise CosmicLoopsError(
            f"{path} is a copy of a scan's dataset. Give the original store, or open it with xarray."
        )
    is_pooled_dataset = read_attrs(path).get("seeds", 1) != 1
    if is_pooled_dataset:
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
        # Each message below ends this phrase by saying what is restored.
        run_again = "run its config on it again, which checks the results and restores"
        is_zarr_group = (path / ".zgroup").exists() or (path / "zarr.json").exists()
        if is_zarr_group:
            raise CosmicLoopsError(
                f"{path} has lost its attributes, as when xarray appends to it. To keep its results, "
                f"{run_again} the attributes."
            )
        raise CosmicLoopsError(
            f"{path} has lost its dot-files, such as .zattrs. {copy_again}; or {run_again} them."
        )
    require_arrays(path, DONE.name)
    from cosmicloops.store.repair.recomputing import recover  # This is slow to import.

    return recover(path, config)
