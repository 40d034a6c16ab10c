"""`Cluster`, the driver's interface to any kind of Dask cluster, and some shared Dask settings."""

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

# Dask opens an HTTP port beside every scheduler and worker, even with no dashboard. This address makes it use
# a free port that other machines cannot reach.
PRIVATE_HTTP = "127.0.0.1:0"
# On a cluster that we start, these settings override the user's Dask config, which could otherwise close the
# scheduler, retire workers or block calls.
OWN_CLUSTER_SETTINGS: dict[str, Any] = {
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
# A census is a survey of the workers' state. These are the shortest and the longest pause between two.
_CENSUS_INTERVAL_SECONDS = (1.0, 10.0)
# The scheduler is slow to list thousands of workers, so the pause after a census is this multiple of the time
# that the census took.
_CENSUS_PAUSE_FACTOR = 50
_NOISY_LOGGERS = ("distributed", "tornado", "asyncio")


class Cluster:
    """A Dask client, together with what the driver needs to know about the client's workers."""

    # The seconds of work to keep in flight (submitted but not yet collected) for each worker thread. This
    # must be above 0 for an adaptive cluster, which adds workers only if it has more tasks than it can run.
    queue_seconds = 0.0

    def __init__(self, client: Client) -> None:
        self.client = client
        self._census = Census(threads=0)
        self._next_census_at = 0.0
        # This holds the times at which Dask had killed workers before the first census.
        self._earlier_kill_times: set[Any] | None = None

    def tend(self) -> Census:
        """Check the connection, and return a recent `Census`, which summarises the state of the workers.

        The driver calls this method often, so a subclass can extend it to start or replace workers.
        """
        self.check_connection()
        began = time.monotonic()
        if began >= self._next_census_at:
            try:
                self._census = census_of(self._workers(), self._count_kills())
            except (OSError, RuntimeError, AttributeError):
                # A client that is closing raises RuntimeError or AttributeError.
                raise _lost_scheduler() from None
            # Delay the next census only if some thread is available. Until then, every call takes a census,
            # so that work starts as soon as a worker arrives.
            if self._census.threads:
                shortest, longest = _CENSUS_INTERVAL_SECONDS
                pause = _CENSUS_PAUSE_FACTOR * (time.monotonic() - began)
                self._next_census_at = time.monotonic() + min(max(pause, shortest), longest)
        return self._census

    def check_connection(self) -> None:
        if self.client.status != "running":
            raise _lost_scheduler()

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Send a call to a worker, and return a future for its result.

        Dask's own executor (`Client.get_executor`) is not used, because a future from it never finishes if
        the task is lost while its result is being fetched.
        """
        self.check_connection()
        dask_future = self.client.submit(function, *arguments, pure=False)
        fetch = _fetch(dask_future)
        return asyncio.run_coroutine_threadsafe(fetch, self.client.loop.asyncio_loop)  # type: ignore[union-attr]

    def _workers(self) -> dict[str, dict[str, Any]]:
        """Return the scheduler's record of each worker. The client's `scheduler_info` may list only a few."""
        return self.client.sync(self.client.scheduler.identity)["workers"]  # type: ignore[union-attr]

    def _count_kills(self) -> int:
        """Return how many workers, since the first census, Dask has killed for using too much memory."""
        times = {when for when, _ in self.client.get_events("worker-restart-memory")}
        if self._earlier_kill_times is None:
            self._earlier_kill_times = times
        return len(times - self._earlier_kill_times)


async def _fetch(dask_future: Any) -> Any:
    try:
        return await dask_future
    finally:
        # Release the result, or Dask would compute it again if the worker that holds it died.
        dask_future.release()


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
    # Silencing a top-level logger is not enough, because Dask or the user's Dask config gives some of the
    # loggers below it a level of their own.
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
    """Raise `InputError` if more than one place to run is given. A place that is None is not given."""
    given = [name for name, value in places.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} each say where to run; give one of them.")
