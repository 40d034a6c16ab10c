"""A rare probability from weighted samples that come in independent batches."""

from typing import NamedTuple

import numpy as np

from cosmicloops.statistics.estimates import CONFIDENCE, ratio, sample_std

# Below these effective numbers, a few large weights make up the estimate, and its error means little.
LEAST_BATCHES = 8
LEAST_SAMPLES = 16
# The upper bound allows for an unseen batch that adds up to this many more standard errors. With fewer, the
# intervals of guided runs at N = 201 hold the true value under 95% of the time.
_UNSEEN_ERRORS = 2


class Estimate(NamedTuple):
    mean: np.ndarray
    error: np.ndarray
    effective_batches: np.ndarray


def effective_number(total: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Return Kish's effective number (Σw)²/Σw², which is how many equal weights would be as good."""
    return np.nan_to_num(ratio(total**2, squares))


def estimate(count: np.ndarray, total: np.ndarray, squares: np.ndarray) -> Estimate:
    """Return the overall estimate, from the count, the sum and the sum of squares of the batches' estimates.

    If the sum is 0, nothing is known of the error, so it is NaN.
    """
    error = np.where(total > 0, ratio(sample_std(count, total, squares), np.sqrt(count)), np.nan)
    return Estimate(ratio(total, count), error, effective_number(total, squares))


def _widened_error(found: Estimate) -> np.ndarray:
    """Return the error widened by Student's factor, which allows for the error being an estimate itself."""
    from scipy.special import ndtri, stdtrit

    level = (1 + CONFIDENCE) / 2
    return found.error * stdtrit(np.maximum(1, found.effective_batches - 1), level) / ndtri(level)


def _unevenness(found: Estimate, count: np.ndarray) -> np.ndarray:
    """Return how uneven the batches are, from 0 to 1.

    The result is 0 if they all gave the same estimate, and nearly 1 if a few gave nearly all of the total.
    """
    return 1 - np.nan_to_num(ratio(found.effective_batches, count))


def has_enough_batches(found: Estimate, count: np.ndarray) -> np.ndarray:
    """Return whether the effective number of batches is large enough for the error to be trusted.

    Very uneven batches need twice the effective number that even ones do.
    """
    return found.effective_batches >= LEAST_BATCHES * (1 + _unevenness(found, count))


def weighted_bounds(found: Estimate, count: np.ndarray, cubes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the two ends of a confidence interval for the estimate, from a gamma distribution.

    The upper end allows for one more batch, as large as the batches that cause the skew. A run that has
    missed the largest weights also shows too little skew. So the more uneven its batches are, the larger that
    extra batch is taken to be. `cubes` is the sum of the cubes of the `count` batches' estimates.
    """
    from scipy.special import gammaincinv

    def quantile(mean: np.ndarray, variance: np.ndarray, level: float) -> np.ndarray:
        shape = ratio(mean**2, np.maximum(variance, (1e-9 * mean) ** 2))
        return mean * gammaincinv(shape, level) / shape

    mean = found.mean
    variance = _widened_error(found) ** 2
    spread = found.error**2 * (count - 1)
    third_moment = ratio(cubes, count) - 3 * mean * spread - mean**3
    missed = np.clip(np.nan_to_num(ratio(third_moment, spread * count)), 0, found.error)
    missed += _UNSEEN_ERRORS * _unevenness(found, count) * found.error
    tail = (1 - CONFIDENCE) / 2
    low = quantile(mean, variance, tail)
    high = quantile(mean + missed, variance + missed**2, 1 - tail)
    return low, high


def equivalent_counts(found: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """Return the successes and the trials of a binomial that has this mean and error.

    Both are 0 where there is no such binomial.
    """
    trials = ratio(found.mean * (1 - found.mean), _widened_error(found) ** 2)
    trials = np.maximum(0, np.nan_to_num(trials))
    return np.nan_to_num(trials * found.mean), trials
