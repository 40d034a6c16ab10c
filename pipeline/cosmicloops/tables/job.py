"""A table as a job for the runner. Its sources go out a few at a time, and their rows into a journal."""

import hashlib
from collections import deque
from collections.abc import Callable, Collection

from cosmicloops.measures.lives import LifeSummary, Whose
from cosmicloops.runner.driver import Call, Job
from cosmicloops.runner.worker import Outcome
from cosmicloops.tables.output import Journal
from cosmicloops.tables.rows import Row
from cosmicloops.tables.sources import LoopSource, Unreadable
from cosmicloops.tables.worker import Parcel, follow_on_worker, tabulate_on_worker
from cosmicloops.usercode.records import are_close

_TASK_SECONDS = 0.5
_MOST_SOURCES, _MOST_BYTES = 200, 4 * 10**6  # in one task
_BYTES_IN_FLIGHT = 200 * 10**6  # unless the threads need more

_Task = tuple[int, ...]  # places in the list of sources


class TableJob(Job[_Task]):
    """`rows` gains the rows of each source, by its place. `signature` stands for the settings and the
    code.
    """

    def __init__(self, sources: list[LoopSource], work: str, signature: str, journal: Journal) -> None:
        self._sources = sources
        self._work = work
        self._signature = signature
        self._journal = journal
        self.rows: dict[int, list[Row]] = {}
        self._sent: dict[int, Parcel] = {}  # Only the contents that are in flight are in memory.
        self._bytes_sent = 0
        self._size = 1
        for place in range(len(sources)) if journal.earlier else ():
            if (parcel := self._read(place)) and (key := self._key(parcel)) in journal.earlier:
                self.rows[place] = journal.earlier[key]
        self._waiting = deque(place for place in range(len(sources)) if place not in self.rows)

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
                self._waiting = deque(range(len(self._sources)))
                self._journal.remove()
                return

    @property
    def is_finished(self) -> bool:
        return len(self.rows) == len(self._sources)

    def progress(self) -> tuple[int, int]:
        return len(self.rows), len(self._sources)

    def describe(self, task: _Task) -> str:
        return self._sources[task[0]].name

    def take(self, threads: int) -> _Task | None:
        if self._bytes_sent > max(_BYTES_IN_FLIGHT, 3 * threads * _MOST_BYTES):
            return None
        most = max(1, min(self._size, len(self._waiting) // (3 * threads)))
        task = list[int]()
        size = 0
        while self._waiting and len(task) < most and size < _MOST_BYTES:
            if parcel := self._read(place := self._waiting.popleft()):
                self._sent[place], size = parcel, size + len(parcel[1])
                task.append(place)
        self._bytes_sent += size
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

    def call_of(self, task: _Task) -> Call:
        lives: dict[str, LifeSummary] = {}
        for place in task if self._journal.lives else ():
            lives |= self._journal.lives.get(self._key(self._sent[place]), {})
        return tabulate_on_worker, self._work, [self._sent[place] for place in task], lives

    def collect(self, task: _Task, outcome: Outcome) -> _Task:
        """A task stops at the first source that lacks a life. The sources after it are handed out again."""
        count = len(outcome.finished)
        waiting = task[count : count + 1] if outcome.wanted else ()
        keys = [self._key(self._sent[place]) for place in task[:count]]
        self._journal.add(list(zip(keys, outcome.finished, strict=True)))
        self.rows.update(zip(task, outcome.finished, strict=False))
        self._waiting.extendleft(reversed(task[count + len(waiting) :]))
        for place in {*task} - {*waiting}:
            self._bytes_sent -= len(self._sent.pop(place)[1])
        fitting = max(1, int(count * _TASK_SECONDS / max(outcome.seconds, 1e-6)))
        self._size = min(_MOST_SOURCES, 4 * self._size, fitting)
        return waiting

    def call_of_life(self, task: _Task, whose: Whose) -> Call:
        return follow_on_worker, self._work, self._sent[task[0]], tuple(whose)

    def keep_life(self, task: _Task, whose: Whose, key: str, life: LifeSummary) -> None:
        self._journal.add_lives(self._key(self._sent[task[0]]), {key: life})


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
