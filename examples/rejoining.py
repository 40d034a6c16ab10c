"""What changes if daughters may rejoin?

Usage: python rejoining.py. It makes the stores that it needs, unless they are there, and prints three tables.
It also draws rejoining.png. Only first loops are independent, so they are what the errors resample.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import cosmicloops as cl

COMMON = {"seed": 4, "batch_size": 5, "batches": 40, "measure": ["daughters"]}
ODD = COMMON | {"harmonics": [3, 11, 21, 41], "cutoffs": [0.16 / 4**k for k in range(5)]}
POLYGONS = COMMON | {"family": "scherrer_press", "harmonics": 10, "segments": 600, "batches": 12}
POLYGONS["cutoffs"] = [0.04 / 4**k for k in range(7)]
LIVES = COMMON | {"harmonics": [11, 41], "cutoffs": 0.01, "measure": ["daughters", "radiation"]}
RULES = {"without": False, "with": True}
# The digits to print of each.
PROPERTIES = {
    "Largest share": 3,
    "Median length": 3,
    "Median speed": 3,
    "Speed, by energy": 3,
    "Kinks": 2,
    "Mean 1/Γ": 5,
    "Lifetime": 5,
}


def sweep(name, config, rejoin):
    """The first of these is the shipped config `rejoining`."""
    store = Path(f"{name}{'rejoining' if rejoin else 'alone'}.zarr")
    if store.exists() and cl.load(store).attrs["complete"]:
        return cl.load(store)
    return cl.run(config | {"rejoin": rejoin}, store)


def by_parent(dataset, name):
    """Rows of first loops and columns of falling cutoffs, for the loops that are decided at every cutoff."""
    values = dataset[name].where(dataset.cascade_decided == 1).stack(parent=["batch", "loop"])
    return values.T.to_pandas().dropna().iloc[:, ::-1]


def daughter_counts(dataset):
    """In the form that `by_parent` gives."""
    rows = cl.daughters(dataset).groupby(["parent", "cutoff"]).stable
    return rows.size().where(rows.all()).unstack().dropna().iloc[:, ::-1]


def means(table, digits):
    return [
        f"{mean:.{digits}f} ± {error:.{digits}f}"
        for mean, error in zip(table.mean(), table.sem(), strict=True)
    ]


def show(*cells):
    print(f"| {' | '.join(map(str, cells))} |")


def count_table(name, config, axes):
    stores = {rule: sweep(name, config, rejoin) for rule, rejoin in RULES.items()}
    show("Cutoff", *(f"{cutoff:.2g}" for cutoff in config["cutoffs"]))
    for index, size in enumerate(stores["with"].harmonic.values):
        label, colour = f"{'M' if name else 'N'} = {size}", f"C{index}"
        for rule, dataset in stores.items():
            point = dataset.sel(harmonic=size)
            counts = daughter_counts(point)
            show(f"{label}, {rule} ({len(counts)} loops)", *means(counts, 1))
            style = {"fmt": "o--", "mfc": "white"} if RULES[rule] else {"fmt": "o-", "label": label}
            axes.errorbar(counts.columns, counts.mean(), counts.sem(), color=colour, ms=4, **style)
        show("  added", "", *means(counts.diff(axis=1).iloc[:, 1:], 1))
        show("  joins", *means(by_parent(point, "n_joins"), 1))
        show("  per cent under two cutoffs", *means(100 * by_parent(point, "near_cutoff_share"), 4))
        show("  undecided", *point.n_cascades_undecided.values[::-1])
    axes.set(xscale="log", xlabel="cutoff", ylim=(0, None))
    axes.legend(frameon=False)


def properties(rows, parents):
    share = rows.length / (2 * np.pi)
    return (
        share[rows.daughter == 0].mean(),
        rows.length.median(),
        rows.speed.median(),
        np.average(rows.speed, weights=share),
        rows.kinks.mean(),
        (1 / rows.gamma).mean(),
        (share**2 / rows.gamma).sum() / parents,  # A daughter of energy E lasts for E/Γ.
    )


def property_table():
    tables = {rule: cl.daughters(sweep("lives-", LIVES, rejoin)) for rule, rejoin in RULES.items()}
    rng = np.random.default_rng(0)
    show("Loops", *PROPERTIES)
    for harmonic in LIVES["harmonics"]:
        samples = rng.integers(COMMON["batches"] * COMMON["batch_size"], size=(300, 200))
        found = {}
        for rule, table in tables.items():
            rows = table.query(f"harmonic == {harmonic} and stable")
            rows = rows.set_index(rows.batch * COMMON["batch_size"] + rows.loop)
            resampled = [properties(rows.loc[each].reset_index(drop=True), 200) for each in samples]
            found[rule] = np.array([properties(rows.reset_index(drop=True), 200), *resampled])
        found["ratio"] = found["with"] / found["without"]
        for rule, values in found.items():
            digits = [3] * len(PROPERTIES) if rule == "ratio" else PROPERTIES.values()
            cells = zip(values[0], values[1:].std(axis=0), digits, strict=True)
            show(f"N = {harmonic}, {rule}", *(f"{value:.{d}f} ± {error:.{d}f}" for value, error, d in cells))


if __name__ == "__main__":
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    count_table("", ODD, left)
    count_table("polygons-", POLYGONS, right)
    property_table()
    left.set(title="Smooth odd loops", ylabel="final daughters of each loop")
    right.set(title="Scherrer–Press polygons")
    figure.suptitle("Dashed lines: with rejoining.   Solid lines: without.", fontsize=10)
    figure.savefig("rejoining.png", dpi=150)
