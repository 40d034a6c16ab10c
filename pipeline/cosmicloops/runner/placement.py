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

_BUILT_IN = "built-in"  # the key of the children that run no code of the user's
# A job is worth child processes if it still has this many seconds to spend outside the kernels.
_WORTH_CHILDREN = 2.5
_LOOK_SECONDS = (1.0, 30.0)  # the least and the most time between looks at what is being compiled
# After this many seconds, a task can tell whether it is long enough by itself to be worth a child.
_FIRST_LOOK = 0.3


class Needs(NamedTuple):
    """What a kind of task needs of its worker."""

    isolation: str = ""  # If the task must run in a child, this is the key of the children that may be used.
    python_share: float = 0.5  # roughly the share of the task's time that is spent outside the kernels
    warm_ups: Sequence[WarmUp] = ()


def on_worker(
    function: Callable[..., Result], arguments: tuple[Any, ...], needs: Needs, seconds_left: float
) -> Result:
    """Call a function on a Dask worker, for a job that seems to have so many seconds of work left.

    If the function runs in the worker's own thread, it gets one more argument, `note_progress`. It should
    call that now and then with the share of its work that is done. `note_progress` raises `Abandoned` if the
    work is no longer wanted in this thread.
    """
    from distributed import get_worker

    worker = get_worker()
    with _hosts_lock:
        if worker not in _hosts:
            _hosts[worker] = _Host(worker.state.nthreads, _spare_bytes(worker))
            worker.metrics[METRIC] = _hosts[worker].report
    host = _hosts[worker]

    def is_wanted() -> bool:
        host.look_for_compilers()
        return worker.status.name not in ("closing", "closed", "failed")

    return host.run(_Call(function, arguments, is_wanted), needs, seconds_left)


class _TooLong(Abandoned):
    """The signal that a task is too long for a thread, and should be started again in a child."""


class _OtherCode(CosmicLoopsError):
    """The error of a child that has imported another version of the package than its worker."""


@dataclass(frozen=True)
class _Call(Generic[Result]):
    """A function with its arguments, and a way to ask whether its result is still wanted."""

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
            if spent > _FIRST_LOOK and done > 0:
                seconds_left = spent * (1 - done) / done
                if seconds_left > longest:
                    raise _TooLong

        return self.function(*self.arguments, note_progress)

    def in_child(self, key: str) -> Result:
        checked = (FINGERPRINT, self.function, self.arguments)
        return call_in_child(key, _with_same_code, checked, self.is_wanted)


def _with_same_code(fingerprint: str, function: Callable[..., Result], arguments: tuple[Any, ...]) -> Result:
    """Call a function in a child, after checking that the child has the same code as its worker.

    The child has imported the package afresh, and the files may have changed.
    """
    if fingerprint != FINGERPRINT:
        raise _OtherCode(
            "cosmicloops has been edited or upgraded since it was imported. Start Python and any Dask "
            "workers again. Finished work is saved."
        )
    return function(*arguments)


class _Host:
    """One worker's threads, and the children that its memory has room for."""

    def __init__(self, threads: int, spare_bytes: float) -> None:
        self._threads = threads
        # The memory has room for this many children that do tasks, or this many that compile.
        self._room = int(min(threads, max(0, spare_bytes // CHILD_BYTES)))
        self._compilers = int(min(threads, max(1, spare_bytes // COMPILER_BYTES)))
        self._children = 0  # the number of children that are at work
        self._change = threading.Condition()
        self._wants_children = False
        self._busy: set[int] = set()  # the threads that are on a task of ours
        self._compiling: set[str] = set()
        self._began = time.monotonic()
        self._next_look = self._began

    def report(self, _: object) -> dict[str, Any]:
        """Return what is being compiled, and whether there is too little memory for a child per thread.

        Dask sends this to the driver with each heartbeat, so it must read no file.
        """
        if not self._busy:
            return {}
        is_cramped = self._wants_children and max(1, self._room) < self._threads
        return {"compiling": sorted(self._compiling | purposes_in_this_process()), "is_cramped": is_cramped}

    def look_for_compilers(self) -> None:
        """Note what this machine is compiling. The cache may be on a shared disk, so looks become rare."""
        now = time.monotonic()
        if now >= self._next_look:
            least, most = _LOOK_SECONDS
            self._compiling = purposes_on_this_machine()
            pause = least if self._compiling else min(least + (now - self._began) / 10, most)
            self._next_look = now + pause

    def run(self, call: _Call[Result], needs: Needs, seconds_left: float) -> Result:
        """Have any missing kernels compiled, and then make the call in this thread or in a child."""
        self._busy.add(threading.get_ident())
        try:
            prepare(needs.warm_ups, self._compilers, call.is_wanted)
            if needs.isolation:
                return self._in_isolation(call, needs.isolation)
            if self._threads == 1:
                return call.in_thread()
            return self._in_either(call, _WORTH_CHILDREN / needs.python_share, seconds_left)
        except Interrupted:
            if not call.is_wanted():
                raise Abandoned from None
            self._do_with_fewer()
            raise ChildKilled from None
        finally:
            self._busy.remove(threading.get_ident())

    def _in_isolation(self, call: _Call[Result], key: str) -> Result:
        """Make the call in a child, once one is free. One is always allowed, however little the memory."""
        self._wants_children = True
        with self._change:
            self._change.wait_for(lambda: self._children < max(1, self._room))
            self._children += 1
        return self._in_reserved_child(call, key)

    def _in_either(self, call: _Call[Result], longest: float, seconds_left: float) -> Result:
        """Make the call in a child if it is worth one and there is room, and otherwise in this thread.

        It is worth a child once the job or a task has proved to need more than `longest` seconds.
        """
        if not self._wants_children and seconds_left <= longest:
            with suppress(_TooLong):
                return call.in_thread(longest)
        self._wants_children = True
        with self._change:
            has_room = self._children < self._room
            if has_room:
                self._children += 1
        if has_room:
            try:
                return self._in_reserved_child(call, _BUILT_IN)
            except (OSError, _OtherCode):  # An OSError means that the user may start no more processes.
                self._do_with_fewer()
        return call.in_thread()

    def _in_reserved_child(self, call: _Call[Result], key: str) -> Result:
        """Make the call in a child that `_children` already counts, and then give up its place."""
        try:
            return call.in_child(key)
        finally:
            with self._change:
                self._children -= 1
                self._change.notify()

    def _do_with_fewer(self) -> None:
        """Allow one child fewer after one has failed, as the system may have limits that we cannot read."""
        with self._change:
            self._room = max(0, self._room - 1)
            self._compilers = max(1, self._compilers - 1)


_hosts: WeakKeyDictionary[Any, _Host] = WeakKeyDictionary()  # by Dask worker
_hosts_lock = threading.Lock()


def _spare_bytes(worker: Any) -> float:
    """Return the memory that a worker's children may take. Dask's limit counts only the worker itself."""
    from distributed.system import MEMORY_LIMIT  # This respects the limit of a container or a job.

    limit = worker.memory_manager.memory_limit or MEMORY_LIMIT
    own = max(psutil.Process().memory_info().rss, CHILD_BYTES)
    return min(limit - own, psutil.virtual_memory().available)
