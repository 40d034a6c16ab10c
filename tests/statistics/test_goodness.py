from contextlib import suppress

import numpy as np
import pytest
from scipy import stats

from cosmicloops.statistics.fits import NoFit, fit_law
from cosmicloops.statistics.goodness import binomial_goodness
from cosmicloops.statistics.laws import LAWS

# Counted with seed 1, 300 batches and cutoff 0.126.
HARMONICS, STABLE = np.array([15, 17, 19, 21, 81, 91, 101]), np.array([3020, 2283, 1789, 1307, 5, 1, 1])
TRUTHS = {
    "exponential": lambda n: np.exp(-0.2 - 0.14 * n),
    "power_exponential": lambda n: n**-0.27 * np.exp(0.33 - 0.119 * n),
    "stretched_exponential": lambda n: np.exp(0.7 - 0.4 * n**0.72),
}


def fit(name, harmonics, stable, trials):
    return fit_law(LAWS[name], harmonics, stable, np.full(len(harmonics), trials))


def test_seven_loops_where_one_is_expected_make_the_exponential_poor():
    assert [fit(name, HARMONICS, STABLE, 30_000).status for name in LAWS] == ["poor", "good", "good"]


def test_the_same_counts_give_the_same_p_value():
    assert len({fit("power_exponential", HARMONICS, STABLE, 30_000).p_value for _ in range(3)}) == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_a_true_law_is_rejected_at_the_stated_rate(name):
    harmonics, random, fits = np.arange(5, 126, 10), np.random.RandomState(3), []
    for _ in range(1000):  # over half of the harmonics expect fewer than five stable loops
        with suppress(NoFit):
            fits.append(fit(name, harmonics, random.binomial(2000, TRUTHS[name](harmonics)), 2000))
    assert len(fits) > 990
    p_values = np.array([each.p_value for each in fits])
    assert [each.status for each in fits] == ["poor" if p < 0.01 else "good" for p in p_values]
    for level in (0.01, 0.05, 0.2, 0.5):
        low, high = stats.binom.interval(0.998, len(fits), level)
        assert low <= (p_values < level).sum() <= high


@pytest.mark.parametrize(
    ("harmonics", "changed", "count"),
    [
        (np.r_[3:42:2, 151], slice(-1, None), 2),
        (np.r_[3:12:2, 59:80], slice(5, None), 0),
    ],
    ids=["two loops far beyond the rest", "none in many harmonics that each expect a few at most"],
)
def test_a_departure_in_the_sparse_harmonics_is_seen(harmonics, changed, count):
    stable = np.random.RandomState(1).binomial(20_000, TRUTHS["exponential"](harmonics))
    assert fit("exponential", harmonics, stable, 20_000).status == "good"
    stable[changed] = count
    assert fit("exponential", harmonics, stable, 20_000).status == "poor"


def test_well_filled_counts_get_pearsons_test():
    harmonics = np.arange(3, 22, 2)
    stable = np.random.RandomState(1).binomial(1000, TRUTHS["exponential"](harmonics))
    result = fit("exponential", harmonics, stable, 1000)
    expected = 1000 * np.exp(result.values[0] + result.values[1] * harmonics)
    truth = stats.chisquare(np.r_[stable, 1000 - stable], np.r_[expected, 1000 - expected], ddof=11)
    assert (result.chi2, result.dof, result.p_value) == pytest.approx((truth.statistic, 8, truth.pvalue))


@pytest.mark.parametrize("counts", [(100, 3, 0), (100, 4, 1), (100, 0, 1), (100, 6, 0)])
def test_the_p_value_is_that_of_summing_over_every_outcome(counts):
    """One parameter, the scale of p, which has a closed form when p is small."""
    shape, trials = np.array([100, 1.5, 0.1]), np.full(3, 1e9)

    def statistic(counts):
        mean = counts.sum(axis=-1, keepdims=True) * shape / shape.sum()
        deviance = 2 * (stats.poisson.logpmf(counts, counts) - stats.poisson.logpmf(counts, mean))
        return ((counts - mean) ** 2 / mean)[..., 0] + deviance[..., 1:].sum(axis=-1)

    counts = np.array(counts, float)
    mean = counts.sum() * shape / shape.sum()
    outcomes = np.mgrid[50:170, :15, :6].reshape(3, -1).T
    outcomes = outcomes[outcomes[:, 1:].any(axis=1)]  # the others could not have been fitted
    chances = stats.poisson.pmf(outcomes, mean).prod(axis=1)
    exact = chances[statistic(outcomes) >= statistic(counts)].sum() / chances.sum()
    result = binomial_goodness(counts, trials, mean / trials, np.ones((3, 1)))
    assert result.chi2 == pytest.approx(statistic(counts), rel=1e-5)
    assert result.p_value == pytest.approx(exact, rel=0.4)
