from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import cosmicloops as cl

CONFIG = {
    "seed": 8,
    "harmonics": [1, 7, 11],
    "cutoffs": [0.05, 0.2],
    "batches": 3,
    "batch_size": 10,
    "measure": ["fragments", "cusps"],
}


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    return cl.run(CONFIG, tmp_path_factory.mktemp("measured") / "m.zarr").load()


def test_stored_values_are_those_of_the_loops(measured):
    loops = [cl.sweep_loop(measured, 11, 2, index) for index in range(10)]
    stored = measured.sel(harmonic=11, batch=2, cutoff=0.05)
    cascades = [cl.fragment(loop, cutoff=0.05) for loop in loops]
    daughters = [daughter for cascade in cascades for daughter in cascade.daughters]
    assert stored.n_cusps.values.tolist() == [len(cl.find_cusps(loop)) for loop in loops]
    assert stored.n_daughters.values.tolist() == [len(cascade.daughters) for cascade in cascades]
    assert stored.depth.values.tolist() == [cascade.depth for cascade in cascades]
    np.testing.assert_allclose(
        stored.largest_share, [cascade.daughters[0].length / (2 * np.pi) for cascade in cascades], rtol=1e-6
    )
    for name, values in {
        "length": [daughter.length for daughter in daughters],
        "speed": [np.linalg.norm(daughter.velocity) for daughter in daughters],
        "kinks": [daughter.kinks for daughter in daughters],
    }.items():
        np.testing.assert_array_equal(
            stored[f"{name}_counts"], np.histogram(values, [*stored[f"{name}_bin"].values, 99])[0]
        )


def test_means(measured):
    decided, over = measured.sel(harmonic=[7, 11]), ["batch", "loop"]
    np.testing.assert_allclose(decided.mean_n_daughters, decided.n_daughters.mean(over), rtol=1e-6)
    np.testing.assert_allclose(
        decided.mean_cusps_error, decided.n_cusps.std(over, ddof=1) / np.sqrt(30), rtol=1e-6
    )
    np.testing.assert_allclose(
        decided.mean_cusps_stable,
        decided.n_cusps.where(decided.verdict == cl.Verdict.STABLE).mean(over),
        rtol=1e-6,
    )
    np.testing.assert_array_equal(decided.speed_histogram.sum("speed_bin"), decided.n_daughters.sum(over))
    assert ((decided.n_daughters == 1) == (decided.verdict == cl.Verdict.STABLE)).all()


def test_undecided_cascades_are_counted_and_kept_out_of_the_means(measured):
    degenerate = measured.sel(harmonic=1)
    assert (degenerate.n_cascades_undecided == 30).all() and degenerate.mean_n_daughters.isnull().all()
    assert not degenerate.length_histogram.any()


def test_resuming_and_mending(measured):
    cl.run(CONFIG | {"harmonics": [7, 11], "batches": 2})
    cl.run(CONFIG | {"harmonics": 7})
    assert xr.open_zarr("sweep.zarr").n_cusps.sel(harmonic=11, batch=2).isnull().all()
    Path("sweep.zarr/n_daughters/0.0.0.0").unlink()
    assert cl.status("sweep.zarr").damage == ("n_daughters/0.0.0.0",)
    assert cl.run(CONFIG).equals(measured)


def test_report(measured):
    text = cl.report(measured, out="out")
    assert "Mean cusps in a period" in text and "Fragmentation" in text
    assert {"cusps.png", "fragments.pdf", "daughters.png", "kinks_histogram.csv"} <= {
        file.name for file in Path("out").iterdir()
    }
    assert "mean_cusps_stable" in Path("out/summary.csv").read_text()
