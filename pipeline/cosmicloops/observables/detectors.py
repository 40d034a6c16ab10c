"""A detector: the band that it hears, and the signal-to-noise ratio that a background has in it."""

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
# A detector is deaf where its noise is over this many times its least noise. There, even a background that
# rises as f^(3/2) adds nothing.
_DEAF = 1e5
_IN_A_DECADE = 100  # A background is needed at this many frequencies in each decade.
_PARTS = 8  # To integrate the noise, each step between those frequencies is cut into this many parts.
_STEEPEST_LAW = 8  # The power laws of a sensitivity curve have slopes up to this size.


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
        """The h²Ω of the noise about each frequency."""
        return np.sqrt(self.years * YEAR * np.gradient(self.frequency) / self.weights)

    def power_law_curve(self, threshold: float) -> np.ndarray:
        """Return the h²Ω that a power law must touch somewhere, to reach this signal-to-noise ratio."""
        slopes = np.linspace(-_STEEPEST_LAW, _STEEPEST_LAW, 321)[:, None]
        laws = (self.frequency / self.frequency[self.weights.argmax()]) ** slopes
        return (threshold * laws / self.snr(laws)[:, None]).max(axis=0)


def detector_of(given: Any, years: float) -> Detector:
    """Return the detector that has this name, or this table of its noise."""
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
    return _of_noise(name, f"The noise is from {describe_given(given)}.", years, f, noise)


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
    return _of_noise(name, description, years, f, lisa.as_h2_omega(f, spectrum))


def _of_noise(name: str, description: str, years: float, f: np.ndarray, noise: np.ndarray) -> Detector:
    """Return the detector whose noise follows a power law between each two rows of a table.

    The table may have narrow lines and very many rows. A background is smooth, so it is needed at only a few
    frequencies, the *nodes*. The integral over the noise is shared out among those as their weights.
    """
    ln_rows = np.log(f)
    ln_noise = np.log(noise)
    start, stop = _band(ln_rows, ln_noise)
    steps = int(np.ceil(_IN_A_DECADE * (stop - start) / np.log(10)))
    ln_nodes = np.linspace(start, stop, steps + 1)
    inside = ln_rows[(ln_rows > start) & (ln_rows < stop)]
    edges = np.union1d(inside, np.linspace(start, stop, _PARTS * steps + 1))
    middles = (edges[:-1] + edges[1:]) / 2
    ln_noise_at_middles = np.interp(middles, ln_rows, ln_noise)
    parts = years * YEAR * np.diff(edges) * np.exp(middles - 2 * ln_noise_at_middles)  # T df / noise²
    # Each part is shared between the nodes on either side of it, and the nearer node gets more.
    place = np.interp(middles, ln_nodes, np.arange(steps + 1))
    below = np.minimum(place.astype(int), steps - 1)
    weights = np.bincount(below, parts * (below + 1 - place), minlength=steps + 1)
    weights += np.bincount(below + 1, parts * (place - below), minlength=steps + 1)
    weights = np.maximum(weights, np.finfo(float).tiny)
    return Detector(name, description, years, np.exp(ln_nodes), weights)


def _band(ln_f: np.ndarray, ln_noise: np.ndarray) -> tuple[float, float]:
    """Return the logarithms of the lowest and the highest frequency at which the detector is not deaf."""
    level = ln_noise.min() + np.log(_DEAF)
    first, last = np.flatnonzero(ln_noise <= level)[[0, -1]]
    before = [first, max(first - 1, 0)]
    after = [last, min(last + 1, len(ln_f) - 1)]
    start = np.interp(level, ln_noise[before], ln_f[before])
    stop = np.interp(level, ln_noise[after], ln_f[after])
    return float(start), float(stop)
