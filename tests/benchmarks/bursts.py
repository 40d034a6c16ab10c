"""The cost of a waveform and of a grid of rates, and how well the sum rule and a polygon's stand-ins hold."""

import warnings

import numpy as np
from scipy.spatial import KDTree

import cosmicloops as cl
from benchmarks.background import GMU, sweep, timed
from benchmarks.radiation import curves
from benchmarks.timing import header, row, target
from cosmicloops.loops.lorentz import null_vectors_in_frame
from cosmicloops.physics.cusp_beams import SUM_RULE
from helpers import random_loops

DAUGHTERS = {"seed": 7, "harmonics": 21, "cutoffs": 0.02, "batches": 28, "batch_size": 25}
DAUGHTERS |= {"measure": ["daughters", "bursts"], "radiation_rtol": 0.05}


def cost():
    loop = random_loops(21, 1)[0]
    target(
        "a waveform of 10⁴ harmonics at N = 21, in seconds",
        timed(cl.waveform, loop, [1, 2, 2], 10_000)[1],
        at_most=1,
    )
    daughters = sweep(DAUGHTERS)
    warnings.simplefilter("ignore")
    grid = {"gmu": GMU, "frequency": 1e-3, "amplitude": np.logspace(-25, -18, 50)}
    rate, seconds = timed(cl.burst_rate, daughters, **grid)
    target(f"the rates of {rate.n_loops.item():,} daughters, in seconds", seconds, at_most=10)
    for options in ({"loops": "cascades"}, {"density": "lrs"}):
        print(f"With {options}, they take {timed(cl.burst_rate, daughters, **grid, **options)[1]:.1f} s.")


def tail_of(loop):
    return SUM_RULE * sum(each.strength**2 * each.beam_width for each in cl.find_cusps(loop))


def nearest_miss(loop):
    """The least angle between a′ and −b′ in the rest frame, apart from the places beside a cusp."""
    places = np.linspace(0, loop.length, 200_000)
    a, b = (
        null_vectors_in_frame(each, loop.velocity)[1]
        for each in (-loop.a_prime(places), loop.b_prime(places))
    )
    cusps = KDTree([each.rest_direction for each in cl.find_cusps(loop)])
    return KDTree(b).query(a[cusps.query(a)[0] > 0.05], distance_upper_bound=0.02)[0].min()


def sample():
    first = [*random_loops(3, 10), *random_loops(7, 10), *random_loops(11, 5)]
    daughters = [each for loop in random_loops(11, 20) for each in cl.fragment(loop).daughters[::2]]
    return first + list(filter(cl.find_cusps, daughters))[:25]


def sum_rule():
    """n^(4/3) Pₙ over its limit, for 25 first loops and 25 daughters that have cusps."""
    warnings.simplefilter("ignore")
    header("loop", "cusps", "least sine", "nearest miss", "n = 10⁶", "n = 10⁹")
    errors = []
    for number, loop in enumerate(sample()):
        power = cl.radiation(loop)
        harmonics = (np.round(top * np.linspace(0.9, 1, 8)) for top in (1e6, 1e9))
        ratios = [(power.spectrum(n) * n ** (4 / 3)).mean() / tail_of(loop) for n in harmonics]
        sines = [1 / (each.strength * each.beam_width) for each in cl.find_cusps(loop)]
        errors.append(abs(np.array(ratios) - 1))
        if errors[-1].max() > 0.03:
            row(
                number,
                len(sines),
                f"{min(sines):.3f}",
                f"{nearest_miss(loop):.4f}",
                *(f"{each:.3f}" for each in ratios),
            )
    print()
    print(
        f"Within 3%, of {len(errors)}: {(np.array(errors) < 0.03).sum(axis=0)}. Median: "
        f"{np.median(errors, axis=0)}"
    )
    target("the error of the sum rule at n = 10⁹, at worst", np.max(errors, axis=0)[1], at_most=0.03)


def stand_ins():
    """The daughters of the same curves, with more and more segments. Means are weighted by mass."""
    header("segments", "mass with no strengths", "cusps", "cusp_tail")
    for segments in (150, 600, 2400, 9600):
        loops = [each for curve in curves(10, 60, segments) for each in cl.fragment(curve, 0.05).daughters]
        table = cl.tabulate(loops, measure="bursts", progress=False)
        known = table[table.cusp_tail.notna()]
        mass = known.rest_length.sum()
        means = (known[name] @ known.rest_length / mass for name in ("bursting_cusps", "cusp_tail"))
        row(segments, f"{1 - mass / table.rest_length.sum():.1%}", *(f"{each:.2f}" for each in means))
