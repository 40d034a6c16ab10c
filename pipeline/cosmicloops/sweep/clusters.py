"""Where tasks run: on this machine, or on a Dask cluster that exists already."""

import json
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

from cosmicloops.support.errors import CosmicLoopsError, InputError
from cosmicloops.support.paths import PathLike, as_path
from cosmicloops.sweep.codecheck import check_scheduler, check_workers

MAX_LOCAL_WORKERS = 1024
# Dask opens an HTTP port beside every scheduler and worker, even with no dashboard.
PRIVATE_HTTP = "127.0.0.1:0"
# On a cluster of our own, the user's Dask config may not close the scheduler, retire workers or block calls.
OWN_CLUSTER: dict[str, Any] = {
    "distributed.scheduler.idle-timeout": None,
    "distributed.scheduler.no-workers-timeout": None,
    "distributed.scheduler.worker-ttl": "5 minutes",
    "distributed.scheduler.allowed-failures": 3,
    "distributed.scheduler.blocked-handlers": [],
    "distributed.scheduler.contact-address": None,
    "distributed.worker.blocked-handlers": [],
    "distributed.worker.lifetime.duration": None,
    "distributed.worker.lifetime.restart": False,
    "distributed.comm.require-encryption": False,
    "distributed.comm.tls.ca-file": None,
}
_CONNECT_SECONDS = 10
_COUNT_SECONDS = 2


class Cluster:
    """A client, and what the driver needs to know of the workers behind it."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self._threads, self._counted = 0, 0.0

    def tend(self) -> tuple[int, str]:
        """Called often. Returns the number of worker threads, and what is awaited, if anything."""
        self.check_connection()
        if not self._threads or time.monotonic() - self._counted > _COUNT_SECONDS:
            try:
                self._threads, self._counted = sum(self._workers().values()), time.monotonic()
            except (OSError, RuntimeError, AttributeError):  # the last two if the client closes meanwhile
                raise _lost_scheduler() from None
        return self._threads, "" if self._threads else "waiting for workers"

    def check_connection(self) -> None:
        if self.client.status != "running":
            raise _lost_scheduler()

    def _workers(self) -> dict[str, int]:
        return self.client.nthreads()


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


def _lost_scheduler() -> CosmicLoopsError:
    return CosmicLoopsError(
        "The connection to the scheduler was lost. Finished batches are saved; "
        "run the same command again to go on."
    )


@contextmanager
def quiet_dask() -> Iterator[None]:
    """Dask logs tracebacks for events that the driver handles and reports in its own words."""
    loggers = [
        logging.getLogger(name) for name in ("distributed", "distributed.client", "tornado", "asyncio")
    ]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def check_one_place(**places: Any) -> None:
    given = [name for name, value in places.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} each say where to run; give one of them.")


def local_workers(workers: int | None) -> int:
    if workers is not None and workers not in range(1, MAX_LOCAL_WORKERS + 1):
        raise InputError(f"workers: give a whole number from 1 to {MAX_LOCAL_WORKERS}, not {workers!r}.")
    return int(workers or CPU_COUNT)


@contextmanager
def local_cluster(workers: int) -> Iterator[Cluster]:
    """Workers are threads, as the kernels release the GIL. They start at once, share one compilation,
    need no `__main__` guard in the user's script, and open no scheduler port to other users.
    """
    settings: dict[str, Any] = OWN_CLUSTER | {
        "distributed.worker.profile.enabled": False,
        "distributed.admin.system-monitor.interval": "5s",
        "distributed.admin.system-monitor.gil.enabled": False,
        "distributed.admin.tick.interval": "200ms",
        "distributed.admin.low-level-log-length": 100,
        "distributed.scheduler.work-stealing": False,
        "distributed.scheduler.worker-ttl": None,
        "distributed.scheduler.http.routes": [],
        "distributed.worker.http.routes": [],
    }
    with (
        dask.config.set(settings),
        quiet_dask(),
        LocalCluster(
            n_workers=1,
            threads_per_worker=workers,
            processes=False,
            protocol="inproc://",
            memory_limit=None,
            dashboard_address=PRIVATE_HTTP,
            worker_dashboard_address=PRIVATE_HTTP,
            scheduler_kwargs={"dashboard": False},
            silence_logs=False,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield Cluster(client)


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
    file = as_path("scheduler", scheduler)
    if ":" in scheduler and not file.is_file():
        return scheduler
    try:
        return str(json.loads(file.read_bytes())["address"])
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{scheduler} is neither a scheduler file nor an address such as tcp://host:8786."
        ) from None
