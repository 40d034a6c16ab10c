"""What a local sweep needs of its system. These simulate Windows on Linux, and are no proof that it works."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import cosmicloops as cl
from cosmicloops.support.files import retry_if_denied
from helpers import ROOT, SMALL, write_the_users_files, write_yaml

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("kernels")]


def without_posix(*arguments):
    """In a locale with no Greek, and with an error for any text file whose encoding we have not named."""
    Path("site").mkdir(exist_ok=True)
    shutil.copy(ROOT / "tests" / "without_posix.py", "site/sitecustomize.py")
    variables = {
        "LC_ALL": "C",
        "PYTHONUTF8": "0",
        "PYTHONCOERCECLOCALE": "0",
        "PYTHONWARNDEFAULTENCODING": "1",
    }
    variables["PYTHONPATH"] = os.pathsep.join(
        [str(Path("site").absolute()), *filter(None, [os.getenv("PYTHONPATH")])]
    )
    words = [sys.executable, "-m", "cosmicloops", *map(str, arguments)]
    result = subprocess.run(words, env=os.environ | variables, capture_output=True, text=True, timeout=300)
    assert not [
        line
        for line in result.stderr.splitlines()
        if "EncodingWarning" in line and "cosmicloops/" in line and "site-packages" not in line
    ]
    return result


def test_a_sweep_is_run_extended_and_inspected(small):
    for config in (SMALL | {"batches": 2}, SMALL):
        result = without_posix("run", write_yaml("sweep.yaml", config))
        assert result.returncode == 0, result.stderr
    assert cl.load("sweep.zarr").equals(small) and not Path("sweep.zarr/.next").exists()
    assert "complete" in without_posix("status", "sweep.zarr").stdout
    place = ["--harmonic", 3, "--batch", 0, "--index", 0]
    assert "3/3 loop" in without_posix("inspect", "sweep.zarr", *place, "--save", "loop.yaml").stdout


def test_the_users_code_runs():
    config = write_the_users_files()
    for file in map(Path, ("mine.py", config)):
        file.write_text(
            file.read_text(encoding="utf-8").replace("batches: 20", "batches: 2"), encoding="utf-8"
        )
    result = without_posix("run", config)
    assert result.returncode == 0, result.stderr
    assert cl.load("mine.zarr").equals(cl.run(config, "usual.zarr"))


def test_a_crash_with_a_process_still_running_ends_the_run_and_that_process():
    Path("mine.py").write_text("""import os, subprocess, sys, time
def ends(loop):
    open("pid", "w").write(str(subprocess.Popen([sys.executable, "-c", "import time; time.sleep(300)"]).pid))
    time.sleep(1)
    os._exit(3)
""")
    result = without_posix("run", write_yaml("sweep.yaml", SMALL | {"measure": "mine:ends"}))
    assert "ended its process (exit status 3)" in result.stderr
    left = [each for each in psutil.process_iter(["status"]) if each.pid == int(Path("pid").read_text())]
    assert all(each.info["status"] == psutil.STATUS_ZOMBIE for each in left)


def test_slurm_is_refused_in_a_sentence():
    profile = write_yaml("profile.yaml", {"cores": 1, "walltime": "1:00:00"})
    result = without_posix("submit", "quick", "--cluster", profile)
    assert result.returncode == 1 and result.stderr.splitlines()[-1].startswith("Error: SLURM does not run")


def test_a_file_that_stays_blocked_gives_its_error_in_the_end(monkeypatch):
    def blocked():
        raise PermissionError("in use")

    monkeypatch.setattr("cosmicloops.support.files._PAUSES", (0, 0))
    with pytest.raises(PermissionError, match="in use"):
        retry_if_denied(blocked)
