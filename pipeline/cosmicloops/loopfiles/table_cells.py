"""The cells of a table and the numbers in them, as various programs write them."""

import csv
import re

# Not the #N/A, #DIV/0! and the like that a spreadsheet leaves in a cell.
COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")
_FORTRAN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[dD][-+]?\d+")
_MATHEMATICA = re.compile(r"(?s)\s*(\(\*.*?\*\)\s*)?\{\s*\{")
# A comment such as "rounding=1e-06", "scale=12.9" or "Scale: 12.9". A decimal comma is kept, to be refused.
_SETTING = re.compile(r"#[ \t\"]*(rounding(?=\W*?=)|(?i:scale))\W*?[=:][ \t]*(\d+,\d[\w+-]*|[\w.+-]*)")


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
        plain = _with_plain_exponent(cell)
        return None if plain == cell else float(plain)


def _with_plain_exponent(cell: str) -> str:
    """Fortran writes 1.0D+00 for 1.0E+00."""
    return cell.upper().replace("D", "E") if _FORTRAN.fullmatch(cell) else cell


def as_plain_table(text: str) -> str:
    """A Mathematica list as rows of numbers, or a table without the column numbers that pandas writes."""
    if _MATHEMATICA.match(text):
        numbers = re.sub(r"`+[\d.]*|\s", "", re.sub(r"(?s)\(\*.*?\*\)", "", text)).replace("*^", "e")
        return numbers.replace("},{", "\n").replace("}\n{", "\n\n").replace(",", " ").strip("{};")
    first, newline, rest = text.partition("\n")
    names = re.split(r"[ \t,;|\"]+", first.strip(' \t,;|"'))
    # Three such numbers could be a step.
    is_numbered = len(names) > 3 and names == [str(number) for number in range(len(names))]
    return newline + rest if is_numbered else text


def settings_in_comments(text: str) -> dict[str, str]:
    """Those of comments such as `# scale=12.9` near the top of a table."""
    found = {name.lower(): _with_plain_exponent(value) for name, value in _SETTING.findall(text[:10_000])}
    if found.get("scale", "")[:1].isalpha():  # It is some other program's comment, such as scale=log.
        del found["scale"]
    return found
