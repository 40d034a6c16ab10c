"""A Dask cluster that runs on the cores of this machine."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

from cosmicloops.clusters.base import OWN_CLUSTER_SETTINGS, PRIVATE_HTTP, Cluster, quiet_dask
from cosmicloops.support.errors import InputError

MAX_LOCAL_WORKERS = 1024


def local_workers(workers: int | None) -> int:
    """Check the number of workers that the user asked for, and return it. For None, return the core count."""
    if workers is not None and workers not in range(1, MAX_LOCAL_WORKERS + 1):
        raise InputError(f"workers: give a whole number from 1 to {MAX_LOCAL_WORKERS}, not {workers!r}.")
    return int(workers or CPU_COUNT)


@contextmanager
def local_cluster(workers: int) -> Iterator[Cluster]:
    """Start one Dask worker inside this process, with `workers` threads, and yield its cluster.

    What the user calls a worker is therefore one thread of this Dask worker.

    An in-process worker starts at once, needs no `__main__` guard in the user's script, and opens no
    scheduler port to other users. Work that the threads cannot run in parallel is passed to child processes.
    """
    # Turn off or reduce Dask's monitoring, its web pages, and the features that need several workers. With no
    # "worker-ttl", the scheduler never drops the worker for missing its heartbeats.
    settings: dict[str, Any] = OWN_CLUSTER_SETTINGS | {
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
