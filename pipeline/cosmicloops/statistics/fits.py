"""Fitting a law to counts of stable loops, by binomial likelihood."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import betaln

from cosmicloops.statistics.goodness import binomial_goodness
from cosmicloops.statistics.laws import Law

POOR_BELOW = 0.01  # p-value
_EXPONENTS = (0.02, 3.0)  # the range searched for a stretched exponential's s


class Fit(NamedTuple):
    values: np.ndarray
    covariance: np.ndarray
    chi2: float
    dof: float
    p_value: float
    log_likelihood: float
    aic: float
    status: str


class NoFit(Exception):
    """Its message says why."""


def fit_law(law: Law, harmonics: np.ndarray, stable: np.ndarray, trials: np.ndarray) -> Fit:
    harmonics, stable, trials = (
        np.asarray(values, dtype=float)[trials > 0] for values in (harmonics, stable, trials)
    )
    size = len(law.parameters)
    informative = int(((stable > 0) & (stable < trials)).sum())
    if informative <= size:
        raise NoFit(
            f"it needs {size + 1} harmonics with both stable and intersecting loops, and has {informative}"
        )
    exponent = _best_exponent(law, harmonics, stable, trials) if law.has_exponent else 1.0
    gradient = law.design(harmonics, exponent)
    values, log_likelihood = _maximise(gradient, stable, trials)
    p = np.exp(gradient @ values)
    if p.max() > 1 - 1e-9:
        raise NoFit("the best curve reaches p = 1, where errors have no meaning; narrow fit_range")
    if law.has_exponent:
        slope = (
            (law.design(harmonics, exponent + 1e-6) - law.design(harmonics, exponent - 1e-6)) @ values / 2e-6
        )
        gradient = np.column_stack([gradient, slope])
        values = np.append(values, exponent)
    root = np.linalg.pinv(gradient * np.sqrt(trials * p / (1 - p))[:, None], rcond=0)
    log_likelihood -= (np.log1p(trials) + betaln(trials - stable + 1, stable + 1)).sum()
    chi2, dof, p_value = binomial_goodness(stable, trials, p, gradient)
    status = "untested" if np.isnan(p_value) else "poor" if p_value < POOR_BELOW else "good"
    aic = 2 * size - 2 * log_likelihood
    return Fit(values, root @ root.T, chi2, dof, p_value, log_likelihood, aic, status)


def _best_exponent(law: Law, harmonics: np.ndarray, stable: np.ndarray, trials: np.ndarray) -> float:
    def loss(exponent: float) -> float:
        return -_maximise(law.design(harmonics, exponent), stable, trials)[1]

    best = minimize_scalar(loss, bounds=_EXPONENTS, method="bounded", options={"xatol": 1e-7}).x
    if not _EXPONENTS[0] + 1e-3 < best < _EXPONENTS[1] - 1e-3:
        raise NoFit(f"the data do not fix the exponent within {_EXPONENTS[0]:g} to {_EXPONENTS[1]:g}")
    return float(best)


def _maximise(design: np.ndarray, stable: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, float]:
    """Fisher scoring with step halving. The likelihood is concave, so any start with p < 1 will do."""

    def log_likelihood(values: np.ndarray) -> float:
        log_p = design @ values
        return (
            (stable @ log_p + (trials - stable) @ np.log1p(-np.exp(log_p)))
            if log_p.max() < -1e-15
            else -np.inf
        )

    flat = np.linalg.lstsq(design, np.full(len(stable), np.log(stable.sum() / trials.sum())))[0]
    root = np.sqrt(stable + 0.5)
    sloping = np.linalg.lstsq(design * root[:, None], root * np.log((stable + 0.5) / (trials + 1)))[0]
    values = max(flat, sloping, key=log_likelihood)
    best = log_likelihood(values)
    for _ in range(200):
        p = np.clip(np.exp(design @ values), 1e-300, 1 - 1e-16)
        weights = np.sqrt(trials * p / (1 - p))
        step = np.linalg.lstsq(design * weights[:, None], (stable - trials * p) / (1 - p) / weights)[0]
        for _ in range(60):
            if (improved := log_likelihood(values + step)) > best:
                break
            step /= 2
        else:
            break
        values, best, gain = values + step, improved, improved - best
        if gain < 1e-10:
            break
    return values, best
