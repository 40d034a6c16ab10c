"""The parts of a worker's code that are shared by every kind of job.

A *life* is the simulated evaporation of one loop. A task that needs lives asks the driver for them, and each
is then computed as a separate task (see driver.py).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from cosmicloops.measures.lives import LifeSummary, LoopId, follow_life
from cosmicloops.measures.subject import Subject
from cosmicloops.physics.evaporation.stages import DEFAULT_END
from cosmicloops.support.fingerprint import FINGERPRINT

# A task reports progress by calling a `NoteProgress` with the fraction of its work that is done. The callback
# may raise an exception to stop the task.
NoteProgress = Callable[[float], None]


class Outcome(NamedTuple):
    """What a task returns: its finished results, the time that it took, and the lives that it still needs."""

    finished: list[Any]
    seconds: float
    # This maps the key of each needed life (a hash, from measures/lives.py) to the loop whose life it is.
    wanted: dict[str, LoopId]


def ignore_progress(done: float) -> None:
    """Do nothing. This is the default `NoteProgress`, which never stops a task."""


def check_fingerprint(fingerprint: str) -> None:
    """Raise an error unless this worker's code is the driver's, whose version `fingerprint` identifies.

    All workers are checked when a run starts, but this worker may have joined the cluster later.
    """
    if fingerprint != FINGERPRINT:
        raise RuntimeError(f"the worker has cosmicloops {FINGERPRINT}")


def life_of(first: Subject, loop_id: LoopId, note_progress: NoteProgress = ignore_progress) -> LifeSummary:
    """Compute the life of the loop that `loop_id` identifies: the drawn loop `first`, or a daughter of it."""
    loop = first.find(loop_id)

    def on_progress(share_evaporated: float) -> None:
        # A life is followed only until the share `DEFAULT_END` of the mass has gone.
        note_progress(share_evaporated / DEFAULT_END)

    return follow_life(loop, first.settings.life_segments, on_progress)
