"""The errors and warnings that users are meant to read."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class CosmicLoopsError(Exception):
    """Something that the user can mend. The message names the cause and the mend."""


class InputError(CosmicLoopsError, ValueError):
    """A config, profile, loop or argument that cannot be used."""


class CosmicLoopsWarning(UserWarning):
    """A result that is usable but not whole: a partial sweep, a damaged chunk, an unproved list."""


@contextmanager
def explaining_write_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise CosmicLoopsError(
            f"Cannot write {path}: {error.strerror or error}. What was saved is intact. "
            "Mend that and run the same command again."
        ) from None
