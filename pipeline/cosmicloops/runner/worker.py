"""What a worker does with any task, whatever job it is part of."""

from collections.abc import Callable
from typing import Any, NamedTuple

from cosmicloops.measures.lives import LifeSummary, Whose, follow_life
from cosmicloops.measures.subject import Subject
from cosmicloops.physics.evaporation.stages import USUAL_END
from cosmicloops.support.fingerprint import FINGERPRINT

# A task calls such a function with the share of its work that is done. It may raise to end the task.
NoteProgress = Callable[[float], None]


class Outcome(NamedTuple):
    """What a task gives back: its finished results, the time it took, and the lives that it still wants."""

    finished: list[Any]
    seconds: float
    wanted: dict[str, Whose]  # by the key of each life


def ignore_progress(done: float) -> None:
    """Let a task run to its end."""


def check_fingerprint(fingerprint: str) -> None:
    """Raise an error if the driver has another version of the code than this worker.

    The workers are checked at the start, but this one may have joined later.
    """
    if fingerprint != FINGERPRINT:
        raise RuntimeError(f"the worker has cosmicloops {FINGERPRINT}")


def life_of(first: Subject, whose: Whose, note_progress: NoteProgress = ignore_progress) -> LifeSummary:
    """Follow the life of a first loop, or of one of its daughters."""
    loop = first.find(whose)
    return follow_life(loop, first.settings.life_segments, lambda gone: note_progress(gone / USUAL_END))
