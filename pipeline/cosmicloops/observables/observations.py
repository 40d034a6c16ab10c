"""The frequency bands of experiments, and the detectors and pulsar data to compare with a background."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cosmicloops.observables.detectability import THRESHOLD_RANGE
from cosmicloops.observables.detectors import Detector, detector_of
from cosmicloops.observables.free_spectrum import FreeSpectrum, read_free_spectrum
from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import number_between
from cosmicloops.support.paths import PathLike

_MOST_DETECTORS = 6


class Band(NamedTuple):
    """The range of frequencies to which one kind of experiment is sensitive, in Hz."""

    low: float
    typical: float
    high: float


BANDS = {
    "pulsar timing": Band(low=1e-9, typical=1e-8, high=1e-7),
    "LISA": Band(low=1e-4, typical=1e-3, high=1e-1),
    "ground detectors": Band(low=10, typical=100, high=1e3),
}


class Observations(NamedTuple):
    """The detectors and the pulsars' data that a background is compared with."""

    detectors: list[Detector]
    years: float  # the time of observation
    threshold: float  # the signal-to-noise ratio that counts as a detection
    pulsars: FreeSpectrum | None


def observations_of(
    detectors: Any, years: float, threshold: float, pulsars: PathLike | None, frequencies: int | None
) -> Observations:
    """Validate these arguments of `plot_background` or `save_background`, and read any files that they name.

    `detectors` is one detector, a list of them, or a dict from names to detectors. `pulsars` is the folder of
    a free spectrum (see free_spectrum.py), and `frequencies` is how many of its frequencies to use.
    """
    if pulsars is None and frequencies is not None:
        raise InputError("The number of frequencies is for the pulsars' data. Give their folder too.")
    if isinstance(detectors, Mapping):
        detector_list = [
            detector_of(each, years)._replace(name=str(name)) for name, each in detectors.items()
        ]
    else:
        detector_list = [detector_of(each, years) for each in _as_list(detectors)]
    if len(detector_list) > _MOST_DETECTORS:
        raise InputError(f"There are {len(detector_list)} detectors. Give up to {_MOST_DETECTORS}.")
    free_spectrum = None if pulsars is None else read_free_spectrum(pulsars, frequencies)
    threshold = number_between("threshold", threshold, THRESHOLD_RANGE)
    return Observations(detector_list, years, threshold, free_spectrum)


def _as_list(detectors: Any) -> list[Any]:
    """Return the detectors as a list. A list of rows of numbers is the noise table of a single detector."""
    if detectors is None:
        return []
    if isinstance(detectors, list | tuple) and not any(map(_is_row, detectors)):
        return list(detectors)
    return [detectors]


def _is_row(given: Any) -> bool:
    is_sequence = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim == 1)
    return is_sequence and all(np.isscalar(each) for each in given)
