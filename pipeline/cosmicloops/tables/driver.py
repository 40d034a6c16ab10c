"""Handing a table's sources to the workers, a few at a time, and gathering their rows."""

import hashlib
from collections import deque
from collections.abc import Callable, Collection
from typing import Any

from cosmicloops.clusters.base import Cluster
from cosmicloops.clusters.codecheck import imported_in_task
from cosmicloops.clusters.task_window import TaskWindow
from cosmicloops.support.fingerprint import FINGERPRINT
from cosmicloops.support.progress_display import Progress
from cosmicloops.support.signals import StopRequest
from cosmicloops.tables.journal import Journal
from cosmicloops.tables.rows import Row
from cosmicloops.tables.sources import LoopSource, Unreadable
from cosmicloops.tables.worker import Parcel, TableResult, tabulate_on_worker
from cosmicloops.usercode.records import are_close

_TASK_SECONDS = 0.5
_MOST_SOURCES, _MOST_BYTES = 200, 4 * 10**6  # in one task

_Task = tuple[int, ...]  # places in the list of sources


class TableDriver:
    """`rows` gains the rows of each source, by its place. `signature` stands for the settings and the
    code.
    """

    def __init__(self, sources: list[LoopSource], work: str, signature: str, journal: Journal) -> None:
        self._sources, self._work, self._signature, self._journal = sources, work, signature, journal
        self.rows: dict[int, list[Row]] = {}
        self._sent: dict[int, Parcel] = {}  # Only the contents that are in flight are in memory.
        self._size = 1
        for place in range(len(sources)) if journal.earlier else ():
            if (parcel := self._read(place)) and (key := self._key(parcel)) in journal.earlier:
                self.rows[place] = journal.earlier[key]
        self._waiting: deque[int] = deque()

    def check_finished_rows(
        self, rows_again: Callable[[list[Parcel]], list[list[Row]]], built_in: Collection[str]
    ) -> None:
        """No digest can see a data file that the user's functions read, so a few rows are computed again.

        The `built_in` columns are not compared. They do not depend on that code, and lives are left blank.
        """
        places = [place for place, rows in self.rows.items() if rows and not rows[0]["error"]]
        for place in dict.fromkeys(places[index] for index in (0, len(places) // 2, -1)) if places else ():
            if (parcel := self._read(place)) and not _are_alike(
                self.rows[place], rows_again([parcel])[0], built_in
            ):
                self.rows.clear()
                self._journal.remove()
                return

    @property
    def is_finished(self) -> bool:
        return len(self.rows) == len(self._sources)

    def run(self, cluster: Cluster, stop: StopRequest, progress: Progress) -> None:
        self._waiting.extend(place for place in range(len(self._sources)) if place not in self.rows)
        window = TaskWindow(cluster, self._call_of, lambda task: self._sources[task[0]].name, self._collect)
        try:
            while not self.is_finished:
                stop.raise_if_asked()
                threads, waiting_for = cluster.tend()
                progress.update(len(self.rows), len(self._sources), waiting_for)
                window.feed(self._take, threads)
            progress.update(len(self.rows), len(self._sources), "")
        finally:
            progress.close()
            window.cancel()

    def _take(self, threads: int) -> _Task | None:
        most, task, size = max(1, min(self._size, len(self._waiting) // (3 * threads))), list[int](), 0
        while self._waiting and len(task) < most and size < _MOST_BYTES:
            if parcel := self._read(place := self._waiting.popleft()):
                self._sent[place], size = parcel, size + len(parcel[1])
                task.append(place)
        return tuple(task) or None

    def _read(self, place: int) -> Parcel | None:
        source = self._sources[place]
        try:
            return source.file_name, source.content()
        except Unreadable as cause:
            self.rows[place] = [{"error": str(cause)}]
            return None

    def _key(self, parcel: Parcel) -> str:
        return hashlib.sha256(ascii([self._signature, parcel[0]]).encode() + parcel[1]).hexdigest()[:32]

    def _call_of(self, task: _Task) -> tuple[Any, ...]:
        return (
            imported_in_task(tabulate_on_worker),
            FINGERPRINT,
            self._work,
            [self._sent[place] for place in task],
            {
                key: life
                for place in (task if self._journal.lives else ())
                for key, life in self._journal.lives.get(self._key(self._sent[place]), {}).items()
            },
        )

    def _collect(self, task: _Task, result: TableResult) -> None:
        finished, seconds, lives = result
        keys = [self._key(self._sent.pop(place)) for place in task]
        self._journal.add(list(zip(keys, finished, strict=False)))
        if lives:
            self._journal.add_lives(keys[len(finished)], lives)
        self.rows.update(zip(task, finished, strict=False))
        self._waiting.extendleft(reversed(task[len(finished) :]))
        self._size = min(
            _MOST_SOURCES, 4 * self._size, max(1, int(len(finished) * _TASK_SECONDS / max(seconds, 1e-6)))
        )


def _are_alike(first: list[Row], second: list[Row], ignored: Collection[str]) -> bool:
    ours, theirs = (
        [
            value
            for row in rows
            for name, value in row.items()
            if isinstance(value, float) and name not in ignored
        ]
        for rows in (first, second)
    )
    return are_close(ours, theirs)
