"""Stores hold verdicts and draw their loops again, so neither the layout nor the draws may ever change."""

import hashlib
import json
import shutil
import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import cosmicloops as cl
from cosmicloops.families.registry import FAMILIES, family_with
from cosmicloops.loops.smooth import only_loop
from helpers import DATA, FORMAT_1, draw, snapshot


@pytest.mark.parametrize(
    ("family", "n", "m", "isotropic", "position"),
    [
        ("odd_harmonic", 3, 1, False, [0.62623541518, -0.38408560561, -0.05386432215]),
        ("odd_harmonic", 41, 41, False, [0.19224397018, -0.10108972201, -0.17958128818]),
        ("odd_harmonic", 11, 11, True, [0.15619404457, 0.34482687973, 0.57087232456]),
        ("turok", 3, 1, False, [0.79755860762, -0.39291710139, -0.06016460998]),
        ("general", 3, 3, False, [0.42704977711, 0.03158901073, -0.05727954795]),
        ("general", 21, 8, True, [0.06108421185, 0.06482247757, -0.00642634205]),
    ],
)
def test_pinned_draws(family, n, m, isotropic, position):
    batch = draw(n, 1, family=family, b_harmonic=m, seed=1994, first=317, isotropic=isotropic)
    tolerance = 1e-7 if family == "general" else 1e-10  # closing a loop magnifies rounding
    np.testing.assert_allclose(only_loop(batch, n, m).position(1, 0.25), position, rtol=0, atol=tolerance)


PINNED_POLYGONS = [
    ("random_walk", 7, {}, [0.26047909292, -0.14327353104, 0.00355635598]),
    ("scherrer_press", 5, {"segments": 40}, [0.28058666265, 0.02567545473, -0.06255503631]),
]


@pytest.mark.parametrize(("family", "size", "parameters", "position"), PINNED_POLYGONS)
def test_pinned_polygons(family, size, parameters, position):
    (loop,) = family_with(family, parameters).draw(1994, size, 317, 1)
    np.testing.assert_allclose(loop.position(1, 0.25), position, rtol=0, atol=1e-9)


def test_every_family_is_pinned():
    assert set(FAMILIES) == {"odd_harmonic", "turok", "general", *(each[0] for each in PINNED_POLYGONS)}


def test_a_store_with_a_users_measure_of_daughters_opens_whole():
    shutil.unpack_archive(DATA / "wide-grazes.zip")
    loaded = cl.load("users.zarr")
    assert cl.status("users.zarr").complete and loaded.format_version == 3
    as_written = xr.open_zarr("users.zarr").sel(daughter=loaded.daughter)
    xr.testing.assert_allclose(loaded[list(as_written)], as_written)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*have lives with")
def test_a_store_of_lives_extends_with_the_columns_that_it_has():
    shutil.unpack_archive(DATA / "format-3-lives.zip", "sweep.zarr")
    stored = cl.load("sweep.zarr").load()
    config = {key: value for key, value in json.loads(stored.attrs["config"]).items() if value}
    grown = cl.run(config | {"batches": config["batches"] + 1}, progress=False)
    assert grown.format_version == 3 and set(grown) == set(stored)
    assert grown.n_daughter_lives > stored.n_daughter_lives
    assert grown.life_span.sel(batch=stored.batch).equals(stored.life_span)


def test_format_1_opens_whole_and_extends():
    shutil.unpack_archive(DATA / "format-1.zip", "old.zarr")
    as_written = xr.open_zarr("old.zarr").sortby("harmonic").load()
    assert cl.status("old.zarr").complete
    loaded = cl.load("old.zarr")
    xr.testing.assert_allclose(loaded[list(as_written)], as_written.sel(batch=loaded.batch), rtol=1e-3)
    config = FORMAT_1 | {"batches": 7}
    xr.testing.assert_allclose(cl.run(config, "old.zarr"), cl.run(config, "new.zarr"))


def test_reading_format_1_changes_nothing_and_writing_makes_it_format_2():
    shutil.unpack_archive(DATA / "format-1.zip", "sweep.zarr")
    before, early = snapshot("sweep.zarr"), cl.load("sweep.zarr")
    expected = cl.run(FORMAT_1).load()
    assert snapshot("sweep.zarr") == before
    cl.run(FORMAT_1 | {"harmonics": 13})
    plain = xr.open_zarr("sweep.zarr")
    assert plain.attrs["format_version"] == 2 and plain.harmonic.values.tolist() == [3, 5, 7, 9, 11, 13]
    assert early.equals(expected)


def test_format_1_opens_when_it_was_stopped_while_growing():
    shutil.unpack_archive(DATA / "format-1.zip", "sweep.zarr")
    expected, group = cl.load("sweep.zarr").load(), zarr.open_group("sweep.zarr", use_consolidated=False)
    group.attrs["complete"] = 0
    for name in ("harmonic", "done", "verdict"):
        group[name].resize((7, *group[name].shape[1:]))
    assert cl.load("sweep.zarr").equals(expected)


def test_the_checksum_is_the_documented_one():
    def mix(state):
        state = (state + 0x9E3779B97F4A7C15) % 2**64
        state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        state = (state ^ state >> 27) * 0x94D049BB133111EB % 2**64
        return state ^ state >> 31

    stored = cl.run(FORMAT_1 | {"measure": []}).sel(harmonic=7, cutoff=0.3, batch=1)
    facts = b'[11, "odd_harmonic", null, "flat", 10, null, "verdict_checksum", 7, 0.3]'
    key = int.from_bytes(hashlib.sha256(facts).digest()[:8], "little")
    words = struct.unpack("<3I", stored.verdict.values.tobytes() + bytes(2))
    total = sum(word * mix(place) for place, word in enumerate(words)) + mix(key + 1)
    assert stored.verdict_checksum.values == mix(total) >> 33


@pytest.mark.filterwarnings("ignore:.*too few loops or batches carry the weight")
@pytest.mark.parametrize("name", ["direct", "guided"])
def test_format_2_opens_whole_and_its_loops_are_drawn_again(name):
    shutil.unpack_archive(DATA / "format-2.zip")
    as_written, loaded = xr.open_zarr(f"{name}.zarr"), cl.load(f"{name}.zarr")
    assert cl.status(f"{name}.zarr").complete
    labels = {dim: loaded[dim] for dim in ("batch", "daughter") if dim in loaded.dims}
    if name == "guided":  # that release's upper bounds were too low
        assert not (loaded.p_stable_high < as_written.p_stable_high.clip(max=1)).any()
        as_written = as_written.drop_vars("p_stable_high")
    xr.testing.assert_allclose(loaded[list(as_written)], as_written.sel(labels), rtol=1e-3)
    config = {key: value for key, value in json.loads(loaded.attrs["config"]).items() if value}
    fresh = cl.run(config | {"measure": []})
    kept = ["verdict", *["weight"] * (name == "guided")]
    xr.testing.assert_allclose(fresh[kept], loaded[kept], rtol=1e-6, atol=0)


FORMAT_3 = {
    "seed": 13,
    "family": "turok",
    "parameters": {"alpha": [0.5, 0.7], "phi": 1.4},
    "cutoffs": [0.126],
    "batches": 1,
    "batch_size": 1,
    "measure": ["shape", "daughters"],
}


@pytest.mark.filterwarnings("ignore:.*(error is|have lives with)")
def test_the_lives_and_spectra_of_format_3_open_whole_and_mean_the_same():
    """A change to the stages or to the classes of Γ would alter these backgrounds, which version 0.3 gave."""
    shutil.unpack_archive(DATA / "format-3-lives.zip", "sweep.zarr")
    stored = cl.load("sweep.zarr")
    assert stored.attrs["complete"] and (stored.n_lives.item(), stored.n_daughter_lives.item()) == (2, 8)
    found = [
        [
            cl.background(stored, 1e-10, 1e-9, loops=loops, evolve=evolve).h2_omega.item()
            for evolve in (True, False)
        ]
        for loops in ("stable", "daughters", "cascades")
    ]
    np.testing.assert_allclose(
        1e10 * np.array(found), [[4.119, 5.606], [4.732, 6.086], [3.312, 4.335]], rtol=2e-3
    )


def test_a_scan_of_format_3_opens_whole_and_extends():
    shutil.unpack_archive(DATA / "format-3.zip", "sweep.zarr")
    stored, more = (
        cl.load("sweep.zarr").load(),
        FORMAT_3 | {"parameters": {"alpha": [0.5, 0.6, 0.7], "phi": 1.4}},
    )
    assert cl.status("sweep.zarr").complete and stored.attrs["complete"]
    for alpha in (0.5, 0.7):
        loop, point = cl.turok_loop(alpha, 1.4), stored.sel(alpha=alpha)
        assert point.verdict.item() == cl.classify(loop) and point.axis_long.item() == pytest.approx(
            loop.axes[0]
        )
        assert cl.daughters(point).length.tolist() == pytest.approx(
            [each.length for each in cl.fragment(loop).daughters]
        )
    assert cl.run(more).axis_long.sel(alpha=[0.5, 0.7]).equals(stored.axis_long)


WIDE_GRAZES = {
    "seed": 181,
    "harmonics": 11,
    "cutoffs": 0.02,
    "batches": 1,
    "batch_size": 3,
    "rejoin": True,
    "measure": ["daughters"],
}


def test_a_listed_cascade_that_now_ends_otherwise_is_kept_and_gains_no_values():
    """Its new daughters would otherwise lend their values to the old ones, and shift all the later rows."""
    shutil.unpack_archive(DATA / "wide-grazes.zip")
    old = cl.daughters(cl.load("plain.zarr"))
    config = WIDE_GRAZES | {"batches": 2, "measure": ["daughters", "shape"]}
    grown = cl.daughters(cl.run(config, "plain.zarr"))
    fresh = cl.daughters(cl.run(config, "fresh.zarr"))
    assert [(table.parent == 0).sum() for table in (grown, fresh)] == [31, 15]
    pd.testing.assert_frame_equal(grown[old.columns].iloc[: len(old)], old)
    assert grown.query("parent == 0").axis_long.isna().all()
    others = [table.query("parent > 0").reset_index(drop=True) for table in (grown, fresh)]
    pd.testing.assert_frame_equal(*others)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The error is")
def test_such_a_cascade_is_left_out_of_a_background_with_its_parent():
    shutil.unpack_archive(DATA / "wide-grazes.zip")
    grown = cl.run(WIDE_GRAZES | {"measure": ["background"]}, "plain.zarr")
    with pytest.warns(cl.CosmicLoopsWarning, match="of the weight, and are left out"):
        found = cl.background(grown, 1e-10, 10, loops="cascades", constant_dof=True).h2_omega.item()
    # On the plateau, a daughter with the share m of its parent's mass gives m^1.5/√Γ.
    rows = cl.daughters(grown).query("parent > 0")
    expected = ((rows.rest_length / (2 * np.pi)) ** 1.5 / np.sqrt(rows.gamma)).sum() / 2
    usual = cl.background(cl.PowerLaw(), 1e-10, 10, constant_dof=True).h2_omega.item()
    assert found / usual == pytest.approx(expected * np.sqrt(50), rel=0.02)


@pytest.mark.slow
def test_a_users_measure_is_not_blamed_for_such_a_cascade():
    shutil.unpack_archive(DATA / "wide-grazes.zip")
    grown = cl.run(WIDE_GRAZES | {"batches": 2, "measure_daughters": "mine:size"}, "users.zarr")
    table = cl.daughters(grown)
    assert table.parent.nunique() == 6
    np.testing.assert_array_equal(table["size"], table.length)


MIRROR_ORDER = {"seed": 0, "harmonics": 41, "cutoffs": 0.126, "batches": 1, "batch_size": 4}


def test_rows_lead_back_to_their_own_daughters_in_whichever_order_mirror_images_were_listed():
    shutil.unpack_archive(DATA / "mirror-order.zip")
    sweep = cl.load("twins.zarr")
    rows = cl.daughters(sweep)
    cascades = [cl.fragment(cl.sweep_loop(sweep, 41, 0, index)) for index in range(4)]
    own_order = [each.velocity[0] for cascade in cascades for each in cascade.daughters]
    assert not np.allclose(own_order, rows.velocity_x)
    for selection in (sweep, sweep.isel(daughter=slice(1))):
        for row in cl.daughters(selection).itertuples():
            daughter = cl.sweep_loop(selection, 41, 0, row.loop, daughter=row.daughter)
            assert daughter.velocity[0] == pytest.approx(row.velocity_x, abs=1e-9)


@pytest.mark.slow
def test_a_measure_of_daughters_extends_a_store_that_listed_mirror_images_the_other_way_round():
    """The function's trial loop is one of those, and so are some rows that the new function fills."""
    shutil.unpack_archive(DATA / "mirror-order.zip")
    Path("other.py").write_text("def sideways(loop):\n    return loop.velocity[1]\n")
    more = {"batches": 2, "measure_daughters": ["mine:drift", "other:sideways"]}
    rows = cl.daughters(cl.run(MIRROR_ORDER | more, "twins.zarr"))
    assert rows.parent.nunique() == 8
    np.testing.assert_allclose(rows[["drift", "sideways"]], rows[["velocity_x", "velocity_y"]], atol=1e-9)


def test_dropping_the_first_of_two_mirror_images_does_not_renumber_them(kernels):
    sweep = cl.run(MIRROR_ORDER | {"measure": "daughters"}, workers=1)
    rows = cl.daughters(sweep)
    assert rows.length[0] == rows.length[1]
    for selection in (sweep.isel(daughter=[1]), sweep.isel(daughter=slice(None, None, -1))):
        found = [cl.sweep_loop(selection, 41, 0, 0, daughter=number).velocity[0] for number in (0, 1)]
        np.testing.assert_allclose(found, rows.velocity_x[:2])


@pytest.mark.slow
def test_a_lost_list_of_daughters_is_made_again_with_all_its_columns():
    shutil.unpack_archive(DATA / "mirror-order.zip")
    next(Path("twins.zarr/daughter_length").glob("0.*")).unlink()
    rows = cl.daughters(cl.run(MIRROR_ORDER | {"measure_daughters": "mine:drift"}, "twins.zarr"))
    np.testing.assert_allclose(rows.drift, rows.velocity_x, atol=1e-9)
