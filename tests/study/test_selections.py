"""Odd selections from a sweep. Each must give what the plain selection gives, or be refused with a cause."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cosmicloops as cl
from cosmicloops.reporting.scan import tables
from helpers import random_polygons

pytestmark = pytest.mark.filterwarnings("ignore:.*(error is|There are no loops|Many stable)")

SCAN = {
    "seed": 2,
    "family": "scherrer_press",
    "parameters": {"segments": [6, 8]},
    "harmonics": [2, 3],
    "cutoffs": [0.05, 0.3],
    "batches": 3,
    "batch_size": 2,
    "measure": ["cusps", "background"],
}
TABLES = [cl.daughters, cl.cusps]


@pytest.fixture(scope="module")
def scan(tmp_path_factory, kernels):
    return cl.run(SCAN, tmp_path_factory.mktemp("scan") / "scan.zarr", progress=False).load()


def background(dataset, **options):
    return cl.background(dataset, 1e-10, [1e-9, 1.0], constant_dof=True, **options).h2_omega


@pytest.mark.parametrize("table_of", TABLES)
def test_a_parameter_that_is_selected_twice_gives_its_rows_twice(scan, table_of):
    once = table_of(scan.sel(segments=[8]))
    twice = table_of(scan.sel(segments=[7.9, 8.1], method="nearest"))
    assert len(once)
    pd.testing.assert_frame_equal(twice, pd.concat([once, once], ignore_index=True))


@pytest.mark.parametrize("dim", ["segments", "harmonic", "cutoff", "batch"])
def test_any_label_may_be_repeated(scan, dim):
    point = scan.sel(segments=[8])
    repeated = point.isel({dim: [0, 0]})
    assert set(cl.stable_loops(repeated)) == set(cl.stable_loops(point.isel({dim: [0]})))
    np.testing.assert_array_equal(cl.sweep_loop(repeated, 2, 0, 1).a, cl.sweep_loop(point, 2, 0, 1).a)
    pd.testing.assert_frame_equal(
        cl.cusps(repeated).drop_duplicates(ignore_index=True), cl.cusps(point.isel({dim: [0]}))
    )


@pytest.mark.parametrize("dim", ["segments", "harmonic", "cutoff", "batch", "loop"])
def test_an_empty_selection_has_an_empty_table_and_no_background(scan, dim):
    empty = scan.isel({dim: []})
    for table_of in TABLES:
        assert table_of(empty).empty
        assert table_of(empty).columns.tolist() == table_of(scan).columns.tolist()
    with pytest.raises(cl.CosmicLoopsError, match=r"is empty|whole batches"):
        background(empty)


@pytest.mark.parametrize("dim", ["segments", "harmonic", "batch", "loop"])
def test_an_empty_selection_has_no_loop_to_draw(scan, dim):
    with pytest.raises(cl.CosmicLoopsError, match=r"has no \w+ left"):
        cl.sweep_loop(scan.sel(segments=[8]).isel({dim: []}), 2, 0, 0)


@pytest.mark.parametrize("filler", [0, -1])
def test_filling_the_gaps_neither_drops_loops_nor_adds_any(scan, filler):
    scan = scan.sel(cutoff=0.3)
    filled = scan.fillna(filler)
    for loops in ("stable", "daughters", "cascades"):
        xr.testing.assert_equal(background(filled, loops=loops), background(scan, loops=loops))
    np.testing.assert_array_equal(cl.daughters(filled).length, cl.daughters(scan).length)


def test_a_background_names_a_variable_that_the_selection_lacks(scan):
    with pytest.raises(cl.CosmicLoopsError, match="variable daughter_velocity_x is needed"):
        background(scan.drop_vars("daughter_velocity_x"))


def test_a_row_of_a_table_leads_back_to_its_loop(scan):
    row = cl.cusps(scan.sel(segments=8)).drop(columns="cusps_complete").iloc[-1]
    assert isinstance(row.harmonic, float)
    loop = cl.sweep_loop(scan, row.harmonic, row.batch, row.loop, parameters={"segments": 8.0})
    assert cl.find_cusps(loop)[-1].t == pytest.approx(row.t)
    found = cl.inspect(scan.sel(segments=8), harmonic=row.harmonic, batch=row.batch, index=row.loop)
    np.testing.assert_array_equal(found.loop.a, loop.a)
    with pytest.raises(cl.CosmicLoopsError, match="one whole number"):
        cl.sweep_loop(scan.sel(segments=8), 2.5, 0, 0)


def test_the_report_of_a_scan_of_polygons_says_that_they_have_no_true_cusps(scan):
    (table,) = tables(scan)
    assert "A polygon has no true cusps" in table.text()


@pytest.mark.parametrize("name", ["Daughters", " DAUGHTERS ", ["cusps", "Daughters"]])
def test_a_table_takes_a_measure_in_any_case(kernels, name):
    (loop,) = random_polygons(8, 1)
    table = cl.tabulate([loop], measure=name, workers=1, progress=False)
    assert table.n_daughters.item() == len(cl.fragment(loop).daughters)


def test_a_link_that_leads_back_to_itself_costs_only_its_own_row(kernels):
    Path("loops").mkdir()
    cl.save_loop(cl.turok_loop(0.3, 2.0), "loops/good.yaml")
    Path("loops/link").symlink_to("link")
    for sources in ("loops", ["loops/good.yaml", "loops/link"]):
        with pytest.warns(cl.CosmicLoopsWarning, match="1 of the 2 rows.*symbolic links"):
            assert cl.tabulate(sources, workers=1, progress=False).verdict[0] == "stable"
    for refused in (cl.inspect, cl.load, cl.status, cl.background):
        with pytest.raises(cl.CosmicLoopsError):
            refused("loops/link")


def test_the_summary_of_some_batches_is_that_of_a_sweep_with_only_those(scan):
    fewer = cl.run(SCAN | {"batches": 2}, progress=False)
    names = [name for name in fewer if "batch" not in fewer[name].dims]
    selected = scan.isel(batch=[1, 0])
    assert not selected.n_loops.equals(fewer.n_loops)
    xr.testing.assert_allclose(cl.summarise(selected)[names], fewer[names])
    point = {"segments": 8, "harmonic": 3, "cutoff": 0.3}
    means = [name for name in names if not name.startswith("fit_")]
    xr.testing.assert_allclose(cl.summarise(selected.sel(point))[means], fewer.sel(point)[means])


def test_a_batch_that_is_repeated_counts_twice(scan):
    resampled = cl.summarise(scan.isel(batch=[2, 2, 0]))
    xr.testing.assert_allclose(resampled.mean_cusps, resampled.n_cusps.mean(["batch", "loop"]).astype(float))
    xr.testing.assert_allclose(
        resampled.mean_daughter_gamma, resampled.daughter_gamma.mean(["batch", "daughter"])
    )
    assert cl.summarise(scan.isel(batch=1)).n_loops.max() == 2


def test_only_whole_batches_are_summarised(scan):
    for selection, message in [
        (scan.isel(loop=[0]), "changed the dimension loop"),
        (scan.isel(batch=[]), "no batch left"),
        (scan.isel(harmonic=[0, 0]), "repeats a harmonic"),
        (scan.drop_vars("n_cusps"), "lacks the variable n_cusps"),
        (scan.where(scan.verdict == 1), "gained the dimension"),
    ]:
        with pytest.raises(cl.CosmicLoopsError, match=message):
            cl.summarise(selection)


def test_dimensions_that_are_turned_round_are_read_by_their_labels(scan):
    point = scan.sel(segments=8, cutoff=[0.3])
    turned = point.isel(
        dict.fromkeys(["n_bin", "gamma_bin", "daughter", "loop", "law"], slice(None, None, -1))
    )
    xr.testing.assert_equal(background(turned), background(point))
    xr.testing.assert_allclose(cl.summarise(turned), point)


def test_rows_are_found_in_a_scan_however_their_table_is_indexed(scan):
    scan = scan.sel(cutoff=[0.3])
    rows = cl.daughters(scan)
    whole = background(scan)
    for given in (rows.set_index("batch", drop=False), rows.set_index(["harmonic", "batch"])):
        xr.testing.assert_allclose(background(scan, rows=given), whole, rtol=1e-9, atol=0)
    point = scan.sel(segments=8)
    for given in (rows, cl.daughters(point)):
        xr.testing.assert_allclose(background(point, rows=given), whole.sel(segments=8), rtol=1e-9, atol=0)
    with pytest.warns(cl.CosmicLoopsWarning, match="No row is chosen"):
        assert background(point, rows=rows[rows.harmonic == 2]).sel(harmonic=3).isnull().all()
    with pytest.raises(cl.CosmicLoopsError, match="no column parameter_segments"):
        background(scan, rows=cl.daughters(point))
    with pytest.raises(cl.CosmicLoopsError, match="repeats a batch"):
        background(scan.isel(batch=[0, 0]), rows=rows)
