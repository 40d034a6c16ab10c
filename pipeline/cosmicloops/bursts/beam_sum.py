"""The cusps of many loops, added up on the lattice so that any number of them take the same memory."""

from collections import defaultdict
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np

from cosmicloops.backgrounds.source import Weighed
from cosmicloops.cosmology.cone import ConeModel
from cosmicloops.cosmology.lattice import STEP, neighbours, node_at, value_at
from cosmicloops.cosmology.validity import Paces
from cosmicloops.measures.quantities.bursts import STRENGTH_NODES
from cosmicloops.physics.radiation.beam import HEIGHT, beam_cells

# Daughters under this size are left out. Each adds less than its size to the power 3/2, and would only
# lengthen the lattice.
_LEAST_SIZE = 1e-4
# The size sets only the lowest harmonic, so every fourth node of the lattice will do for it.
_SIZE_STRIDE = 4
_DIMMEST = 1e-3  # A part of a beam is left out if it has less than this share of the brightness on the axis.
_FIRST_STRENGTH = int(node_at(STRENGTH_NODES[0]))
# A daughter's size shifts the strengths of its cusps down the lattice. This is the furthest shift, in nodes.
_FIRST_SHIFT = int(neighbours(_LEAST_SIZE ** (2 / 3))[0][0])
_WIDTH = len(STRENGTH_NODES) - _FIRST_SHIFT + 3  # the number of nodes that the shifted strengths can cover


class Kinds(NamedTuple):
    """Kinds of loop, and the bursts that each sends in a period.

    At the loudness x, a burst has the amplitude `height` × Gμ x. It is seen from the share
    `sky` × (f l/a)^(−2/3) of the sky, if f l/a is above `least`. Here l is the length of the density's loop.
    """

    pace: np.ndarray  # by kind: the Γ that would give the density's loop the same lifetime
    least: np.ndarray  # by kind
    height: np.ndarray
    sky: np.ndarray  # by group, kind and height, summed over the loops with their weights


class ConeSum:
    """The cone model, in the form of a `BeamSum` that holds one loop."""

    def __init__(self, model: ConeModel) -> None:
        self.group_weights = np.ones(1)
        self.paces = Paces()
        self.paces.note(np.array([model.gamma]), size=np.ones(1), weight=np.ones(1))
        self.share_at_ends = 0.0
        sky = model.cusps * model.g2 ** (-2 / 3) / 4
        self._kinds = Kinds(
            pace=np.array([model.gamma]),
            least=np.array([1 / model.g2]),
            height=np.array([model.g1]),
            sky=np.full((1, 1, 1), sky),
        )

    def kinds(self) -> Kinds:
        return self._kinds


class Cusped(NamedTuple):
    """Some loops, each with its Γ and with its beams' widths on the nodes of the strength."""

    gamma: np.ndarray
    beams: np.ndarray
    weighed: Weighed


class BeamSum:
    """The summed widths of the beams of many loops.

    There is a *cell* for each node of the pace and node of the size. It holds widths by group and strength.
    """

    def __init__(self, groups: int) -> None:
        self.group_weights = np.zeros(groups)
        self._cells: dict[tuple[int, int], np.ndarray] = defaultdict(lambda: np.zeros((groups, _WIDTH)))
        self.paces = Paces()
        self._by_strength = np.zeros(len(STRENGTH_NODES))

    @classmethod
    def of(cls, parts: Iterable[Cusped]) -> "BeamSum | None":
        """Add up some loops. The result is None if there are none."""
        total = None
        for part in parts:
            if total is None:
                total = cls(len(part.weighed.group_weights))
            total._add(part)
        return total

    @property
    def share_at_ends(self) -> float:
        """The share of strength² × width on the first and last nodes, which also hold any cusps beyond."""
        total = self._by_strength.sum()
        return float(self._by_strength[[0, -1]].sum() / total) if total else 0.0

    def _add(self, part: Cusped) -> None:
        """Add some loops to the cells.

        A daughter of size m has m^(2/3) of the amplitude, 1/m times as many periods, and wider beams.
        """
        weight, size, group, group_weights = part.weighed
        self.group_weights += group_weights
        importance = weight * np.sqrt(size)
        self.paces.note(part.gamma / size, size, importance)
        self._by_strength += importance @ part.beams * STRENGTH_NODES**2

        kept = np.flatnonzero((size >= _LEAST_SIZE) & part.beams.any(axis=1))
        size = size[kept]
        number = weight[kept] / size
        widths = (number * size ** (-5 / 3))[:, None] * part.beams[kept]
        shifts, shift_weights = neighbours(size ** (2 / 3))
        shifted = np.zeros((len(kept), _WIDTH))
        rows = np.arange(len(kept))[:, None]
        for shift, share in zip(shifts.T - _FIRST_SHIFT, shift_weights.T, strict=True):
            columns = shift[:, None] + np.arange(len(STRENGTH_NODES))
            shifted[rows, columns] += share[:, None] * widths

        # A rate changes slowly with the pace, so a straight line between two nodes will do.
        pace_place = np.log(part.gamma[kept] / size) / STEP
        size_nodes = _SIZE_STRIDE * node_at(size ** (1 / _SIZE_STRIDE))
        for pace_nodes in (np.floor(pace_place), np.floor(pace_place) + 1):
            shares = 1 - abs(pace_place - pace_nodes)
            cells = zip(pace_nodes.astype(int).tolist(), size_nodes.tolist(), strict=True)
            for loop, cell in enumerate(cells):
                self._cells[cell][group[kept[loop]]] += shares[loop] * shifted[loop]

    def kinds(self) -> Kinds:
        """Return a kind for each cell, with each strength spread over the brightnesses of a beam."""
        if not self._cells:  # No loop has a cusp.
            return Kinds(
                pace=np.array([self.paces.typical_gamma]),
                least=np.full(1, 2.0),
                height=np.ones(1),
                sky=np.zeros((len(self.group_weights), 1, 1)),
            )
        pace_nodes, size_nodes = np.transpose(list(self._cells))
        widths = np.stack(list(self._cells.values()), axis=1)
        first, last = np.flatnonzero(widths.any(axis=(0, 1)))[[0, -1]]
        first_brightness, areas = _areas()
        spreading = np.array([np.convolve(row, areas) for row in np.eye(last + 1 - first)])
        sky = 4 ** (2 / 3) / (4 * np.pi) * widths[..., first : last + 1] @ spreading
        nodes = _FIRST_STRENGTH + _FIRST_SHIFT + first + first_brightness + np.arange(sky.shape[-1])
        return Kinds(
            pace=value_at(pace_nodes),
            least=2 / value_at(size_nodes),
            height=HEIGHT * value_at(nodes),
            sky=sky,
        )


@cache
def _areas() -> tuple[int, np.ndarray]:
    """Return the first node of the brightness, and the area of a beam at each node from there on."""
    brightness, area = beam_cells()
    nodes, weights = neighbours(brightness[brightness > _DIMMEST])
    first = nodes.min()
    cells_at_node = np.bincount((nodes - first).ravel(), weights.ravel())
    return int(first), area * cells_at_node
