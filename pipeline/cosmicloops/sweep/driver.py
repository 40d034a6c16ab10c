"""The loop that keeps a window of tasks in flight and saves what comes back."""

import operator
import time
from collections import Counter
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np
from distributed import KilledWorker

from cosmicloops.clusters.base import Cluster
from cosmicloops.clusters.codecheck import imported_in_task
from cosmicloops.store.ledger import Ledger
from cosmicloops.store.writer import Batches
from cosmicloops.study.config import Config
from cosmicloops.support.display import as_options
from cosmicloops.support.errors import CosmicLoopsError
from cosmicloops.support.fingerprint import FINGERPRINT
from cosmicloops.support.signals import StopRequest
from cosmicloops.sweep.batch import Abandoned
from cosmicloops.sweep.cut_tasks_at_blocks import TaskCutter
from cosmicloops.sweep.progress_display import Progress
from cosmicloops.sweep.result_saver import ResultSaver
from cosmicloops.sweep.tasks import Task, TaskSource
from cosmicloops.sweep.worker import describe_work, run_on_worker
from cosmicloops.usercode.error_location import UnfitSetting, Unrepeatable, UserCodeError

_TASKS_PER_THREAD = 3  # in flight, so that no thread waits while the driver writes
_SAVE_SECONDS = (1.0, 30.0)  # the least and the most time between saves
_PAUSE_PER_SAVE_SECOND = 20  # so that a slow file system does not hold up the tasks
_POLL_SECONDS = 0.2
_MOST_LOSSES = 10  # of one task, before it is blamed in place of its workers


class Driver:
    def __init__(self, config: Config, ledger: Ledger, store: ResultSaver, cluster: Cluster) -> None:
        self._config, self._ledger, self._store, self._cluster = config, ledger, store, cluster
        self._work, self._cutter = describe_work(config), TaskCutter(store, ledger)
        self._source = TaskSource(config, ledger)
        self._in_flight: dict[Future[Any], Task] = {}
        self._finished: SimpleQueue[Future[Any]] = SimpleQueue()
        self._losses: Counter[Task] = Counter()
        self._unsaved: list[Batches] = []

    def run(self, stop: StopRequest, progress: Progress) -> None:
        harmonics, size = self._config.harmonics, self._config.batch_size
        next_save = 0.0
        try:
            while self._ledger.missing(harmonics):
                stop.raise_if_asked()
                threads, waiting_for = self._cluster.tend()
                target = self._ledger.target(harmonics)
                progress.update((target - self._ledger.missing(harmonics)) * size, target * size, waiting_for)
                if self._unsaved and time.monotonic() >= next_save:
                    began = time.monotonic()
                    self._save()
                    pause = _PAUSE_PER_SAVE_SECOND * (time.monotonic() - began)
                    next_save = time.monotonic() + min(max(pause, _SAVE_SECONDS[0]), _SAVE_SECONDS[1])
                self._feed(max(1, threads), until=time.monotonic() + _POLL_SECONDS)
            progress.update(self._ledger.target(harmonics) * size, self._ledger.target(harmonics) * size, "")
        finally:
            progress.close()
            self._save()
            if self._cluster.client.status == "running":
                for future in self._in_flight:
                    future.cancel()

    def _feed(self, threads: int, until: float) -> None:
        """Nothing here costs more as the window grows. Results come first, as they set the tasks' sizes."""
        while (left := until - time.monotonic()) > 0:
            has_room = self._finished.empty() and len(self._in_flight) < _TASKS_PER_THREAD * threads
            if has_room and (task := self._source.take(threads)):
                self._submit(task)
            elif not self._in_flight:
                return
            else:
                with suppress(Empty):
                    self._collect(self._finished.get(timeout=left))

    def _submit(self, task: Task) -> None:
        counting = bool(self._ledger[task.harmonic].goal.relative_error)
        call = (
            imported_in_task(run_on_worker),
            FINGERPRINT,
            self._work,
            task.harmonic,
            self._cutter.cut(task),
            counting,
            {each.key: each.probes.get(task.harmonic, ()) for each in self._config.functions},
        )
        future = self._cluster.submit(operator.call, *call)
        self._in_flight[future] = task
        future.add_done_callback(self._finished.put)

    def _collect(self, future: Future[Any]) -> None:
        task = self._in_flight.pop(future)
        if future.cancelled() or isinstance(future.exception(), CancelledError | KilledWorker | Abandoned):
            self._losses[task] += 1
            if self._losses[task] > _MOST_LOSSES:
                raise CosmicLoopsError(
                    f"Workers keep dying on batch {task.start} of harmonic {task.harmonic}. "
                    "Look in their logs; give them "
                    "more memory or walltime, and run the same command again."
                )
            self._submit(task)
            return
        if isinstance(error := future.exception(), UnfitSetting | Unrepeatable):
            raise error
        if isinstance(error, UserCodeError):
            raise UserCodeError(
                f"{error} Finished batches are saved: if the mend changes none of them, "
                f"run again with {as_options(accept_changed_code=True)}."
            ) from None
        if error:
            raise CosmicLoopsError(
                f"Batch {task.start} of harmonic {task.harmonic} failed on a worker: "
                f"{type(error).__name__}: {error}. "
                f"Check that every worker has cosmicloops {FINGERPRINT}, and run the same command again."
            ) from error
        results, seconds = future.result()
        self._source.note_cost(task, seconds)
        for batches, stable in results:
            self._ledger[task.harmonic].record(
                batches.start, np.ones(batches.stop - batches.start, bool), stable
            )
            self._unsaved.append(batches)

    def _save(self) -> None:
        results, self._unsaved = self._unsaved, []
        self._store.save(results)
