"""What do fragmentation and back-reaction do to the gravitational-wave background, and who would see it?

Usage: python background.py [FOLDER]. It makes the stores that it needs, unless they are there, and prints its
tables. It also draws background.png and limits.png. FOLDER is epta_dr2_new_hd from the repository of ceffyl,
and without it the pulsars are left out.
"""

import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np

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
PULSARS = {"pulsars": sys.argv[1], "frequencies": 9} if len(sys.argv) > 1 else {}
# log₁₀ of Gμ, f and h²Ω, from the LISA Cosmology Working Group's grid for the back-reaction of Wachter, Olum
# and Blanco-Pillado.
PUBLISHED = [
    (-22, -5, -26.871),
    (-16, -5, -14.887),
    (-14, -5, -11.388),
    (-10, -5, -9.308),
    (-8, -5, -8.417),
    (-15.9, 3, -12.572),
    (-13.9, 3, -11.628),
    (-9.9, 3, -9.717),
]


def background(source, **options):
    return cl.background(source, GMU, FREQUENCY, **options)


def sweep(name, config):
    return cl.run(config, f"background{name}.zarr", progress=False)


def show(label, found, digits=2):
    """The columns are the three bands at each tension."""
    values, errors = (
        each.sel(**BANDS).transpose(..., "gmu", "frequency").values.ravel() for each in found.values()
    )
    cells = (f"{value:.{digits}f} ± {error:.{digits}f}" for value, error in zip(values, errors, strict=True))
    print(f"| {label} | {' | '.join(cells)} |", flush=True)


def draw(axes, found, **style):
    found = found.sel(gmu=GMU[0]).squeeze()
    (line,) = axes.plot(FREQUENCY, found.ratio, **style)
    axes.fill_between(
        FREQUENCY,
        found.ratio - found.ratio_error,
        found.ratio + found.ratio_error,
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
        show("usual model / without rejoining", cl.background_ratio(usual, one))
        show("usual model / with rejoining", cl.background_ratio(usual, other))
        show("without / with", cl.background_ratio(one, other), 3)
        show("unbroken / without", cl.background_ratio(unbroken, one))
        show("unbroken / with", cl.background_ratio(unbroken, other))
        for rule, each in (("without", without), ("with", joined)):
            coarse, fine = (each.sel(harmonic=harmonic, cutoff=cutoff) for cutoff in (0.08, 0.02))
            show(f"cutoff 0.08 / 0.02, {rule}", cl.background_ratio(coarse, fine), 3)
        show("daughters / usual model", cl.background_ratio(daughters.sel(harmonic=harmonic), usual))
        draw(axes, cl.background_ratio(one, usual), color=f"C{index}", label=f"N = {harmonic}")
        draw(axes, cl.background_ratio(other, usual), color=f"C{index}", linestyle="--")
    axes.set(title="Fragmentation (dashed: with rejoining)", ylabel="ratio to the usual model", ylim=(0, 1))


def back_reaction(axes):
    stable, daughters = sweep("-stable", STABLE), sweep("-daughters", DAUGHTERS)
    ensembles = {"Daughters": daughters} | {
        f"Stable, N = {n}": stable.sel(harmonic=n) for n in STABLE["harmonics"]
    }
    for label, lives in ensembles.items():
        evolving, at_birth = (background(lives, evolve=each) for each in (True, False))
        change = cl.background_ratio(evolving, at_birth)
        print(f"\n{label}: {evolving.n_loops.item()} lives")
        print(f"The change runs from {change.ratio.min():.3f} to {change.ratio.max():.3f}.")
        show("evolving / at birth", change, 3)
        show("evolving / usual model", cl.background_ratio(evolving, background(cl.PowerLaw())), 3)
        draw(axes, change, label=label)
    axes.axhline(1, color="0.4", linewidth=0.8)
    axes.set(title="Back-reaction", ylabel="ratio to loops that never change")


def against_published():
    """Divide by the published values."""
    lives = sweep("-daughters", DAUGHTERS)
    print("\n| log10 Gμ | log10 f | published / usual | at birth / published | evolving / published |")
    for log_gmu, log_f, log_omega in PUBLISHED:
        ours = [cl.background(lives, 10.0**log_gmu, 10.0**log_f, evolve=each) for each in (False, True)]
        theirs = 10**log_omega
        cells = [
            f"{each.h2_omega.item() / theirs:.3f} ± {each.h2_omega_error.item() / theirs:.3f}"
            for each in ours
        ]
        print(f"| {log_gmu} | {log_f} | {theirs / ours[0].h2_omega_usual.item():.3f} | {' | '.join(cells)} |")


def limits():
    odd = sweep("", CASCADES).sel(harmonic=41, cutoff=0.02)
    lives = sweep("-daughters", DAUGHTERS)
    grid = np.logspace(-19, -7.5, 116), np.logspace(-9, 0, 91)
    models = {
        "usual model": cl.background(cl.PowerLaw(), *grid),
        "daughters, N = 41": cl.background(odd, *grid),
        "general daughters": cl.background(lives, *grid, evolve=False),
        "evolving daughters": cl.background(lives, *grid),
        "whole cascades, N = 41": cl.background(odd, *grid, loops="cascades"),
        "usual model, vos": cl.background(cl.PowerLaw(), *grid, density="vos"),
        "usual model, lrs": cl.background(cl.PowerLaw(), *grid, density="lrs"),
    }
    print("\n| loops | LISA, in 1e-17 | with the Galaxy | log10 Gμ | 5% | 95% | upper limit |")
    for label, omega in models.items():
        cells = [
            cell(cl.detectability(omega, each), "least_gmu", 1e17) for each in ("lisa", "lisa_with_galaxy")
        ]
        if PULSARS:
            fit = cl.fit_tension(omega.sel(gmu=slice(0.99e-12, None)), **PULSARS)
            cells += [cell(fit, f"log10_gmu{ending}", 1) for ending in ("", "_low", "_high", "_limit")]
        print(f"| {label} | {' | '.join(cells)} |")
    drawn = {
        label: models[label].sel(gmu=[1e-10, 2e-17], method="nearest")
        for label in ("usual model", "evolving daughters", "whole cascades, N = 41")
    }
    figure = cl.plot_background(drawn, detectors=["lisa", "lisa_with_galaxy"], assumptions=False, **PULSARS)
    figure.savefig("limits.png", dpi=130)


def cell(found, name, factor):
    text = f"{factor * found[name].item():.3f}"
    return f"{text} ± {factor * found[f'{name}_error'].item():.3f}" if f"{name}_error" in found else text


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
    against_published()
    limits()
