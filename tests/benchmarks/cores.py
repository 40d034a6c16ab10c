"""How well each kind of work uses several cores, and how much memory each process needs for it."""

import multiprocessing
import os
import resource
import tempfile
import time
import warnings
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import psutil

import cosmicloops as cl
from benchmarks.sweeps import clock
from benchmarks.timing import config, header, row, target
from cosmicloops.clusters.census import CHILD_BYTES, COMPILER_BYTES
from cosmicloops.runner.placement import _Call
from cosmicloops.sweep.costs import loop_costs
from helpers import background, compile_kernels, write_yaml

SECONDS = float(os.environ.get("CORES_SECONDS", 25))  # of work for one core, in each row
ROWS = tuple(os.environ.get("ROWS", "").split(";"))  # "cusps;joins, N = 3" picks rows by their beginnings
MEASURES = {
    "verdicts": {},
    "cusps": {"measure": "cusps"},
    "shape": {"measure": "shape"},
    "fragments": {"measure": "fragments"},
    "daughters": {"measure": "daughters"},
    "joins": {"rejoin": True},
    "radiation": {"measure": "radiation"},
    "background": {"measure": "background"},
    "evaporation": {"measure": "evaporation", "evaporation_segments": 40},
}
POLYGONS = {"family": "scherrer_press", "segments": 600, "measure": "fragments"}


def sweep_of(harmonic, keys):
    """Return a function that runs a sweep in batches of up to a hundred loops, and the seconds that
    `--dry-run` expects it to take, which are about SECONDS.
    """
    settings = config(harmonic, **keys)
    compile_kernels(settings)
    ((cost, _),) = loop_costs(settings, {harmonic: None})
    size = int(np.clip(0.5 / cost.seconds, 1, 100))
    half = round(SECONDS / cost.seconds / size / 2)
    sweep = {"seed": 7, "harmonics": harmonic, "cutoffs": 0.126, "batch_size": size} | keys
    return partial(run_sweep, sweep, half), 2 * half * size * cost.seconds


def run_sweep(sweep, half, store, workers, halves=2):
    with warnings.catch_warnings(action="ignore", category=cl.CosmicLoopsWarning):
        cl.run(sweep | {"batches": halves * half}, store, workers=workers, progress=False)


def table():
    """Return a function that tabulates the cascades of some polygons, and NaN, as a table has no dry run."""
    loops = config(10, **POLYGONS).draw(10, 0, 20)
    cl.fragment(loops[0])
    each = clock(lambda: [cl.fragment(loop) for loop in loops]) / len(loops)
    return partial(run_table, list(config(10, **POLYGONS).draw(10, 0, round(SECONDS / each / 2)))), np.nan


def run_table(half, _store, workers, halves=2):
    cl.tabulate(half * halves, measure="fragments", workers=workers, progress=False)


def warm_up():
    """Import all that a sweep needs, so that no row pays for that."""
    with tempfile.TemporaryDirectory() as folder:
        cl.run("quick", f"{folder}/quick.zarr", workers=1, progress=False)


def halves_at_once(pair, work, folder):
    """Do half of the work in each of two unrelated processes, as a machine's cores may slow one another."""
    pair.starmap(work, [(f"{folder}/{name}.zarr", 1, 1) for name in "ab"], chunksize=1)


def cpu_seconds():
    """Of this process, and of its children that have ended."""
    usages = (resource.getrusage(whose) for whose in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return np.array([each.ru_utime + each.ru_stime for each in usages])


def timed(function, seconds):
    def call(*arguments):
        began = time.thread_time()
        try:
            return function(*arguments)
        finally:
            seconds.append(time.thread_time() - began)

    return call


def compare(name, work, expected, pair):
    """Print a row. All that the driver's own process does counts as serial, but for the first tasks. Its
    threads do those until the job proves long, so they do not grow with the job, and have their own column.
    """
    first_tasks = []
    with tempfile.TemporaryDirectory() as folder:
        one = clock(work, f"{folder}/one.zarr", 1)
        before = cpu_seconds()
        with patch.object(_Call, "in_thread", timed(_Call.in_thread, first_tasks)):
            two = clock(work, f"{folder}/two.zarr", 2)
        own, children = cpu_seconds() - before
        best = one / clock(halves_at_once, pair, work, folder)
    serial = (own - sum(first_tasks)) / (own + children)
    ratios = (f"{each:.2f}" for each in (one / two, best, (own + children) / two))
    row(
        name,
        f"{expected:.1f}",
        f"{one:.1f}",
        f"{two:.1f}",
        *ratios,
        f"{sum(first_tasks):.1f}",
        f"{serial:.1%}",
    )
    return one / two, best, serial, expected / one


def scaling():
    cases = {
        f"{name}, N = {harmonic}": lambda harmonic=harmonic, keys=keys: sweep_of(harmonic, keys)
        for name, keys in MEASURES.items()
        for harmonic in (3, 21)
    }
    cases |= {"polygons": lambda: sweep_of(10, POLYGONS), "table": table}
    header(
        "work",
        "dry run, s",
        "one worker, s",
        "two workers, s",
        "ratio",
        "this machine's best",
        "cores busy",
        "in threads, s",
        "serial share",
    )
    with multiprocessing.get_context("spawn").Pool(2, warm_up) as pair:
        warm_up()
        results = [compare(name, *make(), pair) for name, make in cases.items() if name.startswith(ROWS)]
    ratios, bests, shares, estimates = np.transpose(results)
    print()
    target("two workers' rate / one's, at worst", ratios.min(), at_least=1.8)
    print(f"two workers' rate / that of two unrelated processes: median {np.median(ratios / bests):.2f}")
    target("serial share, at worst", shares.max(), at_most=0.05)
    target("the error of the dry run, at worst", np.nanmax(abs(estimates - 1)), at_most=0.3)


def peaks_of(process):
    """The most memory that a process held, and that each of its children did, in bytes."""
    peaks = {}
    while process.poll() is None:
        with suppress(psutil.Error, OSError, StopIteration):
            for each in (parent := psutil.Process(process.pid), *parent.children()):
                status = Path(f"/proc/{each.pid}/status").read_text().splitlines()
                peaks[each.pid] = 1024 * int(next(line.split()[1] for line in status if "VmHWM" in line))
        time.sleep(0.1)
    assert process.returncode == 0, process.output()
    return peaks.pop(process.pid), list(peaks.values())


def memory():
    """The peak of a child process for each measure, and that of one which compiles them all."""
    everything = {"measure": ["background", "cusps", "shape", "evaporation"], "rejoin": True}
    cases = {name: (21, keys) for name, keys in MEASURES.items() if keys}
    cases["evaporation"] = (3, {"measure": "evaporation"})  # whose loops are mostly stable
    cases["polygons"] = (10, POLYGONS | {"measure": "background", "rejoin": True})
    cases = {name: each for name, each in cases.items() if name.startswith(ROWS)}
    header("work", "peak of a child, MB")
    working = []
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        stack.callback(os.chdir, Path.cwd())
        os.chdir(folder)
        for name, (harmonic, keys) in cases.items():
            settings = config(harmonic, **keys)
            compile_kernels(settings)
            ((cost, _),) = loop_costs(settings, {harmonic: None})
            sizes = {"batches": 2, "batch_size": int(np.clip(8 / cost.seconds, 2, 100_000))}
            sweep = write_yaml(
                f"{name}.yaml", {"seed": 7, "harmonics": harmonic, "cutoffs": 0.126} | keys | sizes
            )
            with background("run", sweep, "--workers", 2) as driver:
                working.append(max(peaks_of(driver)[1]))
            row(name, working[-1] >> 20)
        tiny = {"harmonics": 5, "cutoffs": 0.126, "batches": 1, "batch_size": 1, "evaporation_segments": 16}
        empty = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/cache"}
        with background(
            "run", write_yaml("first.yaml", tiny | everything), "--workers", 1, env=empty
        ) as driver:
            compiling = max(peaks_of(driver)[1])
        row("compiling every measure", compiling >> 20)
    print()
    target("a working child / what is allowed for it", max(working) / CHILD_BYTES, at_most=1)
    target("a compiling child / what is allowed for it", compiling / COMPILER_BYTES, at_most=1)
