"""The building blocks of a report (tables, pictures and findings), and the formatting of numbers."""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_TABLE_WIDTH = 110  # characters
GAP = "  "  # the space before each column of a table, and the indent of its notes
NO_BREAK_SPACE = "\N{NO-BREAK SPACE}"
MAX_OVERVIEW_COLUMNS = 5  # the greatest number of columns of values in an `Overview`
# Values outside this range are written with a power of ten.
_PLAIN_RANGE = (1e-4, 1e6)


class Table(NamedTuple):
    """A table whose cells are already formatted as text.

    The first `key_count` columns are the *key columns*, which identify each row, for example by its harmonic.
    """

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    key_count: int = 1

    def text(self) -> str:
        """Return the table as plain text. A table that is too wide is split into blocks of columns."""
        blocks = []
        for columns in self._blocks_of_columns():
            headings = [self.headings[column] for column in columns]
            rows = [[row[column] for column in columns] for row in self.rows]
            blocks.append("\n".join(aligned(headings, rows)))
        notes = [
            textwrap.fill(note, _MAX_TABLE_WIDTH, initial_indent=GAP, subsequent_indent=GAP)
            for note in self.notes
        ]
        return "\n".join([self.title, "\n\n".join(blocks), *notes])

    def _blocks_of_columns(self) -> list[list[int]]:
        """Return the column indices of each block: all the key columns, then one or more of the others."""
        widths = [len(GAP) + width for width in column_widths([self.headings, *self.rows])]
        key_columns = list(range(self.key_count))
        blocks = [key_columns.copy()]
        for column in range(self.key_count, len(widths)):
            width = sum(widths[each] for each in blocks[-1]) + widths[column]
            has_values = blocks[-1] != key_columns
            if width > _MAX_TABLE_WIDTH and has_values:
                blocks.append(key_columns.copy())
            blocks[-1].append(column)
        return blocks


class Picture(NamedTuple):
    """A figure with its caption. `name` is the name of the figure's files, without the extension."""

    name: str
    figure: "Figure"
    caption: str
    is_detail: bool = False  # If true, the web page puts the figure in a section that starts collapsed.


class Findings(NamedTuple):
    """The main results of a study, which are printed at the end of a run and open the report's web page."""

    subject: str  # what was run
    size: str  # how large the study was, such as the number of loops
    overview: "Overview"
    answers: list[str]  # the conclusions, in sentences
    caveats: list[str]
    # The answers that may be omitted if the terminal has too few lines, in the order in which to omit them.
    dispensable: Sequence[str] = ()


class Overview(NamedTuple):
    """A small table of the main results, with one column for each of a few harmonics or other settings.

    The first cell of every row is that row's label.
    """

    title: str
    header_rows: list[list[str]]  # the rows that identify the columns, for example by their harmonics
    results: list[list[str]]


def column_widths(rows: Sequence[Sequence[str]]) -> list[int]:
    return [max(map(len, column)) for column in zip(*rows, strict=True)]


def aligned(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """Return the lines of an indented table, with each column aligned to the right."""
    widths = column_widths([headings, *rows])
    lines = []
    for row in (headings, *rows):
        cells = [GAP + cell.rjust(width) for cell, width in zip(row, widths, strict=True)]
        lines.append("".join(cells).rstrip())
    return lines


def with_error(value: float, error: float) -> str:
    """Format "value ± error", with both rounded to the decimals that show two digits of the error."""
    if math.isnan(value):
        return "-"
    if not 0 < error < math.inf:
        return f"{value:.4g}"
    decimals = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def scientific(value: float, error: float) -> str:
    """Format a value and its error in scientific notation, as in (4.21 ± 0.13)e-10."""
    if math.isnan(value):
        return "-"
    if not (0 < abs(value) < math.inf and error > 0):
        return f"{value:.3g}"
    exponent = math.floor(math.log10(abs(value)))
    return f"({with_error(value / 10**exponent, error / 10**exponent)})e{exponent:+03d}"


def compact(value: float, error: float) -> str:
    """Format a value and its error, using scientific notation only if the value is very large or small."""
    smallest, largest = _PLAIN_RANGE
    if value == 0 or smallest <= abs(value) < largest:
        return with_error(value, error)
    return scientific(value, error)


def bind_signs(text: str) -> str:
    """Put no-break spaces round each = and ±, so that a line never ends in the middle of a value."""
    for sign in "=±":
        text = text.replace(f" {sign} ", f"{NO_BREAK_SPACE}{sign}{NO_BREAK_SPACE}")
    return text


def spaced_indices(count: int, limit: int) -> list[int]:
    """Return up to `limit` indices that are evenly spaced from 0 to `count` − 1."""
    return np.unique(np.linspace(0, count - 1, limit).round().astype(int)).tolist()
