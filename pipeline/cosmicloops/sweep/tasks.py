"""Cutting the batches that a sweep needs into tasks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosmicloops.store.format import batches_per_block
from cosmicloops.store.ledger import Ledger
from cosmicloops.study.config import Config

# A sweep of up to this many batches and seconds has one batch in each task, as so few tasks cost the
# scheduler little.
SMALL_SWEEP = 500
_SHORT_SWEEP = 10.0
_LEAST_TASK_SECONDS = 1.0
_MOST_TASK_SECONDS = 120.0  # A worker that is killed loses the task that it had.
_TASK_SECONDS_PER_THREAD = 0.02  # A task costs the scheduler 2 ms, so this keeps it nine-tenths idle.
# A few batches may hold no stable loop, and look cheaper than they are, so tasks grow by steps.
_MOST_GROWTH = 200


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
    if batch_seconds is None or (planned <= SMALL_SWEEP and planned * batch_seconds <= _SHORT_SWEEP):
        return 1
    return max(1, int(task_seconds(threads) / batch_seconds))


def task_seconds(threads: float) -> float:
    """Return how long a task should take, on a cluster with this many threads."""
    return min(max(_LEAST_TASK_SECONDS, _TASK_SECONDS_PER_THREAD * threads), _MOST_TASK_SECONDS)


class TaskSource:
    """A supply of tasks, which hands out each missing batch once.

    The sizes of the tasks follow the measured cost, and never affect the results. `planned` and `missing`
    count the batches of all the points.
    """

    def __init__(self, points: Sequence[tuple[Config, Ledger]]) -> None:
        self._config, _ = points[0]  # The points agree in all that decides the size of a task.
        self._entries = {
            Row(point, n): ledger[n]
            for point, (config, ledger) in enumerate(points)
            for n in config.harmonics
        }
        self._next_batch = dict.fromkeys(self._entries, 0)
        # This is an ordered set of the rows that may have batches to hand out.
        self._waiting = dict.fromkeys(self._entries)
        # This has the total seconds and batches of each row's tasks, in which recent tasks count most.
        self._costs: dict[Row, tuple[float, float]] = {}
        # The first task of each of these rows is still out, so its cost is not known.
        self._probing: set[Row] = set()
        self.planned = sum(entry.target for entry in self._entries.values())
        self.missing = sum(entry.missing for entry in self._entries.values())

    def note_done(self, row: Row, start: int, stop: int, stable: np.ndarray | None) -> None:
        """Note that these batches are done. The row's target may then grow, to reach its relative error."""
        entry = self._entries[row]
        target = entry.target
        missing = entry.missing
        entry.record(start, np.ones(stop - start, bool), stable)
        self.planned += entry.target - target
        self.missing += entry.missing - missing
        if entry.target > target:
            self._waiting[row] = None

    def note_cost(self, task: Task, seconds: float) -> None:
        old_seconds, old_count = self._costs.get(task.row, (0, 0))
        self._costs[task.row] = (old_seconds / 2 + seconds, old_count / 2 + task.stop - task.start)
        self._probing.discard(task.row)

    def take(self, threads: int) -> Task | None:
        """Return the next task, or None if every batch has been handed out.

        A row whose first task is still out is chosen only if there is no other.
        """
        while self._waiting:
            first_row = next(iter(self._waiting))
            row = next((each for each in self._waiting if each not in self._probing), first_row)
            task = self._take_from(row, threads)
            if task:
                if row not in self._costs:
                    self._probing.add(row)
                return task
            del self._waiting[row]
        return None

    def _take_from(self, row: Row, threads: int) -> Task | None:
        """Return a task for the next run of missing batches in a row, or None if there is none."""
        entry = self._entries[row]
        start = self._next_batch[row]
        start += _leading(entry.done[start : entry.target], True)
        block = batches_per_block(self._config)
        stop = start + self._size(row, threads)
        if stop // block > start // block:
            # End at the edge of a block, because whole blocks reach the store with no work by the driver.
            stop -= stop % block
        stop = start + _leading(entry.done[start : min(stop, entry.target)], False)
        self._next_batch[row] = stop
        return Task(*row, start, stop) if stop > start else None

    def _size(self, row: Row, threads: int) -> int:
        """Return how many batches the next task of a row should have."""
        config = self._config
        seconds, count = self._costs.get(row, (0, 0))
        batch_seconds = seconds / count if seconds else None
        size = batches_per_task(config, batch_seconds, self.planned, threads)
        if config.batches_per_task:
            return size
        share = self.missing // (3 * threads)  # Tasks shrink near the end, so that every thread has work.
        return max(1, min(size, int(_MOST_GROWTH * count), share))


def _leading(flags: np.ndarray, value: bool) -> int:
    """Return how many flags in a row have this value, counting from the first."""
    if not len(flags):
        return 0
    first_other = int(flags.argmin() if value else flags.argmax())
    return len(flags) if flags[first_other] == value else first_other
