"""A rare probability from weighted samples that come in independent batches."""

from typing import NamedTuple

import numpy as np

from cosmicloops.statistics.estimates import CONFIDENCE, ratio, sample_std

# Below these effective numbers, a few large weights make up the estimate, and its error means little.
LEAST_BATCHES = 8
LEAST_SAMPLES = 16
_UNSEEN_ERRORS = 2  # with fewer, the intervals of guided runs at N = 201 cover under 95% of the time


class Estimate(NamedTuple):
    mean: np.ndarray
    error: np.ndarray
    effective_batches: np.ndarray


def effective_number(total: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Kish's (Σw)²/Σw²: how many equal weights would be as good."""
    return np.nan_to_num(ratio(total**2, squares))


def estimate(count: np.ndarray, total: np.ndarray, squares: np.ndarray) -> Estimate:
    """From sums of the batches' own estimates. With no weight at all, nothing is known of the error."""
    error = np.where(total > 0, ratio(sample_std(count, total, squares), np.sqrt(count)), np.nan)
    return Estimate(ratio(total, count), error, effective_number(total, squares))


def _widened_error(found: Estimate) -> np.ndarray:
    """By Student's factor, as the error is itself an estimate."""
    from scipy.special import ndtri, stdtrit

    level = (1 + CONFIDENCE) / 2
    return found.error * stdtrit(np.maximum(1, found.effective_batches - 1), level) / ndtri(level)


def _unevenness(found: Estimate, count: np.ndarray) -> np.ndarray:
    """0 if the batches all gave the same estimate, and nearly 1 if a few of them gave nearly all of it."""
    return 1 - np.nan_to_num(ratio(found.effective_batches, count))


def has_enough_batches(found: Estimate, count: np.ndarray) -> np.ndarray:
    """Very uneven batches must be twice as many, in effect."""
    return found.effective_batches >= LEAST_BATCHES * (1 + _unevenness(found, count))


def weighted_bounds(found: Estimate, count: np.ndarray, cubes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A gamma interval. Its upper end allows for one more batch, as large as those that make the skew.

    A run that has missed the largest weights also shows too little skew. So the more uneven its batches are,
    the larger that one more batch is taken to be. `cubes` is the sum of the cubes of the `count` batches'
    estimates.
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
    return quantile(mean, variance, tail), quantile(mean + missed, variance + missed**2, 1 - tail)


def equivalent_counts(found: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """The successes and trials of a binomial with this mean and error. They are 0 where there is none."""
    trials = np.maximum(0, np.nan_to_num(ratio(found.mean * (1 - found.mean), _widened_error(found) ** 2)))
    return np.nan_to_num(trials * found.mean), trials
