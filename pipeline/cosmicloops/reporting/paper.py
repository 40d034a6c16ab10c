"""The results of Siemens and Kibble (1994), "the paper", and their comparison with a sweep's results.

p_stab is the probability that a loop is stable, and a *law* is a formula for p_stab as a function of the
highest harmonic N (see statistics/laws.py).
"""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import pdtr, pdtrc

from cosmicloops.families.base import Family
from cosmicloops.families.odd_harmonic import OddHarmonic
from cosmicloops.families.registry import family_with
from cosmicloops.loops.interface import USUAL_CUTOFF
from cosmicloops.reporting.content import with_error
from cosmicloops.statistics.laws import ALL_LAWS
from cosmicloops.study.joint import by_sampling
from cosmicloops.study.recorded_config import config_of

# These values are from §4 of the paper. They are used only for comparison, and never enter our results.
_FITS = {"exponential": [-0.4, -0.2], "power_exponential": [-0.2, -0.4, -0.14]}  # each law's parameters
HARMONIC_RANGE = (3, 41)  # the lowest and highest N of the paper's fits
_CUTOFF_RANGE = (0.083, 0.169)  # A sweep is compared with the paper only at cutoffs in this range.

_PAPER = "Siemens and Kibble (1994)"
# A sweep is said to differ from one of the paper's fits only if the p-value is below this.
_SIGNIFICANCE_LEVEL = 0.001
# A sweep is said to differ from a `_Check` only if the gap exceeds this many combined standard errors.
_MAX_STANDARD_ERRORS = 3


class _Check(NamedTuple):
    """A result that the paper used to test its code: the percentage of loops with N = 3 that intersect."""

    family: Family
    percent: float
    error: float
    remark: str = ""  # a sentence to append to the comparison


_CHECKS = (
    _Check(family_with("turok", parameters={}), percent=2.0, error=1.25),
    _Check(
        family_with("odd_harmonic", parameters={"b_harmonic": 1}),
        percent=33.6,
        error=5.0,
        remark=" The paper drew its 3/1 loops from other parameters.",
    ),
)


def matches_paper(data: xr.Dataset) -> bool:
    """Return whether the loops and the cutoff are those to which the paper fitted its laws."""
    return config_of(data).loop_family == OddHarmonic() and _is_cutoff_in_range(data)


def comparable_cutoff(dataset: xr.Dataset) -> float | None:
    """Return the sweep's cutoff that is nearest to 0.126, or None if all are outside the paper's range."""
    lowest, highest = _CUTOFF_RANGE
    in_range = [cutoff for cutoff in dataset.cutoff.values if lowest <= cutoff <= highest]
    return min(in_range, key=lambda cutoff: abs(cutoff - USUAL_CUTOFF), default=None)


def _is_cutoff_in_range(data: xr.Dataset) -> bool:
    lowest, highest = _CUTOFF_RANGE
    return lowest <= data.cutoff.item() <= highest


def published_p_stable(harmonics: np.ndarray) -> dict[str, np.ndarray]:
    """Return p_stab from each of the paper's two fitted laws, with NaN outside the paper's range of N."""
    lowest, highest = HARMONIC_RANGE
    inside = (lowest <= harmonics) & (harmonics <= highest)
    p_stable = {}
    for name, parameters in _FITS.items():
        log_p = ALL_LAWS[name].log_p(harmonics, np.array(parameters))
        p_stable[name] = np.where(inside, np.exp(log_p), np.nan)
    return p_stable


def comparison(data: xr.Dataset) -> str:
    """Say whether the results at one cutoff differ from the paper's, or return "" if none are comparable."""
    if matches_paper(data):
        return _against_fits(data)
    for check in _CHECKS:
        if config_of(data).loop_family == check.family and _is_cutoff_in_range(data):
            return _against_check(data, check)
    return ""


def _against_fits(data: xr.Dataset) -> str:
    """Compare the count of all our stable loops with the count that each of the paper's laws predicts."""
    observed = 0.0
    expected = np.zeros(len(_FITS))
    harmonics = set()
    for sampling, part in by_sampling(data):
        stable, trials = map(np.asarray, sampling.counts_to_fit(part))
        p_stable_by_law = published_p_stable(part.harmonic.values)
        predicted = np.array(list(p_stable_by_law.values()))  # with the shape (laws, harmonics)
        in_paper_range = ~np.isnan(predicted[0])  # Both laws are NaN at the same harmonics.
        used = in_paper_range & (trials > 0)
        observed += stable[used].sum()
        expected += predicted[:, used] @ trials[used]
        harmonics.update(part.harmonic.values[used])
    if not expected.all():
        return ""
    # Find the p-values of the two tails from a Poisson distribution. A sum of binomial counts has a smaller
    # variance than a Poisson count with the same mean, so these p-values are upper bounds.
    # `pdtr(k, mean)` is the chance of a count of at most k, and `pdtrc(k, mean)` that of a count above k.
    # With guided sampling, `observed` may be fractional. It is rounded so as to enlarge each p-value.
    p_upper_tail = pdtrc(math.floor(observed) - 1, expected) if observed >= 1 else np.ones(len(_FITS))
    p_lower_tail = pdtr(math.ceil(observed), expected)
    if (np.minimum(p_upper_tail, p_lower_tail) >= _SIGNIFICANCE_LEVEL).any():
        return f"This sample cannot tell our values from those of {_PAPER}."
    # There is a ratio for each law, but two that round to the same text are given only once.
    ratios = dict.fromkeys(f"{ratio:.1f}" for ratio in np.sort(observed / expected))
    range_text = f"At N = {min(harmonics)}"
    if len(harmonics) > 1:
        range_text = f"In total over N = {min(harmonics)} to {max(harmonics)}"
    return (
        f"Our values differ from those of {_PAPER}. {range_text}, we find {' to '.join(ratios)} times as "
        "many stable loops as its two fits predict."
    )


def _against_check(data: xr.Dataset, check: _Check) -> str:
    """Compare our percentage of intersecting loops at N = 3 with the paper's, or return "" if we cannot."""
    if 3 not in data.harmonic or "p_intersect" not in data or "sampling" in data.dims:
        return ""
    point = data.sel(harmonic=3)
    percent = 100 * point.p_intersect.item()
    # Apart from any undecided loops, p_stable and p_intersect sum to 1, so one error serves for both.
    error = 100 * point.p_stable_error.item()
    if not error > 0:  # The error is 0 or NaN.
        return ""
    differs = abs(percent - check.percent) > _MAX_STANDARD_ERRORS * math.hypot(error, check.error)
    relation = "differs from" if differs else "agrees with"
    return (
        f"Our share of {with_error(percent, error)}% that cross themselves at N = 3 {relation} the "
        f"{check.percent:g} ± {check.error:g}% of {_PAPER}.{check.remark}"
    )
