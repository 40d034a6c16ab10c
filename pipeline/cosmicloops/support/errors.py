"""The errors and warnings that users are meant to read."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class CosmicLoopsError(Exception):
    """An error that you can fix. Its message names the cause, and says what to do.

    If the cause is a bad argument, config or file, the exception is also a `ValueError`.

    Examples
    --------
    >>> try:
    ...     cl.turok_loop(1.5)
    ... except cl.CosmicLoopsError as error:
    ...     print(error)
    alpha is 1.5; give a number from 0 to 1.
    """


class InputError(CosmicLoopsError, ValueError):
    """An error for a config, profile, loop or argument that cannot be used."""


class ClusterError(CosmicLoopsError):
    """A failure of a Dask cluster. `fault` says what went wrong, and `advice` says what to do about it.

    The two are kept apart, so that a caller can replace the advice if it knows more about the cause.
    """

    def __init__(self, fault: str, advice: str) -> None:
        super().__init__(fault, advice)
        self.fault = fault
        self.advice = advice

    def __str__(self) -> str:
        return f"{self.fault} {self.advice}"


class CosmicLoopsWarning(UserWarning):
    """A warning that a result needs care.

    For example, a sweep may be unfinished, or a list of crossings or cusps may not be provably complete.

    Examples
    --------
    The following turns every `CosmicLoopsWarning` inside the block into an error.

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
            f"Cannot write {path}: {error.strerror or error}. Fix that problem and "
            "run the same command again. Any results that were already saved are intact."
        ) from None


class Abandoned(Exception):
    """A task was abandoned, because its worker shut down while the task was running."""


class ChildKilled(Abandoned):
    """A task was lost, because another program killed the child process that was running it."""
