"""Loops as the background sees them, and the sum of their backgrounds.

A loop of constant Γ is *steady*. In each stage of its life, any loop radiates like the steady loop that
reaches that stage at the same age. So one response serves all loops. The Γ of that steady loop, if its length
is 1, is called the *pace*.
"""

from typing import NamedTuple

import numpy as np

from cosmicloops.cosmology.expansion import H_100
from cosmicloops.cosmology.lattice import interpolation, neighbours
from cosmicloops.cosmology.response import Response
from cosmicloops.cosmology.spectra import FIRST_NODE
from cosmicloops.cosmology.validity import Paces

# To keep the lattice short, a loop is left out if it adds under this share of what the average loop adds.
_NEGLIGIBLE = 1e-4
_FEW_SPECTRA_ERROR = 1e-4  # the relative error that `_in_few_spectra` allows in each harmonic


class Emitters(NamedTuple):
    """Some loops, with all that the background needs to know of them.

    The first five fields have a row for each loop. `energy` and `pace` also have a column for each stage, or
    only one column if all the loops are steady.

    Each loop stands for a loop of the density. Lengths are in units of that loop's length at birth.
    """

    energy: np.ndarray  # size * weight * the share of the stage that the loop reaches
    pace: np.ndarray  # the Γ of the steady loop of length 1 that reaches the stage at the same age
    size: np.ndarray  # the loop's length at birth
    spectrum: np.ndarray  # the loop's row of `spectra`
    group: np.ndarray  # the loop's group; different groups are independent samples
    spectra: np.ndarray  # the share of the power, by row, stage and bin
    bins: np.ndarray  # the share of each bin's power at each node of n, from `FIRST_NODE` on
    group_weights: np.ndarray  # how many of the density's loops each group stands for


def steady(gamma: float, shares: np.ndarray) -> Emitters:
    """Return the emitters of identical steady loops, with these shares of their power at the nodes of n."""
    one = np.ones(1)
    first = np.zeros(1, int)
    return Emitters(
        energy=one[None],
        pace=gamma * one[None],
        size=one,
        spectrum=first,
        group=first,
        spectra=one[None, None],
        bins=shares[None],
        group_weights=one,
    )


class EmitterSum:
    """Emitters added up on the lattice, so that any number of them take the same memory.

    `energy` is by pace, group, stage and harmonic. Harmonics above the node `highest` are not needed.
    """

    def __init__(self, first: Emitters, highest: int) -> None:
        self._highest = highest
        self.energy, self.pace_nodes, self.harmonic_nodes = _on_lattice(first, highest)
        self.group_weights = first.group_weights.copy()
        self.paces = Paces()
        self._note(first)

    def add(self, emitters: Emitters) -> None:
        energy, pace_nodes, harmonic_nodes = _on_lattice(emitters, self._highest)
        self._make_room(
            np.union1d(self.pace_nodes, pace_nodes), np.union1d(self.harmonic_nodes, harmonic_nodes)
        )
        self._include(energy, pace_nodes, harmonic_nodes)
        self.group_weights += emitters.group_weights
        self._note(emitters)

    @property
    def stages(self) -> int:
        return self.energy.shape[2]

    def _note(self, emitters: Emitters) -> None:
        """Add these emitters to the statistics of the paces, which the caveats use."""
        size = emitters.size[:, None]
        strength = emitters.energy / np.sqrt(emitters.pace)  # what each adds to the plateau
        self.paces.note(emitters.pace, size, strength)

    def _make_room(self, pace_nodes: np.ndarray, harmonic_nodes: np.ndarray) -> None:
        """Enlarge `energy` to cover these nodes, keeping what it holds."""
        harmonic_nodes = np.arange(harmonic_nodes[0], harmonic_nodes[-1] + 1)
        shape = (len(pace_nodes), *self.energy.shape[1:3], len(harmonic_nodes))
        if shape != self.energy.shape:
            earlier = self.energy, self.pace_nodes, self.harmonic_nodes
            self.energy = np.zeros(shape)
            self.pace_nodes = pace_nodes
            self.harmonic_nodes = harmonic_nodes
            self._include(*earlier)

    def _include(self, energy: np.ndarray, pace_nodes: np.ndarray, harmonic_nodes: np.ndarray) -> None:
        """Add energy that lies on these nodes, for which there must already be room."""
        first = harmonic_nodes[0] - self.harmonic_nodes[0]
        for place, part in zip(np.searchsorted(self.pace_nodes, pace_nodes), energy, strict=True):
            self.energy[place, ..., first : first + len(harmonic_nodes)] += part


def h2_omega_by_group(
    total: EmitterSum,
    response: Response,
    gmu: np.ndarray,
    frequency: np.ndarray,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """Return h²Ω by group, tension and frequency, in `out` if that is given.

    To get the mean, sum over the groups and divide by the sum of the `group_weights`.
    """
    summed_gmu, to_gmu = response.tensions_for(gmu)
    frequency_nodes, to_frequency = interpolation(frequency)
    lowest = response.frequency_nodes[0]
    amounts, spectra = _in_few_spectra(total.energy)
    _, groups, stages, _ = total.energy.shape
    # Harmonic n is seen at the frequency f if the first harmonic is seen at f/n.
    # Frequencies below the response's lowest use its column 0, which is zero.
    columns = np.maximum(0, frequency_nodes - total.harmonic_nodes[:, None] - lowest)
    sums = np.zeros((len(summed_gmu), groups, len(frequency_nodes)))
    for by_stage, tensions, paces in response.rows(summed_gmu, total.pace_nodes):
        row = by_stage if stages > 1 else by_stage.sum(axis=0, keepdims=True)
        seen = (spectra @ row.take(columns, axis=1)).reshape(-1, len(frequency_nodes))
        by_pace = amounts[paces].reshape(-1, len(seen)) @ seen
        sums[tensions] += by_pace.reshape(len(paces), groups, -1)
    to_gmu = 8 * np.pi / (3 * H_100**2) * to_gmu * summed_gmu
    return np.matmul(to_gmu @ sums.swapaxes(0, 1), to_frequency.T, out=out)


def _in_few_spectra(source: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Write the source as a sum of a few spectra, and return the amount of each, and the spectra themselves.

    There are far fewer such spectra than harmonics. Each harmonic is first scaled to the same size, so that
    the weak ones keep their relative accuracy.
    """
    rows = source.reshape(-1, source.shape[-1])
    rows = rows[rows.any(axis=1)]
    sizes = np.maximum(np.linalg.norm(rows, axis=0), 1e-100)
    squares, vectors = np.linalg.eigh(rows.T @ rows / np.outer(sizes, sizes))
    vectors = vectors[:, squares > _FEW_SPECTRA_ERROR**2]
    amounts = source @ (vectors / sizes[:, None])
    spectra = vectors.T * sizes
    return amounts, spectra


def _on_lattice(emitters: Emitters, highest: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the energy by pace, group, stage and harmonic, then the pace nodes, and the harmonic nodes.

    A loop's harmonic n counts as the harmonic n/size, which shifts its spectrum along the lattice. Harmonics
    above the node `highest` are not needed.
    """
    from scipy.sparse import coo_array

    strength = (emitters.energy / np.sqrt(emitters.pace)).mean(axis=1)
    kept = np.flatnonzero(strength >= _NEGLIGIBLE * strength.mean())
    paces, pace_weights = neighbours(emitters.pace[kept])
    pace_nodes = np.unique(paces)
    paces = np.searchsorted(pace_nodes, paces)
    shifts, shift_weights = neighbours(1 / emitters.size[kept])
    first = shifts.min()
    last = shifts.max()
    nodes_needed = max(1, highest - first - FIRST_NODE + 1)
    spread = emitters.bins[:, :nodes_needed]
    nodes = FIRST_NODE + first + np.arange(last - first + spread.shape[1])

    rows, stages, bins = emitters.spectra.shape
    source = np.zeros((len(pace_nodes), len(emitters.group_weights), stages, len(nodes)))
    for group in np.unique(emitters.group[kept]):
        own = np.flatnonzero(emitters.group[kept] == group)
        # First add up the group's energy by shift, pace, stage and bin.
        binned = np.empty((last - first + 1, len(pace_nodes), stages, bins))
        for stage in range(stages):
            # Each loop is shared among 4 × 4 cells, where a cell is a pair of a shift and a pace.
            cells = (shifts[own] - first)[:, :, None] * len(pace_nodes) + paces[own, stage][:, None]
            energy = emitters.energy[kept[own], stage, None, None]
            weights = energy * shift_weights[own][:, :, None] * pace_weights[own, stage][:, None]
            # The sparse matrix says how much of each row of `spectra` goes into each cell.
            spectrum_rows = np.repeat(emitters.spectrum[kept[own]], cells[0].size)
            shape = (len(binned) * len(pace_nodes), rows)
            by_row = coo_array((weights.ravel(), (cells.ravel(), spectrum_rows)), shape=shape)
            binned[:, :, stage] = (by_row @ emitters.spectra[:, stage]).reshape(len(binned), -1, bins)
        # Then spread each bin over the nodes of the harmonics, moved along by the shift.
        for shift, part in enumerate(binned):
            used = part.any(axis=(1, 2))
            source[used, group, :, shift : shift + spread.shape[1]] += part[used] @ spread
    return source, pace_nodes, nodes
