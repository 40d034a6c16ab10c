"""The measure `bursts`, and the rates of a sweep against those of its loops one by one."""

import numpy as np
import pytest

import cosmicloops as cl

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings(
        "error", "ignore:.*The error is rough", "ignore:Some of these loops are daughters"
    ),
]
CONFIG = {"seed": 5, "harmonics": 5, "cutoffs": [0.126], "batches": 2, "batch_size": 6}
GRID = [1e-10, 1e-13], [1e-3, 100], [1e-24, 1e-21]


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    store = tmp_path_factory.mktemp("bursts") / "bursts.zarr"
    return cl.run(CONFIG | {"measure": ["daughters", "bursts"]}, store, workers=1, progress=False)


@pytest.fixture(scope="module")
def cascades(sweep):
    return [cl.fragment(cl.sweep_loop(sweep, 5, *place)) for place in np.ndindex(2, 6)]


@pytest.mark.parametrize("loops", ["daughters", "cascades"])
def test_a_sweep_gives_what_a_list_of_its_cascades_gives(sweep, cascades, loops):
    found, expected = (cl.burst_rate(each, *GRID, loops=loops).squeeze() for each in (sweep, cascades))
    for name in ("per_year", "per_year_error", "n_loops"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-4)


def test_the_stable_loops_and_chosen_daughters_give_what_their_lists_give(sweep, cascades):
    stable = [each.root for each in cascades if len(each.daughters) == 1]
    found = cl.burst_rate(sweep, *GRID, loops="stable").per_year.squeeze()
    np.testing.assert_allclose(found, cl.burst_rate(stable, *GRID).per_year, rtol=1e-4)
    rows = cl.daughters(sweep)
    fast = [each for cascade in cascades for each in cascade.daughters if np.linalg.norm(each.velocity) > 0.3]
    expected = cl.burst_rate(fast, *GRID, weights=[each.rest_length for each in fast]).per_year
    np.testing.assert_allclose(
        cl.burst_rate(sweep, *GRID, rows=rows[rows.speed > 0.3]).per_year.squeeze(), expected, rtol=1e-4
    )


def test_the_stored_values_and_their_means_are_those_of_the_table_of_cusps(sweep):
    keys = ["batch", "loop", "daughter"]
    rows = cl.daughters(sweep).set_index(keys)
    cusps = cl.cusps(sweep, loops="daughters").set_index(keys)
    cusps["mass"] = rows.rest_length
    np.testing.assert_array_equal(rows.bursting_cusps, rows.cusps)
    np.testing.assert_allclose(rows.cusp_strength.dropna(), cusps.strength.groupby(keys).mean())
    tails = 6.734 * cusps.strength**2 * np.minimum(cusps.beam_width, 20 / cusps.strength)
    assert rows.cusp_tail.sum() == pytest.approx(tails.sum())
    assert 6.734 * (
        sweep.daughter_cusp_beams * sweep.strength_node**2
    ).sum().compute().item() == pytest.approx(tails.sum())
    assert sweep.mean_cusps_by_mass.item() == pytest.approx(cusps.mass.sum() / rows.rest_length.sum())
    assert sweep.mean_strength_by_mass.item() == pytest.approx(np.average(cusps.strength, weights=cusps.mass))
    assert "mean_cusps_by_mass" in cl.report(sweep)


def test_the_measure_can_be_added_to_a_finished_store(sweep):
    earlier = cl.run(CONFIG | {"measure": "daughters"}, "later.zarr", workers=1, progress=False)
    with pytest.raises(cl.CosmicLoopsError, match="Add daughters and bursts"):
        cl.burst_rate(earlier)
    later = cl.run(CONFIG | {"measure": "bursts"}, "later.zarr", workers=1, progress=False)
    assert later.format_version == 4
    np.testing.assert_allclose(
        cl.burst_rate("later.zarr", *GRID).per_year, cl.burst_rate(sweep, *GRID).per_year, rtol=1e-5
    )


def test_a_sweep_of_rough_polygons_is_refused():
    config = CONFIG | {"family": "random_walk", "measure": ["daughters", "bursts"]}
    with pytest.warns(cl.CosmicLoopsWarning, match="have no strengths"):
        walks = cl.run(config, workers=1, progress=False)
    with pytest.raises(cl.CosmicLoopsError, match=r"100% of the weight.*no true cusps"):
        cl.burst_rate(walks, *GRID)


def bursts(loop):
    return loop.length


def test_a_users_function_may_still_be_called_bursts():
    own = cl.run(CONFIG | {"measure": bursts}, workers=1, progress=False)
    assert own.mean_bursts.item() == pytest.approx(2 * np.pi)
    with pytest.raises(cl.CosmicLoopsError, match="Add bursts"):
        cl.burst_rate(own)
