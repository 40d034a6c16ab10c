"""Scans. The truth for each point is a plain sweep that holds the parameters at its values."""

import json
import shutil
from functools import wraps
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cosmicloops as cl
from cosmicloops.study.config import Config
from helpers import SMALL, assert_same_results, command, figures, refusal, snapshot, write_yaml

TUROK = {"seed": 3, "family": "turok", "cutoffs": [0.126], "batches": 2, "batch_size": 100}
ODD = SMALL | {
    "harmonics": [3, 5],
    "batches": 2,
    "parameters": {"b_harmonic": [1, 3]},
    "angles": ["isotropic", "flat"],
}
MINE = """
import cosmicloops as cl

def draw(rng, harmonic, width, tilt=0.0, segments="unused"):
    phi = tilt + width * rng.uniform(-1, 1)
    return cl.turok_loop(rng.uniform(), phi), {"phi": phi}

def height(loop):
    return loop.b[0, 1, 2]
"""
USERS = TUROK | {"family": "mine:draw", "harmonics": 3, "batch_size": 10, "measure": "mine:height"}

pytestmark = pytest.mark.usefixtures("kernels")


def alphas(values, **keys):
    return TUROK | {"parameters": {"alpha": values}} | keys


@pytest.fixture(scope="module")
def odd(tmp_path_factory, kernels):
    return cl.run(ODD, tmp_path_factory.mktemp("scan") / "odd.zarr")


def path_of(dataset):
    return json.loads(dataset.attrs["source"])[0]


def test_each_point_is_the_plain_sweep_with_those_values(odd):
    assert odd.p_stable.dims == ("angles", "b_harmonic", "harmonic", "cutoff")
    for angles, size in [("flat", 1), ("isotropic", 3)]:
        plain = cl.run(ODD | {"angles": angles, "parameters": {"b_harmonic": size}}, f"{angles}.zarr")
        assert odd.sel(angles=angles, b_harmonic=size, drop=True).equals(plain)


@pytest.mark.filterwarnings("error")
def test_plain_xarray_opens_it(odd):
    tree = xr.open_datatree(path_of(odd), engine="zarr")
    assert len(tree.children) == 4
    np.testing.assert_array_equal(
        tree["angles=flat,b_harmonic=3"].verdict, odd.verdict.sel(angles="flat", b_harmonic=3)
    )


def assert_xarray_sees_what_is_there(path):
    seen = xr.open_datatree(path, engine="zarr", consolidated=True)
    assert seen.identical(xr.open_datatree(path, engine="zarr", consolidated=False))
    return seen


def test_running_again_shows_xarray_a_point_that_was_moved_in_or_deleted():
    config = alphas([0.1, 0.5], batch_size=5)
    cl.run(config)
    cl.run(alphas(0.7, batch_size=5), "plain.zarr")
    Path("plain.zarr").rename("sweep.zarr/alpha=0.7")
    cl.run(config)
    assert len(assert_xarray_sees_what_is_there("sweep.zarr").children) == 3
    shutil.rmtree("sweep.zarr/alpha=0.7")
    cl.run(config)
    assert len(assert_xarray_sees_what_is_there("sweep.zarr").children) == 2


@pytest.mark.parametrize("change", [{"batches": 3}, {"cutoffs": [0.01, 0.126]}, {"measure": "cusps"}])
def test_xarray_sees_at_once_a_point_that_was_run_alone(change):
    cl.run(alphas([0.1, 0.5], batch_size=5))
    alone = cl.run(alphas(0.5, batch_size=5) | change, "sweep.zarr/alpha=0.5")
    point = assert_xarray_sees_what_is_there("sweep.zarr")["alpha=0.5"]
    assert set(point.data_vars) <= set(alone.data_vars)
    assert ("mean_cusps" in point) == ("measure" in change)
    np.testing.assert_array_equal(point.verdict, alone.verdict)


@pytest.mark.filterwarnings(
    "error::cosmicloops.CosmicLoopsWarning", "ignore::UserWarning:zarr", "ignore:.*V3"
)
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_copy_of_the_tree_is_sound_and_is_left_as_it_is(odd, zarr_format):
    tree = xr.open_datatree(path_of(odd), engine="zarr")
    if zarr_format == 3:
        tree = tree.map_over_datasets(xr.Dataset.drop_encoding)
    tree.to_zarr("sweep.zarr", zarr_format=zarr_format)
    before = snapshot("sweep.zarr")
    status = cl.status("sweep.zarr")
    assert status.complete and not status.damage
    assert cl.run(ODD).equals(odd)
    assert snapshot("sweep.zarr") == before


def test_a_copy_of_a_plain_sweep_needs_no_consolidated_metadata(odd):
    point = xr.open_zarr(Path(path_of(odd), "angles=flat,b_harmonic=1"))
    point.to_zarr("copy.zarr", zarr_format=2, consolidated=False)
    assert not cl.status("copy.zarr").damage


def test_turoks_parameters_are_held_and_a_single_value_is_recorded():
    ds = cl.run(TUROK | {"parameters": {"alpha": [0.2, 0.7], "phi": 2.0}, "batches": 1, "batch_size": 1})
    assert ds.phi.item() == 2.0 and ds.phi.ndim == 0
    np.testing.assert_array_equal(cl.sweep_loop(ds.sel(alpha=0.7), 3, 0, 0).a, cl.turok_loop(0.7, 2.0).a)
    np.testing.assert_array_equal(
        cl.sweep_loop(ds, 3, 0, 0, parameters={"alpha": 0.2}).b, cl.turok_loop(0.2, 2.0).b
    )
    free = cl.run(alphas([0.2, 0.7]), "free.zarr")
    first, second = (cl.sweep_loop(free.sel(alpha=value), 3, 1, 7) for value in (0.2, 0.7))
    assert np.array_equal(first.b, second.b)  # The points share their random numbers.
    with pytest.warns(cl.CosmicLoopsWarning, match="all its loops are the same"):
        cl.run(TUROK | {"parameters": {"alpha": 0.2, "phi": 2.0}}, "same.zarr")


def test_a_scan_that_grows_in_every_way_equals_a_fresh_one():
    whole = alphas(
        [0.1, 0.3, 0.5, 0.9], cutoffs=[0.01, 0.126], measure=["cusps", "daughters"], batches=3, batch_size=5
    )
    cl.run(alphas([0.5, 0.1], batch_size=5))
    cl.run(whole | {"parameters": {"alpha": 0.9}})
    grown = cl.run(alphas([0.3], batch_size=5, batches=3))
    assert grown.n_loops.sel(cutoff=0.01).values.ravel().tolist() == [10, 15, 10, 15]
    assert grown.mean_cusps.notnull().all() and grown.attrs["complete"]
    assert_same_results(cl.run(whole), cl.run(whole, "fresh.zarr"))
    before = snapshot("sweep.zarr")
    cl.run(whole | {"parameters": {"alpha": [0.3, 0.1]}})
    assert snapshot("sweep.zarr") == before


def test_each_point_stops_at_its_own_relative_error():
    config = SMALL | {
        "harmonics": 9,
        "b_harmonic": [1, 9],
        "batches": 1,
        "relative_error": 0.1,
        "max_batches": 50,
    }
    ds = cl.run(config).sel(cutoff=0.084, harmonic=9)
    assert ds.n_loops[0] < ds.n_loops[1] and (ds.p_stable_error <= 0.1 * ds.p_stable).all()
    assert ds.n_loops[1] == cl.run(config | {"b_harmonic": 9}, "plain.zarr").n_loops[0, 0]


def test_scans_pool_over_seeds_and_values():
    first, second = cl.run(alphas([0.2, 0.5]), "a.zarr"), cl.run(alphas([0.5, 0.8], seed=4), "b.zarr")
    both = cl.load("a.zarr", "b.zarr")
    assert both.n_loops.values.ravel().tolist() == [200, 400, 200] and both.attrs["complete"]
    assert both.n_stable.sel(alpha=0.5) == first.n_stable.sel(alpha=0.5) + second.n_stable.sel(alpha=0.5)
    assert np.array_equal(both.verdict.sel(alpha=0.8, batch=[2, 3]), second.verdict.sel(alpha=0.8))
    assert np.array_equal(
        cl.sweep_loop(both.sel(alpha=0.8), 3, 3, 1).b, cl.sweep_loop(second.sel(alpha=0.8), 3, 1, 1).b
    )
    cl.run(TUROK | {"parameters": {"phi": [1, 2]}}, "other.zarr")
    assert "scans other parameters" in refusal("report", "a.zarr", "other.zarr")
    assert "only with other scans" in refusal("report", "a.zarr", "b.zarr/alpha=0.5")


def test_a_lost_point_is_reported_and_mended(odd):
    shutil.copytree(path_of(odd), "sweep.zarr")
    shutil.rmtree("sweep.zarr/angles=flat,b_harmonic=1")
    Path("sweep.zarr/angles=flat,b_harmonic=3/verdict/0.0.0.0").write_bytes(b"junk")
    status = cl.status("sweep.zarr")
    assert (status.complete, status.batches_done, status.batches_planned) == (False, 10, 16)
    assert status.damage == ("angles=flat,b_harmonic=3/verdict/0.0.0.0",)
    with pytest.warns(cl.CosmicLoopsWarning) as caught:
        assert cl.load("sweep.zarr").n_loops.sel(angles="flat", b_harmonic=1).sum() == 0
    assert "partial" in str(caught[0].message) and "damaged" in str(caught[1].message)
    assert "Loops:       300 still to test" in cl.dry_run(ODD)
    assert cl.run(ODD).equals(odd) and cl.status("sweep.zarr").complete


@pytest.mark.slow
def test_a_plain_store_can_become_a_point_of_a_scan():
    cl.run(alphas(0.5), "old.zarr")
    assert "NEW.zarr/alpha=0.5" in refusal("run", write_yaml("old.yaml", alphas([0.5, 0.6])))
    Path("sweep.zarr").mkdir()
    Path("old.zarr").rename("sweep.zarr/alpha=0.6")
    with pytest.raises(cl.CosmicLoopsError, match=r"Rename it alpha=0\.5"):
        cl.run(alphas([0.5, 0.6]))
    before = snapshot(Path("sweep.zarr/alpha=0.6").rename("sweep.zarr/alpha=0.5"))
    assert cl.run(alphas([0.5, 0.6])).n_loops.sum() == 400
    assert snapshot("sweep.zarr/alpha=0.5") == before


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"seed": 1}, "setting seed is 5 and not 1"),
        ({"parameters": {}}, "holds a scan over angles and b_harmonic"),
        ({"family": "general"}, "setting family"),
    ],
)
def test_another_scan_is_refused_untouched(odd, changes, cause):
    before = snapshot(path_of(odd))
    assert cause in refusal("run", write_yaml("other.yaml", ODD | changes), "--store", path_of(odd))
    assert snapshot(path_of(odd)) == before


def test_inspect_takes_a_point(odd):
    place = [
        "inspect",
        path_of(odd),
        "--harmonic",
        5,
        "--batch",
        1,
        "--index",
        3,
        "--parameter",
        "angles=flat",
    ]
    assert "pick a value of b_harmonic" in refusal(*place)
    assert "no b_harmonic '5'; it has 1, 3" in refusal(*place, "--parameter", "b_harmonic=5")
    verdict = cl.Verdict(
        odd.verdict.sel(angles="flat", b_harmonic=1, harmonic=5, batch=1, loop=3, cutoff=0.126).values
    )
    assert f"5/1 loop: {verdict}" in command(*place, "--parameter", "b_harmonic=1.0").stdout


def test_the_report_has_each_point_a_curve_for_each_parameter_and_a_map(odd):
    assert "800 loops at 4 points" in cl.report(odd, out="out")
    table = pd.read_csv("out/summary.csv").set_index(["angles", "b_harmonic", "harmonic", "cutoff"])
    assert table.n_stable.to_xarray().equals(odd.n_stable)
    drawn = figures(odd)
    assert set(drawn) == {"p_stable_against_angles", "p_stable_against_b_harmonic", "p_stable_map"}
    expected = odd.p_stable.sel(cutoff=0.126, harmonic=3)
    np.testing.assert_array_equal(drawn["p_stable_map"].axes[0].images[0].get_array(), expected.T)
    curve = drawn["p_stable_against_b_harmonic"].axes[0].containers[0].lines[0]
    np.testing.assert_array_equal(curve.get_ydata(), expected.sel(angles="flat"))
    with pytest.raises(cl.CosmicLoopsError, match="whole dataset"):
        cl.report(odd.sel(angles="flat"))


def test_a_users_family_gets_its_parameters_and_stores_what_it_drew():
    Path("mine.py").write_text(MINE)
    config = USERS | {"parameters": {"width": [0.1, 1], "tilt": 2.0, "segments": ["=1+1", "$a$"]}}
    assert "4 points" in command("run", write_yaml("sweep.yaml", config), "--workers", 1).stdout
    ds = cl.load("sweep.zarr").load()
    np.testing.assert_allclose(ds.height, np.sin(ds.phi))
    np.testing.assert_allclose(10 * (ds.phi.sel(width=0.1) - 2), ds.phi.sel(width=1) - 2)
    np.testing.assert_allclose(ds.mean_phi, ds.phi.mean(["batch", "loop"]))
    assert set(pd.read_csv("sweep-report/summary.csv").segments) == {"'=1+1", "$a$"}
    point = ds.sel(width=1, segments="$a$")
    assert cl.sweep_loop(point, 3, 1, 4, family="mine:draw").b[0, 1, 2] == point.height[0, 1, 4]


@pytest.mark.slow
def test_a_users_scan_guards_its_code_and_gains_values():
    Path("mine.py").write_text(MINE)
    cl.run(USERS | {"parameters": {"width": [1]}}, workers=1)
    Path("mine.py").write_text(MINE.replace("width * rng", "2 * width * rng"))
    before = snapshot("sweep.zarr")
    with pytest.raises(cl.CosmicLoopsError, match="no longer gives"):
        cl.run(USERS | {"parameters": {"width": [2]}})
    assert snapshot("sweep.zarr") == before
    Path("mine.py").write_text(MINE.replace("return loop.b", "return -loop.b"))
    ds = cl.run(USERS | {"parameters": {"width": [2.5]}}, workers=1, recompute="height")
    assert ds.width.values.tolist() == [1, 2.5]
    np.testing.assert_allclose(ds.height, -np.sin(ds.phi))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"widht": [1, 2]}, "unknown parameter 'widht'; did you mean 'width'?"),
        ({"tilt": [1, 2]}, "needs a value for width"),
    ],
)
def test_a_misspelt_parameter_of_a_users_family_starts_nothing(parameters, cause):
    Path("mine.py").write_text(MINE)
    assert cause in refusal("run", write_yaml("sweep.yaml", USERS | {"parameters": parameters}))
    assert not Path("sweep.zarr").exists()


def read(text, family="mine:draw"):
    Path("typed.yaml").write_text(
        f"family: {family}\nharmonics: 3\ncutoffs: 0.1\nbatches: 1\nparameters:\n  {text}\n"
    )
    return Config.read("typed.yaml")


@pytest.mark.parametrize(
    ("typed", "values"),
    [
        ("[2, 010, 1e-3]", (0.001, 2, 10)),
        ("[1,2,3]", (1, 2, 3)),
        ("{start: 0, stop: 0.3, step: 0.1}", (0.0, 0.1, 0.2, 0.3)),
        ("{start: -1, stop: 1, num: 5}", (-1.0, -0.5, 0.0, 0.5, 1.0)),
        ("[{start: 1, stop: 3}, 10]", (1, 2, 3, 10)),
        ("[no, '3', 1e]", ("1e", "3", "no")),
        ("[true, False]", (False, True)),
    ],
)
def test_values_as_they_are_typed(typed, values):
    config = read(f"x: {typed}")
    assert repr(config.axes["x"]) == repr(values)
    assert Config.read(json.loads(config.model_dump_json())).axes == config.axes


@pytest.mark.parametrize(
    ("typed", "family", "cause"),
    [
        ("alfa: [0.1]", "turok", "did you mean 'alpha'"),
        ("alpha: [0.1, 1.5]", "turok", "alpha: should be less than or equal to 1"),
        ("b_harmonic: [3, 4]", "odd_harmonic", "4 is even"),
        ("x: 0,5", "mine:draw", "write decimals with a point"),
        ("x: [0,5, 1,5]", "mine:draw", "decimal comma"),
        ("x: [1, two]", "mine:draw", "all numbers or all words"),
        ("x: [a, A]", "mine:draw", "upper and lower case"),
        ("x: []", "mine:draw", "from 1 to 2,000 values"),
        ("x: [[1, 2]]", "mine:draw", "cannot be a value"),
        ("x: {start: 0, stop: 0.5}", "mine:draw", "needs a step"),
        ("x: {start: 0, stop: 1, step: 1e-12}", "mine:draw", "give from 1 to 2,000"),
        (
            "x: {start: 1, stop: 50}\n  y: {start: 1, stop: 41}",
            "mine:draw",
            "2,050 points, and the limit is 2,000",
        ),
    ],
)
def test_bad_values_are_refused_with_the_cause(typed, family, cause):
    with pytest.raises(cl.CosmicLoopsError, match=cause):
        read(typed, family)


def test_a_value_that_differs_only_by_rounding_is_the_stored_point():
    cl.run(alphas([0.1 + 0.2], batch_size=1))
    assert cl.run(alphas([0.3, 0.4], batch_size=1)).alpha.values.tolist() == [0.1 + 0.2, 0.4]


@pytest.mark.slow
def test_a_users_scan_names_a_point_that_was_never_run_and_numbers_that_vary_with_the_harmonic():
    Path("mine.py").write_text(MINE)
    for value in (1, 2):
        ds = cl.run(USERS | {"parameters": {"width": [value], "tilt": [value]}}, workers=1)
    with pytest.raises(cl.CosmicLoopsError, match="has not been run for"):
        cl.sweep_loop(ds.sel(width=1, tilt=2), 3, 0, 0, family="mine:draw")
    Path("mine.py").write_text(MINE.replace('"phi"', 'f"phi{harmonic}"'))
    config = write_yaml("other.yaml", USERS | {"harmonics": [3, 5], "parameters": {"width": 1}})
    assert "same names for every loop: phi3" in refusal("run", config) and not Path("other.zarr").exists()


@pytest.mark.slow
def test_a_decorator_may_supply_an_argument_of_a_family():
    def with_phi(function):
        return wraps(function)(lambda rng, harmonic: function(rng, harmonic, 2.0))

    @with_phi
    def draw(rng, harmonic, phi):
        return cl.turok_loop(rng.random(), phi)

    ds = cl.run(TUROK | {"family": draw, "harmonics": 3, "batch_size": 2}, workers=1)
    assert cl.sweep_loop(ds, 3, 0, 0).b[0, 1, 2] == np.sin(2.0)


def test_the_status_of_a_scan_is_the_same_when_processes_share_its_points(monkeypatch):
    cl.run({"harmonics": 7, "cutoffs": 0.126, "batches": 1, "batch_size": 5, "b_harmonic": [1, 3, 5, 7]})
    Path("sweep.zarr/b_harmonic=1/p_stable/0.0").write_bytes(b"")
    Path("sweep.zarr/b_harmonic=7/verdict/0.0.0.0").unlink()
    alone = cl.status("sweep.zarr")
    assert alone.damage == ("b_harmonic=1/p_stable", "b_harmonic=7/verdict/0.0.0.0")
    monkeypatch.setattr("cosmicloops.commands.status._POINTS_FOR_A_PROCESS", 1)
    monkeypatch.setattr("cosmicloops.clusters.children._usable_cores", lambda: 2)
    assert cl.status("sweep.zarr") == alone
    Path("sweep.zarr/b_harmonic=7").rename("sweep.zarr/b_harmonic=9")
    with pytest.raises(cl.CosmicLoopsError, match="Rename it b_harmonic=7"):
        cl.status("sweep.zarr")
