"""Keeping a cluster's threads supplied with tasks, and resubmitting any task that is lost.

The *window* is the set of tasks that are *in flight*, which means submitted and not yet collected. A task is
*lost* if it is cancelled, or if the process that runs it dies or shuts down.
"""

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

# This many tasks are in flight for each thread, so that no thread is idle while the driver writes results.
_TASKS_PER_THREAD = 3
# Each task in flight uses some of the driver's memory, so their number is limited. The limit is exceeded only
# if that is needed to give each thread `_TASKS_PER_THREAD` tasks.
_MAX_QUEUED = 2000
# When the window is sized, a task is assumed to take at least this long. An adaptive cluster adds workers as
# tasks queue up. Very short tasks should not make it grow large, as the driver cannot keep many workers busy
# with such tasks.
_MIN_TASK_SECONDS = 0.1
_FEED_SECONDS = 0.2  # the longest that one call of `feed` goes on submitting and waiting
# If one task is lost more often than this, we assume that the task itself is killing its workers, and stop.
_MAX_LOSSES = 10


class TaskWindow(Generic[Task]):
    """The tasks that are in flight on one cluster.

    `call_of(task)` returns a tuple of the function to call and its arguments. `describe(task)` returns the
    task's name for an error message. `collect(task, result)` is called for each finished task.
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
        self.killed_children = 0  # the number of tasks lost because a worker's child process was killed

    def feed(self, take: Callable[[int], Task | None], threads: int, task_seconds: float | None) -> None:
        """Collect results and submit new tasks, for a fraction of a second.

        `take(threads)` returns the next task, or None if no task is ready. `threads` is the cluster's number
        of threads, and `task_seconds` is the typical duration of a task, or None if that is not yet known.
        Finished results are collected before more tasks are taken, because the results determine the sizes of
        later tasks.
        """
        threads = max(1, threads)
        window_size = self._window_size(threads, task_seconds)
        deadline = time.monotonic() + _FEED_SECONDS
        while True:
            seconds_left = deadline - time.monotonic()
            if seconds_left <= 0:
                return
            can_submit = self._finished.empty() and len(self._in_flight) < window_size
            task = take(threads) if can_submit else None
            if task:
                self._submit(task)
            elif not self._in_flight:
                return
            else:
                with suppress(Empty):
                    self._receive(self._finished.get(timeout=seconds_left))

    def cancel(self) -> None:
        if self._cluster.client.status == "running":
            for future in self._in_flight:
                future.cancel()

    def _window_size(self, threads: int, task_seconds: float | None) -> float:
        """Return how many tasks should be in flight. `task_seconds` is how long one takes, if known."""
        # The seconds of work to keep in flight for each thread. This is 0 unless the cluster may be adaptive.
        queue_seconds = self._cluster.queue_seconds
        # Submit only a few tasks until the first results show how long a task takes.
        if task_seconds is None:
            return _TASKS_PER_THREAD * threads if queue_seconds else threads
        tasks_to_fill_queue = threads * queue_seconds / max(task_seconds, _MIN_TASK_SECONDS)
        return max(_TASKS_PER_THREAD * threads, min(tasks_to_fill_queue, _MAX_QUEUED))

    def _submit(self, task: Task) -> None:
        future = self._cluster.submit(operator.call, *self._call_of(task))
        self._in_flight[future] = task
        future.add_done_callback(self._finished.put)

    def _receive(self, future: Future[Any]) -> None:
        """Handle a finished future: collect the result, resubmit a lost task, or raise the task's error."""
        task = self._in_flight.pop(future)
        error = CancelledError() if future.cancelled() else future.exception()
        if isinstance(error, CancelledError | KilledWorker | Abandoned):
            self._losses[task] += 1
            if isinstance(error, ChildKilled):
                self.killed_children += 1
            if self._losses[task] > _MAX_LOSSES:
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
