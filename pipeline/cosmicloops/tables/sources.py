"""Turning what a user gives to `tabulate` into a list of named loops and files."""

import os
import pickle
import re
import stat
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from cosmicloops.loopfiles.files import MOST_MEGABYTES
from cosmicloops.loops.interface import AnyLoop
from cosmicloops.support.errors import InputError
from cosmicloops.support.paths import as_path, real_path


class Unreadable(Exception):
    """The error for a file that cannot be read. Its message goes in the source's row."""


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
            facts = self.origin.stat()
            if not stat.S_ISREG(facts.st_mode):  # Reading a pipe could wait for ever.
                raise Unreadable("This is not an ordinary file.")
            if facts.st_size > MOST_MEGABYTES * 10**6:
                raise Unreadable(f"The file is larger than the limit of {MOST_MEGABYTES} MB.")
            return self.origin.read_bytes()
        except OSError as error:
            raise Unreadable(f"Cannot read the file: {error.strerror}.") from None


def gather_sources(given: Any, own_files: list[Path]) -> list[LoopSource]:
    """Return a source for each loop or file that is given, and for each file in a given folder.

    `own_files` are the files that the run writes. They are left out, as they may lie in a folder that it
    reads.
    """
    if isinstance(given, AnyLoop | str | os.PathLike):
        given = [given]
    if (
        isinstance(given, pd.Series)
        and not pd.api.types.is_integer_dtype(given.index)
        and given.index.is_unique
    ):
        given = given.to_dict()
    if not isinstance(given, Iterable):
        raise InputError(f"Give loops, paths or a folder to tabulate, not a {type(given).__name__}.")
    sources = []
    own = {real_path(path) for path in own_files}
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
            sources += [LoopSource(str(file), file) for file in _files_under(path, own)]
        elif real_path(path) not in own:  # A pattern such as *.csv may match the table from an earlier run.
            sources.append(LoopSource(name or str(path), path))
    if not sources:
        raise InputError(
            "There is nothing to tabulate. Give some loops, or a folder that has loop files in it."
        )
    if all(isinstance(each.origin, Path) and not os.path.lexists(each.origin) for each in sources):
        raise InputError(f"There is no file or folder {sources[0].origin}. Check the path.")
    return sources


def _files_under(folder: Path, own: set[Path]) -> Iterator[Path]:
    """Yield the files in a folder and its subfolders, in an order that puts loop2 before loop10.

    Hidden files, stores and the `own` files are left out. A link to a folder, or a folder that cannot be
    read, is yielded as if it were a file.
    """
    if (folder / ".zgroup").exists():
        raise InputError(f"{folder} is a store, and not a folder of loop files. Read it with load or report.")
    real = real_path(folder)
    for name in sorted(os.listdir(folder), key=_with_numbers_in_order):
        if name.startswith(".") or real / name in own:
            continue
        path = folder / name
        can_enter = path.is_dir() and not path.is_symlink() and os.access(path, os.R_OK | os.X_OK)
        if not can_enter:
            yield path
        elif not (path / ".zgroup").exists():
            yield from _files_under(path, own)


def _with_numbers_in_order(name: str) -> list[Any]:
    """Return a key for sorting, in which each run of digits is compared as a number."""
    parts = re.split(r"([0-9]+)", name)  # The runs of digits are at the odd places.
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]
