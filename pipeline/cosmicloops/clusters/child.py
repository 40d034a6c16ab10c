"""The main program of a child process, which runs the function calls that its parent sends, one at a time.

The parent's side of the exchange is in `children.py`.
"""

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

# The child writes this line before its first answer, so that the parent can skip any earlier output.
READY = b"cosmicloops is ready\n"
_SET_PARENT_DEATH_SIGNAL = 1  # PR_SET_PDEATHSIG, an option of Linux's prctl


def serve() -> None:
    """Answer the parent's requests until the parent exits or closes the pipe.

    The last command-line argument must be the parent's process id.
    """
    # Run the garbage collector less often. With the default threshold, collection takes a tenth of the time
    # spent on imports and compilation.
    gc.set_threshold(50_000)
    parent_id = int(sys.argv.pop())
    _exit_with_parent(psutil.Process(parent_id))
    requests, answers = _take_standard_streams()
    with suppress(EOFError, OSError):  # These errors mean that the parent has closed the pipe or exited.
        answers.write(READY)
        while True:
            answers.flush()
            answers.write(_pickled_answer(requests))


def _pickled_answer(requests: IO[bytes]) -> bytes:
    """Wait for the next request, carry it out, and return the pickled answer."""
    function, arguments = pickle.load(requests)
    return pickle.dumps(_answer(function, arguments))


def _answer(function: Any, arguments: tuple[Any, ...]) -> tuple[Any, Exception | None]:
    """Make one call, and return either (its result, None) or (None, its error)."""
    try:
        return function(*arguments), None
    except CosmicLoopsError as error:
        # An error's `__cause__` is useful to a user who calls us from Python, but pickling discards it. So
        # attach the traceback of the cause as a note, which survives pickling.
        if error.__cause__:
            error.add_note("".join(traceback.format_exception(error.__cause__)))
        return None, error
    except Exception as error:
        # The parent may be unable to unpickle an arbitrary error, so send only its type's name and its
        # message.
        return None, RuntimeError(f"{type(error).__name__}: {error}")
    finally:
        with suppress(OSError, ValueError):
            sys.stdout.flush()


def _take_standard_streams() -> tuple[IO[bytes], IO[bytes]]:
    """Take over standard input and output, and return them as the streams of requests and answers.

    Afterwards the user's code sees an empty standard input, and whatever it prints goes to standard error.
    """
    # The file descriptors 0, 1 and 2 are standard input, output and error.
    requests = os.fdopen(os.dup(0), "rb")
    answers = os.fdopen(os.dup(1), "wb")
    with open(os.devnull, "r+b") as null_device:
        os.dup2(null_device.fileno(), 0)
        # `sys.stderr` is None if the process has no standard error. Anything printed is then discarded.
        os.dup2(2 if sys.stderr else null_device.fileno(), 1)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # The locale may be unable to encode Greek letters.
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    # The child is not in the terminal's foreground process group, so printing to the driver's terminal may
    # stop it with SIGTTOU, unless that signal is ignored.
    if hasattr(signal, "SIGTTOU"):
        signal.signal(signal.SIGTTOU, signal.SIG_IGN)
    return requests, answers


def _exit_with_parent(parent: psutil.Process) -> None:
    """Arrange for this process to end when its parent does."""

    def watch() -> None:
        with suppress(psutil.Error):
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    # The watching thread needs the GIL, which compiled code may hold for a long time. So on Linux, also ask
    # the operating system to kill this process when the parent dies.
    if sys.platform == "linux" and hasattr(signal, "SIGKILL"):
        libc = ctypes.CDLL(None)  # None stands for this program, which includes the C library.
        libc.prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
