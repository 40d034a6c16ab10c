"""A table's files: the journal from which a stopped run resumes, and the final CSV file.

Each entry of the journal holds the rows of one source. Its key covers the settings, the code and the source's
content, so an entry is reused only if all of those are unchanged. The journal also keeps the lives of loops,
as one source may need many.
"""

import csv
import os
import re
from pathlib import Path

import pandas as pd

from cosmicloops.measures.lives import LifeSummary
from cosmicloops.support.errors import InputError
from cosmicloops.support.files import output_draft, with_inert_text
from cosmicloops.support.journal import add_to_journal, read_journal
from cosmicloops.support.paths import PathLike, beside_store, output_file
from cosmicloops.tables.rows import Row

# This matches a name that begins like a path, or that begins with a letter and ends in an extension. No
# spreadsheet takes such a name for a formula, a number or a date.
_PLAINLY_TEXT = re.compile(r"[/\\].*|\.\.?[/\\].*|[^\W\d].*\.[^\W\d]\w*", re.DOTALL)
_OWN_HEADER = re.compile(rb'"source","length","rest_length",.*,"note","error"\s*')


class Journal:
    """The rows and the lives that are finished, kept in a file so that a run can be resumed."""

    def __init__(self, path: Path | None) -> None:
        """Read what earlier runs left in this file. With no path, nothing is kept between runs."""
        self._path = path
        self.earlier: dict[str, list[Row]] = {}  # by the key of each finished source
        self.lives: dict[str, dict[str, LifeSummary]] = {}  # by the key of each unfinished source
        entries = read_journal(path) if path else {}
        for key, result in entries.items():
            source, _, life = key.partition(" ")
            if life:
                self.lives.setdefault(source, {})[life] = result
            else:
                self.earlier[source] = result

    def add(self, finished: list[tuple[str, list[Row]]]) -> None:
        """Keep the rows of these sources, each of which comes with its key.

        A source with an error is not kept, as the cause may be mended before the next run.
        """
        for key, _ in finished:
            self.lives.pop(key, None)
        if self._path:
            sound = {key: rows for key, rows in finished if not any(row.get("error") for row in rows)}
            add_to_journal(self._path, sound)

    def add_lives(self, source: str, lives: dict[str, LifeSummary]) -> None:
        self.lives.setdefault(source, {}).update(lives)
        if self._path:
            add_to_journal(self._path, {f"{source} {key}": life for key, life in lives.items()})

    def remove(self) -> None:
        if self._path:
            self._path.unlink(missing_ok=True)


def checked_output(out: PathLike) -> Path:
    """Return the absolute path for the table, or raise an InputError if it should not be written there.

    An earlier table may be replaced, but a mistyped name must not replace a loop or the user's own work.
    """
    path = output_file(out).absolute()
    if path.exists() and not path.is_file():
        raise InputError(
            f"{out} is not an ordinary file. Give the name of one for the table, such as table.csv."
        )
    if path.suffix.lower() not in ("", ".csv", ".txt"):
        raise InputError(f"The table is written as CSV, so {out} would mislead. End its name with .csv.")
    if path.exists() and path.stat().st_size:
        with path.open("rb") as file:
            if not _OWN_HEADER.fullmatch(file.readline(10**5)):
                raise InputError(
                    f"{out} exists, and is not a table as an earlier run left it. Remove it, or give "
                    f"another name."
                )
    return path


def journal_of(out: Path) -> Path:
    return out.with_name(f"{out.name}.unfinished")


def files_written_for(out: Path) -> list[Path]:
    return [out, journal_of(out), beside_store(out, "logs")]


def write_csv(table: pd.DataFrame, files: set[str], out: Path) -> None:
    """Write a table as CSV, in such a way that a spreadsheet takes no text in it for a formula.

    `files` has the sources that are paths. If one of those needs protecting, it gets ./ in front, so that it
    is still the path of the same file.
    """

    def as_text(name: str) -> str:
        if name in files and not _PLAINLY_TEXT.fullmatch(name):
            return os.path.join(".", name)
        return name

    safe = with_inert_text(table.assign(source=table.source.map(as_text)))
    with output_draft(out) as draft:
        # The quotes keep a cell whole where a spreadsheet also splits at semicolons.
        safe.to_csv(draft, index=False, errors="backslashreplace", quoting=csv.QUOTE_NONNUMERIC)
