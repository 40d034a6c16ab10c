"""What a user's family costs beyond their own function."""

import statistics
import tempfile
from pathlib import Path

import numpy as np

import cosmicloops as cl
from benchmarks.sweeps import clock
from benchmarks.timing import config, cpu_seconds, header, row, target
from cosmicloops.clusters.children import closing_children
from cosmicloops.sweep.batch import compute_batches
from cosmicloops.sweep.points import with_checked_code
from cosmicloops.sweep.tasks import task_seconds
from cosmicloops.usercode.checks.spot import SpotChecks
from helpers import compile_kernels

LOOPS = 5000


def draw(rng, harmonic):
    theta, phi = rng.uniform(0, np.pi, (2, harmonic // 2)), rng.uniform(0, 2 * np.pi, (2, harmonic // 2))
    tilt = rng.uniform(0, 2 * np.pi)
    return cl.odd_harmonic_loop(theta_a=theta[0], phi_a=phi[0], tilt=tilt, theta_b=theta[1], phi_b=phi[1])


def own_function(harmonic):
    rng = np.random.default_rng(0)
    for _ in range(LOOPS):
        draw(rng, harmonic)


def overhead():
    """All that a task does besides the function, the verdict included."""
    compile_kernels(config(3))
    header("N", "the function", "a task", "added", "a built-in task")
    added = []
    for harmonic in (3, 21, 41):
        users = with_checked_code(Path("none.zarr"), config(harmonic, family=draw), accept_changed_code=False)
        tasks = [(compute_batches, each, harmonic, 0, LOOPS // 100) for each in (users, config(harmonic))]
        rounds = [
            [cpu_seconds(*call) / LOOPS * 1e6 for call in [(own_function, harmonic), *tasks]]
            for _ in range(5)
        ]
        own, task, built_in = np.median(rounds, axis=0)
        added.append(statistics.median(task - own for own, task, _ in rounds))
        row(harmonic, *(f"{value:.0f} µs" for value in (own, task, added[-1], built_in)))
    print()
    target("µs added to a loop, at worst", max(added), at_most=100)
    sweep = {"family": draw, "harmonics": 21, "cutoffs": 0.126, "batches": 1500}
    with tempfile.TemporaryDirectory() as folder:
        one, two = (clock(cl.run, sweep, f"{folder}/{n}.zarr", workers=n, progress=False) for n in (1, 2))
    print(f"150,000 loops of that family, two workers' rate / one's: {one / two:.2g}")


def size(loop):
    return loop.position(np.linspace(0, 6, 64), 0).std()


def checks():
    """The share of a sweep of a few minutes that goes on trying and repeating the user's functions."""
    keys = {"family": draw, "measure": size, "harmonics": list(range(3, 43, 2)), "batches": 400}
    with tempfile.TemporaryDirectory() as folder, closing_children():
        store, settings = Path(folder, "sweep.zarr"), config(3, **keys)
        trying = clock(with_checked_code, store, settings, accept_changed_code=False)
        whole = clock(cl.run, {"seed": 7, "cutoffs": 0.126, **keys}, store, workers=1, progress=False)
        confirming = clock(with_checked_code, store, config(3, **keys), accept_changed_code=False)
        tried = with_checked_code(store, settings, accept_changed_code=False)
    spot_checks, probes = SpotChecks(tried), {each.key: each.probes[21] for each in tried.functions}
    batches = compute_batches(tried, 21, 0, 1)
    each_check = np.median([cpu_seconds(spot_checks.check, 21, 0, batches, probes) for _ in range(20)])
    print(
        f"{whole:.0f} s in all; {trying:.1f} s to try the functions; {confirming:.1f} s to confirm them on "
        "resuming"
    )
    print(f"{1000 * each_check:.1f} ms for a task's checks")
    share = max(trying, confirming) / whole + each_check / task_seconds(1)
    target("share of the sweep spent on checks", share, at_most=0.05)
