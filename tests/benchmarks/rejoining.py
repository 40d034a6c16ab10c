"""Cascades with rejoining, on one core."""

import time
from unittest.mock import patch

import numpy as np

from benchmarks.timing import config, cpu_seconds, header, row, target
from cosmicloops.physics.cascade.following import follow
from cosmicloops.physics.cascade.rule import CascadeRule
from cosmicloops.search import twin_kinks
from helpers import random_loops, random_polygons
from oracles import rejoining as slow

CUTOFF = 0.002
REJOIN = CascadeRule(rejoin=True)


def timed(loop, cutoff):
    """Seconds without rejoining and with it, and the daughters, joins and undecided cascades with it."""
    alone, began = cpu_seconds(follow, loop, cutoff), time.thread_time()
    cascade = follow(loop, cutoff, REJOIN)
    return alone, time.thread_time() - began, len(cascade.daughters), len(cascade.joins), not cascade.decided


def cost():
    header("M", "without, s", "with, s", "daughters", "joins", "undecided")
    means = {}
    for modes in (3, 5, 10, 20, 30):
        loops = config(modes, family="scherrer_press", segments=600).draw(modes, 0, 20 if modes <= 10 else 6)
        timed(loops[0], 0.05)
        means[modes] = np.mean([timed(loop, CUTOFF) for loop in loops], axis=0)
        row(modes, *(f"{each:.3g}" for each in means[modes]))
    print()
    print(f"with rejoining / without, at M = 10: {means[10][1] / means[10][0]:.3g}")
    seconds, daughters = np.log([each[1:3] for each in means.values()]).T
    target(
        "the power of the daughters that the cost grows as",
        np.polyfit(daughters, seconds, 1)[0],
        at_most=1.25,
    )


def undecided():
    header("N", "loops", "without, s", "with, s", "daughters", "joins", "undecided")
    worst = 0
    timed(random_loops(11, 2)[1], 0.05)
    for harmonic in (3, 11, 21, 41):
        loops = random_loops(harmonic, 500)
        means = np.mean([timed(loop, 0.01) for loop in loops], axis=0)
        row(harmonic, len(loops), *(f"{each:.3g}" for each in means))
        worst = max(worst, means[-1])
    print()
    target("the greatest share undecided, at cutoff 0.01", worst, at_most=0.01)


def grazes():
    """What the convention for grazes does to the mean number of daughters."""
    _margins()
    print()
    _pushes()


def with_error(values):
    return f"{np.mean(values):.3f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.3f}"


def _margins():
    """Smooth loops have no exact grazes, but a few of their crossings come very close to twins."""
    loops = random_loops(21, 1000) + random_loops(20, 1000, family="general")
    ours = [follow(loop, 0.02, REJOIN) for loop in loops]
    header("narrowest margin", "undecided", "cascades that differ", "mean daughters", "less ours")
    counts = [len(each.daughters) for each in ours if each.decided]
    row("1e-9", len(ours) - len(counts), "", with_error(counts), "")
    for digits in (6, 8):
        with patch.object(twin_kinks, "_MARGINS", [10.0**-each for each in range(digits, 5, -1)]):
            others = [follow(loop, 0.02, REJOIN) for loop in loops]
        pairs = [(a, b) for a, b in zip(ours, others, strict=True) if a.decided and b.decided]
        counts = np.array([[len(each.daughters) for each in pair] for pair in pairs])
        differing = sum(
            not _are_same(*([d.length for d in each.daughters] for each in pair)) for pair in pairs
        )
        undecided = sum(not each.decided for each in others)
        row(f"1e-{digits}", undecided, differing, with_error(counts[:, 1]), with_error(np.diff(counts)[:, 0]))


def _are_same(lengths, others):
    return len(lengths) == len(others) and np.allclose(sorted(lengths), sorted(others), atol=1e-3)


def _pushes(corners=6, count=400, cutoff=0.1, trials=2):
    """Polygons do graze exactly, and the slow search can give them a push just before they do."""
    rng = np.random.default_rng(0)
    pushes = []

    def push(shape):
        pushes.append(shape)
        return 1e-6 * rng.normal(size=shape)

    counts, changes, alike = [], [], []
    for loop in random_polygons(corners, count):
        cascade = follow(loop, cutoff, REJOIN)
        lengths = [each.length for each in cascade.daughters]
        until = max((event.t for event in cascade.events), default=0) + 4
        pushes.clear()
        ends = [slow.follow(loop.a, loop.b, cutoff, until, push)[1]]
        if pushes:
            ends += [slow.follow(loop.a, loop.b, cutoff, until, push)[1] for _ in range(trials - 1)]
            alike.append([_are_same(lengths, each) for each in ends])
        counts.append(len(lengths))
        changes.append(np.mean(list(map(len, ends))) - len(lengths))
    header("loops", "with a graze", "trials that end as ours", "mean daughters", "pushed, less ours")
    row(count, len(alike), f"{np.mean(alike):.1%}", with_error(counts), with_error(changes))
