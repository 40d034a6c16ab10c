"""How results and options are shown to a person, in Python or at the command line."""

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
