"""What every kind of source is turned into, and the steps that several kinds share."""

from collections.abc import Iterable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from cosmicloops.cosmology.density import Density
from cosmicloops.cosmology.emitters import Emitters, EmitterSum
from cosmicloops.cosmology.expansion import ExpansionHistory
from cosmicloops.cosmology.lattice import neighbours
from cosmicloops.cosmology.response import lowest_node
from cosmicloops.cosmology.spectra import spread_bins
from cosmicloops.physics.radiation.bins import BIN_EDGES
from cosmicloops.support.output_stages import STAGE_MIDDLES, ages_in_stages, shares_reached

# There is a warning if more than this share of the cascades, or of the weight, is left out.
_NOTABLE_SHARE = 1e-3
AT_BIRTH = "Each loop keeps the Γ and the spectrum that it was born with."
THROUGH_LIFE = (
    "Γ and the spectrum follow each loop's life as far as that goes, and then stay as they are. A daughter "
    "that it sheds keeps those that it was born with."
)
WEIGHTINGS = {
    "stable": "The density's loops are the stable loops, each of which counts once, or by its guided weight.",
    "daughters": "The density's loops are the final daughters, each of which counts by its rest mass.",
    "cascades": "The density's loops are the first loops, and each is at once replaced by its daughters.",
}


class Setting(NamedTuple):
    """All that a background depends on, apart from its source."""

    expansion: ExpansionHistory
    density: Density
    gmu: np.ndarray
    frequency: np.ndarray

    def sum_of(self, parts: Iterable[Emitters]) -> EmitterSum | None:
        """Add up some emitters, over the harmonics that these frequencies need. Return None for no parts."""
        frequency_nodes, _ = neighbours(self.frequency)
        highest = int(frequency_nodes.max()) - lowest_node(self.expansion)
        total = None
        for part in parts:
            if total:
                total.add(part)
            else:
                total = EmitterSum(part, highest)
        return total


class Weighed(NamedTuple):
    """How much each of some loops counts. The unit of length is the length of the density's loop."""

    weight: np.ndarray  # each loop's weight, which includes its size as a factor
    size: np.ndarray  # each loop's length at birth
    group: np.ndarray  # each loop's group. Different groups are independent samples.
    group_weights: np.ndarray  # how many of the density's loops each group stands for


class Total(Protocol):
    """Loops that have been added up, for a background or for bursts."""

    group_weights: np.ndarray


Sum = TypeVar("Sum", bound=Total)


class Source(NamedTuple, Generic[Sum]):
    """The loops of one ensemble."""

    total: Sum | None  # None if it has no loops
    assumptions: dict[str, str]
    sample_size: int | None = None  # None if its loops are not a sample
    caveats: tuple[str, ...] = ()


BackgroundSource = Source[EmitterSum]


def caveats_of_left_out(undecided: float, lost: float, lack: str = "no finite Γ") -> tuple[str, ...]:
    """Return warnings if a notable share of the cascades is `undecided`, or of the weight is `lost`."""
    caveats = []
    if undecided > _NOTABLE_SHARE:
        caveats.append(f"{undecided:.1%} of the cascades are undecided, and are left out.")
    if lost > _NOTABLE_SHARE:
        caveats.append(f"Loops with {lack} have {lost:.1%} of the weight, and are left out.")
    return tuple(caveats)


def own_emitters(powers: np.ndarray, radiated: np.ndarray | None, weighed: Weighed) -> Emitters:
    """Return the emitters of loops that each have their own power, by stage and bin.

    `radiated` is the share of its mass that each life radiates. It is None for loops that never change, and
    those have one stage.
    """
    weight, size, group, group_weights = weighed
    gamma = powers.sum(axis=-1)
    if radiated is None:
        reached = np.ones_like(gamma)
        pace = gamma
    else:
        reached = shares_reached(radiated)
        pace = STAGE_MIDDLES / ages_in_stages(gamma, reached)
    spectra, bins = shares_and_bins(powers, weight * np.sqrt(size))
    return Emitters(
        energy=weight[:, None] * reached,
        pace=pace / size[:, None],
        size=size,
        spectrum=np.arange(len(powers)),
        group=group,
        spectra=spectra,
        bins=bins,
        group_weights=group_weights,
    )


def shares_and_bins(powers: np.ndarray, weights: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the `spectra` and `bins` of emitters, from their power by row, stage and stored bin.

    Inside a bin, every spectrum has the slope of the mean spectrum. The rows have `weights` in that mean.
    """
    total = powers.sum(axis=-1, keepdims=True)
    shares = powers / np.where(total > 0, total, 1)
    mean_spectrum = np.average(shares.sum(axis=1), axis=0, weights=weights)
    return shares, spread_bins(BIN_EDGES, mean_spectrum)
