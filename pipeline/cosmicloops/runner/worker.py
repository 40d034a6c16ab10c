"""What a worker does with any task, whatever job it is part of."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from cosmicloops.clusters.children import Interrupted, call_in_child
from cosmicloops.measures.lives import LifeSummary, Whose, follow_life
from cosmicloops.measures.subject import Subject
from cosmicloops.support.errors import Abandoned
from cosmicloops.support.fingerprint import FINGERPRINT

Result = TypeVar("Result")


class Outcome(NamedTuple):
    """What a task gives back: what it has finished, and the lives that the rest needs, by their keys."""

    finished: list[Any]
    seconds: float
    wanted: dict[str, Whose]


def always() -> bool:
    return True


def check_fingerprint(fingerprint: str) -> None:
    """Refuse a task from other code. A worker may have joined after the workers were checked."""
    if fingerprint != FINGERPRINT:
        raise RuntimeError(f"the worker has cosmicloops {FINGERPRINT}")


def on_worker(function: Callable[..., Result], arguments: tuple[Any, ...], child: str) -> Result:
    """Call a function on a Dask worker, in the kind of child process that `child` names, if it names one.

    A function that runs in the worker's own thread is also given a way to ask whether it is still wanted.
    """
    from distributed import Status, get_worker

    worker = get_worker()

    def is_wanted() -> bool:
        return worker.status not in (Status.closing, Status.closed, Status.failed)

    if not child:
        return function(*arguments, is_wanted)
    try:
        return call_in_child(child, function, arguments, is_wanted)
    except Interrupted:
        raise Abandoned from None


def life_of(first: Subject, whose: Whose, is_wanted: Callable[[], bool] = always) -> LifeSummary:
    """Follow the life of a first loop, or of one of its daughters."""

    def check(_: float) -> None:
        if not is_wanted():
            raise Abandoned

    return follow_life(first.find(whose), first.settings.life_segments, check)
