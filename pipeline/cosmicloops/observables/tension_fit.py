"""Fitting the tension to a pulsar timing array's free spectrum, and finding an upper limit on the tension.

A free spectrum gives, at each frequency, the posterior density of log₁₀ ρ, where ρ² is the variance of the
timing residuals (see `free_spectrum.py`). The upper limit uses the *excess*, which is a χ² that counts only
the frequencies at which the strings predict too high a ρ. docs/explanation/detectors.md has the formulas.
"""

from itertools import pairwise

import numpy as np
import xarray as xr

from cosmicloops.measures.variables import Variable
from cosmicloops.observables.ensembles import checked_background
from cosmicloops.observables.free_spectrum import FreeSpectrum, read_free_spectrum
from cosmicloops.observables.inference import (
    Values,
    apply_method,
    check_covers,
    first_crossing,
    interpolate,
    is_coarse,
    issue_warnings,
)
from cosmicloops.support.errors import InputError
from cosmicloops.support.paths import PathLike

_STEP = 0.005  # the widest step of the posterior's grid of tensions, in log₁₀ Gμ
_STEP_SLACK = 1e-6  # This stops rounding from adding a step to an interval that holds a whole number of them.
_QUANTILES = {"log10_gmu": 0.5, "log10_gmu_low": 0.05, "log10_gmu_high": 0.95}
_CONFIDENCE = 0.95  # the confidence level of the upper limit
# The posterior counts as reaching an edge of the grid if its value there is over this fraction of its peak.
_EDGE_SHARE = 0.01
# A fit misses the data at a frequency if the logarithm of the density is this far below its peak. For a
# Gaussian, that is four standard deviations.
_MISS_DEPTH = 8.0
_LIMIT_BELOW = "The upper limit is NaN, as the data rule out even the lowest tension. Give lower ones too."
# This warning also casts doubt on the fit. The tails of the data's densities are noisy, so the posterior may
# have a false peak inside the grid of tensions even if the true peak is above that grid.
_LIMIT_ABOVE = (
    "The upper limit is NaN, as the data allow higher tensions than the grid has. So the fit may be far too "
    "low. Give higher tensions too."
)


def fit_tension(omega: xr.Dataset, pulsars: PathLike, frequencies: int | None = None) -> xr.Dataset:
    """Fit the tension Gμ to the free spectrum of a pulsar timing array, and find an upper limit on it.

    The fit takes strings to be the whole signal, and its prior is flat in log₁₀ Gμ over the background's
    tensions. The limit lets any other source add to the strings at each frequency, and needs no prior.

    Parameters
    ----------
    omega : xarray.Dataset
        The result of `background`, or a selection from it. It needs two or more tensions, and frequencies
        that cover those of the data.
    pulsars : str or path
        A folder in the form that ceffyl reads, with ``density.npy``, ``log10rhogrid.npy`` and ``freqs.npy``.
    frequencies : int, optional
        How many of the data's lowest frequencies to use. By default all are used. The arrays' own analyses
        use only the first few, because the pulsars' own noise dominates at higher frequencies.

    Returns
    -------
    xarray.Dataset
        ``posterior`` is the density in log₁₀ Gμ, and ``log_likelihood`` is the natural logarithm of the
        likelihood. Both have a value for each ensemble (such as each harmonic and cutoff) and each ``gmu``.
        That coordinate has the background's tensions, and more in between. ``log10_gmu`` is the median,
        ``log10_gmu_low`` and ``log10_gmu_high`` are the 5% and 95% points, and ``log10_gmu_limit`` is the
        upper limit, with 95% confidence. For a sample of loops, each of those four has a standard error, such
        as ``log10_gmu_error``. The attributes state the assumptions, and ``caveats`` repeats any warnings.

    Examples
    --------
    These data are made up. They have ρ = 10⁻⁷ s at the one frequency of 3 nHz.

    >>> import os
    >>> import numpy as np
    >>> os.mkdir("made-up")
    >>> grid = np.linspace(-9, -5, 401)
    >>> np.save("made-up/log10rhogrid.npy", grid)
    >>> np.save("made-up/freqs.npy", [3e-9])
    >>> np.save("made-up/density.npy", [[-0.5 * ((grid + 7) / 0.1) ** 2]])
    >>> omega = cl.background(cl.PowerLaw(), np.logspace(-13, -9, 41), 3e-9)
    >>> print(cl.fit_tension(omega, "made-up").log10_gmu.values.round(1))
    -11.0
    """
    omega = checked_background(omega, with_deviations=True)
    method = TensionFit(omega, read_free_spectrum(pulsars, frequencies))
    fit, caveats = apply_method(omega, method)
    issue_warnings(caveats)
    return fit


class TensionFit:
    """An `inference.Method` that computes the posterior of the tension, and an upper limit on the tension."""

    variables: tuple[Variable, ...] = (
        Variable("posterior", ("gmu",), "f8", "density of log10 Gμ, if strings are the whole signal"),
        Variable(
            "log_likelihood", ("gmu",), "f8", "sum over the frequencies of the log of the data's density"
        ),
        Variable("log10_gmu", (), "f8", "median of the posterior"),
        Variable("log10_gmu_low", (), "f8", "5% point of the posterior"),
        Variable("log10_gmu_high", (), "f8", "95% point of the posterior"),
        Variable("log10_gmu_limit", (), "f8", "95% upper limit, if strings are only part of the signal"),
    )
    without_errors: tuple[str, ...] = ("posterior", "log_likelihood")

    def __init__(self, omega: xr.Dataset, data: FreeSpectrum) -> None:
        if omega.sizes["gmu"] < 2:
            raise InputError("A fit needs a range of tensions, and this background has one. Give it more.")
        check_covers(omega, data.frequency, data.name)
        self._data = data
        self._given_gmu = np.sort(omega.gmu.values)
        self.gmu = _refined_grid(self._given_gmu)
        self._log10_gmu = np.log10(self.gmu)
        self.frequency = data.frequency
        # For the upper limit, another source may supply any signal that the strings do not. So a given ρ from
        # strings fits as well as the best-fitting ρ at or above it.
        best_above = np.maximum.accumulate(data.ln_density[:, ::-1], axis=1)[:, ::-1]
        best_of_all = best_above[:, :1]
        self._excess = 2 * (best_of_all - best_above)  # χ² at each frequency and each of the data's ρ
        self._floors = data.floors
        self._excess_threshold = chi_squared_threshold(len(data.frequency))
        self.assumptions = {
            "pulsars": (
                f"The data are the first {len(data.frequency)} frequencies of {data.name}. The posterior "
                "takes strings to be the whole signal, with a prior that is flat in log10 Gμ from "
                f"{self._log10_gmu[0]:.4g} to {self._log10_gmu[-1]:.4g}. The limit lets other sources add "
                "to it."
            )
        }

    def values(self, ln_omega: np.ndarray) -> Values:
        from scipy.integrate import cumulative_trapezoid

        log10_rho = self._log10_rho(ln_omega)
        ln_likelihood = self._data.ln_density_at(log10_rho).sum(axis=1)
        values: dict[str, np.ndarray | float] = {"log_likelihood": ln_likelihood}
        with np.errstate(invalid="ignore"):  # If every tension is ruled out, there is no posterior.
            likelihood = np.exp(ln_likelihood - ln_likelihood.max())
        cumulative = cumulative_trapezoid(likelihood, self._log10_gmu, initial=0)
        values["posterior"] = likelihood / cumulative[-1]
        for name, share in _QUANTILES.items():
            values[name] = first_crossing(self._log10_gmu, cumulative / cumulative[-1], share)
        values["log10_gmu_limit"] = first_crossing(
            self._log10_gmu, self._total_excess(log10_rho), self._excess_threshold
        )
        return values

    def _log10_rho(self, ln_omega: np.ndarray) -> np.ndarray:
        """Return the log₁₀ ρ that the strings predict, with a row for each tension of `self.gmu`."""
        by_frequency = interpolate(self._log10_gmu, np.log10(self._given_gmu), ln_omega.T)
        return self._data.log10_rho_of(by_frequency.T)

    def _total_excess(self, log10_rho: np.ndarray) -> np.ndarray:
        """Return the χ² by which the strings alone exceed the data, at each tension."""
        # Cap each frequency's χ², which may be infinite, at a finite value that still rules the tension out.
        cap = 2 * self._excess_threshold
        total = np.zeros(len(log10_rho))
        for predicted, excess in zip(log10_rho.T, self._excess, strict=True):  # one frequency at a time
            total += np.interp(predicted, self._data.log10_rho, np.minimum(excess, cap), right=cap)
        return total

    def caveats(self, ln_omega: np.ndarray, values: Values) -> list[str]:
        posterior = np.asarray(values["posterior"])
        if np.isnan(posterior).any():
            return ["The data rule out every one of these tensions, so the result is NaN. Give other ones."]
        log10_rho = self._log10_rho(ln_omega)
        caveats = self._data_caveats(log10_rho, values) + self._edge_caveats(posterior)
        if np.isnan(values["log10_gmu_limit"]):
            is_limit_below_grid = self._total_excess(log10_rho)[0] >= self._excess_threshold
            caveats.append(_LIMIT_BELOW if is_limit_below_grid else _LIMIT_ABOVE)
        reported_gmu = 10 ** np.array([values[name] for name in (*_QUANTILES, "log10_gmu_limit")])
        if is_coarse(self._given_gmu, reported_gmu):
            caveats.append("The fit is rough, as the tensions are far apart. Give ten in each decade.")
        return caveats

    def _edge_caveats(self, posterior: np.ndarray) -> list[str]:
        """Return a warning for each edge of the grid of tensions that the posterior reaches."""
        return [
            f"The posterior reaches the {side} edge of the grid, at Gμ = {self.gmu[index]:.2g}, so the fit "
            f"depends on where the grid ends. Give {side} tensions too, or quote only the upper limit."
            for side, index in (("lower", 0), ("higher", -1))
            if posterior[index] > _EDGE_SHARE * posterior.max()
        ]

    def _data_caveats(self, log10_rho: np.ndarray, values: Values) -> list[str]:
        """Return a warning if the fit is biased by the array's prior, or if even the best fit is poor.

        In both cases, the fit depends on a part of the data's density that has few samples or none.
        """
        data = self._data
        ln_densities = data.ln_density_at(log10_rho)
        # Imagine a fit to only the first `count` frequencies. Find each count for which the lower end of the
        # array's prior would bias that fit. The last count is that of the actual fit.
        counts = range(1, len(data.frequency) + 1)
        biased_counts = [
            count for count in counts if self._is_biased_by_prior(log10_rho, ln_densities, count)
        ]
        # With more frequencies, that bias may push the fit so high that it is above every floor, and so
        # passes the test in `_is_biased_by_prior`. A median above the upper limit reveals this case.
        is_pushed = biased_counts and values["log10_gmu"] > values["log10_gmu_limit"]
        if counts[-1] in biased_counts or is_pushed:
            usable_count = biased_counts[0] - 1
            advice = (
                f"Use only the first {usable_count} frequencies."
                if usable_count
                else "Quote only the upper limit."
            )
            return [
                f"At some frequencies the strings give less than the least ρ that {data.name} has sampled. "
                f"That wrongly counts against low tensions, so the fit may be far too high. {advice}"
            ]
        at_best_tension = ln_densities[np.argmax(values["posterior"])]
        is_missed = at_best_tension < data.ln_density.max(axis=1) - _MISS_DEPTH
        if is_missed.any() or values["log10_gmu"] > values["log10_gmu_limit"]:
            worst = np.argmax(data.ln_density.max(axis=1) - at_best_tension) + 1  # counting from 1
            return [
                f"Even the best tension misses the data by far, most of all at frequency {worst}, so "
                "strings alone fit them badly. Use fewer frequencies, or quote only the upper limit."
            ]
        return []

    def _is_biased_by_prior(self, log10_rho: np.ndarray, ln_densities: np.ndarray, count: int) -> bool:
        """Return whether the array's prior cuts off low tensions in a fit to the first `count` frequencies.

        It does if, at the fit's 5% quantile, the strings' ρ at any of those frequencies is under the *floor*
        where the prior ends (see `FreeSpectrum.floors`).
        """
        ln_likelihood = ln_densities[:, :count].sum(axis=1)
        cumulative = np.exp(ln_likelihood - ln_likelihood.max()).cumsum()
        low_index = np.searchsorted(cumulative, _QUANTILES["log10_gmu_low"] * cumulative[-1])
        is_under_floor = log10_rho[low_index] < self._floors
        return bool(is_under_floor[:count].any())


def chi_squared_threshold(frequencies: int) -> float:
    """Return the χ² above which a tension is ruled out with 95% confidence, for this number of frequencies.

    The χ² counts only the frequencies at which the model is higher than the data, and each of those adds one
    degree of freedom. If strings are the whole signal, each frequency is too high with probability 1/2, so
    the number of degrees of freedom is binomial. That is the worst case, as any other source lowers the χ².
    """
    from scipy.optimize import brentq
    from scipy.special import bdtr, chdtrc

    degrees = np.arange(1, frequencies + 1)
    # `bdtr` is the cumulative binomial distribution, and `chdtrc` is the chance that a χ² exceeds a value.
    cumulative = bdtr(np.arange(frequencies + 1), frequencies, 0.5)
    chances = np.diff(cumulative)  # the probability of each number in `degrees`

    def chance_above(excess: float) -> float:
        return chances @ chdtrc(degrees, excess)

    false_alarm_chance = 1 - _CONFIDENCE
    upper_bound = 10 * frequencies  # This is well above the threshold.
    return float(brentq(lambda excess: chance_above(excess) - false_alarm_chance, 0, upper_bound))


def _refined_grid(gmu: np.ndarray) -> np.ndarray:
    """Insert values between these increasing tensions, so that the grid can resolve a narrow posterior."""
    parts = []
    for low, high in pairwise(gmu):
        steps = int(np.ceil(np.log10(high / low) / _STEP - _STEP_SLACK))
        parts.append(np.geomspace(low, high, 1 + steps)[:-1])
    return np.concatenate([*parts, gmu[-1:]])
