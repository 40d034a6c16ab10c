"""What their own gravity does to loops.

Usage: python evaporation.py STORE [LOOPS], for the sweep of the shipped config `evaporation`. It prints that
sweep's tables. It then follows some loops without splits, to see their harmonics and kinks fade, and sweeps
some daughters. It also draws evaporation.png.
"""

import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import cosmicloops as cl

STAGES = [0, 0.1, 0.25, 0.5, 0.7]
DAUGHTERS = {"seed": 2024, "family": "general", "harmonics": 12, "cutoffs": 0.1, "batch_size": 1}
DAUGHTERS |= {"measure": ["daughters", "evaporation"], "evaporation_segments": 80}
KINKY = {"seed": 2024, "family": "random_walk", "harmonics": 5, "cutoffs": 0.042, "batches": 5}


def show(label, values, errors, digits):
    cells = (f"{value:.{digits}f} ± {error:.{digits}f}" for value, error in zip(values, errors, strict=True))
    print(f"| {label} | {' | '.join(cells)} |", flush=True)


def show_mean(label, samples, digits):
    """The first axis is that of the loops."""
    samples = np.asarray(samples)
    show(label, samples.mean(axis=0), samples.std(axis=0, ddof=1) / np.sqrt(len(samples)), digits)


def by_stage(point, prefix, name):
    return (point[f"mean_{prefix}life_{name}_by_stage{ending}"] for ending in ("", "_error"))


def sweep_tables(label, point, prefix, panels):
    print(
        f"\n{label}: {point[f'n_{prefix}lives'].item()} lives, {point[f'n_{prefix}lives_doubtful'].item()} "
        f"doubtful"
    )
    for (name, digits), axes in zip([("gamma", 1), ("crossed", 2), ("shed", 3)], panels, strict=True):
        mean, error = by_stage(point, prefix, name)
        show(name, mean.sel(evaporated=STAGES), error.sel(evaporated=STAGES), digits)
        axes.errorbar(point.evaporated, mean, error, fmt="o-", markersize=3, linewidth=1, label=label)
    for stage in (0, 0.7):
        mean, error = (
            each.sel(evaporated=stage, n_bin=[1, 2, 16, 128]) for each in by_stage(point, prefix, "spectrum")
        )
        show(f"power from n = 1, 2, 16 and 128, at {stage}", mean, error, 2)

    # The loops of a batch are not independent if they are sisters, so the batches are resampled.
    span, gamma, crossing, shed = (
        point[f"{prefix}life_{name}"].values for name in ("span", "gamma_at_birth", "first_crossing", "shed")
    )
    used = np.flatnonzero(np.isfinite(span).any(axis=1))

    def statistics(batches):
        ratio, has_crossed = (span * gamma)[batches], np.isfinite(crossing[batches])
        return np.nanmean(ratio), np.nanmean(ratio[~has_crossed]), np.mean(shed[batches][has_crossed])

    rng = np.random.default_rng(0)
    errors = np.nanstd([statistics(rng.choice(used, len(used))) for _ in range(500)], axis=0)
    show(
        "life over L/(ΓGμ) at birth; the same if never crossed; shed if crossed", statistics(used), errors, 2
    )


def unsplit_histories(dataset, harmonic, count, segments):
    loops = (cl.sweep_loop(dataset, *place) for place in cl.stable_loops(dataset, harmonic=harmonic)[:count])
    lives = (cl.evaporate(loop, 0.5, segments, split=False, progress=False) for loop in loops)
    return xr.concat([life.history for life in lives], "loop")


def fading(dataset, count):
    smooth = unsplit_histories(dataset, 21, count, 160)
    print("\nThe share of each band's power that is left at 10, 25 and 50%, for N = 21")
    for band in (1, 2, 4, 8, 16):
        power = smooth.wiggles.sel(band=band).values[:, [0, 2, 5, 10]]
        ratio = power[:, 1:].mean(axis=0) / power[:, 0].mean()
        scatter = (power[:, 1:] - ratio * power[:, :1]).std(axis=0, ddof=1)
        show(f"{band}: {power[:, 0].mean():.3f}", ratio, scatter / np.sqrt(count) / power[:, 0].mean(), 2)
    show_mean("Γ", smooth.gamma.sel(evaporated=STAGES[:4]), 0)
    kinky = unsplit_histories(cl.run(KINKY, "kinky.zarr", progress=False), 5, count, 100).sel(
        evaporated=STAGES[:4]
    )
    show_mean("The sharpest kink of a random walk, in degrees", np.degrees(kinky.sharpest_bend), 0)
    show_mean("  as a share of that at birth", kinky.sharpest_bend / kinky.sharpest_bend[:, 0], 3)
    show_mean(
        "  its wiggles from n = 32 to 63, as a share",
        kinky.wiggles.sel(band=32) / kinky.wiggles.sel(band=32)[:, 0],
        2,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # The tables count the lives that have a warning.
    sweep, loops = cl.load(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 16
    figure, panels = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
    fading(sweep, loops)
    for harmonic in sweep.harmonic.values:
        sweep_tables(f"N = {harmonic}", sweep.sel(harmonic=harmonic).isel(cutoff=0), "", panels)
    daughters = cl.run(DAUGHTERS | {"batches": loops}, "daughters-lives.zarr", progress=False)
    sweep_tables("daughters", daughters.isel(harmonic=0, cutoff=0), "daughter_", panels)
    for axes, name in zip(
        panels, ["mean Γ", "share that have crossed themselves", "mean share of the mass shed"], strict=True
    ):
        axes.set(xlabel="share of the mass that has gone", ylabel=name)
    panels[0].legend(frameon=False)
    figure.savefig("evaporation.png", dpi=150)
