"""The quantity `bursts`: the strengths and beam widths of a loop's cusps, which set its rate of bursts.

docs/explanation/bursts.md defines the strength and the beam width.
"""

from collections.abc import Sequence
from types import MappingProxyType

import numpy as np

from cosmicloops.loops.interface import piece_of
from cosmicloops.measures.populations import Daughters, Population, StableLoops
from cosmicloops.measures.quantities.radiation import POWER
from cosmicloops.measures.quantity import Quantity, Values
from cosmicloops.measures.subject import Subject
from cosmicloops.measures.summaries import Count, Mean, Ratio, Sample, Summary
from cosmicloops.measures.variables import REST_FRAME, Variable, column

# Beam widths are binned by cusp strength on this logarithmic grid, whose points are called *nodes*. There are
# eight nodes for each factor of e, and all of them lie on the grid that is used to sum the background. The
# nodes are part of the store format.
STRENGTH_NODES = np.exp(np.arange(-40, 25) / 8)
_NODE = Variable(
    "strength_node", dims=("strength_node",), dtype="f8", description="strength of a cusp", frame=REST_FRAME
)

_COUNT = column("bursting_cusps", "cusps in a period; missing if their strengths are not known", dtype="i4")
_STRENGTH = column(
    "cusp_strength", "strength, averaged over its cusps; missing if it has none", frame=REST_FRAME
)
_TAIL = column("cusp_tail", "limit of n^(4/3) P_n, from its cusps", units=POWER, frame=REST_FRAME)
BEAMS = column(
    "cusp_beams", "sum of the beam widths of its cusps near this strength", dims=_NODE.dims, frame=REST_FRAME
)
_UNKNOWN_STRENGTH_WARNING = (
    "the cusps of {some} have no strengths, and are left out. They are degenerate, or are those of polygons "
    "that do not stand for smooth curves."
)


class Bursts(Quantity):
    """The strengths and beam widths of each stable loop's cusps, which `cl.burst_rate` needs.

    Very wide beams are capped at the same maximum width as in the calculation of a burst rate. Asking for
    this measure also adds the measure `radiation`.
    """

    name = "bursts"
    columns = (_COUNT, _STRENGTH, _TAIL, BEAMS)
    bins = MappingProxyType({_NODE: STRENGTH_NODES})
    populations = (StableLoops, Daughters)
    implies = ("radiation",)

    def of(self, subject: Subject) -> Values:
        from cosmicloops.physics.cusp_beams import SUM_RULE, all_beams_of

        beams = all_beams_of(piece_of(subject.loop))
        if beams.doubt:  # The strengths are unknown, or some cusps may be missing.
            return {}
        return {
            _COUNT.name: len(beams.strength),
            _STRENGTH.name: beams.strength.mean() if len(beams.strength) else None,
            _TAIL.name: SUM_RULE * beams.total,
            BEAMS.name: on_nodes(beams.strength, beams.limited_width),
        }

    def note(self, subject: Subject) -> str:
        from cosmicloops.physics.cusp_beams import all_beams_of

        doubt = all_beams_of(piece_of(subject.loop)).doubt
        return f"Its cusps have no strengths, as {doubt}." if doubt else ""

    def summaries(self, population: Population) -> Sequence[Summary]:
        # A count with no name stores nothing, and only issues its warning.
        caveat = Count(
            name="", description="", where=_has_unknown_strengths, warning=_UNKNOWN_STRENGTH_WARNING
        )
        summaries = [Mean(_COUNT), Mean(_STRENGTH), Mean(_TAIL), caveat]
        if not isinstance(population, Daughters):
            return summaries
        count = column("cusps_by_mass", "cusps of a daughter, weighted by its rest mass")
        strength = column(
            "strength_by_mass", "strength of a daughter's cusp, weighted by its rest mass", frame=REST_FRAME
        )
        return [
            *summaries,
            Ratio(count, numerator=_mass_times_count, denominator=_mass),
            Ratio(strength, numerator=_mass_times_total_strength, denominator=_mass_times_count),
        ]


def on_nodes(strengths: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Bin the beam widths of some cusps by their strengths, and return the total width at each node.

    Each width is divided between the two nodes on either side of the cusp's strength, in a way that preserves
    the sum of strength² × width. A cusp whose strength lies outside the grid goes to the nearest end node,
    and its width is rescaled to preserve that same sum.
    """
    node_indices = np.arange(len(STRENGTH_NODES))
    fractional_indices = np.interp(strengths**2, STRENGTH_NODES**2, node_indices)
    shares = np.maximum(0, 1 - abs(fractional_indices[:, None] - node_indices))  # by cusp and by node
    clipped_strengths = np.clip(strengths, STRENGTH_NODES[0], STRENGTH_NODES[-1])
    return (widths * (strengths / clipped_strengths) ** 2) @ shares


def _has_unknown_strengths(sample: Sample) -> np.ndarray:
    """Return a mask of the loops whose cusp strengths are unknown. Their count of cusps is the blank, −1."""
    return sample.counted & (sample[_COUNT.name] < 0)


def _mass(sample: Sample) -> np.ndarray:
    """Return each daughter's rest mass over the tension, or 0 if its cusps' strengths are not known."""
    speed_squared = sum(sample[f"velocity_{axis}"] ** 2 for axis in "xyz")
    mass = sample["length"] * np.sqrt(np.maximum(0, 1 - speed_squared))
    return np.where(sample[_COUNT.name] >= 0, mass, 0)


def _mass_times_count(sample: Sample) -> np.ndarray:
    return _mass(sample) * sample[_COUNT.name]


def _mass_times_total_strength(sample: Sample) -> np.ndarray:
    # The column holds the mean strength, which is NaN for a daughter with no cusps.
    return _mass_times_count(sample) * np.nan_to_num(sample[_STRENGTH.name])
