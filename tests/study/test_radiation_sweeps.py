import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import cosmicloops as cl
from helpers import DATA, ROOT, command, refusal

WALKS = {"family": "random_walk", "harmonics": [4, 6], "cutoffs": [0.01, 1.0], "batches": 3, "batch_size": 6}
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    store = tmp_path_factory.mktemp("radiation") / "walks.zarr"
    return cl.run(WALKS | {"measure": ["radiation", "fragments"]}, store).load()


def test_stable_loops_and_daughters_have_their_own_power(data):
    assert (data.gamma.notnull() == (data.verdict == cl.Verdict.STABLE)).all()
    place = cl.stable_loops(data)[0]
    found = cl.radiation(cl.sweep_loop(data, *place))
    stored = data.sel(dict(zip(("harmonic", "batch", "loop"), place, strict=True))).sel(cutoff=0.01)
    assert (stored.gamma, stored.gamma_error) == (found.gamma, found.gamma_error)
    assert stored.rocket_fraction == np.linalg.norm(found.rocket) / found.gamma
    rows = cl.daughters(data).query("harmonic == 6 and cutoff == 0.01 and parent == 7")
    daughters = cl.fragment(cl.sweep_loop(data, 6, 1, 1), 0.01).daughters
    assert len(daughters) > 1 and rows.gamma.tolist() == [cl.radiation(each).gamma for each in daughters]


def test_the_means_follow_from_the_loops(data):
    np.testing.assert_allclose(data.mean_gamma_stable, data.gamma.mean(["batch", "loop"]))
    np.testing.assert_allclose(data.mean_spectrum_stable.sum("n_bin", skipna=False), data.mean_gamma_stable)
    np.testing.assert_allclose(data.mean_daughter_spectrum.sum("n_bin"), data.mean_daughter_gamma)
    np.testing.assert_allclose(data.daughter_gamma_distribution.sum("gamma_bin"), 1)
    table = cl.daughters(data).eval("lifetime = (length / 6.283185307179586) ** 2 / gamma")
    parents = table.groupby(["harmonic", "cutoff", "parent"]).lifetime.sum().groupby(["harmonic", "cutoff"])
    np.testing.assert_allclose(data.mean_lifetime.values.ravel(), parents.mean())
    np.testing.assert_allclose(data.mean_lifetime_error.values.ravel(), parents.sem())


def test_an_undecided_cascade_is_in_no_summary():
    """1/1 loops are degenerate."""
    config = {"harmonics": 1, "cutoffs": 0.126, "batches": 2, "batch_size": 1}
    point = cl.run(config | {"measure": ["radiation", "daughters"]}).squeeze(["harmonic", "cutoff"]).load()
    assert np.isfinite(point.daughter_gamma).sum() == 2 and point.n_daughter_radiating == 0
    assert point.mean_daughter_spectrum.isnull().all() and point.daughter_gamma_distribution.isnull().all()
    assert not point.daughter_spectrum_sum.any()


@pytest.mark.slow
def test_it_can_be_added_to_a_finished_store(data):
    cl.run(WALKS | {"measure": ["fragments"], "cutoffs": 1.0, "batches": 2})
    cl.run(WALKS | {"measure": ["radiation"], "cutoffs": 1.0})
    xr.testing.assert_allclose(cl.run(WALKS), data)


def test_the_report(data):
    assert "lifetime of the energy" in cl.report(data, out="out")
    table = pd.read_csv("out/spectrum.csv").query(
        "loops == 'final daughters' and harmonic == 6 and cutoff == 1"
    )
    assert table.power_in_bin.sum() == pytest.approx(data.mean_daughter_gamma[1, 1].item())
    assert table.P_n.iloc[9] * 16 == pytest.approx(table.power_in_bin.iloc[9]) and "mu" in table.units.iloc[0]
    assert Path("out/gamma.png").exists() and Path("out/spectrum.pdf").exists()


def test_guided_means_are_weighted():
    config = {"sampling": "guided", "harmonics": 5, "cutoffs": 0.126, "batches": 3, "batch_size": 4}
    with pytest.warns(cl.CosmicLoopsWarning, match="too few"):
        point = cl.run(config | {"measure": ["radiation"]}).squeeze().load()
    assert point.gamma.weighted(point.weight).mean() == pytest.approx(point.mean_gamma_stable.item())
    assert point.mean_spectrum_stable.sum() == pytest.approx(point.mean_gamma_stable.item())


def test_inspect_shows_and_draws_the_power():
    text = command("inspect", DATA / "tufts-loop.dat", "--spectrum", "a.png", "--sky", "b.png").stdout
    record = json.loads(command("inspect", DATA / "tufts-loop.dat", "--json").stdout)
    assert record["gamma"] == pytest.approx(139.02, rel=0.01) and f"Γ = {record['gamma']:.0f}"[:6] in text
    assert all(Image.open(name).width > 400 for name in ("a.png", "b.png"))
    cl.save_loop(cl.polygon_loop(*[[[1, 0, 0], [-1, 0, 0]]] * 2), "line.txt")
    assert "diverges" in refusal("inspect", "line.txt", "--sky", "c.png")


def example(name, *arguments):
    """The values and errors in the last row of its table."""
    script = [sys.executable, ROOT / "examples" / name, *arguments]
    cells = subprocess.check_output(script, text=True).replace("−", "-").splitlines()[-1].split("|")
    return np.array([cell.split("±") for cell in cells if "±" in cell], float).T


@pytest.mark.slow
def test_the_example_of_stable_spectra():
    """Smooth loops have cusps, and so a tail of n^(−4/3)."""
    config = {"harmonics": 3, "cutoffs": 0.126, "batches": 8, "batch_size": 3, "measure": ["radiation"]}
    data = cl.run(config, "odd.zarr").load()
    gamma, spread, first, median, slope, _ = example("stable_spectra.py", "odd.zarr")[0]
    assert [gamma, spread] == pytest.approx([np.nanmean(data.gamma), np.nanstd(data.gamma)], abs=0.5)
    loops = [cl.radiation(cl.sweep_loop(data, *place)) for place in cl.stable_loops(data)]
    spectrum = np.mean([each.spectrum(np.arange(1, int(median) + 1)) for each in loops], axis=0)
    assert [first, spectrum.sum()] == pytest.approx([spectrum[0], gamma / 2], rel=0.05)
    assert slope == pytest.approx(-4 / 3, abs=0.05)


@pytest.mark.slow
def test_the_example_of_daughters_radiation():
    """Against a separate implementation's 167 daughters of such loops, with M = 10."""
    _, mean, spread, _, _, shorter = example("daughter_radiation.py", "3", "8")[0]
    assert [mean, spread] == pytest.approx([0.0183, 0.0033], abs=0.001)
    assert shorter == pytest.approx(1 / 50 / cl.load("daughters-8.zarr").mean_lifetime.item(), abs=0.01)


def test_a_sweep_says_when_a_gamma_is_only_a_lower_bound():
    def nearly_coincident(rng, harmonic):
        """Two triangles, whose first sides are within 10⁻ᴺ of opposite."""
        angle = 10.0**-harmonic * rng.uniform(1, 2)
        a, b = np.array([[3, 0, 0], [0, 4, 0]]), np.array([[-3, 3 * angle, 0], [0, 0, 4]])
        a, b = (np.vstack([half, -half.sum(axis=0)]) for half in (a, b))
        return cl.polygon_loop(*(half / np.linalg.norm(half, axis=1).sum() for half in (a, b)))

    config = {"family": nearly_coincident, "harmonics": [1, 7], "cutoffs": 3, "batches": 1, "batch_size": 2}
    with pytest.warns(cl.CosmicLoopsWarning, match="At N = 7, the Γ of some stable loops .2 of them"):
        cl.run(config | {"measure": "radiation"})


LOOSE = {"seed": 3, "harmonics": 5, "cutoffs": 0.3, "batches": 1, "batch_size": 3, "measure": "background"}


@pytest.mark.filterwarnings("error::cosmicloops.CosmicLoopsWarning")
def test_a_store_keeps_its_tolerance_for_radiation(kernels):
    cl.run(LOOSE | {"radiation_rtol": 0.03}, "loose.zarr", workers=1)
    grown = cl.run(LOOSE | {"batches": 2}, "loose.zarr", workers=1)
    assert json.loads(grown.attrs["config"])["radiation_rtol"] == 0.03
    rows = cl.daughters(grown)
    daughters = [
        cl.sweep_loop(grown, 5, row.batch, row.loop, daughter=row.daughter) for row in rows.itertuples()
    ]
    assert rows.gamma.tolist() == [cl.radiation(each, 0.03).gamma for each in daughters]
    assert (rows.gamma_error > 0.01 * rows.gamma).any()
    with pytest.raises(
        cl.CosmicLoopsError, match=r"radiation_rtol: the store's radiation was measured with 0\.03"
    ):
        cl.run(LOOSE | {"radiation_rtol": 0.01}, "loose.zarr")
    cl.run(LOOSE | {"seed": 4, "radiation_rtol": 0.05}, "other.zarr", workers=1)
    with pytest.raises(cl.CosmicLoopsError, match=r"radiation_rtol is 0\.05 and not 0\.03"):
        cl.load(["loose.zarr", "other.zarr"])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"radiation_rtol": 0.1}, "radiation_rtol.*0.05"),
        ({"radiation_rtol": 0}, "radiation_rtol.*0.001"),
        ({"radiation_rtol": 0.03, "measure": "cusps"}, "radiation_rtol: add radiation to measure"),
    ],
)
def test_a_tolerance_that_cannot_be_used_is_refused(keys, words):
    with pytest.raises(cl.CosmicLoopsError, match=words):
        cl.run(LOOSE | keys)
