"""Means, standard deviations and confidence intervals, computed from counts and sums.

Each result is NaN wherever there are too few data to compute it.
"""

from dataclasses import dataclass

import numpy as np

CONFIDENCE = 0.95


def ratio(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Return total/count, or NaN where the count is not positive."""
    return total / np.where(count > 0, count, np.nan)


def sample_std(count: np.ndarray, total: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Return the sample standard deviation, from the count, the sum and the sum of squares."""
    squared_deviations = squares - total * ratio(total, count)
    return np.sqrt(np.maximum(0, ratio(squared_deviations, count - 1)))


@dataclass(frozen=True)
class Moments:
    """The count, the sum and the sum of squared deviations from the mean, for a set of values.

    Adding two `Moments` gives the moments of both sets combined. The squares are taken about the mean because
    a small variance would be lost to rounding in a sum of raw squares.
    """

    count: np.ndarray
    total: np.ndarray
    squared_deviations: np.ndarray

    def __add__(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        difference_of_means = ratio(self.total, self.count) - ratio(other.total, other.count)
        # Multiplying by 1.0 converts the counts to floats, so that their product cannot overflow.
        weight = ratio(self.count * 1.0 * other.count, count)
        between_groups = np.nan_to_num(difference_of_means**2 * weight)
        return Moments(
            count,
            self.total + other.total,
            self.squared_deviations + other.squared_deviations + between_groups,
        )

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        """Stack the three fields along a new last axis, which is the form that `mean_with_error` takes."""
        return np.stack([self.count, self.total, self.squared_deviations], axis=-1)


def moments(values: np.ndarray, included: np.ndarray) -> Moments:
    """Return the moments of the values at which the boolean mask `included` is true.

    The moments are taken over the last two axes, which are the batch and the loop. Any earlier axes are kept.
    """
    values = np.broadcast_to(values, included.shape)
    count, total, squared_deviations = (np.zeros(included.shape[:-2]) for _ in range(3))
    for row in np.ndindex(count.shape):
        kept = values[row][included[row]].astype(float)
        if len(kept):
            count[row] = len(kept)
            total[row] = kept.sum()
            squared_deviations[row] = len(kept) * kept.var()
    return Moments(count, total, squared_deviations)


def mean_with_error(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and its standard error. The last axis of `sums` holds the three fields of `Moments`."""
    count, total, squared_deviations = np.moveaxis(sums, -1, 0)
    return ratio(total, count), np.sqrt(ratio(squared_deviations, count * (count - 1)))


def ratio_sums(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the six sums that `ratio_with_error` needs, stacked along the last axis.

    The last axis of `y` and of `x` runs over the samples. Only the samples with x > 0 are counted.
    """
    y, x = np.broadcast_arrays(y * (x > 0), x.astype(float))
    is_counted = x > 0
    summands = (is_counted, y, x, y * y, x * y, x * x)
    return np.stack([summand.sum(axis=-1) for summand in summands], axis=-1)


def ratio_with_error(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ratio Σy/Σx and its standard error, for n independent samples (y, x).

    The last axis of `sums` holds n, Σy, Σx, Σy², Σxy and Σx², as `ratio_sums` returns them.
    """
    count, sum_y, sum_x, sum_yy, sum_xy, sum_xx = np.moveaxis(sums, -1, 0)
    mean = ratio(sum_y, sum_x)
    # This is Σ(y − mean·x)², which rounding could make slightly negative.
    squared_residuals = np.maximum(0, sum_yy - 2 * mean * sum_xy + mean**2 * sum_xx)
    variance_of_summed_residuals = ratio(squared_residuals * count, count - 1)
    error = ratio(np.sqrt(variance_of_summed_residuals), sum_x)
    return mean, error


def binomial_bounds(successes: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and upper bounds of the Clopper–Pearson interval for a binomial probability.

    The interval contains the true value with a probability of at least `CONFIDENCE`, even when there are no
    successes or no failures.
    """
    # The import is made here because scipy is slow to load, and the `status` command does not need it.
    from scipy.special import betaincinv

    tail = (1 - CONFIDENCE) / 2
    # The bounds are quantiles of beta distributions, which `betaincinv` gives.
    low = np.where(successes == 0, 0.0, betaincinv(successes, trials - successes + 1, tail))
    high = np.where(successes == trials, 1.0, betaincinv(successes + 1, trials - successes, 1 - tail))
    return np.where(trials > 0, low, np.nan), np.where(trials > 0, high, np.nan)
