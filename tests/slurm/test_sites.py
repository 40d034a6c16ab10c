"""What sites do to jobs, and to SLURM's commands."""

import re
from pathlib import Path

import pytest

import cosmicloops as cl
from cosmicloops.clusters.slurm.commands import JobState
from helpers import SMALL, assert_same_verdicts, background, batches_done, refusal, wait_for
from slurm_node import HOST, LINGER, slurm
from slurm_site import ENDLESS, PROFILE, SCANCEL, SQUEUE, arguments, jobs, worker_logs, wrap

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("node")]

POLICY = "Job violates accounting/QOS policy (job submit limit, user's size and/or time limits)"


def refuse(code):
    return f'printf "sbatch: error: %s\\n" {code} "Batch job submission failed: {POLICY}" >&2; exit 1'


def limit_jobs(monkeypatch, most):
    full = f"[ $({SQUEUE} --noheader | wc -l) -ge {most} ]"
    wrap(
        monkeypatch, "sbatch", f'if {full}; then {refuse("QOSMaxSubmitJobPerUserLimit")}; fi; exec $real "$@"'
    )


def submit_and_wait(**profile):
    job = cl.submit(SMALL, cluster=PROFILE | profile)
    wait_for(lambda: job.job_id not in jobs())
    return job.log.read_text()


@pytest.mark.parametrize("how", ["--clusters=other", "-M other", "SBATCH_CLUSTERS", "SLURM_CLUSTERS"])
def test_another_cluster(small, monkeypatch, how):
    """--clusters needs a database. These wrappers reach the node only with it, and else find no jobs."""
    for program, answer in {
        "sbatch": "sed 's/$/;other/'",
        "squeue": "sed '1i CLUSTER: other'",
        "scancel": "cat",
    }.items():
        lines = f"""
            set -o pipefail; rest=(); there=
            while [ $# -gt 0 ]; do
                case $1 in --clusters=other) there=yes;; -M) there=yes; shift;; *) rest+=("$1");; esac; shift
            done
            [ "$there" ] || exit 0
            unset SLURM_CLUSTERS SBATCH_CLUSTERS
            sed '/^#SBATCH .*other$/d' | $real "${{rest[@]}}" | {answer}
        """
        wrap(monkeypatch, program, lines)
    directives = [how] * how.startswith("-")
    with monkeypatch.context() as patch:
        if not directives:
            patch.setenv(how, "other")
        job = cl.submit(SMALL, "held.zarr", cluster=PROFILE | {"directives": [*directives, "--hold"]}).job_id
        assert f"scancel --clusters=other {job}" in refusal(
            *arguments(SMALL, "submit", directives=directives), "--store", "held.zarr"
        )
        if how == "--clusters=other":
            assert cl.run(SMALL, cluster=PROFILE | {"jobs": 2, "directives": [how, "--exclusive"]}).equals(
                small
            )
    assert "queued (JobHeldUser)" in cl.status("held.zarr").job
    slurm(SCANCEL, job)


def test_a_site_that_forbids_mem(small, monkeypatch):
    forbid = 'echo "sbatch: error: --mem is not allowed here" >&2; exit 1'
    lines = f'script=$(cat); case "$* $script" in *--mem=*) {forbid};; esac; exec $real "$@" <<< "$script"'
    wrap(monkeypatch, "sbatch", lines)
    assert "leave them out" in refusal(*arguments())
    submit_and_wait(memory=None)
    assert_same_verdicts("sweep.zarr", small)


def test_a_limit_below_jobs_is_a_slower_run(small, monkeypatch):
    limit_jobs(monkeypatch, 2)
    assert "SLURM took 1 of 4 jobs" in submit_and_wait(jobs=4)
    assert_same_verdicts("sweep.zarr", small)


def test_a_limit_that_the_driver_fills_is_an_error(monkeypatch):
    limit_jobs(monkeypatch, 1)
    log = submit_and_wait()
    assert "Error: SLURM refuses the job" in log and "QOSMaxSubmitJobPerUserLimit" in log


def test_a_limit_that_other_jobs_fill_is_a_wait(small, monkeypatch):
    other = slurm("sbatch", "--parsable", "--hold", "--wrap=true").strip()
    limit_jobs(monkeypatch, 1)
    with background(*arguments(SMALL)) as driver:
        wait_for(lambda: "waiting for your other jobs" in driver.output())
        slurm("scancel", other)
        assert driver.wait(120) == 0, driver.output()
    assert_same_verdicts("sweep.zarr", small)


def test_a_limit_on_each_job_is_no_full_queue(monkeypatch):
    wrap(monkeypatch, "sbatch", refuse("QOSMaxWallDurationPerJobLimit"))
    assert "QOSMaxWallDurationPerJobLimit" in refusal(*arguments())
    assert not Path("sweep.zarr").exists()


@pytest.mark.parametrize("verb", ["run", "submit"])
@pytest.mark.parametrize(
    ("profile", "words"),
    [
        ({"partition": "short"}, "PartitionTimeLimit"),
        ({"partition": "small"}, "MaxMemPerLimit"),
        ({"cores": 99}, "PartitionConfig"),
        ({"memory": "1TB"}, "Memory specification can not be satisfied"),
    ],
    ids=["walltime", "memory-limit", "cores", "memory"],
)
def test_a_job_that_can_never_start(verb, profile, words):
    assert words in refusal(*arguments(verb=verb, **profile))
    assert not jobs("--states=PENDING")


@pytest.mark.parametrize(
    ("reason", "partitions", "is_hopeless"),
    [
        ("QOSMaxWallDurationPerJobLimit", "a", True),
        ("AssocMaxCpuPerJobLimit", "a", True),
        ("Job's account not permitted to use this partition (a allows b not c)", "a", True),
        ("launch failed requeued held", "a", True),
        ("DependencyNeverSatisfied", "a,b", True),
        ("PartitionTimeLimit", "a,b", False),
        ("QOSMaxJobsPerUserLimit", "a", False),
        ("QOSMaxCpuPerUserLimit", "a", False),
        ("PartitionDown", "a", False),
        ("ReqNodeNotAvail, Reserved for maintenance", "a", False),
    ],
)
def test_which_reasons_are_final(reason, partitions, is_hopeless):
    assert JobState("PENDING", reason, partitions).can_never_start == is_hopeless


def test_drained_nodes_are_a_wait(small):
    slurm("scontrol", "update", f"nodename={HOST}", "state=drain", "reason=repairs")
    try:
        job = cl.submit(SMALL, cluster=PROFILE)
        assert jobs() == [job.job_id] and re.search("queued .*(NotAvail|DRAINED)", cl.status(job.store).job)
    finally:
        slurm("scontrol", "update", f"nodename={HOST}", "state=resume")
    wait_for(lambda: not jobs())
    assert_same_verdicts("sweep.zarr", small)


def test_a_requeued_job_is_watched_and_not_replaced(node, monkeypatch):
    wrap(monkeypatch, "squeue", '$real "$@" | tee -a "$here/seen"')
    Path("seen").touch()
    (node / LINGER).touch()
    with background(*arguments(ENDLESS)) as driver:
        wait_for(lambda: batches_done("sweep.zarr"))
        (job,) = jobs()
        slurm("scontrol", "requeue", job)
        wait_for(lambda: f"{job}|COMPLETING" in Path("seen").read_text())
        (node / LINGER).unlink()
        (log,) = worker_logs()
        wait_for(lambda: log.read_text().count("Registered to") == 2)
        assert jobs() == [job] and worker_logs() == [log]
        driver.terminate()
        driver.wait(60)


@pytest.mark.parametrize(
    "answer",
    [
        '$real "$@" && echo "Your project has used 97 of its hours, out of 100"',
        'echo 2048; $real "$@"',
        '$real "$@" > /dev/null || exit; [ $1 = --test-only ] && exit; '
        'echo "Socket timed out on send/recv" >&2; exit 1',
    ],
    ids=["line-after", "number-before", "timed-out"],
)
def test_an_odd_answer_of_sbatch(small, monkeypatch, answer):
    wrap(monkeypatch, "sbatch", answer)
    assert "Tables and figures are in" in submit_and_wait()
    assert len(worker_logs()) == 1
    assert_same_verdicts("sweep.zarr", small)


def test_a_job_with_no_id_that_fails_at_once_is_counted(monkeypatch):
    wrap(monkeypatch, "sbatch", '$real "$@" > /dev/null')
    assert "a set-up line failed" in refusal(*arguments(setup="false"))
    assert len(worker_logs()) == 1


def test_squeue_and_scancel_that_fail_now_and_then(small, monkeypatch):
    for program in ("squeue", "scancel"):
        fail = 'echo "Unable to contact slurm controller" >&2; exit 1'
        lines = (
            f'rmdir "$here/{program}" 2> /dev/null || {{ mkdir "$here/{program}"; {fail}; }}; exec $real "$@"'
        )
        wrap(monkeypatch, program, lines)
    assert cl.run(SMALL, cluster=PROFILE | {"jobs": 2, "directives": "--exclusive"}).equals(small)
    assert not jobs("--states=PENDING,RUNNING")


def test_a_steady_run_asks_squeue_at_most_once_in_30_s(monkeypatch):
    wrap(monkeypatch, "squeue", 'date +%s.%N >> "$here/calls"; exec $real "$@"')

    def calls():
        return [float(line) for line in Path("calls").read_text().split()]

    with background(*arguments(ENDLESS, jobs=2, directives="--exclusive", setup="sleep 2")) as driver:
        wait_for(lambda: "loops/s" in driver.output())
        while_starting = len(calls())
        wait_for(lambda: len(calls()) > while_starting)
        assert len(jobs("--states=PENDING")) == 1
        driver.terminate()
        driver.wait(60)
    assert len(calls()) == while_starting + 1 and calls()[-1] - calls()[-2] >= 30
