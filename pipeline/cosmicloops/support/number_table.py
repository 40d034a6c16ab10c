"""A short table of plain numbers, from Python or from a text file."""

import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import finite_array
from cosmicloops.support.paths import as_path
from cosmicloops.support.table_cells import COMMENT, as_plain_table, best_delimiter, cells_of, numbers_in
from cosmicloops.support.textfiles import read_text

_MOST_MEGABYTES = 10
_SAMPLED_LINES = 20


def number_table(name: str, given: Any, columns: Sequence[str]) -> np.ndarray:
    """The rows of a file, a DataFrame or an array, in rising order of the first column.

    If the table's headings include all of `columns`, those are taken. Otherwise it must have no others.
    """
    key, layout = columns[0].split()[0], f"Give rows with the columns {', '.join(columns)}."
    rows = given
    if isinstance(given, str | os.PathLike):
        path = as_path(name, given)
        name, text = str(path), as_plain_table(read_text(path, max_megabytes=_MOST_MEGABYTES))
        rows = _rows_of_text(name, text, columns, layout)
    elif hasattr(given, "iloc") and (places := _places(list(getattr(given, "columns", ())), columns)):
        rows = given.iloc[:, places]
    table = finite_array(name, rows)
    if table.ndim != 2 or table.shape[1] != len(columns) or not len(table):
        raise InputError(f"{name} is not a table of {len(columns)} columns. {layout}")
    table = table[::-1] if table[0, 0] > table[-1, 0] else table
    if len(wrong := np.flatnonzero(np.diff(table[:, 0]) <= 0)):
        first, second = table[wrong[0] : wrong[0] + 2, 0]
        raise InputError(
            f"{name} has {key} = {first:g} beside {second:g}. Put the rows in order, give each "
            f"{key} once, and write it with no mark between the thousands."
        )
    return table


def _places(headings: Sequence[object], columns: Sequence[str]) -> list[int]:
    """Where each column is, or nothing if one is missing. Case and punctuation are ignored."""
    have, wanted = ([_name_and_unit(str(each)) for each in names] for names in (headings, columns))
    for name, unit in have:
        if unit and (own_unit := dict(wanted).get(name)) and unit.lower() != own_unit.lower():
            raise InputError(f"The table has a column in {unit[:20]}. Convert it to {own_unit}.")
    names = [name for name, _ in have]
    return [names.index(name) for name, _ in wanted] if all(name in names for name, _ in wanted) else []


def _name_and_unit(heading: str) -> tuple[str, str]:
    """Of a heading such as "T (GeV)", "T/GeV" or "T_GeV"."""
    name, *unit = re.split(r"(?i)[(\[/]|[_ ](?:in[_ ])?(?=(?:[kmgt]?ev|k)$)", heading, maxsplit=1)
    return re.sub(r"[\W_]", "", name.lower()), "".join(unit).strip(" )]")


def _rows_of_text(name: str, text: str, columns: Sequence[str], layout: str) -> list[list[float]]:
    lines = [COMMENT.split(line, maxsplit=1) for line in text.splitlines()]
    filled = [data for data, *_ in lines if data.strip(' \t,;|"')]
    delimiter = best_delimiter(filled[-_SAMPLED_LINES:], least_numbers=2)
    rows, places, width, marks = list[list[float]](), list[int](), 0, set[str]()
    for number, (data, *comment) in enumerate(lines, 1):
        cells = cells_of(data, delimiter)
        if not rows and not numbers_in(cells):
            # A space before a unit must not begin another column.
            headings = cells_of(
                re.sub(r" +(?=[(\[])", "", data if any(cells) else "".join(comment)), delimiter
            )
            if found := _places(headings, columns):
                places, width = found, len(headings)
        elif any(cells):
            if places and len(cells) >= width:
                # With spaces between the columns, the heading of an index is not seen.
                start = 0 if delimiter else len(cells) - width
                cells = [cells[start + place] for place in places]
            else:
                cells = [cell for cell in cells if cell]
            values = numbers_in(cells)
            if len(values) == len(cells) == len(columns):
                rows.append(values)
                marks |= {mark for mark in ".," for cell in cells if mark in cell}
                if len(marks) > 1:
                    raise InputError(
                        f"{name}: by line {number}, its numbers have both commas and points. Use one of them "
                        "for decimals, and no mark between the thousands."
                    )
            elif rows or len(values) >= len(cells) / 2:  # A title may have a number in it.
                raise InputError(f"{name}: line {number} is not a row of {len(columns)} numbers. {layout}")
    return rows
