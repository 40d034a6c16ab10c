"""Cutting the batches that a sweep needs into tasks."""

from typing import NamedTuple

import numpy as np

from cosmicloops.store.format import batches_per_block
from cosmicloops.store.ledger import Ledger
from cosmicloops.study.config import Config

SMALL_SWEEP = 500  # batches; up to here a task is one batch, and the scheduler's share is a second or so
# The least, and the most: a worker that is killed loses the task that it had.
_TASK_SECONDS = (0.4, 120.0)
_TASK_SECONDS_PER_THREAD = 0.02  # a task costs the scheduler 2 ms, so this keeps it nine-tenths idle
# A few batches may hold no stable loop, and look cheaper than they are, so tasks grow by steps.
_MOST_GROWTH = 200


class Task(NamedTuple):
    harmonic: int
    start: int
    stop: int


def batches_per_task(config: Config, batch_seconds: float | None, planned: int, threads: int) -> int:
    if config.batches_per_task:
        return min(config.batches_per_task, batches_per_block(config))
    if planned <= SMALL_SWEEP or batch_seconds is None:
        return 1
    return max(1, int(task_seconds(threads) / batch_seconds))


def task_seconds(threads: float) -> float:
    return min(max(_TASK_SECONDS[0], _TASK_SECONDS_PER_THREAD * threads), _TASK_SECONDS[1])


class TaskSource:
    """Hands out each missing batch once. Task sizes follow the measured cost, and never affect results."""

    def __init__(self, config: Config, ledger: Ledger) -> None:
        self._config, self._ledger = config, ledger
        self._next_batch = dict.fromkeys(config.harmonics, 0)
        self._costs: dict[int, tuple[float, float]] = {}  # seconds and batches, of the recent tasks most
        self._probed: set[int] = set()

    def note_cost(self, task: Task, seconds: float) -> None:
        old_seconds, old_count = self._costs.get(task.harmonic, (0, 0))
        self._costs[task.harmonic] = (old_seconds / 2 + seconds, old_count / 2 + task.stop - task.start)

    def take(self, threads: int) -> Task | None:
        waiting = [
            harmonic for harmonic, batch in self._next_batch.items() if batch < self._ledger[harmonic].target
        ]
        # A harmonic whose first task is still out comes last: its cost is not known yet.
        for harmonic in sorted(waiting, key=lambda n: n in self._probed and n not in self._costs):
            if task := self._take_from(harmonic, threads):
                self._probed.add(harmonic)
                return task
        return None

    def _take_from(self, harmonic: int, threads: int) -> Task | None:
        entry, start = self._ledger[harmonic], self._next_batch[harmonic]
        start += _leading(entry.done[start : entry.target], True)
        block, stop = batches_per_block(self._config), start + self._size(harmonic, threads)
        if stop // block > start // block:  # whole blocks reach the store with no work by the driver
            stop -= stop % block
        stop = self._next_batch[harmonic] = start + _leading(
            entry.done[start : min(stop, entry.target)], False
        )
        return Task(harmonic, start, stop) if stop > start else None

    def _size(self, harmonic: int, threads: int) -> int:
        config, (seconds, count) = self._config, self._costs.get(harmonic, (0, 0))
        cost = seconds / count if seconds else None
        size = batches_per_task(config, cost, self._ledger.target(config.harmonics), threads)
        if config.batches_per_task:
            return size
        share = self._ledger.missing(config.harmonics) // (3 * threads)  # work for every thread at the end
        return max(1, min(size, int(_MOST_GROWTH * count), share))


def _leading(flags: np.ndarray, value: bool) -> int:
    """How many of the first flags have this value."""
    if not len(flags):
        return 0
    first_other = int(flags.argmin() if value else flags.argmax())
    return len(flags) if flags[first_other] == value else first_other
