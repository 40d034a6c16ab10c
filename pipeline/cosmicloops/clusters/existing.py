"""A Dask cluster that exists already."""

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
# A scheduler that starts together with the driver has this long to write its file.
_FILE_SECONDS = 60
_POLL_SECONDS = 0.2
# An adaptive cluster asks for one thread for each "target duration" of work in flight. We keep this many
# target durations in flight for each of its threads, so that it asks to grow by this factor.
_GROWTH = 4


class _Unwritten(InputError):
    """A scheduler file is missing or incomplete, and may yet be written."""


class _ForeignCluster(Cluster):
    """A cluster that we did not start. Its workers may have any code, so each new worker is checked."""

    def __init__(self, client: Client) -> None:
        super().__init__(client)
        self._checked: set[str] = set()
        # This holds the version of Dask in the scheduler, and in each worker that has been seen.
        self._versions: dict[str, object] = {}
        target = parse_timedelta(dask.config.get("distributed.adaptive.target-duration"))
        self.queue_seconds = _GROWTH * target

    def check_scheduler(self) -> None:
        """Refuse a scheduler that has other code than ours.

        Its version of Dask is noted first, as the scheduler may not answer once something has gone wrong.
        """
        with suppress(Exception):  # Another version of Dask may raise anything.
            versions = self.client.sync(self.client.scheduler.versions)  # type: ignore[union-attr]
            self._versions["scheduler"] = versions["packages"]["distributed"]
        check_scheduler(self.client)

    def _workers(self) -> dict[str, dict[str, Any]]:
        workers = super()._workers()
        new = sorted(workers.keys() - self._checked)
        if new:
            with suppress(Exception):
                self._versions |= self.client.run(
                    version, "distributed", workers=new, on_error="ignore", callback_timeout=_CONNECT_SECONDS
                )
            check_workers(self.client, new)
        self._checked = set(workers)
        return workers

    def other_versions(self) -> str:
        """Return advice that names the differing versions of Dask, or "" if they all agree."""
        holders = defaultdict(set)
        for process, theirs in self._versions.items():
            if theirs != _OUR_DASK:
                holders[theirs].add("the scheduler" if process == "scheduler" else "workers")
        if not holders:
            return ""
        others = [f"{theirs} on {' and '.join(sorted(names))}" for theirs, names in holders.items()]
        return (
            f"One likely cause is that Dask has version {_OUR_DASK} here, but {', and '.join(others)}. "
            "Install one version of dask and distributed everywhere, and run the same command again."
        )


@contextmanager
def callers_cluster(client: Any) -> Iterator[Cluster]:
    """Yield the cluster behind a client that the user has opened, after checking its code."""
    if not isinstance(client, Client) or client.asynchronous or client.status != "running":
        raise InputError("client must be an open, synchronous distributed.Client.")
    cluster = _ForeignCluster(client)
    try:
        cluster.check_scheduler()
        cluster.tend()
        yield cluster
    except ClusterError as error:
        raise ClusterError(error.fault, cluster.other_versions() or error.mend) from error.__cause__


@contextmanager
def existing_cluster(scheduler: PathLike, say: Callable[[str], None]) -> Iterator[Cluster]:
    """Connect by address or scheduler file, with the user's own Dask settings for TLS."""
    with quiet_dask(), _connect(str(scheduler), say) as client, callers_cluster(client) as cluster:
        yield cluster


def _connect(scheduler: str, say: Callable[[str], None]) -> Client:
    """Connect to the scheduler at an address, or wait for a scheduler file to name one that answers."""
    if _is_address(scheduler):
        return _client_at(scheduler)
    file = as_path("scheduler", scheduler)
    deadline = time.monotonic() + _FILE_SECONDS
    is_waiting = False
    with StopRequest() as stop:
        while True:
            try:
                return _client_at(_address_in(file))
            except (_Unwritten, ClusterError):  # An earlier scheduler may have left its file there.
                if time.monotonic() > deadline:
                    raise
            if not is_waiting:
                say(f"Waiting up to {_FILE_SECONDS} s for a running scheduler to write {scheduler}.")
                is_waiting = True
            stop.raise_if_asked()
            time.sleep(_POLL_SECONDS)


def _client_at(address: str) -> Client:
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:  # A bad address, port, protocol or certificate each has its own error.
        raise ClusterError(
            f"Cannot reach a Dask scheduler at {address}: {error}.",
            "Check that it is running, the address, and Dask's TLS settings if it is secured.",
        ) from None


def _is_address(scheduler: str) -> bool:
    """Say whether this is a scheduler's address, and not the path of its file.

    A path may have a colon too, as on Windows, but it does not end in the number of a port.
    """
    has_port = ":" in scheduler and scheduler.rpartition(":")[2].isdigit()
    return "://" in scheduler or (has_port and not os.path.isfile(os.path.expanduser(scheduler)))


def _address_in(file: Path) -> str:
    """Return the address in a scheduler file."""
    with suppress(OSError):
        os.listdir(file.parent)  # NFS remembers that a file is missing until its folder is read.
    try:
        content = file.read_bytes()
        return str(json.loads(content)["address"])
    except FileNotFoundError:
        raise _unwritten(file, "missing") from None
    except ValueError:
        first_byte = content.lstrip(b"\0 \r\n")[:1]
        if first_byte in (b"", b"{"):
            raise _unwritten(file, "incomplete") from None
    except (OSError, KeyError, TypeError):
        pass
    raise InputError(f"{file} is neither a scheduler file nor an address such as tcp://host:8786.")


def _unwritten(file: Path, state: str) -> _Unwritten:
    return _Unwritten(
        f"After {_FILE_SECONDS} s, the scheduler file {file} is still {state}. "
        "Check the path and the scheduler's log, or give an address such as tcp://host:8786.",
    )
