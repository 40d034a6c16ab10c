"""The signal-to-noise ratio (SNR) of a background in a detector, and the lowest detectable tension."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from cosmicloops.measures.variables import Variable
from cosmicloops.observables.detectors import Detector, detector_of
from cosmicloops.observables.ensembles import checked_background
from cosmicloops.observables.inference import (
    Values,
    apply_method,
    check_covers,
    first_crossing,
    is_coarse,
    issue_warnings,
)
from cosmicloops.support.number_checks import number_between
from cosmicloops.support.paths import PathLike

THRESHOLD_RANGE = (1e-2, 1e6)
# The formula for the SNR assumes a weak signal. Warn if including the signal's own variance in the noise
# would lower the SNR below this fraction of the threshold.
_MIN_CORRECTED_SNR_SHARE = 0.9


def detectability(
    omega: xr.Dataset,
    detector: str | PathLike | pd.DataFrame | ArrayLike = "lisa",
    years: float = 4.0,
    threshold: float = 10.0,
) -> xr.Dataset:
    """Find the signal-to-noise ratio of a background in a detector, and the least detectable tension.

    The ratio is given by SNR² = T ∫ (Ω/Ωₙ)² df, where T is the time of observation and Ωₙ is the noise. The
    formula assumes that the signal is weaker than the noise, and that the noise is known exactly.

    Parameters
    ----------
    omega : xarray.Dataset
        The result of `background`, or a selection from it. Its frequencies must cover the detector's band.
    detector : {"lisa", "lisa_with_galaxy"}, table or path
        LISA, without or with the foreground of the Galaxy's white dwarfs. Any other detector is a table with
        the columns f, in Hz, and h2_omega, which is the h²Ω of its noise. The table must give the noise
        itself, and not a power-law-integrated sensitivity curve.
    years : float, default 4
        The time of observation, up to 100 years.
    threshold : float, default 10
        The signal-to-noise ratio that counts as a detection.

    Returns
    -------
    xarray.Dataset
        ``snr`` has a value for each ensemble (such as each harmonic and cutoff) and each tension ``gmu``, in
        rising order. ``least_gmu`` is the tension at which ``snr`` first reaches the threshold, and is NaN if
        that tension is outside the background's range. For a sample of loops, there are also the standard
        errors ``snr_error`` and ``least_gmu_error``. The attributes state the assumptions, and ``caveats``
        repeats any warnings.

    Examples
    --------
    >>> omega = cl.background(cl.PowerLaw(), gmu=[10 ** (k / 10) for k in range(-170, -159)])
    >>> seen = cl.detectability(omega, "lisa", years=4, threshold=10)
    >>> print(f"{seen.snr.values[-1]:.0f} {seen.least_gmu.item():.1e}")
    51 2.1e-17
    """
    omega = checked_background(omega, with_deviations=True)
    threshold = number_between("threshold", threshold, THRESHOLD_RANGE)
    method = SignalToNoise(omega, detector_of(detector, years), threshold)
    result, caveats = apply_method(omega, method)
    issue_warnings(caveats)
    return result


class SignalToNoise:
    """An `inference.Method` that computes the SNR at each tension, and the lowest detectable tension."""

    variables: tuple[Variable, ...] = (
        Variable("snr", ("gmu",), "f8", "signal-to-noise ratio"),
        Variable("least_gmu", (), "f8", "least tension at which snr reaches the threshold"),
    )
    without_errors: tuple[str, ...] = ()

    def __init__(self, omega: xr.Dataset, detector: Detector, threshold: float) -> None:
        check_covers(omega, detector.frequency, detector.name)
        self._detector = detector
        self._threshold = threshold
        self.frequency = detector.frequency
        self.gmu = np.sort(omega.gmu.values)
        self.assumptions = {
            "detector": (
                f"{detector.description} It observes for {detector.years:g} yr, and sees a background whose "
                f"signal-to-noise ratio is {threshold:g}. The signal is taken to be weaker than the noise."
            )
        }

    def values(self, ln_omega: np.ndarray) -> Values:
        snr = self._detector.snr(np.exp(ln_omega))
        ln_least = first_crossing(np.log(self.gmu), np.log(snr), level=np.log(self._threshold))
        return {"snr": snr, "least_gmu": np.exp(ln_least)}

    def caveats(self, ln_omega: np.ndarray, values: Values) -> list[str]:
        if len(self.gmu) == 1:  # With one tension, the user can only have wanted `snr`, and not `least_gmu`.
            return []
        snr = np.asarray(values["snr"])
        least_gmu = float(values["least_gmu"])
        name = self._detector.name
        if snr[0] >= self._threshold:
            return [
                f"least_gmu is NaN, as {name} sees even the lowest tension. Give some under "
                f"{self.gmu[0]:.2g}."
            ]
        if np.isnan(least_gmu):
            return [
                f"least_gmu is NaN, as {name} sees none of the tensions. Give some over {self.gmu[-1]:.2g}."
            ]
        caveats = []
        if is_coarse(self.gmu, np.array([least_gmu])):
            caveats.append("least_gmu is rough, as the tensions are far apart. Give ten in each decade.")
        # Scale the first detectable background so that its SNR equals the threshold, and then compute the SNR
        # again with the signal added to the noise. That divides signal/noise by 1 + signal/noise.
        first_seen = np.argmax(snr >= self._threshold)
        signal = np.exp(ln_omega[first_seen]) * self._threshold / snr[first_seen]
        corrected_snr = self._detector.snr(signal / (1 + signal / self._detector.noise))
        if corrected_snr < _MIN_CORRECTED_SNR_SHARE * self._threshold:
            caveats.append(
                f"At least_gmu the signal is not far below the noise of {name}, as the formula assumes, so "
                "the true least tension is higher. Use a lower threshold, or for pulsars use fit_tension."
            )
        return caveats
