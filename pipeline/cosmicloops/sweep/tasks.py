"""Dividing the batches that a sweep needs into tasks for the workers.

A *point* is one combination of a scan's parameters, and a plain sweep has only one. Each point has a *ledger*
(store/ledger.py), which says which batches are done. It also has each harmonic's *target*, the number of
batches that are known so far to be needed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosmicloops.store.format import batches_per_block
from cosmicloops.store.ledger import Ledger
from cosmicloops.study.config import Config

# If a sweep is within the next two limits, each task has one batch. The tasks are then still too few to put
# much load on Dask's scheduler.
SMALL_SWEEP = 500  # batches
_SHORT_SWEEP_SECONDS = 10.0
_MIN_TASK_SECONDS = 1.0
_MAX_TASK_SECONDS = 120.0  # This limits the work that is lost when a worker is killed.
# Each task costs Dask's scheduler 2 ms. If a task's duration is this time multiplied by the number of threads
# in the cluster, the scheduler is busy for only a tenth of the time.
_TASK_SECONDS_PER_THREAD = 0.02
# A task's size is limited to this multiple of the number of batches that were recently timed. A small sample
# may contain no stable loop, and so make batches seem cheaper than they are.
_MAX_GROWTH = 200
# Tasks shrink near the end of the sweep, so that the missing batches still make this many for every thread.
_MIN_TASKS_PER_THREAD = 3


class Row(NamedTuple):
    """One harmonic of one point. `point` is an index into the list of points."""

    point: int
    harmonic: int


class Task(NamedTuple):
    """The batches from `start` to `stop` of one harmonic of one point."""

    point: int
    harmonic: int
    start: int
    stop: int

    @property
    def row(self) -> Row:
        return Row(self.point, self.harmonic)


def batches_per_task(config: Config, batch_seconds: float | None, planned: int, threads: int) -> int:
    """Return how many batches a task should have, in a sweep of `planned` batches.

    `batch_seconds` is the time that one batch takes, or None if that is not yet known.
    """
    if config.batches_per_task:
        return min(config.batches_per_task, batches_per_block(config))
    if batch_seconds is None:
        return 1
    if planned <= SMALL_SWEEP and planned * batch_seconds <= _SHORT_SWEEP_SECONDS:
        return 1
    return max(1, int(task_seconds(threads) / batch_seconds))


def task_seconds(threads: float) -> float:
    """Return how long a task should take, on a cluster with this many threads."""
    return min(max(_MIN_TASK_SECONDS, _TASK_SECONDS_PER_THREAD * threads), _MAX_TASK_SECONDS)


class TaskSource:
    """A supply of tasks, which hands out each missing batch once.

    The size of a task is chosen from the measured cost of earlier tasks, and never affects the results.
    `planned` is the number of batches that all the points need in total, and `missing` is how many of those
    are not done.
    """

    def __init__(self, points: Sequence[tuple[Config, Ledger]]) -> None:
        self._config, _ = points[0]  # The points agree in all that decides the size of a task.
        self._ledgers = {
            Row(point, harmonic): store_ledger[harmonic]
            for point, (config, store_ledger) in enumerate(points)
            for harmonic in config.harmonics
        }
        self._next_batch = dict.fromkeys(self._ledgers, 0)
        # This is an ordered set of the rows that may have batches to hand out.
        self._waiting = dict.fromkeys(self._ledgers)
        # For each row, this has the sums (seconds, batches) over its finished tasks. Both sums are halved
        # before each task is added, so that recent tasks count most.
        self._costs: dict[Row, tuple[float, float]] = {}
        # These rows have had a task handed out but none returned, so their cost per batch is not yet known.
        self._awaiting_first_timing: set[Row] = set()
        self.planned = sum(ledger.target for ledger in self._ledgers.values())
        self.missing = sum(ledger.missing for ledger in self._ledgers.values())

    def note_done(self, row: Row, start: int, stop: int, stable: np.ndarray | None) -> None:
        """Record that the batches from `start` to `stop` are done.

        If the config sets a `relative_error`, `stable` has these batches' counts of stable loops. The row's
        target then grows if its error is still too large.
        """
        ledger = self._ledgers[row]
        old_target = ledger.target
        old_missing = ledger.missing
        ledger.record(start, done=np.ones(stop - start, bool), stable=stable)
        self.planned += ledger.target - old_target
        self.missing += ledger.missing - old_missing
        if ledger.target > old_target:
            self._waiting[row] = None

    def note_cost(self, task: Task, seconds: float) -> None:
        old_seconds, old_batches = self._costs.get(task.row, (0, 0))
        self._costs[task.row] = (old_seconds / 2 + seconds, old_batches / 2 + task.stop - task.start)
        self._awaiting_first_timing.discard(task.row)

    def take(self, threads: int) -> Task | None:
        """Return the next task, or None if every batch has been handed out.

        A row that is waiting for its first timing is chosen only if no other row has batches to hand out.
        """
        while self._waiting:
            first_row = next(iter(self._waiting))
            preferred_rows = (each for each in self._waiting if each not in self._awaiting_first_timing)
            row = next(preferred_rows, first_row)
            task = self._take_from(row, threads)
            if task:
                if row not in self._costs:
                    self._awaiting_first_timing.add(row)
                return task
            del self._waiting[row]
        return None

    def _take_from(self, row: Row, threads: int) -> Task | None:
        """Return a task for the next run of missing batches in a row, or None if there is none."""
        ledger = self._ledgers[row]
        start = self._next_batch[row]
        start += _count_leading(ledger.done[start : ledger.target], value=True)  # Skip what is done.
        block_size = batches_per_block(self._config)
        stop = start + self._size(row, threads)
        if stop // block_size > start // block_size:
            # End at the boundary of a block (the batches that share a chunk file). The driver can write a
            # whole block as it arrives, without decompressing it and merging it with the stored chunk.
            stop -= stop % block_size
        # End early at the target, or at the first batch that is already done.
        stop = start + _count_leading(ledger.done[start : min(stop, ledger.target)], value=False)
        self._next_batch[row] = stop
        return Task(*row, start, stop) if stop > start else None

    def _size(self, row: Row, threads: int) -> int:
        """Return how many batches the next task of a row should have."""
        config = self._config
        seconds, timed_batches = self._costs.get(row, (0, 0))
        batch_seconds = seconds / timed_batches if seconds else None
        size = batches_per_task(config, batch_seconds, self.planned, threads)
        if config.batches_per_task:
            return size
        fair_share = self.missing // (_MIN_TASKS_PER_THREAD * threads)
        return max(1, min(size, int(_MAX_GROWTH * timed_batches), fair_share))


def _count_leading(flags: np.ndarray, value: bool) -> int:
    """Return how many consecutive elements at the start of `flags` equal `value`."""
    if not len(flags):
        return 0
    # This finds the first flag that differs from `value`, but gives 0 if there is none.
    first_other = int(flags.argmin() if value else flags.argmax())
    return len(flags) if flags[first_other] == value else first_other
