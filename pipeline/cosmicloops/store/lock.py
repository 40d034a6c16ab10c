"""Letting one driver at a time write a store, without flock, which hangs on some cluster file systems.

A driver writes a claim file of its own and then looks for others. Of two that start together, at
least one sees the other. A claim from this machine is alive while its process is running. A claim from
another machine is alive while its driver keeps touching the file, which is called its heartbeat.
"""

import json
import os
import random
import socket
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

import psutil

from cosmicloops.support.errors import CosmicLoopsError
from cosmicloops.support.files import replace_file, when_unblocked

CLAIMS = ".drivers"
_HEARTBEAT_SECONDS = 2
_SILENCE_SECONDS = 30  # A driver on another machine counts as dead after this long with no heartbeat.
_ATTEMPTS = 4


class Holder(NamedTuple):
    """The driver that a claim file names."""

    host: str
    process_space: str  # Process ids can be compared only within one process space.
    pid: int
    started: float
    slurm_job: str | None

    def __str__(self) -> str:
        job = f", SLURM job {self.slurm_job}" if self.slurm_job else ""
        return f"process {self.pid} on {self.host}{job}"


def live_drivers(store: Path, now: float | None = None) -> dict[Path, Holder]:
    """Return the living drivers that have claimed a store, by their claim files."""
    live = {}
    for file in (store / CLAIMS).glob("*.json"):
        with suppress(OSError, ValueError, TypeError):  # The file has just gone, or is not a claim.
            driver = Holder(**json.loads(file.read_bytes()))
            if driver.process_space == _process_space():
                alive = _is_running(driver)
            else:
                alive = (now or time.time()) - file.stat().st_mtime < _SILENCE_SECONDS
            if alive:
                live[file] = driver
    return live


def refuse_if_driven(store: Path, *, own: Path | None = None) -> None:
    """Raise an error if another driver of this store is alive. `own` is this driver's claim file.

    A driver on another machine is watched until it has a heartbeat, or until it counts as dead.
    """
    first_beats: dict[Path, float] = {}
    while True:
        if own:
            own.touch()  # This gives the file system's time, which need not agree with this machine's.
        others = live_drivers(store, own.stat().st_mtime if own else None)
        others = {file: driver for file, driver in others.items() if file != own}
        if not others:
            return
        for file, driver in others.items():
            with suppress(FileNotFoundError):
                beat = file.stat().st_mtime
                if driver.process_space == _process_space() or beat != first_beats.setdefault(file, beat):
                    raise CosmicLoopsError(
                        f"Another driver is writing {store} ({driver}). Wait for it, stop it, "
                        "or use another store."
                    )
        time.sleep(0.5)


class Claim:
    """The right to write a store, held for a `with` block."""

    def __init__(self, store: Path) -> None:
        self._store = store
        self._file = store / CLAIMS / f"{uuid.uuid4().hex}.json"
        self._released = threading.Event()

    def __enter__(self) -> Self:
        for attempts_left in reversed(range(_ATTEMPTS)):
            try:
                self._write_claim()
                refuse_if_driven(self._store, own=self._file)
                break
            except BaseException as error:
                self._withdraw()
                # Try again after a random pause. Two drivers that start together may both withdraw, or one
                # may delete the other's half-written claim.
                if not attempts_left or not isinstance(error, CosmicLoopsError | FileNotFoundError):
                    raise
                time.sleep(random.uniform(0.02, 0.2))
        for file in self._file.parent.iterdir():
            if file != self._file:
                when_unblocked(file.unlink, missing_ok=True)
        threading.Thread(target=self._beat, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._withdraw()

    def confirm(self) -> None:
        """Raise an error if this claim has been lost.

        Call this before each write, as a driver that stalled may have been taken for dead.
        """
        if not self._file.exists():
            raise CosmicLoopsError(
                f"{self._store} was removed, or taken over by another driver. This one has stopped."
            )

    def _write_claim(self) -> None:
        me = Holder(
            socket.gethostname(),
            _process_space(),
            os.getpid(),
            psutil.Process().create_time(),
            os.environ.get("SLURM_JOB_ID"),
        )
        self._file.parent.mkdir(parents=True, exist_ok=True)
        replace_file(self._file, json.dumps(me._asdict()).encode())

    def _withdraw(self) -> None:
        with suppress(OSError):
            when_unblocked(self._file.unlink, missing_ok=True)
            self._file.parent.rmdir()

    def _beat(self) -> None:
        while not self._released.wait(_HEARTBEAT_SECONDS):
            with suppress(OSError):
                os.utime(self._file)


def _process_space() -> str:
    """Return a name for the set of processes that share their process ids with this one."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text(encoding="ascii").strip()
        return boot + os.readlink("/proc/self/ns/pid")
    except OSError:
        return socket.gethostname()


def _is_running(driver: Holder) -> bool:
    """Say whether a driver on this machine is running. The start time shows if its id has been reused."""
    try:
        process = psutil.Process(driver.pid)
        return process.status() != psutil.STATUS_ZOMBIE and abs(process.create_time() - driver.started) < 5
    except psutil.Error:
        return False
