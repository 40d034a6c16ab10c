import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cosmicloops as cl
from cosmicloops.study.config_reading import read_config
from helpers import DATA, ROOT, STEP, command, refusal, write_yaml

GUIDED = {
    "seed": 2,
    "sampling": "guided",
    "harmonics": [11, 21, 31, 41],
    "cutoffs": [12 * STEP],
    "batches": 60,
}
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("guided") / "guided.zarr"
    cl.run(GUIDED, path, progress=False)
    return path


def first_power(loop):
    return {
        "most": max((half[0] ** 2).sum() / 2 for half in (loop.a, loop.b)),
        "of_a": (loop.a[0] ** 2).sum() / 2,
    }


def test_estimates_match_the_reference_rates_and_follow_from_the_weights(store):
    data, rates = cl.load(store).squeeze("cutoff"), pd.read_csv(DATA / "rates.csv")
    rates = rates[(rates.n_a == rates.n_b) & rates.n_a.isin(GUIDED["harmonics"])]
    ours, truth = data.sel(harmonic=rates.n_a.values), (rates.iloc[:, 4] / rates.loops).values
    assert len(rates) >= 3 and data.p_stable_reliable.all() and not data.n_undecided.any()
    assert (
        np.abs(ours.p_stable - truth) < 3.5 * np.sqrt(ours.p_stable_error**2 + truth / rates.loops.values)
    ).all()
    batches = (data.weight * (data.verdict == cl.Verdict.STABLE)).mean("loop")
    np.testing.assert_allclose(data.p_stable, batches.mean("batch"))
    np.testing.assert_allclose(data.p_stable_error, batches.std("batch", ddof=1) / np.sqrt(60))
    assert data.n_guided_stable[-1] > 3 * data.p_stable[-1] * data.n_guided[-1]
    assert not {"n_stable", "n_loops", "n_intersecting", "batch_std"} & {*data}


@pytest.mark.slow
def test_each_stable_loop_can_be_drawn_again(store):
    data = cl.load(store)
    for place in cl.stable_loops(data, harmonic=41)[::10]:
        assert cl.classify(cl.sweep_loop(data, *place), 12 * STEP) == cl.Verdict.STABLE
    options = zip(("--harmonic", "--batch", "--index"), place, strict=True)
    assert (
        "41/41 loop: stable" in command("inspect", store, *(word for pair in options for word in pair)).stdout
    )


@pytest.mark.slow
def test_extending_in_every_way_gives_a_fresh_store_on_any_workers():
    cl.run(GUIDED | {"harmonics": 31, "batches": 15}, "old.zarr")
    more = GUIDED | {"harmonics": [31, 51], "cutoffs": [0.04, 12 * STEP, 0.3], "batches": 20}
    more |= {"measure_stable": [first_power], "relative_error": 0.2, "max_batches": 300}
    assert "lack a cutoff" in cl.dry_run(more, "old.zarr")
    fresh = cl.run(more | {"batches_per_task": 7}, "new.zarr", workers=1)
    xr.testing.assert_allclose(cl.run(more, "old.zarr", workers=2), fresh, rtol=1e-6, atol=0)
    assert (fresh.p_stable_error <= 0.2 * fresh.p_stable).all() and 20 < fresh.n_batches.max() < 300


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"b_harmonic": 25}, {"angles": "isotropic"}], ids=str)
def test_rates_and_weighted_means_match_direct_sampling(keys):
    config = GUIDED | keys | {"harmonics": 31, "batches": 100, "measure_stable": [first_power]}
    guided = cl.run(config, "guided.zarr").squeeze()
    direct = cl.run(config | {"sampling": "direct", "batch_size": 1000}, "direct.zarr").squeeze()
    for name in ("p_stable", "mean_most_stable", "mean_of_a_stable"):
        error = np.hypot(guided[f"{name}_error"], direct[f"{name}_error"])
        assert abs(guided[name] - direct[name]) < 3.5 * error < 0.6 * direct[name]
    assert guided.most.weighted(guided.weight).mean().values == pytest.approx(guided.mean_most_stable.item())


def test_seeds_pool_and_lost_attributes_are_recovered(store):
    other = cl.run(GUIDED | {"seed": 3, "harmonics": 21}, "other.zarr")
    pool = cl.load(store, "other.zarr").sel(harmonic=21)
    assert pool.n_batches == 120
    np.testing.assert_allclose(
        2 * pool.p_stable, cl.load(store).p_stable.sel(harmonic=21) + other.p_stable[0]
    )
    expected = other.load()
    for file in ("other.zarr/.zattrs", "other.zarr/.zmetadata", "other.zarr/verdict_checksum/.zattrs"):
        Path(file).unlink()
    xr.testing.assert_equal(cl.run(GUIDED | {"seed": 3, "harmonics": 21}, "other.zarr"), expected)


@pytest.mark.slow
def test_one_report_fits_direct_and_guided_stores(store):
    direct = cl.run(
        {"harmonics": [3, 7, 11], "cutoffs": [0.05, 12 * STEP], "batches": 3, "batch_size": 500}, "d.zarr"
    )
    both = cl.load("d.zarr", store, fit_range=[7, 41])
    assert both.cutoff.size == 1 and both.fit_dof.sel(law="root_exponential") == 2 + 4 - 2
    assert both.p_stable.sel(sampling="direct", harmonic=11) == direct.p_stable[-1, -1]
    assert both.n_stable.sel(sampling="guided").isnull().all()
    text = cl.report(both, out="both")
    assert "direct and guided" in text and "exp(mu - c sqrt(N))" in text and Path("both/fits.png").exists()
    assert len(pd.read_csv("both/summary.csv")) == 3 + 4
    with pytest.raises(cl.CosmicLoopsError, match="Load one alone"):
        cl.stable_loops(both)
    cl.run({"harmonics": 3, "cutoffs": 12 * STEP, "batches": 1, "angles": "isotropic"}, "i.zarr")
    assert "angles" in refusal("report", "i.zarr", store)
    cl.run({"harmonics": 3, "cutoffs": 12 * STEP, "batches": 1, "measure": ["cusps"]}, "c.zarr")
    with pytest.warns(cl.CosmicLoopsWarning, match="share only p_stab"):
        assert "share only p_stab" in cl.report("c.zarr", store)


def test_an_estimate_that_rests_on_a_few_loops_says_so():
    with pytest.warns(cl.CosmicLoopsWarning, match="At N = 61, 201, too few"):
        data = cl.run(GUIDED | {"harmonics": [3, 61, 201], "batches": 10, "batch_size": 20})
    assert data.p_stable_reliable.values.ravel().tolist() == [True, False, False]
    assert cl.report(data).count("unreliable") == 2


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, {"angles": "isotropic"}, {"harmonics": 61, "b_harmonic": 201}], ids=str)
@pytest.mark.filterwarnings("ignore:.*too few loops or batches carry the weight")
def test_a_cutoff_beyond_the_guides_is_never_called_reliable(keys):
    """At N = 201 and cutoff 0.6 the batches agree well, on a third of the truth."""
    config = GUIDED | {"harmonics": 201, "cutoffs": [0.126, 0.6, 2.4], "batches": 40, "batch_size": 50} | keys
    assert "use direct sampling" in cl.dry_run(config | {"batch_size": 5})
    with pytest.warns(cl.CosmicLoopsWarning, match="do not suit every cutoff from 0.6 up"):
        data = cl.run(config)
    assert not data.p_stable_reliable.sel(cutoff=[0.6, 2.4]).any()


def test_the_widest_cutoffs_are_beyond_the_guides_from_a_low_harmonic():
    """At N = 41 and cutoff 2.4 only 89 intervals in 100 hold the direct value."""
    config = GUIDED | {"harmonics": 41, "cutoffs": [1.2, 2.4], "batches": 1}
    assert "every cutoff from 2.4 up" in read_config(config).sampler.warning(read_config(config))


@pytest.mark.slow
@pytest.mark.parametrize(("harmonic", "cutoff"), [(11, 2.4), (21, 1.2)])
def test_wide_cutoffs_are_reliable_and_right_at_a_low_harmonic(harmonic, cutoff):
    config = GUIDED | {"harmonics": harmonic, "cutoffs": [0.6, cutoff]}
    guided, direct = cl.run(config), cl.run(config | {"sampling": "direct", "batches": 200}, "direct.zarr")
    assert guided.p_stable_reliable.all() and not guided.attrs["caveats"]
    assert (
        abs(guided.p_stable - direct.p_stable) < 3 * np.hypot(guided.p_stable_error, direct.p_stable_error)
    ).all()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"family": "general"}, "only odd_harmonic"),
        ({"method": "grid"}, "proved verdicts"),
        ({"measure": ["cusps"]}, "measure_stable"),
        ({"measure": ["radiation", "fragments"]}, "fragments has no mean"),
        ({"sampling": "direct"}, "sampling is guided and not direct"),
    ],
)
def test_refusals(store, keys, words):
    assert words in refusal("run", write_yaml("c.yaml", GUIDED | keys), "--store", store)


@pytest.mark.slow
def test_the_example_of_stable_shapes(store):
    result = subprocess.run(
        [sys.executable, ROOT / "examples" / "stable_shapes.py", store],
        capture_output=True,
        text=True,
        check=True,
    )
    harmonic, smoother, other, *_ = (
        float(cell.split()[0]) for cell in result.stdout.splitlines()[-1].split("|")
    )
    assert harmonic == 41 and 1.5 < smoother < 3.5 < 5 < other and Path("stable-loop.png").exists()
