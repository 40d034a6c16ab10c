"""Checking that every process of a Dask cluster has the same cosmicloops source as the driver.

A process's `FINGERPRINT` identifies its copy of the source (see `support/fingerprint.py`). We read it by
having the process call `pkgutil.resolve_name`, which is in the standard library. A function of our own could
not be used. If it were sent by name, it would fail wherever the package is missing. If it were sent as
bytecode, it would crash a different version of Python.
"""

from collections.abc import Callable, Mapping
from pkgutil import resolve_name
from typing import Any

from dask.task_spec import Task
from distributed import Client

from cosmicloops.support.errors import CosmicLoopsError
from cosmicloops.support.fingerprint import FINGERPRINT

_FINGERPRINT_NAME = "cosmicloops.support.fingerprint:FINGERPRINT"
_ANSWER_SECONDS = 10
_MAX_LISTED = 10


def imported_in_task(function: Callable[..., Any]) -> Task:
    """Return a placeholder for `function` in a Dask task. The worker imports the function when the task runs.

    If the function itself were sent, unpickling it would kill any worker that cannot import it.
    """
    # The first argument is the key, which a task inside another task does not need.
    return Task(None, resolve_name, f"{function.__module__}:{function.__qualname__}")


def check_scheduler(client: Client) -> None:
    """Raise an error if the Dask scheduler's copy of cosmicloops is missing or differs from ours."""
    try:
        answer = client.run_on_scheduler(resolve_name, _FINGERPRINT_NAME)
    except Exception as error:  # Importing the package there may raise anything.
        answer = error
    _check_fingerprints({"the scheduler": answer})


def check_workers(client: Client, workers: list[str]) -> None:
    """Raise an error if cosmicloops is missing on any of these workers, or differs from our copy.

    A worker that does not answer or has disconnected is skipped. That is safe, because every task checks the
    fingerprint again.
    """
    try:
        answers = client.run(
            resolve_name,
            _FINGERPRINT_NAME,
            workers=workers,
            on_error="return",
            callback_timeout=_ANSWER_SECONDS,
        )
    except TimeoutError:
        return
    _check_fingerprints(answers)


def _check_fingerprints(answers: Mapping[str, object]) -> None:
    """Raise an error that lists the processes whose answer is not our fingerprint.

    `answers` maps each process to its fingerprint, or to the exception raised in asking for it. An OSError is
    ignored, as it means only that the process could not be reached.
    """
    wrong = [
        f"{process} {_describe(answer)}"
        for process, answer in answers.items()
        if answer != FINGERPRINT and not isinstance(answer, OSError)
    ]
    if wrong:
        more = f"; and {len(wrong) - _MAX_LISTED} more" if len(wrong) > _MAX_LISTED else ""
        raise CosmicLoopsError(
            f"The scheduler and every worker need cosmicloops {FINGERPRINT}, but "
            f"{'; '.join(wrong[:_MAX_LISTED])}{more}. Install the same code there and restart them."
        )


def _describe(answer: object) -> str:
    if isinstance(answer, str):
        return f"has version {answer}"
    if isinstance(answer, ImportError) and "cosmicloops.support" in str(answer):
        # The package was found, but it is too old to have the module that holds the fingerprint.
        return "has an older version"
    return f"lacks the package ({answer!r})"
