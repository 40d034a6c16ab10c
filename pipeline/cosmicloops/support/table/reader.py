"""Reading a text file, a DataFrame or an array as a `Table` of named numeric columns.

A `Layout` (headings.py) describes the columns that the caller expects. A *note* is a title or a comment in a
text file.
"""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from cosmicloops.support.errors import InputError
from cosmicloops.support.files import read_text
from cosmicloops.support.number_checks import REAL_DTYPE_KINDS, finite_array
from cosmicloops.support.paths import as_path
from cosmicloops.support.table.cells import count_numbers
from cosmicloops.support.table.columns import Cells, RawColumns, Table
from cosmicloops.support.table.headings import Layout, headings_of, normalise_heading
from cosmicloops.support.table.text import Grid, Line, grid_of

_MAX_MEGABYTES = 10
_MAX_COLUMNS = 1000
# This captures a word that may be a unit, as in "in MeV", "units of MeV", "(MeV)" or "T/MeV".
_UNIT_IN_NOTE = re.compile(r"(?:\bin|\bunits?(?: of)?|[(\[/])[\s:=]{0,4}([A-Za-z]+)\b", re.IGNORECASE)
# This captures a unit of temperature anywhere, except after a number. In "at 155 MeV", the unit belongs to
# that number and not to a column.
_BARE_UNIT = re.compile(r"(?<!\d)(?<!\d )\b([TMk]?eV|K)\b")
_LOGARITHM_IN_NOTE = re.compile(r"\b(?:log_?10|log\b|logarithms?\b|ln\b|lg\b)", re.IGNORECASE)
# With one of these words, as in "evenly spaced in log T", a logarithm describes only the spacing of the rows.
_SPACING_IN_NOTE = re.compile(r"\b(?:even|spac|step|grid|sampl|interpolat|uniform|bin)", re.IGNORECASE)
_FACTOR_IN_NOTE = re.compile(
    r"(?:\bunits? of|×|\btimes|(?:multiplied|divided|scaled) by)\s*\d", re.IGNORECASE
)
# This matches a formula, such as "n^(4/3) P_n", which suggests that a spectrum has been rescaled.
_FORMULA_IN_NOTE = re.compile(r"\bn\s*(?:\^|\*|P)|\bP_?n\s*[/*^]|sqrt")


@contextmanager
def explaining(advice: str, name: str = "") -> Iterator[None]:
    """Add the table's name and this advice to the message of any InputError inside the block."""
    try:
        yield
    except InputError as error:
        message = f"{name}: {error} {advice}"
        # The name and the advice may each be empty.
        raise InputError(message.removeprefix(": ").strip()) from None


def read_table(name: str, given: Any, layout: Layout, advice: str) -> Table:
    """Read `given`, which may be the path of a file, a DataFrame or an array, as a table with this layout.

    The rows are returned in ascending order of the layout's first column. `name` is the name of the user's
    argument, for error messages, and `advice` is appended to any message about the table's content.
    """
    if isinstance(given, str | os.PathLike):
        path = as_path(name, given)
        text = read_text(path, max_megabytes=_MAX_MEGABYTES)
        with explaining(advice, str(path)):
            return _in_ascending_order(table_of_text(text, [layout]))
    if hasattr(given, "columns") or _is_structured_array(given):
        with explaining(advice, name):
            return _in_ascending_order(_table_of_frame(given, layout))
    array = finite_array(name, given)
    with explaining(advice, name):
        if array.ndim != 2 or array.shape[1] != len(layout.required) or not len(array):
            raise InputError(f"It is not a table of {len(layout.required)} columns.")
        return _in_ascending_order(table_of_array(array, layout))


def table_of_text(text: str, layouts: Sequence[Layout]) -> Table:
    """Read a text as the first of these layouts that fits it."""
    grid = grid_of(text, layouts)
    raw = RawColumns(_columns_of(grid), grid.lines, row_noun="line")
    table = raw.named(grid.headings, layouts)
    table = table._replace(notes=grid.notes)
    for note in grid.notes:
        _check_note(note, table)
    return table


def table_of_array(array: np.ndarray, layout: Layout) -> Table:
    raw = RawColumns(list(array.T), lines=range(1, len(array) + 1), row_noun="row")
    return raw.named(texts=[], layouts=[layout])


def _is_structured_array(given: Any) -> bool:
    dtype = getattr(given, "dtype", None)
    return bool(getattr(dtype, "names", None))


def _table_of_frame(given: Any, layout: Layout) -> Table:
    """Read a DataFrame or a structured array. An index that has a name counts as a column."""
    import pandas as pd

    frame = given.to_pandas() if hasattr(given, "to_pandas") else pd.DataFrame(given)
    if frame.empty:
        raise InputError("It is not a table, as it has no rows or no columns.")
    index_names = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if index_names:
        frame = frame.reset_index(index_names)
    headings = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]
    without_hash = headings[0].lstrip("# ")  # pandas keeps the # that numpy.savetxt writes before a header.
    if without_hash:
        headings[0] = without_hash
    cells: list[Cells] = []
    for _, column in frame.items():
        if column.dtype.kind in REAL_DTYPE_KINDS:
            cells.append(column.to_numpy(float, na_value=np.nan))
        else:
            cells.append([str(each).strip() for each in column])
    raw = RawColumns(cells, lines=range(1, len(frame) + 1), row_noun="row")
    return raw.named(headings, [layout])


def _columns_of(grid: Grid) -> list[Cells]:
    """Transpose the rows into columns, and raise `InputError` if the rows differ in length.

    A row may be short only if the missing cells belong to trailing columns that have headings and hold no
    numbers, such as a column of remarks.
    """
    rows = grid.rows
    rows_by_width = Counter(map(len, rows))
    width, _ = rows_by_width.most_common(1)[0]
    longest = max(map(len, rows))
    if longest > _MAX_COLUMNS:
        raise InputError(f"It has {longest:,} columns, and the limit is {_MAX_COLUMNS:,}.")
    if longest == len(grid.headings):
        width = longest
        full_row = max(rows, key=len)
        shortest = min(map(len, rows))
        if shortest < width and not any(count_numbers(row[shortest:]) for row in rows):
            rows = [_padded(row, full_row) for row in rows]
    for line, row in zip(grid.lines, rows, strict=True):
        if len(row) != width:
            count = "1 column" if len(row) == 1 else f"{len(row)} columns"
            raise InputError(
                f"line {line} has {count}, and the table has {width}. Correct its separators, or begin it "
                "with # if it is not a row."
            )
    return list(zip(*rows, strict=True))


def _padded(row: list[str], full_row: list[str]) -> list[str]:
    """Pad a short row with empty cells, to the length of `full_row`.

    A row that has fewer numbers than `full_row` has lost a value, so it is left short, to be refused later.
    """
    if count_numbers(row) < count_numbers(full_row):
        return row
    return row + [""] * (len(full_row) - len(row))


def _check_note(note: Line, table: Table) -> None:
    """Refuse a title or a comment that seems to change the meaning of the columns.

    Such a note says something that no header does: it gives a unit, a logarithm, a factor, or another order
    of the columns. Ignoring the note could silently give wrong numbers.
    """
    advice = "Say so in a header, just above the rows, or remove that line."
    possible_units = _UNIT_IN_NOTE.findall(note.text) + _BARE_UNIT.findall(note.text)
    units = [normalise_heading(word) for word in possible_units]
    for column in table.layout.required:
        header_gives_unit = column.name in table.headings and table.headings[column.name].unit
        note_gives_other_unit = any(column.units.get(unit, 1) != 1 for unit in units)
        if not header_gives_unit and note_gives_other_unit:
            raise InputError(f"line {note.number} seems to give a unit for {column.name}. {advice}")
    # The next two checks skip any table that describes a loop. Such a table is recognised by its first
    # column, which never allows a logarithm. Its rows are vectors, whose lengths are checked later.
    if table.layout.required[0].allows_logarithm:
        header_gives_logarithm = any(heading.logarithm for heading in table.headings.values())
        if (
            not header_gives_logarithm
            and _LOGARITHM_IN_NOTE.search(note.text)
            and not _SPACING_IN_NOTE.search(note.text)
        ):
            raise InputError(f"line {note.number} seems to say that a column holds logarithms. {advice}")
        if _FACTOR_IN_NOTE.search(note.text) or (not table.headings and _FORMULA_IN_NOTE.search(note.text)):
            raise InputError(
                f"line {note.number} seems to say that a column has been multiplied by something. Give the "
                "plain values under a header, and remove that line."
            )
    if table.headings:
        return
    if re.search(r"\bcol(?:umn)?s?\b", note.text, re.IGNORECASE):
        words = re.split(r"[\s,;]+", note.text)
        mentions = [headings_of(column, words) for column in table.layout.required]
        places = [found[0].place for found in mentions if found]
        if places != sorted(places):
            raise InputError(f"line {note.number} seems to give the columns in another order. {advice}")


def _in_ascending_order(table: Table) -> Table:
    """Reverse the rows if the first column descends. That column must be strictly monotonic."""
    name = table.layout.columns[0].name
    key = table.columns[name]
    step = -1 if key[0] > key[-1] else 1
    key = key[::step]
    out_of_order = np.flatnonzero(key[1:] <= key[:-1])
    if len(out_of_order):
        row = out_of_order[0]
        first, second = key[row : row + 2]
        raise InputError(
            f"It has {name} = {first:g} beside {second:g}. Put the rows in order, and give each {name} once."
        )
    columns = {each: values[::step] for each, values in table.columns.items()}
    return table._replace(columns=columns, lines=table.lines[::step])
