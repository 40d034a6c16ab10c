"""Whether a fitted curve describes binomial counts, however sparse.

docs/explanation/statistics.md explains the test.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, xlog1py, xlogy

_WELL_FILLED = 5  # variance of a count from which Pearson's term follows χ²
_ALIKE = 5  # largest ratio of variances in a group: a fuller count would hide an emptier one
_COUNTED = 0.1  # variance below which a group adds, on average, less than half a degree of freedom
_ROUND = 250  # simulations at a time
_MOST_SIMULATIONS = 4000
_ENOUGH_WORSE = 40  # simulations that fit worse than the data: p is then known to 16%
_MOST_TRIALS = 1e15  # that are drawn; beyond this a count is Poisson, and only its mean matters
_FEWEST_WORSE = 10  # below this, p is extrapolated


class Goodness(NamedTuple):
    chi2: float
    dof: int
    p_value: float  # NaN when the fit leaves nothing to test


class _Groups(NamedTuple):
    starts: np.ndarray
    sparse: np.ndarray

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts, axis=-1)


def binomial_goodness(
    successes: np.ndarray, trials: np.ndarray, p: np.ndarray, gradient: np.ndarray
) -> Goodness:
    """Test the best-fitting `p`. `gradient` is that of ln p, with a column for each fitted parameter."""
    p = np.maximum(p, 1e-300)
    variance = trials * p * (1 - p)
    parameters = gradient.shape[1]
    groups = _group(variance)
    chi2 = float(_statistic(successes, trials, p, groups))
    if len(groups.starts) <= parameters:
        return Goodness(chi2, 0, np.nan)
    dof = max(1, int((groups.total(variance) >= _COUNTED).sum()) - parameters)
    if variance.min() >= _WELL_FILLED:
        return Goodness(chi2, dof, chdtrc(dof, chi2))
    return Goodness(chi2, dof, _simulated_p_value(chi2, dof, trials, p, gradient, groups))


def _group(variance: np.ndarray) -> _Groups:
    """Within each run, neighbours are pooled until well filled, and what is left joins the last pool."""
    starts = []
    for run in _runs(variance):
        starts.append(run.start)
        for index in run[1:]:
            if min(variance[starts[-1] : index].sum(), variance[index : run.stop].sum()) >= _WELL_FILLED:
                starts.append(index)
    return _Groups(np.array(starts), np.add.reduceat(variance, starts) < _WELL_FILLED)


def _runs(variance: np.ndarray) -> Iterator[range]:
    """Stretches of sparse counts of like size. A well-filled count is a run by itself."""
    start = 0
    for index in range(1, len(variance)):
        run = variance[start : index + 1]
        if run.max() >= _WELL_FILLED or run.max() > _ALIKE * run.min():
            yield range(start, index)
            start = index
    yield range(start, len(variance))


def _statistic(successes: np.ndarray, trials: np.ndarray, p: np.ndarray, groups: _Groups) -> np.ndarray:
    """Pearson's term for each well-filled group plus the deviance of each sparse one, along the last axis."""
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
    """A parametric bootstrap, which stops once the answer is clear (Besag and Clifford's rule)."""
    random = np.random.RandomState(0)  # numpy freezes this class's draws, and not Generator's
    simulated = np.empty(0)
    drawn = np.minimum(trials, _MOST_TRIALS)
    chance = np.minimum(1, p * (trials / drawn))
    for _ in range(_MOST_SIMULATIONS // _ROUND):
        counts = random.binomial(drawn.astype(np.int64)[:, None], chance[:, None], (len(p), _ROUND)).T
        # Data with too little in them would have had no fit, and so no test.
        counts = counts[((counts > 0) & (counts < trials)).sum(axis=1) > gradient.shape[1]].astype(float)
        refitted = _refit(counts, trials, p, gradient)
        simulated = np.append(simulated, _statistic(counts, trials, refitted, groups))
        if (worse := int((simulated >= chi2 - 1e-6).sum())) >= _ENOUGH_WORSE:
            break
    if len(simulated) < _ENOUGH_WORSE:
        return np.nan
    if worse >= _FEWEST_WORSE:
        return worse / len(simulated)
    # Beyond the simulations' reach, follow the shape of χ²'s tail.
    edge = np.sort(simulated)[-_FEWEST_WORSE]
    return _FEWEST_WORSE / len(simulated) * chdtrc(dof, chi2) / max(chdtrc(dof, edge), 1e-300)


def _refit(counts: np.ndarray, trials: np.ndarray, p: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """The best p for each row of counts, by Fisher scoring, with ln p linear in the parameters."""
    # In this basis the information starts as the identity, and steps are in standard errors.
    basis = gradient @ np.linalg.pinv(np.linalg.qr(gradient * np.sqrt(trials * p / (1 - p))[:, None], "r"))
    size = basis.shape[1]
    products = (basis[:, :, None] * basis[:, None, :]).reshape(len(p), -1)
    shifts = np.zeros((len(counts), size))
    fitted = np.tile(p, (len(counts), 1))
    moving = np.arange(len(counts))
    for _ in range(30):
        expected = trials * fitted[moving]
        failure = 1 - fitted[moving]
        score = ((counts[moving] - expected) / failure) @ basis
        information = ((expected / failure) @ products).reshape(-1, size, size) + 1e-6 * np.eye(size)
        step = np.linalg.solve(information, score[..., None])[..., 0]
        length = np.linalg.norm(step, axis=1)
        shifts[moving] += step / np.maximum(1, length / 3)[:, None]  # a long step can overshoot
        fitted[moving] = np.exp(np.clip(np.log(p) + shifts[moving] @ basis.T, -690, -1e-9))
        if not len(moving := moving[length > 0.03]):
            break
    return fitted
