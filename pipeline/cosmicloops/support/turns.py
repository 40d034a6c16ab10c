"""Lock files that make sure that only one process on a machine compiles each kernel.

A *turn* is a small lock file that identifies the process that is compiling one kernel. It is kept in the
kernel cache. If anything goes wrong with a turn, the worst result is that the kernel is compiled twice. The
operating system's file locks are not used, as they can hang on the Lustre file system.

A turn also holds a *purpose*, which is a short phrase that tells the user what is being compiled.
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
# A turn older than this is treated as abandoned, on the assumption that its process has been suspended.
_MAX_TURN_SECONDS = 300
# A turn's file is created before it is written, so it may be empty or incomplete for this long.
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
_purposes_in_process: list[str] = []


def cache_folder() -> Path:
    base = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(base).expanduser().absolute() / "cosmicloops"


@contextmanager
def compiling_for(purpose: str, patience: Patience) -> Iterator[None]:
    """Set the purpose and the `Patience` for any kernel that has to be compiled inside the block."""
    purpose_token = _purpose.set(purpose)
    patience_token = _patience.set(patience)
    try:
        yield
    finally:
        _purpose.reset(purpose_token)
        _patience.reset(patience_token)


@contextmanager
def turn_at(kernel: Path, purpose: str) -> Iterator[None]:
    """Wait until this process may compile a kernel, or until another process has compiled it.

    `kernel` is the path of the kernel's file in the cache. If this process takes the turn, it holds the turn
    until the block ends. `purpose` is used only if no enclosing `compiling_for` block has set one.
    """
    purpose = _purpose.get() or purpose
    turn = None
    _purposes_in_process.append(purpose)
    try:
        with suppress(OSError):  # If the cache is not writable, each process compiles the kernel for itself.
            turn = _wait_for_turn(kernel, purpose)
        # This kernel may call other kernels. Deferring one of them would waste the compilation done so far.
        with compiling_for(purpose, Patience.WAIT):
            yield
        if turn and not kernel.exists():  # The kernel was compiled, but could not be saved.
            with suppress(OSError):
                _unsaved_marker(turn).mkdir(exist_ok=True)
                os.utime(_unsaved_marker(turn))
    finally:
        _purposes_in_process.remove(purpose)
        if turn:
            with suppress(OSError):
                turn.unlink()


def purposes_in_this_process() -> set[str]:
    """Return the purposes of the kernels that this process is compiling, or is waiting for."""
    return set(_purposes_in_process)


def purposes_on_this_machine() -> set[str]:
    """Return the purposes of the kernels that any process of this machine is compiling."""
    try:
        # An entry with a suffix is an `_unsaved_marker`, and not a turn.
        turns = [each for each in _turns_folder().iterdir() if not each.suffix]
        purposes = map(_purpose_if_alive, turns)
        return {purpose for purpose in purposes if purpose}
    except (OSError, RuntimeError):  # Nothing has been compiled here, or there is no home directory.
        return set()


def _turns_folder() -> Path:
    return cache_folder() / "turns" / quote(socket.gethostname(), safe="")


def _wait_for_turn(kernel: Path, purpose: str) -> Path | None:
    """Take the turn for a kernel and return its file, or return None if no turn is needed any more.

    Depending on the current `Patience`, raise `Deferred` instead of waiting or compiling.
    """
    turn = _turns_folder() / kernel.stem
    turn.parent.mkdir(parents=True, exist_ok=True)
    while not kernel.exists() and not _recently_failed_to_save(turn):
        if _try_to_take(turn, purpose):
            if _patience.get() is not Patience.DEFER:
                return turn
            # The turn was taken only to test that the cache is writable. The test passed, so another process
            # will be able to save the kernel there.
            turn.unlink()
            raise Deferred
        is_abandoned = _purpose_if_alive(turn) is None
        if is_abandoned:
            turn.unlink(missing_ok=True)
        elif _patience.get() is Patience.WAIT:
            time.sleep(_POLL_SECONDS)
        else:
            raise Deferred
    return None


def _unsaved_marker(turn: Path) -> Path:
    """Return the folder that marks a kernel as compiled but not saved, as happens on a full disk."""
    return turn.with_suffix(".unsaved")


def _recently_failed_to_save(turn: Path) -> bool:
    """Say whether a process recently compiled this kernel but could not save it.

    Taking turns would then only add delay, as every process would still compile the kernel, one after
    another.
    """
    try:
        return time.time() - _unsaved_marker(turn).stat().st_mtime < _MAX_TURN_SECONDS
    except FileNotFoundError:
        return False


def _try_to_take(turn: Path, purpose: str) -> bool:
    """Try to create a turn's file, and return False if the file already exists."""
    try:
        with turn.open("x", encoding="ascii") as file:
            json.dump([os.getpid(), psutil.Process().create_time(), purpose], file)
    except FileExistsError:
        return False
    except OSError:
        turn.unlink(missing_ok=True)
        raise
    return True


def _purpose_if_alive(turn: Path) -> str | None:
    """Check that a turn's process is still at work, and return the turn's purpose.

    The result is None if the turn has been abandoned, so that its file should be deleted. It is "" if the
    turn must be respected but its purpose is unknown.
    """
    try:
        age = time.time() - turn.stat().st_mtime
        content = turn.read_bytes()
    except FileNotFoundError:  # The turn has just ended.
        return ""
    try:
        pid, started, purpose = json.loads(content)
        process = psutil.Process(pid)
        # A process id can be reused, so the time at which the process started must match too.
        is_alive = process.create_time() == started and process.status() != psutil.STATUS_ZOMBIE
    except (ValueError, TypeError):  # The file is still being written, or it is damaged.
        # The age can be negative if the file system's clock is ahead of this machine's.
        return "" if abs(age) < _WRITING_SECONDS else None
    except psutil.Error:
        return None
    return str(purpose) if is_alive and age < _MAX_TURN_SECONDS else None
