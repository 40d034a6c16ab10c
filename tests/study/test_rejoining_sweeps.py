"""Rejoining in sweeps, tables and `inspect`. The truth for each is `fragment` on the same loop."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from PIL import Image

import cosmicloops as cl
from cosmicloops.physics.cascade import rejoining
from helpers import assert_same_results, command, random_polygons, refusal, snapshot, write_yaml

SWEEP = {
    "seed": 3,
    "family": "random_walk",
    "harmonics": [10],
    "cutoffs": [0.03, 0.1],
    "batches": 2,
    "batch_size": 4,
    "rejoin": True,
}
REJOINS = cl.odd_harmonic_loop(theta_a=[2], phi_a=[1], tilt=3, theta_b=[2], phi_b=[1])

pytestmark = pytest.mark.usefixtures("kernels")


def run(config, store="sweep.zarr"):
    return cl.run(config, store, workers=1, progress=False)


def test_a_sweep_has_each_loops_cascade_and_can_be_extended():
    run(SWEEP | {"batches": 1, "cutoffs": [0.1]})
    dataset = run(SWEEP | {"measure": ["daughters"]})
    assert_same_results(dataset, run(SWEEP | {"measure": ["daughters"]}, "fresh.zarr"))
    rows = cl.daughters(dataset)
    assert dataset.n_joins.sum() > 5
    for (cutoff, batch, index), daughters in rows.groupby(["cutoff", "batch", "loop"]):
        cascade = cl.fragment(cl.sweep_loop(dataset, 10, batch, index), cutoff, rejoin=True)
        cell = dataset.sel(harmonic=10, cutoff=cutoff, batch=batch, loop=index)
        assert (cell.n_joins, cell.n_daughters) == (len(cascade.joins), len(cascade.daughters))
        assert daughters.length.tolist() == [each.length for each in cascade.daughters]
    np.testing.assert_allclose(dataset.mean_n_joins, dataset.n_joins.mean(["batch", "loop"]))
    assert "rejoin" in cl.report("sweep.zarr")

    batch, index = np.argwhere(dataset.n_joins.values[0, 1] > 0)[0]
    seen = cl.inspect(dataset, batch=batch, index=index, cutoff=0.1, fragments=True)
    assert len(seen.cascade.joins) == dataset.n_joins[0, 1, batch, index]


def test_sweeps_with_and_without_rejoining_do_not_mix():
    alone = SWEEP | {"rejoin": False, "measure": ["fragments"]}
    run(SWEEP, "with.zarr"), run(alone, "without.zarr"), run(alone | {"seed": 4}, "other.zarr")
    before = snapshot("with.zarr"), snapshot("without.zarr")
    for config, store in ((alone, "with.zarr"), (SWEEP, "without.zarr")):
        assert "rejoin" in refusal("run", write_yaml("config.yaml", config), "--store", store)
    with pytest.raises(cl.CosmicLoopsError, match="rejoin is false and not true"):
        cl.load("with.zarr", "other.zarr")
    assert before == (snapshot("with.zarr"), snapshot("without.zarr"))


def test_only_a_store_with_rejoining_has_the_new_format():
    run(SWEEP, "with.zarr"), run(SWEEP | {"rejoin": False}, "without.zarr")
    formats = [xr.open_zarr(name).attrs["format_version"] for name in ("with.zarr", "without.zarr")]
    assert formats == [3, 2]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"rejoin": "maybe"}, "rejoin"),
        ({"rejoin": False, "measure": ["joins"]}, "rejoin: true"),
        ({"family": "odd_harmonic", "harmonics": [11], "sampling": "guided"}, "rejoin"),
    ],
)
def test_a_config_that_misuses_rejoining_is_refused(keys, message):
    assert message in refusal("run", write_yaml("config.yaml", SWEEP | keys))


def test_an_undecided_cascade_is_counted_and_left_out_of_the_means(monkeypatch):
    whole = run(SWEEP, "whole.zarr")
    monkeypatch.setattr(rejoining, "MOST_JOINS", 2)
    dataset, few = run(SWEEP), whole.n_joins < 2
    assert (dataset.n_cascades_undecided > 0).all()
    assert (dataset.cascade_decided.where(few, 1) == 1).all()
    decided = dataset.cascade_decided == 1
    assert (dataset.n_cascades_undecided == (~decided).sum(["batch", "loop"])).all()
    np.testing.assert_allclose(dataset.mean_n_joins, whole.n_joins.where(decided).mean(["batch", "loop"]))


def test_a_table_follows_each_loop_with_rejoining():
    loops = [REJOINS, *random_polygons(10, 3)]
    names = [f"{number}.yaml" for number in range(len(loops))]
    for loop, name in zip(loops, names, strict=True):
        cl.save_loop(loop, name)
    assert command("tabulate", *names, "--rejoin", "--workers", 1, "--out", "table.csv").exit_code == 0
    for table in (cl.tabulate(loops, rejoin=True, workers=1), pd.read_csv("table.csv")):
        cascades = [cl.fragment(loop, rejoin=True) for loop in loops]
        assert table.n_joins.tolist() == [len(cascade.joins) for cascade in cascades]
        assert table.n_daughters.tolist() == [len(cascade.daughters) for cascade in cascades]


def test_inspect_lists_the_joins_and_draws_them():
    cl.save_loop(REJOINS, "loop.yaml")
    cascade = cl.fragment(REJOINS, rejoin=True)
    record = json.loads(command("inspect", "loop.yaml", "--rejoin", "--fragments", "--json").stdout)
    assert [each["length"] for each in record["daughters"]] == pytest.approx(
        [each.length for each in cascade.daughters]
    )
    assert "4 joins" in command("inspect", "loop.yaml", "--rejoin", "--tree", "tree.png").stdout
    axes = cl.plot_cascade(cascade, Figure().subplots())
    assert sum(label.get_text().startswith("daughter") for label in axes.get_yticklabels()) == 9


@pytest.mark.slow
def test_a_cascade_is_animated():
    cl.save_loop(REJOINS, "loop.yaml")
    assert command("inspect", "loop.yaml", "--rejoin", "--animate-cascade", "a.gif").exit_code == 0
    assert Image.open("a.gif").n_frames > 30
