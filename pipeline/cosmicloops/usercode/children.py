"""Running users' code in child processes, one for each thread that asks.

Python functions hold the GIL, may not be safe in threads, and can crash. A child solves all three on any
kind of worker. multiprocessing would run the user's script again, and Dask's workers may not use it.
"""

import ctypes
import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from cosmicloops.support.errors import CosmicLoopsError

Result = TypeVar("Result")

_POLL_SECONDS = 0.2
_IDLE_SECONDS = 30
_SET_PARENT_DEATH_SIGNAL = 1
_START = (
    f"import json, sys; sys.path[:] = json.loads(sys.argv.pop()); from {__name__} import _serve; _serve()"
)
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)


class Interrupted(Exception):
    """The result is no longer wanted, or something outside killed the child."""


class Crashed(Exception):
    """Its message says how the child ended."""


class _Child:
    def __init__(self, key: str) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            arguments = [str(theirs.fileno()), str(os.getpid()), json.dumps(list(map(str, sys.path)))]
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _START, *arguments],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=_ONE_THREAD | dict(os.environ),
                process_group=0,  # Ctrl-C is for the driver to handle
            )
        self.key, self._connection = key, Connection(ours.detach())
        self.timer: threading.Timer | None = None

    def call(self, request: object, is_wanted: Callable[[], bool]) -> tuple[Any, Exception | None]:
        try:
            self._connection.send(request)
            while not self._connection.poll(_POLL_SECONDS):
                if not is_wanted():
                    raise Interrupted
            return self._connection.recv()
        except (EOFError, OSError):
            status = self._process.wait()
            if -status in (signal.SIGKILL, signal.SIGTERM):
                raise Interrupted from None
            raise Crashed(signal.strsignal(-status) if status < 0 else f"exit status {status}") from None

    def close(self) -> None:
        with suppress(OSError):
            os.killpg(self._process.pid, signal.SIGKILL)  # with whatever the user's code started
        self._process.wait()
        self._connection.close()


_idle: list[_Child] = []
_lock = threading.Lock()


def call_in_child(
    key: str, function: Callable[..., Result], arguments: tuple[Any, ...], is_wanted: Callable[[], bool]
) -> Result:
    """Calls with the same `key` share children, which keep what they have imported."""
    child = next(iter(_take(lambda each: each.key == key, most=1)), None) or _Child(key)
    try:
        result, error = child.call((function, arguments), is_wanted)
    except BaseException:
        child.close()
        raise
    child.timer = threading.Timer(_IDLE_SECONDS, close_idle, [lambda each: each is child])
    child.timer.daemon = True
    child.timer.start()
    with _lock:
        _idle.append(child)
    if error:
        raise error
    return result


def close_idle(which: Callable[[_Child], bool] = lambda child: True) -> None:
    for child in _take(which):
        child.close()


def _take(which: Callable[[_Child], bool], most: int | None = None) -> list[_Child]:
    with _lock:
        taken = list(filter(which, _idle))[:most]
        _idle[:] = [child for child in _idle if child not in taken]
    for timer in filter(None, (child.timer for child in taken)):
        timer.cancel()
    return taken


def _serve() -> None:
    connection, parent = Connection(int(sys.argv[1])), int(sys.argv[2])
    del sys.argv[1:]
    os.set_inheritable(connection.fileno(), False)
    signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # so that it may print to the driver's terminal
    if sys.platform == "linux":  # the thread below needs the GIL, which compiled code may keep
        ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    answer: tuple[Any, Exception | None]
    while True:
        try:
            function, arguments = connection.recv()
        except (EOFError, OSError):
            return
        try:
            answer = (function(*arguments), None)
        except CosmicLoopsError as error:
            answer = (None, error)
        except Exception as error:  # the worker may be unable to unpickle it
            answer = (None, RuntimeError(f"{type(error).__name__}: {error}"))
        if sys.stdout:
            sys.stdout.flush()
        try:
            connection.send(answer)
        except OSError:
            return


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)
