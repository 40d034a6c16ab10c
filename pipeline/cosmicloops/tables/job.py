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
# One task has at most this many sources, and takes no more once it has this many bytes.
_MOST_SOURCES = 200
_MOST_BYTES = 4 * 10**6
# No task is handed out while more bytes than this are in flight, unless the threads need more.
_BYTES_IN_FLIGHT = 200 * 10**6

_Task = tuple[int, ...]  # places in the list of sources


class TableJob(Job[_Task]):
    """The sources of a table, and the rows that have been made from them.

    `rows` gains the rows of each source, under its place in the list. `signature` is text that identifies the
    settings and the code.
    """

    def __init__(self, sources: list[LoopSource], work: str, signature: str, journal: Journal) -> None:
        self._sources = sources
        self._work = work
        self._signature = signature
        self._journal = journal
        self.rows: dict[int, list[Row]] = {}
        self._sent: dict[int, Parcel] = {}  # Only the contents that are in flight are in memory.
        self._bytes_sent = 0
        self._size = 1  # the number of sources for the next task
        if journal.earlier:
            self._take_earlier_rows()
        self._waiting = deque(place for place in range(len(sources)) if place not in self.rows)

    def _take_earlier_rows(self) -> None:
        """Take from the journal the rows of each source that an earlier run finished."""
        for place in range(len(self._sources)):
            parcel = self._read(place)
            if not parcel:
                continue
            key = self._key(parcel)
            if key in self._journal.earlier:
                self.rows[place] = self._journal.earlier[key]

    def check_finished_rows(
        self, rows_again: Callable[[list[Parcel]], list[list[Row]]], built_in: Collection[str]
    ) -> None:
        """Compute the rows of a few finished sources again, and start the table afresh if they differ.

        This is needed because no digest can see a data file that the user's functions read. The `built_in`
        columns are not compared, as they do not depend on the user's code, and `rows_again` leaves lives
        blank.
        """
        places = [place for place, rows in self.rows.items() if rows and not rows[0]["error"]]
        if not places:
            return
        first_middle_last = (places[0], places[len(places) // 2], places[-1])
        for place in dict.fromkeys(first_middle_last):
            parcel = self._read(place)
            if parcel and not _are_alike(self.rows[place], rows_again([parcel])[0], built_in):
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
        task: list[int] = []
        size = 0
        while self._waiting and len(task) < most and size < _MOST_BYTES:
            place = self._waiting.popleft()
            parcel = self._read(place)
            if parcel:
                _, content = parcel
                self._sent[place] = parcel
                size += len(content)
                task.append(place)
        self._bytes_sent += size
        return tuple(task) if task else None

    def _read(self, place: int) -> Parcel | None:
        """Return a source's parcel. If it cannot be read, give it a row with the error, and return None."""
        source = self._sources[place]
        try:
            return source.file_name, source.content()
        except Unreadable as cause:
            self.rows[place] = [{"error": str(cause)}]
            return None

    def _key(self, parcel: Parcel) -> str:
        """Return a source's key in the journal."""
        name, content = parcel
        header = ascii([self._signature, name]).encode()
        return hashlib.sha256(header + content).hexdigest()[:32]

    def call_of(self, task: _Task) -> Call:
        lives: dict[str, LifeSummary] = {}
        if self._journal.lives:
            for place in task:
                lives |= self._journal.lives.get(self._key(self._sent[place]), {})
        return tabulate_on_worker, self._work, [self._sent[place] for place in task], lives

    def collect(self, task: _Task, outcome: Outcome) -> _Task:
        """Keep a task's finished rows, and return the source that must wait for lives, if there is one.

        A task stops at the first source that lacks a life. The sources after it are handed out again.
        """
        count = len(outcome.finished)
        waiting = task[count : count + 1] if outcome.wanted else ()
        keys = [self._key(self._sent[place]) for place in task[:count]]
        self._journal.add(list(zip(keys, outcome.finished, strict=True)))
        self.rows.update(zip(task, outcome.finished, strict=False))
        self._waiting.extendleft(reversed(task[count + len(waiting) :]))
        for place in {*task} - {*waiting}:
            _, content = self._sent.pop(place)
            self._bytes_sent -= len(content)
        fitting = max(1, int(count * _TASK_SECONDS / max(outcome.seconds, 1e-6)))
        self._size = min(_MOST_SOURCES, 4 * self._size, fitting)
        return waiting

    def call_of_life(self, task: _Task, whose: Whose) -> Call:
        return follow_on_worker, self._work, self._sent[task[0]], tuple(whose)

    def keep_life(self, task: _Task, whose: Whose, key: str, life: LifeSummary) -> None:
        self._journal.add_lives(self._key(self._sent[task[0]]), {key: life})


def _are_alike(first: list[Row], second: list[Row], ignored: Collection[str]) -> bool:
    """Say whether two lists of rows have nearly the same floats, outside the `ignored` columns."""
    return are_close(_floats_in(first, ignored), _floats_in(second, ignored))


def _floats_in(rows: list[Row], ignored: Collection[str]) -> list[float]:
    floats = []
    for row in rows:
        floats += [value for name, value in row.items() if isinstance(value, float) and name not in ignored]
    return floats
