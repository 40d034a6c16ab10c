"""The short summary that is printed at the end of a run, and is fitted to one screen of the terminal."""

import textwrap
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from cosmicloops.reporting.content import (
    GAP,
    NO_BREAK_SPACE,
    Findings,
    Overview,
    bind_signs,
    column_widths,
    spaced_indices,
)

_MAX_WIDTH = 100  # characters. Longer lines of prose are hard to read.
_MIN_WIDTH = 40
_MIN_RESULT_ROWS = 3  # The overview may use this many rows, however many lines the caveats take.
_BLANK_LINES = 3  # One blank line separates each of the summary's four blocks from the next.
_PROMPT_LINES = 1


def screen_for(findings: Findings, page: Path) -> Callable[[int, int], str]:
    """Return a function that takes a terminal's numbers of columns and lines, and gives a summary that fits.

    The summary ends with `page`, which is the path of the report's web page.
    """
    # Keep the path as it is if the page is outside the working directory, or that directory was deleted.
    with suppress(ValueError, OSError):
        page = page.relative_to(Path.cwd())
    return partial(_screen, findings, f"Open {page} for all the figures and tables.")


def _screen(findings: Findings, last_line: str, columns: int, lines: int) -> str:
    """Return the findings as text that fits a terminal of this size, with one line to spare for the prompt.

    If the text is too long, the answers in `findings.dispensable` are dropped first, and then the last rows
    of the overview, which is the table of main results. Caveats are never dropped.
    """
    width = max(_MIN_WIDTH, min(_MAX_WIDTH, columns - 1))
    opening = [*_wrapped(findings.subject, width), *_wrapped(findings.size, width)]
    overview = findings.overview
    full_overview = _overview_lines(overview, width, max_lines=lines)
    # The last line is not wrapped, so that its path can be copied or clicked. The terminal will wrap it, so
    # count the lines that it will occupy.
    last_line_height = 1 + len(last_line) // max(1, columns)
    free_lines = lines - len(opening) - last_line_height - _BLANK_LINES - _PROMPT_LINES
    answers = list(findings.answers)
    caveats = [f"Caveat: {caveat}" for caveat in findings.caveats]
    for answer in findings.dispensable:
        if len(full_overview) + len(_paragraphs(answers + caveats, width)) > free_lines:
            answers.remove(answer)
    sentences = _paragraphs(answers + caveats, width)
    table = _overview_lines(overview, width, max_lines=free_lines - len(sentences))
    blocks = [opening, table, sentences, [last_line]]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _paragraphs(sentences: list[str], width: int) -> list[str]:
    return [line for sentence in sentences for line in _wrapped(sentence, width)]


def _wrapped(text: str, width: int) -> list[str]:
    """Wrap text into lines, without breaking at an = or ± sign or inside a command-line option."""
    text = bind_signs(text)
    lines = textwrap.wrap(text, width, subsequent_indent=GAP, break_on_hyphens=False, break_long_words=False)
    return [line.replace(NO_BREAK_SPACE, " ") for line in lines]


def _overview_lines(overview: Overview, width: int, max_lines: int) -> list[str]:
    """Return the title and the rows of an overview, in at most `max_lines` lines if possible."""
    lines = _wrapped(overview.title, width)
    results = overview.results
    max_rows = max(_MIN_RESULT_ROWS, max_lines - len(lines) - len(overview.header_rows))
    omission_note = []
    if len(results) > max_rows:
        results = results[: max_rows - 1]  # The note takes the last row.
        omission_note = [f"{GAP}and {len(overview.results) - len(results)} more, in the report"]
    return [*lines, *_widest_that_fits([*overview.header_rows, *results], width), *omission_note]


def _widest_that_fits(rows: list[list[str]], width: int) -> list[str]:
    """Lay out the rows with as many columns of values as fit in `width`, but with at least one."""
    column_count = len(rows[0]) - 1  # The first cell of a row is its label.
    lines: list[str] = []
    for count in range(column_count, 0, -1):
        shown = spaced_indices(column_count, count)
        shorter_rows = [[label, *(cells[column] for column in shown)] for label, *cells in rows]
        lines = _format_rows(shorter_rows)
        if max(map(len, lines)) <= width:
            break
    return lines


def _format_rows(rows: list[list[str]]) -> list[str]:
    """Return a line for each row, with the label aligned to the left and the values to the right."""
    label_width, *widths = column_widths(rows)
    lines = []
    for label, *cells in rows:
        values = [cell.rjust(width) for cell, width in zip(cells, widths, strict=True)]
        lines.append(GAP + GAP.join([label.ljust(label_width), *values]))
    return lines
