"""How p_SI depends on the measure on the paper's angles.

Usage: python angle_measures.py [BATCHES]. It writes one store for each measure, and prints a table.
"""

import sys
from functools import partial

import numpy as np

import cosmicloops as cl


def flat(rng, count):
    return rng.uniform(0, 2 * np.pi, count)


def flat_cosine(rng, count):
    return np.arccos(rng.uniform(-1, 1, count)) * rng.choice([-1, 1], count)


def near_zero(rng, count):
    return rng.uniform(-np.pi / 2, np.pi / 2, count)


def near_pi(rng, count):
    return np.pi + near_zero(rng, count)


def draw(rng, harmonic, *, phis, shared=False):
    """The harmonic labels a case: 1 stands for 3/1."""
    n, m = (1, 0) if harmonic == 1 else (harmonic // 2,) * 2
    phi_a, phi_b, (tilt,) = phis(rng, n), phis(rng, m), phis(rng, 1)
    theta_a, theta_b = rng.uniform(0, np.pi, n), rng.uniform(0, np.pi, m)
    return cl.odd_harmonic_loop(
        theta_a=theta_a, phi_a=phi_a, tilt=tilt, theta_b=theta_b, phi_b=phi_a[:m] if shared else phi_b
    )


batches = int(sys.argv[1]) if len(sys.argv) > 1 else 200
COARSE = {"method": "grid", "cutoffs": 3 * 2 * np.pi / 600, "batches": max(1, batches // 10)}
ROWS = {
    "Flat φ": {"family": partial(draw, phis=flat)},
    "Flat cos φ": {"family": partial(draw, phis=flat_cosine)},
    "φ and the tilt on (−π/2, π/2)": {"family": partial(draw, phis=near_zero)},
    "φ and the tilt on (π/2, 3π/2)": {"family": partial(draw, phis=near_pi)},
    "The same φ in both halves": {"family": partial(draw, phis=flat, shared=True)},
    "Flat φ, by the Appendix with a cutoff of 3 steps": {"family": partial(draw, phis=flat), **COARSE},
}

print("| p_SI | 3/1 | 3/3 | 11/11 | 21/21 |\n|---|---|---|---|---|")
for number, (name, keys) in enumerate(ROWS.items()):
    config = {"seed": 1994, "harmonics": [1, 3, 11, 21], "cutoffs": 0.126, "batches": batches} | keys
    ds = cl.run(config, f"angles-{number}.zarr", progress=False).squeeze("cutoff")
    p, loops = ds.p_intersect.values, ds.n_loops.values
    cells = [
        f"{value:.4f} ± {error:.4f}" for value, error in zip(p, np.sqrt(p * (1 - p) / loops), strict=True)
    ]
    print(f"| {name} | {' | '.join(cells)} |", flush=True)
