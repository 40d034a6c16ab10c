"""The frequencies that each kind of detector hears."""

from typing import NamedTuple


class Band(NamedTuple):
    """Frequencies in Hz."""

    low: float
    typical: float
    high: float


BANDS = {
    "pulsar timing": Band(1e-9, 1e-8, 1e-7),
    "LISA": Band(1e-4, 1e-3, 1e-1),
    "ground detectors": Band(10, 100, 1e3),
}
