"""Cascades of polygons, on one core."""

import numpy as np

from benchmarks.timing import config, cpu_seconds, grid_seconds, header, row, target
from cosmicloops.physics.cascade.following import follow

LOOPS, CUTOFF = 20, 0.02


def cascades():
    sizes = (600, 6000, 60_000)
    loops = [config(10, family="scherrer_press", segments=size).draw(10, 0, LOOPS) for size in sizes]
    follow(loops[0][0], CUTOFF)
    rounds = [
        [grid_seconds(), *(cpu_seconds(follow, loop, CUTOFF) for loop in curve)]
        for curve in zip(*loops, strict=True)
    ]
    grid, *seconds = np.mean(rounds, axis=0)
    header("segments", "a cascade at M = 10, ms")
    for size, each in zip(sizes, seconds, strict=True):
        row(f"{size:,}", f"{1e3 * each:.1f}")
    print()
    target("600 segments / a grid verdict at N = 21", seconds[0] / grid, at_most=5)
    target("6,000 segments / 600", seconds[1] / seconds[0], at_most=30)
