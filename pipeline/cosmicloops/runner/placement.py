"""Where a Dask worker does a task: in the thread that was given it, or in a child process.

The threads of one process share Python's global lock, which only the kernels release. So each thread passes
its tasks to a child process of its own. A child takes about a second to start, and a job that is too short to
win that back stays in the threads.
"""

import math
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar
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
_WORTH_CHILDREN = 2.5  # seconds of Python that are still to be done
_FIRST_LOOK = 0.3  # seconds, after which a task can tell whether it is worth a child by itself


class Needs(NamedTuple):
    """What a kind of task needs of its worker."""

    isolation: str = ""  # If it must run in a child, this is the key of the children that may be used.
    python_share: float = 0.5  # roughly, of its time
    warm_ups: Sequence[WarmUp] = ()


def on_worker(
    function: Callable[..., Result], arguments: tuple[Any, ...], needs: Needs, seconds_left: float
) -> Result:
    """Call a function on a Dask worker, for a job that seems to have so many seconds of work left.

    If it runs in the worker's own thread, it is also given a function to call now and then with the share of
    its work that is done. That raises `Abandoned` if the work is no longer wanted there.
    """
    from distributed import get_worker

    worker = get_worker()
    with _making:
        if worker not in _hosts:
            _hosts[worker] = _Host(worker.state.nthreads, _spare_bytes(worker))
            worker.metrics[METRIC] = _hosts[worker].report
    return _hosts[worker].run(_Call(function, arguments, partial(_is_open, worker)), needs, seconds_left)


class _TooLong(Abandoned):
    """A task should be started again in a child."""


@dataclass(frozen=True)
class _Call(Generic[Result]):
    function: Callable[..., Result]
    arguments: tuple[Any, ...]
    is_wanted: Callable[[], bool]

    def in_thread(self, longest: float = math.inf) -> Result:
        """Make the call here, but give it up if it seems to need over `longest` seconds more."""
        began = time.monotonic()

        def note_progress(done: float) -> None:
            if not self.is_wanted():
                raise Abandoned
            spent = time.monotonic() - began
            if spent > _FIRST_LOOK and done > 0 and spent * (1 - done) / done > longest:
                raise _TooLong

        return self.function(*self.arguments, note_progress)

    def in_child(self, key: str) -> Result:
        return call_in_child(key, self.function, self.arguments, self.is_wanted)


class _Host:
    """One worker's threads, and the children that its memory has room for."""

    def __init__(self, threads: int, spare_bytes: float) -> None:
        self._threads = threads
        self._room = int(min(threads, max(0, spare_bytes // CHILD_BYTES)))
        self._compilers = int(min(threads, max(1, spare_bytes // COMPILER_BYTES)))
        self._free_children = threading.Semaphore(max(1, self._room))  # A user's code must have at least one.
        self._wants_children = False
        self._busy: set[int] = set()  # the threads that are on a task of ours

    def report(self, _: object) -> dict[str, Any]:
        """Return what the driver should know. Dask sends this with each heartbeat."""
        if not self._busy:
            return {}
        is_cramped = self._wants_children and max(1, self._room) < self._threads
        return {"compiling": purposes_in_progress(), "is_cramped": is_cramped}

    def run(self, call: _Call[Result], needs: Needs, seconds_left: float) -> Result:
        self._busy.add(threading.get_ident())
        try:
            prepare(needs.warm_ups, self._compilers, call.is_wanted)
            if needs.isolation:
                self._wants_children = True
                with self._free_children:
                    return call.in_child(needs.isolation)
            if self._threads == 1:
                return call.in_thread()
            return self._in_either(call, _WORTH_CHILDREN / needs.python_share, seconds_left)
        except Interrupted:
            raise (ChildKilled if call.is_wanted() else Abandoned) from None
        finally:
            self._busy.remove(threading.get_ident())

    def _in_either(self, call: _Call[Result], longest: float, seconds_left: float) -> Result:
        """Use a child once the job or the task proves to be longer than so many seconds, if one is free."""
        if not self._wants_children and seconds_left <= longest:
            with suppress(_TooLong):
                return call.in_thread(longest)
        self._wants_children = True
        if not self._room or not self._free_children.acquire(blocking=False):
            return call.in_thread()
        try:
            return call.in_child(_BUILT_IN)
        finally:
            self._free_children.release()


_hosts = WeakKeyDictionary[Any, _Host]()
_making = threading.Lock()


def _is_open(worker: Any) -> bool:
    return worker.status.name not in ("closing", "closed", "failed")


def _spare_bytes(worker: Any) -> float:
    """Return the memory that a worker's children may take. Dask's limit counts only the worker itself."""
    from distributed.system import MEMORY_LIMIT  # It allows for a container or a job.

    limit = worker.memory_manager.memory_limit or MEMORY_LIMIT
    own = max(psutil.Process().memory_info().rss, CHILD_BYTES)
    return min(limit - own, psutil.virtual_memory().available)
