"""Fitting a law to counts of stable loops, by maximising the binomial likelihood.

A law (see `laws.py`) is a formula for the probability p that a loop is stable, as a function of its highest
harmonic N.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import betaln

from cosmicloops.statistics.goodness import binomial_goodness
from cosmicloops.statistics.laws import Law

POOR_FIT_P_VALUE = 0.01  # A fit is poor if its p-value is below this.
_EXPONENT_RANGE = (0.02, 3.0)  # the range in which the exponent s of a stretched exponential is sought


class Fit(NamedTuple):
    """The best-fitting values of a law's parameters, and measures of the quality of the fit.

    `values` and `covariance` are in the order of `Law.parameters`. `chi2`, `dof` and `p_value` come from the
    test in `goodness.py`, and `aic` is the Akaike information criterion. `status` is "good", "poor" or
    "untested".
    """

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
    """Return the maximum-likelihood fit of a law, or raise `NoFit`.

    At the highest harmonic `harmonics[i]`, `stable[i]` loops out of `trials[i]` were stable.
    """
    harmonics, stable, trials = (
        np.asarray(values, dtype=float)[trials > 0] for values in (harmonics, stable, trials)
    )
    parameter_count = len(law.parameters)
    informative_count = int(((stable > 0) & (stable < trials)).sum())
    if informative_count <= parameter_count:
        raise NoFit(
            f"it needs {parameter_count + 1} harmonics with both stable and intersecting loops, "
            f"and has {informative_count}"
        )
    exponent = _best_exponent(law, harmonics, stable, trials) if law.has_exponent else 1.0
    # ln p is linear in every parameter but the exponent, so the design matrix is the gradient of ln p.
    gradient = law.design(harmonics, exponent)
    values, log_likelihood = _maximise_likelihood(gradient, stable, trials)
    p = np.exp(gradient @ values)
    if p.max() > 1 - 1e-9:
        raise NoFit("the best curve reaches p = 1, where errors have no meaning; narrow fit_range")
    if law.has_exponent:
        # Add the derivative of ln p with respect to the exponent, found by a central difference.
        change = law.design(harmonics, exponent + 1e-6) - law.design(harmonics, exponent - 1e-6)
        slope = change @ values / 2e-6
        gradient = np.column_stack([gradient, slope])
        values = np.append(values, exponent)
    # The covariance is the inverse of the Fisher information.
    covariance_root = np.linalg.pinv(gradient * np.sqrt(trials * p / (1 - p))[:, None], rcond=0)
    covariance = covariance_root @ covariance_root.T
    # Add the logarithms of the binomial coefficients, which `_maximise_likelihood` leaves out.
    log_likelihood -= (np.log1p(trials) + betaln(trials - stable + 1, stable + 1)).sum()
    chi2, dof, p_value = binomial_goodness(stable, trials, p, gradient)
    if np.isnan(p_value):
        status = "untested"
    elif p_value < POOR_FIT_P_VALUE:
        status = "poor"
    else:
        status = "good"
    aic = 2 * parameter_count - 2 * log_likelihood
    return Fit(values, covariance, chi2, dof, p_value, log_likelihood, aic, status)


def _best_exponent(law: Law, harmonics: np.ndarray, stable: np.ndarray, trials: np.ndarray) -> float:
    """Return the exponent s of greatest likelihood, with the other parameters fitted at each s."""

    def loss(exponent: float) -> float:
        _, log_likelihood = _maximise_likelihood(law.design(harmonics, exponent), stable, trials)
        return -log_likelihood

    best = minimize_scalar(loss, bounds=_EXPONENT_RANGE, method="bounded", options={"xatol": 1e-7}).x
    lower, upper = _EXPONENT_RANGE
    if not lower + 1e-3 < best < upper - 1e-3:
        raise NoFit(f"the data do not fix the exponent within {lower:g} to {upper:g}")
    return float(best)


def _maximise_likelihood(
    design: np.ndarray, stable: np.ndarray, trials: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the best parameters for ln p = design @ parameters, and their log-likelihood.

    The method is Fisher scoring with step halving. The log-likelihood is concave, so any starting point with
    p < 1 leads to the maximum.
    """

    def log_likelihood(values: np.ndarray) -> float:
        log_p = design @ values
        if log_p.max() < -1e-15:
            return stable @ log_p + (trials - stable) @ np.log1p(-np.exp(log_p))
        return -np.inf

    # Start from the better of two guesses: a constant p, and a least-squares fit to the observed ln p.
    constant_guess = np.linalg.lstsq(design, np.full(len(stable), np.log(stable.sum() / trials.sum())))[0]
    guess_weights = np.sqrt(stable + 0.5)
    least_squares_guess = np.linalg.lstsq(
        design * guess_weights[:, None], guess_weights * np.log((stable + 0.5) / (trials + 1))
    )[0]
    values = max(constant_guess, least_squares_guess, key=log_likelihood)
    current_log_likelihood = log_likelihood(values)
    for _ in range(200):
        p = np.clip(np.exp(design @ values), 1e-300, 1 - 1e-16)
        weights = np.sqrt(trials * p / (1 - p))
        step = np.linalg.lstsq(design * weights[:, None], (stable - trials * p) / (1 - p) / weights)[0]
        for _ in range(60):
            trial_log_likelihood = log_likelihood(values + step)
            if trial_log_likelihood > current_log_likelihood:
                break
            step /= 2
        else:
            break  # No step improves the fit, however short it is.
        gain = trial_log_likelihood - current_log_likelihood
        values = values + step
        current_log_likelihood = trial_log_likelihood
        if gain < 1e-10:
            break
    return values, current_log_likelihood
