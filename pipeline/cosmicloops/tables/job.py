"""`TableJob`, which divides a table into tasks for `runner/driver.py` and collects their results.

Each task holds a few *sources*, which are loops or loop files. A source is sent as a *parcel*, which is the
pair (file name, bytes). Finished rows are saved in a `Journal`, from which a stopped run resumes. A *life* is
the evaporation of one loop, and is computed as a separate task.
"""

import hashlib
from collections import deque
from collections.abc import Callable, Collection

from cosmicloops.measures.lives import LifeSummary, LoopId
from cosmicloops.runner.driver import Call, Job
from cosmicloops.runner.worker import Outcome
from cosmicloops.tables.output import Journal
from cosmicloops.tables.rows import Row
from cosmicloops.tables.sources import LoopSource, Unreadable
from cosmicloops.tables.worker import Parcel, follow_on_worker, tabulate_on_worker
from cosmicloops.usercode.records import are_close

_TASK_SECONDS = 0.5  # The number of sources in a task is adjusted so that it takes about this long.
# A task has at most this many sources, and no more sources are added once it holds this many bytes.
_MAX_TASK_SOURCES = 200
_MAX_TASK_BYTES = 4 * 10**6
_MAX_GROWTH = 4  # the largest factor by which the size of tasks grows when one task returns
# Tasks shrink near the end, so that the waiting sources still make this many for each worker thread.
_TASKS_PER_THREAD = 3
# No new task is handed out while the unfinished tasks hold more than this many bytes. The limit is raised if
# necessary, to allow `_TASKS_PER_THREAD` full tasks for each thread.
_MAX_BYTES_IN_FLIGHT = 200 * 10**6

_Task = tuple[int, ...]  # indices into the list of sources


class TableJob(Job[_Task]):
    """The sources of a table, and the rows that have been computed from them so far.

    `rows` maps the index of each finished source to its rows. `work` is the JSON text from `describe_table`,
    which is sent to the workers. `signature` is text that identifies the settings and the code, and goes into
    the keys of the journal.
    """

    def __init__(self, sources: list[LoopSource], work: str, signature: str, journal: Journal) -> None:
        self._sources = sources
        self._work = work
        self._signature = signature
        self._journal = journal
        self.rows: dict[int, list[Row]] = {}
        self._sent: dict[int, Parcel] = {}  # Only the sources of unfinished tasks are held in memory.
        self._bytes_in_flight = 0  # the total size of the parcels in `_sent`
        self._task_size = 1  # the number of sources for the next task
        if journal.earlier_rows:
            self._restore_earlier_rows()
        self._waiting = deque(index for index in range(len(sources)) if index not in self.rows)

    def _restore_earlier_rows(self) -> None:
        """Copy from the journal the rows of each source that an earlier run finished."""
        for index in range(len(self._sources)):
            parcel = self._read(index)
            if not parcel:
                continue
            key = self._key(parcel)
            if key in self._journal.earlier_rows:
                self.rows[index] = self._journal.earlier_rows[key]

    def check_finished_rows(
        self, recompute_rows: Callable[[list[Parcel]], list[list[Row]]], built_in_columns: Collection[str]
    ) -> None:
        """Recompute the rows of a few finished sources, and restart the table if the results differ.

        The user's functions may read a data file, and the hash of their code cannot detect a change to that
        file. The `built_in_columns` are not compared, because they do not depend on the user's code, and
        because `recompute_rows` leaves blank any value that needs a life.
        """
        finished = [index for index, rows in self.rows.items() if rows and not rows[0]["error"]]
        if not finished:
            return
        first_middle_last = (finished[0], finished[len(finished) // 2], finished[-1])
        for index in dict.fromkeys(first_middle_last):  # The dict removes any duplicates.
            parcel = self._read(index)
            if not parcel:
                continue
            fresh_rows = recompute_rows([parcel])[0]
            if not _are_alike(self.rows[index], fresh_rows, ignored=built_in_columns):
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
        tasks_wanted = _TASKS_PER_THREAD * threads
        if self._bytes_in_flight > max(_MAX_BYTES_IN_FLIGHT, tasks_wanted * _MAX_TASK_BYTES):
            return None
        fair_share = len(self._waiting) // tasks_wanted
        max_sources = max(1, min(self._task_size, fair_share))
        task: list[int] = []
        task_bytes = 0
        while self._waiting and len(task) < max_sources and task_bytes < _MAX_TASK_BYTES:
            index = self._waiting.popleft()
            parcel = self._read(index)
            if parcel:
                _, content = parcel
                self._sent[index] = parcel
                task_bytes += len(content)
                task.append(index)
        self._bytes_in_flight += task_bytes
        return tuple(task) if task else None

    def _read(self, index: int) -> Parcel | None:
        """Return a source's parcel. If the source cannot be read, record an error row and return None."""
        source = self._sources[index]
        try:
            return source.file_name, source.content()
        except Unreadable as cause:
            self.rows[index] = [{"error": str(cause)}]
            return None

    def _key(self, parcel: Parcel) -> str:
        """Return a source's key in the journal."""
        name, content = parcel
        header = ascii([self._signature, name]).encode()
        return hashlib.sha256(header + content).hexdigest()[:32]

    def call_of(self, task: _Task) -> Call:
        lives: dict[str, LifeSummary] = {}
        if self._journal.lives:
            for index in task:
                lives |= self._journal.lives.get(self._key(self._sent[index]), {})
        return tabulate_on_worker, self._work, [self._sent[index] for index in task], lives

    def collect(self, task: _Task, outcome: Outcome) -> _Task:
        """Save a task's finished rows, and return the part of the task that must wait for lives.

        A task stops at the first source that needs a missing life, so that part has at most one source. Any
        sources after it are put back in the queue.
        """
        finished_count = len(outcome.finished)
        unfinished = task[finished_count:]
        needing_lives = unfinished[:1] if outcome.wanted else ()
        not_reached = unfinished[len(needing_lives) :]
        keys = [self._key(self._sent[index]) for index in task[:finished_count]]
        self._journal.add(list(zip(keys, outcome.finished, strict=True)))
        self.rows.update(zip(task, outcome.finished, strict=False))
        self._waiting.extendleft(reversed(not_reached))
        for index in {*task} - {*needing_lives}:
            _, content = self._sent.pop(index)
            self._bytes_in_flight -= len(content)
        seconds = max(outcome.seconds, 1e-6)  # The floor avoids a division by zero.
        size_for_target_time = max(1, int(finished_count * _TASK_SECONDS / seconds))
        self._task_size = min(_MAX_TASK_SOURCES, _MAX_GROWTH * self._task_size, size_for_target_time)
        return needing_lives

    def call_of_life(self, task: _Task, loop_id: LoopId) -> Call:
        index = task[0]  # A task that waits for lives has only one source (see `collect`).
        return follow_on_worker, self._work, self._sent[index], tuple(loop_id)

    def keep_life(self, task: _Task, loop_id: LoopId, key: str, life: LifeSummary) -> None:
        source_key = self._key(self._sent[task[0]])
        self._journal.add_lives(source_key, {key: life})


def _are_alike(first: list[Row], second: list[Row], ignored: Collection[str]) -> bool:
    """Return whether two lists of rows hold nearly the same floats, outside the `ignored` columns."""
    return are_close(_floats_in(first, ignored), _floats_in(second, ignored))


def _floats_in(rows: list[Row], ignored: Collection[str]) -> list[float]:
    floats = []
    for row in rows:
        floats += [value for name, value in row.items() if isinstance(value, float) and name not in ignored]
    return floats
