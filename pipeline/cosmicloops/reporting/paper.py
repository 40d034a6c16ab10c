"""What Siemens and Kibble (1994) found, and how a sweep of the same loops compares with it."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import pdtr, pdtrc

from cosmicloops.families.base import Family
from cosmicloops.families.odd_harmonic import OddHarmonic
from cosmicloops.families.registry import family_with
from cosmicloops.reporting.content import with_error
from cosmicloops.statistics.laws import ALL_LAWS
from cosmicloops.study.joint import by_sampling
from cosmicloops.study.recorded_config import config_of

# These values are from §4 of the paper. They are only ever shown beside ours.
_FITS = {"exponential": [-0.4, -0.2], "power_exponential": [-0.2, -0.4, -0.14]}
HARMONICS = (3, 41)
_CUTOFFS = (0.083, 0.169)
_MIDDLE_CUTOFF = 0.126

_PAPER = "Siemens and Kibble (1994)"
# A difference is claimed only if chance would give it less often than this, or it is this many errors.
_CHANCE = 0.001
_ERRORS = 3


class _Check(NamedTuple):
    """The share of some loops with N = 3 that cross themselves, by which the paper tested its code."""

    family: Family
    percent: float
    error: float
    remark: str = ""


_CHECKS = (
    _Check(family_with("turok", {}), 2.0, 1.25),
    _Check(
        family_with("odd_harmonic", {"b_harmonic": 1}),
        33.6,
        5.0,
        " The paper drew its 3/1 loops from other parameters.",
    ),
)


def has_papers_loops(data: xr.Dataset) -> bool:
    """Return whether the loops and the cutoff are those to which the paper fitted its laws."""
    return config_of(data).loop_family == OddHarmonic() and _has_papers_cutoff(data)


def comparable_cutoff(dataset: xr.Dataset) -> float | None:
    """Return the sweep's cutoff that is nearest to 0.126, or None if all are outside the paper's range."""
    in_range = [cutoff for cutoff in dataset.cutoff.values if _CUTOFFS[0] <= cutoff <= _CUTOFFS[1]]
    return min(in_range, key=lambda cutoff: abs(cutoff - _MIDDLE_CUTOFF), default=None)


def _has_papers_cutoff(data: xr.Dataset) -> bool:
    return _CUTOFFS[0] <= data.cutoff.item() <= _CUTOFFS[1]


def papers_p_stable(harmonics: np.ndarray) -> dict[str, np.ndarray]:
    """Return p_stab from each of the paper's two laws. It is NaN beyond the paper's harmonics."""
    inside = (HARMONICS[0] <= harmonics) & (harmonics <= HARMONICS[1])
    return {
        name: np.where(inside, np.exp(ALL_LAWS[name].log_p(harmonics, np.array(values))), np.nan)
        for name, values in _FITS.items()
    }


def comparison(data: xr.Dataset) -> str:
    """Say whether one cutoff's results differ from the paper's, or return "" if it has nothing like them."""
    if has_papers_loops(data):
        return _against_fits(data)
    for check in _CHECKS:
        if config_of(data).loop_family == check.family and _has_papers_cutoff(data):
            return _against_check(data, check)
    return ""


def _against_fits(data: xr.Dataset) -> str:
    """Compare the count of all our stable loops with the count that each of the paper's laws predicts."""
    found = 0.0
    expected = np.zeros(len(_FITS))
    harmonics = set()
    for sampling, part in by_sampling(data):
        stable, trials = map(np.asarray, sampling.counts_to_fit(part))
        laws = np.array(list(papers_p_stable(part.harmonic.values).values()))
        used = ~np.isnan(laws[0]) & (trials > 0)
        found += stable[used].sum()
        expected += laws[:, used] @ trials[used]
        harmonics.update(part.harmonic.values[used])
    if not expected.all():
        return ""
    # A sum of binomial counts scatters less than a Poisson count, so these chances are upper bounds.
    chance_of_so_many = pdtrc(math.floor(found) - 1, expected) if found >= 1 else np.ones(len(_FITS))
    chance_of_so_few = pdtr(math.ceil(found), expected)
    if (np.minimum(chance_of_so_many, chance_of_so_few) >= _CHANCE).any():
        return f"This sample cannot tell our values from those of {_PAPER}."
    ratios = dict.fromkeys(f"{ratio:.1f}" for ratio in np.sort(found / expected))
    span = f"At N = {min(harmonics)}"
    if len(harmonics) > 1:
        span = f"In total over N = {min(harmonics)} to {max(harmonics)}"
    return (
        f"Our values differ from those of {_PAPER}. {span}, we find {' to '.join(ratios)} times as many "
        "stable loops as its two fits predict."
    )


def _against_check(data: xr.Dataset, check: _Check) -> str:
    if 3 not in data.harmonic or "p_intersect" not in data or "sampling" in data.dims:
        return ""
    point = data.sel(harmonic=3)
    percent = 100 * point.p_intersect.item()
    error = 100 * point.p_stable_error.item()
    if not error > 0:
        return ""
    differs = abs(percent - check.percent) > _ERRORS * math.hypot(error, check.error)
    verdict = "differs from" if differs else "agrees with"
    return (
        f"Our share of {with_error(percent, error)}% that cross themselves at N = 3 {verdict} the "
        f"{check.percent:g} ± {check.error:g}% of {_PAPER}.{check.remark}"
    )
