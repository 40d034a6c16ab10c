"""From a row of a table of daughters to the daughter, its cusps, and the same row of the other table."""

import shutil

import numpy as np
import pandas as pd
import pytest

import cosmicloops as cl
from helpers import DATA

SWEEP = {
    "seed": 5,
    "family": "general",
    "harmonics": 6,
    "cutoffs": [0.03, 0.4],
    "batches": 2,
    "batch_size": 2,
    "rejoin": True,
    "measure": ["daughters", "shape"],
}


@pytest.fixture(scope="module")
def sweep(tmp_path_factory, kernels):
    return cl.run(SWEEP, tmp_path_factory.mktemp("rows") / "sweep.zarr", progress=False).load()


def test_every_row_leads_back_to_its_daughter(sweep):
    rows = cl.daughters(sweep)
    assert sweep.n_joins.sum() > 0
    for _, row in rows.select_dtypes("number").astype(float).iloc[::3].iterrows():
        place = row.harmonic, row.batch, row.loop
        daughter = cl.sweep_loop(sweep, *place, daughter=row.daughter, cutoff=row.cutoff)
        assert (daughter.length, daughter.birth) == pytest.approx((row.length, row.birth))
    last = rows.iloc[-1]
    point = sweep.sel(cutoff=0.4)
    assert cl.sweep_loop(point, 6, 1, 1, daughter=last.daughter).length == pytest.approx(last.length)
    found = cl.inspect(point, harmonic=6, batch=1, index=1, daughter=last.daughter)
    assert found.loop.length == pytest.approx(last.length)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"daughter": 0}, "give one of this sweep's, which are 0.03, 0.4"),
        ({"daughter": 0, "cutoff": 0.126}, "has no cutoff 0.126"),
        ({"cutoff": 0.4}, "only for a daughter"),
        ({"daughter": 999, "cutoff": 0.4}, "whole number from 0 to"),
        ({"daughter": pd.NA, "cutoff": 0.4}, "whole number from 0 to"),
    ],
)
def test_a_daughter_that_is_not_one_of_the_sweeps_is_refused(sweep, options, message):
    with pytest.raises(cl.CosmicLoopsError, match=message):
        cl.sweep_loop(sweep, 6, 0, 0, **options)


def test_a_stored_daughter_that_is_not_found_again_is_refused(kernels):
    shutil.unpack_archive(DATA / "wide-grazes.zip")
    with pytest.raises(cl.CosmicLoopsError, match="does not end as it did"):
        cl.sweep_loop(cl.load("plain.zarr"), 11, 0, 0, daughter=3)


def test_the_cusps_of_daughters_are_those_that_were_counted(sweep):
    place = ["cutoff", "batch", "loop", "daughter"]
    cusps = cl.cusps(sweep, loops="daughters")
    counts = cl.daughters(sweep).set_index(place).cusps
    assert cusps.groupby(place).size().to_dict() == counts[counts > 0].to_dict()
    row = cusps.iloc[-1]
    daughter = cl.sweep_loop(sweep, 6, row.batch, row.loop, daughter=row.daughter, cutoff=row.cutoff)
    assert cl.find_cusps(daughter)[-1].t == row.t
    with pytest.raises(cl.CosmicLoopsError, match="use first or daughters"):
        cl.cusps(sweep, loops="stable")


def test_the_two_tables_have_the_same_columns_and_values(sweep):
    ours = cl.daughters(sweep.sel(cutoff=0.4))
    loops = [cl.sweep_loop(sweep, 6, *place) for place in np.ndindex(2, 2)]
    options = {"measure": "shape", "cutoff": 0.4, "rejoin": True, "workers": 1, "progress": False}
    theirs = cl.tabulate(loops, rows="daughters", **options).drop(columns=["source", "note", "error"])
    ours = ours.drop(columns=["harmonic", "cutoff", "batch", "loop", "parent"])
    pd.testing.assert_frame_equal(ours, theirs, check_like=True, check_dtype=False, atol=1e-7)


def test_the_relative_speed_is_the_speed_of_the_same_daughter_of_the_loop_at_rest(sweep):
    rows = cl.daughters(sweep.sel(cutoff=0.4))
    for (batch, index), sisters in rows.groupby(["batch", "loop"]):
        first = cl.sweep_loop(sweep, 6, batch, index)
        # In the first loop's rest frame, the energies of its daughters add up to its rest mass.
        energies = sisters.rest_length / np.sqrt(1 - sisters.relative_speed**2)
        assert energies.sum() == pytest.approx(first.rest_length)
    assert abs(rows.relative_speed - rows.speed).max() > 0.05
    lacking = cl.daughters(sweep.sel(cutoff=0.4).isel(daughter=slice(1, None)))
    assert lacking.query("loop == 0").relative_speed.isna().all()


def test_a_users_quantity_keeps_a_name_that_a_later_column_has(kernels):
    measure = {"relative_speed": lambda loop: -1.0}
    config = SWEEP | {"batches": 1, "rejoin": False, "measure": [], "measure_daughters": measure}
    assert (cl.daughters(cl.run(config, workers=1, progress=False)).relative_speed == -1).all()
    measure = {"stable": lambda loop: -1.0}
    table = cl.tabulate(cl.turok_loop(0.3, 2.0), rows="daughters", measure=measure, workers=1, progress=False)
    assert table.stable.item() == -1
