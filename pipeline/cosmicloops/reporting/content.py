"""The findings, tables and pictures that a report is made of, and the way that it writes numbers."""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDEST_TABLE = 110  # characters
_GAP = "  "
BOUND_SPACE = "\N{NO-BREAK SPACE}"
MOST_PLACES = 5  # the columns of an overview
# Values outside this range are written with a power of ten.
_PLAIN_RANGE = (1e-4, 1e6)


class Table(NamedTuple):
    """A table whose cells are already text. Its first `keys` columns say what each row is about."""

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    keys: int = 1

    def text(self) -> str:
        """Return the table as plain text. One that is too wide is cut into blocks of columns."""
        blocks = []
        for columns in self._blocks_of_columns():
            headings = [self.headings[column] for column in columns]
            rows = [[row[column] for column in columns] for row in self.rows]
            blocks.append("\n".join(aligned(headings, rows)))
        notes = [
            textwrap.fill(note, _WIDEST_TABLE, initial_indent=_GAP, subsequent_indent=_GAP)
            for note in self.notes
        ]
        return "\n".join([self.title, "\n\n".join(blocks), *notes])

    def _blocks_of_columns(self) -> list[list[int]]:
        """Return the columns of each block. Every block repeats the keys, and has at least one value."""
        widths = [len(_GAP) + width for width in column_widths([self.headings, *self.rows])]
        keys = list(range(self.keys))
        blocks = [keys.copy()]
        for column in range(self.keys, len(widths)):
            width = sum(widths[each] for each in blocks[-1]) + widths[column]
            if width > _WIDEST_TABLE and blocks[-1] != keys:
                blocks.append(keys.copy())
            blocks[-1].append(column)
        return blocks


class Picture(NamedTuple):
    """A figure with its caption. `name` is that of its files, without the ending."""

    name: str
    figure: "Figure"
    caption: str
    is_detail: bool = False  # A page folds these figures away until its reader asks for them.


class Findings(NamedTuple):
    """What a reader should learn first. A terminal ends with it, and a page begins with it."""

    subject: str  # what was run
    size: str  # how much of it
    overview: "Overview"
    answers: list[str]
    caveats: list[str]
    dispensable: Sequence[str] = ()  # A terminal that is short of room drops these answers, in this order.


class Overview(NamedTuple):
    """The main results at a few places, with a column for each place. Every row begins with its label."""

    title: str
    places: list[list[str]]  # the rows that say what the places are, such as their harmonics
    results: list[list[str]]


def column_widths(rows: Sequence[Sequence[str]]) -> list[int]:
    return [max(map(len, column)) for column in zip(*rows, strict=True)]


def aligned(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """Return the lines of an indented table, with each column aligned to the right."""
    widths = column_widths([headings, *rows])
    lines = []
    for row in (headings, *rows):
        cells = [_GAP + cell.rjust(width) for cell, width in zip(row, widths, strict=True)]
        lines.append("".join(cells).rstrip())
    return lines


def with_error(value: float, error: float) -> str:
    """Write a value with its error. The error has two digits, and the value ends at the same place."""
    if math.isnan(value):
        return "-"
    if not 0 < error < math.inf:
        return f"{value:.4g}"
    places = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{places}f} ± {error:.{places}f}"


def scientific(value: float, error: float) -> str:
    """Write a value and its error with a power of ten, as in (4.21 ± 0.13)e-10."""
    if math.isnan(value):
        return "-"
    if not (0 < abs(value) < math.inf and error > 0):
        return f"{value:.3g}"
    power = math.floor(math.log10(abs(value)))
    return f"({with_error(value / 10**power, error / 10**power)})e{power:+03d}"


def compact(value: float, error: float) -> str:
    """Write a value and its error, with a power of ten only if the value is far from 1."""
    smallest, largest = _PLAIN_RANGE
    if value == 0 or smallest <= abs(value) < largest:
        return with_error(value, error)
    return scientific(value, error)


def bind_signs(text: str) -> str:
    """Put no-break spaces round each = and ±, so that a line never ends in the middle of a value."""
    for sign in "=±":
        text = text.replace(f" {sign} ", f"{BOUND_SPACE}{sign}{BOUND_SPACE}")
    return text


def spread_evenly(count: int, most: int) -> list[int]:
    """Return up to `most` places in a sequence of `count` items, from its first to its last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int)).tolist()
