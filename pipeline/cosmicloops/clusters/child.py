"""The program that a child process runs: it makes the calls that its parent sends, one at a time."""

import ctypes
import gc
import io
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from contextlib import suppress
from typing import IO, Any

import psutil

from cosmicloops.support.errors import CosmicLoopsError

READY = b"cosmicloops is ready\n"
_SET_PARENT_DEATH_SIGNAL = 1


def serve() -> None:
    gc.set_threshold(50_000)  # By default, collecting garbage takes a tenth of the time to import or compile.
    _end_with(psutil.Process(int(sys.argv.pop())))
    requests, answers = _take_standard_streams()
    with suppress(EOFError, OSError):  # the parent has gone
        answers.write(READY)
        while True:
            answers.flush()
            answers.write(pickle.dumps(_answer(*pickle.load(requests))))


def _answer(function: Any, arguments: tuple[Any, ...]) -> tuple[Any, Exception | None]:
    try:
        return function(*arguments), None
    except CosmicLoopsError as error:
        if error.__cause__:  # which is not pickled, though it helps someone who called from Python
            error.add_note("".join(traceback.format_exception(error.__cause__)))
        return None, error
    except Exception as error:  # the parent may be unable to unpickle it
        return None, RuntimeError(f"{type(error).__name__}: {error}")
    finally:
        with suppress(OSError, ValueError):
            sys.stdout.flush()


def _take_standard_streams() -> tuple[IO[bytes], IO[bytes]]:
    """From now on the user's code reads nothing, and what it prints goes to standard error."""
    streams = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    with open(os.devnull, "r+b") as nothing:
        os.dup2(nothing.fileno(), 0)
        os.dup2(2 if sys.stderr else nothing.fileno(), 1)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)  # for a locale with no Greek
    if hasattr(signal, "SIGTTOU"):  # so that it may print to the driver's terminal
        signal.signal(signal.SIGTTOU, signal.SIG_IGN)
    return streams


def _end_with(parent: psutil.Process) -> None:
    def watch() -> None:
        with suppress(psutil.Error):
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    # That thread needs the GIL, which compiled code may keep.
    if sys.platform == "linux" and hasattr(signal, "SIGKILL"):
        ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
