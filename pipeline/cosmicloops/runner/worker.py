"""What a worker does with any task, whatever job it is part of."""

from collections.abc import Callable
from typing import Any, NamedTuple

from cosmicloops.measures.lives import LifeSummary, Whose, follow_life
from cosmicloops.measures.subject import Subject
from cosmicloops.physics.evaporation.stages import USUAL_END
from cosmicloops.support.fingerprint import FINGERPRINT

NoteProgress = Callable[[float], None]  # It is given the share that is done, and may raise to end the task.


class Outcome(NamedTuple):
    """What a task gives back: what it has finished, and the lives that the rest needs, by their keys."""

    finished: list[Any]
    seconds: float
    wanted: dict[str, Whose]


def ignore_progress(done: float) -> None:
    """Let a task run to its end."""


def check_fingerprint(fingerprint: str) -> None:
    """Refuse a task from other code. A worker may have joined after the workers were checked."""
    if fingerprint != FINGERPRINT:
        raise RuntimeError(f"the worker has cosmicloops {FINGERPRINT}")


def life_of(first: Subject, whose: Whose, note_progress: NoteProgress = ignore_progress) -> LifeSummary:
    """Follow the life of a first loop, or of one of its daughters."""
    loop = first.find(whose)
    return follow_life(loop, first.settings.life_segments, lambda gone: note_progress(gone / USUAL_END))
