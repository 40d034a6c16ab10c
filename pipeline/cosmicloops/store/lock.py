"""One driver at a time, without flock, which hangs on some cluster file systems.

A driver writes a claim file of its own and then looks for others. Of two that start together, at
least one sees the other. A claim from this machine is alive while its process is; one from another
machine, while its heartbeat is fresh.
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
_SILENCE_SECONDS = 30  # after which a driver on another machine counts as dead
_ATTEMPTS = 4


class Holder(NamedTuple):
    host: str
    process_space: str  # process ids mean the same thing only within one of these
    pid: int
    started: float
    slurm_job: str | None

    def __str__(self) -> str:
        return f"process {self.pid} on {self.host}" + (
            f", SLURM job {self.slurm_job}" if self.slurm_job else ""
        )


def live_drivers(store: Path, now: float | None = None) -> dict[Path, Holder]:
    live = {}
    for file in (store / CLAIMS).glob("*.json"):
        with suppress(OSError, ValueError, TypeError):  # it was released meanwhile, or is not a claim
            driver = Holder(**json.loads(file.read_bytes()))
            if driver.process_space == _process_space():
                alive = _is_running(driver)
            else:
                alive = (now or time.time()) - file.stat().st_mtime < _SILENCE_SECONDS
            if alive:
                live[file] = driver
    return live


def refuse_if_driven(store: Path, *, own: Path | None = None) -> None:
    """Raise if another driver is alive. One on another machine is watched until it beats or falls silent."""
    first_beats: dict[Path, float] = {}
    while True:
        if own:
            own.touch()  # its time is the file system's, which need not agree with this machine's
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
                self._stake()
                refuse_if_driven(self._store, own=self._file)
                break
            except BaseException as error:
                self._withdraw()
                # Two drivers that start together both step back, or one sweeps up the other's draft.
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
        """Call before each write: a driver that stalled may have been taken for dead."""
        if not self._file.exists():
            raise CosmicLoopsError(
                f"{self._store} was removed, or taken over by another driver. This one has stopped."
            )

    def _stake(self) -> None:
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
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text(encoding="ascii").strip()
        return boot + os.readlink("/proc/self/ns/pid")
    except OSError:
        return socket.gethostname()


def _is_running(driver: Holder) -> bool:
    try:
        process = psutil.Process(driver.pid)
        return process.status() != psutil.STATUS_ZOMBIE and abs(process.create_time() - driver.started) < 5
    except psutil.Error:
        return False
