"""What do fragmentation and back-reaction do to the gravitational-wave background?

Usage: python background.py. It makes the stores that it needs, unless they are there, and prints its
tables. It also draws background.png.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import cosmicloops as cl

# The first of these is the shipped config `background`.
CASCADES = {"seed": 4, "harmonics": [3, 11, 21, 41, 81], "cutoffs": [0.02, 0.08], "batch_size": 5}
CASCADES |= {"batches": 40, "measure": ["background"]}
LIVES = {"seed": 2024, "evaporation_segments": 100}
DAUGHTERS = LIVES | {"family": "general", "harmonics": 12, "cutoffs": 0.1, "batch_size": 1, "batches": 48}
DAUGHTERS |= {"measure": ["daughters", "evaporation"]}
STABLE = LIVES | {"harmonics": [3, 11], "cutoffs": 0.042, "batch_size": 2, "batches": 20}
STABLE |= {"relative_error": 0.12, "max_batches": 2000, "measure": ["evaporation"]}
UNBROKEN = 64  # first loops whose own radiation is found

GMU, FREQUENCY = [1e-10, 1e-14], np.logspace(-10, 3, 131)
BANDS = {"frequency": [1e-8, 1e-3, 100], "method": "nearest"}
# The smoothed spectrum of Blanco-Pillado and Olum, as it can be inferred from a table of their background.
N = np.array([1, 2, 3, 10, 100, 1e3, 1e4, 1e5])
SMOOTHED = np.column_stack([N, N ** (-4 / 3) * [13.7, 17.6, 17.7, 14.8, 11.4, 10.7, 10.5, 10.5]])


def background(source, **options):
    return cl.background(source, GMU, FREQUENCY, **options)


def sweep(name, config):
    return cl.run(config, f"background{name}.zarr", progress=False)


def ratio(above, below, *, same_loops=False):
    """With its standard error. If both come from the same first loops, their deviations partly cancel."""
    one, other = (each.get("h2_omega_deviation", 0) / each.h2_omega for each in (above, below))
    squares = (one - other) ** 2 if same_loops else one**2 + other**2
    value = above.h2_omega / below.h2_omega
    return xr.Dataset({"value": value, "error": value * np.sqrt(squares.sum("group"))})


def show(label, found, digits=2):
    """The columns are the three bands at each tension."""
    values, errors = (
        each.sel(**BANDS).transpose(..., "gmu", "frequency").values.ravel() for each in found.values()
    )
    cells = (f"{value:.{digits}f} ± {error:.{digits}f}" for value, error in zip(values, errors, strict=True))
    print(f"| {label} | {' | '.join(cells)} |", flush=True)


def draw(axes, found, **style):
    found = found.sel(gmu=GMU[0]).squeeze()
    (line,) = axes.plot(FREQUENCY, found.value, **style)
    axes.fill_between(
        FREQUENCY,
        found.value - found.error,
        found.value + found.error,
        color=line.get_color(),
        alpha=0.15,
        lw=0,
    )


def fragmentation(axes):
    alone, rejoining = sweep("", CASCADES), sweep("-rejoining", CASCADES | {"rejoin": True})
    usual, without, joined = (
        background(cl.PowerLaw()),
        *(background(each, loops="cascades") for each in (alone, rejoining)),
    )
    daughters = background(alone, cutoff=0.02)
    print("Undecided with rejoining:", rejoining.n_cascades_undecided.values.tolist())
    for index, harmonic in enumerate(CASCADES["harmonics"]):
        one, other = (each.sel(harmonic=harmonic, cutoff=0.02) for each in (without, joined))
        parents = [cl.radiation(cl.sweep_loop(alone, harmonic, *divmod(k, 5))) for k in range(UNBROKEN)]
        unbroken = background(parents)
        print(f"\nN = {harmonic}")
        show("usual model / without rejoining", ratio(usual, one))
        show("usual model / with rejoining", ratio(usual, other))
        show("without / with", ratio(one, other, same_loops=True), 3)
        show("unbroken / without", ratio(unbroken, one))
        show("unbroken / with", ratio(unbroken, other))
        for rule, each in (("without", without), ("with", joined)):
            coarse, fine = (each.sel(harmonic=harmonic, cutoff=cutoff) for cutoff in (0.08, 0.02))
            show(f"cutoff 0.08 / 0.02, {rule}", ratio(coarse, fine, same_loops=True), 3)
        show("daughters / usual model", ratio(daughters.sel(harmonic=harmonic), usual))
        draw(axes, ratio(one, usual), color=f"C{index}", label=f"N = {harmonic}")
        draw(axes, ratio(other, usual), color=f"C{index}", linestyle="--")
    axes.set(title="Fragmentation (dashed: with rejoining)", ylabel="ratio to the usual model", ylim=(0, 1))


def back_reaction(axes):
    stable, daughters = sweep("-stable", STABLE), sweep("-daughters", DAUGHTERS)
    ensembles = {"Daughters": daughters} | {
        f"Stable, N = {n}": stable.sel(harmonic=n) for n in STABLE["harmonics"]
    }
    for label, lives in ensembles.items():
        evolving, at_birth = (background(lives, evolve=each) for each in (True, False))
        change = ratio(evolving, at_birth, same_loops=True)
        print(f"\n{label}: {evolving.n_loops.item()} lives")
        print(f"The change runs from {change.value.min():.3f} to {change.value.max():.3f}.")
        show("evolving / at birth", change, 3)
        show("evolving / usual model", ratio(evolving, background(cl.PowerLaw())), 3)
        show("evolving / smoothed", ratio(evolving, background(SMOOTHED)), 3)
        draw(axes, change, label=label)
    axes.axhline(1, color="0.4", linewidth=0.8)
    axes.set(title="Back-reaction", ylabel="ratio to loops that never change")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*have lives with a warning")  # The results page counts them.
    figure, panels = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    back_reaction(panels[1])
    fragmentation(panels[0])
    for axes in panels:
        axes.set(xscale="log", xlabel="frequency in Hz, at Gμ = 10⁻¹⁰", xlim=FREQUENCY[[0, -1]])
        for band in [(1e-9, 1e-7), (1e-4, 1e-1), (10, 1e3)]:
            axes.axvspan(*band, color="0.94", zorder=0)
        axes.legend(frameon=False, ncols=3 if axes is panels[0] else 1, loc="upper right")
    figure.savefig("background.png", dpi=150)
