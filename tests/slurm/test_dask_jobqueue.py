"""A cluster that the user has started with dask-jobqueue, which grows and shrinks by itself."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client

import cosmicloops as cl
import cosmicloops.clusters.slurm.jobscripts  # It imports dask-jobqueue without the side effects.
from helpers import STEADY, wait_for
from slurm_site import jobs

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("node")]

# About half a minute for one core, in tasks that are each too short to ask for a second worker.
LONG = STEADY | {"batches": 700}


def test_an_adaptive_cluster_grows_to_its_maximum_and_shrinks_at_the_end(steady):
    from dask_jobqueue import SLURMCluster

    with (
        SLURMCluster(
            queue="debug",
            cores=1,
            memory="1GB",
            interface="lo",
            worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
            scheduler_options={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor() as pool,
    ):
        cluster.adapt(minimum=0, maximum=3)
        sweep = pool.submit(cl.run, LONG, client=client)
        wait_for(lambda: len(cluster.scheduler.workers) == 3 or sweep.done())
        assert len(cluster.scheduler.workers) == len(jobs()) == 3 and not sweep.done()
        client.retire_workers([min(cluster.scheduler.workers)])
        dataset = sweep.result(300)
        wait_for(lambda: not cluster.scheduler.workers and not jobs())
    assert dataset.complete and (dataset.n_loops == LONG["batches"] * LONG["batch_size"]).all()
    assert dataset.verdict.sel(batch=steady.batch).equals(steady.verdict)
