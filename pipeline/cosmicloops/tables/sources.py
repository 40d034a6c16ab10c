"""Turning the input of `tabulate` into a list of *sources*, each of which is a named loop or loop file."""

import os
import pickle
import re
import stat
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from cosmicloops.loopfiles.files import MAX_TABLE_MEGABYTES
from cosmicloops.loops.interface import AnyLoop
from cosmicloops.support.errors import InputError
from cosmicloops.support.paths import as_path, real_path


class Unreadable(Exception):
    """The error for a file that cannot be read. Its message goes in the "error" column of the file's row."""


class LoopSource(NamedTuple):
    """A loop or the path of a loop's file, with the name that it has in the table."""

    name: str
    origin: AnyLoop | Path

    @property
    def file_name(self) -> str:
        """The name of the file, or "" for a loop that was given as an object."""
        return self.origin.name if isinstance(self.origin, Path) else ""

    def content(self) -> bytes:
        """Return the bytes of the file, or the pickled loop.

        The driver reads each file, as the workers may not see the same file system.
        """
        if not isinstance(self.origin, Path):
            return pickle.dumps(self.origin._without_parents())
        try:
            status = self.origin.stat()
            if not stat.S_ISREG(status.st_mode):  # Reading from a pipe could block for ever.
                raise Unreadable("This is not an ordinary file.")
            if status.st_size > MAX_TABLE_MEGABYTES * 10**6:
                raise Unreadable(f"The file is larger than the limit of {MAX_TABLE_MEGABYTES} MB.")
            return self.origin.read_bytes()
        except OSError as error:
            raise Unreadable(f"Cannot read the file: {error.strerror}.") from None


def gather_sources(given: Any, output_files: list[Path]) -> list[LoopSource]:
    """Return a source for each loop or file that is given, and for each file in a given folder.

    `output_files` are the files that this run writes. They may lie in one of the given folders, and must not
    be read as loops, so they are skipped.
    """
    if isinstance(given, AnyLoop | str | os.PathLike):
        given = [given]
    # Treat a Series as a dict of named sources if its index consists of unique labels that are not integers.
    if (
        isinstance(given, pd.Series)
        and not pd.api.types.is_integer_dtype(given.index)
        and given.index.is_unique
    ):
        given = given.to_dict()
    if not isinstance(given, Iterable):
        raise InputError(f"Give loops, paths or a folder to tabulate, not a {type(given).__name__}.")
    sources = []
    excluded = {real_path(path) for path in output_files}
    items = given.items() if isinstance(given, Mapping) else enumerate(given)
    for key, item in items:
        name = str(key) if isinstance(given, Mapping) else ""
        if isinstance(item, AnyLoop):
            sources.append(LoopSource(name or f"loop {key}", item))
            continue
        if not isinstance(item, str | os.PathLike):
            raise InputError(
                f"Item {key!r:.70} is a {type(item).__name__}. Give loops, or the paths of files and folders."
            )
        path = as_path("A source", item)
        if os.path.isdir(path):
            sources += [LoopSource(str(file), file) for file in _files_under(path, excluded)]
        elif real_path(path) not in excluded:  # A shell's *.csv may match the table from an earlier run.
            sources.append(LoopSource(name or str(path), path))
    if not sources:
        raise InputError(
            "There is nothing to tabulate. Give some loops, or a folder that has loop files in it."
        )
    if all(isinstance(each.origin, Path) and not os.path.lexists(each.origin) for each in sources):
        raise InputError(f"There is no file or folder {sources[0].origin}. Check the path.")
    return sources


def _files_under(folder: Path, excluded: set[Path]) -> Iterator[Path]:
    """Yield the files in a folder and its subfolders, in an order that puts loop2 before loop10.

    Hidden files, Zarr stores and the `excluded` paths are skipped. A symbolic link to a folder, or a folder
    that cannot be read, is yielded as if it were a file, so that it gets a row with an error.
    """
    if _is_store(folder):
        raise InputError(f"{folder} is a store, and not a folder of loop files. Read it with load or report.")
    real_folder = real_path(folder)
    for name in sorted(os.listdir(folder), key=_natural_sort_key):
        if name.startswith(".") or (real_folder / name) in excluded:
            continue
        path = folder / name
        can_enter = path.is_dir() and not path.is_symlink() and os.access(path, os.R_OK | os.X_OK)
        if not can_enter:
            yield path
        elif not _is_store(path):
            yield from _files_under(path, excluded)


def _is_store(folder: Path) -> bool:
    """Say whether a folder has the file that marks a Zarr store."""
    return (folder / ".zgroup").exists()


def _natural_sort_key(name: str) -> list[Any]:
    """Return a key for sorting, in which each run of digits is compared as a number."""
    parts = re.split(r"([0-9]+)", name)  # The runs of digits are at the odd indices.
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]
