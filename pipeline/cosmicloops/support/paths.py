"""Paths as users give them."""

import os
import reprlib
from pathlib import Path

from cosmicloops.support.errors import InputError

PathLike = str | os.PathLike[str]


def as_path(name: str, value: object) -> Path:
    if not isinstance(value, str | os.PathLike) or "\0" in str(value):
        raise InputError(f"{name} must be a path, not {reprlib.repr(value)}.")
    return Path(os.path.expanduser(value))


def output_file(value: object) -> Path:
    path = as_path("The file to write", value)
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: make the directory {path.parent} first.")
    return path


def beside_store(store: Path, ending: str) -> Path:
    """The directory named after a store: paper-logs for paper.zarr."""
    return store.with_name(f"{store.name.removesuffix('.zarr')}-{ending}")
