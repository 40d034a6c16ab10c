"""What every kind of cluster has in common."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any

from distributed import Client

from cosmicloops.clusters.census import Census, census_of
from cosmicloops.support.errors import ClusterError, InputError

# Dask opens an HTTP port beside every scheduler and worker, even with no dashboard.
PRIVATE_HTTP = "127.0.0.1:0"
# On a cluster that we start, these settings override the user's Dask config. That config could otherwise
# close the scheduler, retire workers or block calls.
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
_COUNT_SECONDS = (1.0, 10.0)  # the least and the most time between counts of the workers
# A scheduler is slow to list thousands of workers, so the pause is this many times as long as the count took.
_PAUSE_PER_COUNT_SECOND = 50
_NOISY_LOGGERS = ("distributed", "tornado", "asyncio")


class Cluster:
    """A client, and what the driver needs to know of the workers behind it."""

    # Some clusters want more tasks in flight than would keep their threads busy. This is the amount of work
    # to keep in flight for each thread of such a cluster.
    queue_seconds = 0.0

    def __init__(self, client: Client) -> None:
        self.client = client
        self._census = Census(0)
        self._next_count = 0.0
        self._first_kills: set[Any] | None = None

    def tend(self) -> Census:
        """Look after the workers, and say what they are doing. The driver calls this often."""
        self.check_connection()
        began = time.monotonic()
        if began >= self._next_count:
            try:
                self._census = census_of(self._workers(), self._count_kills())
            except (OSError, RuntimeError, AttributeError):  # A client that is closing raises the last two.
                raise _lost_scheduler() from None
            if self._census.threads:  # Otherwise the next call counts again, so that work starts at once.
                least, most = _COUNT_SECONDS
                pause = _PAUSE_PER_COUNT_SECOND * (time.monotonic() - began)
                self._next_count = time.monotonic() + min(max(pause, least), most)
        return self._census

    def check_connection(self) -> None:
        if self.client.status != "running":
            raise _lost_scheduler()

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Send a call to a worker, and return a future for its result.

        Dask's own executor is not used, because its future never finishes if the task is lost while its
        result is being fetched.
        """
        self.check_connection()
        fetch = _fetch(self.client.submit(function, *arguments, pure=False))
        return asyncio.run_coroutine_threadsafe(fetch, self.client.loop.asyncio_loop)  # type: ignore[union-attr]

    def _workers(self) -> dict[str, dict[str, Any]]:
        """Return the scheduler's record of each worker. The client's `scheduler_info` may list only a few."""
        return self.client.sync(self.client.scheduler.identity)["workers"]  # type: ignore[union-attr]

    def _count_kills(self) -> int:
        """Return how many workers Dask has killed for their memory since the first count."""
        times = {when for when, _ in self.client.get_events("worker-restart-memory")}
        if self._first_kills is None:
            self._first_kills = times
        return len(times - self._first_kills)


async def _fetch(remote: Any) -> Any:
    try:
        return await remote
    finally:
        remote.release()  # Dask would compute an unreleased result again if its worker died.


def _lost_scheduler() -> ClusterError:
    return ClusterError(
        "The connection to the scheduler was lost. Finished batches are saved.",
        "Run the same command again to go on.",
    )


@contextmanager
def quiet_dask() -> Iterator[None]:
    """Silence Dask's logs inside the block.

    Dask logs tracebacks for events that the driver handles and reports in its own words.
    """
    # Dask, or the user's config of it, gives some child loggers a level of their own.
    names = [*logging.root.manager.loggerDict]
    loggers = [logging.getLogger(name) for name in names if name.split(".")[0] in _NOISY_LOGGERS]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def check_one_place(**places: Any) -> None:
    """Refuse more than one of the arguments that say where to run."""
    given = [name for name, value in places.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} each say where to run; give one of them.")
