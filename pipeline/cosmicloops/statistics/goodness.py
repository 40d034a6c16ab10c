"""Whether a fitted curve describes binomial counts, however sparse.

docs/explanation/statistics.md explains the test.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, xlog1py, xlogy

# A count is well filled if its variance is at least this, and sparse otherwise. Pearson's term follows χ² for
# a well-filled count.
_WELL_FILLED = 5
# The variances in one group differ by at most this factor, as a fuller count would hide an emptier one.
_ALIKE = 5
# A group with less variance than this adds under half a degree of freedom on average, and is not counted.
_COUNTED = 0.1

_ROUND = 250  # This many simulations are run at a time.
_MOST_SIMULATIONS = 4000
_ENOUGH_WORSE = 40  # Once this many simulations fit worse than the data, the p-value is known to 16%.
_FEWEST_WORSE = 10  # If fewer simulations than this fit worse, the p-value is extrapolated.
# No more trials than this are drawn. With more, a count is Poisson, and only its mean matters.
_MOST_TRIALS = 1e15


class Goodness(NamedTuple):
    chi2: float
    dof: int
    p_value: float  # NaN when the fit leaves nothing to test


class _Groups(NamedTuple):
    """Groups of neighbouring counts: the index at which each starts, and whether it is still sparse."""

    starts: np.ndarray
    sparse: np.ndarray

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts, axis=-1)


def binomial_goodness(
    successes: np.ndarray, trials: np.ndarray, p: np.ndarray, gradient: np.ndarray
) -> Goodness:
    """Return how well the best-fitting probabilities `p` describe the counts.

    `gradient` holds the derivatives of ln p, with a column for each fitted parameter.
    """
    p = np.maximum(p, 1e-300)
    variance = trials * p * (1 - p)
    parameters = gradient.shape[1]
    groups = _group(variance)
    chi2 = float(_statistic(successes, trials, p, groups))
    if len(groups.starts) <= parameters:
        return Goodness(chi2, 0, np.nan)
    counted = np.count_nonzero(groups.total(variance) >= _COUNTED)
    dof = max(1, int(counted) - parameters)
    if variance.min() >= _WELL_FILLED:
        return Goodness(chi2, dof, chdtrc(dof, chi2))
    return Goodness(chi2, dof, _simulated_p_value(chi2, dof, trials, p, gradient, groups))


def _group(variance: np.ndarray) -> _Groups:
    """Pool neighbouring counts into groups.

    Within each run, counts are pooled until the group is well filled. Any that are left over join the run's
    last group.
    """
    starts = []
    for run in _runs(variance):
        starts.append(run.start)
        for index in run[1:]:
            pooled = variance[starts[-1] : index].sum()
            remaining = variance[index : run.stop].sum()
            if min(pooled, remaining) >= _WELL_FILLED:
                starts.append(index)
    return _Groups(np.array(starts), np.add.reduceat(variance, starts) < _WELL_FILLED)


def _runs(variance: np.ndarray) -> Iterator[range]:
    """Yield each run of adjacent sparse counts of similar size. A well-filled count is a run by itself."""
    start = 0
    for index in range(1, len(variance)):
        run = variance[start : index + 1]
        if run.max() >= _WELL_FILLED or run.max() > _ALIKE * run.min():
            yield range(start, index)
            start = index
    yield range(start, len(variance))


def _statistic(successes: np.ndarray, trials: np.ndarray, p: np.ndarray, groups: _Groups) -> np.ndarray:
    """Return the test statistic, summed along the last axis.

    Each well-filled group adds Pearson's term, and each sparse group adds its deviance.
    """
    seen = groups.total(successes)
    expected = groups.total(trials * p)
    tried = groups.total(trials)
    terms = (seen - expected) ** 2
    terms[..., ~groups.sparse] /= groups.total(trials * p * (1 - p))[..., ~groups.sparse]
    seen, expected, tried = (values[..., groups.sparse] for values in (seen, expected, tried))
    terms[..., groups.sparse] = 2 * (
        xlogy(seen, seen / expected) + xlog1py(tried - seen, (expected - seen) / (tried - expected))
    )
    return terms.sum(axis=-1)


def _simulated_p_value(
    chi2: float, dof: int, trials: np.ndarray, p: np.ndarray, gradient: np.ndarray, groups: _Groups
) -> float:
    """Return the p-value from a parametric bootstrap, or NaN if too few simulations could be fitted.

    The simulations stop once the answer is clear, by Besag and Clifford's rule.
    """
    # numpy keeps the draws of RandomState the same in every version, but not those of Generator.
    random = np.random.RandomState(0)
    simulated = np.empty(0)
    drawn = np.minimum(trials, _MOST_TRIALS)
    chance = np.minimum(1, p * (trials / drawn))
    for _ in range(_MOST_SIMULATIONS // _ROUND):
        counts = random.binomial(drawn.astype(np.int64)[:, None], chance[:, None], (len(p), _ROUND)).T
        # Data with too little in them would have had no fit, and so no test.
        informative = ((counts > 0) & (counts < trials)).sum(axis=1)
        counts = counts[informative > gradient.shape[1]].astype(float)
        refitted = _refit(counts, trials, p, gradient)
        simulated = np.append(simulated, _statistic(counts, trials, refitted, groups))
        worse = int((simulated >= chi2 - 1e-6).sum())
        if worse >= _ENOUGH_WORSE:
            break
    if len(simulated) < _ENOUGH_WORSE:
        return np.nan
    if worse >= _FEWEST_WORSE:
        return worse / len(simulated)
    # Beyond the simulations' reach, follow the shape of χ²'s tail.
    edge = np.sort(simulated)[-_FEWEST_WORSE]
    return _FEWEST_WORSE / len(simulated) * chdtrc(dof, chi2) / max(chdtrc(dof, edge), 1e-300)


def _refit(counts: np.ndarray, trials: np.ndarray, p: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Return the best-fitting p for each row of counts.

    The method is Fisher scoring, with ln p taken as linear in the parameters.
    """
    triangle = np.linalg.qr(gradient * np.sqrt(trials * p / (1 - p))[:, None], "r")
    # In this basis the information starts as the identity, and steps are in standard errors.
    basis = gradient @ np.linalg.pinv(triangle)
    size = basis.shape[1]
    products = (basis[:, :, None] * basis[:, None, :]).reshape(len(p), -1)
    shifts = np.zeros((len(counts), size))
    fitted = np.tile(p, (len(counts), 1))
    moving = np.arange(len(counts))  # the rows that have not yet converged
    for _ in range(30):
        expected = trials * fitted[moving]
        failure = 1 - fitted[moving]
        score = ((counts[moving] - expected) / failure) @ basis
        information = ((expected / failure) @ products).reshape(-1, size, size) + 1e-6 * np.eye(size)
        step = np.linalg.solve(information, score[..., None])[..., 0]
        length = np.linalg.norm(step, axis=1)
        shifts[moving] += step / np.maximum(1, length / 3)[:, None]  # A long step could overshoot.
        fitted[moving] = np.exp(np.clip(np.log(p) + shifts[moving] @ basis.T, -690, -1e-9))
        moving = moving[length > 0.03]
        if not len(moving):
            break
    return fitted
