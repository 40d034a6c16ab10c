"""Splitting a line of a table into cells, and parsing numbers in the formats of various programs."""

import csv
import re
from collections.abc import Sequence
from functools import lru_cache

from cosmicloops.support.errors import InputError

Separator = str | None  # None stands for any run of spaces and tabs.
SEPARATORS: tuple[Separator, ...] = (";", "\t", "|", None, ",")  # In a tie, the earlier separator is chosen.

# This matches the start of a comment, which is # anywhere, or %, ! or // at the start of a line. It does not
# match #N/A, #DIV/0! or ###, which a spreadsheet writes in a cell that it has no value for.
COMMENT = re.compile(r"#(?!N/A|[A-Z/0]{1,9}[!?]|#{2,40}[,;\t] ?[-+.\d])|^\s*(?:%|!|//)")
_NUMBER = re.compile(
    r"([-+]?(?:\d+(?:\.\d*|,\d+)?|\.\d+))"  # A comma here is a decimal comma.
    r"(?:`+[\d.]*)?"  # Mathematica's mark of precision
    r"(?:(?:[eEdD]|\*\^)([-+]?\d+))?",  # Fortran writes the exponent with D, and Mathematica with *^.
)
_QUOTED_OR_PLAIN = re.compile(r'"[^"]*"|\S+')
_MATHEMATICA_COMMENT = re.compile(r"\(\*.*?(?:\*\)|\Z)", re.DOTALL)


def cells_of(line: str, separator: Separator, min_cells: int = 0) -> list[str]:
    """Split a line into cells, and remove their quotes.

    Empty cells at the end are dropped, unless they are among the first `min_cells`.
    """
    if separator is None:
        cells = _QUOTED_OR_PLAIN.findall(line)
    else:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            cells = [line]
    cells = [cell.strip(' \t"').removeprefix("'") for cell in cells]
    while len(cells) > min_cells and not cells[-1]:
        cells.pop()
    return cells


@lru_cache(maxsize=4096)  # The same cells are parsed again for each separator that is tried.
def number_in(cell: str) -> float | None:
    """Return the number that a cell holds, or None if it holds anything else."""
    match = _NUMBER.fullmatch(cell.removesuffix("'"))
    if not match:
        return None
    digits, exponent = match.groups(default="0")
    return float(f"{digits.replace(',', '.')}e{exponent}")


def count_numbers(cells: Sequence[str]) -> int:
    return sum(number_in(cell) is not None for cell in cells)


def best_separator(lines: Sequence[str]) -> Separator:
    """Choose the separator that finds the most numbers in these lines.

    In a tie, prefer the separator that gives the fewest different row widths.
    """

    def score(separator: Separator) -> tuple[int, int]:
        rows = [cells_of(line, separator) for line in lines]
        total_score = sum(_row_score(row) for row in rows if count_numbers(row) > 1)
        widths = {len(row) for row in rows}
        return total_score, -len(widths)

    return max(SEPARATORS, key=score)


def _row_score(row: Sequence[str]) -> int:
    """Return the count of numbers in a row, minus the count of cells that suggest a wrong separator.

    Such a cell either is a separator itself, or holds several numbers.
    """
    badly_split = sum(cell in SEPARATORS or count_numbers(cell.split()) > 1 for cell in row)
    return count_numbers(row) - badly_split


def mathematica_to_lines(text: str) -> str:
    """Turn a Mathematica list into one line for each row, with a blank line between matrices.

    Any other text is returned unchanged.
    """
    if not text.lstrip().startswith(("{", "(*")):
        return text
    bare = _MATHEMATICA_COMMENT.sub("", text).replace("\\\n", "")
    one_line = " ".join(bare.split())
    bare = re.sub(r" ?([{},;]) ?", r"\1", one_line)  # Remove the spaces around punctuation.
    # If the rows are separate lists, as in {1,2}{3,4}, wrap them in an outer list.
    if re.fullmatch(r"(?:\{[^{}:]*\},?)+", bare):
        bare = "{" + bare.replace("}{", "},{").removesuffix(",") + "}"
    if not bare.startswith("{{"):
        return text
    if bare.count("{") != bare.count("}"):
        raise InputError("The braces of this Mathematica list do not match. Save the whole list again.")
    rows = bare.replace("}},{{", "\n\n").replace("},{", "\n")
    # Semicolons separate the cells, because 1,2 could be read as one number with a decimal comma.
    return rows.strip("{};").replace(",", ";")
