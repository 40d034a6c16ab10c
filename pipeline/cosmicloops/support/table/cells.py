"""The cells of a line and the numbers in them, as various programs write them."""

import csv
import re
from collections.abc import Sequence
from functools import lru_cache

from cosmicloops.support.errors import InputError

Separator = str | None  # None stands for any run of spaces and tabs.
SEPARATORS: tuple[Separator, ...] = (";", "\t", "|", None, ",")  # The first of these wins a tie.

# A spreadsheet leaves #N/A, #DIV/0! or ### in a cell that has no value, and those begin no comment.
COMMENT = re.compile(r"#(?!N/A|[A-Z/0]{1,9}[!?]|#{2,40}[,;\t] ?[-+.\d])|^\s*(?:%|!|//)")
_NUMBER = re.compile(
    r"([-+]?(?:\d+(?:\.\d*|,\d+)?|\.\d+))"  # A comma here is a decimal comma.
    r"(?:`+[\d.]*)?"  # Mathematica's mark of precision
    r"(?:(?:[eEdD]|\*\^)([-+]?\d+))?",  # Fortran writes the exponent with D, and Mathematica with *^.
)
_QUOTED_OR_PLAIN = re.compile(r'"[^"]*"|\S+')
_MATHEMATICA_COMMENT = re.compile(r"\(\*.*?(?:\*\)|\Z)", re.DOTALL)


def cells_of(line: str, separator: Separator, kept: int = 0) -> list[str]:
    """Split a line into cells, without their quotes.

    Empty cells at the end are dropped, except that the first `kept` cells always stay.
    """
    if separator is None:
        cells = _QUOTED_OR_PLAIN.findall(line)
    else:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            cells = [line]
    cells = [cell.strip(' \t"').removeprefix("'") for cell in cells]
    while len(cells) > kept and not cells[-1]:
        cells.pop()
    return cells


@lru_cache(maxsize=4096)  # The first rows are read once for each separator that is tried.
def number_in(cell: str) -> float | None:
    """Return the number that a cell holds, or None if it holds anything else."""
    found = _NUMBER.fullmatch(cell.removesuffix("'"))
    if not found:
        return None
    digits, exponent = found.groups("0")
    return float(f"{digits.replace(',', '.')}e{exponent}")


def count_numbers(cells: Sequence[str]) -> int:
    return sum(number_in(cell) is not None for cell in cells)


def best_separator(lines: Sequence[str]) -> Separator:
    """Choose the separator that finds the most numbers in these lines. Rows of equal width break a tie."""

    def score(separator: Separator) -> tuple[int, int]:
        rows = [cells_of(line, separator) for line in lines]
        found = sum(_clean_numbers(row) for row in rows if count_numbers(row) > 1)
        widths = {len(row) for row in rows}
        return found, -len(widths)

    return max(SEPARATORS, key=score)


def _clean_numbers(row: Sequence[str]) -> int:
    """Count a row's numbers, less the cells that show the separator to be the wrong one."""
    wrong = sum(cell in SEPARATORS or count_numbers(cell.split()) > 1 for cell in row)
    return count_numbers(row) - wrong


def without_braces(text: str) -> str:
    """Turn a Mathematica list into lines, with a blank line between matrices. Other text is left as it is."""
    if not text.lstrip().startswith(("{", "(*")):
        return text
    bare = _MATHEMATICA_COMMENT.sub("", text).replace("\\\n", "")
    bare = re.sub(r" ?([{},;]) ?", r"\1", " ".join(bare.split()))
    if re.fullmatch(r"(?:\{[^{}:]*\},?)+", bare):  # Each row is a list of its own.
        bare = "{" + bare.replace("}{", "},{").removesuffix(",") + "}"
    if not bare.startswith("{{"):
        return text
    if bare.count("{") != bare.count("}"):
        raise InputError("The braces of this Mathematica list do not match. Save the whole list again.")
    rows = bare.replace("}},{{", "\n\n").replace("},{", "\n")
    return rows.strip("{};").replace(",", ";")
