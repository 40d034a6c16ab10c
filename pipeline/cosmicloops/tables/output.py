"""A table's files: the journal from which a run goes on, and the CSV file that it ends with.

Each entry is one source. Its key covers the settings, the code and the source's content, so an entry is never
used for anything but what made it. The lives of loops are kept there too, as one source may need many.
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

# No spreadsheet takes such a name for a formula, a number or a date.
_PLAINLY_TEXT = re.compile(r"[/\\].*|\.\.?[/\\].*|[^\W\d].*\.[^\W\d]\w*", re.DOTALL)
_OWN_HEADER = re.compile(rb'"source","length","rest_length",.*,"note","error"\s*')


class Journal:
    def __init__(self, path: Path | None) -> None:
        """With no path, nothing is kept from one run to the next."""
        self._path, self.earlier = path, dict[str, list[Row]]()
        self.lives: dict[str, dict[str, LifeSummary]] = {}  # by the key of each unfinished source
        for key, result in read_journal(path).items() if path else ():
            source, _, life = key.partition(" ")
            if life:
                self.lives.setdefault(source, {})[life] = result
            else:
                self.earlier[source] = result

    def add(self, finished: list[tuple[str, list[Row]]]) -> None:
        """A row with an error is not kept, as its cause may be mended before the next run."""
        for key, _ in finished:
            self.lives.pop(key, None)
        if self._path:
            add_to_journal(
                self._path, {key: rows for key, rows in finished if not any(row.get("error") for row in rows)}
            )

    def add_lives(self, source: str, lives: dict[str, LifeSummary]) -> None:
        self.lives.setdefault(source, {}).update(lives)
        if self._path:
            add_to_journal(self._path, {f"{source} {key}": life for key, life in lives.items()})

    def remove(self) -> None:
        if self._path:
            self._path.unlink(missing_ok=True)


def checked_output(out: PathLike) -> Path:
    """An earlier table may be replaced, but a slip of the hand must not replace a loop or the user's own
    work.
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
    """A path gets ./ in front if it needs protecting, so that it is still the path of the same file."""

    def as_text(name: str) -> str:
        return name if _PLAINLY_TEXT.fullmatch(name) or name not in files else os.path.join(".", name)

    safe = with_inert_text(table.assign(source=table.source.map(as_text)))
    with output_draft(out) as draft:
        # The quotes keep a cell whole where a spreadsheet also splits at semicolons.
        safe.to_csv(draft, index=False, errors="backslashreplace", quoting=csv.QUOTE_NONNUMERIC)
