"""Making calls in child processes, one for each thread that asks.

Python code holds the global lock. A user's code may also be unsafe in threads, and can crash or end its
process. A child solves all of these on any kind of worker. multiprocessing would run the user's script again,
and Dask's workers may not use it. loky passes MPI's variables on to its children, and waits for ever for one
that crashes while a process that it forked lives on.

Requests and answers go through the child's standard input and output, as every system has those.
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
from queue import Empty, SimpleQueue
from typing import IO, Any, TypeVar

import psutil

from cosmicloops.clusters.child import READY, serve

Result = TypeVar("Result")
Answer = tuple[Any, Exception | None]

_POLL_SECONDS = 0.2
_IDLE_SECONDS = 30
_MOST_PARTS = 8  # so as not to take over a machine that is shared
_START = "import json, sys; sys.path[:] = json.loads(sys.argv.pop()); "
_START += f"from {serve.__module__} import serve; serve()"
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)
# With these, an MPI library in the child would try to join the job as the rank that its parent already is.
_MPI_VARIABLES = ("PMI_", "PMIX_", "OMPI_", "PRTE_", "HYDI_", "MPI_LOCAL", "SLURM_STEP_ID", "SLURM_STEPID")
_KILLED = ("SIGKILL", "SIGTERM")


class Interrupted(Exception):
    """The result is no longer wanted, or something outside killed the child."""


class Crashed(Exception):
    """Its message says how the child ended."""


class _Child:
    def __init__(self, key: str | None) -> None:
        self.key, self._has_group = key, hasattr(os, "killpg")
        self.timer: threading.Timer | None = None
        # A group of its own leaves Ctrl-C for the driver to handle.
        apart: dict[str, Any] = {"creationflags": getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)}
        if self._has_group:
            apart = {"process_group": 0}
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(_MPI_VARIABLES)}
        inherited.pop("PYTHONSAFEPATH", None)  # our jobs set it, and the user's own scripts do not expect it
        # The working directory comes last, so that no file in it takes the place of a library.
        path = json.dumps([*map(str, sys.path), os.getcwd()])
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _START, str(os.getpid()), path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_ONE_THREAD | inherited,
            **apart,
        )
        self._requests: Any = self._process.stdin
        self._descendants: set[psutil.Process] = set()
        self._answers: SimpleQueue[Answer | None] = SimpleQueue()
        threading.Thread(target=self._listen, args=(self._process.stdout,), daemon=True).start()

    def call(self, request: object, is_wanted: Callable[[], bool]) -> Answer:
        with suppress(OSError):  # the child has ended, which is found below
            self._requests.write(pickle.dumps(request))
            self._requests.flush()
        # A process that the child has forked keeps the pipe open after a crash, so watch the child itself.
        while self._process.poll() is None:
            if not is_wanted():
                raise Interrupted
            self._note_descendants()
            with suppress(Empty):
                if answer := self._answers.get(timeout=_POLL_SECONDS):
                    return answer
        status = self._process.returncode
        if any(-status == getattr(signal, name, None) for name in _KILLED):
            raise Interrupted
        raise Crashed(signal.strsignal(-status) if status < 0 else f"exit status {status}")

    def close(self) -> None:
        """End the child, with whatever the user's code has started."""
        if self._has_group:
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
        else:
            self._note_descendants()
            self._process.terminate()  # which Windows does not let a process ignore
            for process in self._descendants:
                with suppress(psutil.Error):
                    process.terminate()
        self._process.wait()
        with suppress(OSError):
            self._requests.close()

    def _note_descendants(self) -> None:
        """Where there are no process groups, they can be found only while the child lives."""
        if not self._has_group and self._process.poll() is None:
            with suppress(psutil.Error):
                self._descendants.update(psutil.Process(self._process.pid).children(recursive=True))

    def _listen(self, answers: IO[bytes]) -> None:
        with answers, suppress(EOFError, OSError, pickle.UnpicklingError):
            for line in answers:  # a site's start-up hooks may print first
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
    """Calls with the same `key` share children, which keep what they have imported.

    With no key, the call has a new child, which then ends.
    """
    child = next(iter(_take(lambda each: each.key == key, most=1)), None) or _Child(key)
    try:
        result, error = child.call((function, arguments), is_wanted)
    except BaseException:
        child.close()
        raise
    if key is None:
        child.close()
    else:
        _keep(child)
    if error:
        raise error
    return result


def _keep(child: _Child) -> None:
    child.timer = threading.Timer(_IDLE_SECONDS, _close_idle, [lambda each: each is child])
    child.timer.daemon = True
    child.timer.start()
    with _lock:
        _idle.append(child)


def in_parts(function: Callable[[list[Any]], Result], items: list[Any], least: int) -> list[Result]:
    """Call a function on consecutive parts of a list, side by side. Each has at least so many items.

    This process takes the first part, and a child takes each other one.
    """
    count = min(len(items) // least, _MOST_PARTS, _usable_cores())
    if count < 2:
        return [function(items)]
    first, *others = (items[len(items) * k // count : len(items) * (k + 1) // count] for k in range(count))
    is_over = threading.Event()

    def in_child(part: list[Any]) -> Result:
        try:
            return call_in_child(None, function, (part,), lambda: not is_over.is_set())
        except (Interrupted, Crashed, OSError):  # A login node may limit its users' processes.
            if is_over.is_set():
                raise
            return function(part)

    with ThreadPoolExecutor(len(others)) as pool:
        try:
            results = pool.map(in_child, others)
            return [function(first), *results]
        finally:
            is_over.set()


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def closing_children() -> Iterator[None]:
    """For a command, which should leave no process behind."""
    try:
        yield
    finally:
        _close_idle(lambda child: True)


def _close_idle(which: Callable[[_Child], bool]) -> None:
    for child in _take(which):
        child.close()


def _take(which: Callable[[_Child], bool], most: int | None = None) -> list[_Child]:
    with _lock:
        taken = list(filter(which, _idle))[:most]
        _idle[:] = [child for child in _idle if child not in taken]
    for timer in filter(None, (child.timer for child in taken)):
        timer.cancel()
    return taken
