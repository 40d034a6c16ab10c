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

_SAMPLED_LINES = 40  # at each end of the text, from which the shape of a row is found
_MOST_NOTES = 5000  # Each is tried as a header, which takes a millisecond.
_LONGEST_HEADER = 2000  # characters
_BLANK = " \t,;|\"'"
_NO_ROWS = "There is no table of numbers, as no line has two or more."
# A line that is drawn, as under the header of a typed table, has only the first of these and has the second.
_RULE = re.compile(r"[-=_+|:`\s]*")
_DRAWN = re.compile(r"--|==|__|```")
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
    """The cells of a table. `headings` is empty if it has no header, and `lines` has each row's number."""

    headings: list[str]
    rows: list[list[str]]
    lines: list[int]
    notes: list[Line]


def has_rows(text: str) -> bool:
    """Whether some line near the top is just three or more numbers, with perhaps a letter or two."""
    lines = (line for line in _lines(text[:100_000]) if not line.is_comment)
    return any(count >= 3 and not words for count, words in (_values_and_words(each.text) for each in lines))


def grid_of(text: str, layouts: Sequence[Layout]) -> Grid:
    """Find the header, the rows and the notes of a text that should have one of these layouts."""
    lines = _lines(without_braces(text))
    if layouts[0].columns[0].kind != "count":  # There a lone number could be a row that has lost the rest.
        lines = _without_counts_of_rows(lines)
    form = _Form(lines, layouts)
    start = next((index for index, line in enumerate(lines) if form.is_row(line)), 0)
    _check_few(lines[:start])
    header, headings = form.header_among(lines[:start])
    # Above a header, a line such as "run,7" is a title. Anywhere else it may be a damaged row.
    above = [line for line in lines[:start] if header and line.number < header.number]
    below = [line for line in lines[len(above) :] if line is not header]
    if header and (units := form.units_in(below[0], headings)):
        headings = [f"{name} ({unit})" if unit else name for name, unit in zip(headings, units, strict=True)]
        del below[0]

    grid = Grid(headings, [], [], above)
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
        is_rule = _RULE.fullmatch(data) and _DRAWN.search(data)
        if data.strip(_BLANK) and not is_rule:
            lines.append(Line(number, data, False))
            if comment and _values_and_words(data)[0] < 2:  # After a header, it may speak of the columns.
                lines.append(Line(number, comment[0].lstrip("#% "), True))
        elif comment and not _ONLY_NUMBERS.fullmatch(comment[0].strip(_BLANK + "#%")):
            lines.append(Line(number, comment[0].lstrip("#% "), True))
    return lines


def _without_counts_of_rows(lines: list[Line]) -> list[Line]:
    """Leave out each lone number that counts the rows below it. One more row may close a loop."""
    counts = {
        index: int(found[1])
        for index, line in enumerate(lines)
        if (found := _LONE_NUMBER.fullmatch(line.text))
    }
    right = set()
    for index, end in pairwise([*counts, len(lines)]):
        following = (_values_and_words(line.text) for line in lines[index + 1 : end] if not line.is_comment)
        rows = sum(values > words for values, words in following)
        if rows > 1 and rows - counts[index] in (0, 1):
            right.add(index)
    return [line for index, line in enumerate(lines) if index not in right]


def _values_and_words(text: str) -> tuple[int, int]:
    """Count the values and the words of a line, whatever its separators are."""
    tokens = _TOKEN.findall(text)
    others = [token for token in tokens if not _VALUE.match(token)]
    return len(tokens) - len(others), sum(bool(_WORD.search(token)) for token in others)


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
        self._width = multimode(map(len, rows))[-1]
        self._numbers = median_high(count_numbers(row) for row in rows if len(row) == self._width)
        self._numbers = min(self._numbers, max(len(layout.required) for layout in layouts))

    def is_row(self, line: Line) -> bool:
        """Whether a line is a row, whole or damaged, even if a header comes after it."""
        cells = cells_of(line.text, self.separator)
        if line.is_comment or self._is_numbered_header(cells) or _ROW_OF_UNITS.fullmatch(line.text):
            return False
        values, words = _values_and_words(line.text)
        if values and not words and not names_any(cells, self._layouts):
            return True
        return len(cells) == self._width and count_numbers(cells) >= self._numbers

    def _is_numbered_header(self, cells: list[str]) -> bool:
        """pandas heads its columns 0, 1, 2. Those could be a step of a polygon, but no other row."""
        named = cells[1:] if cells and not cells[0] else cells
        if named[:1] != ["0"] or len(named) < 2 or named != [str(number) for number in range(len(named))]:
            return False
        return len(named) != 3 or len(named) < len(cells) or self._layouts[0].columns[0].has_logarithm

    def header_among(self, lines: list[Line]) -> tuple[Line | None, list[str]]:
        """Find the header among the lines above the rows, and return it with its headings.

        If no line names every column, one that looks like a header is returned, so that it will be refused.
        """
        short = [line for line in lines if len(line.text) <= _LONGEST_HEADER]
        splits = [(line, self._ways(line)) for line in short]
        numbered = numbered_headings([line.text for line in short])
        if len(numbered) == self._width:
            splits.append((short[-1], [numbered]))
        whole = [(line, texts) for line, ways in splits if (texts := self._whole_header(ways))]
        fitting = [(line, texts) for line, texts in whole if self._fits(texts)]
        for (line, texts), (other_line, other_texts) in pairwise(fitting):
            self._check_same(texts, other_texts, f"lines {line.number} and {other_line.number} are")
        if found := fitting or [(line, texts) for line, texts in whole if not self._is_prose(texts)]:
            return found[-1]
        for line, ways in reversed(splits):
            is_sentence = any(line is each for each, _ in whole)
            for texts in [] if is_sentence else sorted(ways, key=self._fits, reverse=True):
                if self._looks_like_header(line, texts, is_last=line is lines[-1]):
                    return line, texts
        return None, []

    def _ways(self, line: Line) -> list[list[str]]:
        return list(ways_to_split(line.text, self.separator, self._layouts))

    def _whole_header(self, ways: list[list[str]]) -> list[str]:
        """Choose, of the splits that name every column, the one that has most nearly one heading for each."""
        whole = [texts for texts in ways if header_of(texts, self._layouts)]
        return min(
            whole, key=lambda texts: (len(texts) > self._width, abs(len(texts) - self._width)), default=[]
        )

    def _is_prose(self, texts: list[str]) -> bool:
        """Whether these are the words of a sentence. A heading such as "by" or "half" is no sign of that."""
        return any(_PROSE.search(text) and not names_any([text], self._layouts) for text in texts)

    def _fits(self, texts: list[str]) -> bool:
        """An index may have no heading."""
        return len(texts) > 1 and self._width - len(texts) in (0, 1)

    def _looks_like_header(self, line: Line, texts: list[str], *, is_last: bool) -> bool:
        """Whether these are headings, though they do not name all the columns that are needed."""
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
        """Whether a line below the header cannot be data. A header that comes again must say the same."""
        if not line.is_comment and _ONLY_NUMBERS.fullmatch(line.text) and not _PROSE.search(line.text[:12]):
            return False  # This is the usual row, and the rest is slow.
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
            return is_prose or (len(cells) != self._width and bool(re.search(r"[^\W\d_]", line.text)))
        if not words or number_in(_TOKEN.findall(line.text)[0]) is not None:
            return False
        is_like_a_row = len(cells) == self._width or bool(self.separator)
        if is_like_a_row and 2 * count_numbers(cells) >= self._numbers:
            return False
        return is_prose or 2 * values < self._numbers

    def _check_same(self, texts: list[str], others: list[str], where: str) -> None:
        one, other = (header_of(each, self._layouts) for each in (texts, others))
        if not (one and other and one.meaning == other.meaning):
            raise InputError(f"{where} different headers. Give one header, above all the rows.")
