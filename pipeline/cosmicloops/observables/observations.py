"""The bands that observers hear, and the detectors and pulsars' data that are set beside a background."""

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
    """The frequencies that one kind of observer hears, in Hz."""

    low: float
    typical: float
    high: float


BANDS = {
    "pulsar timing": Band(1e-9, 1e-8, 1e-7),
    "LISA": Band(1e-4, 1e-3, 1e-1),
    "ground detectors": Band(10, 100, 1e3),
}


class Observations(NamedTuple):
    """The detectors and the pulsars' data that a background is compared with."""

    detectors: list[Detector]
    years: float
    threshold: float
    pulsars: FreeSpectrum | None


def observations_of(
    detectors: Any, years: float, threshold: float, pulsars: PathLike | None, frequencies: int | None
) -> Observations:
    """Check the user's arguments of these names, and read any files that they name.

    `detectors` is one detector, a list of them, or a dict from names to detectors.
    """
    if pulsars is None and frequencies is not None:
        raise InputError("The number of frequencies is for the pulsars' data. Give their folder too.")
    if isinstance(detectors, Mapping):
        found = [detector_of(each, years)._replace(name=str(name)) for name, each in detectors.items()]
    else:
        found = [detector_of(each, years) for each in _as_list(detectors)]
    if len(found) > _MOST_DETECTORS:
        raise InputError(f"There are {len(found)} detectors. Give up to {_MOST_DETECTORS}.")
    data = None if pulsars is None else read_free_spectrum(pulsars, frequencies)
    return Observations(found, years, number_between("threshold", threshold, THRESHOLD_RANGE), data)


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
