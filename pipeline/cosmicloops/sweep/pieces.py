"""Cutting a task at the edges of blocks, with what the store already holds of each piece."""

from functools import lru_cache
from itertools import pairwise

from cosmicloops.store.chunks import encode
from cosmicloops.store.ledger import Ledger
from cosmicloops.store.reader import StoreReader
from cosmicloops.study.contents import along_batch
from cosmicloops.sweep.tasks import Task
from cosmicloops.sweep.worker import Piece

_BLOCKS_KEPT = 8


class PieceCutter:
    def __init__(self, reader: StoreReader, ledger: Ledger) -> None:
        self._schema, self._ledger = reader.schema, ledger
        self._read_block = lru_cache(_BLOCKS_KEPT)(reader.read_block)

    def cut(self, task: Task) -> list[Piece]:
        size = self._schema.block_size
        edges = [task.start, *range(task.start - task.start % size + size, task.stop, size), task.stop]
        return [(start, stop, self._known(task.harmonic, start, stop)) for start, stop in pairwise(edges)]

    def _known(self, harmonic: int, start: int, stop: int) -> dict[str, bytes]:
        """Of a measure that is whole a worker needs only the checksums, but any may use the verdicts."""
        if start >= self._ledger[harmonic].begun:
            return {}
        block = self._read_block(harmonic, start - start % self._schema.block_size)
        span, data = slice(start - block.start, stop - block.start), {}
        for measure in self._schema.measures:
            held = block.arrays[measure.checksum.name][..., span] != 0
            if held.any() and not measure.is_dormant:
                values = measure.per_batch if measure.name == "verdict" or not held.all() else ()
                for variable in (measure.checksum, *values):
                    data[variable.name] = encode(block.arrays[variable.name][along_batch(variable, span)])
        return data
