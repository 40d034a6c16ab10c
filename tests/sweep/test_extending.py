"""Asking a finished store something new."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import cosmicloops as cl
from cosmicloops.physics import crossings, cusp_search
from helpers import DATA, FORMAT_1, SMALL, refusal, snapshot, write_yaml

pytestmark = pytest.mark.filterwarnings("error::cosmicloops.CosmicLoopsWarning")


@pytest.fixture
def tested(monkeypatch):
    """The number of loops that each call of the detector is given."""
    counts, real = [], crossings.batch_verdicts
    monkeypatch.setattr(
        crossings,
        "batch_verdicts",
        lambda loops, *rest: counts.append(len(loops.series)) or real(loops, *rest),
    )
    monkeypatch.setattr("cosmicloops.runner.placement.prepare", lambda *_: None)
    return counts


@pytest.mark.parametrize("cutoff", [0.01, 0.1, 1.0])
def test_a_new_cutoff_costs_only_the_loops_that_it_could_change(store, small, tested, cutoff):
    extended = cl.run(SMALL | {"cutoffs": cutoff})
    below, above = (small.verdict.sel(cutoff=part) for part in (slice(cutoff), slice(cutoff, None)))
    implied = (below == cl.Verdict.STABLE).any("cutoff") | (above == cl.Verdict.INTERSECTING).any("cutoff")
    assert sum(tested) == (~implied).sum()
    fresh = cl.run(SMALL | {"cutoffs": [*SMALL["cutoffs"], cutoff]}, "fresh.zarr")
    assert extended.equals(fresh) and xr.open_zarr(store).equals(fresh)


def test_a_new_measure_tests_no_loop_again_and_a_new_cutoff_counts_no_cusps(store, tested, monkeypatch):
    cl.run(SMALL | {"measure": "cusps"})
    assert not tested
    with monkeypatch.context() as patch:
        patch.delattr(cusp_search, "batch_cusps")
        extended = cl.run(SMALL | {"cutoffs": 0.5})
    assert extended.equals(cl.run(SMALL | {"measure": "cusps", "cutoffs": [0.084, 0.126, 0.5]}, "fresh.zarr"))


def test_what_a_config_leaves_out_is_kept_and_filled(store):
    earlier = cl.load(store)
    cl.run(SMALL | {"harmonics": 3, "batches": 1, "cutoffs": 0.05, "measure": "cusps"})
    everything = SMALL | {"batches": 5, "cutoffs": [0.05, 0.084, 0.126], "measure": "cusps"}
    assert (cl.load(store).n_loops == 200).all() and cl.load(store).n_cusps.notnull().all()
    assert cl.run(SMALL | {"batches": 5}).equals(cl.run(everything, "fresh.zarr"))
    assert earlier.verdict.equals(cl.load(store).verdict.sel(cutoff=earlier.cutoff, batch=earlier.batch))


@pytest.mark.slow
def test_format_1_gains_cutoffs():
    shutil.unpack_archive(DATA / "format-1.zip", "sweep.zarr")
    more = FORMAT_1 | {"cutoffs": [0.05, 0.126, 0.2, 0.3]}
    extended = cl.run(more)
    cl.run(more, "fresh.zarr")
    xr.testing.assert_allclose(extended, cl.run(more | {"harmonics": 3, "batches": 4}, "fresh.zarr"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "base",
    [
        {"method": "grid", "grid_points": 64, "batches": 2},
        {"batches": 1, "relative_error": 0.05, "max_batches": 60},
        {"family": "general", "batch_size": 1, "harmonics": 2, "batches": 10_050},
    ],
    ids=["grid", "relative error", "two blocks"],
)
def test_other_sweeps_extend_alike(base):
    cl.run(SMALL | base | {"cutoffs": 1.0})
    more = SMALL | base | {"cutoffs": [0.1, 1.0, 2.0], "measure": "cusps"}
    assert cl.run(more).equals(cl.run(more, "fresh.zarr"))


def test_a_dry_run_counts_only_what_is_new(store):
    text = cl.dry_run(SMALL | {"cutoffs": 0.1, "batches": 5})
    assert (
        "16 batches done, of which 16 lack a cutoff or a measure" in text
        and "1,000 still to test or measure" in text
    )


@pytest.mark.slow
def test_a_half_extended_store_is_reported_truly(store, small, monkeypatch):
    def stop(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("cosmicloops.runner.driver.Driver.run", stop)
        cl.run(SMALL | {"cutoffs": 0.01, "measure": ["cusps", "fragments"]})
    with pytest.warns(cl.CosmicLoopsWarning, match="partial"):
        partial = cl.load(store)
    assert partial.n_stable.sel(cutoff=small.cutoff).equals(small.n_stable)
    assert np.isnan(partial.mean_cusps).all() and not partial.n_loops.sel(cutoff=0.01).any()
    assert "800 loops" in cl.report(partial) and Path("sweep-report/stability.png").exists()


def test_refusals_change_nothing(store, small):
    small.p_stable.rename("mean_cusps").to_zarr(store, mode="a")
    before = snapshot(store)
    assert "mean_cusps of your own" in refusal("run", write_yaml("sweep.yaml", SMALL | {"measure": "cusps"}))
    many = SMALL | {"cutoffs": [1 + n / 100 for n in range(31)]}
    assert "there would be 33" in refusal("run", write_yaml("sweep.yaml", many))
    assert snapshot(store) == before
