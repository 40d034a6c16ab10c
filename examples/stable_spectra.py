"""How Γ and the mean spectrum of stable loops change with N.

Usage: python stable_spectra.py STORE, for a direct sweep with `measure: [radiation]`. It prints a table.
"""

import sys

import numpy as np
from scipy.special import zeta

import cosmicloops as cl

TAIL = (2**10, 2**16)
# The digits to print of each.
COLUMNS = {"Mean Γ": 0, "Spread": 0, "P₁": 1, "Median n": 0, "Tail's slope": 3, "Tail / usual": 1}


def sums_by_batch(point):
    """A row for each batch that has a stable loop: its count, ΣΓ, ΣΓ² and the power in each bin."""
    gamma = point.gamma.where(np.isfinite(point.gamma))
    rows = np.column_stack(
        [gamma.count("loop"), gamma.sum("loop"), (gamma**2).sum("loop"), point.spectrum_sum]
    )
    return rows[rows[:, 0] > 0]


def statistics(batches, edges):
    total = batches.sum(axis=0)
    (gamma, square), power = total[1:3] / total[0], total[3:] / total[0]
    median = np.exp(np.interp(gamma / 2, power[:-1].cumsum(), np.log(edges[1:] - 0.5)))
    octaves = (edges >= TAIL[0]) & (edges < TAIL[1])
    slope = np.polyfit(np.log(edges[octaves]), np.log(power[octaves]), 1)[0] - 1
    usual = 50 * (zeta(4 / 3, TAIL[0]) - zeta(4 / 3, TAIL[1])) / zeta(4 / 3)
    return gamma, np.sqrt(square - gamma**2), power[0], median, slope, power[octaves].sum() / usual


ds = cl.load(sys.argv[1]).isel(cutoff=0)
rng, edges = np.random.default_rng(0), ds.n_bin.values
print(f"| N | Loops | {' | '.join(COLUMNS)} |\n{'|---' * (len(COLUMNS) + 2)}|")
for harmonic in ds.harmonic.values:
    batches = sums_by_batch(ds.sel(harmonic=harmonic))
    errors = np.std([statistics(rng.choice(batches, len(batches)), edges) for _ in range(500)], axis=0)
    cells = zip(statistics(batches, edges), errors, COLUMNS.values(), strict=True)
    text = " | ".join(f"{value:.{digits}f} ± {error:.{digits}f}" for value, error, digits in cells)
    print(f"| {harmonic} | {batches[:, 0].sum():.0f} | {text.replace('-', '−')} |")
