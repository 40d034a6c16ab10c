"""How results and options are shown to a person, in Python or at the command line."""

from collections.abc import Callable
from contextvars import ContextVar

at_command_line = ContextVar("at_command_line", default=False)


class Text(str):
    """A string that a prompt or a notebook shows line by line, as `print` would."""

    def __repr__(self) -> str:
        return str(self)


def as_options(**values: object) -> str:
    """Write options as this user would type them: as flags at the command line, or as keywords in Python."""
    if not at_command_line.get():
        return ", ".join(f"{name}={value!r}" for name, value in values.items())
    options = []
    for name, value in values.items():
        flag = f"--{name.replace('_', '-')}"
        options.append(flag if value is True else f"{flag} {value}")
    return " ".join(options)


class Summary(Text):
    """A text that also has a short form, for a person at a terminal.

    `screen` gives that form, from the terminal's numbers of columns and lines.
    """

    screen: Callable[[int, int], str]


def with_screen(text: str, screen: Callable[[int, int], str]) -> Summary:
    summary = Summary(text)
    summary.screen = screen
    return summary
