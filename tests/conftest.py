import fcntl
import gc
import json
import os
import shutil
from pathlib import Path

import pytest
from dask.system import CPU_COUNT

import cosmicloops as cl
from cosmicloops.study.config import Config
from helpers import SMALL, STEADY, compile_kernels

gc.set_threshold(50_000)  # as the command does, and for its reason


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers(config):
    """The cluster tests mostly wait, so they get more than there are cores. Each process may have to
    compile.
    """
    return min(CPU_COUNT if config.option.markexpr == "not slow" else 2 * CPU_COUNT, 8)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI") == "true":
        report.outcome, report.longrepr = "failed", f"In CI a skip is a failure: {report.longrepr}"
    return report


@pytest.fixture(autouse=True)
def in_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def kernels(tmp_path_factory):
    """Parallel test processes take turns, so that one compiles and the rest find the cache."""
    with open(tmp_path_factory.getbasetemp().parent / "kernels.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        compile_kernels(Config.read(SMALL))


@pytest.fixture(scope="session")
def small(tmp_path_factory, kernels):
    """An undisturbed run of SMALL."""
    return cl.run(SMALL, tmp_path_factory.mktemp("small") / "small.zarr", workers=1, progress=False).load()


@pytest.fixture
def store(small):
    """A copy of its store, where `run` looks by default."""
    return shutil.copytree(json.loads(small.attrs["source"])[0], Path("sweep.zarr"))


@pytest.fixture(scope="session")
def steady(tmp_path_factory, kernels):
    """An undisturbed run of STEADY."""
    return cl.run(STEADY, tmp_path_factory.mktemp("steady") / "steady.zarr", progress=False).load()
