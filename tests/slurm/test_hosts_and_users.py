"""Sweeps by a user who is not root, and on a node that is another host."""

import os
import pwd
import re
import subprocess
import sys
from pathlib import Path

import pytest

from helpers import SMALL, assert_same_verdicts, wait_for
from namespaces import LOGIN_ADDRESS, NODE_ADDRESS, two_hosts
from slurm_node import running_slurm, slurm
from slurm_site import arguments, jobs, worker_logs

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("slurm_is_here")]


def cosmicloops(inside, *words):
    result = subprocess.run(
        [*inside, sys.executable, "-m", "cosmicloops", *words], capture_output=True, text=True, timeout=300
    )
    return result.stdout + result.stderr


@pytest.fixture
def as_nobody(monkeypatch, kernels):
    """The words that run a command as an ordinary user, whose home becomes the test's folder."""
    user = pwd.getpwnam("nobody")
    cache = Path(os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache")
    cache = cache.expanduser().resolve()  # read, to save a compilation
    with running_slurm(monkeypatch.setenv, open_to_all=[cache / "cosmicloops"]) as (folder, view):
        home = folder / "home"
        home.mkdir()
        os.chown(home, user.pw_uid, user.pw_gid)
        monkeypatch.chdir(home)
        ids = [f"--reuid={user.pw_uid}", f"--regid={user.pw_gid}", "--clear-groups"]
        variables = [
            f"HOME={home}",
            f"TMPDIR={home}",
            f"NUMBA_CACHE_DIR={cache}",
            "PATH=/usr/bin:/bin",
            f"SLURM_CONF={folder}/slurm.conf",
        ]
        yield [*view, "setpriv", *ids, "env", "-i", f"--chdir={home}", *variables]
        slurm("scancel", "--user=nobody")
        wait_for(lambda: not jobs(), 45)


def test_an_ordinary_user_in_a_hidden_partition(as_nobody, small):
    held = [*arguments(SMALL, "submit", partition="secret", directives="--hold"), "--store", "held.zarr"]
    job = re.search(r"Submitted job (\d+)", cosmicloops(as_nobody, *held))[1]
    assert jobs(field="%u") == ["nobody"] and not slurm(*as_nobody, "squeue", "--noheader")
    assert f"Job {job} is already submitted" in cosmicloops(as_nobody, *held)
    assert "queued (JobHeldUser)" in cosmicloops(as_nobody, "status", "held.zarr")
    slurm("scancel", job)

    # The driver has one core and a worker four, so the second worker is still queued at the end.
    sweep = arguments(SMALL, "submit", partition="secret", cores=4, jobs=2, memory="2GB", setup="sleep 2")
    log = Path(re.search("Log: (.+)", cosmicloops(as_nobody, *sweep))[1])
    wait_for(lambda: not jobs(), 300)
    assert "Tables and figures are in" in log.read_text()
    assert_same_verdicts("sweep.zarr", small)


def test_workers_on_another_host_over_tls_with_the_default_interface(small, monkeypatch):
    with two_hosts() as (login, node), running_slurm(monkeypatch.setenv, hosts=(login, node)):
        try:
            output = cosmicloops(login, *arguments(SMALL, interface=None))
            wait_for(lambda: not slurm(*login, "squeue", "--noheader"), 45)
        finally:
            slurm(*login, "scancel", "--user=root")
    assert "Tables and figures are in" in output
    (log,) = worker_logs()
    assert re.search(f"Start worker at: +tls://{NODE_ADDRESS}:", log.read_text())
    assert re.search(f"Registered to: +tls://{LOGIN_ADDRESS}:", log.read_text())
    assert_same_verdicts("sweep.zarr", small)
