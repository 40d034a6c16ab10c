"""Starting or connecting to the cluster that the user's options ask for."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from cosmicloops.clusters.base import Cluster, check_one_place
from cosmicloops.clusters.existing import callers_cluster, existing_cluster
from cosmicloops.clusters.local import local_cluster, local_workers
from cosmicloops.clusters.slurm.profile import Profile
from cosmicloops.support.paths import PathLike
from cosmicloops.support.settings import Source


class ClusterOptions:
    """Where the work is to run: on this machine, on a Dask cluster that is already running, or on SLURM.

    The arguments are those of `run`, and at most one may be given. They are validated immediately, but no
    cluster is started or contacted until `start` is called. `threads` is the number of cores in all the SLURM
    jobs if there is a profile, and otherwise the number to use on this machine.
    """

    def __init__(
        self, workers: int | None, scheduler: PathLike | None, cluster: Source | None, client: Any = None
    ) -> None:
        check_one_place(workers=workers, scheduler=scheduler, cluster=cluster, client=client)
        self._scheduler = scheduler
        self._client = client
        self.profile = None if cluster is None else Profile.read(cluster)
        self.threads = self.profile.jobs * self.profile.cores if self.profile else local_workers(workers)

    def start(self, output: Path, say: Callable[[str], None]) -> AbstractContextManager[Cluster]:
        """Return a context manager that yields the cluster.

        Any SLURM jobs and logs are named after the path `output`, and `say` shows a message to the user.
        """
        if self._client is not None:
            return callers_cluster(self._client)
        if self._scheduler is not None:
            return existing_cluster(self._scheduler, say)
        if self.profile:
            from cosmicloops.clusters.slurm.workers import slurm_cluster

            return slurm_cluster(self.profile, output, say)
        return local_cluster(self.threads)
