import asyncio
import os
import subprocess
import sys
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed.diagnostics.plugin import SchedulerPlugin

import cosmicloops as cl
from cosmicloops.clusters.local import local_cluster
from helpers import SMALL, command, listening_hosts, refusal, snapshot, write_yaml


class TaskCounter(SchedulerPlugin):
    def __init__(self, scheduler):
        self.scheduler, self.finished, self.most_held = scheduler, 0, 0

    def transition(self, key, start, finish, *args, **kwargs):
        self.finished += (start, finish) == ("processing", "memory")
        self.most_held = max(self.most_held, len(self.scheduler.tasks))


@pytest.fixture
def counted():
    with local_cluster(2) as cluster:
        scheduler = cluster.client.cluster.scheduler
        scheduler.add_plugin(counter := TaskCounter(scheduler))
        yield cluster.client, counter


def test_the_papers_sweep_is_decided_at_one_task_a_batch(counted, monkeypatch):
    client, tasks = counted
    monkeypatch.setattr("cosmicloops.sweep.tasks._SHORT_SWEEP_SECONDS", 1e6)  # Load slows a batch.
    with dask.config.set({"distributed.adaptive.target-duration": "0.1s"}):  # It sets the work in flight.
        dataset = cl.run("paper", client=client)
    assert (dataset.n_loops == 1000).all() and not dataset.n_undecided.any()
    assert tasks.finished == 200
    assert tasks.most_held < 30
    assert client.status == "running"


def test_large_sweeps_bundle_batches_with_identical_results(counted):
    client, tasks = counted
    config = SMALL | {"harmonics": 3, "batches": 3000, "batch_size": 10}
    bundled = cl.run(config, "auto.zarr", client=client)
    assert tasks.finished < 150
    tasks.finished = 0
    assert cl.run(config | {"batches_per_task": 700}, "set.zarr", client=client).verdict.equals(
        bundled.verdict
    )
    assert tasks.finished == 5


def test_one_worker_and_two_agree(small):
    assert cl.run(SMALL, workers=2).verdict.equals(small.verdict)


def test_the_local_cluster_listens_on_loopback_only():
    with local_cluster(1):
        assert listening_hosts(os.getpid()) <= {"127.0.0.1"}


def test_loops_do_not_depend_on_cutoffs_or_other_harmonics(small):
    other = cl.run(SMALL | {"harmonics": [7, 21], "cutoffs": [0.126, 2.0]})
    point = {"harmonic": 7, "cutoff": 0.126}
    assert other.verdict.sel(point).equals(small.verdict.sel(point))


@pytest.mark.parametrize("method", ["exact", "grid"])
def test_any_loop_can_be_drawn_again(method):
    dataset = cl.run(SMALL | {"method": method, "grid_points": 100, "b_harmonic": 3})
    loops = [cl.sweep_loop(dataset, harmonic=7, batch=2, index=index) for index in range(50)]
    verdicts = [cl.classify(loop, cutoff=0.126, method=method, grid_points=100) for loop in loops]
    np.testing.assert_array_equal(verdicts, dataset.verdict.sel(harmonic=7, batch=2, cutoff=0.126))
    assert (len(loops[0].a), len(loops[0].b)) == (7, 3)
    with pytest.raises(ValueError, match="no index 50; it has 0 to 49"):
        cl.sweep_loop(dataset, harmonic=7, batch=2, index=50)


def test_extending_computes_only_what_is_new(small, counted):
    client, tasks = counted
    cl.run(SMALL | {"harmonics": [5, 9], "batches": 3}, client=client)
    tasks.finished = 0
    dataset = cl.run(SMALL, client=client)
    assert tasks.finished == 16 - 6
    assert dataset.equals(small)


def test_a_finished_sweep_does_nothing():
    cl.run(SMALL)
    before = snapshot("sweep.zarr")
    for config in (SMALL, SMALL | {"batches": 2, "harmonics": 5}):
        assert cl.run(config, scheduler="no-such-file.json").n_loops.min() == 200
    assert snapshot("sweep.zarr") == before


def test_other_physics_is_refused_by_name():
    cl.run(SMALL)
    before = snapshot("sweep.zarr")
    for key, value in {
        "seed": 9,
        "batch_size": 7,
        "method": "grid",
        "angles": "isotropic",
        "b_harmonic": 1,
    }.items():
        assert f"whose setting {key} is" in refusal("run", write_yaml("sweep.yaml", SMALL | {key: value}))
    assert snapshot("sweep.zarr") == before


@pytest.mark.slow
def test_a_plain_script_with_no_main_guard(small):
    Path("script.py").write_text(f"import cosmicloops as cl\nprint(int(cl.run({SMALL}).n_stable.sum()))")
    result = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, check=True)
    assert int(result.stdout) == small.n_stable.sum()
    assert "800 of 800 loops (100%)" in result.stderr
    assert "\r" not in result.stderr and "Warning" not in result.stderr


def test_inside_an_event_loop_as_in_a_notebook(small):
    async def cell():
        return cl.run(SMALL)

    assert asyncio.run(cell()).equals(small)


def test_dry_run_changes_nothing():
    profile = write_yaml("profile.yaml", {"cores": 4, "memory": "4GB", "walltime": "12:00:00", "jobs": 3})
    output = command("run", "paper", "--cluster", profile, "--dry-run").stdout
    for part in (
        "20,000 still to test",
        "about 200\n",
        "Core-hours",
        "Store size",
        "#SBATCH --time=12:00:00",
        "--tls-key",
    ):
        assert part in output
    assert os.listdir() == ["profile.yaml"]


def test_help_and_status_load_no_compiler():
    cl.run(SMALL)
    for arguments in (["--help"], ["status", "sweep.zarr"]):
        result = subprocess.run(
            [sys.executable, "-X", "importtime", "-m", "cosmicloops", *arguments],
            capture_output=True,
            text=True,
            check=True,
        )
        imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
        assert "click" in imported
        assert not imported & {"numba", "llvmlite", "distributed", "matplotlib", "xarray", "scipy"}


@pytest.mark.slow
def test_kernels_work_with_nowhere_to_cache():
    Path("file").touch()
    code = (
        "import cosmicloops as cl; print(cl.odd_harmonic_loop(theta_a=[], phi_a=[], tilt=0, theta_b=[], "
        "phi_b=[]).a[0, 0, 0])"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": "file/cache"}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment, text=True) == "1.0\n"


def test_two_places_to_run_are_refused():
    assert "give one of them" in refusal("run", "quick", "--workers", 2, "--scheduler", "tcp://127.0.0.1:1")
    assert "workers: give" in refusal("run", "quick", "--workers", 0)
