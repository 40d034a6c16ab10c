"""The one screen with which a run ends on a terminal."""

import textwrap
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from cosmicloops.reporting.content import (
    BOUND_SPACE,
    Findings,
    Overview,
    bind_signs,
    column_widths,
    spread_evenly,
)

_WIDEST = 100  # Longer lines of prose are hard to read.
_NARROWEST = 40
_FEWEST_RESULTS = 3  # These rows are shown however little room the caveats leave.
_BLANK_LINES = 3  # These part the four blocks of a screen.
_GAP = "  "


def screen_for(findings: Findings, page: Path) -> Callable[[int, int], str]:
    """Return a function that gives the screen for a terminal's size. The screen ends with the page's path."""
    with suppress(ValueError, OSError):  # The page is elsewhere, or the working folder has gone.
        page = page.relative_to(Path.cwd())
    return partial(_screen, findings, f"Open {page} for all the figures and tables.")


def _screen(findings: Findings, ending: str, columns: int, lines: int) -> str:
    """Return the findings as text that fits a terminal of this size, with one line to spare for the prompt.

    To fit, the dispensable answers go first, and then the last rows of the overview. No caveat is ever cut.
    """
    width = max(_NARROWEST, min(_WIDEST, columns - 1))
    opening = [*_wrapped(findings.subject, width), *_wrapped(findings.size, width)]
    overview = findings.overview
    whole_overview = _overview_lines(overview, width, room=lines)
    # A path is not wrapped, so that it can be copied or clicked. The terminal then breaks it for us.
    ending_lines = 1 + len(ending) // max(1, columns)
    room = lines - len(opening) - ending_lines - _BLANK_LINES - 1
    answers = list(findings.answers)
    caveats = [f"Caveat: {caveat}" for caveat in findings.caveats]
    for answer in findings.dispensable:
        if len(whole_overview) + len(_paragraphs(answers + caveats, width)) > room:
            answers.remove(answer)
    sentences = _paragraphs(answers + caveats, width)
    table = _overview_lines(overview, width, room - len(sentences))
    blocks = [opening, table, sentences, [ending]]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _paragraphs(sentences: list[str], width: int) -> list[str]:
    return [line for sentence in sentences for line in _wrapped(sentence, width)]


def _wrapped(text: str, width: int) -> list[str]:
    """Break a text into lines, but never inside an equation, a value with its error, or an option."""
    text = bind_signs(text)
    lines = textwrap.wrap(text, width, subsequent_indent=_GAP, break_on_hyphens=False, break_long_words=False)
    return [line.replace(BOUND_SPACE, " ") for line in lines]


def _overview_lines(overview: Overview, width: int, room: int) -> list[str]:
    """Return the title and the rows of an overview, in at most `room` lines if that can be done."""
    lines = _wrapped(overview.title, width)
    results = overview.results
    most = max(_FEWEST_RESULTS, room - len(lines) - len(overview.places))
    ending = []
    if len(results) > most:
        results = results[: most - 1]
        ending = [f"{_GAP}and {len(overview.results) - len(results)} more, in the report"]
    return [*lines, *_widest_that_fits([*overview.places, *results], width), *ending]


def _widest_that_fits(rows: list[list[str]], width: int) -> list[str]:
    """Lay out the rows with as many of their places as the width allows, and with at least one."""
    places = len(rows[0]) - 1
    lines: list[str] = []
    for count in range(places, 0, -1):
        shown = spread_evenly(places, count)
        lines = _laid_out([[label, *(cells[place] for place in shown)] for label, *cells in rows])
        if max(map(len, lines)) <= width:
            break
    return lines


def _laid_out(rows: list[list[str]]) -> list[str]:
    label_width, *widths = column_widths(rows)
    lines = []
    for label, *cells in rows:
        values = [cell.rjust(width) for cell, width in zip(cells, widths, strict=True)]
        lines.append(_GAP + _GAP.join([label.ljust(label_width), *values]))
    return lines
