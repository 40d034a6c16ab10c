"""The errors and warnings that users are meant to read."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class CosmicLoopsError(Exception):
    """A mistake that you can mend. Its message names the cause, and says what to do.

    One that comes from a bad argument, config or file is also a `ValueError`.

    Examples
    --------
    >>> try:
    ...     cl.turok_loop(1.5)
    ... except cl.CosmicLoopsError as error:
    ...     print(error)
    alpha is 1.5; give a number from 0 to 1.
    """


class InputError(CosmicLoopsError, ValueError):
    """A config, profile, loop or argument that cannot be used."""


class ClusterError(CosmicLoopsError):
    """A fault of a Dask cluster, and the advice on how to mend it.

    The two are kept apart, so that a caller that knows more about the cause can replace the advice.
    """

    def __init__(self, fault: str, mend: str) -> None:
        super().__init__(fault, mend)
        self.fault = fault
        self.mend = mend

    def __str__(self) -> str:
        return f"{self.fault} {self.mend}"


class CosmicLoopsWarning(UserWarning):
    """A result that needs care, such as a partial sweep or a list that could not be proved whole.

    Examples
    --------
    This makes every such warning an error, inside the block.

    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=cl.CosmicLoopsWarning):
    ...     cusps = cl.find_cusps(cl.turok_loop(0.3, 2.0))
    """


@contextmanager
def explaining_write_errors(path: Path) -> Iterator[None]:
    """Turn an OSError inside the block into a message for the user, which says that writing `path` failed."""
    try:
        yield
    except OSError as error:
        raise CosmicLoopsError(
            f"Cannot write {path}: {error.strerror or error}. What was saved is intact. "
            "Mend that and run the same command again."
        ) from None


class Abandoned(Exception):
    """A task was given up, because its worker closed while it ran."""


class ChildKilled(Abandoned):
    """A task was lost, because another program killed the child process that was running it."""
