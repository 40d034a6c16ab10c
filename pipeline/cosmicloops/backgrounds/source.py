"""`Source`, the common form of every source of a gravitational-wave background, and helpers that build one.

A user may give a spectrum, a list of loops or a sweep. Each is converted to a `Source`, which says how the
loops radiate. The number of loops in the universe comes separately from the loop density D(l, t), and we call
a loop that D counts a *network loop*. A loop of the source stands either for a whole network loop or, with
`loops="cascades"`, for one of the daughters into which a network loop breaks.

An *emitter* is a loop reduced to the numbers that the background needs. `cosmology/emitters.py` defines those
numbers, and the *nodes* of the logarithmic lattice on which the emitters are summed.
"""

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

# Warn if more than this fraction of the cascades, or of the loops' total weight, is left out.
_NOTABLE_SHARE = 1e-3

# The sentences below state assumptions in a result's attributes. These two say whether the loops evolve.
AT_BIRTH = "Each loop keeps the Γ and the spectrum that it had at birth."
THROUGH_LIFE = (
    "Each loop's Γ and spectrum evolve for as long as its life was followed, and then stay constant. Any "
    "daughter that it sheds during that life keeps the Γ and the spectrum that it had at birth."
)
# These say which loops represent the network, for each value of the user's argument `loops`.
WEIGHTINGS = {
    "stable": "The network is made of the stable loops. Each counts once, or by its guided-sampling weight.",
    "daughters": "The network is made of the final daughters. Each daughter is weighted by its rest mass.",
    "cascades": "The network is made of the first loops, and each is replaced by its daughters at birth.",
}


class Setting(NamedTuple):
    """The inputs of a background other than its source: the expansion, the loop density and the grid."""

    expansion: ExpansionHistory
    density: Density
    gmu: np.ndarray  # the string tensions Gμ
    frequency: np.ndarray  # the frequencies today, in Hz

    def sum_of(self, parts: Iterable[Emitters]) -> EmitterSum | None:
        """Add up several sets of emitters, or return None if `parts` is empty.

        Harmonics that are too high to contribute at any of this setting's frequencies are dropped.
        """
        frequency_nodes, _ = neighbours(self.frequency)
        # Harmonic n of a loop is at f if its first harmonic is at f/n, and no loop has a first harmonic below
        # `lowest_node`. On the lattice, dividing two values subtracts their nodes.
        highest_harmonic_node = int(frequency_nodes.max()) - lowest_node(self.expansion)
        total = None
        for part in parts:
            if total:
                total.add(part)
            else:
                total = EmitterSum(part, highest_harmonic_node)
        return total


class LoopWeights(NamedTuple):
    """The statistical weights of a set of loops. The first three arrays have an element for each loop.

    The sample is divided into independent *groups*, and the scatter between them gives the standard error.
    """

    weight: np.ndarray  # the number of loops that each loop stands for, times its size
    size: np.ndarray  # each loop's length at birth, as a fraction of its network loop's length
    group: np.ndarray  # the index of each loop's group
    group_weights: np.ndarray  # for each group, the number of network loops that it represents


class Total(Protocol):
    """A sum over loops: an `EmitterSum` for a background, or a `BeamSum` or `ConeSum` for bursts."""

    group_weights: np.ndarray


Sum = TypeVar("Sum", bound=Total)


class Source(NamedTuple, Generic[Sum]):
    """The sum over the loops of one ensemble, with the assumptions and warnings that apply to it."""

    total: Sum | None  # None if the ensemble has no usable loops
    assumptions: dict[str, str]
    sample_size: int | None = None  # the number of loops, or None if the source is not a random sample
    caveats: tuple[str, ...] = ()


BackgroundSource = Source[EmitterSum]


def caveats_of_left_out(
    undecided_share: float, lost_share: float, exclusion_reason: str = "no finite Γ"
) -> tuple[str, ...]:
    """Return warnings if a notable part of the sample had to be left out.

    `undecided_share` is the fraction of the cascades that are undecided, and `lost_share` is the fraction of
    the weight that is in unusable loops. `exclusion_reason` says why those loops are unusable, and completes
    the phrase "Loops with ...".
    """
    caveats = []
    if undecided_share > _NOTABLE_SHARE:
        caveats.append(f"{undecided_share:.1%} of the cascades are undecided, and are left out.")
    if lost_share > _NOTABLE_SHARE:
        caveats.append(
            f"Loops with {exclusion_reason} have {lost_share:.1%} of the weight, and are left out."
        )
    return tuple(caveats)


def emitters_from_spectra(
    powers: np.ndarray, radiated: np.ndarray | None, loop_weights: LoopWeights
) -> Emitters:
    """Build the emitters of loops whose individual spectra are known.

    `powers` has the shape (loops, stages, bins). A stage is a part of a loop's life, as defined in
    `support/output_stages.py`, and a bin is a range of harmonics. `radiated` is the fraction of its initial
    mass that each loop radiates in its life. For loops that do not evolve, `radiated` is None and there is
    only one stage.
    """
    weight, size, group, group_weights = loop_weights
    gamma = powers.sum(axis=-1)
    # `reached` is the fraction of each stage that each loop goes through.
    if radiated is None:
        reached = np.ones_like(gamma)
        pace = gamma
    else:
        reached = shares_reached(radiated)
        # The pace is the constant Γ with which a loop would reach the middle of the stage at the same age.
        pace = STAGE_MIDDLES / ages_in_stages(gamma, reached)
    # A loop contributes to the plateau in proportion to size^(3/2), and `weight` has one factor of the size.
    spectra, bins = shares_and_bins(powers, weights=weight * np.sqrt(size))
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
    """Return the fields `spectra` and `bins` of `Emitters`. `powers` has the shape (spectra, stages, bins).

    The first result is `powers`, normalised to sum to 1 over the bins. The second says how the power in each
    bin is divided among the harmonic nodes. All the spectra use the same division, which follows the slope of
    their mean spectrum. `weights` has the weight of each spectrum in the mean.
    """
    total = powers.sum(axis=-1, keepdims=True)
    shares = powers / np.where(total > 0, total, 1)
    mean_spectrum = np.average(shares.sum(axis=1), axis=0, weights=weights)
    return shares, spread_bins(BIN_EDGES, mean_spectrum)
