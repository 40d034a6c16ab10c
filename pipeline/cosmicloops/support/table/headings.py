"""Describing the columns that a table should have, and recognising their headings.

A *heading* is the title of one column, and a *header* is the line that holds all the headings.
"""

import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

import numpy as np

from cosmicloops.support.table.cells import Separator, cells_of

_LONGEST_HEADING = 80
# Where only spaces separate the headings, one heading may have up to this many words.
_MAX_WORDS = 4
# These LaTeX commands, spaces and punctuation marks make no difference to the meaning of a heading.
_IGNORED = re.compile(r"\\(?:mathrm|text|rm|star|ast|left|right)|[\s_*∗⋆$\\{}()\[\]^,.:-]")
_GREEK = str.maketrans({"ρ": "rho", "σ": "sigma", "μ": "mu", "ε": "epsilon", "′": "'", "’": "'"})
# This splits a heading such as "x (cm)", "x [cm]" or "x/cm".
_NAME_AND_UNIT = re.compile(r"(.+?)\s*[(\[/]\s*([^()\[\]]+?)\s*[)\]]?")
# A header may begin with a word such as "Columns:", which is not a heading.
_INTRODUCTION = re.compile(r"^\W*(?:columns?|cols|fields|format|header|variables)\s*[:=]", re.IGNORECASE)
# This matches a quoted phrase, or a word together with any brackets after it, such as "T (GeV)".
_WORD_WITH_UNIT = re.compile(r'"[^"]*"|[^\s(\[]*(?:\s*[(\[][^)\]]*[)\]]+|[^\s(\[])+')
# This matches the number in a list of headings, such as "1.", "(2)" or "column 3:".
_COLUMN_NUMBER = re.compile(r"(?:^|(?<=\s))(?:col(?:umn)?\s*)?[(\[]?(\d{1,2})[.:)\]](?!\d)", re.IGNORECASE)
_PLACEHOLDER = re.compile(r"(?:v|x|c|f|col|column|var|field)?[ _]?(\d{1,3})", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Column:
    """One column that a table should have.

    `spellings` is a regular expression for the column's alternative names. `units` maps each accepted unit to
    the factor that converts it to the column's standard unit. Both the spellings and the units are written in
    the normalised form that `normalise_heading` returns.

    `kind` says what the values are. A "count" is a positive integer and an "amount" is never negative, so
    either may be given as its logarithm. A "length" may be in any unit. A "label" is a or b, and says which
    of a loop's two halves (its left-movers or its right-movers) the row belongs to. A "flag" is read as 0 if
    its cell is empty.
    """

    name: str
    spellings: str
    kind: Literal["number", "count", "amount", "length", "label", "flag"] = "number"
    units: Mapping[str, float] = field(default_factory=dict)
    is_optional: bool = False

    @property
    def allows_logarithm(self) -> bool:
        """Whether the values may be given as their logarithms."""
        return self.kind in ("count", "amount")

    @cached_property
    def pattern(self) -> re.Pattern[str]:
        """The pattern for a normalised heading: an optional logarithm, a name and an optional unit.

        The group "own" matches only if the heading uses the column's `name`, and not one of its `spellings`.
        """
        logarithm = "log10|log|lg|ln" if self.allows_logarithm else ""
        units = "|".join(map(re.escape, self.units))
        return re.compile(
            f"(?P<logarithm>{logarithm})?"
            f"(?:(?P<own>{re.escape(normalise_heading(self.name))})|{self.spellings})"
            f"(?:(?:in|/)?(?P<unit>{units}))?"
        )


def is_row_index(column: np.ndarray) -> bool:
    """Say whether a column numbers the rows consecutively, starting from 0 or 1.

    The numbering may restart once, as it does where the rows of a loop's second half begin.
    """
    is_jump = np.diff(column) != 1
    restarts = column[1:][is_jump]
    return column[0] in (0, 1) and restarts.tolist() in ([], [column[0]])


class Layout(NamedTuple):
    """The columns of one kind of table.

    If a table has no header, its last columns are taken to be the required columns, in the order given here.
    The function `is_index` takes the values of an unnamed column that precedes the others, and says whether
    that column is an index, which can be skipped.
    """

    columns: tuple[Column, ...]
    needs_header: bool = False
    is_index: Callable[[np.ndarray], bool] = is_row_index

    @property
    def required(self) -> list[Column]:
        return [column for column in self.columns if not column.is_optional]

    @property
    def label(self) -> str:
        """The name of the column of kind "label", or "" if there is none."""
        return next((column.name for column in self.columns if column.kind == "label"), "")


class Heading(NamedTuple):
    """One parsed heading.

    `place` is its position in the header, from 0. `unit` and `logarithm`, such as "log10", say how the
    column's values are written, and are "" if the heading does not mention them.
    """

    text: str
    place: int
    unit: str = ""
    logarithm: str = ""


class Header(NamedTuple):
    """The parsed headings of a table that has all the required columns of `layout`.

    `headings` is keyed by the name of the `Column`. Several headings may match one `Column`.
    """

    layout: Layout
    headings: dict[str, list[Heading]]

    @property
    def meaning(self) -> dict[str, tuple[int, float, str]]:
        """The position, the unit's conversion factor and the kind of logarithm of each column, by name.

        Two headers with the same meaning lead to the same numbers being read.
        """
        units = {column.name: column.units for column in self.layout.columns}
        meaning = {}
        for name, headings in self.headings.items():
            first = headings[0]
            unit_size = units[name].get(first.unit, 1.0)
            meaning[name] = (first.place, unit_size, first.logarithm)
        return meaning


@lru_cache(maxsize=1024)
def normalise_heading(text: str) -> str:
    """Normalise a heading to lower case, without spaces, brackets, stars or LaTeX commands."""
    # Spell out these prefixes first, as lower case would confuse meV with MeV, and MHz with mHz.
    plain = unicodedata.normalize("NFKC", text).replace("meV", "millieV").replace("MHz", "megaHz")
    return _IGNORED.sub("", plain.lower().translate(_GREEK))


def header_of(texts: list[str], layouts: Sequence[Layout]) -> Header | None:
    """Match these headings to the first layout that has all its required columns among them."""
    return _header_of(tuple(texts), tuple(layouts))


@lru_cache(maxsize=256)
def _header_of(texts: tuple[str, ...], layouts: tuple[Layout, ...]) -> Header | None:
    for layout in layouts:
        found = {column.name: headings_of(column, texts) for column in layout.columns}
        missing = [column for column in layout.required if not found[column.name]]
        if not missing:
            return Header(layout, {name: each for name, each in found.items() if each})
        if len(missing) == 1:
            # Only one column is missing, so the user probably meant this layout. Do not try later layouts,
            # which might match by using only some of the columns.
            break
    return None


def headings_of(column: Column, texts: Sequence[str]) -> list[Heading]:
    """Return the headings among `texts` that match a column.

    If any heading uses the column's own name, headings that use an alternative spelling are left out.
    """
    exact: list[Heading] = []
    alternative: list[Heading] = []
    for place, text in enumerate(texts):
        if len(text) > _LONGEST_HEADING:
            continue
        unit = ""
        match = column.pattern.fullmatch(normalise_heading(text))
        if not match and column.kind == "length":
            name_and_unit = _NAME_AND_UNIT.fullmatch(text)
            if name_and_unit:
                name, unit = name_and_unit.groups()
                match = column.pattern.fullmatch(normalise_heading(name))
        if match:
            heading = Heading(text, place, match["unit"] or unit, match["logarithm"] or "")
            if match["own"]:
                exact.append(heading)
            else:
                alternative.append(heading)
    return exact or alternative


def has_known_heading(texts: Sequence[str], layouts: Sequence[Layout]) -> bool:
    """Say whether any of these texts is a heading of some column of these layouts."""
    return any(headings_of(column, texts) for layout in layouts for column in layout.columns)


def are_placeholders(texts: Sequence[str]) -> bool:
    """Say whether headings only number their columns, as pandas does with 0, 1, 2 and R with V1, V2, V3."""
    matches = [_PLACEHOLDER.fullmatch(text) for text in texts]
    numbers = [int(each[1]) for each in matches if each]
    if not texts or len(numbers) != len(texts):
        return False
    return is_row_index(np.array(numbers))


def ways_to_split(line: str, separator: Separator, layouts: Sequence[Layout]) -> Iterator[list[str]]:
    """Yield each way in which a line may be split into headings.

    `separator` is the separator of the rows. If the line does not use it, other separators are tried, because
    a header in a comment is often separated differently from the rows.
    """
    line = _INTRODUCTION.sub("", line)
    if separator and separator in line.strip(f" {separator}"):
        yield cells_of(line, separator)
        return
    for mark in ",;\t|":
        if mark in line:
            yield cells_of(line, mark)
    # Try splitting at wide gaps, and then at any space that is not inside a heading.
    yield re.split(r"\s{2,}", line.strip())
    line = re.sub(r" / ", "/", line)
    words = [word.strip('"') for word in _WORD_WITH_UNIT.findall(line)]
    yield list(_with_phrases_joined(tuple(words), tuple(layouts)))


@lru_cache(maxsize=256)
def _with_phrases_joined(words: tuple[str, ...], layouts: tuple[Layout, ...]) -> tuple[str, ...]:
    """Join consecutive words that together form one heading, such as "T in GeV" or "log10 P_n".

    The result is cached, because this is slow and the files of a folder mostly begin with the same lines.
    """
    texts: list[str] = []
    while words:
        longest_first = range(min(_MAX_WORDS, len(words)), 1, -1)
        size = next((size for size in longest_first if _is_phrase(words[:size], layouts)), 1)
        texts.append(" ".join(words[:size]))
        words = words[size:]
    return tuple(texts)


def _is_phrase(words: Sequence[str], layouts: Sequence[Layout]) -> bool:
    """Say whether these words make one heading. "g T" does not, as each of its words is a heading."""

    def is_heading(phrase: Sequence[str]) -> bool:
        return has_known_heading([" ".join(phrase)], layouts)

    are_two_headings = is_heading(words[:-1]) and is_heading(words[-1:])
    return is_heading(words) and not are_two_headings


def numbered_headings(lines: Sequence[str]) -> list[str]:
    """Return the headings in the last list of the form "1. T 2. g", which may span several lines."""
    texts: list[str] = []
    for line in lines:
        _, *parts = _COLUMN_NUMBER.split(line)  # The parts alternate between a number and its heading.
        for number, text in zip(parts[::2], parts[1::2], strict=True):
            if int(number) == 1:
                texts = []
            if int(number) == len(texts) + 1:
                texts.append(text.strip(" \t,;"))
    return texts
