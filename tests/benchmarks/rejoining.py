"""Cascades with rejoining, on one core."""

import time

import numpy as np

from benchmarks.timing import config, cpu_seconds, header, row, target
from cosmicloops.physics.cascade.following import follow
from helpers import random_loops

CUTOFF = 0.002


def timed(loop, cutoff):
    """Seconds without rejoining and with it, and the daughters, joins and undecided cascades with it."""
    alone, began = cpu_seconds(follow, loop, cutoff), time.thread_time()
    cascade = follow(loop, cutoff, rejoin=True)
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
    target("with rejoining / without, at M = 10", means[10][1] / means[10][0], at_most=10)
    seconds, daughters = np.log([each[1:3] for each in means.values()]).T
    target(
        "the power of the daughters that the cost grows as", np.polyfit(daughters, seconds, 1)[0], at_most=2.5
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
