"""How p_SI depends on the distribution of the paper's angles.

Usage: python angle_measures.py [BATCHES]. It scans over the distributions, and prints a table.
"""

import sys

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


PHIS = {"flat": flat, "flat cosine": flat_cosine, "near zero": near_zero, "near pi": near_pi, "shared": flat}
TITLES = {
    "flat": "Flat φ",
    "flat cosine": "Flat cos φ",
    "near zero": "φ and the tilt on (−π/2, π/2)",
    "near pi": "φ and the tilt on (π/2, 3π/2)",
    "shared": "The same φ in both halves",
}


def draw(rng, harmonic, phis):
    """The harmonic labels a case, and 1 stands for 3/1."""
    n, m = (1, 0) if harmonic == 1 else (harmonic // 2,) * 2
    phi_a, phi_b, (tilt,) = (PHIS[phis](rng, count) for count in (n, m, 1))
    theta_a, theta_b = rng.uniform(0, np.pi, n), rng.uniform(0, np.pi, m)
    if phis == "shared":
        phi_b = phi_a[:m]
    return cl.odd_harmonic_loop(theta_a=theta_a, phi_a=phi_a, tilt=tilt, theta_b=theta_b, phi_b=phi_b)


def print_row(title, ds):
    p, error = ds.p_intersect.values.ravel(), ds.p_stable_error.values.ravel()
    print(f"| {title} | {' | '.join(map('{:.4f} ± {:.4f}'.format, p, error))} |")


batches = int(sys.argv[1]) if len(sys.argv) > 1 else 200
config = {"seed": 1994, "family": draw, "harmonics": [1, 3, 11, 21], "cutoffs": 0.126, "batches": batches}
scan = cl.run(config | {"parameters": {"phis": list(PHIS)}}, "angles.zarr")
coarse = {"method": "grid", "cutoffs": 3 * 2 * np.pi / 600, "batches": max(1, batches // 10)}
grid = cl.run(config | coarse | {"parameters": {"phis": "flat"}}, "angles-grid.zarr")

print("| p_SI | 3/1 | 3/3 | 11/11 | 21/21 |\n|---|---|---|---|---|")
for name, title in TITLES.items():
    print_row(title, scan.sel(phis=name))
print_row("Flat φ, by the Appendix with a cutoff of 3 steps", grid)
