"""Validating and normalising the paths that users give."""

import os
import re
import reprlib
from pathlib import Path

from cosmicloops.support.errors import InputError

PathLike = str | os.PathLike[str]
# As a `Path`, s3://bucket has the first folder "s3:". The pattern needs at least two characters before the
# colon, so that it does not match a Windows drive.
_URL_SCHEME = re.compile(r"[A-Za-z][\w+.:-]+:")


def as_path(name: str, value: object) -> Path:
    """Convert `value` to a path, with ~ expanded. Raise `InputError` for a URL or a value of another type.

    `name` is the name of the argument, for the error message.
    """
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

    A name such as "s3:" marks a URL if it begins a relative path. Later in a path, such a name marks a URL
    only if no folder of that name exists there.
    """
    suspects = [folder for folder in (path, *path.parents) if _URL_SCHEME.fullmatch(folder.name)]
    return any(len(folder.parts) == 1 or not os.path.isdir(folder) for folder in suspects)


def real_path(path: Path) -> Path:
    """Return the path with all symbolic links resolved. Unlike `Path.resolve`, tolerate a circular link."""
    return Path(os.path.realpath(path))


def output_file(value: object) -> Path:
    """Return the path of a file to write, after checking that its directory exists."""
    path = as_path("The file to write", value)
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: make the directory {path.parent} first.")
    return path


def beside_store(store: Path, ending: str) -> Path:
    """Return a path in a store's parent folder, named after the store, such as paper-logs for paper.zarr."""
    return store.with_name(f"{store.name.removesuffix('.zarr')}-{ending}")
