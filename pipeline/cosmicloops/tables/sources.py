"""From what a user gives to `tabulate`, to a list of named loops and files."""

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
    """Its message goes in the source's row."""


class LoopSource(NamedTuple):
    name: str
    origin: AnyLoop | Path

    @property
    def file_name(self) -> str:
        """It is empty for a loop that was given as an object."""
        return self.origin.name if isinstance(self.origin, Path) else ""

    def content(self) -> bytes:
        """The driver reads each file, as the workers may not see the same file system."""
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
    """`own_files` are those that the run writes, which may lie in a folder that it reads."""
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
    for key, item in given.items() if isinstance(given, Mapping) else enumerate(given):
        name = str(key) if isinstance(given, Mapping) else ""
        if isinstance(item, AnyLoop):
            sources.append(LoopSource(name or f"loop {key}", item))
        elif not isinstance(item, str | os.PathLike):
            raise InputError(
                f"Item {key!r:.70} is a {type(item).__name__}. Give loops, or the paths of files and folders."
            )
        elif os.path.isdir(path := as_path("A source", item)):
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
    """Hidden files are left out, and links to folders are not followed. loop2 comes before loop10."""
    if (folder / ".zgroup").exists():
        raise InputError(f"{folder} is a store, and not a folder of loop files. Read it with load or report.")
    real = real_path(folder)
    for name in sorted(os.listdir(folder), key=_with_numbers_in_order):
        if name.startswith(".") or real / name in own:
            continue
        if (
            not (path := folder / name).is_dir()
            or path.is_symlink()
            or not os.access(path, os.R_OK | os.X_OK)
        ):
            yield path
        elif not (path / ".zgroup").exists():
            yield from _files_under(path, own)


def _with_numbers_in_order(name: str) -> list[Any]:
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"([0-9]+)", name))]
