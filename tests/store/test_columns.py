"""A store says which columns it has, so a later column neither damages it nor starts any work."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import cosmicloops as cl
from cosmicloops.measures.registry import measures_for
from cosmicloops.measures.released import RELEASED_COLUMNS
from cosmicloops.physics.radiation import power
from helpers import DATA, SMALL, snapshot

pytestmark = [pytest.mark.usefixtures("kernels"), pytest.mark.filterwarnings("ignore:The error is")]

WALKS = {"seed": 1, "family": "random_walk", "harmonics": [4, 6], "cutoffs": [0.05, 0.3], "batch_size": 2}
RELEASED = WALKS | {"batches": 10, "measure": ["daughters", "radiation"]}
TINY = WALKS | {"harmonics": 4, "batches": 2}


def run(config, store="sweep.zarr", **options):
    return cl.run(config, store, workers=1, progress=False, **options)


@pytest.fixture
def old():
    shutil.unpack_archive(DATA / "sums-of-spectra.zip")
    return "unweighted.zarr"


def test_every_released_column_is_still_declared():
    declared = {each.name: each.names for each in measures_for(tuple(RELEASED_COLUMNS))}
    assert all(set(names) <= set(declared[measure]) for measure, names in RELEASED_COLUMNS.items())


@pytest.mark.parametrize(
    ("keys", "version"),
    [
        ({}, 2),
        ({"measure": ["cusps", "daughters", "fragments"]}, 2),
        ({"measure": "shape"}, 3),
        ({"measure": "radiation"}, 4),
    ],
)
def test_a_store_has_the_oldest_format_that_can_hold_it(keys, version):
    run(TINY | keys)
    plain = xr.open_zarr("sweep.zarr")
    assert plain.format_version == version
    assert ("columns" in plain.attrs) == (version == 4)


def test_each_loops_spectrum_is_stored_and_the_released_sums_follow_from_them():
    run(TINY | {"measure": ["daughters", "radiation"]})
    plain = xr.open_zarr("sweep.zarr").load()
    assert plain.spectrum.dims[-2:] == ("loop", "n_bin")
    assert plain.daughter_spectrum.dims[-2:] == ("daughter", "n_bin")
    xr.testing.assert_allclose(plain.spectrum.sum("n_bin", min_count=1), plain.gamma)
    xr.testing.assert_allclose(plain.spectrum.sum("loop"), plain.spectrum_sum)
    xr.testing.assert_allclose(plain.daughter_spectrum.sum("daughter"), plain.daughter_spectrum_sum)
    daughter = cl.sweep_loop(cl.load("sweep.zarr"), 4, 1, 0, daughter=0, cutoff=0.3)
    stored = plain.daughter_spectrum.sel(harmonic=4, cutoff=0.3, batch=1, daughter=0)
    np.testing.assert_allclose(stored[:3], cl.radiation(daughter).spectrum([1, 2, 3]), rtol=0.03)


def test_a_released_store_extends_with_its_own_columns_and_no_other_work(old, monkeypatch):
    before = snapshot(old)
    earlier = run(RELEASED, old).load()
    assert snapshot(old) == before
    calls = []
    real = power.radiation_of
    monkeypatch.setattr(power, "radiation_of", lambda *given: calls.append(1) or real(*given))
    monkeypatch.setattr("cosmicloops.runner.placement.prepare", lambda *_: None)
    grown = run(RELEASED | {"batches": 11}, old)
    assert grown.format_version == 2 and "spectrum" not in grown
    assert 0 < len(calls) <= grown.daughter_gamma.sel(batch=10).count()
    xr.testing.assert_equal(grown.gamma.sel(batch=earlier.batch), earlier.gamma)


def test_a_released_store_gains_the_columns_when_it_is_told_to(old):
    earlier = cl.load(old).load()
    assert "still to test or measure" in cl.dry_run(RELEASED, old, recompute="radiation")
    upgraded = run(RELEASED, old, recompute="radiation")
    assert upgraded.format_version == 4 and cl.status(old).complete
    values = [name for name in earlier if not name.endswith("_checksum")]
    xr.testing.assert_allclose(upgraded[values], earlier[values], rtol=1e-3, atol=1e-6)
    xr.testing.assert_allclose(upgraded.spectrum.sum("loop"), earlier.spectrum_sum, rtol=1e-3, atol=1e-6)


def test_a_pool_has_the_columns_that_all_its_stores_have(old):
    newer = run(RELEASED | {"seed": 2, "batches": 1})
    for stores in ([old, "sweep.zarr"], ["sweep.zarr", old]):
        pool = cl.load(*stores)
        assert "spectrum" not in pool and (pool.n_loops == 22).all()
        np.testing.assert_array_equal(pool.gamma.where(pool.seed == 2, drop=True), newer.gamma)


@pytest.mark.slow
def test_a_scan_gives_its_columns_to_new_points_until_it_is_told_otherwise():
    shutil.unpack_archive(DATA / "sums-of-spectra.zip")
    config = json.loads(cl.load("scan.zarr").attrs["config"])
    config = {key: value for key, value in config.items() if value} | {"parameters": {"segments": [6, 8, 10]}}
    grown = run(config, "scan.zarr").load()
    assert grown.format_version == 3 and "spectrum" not in grown and (grown.n_daughter_radiating > 0).all()
    assert not Path("scan.zarr/segments=10/spectrum").exists()
    upgraded = run(config, "scan.zarr", recompute="radiation")
    xr.testing.assert_allclose(
        upgraded.daughter_spectrum.sum("n_bin", min_count=1), grown.daughter_gamma, rtol=1e-4
    )
    assert xr.open_datatree("scan.zarr", engine="zarr").attrs["format_version"] == 4


def test_a_copy_of_the_dataset_is_a_store_with_the_same_columns():
    config = TINY | {"measure": ["daughters", "radiation"]}
    run(config).to_zarr("copy.zarr", zarr_format=2)
    xr.testing.assert_allclose(run(config | {"batches": 3}, "copy.zarr"), run(config | {"batches": 3}))


def test_damage_to_a_spectrum_is_found_and_mended():
    config = TINY | {"measure": ["daughters", "radiation"]}
    whole = run(config).load()
    for name in ("spectrum", "daughter_spectrum"):
        Path("sweep.zarr", name, "0.0.0.0.0").unlink()
    assert len(cl.status("sweep.zarr").damage) == 2
    xr.testing.assert_allclose(run(config), whole)


def test_a_column_from_a_later_version_is_refused_by_its_name():
    run(TINY | {"measure": "radiation"})
    for file in Path("sweep.zarr").rglob(".z*"):
        file.write_text(file.read_text().replace("rocket_fraction\\\\", "colour\\\\"))
    before = snapshot("sweep.zarr")
    with pytest.raises(cl.CosmicLoopsError, match=r"variable colour\. Upgrade"):
        run(TINY | {"batches": 3})
    assert snapshot("sweep.zarr") == before


@pytest.mark.slow
def test_a_later_column_gives_way_to_a_name_of_the_users():
    def draw(rng, harmonic, spectrum):
        return cl.turok_loop(rng.uniform(0.2, 0.4), 2.0)

    config = SMALL | {"harmonics": 3, "batches": 2, "batch_size": 1, "measure": "radiation"}
    flat = run(config | {"family": draw, "parameters": {"spectrum": "flat"}})
    assert flat.spectrum.item() == "flat" and flat.format_version == 3
    assert "the mean shape" in cl.background(flat, 1e-10, 1.0).approximation

    lives = TINY | {"batches": 1, "cutoffs": 0.3, "measure": ["evaporation"], "evaporation_segments": 16}
    with pytest.warns(cl.CosmicLoopsWarning, match="lives with a warning"):
        ours = run(lives, "lives.zarr").load()
        theirs = run(lives | {"measure": ["evaporation", {"life_spectrum": lambda loop: 7.0}]}, "lives.zarr")
    assert ours.life_spectrum.ndim == 6 and (theirs.life_spectrum == 7).all()
    assert theirs.life_span.equals(ours.life_span) and cl.status("lives.zarr").complete


def test_a_lazy_dataset_with_every_kind_of_measure_can_be_pickled():
    dataset = run(TINY | {"measure": ["cusps", "shape", "background"], "rejoin": True})
    assert pickle.loads(pickle.dumps(dataset)).equals(dataset)
