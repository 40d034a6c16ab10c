"""How results and options are shown to a person, in Python or at the command line."""

from collections.abc import Callable
from contextvars import ContextVar

# True if cosmicloops was started from the command line, and False if it was called from Python.
at_command_line = ContextVar("at_command_line", default=False)


class Text(str):
    """A string whose repr is its plain text, so that a prompt or a notebook shows it as `print` would."""

    def __repr__(self) -> str:
        return str(self)


def as_options(**values: object) -> str:
    """Format options as the user would type them: flags at the command line, or keywords in Python."""
    if not at_command_line.get():
        return ", ".join(f"{name}={value!r}" for name, value in values.items())
    options = []
    for name, value in values.items():
        flag = f"--{name.replace('_', '-')}"
        options.append(flag if value is True else f"{flag} {value}")
    return " ".join(options)


class Summary(Text):
    """A `Text` that also has a short form, which fits on one screen of a terminal.

    `screen(columns, lines)` returns the short form for a terminal of that size.
    """

    screen: Callable[[int, int], str]


def with_screen(text: str, screen: Callable[[int, int], str]) -> Summary:
    """Return `text` as a `Summary`, whose short form comes from the function `screen`."""
    summary = Summary(text)
    summary.screen = screen
    return summary
