"""A table of samples of a′ and b′, or of positions and velocities, as numpy or a spreadsheet writes it."""

import math
import re
import warnings
from typing import NamedTuple

import numpy as np

from cosmicloops.loopfiles.snapshot import loop_of_snapshot
from cosmicloops.loops.fourier import TOLERANCE
from cosmicloops.loops.polygon import Polygon
from cosmicloops.loops.restore.from_samples import is_one_period
from cosmicloops.loops.smooth import Loop
from cosmicloops.support.errors import CosmicLoopsWarning, InputError
from cosmicloops.support.table_cells import COMMENT, cells_of, number_in

_COLUMNS = ["ax", "ay", "az", "bx", "by", "bz"]
_SNAPSHOT_COLUMNS = ["x", "y", "z", "vx", "vy", "vz"]
_FAR_FROM_UNIT = 0.05  # Vectors whose length is this far from 1 are not rounded tangents.
_LAYOUT = (
    "Give one row a sample, and six columns: a′x a′y a′z b′x b′y b′z, or x y z vx vy vz under that header."
)


class SampleTable(NamedTuple):
    """The six columns, and any others that may give u. Only a named one can give the loop's length."""

    values: np.ndarray
    leading: np.ndarray
    named_u: np.ndarray
    is_snapshot: bool = False


def read_samples(text: str) -> SampleTable:
    """Lines above the first row of numbers are titles, and may name the columns."""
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
            header = names if _columns_of(names) else header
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
    is_snapshot = _columns_of(header) == _SNAPSHOT_COLUMNS
    return SampleTable(table[:, -6:], table[:, :-6], np.array(named_u, dtype=float), is_snapshot)


def samples_in(array: np.ndarray) -> SampleTable:
    if array.ndim != 2 or array.shape[1] < 6:
        raise InputError(
            f"It holds an array of shape {array.shape}. {_LAYOUT} "
            "For a polygon, use numpy.savez with the names steps_a and steps_b."
        )
    if len(array) == 6 and not np.allclose(np.linalg.norm(array[:, -3:], axis=1), 1, atol=_FAR_FROM_UNIT):
        raise InputError(
            f"It holds an array of shape {array.shape}, which you may need to transpose. {_LAYOUT}"
        )
    return SampleTable(array[:, -6:], array[:, :-6], np.full(len(array), np.nan))


def loop_of_samples(table: SampleTable) -> Loop | Polygon:
    first, second = table.values[:, :3], table.values[:, 3:]
    if table.is_snapshot:
        return loop_of_snapshot(first, second)
    if not all(is_one_period(column) or _rises_evenly(column) for column in table.leading.T):
        raise InputError(f"The columns before the last six are not an index or an evenly spaced u. {_LAYOUT}")
    u = next(filter(is_one_period, [*table.leading.T, table.named_u]), None)
    try:
        return Loop.from_samples(first, second, u, scale=_scale(table))
    except InputError as error:
        if not np.abs(np.linalg.norm([first, second], axis=-1) - 1).max(initial=0) > _FAR_FROM_UNIT:
            raise
        raise InputError(
            f"{error} If these are positions and velocities, save them as text under the header "
            f"{' '.join(_SNAPSHOT_COLUMNS)}."
        ) from None


def _rises_evenly(column: np.ndarray) -> bool:
    steps = np.diff(column)
    return not len(steps) or bool(steps.min() > 0 and np.ptp(steps) < 0.01 * steps.mean() + 2e-5)


def _scale(table: SampleTable) -> float:
    """A named u that does not cover 2π is in the user's own unit of length."""
    u = table.named_u
    if len(u) < 3 or not _rises_evenly(u) or is_one_period(u - u[0]):
        return 1.0
    repeats = np.abs(table.values[-1] - table.values[0]).max() < TOLERANCE
    length = float((u[-1] - u[0]) * (1 if repeats else len(u) / (len(u) - 1)))
    if u[1] - u[0] == 1 or math.isclose(length, 360, rel_tol=1e-4):
        warnings.warn(
            f"The column of u gives this loop a physical length of {length:g}. If it is only an index, or is "
            "in degrees, rename it. That changes nothing but the loop's scale.",
            CosmicLoopsWarning,
            stacklevel=6,
        )
    return length / math.tau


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


def _columns_of(header: list[str]) -> list[str]:
    return next((names for names in (_COLUMNS, _SNAPSHOT_COLUMNS) if set(header) >= set(names)), [])


def _row(cells: list[str], header: list[str], line: int) -> list[float]:
    """The named columns if there is a header, and otherwise all from the first filled one to the last."""
    filled = [index for index, cell in enumerate(cells) if cell]
    if header and len(cells) >= len(header):
        cells = [_named_cell(cells, header, name) for name in _columns_of(header)]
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
    names = [name for name in header if name in ("u", "v", "uv", "s", "sigma")]
    return number_in(_named_cell(cells, header, names[0])) if names else None
