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
_EXPONENT_STEP = 1e-6  # the step of the central difference that gives a derivative with respect to s
_MAX_SCORING_STEPS = 200
_MAX_HALVINGS = 60  # the most times that one step of Fisher scoring is halved
_CONVERGED_GAIN = 1e-10  # The scoring stops once a step raises the log-likelihood by less than this.


class Fit(NamedTuple):
    """The best-fitting values of a law's parameters, and measures of the quality of the fit.

    The fields `values` and `covariance` are in the order of `Law.parameters`. The test in `goodness.py` gives
    `chi2`, its number of degrees of freedom `dof`, and `p_value`. The field `aic` is the Akaike information
    criterion, and `status` is "good", "poor" or "untested".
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
    has_trials = trials > 0
    harmonics = np.asarray(harmonics, dtype=float)[has_trials]
    stable = np.asarray(stable, dtype=float)[has_trials]
    trials = np.asarray(trials, dtype=float)[has_trials]
    parameter_count = len(law.parameters)
    informative_count = int(((stable > 0) & (stable < trials)).sum())
    if informative_count <= parameter_count:
        raise NoFit(
            f"it needs {parameter_count + 1} harmonics with both stable and intersecting loops, "
            f"and has {informative_count}"
        )
    # A law that has no exponent ignores the 1.0.
    exponent = _best_exponent(law, harmonics, stable, trials) if law.has_exponent else 1.0
    # Since ln p is linear in every parameter but the exponent, the design matrix is the gradient of ln p.
    gradient = law.design(harmonics, exponent)
    values, log_likelihood = _maximise_likelihood(gradient, stable, trials)
    p = np.exp(gradient @ values)
    if p.max() > 1 - 1e-9:
        raise NoFit("the best curve reaches p = 1, where errors have no meaning; narrow fit_range")
    if law.has_exponent:
        # Add the derivative of ln p with respect to the exponent, found by a central difference.
        design_above = law.design(harmonics, exponent + _EXPONENT_STEP)
        design_below = law.design(harmonics, exponent - _EXPONENT_STEP)
        slope = (design_above - design_below) @ values / (2 * _EXPONENT_STEP)
        gradient = np.column_stack([gradient, slope])
        values = np.append(values, exponent)
    # The covariance is the inverse of the Fisher information, which is information_root.T @ information_root.
    information_root = gradient * np.sqrt(trials * p / (1 - p))[:, None]
    covariance_root = np.linalg.pinv(information_root, rcond=0)
    covariance = covariance_root @ covariance_root.T
    # Add the logarithms of the binomial coefficients, which `_maximise_likelihood` leaves out. In terms of
    # the beta function B, the coefficient "n choose k" is 1 / [(n + 1) B(n − k + 1, k + 1)].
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
    if not lower + 1e-3 < best < upper - 1e-3:  # A best value at an end of the range is not a true maximum.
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
        if log_p.max() < -1e-15:  # Every p is below 1, by more than rounding.
            return stable @ log_p + (trials - stable) @ np.log1p(-np.exp(log_p))
        return -np.inf

    # Start from the better of two guesses: a constant p, and a least-squares fit to the observed ln p.
    overall_log_p = np.log(stable.sum() / trials.sum())
    constant_guess = _least_squares(design, np.full(len(stable), overall_log_p))
    # Half a loop is added to each outcome, so that a count of 0 has a finite logarithm.
    observed_log_p = np.log((stable + 0.5) / (trials + 1))
    guess_weights = np.sqrt(stable + 0.5)
    least_squares_guess = _least_squares(design * guess_weights[:, None], guess_weights * observed_log_p)
    values = max(constant_guess, least_squares_guess, key=log_likelihood)
    current_log_likelihood = log_likelihood(values)
    for _ in range(_MAX_SCORING_STEPS):
        p = np.clip(np.exp(design @ values), 1e-300, 1 - 1e-16)  # Neither p nor 1 − p may be 0.
        weights = np.sqrt(trials * p / (1 - p))
        score = (stable - trials * p) / (1 - p)  # the derivative of the log-likelihood in each ln p
        step = _least_squares(design * weights[:, None], score / weights)
        for _ in range(_MAX_HALVINGS):
            new_log_likelihood = log_likelihood(values + step)
            if new_log_likelihood > current_log_likelihood:
                break
            step /= 2
        else:
            break  # No step improves the fit, however short it is.
        gain = new_log_likelihood - current_log_likelihood
        values = values + step
        current_log_likelihood = new_log_likelihood
        if gain < _CONVERGED_GAIN:
            break
    return values, current_log_likelihood


def _least_squares(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the x that minimises |matrix @ x − target|."""
    return np.linalg.lstsq(matrix, target)[0]
