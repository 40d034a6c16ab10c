"""Replacing all of a store's arrays in one atomic step.

The new arrays are written in a hidden staging folder, and a marker file is then created to say that they are
ready. From that moment, readers use the new arrays, whether or not each has been moved into place yet. If the
driver dies, any later driver can finish moving them.
"""

import os
import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from cosmicloops.support.errors import CosmicLoopsError
from cosmicloops.support.files import replace_file, retry_if_denied

STAGING = ".next"
_NEW = f"{STAGING}/new"
_OLD = f"{STAGING}/old"
_READY = f"{STAGING}/ready"

Result = TypeVar("Result")


def is_ready(store: Path) -> bool:
    """Say whether a store has a complete set of new arrays, some of which may still be in staging."""
    return os.path.exists(f"{store}/{_READY}")


def array_folder(store: Path, name: str) -> Path:
    """Return the folder that holds one of a store's arrays, which may still be in the staging folder."""
    if is_ready(store) and (store / _NEW / name).exists():
        return store / _NEW / name
    return store / name


def begin(store: Path) -> Path:
    """Make an empty folder for the new arrays, and return its path."""
    discard(store)
    (store / _NEW).mkdir(parents=True)
    return store / _NEW


def declare_ready(store: Path) -> None:
    replace_file(store / _READY, b"", durable=True)


def move_in(store: Path) -> None:
    """Put the new arrays in place of the old ones.

    Every old array is moved out before any new array is moved in, so that no reader finds a mixture.
    """
    # Zarr's consolidated metadata describes the old arrays, so it goes first.
    retry_if_denied((store / ".zmetadata").unlink, missing_ok=True)
    (store / _OLD).mkdir(exist_ok=True)
    names = sorted(folder.name for folder in (store / _NEW).iterdir() if folder.is_dir())
    for name in names:
        if os.path.lexists(store / name):
            retry_if_denied((store / name).rename, store / _OLD / name)
    for name in names:
        retry_if_denied((store / _NEW / name).rename, store / name)


def discard(store: Path) -> None:
    """Remove the staging folder, with any arrays that are left in it."""
    retry_if_denied((store / _READY).unlink, missing_ok=True)
    with suppress(OSError):
        retry_if_denied(shutil.rmtree, store / STAGING)


def retry_if_replaced(stores: Sequence[Path], read: Callable[[], Result]) -> Result:
    """Call `read()` and return its result, retrying if a driver replaced any store's arrays meanwhile.

    A `CosmicLoopsError` from `read` is passed on only if no arrays were replaced during that call.
    """
    while True:
        before = [arrays_signature(store) for store in stores]
        try:
            result = read()
        except CosmicLoopsError:
            if before == [arrays_signature(store) for store in stores]:
                raise
        else:
            if before == [arrays_signature(store) for store in stores]:
                return result


def arrays_signature(store: Path) -> object:
    """Return a value that changes whenever a store's arrays are replaced."""
    try:
        waiting = os.listdir(store / _NEW) if is_ready(store) else None
        # Every store has the array `verdict`, and a replacement for it is a new folder with a new inode.
        inode = array_folder(store, "verdict").stat().st_ino
        return waiting, inode
    except OSError:
        return None
