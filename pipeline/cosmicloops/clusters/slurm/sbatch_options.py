"""Options of sbatch, read as sbatch reads them."""

import re
import shlex
from collections.abc import Iterable
from itertools import takewhile

# Those that would change how jobs are named, counted or logged, or what sbatch runs and answers.
_RESERVED = (
    *("job-name", "output", "error", "chdir", "array", "wait", "wrap"),
    *("quiet", "test-only", "help", "usage", "version"),
)
_SHORT_FLAGS = "HOsv"  # these take no value, so another option may follow in the same word


def words(lines: Iterable[str]) -> list[str]:
    return [word for line in lines for word in shlex.split(line, comments=True)]


def header(script: str) -> list[str]:
    return list(takewhile(lambda line: not line or line.startswith("#"), script.split("\n")))


def of_script(script: str) -> list[str]:
    return words(line.removeprefix("#SBATCH") for line in header(script) if line.startswith("#SBATCH"))


def is_reserved(word: str) -> bool:
    """sbatch takes any beginning of a long option for the whole."""
    if word.startswith("--"):
        return any(name.startswith(word[2:].partition("=")[0]) for name in _RESERVED)
    return bool(re.match(f"-[{_SHORT_FLAGS}]*[JoeDaWQhV]", word))


def clusters(options: list[str]) -> str | None:
    found = None
    for word, following in zip(options, [*options[1:], ""], strict=False):
        if match := re.fullmatch(f"--clusters?(?:=(.*))?|-[{_SHORT_FLAGS}]*M(.*)", word):
            found = match[1] or match[2] or following
    return found
