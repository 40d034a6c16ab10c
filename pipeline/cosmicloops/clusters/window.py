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

_TASKS_PER_THREAD = 3  # in flight, so that no thread waits while the driver writes
_MOST_QUEUED = 2000  # unless the threads need more; each takes the driver some memory
_LEAST_TASK_SECONDS = 0.1  # A driver cannot keep many workers busy with shorter tasks, so it asks for few.
_FEED_SECONDS = 0.2
_MOST_LOSSES = 10  # of one task, before it is blamed in place of its workers


class TaskWindow(Generic[Task]):
    """`call_of` gives a task's function and arguments, `describe` names it in a message, and `collect` is
    given the task with its result.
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
        """Work for a moment. Results come first, as they set the sizes of later tasks."""
        threads = max(1, threads)
        room = self._room(threads, task_seconds)
        until = time.monotonic() + _FEED_SECONDS
        while (left := until - time.monotonic()) > 0:
            has_room = self._finished.empty() and len(self._in_flight) < room
            if has_room and (task := take(threads)):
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
        """Return how many tasks should be in flight, given how long one takes, if that is known yet."""
        queue_seconds = self._cluster.queue_seconds
        if task_seconds is None:  # The first results tell later tasks whether the job is long.
            return _TASKS_PER_THREAD * threads if queue_seconds else threads
        queued = threads * queue_seconds / max(task_seconds, _LEAST_TASK_SECONDS)
        return max(_TASKS_PER_THREAD * threads, min(queued, _MOST_QUEUED))

    def _submit(self, task: Task) -> None:
        future = self._cluster.submit(operator.call, *self._call_of(task))
        self._in_flight[future] = task
        future.add_done_callback(self._finished.put)

    def _receive(self, future: Future[Any]) -> None:
        task = self._in_flight.pop(future)
        if future.cancelled() or isinstance(future.exception(), CancelledError | KilledWorker | Abandoned):
            self._losses[task] += 1
            if not future.cancelled() and isinstance(future.exception(), ChildKilled):
                self.killed_children += 1
            if self._losses[task] > _MOST_LOSSES:
                raise ClusterError(
                    f"Workers keep dying on {self._describe(task)}. Look in their logs, as they may need "
                    "more memory or walltime.",
                    "Then run the same command again.",
                )
            self._submit(task)
        elif isinstance(error := future.exception(), CosmicLoopsError):
            raise error
        elif error:
            raise ClusterError(
                f"The task of {self._describe(task)} failed on a worker: {type(error).__name__}: {error}.",
                f"Check that every worker has cosmicloops {FINGERPRINT}, and run the same command again.",
            ) from error
        else:
            self._collect(task, future.result())
