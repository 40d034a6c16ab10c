"""Means, spreads and intervals from counts and sums. Each is NaN where there are too few data."""

from dataclasses import dataclass

import numpy as np

CONFIDENCE = 0.95


def ratio(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Return total/count, or NaN where the count is not positive."""
    return total / np.where(count > 0, count, np.nan)


def sample_std(count: np.ndarray, total: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Return the sample standard deviation, from the count, the sum and the sum of squares."""
    spread = squares - total * ratio(total, count)
    return np.sqrt(np.maximum(0, ratio(spread, count - 1)))


@dataclass(frozen=True)
class Moments:
    """The count, the sum and the spread of some values. Adding two of these pools their values.

    `spread` is the sum of squares about the mean. A sum of raw squares would lose a small spread to rounding.
    """

    count: np.ndarray
    total: np.ndarray
    spread: np.ndarray

    def __add__(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        step = ratio(self.total, self.count) - ratio(other.total, other.count)
        weight = ratio(self.count * 1.0 * other.count, count)  # The 1.0 keeps integers from overflowing.
        between = np.nan_to_num(step**2 * weight)
        return Moments(count, self.total + other.total, self.spread + other.spread + between)

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        return np.stack([self.count, self.total, self.spread], axis=-1)


def moments(values: np.ndarray, included: np.ndarray) -> Moments:
    """Return the moments of the included values, over the last two axes. Those axes are batch and loop."""
    values = np.broadcast_to(values, included.shape)
    count, total, spread = (np.zeros(included.shape[:-2]) for _ in range(3))
    for row in np.ndindex(count.shape):
        kept = values[row][included[row]].astype(float)
        if len(kept):
            count[row] = len(kept)
            total[row] = kept.sum()
            spread[row] = len(kept) * kept.var()
    return Moments(count, total, spread)


def mean_with_error(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and its standard error. The last axis of `sums` holds the three fields of `Moments`."""
    count, total, spread = np.moveaxis(sums, -1, 0)
    return ratio(total, count), np.sqrt(ratio(spread, count * (count - 1)))


def ratio_sums(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the sums that `ratio_with_error` needs.

    The pairs (y, x) lie along the last axis, and only those with x above 0 are counted.
    """
    y, x = np.broadcast_arrays(y * (x > 0), x.astype(float))
    return np.stack([each.sum(axis=-1) for each in (x > 0, y, x, y * y, x * y, x * x)], axis=-1)


def ratio_with_error(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Σy/Σx over independent pairs, and its standard error.

    The last axis of `sums` holds n, Σy, Σx, Σy², Σxy and Σx².
    """
    count, y, x, yy, xy, xx = np.moveaxis(sums, -1, 0)
    mean = ratio(y, x)
    scatter = np.maximum(0, yy - 2 * mean * xy + mean**2 * xx)
    error = ratio(np.sqrt(ratio(scatter * count, count - 1)), x)
    return mean, error


def binomial_bounds(successes: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the two ends of the Clopper–Pearson interval for a probability.

    The interval holds the true value at least as often as `CONFIDENCE` says, even when a count is zero.
    """
    from scipy.special import betaincinv  # scipy is slow to import, and `status` does not need it.

    tail = (1 - CONFIDENCE) / 2
    low = np.where(successes == 0, 0.0, betaincinv(successes, trials - successes + 1, tail))
    high = np.where(successes == trials, 1.0, betaincinv(successes + 1, trials - successes, 1 - tail))
    return np.where(trials > 0, low, np.nan), np.where(trials > 0, high, np.nan)
