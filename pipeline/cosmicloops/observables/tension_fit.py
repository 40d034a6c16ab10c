"""The tensions that a pulsar timing array's free spectrum prefers, and those that it rules out."""

from itertools import pairwise

import numpy as np
import xarray as xr

from cosmicloops.measures.variables import Variable
from cosmicloops.observables.ensembles import checked_background
from cosmicloops.observables.free_spectrum import FreeSpectrum, read_free_spectrum
from cosmicloops.observables.inference import (
    Values,
    check_covers,
    first_crossing,
    infer,
    interpolate,
    is_coarse,
    warn_of,
)
from cosmicloops.support.errors import InputError
from cosmicloops.support.paths import PathLike

_STEP = 0.005  # the widest step of the posterior's grid, in log₁₀ Gμ
_QUANTILES = {"log10_gmu": 0.5, "log10_gmu_low": 0.05, "log10_gmu_high": 0.95}
_CONFIDENCE = 0.95  # the confidence level of the upper limit
_AT_EDGE = 0.01  # A posterior reaches an edge if it has this share of its peak there.
# A fit misses the data at a frequency if the logarithm of the density is this far below its peak. For a
# Gaussian, that is four standard deviations.
_MISSED = 8.0
_LIMIT_BELOW = "The upper limit is NaN, as the data rule out even the lowest tension. Give lower ones too."
# The tail of a density is ragged, so the posterior may have a false peak short of the grid's edge.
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
        use only the first few, because the pulsars' noise rules the rest.

    Returns
    -------
    xarray.Dataset
        ``posterior`` is the density in log₁₀ Gμ, and ``log_likelihood`` is the natural logarithm of the
        likelihood. They lie along any ensembles and ``gmu``, which has the background's tensions and more
        between them. ``log10_gmu`` is the median, ``log10_gmu_low`` and ``log10_gmu_high`` are the 5% and 95%
        points, and ``log10_gmu_limit`` is the upper limit, with 95% confidence. For a sample of loops, each
        of those four has a standard error, such as ``log10_gmu_error``. The attributes state the assumptions,
        and ``caveats`` repeats any warnings.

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
    fit, caveats = infer(omega, TensionFit(omega, read_free_spectrum(pulsars, frequencies)))
    warn_of(caveats)
    return fit


class TensionFit:
    """The method that gives the posterior of the tension, and its upper limit."""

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
        self.gmu = _finer(self._given_gmu)
        self._log10_gmu = np.log10(self.gmu)
        self.frequency = data.frequency
        # Another source can make up any shortfall, so each ρ fits as well as the best ρ at or above it.
        best_above = np.maximum.accumulate(data.ln_density[:, ::-1], axis=1)[:, ::-1]
        self._excess = 2 * (best_above[:, :1] - best_above)
        self._floors = data.floors
        self._most_excess = most_excess(len(data.frequency))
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
            self._log10_gmu, self._total_excess(log10_rho), self._most_excess
        )
        return values

    def _log10_rho(self, ln_omega: np.ndarray) -> np.ndarray:
        """Return the strings' log₁₀ ρ, by the tensions of the result and by frequency."""
        by_frequency = interpolate(self._log10_gmu, np.log10(self._given_gmu), ln_omega.T)
        return self._data.log10_rho_of(by_frequency.T)

    def _total_excess(self, log10_rho: np.ndarray) -> np.ndarray:
        """Return the χ² by which the strings alone exceed the data, at each tension."""
        beyond = 2 * self._most_excess  # Any value that rules a tension out will do, if it is finite.
        total = np.zeros(len(log10_rho))
        for rho, excess in zip(log10_rho.T, self._excess, strict=True):
            total += np.interp(rho, self._data.log10_rho, np.minimum(excess, beyond), right=beyond)
        return total

    def caveats(self, ln_omega: np.ndarray, values: Values) -> list[str]:
        posterior = np.asarray(values["posterior"])
        if np.isnan(posterior).any():
            return ["The data rule out every one of these tensions, so the result is NaN. Give other ones."]
        log10_rho = self._log10_rho(ln_omega)
        caveats = self._data_caveats(log10_rho, values) + self._edge_caveats(posterior)
        if np.isnan(values["log10_gmu_limit"]):
            is_below = self._total_excess(log10_rho)[0] >= self._most_excess
            caveats.append(_LIMIT_BELOW if is_below else _LIMIT_ABOVE)
        found = 10 ** np.array([values[name] for name in (*_QUANTILES, "log10_gmu_limit")])
        if is_coarse(self._given_gmu, found):
            caveats.append("The fit is rough, as the tensions are far apart. Give ten in each decade.")
        return caveats

    def _edge_caveats(self, posterior: np.ndarray) -> list[str]:
        """Return a warning for each edge of the grid of tensions that the posterior reaches."""
        return [
            f"The posterior reaches the {side} edge of the grid, at Gμ = {self.gmu[place]:.2g}, so the fit "
            f"depends on where the grid ends. Give {side} tensions too, or quote only the upper limit."
            for side, place in (("lower", 0), ("higher", -1))
            if posterior[place] > _AT_EDGE * posterior.max()
        ]

    def _data_caveats(self, log10_rho: np.ndarray, values: Values) -> list[str]:
        """Return a warning if the fit rests on a part of the data's density that has few samples or none."""
        data = self._data
        ln_densities = data.ln_density_at(log10_rho)
        counts = range(1, len(data.frequency) + 1)
        held_up = [count for count in counts if self._is_held_up(log10_rho, ln_densities, count)]
        # With more frequencies, the fit may be pushed so high that it clears the floors.
        is_pushed = held_up and values["log10_gmu"] > values["log10_gmu_limit"]
        if counts[-1] in held_up or is_pushed:
            most = held_up[0] - 1
            mend = f"Use only the first {most} frequencies." if most else "Quote only the upper limit."
            return [
                f"At some frequencies the strings give less than the least ρ that {data.name} has sampled. "
                f"That wrongly counts against low tensions, so the fit may be far too high. {mend}"
            ]
        best = ln_densities[np.argmax(values["posterior"])]
        is_missed = best < data.ln_density.max(axis=1) - _MISSED
        if is_missed.any() or values["log10_gmu"] > values["log10_gmu_limit"]:
            worst = np.argmax(data.ln_density.max(axis=1) - best) + 1
            return [
                f"Even the best tension misses the data by far, most of all at frequency {worst}, so "
                "strings alone fit them badly. Use fewer frequencies, or quote only the upper limit."
            ]
        return []

    def _is_held_up(self, log10_rho: np.ndarray, ln_densities: np.ndarray, count: int) -> bool:
        """Say whether a fit to the first `count` frequencies is cut off from below by the array's prior."""
        ln_likelihood = ln_densities[:, :count].sum(axis=1)
        cumulative = np.exp(ln_likelihood - ln_likelihood.max()).cumsum()
        low = np.searchsorted(cumulative, _QUANTILES["log10_gmu_low"] * cumulative[-1])
        is_under_floor = log10_rho[low] < self._floors
        return bool(is_under_floor[:count].any())


def most_excess(frequencies: int) -> float:
    """Return the χ² above which a tension is ruled out, as chance exceeds it only 5% of the time.

    The χ² counts only the frequencies at which the model is higher than the data. If strings are the whole
    signal, each frequency is high half the time. Any other source lowers the χ².
    """
    from scipy.optimize import brentq
    from scipy.special import bdtr, chdtrc

    high = np.arange(1, frequencies + 1)
    chances = np.diff(bdtr(np.arange(frequencies + 1), frequencies, 0.5))  # the chance that so many are high

    def chance_above(excess: float) -> float:
        return chances @ chdtrc(high, excess)

    return float(brentq(lambda excess: chance_above(excess) - (1 - _CONFIDENCE), 0, 10 * frequencies))


def _finer(gmu: np.ndarray) -> np.ndarray:
    """Return these rising tensions, with enough others between them for a narrow posterior."""
    parts = []
    for low, high in pairwise(gmu):
        steps = int(np.ceil(np.log10(high / low) / _STEP - 1e-6))
        parts.append(np.geomspace(low, high, 1 + steps)[:-1])
    return np.concatenate([*parts, gmu[-1:]])
