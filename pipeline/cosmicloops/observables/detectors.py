"""Gravitational-wave detectors: their frequency bands, and the signal-to-noise ratio of a background."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cosmicloops.cosmology.users_functions import describe_given
from cosmicloops.observables import lisa
from cosmicloops.observables.noise_table import read_noise
from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import number_between
from cosmicloops.support.paths import as_path

YEAR = 365.25 * 86_400  # seconds
BUILT_IN = ("lisa", "lisa_with_galaxy")
_YEARS_RANGE = (1e-3, 100.0)
# A detector's band ends where its noise exceeds this multiple of its lowest noise. Beyond that, even a
# background that rises as f^(3/2) adds nothing to the signal-to-noise ratio.
_MAX_NOISE_RATIO = 1e5
_NODES_PER_DECADE = 100  # The background is evaluated at this many frequencies in each decade.
# To integrate the noise, each step between those frequencies is cut into at least this many parts.
_PARTS_PER_STEP = 8
_STEEPEST_SLOPE = 8  # A power-law-integrated curve uses power laws with slopes between ± this.
_SLOPE_COUNT = 321  # This many slopes lie 0.05 apart.


class Detector(NamedTuple):
    """A detector, reduced to a weight at each frequency. For any background, SNR² = Σ weights × (h²Ω)²."""

    name: str
    description: str
    years: float
    frequency: np.ndarray  # Hz
    weights: np.ndarray

    def snr(self, h2_omega: np.ndarray) -> np.ndarray:
        """Return the signal-to-noise ratio of each background. The last axis is the frequency."""
        return np.sqrt(h2_omega**2 @ self.weights)

    @property
    def noise(self) -> np.ndarray:
        """The effective noise at each of the detector's frequencies, expressed as h²Ω."""
        # A weight is T Δf / noise², where T is the time of observation and Δf is the step in frequency.
        return np.sqrt(self.years * YEAR * np.gradient(self.frequency) / self.weights)

    def power_law_curve(self, threshold: float) -> np.ndarray:
        """Return the power-law-integrated sensitivity curve, as h²Ω at each frequency.

        A power-law background that touches this curve has a signal-to-noise ratio of `threshold`.
        """
        slopes = np.linspace(-_STEEPEST_SLOPE, _STEEPEST_SLOPE, _SLOPE_COUNT)[:, None]
        pivot_frequency = self.frequency[self.weights.argmax()]
        laws = (self.frequency / pivot_frequency) ** slopes
        laws_at_threshold = threshold * laws / self.snr(laws)[:, None]
        return laws_at_threshold.max(axis=0)


def detector_of(given: Any, years: float) -> Detector:
    """Return the `Detector` for the user's argument, which is a built-in name or a table of the noise."""
    years = number_between("years", years, _YEARS_RANGE)
    if isinstance(given, str) and given.lower() in BUILT_IN:
        return _lisa(years, with_galaxy=given.lower() != "lisa")
    is_file = isinstance(given, str | os.PathLike)
    if is_file and not as_path("detector", given).exists():
        raise InputError(
            f"detector is {str(given)[:200]!r}, and there is no such file. Give a table of its noise, or one "
            f"of the names {' and '.join(BUILT_IN)}."
        )
    f, noise = read_noise(given)
    name = Path(given).stem if is_file else "your detector"
    return _detector_from_noise(name, f"The noise is from {describe_given(given)}.", years, f, noise)


def _lisa(years: float, *, with_galaxy: bool) -> Detector:
    f = lisa.FREQUENCY
    spectrum = lisa.instrument(f)
    name = "LISA"
    foreground = "without the Galaxy's foreground"
    if with_galaxy:
        spectrum += lisa.galaxy(f, years)
        name = "LISA with the Galaxy"
        foreground = f"with what is left of the Galaxy's foreground after {lisa.years_of_fit(years):g} yr"
    description = f"The noise is that of LISA, {foreground}."
    return _detector_from_noise(name, description, years, f, lisa.as_h2_omega(f, spectrum))


def _detector_from_noise(
    name: str, description: str, years: float, f: np.ndarray, noise: np.ndarray
) -> Detector:
    """Build a detector from a table of its noise as h²Ω, interpolating between the rows with power laws.

    The table may have narrow spectral lines and very many rows. A background is smooth, so it need only be
    evaluated on a coarse grid of frequencies, the *nodes*. We therefore integrate T df / noise² on a fine
    grid, where T is the time of observation, and share that integral among the nodes to give their weights.
    """
    ln_f = np.log(f)
    ln_noise = np.log(noise)
    start, stop = _band(ln_f, ln_noise)
    steps = int(np.ceil(_NODES_PER_DECADE * (stop - start) / np.log(10)))
    ln_nodes = np.linspace(start, stop, steps + 1)
    # The fine grid is in ln f, and cuts the band into *parts*. Each row of the table in the band is an edge.
    rows_in_band = ln_f[(ln_f > start) & (ln_f < stop)]
    edges = np.union1d(rows_in_band, np.linspace(start, stop, _PARTS_PER_STEP * steps + 1))
    middles = (edges[:-1] + edges[1:]) / 2
    ln_noise_at_middles = np.interp(middles, ln_f, ln_noise)
    # This is T df / noise² for each part, with df = f d(ln f).
    integrals = years * YEAR * np.diff(edges) * np.exp(middles - 2 * ln_noise_at_middles)
    # Each part's integral is shared between the nodes on either side of it, and the nearer node gets more.
    position = np.interp(middles, ln_nodes, np.arange(steps + 1))  # a fractional index among the nodes
    below = np.minimum(position.astype(int), steps - 1)
    weights = np.bincount(below, weights=integrals * (below + 1 - position), minlength=steps + 1)
    weights += np.bincount(below + 1, weights=integrals * (position - below), minlength=steps + 1)
    weights = np.maximum(weights, np.finfo(float).tiny)  # `Detector.noise` divides by the weights.
    return Detector(name, description, years, frequency=np.exp(ln_nodes), weights=weights)


def _band(ln_f: np.ndarray, ln_noise: np.ndarray) -> tuple[float, float]:
    """Return ln f at the two ends of the band, outside which the noise is too high to matter."""
    level = ln_noise.min() + np.log(_MAX_NOISE_RATIO)
    first, last = np.flatnonzero(ln_noise <= level)[[0, -1]]
    # Interpolate between the outermost row in the band and its neighbour outside, if there is one.
    before = [first, max(first - 1, 0)]
    after = [last, min(last + 1, len(ln_f) - 1)]
    start = np.interp(level, ln_noise[before], ln_f[before])
    stop = np.interp(level, ln_noise[after], ln_f[after])
    return float(start), float(stop)
