import numpy as np
import pytest
from scipy import stats

from cosmicloops.statistics.fits import fit_law
from cosmicloops.statistics.laws import ALL_LAWS
from cosmicloops.statistics.weighted import equivalent_counts, estimate, has_enough_batches, weighted_bounds


def estimates(rng, truth, batches, hit_rate, spread):
    """Each batch is empty, or has a lognormal weight."""
    shape = (len(truth), batches)
    values = (rng.random(shape) < hit_rate) * rng.lognormal(-(spread**2) / 2, spread, shape) / hit_rate
    values *= truth[:, None]
    return estimate(np.array(batches), values.sum(axis=1), (values**2).sum(axis=1)), (values**3).sum(axis=1)


@pytest.mark.parametrize(("batches", "hit_rate", "spread"), [(12, 1, 0.3), (100, 1, 1.2), (3000, 0.03, 1.2)])
def test_intervals_cover(batches, hit_rate, spread):
    found, cubes = estimates(np.random.default_rng(0), np.full(2000, 1e-20), batches, hit_rate, spread)
    low, high = weighted_bounds(found, np.array(batches), cubes)
    covered = ((low <= 1e-20) & (high >= 1e-20))[has_enough_batches(found, np.array(batches))]
    assert len(covered) > 1700 and 0.94 < covered.mean() < 0.995


def test_intervals_cover_where_the_weights_have_a_very_long_tail():
    """Most such runs miss the largest weights, and so are both low and too sure of themselves."""
    found, cubes = estimates(np.random.default_rng(0), np.full(4000, 1e-20), 300, 1, 1.9)
    low, high = weighted_bounds(found, np.array(300), cubes)
    covered = ((low <= 1e-20) & (high >= 1e-20))[has_enough_batches(found, np.array(300))]
    assert len(covered) > 2000 and covered.mean() > 0.93


def test_fits_recover_a_law_over_twenty_decades_and_reject_another():
    rng, harmonics = np.random.default_rng(1), np.linspace(7, 32, 12) ** 2
    truth, fits = np.exp(4 - 1.6 * np.sqrt(harmonics)), []
    for _ in range(300):
        counts = equivalent_counts(estimates(rng, truth, 2000, 0.2, 1.0)[0])
        fits.append(fit_law(ALL_LAWS["root_exponential"], harmonics, *counts))
    pulls = np.array([(fit.values - [4, 1.6]) / np.sqrt(np.diag(fit.covariance)) for fit in fits])
    assert np.abs(pulls.mean(axis=0)).max() < 0.35 and pulls.std(axis=0) == pytest.approx(1, abs=0.12)
    assert stats.kstest([fit.p_value for fit in fits], "uniform").pvalue > 0.001
    assert fit_law(ALL_LAWS["stretched_exponential"], harmonics, *counts).values[-1] == pytest.approx(
        0.5, abs=0.01
    )
    wrong = fit_law(ALL_LAWS["exponential"], harmonics, *counts)
    assert wrong.status == "poor" and wrong.aic > fits[-1].aic + 1000
