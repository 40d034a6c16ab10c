import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from distributed import Client, Security

import cosmicloops as cl
from helpers import (
    SMALL,
    STEADY,
    assert_same_verdicts,
    background,
    batches_done,
    command,
    listening_hosts,
    refusal,
    wait_for,
    write_the_users_files,
    write_yaml,
)
from slurm_node import slurm
from slurm_site import ENDLESS, PROFILE, arguments, jobs, worker_logs

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("node")]


def test_a_cancelled_job_is_replaced_and_all_is_private(steady):
    with background(*arguments(cores=2, processes=2, memory="1GB")) as driver:
        wait_for(lambda: batches_done("sweep.zarr"))
        (job,) = jobs()
        script = slurm("scontrol", "write", "batch_script", job, "-")
        assert slurm("squeue", "--noheader", "--format=%l").strip() == "12:00:00"
        pids = [
            driver.pid,
            *map(int, re.findall(r"^(\d+) ", slurm("scontrol", "listpids", job), re.MULTILINE)),
        ]
        assert len(pids) > 3 and set().union(*map(listening_hosts, pids)) == {"127.0.0.1"}
        slurm("scancel", job)
        tls = Path("sweep-logs/tls")
        assert [file.stat().st_mode & 0o077 for file in (tls, *tls.iterdir())] == [0] * 4
        with pytest.raises(OSError):
            Client(re.search(r"tls://\S+", script)[0], security=Security.temporary(), timeout=1)
        assert driver.wait(120) == 0, driver.output()
    assert len(worker_logs()) >= 2 and not tls.exists()
    assert_same_verdicts("sweep.zarr", steady)


SLOW_TASKS = """
import time
from distributed import WorkerPlugin

class Pause(WorkerPlugin):
    def transition(self, key, start, finish, **options):
        if finish == "executing":
            time.sleep(0.1)

async def dask_setup(worker):
    await worker.plugin_add(Pause())
"""


def test_workers_retire_before_their_walltime(steady):
    """Only the first job keeps its short life, in which a busy machine may finish no task.

    That job's tasks are slowed down, or else a fast machine would finish the whole sweep in it.
    """
    Path("slow_tasks.py").write_text(SLOW_TASKS)
    Path("python").write_text(
        '#!/bin/sh\nif [ "$2" = distributed.cli.dask_worker ]; then\n'
        '  if mkdir first; then set -- "$@" --preload slow_tasks.py; else set -- "$@" --lifetime 1h; fi\n'
        f'fi\nexec "{sys.executable}" "$@"\n'
    )
    Path("python").chmod(0o755)
    cl.run(STEADY, cluster=PROFILE | {"walltime": "00:00:04", "python": "./python"})
    assert sum("worker-lifetime-reached" in log.read_text() for log in worker_logs()) == 1
    assert len(worker_logs()) >= 2
    assert_same_verdicts("sweep.zarr", steady)


def test_submit_with_awkward_names(small, monkeypatch):
    folder = Path('my "runs" it\'s $HOME `id` 100%j')
    folder.mkdir()
    monkeypatch.chdir(folder)
    Path("py thon$").write_text(f'#!/bin/sh\nexec "{sys.executable}" "$@"\n')
    Path("py thon$").chmod(0o755)
    account = "a \"b\" 'c' $d #e"
    profile = {
        "account": account,
        "python": str(Path("py thon$").absolute()),
        "directives": "--mem-per-cpu=900",
        "setup": ['echo "memory $SLURM_MEM_PER_NODE/$SLURM_MEM_PER_CPU account $SLURM_JOB_ACCOUNT"'],
    }
    submit = ["submit", *arguments(SMALL, **profile)[1:], "--store", "a b$c.zarr"]
    output = command(*submit).stdout
    job, log = re.search(r"Submitted job (\d+)\nLog: (.+)\n", output).groups()
    Path("sweep.yaml").rename("kept.yaml")
    assert f"Job {job} is already submitted" in refusal("submit", "kept.yaml", *submit[2:])
    wait_for(lambda: job not in jobs())
    assert "Tables and figures are in" in Path(log).read_text()
    assert f"memory /900 account {account}" in next(Path(log).parent.glob("worker-*.log")).read_text()
    assert_same_verdicts("a b$c.zarr", small)
    assert "nothing was submitted" in command("submit", "kept.yaml", *submit[2:]).stdout


def test_a_drivers_own_job_does_not_leak_into_its_workers(small, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "123")
    assert cl.run(SMALL, cluster=PROFILE | {"tls": False, "setup": 'test -z "$SLURM_MEM_PER_CPU"'}).equals(
        small
    )


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_no_job_running_or_pending(number):
    with background(
        *arguments(ENDLESS, jobs=2, directives="--exclusive"),
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as driver:
        wait_for(lambda: batches_done("sweep.zarr"))
        assert len(jobs("--states=PENDING")) == 1
        driver.send_signal(number)
        assert driver.wait(60) == 128 + number
    assert not jobs("--states=PENDING,RUNNING") and "Traceback" not in driver.output()
    status = cl.status("sweep.zarr")
    assert status.batches_done and not status.damage and not status.driver


def test_a_killed_drivers_workers_exit():
    with background(*arguments(ENDLESS)) as driver:
        wait_for(lambda: batches_done("sweep.zarr"))
        assert jobs("--states=RUNNING")
        driver.kill()
    wait_for(lambda: not jobs(), 60)


def test_waiting_is_no_error_and_a_killed_drivers_jobs_are_cleared(small):
    with background(*arguments(SMALL, directives="--hold", connect_timeout="1s")) as driver:
        wait_for(lambda: "waiting in the SLURM queue (JobHeld" in driver.output())
        with pytest.raises(subprocess.TimeoutExpired):
            driver.wait(3)
    assert len(jobs()) == 1
    assert cl.run(SMALL, cluster=PROFILE).equals(small)


@pytest.mark.parametrize("verb", ["run", "submit"])
def test_a_bad_partition(verb):
    assert "invalid partition specified: nowhere" in refusal(verb, *arguments(partition="nowhere")[1:])
    assert not Path("sweep.zarr").exists()


def test_a_failing_set_up_line():
    Path("rc").write_text("false\ntrue\n")
    message = refusal(*arguments(setup=["source rc", "modul load python", "echo too far"]))
    assert "a set-up line failed: modul load python" in message and "command not found" in message
    assert str(worker_logs()[0]) in message and "too far" not in message


@pytest.mark.parametrize(
    ("setup", "complaint"),
    [
        ("echo stuck; sleep 100", "no worker connected"),
        ("echo stuck; rm -r sweep-logs/tls", "ended before its workers connected"),
    ],
)
def test_workers_that_never_connect(setup, complaint):
    message = refusal(*arguments(setup=setup, connect_timeout="2s" if "sleep" in setup else "60s"))
    assert complaint in message and "interface" in message and str(worker_logs()[0]) in message


def test_an_unknown_interface():
    assert "this machine has no 'ib9'" in refusal(*arguments(interface="ib9"))


def test_the_users_files_through_submit():
    config, profile = (
        write_the_users_files("elsewhere"),
        write_yaml("profile.yaml", PROFILE | {"memory": "1GB"}),
    )
    local = cl.run(config, "local.zarr")
    slurm("scontrol", "update", "partition=debug", "state=down")
    try:
        job = cl.submit(config, cluster=profile)
        shutil.rmtree("elsewhere")  # the job keeps the code as it was
    finally:
        slurm("scontrol", "update", "partition=debug", "state=up")
    wait_for(lambda: not jobs(), 240)
    assert Path("mine-report/mean_size.png").exists(), job.log.read_text()
    assert cl.load("mine.zarr").equals(local)


def test_stray_files_named_like_library_modules_break_no_job(small):
    for name in ("signal", "random", "dask"):
        Path(f"{name}.py").write_text("raise SystemExit('a stray file was imported')")
    Path("mine.py").write_text("def one(loop):\n    import statistics\n    return statistics.mean([1])")
    cl.submit(SMALL | {"measure": "mine:one"}, cluster=PROFILE)
    wait_for(lambda: not jobs())
    assert_same_verdicts("sweep.zarr", small)


def test_a_faulty_function_submits_no_job():
    Path("mine.py").write_text("def size(loop):\n    return loop.no_such_thing")
    for verb in ("run", "submit"):
        assert "mine.py, line 2" in refusal(*arguments(SMALL | {"measure": "mine:size"}, verb))
    assert not jobs() and not Path("sweep-logs").exists()


def test_a_guided_sweep_has_the_same_weights_as_on_this_machine():
    config = {"sampling": "guided", "harmonics": [21, 41], "cutoffs": 0.126, "batches": 40}
    ours = cl.run(config, "jobs.zarr", cluster=PROFILE | {"memory": "1GB"})
    assert ours.equals(cl.run(config, "local.zarr"))
