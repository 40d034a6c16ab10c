"""Whole commands beside the same ones of a release, with an empty cache of kernels and with a full one."""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.sweeps import clock
from benchmarks.timing import header, row, target
from helpers import ROOT, write_yaml

RELEASE = "968150e"
REJOINING = {"seed": 7, "harmonics": 11, "cutoffs": 0.126, "batches": 2, "batch_size": 10}
REJOINING |= {"measure": "background", "rejoin": True}
SCAN = {"family": "turok", "cutoffs": 0.126, "batches": 1, "batch_size": 4}
SCAN |= {"parameters": {"alpha": {"start": 0.0004, "stop": 0.8, "num": 2000}}}
COLD_ROUNDS, WARM_ROUNDS = 2, 5


def trees(folder):
    """The source of the release, and ours. Both have their bytecode, as an installed package does."""
    archive = subprocess.check_output(["git", "archive", RELEASE, "pipeline", "configs"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    sources = {"release": Path(folder, "pipeline"), "now": ROOT / "pipeline"}
    subprocess.run([sys.executable, "-m", "compileall", "-q", *sources.values()], check=True)
    return sources


def seconds_of(source, cache, *words):
    settings = os.environ | {"PYTHONPATH": str(source), "NUMBA_CACHE_DIR": str(cache)}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "cosmicloops", *words]
        return clock(subprocess.run, command, cwd=folder, env=settings, check=True, capture_output=True)


def waits():
    header("command", "cache", "release, s", "now, s")
    ratios = {}
    with tempfile.TemporaryDirectory() as folder:
        sources = trees(folder)
        configs = {"paper": "paper", "rejoining": write_yaml(f"{folder}/rejoining.yaml", REJOINING)}
        for name, config in configs.items():
            for cache, rounds in (("empty", COLD_ROUNDS), ("full", WARM_ROUNDS)):
                times = {label: [] for label in sources}
                for _ in range(rounds):
                    for label, source in sources.items():
                        kernels = Path(folder, f"cache of {label}")
                        if cache == "empty":
                            shutil.rmtree(kernels, ignore_errors=True)
                        times[label].append(seconds_of(source, kernels, "run", config))
                then, now = map(statistics.median, times.values())
                row(f"run {name}", cache, f"{then:.1f}", f"{now:.1f}")
                ratios[name, cache] = now / then
    print()
    for (name, cache), ratio in ratios.items():
        target(
            f"{name}, with the cache {cache}, now / release", ratio, at_most=0.5 if cache == "empty" else 1
        )


def status():
    with tempfile.TemporaryDirectory() as folder:
        sources = trees(folder)
        store = f"{folder}/scan.zarr"
        seconds_of(
            sources["now"], f"{folder}/cache", "run", write_yaml(f"{folder}/s.yaml", SCAN), "--store", store
        )
        then, now = (
            min(seconds_of(each, folder, "status", store) for _ in range(2)) for each in sources.values()
        )
    print(f"status of 2,000 points: {then:.1f} s for the release, and {now:.1f} s now")
