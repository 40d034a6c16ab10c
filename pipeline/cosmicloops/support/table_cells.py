"""The cells of a table and the numbers in them, as various programs write them."""

import csv
import re

# Not the #N/A, #DIV/0! and the like that a spreadsheet leaves in a cell.
COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")
_FORTRAN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[dD][-+]?\d+")
_MATHEMATICA = re.compile(r"(?s)\s*(\(\*.*?\*\)\s*)?\{\s*\{")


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
    """A comma in a cell is taken as a decimal one, and never as a mark of thousands."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        plain = with_plain_exponent(cell)
        return None if plain == cell else float(plain)


def numbers_in(cells: list[str]) -> list[float]:
    return [value for value in map(number_in, cells) if value is not None]


def best_delimiter(lines: list[str], *, least_numbers: int) -> str | None:
    """Whichever finds the most numbers in these rows. None means spaces, and wins a tie with commas."""

    def score(mark: str | None) -> int:
        counts = (len(numbers_in(cells_of(line, mark))) for line in lines)
        return sum(count for count in counts if count >= least_numbers)

    return max([";", "\t", "|", None, ","], key=score)


def with_plain_exponent(cell: str) -> str:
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
