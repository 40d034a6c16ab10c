"""Letting the processes of one machine take turns at a kernel, so that only one of them compiles it.

A turn is a small file in the cache, which names its process. Whatever goes wrong with such a file costs a
second compilation and nothing else. The system's own file locks are not used, as they can hang on Lustre.
"""

import json
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from enum import Enum, auto
from pathlib import Path
from urllib.parse import quote

import psutil

_POLL_SECONDS = 0.05
_LONGEST_TURN = 300  # seconds, after which its process is taken to be suspended
_WRITING_SECONDS = 2  # for which a new file may still be empty


class Deferred(Exception):
    """A kernel is not in the cache, and the caller has chosen not to wait for it."""


class Patience(Enum):
    """What a process does about a kernel that is not in the cache."""

    WAIT = auto()  # It compiles the kernel, or waits for the process that is doing so.
    DEFER_IF_TAKEN = auto()
    DEFER = auto()


_patience = ContextVar("patience", default=Patience.WAIT)
_purpose = ContextVar("purpose", default="")


def cache_folder() -> Path:
    base = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(base).expanduser().absolute() / "cosmicloops"


@contextmanager
def compiling_for(purpose: str, patience: Patience) -> Iterator[None]:
    """Give the words by which the screen names any kernel that is compiled inside the block."""
    earlier_purpose = _purpose.set(purpose)
    earlier_patience = _patience.set(patience)
    try:
        yield
    finally:
        _purpose.reset(earlier_purpose)
        _patience.reset(earlier_patience)


@contextmanager
def turn_at(kernel: Path, purpose: str) -> Iterator[None]:
    """Wait until this process may compile the kernel that has this file, or until the file is there.

    The `purpose` is used only if `compiling_for` has given none.
    """
    purpose = _purpose.get() or purpose
    turn = None
    with suppress(OSError):  # The cache cannot be written, so each process must compile for itself.
        turn = _wait_for_turn(kernel, purpose)
    try:
        # To give up on a kernel that this one calls would waste all that has been done.
        with compiling_for(purpose, Patience.WAIT):
            yield
    finally:
        if turn:
            with suppress(OSError):
                turn.unlink()


def purposes_in_progress() -> list[str]:
    """Return what the processes of this machine are compiling now."""
    try:
        return sorted({purpose for turn in _folder().iterdir() if (purpose := _purpose_of(turn))})
    except (OSError, RuntimeError):  # Nothing has been compiled here, or there is no home directory.
        return []


def _folder() -> Path:
    return cache_folder() / "turns" / quote(socket.gethostname(), safe="")


def _wait_for_turn(kernel: Path, purpose: str) -> Path | None:
    turn = _folder() / kernel.stem
    turn.parent.mkdir(parents=True, exist_ok=True)
    while not kernel.exists():
        if _take(turn, purpose):
            if _patience.get() is not Patience.DEFER:
                return turn
            turn.unlink()  # It has shown that another process could compile the kernel for this one.
            raise Deferred
        if _purpose_of(turn) is None:
            turn.unlink(missing_ok=True)
        elif _patience.get() is Patience.WAIT:
            time.sleep(_POLL_SECONDS)
        else:
            raise Deferred
    return None


def _take(turn: Path, purpose: str) -> bool:
    """Start a turn, and say whether it was free."""
    try:
        with turn.open("x", encoding="ascii") as file:
            json.dump([os.getpid(), psutil.Process().create_time(), purpose], file)
    except FileExistsError:
        return False
    except OSError:
        turn.unlink(missing_ok=True)
        raise
    return True


def _purpose_of(turn: Path) -> str | None:
    """Return what a turn is for, or None if its process has abandoned it. It is empty if that is unknown."""
    try:
        age = time.time() - turn.stat().st_mtime
        content = turn.read_bytes()
    except FileNotFoundError:  # The turn has just ended.
        return ""
    try:
        pid, started, purpose = json.loads(content)
        process = psutil.Process(pid)
        is_alive = process.create_time() == started and process.status() != psutil.STATUS_ZOMBIE
    except (ValueError, TypeError):
        return "" if abs(age) < _WRITING_SECONDS else None
    except psutil.Error:
        return None
    return str(purpose) if is_alive and age < _LONGEST_TURN else None
