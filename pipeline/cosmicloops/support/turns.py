"""Letting the processes of one machine take turns at a kernel, so that only one of them compiles it.

A *turn* is a small file in the cache, which names the process that is compiling. Whatever goes wrong with
such a file costs a second compilation and nothing else. The system's own file locks are not used, as they can
hang on Lustre. A turn also holds a *purpose*, which is a few words that tell the user what is being compiled.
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
# If a turn is older than this, its process is taken to be suspended.
_LONGEST_TURN = 300  # seconds
# The file of a new turn may still be empty for this long.
_WRITING_SECONDS = 2


class Deferred(Exception):
    """A kernel is not in the cache, and the caller has chosen not to wait for it."""


class Patience(Enum):
    """What a process does about a kernel that is not in the cache."""

    WAIT = auto()  # Compile the kernel, or wait for the process that is doing so.
    DEFER_IF_TAKEN = auto()  # Compile the kernel, but raise `Deferred` if another process is doing so.
    DEFER = auto()  # Raise `Deferred`, and leave the kernel for another process to compile.


_patience = ContextVar("patience", default=Patience.WAIT)
_purpose = ContextVar("purpose", default="")
_purposes_here: list[str] = []


def cache_folder() -> Path:
    base = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(base).expanduser().absolute() / "cosmicloops"


@contextmanager
def compiling_for(purpose: str, patience: Patience) -> Iterator[None]:
    """Set the purpose and the patience for any kernel that has to be compiled inside the block."""
    earlier_purpose = _purpose.set(purpose)
    earlier_patience = _patience.set(patience)
    try:
        yield
    finally:
        _purpose.reset(earlier_purpose)
        _patience.reset(earlier_patience)


@contextmanager
def turn_at(kernel: Path, purpose: str) -> Iterator[None]:
    """Wait until this process may compile a kernel, or until its file `kernel` appears in the cache.

    The process holds its turn until the block ends. The `purpose` is used only if `compiling_for` has given
    none.
    """
    purpose = _purpose.get() or purpose
    turn = None
    _purposes_here.append(purpose)
    try:
        with suppress(OSError):  # The cache cannot be written, so each process must compile for itself.
            turn = _wait_for_turn(kernel, purpose)
        # This kernel may call others. Deferring one of those would waste the compilation done so far.
        with compiling_for(purpose, Patience.WAIT):
            yield
        if turn and not kernel.exists():
            with suppress(OSError):
                _mark_of_failure(turn).mkdir(exist_ok=True)
                os.utime(_mark_of_failure(turn))
    finally:
        _purposes_here.remove(purpose)
        if turn:
            with suppress(OSError):
                turn.unlink()


def purposes_in_this_process() -> set[str]:
    """Return the purposes of the kernels that this process is compiling, or is waiting for."""
    return set(_purposes_here)


def purposes_on_this_machine() -> set[str]:
    """Return the purposes of the kernels that any process of this machine is compiling."""
    try:
        turns = [each for each in _folder().iterdir() if not each.suffix]
        return set(filter(None, map(_purpose_of, turns)))
    except (OSError, RuntimeError):  # Nothing has been compiled here, or there is no home directory.
        return set()


def _folder() -> Path:
    return cache_folder() / "turns" / quote(socket.gethostname(), safe="")


def _wait_for_turn(kernel: Path, purpose: str) -> Path | None:
    """Take the turn at a kernel and return its file, or return None if no turn is needed any more.

    Raise `Deferred` in place of waiting or compiling, if the present patience says so.
    """
    turn = _folder() / kernel.stem
    turn.parent.mkdir(parents=True, exist_ok=True)
    while not kernel.exists() and not _has_just_failed(turn):
        if _take(turn, purpose):
            if _patience.get() is not Patience.DEFER:
                return turn
            # Taking the turn showed that the cache can be written, so another process could fill it.
            turn.unlink()
            raise Deferred
        if _purpose_of(turn) is None:
            turn.unlink(missing_ok=True)
        elif _patience.get() is Patience.WAIT:
            time.sleep(_POLL_SECONDS)
        else:
            raise Deferred
    return None


def _mark_of_failure(turn: Path) -> Path:
    """Return the folder that marks a kernel as compiled but not saved, as happens on a full disk."""
    return turn.with_suffix(".unsaved")


def _has_just_failed(turn: Path) -> bool:
    """Say whether this kernel recently could not be saved.

    Turns are then of no use, as the processes would each compile the kernel, one after another.
    """
    try:
        return time.time() - _mark_of_failure(turn).stat().st_mtime < _LONGEST_TURN
    except FileNotFoundError:
        return False


def _take(turn: Path, purpose: str) -> bool:
    """Try to take a turn, and say whether that succeeded."""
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
    """Return a turn's purpose, which is "" if it is unknown. Return None if the turn has been abandoned."""
    try:
        age = time.time() - turn.stat().st_mtime
        content = turn.read_bytes()
    except FileNotFoundError:  # The turn has just ended.
        return ""
    try:
        pid, started, purpose = json.loads(content)
        process = psutil.Process(pid)
        is_alive = process.create_time() == started and process.status() != psutil.STATUS_ZOMBIE
    except (ValueError, TypeError):  # The file is still being written, or it is damaged.
        return "" if abs(age) < _WRITING_SECONDS else None
    except psutil.Error:
        return None
    return str(purpose) if is_alive and age < _LONGEST_TURN else None
