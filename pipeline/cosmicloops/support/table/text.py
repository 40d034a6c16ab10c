"""Classifying the lines of a text table as the header, the rows of data, and notes.

A *note* is a title or a comment. The *header* is the line that holds the *headings* of the columns.
"""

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
    mathematica_to_lines,
    number_in,
)
from cosmicloops.support.table.headings import (
    Layout,
    are_placeholders,
    has_known_heading,
    header_of,
    numbered_headings,
    ways_to_split,
)

# The separator and the usual width of a row are inferred from this many lines at each end of the text.
_SAMPLED_LINES = 40
_MAX_NOTES = 5000  # Each note is tested as a possible header, which takes about a millisecond.
_LONGEST_HEADER = 2000  # characters
# A line is blank if it holds only these separators and quotes.
_BLANK = " \t,;|\"'"
_NO_ROWS = "There is no table of numbers, as no line has two or more."
# A horizontal rule, such as a line of dashes under a header, consists only of the characters in the first
# pattern, and contains a match of the second.
_RULE_CHARACTERS = re.compile(r"[-=_+|:`\s]*")
_RULE_STROKE = re.compile(r"--|==|__|```")
_LONE_NUMBER = re.compile(r"\s*([0-9]{1,7})[\s,;]*")
# A cell in a row of units holds a multiple of eV, K, a dash for no unit, or anything in brackets.
_UNIT = re.compile(r".*[eE]V|K|-|[(\[].*[)\]]")
_ROW_OF_UNITS = re.compile(r"(?:[\s,;]*\[[^\]]*\])+\s*")  # such as "[GeV] [1] [1]"
_TOKEN = re.compile(r"[^\s,;|\"]+")
# A *value* is a number, a malformed number, or a placeholder for a missing number, such as NaN. A date or a
# time does not count.
_VALUE = re.compile(
    r"(?!\d+[-/:]\d+[-/:]?\d|\d+\.\d+\.\d{2,4}$)[-+.(']*\d|(?:[-+]?inf|nan?|n/a|null|none|#.*)$",
    re.IGNORECASE,
)
_ONLY_NUMBERS = re.compile(r"[ab]?[-+.,;\s\deE]*")  # The a or b labels the half of a loop.
_LETTER = re.compile(r"[^\W\d_]")
_WORD = re.compile(r"[^\W\d_]{2}")  # A *word* has at least two letters in a row.
# Punctuation and common words which suggest that a line is a title or a sentence.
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
    """A table's cells as text."""

    headings: list[str]  # empty if there is no header
    rows: list[list[str]]
    lines: list[int]  # the line number of each row
    notes: list[Line]


def has_rows(text: str) -> bool:
    """Say whether any line near the top has three or more values, and no words other than single letters."""
    top_lines = _numbered_lines(text[:100_000])
    counts = (_count_values_and_words(line.text) for line in top_lines if not line.is_comment)
    return any(values >= 3 and not words for values, words in counts)


def grid_of(text: str, layouts: Sequence[Layout]) -> Grid:
    """Find the header, the rows and the notes of a text that should have one of these layouts."""
    lines = _numbered_lines(mathematica_to_lines(text))
    # Some files give the number of rows on a line of its own, which is dropped. But if the first column holds
    # whole numbers, such a line could be a row that has lost its other cells, so the line is kept.
    if layouts[0].columns[0].kind != "count":
        lines = _without_row_counts(lines)
    classifier = _LineClassifier(lines, layouts)
    first_row = next((index for index, line in enumerate(lines) if classifier.is_row(line)), 0)
    _check_note_count(lines[:first_row])
    header, headings = classifier.header_among(lines[:first_row])
    # Lines above the header are notes, even one such as "run,7". Anywhere else, such a line could be a
    # malformed row, so it has to be classified.
    above = [line for line in lines[:first_row] if header and line.number < header.number]
    below = [line for line in lines[len(above) :] if line is not header]
    units = classifier.units_in(below[0], headings) if header else []
    if units:
        headings = [f"{name} ({unit})" if unit else name for name, unit in zip(headings, units, strict=True)]
        del below[0]

    grid = Grid(headings, rows=[], lines=[], notes=above)
    for line in below:
        if classifier.is_note(line, headings):
            grid.notes.append(line)
            _check_note_count(grid.notes)
        else:
            grid.rows.append(cells_of(line.text, classifier.separator, min_cells=len(headings)))
            grid.lines.append(line.number)
    if not grid.rows:
        raise InputError(_NO_ROWS)
    return grid


def _check_note_count(notes: list[Line]) -> None:
    if len(notes) > _MAX_NOTES:
        raise InputError(f"It has over {_MAX_NOTES:,} lines of titles and comments. Remove them.")


def _numbered_lines(text: str) -> list[Line]:
    """Split a text into numbered `Line`s, leaving out those that carry no information.

    Blank lines, horizontal rules, comments that hold only numbers and comments at the end of a row are left
    out.
    """
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        data, *comment = COMMENT.split(line, maxsplit=1)
        is_rule = _RULE_CHARACTERS.fullmatch(data) and _RULE_STROKE.search(data)
        if data.strip(_BLANK) and not is_rule:
            lines.append(Line(number, data, is_comment=False))
            if comment:
                values, _ = _count_values_and_words(data)
                if values < 2:  # This line may be a header, whose comment may describe the columns.
                    lines.append(Line(number, comment[0].lstrip("#% "), is_comment=True))
        elif comment and not _ONLY_NUMBERS.fullmatch(comment[0].strip(_BLANK + "#%")):
            lines.append(Line(number, comment[0].lstrip("#% "), is_comment=True))
    return lines


def _without_row_counts(lines: list[Line]) -> list[Line]:
    """Leave out each line that holds only a number, if that number is the count of the rows below it.

    There may be one row more than the count, as a last row may repeat the first to close a loop.
    """
    stated_counts = {}  # by the index of the line
    for index, line in enumerate(lines):
        match = _LONE_NUMBER.fullmatch(line.text)
        if match:
            stated_counts[index] = int(match[1])
    left_out = set()
    for index, end in pairwise([*stated_counts, len(lines)]):
        following = [line for line in lines[index + 1 : end] if not line.is_comment]
        contents = (_count_values_and_words(line.text) for line in following)
        row_count = sum(values > words for values, words in contents)
        if row_count > 1 and row_count - stated_counts[index] in (0, 1):
            left_out.add(index)
    return [line for index, line in enumerate(lines) if index not in left_out]


def _count_values_and_words(text: str) -> tuple[int, int]:
    """Count the values and the words of a line, whatever its separators are."""
    tokens = _TOKEN.findall(text)
    others = [token for token in tokens if not _VALUE.match(token)]
    values = len(tokens) - len(others)
    words = sum(1 for token in others if _WORD.search(token))
    return values, words


class _LineClassifier:
    """A classifier of a text's lines. It infers the separator and the usual row width from a sample of them.

    The *width* of a row is its number of cells. A *split* of a line is one way to divide it into headings,
    and a split is *complete* if it names every required column of a layout.
    """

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
        max_required = max(len(layout.required) for layout in layouts)
        self._expected_numbers = min(usual_numbers, max_required)  # how many numbers a row should have

    def is_row(self, line: Line) -> bool:
        """Say whether a line is certainly a row of data, valid or malformed, and so cannot be a header."""
        cells = cells_of(line.text, self.separator)
        if line.is_comment or self._is_numbered_header(cells) or _ROW_OF_UNITS.fullmatch(line.text):
            return False
        values, words = _count_values_and_words(line.text)
        if values and not words and not has_known_heading(cells, self._layouts):
            return True
        return len(cells) == self._width and count_numbers(cells) >= self._expected_numbers

    def _is_numbered_header(self, cells: list[str]) -> bool:
        """Say whether these cells are the headings 0, 1, 2 and so on, which pandas writes by default.

        In the table of a polygon, the cells 0, 1, 2 could also be the three components of a step, so they
        count as data there. No other row could be mistaken for such headings.
        """
        has_index = cells[:1] == [""]  # pandas leaves the heading of its index empty.
        named = cells[1:] if has_index else cells
        if named[:1] != ["0"] or len(named) < 2 or named != [str(number) for number in range(len(named))]:
            return False
        # Only the layouts for loops have a first column that cannot be a logarithm.
        may_be_polygon = not self._layouts[0].columns[0].allows_logarithm
        may_be_step = may_be_polygon and len(named) == 3 and not has_index
        return not may_be_step

    def header_among(self, lines: list[Line]) -> tuple[Line | None, list[str]]:
        """Find the header among the lines above the rows, and return it with its headings, or (None, []).

        If no line names every required column, a line that merely looks like a header is returned. The caller
        then refuses the table, instead of ignoring that line.
        """
        short = [line for line in lines if len(line.text) <= _LONGEST_HEADER]
        splits = [(line, self._possible_splits(line)) for line in short]
        # A numbered list of headings may span several lines, so it is credited to the last line.
        numbered = numbered_headings([line.text for line in short])
        if len(numbered) == self._width:
            splits.append((short[-1], [numbered]))

        # First look for a line that names every required column.
        complete = []
        for line, ways in splits:
            texts = self._best_complete_split(ways)
            if texts:
                complete.append((line, texts))
        fitting = [(line, texts) for line, texts in complete if self._fits_width(texts)]
        for (line, texts), (other_line, other_texts) in pairwise(fitting):
            self._check_same_meaning(texts, other_texts, f"lines {line.number} and {other_line.number} are")
        if fitting:
            return fitting[-1]
        not_prose = [(line, texts) for line, texts in complete if not self._is_prose(texts)]
        if not_prose:
            return not_prose[-1]

        # Any line that names every required column has turned out to be a sentence. So look among the other
        # lines for an incomplete header.
        for line, ways in reversed(splits):
            is_sentence = any(line is each for each, _ in complete)
            if is_sentence:
                continue
            for texts in sorted(ways, key=self._fits_width, reverse=True):
                if self._looks_like_header(line, texts, is_last=line is lines[-1]):
                    return line, texts
        return None, []

    def _possible_splits(self, line: Line) -> list[list[str]]:
        return list(ways_to_split(line.text, self.separator, self._layouts))

    def _best_complete_split(self, ways: list[list[str]]) -> list[str]:
        """Return the best of the splits that name every required column, or [] if none does.

        The best split is the one whose number of headings is nearest to the width of a row, except that too
        few headings are always preferred to too many.
        """
        complete = [texts for texts in ways if header_of(texts, self._layouts)]

        def misfit(texts: list[str]) -> tuple[bool, int]:
            surplus = len(texts) - self._width
            return surplus > 0, abs(surplus)

        return min(complete, key=misfit, default=[])

    def _is_prose(self, texts: list[str]) -> bool:
        """Say whether these texts seem to be the words of a sentence.

        A common word is not evidence of a sentence if it is also a known heading, as "by" and "half" can be.
        """
        return any(_PROSE.search(text) and not has_known_heading([text], self._layouts) for text in texts)

    def _fits_width(self, texts: list[str]) -> bool:
        """Say whether there is a heading for each cell of a row, except perhaps for an index."""
        return len(texts) > 1 and self._width - len(texts) in (0, 1)

    def _looks_like_header(self, line: Line, texts: list[str], *, is_last: bool) -> bool:
        """Say whether these texts seem to be headings, although they do not name all the required columns.

        `is_last` says whether the line is the last one above the rows.
        """
        filled = [text for text in texts if text]
        known = sum(has_known_heading([text], self._layouts) for text in filled)
        is_prose = self._is_prose(texts)
        at_least_half_known = 2 * known >= len(filled)
        if known > 1 and (at_least_half_known or not is_prose):
            return True
        if not self._fits_width(texts):
            return False
        if are_placeholders(filled):
            return not line.is_comment or count_numbers(filled) == 0
        if len(filled) < 2 or count_numbers(filled):
            return False
        is_separated_like_a_row = not line.is_comment and self.separator and self.separator in line.text
        if is_separated_like_a_row:
            return len(texts) == self._width or known > 0
        return not is_prose and (known > 0 or (is_last and len(texts) == self._width))

    def units_in(self, line: Line, headings: list[str]) -> list[str]:
        """Return the unit of each heading if this line is a row of units, and otherwise []."""
        cells = cells_of(line.text, self.separator, min_cells=len(headings))
        if len(cells) != len(headings) or count_numbers(cells):
            return []
        # In a comment, every filled cell must look like a unit. In any other line, one such cell is enough.
        if line.is_comment and not all(_UNIT.fullmatch(cell) for cell in cells if cell):
            return []
        if not any(map(_UNIT.fullmatch, cells)) or self._best_complete_split(self._possible_splits(line)):
            return []
        # A pure number has no unit, which is written as [1], (1) or a dash.
        return ["" if cell in ("[1]", "(1)") else cell.strip("-()[]") for cell in cells]

    def is_note(self, line: Line, headings: list[str]) -> bool:
        """Say whether a line below the header is certainly not data.

        A repeat of the header counts as a note, and `InputError` is raised if it disagrees with `headings`.
        """
        # Skip the slow tests below for an ordinary row. A date such as 2020-01-31 also matches
        # `_ONLY_NUMBERS`, so the start of the line is searched for one with `_PROSE`.
        if not line.is_comment and _ONLY_NUMBERS.fullmatch(line.text) and not _PROSE.search(line.text[:12]):
            return False
        values, words = _count_values_and_words(line.text)
        cells = cells_of(line.text, self.separator)
        if values < self._expected_numbers and len(line.text) <= _LONGEST_HEADER:
            texts = self._best_complete_split(self._possible_splits(line))
            if texts and self._fits_width(texts):
                self._check_same_meaning(headings, texts, f"line {line.number} and the top of the table have")
                return True
        if line.is_comment:
            return True
        is_prose = bool(_PROSE.search(line.text))
        if not values:
            has_letters = bool(_LETTER.search(line.text))
            return is_prose or (len(cells) != self._width and has_letters)
        first_token = _TOKEN.findall(line.text)[0]
        if not words or number_in(first_token) is not None:
            return False
        # The line has both words and values. It may be a malformed row if it is laid out like one, and has at
        # least half of the numbers that a row should have.
        is_like_a_row = len(cells) == self._width or bool(self.separator)
        if is_like_a_row and 2 * count_numbers(cells) >= self._expected_numbers:
            return False
        return is_prose or 2 * values < self._expected_numbers

    def _check_same_meaning(self, texts: list[str], others: list[str], where: str) -> None:
        """Refuse two lists of headings unless they have the same meaning. `where` begins the message."""
        one, other = (header_of(each, self._layouts) for each in (texts, others))
        if not (one and other and one.meaning == other.meaning):
            raise InputError(f"{where} different headers. Give one header, above all the rows.")
