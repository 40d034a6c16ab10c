"""The loop that hands out a sweep's tasks and saves what comes back."""

import time
from collections import defaultdict
from functools import lru_cache
from typing import Any, NamedTuple

from cosmicloops.clusters.base import Cluster
from cosmicloops.clusters.codecheck import imported_in_task
from cosmicloops.clusters.task_window import TaskWindow
from cosmicloops.config.parameters import describe_point
from cosmicloops.store.ledger import Ledger
from cosmicloops.store.writer import Batches
from cosmicloops.study.config import Config
from cosmicloops.support.display import as_options
from cosmicloops.support.fingerprint import FINGERPRINT
from cosmicloops.support.progress_display import Progress
from cosmicloops.support.signals import StopRequest
from cosmicloops.sweep.cut_tasks_at_blocks import TaskCutter
from cosmicloops.sweep.life_tasks import LifeQueue, LifeTask
from cosmicloops.sweep.result_saver import ResultSaver
from cosmicloops.sweep.tasks import Task, TaskSource
from cosmicloops.sweep.worker import describe_work, follow_on_worker, run_on_worker
from cosmicloops.usercode.error_location import UnfitSetting, UserCodeError

_SAVE_SECONDS = (1.0, 30.0)  # the least and the most time between saves
_SECONDS_FOR_A_LIFE = 1.0  # It is nominal, and is used only to choose the size of tasks.
_PAUSE_PER_SAVE_SECOND = 20  # so that a slow file system does not hold up the tasks


class PointWork(NamedTuple):
    """The work on one store. The config has just the harmonics to work on."""

    config: Config
    ledger: Ledger
    saver: ResultSaver


class Driver:
    def __init__(self, points: list[PointWork], cluster: Cluster) -> None:
        self._points, self._cluster = points, cluster
        self._source = TaskSource([(each.config, each.ledger) for each in points])
        self._lives = LifeQueue([each.saver.path for each in points], points[0].config.batch_size)
        self._window = TaskWindow[Task | LifeTask](cluster, self._call_of, self._describe, self._collect)
        self._unsaved: dict[int, list[Batches]] = defaultdict(list)
        # The text holds the user's code, which may be large, so only that of recent points is kept.
        self._work_at = lru_cache(16)(lambda point: describe_work(points[point].config))

    def run(self, stop: StopRequest, progress: Progress) -> None:
        source, size, next_save = self._source, self._points[0].config.batch_size, 0.0
        try:
            while source.missing:
                stop.raise_if_asked()
                threads, waiting_for = self._cluster.tend()
                progress.update(
                    (source.planned - source.missing) * size,
                    source.planned * size,
                    waiting_for,
                    self._lives.status,
                )
                if self._unsaved and time.monotonic() >= next_save:
                    began = time.monotonic()
                    self._save()
                    pause = _PAUSE_PER_SAVE_SECOND * (time.monotonic() - began)
                    next_save = time.monotonic() + min(max(pause, _SAVE_SECONDS[0]), _SAVE_SECONDS[1])
                self._window.feed(self._take, threads)
            progress.update(source.planned * size, source.planned * size, "")
        except UnfitSetting:
            raise
        except UserCodeError as error:
            raise UserCodeError(
                f"{error} Finished batches are saved: if the mend changes none of them, "
                f"run again with {as_options(accept_changed_code=True)}."
            ) from None
        finally:
            progress.close()
            self._save()
            self._lives.tidy()
            self._window.cancel()

    def _take(self, threads: int) -> Task | LifeTask | None:
        return self._lives.take() or self._source.take(threads)

    def _call_of(self, task: Task | LifeTask) -> tuple[Any, ...]:
        if isinstance(task, LifeTask):
            work = self._work_at(task.task.point)
            return (
                imported_in_task(follow_on_worker),
                FINGERPRINT,
                work,
                task.task.harmonic,
                tuple(task.wanted),
            )
        config, ledger, saver = self._points[task.point]
        return (
            imported_in_task(run_on_worker),
            FINGERPRINT,
            self._work_at(task.point),
            task.harmonic,
            TaskCutter(saver, ledger).cut(task),
            bool(ledger[task.harmonic].goal.relative_error),
            {each.key: each.probes.get(task.harmonic, ()) for each in config.functions},
            self._lives.held_for(task),
        )

    def _describe(self, task: Task | LifeTask) -> str:
        if isinstance(task, LifeTask):
            return f"a life in {self._describe(task.task)}"
        parameters = self._points[task.point].config.parameters
        return (
            f"batch {task.start} of harmonic {task.harmonic}"
            + f", with {describe_point(parameters)}" * bool(parameters)
        )

    def _collect(self, task: Task | LifeTask, result: Any) -> None:
        if isinstance(task, LifeTask):
            self._lives.note_done(task, result)
            return
        results, seconds, wanted = result
        if wanted:
            self._lives.ask(task, wanted)
        # Lives count toward the size of a task, so that no batch waits long for those of others.
        self._source.note_cost(task, seconds + _SECONDS_FOR_A_LIFE * len(wanted))
        for batches, stable in results:
            self._source.note_done(task.row, batches.start, batches.stop, stable)
            self._unsaved[task.point].append(batches)

    def _save(self) -> None:
        while self._unsaved:
            point, results = self._unsaved.popitem()
            self._points[point].saver.save(results)
            for each in results:
                self._lives.forget(point, each.harmonic, each.start, each.stop)
