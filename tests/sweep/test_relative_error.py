import numpy as np
import pytest

import cosmicloops as cl
from cosmicloops.statistics.estimates import binomial_bounds
from cosmicloops.store.ledger import HarmonicLedger
from cosmicloops.store.manifest import Goal
from cosmicloops.study.config_reading import read_config

ADAPTIVE = {
    "seed": 2,
    "harmonics": [3, 15, 25],
    "cutoffs": [0.084, 0.168],
    "batches": 2,
    "relative_error": 0.1,
    "max_batches": 5000,
}


@pytest.fixture(scope="module")
def adaptive(tmp_path_factory):
    return cl.run(ADAPTIVE, tmp_path_factory.mktemp("adaptive") / "a.zarr", workers=1).load()


def test_each_harmonic_stops_soon_after_it_is_precise(adaptive):
    error = np.sqrt((1 - adaptive.p_stable) / adaptive.n_stable)
    assert (error <= 0.1).all() and (error.sel(harmonic=[15, 25]) > 0.08).all()
    assert adaptive.n_loops.sel(harmonic=3).max() == 200
    assert adaptive.sizes["batch"] == adaptive.n_loops.max() / 100


@pytest.mark.filterwarnings("ignore:.*max_batches")
def test_the_result_depends_on_neither_workers_nor_history(adaptive):
    cl.run(ADAPTIVE | {"relative_error": 0.3, "batches_per_task": 3}, workers=2)
    cl.run(ADAPTIVE | {"max_batches": 17}, workers=2)
    assert cl.run(ADAPTIVE, workers=2).equals(adaptive)


def test_a_few_loops_that_are_all_stable_are_not_enough():
    ledger = HarmonicLedger(Goal(1, 100, 0.01), 100, read_config(ADAPTIVE | {"batch_size": 5}))
    ledger.record(0, np.ones(1, bool), np.array([5]))
    assert ledger.missing


def test_the_greatest_number_is_kept_and_said():
    with pytest.warns(cl.CosmicLoopsWarning, match="max_batches"):
        dataset = cl.run(ADAPTIVE | {"max_batches": 6})
    assert dataset.n_loops.sel(harmonic=25).max() == 600 and dataset.attrs["complete"]
    assert "N = 15, 25 reached max_batches" in str(cl.status("sweep.zarr"))


@pytest.mark.parametrize(("p", "target"), [(0.3, 0.05), (0.02, 0.1), (0.004, 0.3)])
def test_intervals_still_cover(p, target):
    rng, counts, config = np.random.default_rng(0), [], read_config(ADAPTIVE | {"batch_size": 100})
    for _ in range(2000):
        ledger, stable, start = HarmonicLedger(Goal(2, 2000, target), 2000, config), 0, 0
        while ledger.missing:
            verdict = np.where(
                rng.random((1, ledger.target - start, 100)) < p, cl.Verdict.STABLE, cl.Verdict.INTERSECTING
            )
            ledger.record(
                start, np.ones(verdict.shape[1], bool), config.sampler.stable_counts({"verdict": verdict})
            )
            stable, start = stable + (verdict == cl.Verdict.STABLE).sum(), start + verdict.shape[1]
        counts.append((stable, 100 * start))
    stable, loops = np.array(counts).T
    low, high = binomial_bounds(stable, loops)
    assert len(set(loops)) > 1
    assert np.mean((low <= p) & (p <= high)) > 0.94  # two standard errors of this simulation below 0.95
    assert abs(np.mean(stable / loops) / p - 1) < target**2 + 0.003
