"""Daughters as data."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import cosmicloops as cl
from helpers import SMALL, refusal

WALKS = {
    "family": "random_walk",
    "harmonics": [3, 9],
    "cutoffs": [0.02, 0.3],
    "batches": 3,
    "batch_size": 7,
    "measure": "daughters",
}
pytestmark = pytest.mark.filterwarnings("error::cosmicloops.CosmicLoopsWarning")


@pytest.mark.parametrize(
    "family",
    [{}, {"family": "odd_harmonic"}, {"family": "scherrer_press", "segments": 40, "harmonics": [1, 3]}],
    ids=["walks", "smooth", "curves"],
)
def test_the_rows_are_the_daughters_of_the_loops(family):
    ds = cl.run(WALKS | family | {"measure": ["daughters", "fragments", "cusps"]})
    table, top = cl.daughters(ds), int(ds.harmonic[-1])
    by_parent = table.groupby(["harmonic", "cutoff", "batch", "loop"])
    np.testing.assert_array_equal(by_parent.size().to_xarray(), ds.n_daughters)
    np.testing.assert_allclose(by_parent.length.sum(), 2 * np.pi)
    for index in range(7):
        loop = cl.sweep_loop(ds, top, 2, index)
        rows = table.query(f"harmonic == {top} and cutoff == 0.02 and parent == {14 + index}")
        expected = [
            [
                d.length,
                *d.velocity,
                np.linalg.norm(d.velocity),
                d.kinks,
                d.segments,
                len(cl.find_cusps(d)),
                d.generation,
                d.birth,
                True,
            ]
            for d in cl.fragment(loop, 0.02).daughters
        ]
        np.testing.assert_allclose(rows.loc[:, "length":"stable"].astype(float), expected)
        assert ds.n_cusps.sel(harmonic=top, batch=2, loop=index) == len(cl.find_cusps(loop))
    point, rows = ds.sel(harmonic=top, cutoff=0.02), table.query(f"harmonic == {top} and cutoff == 0.02")
    pd.testing.assert_frame_equal(cl.daughters(point), rows.reset_index(drop=True))
    assert point.mean_daughter_has_cusp == pytest.approx((rows.cusps > 0).mean())
    assert point.mean_daughter_count_error == pytest.approx(point.mean_n_daughters_error.item())
    left_out = np.array([rows[rows.parent != parent].kinks.mean() for parent in range(21)])
    assert point.mean_daughter_kinks_error == pytest.approx(
        np.sqrt(20 * left_out.var()), rel=0.15
    )  # the jackknife


@pytest.mark.slow
def test_lists_grow_and_are_extended_copied_and_pooled():
    fresh = cl.run(WALKS, "fresh.zarr")
    cl.run(WALKS | {"measure": [], "harmonics": 3, "cutoffs": 0.3, "batches": 2})
    early = cl.run(WALKS | {"harmonics": 3, "cutoffs": 0.3, "batches": 2})
    assert cl.run(WALKS, workers=1).equals(fresh) and early.sizes["daughter"] < fresh.sizes["daughter"]
    assert cl.daughters(early).equals(cl.daughters(fresh.sel(harmonic=3, cutoff=0.3, batch=[0, 1])))
    table, plain = cl.daughters(fresh), xr.open_zarr("sweep.zarr")
    plain.sortby(["daughter", "harmonic"], ascending=False).to_zarr("b.zarr", zarr_format=2)
    fresh.to_zarr("c.zarr", zarr_format=2)
    plain.drop_attrs().to_zarr("d.zarr", zarr_format=2)
    for copy in (
        plain,
        cl.load("b.zarr"),
        cl.load("c.zarr", "sweep.zarr"),
        cl.run(WALKS, "d.zarr"),
        pickle.loads(pickle.dumps(fresh)),
    ):
        assert cl.daughters(copy).equals(table)
    other = cl.run(WALKS | {"seed": 1, "harmonics": 3}, "other.zarr")
    pooled = cl.daughters(cl.load("sweep.zarr", "other.zarr"))
    assert pooled.groupby("seed").size().tolist() == [len(table), len(cl.daughters(other))]
    zarr.open_array("sweep.zarr/daughter_velocity_x")[1, 0, 1, 2] *= -1
    assert "edited or relabelled" in refusal("status", "sweep.zarr")


@pytest.mark.slow
def test_daughters_added_to_a_store_of_several_blocks():
    config = {"family": "random_walk", "harmonics": 3, "cutoffs": 2.0, "batches": 3, "batch_size": 2000}
    before = cl.run(config)
    ds = cl.run(config | {"measure": "daughters"})
    assert ds.verdict.equals(before.verdict) and len(list(Path("sweep.zarr/verdict").glob("0.*"))) == 2
    sizes = cl.daughters(ds).groupby("parent").size()
    np.testing.assert_array_equal(sizes == 1, (ds.verdict == cl.Verdict.STABLE).values.ravel())
    assert "no true cusps" in cl.report(ds) and Path("sweep-report/daughters_joint.png").exists()


@pytest.mark.slow
def test_a_users_family_of_every_kind():
    def draw(rng, harmonic):
        smooth = cl.odd_harmonic_loop(
            tilt=1, **{f"{angle}_{half}": rng.uniform(0, 3, 2) for angle in ("theta", "phi") for half in "ab"}
        )
        u = np.linspace(0, 2 * np.pi, 30, endpoint=False) + 0.1
        polygon = cl.polygon_loop(smooth.a_prime(u), smooth.b_prime(u + rng.uniform()))
        return [smooth, polygon, cl.fragment(smooth, 1.0).daughters[0]][rng.integers(3)]

    ds = cl.run(
        WALKS | {"family": draw, "harmonics": 5, "cutoffs": 0.05, "batches": 1, "batch_size": 12}, workers=1
    )
    loops = [cl.sweep_loop(ds, 5, 0, index) for index in range(12)]
    assert {type(loop) for loop in loops} == {cl.Loop, cl.Polygon, cl.Fragment}
    assert ds.verdict.values.ravel().tolist() == [cl.classify(loop, 0.05) for loop in loops]
    assert cl.daughters(ds).length.tolist() == [
        d.length for loop in loops for d in cl.fragment(loop, 0.05).daughters
    ]


def test_refusals(small):
    with pytest.raises(cl.CosmicLoopsError, match="Add daughters to"):
        cl.daughters(small)
    for config, message in [
        (WALKS | {"method": "grid"}, "the grid needs smooth loops"),
        (WALKS | {"harmonics": 1}, "use 2 to 1001"),
        (SMALL | {"segments": 10}, "only scherrer_press"),
    ]:
        with pytest.raises(cl.CosmicLoopsError, match=message):
            cl.run(config)
