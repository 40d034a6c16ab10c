"""The lives that a sweep's tasks are waiting for. Each is a task of its own, and is saved as it arrives.

They are kept in the store's folder `.lives`, with a file for each batch, until that batch is saved.
"""

import shutil
from collections import deque
from pathlib import Path
from typing import NamedTuple

from cosmicloops.measures.lives import LifeSummary, Whose
from cosmicloops.support.errors import explaining_write_errors
from cosmicloops.support.journal import add_to_journal, read_journal
from cosmicloops.sweep.tasks import Task

_FOLDER = ".lives"


class LifeTask(NamedTuple):
    task: Task
    key: str
    wanted: Whose


class LifeQueue:
    """`stores` has the path of each point."""

    def __init__(self, stores: list[Path], batch_size: int) -> None:
        self._folders, self._batch_size = [store / _FOLDER for store in stores], batch_size
        self._files = {file for folder in self._folders for file in folder.glob("*")}
        self._waiting, self._lacking = deque[Task | LifeTask](), dict[Task, int]()
        self._asked = self._arrived = 0

    @property
    def status(self) -> str:
        return (
            f"{self._arrived:,} of the {self._asked:,} lives found so far are done" if self._lacking else ""
        )

    def held_for(self, task: Task) -> dict[str, LifeSummary]:
        """The lives of its batches that have been saved so far."""
        files = self._files_of(task.point, task.harmonic, task.start, task.stop)
        return {key: life for file in files for key, life in read_journal(file).items()}

    def ask(self, task: Task, wanted: dict[str, Whose]) -> None:
        self._lacking[task], self._asked = len(wanted), self._asked + len(wanted)
        self._waiting.extend(LifeTask(task, *each) for each in wanted.items())

    def take(self) -> Task | LifeTask | None:
        """A life to follow, or a task that now has all of its own."""
        return self._waiting.popleft() if self._waiting else None

    def note_done(self, done: LifeTask, life: LifeSummary) -> None:
        task = done.task
        file = self._file(task.point, task.harmonic, done.wanted.number // self._batch_size)
        with explaining_write_errors(file):
            file.parent.mkdir(exist_ok=True)
        add_to_journal(file, {done.key: life})
        self._files.add(file)
        self._lacking[task], self._arrived = self._lacking[task] - 1, self._arrived + 1
        if not self._lacking[task]:
            del self._lacking[task]
            self._waiting.appendleft(task)

    def forget(self, point: int, harmonic: int, start: int, stop: int) -> None:
        """These batches have been saved, so the files of their lives are no longer needed."""
        for file in self._files_of(point, harmonic, start, stop):
            file.unlink(missing_ok=True)
            self._files.remove(file)

    def tidy(self) -> None:
        """Remove the folders, unless they hold lives that a later run will need."""
        if not self._files:
            for folder in self._folders:
                shutil.rmtree(folder, ignore_errors=True)

    def _files_of(self, point: int, harmonic: int, start: int, stop: int) -> set[Path]:
        if not self._files:  # Most sweeps have no lives, and a task may have thousands of batches.
            return set()
        return self._files.intersection(self._file(point, harmonic, batch) for batch in range(start, stop))

    def _file(self, point: int, harmonic: int, batch: int) -> Path:
        return self._folders[point] / f"{harmonic}-{batch}.jsonl"
