"""Where a Dask worker does a task: in the thread that was given it, or in a child process.

The threads of one process share Python's global lock, so they can use every core only for work that is nearly
all in the kernels. Other work goes to a child process for each thread. A child takes about a second to start,
so a job that is soon over stays in the threads.
"""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import psutil

from cosmicloops.clusters.census import METRIC
from cosmicloops.clusters.children import Interrupted, call_in_child
from cosmicloops.clusters.memory import CHILD_BYTES, COMPILER_BYTES
from cosmicloops.runner.warm_ups import WarmUp, prepare
from cosmicloops.support.errors import Abandoned, ChildKilled
from cosmicloops.support.turns import purposes_in_progress

Result = TypeVar("Result")

_BUILT_IN = "built-in"  # the key of the children that run no code of the user's
_SHORT_JOB = 2.0  # seconds of work for each thread, after which the rest goes to children
# A task starts again in a child if, after the first of these times, it seems to need the second still.
_FIRST_LOOK, _LONG_TASK = 0.3, 4.0


class Needs(NamedTuple):
    """What a kind of task needs of its worker."""

    isolation: str = ""  # If it must run in a child, this is the key of the children that may be used.
    holds_lock: bool = True  # whether it spends much time in Python, which holds the global lock
    warm_ups: Sequence[WarmUp] = ()


def on_worker(function: Callable[..., Result], arguments: tuple[Any, ...], needs: Needs) -> Result:
    """Call a function on a Dask worker.

    If it runs in the worker's own thread, it is also given a function to call now and then with the share of
    its work that is done. That raises `Abandoned` if the work is no longer wanted there.
    """
    from distributed import get_worker

    worker = get_worker()
    with _making:
        if worker not in _hosts:
            _hosts[worker] = _Host(worker.state.nthreads, _spare_bytes(worker))
            worker.metrics[METRIC] = _hosts[worker].report
    return _hosts[worker].run(function, arguments, needs, lambda: _is_open(worker))


class _TooLong(Abandoned):
    """A task should be started again in a child."""


class _Host:
    """One worker's threads, and the children that its memory has room for."""

    def __init__(self, threads: int, spare_bytes: float) -> None:
        self._threads = threads
        self._most_children = max(1, min(threads, int(spare_bytes // CHILD_BYTES)))
        self._most_compilers = max(1, min(threads, int(spare_bytes // COMPILER_BYTES)))
        self._free_children = threading.Semaphore(self._most_children)
        self._seconds_in_threads = 0.0
        self._has_children = False
        self._tasks: set[int] = set()  # the threads that are on one of ours

    def report(self, _: object) -> dict[str, Any]:
        """Return what the driver should know. Dask sends this with each heartbeat."""
        if not self._tasks:
            return {}
        lacking = self._threads - self._most_children if self._has_children else 0
        return {"compiling": purposes_in_progress(), "lacking": lacking}

    def run(
        self,
        function: Callable[..., Result],
        arguments: tuple[Any, ...],
        needs: Needs,
        is_open: Callable[[], bool],
    ) -> Result:
        self._tasks.add(threading.get_ident())
        try:
            prepare(needs.warm_ups, self._most_compilers, is_open)
            if needs.isolation:
                self._free_children.acquire()
                return self._in_child(needs.isolation, function, arguments, is_open)
            if needs.holds_lock and self._threads > 1:
                return self._in_either(function, arguments, is_open)
            return _in_thread(function, arguments, is_open, may_move=False)
        except Interrupted:
            raise (ChildKilled if is_open() else Abandoned) from None
        finally:
            self._tasks.remove(threading.get_ident())

    def _in_either(
        self, function: Callable[..., Result], arguments: tuple[Any, ...], is_open: Callable[[], bool]
    ) -> Result:
        if not self._has_children and self._seconds_in_threads < _SHORT_JOB * self._threads:
            began = time.monotonic()
            with suppress(_TooLong):
                result = _in_thread(function, arguments, is_open, may_move=True)
                self._seconds_in_threads += time.monotonic() - began
                return result
        if self._free_children.acquire(blocking=False):
            return self._in_child(_BUILT_IN, function, arguments, is_open)
        return _in_thread(function, arguments, is_open, may_move=False)

    def _in_child(
        self,
        key: str,
        function: Callable[..., Result],
        arguments: tuple[Any, ...],
        is_open: Callable[[], bool],
    ) -> Result:
        """Make the call in the child that the caller has reserved, and then free that."""
        self._has_children = True
        try:
            return call_in_child(key, function, arguments, is_open)
        finally:
            self._free_children.release()


_hosts = WeakKeyDictionary[Any, _Host]()
_making = threading.Lock()


def _in_thread(
    function: Callable[..., Result],
    arguments: tuple[Any, ...],
    is_open: Callable[[], bool],
    *,
    may_move: bool,
) -> Result:
    began = time.monotonic()

    def note_progress(done: float) -> None:
        if not is_open():
            raise Abandoned
        spent = time.monotonic() - began
        if may_move and spent > _FIRST_LOOK and spent * (1 - done) > _LONG_TASK * done:
            raise _TooLong

    return function(*arguments, note_progress)


def _is_open(worker: Any) -> bool:
    return worker.status.name not in ("closing", "closed", "failed")


def _spare_bytes(worker: Any) -> float:
    """Return the memory that a worker's children may take. Dask's limit counts only the worker itself."""
    from distributed.system import MEMORY_LIMIT  # It allows for a container or a job.

    limit = worker.memory_manager.memory_limit or MEMORY_LIMIT
    own = max(psutil.Process().memory_info().rss, CHILD_BYTES)
    return min(limit - own, psutil.virtual_memory().available)
