"""The columns that a table should have, and the headings by which they are known."""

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
_MOST_WORDS = 4
_IGNORED = re.compile(r"\\(?:mathrm|text|rm|star|ast|left|right)|[\s_*∗⋆$\\{}()\[\]^,.:-]")
_GREEK = str.maketrans({"ρ": "rho", "σ": "sigma", "μ": "mu", "ε": "epsilon", "′": "'", "’": "'"})
_NAME_AND_UNIT = re.compile(r"(.+?)\s*[(\[/]\s*([^()\[\]]+?)\s*[)\]]?")
_INTRODUCTION = re.compile(r"^\W*(?:columns?|cols|fields|format|header|variables)\s*[:=]", re.IGNORECASE)
_WORD_WITH_UNIT = re.compile(r'"[^"]*"|[^\s(\[]*(?:\s*[(\[][^)\]]*[)\]]+|[^\s(\[])+')
_COLUMN_NUMBER = re.compile(r"(?:^|(?<=\s))(?:col(?:umn)?\s*)?[(\[]?(\d{1,2})[.:)\]](?!\d)", re.IGNORECASE)
_PLACEHOLDER = re.compile(r"(?:v|x|c|f|col|column|var|field)?[ _]?(\d{1,3})", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Column:
    """One column that a table should have.

    `spellings` is a regular expression for the column's other names, and `units` maps each unit to its size.
    The spellings and the units are written in the form that `squeezed` returns.

    The `kind` says what the values are. A count is a whole number from 1, and an amount is never negative, so
    either may be given as its logarithm. A length may be in any unit. A label is a or b. A flag that is left
    empty is 0.
    """

    name: str
    spellings: str
    kind: Literal["number", "count", "amount", "length", "label", "flag"] = "number"
    units: Mapping[str, float] = field(default_factory=dict)
    is_optional: bool = False

    @property
    def has_logarithm(self) -> bool:
        """Whether the values may be given as their logarithms."""
        return self.kind in ("count", "amount")

    @cached_property
    def pattern(self) -> re.Pattern[str]:
        """The regular expression for a squeezed heading: any logarithm, then a name, then any unit."""
        logarithm = "log10|log|lg|ln" if self.has_logarithm else ""
        units = "|".join(map(re.escape, self.units))
        return re.compile(
            f"(?P<logarithm>{logarithm})?"
            f"(?:(?P<own>{re.escape(squeezed(self.name))})|{self.spellings})"
            f"(?:(?:in|/)?(?P<unit>{units}))?"
        )


def counts_rows(column: np.ndarray) -> bool:
    """Say whether a column is an index from 0 or from 1. It may start again once, as for a second half."""
    is_jump = np.diff(column) != 1
    restarts = column[1:][is_jump]
    return column[0] in (0, 1) and restarts.tolist() in ([], [column[0]])


class Layout(NamedTuple):
    """One form of table. In a table with no header, the required columns come last, and in this order.

    `is_index` says whether a column that has no name, and stands before the others, can be skipped.
    """

    columns: tuple[Column, ...]
    needs_header: bool = False
    is_index: Callable[[np.ndarray], bool] = counts_rows

    @property
    def required(self) -> list[Column]:
        return [column for column in self.columns if not column.is_optional]

    @property
    def label(self) -> str:
        """The name of the column of labels, or "" if there is none."""
        return next((column.name for column in self.columns if column.kind == "label"), "")


class Heading(NamedTuple):
    """What one heading says: the place of its column, and how that column's values are written."""

    text: str
    place: int
    unit: str = ""
    logarithm: str = ""


class Header(NamedTuple):
    """The headings of a table that names all the required columns of a layout.

    `headings` is keyed by the name of the column. One column may have several headings.
    """

    layout: Layout
    headings: dict[str, list[Heading]]

    @property
    def meaning(self) -> dict[str, tuple[int, float, str]]:
        """The place, the size of the unit and the logarithm of each column.

        Two headers with the same meaning give the same numbers.
        """
        units = {column.name: column.units for column in self.layout.columns}
        meaning = {}
        for name, headings in self.headings.items():
            first = headings[0]
            unit_size = units[name].get(first.unit, 1.0)
            meaning[name] = (first.place, unit_size, first.logarithm)
        return meaning


@lru_cache(maxsize=1024)
def squeezed(text: str) -> str:
    """Reduce a heading to lower case, without spaces, brackets, stars or the commands of LaTeX."""
    # In lower case, meV would be the same as MeV, and MHz the same as mHz.
    plain = unicodedata.normalize("NFKC", text).replace("meV", "millieV").replace("MHz", "megaHz")
    return _IGNORED.sub("", plain.lower().translate(_GREEK))


def header_of(texts: list[str], layouts: Sequence[Layout]) -> Header | None:
    """Match these headings to the first layout whose required columns they all name."""
    return _header_of(tuple(texts), tuple(layouts))


@lru_cache(maxsize=256)
def _header_of(texts: tuple[str, ...], layouts: tuple[Layout, ...]) -> Header | None:
    for layout in layouts:
        found = {column.name: headings_of(column, texts) for column in layout.columns}
        missing = [column for column in layout.required if not found[column.name]]
        if not missing:
            return Header(layout, {name: each for name, each in found.items() if each})
        if len(missing) == 1:
            break  # This layout was meant, though a later one may need only some of its columns.
    return None


def headings_of(column: Column, texts: Sequence[str]) -> list[Heading]:
    """Find the headings of one column. If any has the column's own name, its other names do not count."""
    own: list[Heading] = []
    others: list[Heading] = []
    for place, text in enumerate(texts):
        if len(text) > _LONGEST_HEADING:
            continue
        unit = ""
        found = column.pattern.fullmatch(squeezed(text))
        if not found and column.kind == "length":
            name_and_unit = _NAME_AND_UNIT.fullmatch(text)
            if name_and_unit:
                name, unit = name_and_unit.groups()
                found = column.pattern.fullmatch(squeezed(name))
        if found:
            heading = Heading(text, place, found["unit"] or unit, found["logarithm"] or "")
            if found["own"]:
                own.append(heading)
            else:
                others.append(heading)
    return own or others


def names_any(texts: Sequence[str], layouts: Sequence[Layout]) -> bool:
    """Say whether any of these texts is a heading of some column of these layouts."""
    return any(headings_of(column, texts) for layout in layouts for column in layout.columns)


def are_placeholders(texts: Sequence[str]) -> bool:
    """Say whether headings only number their columns, as pandas does with 0, 1, 2 and R with V1, V2, V3."""
    found = [_PLACEHOLDER.fullmatch(text) for text in texts]
    numbers = [int(each[1]) for each in found if each]
    if not texts or len(numbers) != len(texts):
        return False
    return counts_rows(np.array(numbers))


def ways_to_split(line: str, separator: Separator, layouts: Sequence[Layout]) -> Iterator[list[str]]:
    """Yield each way in which a line may be split into headings.

    Other separators than the rows' are tried too, because a header in a comment often has its own.
    """
    line = _INTRODUCTION.sub("", line)
    if separator and separator in line.strip(f" {separator}"):
        yield cells_of(line, separator)
        return
    for mark in ",;\t|":
        if mark in line:
            yield cells_of(line, mark)
    yield re.split(r"\s{2,}", line.strip())
    line = re.sub(r" / ", "/", line)
    words = [word.strip('"') for word in _WORD_WITH_UNIT.findall(line)]
    yield list(_with_phrases_joined(tuple(words), tuple(layouts)))


@lru_cache(maxsize=256)
def _with_phrases_joined(words: tuple[str, ...], layouts: tuple[Layout, ...]) -> tuple[str, ...]:
    """Join the words that make one heading together, such as "T in GeV" or "log10 P_n".

    The result is cached, because this is slow and the files of a folder mostly begin with the same lines.
    """
    texts: list[str] = []
    while words:
        sizes = range(min(_MOST_WORDS, len(words)), 1, -1)
        size = next((size for size in sizes if _is_phrase(words[:size], layouts)), 1)
        texts.append(" ".join(words[:size]))
        words = words[size:]
    return tuple(texts)


def _is_phrase(words: Sequence[str], layouts: Sequence[Layout]) -> bool:
    """Say whether these words make one heading. "g T" does not, as each of its words is a heading."""
    are_two = names_any([" ".join(words[:-1])], layouts) and names_any(words[-1:], layouts)
    return names_any([" ".join(words)], layouts) and not are_two


def numbered_headings(lines: Sequence[str]) -> list[str]:
    """Gather the last list of the form "1. T  2. g", which may run over several lines."""
    texts: list[str] = []
    for line in lines:
        _, *parts = _COLUMN_NUMBER.split(line)
        for number, text in zip(parts[::2], parts[1::2], strict=True):
            if int(number) == 1:
                texts = []
            if int(number) == len(texts) + 1:
                texts.append(text.strip(" \t,;"))
    return texts
