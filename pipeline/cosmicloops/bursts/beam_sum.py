"""Summing the beams of many loops' cusps, in memory that does not grow with the number of loops.

A cusp's *strength* sets the amplitude of its burst, and its *beam width* sets the solid angle from which the
burst is seen. docs/explanation/bursts.md defines both. The widths are summed in a histogram over the
strength, the size and the pace, each of which lies on the *nodes* of the logarithmic lattice in
`cosmology/lattice.py`.

A *network loop* is one of the loops that the loop density counts. A loop's *size* is its length in units of
the network loop's length, which is 1 except for the daughters in a sum over whole cascades. Its *pace* is its
Γ divided by its size. The *groups* are independent parts of the sample, whose scatter gives the errors.
"""

from collections import defaultdict
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np

from cosmicloops.backgrounds.source import LoopWeights
from cosmicloops.cosmology.cone import ConeModel
from cosmicloops.cosmology.lattice import STEP, neighbours, node_at, value_at
from cosmicloops.cosmology.validity import PaceStatistics
from cosmicloops.measures.quantities.bursts import STRENGTH_NODES
from cosmicloops.physics.radiation.beam import AXIS_AMPLITUDE, beam_cells

# Leave out daughters under this size. Each contributes less than size^(3/2) times as much as a whole loop,
# and including them would need many more nodes.
_LEAST_SIZE = 1e-4
# On the histogram's axis of sizes, only every fourth node is used. That is enough, because this axis serves
# only to find a loop's lowest frequency.
_SIZE_STRIDE = 4
# Leave out any part of a beam whose brightness is under this fraction of the brightness on the axis.
_DIMMEST = 1e-3
_FIRST_STRENGTH = int(node_at(STRENGTH_NODES[0]))  # the lattice node of the lowest stored strength
# A small daughter's bursts are weaker by the factor size^(2/3), which shifts the strengths of its cusps down
# the lattice. `_FIRST_SHIFT` is the largest such shift, as a negative number of nodes.
_SHIFTS_AT_LEAST_SIZE, _ = neighbours(_LEAST_SIZE ** (2 / 3))
_FIRST_SHIFT = int(_SHIFTS_AT_LEAST_SIZE[0])
# The shifted strengths fit in this many nodes. Of the extra 3, two are for the cubic interpolation, which
# reaches two nodes above a strength, and one is spare.
_NODE_COUNT = len(STRENGTH_NODES) - _FIRST_SHIFT + 3


class Kinds(NamedTuple):
    """The bursts that each kind of loop emits in one period. The loops of a kind share a pace and a size.

    Let l be the length of the network loop, a the scale factor, f the frequency, and x the loudness that
    `cosmology/burst_counts.py` defines. A burst then has the amplitude `height` × Gμ x. It is seen from the
    fraction `sky` × (f l/a)^(−2/3) of the sky, provided that f l/a is above `min_frequency`.
    """

    pace: np.ndarray  # for each kind, the Γ that would give the network loop the same lifetime
    min_frequency: np.ndarray  # for each kind, the lowest frequency of its bursts, in units of a/l
    height: np.ndarray  # the grid of heights, which all the kinds share
    sky: np.ndarray  # a weighted sum over the loops' cusps, with the shape (groups, kinds, heights)


class ConeSum:
    """The cone model of `cosmology/cone.py`, with the interface of a `BeamSum` that holds a single loop."""

    def __init__(self, model: ConeModel) -> None:
        self.group_weights = np.ones(1)
        self.paces = PaceStatistics()
        self.paces.add(np.array([model.gamma]), size=np.ones(1), weight=np.ones(1))
        self.share_at_ends = 0.0
        # A cone with the half-angle θ = (g₂ f l/a)^(−1/3) covers the fraction θ²/4 of the sky. It counts only
        # if θ < 1, which sets the lowest frequency.
        sky = model.cusps * model.g2 ** (-2 / 3) / 4
        self._kinds = Kinds(
            pace=np.array([model.gamma]),
            min_frequency=np.array([1 / model.g2]),
            height=np.array([model.g1]),
            sky=np.full((1, 1, 1), sky),
        )

    def kinds(self) -> Kinds:
        return self._kinds


class LoopBeams(NamedTuple):
    """The Γ, the beams and the weights of a set of loops."""

    gamma: np.ndarray
    beams: np.ndarray  # the summed beam widths of each loop (rows) at each of `STRENGTH_NODES` (columns)
    loop_weights: LoopWeights


class BeamSum:
    """The weighted sum of the beam widths of many loops.

    There is a *cell* for each pair of a pace node and a size node. Each cell holds an array of widths with
    the shape (groups, strength nodes).
    """

    def __init__(self, groups: int) -> None:
        self.group_weights = np.zeros(groups)
        self._cells: dict[tuple[int, int], np.ndarray] = defaultdict(lambda: np.zeros((groups, _NODE_COUNT)))
        self.paces = PaceStatistics()
        self._by_strength = np.zeros(len(STRENGTH_NODES))  # the sum of strength² × width at each node

    @classmethod
    def of(cls, parts: Iterable[LoopBeams]) -> "BeamSum | None":
        """Return the sum of several sets of loops, or None if `parts` is empty."""
        total = None
        for part in parts:
            if total is None:
                total = cls(groups=len(part.loop_weights.group_weights))
            total._add(part)
        return total

    @property
    def share_at_ends(self) -> float:
        """The fraction of Σ strength² × width that is at the first and the last of `STRENGTH_NODES`.

        Cusps whose strengths are out of range are stored at those nodes, so a large value means that the rate
        is unreliable.
        """
        total = self._by_strength.sum()
        return float(self._by_strength[[0, -1]].sum() / total) if total else 0.0

    def _add(self, part: LoopBeams) -> None:
        """Add a set of loops to the cells.

        Compared with the network loop, a daughter of size m has m^(2/3) times the amplitude, 1/m times as
        many periods, and beams that cover m^(−2/3) times the solid angle.
        """
        weight, size, group, group_weights = part.loop_weights
        self.group_weights += group_weights
        # A loop matters in proportion to size^(3/2), and `weight` already has one factor of the size.
        importance = weight * np.sqrt(size)
        self.paces.add(part.gamma / size, size, importance)
        self._by_strength += importance @ part.beams * STRENGTH_NODES**2

        kept = np.flatnonzero((size >= _LEAST_SIZE) & part.beams.any(axis=1))
        size = size[kept]
        loop_count = weight[kept] / size  # the number of loops that each one stands for
        # The power −5/3 is −1 for the number of periods, plus −2/3 for the solid angle.
        widths = (loop_count * size ** (-5 / 3))[:, None] * part.beams[kept]
        # Multiply each loop's strengths by size^(2/3), which shifts its widths along the lattice. The shift
        # is not a whole number of nodes, so the widths are shared among the four nearest whole shifts.
        shifts, shift_weights = neighbours(size ** (2 / 3))
        shifted = np.zeros((len(kept), _NODE_COUNT))
        rows = np.arange(len(kept))[:, None]
        for shift, share in zip(shifts.T - _FIRST_SHIFT, shift_weights.T, strict=True):
            columns = shift[:, None] + np.arange(len(STRENGTH_NODES))
            shifted[rows, columns] += share[:, None] * widths

        # Round each size to the nearest node whose number is a multiple of `_SIZE_STRIDE`.
        size_nodes = _SIZE_STRIDE * node_at(size ** (1 / _SIZE_STRIDE))
        # The rate varies slowly with the pace, so linear interpolation between two nodes is accurate enough.
        pace_position = np.log(part.gamma[kept] / size) / STEP
        node_below = np.floor(pace_position)
        for pace_nodes in (node_below, node_below + 1):
            shares = 1 - abs(pace_position - pace_nodes)
            cells = zip(pace_nodes.astype(int).tolist(), size_nodes.tolist(), strict=True)
            for loop, cell in enumerate(cells):
                self._cells[cell][group[kept[loop]]] += shares[loop] * shifted[loop]

    def kinds(self) -> Kinds:
        """Return the cells as `Kinds`, with one kind for each cell.

        The brightness varies across a beam, so a cusp of one strength gives bursts with a range of heights.
        The widths are therefore convolved with the area of a beam at each brightness. The first harmonic of a
        loop has the frequency 2/length, so a kind's `min_frequency` is 2/size.
        """
        if not self._cells:  # No loop has a cusp.
            return Kinds(
                pace=np.array([self.paces.typical_gamma]),
                min_frequency=np.full(1, 2.0),
                height=np.ones(1),
                sky=np.zeros((len(self.group_weights), 1, 1)),
            )
        pace_nodes, size_nodes = np.transpose(list(self._cells))
        widths = np.stack(list(self._cells.values()), axis=1)  # (groups, kinds, strength nodes)
        occupied = np.flatnonzero(widths.any(axis=(0, 1)))  # the strength nodes at which there is any cusp
        first, last = occupied[[0, -1]]
        first_brightness, areas = _areas_by_brightness()
        # Multiplying a row of widths by this matrix convolves it with `areas`.
        convolution = np.array([np.convolve(row, areas) for row in np.eye(last + 1 - first)])
        # Unit area of a beam covers the solid angle width × (4 / (f l/a))^(2/3), and the whole sky is 4π.
        sky = 4 ** (2 / 3) / (4 * np.pi) * widths[..., first : last + 1] @ convolution
        # A height is proportional to a strength times a brightness, so their nodes add.
        first_occupied_strength = _FIRST_STRENGTH + _FIRST_SHIFT + first
        nodes = first_occupied_strength + first_brightness + np.arange(sky.shape[-1])
        return Kinds(
            pace=value_at(pace_nodes),
            min_frequency=2 / value_at(size_nodes),
            height=AXIS_AMPLITUDE * value_at(nodes),
            sky=sky,
        )


@cache
def _areas_by_brightness() -> tuple[int, np.ndarray]:
    """Return the lowest node of the brightness, and the area of a beam at each node from that one up.

    The areas are in the scaled angles (y_a, y_b) that `physics/radiation/beam.py` defines.
    """
    brightness, patch_area = beam_cells()  # These are patches of a beam, and not the cells of a `BeamSum`.
    nodes, weights = neighbours(brightness[brightness > _DIMMEST])
    first = nodes.min()
    patches_at_node = np.bincount((nodes - first).ravel(), weights=weights.ravel())
    return int(first), patch_area * patches_at_node
