"""A cluster with its Dask scheduler in this process, and its workers in SLURM jobs.

We use dask-jobqueue only to generate the worker's command line. We submit, watch and replace the jobs
ourselves (see jobpool.py), because dask-jobqueue neither replaces a cancelled job nor reports a failed one.
"""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
import psutil
from distributed import Client, Scheduler, Security, SpecCluster

from cosmicloops.clusters.base import OWN_CLUSTER_SETTINGS, PRIVATE_HTTP, Cluster, quiet_dask
from cosmicloops.clusters.census import Census
from cosmicloops.clusters.slurm.admission import check_script
from cosmicloops.clusters.slurm.commands import Queue
from cosmicloops.clusters.slurm.jobpool import JobPool
from cosmicloops.clusters.slurm.jobscripts import TLS_FILES, credentials_directory, job_name, worker_script
from cosmicloops.clusters.slurm.logs import log_directory
from cosmicloops.clusters.slurm.profile import Profile
from cosmicloops.support.errors import CosmicLoopsError, InputError, explaining_write_errors


class _SlurmCluster(Cluster):
    """A cluster whose workers run in SLURM jobs.

    Nothing is written or submitted before the first call of `tend`, by which time the driver has locked the
    store. When the `cleanup` stack closes, it cancels the jobs and removes their credentials.
    """

    def __init__(
        self,
        client: Client,
        scheduler: Any,
        profile: Profile,
        store: Path,
        say: Callable[[str], None],
        cleanup: ExitStack,
    ) -> None:
        super().__init__(client)
        self._scheduler = scheduler
        self._profile = profile
        self._store = store
        self._say = say
        self._cleanup = cleanup
        self._pool: JobPool | None = None

    def tend(self) -> Census:
        census = super().tend()
        if self._pool is None:
            self._pool = self._start()
        workers = list(self._scheduler.workers.values())
        # A worker's name begins with the id of its job and a hyphen (see `worker_script`).
        connected_jobs = {str(worker.name).split("-")[0] for worker in workers}
        self._pool.tend(connected_jobs)
        return census if workers else census._replace(threads=0, waiting_for=self._pool.waiting_for)

    def _start(self) -> JobPool:
        """Make the log directory, write any credentials, and return a pool that has no jobs yet."""
        logs = log_directory(self._store)
        address = self._scheduler.address
        with explaining_write_errors(logs):
            logs.mkdir(parents=True, exist_ok=True)
            if self._profile.tls:
                self._cleanup.callback(shutil.rmtree, credentials_directory(self._store), ignore_errors=True)
                _write_credentials(self._scheduler.security, credentials_directory(self._store))
        script = worker_script(self._profile, self._store, address)
        queue = Queue.for_script(job_name("worker", self._store), script)
        pool = JobPool(queue, script, self._profile, logs, address, self._say)
        self._cleanup.callback(pool.close)
        return pool


def _write_credentials(security: Security, directory: Path) -> None:
    """Write the workers' TLS files into a new directory that only this user can read."""
    shutil.rmtree(directory, ignore_errors=True)
    directory.mkdir(mode=0o700)
    contents = security.get_tls_config_for_role("worker")
    for option, name in TLS_FILES.items():
        # Unlike `open`, `os.open` can make the file private from the moment that it is created.
        descriptor = os.open(directory / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        with open(descriptor, "w", encoding="ascii") as file:
            file.write(contents[option.replace("-", "_")])


def check_profile(profile: Profile, store: Path) -> None:
    """Raise an error if SLURM would refuse the worker jobs of this profile."""
    # The script is never run, so any address will do.
    script = worker_script(profile, store, scheduler="tls://scheduler:8786")
    queue = Queue.for_script(job_name("worker", store), script)
    check_script(queue, script)


@contextmanager
def slurm_cluster(profile: Profile, store: Path, say: Callable[[str], None]) -> Iterator[Cluster]:
    """Start a Dask scheduler, and yield a cluster of worker jobs, which are cancelled when the block ends."""
    if profile.interface:
        interfaces = psutil.net_if_addrs()
        if profile.interface not in interfaces:
            raise InputError(
                f"interface: this machine has no {profile.interface!r}; use one of {', '.join(interfaces)}."
            )
    check_profile(profile, store)
    # Unless the profile asks for a dashboard, the scheduler serves no web pages.
    http_settings: dict[str, Any] = {} if profile.dashboard else {"distributed.scheduler.http.routes": []}
    with dask.config.set(OWN_CLUSTER_SETTINGS | http_settings), quiet_dask(), ExitStack() as cleanup:
        try:
            scheduler, client = _start_scheduler(profile, cleanup)
        except Exception as error:  # A bad setting or a preload script can make Dask raise anything.
            raise CosmicLoopsError(
                f"Cannot start a Dask scheduler: {error.__cause__ or error}. "
                "Check the profile's interface and dashboard, and your Dask config."
            ) from None
        if profile.dashboard:
            say(f"Dashboard: http://{profile.dashboard}/status")
        yield _SlurmCluster(client, scheduler, profile, store, say, cleanup)


def _start_scheduler(profile: Profile, cleanup: ExitStack) -> tuple[Scheduler, Client]:
    security = Security.temporary() if profile.tls else Security(require_encryption=False)
    options = {
        "protocol": "tls" if profile.tls else "tcp",
        "security": security,
        "interface": profile.interface,
        "port": 0,  # any free port
        "dashboard": bool(profile.dashboard),
        "dashboard_address": profile.dashboard or PRIVATE_HTTP,
    }
    cluster = SpecCluster(scheduler={"cls": Scheduler, "options": options}, security=security)
    cleanup.enter_context(cluster)
    client = cleanup.enter_context(Client(cluster, security=security, set_as_default=False))
    return cluster.scheduler, client
