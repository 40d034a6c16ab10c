"""What the stable loops of a guided sweep look like.

Usage: python stable_shapes.py STORE. It prints a table, and draws a typical loop of the highest harmonic.
"""

import sys

import numpy as np

import cosmicloops as cl

LOOPS = 16  # of each harmonic; drawing one again grows its whole population


def shape(loop):
    """The mean harmonic of the smoother half and of the other, and the first one's power in harmonic 1."""
    powers = [(half**2).sum(axis=(1, 2)) / 2 for half in (loop.a, loop.b)]
    means = [power @ np.arange(1, len(power) + 1) for power in powers]
    return min(means), max(means), powers[np.argmin(means)][0], len(cl.find_cusps(loop))


def typical_loops(ds, harmonic, cutoff):
    """Evenly spaced through the stable loops' weights, which makes them a fair sample."""
    point = ds.sel(harmonic=harmonic, cutoff=cutoff)
    weights = point.weight.where(point.verdict == cl.Verdict.STABLE, 0).values
    marks = (np.arange(LOOPS) + 0.5) / LOOPS * weights.sum()
    places = np.unravel_index(np.searchsorted(weights.cumsum(), marks), weights.shape)
    return [cl.sweep_loop(ds, harmonic, batch, index) for batch, index in zip(*places, strict=True)]


if __name__ == "__main__":
    ds = cl.load(sys.argv[1])
    cutoff = ds.cutoff.values[ds.cutoff.size // 2]
    print("N | mean harmonic, smoother half | other half | share of harmonic 1 | cusps")
    for harmonic in ds.harmonic.values[:: max(1, (ds.harmonic.size - 1) // 3)]:
        loops = typical_loops(ds, harmonic, cutoff)
        shapes = np.array([shape(loop) for loop in loops])
        pairs = zip(shapes.mean(axis=0), shapes.std(axis=0, ddof=1) / np.sqrt(LOOPS), strict=True)
        print(harmonic, *(f"{mean:.3g} ± {error:.1g}" for mean, error in pairs), sep=" | ")
    cl.inspect(loops[LOOPS // 2], cutoff=cutoff, plot="stable-loop.png", sphere="stable-tangents.png")
