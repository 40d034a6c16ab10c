"""A goodness-of-fit test for binomial counts, which remains valid when the expected counts are small.

A count is *well filled* if its variance under the fitted curve is large enough for Pearson's χ² test, and is
*sparse* otherwise. Neighbouring sparse counts are pooled into groups. If any count is sparse, the p-value
comes from simulations instead of the χ² distribution. The test is explained in
docs/explanation/statistics.md.

Below, scipy's `chdtrc(dof, x)` is the chance that a χ² variable with `dof` degrees of freedom exceeds x.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, xlog1py, xlogy

# A count or a group is well filled if its variance is at least this large. Its Pearson term,
# (observed − expected)²/variance, then follows the χ² distribution.
_WELL_FILLED_VARIANCE = 5
# Sparse counts are pooled only if their variances differ by at most this factor, because a large count would
# hide a discrepancy in a much smaller one.
_MAX_VARIANCE_RATIO = 5
# A group with a smaller variance than this is not counted as a degree of freedom, because on average it adds
# less than 0.5 to the statistic, whereas a well-filled group adds 1.
_MIN_COUNTED_VARIANCE = 0.1

_SIMULATIONS_PER_ROUND = 250
_MAX_SIMULATIONS = 4000
# The simulations stop once this many of them fit worse than the data. The p-value is then known to 16%.
_WORSE_FITS_TO_STOP = 40
# If fewer simulations than this fit worse than the data, the p-value is extrapolated.
_MIN_WORSE_FITS = 10
# A simulation caps the number of trials at this value, and raises p to keep the same mean. With so many
# trials a count has a Poisson distribution, which depends only on the mean.
_MAX_TRIALS = 1e15

# These three numbers control the Fisher scoring in `_refit`. Its steps are measured in standard errors.
_MAX_REFIT_STEPS = 30
_LONGEST_STEP = 3  # A longer step could overshoot.
_CONVERGED_STEP = 0.03


class Goodness(NamedTuple):
    chi2: float
    dof: int
    p_value: float  # NaN if there are too few counts to test the fit


class _Groups(NamedTuple):
    """Groups of neighbouring counts.

    `starts` holds the index of each group's first count, and `sparse` says whether each group is sparse even
    after pooling.
    """

    starts: np.ndarray
    sparse: np.ndarray

    def total(self, values: np.ndarray) -> np.ndarray:
        """Sum `values` within each group, along the last axis."""
        return np.add.reduceat(values, self.starts, axis=-1)


def binomial_goodness(
    successes: np.ndarray, trials: np.ndarray, p: np.ndarray, gradient: np.ndarray
) -> Goodness:
    """Test how well the fitted probabilities `p` describe the numbers of successes in `trials`.

    `gradient` holds the derivatives of ln p, with a row for each count and a column for each fitted
    parameter.
    """
    p = np.maximum(p, 1e-300)  # The expected counts are divisors, and so must not be 0.
    variance = trials * p * (1 - p)
    parameter_count = gradient.shape[1]
    groups = _group(variance)
    chi2 = float(_statistic(successes, trials, p, groups))
    if len(groups.starts) <= parameter_count:
        return Goodness(chi2, dof=0, p_value=np.nan)
    counted_groups = np.count_nonzero(groups.total(variance) >= _MIN_COUNTED_VARIANCE)
    dof = max(1, int(counted_groups) - parameter_count)
    if variance.min() >= _WELL_FILLED_VARIANCE:
        return Goodness(chi2, dof, p_value=chdtrc(dof, chi2))
    return Goodness(chi2, dof, p_value=_simulated_p_value(chi2, dof, trials, p, gradient, groups))


def _group(variance: np.ndarray) -> _Groups:
    """Pool neighbouring counts into groups, given the variance of each count.

    Counts are pooled only within one of the runs that `_runs` yields. A group takes counts until it is well
    filled. If the rest of the run could not fill another group, those counts join the run's last group.
    """
    starts = []
    for run in _runs(variance):
        starts.append(run.start)
        for index in run[1:]:
            pooled = variance[starts[-1] : index].sum()
            remaining = variance[index : run.stop].sum()
            if min(pooled, remaining) >= _WELL_FILLED_VARIANCE:
                starts.append(index)
    group_variances = np.add.reduceat(variance, starts)
    return _Groups(starts=np.array(starts), sparse=group_variances < _WELL_FILLED_VARIANCE)


def _runs(variance: np.ndarray) -> Iterator[range]:
    """Split the indices of the counts into runs, and yield each run.

    A run is either a single well-filled count, or adjacent sparse counts that have similar variances.
    """
    start = 0
    for index in range(1, len(variance)):
        extended = variance[start : index + 1]  # the variances of the current run, with one more count
        if extended.max() >= _WELL_FILLED_VARIANCE or extended.max() > _MAX_VARIANCE_RATIO * extended.min():
            yield range(start, index)
            start = index
    yield range(start, len(variance))


def _statistic(successes: np.ndarray, trials: np.ndarray, p: np.ndarray, groups: _Groups) -> np.ndarray:
    """Return the test statistic, summed along the last axis.

    Each well-filled group adds Pearson's term, and each sparse group adds its *deviance*. The deviance is
    2 Σ observed · ln(observed/expected), summed over the group's successes and its failures.
    """
    observed = groups.total(successes)
    expected = groups.total(trials * p)
    group_trials = groups.total(trials)
    terms = (observed - expected) ** 2
    terms[..., ~groups.sparse] /= groups.total(trials * p * (1 - p))[..., ~groups.sparse]
    # From here on, only the sparse groups are needed.
    observed = observed[..., groups.sparse]
    expected = expected[..., groups.sparse]
    group_trials = group_trials[..., groups.sparse]
    success_term = xlogy(observed, observed / expected)
    failure_term = xlog1py(group_trials - observed, (expected - observed) / (group_trials - expected))
    terms[..., groups.sparse] = 2 * (success_term + failure_term)
    return terms.sum(axis=-1)


def _simulated_p_value(
    chi2: float, dof: int, trials: np.ndarray, p: np.ndarray, gradient: np.ndarray, groups: _Groups
) -> float:
    """Return the p-value from a parametric bootstrap, or NaN if too few simulations could be fitted.

    The p-value is the fraction of simulated data sets that fit worse than the real one, whose statistic is
    `chi2`. The simulations stop early once enough of them fit worse (Besag and Clifford's sequential rule).
    """
    # The draws of RandomState are the same in every version of numpy, but those of Generator may not be.
    random = np.random.RandomState(0)
    simulated_chi2 = np.empty(0)
    capped_trials = np.minimum(trials, _MAX_TRIALS)
    scaled_p = np.minimum(1, p * (trials / capped_trials))
    parameter_count = gradient.shape[1]
    for _ in range(_MAX_SIMULATIONS // _SIMULATIONS_PER_ROUND):
        draws = random.binomial(
            n=capped_trials.astype(np.int64)[:, None],
            p=scaled_p[:, None],
            size=(len(p), _SIMULATIONS_PER_ROUND),
        )
        counts = draws.T  # a row for each simulated data set
        # A count is informative if it has both successes and failures. Discard the data sets that have too
        # few such counts to be fitted, because real data like those would never have reached this test.
        informative = ((counts > 0) & (counts < trials)).sum(axis=1)
        counts = counts[informative > parameter_count].astype(float)
        refitted = _refit(counts, trials, p, gradient)
        simulated_chi2 = np.append(simulated_chi2, _statistic(counts, trials, refitted, groups))
        worse_fits = int((simulated_chi2 >= chi2 - 1e-6).sum())  # A tie, to within rounding, counts as worse.
        if worse_fits >= _WORSE_FITS_TO_STOP:
            break
    if len(simulated_chi2) < _WORSE_FITS_TO_STOP:
        return np.nan
    if worse_fits >= _MIN_WORSE_FITS:
        return worse_fits / len(simulated_chi2)
    # Too few simulations fit worse to measure the p-value. Extrapolate from the largest simulated statistics,
    # assuming that the tail has the shape of the χ² distribution.
    tail_start = np.sort(simulated_chi2)[-_MIN_WORSE_FITS]
    tail_share = _MIN_WORSE_FITS / len(simulated_chi2)
    return tail_share * chdtrc(dof, chi2) / max(chdtrc(dof, tail_start), 1e-300)


def _refit(counts: np.ndarray, trials: np.ndarray, p: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Fit the curve again to each row of simulated counts, and return the fitted p for each row.

    The method is Fisher scoring, starting from `p`, with ln p treated as linear in the parameters.
    """
    # Change to parameters whose Fisher information at the starting point is the identity matrix, so that
    # steps are measured in standard errors. In the old parameters, the information is triangle.T @ triangle.
    weighted_gradient = gradient * np.sqrt(trials * p / (1 - p))[:, None]
    triangle = np.linalg.qr(weighted_gradient, mode="r")
    basis = gradient @ np.linalg.pinv(triangle)
    parameter_count = basis.shape[1]
    # Row i is the outer product of basis[i] with itself, flattened.
    products = (basis[:, :, None] * basis[:, None, :]).reshape(len(p), -1)
    ridge = 1e-6 * np.eye(parameter_count)  # This keeps the information invertible.
    shifts = np.zeros((len(counts), parameter_count))  # how far each fit's parameters have moved
    fitted = np.tile(p, (len(counts), 1))
    unconverged = np.arange(len(counts))  # indices of rows of `counts`
    for _ in range(_MAX_REFIT_STEPS):
        expected = trials * fitted[unconverged]
        p_failure = 1 - fitted[unconverged]
        score = ((counts[unconverged] - expected) / p_failure) @ basis
        flat_information = (expected / p_failure) @ products
        information = flat_information.reshape(-1, parameter_count, parameter_count) + ridge
        step = np.linalg.solve(information, score[..., None])[..., 0]
        step_length = np.linalg.norm(step, axis=1)
        shifts[unconverged] += step / np.maximum(1, step_length / _LONGEST_STEP)[:, None]
        log_p = np.log(p) + shifts[unconverged] @ basis.T
        fitted[unconverged] = np.exp(np.clip(log_p, -690, -1e-9))  # This keeps p above 10⁻³⁰⁰ and below 1.
        unconverged = unconverged[step_length > _CONVERGED_STEP]
        if not len(unconverged):
            break
    return fitted
