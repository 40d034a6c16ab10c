"""Sorting the lines of a text into a header, rows and notes. A note is a title or a comment."""

import re
from collections.abc import Sequence
from itertools import pairwise
from statistics import median_high, multimode
from typing import NamedTuple

from cosmicloops.support.errors import InputError
from cosmicloops.support.table.cells import (
    COMMENT,
    best_separator,
    cells_of,
    count_numbers,
    number_in,
    without_braces,
)
from cosmicloops.support.table.headings import (
    Layout,
    are_placeholders,
    header_of,
    names_any,
    numbered_headings,
    ways_to_split,
)

# The shape of a row is found from this many lines at each end of the text.
_SAMPLED_LINES = 40
_MOST_NOTES = 5000  # Each is tried as a header, which takes a millisecond.
_LONGEST_HEADER = 2000  # characters
_BLANK = " \t,;|\"'"
_NO_ROWS = "There is no table of numbers, as no line has two or more."
# A rule is a line drawn under a header. It has only these characters, and at least one of these strokes.
_RULE_CHARACTERS = re.compile(r"[-=_+|:`\s]*")
_RULE_STROKE = re.compile(r"--|==|__|```")
_LONE_NUMBER = re.compile(r"\s*([0-9]{1,7})[\s,;]*")
_UNIT = re.compile(r".*[eE]V|K|-|[(\[].*[)\]]")
_ROW_OF_UNITS = re.compile(r"(?:[\s,;]*\[[^\]]*\])+\s*")
_TOKEN = re.compile(r"[^\s,;|\"]+")
# A number, a damaged one, or what programs write for a missing one. A date or a time is none of these.
_VALUE = re.compile(
    r"(?!\d+[-/:]\d+[-/:]?\d|\d+\.\d+\.\d{2,4}$)[-+.(']*\d|(?:[-+]?inf|nan?|n/a|null|none|#.*)$",
    re.IGNORECASE,
)
_ONLY_NUMBERS = re.compile(r"[ab]?[-+.,;\s\deE]*")
_WORD = re.compile(r"[^\W\d_]{2}")
_PROSE = re.compile(
    r"[=:]|\d{4}-\d\d-\d\d|\b(?:an|the|my|our|this|of|on|for|from|to|by|at|as|with|and|is|are|against|versus|vs|"
    r"data|table|results?|spectrum|loop|run|test|example|first|second|half|cosmic|standard)\b",
    re.IGNORECASE,
)


class Line(NamedTuple):
    number: int
    text: str
    is_comment: bool


class Grid(NamedTuple):
    """The cells of a table. `headings` is empty if there is no header. `lines` has each row's line number."""

    headings: list[str]
    rows: list[list[str]]
    lines: list[int]
    notes: list[Line]


def has_rows(text: str) -> bool:
    """Say whether some line near the top is just three or more numbers, with perhaps a letter or two."""
    counts = (_values_and_words(line.text) for line in _lines(text[:100_000]) if not line.is_comment)
    return any(values >= 3 and not words for values, words in counts)


def grid_of(text: str, layouts: Sequence[Layout]) -> Grid:
    """Find the header, the rows and the notes of a text that should have one of these layouts."""
    lines = _lines(without_braces(text))
    # If the first column is a count, a lone number could be a row that has lost its other cells.
    if layouts[0].columns[0].kind != "count":
        lines = _without_counts_of_rows(lines)
    form = _Form(lines, layouts)
    start = next((index for index, line in enumerate(lines) if form.is_row(line)), 0)
    _check_few(lines[:start])
    header, headings = form.header_among(lines[:start])
    # Above a header, a line such as "run,7" is a title. Anywhere else it may be a damaged row.
    above = [line for line in lines[:start] if header and line.number < header.number]
    below = [line for line in lines[len(above) :] if line is not header]
    units = form.units_in(below[0], headings) if header else []
    if units:
        headings = [f"{name} ({unit})" if unit else name for name, unit in zip(headings, units, strict=True)]
        del below[0]

    grid = Grid(headings, rows=[], lines=[], notes=above)
    for line in below:
        if form.is_note(line, headings):
            grid.notes.append(line)
            _check_few(grid.notes)
        else:
            grid.rows.append(cells_of(line.text, form.separator, len(headings)))
            grid.lines.append(line.number)
    if not grid.rows:
        raise InputError(_NO_ROWS)
    return grid


def _check_few(notes: list[Line]) -> None:
    if len(notes) > _MOST_NOTES:
        raise InputError(f"It has over {_MOST_NOTES:,} lines of titles and comments. Remove them.")


def _lines(text: str) -> list[Line]:
    """Number the lines, and leave out those that say nothing. A comment after a row is left out too."""
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        data, *comment = COMMENT.split(line, maxsplit=1)
        is_rule = _RULE_CHARACTERS.fullmatch(data) and _RULE_STROKE.search(data)
        if data.strip(_BLANK) and not is_rule:
            lines.append(Line(number, data, is_comment=False))
            if comment:
                values, _ = _values_and_words(data)
                if values < 2:  # This line may be a header, whose comment may describe the columns.
                    lines.append(Line(number, comment[0].lstrip("#% "), is_comment=True))
        elif comment and not _ONLY_NUMBERS.fullmatch(comment[0].strip(_BLANK + "#%")):
            lines.append(Line(number, comment[0].lstrip("#% "), is_comment=True))
    return lines


def _without_counts_of_rows(lines: list[Line]) -> list[Line]:
    """Leave out each lone number that counts the rows below it.

    There may be one row more than the count, as a last row may repeat the first to close a loop.
    """
    counts = {}
    for index, line in enumerate(lines):
        found = _LONE_NUMBER.fullmatch(line.text)
        if found:
            counts[index] = int(found[1])
    left_out = set()
    for index, end in pairwise([*counts, len(lines)]):
        following = (_values_and_words(line.text) for line in lines[index + 1 : end] if not line.is_comment)
        rows = sum(values > words for values, words in following)
        if rows > 1 and rows - counts[index] in (0, 1):
            left_out.add(index)
    return [line for index, line in enumerate(lines) if index not in left_out]


def _values_and_words(text: str) -> tuple[int, int]:
    """Count the values and the words of a line, whatever its separators are."""
    tokens = _TOKEN.findall(text)
    others = [token for token in tokens if not _VALUE.match(token)]
    values = len(tokens) - len(others)
    words = sum(1 for token in others if _WORD.search(token))
    return values, words


class _Form:
    """The separator of a text and the shape of its usual row, by which each line is judged."""

    def __init__(self, lines: list[Line], layouts: Sequence[Layout]) -> None:
        plain = [line.text for line in lines if not line.is_comment]
        sample = plain[:_SAMPLED_LINES] + plain[_SAMPLED_LINES:][-_SAMPLED_LINES:]
        self._layouts = layouts
        self.separator = best_separator(sample)
        rows = [cells_of(text, self.separator) for text in sample]
        rows = [row for row in rows if count_numbers(row) > 1]
        if not rows:
            raise InputError(_NO_ROWS)
        self._width = multimode(map(len, rows))[-1]  # the commonest number of cells in a row
        usual_numbers = median_high(count_numbers(row) for row in rows if len(row) == self._width)
        most_required = max(len(layout.required) for layout in layouts)
        self._numbers = min(usual_numbers, most_required)  # how many numbers a row should have

    def is_row(self, line: Line) -> bool:
        """Say whether a line is a row, whole or damaged, even if a header comes after it."""
        cells = cells_of(line.text, self.separator)
        if line.is_comment or self._is_numbered_header(cells) or _ROW_OF_UNITS.fullmatch(line.text):
            return False
        values, words = _values_and_words(line.text)
        if values and not words and not names_any(cells, self._layouts):
            return True
        return len(cells) == self._width and count_numbers(cells) >= self._numbers

    def _is_numbered_header(self, cells: list[str]) -> bool:
        """Say whether these cells are the headings 0, 1, 2 and so on, which pandas writes by default.

        Exactly 0, 1, 2 could also be a step of a polygon. No other row could be mistaken for such headings.
        """
        has_index = cells[:1] == [""]  # pandas leaves the heading of its index empty.
        named = cells[1:] if has_index else cells
        if named[:1] != ["0"] or len(named) < 2 or named != [str(number) for number in range(len(named))]:
            return False
        may_be_polygon = not self._layouts[0].columns[0].has_logarithm
        may_be_step = may_be_polygon and len(named) == 3 and not has_index
        return not may_be_step

    def header_among(self, lines: list[Line]) -> tuple[Line | None, list[str]]:
        """Find the header among the lines above the rows, and return it with its headings.

        If no line names every column, one that looks like a header is returned, so that it will be refused.
        """
        short = [line for line in lines if len(line.text) <= _LONGEST_HEADER]
        splits = [(line, self._ways(line)) for line in short]
        numbered = numbered_headings([line.text for line in short])
        if len(numbered) == self._width:
            splits.append((short[-1], [numbered]))

        # First look for a line that names every column.
        whole = []
        for line, ways in splits:
            texts = self._whole_header(ways)
            if texts:
                whole.append((line, texts))
        fitting = [(line, texts) for line, texts in whole if self._fits(texts)]
        for (line, texts), (other_line, other_texts) in pairwise(fitting):
            self._check_same(texts, other_texts, f"lines {line.number} and {other_line.number} are")
        if fitting:
            return fitting[-1]
        not_prose = [(line, texts) for line, texts in whole if not self._is_prose(texts)]
        if not_prose:
            return not_prose[-1]

        # Any line that names every column is a sentence, so look among the other lines.
        for line, ways in reversed(splits):
            is_sentence = any(line is each for each, _ in whole)
            if is_sentence:
                continue
            for texts in sorted(ways, key=self._fits, reverse=True):
                if self._looks_like_header(line, texts, is_last=line is lines[-1]):
                    return line, texts
        return None, []

    def _ways(self, line: Line) -> list[list[str]]:
        return list(ways_to_split(line.text, self.separator, self._layouts))

    def _whole_header(self, ways: list[list[str]]) -> list[str]:
        """Return the best of the splits that name every required column, or [] if none does.

        The best has the number of headings that is nearest to the width of a row. Too few headings are better
        than too many.
        """
        whole = [texts for texts in ways if header_of(texts, self._layouts)]
        return min(
            whole, key=lambda texts: (len(texts) > self._width, abs(len(texts) - self._width)), default=[]
        )

    def _is_prose(self, texts: list[str]) -> bool:
        """Say whether these are the words of a sentence. A known heading, like "by" or "half", is no sign."""
        return any(_PROSE.search(text) and not names_any([text], self._layouts) for text in texts)

    def _fits(self, texts: list[str]) -> bool:
        """Say whether there is a heading for each cell of a row, except perhaps for an index."""
        return len(texts) > 1 and self._width - len(texts) in (0, 1)

    def _looks_like_header(self, line: Line, texts: list[str], *, is_last: bool) -> bool:
        """Say whether these texts are headings, though they do not name all the required columns."""
        filled = [text for text in texts if text]
        known = sum(names_any([text], self._layouts) for text in filled)
        is_prose = self._is_prose(texts)
        if known > 1 and (2 * known >= len(filled) or not is_prose):
            return True
        if not self._fits(texts):
            return False
        if are_placeholders(filled):
            return not line.is_comment or count_numbers(filled) == 0
        if len(filled) < 2 or count_numbers(filled):
            return False
        if not line.is_comment and self.separator and self.separator in line.text:
            return len(texts) == self._width or known > 0
        return not is_prose and (known > 0 or (is_last and len(texts) == self._width))

    def units_in(self, line: Line, headings: list[str]) -> list[str]:
        """Return the unit of each heading if this line is a row of units, and otherwise nothing."""
        cells = cells_of(line.text, self.separator, len(headings))
        if len(cells) != len(headings) or count_numbers(cells):
            return []
        if line.is_comment and not all(map(_UNIT.fullmatch, filter(None, cells))):
            return []
        if not any(map(_UNIT.fullmatch, cells)) or self._whole_header(self._ways(line)):
            return []
        return ["" if cell in ("[1]", "(1)") else cell.strip("-()[]") for cell in cells]

    def is_note(self, line: Line, headings: list[str]) -> bool:
        """Say whether a line below the header cannot be data. A repeated header must agree with the first."""
        if not line.is_comment and _ONLY_NUMBERS.fullmatch(line.text) and not _PROSE.search(line.text[:12]):
            return False  # This is an ordinary row, and the tests below are slow.
        values, words = _values_and_words(line.text)
        cells = cells_of(line.text, self.separator)
        if values < self._numbers and len(line.text) <= _LONGEST_HEADER:
            texts = self._whole_header(self._ways(line))
            if texts and self._fits(texts):
                self._check_same(headings, texts, f"line {line.number} and the top of the table have")
                return True
        if line.is_comment:
            return True
        is_prose = bool(_PROSE.search(line.text))
        if not values:
            has_letters = bool(re.search(r"[^\W\d_]", line.text))
            return is_prose or (len(cells) != self._width and has_letters)
        first_token = _TOKEN.findall(line.text)[0]
        if not words or number_in(first_token) is not None:
            return False
        is_like_a_row = len(cells) == self._width or bool(self.separator)
        if is_like_a_row and 2 * count_numbers(cells) >= self._numbers:
            return False
        return is_prose or 2 * values < self._numbers

    def _check_same(self, texts: list[str], others: list[str], where: str) -> None:
        """Refuse two lists of headings unless they have the same meaning. `where` begins the message."""
        one, other = (header_of(each, self._layouts) for each in (texts, others))
        if not (one and other and one.meaning == other.meaning):
            raise InputError(f"{where} different headers. Give one header, above all the rows.")
