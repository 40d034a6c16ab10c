import numpy as np
import pytest
from scipy import stats

from cosmicloops.statistics.estimates import binomial_bounds
from cosmicloops.statistics.fits import NoFit, fit_law
from cosmicloops.statistics.laws import LAWS

HARMONICS = np.arange(3, 42, 2)
TRUTHS = {
    "exponential": ([-0.4, -0.2], lambda n: np.exp(-0.4 - 0.2 * n)),
    "power_exponential": ([-0.2, -0.4, -0.14], lambda n: n**-0.2 * np.exp(-0.4 - 0.14 * n)),
    "stretched_exponential": ([0.4, -0.35, 0.75], lambda n: np.exp(0.4 - 0.35 * n**0.75)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_fits_recover_known_laws_and_their_intervals_cover(name):
    (truth, law), rng = TRUTHS[name], np.random.default_rng(1)
    trials = np.full(len(HARMONICS), 10_000 if name == "stretched_exponential" else 1000)
    fits = [fit_law(LAWS[name], HARMONICS, rng.binomial(trials, law(HARMONICS)), trials) for _ in range(400)]
    misses = np.array([fit.values - truth for fit in fits])
    pulls = misses / np.array([np.sqrt(np.diag(fit.covariance)) for fit in fits])
    assert np.abs(pulls.mean(axis=0)).max() < 0.2
    assert (np.abs(pulls) < 1.96).mean(axis=0) == pytest.approx(0.95, abs=0.035)
    distances = [miss @ np.linalg.solve(fit.covariance, miss) for miss, fit in zip(misses, fits, strict=True)]
    assert np.median(distances) == pytest.approx(stats.chi2(len(truth)).median(), rel=0.25)
    assert stats.kstest([fit.p_value for fit in fits], "uniform").pvalue > 0.001


def test_the_wrong_law_is_poor_and_loses_by_likelihood():
    trials = np.full(len(HARMONICS), 100_000)
    stable = np.random.default_rng(2).binomial(trials, TRUTHS["stretched_exponential"][1](HARMONICS))
    wrong, right = (
        fit_law(LAWS[name], HARMONICS, stable, trials) for name in ("exponential", "stretched_exponential")
    )
    assert (wrong.status, right.status) == ("poor", "good")
    assert wrong.aic > right.aic + 100
    p = np.exp(wrong.values[0] + wrong.values[1] * HARMONICS)
    assert wrong.log_likelihood == pytest.approx(stats.binom.logpmf(stable, trials, p).sum())


@pytest.mark.parametrize("stable", [[0, 0, 0, 0], [50, 3, 0, 0], [100, 100, 100, 100]])
def test_too_little_data_gives_a_reason(stable):
    with pytest.raises(NoFit, match="needs 3 harmonics"):
        fit_law(LAWS["exponential"], HARMONICS[:4], np.array(stable), np.full(4, 100))


def test_sparse_counts_are_fitted_but_not_judged():
    assert (
        fit_law(LAWS["exponential"], HARMONICS[:4], np.array([3, 2, 1, 1]), np.full(4, 100)).status
        == "untested"
    )


@pytest.mark.parametrize("p", [1e-4, 0.003, 0.3, 0.999])
def test_binomial_intervals_cover(p):
    counts = np.arange(1001)
    low, high = binomial_bounds(counts, np.full(1001, 1000))
    assert 0.95 <= stats.binom.pmf(counts, 1000, p)[(low <= p) & (p <= high)].sum() < 0.999
    assert (low[0], high[0]) == (0, pytest.approx(1 - 0.025 ** (1 / 1000)))
