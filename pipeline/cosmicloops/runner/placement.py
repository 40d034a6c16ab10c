"""Choosing where a Dask worker runs a task: in the worker's own thread, or in a child process.

The threads of one process share Python's global interpreter lock, and only the compiled kernels release it.
To run in parallel, each thread therefore passes its tasks to its own child process. However, a child takes
about a second to start, so a job that is too short to repay that cost runs in the threads.
"""

import math
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import psutil

from cosmicloops.clusters.census import CHILD_BYTES, COMPILER_BYTES, METRIC
from cosmicloops.clusters.children import Interrupted, call_in_child
from cosmicloops.runner.warm_ups import WarmUp, prepare
from cosmicloops.support.errors import Abandoned, ChildKilled, CosmicLoopsError
from cosmicloops.support.fingerprint import FINGERPRINT
from cosmicloops.support.turns import purposes_in_this_process, purposes_on_this_machine

Result = TypeVar("Result")

# An idle child is reused only by a task with the same key. This is the key of tasks that run no user's code.
_BUILT_IN = "built-in"
# Child processes are worth starting if the job still has this many seconds to spend outside the kernels.
_MIN_SECONDS_FOR_CHILDREN = 2.5
_POLL_SECONDS = (1.0, 30.0)  # the shortest and longest intervals between checks of what is being compiled
# A task in a thread runs for this many seconds before its progress is used to estimate its remaining time.
_SECONDS_BEFORE_ESTIMATE = 0.3


class Needs(NamedTuple):
    """What a kind of task needs of its worker."""

    # If `isolation` is not empty, the task must run in a child, and shares children only with tasks that have
    # the same `isolation`.
    isolation: str = ""
    python_share: float = 0.5  # roughly the fraction of the task's time that is spent outside the kernels
    warm_ups: Sequence[WarmUp] = ()  # the calls that compile the task's kernels


def on_worker(
    function: Callable[..., Result], arguments: tuple[Any, ...], needs: Needs, seconds_left: float
) -> Result:
    """Call `function(*arguments)` on this Dask worker, either in the current thread or in a child process.

    `seconds_left` is the driver's estimate of the work that remains in the whole job.

    If the function runs in the thread, it is passed one more argument, `note_progress`. The function should
    call `note_progress` regularly with the fraction of its work that is done. `note_progress` raises
    `Abandoned` if the worker is closing, or if the task is to be restarted in a child.
    """
    from distributed import get_worker

    worker = get_worker()
    with _hosts_lock:
        if worker not in _hosts:
            _hosts[worker] = _Host(worker.state.nthreads, _spare_bytes(worker))
            worker.metrics[METRIC] = _hosts[worker].report
    host = _hosts[worker]

    def is_wanted() -> bool:
        """Say whether the task's result is still wanted, which is so until the worker begins to close.

        This function is called often, so it is also used to keep track of what is being compiled.
        """
        host.poll_compilations()
        return worker.status.name not in ("closing", "closed", "failed")

    return host.run(_Call(function, arguments, is_wanted), needs, seconds_left)


class _TooLong(Abandoned):
    """The signal that a task is too long for a thread, and should be started again in a child."""


class _CodeMismatch(CosmicLoopsError):
    """The error raised when a child has imported a different version of the package from its worker."""


@dataclass(frozen=True)
class _Call(Generic[Result]):
    """A function with its arguments, and a way to ask whether its result is still wanted."""

    function: Callable[..., Result]
    arguments: tuple[Any, ...]
    is_wanted: Callable[[], bool]

    def in_thread(self, max_seconds: float = math.inf) -> Result:
        """Make the call in this thread. Raise `_TooLong` if its time left seems to exceed `max_seconds`."""
        began = time.monotonic()

        def note_progress(done: float) -> None:
            if not self.is_wanted():
                raise Abandoned
            spent = time.monotonic() - began
            if spent > _SECONDS_BEFORE_ESTIMATE and done > 0:
                seconds_left = spent * (1 - done) / done
                if seconds_left > max_seconds:
                    raise _TooLong

        return self.function(*self.arguments, note_progress)

    def in_child(self, key: str) -> Result:
        """Make the call in a child process, reusing an idle child that has the same `key` if there is one."""
        arguments = (FINGERPRINT, self.function, self.arguments)
        return call_in_child(key, _with_same_code, arguments, self.is_wanted)


def _with_same_code(fingerprint: str, function: Callable[..., Result], arguments: tuple[Any, ...]) -> Result:
    """Call a function in a child, after checking that the child has the same code as its worker.

    The child imports the package for itself, and the files may have changed since the worker imported them.
    """
    if fingerprint != FINGERPRINT:
        raise _CodeMismatch(
            "cosmicloops has been edited or upgraded since it was imported. Start Python and any Dask "
            "workers again. Finished work is saved."
        )
    return function(*arguments)


class _Host:
    """The state that one Dask worker's threads share. It allows only as many children as fit in memory."""

    def __init__(self, threads: int, spare_bytes: float) -> None:
        self._threads = threads
        # The spare memory is enough for `_max_children` children that run tasks, or for `_max_compilers`
        # children that compile kernels.
        self._max_children = int(min(threads, max(0, spare_bytes // CHILD_BYTES)))
        self._max_compilers = int(min(threads, max(1, spare_bytes // COMPILER_BYTES)))
        self._active_children = 0  # the number of children that are running a task
        self._child_released = threading.Condition()  # This is also the lock for the three numbers above.
        self._wants_children = False  # whether any task has yet needed a child, or been long enough for one
        self._busy_threads: set[int] = set()  # the ids of the threads that are running our tasks
        self._compiling: set[str] = set()  # what this machine is compiling kernels for, such as "verdicts"
        self._began = time.monotonic()
        self._next_poll = self._began

    def report(self, _: object) -> dict[str, Any]:
        """Return what is being compiled, and whether there is too little memory for a child per thread.

        Dask calls this method for each of the worker's heartbeats, so it must be quick and must not read
        files. The driver reads the result as a metric of the worker.
        """
        if not self._busy_threads:
            return {}
        is_short_of_memory = self._wants_children and max(1, self._max_children) < self._threads
        return {
            "compiling": sorted(self._compiling | purposes_in_this_process()),
            "is_short_of_memory": is_short_of_memory,
        }

    def poll_compilations(self) -> None:
        """Update the record of what this machine is compiling, if a check is due.

        The check reads the kernel cache, which may be on a shared disk. So while nothing is being compiled,
        the interval between checks grows with the age of this object.
        """
        now = time.monotonic()
        if now >= self._next_poll:
            shortest, longest = _POLL_SECONDS
            self._compiling = purposes_on_this_machine()
            interval = shortest if self._compiling else min(shortest + (now - self._began) / 10, longest)
            self._next_poll = now + interval

    def run(self, call: _Call[Result], needs: Needs, seconds_left: float) -> Result:
        """Have any missing kernels compiled, and then make the call in this thread or in a child."""
        self._busy_threads.add(threading.get_ident())
        try:
            prepare(needs.warm_ups, self._max_compilers, call.is_wanted)
            if needs.isolation:
                return self._in_isolation(call, needs.isolation)
            if self._threads == 1:
                return call.in_thread()
            # Convert the threshold from seconds outside the kernels to seconds of work of any kind.
            max_seconds = _MIN_SECONDS_FOR_CHILDREN / needs.python_share
            return self._in_thread_or_child(call, max_seconds, seconds_left)
        except Interrupted:
            if not call.is_wanted():
                raise Abandoned from None
            # The result was still wanted, so another program killed the child, perhaps for lack of memory.
            self._lower_child_limits()
            raise ChildKilled from None
        finally:
            self._busy_threads.remove(threading.get_ident())

    def _in_isolation(self, call: _Call[Result], key: str) -> Result:
        """Make the call in a child, first waiting if too many children are busy.

        One child is always allowed, however little memory there is.
        """
        self._wants_children = True
        with self._child_released:
            self._child_released.wait_for(lambda: self._active_children < max(1, self._max_children))
            self._active_children += 1
        return self._in_reserved_child(call, key)

    def _in_thread_or_child(self, call: _Call[Result], max_seconds: float, seconds_left: float) -> Result:
        """Make the call in a child if that is worthwhile and memory allows, and otherwise in this thread.

        Children become worthwhile once the estimated time left, for the whole job or for a single task,
        exceeds `max_seconds`. From then on, every task on this worker tries to use a child.
        """
        if not self._wants_children and seconds_left <= max_seconds:
            with suppress(_TooLong):
                return call.in_thread(max_seconds)
        self._wants_children = True
        with self._child_released:
            can_use_child = self._active_children < self._max_children
            if can_use_child:
                self._active_children += 1
        if can_use_child:
            try:
                return self._in_reserved_child(call, _BUILT_IN)
            except (OSError, _CodeMismatch):
                # An OSError means that the limit on processes was reached. After either error, the task can
                # still run in this thread.
                self._lower_child_limits()
        return call.in_thread()

    def _in_reserved_child(self, call: _Call[Result], key: str) -> Result:
        """Make the call in a child that the caller has added to `_active_children`, and then release it."""
        try:
            return call.in_child(key)
        finally:
            with self._child_released:
                self._active_children -= 1
                self._child_released.notify()

    def _lower_child_limits(self) -> None:
        """Allow one child fewer after a failure, as the system may have limits that we cannot read."""
        with self._child_released:
            self._max_children = max(0, self._max_children - 1)
            self._max_compilers = max(1, self._max_compilers - 1)


_hosts: WeakKeyDictionary[Any, _Host] = WeakKeyDictionary()  # by Dask worker
_hosts_lock = threading.Lock()


def _spare_bytes(worker: Any) -> float:
    """Return the memory that is left for a worker's children, in bytes.

    Dask enforces its memory limit only on the worker's own process, so we must budget for the children.
    """
    from distributed.system import MEMORY_LIMIT  # This respects the limit of a container or a job.

    limit = worker.memory_manager.memory_limit or MEMORY_LIMIT
    # The worker may run tasks itself, so allow it at least as much memory as a child.
    own_bytes = max(psutil.Process().memory_info().rss, CHILD_BYTES)
    return min(limit - own_bytes, psutil.virtual_memory().available)
