"""One core. Rivals take turns, round by round, so that a machine whose speed drifts treats them alike."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from llvmlite.binding import get_host_cpu_features

import cosmicloops as cl
from benchmarks.timing import config, cpu_seconds, header, row, target
from cosmicloops.loops.smooth import unpack
from cosmicloops.physics.cascade.following import follow
from cosmicloops.physics.crossings import batch_verdicts
from cosmicloops.search.smooth.cusp_equation import count_cusps
from helpers import compile_kernels

ROUNDS, LOOPS = 10, 250
ROOT, RELEASE = Path(__file__).parents[2], "667b196"
# Without the empty list of features, numba would add those of this processor.
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""}
HAS_AVX2 = get_host_cpu_features().get("avx2", False)
# For each line that it reads, it prints the seconds that it takes to prove a file of loops stable.
PROVER = """
import sys, time
import numpy as np
import cosmicloops as cl
try:
    from cosmicloops.search.smooth.verdicts import exact_verdicts
except ImportError:  # The release has it here.
    from cosmicloops.physics.exact import exact_verdicts

assert cl.__file__.startswith(sys.argv[2])
series = np.load(sys.argv[1])
for _ in sys.stdin:
    began = time.thread_time()
    verdicts = exact_verdicts(series, 2, np.array([0.126]))
    seconds = time.thread_time() - began
    assert (verdicts == cl.Verdict.STABLE).all()
    print(seconds, flush=True)
"""


def verdicts(loops, method):
    return batch_verdicts(loops, [0.126], method, 600)[0]


def draw_and_test(settings, first, method):
    verdicts(settings.draw(settings.harmonics[0], first, LOOPS), method)


def exact_by_kind(harmonic, rounds):
    """Seconds a loop, drawing included: for all, and for stable and intersecting loops without drawing."""
    settings, seconds, counts = config(harmonic), np.zeros(3), np.zeros(3)
    for first in range(0, rounds * LOOPS, LOOPS):
        loops = settings.draw(harmonic, first, LOOPS)
        stable = verdicts(loops, "exact") == cl.Verdict.STABLE
        kinds = [
            cpu_seconds(verdicts, loops._replace(series=loops.series[kind]), "exact") * kind.any()
            for kind in (stable, ~stable)
        ]
        seconds += [cpu_seconds(draw_and_test, settings, first, "exact"), *kinds]
        counts += [LOOPS, stable.sum(), (~stable).sum()]
    return seconds / np.where(counts, counts, np.nan)


def detectors():
    for method in ("exact", "grid"):
        compile_kernels(config(3, method=method))
    header("N", "grid, ms", "exact, µs", "grid / exact", "exact, stable, µs", "exact, intersecting, µs")
    sums = np.zeros(2)
    for harmonic in (3, 11, 21, 41, 101):
        firsts = range(0, ROUNDS * LOOPS, LOOPS)
        rounds = [
            [cpu_seconds(draw_and_test, config(harmonic), first, method) for method in ("grid", "exact")]
            for first in firsts
        ]
        grid, exact = times = np.mean(rounds, axis=0) / LOOPS
        sums += times * (harmonic <= 41)
        _, stable, intersecting = 1e6 * exact_by_kind(harmonic, 100 if harmonic < 101 else 800)
        row(
            harmonic,
            f"{1e3 * grid:.1f}",
            f"{1e6 * exact:.1f}",
            f"{grid / exact:.0f}",
            f"{stable:.0f}",
            f"{intersecting:.1f}",
        )
    print()
    target("grid / exact, summed over N = 3, 11, 21, 41", sums[0] / sums[1], at_least=1500)
    highs = [config(harmonic) for harmonic in (41, 101, 201)]
    at_41, at_101, at_201 = np.mean(
        [[cpu_seconds(draw_and_test, each, k * LOOPS, "exact") for each in highs] for k in range(800)], axis=0
    )
    target("N = 101 / N = 41, over 200,000 loops", at_101 / at_41, at_most=3)
    print(f"N = 201 / N = 41: {at_201 / at_41:.3g}")


def against_release():
    """The same proofs by this tree and by the release, each in a process of its own."""
    settings = config(101)
    batches = (settings.draw(101, first, 1000) for first in range(0, 1_000_000, 1000))
    stable = np.concatenate(
        [loops.series[verdicts(loops, "exact") == cl.Verdict.STABLE] for loops in batches]
    )
    with tempfile.TemporaryDirectory() as directory:
        file = Path(directory, "stable.npy")
        np.save(file, stable)
        archive = subprocess.check_output(["git", "archive", RELEASE, "pipeline"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", directory], input=archive, check=True)
        with (
            start_prover(file, Path(directory), NUMBA_CACHE_DIR=directory) as release,
            start_prover(file, ROOT) as ours,
        ):
            _compiling, *rounds = [[take_turn(release), take_turn(ours)] for _ in range(1 + ROUNDS)]
    then, now = 1e3 * np.mean(rounds, axis=0) / len(stable)
    text = f"{len(stable)} proofs at N = 101: release {RELEASE} ({then:.2f} ms) / now ({now:.2f} ms)"
    target(text, then / now, at_least=2)


def start_prover(file, tree, **settings):
    source = str(tree / "pipeline")
    command, environment = [sys.executable, "-c", PROVER, file, source], {"PYTHONPATH": source, **settings}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=os.environ | environment, **pipes)


def take_turn(prover):
    print(file=prover.stdin, flush=True)
    return float(prover.stdout.readline())


def on_avx2():
    """numba reads its target once, so this needs a new process."""
    if not HAS_AVX2:
        sys.exit("This processor cannot run AVX2.")
    command = [sys.executable, "-m", "benchmarks", "detectors", "release"]
    subprocess.run(command, env=os.environ | AVX2, check=True)


def extras():
    compile_kernels(config(21, measure=["cusps", "fragments"], method="grid"))
    compile_kernels(config(3, family="general"))

    def against_grid(harmonic, measure):
        batches = [config(harmonic).draw(harmonic, k * 100, 100) for k in range(ROUNDS)]
        ours, grid = (
            np.mean(
                [[cpu_seconds(measure, loops), cpu_seconds(verdicts, loops, "grid")] for loops in batches],
                axis=0,
            )
            / 100
        )
        return f"({1e3 * ours:.2f} ms) / grid verdict at N = {harmonic}", ours / grid

    text, ratio = against_grid(41, lambda loops: count_cusps(*loops))
    target(f"cusps {text}", ratio, at_most=0.1)
    text, ratio = against_grid(21, lambda loops: [follow(loop, 0.126) for loop in unpack(loops)])
    target(f"cascade {text}", ratio, at_most=10)
    for harmonic in (3, 11, 21, 41):
        settings, rounds = config(harmonic, family="general"), []
        for first in range(0, 400 * LOOPS, LOOPS):
            loops = settings.draw(harmonic, first, LOOPS)
            rounds.append(
                [cpu_seconds(settings.draw, harmonic, first, LOOPS), cpu_seconds(verdicts, loops, "exact")]
            )
        drawing, testing = np.mean(rounds, axis=0) / LOOPS
        target(
            f"drawing ({1e6 * drawing:.1f} µs) / testing a general loop at N = {harmonic}",
            drawing / testing,
            at_most=1,
        )
