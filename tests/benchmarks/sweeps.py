"""Whole sweeps, by the clock."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cosmicloops as cl
from benchmarks.timing import header, row, target
from cosmicloops.study.config_reading import read_config
from cosmicloops.sweep.batch import compute_batches
from helpers import compile_kernels

MILLION = {"seed": 7, "harmonics": [3, 11, 21, 41], "cutoffs": 0.126, "batches": 2500}
# getrusage would give the parent's peak if that were higher, and so the same for every sweep.
MEASURED_RUN = """
import json, sys, time
import cosmicloops as cl
began = time.perf_counter()
cl.run(json.loads(sys.argv[1]), sys.argv[2], workers=2, progress=False)
peak = next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(time.perf_counter() - began, int(peak) / 1024)
"""


def clock(function, *arguments, **options):
    began = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - began


def commands():
    compile_kernels(read_config("paper"))
    times = {"run paper": [], "status paper.zarr": [], "--help": []}
    for _ in range(5):
        with tempfile.TemporaryDirectory() as folder:
            for words, seconds in times.items():
                seconds.append(
                    clock(
                        subprocess.run,
                        [sys.executable, "-m", "cosmicloops", *words.split()],
                        cwd=folder,
                        check=True,
                        capture_output=True,
                    )
                )
    for words, seconds in times.items():
        print(
            f"cosmicloops {words}: median {statistics.median(seconds):.2f} s, "
            f"from {min(seconds):.2f} to {max(seconds):.2f}"
        )


def pipeline():
    """A million loops. The sweep's time runs from starting the cluster to the fitted dataset."""
    config, rounds = read_config(MILLION), []
    with tempfile.TemporaryDirectory() as folder:
        cl.run("quick", f"{folder}/warm.zarr", progress=False)
        for attempt in range(3):
            bare = sum(
                clock(compute_batches, config, harmonic, 0, config.batches) for harmonic in config.harmonics
            )
            rounds.append(
                [
                    bare,
                    *(
                        clock(cl.run, MILLION, f"{folder}/{attempt}-{n}.zarr", workers=n, progress=False)
                        for n in (2, 1)
                    ),
                ]
            )
    header("round", "bare kernel, s", "two workers, s", "one worker, s")
    for attempt, seconds in enumerate(rounds, 1):
        row(attempt, *(f"{value:.1f}" for value in seconds))
    print()
    target(
        "two workers' rate / twice the kernel's",
        statistics.median(bare / two / 2 for bare, two, _ in rounds),
        at_least=0.8,
    )
    print(f"two workers' rate / one worker's: {statistics.median(one / two for _, two, one in rounds):.3g}")


def scale():
    compile_kernels(read_config(MILLION))
    header("loops", "seconds", "peak memory, MB", "files")
    results = []
    for factor in (1, 10):
        with tempfile.TemporaryDirectory() as folder:
            config = json.dumps(MILLION | {"batches": factor * MILLION["batches"]})
            output = subprocess.check_output([sys.executable, "-c", MEASURED_RUN, config, f"{folder}/s.zarr"])
            results.append([*map(float, output.split()), sum(1 for _ in Path(folder).rglob("*"))])
        row(f"{factor * 10**6:,}", *(f"{value:.0f}" for value in results[-1]))
    print()
    target("time, 10⁷ / 10⁶", results[1][0] / results[0][0], at_most=11)
    target("peak memory, 10⁷ / 10⁶", results[1][1] / results[0][1], at_most=1.3)
    target("files and directories at 10⁷", results[1][2], at_most=999)
