"""A table's files: the journal from which a stopped run resumes, and the final CSV file.

Each entry of the journal holds the rows of one *source*, which is a loop or a loop file. The entry's key is a
hash of the settings, the code and the source's content, so an entry is reused only if all three are
unchanged. The journal also keeps each *life* (the evaporation of one loop) as soon as it is computed, because
one source may need many lives.
"""

import csv
import os
import re
from pathlib import Path

import pandas as pd

from cosmicloops.measures.lives import LifeSummary
from cosmicloops.support.errors import InputError
from cosmicloops.support.files import escape_formulas, output_draft
from cosmicloops.support.journal import add_to_journal, read_journal
from cosmicloops.support.paths import PathLike, beside_store, output_file
from cosmicloops.tables.rows import Row

# This matches a name that begins like a path, or that begins with a letter and ends in an extension. No
# spreadsheet mistakes such a name for a formula, a number or a date.
# In the pattern, [/\\] is a slash of either kind, and [^\W\d] is a letter or an underscore.
_PLAINLY_TEXT = re.compile(r"[/\\].*|\.\.?[/\\].*|[^\W\d].*\.[^\W\d]\w*", re.DOTALL)
# This matches the first line of a table that `write_csv` wrote.
_TABLE_HEADER = re.compile(rb'"source","length","rest_length",.*,"note","error"\s*')
_MAX_HEADER_BYTES = 10**5


class Journal:
    """The rows and the lives that are finished, kept in a file so that a run can be resumed."""

    def __init__(self, path: Path | None) -> None:
        """Read what earlier runs saved in this file. If `path` is None, nothing is saved between runs."""
        self._path = path
        self.earlier_rows: dict[str, list[Row]] = {}  # by the key of each finished source
        self.lives: dict[str, dict[str, LifeSummary]] = {}  # by the key of each unfinished source
        entries = read_journal(path) if path else {}
        for key, result in entries.items():
            # Rows are saved under their source's key. A life is saved under its source's key and its own,
            # with a space between them.
            source_key, _, life_key = key.partition(" ")
            if life_key:
                self.lives.setdefault(source_key, {})[life_key] = result
            else:
                self.earlier_rows[source_key] = result

    def add(self, finished: list[tuple[str, list[Row]]]) -> None:
        """Save the rows of finished sources, which are given as pairs (key, rows).

        A source that has an error is not saved, because the user may fix the cause before the next run.
        """
        for key, _ in finished:
            self.lives.pop(key, None)
        if self._path:
            successful = {key: rows for key, rows in finished if not any(row.get("error") for row in rows)}
            add_to_journal(self._path, successful)

    def add_lives(self, source: str, lives: dict[str, LifeSummary]) -> None:
        """Save some lives that an unfinished source needs. `source` is that source's key."""
        self.lives.setdefault(source, {}).update(lives)
        if self._path:
            add_to_journal(self._path, {f"{source} {key}": life for key, life in lives.items()})

    def remove(self) -> None:
        if self._path:
            self._path.unlink(missing_ok=True)


def checked_output(out: PathLike) -> Path:
    """Return the absolute path for the table, or raise an InputError if it should not be written there.

    A table from an earlier run may be overwritten. Any other file that has content is protected, so that a
    mistyped name cannot destroy a loop file or the user's own work.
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
            if not _TABLE_HEADER.fullmatch(file.readline(_MAX_HEADER_BYTES)):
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
    """Write a table as CSV, escaping any text that a spreadsheet could mistake for a formula.

    `files` holds the names of the sources that are paths. Such a name is escaped by putting ./ in front of
    it, so that it remains a path to the same file.
    """

    def as_text(name: str) -> str:
        if name in files and not _PLAINLY_TEXT.fullmatch(name):
            return os.path.join(".", name)
        return name

    source_names = table.source.map(as_text)
    safe = escape_formulas(table.assign(source=source_names))
    with output_draft(out) as draft:
        # Quote all text, so that a spreadsheet which also splits at semicolons keeps each cell in one piece.
        safe.to_csv(draft, index=False, errors="backslashreplace", quoting=csv.QUOTE_NONNUMERIC)
