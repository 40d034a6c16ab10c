"""One line of a table, cut into cells."""

import csv
import re

# Not the #N/A, #DIV/0! and the like that a spreadsheet leaves in a cell.
COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")
_SETTING = re.compile(r"#[ \t\"]*(rounding|scale)\W*?=[ \t]*(\d+,\d[\w+-]*|[\w.+-]*)")


def cells_of(line: str, delimiter: str | None) -> list[str]:
    try:
        cells = (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            if delimiter
            else line.split()
        )
    except csv.Error:
        cells = [line]
    return [cell.strip(" \t\"'") for cell in cells]


def number_in(cell: str) -> float | None:
    """Nothing in a loop's table is written in thousands, so a comma in a cell is a decimal one."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return None


def settings_in_comments(text: str) -> dict[str, str]:
    """Those of comments such as `# scale=12.9` near the top of a table."""
    return dict(_SETTING.findall(text[:10_000]))
