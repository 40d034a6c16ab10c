"""A lock that lets only one driver at a time write a store.

The lock does not use flock, which hangs on some cluster file systems. Instead, each driver writes its own
*claim* file and then looks for other drivers' claims. If two drivers start together, at least one of them
therefore sees the other.

A claim made on this machine is valid while its process is running. A claim made on another machine is valid
while its driver keeps updating the file's modification time. Each such update is a *heartbeat*.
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
from cosmicloops.support.files import replace_file, retry_if_denied

CLAIMS = ".drivers"  # the folder of claim files, inside the store
_HEARTBEAT_SECONDS = 2
_SILENCE_SECONDS = 30  # A driver on another machine counts as dead after this long with no heartbeat.
_ATTEMPTS = 4  # how many times a driver tries to claim a store
# Two readings of the time at which a process started count as equal if they differ by less than this.
_START_TOLERANCE_SECONDS = 5


class Holder(NamedTuple):
    """The driver that a claim file names."""

    host: str
    process_space: str  # the machine and PID namespace in which `pid` is meaningful
    pid: int
    started: float  # the time at which the process was created
    slurm_job: str | None

    def __str__(self) -> str:
        job = f", SLURM job {self.slurm_job}" if self.slurm_job else ""
        return f"process {self.pid} on {self.host}{job}"


def live_drivers(store: Path, now: float | None = None) -> dict[Path, Holder]:
    """Return a dict from claim file to driver, for each running driver that has claimed the store.

    `now` is the time against which heartbeats are compared. By default it comes from this machine's clock.
    """
    live = {}
    for file in (store / CLAIMS).glob("*.json"):
        with suppress(OSError, ValueError, TypeError):  # The file was just deleted, or is not a claim.
            driver = Holder(**json.loads(file.read_bytes()))
            if driver.process_space == _process_space():
                alive = _is_running(driver)
            else:
                alive = (now or time.time()) - file.stat().st_mtime < _SILENCE_SECONDS
            if alive:
                live[file] = driver
    return live


def refuse_if_locked(store: Path, *, own: Path | None = None) -> None:
    """Raise an error if another running driver has claimed the store. `own` is this driver's claim file.

    If a claim comes from another machine, wait until either a heartbeat shows that its driver is running, or
    the claim has had no heartbeat for so long that its driver counts as dead.
    """
    first_beats: dict[Path, float] = {}  # each claim's modification time when we first looked at it
    while True:
        if own:
            # Touch our own file to read the file system's clock, which may differ from this machine's.
            own.touch()
        others = live_drivers(store, now=own.stat().st_mtime if own else None)
        others = {file: driver for file, driver in others.items() if file != own}
        if not others:
            return
        for file, driver in others.items():
            with suppress(FileNotFoundError):
                beat = file.stat().st_mtime
                is_local = driver.process_space == _process_space()
                if is_local or beat != first_beats.setdefault(file, beat):
                    raise CosmicLoopsError(
                        f"Another driver is writing {store} ({driver}). Wait for it, stop it, "
                        "or use another store."
                    )
        time.sleep(0.5)


class Claim:
    """A context manager that holds the lock on a store, and keeps up the heartbeat of its claim file."""

    def __init__(self, store: Path) -> None:
        self._store = store
        self._file = store / CLAIMS / f"{uuid.uuid4().hex}.json"
        self._released = threading.Event()

    def __enter__(self) -> Self:
        for attempts_left in reversed(range(_ATTEMPTS)):
            try:
                self._write_claim()
                refuse_if_locked(self._store, own=self._file)
                break
            except BaseException as error:
                self._withdraw()
                # Two drivers that start together may both be refused (a CosmicLoopsError), or one may delete
                # the other's half-written claim (a FileNotFoundError). So try again after a random pause.
                may_be_a_race = isinstance(error, CosmicLoopsError | FileNotFoundError)
                if not attempts_left or not may_be_a_race:
                    raise
                time.sleep(random.uniform(0.02, 0.2))
        # Delete the claims of dead drivers. If one of those drivers had only stalled, its `confirm` now
        # fails.
        for file in self._file.parent.iterdir():
            if file != self._file:
                retry_if_denied(file.unlink, missing_ok=True)
        threading.Thread(target=self._beat, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._withdraw()

    def confirm(self) -> None:
        """Raise an error if this claim has been lost.

        Call this before each write, because another driver may have taken over while this one was stalled.
        """
        if not self._file.exists():
            raise CosmicLoopsError(
                f"{self._store} was removed, or taken over by another driver. This one has stopped."
            )

    def _write_claim(self) -> None:
        me = Holder(
            host=socket.gethostname(),
            process_space=_process_space(),
            pid=os.getpid(),
            started=psutil.Process().create_time(),
            slurm_job=os.environ.get("SLURM_JOB_ID"),
        )
        self._file.parent.mkdir(parents=True, exist_ok=True)
        replace_file(self._file, json.dumps(me._asdict()).encode())

    def _withdraw(self) -> None:
        with suppress(OSError):
            retry_if_denied(self._file.unlink, missing_ok=True)
            self._file.parent.rmdir()  # This fails harmlessly if the folder holds other claims.

    def _beat(self) -> None:
        while not self._released.wait(_HEARTBEAT_SECONDS):
            with suppress(OSError):
                os.utime(self._file)


def _process_space() -> str:
    """Return an identifier for this boot and PID namespace, or the host name if those are not available.

    Two processes can look up each other's PIDs only if they have the same identifier.
    """
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text(encoding="ascii").strip()
        return boot + os.readlink("/proc/self/ns/pid")
    except OSError:
        return socket.gethostname()


def _is_running(driver: Holder) -> bool:
    """Say whether a driver on this machine is running. Comparing start times detects a reused PID."""
    try:
        process = psutil.Process(driver.pid)
        if process.status() == psutil.STATUS_ZOMBIE:
            return False
        return abs(process.create_time() - driver.started) < _START_TOLERANCE_SECONDS
    except psutil.Error:
        return False
