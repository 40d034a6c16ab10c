"""Fitting a law to counts of stable loops, by binomial likelihood."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import betaln

from cosmicloops.statistics.goodness import binomial_goodness
from cosmicloops.statistics.laws import Law

POOR_BELOW = 0.01  # A fit is poor if its p-value is below this.
_EXPONENTS = (0.02, 3.0)  # the range searched for a stretched exponential's s


class Fit(NamedTuple):
    """The best values of a law's parameters, and how well the law then describes the counts."""

    values: np.ndarray
    covariance: np.ndarray
    chi2: float
    dof: float
    p_value: float
    log_likelihood: float
    aic: float
    status: str


class NoFit(Exception):
    """An error that is raised when a law cannot be fitted. Its message says why."""


def fit_law(law: Law, harmonics: np.ndarray, stable: np.ndarray, trials: np.ndarray) -> Fit:
    """Return the maximum-likelihood fit of a law to the number of stable loops at each harmonic."""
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
        # The derivative of ln p by the exponent comes from a central difference.
        change = law.design(harmonics, exponent + 1e-6) - law.design(harmonics, exponent - 1e-6)
        slope = change @ values / 2e-6
        gradient = np.column_stack([gradient, slope])
        values = np.append(values, exponent)
    root = np.linalg.pinv(gradient * np.sqrt(trials * p / (1 - p))[:, None], rcond=0)
    covariance = root @ root.T
    # Put in the binomial coefficients, which `_maximise` leaves out.
    log_likelihood -= (np.log1p(trials) + betaln(trials - stable + 1, stable + 1)).sum()
    chi2, dof, p_value = binomial_goodness(stable, trials, p, gradient)
    if np.isnan(p_value):
        status = "untested"
    elif p_value < POOR_BELOW:
        status = "poor"
    else:
        status = "good"
    aic = 2 * size - 2 * log_likelihood
    return Fit(values, covariance, chi2, dof, p_value, log_likelihood, aic, status)


def _best_exponent(law: Law, harmonics: np.ndarray, stable: np.ndarray, trials: np.ndarray) -> float:
    """Return the exponent s of greatest likelihood, with the other parameters fitted at each s."""

    def loss(exponent: float) -> float:
        _, log_likelihood = _maximise(law.design(harmonics, exponent), stable, trials)
        return -log_likelihood

    best = minimize_scalar(loss, bounds=_EXPONENTS, method="bounded", options={"xatol": 1e-7}).x
    least, most = _EXPONENTS
    if not least + 1e-3 < best < most - 1e-3:
        raise NoFit(f"the data do not fix the exponent within {least:g} to {most:g}")
    return float(best)


def _maximise(design: np.ndarray, stable: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the best parameters for ln p = design @ parameters, and their log-likelihood.

    The method is Fisher scoring with step halving. The log-likelihood is concave, so any start with p < 1
    will do.
    """

    def log_likelihood(values: np.ndarray) -> float:
        log_p = design @ values
        if log_p.max() < -1e-15:
            return stable @ log_p + (trials - stable) @ np.log1p(-np.exp(log_p))
        return -np.inf

    # Start from the better of two guesses: a constant p, and a least-squares fit to the observed ln p.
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
            improved = log_likelihood(values + step)
            if improved > best:
                break
            step /= 2
        else:
            break  # No step improves the fit, however short it is.
        gain = improved - best
        values = values + step
        best = improved
        if gain < 1e-10:
            break
    return values, best
