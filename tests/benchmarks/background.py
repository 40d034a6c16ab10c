"""The cost of a grid of backgrounds, and the error that comes from what a store does not keep."""

import itertools
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import cosmicloops as cl
from benchmarks.timing import header, row, target
from oracles.background import FACTOR, Universe, power_law
from oracles.observers import gaussians, log10_rho, save_free_spectrum

GMU, FREQUENCY = np.logspace(-17, -7, 100), np.logspace(-10, 3, 400)
OWN_SPECTRA = ("spectrum", "life_spectrum", "life_spectrum_at_birth")
LIVES = {
    "seed": 7,
    "family": "general",
    "harmonics": 12,
    "cutoffs": 0.1,
    "measure": ["daughters", "evaporation"],
}


def sweep(config):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        return cl.run(config, Path(folder, "sweep.zarr"), progress=False).load()


def plain_numpy():
    """For each tension, one kernel on a fine grid, which is then interpolated for each harmonic."""
    universe, (n, powers), first = Universe(6000), power_law(50, 4 / 3, 1.1), np.logspace(-17, 3, 1000)
    values = []
    for gmu in GMU:
        kernel = 2 / first * universe.integral(universe.density(2 * universe.a / first[:, None], 50 * gmu))
        seen = np.interp(np.log(FREQUENCY[:, None] / n), np.log(first), kernel)
        values.append(FACTOR * gmu**2 * seen @ powers)
    return np.array(values)


def timed(function, *arguments, **options):
    began = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - began


def cost():
    lives = sweep(LIVES | {"batches": 32, "batch_size": 1, "evaporation_segments": 16})
    plain, unit = timed(plain_numpy)
    omega, fixed = timed(cl.background, cl.PowerLaw(), GMU, FREQUENCY, constant_dof=True)
    difference = abs(plain / omega.h2_omega.values - 1).max()
    print(f"Plain numpy takes {unit:.0f} s, and differs by up to {difference:.1%}.")
    target(f"a fixed spectrum ({fixed:.1f} s) / plain numpy", fixed / unit, at_most=0.33)
    for loops in ("daughters", "cascades"):
        omega, seconds = timed(cl.background, lives, GMU, FREQUENCY, loops=loops)
        target(
            f"{omega.n_loops.item()} lives as {loops} ({seconds:.1f} s) / plain numpy",
            seconds / unit,
            at_most=2,
        )


def loops_of(dataset):
    places = np.ndindex(dataset.sizes["batch"], dataset.sizes["loop"])
    return [cl.sweep_loop(dataset, dataset.harmonic.item(), *place) for place in places]


def approximation():
    """Sweeps against the same loops one by one, and the same for the sums that older stores keep."""
    warnings.simplefilter("ignore")
    gmu, frequency = np.array([1e-8, 1e-10, 1e-14]), np.logspace(-10, 3, 40)

    def of_each(sources, weights=None):
        return np.average(
            [cl.background(each, gmu, frequency).h2_omega.values for each in sources], 0, weights
        )

    def compare(label, dataset, loops, expected):
        sums = dataset.drop_vars([name for name in dataset if name.removeprefix("daughter_") in OWN_SPECTRA])
        forms = {"own spectra": dataset, "sums": sums}
        if f"spectrum_for_{loops}" in dataset:
            forms["unweighted sums"] = sums.drop_vars(f"spectrum_for_{loops}")
        for form, stored in forms.items():
            omega = cl.background(stored, gmu, frequency, loops=loops)
            excess = omega.h2_omega.values.squeeze() / expected - 1
            row(label, form, loops, omega.n_loops.item(), f"{excess.min():+.2%}", f"{excess.max():+.2%}")

    header("sweep", "stored", "loops", "number", "least excess", "greatest")
    for harmonic, batches, size in [(3, 1, 100), (21, 1, 100), (21, 20, 5)]:
        config = {"seed": 7, "harmonics": harmonic, "cutoffs": 0.02, "batches": batches, "batch_size": size}
        dataset, label = sweep(config | {"measure": "background"}), f"N = {harmonic}, batches of {size}"
        cascades = [cl.fragment(loop, 0.02) for loop in loops_of(dataset)]
        for loops in ("daughters", "cascades"):
            compare(
                label, dataset, loops, cl.background(cascades, gmu, frequency, loops=loops).h2_omega.values
            )
        if harmonic == 3:
            stable = [cl.radiation(each.root) for each in cascades if len(each.daughters) == 1]
            compare(label, dataset, "stable", of_each(stable))

    segments = {"evaporation_segments": 60}
    dataset = sweep(LIVES | segments | {"batches": 2, "batch_size": 5})
    daughters = [each for loop in loops_of(dataset) for each in cl.fragment(loop, 0.1).daughters]
    lives = [cl.evaporate(each, segments=60, progress=False) for each in daughters]
    compare(
        "lives, batches of 5", dataset, "daughters", of_each(lives, [each.rest_length for each in daughters])
    )
    config = {"seed": 7, "harmonics": 11, "cutoffs": 0.042, "batches": 3, "measure": "evaporation"}
    dataset = sweep(config | segments)
    lives = [
        cl.evaporate(cl.sweep_loop(dataset, *each), segments=60, progress=False)
        for each in cl.stable_loops(dataset)
    ]
    compare("lives at N = 11, batches of 100", dataset, "stable", of_each(lives))


_PEAK = """
import dataclasses, resource, sys, warnings
import numpy as np
import cosmicloops as cl
from cosmicloops.physics.radiation import power

warnings.simplefilter("ignore")
step, store, batches = sys.argv[1:]
if step == "run":
    # One real spectrum, scaled at random, stands in for each daughter's. Finding them all would take hours.
    real, rng = cl.radiation(cl.turok_loop(0.3, 2.0)), np.random.default_rng(0)

    def scaled(*_):
        scales = np.exp(rng.normal(0.2, 0.2)) * rng.uniform(0.9, 1.1, len(real._binned))
        return dataclasses.replace(real, gamma=real._binned @ scales, _binned=real._binned * scales)

    power.radiation_of = scaled
    config = dict(harmonics=11, cutoffs=0.1, batches=int(batches), measure=["daughters", "radiation"])
    count = cl.run(config, store, workers=1, progress=False).n_daughter_radiating.item()
else:
    count = cl.background(store, 1e-10, loops="cascades").n_loops.item()
print(count, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def memory():
    """Ten times the daughters, each with its spectrum, in the run and in the background."""
    header("step", "daughters", "peak in MB")
    peaks = {}
    with tempfile.TemporaryDirectory() as folder:
        for step, batches in itertools.product(("run", "background"), (30, 300)):
            arguments = [step, f"{folder}/{batches}.zarr", str(batches)]
            count, peak = map(int, subprocess.check_output([sys.executable, "-c", _PEAK, *arguments]).split())
            peaks[step, batches] = peak
            row(step, f"{count:,}", peak // 1000)
    print()
    for step in ("run", "background"):
        target(
            f"memory of the {step}, for ten times the daughters",
            peaks[step, 300] / peaks[step, 30],
            at_most=1.5,
        )


def observers():
    """The cost of each density, and of what is inferred from a background, for a formula and for a sweep."""
    warnings.simplefilter("ignore")
    daughters = sweep(
        {"seed": 7, "harmonics": 11, "cutoffs": 0.05, "batches": 1, "batch_size": 32, "measure": "background"}
    )
    for label, source in {"a power law": cl.PowerLaw(), "a sweep's daughters": daughters}.items():
        omega, unit = timed(cl.background, source, GMU)
        print(f"The background of {label} takes {unit:.1f} s.")
        for density in ("vos", "lrs"):
            _, seconds = timed(cl.background, source, GMU, density=density)
            target(f"with {density} ({seconds:.1f} s) / with the default", seconds / unit, at_most=10)
        with tempfile.TemporaryDirectory() as folder:
            save_free_spectrum(folder, gaussians(log10_rho(np.full(30, 1e-9)), 0.3))
            target("fit_tension, in seconds", timed(cl.fit_tension, omega, folder)[1], at_most=1)
        target("detectability, in seconds", timed(cl.detectability, omega)[1], at_most=1)
