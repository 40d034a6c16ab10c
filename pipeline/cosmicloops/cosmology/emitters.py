"""Loops as the background sees them, and the sum of their backgrounds.

A loop of constant Γ is *steady*. In each stage of its life, any loop radiates as the steady one does that
reaches that stage at the same age. So one response serves them all.
"""

from typing import NamedTuple

import numpy as np

from cosmicloops.cosmology.expansion import H_100
from cosmicloops.cosmology.lattice import interpolation, neighbours
from cosmicloops.cosmology.response import Response
from cosmicloops.cosmology.spectra import FIRST_NODE
from cosmicloops.cosmology.validity import Paces

# To keep the lattice short, a loop is left out if it adds under this share of what the average one does.
_NEGLIGIBLE = 1e-4
_FEW_SPECTRA_ERROR = 1e-4  # relative, in each harmonic


class Emitters(NamedTuple):
    """The first five have a row for each loop. `energy` and `pace` have a column for each stage, or only one
    if all the loops are steady.

    Lengths are in units of the length at birth of the loop in the density that each stands for.
    """

    energy: np.ndarray  # its size, times its weight, times the share of the stage that it reaches
    pace: np.ndarray  # the Γ of the steady loop of length 1 that reaches the stage at the same age
    size: np.ndarray  # its length at birth
    spectrum: np.ndarray  # its row of `spectra`
    group: np.ndarray  # Different groups are independent samples.
    spectra: np.ndarray  # the share of the power, by row, stage and bin
    bins: np.ndarray  # the share of each bin's power at each node of n, from `FIRST_NODE` on
    group_weights: np.ndarray  # how many of the density's loops each group stands for


def steady(gamma: float, shares: np.ndarray) -> Emitters:
    """Loops that are all alike, with this share of their power at each node of n."""
    one = np.ones(1)
    first = np.zeros(1, int)
    return Emitters(one[None], gamma * one[None], one, first, first, one[None, None], shares[None], one)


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
        size = emitters.size[:, None]
        strength = emitters.energy / np.sqrt(emitters.pace)  # what each adds to the plateau
        self.paces.note(emitters.pace, size, strength)

    def _make_room(self, pace_nodes: np.ndarray, harmonic_nodes: np.ndarray) -> None:
        harmonic_nodes = np.arange(harmonic_nodes[0], harmonic_nodes[-1] + 1)
        shape = (len(pace_nodes), *self.energy.shape[1:3], len(harmonic_nodes))
        if shape != self.energy.shape:
            earlier = self.energy, self.pace_nodes, self.harmonic_nodes
            self.energy = np.zeros(shape)
            self.pace_nodes = pace_nodes
            self.harmonic_nodes = harmonic_nodes
            self._include(*earlier)

    def _include(self, energy: np.ndarray, pace_nodes: np.ndarray, harmonic_nodes: np.ndarray) -> None:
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

    The sum over the groups, divided by that of the `group_weights`, is the mean.
    """
    summed_gmu, to_gmu = response.tensions_for(gmu)
    frequency_nodes, to_frequency = interpolation(frequency)
    lowest = response.frequency_nodes[0]
    amounts, spectra = _in_few_spectra(total.energy)
    _, groups, stages, _ = total.energy.shape
    # Harmonic n is seen at the frequency f if the first harmonic is seen at f/n. Column 0 of a row is zero.
    columns = np.maximum(0, frequency_nodes - total.harmonic_nodes[:, None] - lowest)
    sums = np.zeros((len(summed_gmu), groups, len(frequency_nodes)))
    for by_stage, tensions, paces in response.rows(summed_gmu, total.pace_nodes):
        row = by_stage if stages > 1 else by_stage.sum(axis=0, keepdims=True)
        seen = (spectra @ row.take(columns, axis=1)).reshape(-1, len(frequency_nodes))
        sums[tensions] += (amounts[paces].reshape(-1, len(seen)) @ seen).reshape(len(paces), groups, -1)
    to_gmu = 8 * np.pi / (3 * H_100**2) * to_gmu * summed_gmu
    return np.matmul(to_gmu @ sums.swapaxes(0, 1), to_frequency.T, out=out)


def _in_few_spectra(source: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The amounts of a few spectra that add up to the source. There are far fewer of them than harmonics.

    Each harmonic is first scaled to the same size, so that the weak ones keep their relative accuracy.
    """
    rows = source.reshape(-1, source.shape[-1])
    rows = rows[rows.any(axis=1)]
    sizes = np.maximum(np.linalg.norm(rows, axis=0), 1e-100)
    squares, vectors = np.linalg.eigh(rows.T @ rows / np.outer(sizes, sizes))
    vectors = vectors[:, squares > _FEW_SPECTRA_ERROR**2]
    return source @ (vectors / sizes[:, None]), vectors.T * sizes


def _on_lattice(emitters: Emitters, highest: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The energy by pace, group, stage and harmonic, with the nodes of the paces and of the harmonics.

    A loop's harmonic n counts as n/size. Those above the node `highest` are not needed.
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
    spread = emitters.bins[:, : max(1, highest - first - FIRST_NODE + 1)]
    nodes = FIRST_NODE + first + np.arange(last - first + spread.shape[1])

    rows, stages, bins = emitters.spectra.shape
    source = np.zeros((len(pace_nodes), len(emitters.group_weights), stages, len(nodes)))
    for group in np.unique(emitters.group[kept]):
        own = np.flatnonzero(emitters.group[kept] == group)
        binned = np.empty((last - first + 1, len(pace_nodes), stages, bins))
        for stage in range(stages):
            cells = (shifts[own] - first)[:, :, None] * len(pace_nodes) + paces[own, stage][:, None]
            energy = emitters.energy[kept[own], stage, None, None]
            weights = energy * shift_weights[own][:, :, None] * pace_weights[own, stage][:, None]
            places = cells.ravel(), np.repeat(emitters.spectrum[kept[own]], cells[0].size)
            by_row = coo_array((weights.ravel(), places), shape=(binned[..., 0, 0].size, rows))
            binned[:, :, stage] = (by_row @ emitters.spectra[:, stage]).reshape(len(binned), -1, bins)
        for shift, part in enumerate(binned):
            used = part.any(axis=(1, 2))
            source[used, group, :, shift : shift + spread.shape[1]] += part[used] @ spread
    return source, pace_nodes, nodes
