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
_SET_PARENT_DEATH_SIGNAL = 1  # PR_SET_PDEATHSIG, an option of Linux's prctl


def serve() -> None:
    """Answer the parent's requests until the parent has gone. Its process id is the last argument."""
    gc.set_threshold(50_000)  # By default, collecting garbage takes a tenth of the time to import or compile.
    parent_id = int(sys.argv.pop())
    _end_with(psutil.Process(parent_id))
    requests, answers = _take_standard_streams()
    with suppress(EOFError, OSError):  # The parent has gone.
        answers.write(READY)
        while True:
            answers.flush()
            answers.write(pickle.dumps(_answer(*pickle.load(requests))))


def _answer(function: Any, arguments: tuple[Any, ...]) -> tuple[Any, Exception | None]:
    """Make one call, and return either (its result, None) or (None, its error)."""
    try:
        return function(*arguments), None
    except CosmicLoopsError as error:
        # Pickling drops the cause, which helps someone who called from Python. So it is sent as a note.
        if error.__cause__:
            error.add_note("".join(traceback.format_exception(error.__cause__)))
        return None, error
    except Exception as error:  # The parent may be unable to unpickle this error, so only its text is sent.
        return None, RuntimeError(f"{type(error).__name__}: {error}")
    finally:
        with suppress(OSError, ValueError):
            sys.stdout.flush()


def _take_standard_streams() -> tuple[IO[bytes], IO[bytes]]:
    """Take over standard input and output, and return them as the streams of requests and answers.

    From now on the user's code reads nothing, and what it prints goes to standard error.
    """
    # The file descriptors 0, 1 and 2 are standard input, output and error.
    requests = os.fdopen(os.dup(0), "rb")
    answers = os.fdopen(os.dup(1), "wb")
    with open(os.devnull, "r+b") as nothing:
        os.dup2(nothing.fileno(), 0)
        os.dup2(2 if sys.stderr else nothing.fileno(), 1)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # The locale may be unable to encode Greek letters.
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    if hasattr(signal, "SIGTTOU"):  # Ignoring this signal lets the child print to the driver's terminal.
        signal.signal(signal.SIGTTOU, signal.SIG_IGN)
    return requests, answers


def _end_with(parent: psutil.Process) -> None:
    """Arrange for this process to end when its parent does."""

    def watch() -> None:
        with suppress(psutil.Error):
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    # That thread needs the GIL, which compiled code may keep. So Linux is asked to kill this process too.
    if sys.platform == "linux" and hasattr(signal, "SIGKILL"):
        ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
