"""Whether the processes of a Dask cluster run this code.

Each process is asked through `pkgutil.resolve_name`, which every Python has. A function of our own would fail
wherever the package is missing, or would travel as bytecode, which crashes another version of Python.
"""

from collections.abc import Callable, Mapping
from pkgutil import resolve_name
from typing import Any

from dask.task_spec import Task
from distributed import Client

from cosmicloops.support.errors import CosmicLoopsError
from cosmicloops.support.fingerprint import FINGERPRINT

_NAME = "cosmicloops.support.fingerprint:FINGERPRINT"
_ANSWER_SECONDS = 10
_MOST_LISTED = 10


def imported_in_task(function: Callable[..., Any]) -> Task:
    """Return a stand-in for `function` in a task, which imports the function on the worker.

    If the function itself were sent, it would kill a worker that cannot import it.
    """
    return Task(None, resolve_name, f"{function.__module__}:{function.__qualname__}")


def check_scheduler(client: Client) -> None:
    """Refuse a scheduler that has other code than ours."""
    try:
        answer = client.run_on_scheduler(resolve_name, _NAME)
    except Exception as error:  # Importing the package there may raise anything.
        answer = error
    _refuse_other_code({"the scheduler": answer})


def check_workers(client: Client, workers: list[str]) -> None:
    """Refuse workers that have other code than ours.

    A worker that is silent or has left is passed over, as each task checks the code again.
    """
    try:
        answers = client.run(
            resolve_name, _NAME, workers=workers, on_error="return", callback_timeout=_ANSWER_SECONDS
        )
    except TimeoutError:
        return
    _refuse_other_code(answers)


def _refuse_other_code(answers: Mapping[str, object]) -> None:
    wrong = [
        f"{process} {_describe(answer)}"
        for process, answer in answers.items()
        if answer != FINGERPRINT and not isinstance(answer, OSError)
    ]
    if wrong:
        more = f"; and {len(wrong) - _MOST_LISTED} more" if len(wrong) > _MOST_LISTED else ""
        raise CosmicLoopsError(
            f"The scheduler and every worker need cosmicloops {FINGERPRINT}, but "
            f"{'; '.join(wrong[:_MOST_LISTED])}{more}. Install the same code there and restart them."
        )


def _describe(answer: object) -> str:
    if isinstance(answer, str):
        return f"has version {answer}"
    if isinstance(answer, ImportError) and "cosmicloops.support" in str(answer):
        return "has an older version"
    return f"lacks the package ({answer!r})"
