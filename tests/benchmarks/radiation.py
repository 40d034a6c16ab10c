"""The cost of Γ, and whether its errors can be trusted."""

import numpy as np

import cosmicloops as cl
from benchmarks.timing import cpu_seconds, grid_seconds, header, row, target
from helpers import random_loops, random_polygons
from oracles.beamed_power import high_harmonics, low_harmonics

LEAST_KNOWN = 39.0025


def stable(harmonic, count):
    loops = random_loops(harmonic, 3 * count if harmonic == 3 else count * harmonic**2 // 8)
    return [loop for loop in loops if cl.classify(loop) == cl.Verdict.STABLE][:count]


def daughters(parents, count):
    every = [each for loop in parents for each in cl.fragment(loop, 0.02).daughters]
    return [every[index] for index in np.random.default_rng(0).choice(len(every), count, replace=False)]


def curves(modes, count, segments):
    return random_polygons(modes, count, "scherrer_press", segments=segments)


def costs():
    cases = [
        ("a polygon of 10 segments", random_polygons(10, 30), 1),
        ("a stable 3/3 loop", stable(3, 30), 10),
        ("a daughter of a 21/21 loop", daughters(random_loops(21, 10), 30), 5),
        ("a daughter of 600 segments, M = 10", daughters(curves(10, 5, 600), 30), 5),
        *((f"a stable {n}/{n} loop", stable(n, 9), None) for n in (11, 21, 41)),
        *((f"{k:,} segments, M = 3", curves(3, 3, k), None) for k in (100, 1000, 10_000)),
    ]
    cl.radiation(cases[0][1][0]), cl.radiation(cases[1][1][0])
    for name, loops, goal in cases:
        before, seconds = grid_seconds(), np.median([cpu_seconds(cl.radiation, loop) for loop in loops])
        text, ratio = (
            f"{name} ({1e3 * seconds:.0f} ms) / a grid verdict",
            2 * seconds / (before + grid_seconds()),
        )
        target(text, ratio, at_most=goal) if goal else print(f"{text}: {ratio:.3g}", flush=True)


def errors():
    kinds = {
        "odd and general": [
            *random_loops(3, 40),
            *random_loops(5, 20),
            *random_loops(3, 40, family="general"),
        ],
        "polygons": [*random_polygons(4, 40), *random_polygons(10, 40), *curves(2, 20, 40)],
        "daughters": [*daughters(random_loops(21, 20), 70), *daughters(curves(5, 10, 300), 30)],
    }
    header("100 loops", "within their error of the result at 0.15%", "least Γ")
    results = []
    for name, loops in kinds.items():
        pairs = [(cl.radiation(loop), cl.radiation(loop, 0.0015).gamma) for loop in loops]
        within = sum(abs(rough.gamma - fine) <= rough.gamma_error for rough, fine in pairs)
        results.append((within, min(fine for _, fine in pairs)))
        row(name, within, f"{results[-1][1]:.2f}")
    print()
    target("fewest within their error", np.min(results, axis=0)[0], at_least=95)
    target("least Γ", np.min(results, axis=0)[1], at_least=LEAST_KNOWN)
    loop = cl.turok_loop(0.5, 1.0)
    found, low = cl.radiation(loop, 0.001), low_harmonics(loop, 1024, 64)
    print(f"The hard Turok loop: {found.gamma:.2f} ± {found.gamma_error:.2f}")
    for n in (256, 512, 1024):
        total = low[:n].sum() + high_harmonics(loop, n, 8192)
        print(f"  by transforms up to n = {n}, then Airy's beams: {total:.2f}")


def bias():
    """The summed spectrum of many daughters at each tolerance, over the same at 0.3%."""
    kinds = {
        "smooth": daughters(random_loops(21, 40), 300),
        "600 segments": daughters(curves(10, 20, 600), 300),
        "random walks": daughters(random_polygons(20, 100), 300),
    }
    header("daughters", "rtol", "Γ", "n from 2⁸ to 2¹⁶", "to 2²⁴", "the last bin", "its share of Γ")
    for name, loops in kinds.items():
        tight = sum(cl.radiation(loop, 0.003)._binned for loop in loops)
        for rtol in (0.01, 0.03, 0.05):
            loose = sum(cl.radiation(loop, rtol)._binned for loop in loops)
            parts = (slice(None), slice(-17, -9), slice(-9, -1), slice(-1, None))
            ratios = (f"{loose[part].sum() / tight[part].sum():.3f}" for part in parts)
            row(name, rtol, *ratios, f"{tight[-1] / tight.sum():.1g}")
