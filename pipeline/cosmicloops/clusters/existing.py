"""Connecting to an existing Dask cluster, and checking that it has the same code as the driver."""

import json
import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client

from cosmicloops.clusters.base import Cluster, quiet_dask
from cosmicloops.clusters.codecheck import check_scheduler, check_workers
from cosmicloops.support.errors import ClusterError, InputError
from cosmicloops.support.paths import PathLike, as_path
from cosmicloops.support.signals import StopRequest

_OUR_DASK = version("distributed")
_CONNECT_SECONDS = 10
# A scheduler that is started at the same time as the driver has this long to write its scheduler file, which
# holds its address.
_FILE_SECONDS = 60
_POLL_SECONDS = 0.2
# An adaptive cluster grows with its load. It asks for enough threads to finish the pending work within the
# "target duration", which is a Dask setting. For each existing thread we submit `_GROWTH_FACTOR` target
# durations of work, so that the cluster tries to grow by that factor.
_GROWTH_FACTOR = 4


class _SchedulerFileNotReady(InputError):
    """A scheduler file is missing or incomplete, and may yet be written."""


class _ForeignCluster(Cluster):
    """A cluster that we did not start. Each new worker is checked, as it may have different code."""

    def __init__(self, client: Client) -> None:
        super().__init__(client)
        self._checked: set[str] = set()  # the addresses of the workers whose code has been checked
        # This maps "scheduler", and the address of each worker that has been seen, to its version of Dask.
        self._versions: dict[str, object] = {}
        target_seconds = parse_timedelta(dask.config.get("distributed.adaptive.target-duration"))
        self.queue_seconds = _GROWTH_FACTOR * target_seconds

    def check_scheduler(self) -> None:
        """Raise an error if the scheduler's copy of cosmicloops is missing or differs from ours.

        The scheduler's version of Dask is recorded first, for use in later error messages. After an error
        it would be too late to ask, because the scheduler may no longer answer.
        """
        with suppress(Exception):  # Another version of Dask may raise anything.
            versions = self.client.sync(self.client.scheduler.versions)  # type: ignore[union-attr]
            self._versions["scheduler"] = versions["packages"]["distributed"]
        check_scheduler(self.client)

    def _workers(self) -> dict[str, dict[str, Any]]:
        """Return the scheduler's record of each worker, after checking the code of any new workers."""
        workers = super()._workers()
        new = sorted(workers.keys() - self._checked)
        if new:
            with suppress(Exception):  # Dask's versions are wanted only for the advice after an error.
                self._versions |= self.client.run(
                    version, "distributed", workers=new, on_error="ignore", callback_timeout=_CONNECT_SECONDS
                )
            check_workers(self.client, new)
        self._checked = set(workers)
        return workers

    def version_mismatch_advice(self) -> str:
        """Return advice that names the differing versions of Dask, or "" if they all agree."""
        processes_by_version = defaultdict(set)
        for process, their_version in self._versions.items():
            if their_version != _OUR_DASK:
                name = "the scheduler" if process == "scheduler" else "workers"
                processes_by_version[their_version].add(name)
        if not processes_by_version:
            return ""
        others = [
            f"{their_version} on {' and '.join(sorted(names))}"
            for their_version, names in processes_by_version.items()
        ]
        return (
            f"One likely cause is that Dask has version {_OUR_DASK} here, but {', and '.join(others)}. "
            "Install one version of dask and distributed everywhere, and run the same command again."
        )


@contextmanager
def callers_cluster(client: Any) -> Iterator[Cluster]:
    """Yield a `Cluster` for a client that the user has opened, after checking the cluster's code."""
    if not isinstance(client, Client) or client.asynchronous or client.status != "running":
        raise InputError("client must be an open, synchronous distributed.Client.")
    cluster = _ForeignCluster(client)
    try:
        cluster.check_scheduler()
        cluster.tend()  # This lists the workers, and so checks their code.
        yield cluster
    except ClusterError as error:
        advice = cluster.version_mismatch_advice() or error.advice
        raise ClusterError(error.fault, advice) from error.__cause__


@contextmanager
def existing_cluster(scheduler: PathLike, say: Callable[[str], None]) -> Iterator[Cluster]:
    """Connect to a scheduler, given its address or its scheduler file, and yield its cluster.

    TLS is configured by the user's own Dask settings. `say` prints a message for the user.
    """
    with quiet_dask(), _connect(str(scheduler), say) as client, callers_cluster(client) as cluster:
        yield cluster


def _connect(scheduler: str, say: Callable[[str], None]) -> Client:
    """Connect to the scheduler at an address, or wait until a scheduler file names a reachable one."""
    if _is_address(scheduler):
        return _client_at(scheduler)
    file = as_path("scheduler", scheduler)
    deadline = time.monotonic() + _FILE_SECONDS
    has_announced_wait = False
    with StopRequest() as stop:
        while True:
            try:
                return _client_at(_address_in(file))
            except (_SchedulerFileNotReady, ClusterError):
                # A failed connection is retried too, as an earlier scheduler may have left the file.
                if time.monotonic() > deadline:
                    raise
            if not has_announced_wait:
                say(f"Waiting up to {_FILE_SECONDS} s for a running scheduler to write {scheduler}.")
                has_announced_wait = True
            stop.raise_if_asked()
            time.sleep(_POLL_SECONDS)


def _client_at(address: str) -> Client:
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:
        # Dask raises a different type of error for a bad address, port, protocol or certificate.
        raise ClusterError(
            f"Cannot reach a Dask scheduler at {address}: {error}.",
            "Check that it is running, the address, and Dask's TLS settings if it is secured.",
        ) from None


def _is_address(scheduler: str) -> bool:
    """Say whether `scheduler` is a network address, as opposed to the path of a scheduler file.

    A path may contain a colon too, as on Windows, but it does not normally end in a port number.
    """
    has_port = ":" in scheduler and scheduler.rpartition(":")[2].isdigit()
    return "://" in scheduler or (has_port and not os.path.isfile(os.path.expanduser(scheduler)))


def _address_in(file: Path) -> str:
    """Return the address in a scheduler file."""
    with suppress(OSError):
        # List the folder first, because NFS caches a file's absence until the folder is read again.
        os.listdir(file.parent)
    try:
        content = file.read_bytes()
        return str(json.loads(content)["address"])
    except FileNotFoundError:
        raise _not_ready_error(file, state="missing") from None
    except ValueError:
        # The file is not valid JSON. If it is still being written, then apart from null bytes and white space
        # it is empty, or holds the start of a JSON object.
        first_byte = content.lstrip(b"\0 \r\n")[:1]
        if first_byte in (b"", b"{"):
            raise _not_ready_error(file, state="incomplete") from None
    except (OSError, KeyError, TypeError):
        pass
    raise InputError(f"{file} is neither a scheduler file nor an address such as tcp://host:8786.")


def _not_ready_error(file: Path, state: str) -> _SchedulerFileNotReady:
    """Return the error for a file that is not ready. `_connect` lets it through only after its deadline."""
    return _SchedulerFileNotReady(
        f"After {_FILE_SECONDS} s, the scheduler file {file} is still {state}. "
        "Check the path and the scheduler's log, or give an address such as tcp://host:8786.",
    )
