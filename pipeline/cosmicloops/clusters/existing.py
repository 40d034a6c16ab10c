"""A Dask cluster that exists already."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from distributed import Client

from cosmicloops.clusters.base import Cluster, quiet_dask
from cosmicloops.clusters.codecheck import check_scheduler, check_workers
from cosmicloops.support.errors import CosmicLoopsError, InputError
from cosmicloops.support.paths import PathLike, as_path

_CONNECT_SECONDS = 10


class _ForeignCluster(Cluster):
    """Its workers may have any code, so each is checked when it is first seen."""

    def __init__(self, client: Client) -> None:
        super().__init__(client)
        self._checked: set[str] = set()

    def _workers(self) -> dict[str, int]:
        workers = super()._workers()
        if new := sorted(workers.keys() - self._checked):
            check_workers(self.client, new)
        self._checked = set(workers)
        return workers


@contextmanager
def callers_cluster(client: Any) -> Iterator[Cluster]:
    if not isinstance(client, Client) or client.asynchronous or client.status != "running":
        raise InputError("client must be an open, synchronous distributed.Client.")
    check_scheduler(client)
    cluster = _ForeignCluster(client)
    cluster.tend()
    yield cluster


@contextmanager
def existing_cluster(scheduler: PathLike) -> Iterator[Cluster]:
    """Connect by address or scheduler file, with the user's own Dask settings for TLS."""
    address = _address_of(str(scheduler))
    with quiet_dask():
        try:
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except Exception as error:  # a bad address, port, protocol or certificate each raise their own kind
            raise CosmicLoopsError(
                f"Cannot reach a Dask scheduler at {address}: {error}. Check that it is running, "
                "the address, and "
                "Dask's TLS settings if it is secured."
            ) from None
        with client, callers_cluster(client) as cluster:
            yield cluster


def _address_of(scheduler: str) -> str:
    if ":" in scheduler and not os.path.isfile(os.path.expanduser(scheduler)):
        return scheduler
    file = as_path("scheduler", scheduler)
    try:
        return str(json.loads(file.read_bytes())["address"])
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{scheduler} is neither a scheduler file nor an address such as tcp://host:8786."
        ) from None
