"""How many cusps have the daughters, how strong are they, and how often would their bursts be seen?

Usage: python bursts.py. It makes the stores that it needs, unless they are there, and prints its tables. It
also draws bursts.png.
"""

import numpy as np

import cosmicloops as cl

# This is the shipped config `bursts`.
CONFIG = {
    "seed": 4,
    "harmonics": [3, 11, 21, 41, 81],
    "cutoffs": [0.02, 0.08],
    "batch_size": 5,
    "batches": 40,
}
CONFIG |= {"measure": ["daughters", "bursts"]}
# The tension, the frequency and the amplitude: a loud and a faint burst for LISA, and then on the ground.
POINTS = [(1e-10, 1e-3, 1e-20), (1e-10, 1e-3, 1e-22), (1e-10, 100, 1e-21), (1e-10, 100, 1e-23)]
RESAMPLINGS = 300


def show(label, cells):
    print(f"| {label} | {' | '.join(cells)} |", flush=True)


def mean_of(sweep, name):
    return f"{sweep[name].item():.3f} ± {sweep[name + '_error'].item():.3f}"


def by_mass(rows, values):
    """Return a mean that is weighted by rest mass. Its error comes from resampling the first loops."""
    sums = (
        rows.assign(total=rows.rest_length * values).groupby("parent")[["total", "rest_length"]].sum().values
    )
    picks = np.random.default_rng(0).integers(len(sums), size=(RESAMPLINGS, len(sums)))
    totals, masses = sums[picks].sum(axis=1).T
    return f"{sums[:, 0].sum() / sums[:, 1].sum():.3f} ± {np.std(totals / masses):.3f}"


def cusps(sweep):
    print("\n| N | cusps | share with none | strength | cusp_tail |")
    for harmonic in CONFIG["harmonics"]:
        one = sweep.sel(harmonic=harmonic)
        rows = cl.daughters(one).dropna(subset="bursting_cusps")
        cells = [mean_of(one, "mean_cusps_by_mass"), by_mass(rows, rows.bursting_cusps == 0)]
        show(harmonic, [*cells, mean_of(one, "mean_strength_by_mass"), by_mass(rows, rows.cusp_tail)])


def rates(sweep, loops):
    print(f"\n| N | {loops} over the cone model, at each point |")
    found = [cl.burst_rate(sweep, *point, loops=loops).squeeze() for point in POINTS]
    for harmonic in CONFIG["harmonics"]:
        ours = [each.sel(harmonic=harmonic) for each in found]
        show(
            harmonic,
            [
                f"{each.per_year / each.per_year_cone:.3f} ± {each.per_year_error / each.per_year_cone:.3f}"
                for each in ours
            ],
        )
    show("cone", [f"{each.per_year_cone:.3g}" for each in found])


def tangent_cusps(sweep):
    """Print how the mean of strength² × width changes with the least sine that is allowed."""
    keys = ["harmonic", "batch", "loop", "daughter"]
    table = cl.cusps(sweep, loops="daughters").join(cl.daughters(sweep).set_index(keys).rest_length, on=keys)
    sine = 1 / (table.strength * table.beam_width)
    terms = {
        least: table.rest_length * table.strength / np.maximum(sine, least)
        for least in (0, 0.02, 0.05, 0.1, 0.2)
    }
    usual = terms[0.05]
    print(f"\nOf {len(table):,} cusps, {(sine < 0.05).mean():.2%} have a sine under 0.05.")
    print(f"They give {usual[sine < 0.05].sum() / usual.sum():.1%} of the sum.")
    print(
        "The sum for each least sine:",
        {least: round(each.sum() / usual.sum(), 3) for least, each in terms.items()},
    )


if __name__ == "__main__":
    alone = cl.run(CONFIG, "bursts.zarr", progress=False)
    rejoining = cl.run(CONFIG | {"rejoin": True}, "bursts-rejoining.zarr", progress=False)
    for title, sweep in {"Without rejoining": alone, "With rejoining": rejoining}.items():
        print(f"\n{title}")
        cusps(sweep.sel(cutoff=0.02))
        for loops in ("daughters", "cascades"):
            rates(sweep.sel(cutoff=0.02), loops)
    print("\nAt cutoff 0.08")
    rates(alone.sel(cutoff=0.08), "daughters")
    tangent_cusps(alone.sel(cutoff=0.02))
    rate = cl.burst_rate(
        alone, [1e-12, 1e-10, 1e-8], amplitude=np.logspace(-24, -19, 26), harmonic=41, cutoff=0.02
    )
    cl.plot_burst_rate(rate).savefig("bursts.png", dpi=130)
