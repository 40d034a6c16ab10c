"""Do daughters forget their parents, and by how much does fragmentation shorten a loop's life?

Usage: python daughter_radiation.py [PARENTS [ROW …]]. It writes one store for each row, and prints a table.
"""

import sys

import numpy as np
import pandas as pd

import cosmicloops as cl

USUAL_GAMMA = 50
CURVES = {"family": "scherrer_press", "segments": 1200}
ROWS = {
    **{f"Odd, N = {n}": {"harmonics": n} for n in (3, 11, 21, 41, 81)},
    **{f"General, N = {n}": {"family": "general", "harmonics": n} for n in (3, 21)},
    **{f"Scherrer–Press, M = {m}": CURVES | {"harmonics": m} for m in (3, 10, 30)},
    "Odd, N = 21, cutoff 0.005": {"harmonics": 21, "cutoffs": 0.005},
    "Scherrer–Press, M = 10, 4,800 segments": CURVES | {"harmonics": 10, "segments": 4800},
}
COSTLY = (9, 11)  # these rows take a quarter of the parents
# The digits to print of each.
COLUMNS = {
    "Parents' mean Γ": 0,
    "Daughters' mean 1/Γ": 5,
    "Spread": 5,
    "Correlation": 2,
    "Life is shorter by": 2,
    "than with Γ = 50": 2,
}


def whole_gamma(loop):
    """As if it never reconnected."""
    return cl.radiation(loop, rtol=0.03).gamma


def sums_by_parent(ds):
    """A row for each decided cascade. Only parents are independent, so they are what is resampled."""
    rows = cl.daughters(ds)
    rows = rows[rows.groupby("parent").stable.transform("all")]
    x = 1 / ds.whole_gamma.squeeze("harmonic").values[rows.batch, rows.loop]
    y, share, split = 1 / rows.gamma, rows.length / (2 * np.pi), rows.generation > 0
    moments = pd.DataFrame({"n": 1, "x": x, "y": y, "xx": x * x, "xy": x * y, "yy": y * y}).mul(split, axis=0)
    # A daughter of energy E lasts for E/Γ. The shares of one parent sum to 1.
    lives = moments.assign(gamma=share / x, whole_life=share * x, life=share**2 * y)
    return lives.groupby(rows.parent).sum()


def statistics(parents):
    mean = parents.mean()
    x, y, xx, xy, yy = mean[["x", "y", "xx", "xy", "yy"]] / mean.n
    correlation = (xy - x * y) / np.sqrt((xx - x * x) * (yy - y * y))
    shorter = np.array([mean.whole_life, 1 / USUAL_GAMMA]) / mean.life
    return mean.gamma, y, np.sqrt(yy - y * y), correlation, *shorter


count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
print(f"| Parents | {' | '.join(COLUMNS)} |\n{'|---' * (len(COLUMNS) + 1)}|")
for number in map(int, sys.argv[2:] or range(len(ROWS))):
    name, keys = list(ROWS.items())[number]
    batches = -(-count // (20 if number in COSTLY else 5))
    config = {"seed": 1990, "cutoffs": 0.02, "batch_size": 5, "batches": batches} | keys
    config["measure"] = ["daughters", "radiation", whole_gamma]
    parents = sums_by_parent(cl.run(config, f"daughters-{number}.zarr", progress=False))
    rng = np.random.default_rng(number)
    errors = np.std(
        [statistics(parents.sample(frac=1, replace=True, random_state=rng)) for _ in range(500)], 0
    )
    cells = zip(statistics(parents), errors, COLUMNS.values(), strict=True)
    print(f"| {name} | {' | '.join(f'{v:.{d}f} ± {e:.{d}f}' for v, e, d in cells)} |", flush=True)
