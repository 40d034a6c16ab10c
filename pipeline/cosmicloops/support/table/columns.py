"""Matching the columns of a table to those of a `Layout` (see headings.py), and reading their numbers."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosmicloops.support.errors import InputError
from cosmicloops.support.table.cells import number_in
from cosmicloops.support.table.headings import (
    Column,
    Heading,
    Layout,
    are_placeholders,
    has_known_heading,
    header_of,
    headings_of,
)
from cosmicloops.support.table.text import Line

# A table may give one quantity twice, in different units and with different rounding. The two columns must
# agree to this relative tolerance.
_DUPLICATE_RTOL = 1e-3
# If a count is given as a logarithm with four decimals, the recovered value is within this relative error of
# an integer.
_COUNT_RTOL = 2e-4
_BASES = {"log10": 10.0, "lg": 10.0, "ln": np.e}
# This matches a number such as 2.000 or 12,500, whose point or comma may separate thousands.
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_LABELS = ("a", "b", "A", "B")  # A label says which half of a loop a row belongs to.

Cells = Sequence[str] | np.ndarray  # one column, as text or as numbers


class Table(NamedTuple):
    """A table that has been read. Any logarithms are undone, and each column is in its standard unit."""

    layout: Layout
    columns: dict[str, np.ndarray]
    headings: dict[str, Heading]  # empty if the table has no header
    leading: list[np.ndarray]  # any unnamed columns before the others, such as an index
    lines: Sequence[int]  # the line number of each row
    notes: Sequence[Line] = ()  # the titles and comments of a text file


class RawColumns:
    """The cells of a table, by column, before the columns have been identified.

    An error message refers to a row by `row_noun`, such as "line", followed by the row's number in `lines`.
    """

    def __init__(self, cells: list[Cells], lines: Sequence[int], row_noun: str) -> None:
        self._cells = cells
        self._lines = lines
        self._row_noun = row_noun
        self._parsed_columns: list[Sequence[str]] = []  # the text columns that have been parsed as numbers

    def named(self, texts: list[str], layouts: Sequence[Layout]) -> Table:
        """Identify the columns by the headings `texts`, or by their order if there are no headings."""
        cells = self._cells
        while texts and len(cells) > len(texts) and _is_empty(cells[0]):
            cells = cells[1:]
        # Skip any empty headings at the start, which pandas writes above its index.
        first_named = next((place for place, text in enumerate(texts) if text), 0)
        if len(cells) == len(texts):
            cells = cells[first_named:]
        texts = texts[first_named:]
        if texts and not are_placeholders(texts):
            table = self._by_header(cells, texts, layouts)
        else:
            table = self._by_order(cells, layouts)
        self._check_decimal_marks()
        return table

    def _by_header(self, cells: list[Cells], texts: list[str], layouts: Sequence[Layout]) -> Table:
        """Identify the columns by their headings.

        There may be fewer headings than columns, if the extra columns come first and hold an index or the
        labels a and b.
        """
        header = header_of(texts, layouts)
        if not header:
            raise _missing_column_error(texts, layouts)
        layout = header.layout
        unnamed_count = len(cells) - len(texts)
        lacks_label = layout.label and layout.label not in header.headings
        # Every unnamed column must be an index, except for one that supplies the missing labels.
        unnamed = [each for each in cells[:unnamed_count] if not (lacks_label and _are_labels(each))]
        # If the first heading is not recognised, it may be the title of the first column. It is then unsafe
        # to assume that the columns with no heading are the first ones.
        may_be_shifted = unnamed_count > 0 and not has_known_heading(texts[:1], [layout])
        if (
            unnamed_count < 0
            or may_be_shifted
            or not all(_is_index(each, texts[0], layout) for each in unnamed)
        ):
            raise InputError(
                f"The header has {len(texts)} names, and the rows have {len(cells)} columns. "
                "Give every column a name."
            )
        named_cells = cells[unnamed_count:]
        if any(not text and not _is_empty(each) for text, each in zip(texts, named_cells, strict=True)):
            raise InputError("A column has values and no heading. Give every column a name.")

        columns = {
            column.name: self._values(column, header.headings[column.name], named_cells)
            for column in layout.columns
            if column.name in header.headings
        }
        if lacks_label:
            labels = [each for each in cells if _are_labels(each)]
            if labels:
                columns[layout.label] = self._labels(labels[0])
        headings = {name: found[0] for name, found in header.headings.items()}
        _check_one_unit_of_length(layout, headings)
        leading = [self._numbers(each) for each in unnamed]
        return Table(layout, columns, headings, leading, self._lines)

    def _by_order(self, cells: list[Cells], layouts: Sequence[Layout]) -> Table:
        """Identify the columns by their order, using the first layout for which there are enough columns."""
        cells = [each for each in cells if not _is_empty(each)]
        layouts = [layout for layout in layouts if not layout.needs_header]
        columns = {}
        labelled = [layout for layout in layouts if layout.label]
        label_positions = [place for place, each in enumerate(cells) if _are_labels(each)]
        if labelled and label_positions:
            layouts = labelled[:1]
            columns[layouts[0].label] = self._labels(cells.pop(label_positions[0]))
        numbers = list(map(self._numbers, cells))

        layout = next((each for each in layouts if len(each.required) <= len(cells)), layouts[-1])
        extra_count = len(cells) - len(layout.required)
        leading = numbers[:extra_count]
        if extra_count < 0 or not all(_is_index(each, layout.required[0].name, layout) for each in leading):
            raise InputError(f"It has {len(cells)} columns of numbers, and no header to say which is which.")
        for place, column in enumerate(layout.required, start=extra_count):
            columns[column.name] = numbers[place]
            if column.kind == "count":
                self._check_thousands(cells[place])
        return Table(layout, columns, headings={}, leading=leading, lines=self._lines)

    def _values(self, column: Column, headings: list[Heading], named_cells: list[Cells]) -> np.ndarray:
        """Read one column in its standard unit. If several headings match it, their values must agree."""
        if column.kind == "label":
            return self._labels(named_cells[headings[0].place])
        first, *others = (
            self._converted(column, heading, named_cells[heading.place]) for heading in headings
        )
        for heading, values in zip(headings[1:], others, strict=True):
            # The values are halved, so that their difference cannot overflow.
            if not np.allclose(first / 2, values / 2, rtol=_DUPLICATE_RTOL, atol=0):
                raise InputError(
                    f"The headings {headings[0].text!r} and {heading.text!r} both mean {column.name}, and "
                    "their columns differ. Rename or remove one."
                )
        return first

    def _converted(self, column: Column, heading: Heading, cells: Cells) -> np.ndarray:
        """Read the numbers under one heading, undo any logarithm, and convert them to the column's unit."""
        if heading.logarithm == "log":
            raise InputError(f"The heading {heading.text!r} does not give its base. Write log10 or ln.")
        if column.kind == "flag":
            cells = [cell or "0" for cell in cells]
        if column.kind == "count" and not heading.logarithm:
            self._check_thousands(cells)
        values = self._numbers(cells)
        with np.errstate(over="ignore"):
            if heading.logarithm:
                values = _BASES[heading.logarithm] ** values
            values = values * column.units.get(heading.unit, 1.0)
        if heading.logarithm and column.kind == "count":
            rounded = values.round()
            is_nearly_whole = np.isclose(values, rounded, rtol=_COUNT_RTOL, atol=0)
            values = np.where(is_nearly_whole, rounded, values)
        if not np.isfinite(values).all():
            raise InputError(f"The values under {heading.text!r} are far too large. Check that heading.")
        return values

    def _numbers(self, cells: Cells) -> np.ndarray:
        values = _as_floats(cells)
        wrong = np.flatnonzero(~np.isfinite(values))
        if len(wrong):
            row = wrong[0]
            raise InputError(f"{self._row_name(row)}: {str(cells[row])[:30]!r} is not a number.")
        if not isinstance(cells, np.ndarray):
            self._parsed_columns.append(cells)
        return values

    def _labels(self, cells: Cells) -> np.ndarray:
        for row, cell in enumerate(cells):
            if cell not in _LABELS:
                raise InputError(f"{self._row_name(row)} does not say which half it belongs to, a or b.")
        return np.array([cell.lower() for cell in cells])

    def _row_name(self, row: int) -> str:
        return f"{self._row_noun} {self._lines[row]}"

    def _check_thousands(self, cells: Cells) -> None:
        """Refuse a count such as 2.000 if its column also has plain integers, as 2000 is probably meant."""
        if isinstance(cells, np.ndarray) or not any(map(str.isdigit, cells)):
            return
        for row, cell in enumerate(cells):
            if _THOUSANDS.fullmatch(cell):
                raise InputError(
                    f"{self._row_name(row)} has {cell}. Write it with no mark between the thousands."
                )

    def _check_decimal_marks(self) -> None:
        """Refuse numbers that contain commas, unless the commas are certainly decimal commas.

        That is certain if no number has a point, and at least one comma cannot be a thousands separator.
        """
        with_comma = [cell for cells in self._parsed_columns for cell in cells if "," in cell]
        if not with_comma:
            return
        with_point = [cell for cells in self._parsed_columns for cell in cells if "." in cell]
        advice = "Write decimals with a point, and no mark between the thousands."
        if with_point:
            examples = f"{with_comma[0][:30]} and {with_point[0][:30]}"
            raise InputError(f"Its numbers have both commas and points, as in {examples}. {advice}")
        if all(map(_THOUSANDS.fullmatch, with_comma)):
            raise InputError(f"The comma in {with_comma[0]} could mark decimals or thousands. {advice}")


def _as_floats(cells: Cells) -> np.ndarray:
    """Convert a column to numbers, with NaN for any cell that is not one."""
    return cells if isinstance(cells, np.ndarray) else np.array(list(map(number_in, cells)), float)


def _is_empty(cells: Cells) -> bool:
    return not isinstance(cells, np.ndarray) and not any(cells)


def _are_labels(cells: Cells) -> bool:
    """Say whether most cells of a column are a or b. `RawColumns._labels` then refuses any other cell."""
    if isinstance(cells, np.ndarray):
        return False
    labels = sum(cell in _LABELS for cell in cells)
    return 2 * labels > len(cells)


def _is_index(cells: Cells, first_heading: str, layout: Layout) -> bool:
    """Say whether an unnamed leading column is certainly an index.

    A column that looks like an index might instead hold the values that belong under `first_heading`. That
    cannot be ruled out in two cases: if the heading names a logarithm, or if the heading names a count, such
    as n, and the column starts from 1.
    """
    values = _as_floats(cells)
    are_ordinary_numbers = (abs(values) < 1e100).all()  # This is false for NaN too.
    if not are_ordinary_numbers or not layout.is_index(values):
        return False
    return not any(
        heading.logarithm or (column.kind == "count" and values[0] > 0)
        for column in layout.columns
        for heading in headings_of(column, [first_heading])
    )


def _missing_column_error(texts: list[str], layouts: Sequence[Layout]) -> InputError:
    """Return an error that names the missing columns of the layout which best matches these headings."""

    def missing(layout: Layout) -> list[str]:
        return [column.name for column in layout.required if not headings_of(column, texts)]

    def score(layout: Layout) -> float:
        """Count 1 for each required column that is present, and -0.5 for each that is missing."""
        return len(layout.required) - 1.5 * len(missing(layout))

    nearest = max(layouts, key=score)
    shown = ", ".join(repr(text[:30]) for text in texts[:12] if text)
    return InputError(
        f"No column is known as {' or '.join(missing(nearest))}, as the headings are {shown}. Rename them, "
        "or put a header below that line if it is only a title."
    )


def _check_one_unit_of_length(layout: Layout, headings: dict[str, Heading]) -> None:
    lengths = [headings[column.name] for column in layout.required if column.kind == "length"]
    with_unit = [heading for heading in lengths if heading.unit]
    for heading in with_unit:
        if heading.unit != with_unit[0].unit:
            raise InputError(f"{with_unit[0].text!r} and {heading.text!r} are in different units. Use one.")
