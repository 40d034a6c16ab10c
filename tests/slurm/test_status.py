"""`status` of a submitted sweep."""

import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import cosmicloops as cl
from helpers import (
    NEED_SLURM,
    ROOT,
    SMALL,
    background,
    batches_done,
    command,
    refusal,
    run_examples,
    wait_for,
    write_yaml,
)
from slurm_node import slurm
from slurm_site import ENDLESS, PROFILE, arguments, jobs, wrap

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("node")]


def status():
    result = command("status", "sweep.zarr")
    assert result.exit_code == 0, result.output
    return result.stdout


def status_with_no_squeue(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("PATH", "/nowhere")
        return status()


def test_queued_then_running_then_requeued_then_cancelled(monkeypatch):
    slurm("scontrol", "update", "partition=debug", "state=down")  # --hold would hold the workers too
    try:
        job = cl.submit(ENDLESS, cluster=PROFILE)
        slurm("scontrol", "uhold", job.job_id)
    finally:
        slurm("scontrol", "update", "partition=debug", "state=up")
    assert f"Job {job.job_id}: queued (JobHeldUser)" in status() and not cl.status(job.store).complete
    assert "has not started" in status_with_no_squeue(monkeypatch)
    slurm("scontrol", "release", job.job_id)
    wait_for(lambda: batches_done(job.store))
    assert "running" in status() and "running" in status_with_no_squeue(monkeypatch)

    slurm("scontrol", "requeuehold", job.job_id)
    wait_for(lambda: jobs(field="%T") == ["PENDING"])
    assert "already submitted" in refusal(*arguments(ENDLESS, "submit"))
    assert "queued" in status() and "run the sweep again" not in status()
    done = batches_done(job.store)
    slurm("scontrol", "release", job.job_id)
    wait_for(lambda: batches_done(job.store) > done)
    assert len(jobs()) == 2 and job.log.read_text().count("Submitted SLURM jobs") == 2

    slurm("scancel", job.job_id)
    wait_for(lambda: not jobs())
    assert "failed (CANCELLED)" in status() and "run the sweep again" in status()


def test_nodes_that_may_not_call_sbatch(monkeypatch):
    forbid = 'echo "sbatch: error: Access/permission denied" >&2; exit 1'
    wrap(monkeypatch, "sbatch", f'if [ "$ON_A_NODE" ]; then {forbid}; fi; exec $real "$@"')
    job = cl.submit(SMALL, cluster=PROFILE | {"setup": "export ON_A_NODE=yes"})
    wait_for(lambda: not jobs())
    reports = [status(), status_with_no_squeue(monkeypatch)]
    wrap(monkeypatch, "squeue", "true")  # as it answers minutes later, when the job is forgotten
    for report in (*reports, status()):
        assert f"Job {job.job_id}: failed" in report and "Access/permission denied" in report
    cl.run(SMALL)
    assert cl.status(job.store).job is None


def test_an_extension_of_a_complete_store_is_reported():
    cl.run(SMALL)
    cl.submit(SMALL | {"batches": 5}, cluster=PROFILE | {"setup": "modul load python"})
    wait_for(lambda: not jobs())
    assert "a set-up line failed: modul load python" in status()


def test_a_job_that_can_no_longer_start():
    job = cl.submit(SMALL, cluster=PROFILE | {"directives": "--hold"}).job_id
    slurm("scontrol", "update", f"job={job}", "partition=short")
    slurm("scontrol", "release", job)
    wait_for(lambda: "can never start (PartitionTimeLimit)" in status(), 30)
    slurm("scancel", job)
    assert "left no log" in status()


def test_no_squeue_for_a_sweep_that_was_never_submitted_or_has_finished(monkeypatch):
    cl.submit(SMALL, cluster=PROFILE)
    wait_for(lambda: not jobs())
    shutil.copytree("sweep.zarr", "copy.zarr")
    wrap(monkeypatch, "squeue", 'touch "$here/called"')
    assert all(
        cl.status(store).complete and not cl.status(store).job for store in ("sweep.zarr", "copy.zarr")
    )
    assert "There is no store" in refusal("status", "absent.zarr")
    assert not Path("called").exists()


def test_an_interrupted_submit_leaves_no_job(monkeypatch):
    linger = 'if [ $1 = --parsable ]; then until [ -e "$here/go" ]; do sleep 0.1; done; fi'
    wrap(monkeypatch, "sbatch", f'$real "$@"; {linger}')
    with background(*arguments(verb="submit", directives="--hold")) as process:
        try:
            wait_for(jobs)
            process.terminate()
        finally:
            Path("go").touch()
        assert process.wait(60) == 128 + signal.SIGTERM
    assert not jobs()


@pytest.mark.parametrize("name", NEED_SLURM)
def test_the_examples_in_docstrings(name):
    write_yaml("slurm.yaml", PROFILE)
    run_examples(name)
    wait_for(lambda: not jobs())
    assert [cl.status(store).complete for store in Path().glob("*.zarr")] == [True]


def test_the_last_step_of_the_tutorial():
    script = [sys.executable, ROOT / "docs" / "tutorials" / "4_from_a_laptop_to_slurm.py"]
    done = subprocess.run([*script, write_yaml("slurm.yaml", PROFILE)], capture_output=True, text=True)
    assert "Submitted job" in done.stdout and "2,500 of 2,500 batches" in done.stdout, done.stderr
