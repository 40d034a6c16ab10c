"""Running function calls in child processes, each of which takes one call at a time and may be reused.

Threads are not enough, because Python code holds the global interpreter lock. A user's code may also not be
thread-safe, and can crash or exit its process. A child process solves all of these problems on any kind of
worker.

The usual libraries are unsuitable. With `multiprocessing`, each child would run the user's script again, and
Dask's workers are not allowed to use that module. The library loky, which is joblib's pool of processes,
passes MPI's environment variables on to its children (see `_MPI_VARIABLES`). It also waits for ever if a
child crashes while a process that the child forked is still alive.

Requests and answers go through the child's standard input and output, which exist on every operating system.
The program that the child runs is in `child.py`.
"""

import json
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import pairwise
from queue import Empty, SimpleQueue
from typing import IO, Any, TypeVar

import psutil

from cosmicloops.clusters.child import READY, serve

Result = TypeVar("Result")
Answer = tuple[Any, Exception | None]  # either (a call's result, None) or (None, its error)

_POLL_SECONDS = 0.2
_IDLE_SECONDS = 30
# `map_parts_in_parallel` uses at most this many processes, so as not to take over a shared machine.
_MAX_PARTS = 8
# A child first takes its `sys.path` from its last command-line argument, and only then imports this package.
_CHILD_PROGRAM = "import json, sys; sys.path[:] = json.loads(sys.argv.pop()); "
_CHILD_PROGRAM += f"from {serve.__module__} import serve; serve()"
_SINGLE_THREAD_VARIABLES = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)
# Environment variables with these prefixes are not passed to a child. Otherwise an MPI library in the child
# would try to join the MPI job with the same rank as its parent.
_MPI_VARIABLES = ("PMI_", "PMIX_", "OMPI_", "PRTE_", "HYDI_", "MPI_LOCAL", "SLURM_STEP_ID", "SLURM_STEPID")
# If one of these signals ends a child, we take it that another program killed it, and not that it crashed.
_KILL_SIGNALS = ("SIGKILL", "SIGTERM")


class Interrupted(Exception):
    """A call was abandoned, because its result is no longer wanted or another program killed the child."""


class Crashed(Exception):
    """A child exited in the middle of a call. The message gives the signal or the exit status."""


class _Child:
    """A child process, with a thread in this process that listens for its answers."""

    def __init__(self, key: str | None) -> None:
        self.key = key  # The child is reused only for calls that have this key.
        self._has_process_group = hasattr(os, "killpg")
        self.timer: threading.Timer | None = None  # closes the child if it stays idle
        # The child gets a process group of its own, so that Ctrl-C is left for the driver to handle.
        if self._has_process_group:
            own_group: dict[str, Any] = {"process_group": 0}
        else:
            own_group = {"creationflags": getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)}
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(_MPI_VARIABLES)}
        # PYTHONSAFEPATH stops Python from putting a script's folder, or the working directory, first on
        # `sys.path`. Our SLURM jobs set it, but a script that the user's code starts would inherit it, and
        # could not import the files beside it. The option -P below has the same effect on the child alone.
        inherited.pop("PYTHONSAFEPATH", None)
        # The working directory comes last on the child's path, so that no file there can shadow a library.
        path = json.dumps([*map(str, sys.path), os.getcwd()])
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _CHILD_PROGRAM, str(os.getpid()), path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_SINGLE_THREAD_VARIABLES | inherited,  # Any values that the user has set take priority.
            **own_group,
        )
        self._requests: Any = self._process.stdin
        self._descendants: set[psutil.Process] = set()
        self._answers: SimpleQueue[Answer | None] = SimpleQueue()
        threading.Thread(target=self._listen, args=(self._process.stdout,), daemon=True).start()

    def call(self, request: object, is_wanted: Callable[[], bool]) -> Answer:
        """Send a request and return its answer. Raise `Interrupted` or `Crashed` if no answer comes."""
        with suppress(OSError):  # The write fails if the child has exited, which is handled below.
            self._requests.write(pickle.dumps(request))
            self._requests.flush()
        # Poll the child's exit status, because a crash need not close the pipe: a process that the child has
        # forked would keep it open.
        while self._process.poll() is None:
            if not is_wanted():
                raise Interrupted
            self._note_descendants()
            with suppress(Empty):
                answer = self._answers.get(timeout=_POLL_SECONDS)
                if answer:
                    return answer
        status = self._process.returncode  # If a signal ended the child, this is minus the signal's number.
        if any(-status == getattr(signal, name, None) for name in _KILL_SIGNALS):
            raise Interrupted
        raise Crashed(signal.strsignal(-status) if status < 0 else f"exit status {status}")

    def close(self) -> None:
        """Kill the child, together with any processes that the user's code has started."""
        if self._has_process_group:
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
        else:
            self._note_descendants()
            self._process.terminate()  # On Windows, a process cannot ignore this.
            for process in self._descendants:
                with suppress(psutil.Error):
                    process.terminate()
        self._process.wait()
        with suppress(OSError):
            self._requests.close()

    def _note_descendants(self) -> None:
        """Record the processes that the child has started, if the system has no process groups.

        Without process groups, the descendants can be found only while the child is alive.
        """
        if not self._has_process_group and self._process.poll() is None:
            with suppress(psutil.Error):
                self._descendants.update(psutil.Process(self._process.pid).children(recursive=True))

    def _listen(self, answers: IO[bytes]) -> None:
        """Put each of the child's answers in the queue, and then None when there are no more."""
        with answers, suppress(EOFError, OSError, pickle.UnpicklingError):
            # Skip anything before READY. Start-up code such as `sitecustomize` may have printed something.
            for line in answers:
                if line.endswith(READY):
                    break
            while True:
                self._answers.put(pickle.load(answers))
        self._answers.put(None)


_idle: list[_Child] = []
_lock = threading.Lock()


def call_in_child(
    key: str | None,
    function: Callable[..., Result],
    arguments: tuple[Any, ...],
    is_wanted: Callable[[], bool],
) -> Result:
    """Return `function(*arguments)`, computed in a child process.

    A call reuses an idle child that has the same `key`, so that the child need not repeat its imports. If
    `key` is None, a new child is started for this call and closed afterwards. `is_wanted` is polled during
    the call, and `Interrupted` is raised as soon as it returns False.
    """
    idle = _take(lambda each: each.key == key, limit=1)
    child = idle[0] if idle else _Child(key)
    try:
        result, error = child.call((function, arguments), is_wanted)
    except BaseException:
        child.close()
        raise
    if key is None:
        child.close()
    else:
        _keep_for_reuse(child)
    if error:
        raise error
    return result


def _keep_for_reuse(child: _Child) -> None:
    """Keep a child for later calls, and close it if it stays idle for too long."""
    child.timer = threading.Timer(_IDLE_SECONDS, _close_idle, args=[lambda each: each is child])
    child.timer.daemon = True
    child.timer.start()
    with _lock:
        _idle.append(child)


def map_parts_in_parallel(
    function: Callable[[list[Any]], Result], items: list[Any], least: int
) -> list[Result]:
    """Call a function on consecutive parts of a list, in parallel, and return the result for each part.

    Each part has at least `least` items, so a short list is not split. This process computes the first part,
    and each other part goes to a child process. If a child cannot be started or dies, this process computes
    that part too.
    """
    count = min(len(items) // least, _MAX_PARTS, _usable_cores())
    if count < 2:
        return [function(items)]
    edges = [len(items) * k // count for k in range(count + 1)]
    first, *others = (items[start:stop] for start, stop in pairwise(edges))
    finished = threading.Event()

    def in_child(part: list[Any]) -> Result:
        try:
            return call_in_child(
                key=None, function=function, arguments=(part,), is_wanted=lambda: not finished.is_set()
            )
        except (Interrupted, Crashed, OSError):  # A login node may limit its users' processes.
            if finished.is_set():  # The caller has stopped waiting, so the part is no longer needed.
                raise
            return function(part)

    with ThreadPoolExecutor(len(others)) as pool:
        try:
            results = pool.map(in_child, others)
            return [function(first), *results]
        finally:
            finished.set()


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def closing_children() -> Iterator[None]:
    """Close all idle children when the block ends, so that a command leaves no process behind."""
    try:
        yield
    finally:
        _close_idle(lambda child: True)


def _close_idle(predicate: Callable[[_Child], bool]) -> None:
    for child in _take(predicate):
        child.close()


def _take(predicate: Callable[[_Child], bool], limit: int | None = None) -> list[_Child]:
    """Remove from `_idle` up to `limit` children that satisfy `predicate`, and return them."""
    with _lock:
        taken = list(filter(predicate, _idle))[:limit]
        _idle[:] = [child for child in _idle if child not in taken]
    for child in taken:
        if child.timer:
            child.timer.cancel()
    return taken
