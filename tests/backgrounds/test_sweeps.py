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
from cosmicloops.backgrounds import ensembles
from helpers import DATA, command, refusal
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
    """The first is from version 0.3. The second is a copy that was then given each loop's own spectrum."""
    folder = tmp_path_factory.mktemp("walks")
    shutil.unpack_archive(DATA / "sums-of-spectra.zip", folder)
    newer = shutil.copytree(folder / "unweighted.zarr", folder / "walks.zarr")
    cl.run(WALKS | {"measure": "background"}, newer, workers=1, progress=False, recompute="radiation")
    return folder / "unweighted.zarr", newer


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
    parents = parts.groupby(rows.parent).sum()
    omega = background(walks, loops="cascades").sel(harmonic=6, cutoff=0.05, gmu=1e-9, frequency=1e4)
    np.testing.assert_allclose(
        [omega.h2_omega, omega.h2_omega_error], [parents.mean(), parents.sem()], rtol=2e-3
    )
    deviations = (parents - parents.mean()) / np.sqrt(20 * 19)
    np.testing.assert_allclose(omega.h2_omega_deviation[:20], deviations, atol=0.01 * parents.sem())


def over_all_frequencies(source, **options):
    return cl.background(source, 1e-10, np.logspace(-10, 3, 53), constant_dof=True, **options)


def test_a_sweep_gives_what_its_loops_give_one_by_one_in_batches_of_any_size(walks):
    config = WALKS | {"harmonics": 4, "cutoffs": 0.3, "measure": ["daughters", "radiation"]}
    whole = run(config | {"batches": 1, "batch_size": 20})
    cascades = [cl.fragment(loop, 0.3) for loop in loops_of(walks, 4)]
    daughters = [each for cascade in cascades for each in cascade.daughters]
    powers = [cl.radiation(each) for each in daughters]
    masses = np.array([each.rest_length for each in daughters])
    one_by_one = [over_all_frequencies(each).h2_omega for each in powers]
    expected = {
        "stable": np.average(one_by_one, 0, [not each.generation for each in daughters]),
        "daughters": np.average(one_by_one, 0, masses),
    }
    for loops in ("stable", "daughters", "cascades"):
        found, other = (
            over_all_frequencies(each, loops=loops, harmonic=4, cutoff=0.3) for each in (whole, walks)
        )
        assert "approximation" not in found.attrs
        if loops != "stable":
            listed = over_all_frequencies(cascades, loops=loops)
            np.testing.assert_allclose(
                [found.h2_omega, found.h2_omega_error], [listed.h2_omega, listed.h2_omega_error], rtol=1e-4
            )
        for name in ("h2_omega", "h2_omega_error"):
            np.testing.assert_allclose(found[name], other[name], rtol=1e-4)
        if loops in expected:
            np.testing.assert_allclose(found.h2_omega, expected[loops], rtol=0.005)
    weighted = over_all_frequencies(powers, weights=masses)
    np.testing.assert_allclose(weighted.h2_omega, expected["daughters"], rtol=0.005)


def test_a_sweep_that_is_read_in_parts_gives_the_same(walks, monkeypatch):
    walks = walks.sel(harmonic=6, cutoff=0.3)
    rows = cl.daughters(walks).query("batch > 4 and speed > 0.4")
    options = [{"loops": "daughters"}, {"loops": "cascades"}, {"loops": "cascades", "rows": rows}]
    whole = [background(walks, **each) for each in options]
    monkeypatch.setattr(ensembles, "_VALUES_AT_ONCE", 1000)
    for each, expected in zip(options, whole, strict=True):
        parts = background(walks, **each)
        np.testing.assert_allclose(parts.h2_omega, expected.h2_omega, rtol=2e-3)
        np.testing.assert_allclose(parts.h2_omega_error, expected.h2_omega_error, rtol=0.02)
        assert parts.n_loops.equals(expected.n_loops)


def test_the_background_of_chosen_daughters(walks):
    point = walks.sel(harmonic=6, cutoff=0.05)
    rows = cl.daughters(walks)
    is_fast = rows.speed > 0.5
    fast = rows[is_fast].query("harmonic == 6 and cutoff == 0.05")
    found = background(point, rows=rows[is_fast])
    daughters = [
        cl.sweep_loop(point, 6, row.batch, row.loop, daughter=row.daughter) for row in fast.itertuples()
    ]
    expected = background([cl.radiation(each) for each in daughters], weights=fast.rest_length)
    assert found.n_loops == len(fast) and "that were chosen" in found.weighting
    np.testing.assert_allclose(found.h2_omega, expected.h2_omega, rtol=1e-4)

    # On the plateau, the error is that of a ratio of sums over parents.
    parents = fast.assign(omega=fast.rest_length * plateau(1e-9, fast.gamma)).groupby("parent").sum()
    others = (parents.omega.sum() - parents.omega) / (parents.rest_length.sum() - parents.rest_length)
    assert found.h2_omega_error[0, -1] / (others.std(ddof=0) * np.sqrt(len(others) - 1)) == pytest.approx(
        1, rel=0.01
    )

    parts = [background(point, loops="cascades", rows=rows[each]).h2_omega for each in (is_fast, ~is_fast)]
    np.testing.assert_allclose(sum(parts), background(point, loops="cascades").h2_omega, rtol=2e-3)
    twice = background(point, loops="cascades", rows=pd.concat([fast, fast])).h2_omega
    np.testing.assert_allclose(twice, 2 * parts[0], rtol=1e-9)


def test_rows_that_cannot_be_used_are_refused(stores, walks):
    rows = cl.daughters(walks)
    for source, options, message in [
        (walks, {"rows": rows, "loops": "stable"}, "rows chooses daughters"),
        (stores[0], {"rows": rows}, "recompute='radiation'"),
        (walks, {"rows": rows.speed > 0.5}, "not a table"),
        (walks, {"rows": rows[:0]}, "is empty"),
        (walks, {"rows": rows.drop(columns="daughter")}, "lacks values of daughter"),
        (walks, {"rows": rows.drop(columns="cutoff")}, "no column cutoff"),
        (walks, {"rows": rows.assign(loop=1 - rows.loop)}, "not daughters of this sweep"),
        (walks, {"rows": rows.assign(harmonic=5)}, "no such loops"),
        (walks, {"weights": [1, 2]}, "weights are for a list"),
        (cl.PowerLaw(), {"rows": rows}, "choose from a sweep"),
    ]:
        with pytest.raises(cl.CosmicLoopsError, match=message):
            background(source, **options)


def test_stable_loops_can_be_chosen_with_where(walks):
    point = walks.sel(harmonic=4, cutoff=0.3)
    is_weak = point.gamma < point.gamma.median()
    found = background(point[["verdict", "gamma", "spectrum"]].where(is_weak), loops="stable")
    assert found.n_loops == is_weak.sum()
    assert found.h2_omega[0, -1] / plateau(1e-9, point.gamma.where(is_weak)).mean() == pytest.approx(
        1, rel=1e-3
    )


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
    assert cl.load(stores[0]).format_version == 2 and walks.format_version == 4
    with pytest.warns(cl.CosmicLoopsWarning, match="again with recompute=.radiation."):
        older = background(stores[0])
    newer = background(walks)
    np.testing.assert_allclose(older.h2_omega[..., 0, -1], newer.h2_omega[..., 0, -1], rtol=1e-3)
    assert "count every daughter alike" in older.caveats and "by its rest mass" in newer.weighting


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("unweighted", [[5.27137743, 0.16835325], [6.30662590, 0.10310501], [4.49396724, 0.18562463]]),
        ("weighted", [[5.27137743, 0.16835325], [6.06685251, 0.13397248], [4.19926733, 0.13512970]]),
    ],
)
@pytest.mark.filterwarnings("ignore:This sweep's spectra")
def test_a_released_store_gives_the_backgrounds_and_errors_that_it_gave(stores, name, expected):
    for loops, values in zip(("stable", "daughters", "cascades"), expected, strict=True):
        store = stores[0].with_name(f"{name}.zarr")
        omega = cl.background(store, 1e-10, 1e-9, loops=loops, harmonic=4, cutoff=0.3)
        np.testing.assert_allclose(
            [1e10 * omega.h2_omega.item(), 1e10 * omega.h2_omega_error.item()], values, rtol=1e-6
        )
        assert "the mean shape" in omega.approximation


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


def test_sums_over_large_batches_of_stable_loops_have_a_warning(kernels):
    sweep = run(
        WALKS | {"harmonics": 3, "cutoffs": 0.3, "batches": 1, "batch_size": 12, "measure": "radiation"}
    )
    with pytest.warns(cl.CosmicLoopsWarning, match="Many stable loops share"):
        background(sweep.drop_vars("spectrum"))
    assert "Many stable" not in background(sweep).caveats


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
    needed = sweep[["verdict", "gamma", "spectrum", "weight"]]
    xr.testing.assert_identical(background(needed).h2_omega, background(sweep).h2_omega)
    with pytest.raises(cl.CosmicLoopsError, match="variable weight is needed"):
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
            np.testing.assert_allclose(found, expected, rtol=0.005)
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
