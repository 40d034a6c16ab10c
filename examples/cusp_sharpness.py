"""The distribution of the sharpness of cusps against N, for all the paper's loops and for the stable ones.

Usage: python cusp_sharpness.py [LOOPS]. It prints a table, and draws cusp-sharpness.png.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import cosmicloops as cl

HARMONICS = [3, 7, 11, 21, 41, 61]
RESAMPLINGS = 200


def summary(sharpness):
    """The last is the mean amplitude of a burst, over that from a cusp of sharpness 1."""
    return [*np.quantile(sharpness, [0.1, 0.5, 0.9]), np.mean(sharpness ** (-2 / 3))]


def print_row(title, table):
    """The errors come from resampling the loops, as the cusps of one are not independent."""
    rng, loops = (
        np.random.default_rng(0),
        [each.values for _, each in table.groupby(["batch", "loop"]).sharpness],
    )
    samples = [
        summary(np.concatenate([loops[pick] for pick in rng.integers(len(loops), size=len(loops))]))
        for _ in range(RESAMPLINGS)
    ]
    cells = map("{:.3f} ± {:.3f}".format, summary(table.sharpness), np.std(samples, axis=0))
    print(f"| {title} | {len(loops):,} | {' | '.join(cells)} |", flush=True)


loops = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
config = {"seed": 2000, "harmonics": HARMONICS, "cutoffs": 0.126, "batch_size": loops, "batches": 1}
ds = cl.run(config | {"relative_error": (0.4 * loops) ** -0.5, "max_batches": 10_000}, "sharpness.zarr")

print("| Loops | Number | 10% | Median | 90% | Mean amplitude |\n|---|---|---|---|---|---|")
figure, panels = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, kind in zip(panels, ["all", "stable"], strict=True):
    for harmonic in HARMONICS:
        point = ds.sel(harmonic=harmonic)
        table = cl.cusps(point, stable=True) if kind == "stable" else cl.cusps(point.isel(batch=0))
        print_row(f"N = {harmonic}, {kind}", table)
        share = np.full(len(table), 1 / len(table))
        ax.hist(
            table.sharpness,
            np.geomspace(0.2, 50, 36),
            weights=share,
            histtype="step",
            linewidth=1.5,
            label=f"N = {harmonic}",
        )
    ax.set(title=f"{kind} loops", xlabel="sharpness", xscale="log")
    ax.xaxis.set_major_formatter("{x:g}")
panels[0].set_ylabel("share of the cusps in the bin")
figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
figure.savefig("cusp-sharpness.png", dpi=150)
