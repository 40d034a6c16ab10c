"""What every kind of source is turned into, and the steps that several kinds share."""

from typing import NamedTuple

import numpy as np

from cosmicloops.cosmology.emitters import Emitters
from cosmicloops.cosmology.spectra import spread_bins
from cosmicloops.physics.radiation.spectrum_bins import BIN_EDGES

GROUPS = 32  # into which an ensemble is divided, for its errors
AT_BIRTH = "Each loop keeps the Γ and the spectrum that it was born with."
THROUGH_LIFE = (
    "Γ and the spectrum follow each loop's life as far as that goes, and then stay as they are. A daughter "
    "that it sheds keeps those that it was born with."
)


class BackgroundSource(NamedTuple):
    emitters: Emitters | None  # None if it has no loops
    assumptions: dict[str, str]
    sample_size: int | None = None  # None if its loops are not a sample
    caveats: tuple[str, ...] = ()


def shares_and_bins(powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `spectra` and `bins` of emitters, from their power by row, stage and stored bin."""
    total = powers.sum(axis=-1, keepdims=True)
    shares = powers / np.where(total > 0, total, 1)
    return shares, spread_bins(BIN_EDGES, shares.sum(axis=(0, 1)))
