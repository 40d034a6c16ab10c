"""Estimating a small probability from weighted samples, as guided sampling gives them.

The samples come in independent batches. Each batch gives its own estimate of the probability, and the error
comes from the scatter of those estimates. The confidence intervals are described in
docs/explanation/guided.md.
"""

from typing import NamedTuple

import numpy as np

from cosmicloops.statistics.estimates import CONFIDENCE, ratio, sample_std

# If the effective number (see `effective_number`) of batches or of samples is below these limits, a few large
# weights dominate the estimate, and its standard error cannot be trusted.
MIN_EFFECTIVE_BATCHES = 8
MIN_EFFECTIVE_SAMPLES = 16
# The upper confidence bound allows for an unseen batch with a large weight. When a few batches dominate, the
# unseen one is assumed to raise the mean by up to this many extra standard errors. With a smaller number, the
# intervals of guided runs at N = 201 contain the true value less than 95% of the time.
_MAX_EXTRA_ERRORS = 2


class Estimate(NamedTuple):
    """The mean of the batches' estimates, its standard error, and the effective number of batches."""

    mean: np.ndarray
    error: np.ndarray
    effective_batches: np.ndarray


def effective_number(total: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Return Kish's effective sample size (Σw)²/Σw², from the sum and the sum of squares of the weights w.

    It is the number of equally weighted samples whose mean would be as precise as the weighted mean.
    """
    return np.nan_to_num(ratio(total**2, squares))


def estimate(count: np.ndarray, total: np.ndarray, squares: np.ndarray) -> Estimate:
    """Combine the estimates of `count` batches, given their sum and the sum of their squares.

    If the sum is 0, the batches say nothing about the error, so the error is NaN.
    """
    standard_error = ratio(sample_std(count, total, squares), np.sqrt(count))
    return Estimate(
        mean=ratio(total, count),
        error=np.where(total > 0, standard_error, np.nan),
        effective_batches=effective_number(total, squares),
    )


def _widened_error(estimated: Estimate) -> np.ndarray:
    """Return the standard error, widened to allow for the uncertainty of the error itself.

    The error is multiplied by a quantile of Student's t distribution, and divided by the same quantile of the
    normal distribution.
    """
    from scipy.special import ndtri, stdtrit

    level = (1 + CONFIDENCE) / 2
    degrees_of_freedom = np.maximum(1, estimated.effective_batches - 1)
    student_quantile = stdtrit(degrees_of_freedom, level)
    normal_quantile = ndtri(level)
    return estimated.error * student_quantile / normal_quantile


def _unevenness(estimated: Estimate, count: np.ndarray) -> np.ndarray:
    """Return a number from 0 to 1 that says how unevenly the `count` batches contribute to the estimate.

    The result is 0 if all the batches gave the same estimate, and nearly 1 if a few gave most of the total.
    """
    return 1 - np.nan_to_num(ratio(estimated.effective_batches, count))


def has_enough_batches(estimated: Estimate, count: np.ndarray) -> np.ndarray:
    """Return whether the effective number of batches is large enough for the error to be trusted.

    The threshold rises from `MIN_EFFECTIVE_BATCHES`, if all of the `count` batches contribute equally, to
    twice that number if a few of them dominate.
    """
    return estimated.effective_batches >= MIN_EFFECTIVE_BATCHES * (1 + _unevenness(estimated, count))


def weighted_bounds(
    estimated: Estimate, count: np.ndarray, cubes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and upper bounds of a confidence interval, which is based on a gamma distribution.

    `count` is the number of batches, and `cubes` is the sum of the cubes of their estimates.

    The batches' estimates are skewed towards high values, so a run may have missed a rare batch with a very
    high estimate. The upper bound therefore allows for one such unseen batch. The amount by which that batch
    would raise the mean has two parts:

    - The first part comes from the third moment of the observed estimates, and is at most one standard error.
    - The second part grows with the unevenness of the batches. It is needed because a run that has missed the
      largest weights also underestimates the third moment.
    """
    from scipy.special import gammaincinv

    def quantile(mean: np.ndarray, variance: np.ndarray, level: float) -> np.ndarray:
        """Return a quantile of the gamma distribution that has this mean and variance."""
        least_variance = (1e-9 * mean) ** 2  # A variance of 0 would leave the shape undefined.
        shape = ratio(mean**2, np.maximum(variance, least_variance))
        return mean * gammaincinv(shape, level) / shape

    mean = estimated.mean
    variance = _widened_error(estimated) ** 2
    # These are the second and third moments of the batches' estimates, both taken about their mean.
    batch_variance = estimated.error**2 * (count - 1)
    third_moment = ratio(cubes, count) - 3 * mean * batch_variance - mean**3
    shift_from_skew = np.nan_to_num(ratio(third_moment, batch_variance * count))
    unseen_shift = np.clip(shift_from_skew, 0, estimated.error)
    unseen_shift += _MAX_EXTRA_ERRORS * _unevenness(estimated, count) * estimated.error
    tail = (1 - CONFIDENCE) / 2
    low = quantile(mean, variance, tail)
    high = quantile(mean + unseen_shift, variance + unseen_shift**2, 1 - tail)
    return low, high


def equivalent_counts(estimated: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers of successes and of trials that would give the same estimate by direct counting.

    The ratio of those counts is the mean of `estimated`, and its binomial error is the one that
    `_widened_error` gives. Both numbers are 0 where no such counts exist.
    """
    trials = ratio(estimated.mean * (1 - estimated.mean), _widened_error(estimated) ** 2)
    trials = np.maximum(0, np.nan_to_num(trials))
    return np.nan_to_num(trials * estimated.mean), trials
