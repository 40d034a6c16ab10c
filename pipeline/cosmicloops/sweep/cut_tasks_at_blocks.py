"""Cutting a task at the edges of blocks, with what the store already holds of each part."""

from itertools import pairwise

from cosmicloops.store.format import encode
from cosmicloops.store.ledger import Ledger
from cosmicloops.study.dataset_layout import along_batch
from cosmicloops.sweep.result_saver import ResultSaver
from cosmicloops.sweep.tasks import Task
from cosmicloops.sweep.worker import TaskPart


class TaskCutter:
    def __init__(self, store: ResultSaver, ledger: Ledger) -> None:
        self._store, self._schema, self._ledger = store, store.schema, ledger

    def cut(self, task: Task) -> list[TaskPart]:
        size = self._schema.block_size
        edges = [task.start, *range(task.start - task.start % size + size, task.stop, size), task.stop]
        return [(start, stop, self._known(task.harmonic, start, stop)) for start, stop in pairwise(edges)]

    def _known(self, harmonic: int, start: int, stop: int) -> dict[str, bytes]:
        """Of a whole measure a worker needs only the checksums, except for the verdicts and weights."""
        if start >= self._ledger[harmonic].begun:
            return {}
        block = self._store.read_block(harmonic, start - start % self._schema.block_size)
        span, data = slice(start - block.start, stop - block.start), {}
        for measure in self._schema.measures:
            held = block.arrays[measure.checksum.name][..., span] != 0
            if held.any() and not measure.is_dormant:
                values = measure.per_batch if measure.is_shared or not held.all() else ()
                for variable in (measure.checksum, *values):
                    data[variable.name] = encode(block.arrays[variable.name][along_batch(variable, span)])
        return data
