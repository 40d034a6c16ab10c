"""A sweep or a scan as a job for the runner, which saves the results in the store of each point."""

import shutil
from collections import defaultdict
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from cosmicloops.config.parameters import describe_point
from cosmicloops.measures.lives import LifeSummary, Whose
from cosmicloops.runner.driver import SECONDS_FOR_A_LIFE, Call, Job
from cosmicloops.runner.worker import Outcome
from cosmicloops.store.building import rebuild
from cosmicloops.store.format import encode
from cosmicloops.store.ledger import Ledger
from cosmicloops.store.lock import Claim
from cosmicloops.store.manifest import Manifest
from cosmicloops.store.opening import open_store
from cosmicloops.store.reader import Block, StoreReader
from cosmicloops.store.writer import Batches, StoreWriter
from cosmicloops.study.config import Config
from cosmicloops.study.dataset_layout import along_batch
from cosmicloops.support.errors import explaining_write_errors
from cosmicloops.support.journal import add_to_journal, read_journal
from cosmicloops.sweep.tasks import Task, TaskSource
from cosmicloops.sweep.worker import TaskPart, describe_work, follow_on_worker, run_on_worker

_BLOCKS_KEPT = 8
# When the lists of daughters must grow, they get this many times the slots that they need, so that the store
# is seldom written afresh.
_SPARE_SLOTS = 1.5
_read_block = lru_cache(_BLOCKS_KEPT)(StoreReader.read_block)  # All the points of a scan share this cache.

# This folder in a store has a file with the lives of each batch, until that batch is saved.
_LIVES = ".lives"


class ResultSaver:
    """One store that is open for saving results, and for reading what it already holds."""

    def __init__(self, path: Path, claim: Claim, manifest: Manifest) -> None:
        self.path = path
        self._claim = claim
        self._reader: StoreReader | None
        self._open(manifest)

    def read_block(self, harmonic: int, start: int) -> Block:
        """Return a block. It may come from a cache, and so lack batches that were saved since."""
        if self._reader is None:
            self._reader = open_store(self.path)
        return _read_block(self._reader, harmonic, start)

    def save(self, results: list[Batches]) -> None:
        """Write these batches, and first widen the store if their lists of daughters do not fit.

        No one can say beforehand how many daughters a batch will have.
        """
        config = self._manifest.config
        needed = max((result.slots for result in results), default=0)
        if needed > config.slots:
            wider = replace(self._manifest, config=config.with_slots(int(_SPARE_SLOTS * needed)))
            rebuild(self.path, self._claim, open_store(self.path), wider)
            self._open(wider)
        self.writer.save(results)

    def _open(self, manifest: Manifest) -> None:
        self._manifest = manifest
        self.schema = manifest.schema
        self.writer = StoreWriter(self.path, self._claim, manifest)
        self._reader = None


class PointWork(NamedTuple):
    """The work on one store. The config has just the harmonics to work on."""

    config: Config
    ledger: Ledger
    saver: ResultSaver

    def parts(self, task: Task) -> list[TaskPart]:
        """Cut a task at the edges of blocks, and give each part what the store already holds of it."""
        size = self.saver.schema.block_size
        next_block = task.start - task.start % size + size
        edges = [task.start, *range(next_block, task.stop, size), task.stop]
        return [(start, stop, self._known(task.harmonic, start, stop)) for start, stop in pairwise(edges)]

    def _known(self, harmonic: int, start: int, stop: int) -> dict[str, bytes]:
        """Return what a worker needs of the values that the store has for these batches, compressed.

        If a measure is finished, the worker needs only its checksums, unless other measures use its values.
        """
        if start >= self.ledger[harmonic].begun:
            return {}
        schema = self.saver.schema
        block = self.saver.read_block(harmonic, start - start % schema.block_size)
        span = slice(start - block.start, stop - block.start)
        data = {}
        for measure in schema.measures:
            checksums = block.arrays[measure.checksum.name][..., span]
            if measure.per_batch[0].is_list:
                # A list of daughters that is made again may have its rows in another order. So a measure of
                # the daughters counts as known only where their list is known.
                has_list = block.arrays["daughters_checksum"][..., span] != 0
                checksums = checksums * has_list
            if checksums.any() and not measure.is_dormant:
                data[measure.checksum.name] = encode(checksums)
                if measure.is_shared or not checksums.all():
                    for variable in measure.per_batch:
                        data[variable.name] = encode(block.arrays[variable.name][along_batch(variable, span)])
        return data


class SweepJob(Job[Task]):
    """The batches that are missing at each point, and the results that are waiting to be saved."""

    def __init__(self, points: list[PointWork]) -> None:
        self._points = points
        self._batch_size = points[0].config.batch_size
        self._source = TaskSource([(each.config, each.ledger) for each in points])
        self._unsaved: dict[int, list[Batches]] = defaultdict(list)
        self._life_files = {file for each in points for file in (each.saver.path / _LIVES).glob("*")}
        # A point's description holds the user's code, which may be large, so only recent ones are kept.
        self._work_at = lru_cache(16)(lambda point: describe_work(points[point].config))

    def progress(self) -> tuple[int, int]:
        planned = self._source.planned
        done = planned - self._source.missing
        return done * self._batch_size, planned * self._batch_size

    def take(self, threads: int) -> Task | None:
        return self._source.take(threads)

    def describe(self, task: Task) -> str:
        parameters = self._points[task.point].config.parameters
        where = f", with {describe_point(parameters)}" if parameters else ""
        return f"batch {task.start} of harmonic {task.harmonic}{where}"

    def call_of(self, task: Task) -> Call:
        point = self._points[task.point]
        counting = bool(point.ledger[task.harmonic].goal.relative_error)
        probes = {each.key: each.probes.get(task.harmonic, ()) for each in point.config.functions}
        lives = {key: life for file in self._files_of(task) for key, life in read_journal(file).items()}
        work = self._work_at(task.point)
        return run_on_worker, work, task.harmonic, point.parts(task), counting, probes, lives

    def collect(self, task: Task, outcome: Outcome) -> Task:
        # Lives count toward the size of a task, so that no batch waits long for other batches' lives.
        self._source.note_cost(task, outcome.seconds + SECONDS_FOR_A_LIFE * len(outcome.wanted))
        for batches, stable in outcome.finished:
            self._source.note_done(task.row, batches.start, batches.stop, stable)
            self._unsaved[task.point].append(batches)
        return task

    def call_of_life(self, task: Task, whose: Whose) -> Call:
        return follow_on_worker, self._work_at(task.point), tuple(whose)

    def keep_life(self, task: Task, whose: Whose, key: str, life: LifeSummary) -> None:
        file = self._life_file(task, whose.number // self._batch_size)
        with explaining_write_errors(file):
            file.parent.mkdir(exist_ok=True)
        add_to_journal(file, {key: life})
        self._life_files.add(file)

    def save(self) -> bool:
        had_results = bool(self._unsaved)
        while self._unsaved:
            point, results = self._unsaved.popitem()
            self._points[point].saver.save(results)
            for each in results:
                for file in self._files_of(Task(point, each.harmonic, each.start, each.stop)):
                    file.unlink(missing_ok=True)
                    self._life_files.remove(file)
        return had_results

    def tidy(self) -> None:
        """Remove the folders of lives, unless they hold some that a later run will need."""
        if not self._life_files:
            for each in self._points:
                shutil.rmtree(each.saver.path / _LIVES, ignore_errors=True)

    def _files_of(self, task: Task) -> set[Path]:
        """Return the files of lives that exist for a task's batches."""
        if not self._life_files:  # Most sweeps have no lives, and a task may have thousands of batches.
            return set()
        return self._life_files.intersection(
            self._life_file(task, each) for each in range(task.start, task.stop)
        )

    def _life_file(self, task: Task, batch: int) -> Path:
        return self._points[task.point].saver.path / _LIVES / f"{task.harmonic}-{batch}.jsonl"
