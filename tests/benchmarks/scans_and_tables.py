"""What a scan costs beside a plain sweep, and how a table's cost grows."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import cosmicloops as cl
from benchmarks.sweeps import clock
from benchmarks.timing import header, row, target

POINTS, BATCHES = 100, 1000
MEASURED_TABLE = """
import sys, time
import cosmicloops as cl
began = time.perf_counter()
table = cl.tabulate(sys.argv[1], out=sys.argv[1] + ".csv", workers=2, progress=False)
peak = next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(time.perf_counter() - began, int(peak) / 1024, table.verdict.count())
"""


def scan():
    """The values of α are spread evenly, so that both do the same work."""
    sweep = {"seed": 7, "family": "turok", "cutoffs": 0.126}
    alphas = {"parameters": {"alpha": (np.arange(POINTS) + 0.5) / POINTS}, "batches": BATCHES}
    header("one sweep, s", f"{POINTS} points, s")
    ratios = []
    with tempfile.TemporaryDirectory() as folder:
        cl.run(sweep | {"batches": 1}, f"{folder}/warm.zarr", progress=False)
        for attempt in range(2):
            kinds = [("plain", {"batches": POINTS * BATCHES}), ("scan", alphas)]
            seconds = {
                name: clock(
                    cl.run, sweep | keys, f"{folder}/{attempt}-{name}.zarr", workers=2, progress=False
                )
                for name, keys in kinds[
                    :: (-1) ** attempt
                ]  # Taking turns cancels a drift in the machine's speed.
            }
            plain, scanned = seconds["plain"], seconds["scan"]
            row(f"{plain:.1f}", f"{scanned:.1f}")
            ratios.append(scanned / plain)
    print()
    target("a scan / one sweep of as many loops", np.mean(ratios), at_most=1.2)


def table():
    rng, results = np.random.default_rng(0), []
    cl.tabulate(cl.polygon_from_points(*rng.normal(size=(2, 8, 3))), progress=False)
    header("polygons", "seconds", "peak memory, MB")
    for count in (1000, 10_000):
        with tempfile.TemporaryDirectory() as folder:
            (loops := Path(folder, "loops")).mkdir()
            for number in range(count):
                cl.save_loop(cl.polygon_from_points(*rng.normal(size=(2, 8, 3))), loops / f"{number}.txt")
            seconds, memory, rows = map(
                float, subprocess.check_output([sys.executable, "-c", MEASURED_TABLE, loops]).split()
            )
        assert rows == count
        row(f"{count:,}", f"{seconds:.1f}", f"{memory:.0f}")
        results.append((seconds, memory))
    print()
    target("time, 10,000 / 1,000", results[1][0] / results[0][0], at_most=11)
    target("peak memory, 10,000 / 1,000", results[1][1] / results[0][1], at_most=1.2)
