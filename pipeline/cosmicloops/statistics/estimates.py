"""Means, spreads and intervals from counts and sums. Each is NaN where there are too few data."""

from dataclasses import dataclass

import numpy as np

CONFIDENCE = 0.95


def ratio(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    return total / np.where(count > 0, count, np.nan)


def sample_std(count: np.ndarray, total: np.ndarray, squares: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(0, ratio(squares - total * ratio(total, count), count - 1)))


@dataclass(frozen=True)
class Moments:
    """`spread` is the sum of squares about the mean. Plain squares would lose a small spread to rounding."""

    count: np.ndarray
    total: np.ndarray
    spread: np.ndarray

    def __add__(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        step = ratio(self.total, self.count) - ratio(other.total, other.count)
        between = np.nan_to_num(step**2 * ratio(self.count * 1.0 * other.count, count))
        return Moments(count, self.total + other.total, self.spread + other.spread + between)

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        return np.stack([self.count, self.total, self.spread], axis=-1)


def moments(values: np.ndarray, included: np.ndarray) -> Moments:
    """Over the last two axes, which are batch and loop."""
    values = np.broadcast_to(values, included.shape)
    count, total, spread = (np.zeros(included.shape[:-2]) for _ in range(3))
    for row in np.ndindex(count.shape):
        if len(kept := values[row][included[row]].astype(float)):
            count[row], total[row], spread[row] = len(kept), kept.sum(), len(kept) * kept.var()
    return Moments(count, total, spread)


def mean_with_error(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and its standard error, from `moments` along the last axis."""
    count, total, spread = np.moveaxis(sums, -1, 0)
    return ratio(total, count), np.sqrt(ratio(spread, count * (count - 1)))


def ratio_sums(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """For `ratio_with_error`, from the pairs along the last axis in which x is above 0."""
    y, x = np.broadcast_arrays(y * (x > 0), x.astype(float))
    return np.stack([each.sum(axis=-1) for each in (x > 0, y, x, y * y, x * y, x * x)], axis=-1)


def ratio_with_error(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Σy/Σx over independent pairs, and its standard error. The last axis holds n, Σy, Σx, Σy², Σxy, Σx²."""
    count, y, x, yy, xy, xx = np.moveaxis(sums, -1, 0)
    mean = ratio(y, x)
    scatter = np.maximum(0, yy - 2 * mean * xy + mean**2 * xx)
    return mean, ratio(np.sqrt(ratio(scatter * count, count - 1)), x)


def binomial_bounds(successes: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Clopper–Pearson interval, which covers at least at its stated rate, even at zero counts."""
    from scipy.special import betaincinv  # slow to import, and `status` needs none of it

    tail = (1 - CONFIDENCE) / 2
    low = np.where(successes == 0, 0.0, betaincinv(successes, trials - successes + 1, tail))
    high = np.where(successes == trials, 1.0, betaincinv(successes + 1, trials - successes, 1 - tail))
    return np.where(trials > 0, low, np.nan), np.where(trials > 0, high, np.nan)
