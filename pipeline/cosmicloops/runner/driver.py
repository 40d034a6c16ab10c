"""The driver's main loop, which hands out a job's tasks, and any lives that those tasks turn out to need.

A *life* is the simulated evaporation of one loop of string, and to *follow* a life is to compute it. Lives
are so expensive that an ordinary task never follows one. Instead, the task returns a list of the lives that
it needs. Each of those lives becomes a separate task, whose result is saved as soon as it arrives. When all
the lives have arrived, the original task is sent again.
"""

import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from cosmicloops.clusters.base import Cluster
from cosmicloops.clusters.census import ADVICE
from cosmicloops.clusters.codecheck import imported_in_task
from cosmicloops.clusters.window import TaskWindow
from cosmicloops.measures.lives import LifeSummary, LoopId
from cosmicloops.runner.worker import Outcome
from cosmicloops.support.fingerprint import FINGERPRINT
from cosmicloops.support.progress import Progress
from cosmicloops.support.signals import StopRequest

Task = TypeVar("Task", bound=Hashable)
# A call is a function for a worker to run, followed by its arguments. The driver puts two more arguments
# before those: the fingerprint that identifies the code's version, and the seconds of work that are left.
Call = tuple[Callable[..., Any], *tuple[Any, ...]]

# This nominal cost of a life decides only how large tasks are, and where they run.
SECONDS_FOR_A_LIFE = 1.0
# The interval before the next save is this many times as long as the last save took, so that a slow file
# system does not hold up the tasks. The interval is clipped to the two limits below.
_SAVE_INTERVAL_FACTOR = 20
_MIN_SAVE_INTERVAL = 1.0  # seconds
_MAX_SAVE_INTERVAL = 30.0  # seconds
# The *window* (clusters/window.py) keeps a limited number of tasks in flight, and fewer if they are long.
# While lives are outstanding, it is told that each task takes this many seconds. The window then submits only
# a few lives at a time, which matters because other tasks queue behind them.
_QUEUED_LIFE_SECONDS = 5.0
# The estimate of the work that remains is at most this many times the work that is done. The first tasks are
# tiny and are mostly overhead, so they would give too large an estimate.
_MAX_EXTRAPOLATION = 100
_CHILD_KILLED = (
    f"A worker's process was killed, as happens when memory runs out. Its task will be done again. {ADVICE}"
)


class Job(ABC, Generic[Task]):
    """Work that can be divided into tasks, and that knows how to save the results of those tasks."""

    @abstractmethod
    def progress(self) -> tuple[int, int]:
        """Return how many loops are done, and how many there are. The job is over when they are equal."""

    @abstractmethod
    def take(self, threads: int) -> Task | None:
        """Return a task that has not been handed out, if any. The cluster has `threads` threads in all."""

    @abstractmethod
    def describe(self, task: Task) -> str:
        """Return a phrase that identifies a task in a message."""

    @abstractmethod
    def call_of(self, task: Task) -> Call:
        """Return the call that computes a task's `Outcome`. Its arguments include the lives saved so far."""

    @abstractmethod
    def collect(self, task: Task, outcome: Outcome) -> Task:
        """Accept a task's results, and return the part of the task to send again once its lives arrive.

        The return value is ignored if the outcome asks for no lives.
        """

    @abstractmethod
    def call_of_life(self, task: Task, loop_id: LoopId) -> Call:
        """Return the call that follows a life that `task` needs. `loop_id` identifies the loop."""

    @abstractmethod
    def keep_life(self, task: Task, loop_id: LoopId, key: str, life: LifeSummary) -> None:
        """Save a life that `task` needs, so that the life is not lost if the driver is killed.

        `key` is the hash by which the life is looked up (see measures/lives.py).
        """

    def save(self) -> bool:
        """Write any results that are waiting, and say whether there were some."""
        return False


@dataclass(frozen=True)
class _LifeTask(Generic[Task]):
    """A task that follows one life, on behalf of the ordinary `task` that is waiting for that life."""

    task: Task
    loop_id: LoopId
    key: str


class Driver(Generic[Task]):
    """The state of one run of a job on a cluster."""

    def __init__(self, job: Job[Task], cluster: Cluster) -> None:
        self._job = job
        self._cluster = cluster
        self._window = TaskWindow[Task | _LifeTask[Task]](
            cluster, self._call_of, self._describe, self._collect
        )
        # This queue holds the lives to follow, and the tasks whose lives have all arrived.
        self._ready: deque[Task | _LifeTask[Task]] = deque()
        self._lives_outstanding: dict[Task, int] = {}  # the number of lives that each task still waits for
        self._lives_wanted = 0
        self._lives_done = 0
        self._task_seconds: float | None = None  # a moving average, or None until a task has returned
        self._seconds_spent = 0.0  # the workers' time on the loops and lives that this run has finished
        self._done_before, _ = job.progress()  # the number of loops that earlier runs finished
        self._notices_shown: set[str] = set()

    def run(self, stop: StopRequest, progress: Progress) -> None:
        """Hand out tasks and save their results until the job is done.

        Results that have arrived are saved even if the run is stopped or fails.
        """
        next_save = 0.0
        try:
            done, total = self._job.progress()
            while done < total:
                stop.raise_if_asked()
                census = self._cluster.tend()  # the present state of the workers
                self._say_once(progress, census.notices)
                progress.update(done, total, census.waiting_for, self._status())
                began = time.monotonic()
                if began >= next_save and self._job.save():
                    interval = _SAVE_INTERVAL_FACTOR * (time.monotonic() - began)
                    next_save = time.monotonic() + min(max(interval, _MIN_SAVE_INTERVAL), _MAX_SAVE_INTERVAL)
                task_seconds = _QUEUED_LIFE_SECONDS if self._lives_outstanding else self._task_seconds
                self._window.feed(self._take, census.threads, task_seconds)
                done, total = self._job.progress()
            progress.update(total, total, "")
        finally:
            progress.close()
            self._job.save()
            self._window.cancel()

    def _say_once(self, progress: Progress, notices: tuple[str, ...]) -> None:
        if self._window.killed_children:
            notices += (_CHILD_KILLED,)
        for notice in notices:
            if notice not in self._notices_shown:
                self._notices_shown.add(notice)
                progress.say(notice)

    def _status(self) -> str:
        if not self._lives_outstanding:
            return ""
        return f"{self._lives_done:,} of the {self._lives_wanted:,} lives found so far are done"

    def _seconds_left(self) -> float:
        """Return a rough estimate of the remaining work in core-seconds, or 0 if nothing has returned yet."""
        done, total = self._job.progress()
        for_loops = self._seconds_spent * (total - done) / max(1, done - self._done_before)
        for_lives = SECONDS_FOR_A_LIFE * (self._lives_wanted - self._lives_done)
        return min(for_loops, _MAX_EXTRAPOLATION * self._seconds_spent) + for_lives

    def _take(self, threads: int) -> Task | _LifeTask[Task] | None:
        return self._ready.popleft() if self._ready else self._job.take(threads)

    def _call_of(self, task: Task | _LifeTask[Task]) -> tuple[Any, ...]:
        if isinstance(task, _LifeTask):
            function, *arguments = self._job.call_of_life(task.task, task.loop_id)
        else:
            function, *arguments = self._job.call_of(task)
        return imported_in_task(function), FINGERPRINT, self._seconds_left(), *arguments

    def _describe(self, task: Task | _LifeTask[Task]) -> str:
        if isinstance(task, _LifeTask):
            return f"a life in {self._job.describe(task.task)}"
        return self._job.describe(task)

    def _collect(self, task: Task | _LifeTask[Task], result: Any) -> None:
        """Accept a result, which is a `LifeSummary` for a `_LifeTask` and otherwise an `Outcome`."""
        if isinstance(task, _LifeTask):
            self._note_life(task, result)
            return
        mean_so_far = self._task_seconds or result.seconds
        self._task_seconds = 0.75 * mean_so_far + 0.25 * result.seconds
        if not result.wanted:  # A task that wants lives will be sent again, and its time is counted then.
            self._seconds_spent += result.seconds
        unfinished = self._job.collect(task, result)
        if result.wanted:
            self._lives_outstanding[unfinished] = len(result.wanted)
            self._lives_wanted += len(result.wanted)
            self._ready.extend(_LifeTask(unfinished, loop_id, key) for key, loop_id in result.wanted.items())

    def _note_life(self, life_task: _LifeTask[Task], life: LifeSummary) -> None:
        """Save a life. If its task now has all its lives, put that task at the front of the queue."""
        self._job.keep_life(life_task.task, life_task.loop_id, life_task.key, life)
        self._lives_done += 1
        self._seconds_spent += SECONDS_FOR_A_LIFE
        self._lives_outstanding[life_task.task] -= 1
        if not self._lives_outstanding[life_task.task]:
            del self._lives_outstanding[life_task.task]
            self._ready.appendleft(life_task.task)
