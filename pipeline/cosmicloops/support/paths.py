"""Paths as users give them."""

import os
import re
import reprlib
from pathlib import Path

from cosmicloops.support.errors import InputError

PathLike = str | os.PathLike[str]
# pathlib makes s3://bucket into a folder called "s3:". One letter and a colon is a Windows drive.
_URL_SCHEME = re.compile(r"[A-Za-z][\w+.:-]+:")


def as_path(name: str, value: object) -> Path:
    """Return the argument called `name` as a path, with ~ expanded. Refuse a URL, or what is not a path."""
    if not isinstance(value, str | os.PathLike) or "\0" in str(value):
        raise InputError(f"{name} must be a path, not {reprlib.repr(value)}.")
    path = Path(os.path.expanduser(value))
    if _is_url(path):
        raise InputError(
            f"{name} is {value}, and URLs are not supported. Give a path on a file system, "
            "and copy to or from remote storage yourself."
        )
    return path


def _is_url(path: Path) -> bool:
    """Say whether a path was written as a URL, such as s3://bucket.

    A folder that really has a name such as "s3:" can be reached by its full path.
    """
    folders = [folder for folder in (path, *path.parents) if _URL_SCHEME.fullmatch(folder.name)]
    return any(len(folder.parts) == 1 or not os.path.isdir(folder) for folder in folders)


def real_path(path: Path) -> Path:
    """Return the path with all links followed. `Path.resolve` would raise for a circular link."""
    return Path(os.path.realpath(path))


def output_file(value: object) -> Path:
    """Return the path of a file to write, after checking that its directory exists."""
    path = as_path("The file to write", value)
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: make the directory {path.parent} first.")
    return path


def beside_store(store: Path, ending: str) -> Path:
    """Return the directory that is named after a store, such as paper-logs for paper.zarr."""
    return store.with_name(f"{store.name.removesuffix('.zarr')}-{ending}")
