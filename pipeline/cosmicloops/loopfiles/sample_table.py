"""A table of samples of a′ and b′, as numpy or a spreadsheet writes it."""

import re

import numpy as np

from cosmicloops.loopfiles.table_cells import COMMENT, cells_of, number_in
from cosmicloops.loops.restore.from_samples import is_one_period
from cosmicloops.support.errors import InputError

_COLUMNS = ["ax", "ay", "az", "bx", "by", "bz"]
_LAYOUT = "Give six columns, a′x a′y a′z b′x b′y b′z, and one row a sample."


def read_samples(text: str) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """a′, b′ and any column of u in radians.

    Lines above the first row of numbers are titles, and may name the columns.
    """
    lines = [(number, line) for number, line in enumerate(text.splitlines(), 1) if line.strip(' \t,;|"')]
    delimiter = _delimiter([line for _, line in lines if not COMMENT.match(line.lstrip())])
    header: list[str] = []
    rows: list[list[float]] = []
    named_u: list[float | None] = []
    for number, line in lines:
        data, *comment = COMMENT.split(line, maxsplit=1)
        cells = cells_of(data, delimiter) if data.strip() else []
        if not rows and sum(number_in(cell) is not None for cell in cells) < 3:
            names = [_column_name(cell) for cell in cells or cells_of(comment[0], delimiter)]
            header = names if set(names) >= set(_COLUMNS) else header
        elif cells:
            rows.append(_row(cells, header, number))
            named_u.append(_named_u(cells, header))
            if len(rows[-1]) < 6 or len(rows[-1]) != len(rows[0]):
                raise InputError(f"line {number} has {len(rows[-1])} columns. {_LAYOUT}")
    if not rows:
        raise InputError(
            f"There is no table of numbers, and no key of a loop file. {_LAYOUT} "
            "For a polygon, give the columns half, x, y and z."
        )
    table = np.array(rows)
    for column in table[:, :-6].T if len(rows) > 1 else ():
        steps = np.diff(column)
        if not (is_one_period(column) or (steps.min() > 0 and np.ptp(steps) < 0.01 * steps.mean() + 2e-5)):
            raise InputError(
                f"The columns before the last six are not an index or an evenly spaced u. {_LAYOUT}"
            )
    columns = [*table[:, :-6].T, np.array(named_u, dtype=float)]
    return table[:, -6:-3], table[:, -3:], next(filter(is_one_period, columns), None)


def _delimiter(lines: list[str]) -> str | None:
    """That of the middle line, which is surely a row of numbers. None means spaces."""
    line = lines[len(lines) // 2] if lines else ""
    words = line.split()
    commas_are_decimal = len(words) >= 6 and all(
        number_in(word) is not None and word[-1] != "," for word in words
    )
    marks = ";\t|" if commas_are_decimal else ";\t|,"
    return next((mark for mark in marks if mark in line), None)


def _column_name(cell: str) -> str:
    return re.sub(r"prime|[^a-z123]", "", cell.lower()).translate(str.maketrans("123", "xyz"))


def _row(cells: list[str], header: list[str], line: int) -> list[float]:
    """The named columns if there is a header, and otherwise all from the first filled one to the last."""
    filled = [index for index, cell in enumerate(cells) if cell]
    if header and len(cells) >= len(header):
        cells = [_named_cell(cells, header, name) for name in _COLUMNS]
    elif header:
        raise InputError(f"line {line} has {len(cells)} columns, and the header has {len(header)}. {_LAYOUT}")
    elif filled:
        cells = cells[filled[0] : filled[-1] + 1]
    values = [number_in(cell) for cell in cells]
    if None in values:
        raise InputError(f"line {line}: {cells[values.index(None)][:30]!r} is not a number. {_LAYOUT}")
    return [value for value in values if value is not None]


def _named_cell(cells: list[str], header: list[str], name: str) -> str:
    width = max((index + 1 for index, cell in enumerate(cells) if cell), default=0)
    return cells[max(0, width - len(header)) + header.index(name)]  # an index column may have no heading


def _named_u(cells: list[str], header: list[str]) -> float | None:
    names = [name for name in header if name in ("u", "v", "uv", "sigma")]
    return number_in(_named_cell(cells, header, names[0])) if names else None
