"""What the SLURM tests share, and thin wrappers for what one node with no accounting cannot show."""

import os
import shutil
from pathlib import Path

from helpers import STEADY, write_yaml
from slurm_node import slurm

PROFILE = {"partition": "debug", "cores": 1, "memory": "500MB", "walltime": "12:00:00", "interface": "lo"}
ENDLESS = STEADY | {"batches": 100_000}
# Found once, so that the tests' own questions pass no wrapper.
SQUEUE, SCANCEL = shutil.which("squeue"), shutil.which("scancel")


def jobs(*options, field="%i"):
    return slurm(SQUEUE, "--noheader", "--all", "--sort=i", f"--format={field}", *options).split()


def arguments(config=STEADY, verb="run", **profile):
    return [
        verb,
        write_yaml("sweep.yaml", config),
        "--cluster",
        write_yaml("profile.yaml", PROFILE | profile),
    ]


def worker_logs():
    return list(Path("sweep-logs").glob("worker-*.log"))


def wrap(monkeypatch, program, lines):
    """Put a script before a command. In it, $real is that command and $here is the test's folder."""
    folder = Path("bin").absolute()
    real = shutil.which(program, path=os.environ["PATH"].replace(f"{folder}:", ""))
    folder.mkdir(exist_ok=True)
    (folder / program).write_text(f"#!/bin/bash\nreal={real} here='{folder.parent}'\n{lines}\n")
    (folder / program).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")
