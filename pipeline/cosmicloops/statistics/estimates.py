"""Means, spreads and intervals from counts and sums. Each is NaN where there are too few data."""

from collections.abc import Iterable

import numpy as np
from scipy.special import betaincinv

CONFIDENCE = 0.95


def ratio(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    return total / np.where(count > 0, count, np.nan)


def sample_std(count: np.ndarray, total: np.ndarray, squares: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(0, ratio(squares - total * ratio(total, count), count - 1)))


def moments(values: np.ndarray, included: np.ndarray) -> np.ndarray:
    """The count, sum and sum of squares over the last two axes (batch and loop), on a new last axis."""
    kept = np.where(included, values, 0).astype(float)
    return np.stack([part.sum(axis=(-2, -1)) for part in (included, kept, kept**2)], axis=-1)


def means_with_errors(sums: dict[str, np.ndarray], names: Iterable[str]) -> dict[str, np.ndarray]:
    """mean_<name> and mean_<name>_error, from the `moments` under each name."""
    estimates = {}
    for name in names:
        count, total, squares = np.moveaxis(sums[name], -1, 0)
        estimates[f"mean_{name}"] = ratio(total, count)
        estimates[f"mean_{name}_error"] = ratio(sample_std(count, total, squares), np.sqrt(count))
    return estimates


def binomial_bounds(successes: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Clopper–Pearson interval, which covers at least at its stated rate, even at zero counts."""
    tail = (1 - CONFIDENCE) / 2
    low = np.where(successes == 0, 0.0, betaincinv(successes, trials - successes + 1, tail))
    high = np.where(successes == trials, 1.0, betaincinv(successes + 1, trials - successes, 1 - tail))
    return np.where(trials > 0, low, np.nan), np.where(trials > 0, high, np.nan)
