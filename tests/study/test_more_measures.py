"""Shapes, users' measures of daughters, tables of cusps, and computing a measure again."""

import runpy
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import cosmicloops as cl
from helpers import ROOT, SMALL, assert_same_results, command, refusal, snapshot, write_yaml

TINY = SMALL | {"harmonics": [3, 7], "batches": 2, "batch_size": 4}

pytestmark = pytest.mark.usefixtures("kernels")


def size(loop):
    return loop.axes[0] if loop.length > 0.5 else np.nan


def test_shapes_and_a_users_measure_of_loops_and_their_daughters():
    config = TINY | {"measure": ["shape", size], "measure_daughters": size}
    cl.run(TINY | {"cutoffs": 0.126, "batches": 1, "measure": "daughters"}, workers=1)
    ds = cl.run(config, workers=1).load()
    table = cl.daughters(ds)
    loop, place = cl.sweep_loop(ds, 7, 1, 2), {"harmonic": 7, "batch": 1, "loop": 2}
    stored = ds[
        [f"angular_momentum_{axis}" for axis in "xyz"] + ["axis_long", "axis_middle", "axis_short"]
    ].sel(place)
    np.testing.assert_allclose(stored.to_array(), [*loop.angular_momentum, *loop.axes])
    rows = table.query("harmonic == 7 and parent == 6 and cutoff == 0.084")
    expected = [
        (each.rest_length, np.linalg.norm(each.angular_momentum), size(each))
        for each in cl.fragment(loop, 0.084).daughters
    ]
    assert len(expected) > 2
    np.testing.assert_allclose(rows[["rest_length", "angular_momentum", "size"]], expected, rtol=1e-9)
    assert table["size"].isna().any()
    means = table.groupby(["harmonic", "cutoff"])[["size", "axis_short"]].mean().to_xarray()
    np.testing.assert_allclose([ds.mean_daughter_size, ds.mean_daughter_axis_short], means.to_array())
    np.testing.assert_allclose(
        ds.mean_axis_long_stable, ds.axis_long.where(ds.verdict == 1).mean(["batch", "loop"])
    )
    assert "mean_daughter_size" in cl.report(ds) and Path("sweep-report/mean_axis_short.png").exists()
    assert ds.attrs["format_version"] == 3


@pytest.mark.slow
def test_names_that_the_new_measure_uses_are_still_free_without_it():
    def shape(loop):
        return {"angular_momentum": 1.0, "length": 2.0, "axis_long": 3.0}

    ds = cl.run(TINY | {"measure": shape}, workers=1).load()
    assert (ds.length == 2).all() and ds.attrs["format_version"] == 2
    xr.open_zarr("sweep.zarr").drop_attrs().to_zarr("bare.zarr", zarr_format=2)
    assert cl.run(TINY | {"measure": shape}, "bare.zarr", workers=1).equals(ds)


@pytest.mark.slow
def test_a_dict_names_lambdas_and_partials_and_an_edited_one_is_computed_again():
    def scaled(loop, factor):
        return factor * loop.a[0, 0, 0]

    def config(offset):
        own = {
            "double": partial(scaled, factor=2),
            "triple": partial(scaled, factor=3),
            "shifted": lambda loop: offset,
        }
        return TINY | {"measure": ["cusps", own]}

    first = cl.run(config(1), workers=1).load()
    np.testing.assert_allclose(first.triple, 1.5 * first.double)
    with pytest.raises(cl.CosmicLoopsError, match="afresh with recompute='shifted'"):
        cl.run(config(2))
    second = cl.run(config(2), workers=1, recompute="shifted")
    assert (second.shifted == 2).all() and second.double.equals(first.double)


@pytest.mark.slow
def test_recomputing_touches_only_that_measure_and_may_change_its_names():
    code = (
        "def tall(loop):\n    open('calls', 'a').write('x')\n    return 1\n\ndef wide(loop):\n    return {}\n"
    )
    Path("mine.py").write_text(code.format("{'x': 1, 'y': 2}"))
    config = write_yaml("sweep.yaml", TINY | {"batch_size": 200, "measure": ["mine:tall", "mine:wide"]})
    cl.run(config, workers=1)
    before = snapshot("sweep.zarr")
    Path("mine.py").write_text(code.format("1 / 0"))
    assert "ZeroDivisionError" in refusal("run", config, "--recompute", "wide")
    assert "which has tall, wide" in refusal("run", config, "--recompute", "wid")
    Path("mine.py").write_text(code.format("{'x': 5, 'z': loop.a[0, 0, 0]}"))
    assert "--recompute wide" in refusal("run", config)
    assert "800 still to test or measure" in command("run", config, "--recompute", "wide", "--dry-run").stdout
    assert snapshot("sweep.zarr") == before
    Path("calls").unlink()
    again = cl.run(config, workers=1, recompute="mine:wide")
    assert len(Path("calls").read_text()) < 600  # Those are the checks on it, and the store has 800 loops.
    assert_same_results(again, cl.run(config, "fresh.zarr", workers=1))
    assert "y" not in xr.open_zarr("sweep.zarr")


def test_the_cusps_of_a_sweep(small, store):
    table = cl.cusps(small.sel(harmonic=[3, 9]).isel(batch=[1]))
    rows, loop = table.query("harmonic == 9 and loop == 7"), cl.sweep_loop(small, 9, 1, 7)
    assert len(rows) == len(cl.find_cusps(loop)) and table.groupby(["harmonic", "loop"]).ngroups == 100
    np.testing.assert_allclose(
        loop.string_velocity(rows.sigma, rows.t), rows.filter(like="direction"), atol=1e-8
    )
    step, u, v = 1e-5, rows.sigma - rows.t, rows.sigma + rows.t
    a, b = (
        np.linalg.norm(half(s + step) - half(s - step), axis=1) / (2 * step)
        for half, s in [(loop.a_prime, u), (loop.b_prime, v)]
    )
    np.testing.assert_allclose(rows.sharpness, np.sqrt(a * b), rtol=1e-7)
    stable = cl.cusps(small.sel(harmonic=9), stable=True)
    assert sorted({*zip(stable.harmonic, stable.batch, stable.loop, strict=True)}) == cl.stable_loops(
        small, harmonic=9
    )
    cl.run(SMALL | {"seed": 6}, "other.zarr")
    pooled = cl.cusps(cl.load("other.zarr", store).sel(harmonic=9, batch=5, loop=7))
    np.testing.assert_array_equal(pooled.sharpness, rows.sharpness)


@pytest.mark.slow
def test_tables_of_a_scan_have_its_parameters():
    config = TINY | {"family": "scherrer_press", "harmonics": 2, "segments": [20, 40], "measure": "daughters"}
    ds = cl.run(config, workers=1)
    table = cl.daughters(ds)
    np.testing.assert_allclose(
        table.groupby(["parameter_segments", "cutoff", "parent"]).length.sum(), 2 * np.pi
    )
    assert table.parameter_segments.unique().tolist() == cl.cusps(ds).segments.unique().tolist() == [20, 40]


@pytest.mark.slow
def test_the_examples_on_shapes_and_sharpness():
    """A rectangle is the limit that the first example measures against, and a sharpness grows with N."""
    rectangle = cl.polygon_loop([[1, 0, 0], [-1, 0, 0]], [[0, 1, 0], [0, -1, 0]]).boosted([0.3, 0.2, 0.4])
    shapes = runpy.run_path(ROOT / "examples" / "daughter_shapes.py")
    assert shapes["lines"](rectangle) == pytest.approx({"straightness": 1, "angle": 90})
    script = [sys.executable, ROOT / "examples" / "cusp_sharpness.py", "20"]
    rows = subprocess.check_output(script, text=True).splitlines()[2:]
    medians = [float(row.split("|")[4].split("±")[0]) for row in rows]
    assert len(medians) == 12 and medians[5] > 3 * medians[0] and Path("cusp-sharpness.png").exists()


@pytest.mark.slow
def test_a_change_that_touches_only_small_daughters_is_noticed():
    def is_small(loop):
        return loop.length < float(Path("limit").read_text())

    Path("limit").write_text("0.3")
    cl.run(TINY | {"measure_daughters": is_small}, workers=1)
    assert cl.run(TINY | {"measure_daughters": is_small, "batches": 3}, workers=1).attrs["complete"]
    Path("limit").write_text("0.1")
    with pytest.raises(cl.CosmicLoopsError, match="no longer gives what it gave this store for loop"):
        cl.run(TINY | {"measure_daughters": is_small, "batches": 4})


def test_the_daughters_of_a_selection_by_verdict():
    ds = cl.run(TINY | {"measure": "daughters"}, workers=1)
    chosen, whole = cl.daughters(ds.where(ds.verdict == cl.Verdict.INTERSECTING)), cl.daughters(ds)
    assert 0 < len(chosen) < len(whole)
    np.testing.assert_array_equal(chosen.length, whole.query("generation > 0").length)


def radii(loop):
    return {"radii": loop.axes, "corner": [[loop.length, 1], [2, np.nan]], "longest": loop.axes[0]}


def test_a_users_function_may_return_arrays():
    config = TINY | {"measure": ["shape", radii], "measure_daughters": radii}
    cl.run(config | {"batches": 1, "cutoffs": 0.126}, workers=1)
    ds = cl.run(config, workers=1).load()
    assert ds.format_version == 4
    assert ds.corner.dims == ("harmonic", "batch", "loop", "corner_index_0", "corner_index_1")
    for place, axis in enumerate(("axis_long", "axis_middle", "axis_short")):
        for name in ("{}", "mean_{}", "mean_{}_error", "mean_{}_stable_error"):
            np.testing.assert_allclose(
                ds[name.format("radii")][..., place], ds[name.format(axis)], atol=1e-12
            )
        for name in ("daughter_{}", "mean_daughter_{}", "mean_daughter_{}_error"):
            np.testing.assert_allclose(
                ds[name.format("radii")][..., place], ds[name.format(axis)], atol=1e-12
            )
    np.testing.assert_allclose(ds.mean_corner[0], [[2 * np.pi, 1], [2, np.nan]])
    rows = cl.daughters(ds)
    np.testing.assert_allclose(rows[["radii_2", "corner_0_0"]], rows[["axis_short", "length"]])
    table = cl.tabulate(cl.sweep_loop(ds, 7, 1, 2), measure=radii, workers=1)
    np.testing.assert_allclose(
        table[["radii_0", "radii_1", "radii_2"]].iloc[0], ds.radii.sel(harmonic=7, batch=1, loop=2)
    )
    assert "Mean longest" in cl.report(ds, out="report")
    assert {"mean_radii.csv", "mean_daughter_radii.csv"} <= {each.name for each in Path("report").iterdir()}


def test_an_array_of_the_stable_loops_is_checked_against_the_store():
    Path("order").write_text("1")

    def turned(loop):
        return loop.axes[:: int(Path("order").read_text())]

    config = TINY | {"measure_stable": turned}
    ds = cl.run(config, workers=1)
    np.testing.assert_array_equal(ds.turned.notnull().all("turned_index"), ds.verdict == 1)
    assert cl.run(config | {"batches": 3}, workers=1).mean_turned_stable_count.sum() > ds.n_stable.sum()
    Path("order").write_text("-1")
    with pytest.raises(cl.CosmicLoopsError, match="no longer gives what it gave"):
        cl.run(config | {"batches": 4}, workers=1)


def test_an_element_of_an_array_may_not_hide_another_column():
    def clash(loop):
        return {"p": np.ones(2), "p_0": 7.0}

    with pytest.raises(cl.CosmicLoopsError, match="two columns p_0"):
        cl.run(TINY | {"measure_daughters": clash}, workers=1)
