"""Parsing the options of sbatch by the same rules as sbatch itself."""

import re
import shlex
from collections.abc import Iterable
from itertools import takewhile

# A profile may not give these options. They would change how jobs are named, counted or logged, or what
# sbatch runs and prints.
_RESERVED = (
    *("job-name", "output", "error", "chdir", "array", "wait", "wrap"),
    *("quiet", "test-only", "help", "usage", "version"),
)
_RESERVED_LETTERS = "JoeDaWQhV"  # the short forms of those reserved options that have one
_SHORT_FLAGS = "HOsv"  # These short options take no value, so another option may follow in the same word.


def words(lines: Iterable[str]) -> list[str]:
    """Split lines into words as a shell would, and leave out comments."""
    return [word for line in lines for word in shlex.split(line, comments=True)]


def header(script: str) -> list[str]:
    """Return the lines of a script that come before its first command."""
    return list(takewhile(lambda line: not line or line.startswith("#"), script.split("\n")))


def script_options(script: str) -> list[str]:
    """Return the words of the #SBATCH lines in a script's header."""
    return words(line.removeprefix("#SBATCH") for line in header(script) if line.startswith("#SBATCH"))


def is_reserved(word: str) -> bool:
    """Say whether a word is an option that a profile may not give.

    Long options may be abbreviated, so any prefix of a reserved option is reserved too.
    """
    if word.startswith("--"):
        given, _, _ = word.removeprefix("--").partition("=")
        return any(name.startswith(given) for name in _RESERVED)
    return bool(re.match(f"-[{_SHORT_FLAGS}]*[{_RESERVED_LETTERS}]", word))


def clusters(options: list[str]) -> str | None:
    """Return the value of the last --clusters or -M among these options, or None."""
    value = None
    for word, next_word in zip(options, [*options[1:], ""], strict=False):
        # The value is either in the same word, as in --clusters=a and -Ma, or else in the next.
        match = re.fullmatch(f"--clusters?(?:=(.*))?|-[{_SHORT_FLAGS}]*M(.*)", word)
        if match:
            after_long_option, after_short_option = match.groups()
            value = after_long_option or after_short_option or next_word
    return value
