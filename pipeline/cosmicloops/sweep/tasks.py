"""Cutting the batches that a sweep needs into tasks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosmicloops.store.format import batches_per_block
from cosmicloops.store.ledger import Ledger
from cosmicloops.study.config import Config

# A task is one batch in a sweep of up to so many batches and seconds, as the scheduler's share is then brief.
SMALL_SWEEP = 500
_SHORT_SWEEP = 10.0
# The least, and the most: a worker that is killed loses the task that it had.
_TASK_SECONDS = (1.0, 120.0)
_TASK_SECONDS_PER_THREAD = 0.02  # a task costs the scheduler 2 ms, so this keeps it nine-tenths idle
# A few batches may hold no stable loop, and look cheaper than they are, so tasks grow by steps.
_MOST_GROWTH = 200


class Row(NamedTuple):
    """One harmonic of one point, which is given by its place in a list."""

    point: int
    harmonic: int


class Task(NamedTuple):
    point: int
    harmonic: int
    start: int
    stop: int

    @property
    def row(self) -> Row:
        return Row(self.point, self.harmonic)


def batches_per_task(config: Config, batch_seconds: float | None, planned: int, threads: int) -> int:
    if config.batches_per_task:
        return min(config.batches_per_task, batches_per_block(config))
    if batch_seconds is None or (planned <= SMALL_SWEEP and planned * batch_seconds <= _SHORT_SWEEP):
        return 1
    return max(1, int(task_seconds(threads) / batch_seconds))


def task_seconds(threads: float) -> float:
    return min(max(_TASK_SECONDS[0], _TASK_SECONDS_PER_THREAD * threads), _TASK_SECONDS[1])


class TaskSource:
    """Hands out each missing batch once. Task sizes follow the measured cost, and never affect results.

    `planned` and `missing` count the batches of all the points.
    """

    def __init__(self, points: Sequence[tuple[Config, Ledger]]) -> None:
        self._config = points[0][0]  # The points agree in all that decides the size of a task.
        self._entries = {
            Row(point, n): ledger[n]
            for point, (config, ledger) in enumerate(points)
            for n in config.harmonics
        }
        self._next_batch = dict.fromkeys(self._entries, 0)
        self._waiting = dict.fromkeys(self._entries)  # rows that may have batches to hand out, in order
        self._costs: dict[Row, tuple[float, float]] = {}  # seconds and batches, of the recent tasks most
        self._probing: set[Row] = set()  # Their first tasks are still out, so their costs are not known.
        self.planned = sum(entry.target for entry in self._entries.values())
        self.missing = sum(entry.missing for entry in self._entries.values())

    def note_done(self, row: Row, start: int, stop: int, stable: np.ndarray | None) -> None:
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
        while self._waiting:
            row = next(
                (each for each in self._waiting if each not in self._probing), next(iter(self._waiting))
            )
            if task := self._take_from(row, threads):
                if row not in self._costs:
                    self._probing.add(row)
                return task
            del self._waiting[row]
        return None

    def _take_from(self, row: Row, threads: int) -> Task | None:
        entry = self._entries[row]
        start = self._next_batch[row]
        start += _leading(entry.done[start : entry.target], True)
        block = batches_per_block(self._config)
        stop = start + self._size(row, threads)
        if stop // block > start // block:  # whole blocks reach the store with no work by the driver
            stop -= stop % block
        stop = self._next_batch[row] = start + _leading(entry.done[start : min(stop, entry.target)], False)
        return Task(*row, start, stop) if stop > start else None

    def _size(self, row: Row, threads: int) -> int:
        config = self._config
        (seconds, count) = self._costs.get(row, (0, 0))
        size = batches_per_task(config, seconds / count if seconds else None, self.planned, threads)
        if config.batches_per_task:
            return size
        share = self.missing // (3 * threads)  # work for every thread at the end
        return max(1, min(size, int(_MOST_GROWTH * count), share))


def _leading(flags: np.ndarray, value: bool) -> int:
    """How many of the first flags have this value."""
    if not len(flags):
        return 0
    first_other = int(flags.argmin() if value else flags.argmax())
    return len(flags) if flags[first_other] == value else first_other
