"""A sweep or a scan as a `Job` for the runner. The job saves the results in the store of each point.

A *block* is the run of batches of one harmonic that share a chunk file. A *life* is the simulated evaporation
of one loop, which the runner computes as a separate task (see runner/driver.py).
"""

import shutil
from collections import defaultdict
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from cosmicloops.config.parameters import describe_point
from cosmicloops.measures.lives import LifeSummary, LoopId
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

_CACHED_BLOCKS = 8
# All the points of a scan share this cache.
_read_block = lru_cache(maxsize=_CACHED_BLOCKS)(StoreReader.read_block)

# A store has a fixed number of slots for the daughters of each batch. When a batch needs more, the store is
# rebuilt with this many times the number needed, so that rebuilds are rare.
_SLOT_GROWTH_FACTOR = 1.5

# This folder in a store has one file of lives per unfinished batch. A file is deleted once its batch is
# saved.
_LIVES_FOLDER = ".lives"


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
        """Write these batches, first rebuilding the store with more slots if their daughters do not fit.

        The number of daughters in a batch cannot be known in advance.
        """
        config = self._manifest.config
        needed = max((result.slots for result in results), default=0)
        if needed > config.slots:
            slots = int(_SLOT_GROWTH_FACTOR * needed)
            wider = replace(self._manifest, config=config.with_slots(slots))
            rebuild(self.path, self._claim, open_store(self.path), wider)
            self._open(wider)
        self.writer.save(results)

    def _open(self, manifest: Manifest) -> None:
        self._manifest = manifest
        self.schema = manifest.schema
        self.writer = StoreWriter(self.path, self._claim, manifest)
        self._reader = None


class PointWork(NamedTuple):
    """The work to do on one store. `config` lists only the harmonics to work on."""

    config: Config
    ledger: Ledger
    saver: ResultSaver

    def parts(self, task: Task) -> list[TaskPart]:
        """Split a task at block boundaries, and attach to each part the values already stored for it."""
        block_size = self.saver.schema.block_size
        next_block_start = task.start - task.start % block_size + block_size
        edges = [task.start, *range(next_block_start, task.stop, block_size), task.stop]
        return [(start, stop, self._known(task.harmonic, start, stop)) for start, stop in pairwise(edges)]

    def _known(self, harmonic: int, start: int, stop: int) -> dict[str, bytes]:
        """Return the stored values that a worker needs in order to finish these batches, compressed.

        For a measure that is finished, the worker needs only the checksums, unless other measures use that
        measure's values. A checksum is 0 for a batch that has no values yet.
        """
        if start >= self.ledger[harmonic].begun:  # No batch from `begun` on is partly done.
            return {}
        schema = self.saver.schema
        block = self.saver.read_block(harmonic, start - start % schema.block_size)
        span = slice(start - block.start, stop - block.start)
        data = {}
        for measure in schema.measures:
            checksums = block.arrays[measure.checksum.name][..., span]
            if measure.per_batch[0].is_list:
                # If a batch's list of daughters has to be recomputed, the daughters may come out in a
                # different order. So a measure of the daughters counts as known only in batches whose list is
                # also stored.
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
        self._unsaved: dict[int, list[Batches]] = defaultdict(list)  # by the index of the point
        self._life_files = {file for each in points for file in (each.saver.path / _LIVES_FOLDER).glob("*")}

        # A point's description is its config as JSON, for the workers. It includes the user's code, which may
        # be large, so cache only the recent points.
        @lru_cache(maxsize=16)
        def description_of_point(index: int) -> str:
            return describe_work(points[index].config)

        self._description_of_point = description_of_point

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
        # The count of stable loops is needed only to test whether a requested relative error is reached.
        count_stable = bool(point.ledger[task.harmonic].goal.relative_error)
        # The probes are the recorded values of the user's functions for a few loops.
        probes = {each.key: each.probes.get(task.harmonic, ()) for each in point.config.functions}
        lives = {
            key: life for file in self._existing_life_files(task) for key, life in read_journal(file).items()
        }
        work = self._description_of_point(task.point)
        return run_on_worker, work, task.harmonic, point.parts(task), count_stable, probes, lives

    def collect(self, task: Task, outcome: Outcome) -> Task:
        # Include the requested lives in the task's cost. Tasks that need lives then stay small, so that a
        # batch does not wait long for the lives of the other batches in its task.
        self._source.note_cost(task, outcome.seconds + SECONDS_FOR_A_LIFE * len(outcome.wanted))
        for batches, stable_counts in outcome.finished:
            self._source.note_done(task.row, batches.start, batches.stop, stable_counts)
            self._unsaved[task.point].append(batches)
        return task

    def call_of_life(self, task: Task, loop_id: LoopId) -> Call:
        return follow_on_worker, self._description_of_point(task.point), tuple(loop_id)

    def keep_life(self, task: Task, loop_id: LoopId, key: str, life: LifeSummary) -> None:
        file = self._life_file(task, batch=loop_id.number // self._batch_size)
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
                saved = Task(point, each.harmonic, each.start, each.stop)
                for file in self._existing_life_files(saved):
                    file.unlink(missing_ok=True)
                    self._life_files.remove(file)
        return had_results

    def tidy(self) -> None:
        """Remove each store's folder of lives, unless there are saved lives that a later run will need."""
        if not self._life_files:
            for each in self._points:
                shutil.rmtree(each.saver.path / _LIVES_FOLDER, ignore_errors=True)

    def _existing_life_files(self, task: Task) -> set[Path]:
        """Return the files of lives that exist for a task's batches."""
        if not self._life_files:  # Most sweeps have no lives, and a task may have thousands of batches.
            return set()
        possible_files = (self._life_file(task, batch) for batch in range(task.start, task.stop))
        return self._life_files.intersection(possible_files)

    def _life_file(self, task: Task, batch: int) -> Path:
        return self._points[task.point].saver.path / _LIVES_FOLDER / f"{task.harmonic}-{batch}.jsonl"
