"""The backgrounds of sweeps. The truth is from the same loops, taken one at a time."""

import re
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cosmicloops as cl
from helpers import command, refusal
from oracles.background import Universe, plateau

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(error is|have lives with|There are no loops|Many stable|too few loops)"
)

GMU, FREQUENCY = [1e-9, 1e-14], [1e-9, 1e-8, 1e-6, 1e-3, 1e4]
WALKS = {"seed": 1, "family": "random_walk", "harmonics": [4, 6], "cutoffs": [0.05, 0.3], "batch_size": 2}
WALKS |= {"batches": 10}


def run(config, store="sweep.zarr"):
    return cl.run(config, store, workers=1, progress=False)


def background(source, **options):
    return cl.background(source, GMU, FREQUENCY, constant_dof=True, **options)


@pytest.fixture(scope="module")
def stores(tmp_path_factory, kernels):
    """The first has what version 0.2 could measure. The second is a copy that was then given `background`."""
    older, newer = (tmp_path_factory.mktemp("walks") / "walks.zarr" for _ in range(2))
    run(WALKS | {"measure": ["daughters", "radiation"]}, older)
    run(WALKS | {"measure": "background"}, shutil.copytree(older, newer))
    return older, newer


@pytest.fixture(scope="module")
def walks(stores):
    return cl.load(stores[1]).load()


def loops_of(sweep, harmonic):
    return [cl.sweep_loop(sweep, harmonic, *place) for place in np.ndindex(sweep.sizes["batch"], 2)]


def test_the_stable_loops(walks):
    point = walks.sel(harmonic=4, cutoff=0.3)
    powers = [
        cl.radiation(each) for each in loops_of(walks, 4) if cl.classify(each, 0.3) == cl.Verdict.STABLE
    ]
    omega = background(walks, loops="stable").sel(harmonic=4, cutoff=0.3)
    assert omega.n_loops == len(powers) == point.n_stable
    np.testing.assert_allclose(omega.h2_omega, background(powers).h2_omega, rtol=0.02)
    mean_of_plateaus = plateau(1e-9, point.gamma).mean().item()
    assert omega.h2_omega[0, -1] == pytest.approx(mean_of_plateaus, rel=1e-3, abs=0)


@pytest.mark.parametrize("loops", ["daughters", "cascades"])
def test_the_daughters_against_plain_sums(walks, loops):
    universe, total, weight = Universe(6000), np.zeros(3), 0.0
    for parent in loops_of(walks, 6):
        for daughter in cl.fragment(parent, 0.3).daughters:
            power, mass = cl.radiation(daughter), daughter.rest_length / (2 * np.pi)
            edges = walks.n_bin.values
            n = np.sqrt(edges * np.append(edges[1:] - 1, 8 * edges[-1]))
            size, times = (mass, 1) if loops == "cascades" else (1, mass)
            places = [(1e-14, 1e-9), (1e-9, 1e-9), (1e-9, 1e-6)]
            total += [
                times * universe.h2_omega(*each, power.gamma, n, power._binned, size) for each in places
            ]
            weight += mass
    found = background(walks, loops=loops, harmonic=6, cutoff=0.3).h2_omega.values
    expected = total / (20 if loops == "cascades" else weight)
    np.testing.assert_allclose([found[1, 0], found[0, 0], found[0, 2]], expected, rtol=0.01)


def test_the_plateau_of_cascades_and_its_error(walks):
    rows = cl.daughters(walks.sel(harmonic=6, cutoff=0.05))
    parts = (rows.rest_length / (2 * np.pi)) ** 1.5 * plateau(1e-9, rows.gamma)
    batches = parts.groupby(rows.batch).sum() / 2
    omega = background(walks, loops="cascades").sel(harmonic=6, cutoff=0.05, gmu=1e-9, frequency=1e4)
    np.testing.assert_allclose(
        [omega.h2_omega, omega.h2_omega_error], [batches.mean(), batches.sem()], rtol=2e-3
    )
    deviations = (batches - batches.mean()) / np.sqrt(10 * 9)
    np.testing.assert_allclose(omega.h2_omega_deviation[:10], deviations, atol=0.01 * batches.sem())


@pytest.mark.filterwarnings("ignore:From Gμ = 5e-05 up, loops")
def test_cascades_at_a_high_tension_have_a_warning_that_says_how_low_they_are(walks):
    """The truth has as many loops born at every rate of shrinking."""

    def steady_births(length, time, k, scale_factor):
        return 0.18 * (1 + k / 0.1) ** 1.5 * (length < 0.1 * time) / (time**1.5 * (length + k * time) ** 2.5)

    point = walks.sel(harmonic=6, cutoff=0.05)
    options = {"frequency": 1e4, "loops": "cascades", "constant_dof": True}
    with pytest.warns(cl.CosmicLoopsWarning, match="small daughters radiate away too soon"):
        found = cl.background(point, 5e-5, **options)
        truth = cl.background(point, 5e-5, density=steady_births, **options)
    shortfall = 1 - (found.h2_omega / truth.h2_omega).item()
    stated = int(re.search(r"about (\d+)%", found.caveats)[1]) / 100
    assert shortfall > 0.1
    assert stated == pytest.approx(shortfall, rel=0.3)
    assert "too soon" not in cl.background(point, 1e-7, **options).caveats
    assert "too soon" not in cl.background(point, 1e-5, 1e4, loops="daughters").caveats


def test_a_fine_grid_takes_little_more_memory_than_its_result(walks):
    grid = np.logspace(-11, -10, 500), np.logspace(-9, -8, 500)
    point = walks.sel(harmonic=6, cutoff=0.05)
    cl.background(point, 1e-10, 1e-9)  # This imports all that is needed.
    tracemalloc.start()
    try:
        omega = cl.background(point, *grid)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.5 * omega.nbytes


def test_a_store_without_weighted_spectra_has_the_right_plateau_and_a_warning(stores, walks):
    assert cl.load(stores[0]).format_version == 2 and walks.format_version == 3
    with pytest.warns(cl.CosmicLoopsWarning, match="Add background to the config's measure"):
        older = background(stores[0])
    newer = background(walks)
    np.testing.assert_allclose(older.h2_omega[..., 0, -1], newer.h2_omega[..., 0, -1], rtol=1e-3)
    assert "count every daughter alike" in older.caveats and "by its rest mass" in newer.weighting


def test_selections_give_what_the_whole_gives(walks):
    whole = background(walks)
    assert whole.h2_omega.dims == ("harmonic", "cutoff", "gmu", "frequency")
    one = whole.sel(harmonic=6, cutoff=0.3)
    for part in (background(walks.sel(harmonic=6, cutoff=0.3)), background(walks, harmonic=6, cutoff=0.3)):
        xr.testing.assert_allclose(part, one, rtol=1e-9, atol=0)
    single, listed = (background(walks.isel(batch=each)).h2_omega for each in (3, [3]))
    xr.testing.assert_identical(single, listed)
    whole.to_zarr("omega.zarr", zarr_format=2)
    xr.testing.assert_identical(xr.open_zarr("omega.zarr").load(), whole)
    assert cl.save_background(xr.open_zarr("omega.zarr"), "one.csv") == cl.save_background(whole, "one.csv")


def test_stores_are_pooled(stores, walks):
    other = run(WALKS | {"seed": 2, "batches": 2, "harmonics": 4, "measure": "background"})
    pooled, *parts = (
        background(each, harmonic=4, cutoff=0.3, loops="cascades")
        for each in ([stores[1], "sweep.zarr"], walks, other)
    )
    np.testing.assert_allclose(
        pooled.h2_omega, (10 * parts[0].h2_omega + 2 * parts[1].h2_omega) / 12, rtol=2e-3
    )


def test_what_a_sweep_cannot_give_is_refused(walks, small):
    for source, options, message in [
        (small, {}, "Add radiation to"),
        (small, {"loops": "cascades"}, "Add background to"),
        (walks, {"evolve": True}, "Add daughters and evaporation to"),
        (walks, {"loops": "all"}, "use one of stable, daughters, cascades"),
        (walks, {"harmonic": 5}, "This sweep has no harmonic 5; it has 4, 6"),
        (walks, {"parameters": {"width": 1}}, "not a scan"),
        (walks.isel(loop=[0]), {}, "whole batches"),
        (walks.where(walks.verdict == 1), {}, "whole batches"),
        (walks.isel(daughter=slice(2)), {}, "whole batches"),
        (walks.isel(n_bin=slice(9)), {}, "whole batches"),
        (walks.isel(harmonic=[]), {}, "is empty"),
        (walks.isel(batch=slice(50, 60)), {}, "is empty"),
        (walks.mean("harmonic", keep_attrs=True), {}, "has lost its harmonic"),
        (walks, {"harmonic": [4, 6]}, "one number, not a list"),
        (walks.mean_daughter_spectrum, {}, "powers in bins"),
        (background(walks), {}, "dataset of a sweep"),
    ]:
        with pytest.raises(cl.CosmicLoopsError, match=message):
            background(source, **options)
    with pytest.raises(cl.CosmicLoopsError, match="background is for sweeps"):
        cl.tabulate([cl.turok_loop(0.3, 2)], measure="background")


def test_large_batches_of_stable_loops_have_a_warning(kernels):
    sweep = run(
        WALKS | {"harmonics": 3, "cutoffs": 0.3, "batches": 1, "batch_size": 12, "measure": "radiation"}
    )
    with pytest.warns(cl.CosmicLoopsWarning, match="Many stable loops share"):
        background(sweep)


def test_a_point_with_no_loops_is_nan(kernels):
    sweep = run(WALKS | {"harmonics": [3, 30], "cutoffs": 0.05, "batches": 3, "measure": "radiation"})
    with pytest.warns(cl.CosmicLoopsWarning, match="At harmonic = 30, cutoff = 0.05: There are no loops"):
        omega = background(sweep)
    assert omega.h2_omega.isnull().all(["cutoff", "gmu", "frequency"]).values.tolist() == [False, True]


@pytest.mark.slow
def test_guided_loops_count_by_their_weights(kernels):
    config = {"seed": 1, "harmonics": 7, "cutoffs": 0.126, "batches": 3, "batch_size": 20}
    sweep = run(config | {"sampling": "guided", "measure": "radiation"}).load()
    expected = plateau(1e-9, sweep.gamma).weighted(sweep.weight).mean().item()
    assert cl.background(sweep, 1e-9, 1e6, constant_dof=True).h2_omega.item() / expected == pytest.approx(
        1, rel=1e-3
    )
    needed = sweep[["verdict", "gamma", "spectrum_sum", "weight"]]
    xr.testing.assert_identical(background(needed).h2_omega, background(sweep).h2_omega)
    with pytest.raises(cl.CosmicLoopsError, match="needs the variable weight"):
        background(needed.drop_vars("weight"))


@pytest.mark.slow
def test_a_scan_keeps_its_parameters_even_if_they_have_our_names(kernels):
    Path("mine.py").write_text(
        "import cosmicloops as cl\n\n"
        "def draw(rng, harmonic, frequency, word):\n"
        "    return cl.turok_loop(frequency + 0.01 * rng.random(), 2.0)\n"
    )
    config = {"family": "mine:draw", "parameters": {"frequency": [0.2, 0.3], "word": "=1+1"}, "harmonics": 3}
    scan = run(config | {"cutoffs": 0.126, "batches": 2, "batch_size": 1, "measure": "radiation"})
    omega = background(scan)
    assert omega.h2_omega.dims == ("parameter_frequency", "harmonic", "cutoff", "gmu", "frequency")
    picked = background(scan, parameters={"frequency": 0.3})
    xr.testing.assert_allclose(
        picked.h2_omega, omega.h2_omega.sel(parameter_frequency=0.3), rtol=1e-9, atol=0
    )
    cl.save_background(omega, "scan.csv")
    assert set(pd.read_csv("scan.csv").word) == {"'=1+1"}


@pytest.mark.slow
def test_the_lives_of_a_sweep_against_each_life(kernels):
    config = WALKS | {"harmonics": 4, "cutoffs": 0.3, "batches": 3}
    sweep = run(config | {"measure": ["daughters", "evaporation"], "evaporation_segments": 16})
    daughters = [each for loop in loops_of(sweep, 4) for each in cl.fragment(loop, 0.3).daughters]
    with pytest.warns(cl.CosmicLoopsWarning):
        lives = [cl.evaporate(each, segments=16, progress=False) for each in daughters]
        by_evolve = {
            evolve: np.array([background(life, evolve=evolve).h2_omega for life in lives])
            for evolve in (True, False)
        }
    masses, whole = np.transpose([(each.rest_length, each.generation == 0) for each in daughters])
    for evolve, each in by_evolve.items():
        for loops, weights in (("daughters", masses), ("stable", whole)):
            found = background(sweep, loops=loops, evolve=evolve).h2_omega.values.squeeze()
            expected = np.average(each, axis=0, weights=weights)
            np.testing.assert_allclose(found, expected, rtol=0.05)
            assert found[0, -1] / expected[0, -1] == pytest.approx(1, rel=3e-3)
    rows = cl.daughters(sweep)
    expected = ((rows.rest_length / (2 * np.pi)) ** 1.5 * plateau(1e-9, rows.life_steady_gamma)).sum() / 6
    assert background(sweep, loops="cascades").h2_omega[0, 0, 0, -1] / expected == pytest.approx(1, rel=2e-3)


def test_the_command_writes_a_folder_for_each_point(stores):
    shutil.copytree(stores[1], "walks.zarr")
    grid = ["--gmu", "1e-11:1e-9", "--frequency", "1e-9:1e-7", "--constant-dof"]
    result = command("background", "walks.zarr", "--cutoff", 0.3, "--loops", "cascades", *grid)
    assert result.exit_code == 0 and "replaced by its daughters" in result.stdout
    assert result.stderr.count("Warning") == result.stderr.count("misses some of LISA") == 1
    table = pd.read_csv("walks-background/background.csv").set_index(["harmonic", "gmu", "frequency_hz"])
    expected = background(stores[1], loops="cascades", harmonic=6, cutoff=0.3).isel(gmu=0, frequency=0)
    found = table.loc[6, 1e-9, 1e-9]
    np.testing.assert_allclose(
        [found.h2_omega, found.h2_omega_error], [expected.h2_omega, expected.h2_omega_error]
    )
    files = {
        each.name
        for each in Path("walks-background/cutoff=0.3,evolve=False,harmonic=6,loops=cascades").iterdir()
    }
    assert files == {"background.png", "background.dat", "background.py"}
    assert "--harmonic 4 --cutoff 0.05" in refusal("background", "walks.zarr", "--out", "one.py", *grid)
