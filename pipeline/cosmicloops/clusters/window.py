"""Keeping a cluster's threads supplied with tasks, and sending again any that are lost."""

import operator
import time
from collections import Counter
from collections.abc import Callable, Hashable
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, Generic, TypeVar

from distributed import KilledWorker

from cosmicloops.clusters.base import Cluster
from cosmicloops.support.errors import Abandoned, ChildKilled, ClusterError, CosmicLoopsError
from cosmicloops.support.fingerprint import FINGERPRINT

Task = TypeVar("Task", bound=Hashable)

# This many tasks are in flight for each thread, so that no thread waits while the driver writes.
_TASKS_PER_THREAD = 3
# Each task in flight uses some of the driver's memory. This limit holds unless the threads need more tasks.
_MOST_QUEUED = 2000
# A shorter task is counted as this long. A driver cannot keep many workers busy with very short tasks, so it
# should not ask an adaptive cluster for many.
_LEAST_TASK_SECONDS = 0.1
_FEED_SECONDS = 0.2
# If one task is lost more often than this, the task is blamed in place of its workers.
_MOST_LOSSES = 10


class TaskWindow(Generic[Task]):
    """The tasks that are in flight, which means that they have been sent and not yet collected.

    `call_of` gives a task's function and arguments, and `describe` names the task in a message. `collect` is
    called with each finished task and its result.
    """

    def __init__(
        self,
        cluster: Cluster,
        call_of: Callable[[Task], tuple[Any, ...]],
        describe: Callable[[Task], str],
        collect: Callable[[Task, Any], None],
    ) -> None:
        self._cluster = cluster
        self._call_of = call_of
        self._describe = describe
        self._collect = collect
        self._in_flight: dict[Future[Any], Task] = {}
        self._finished: SimpleQueue[Future[Any]] = SimpleQueue()
        self._losses: Counter[Task] = Counter()
        self.killed_children = 0

    def feed(self, take: Callable[[int], Task | None], threads: int, task_seconds: float | None) -> None:
        """Collect results and send new tasks, for a fraction of a second.

        `take` is given the number of threads, and returns the next task or None. Results are collected first,
        as they set the sizes of later tasks.
        """
        threads = max(1, threads)
        room = self._room(threads, task_seconds)
        until = time.monotonic() + _FEED_SECONDS
        while True:
            left = until - time.monotonic()
            if left <= 0:
                return
            has_room = self._finished.empty() and len(self._in_flight) < room
            task = take(threads) if has_room else None
            if task:
                self._submit(task)
            elif not self._in_flight:
                return
            else:
                with suppress(Empty):
                    self._receive(self._finished.get(timeout=left))

    def cancel(self) -> None:
        if self._cluster.client.status == "running":
            for future in self._in_flight:
                future.cancel()

    def _room(self, threads: int, task_seconds: float | None) -> float:
        """Return how many tasks should be in flight. `task_seconds` is how long one takes, if known."""
        queue_seconds = self._cluster.queue_seconds
        if task_seconds is None:  # Few are sent yet, as the first results show whether the job is long.
            return _TASKS_PER_THREAD * threads if queue_seconds else threads
        queued = threads * queue_seconds / max(task_seconds, _LEAST_TASK_SECONDS)
        return max(_TASKS_PER_THREAD * threads, min(queued, _MOST_QUEUED))

    def _submit(self, task: Task) -> None:
        future = self._cluster.submit(operator.call, *self._call_of(task))
        self._in_flight[future] = task
        future.add_done_callback(self._finished.put)

    def _receive(self, future: Future[Any]) -> None:
        """Collect a finished task's result, or send the task again if it was lost, or raise its error."""
        task = self._in_flight.pop(future)
        error = CancelledError() if future.cancelled() else future.exception()
        if isinstance(error, CancelledError | KilledWorker | Abandoned):
            self._losses[task] += 1
            if isinstance(error, ChildKilled):
                self.killed_children += 1
            if self._losses[task] > _MOST_LOSSES:
                raise ClusterError(
                    f"Workers keep dying on {self._describe(task)}. Look in their logs, as they may need "
                    "more memory or walltime.",
                    "Then run the same command again.",
                )
            self._submit(task)
        elif isinstance(error, CosmicLoopsError):
            raise error
        elif error:
            raise ClusterError(
                f"The task of {self._describe(task)} failed on a worker: {type(error).__name__}: {error}.",
                f"Check that every worker has cosmicloops {FINGERPRINT}, and run the same command again.",
            ) from error
        else:
            self._collect(task, future.result())
