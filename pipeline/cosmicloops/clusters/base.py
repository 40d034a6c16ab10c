"""What every kind of cluster has in common."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any

from distributed import Client

from cosmicloops.support.errors import CosmicLoopsError, InputError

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
_COUNT_SECONDS = 2
_NOISY = ("distributed", "tornado", "asyncio")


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

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Dask's own executor never answers for a task that is lost while its result is being fetched."""
        self.check_connection()
        fetch = _fetch(self.client.submit(function, *arguments, pure=False))
        return asyncio.run_coroutine_threadsafe(fetch, self.client.loop.asyncio_loop)  # type: ignore[union-attr]

    def _workers(self) -> dict[str, int]:
        return self.client.nthreads()


async def _fetch(remote: Any) -> Any:
    try:
        return await remote
    finally:
        remote.release()  # a result that is held is computed again if its worker dies


def _lost_scheduler() -> CosmicLoopsError:
    return CosmicLoopsError(
        "The connection to the scheduler was lost. Finished batches are saved; "
        "run the same command again to go on."
    )


@contextmanager
def quiet_dask() -> Iterator[None]:
    """Dask logs tracebacks for events that the driver handles and reports in its own words."""
    # Dask, or the user's config of it, gives some children a level of their own.
    names = [*logging.root.manager.loggerDict]
    loggers = [logging.getLogger(name) for name in names if name.split(".")[0] in _NOISY]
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
