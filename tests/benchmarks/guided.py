"""Guided sampling against direct sampling, against the truth, and against another guide."""

import time
from typing import NamedTuple

import numpy as np

import cosmicloops as cl
from benchmarks.timing import config, cpu_seconds, header, row, target
from cosmicloops.families.guided.batches import GuidedLoops
from cosmicloops.families.guided.guides import Guide
from cosmicloops.measures.weights import suits_guides
from cosmicloops.physics.crossings import batch_verdicts
from cosmicloops.statistics.weighted import estimate
from cosmicloops.study.reduction import Reduction
from cosmicloops.sweep.batch import compute_batches

BATCH = 1000
OTHER_GUIDE = Guide(cutoff=0.16, reach=16, floor=1.5, share=0.25, lift=0.25, delay=1.5)
TAIL_STABLE, TAIL_LOOPS = 895, 86_744_300  # at N = 121, from `cosmicloops run tail`, which takes an hour
CUTOFFS = [0.01, 0.042, 0.126, 0.2, 0.3, 0.6, 1.2, 2.4]
# For each pair of harmonics: guided runs, their batches and batch size, and batches of direct loops.
COVERAGE_WORK = {
    (11, 11): (100, 20, 50, 200),
    (41, 41): (100, 30, 200, 1500),
    (61, 61): (100, 30, 200, 5000),
    (121, 61): (60, 30, 400, 3000),
    (201, 21): (60, 30, 50, 100),
    (121, 121): (60, 30, 600, 1),
    (201, 201): (60, 40, 1000, 1),
}


class Result(NamedTuple):
    p: float
    error: float
    seconds: float

    @property
    def cost(self):
        return self.seconds * (self.error / self.p) ** 2

    def __str__(self):
        return f"{self.p:.3e} ± {self.error / self.p:.1%}"


def sweep(settings, batches):
    """As a worker does it."""
    (harmonic,), reduction, seconds = settings.harmonics, Reduction(settings), 0.0
    compute_batches(settings, harmonic, batches, batches + 1)
    for start in range(0, batches, 100):
        began = time.thread_time()
        arrays = compute_batches(settings, harmonic, start, min(batches, start + 100))
        seconds += time.thread_time() - began
        reduction.add(harmonic, arrays)
    summary = {name: values.item() for name, values in reduction.estimates().items()}
    return Result(summary["p_stable"], summary["p_stable_error"], seconds), summary


def guided(harmonic, batches):
    return sweep(config(harmonic, sampling="guided", batch_size=BATCH), batches)[0]


def with_guide(harmonic, batches, guide):
    sequence, means = GuidedLoops(8, (harmonic, harmonic), False, BATCH, (guide,)), np.zeros(batches)
    began = time.thread_time()
    for numbers in np.arange(batches * BATCH).reshape(-1, 100):
        loops, weights = sequence.draw(numbers)
        stable = batch_verdicts(loops, [0.126], "exact", 600)[0] == cl.Verdict.STABLE
        means[numbers[0] // BATCH] += weights @ stable / BATCH
    found = estimate(np.array(batches), means.sum(), means @ means)
    return Result(float(found.mean), float(found.error), time.thread_time() - began)


def gap(first, second):
    return abs(first.p - second.p) / np.hypot(first.error, second.error)


def savings():
    for harmonic, batches, goal in ((121, 600, 50), (201, 800, 2000)):
        settings = config(harmonic, batch_size=BATCH)
        compute_batches(settings, harmonic, 0, 1)
        each_loop = cpu_seconds(compute_batches, settings, harmonic, 0, 100) / (100 * BATCH)
        result = guided(harmonic, batches)
        direct = each_loop / result.p
        print(f"N = {harmonic}: {result}; cost {result.cost:.2g} guided and {direct:.2g} direct")
        target(f"direct / guided at N = {harmonic}", direct / result.cost, at_least=goal)


def agreement():
    header("N", "direct", "guided", "gap in errors")
    gaps = []
    for harmonic, batches, direct_batches in ((21, 100, 1000), (61, 300, 4000), (121, 1000, 0)):
        if direct_batches:
            direct = sweep(config(harmonic, batch_size=BATCH), direct_batches)[0]
        else:
            direct = Result(TAIL_STABLE / TAIL_LOOPS, np.sqrt(TAIL_STABLE) / TAIL_LOOPS, 0)
        ours = guided(harmonic, batches)
        gaps.append(gap(direct, ours))
        row(harmonic, direct, ours, f"{gaps[-1]:.1f}")
    print()
    header("N", "our guides", "another, with another score", "gap in errors")
    for harmonic, batches in ((201, 500), (401, 700)):
        ours, other = guided(harmonic, batches), with_guide(harmonic, batches, OTHER_GUIDE)
        gaps.append(gap(ours, other))
        row(harmonic, ours, other, f"{gaps[-1]:.1f}")
    print()
    target("largest gap", max(gaps), at_most=2.5)


def estimates(settings, batches):
    """Of one harmonic, by cutoff."""
    (harmonic,), reduction = settings.harmonics, Reduction(settings)
    for start in range(0, batches, 100):
        reduction.add(harmonic, compute_batches(settings, harmonic, start, min(batches, start + 100)))
    return {name: values[0] for name, values in reduction.estimates().items()}


def coverage():
    """A cell has the intervals that hold the direct value, of those that are called reliable.

    Where direct sampling finds under 400 stable loops, the mean of all the guided runs stands in for it, and
    the cell is marked *.
    """
    header("N", *CUTOFFS)
    totals = np.zeros((2, 2), int)
    for (harmonic, other), (runs, batches, size, direct_batches) in COVERAGE_WORK.items():
        keys = {"cutoffs": CUTOFFS, "b_harmonic": other}
        direct = estimates(config(harmonic, batch_size=BATCH, **keys), direct_batches)
        suited = suits_guides(config(harmonic, sampling="guided", **keys))[0]
        # No run is called reliable at any other cutoff, so those need no proofs.
        keys |= {"cutoffs": np.array(CUTOFFS)[suited], "sampling": "guided", "batch_size": size}
        found = [estimates(config(harmonic, seed=100 + seed, **keys), batches) for seed in range(runs)]
        p, low, high, reliable = (
            np.array([each[f"p_stable{ending}"] for each in found])
            for ending in ("", "_low", "_high", "_reliable")
        )
        is_direct = direct["n_stable"][suited] >= 400
        truth = np.where(is_direct, direct["p_stable"][suited], p.mean(axis=0))
        holds = ((low <= truth) & (high >= truth) & reliable).sum(axis=0)
        cells = [
            f"{a}/{b}{'' if c else '*'}"
            for a, b, c in zip(holds, reliable.sum(axis=0), is_direct, strict=True)
        ]
        row(f"{harmonic}/{other}", *cells, *["unreliable"] * (len(CUTOFFS) - len(cells)))
        totals += [[holds[kind].sum(), reliable[:, kind].sum()] for kind in (is_direct, ~is_direct)]
    print(
        f"\nAgainst direct values {totals[0, 0]}/{totals[0, 1]}, and against the mean "
        f"{totals[1, 0]}/{totals[1, 1]}"
    )
    target(
        "share of reliable intervals that hold the direct value", totals[0, 0] / totals[0, 1], at_least=0.93
    )
