"""The profile wins over the user's environment and Dask config."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import cosmicloops as cl
from helpers import (
    SMALL,
    assert_same_verdicts,
    background,
    copy_of_package,
    edit_physics,
    refusal,
    wait_for,
    write_yaml,
)
from slurm_site import arguments, jobs, worker_logs

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("node")]

VARIABLES = {
    "SBATCH_PARTITION": "short",
    "SBATCH_TIMELIMIT": "5",
    "SBATCH_JOB_NAME": "mine",
    "SBATCH_OUTPUT": "mine.out",
    "SBATCH_ERROR": "mine.err",
    "SBATCH_ARRAY_INX": "1-3",
    "SBATCH_WAIT": "1",
    "SBATCH_WCKEY": "mine",
    "SBATCH_EXPORT": "NONE",
    "SBATCH_ACCOUNT": "left-open",
    "SQUEUE_PARTITION": "short",
    "SQUEUE_STATES": "FAILED",
    "SCANCEL_STATE": "SUSPENDED",
    "SCANCEL_INTERACTIVE": "true",
}


@pytest.mark.parametrize(
    ("verb", "memory"), [("run", "SBATCH_MEM_PER_CPU"), ("submit", "SBATCH_MEM_PER_NODE")]
)
def test_exported_options_of_slurm(small, verb, memory):
    """One job works, and the other is still queued at the end."""
    show = "env -i SLURM_CONF=$SLURM_CONF squeue --noheader --job=$SLURM_JOB_ID --format='%P %l %m %a'"
    profile = {"cores": 4 if verb == "submit" else 5, "jobs": 2, "directives": "--export=ALL"}
    with background(
        *arguments(SMALL, verb, setup=[show, 'test "$MINE" = kept'], **profile),
        env=os.environ | VARIABLES | {memory: "9", "MINE": "kept"},
    ) as driver:
        assert driver.wait(120) == 0, driver.output()
    wait_for(lambda: not jobs())
    assert_same_verdicts("sweep.zarr", small)
    assert len(worker_logs()) <= 2 and not list(Path().glob("mine.*"))
    assert any("debug 12:00:00 500M left-open" in log.read_text() for log in worker_logs())


def dask_config():
    jobqueue = {
        "interface": "ib9",
        "log-directory": "dask-logs",
        "worker-command": "nothing",
        "env-extra": ["exit 1"],
        "extra": ["--nonsense"],
    }
    distributed = {
        "scheduler": {"no-workers-timeout": "1ms", "idle-timeout": "1ms", "worker-ttl": "1ms"},
        "worker": {"blocked-handlers": ["get_data"]},
        "comm": {"tls": {"ca-file": "absent.pem", "worker": {"cert": "absent.pem"}}},
    }
    Path("config").mkdir()
    write_yaml("config/mine.yaml", {"jobqueue": {"slurm": jobqueue}, "distributed": distributed})
    return os.environ | {
        "DASK_CONFIG": str(Path("config").absolute()),
        "DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "True",
        "DASK_SCHEDULER_ADDRESS": "nonsense://",
    }


@pytest.mark.parametrize("tls", [True, False])
def test_the_users_dask_config(small, tls):
    with background(*arguments(SMALL, tls=tls), env=dask_config()) as driver:
        assert driver.wait(120) == 0, driver.output()
    assert_same_verdicts("sweep.zarr", small)
    assert not Path("dask-logs").exists()


def test_a_dry_run_takes_nothing_from_dasks_config_and_writes_nothing():
    command = [sys.executable, "-m", "cosmicloops", *arguments(SMALL, interface=None), "--dry-run"]
    output = subprocess.check_output(command, env=dask_config(), text=True)
    assert "dask_worker" in output and "ib9" not in output
    assert sorted(map(str, Path().rglob("*"))) == ["config", "config/mine.yaml", "profile.yaml", "sweep.yaml"]


def test_a_dask_config_that_no_scheduler_can_start_with():
    variables = {"DASK_DISTRIBUTED__SCHEDULER__PRELOAD": "['absent_module']"}
    with background(*arguments(), env=os.environ | variables) as driver:
        assert driver.wait(120) == 1
    assert "absent_module" in driver.output() and "Traceback" not in driver.output()


def test_a_python_with_other_code():
    edit_physics(copy_of_package("other"))
    Path("python").write_text(f'#!/bin/sh\nPYTHONPATH=other exec "{sys.executable}" "$@"\n')
    Path("python").chmod(0o755)
    message = refusal(*arguments(python="./python"))
    assert "Install the same cosmicloops" in message and "other/cosmicloops" in message
    assert not cl.status("sweep.zarr").batches_done
