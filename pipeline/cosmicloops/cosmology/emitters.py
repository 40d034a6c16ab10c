"""Emitters, which are loops reduced to the numbers that the background needs, and the sum of their waves.

A loop whose Γ is constant is called *steady*. The life of any other loop is divided into *stages*, by the
fraction of its mass that it has radiated (see `support/output_stages.py`). In each stage, we replace the loop
by the steady loop that would reach that stage at the same age. So one table of the background of steady
loops, called the *response* (see `response.py`), serves for all loops.

A *network loop* is one of the loops that the loop density counts. Each emitter represents a network loop or
one of its daughters, and the emitter's *size* is its length at birth in units of the network loop's length.
Its *pace* in a stage is the Γ of the equivalent steady loop divided by that size, so it measures how fast the
emitter decays.

Paces, harmonics and frequencies are all placed on the *nodes* of the logarithmic lattice in `lattice.py`.
"""

from typing import NamedTuple

import numpy as np

from cosmicloops.cosmology.expansion import H_100
from cosmicloops.cosmology.lattice import interpolation, neighbours
from cosmicloops.cosmology.response import Response
from cosmicloops.cosmology.spectra import FIRST_NODE
from cosmicloops.cosmology.validity import PaceStatistics

# To limit the number of nodes, leave out a loop whose contribution is under this fraction of the mean.
_NEGLIGIBLE = 1e-4
_LOW_RANK_ERROR = 1e-4  # the relative error that `_low_rank_factors` allows in each harmonic


class Emitters(NamedTuple):
    """The energies, paces and spectra of a set of loops.

    The first five fields have a row for each loop. `energy` and `pace` also have a column for each stage, or
    only one column if all the loops are steady. A *bin* is a range of harmonics, and the *groups* are
    independent parts of the sample, whose scatter gives the errors.
    """

    energy: np.ndarray  # size × weight × the fraction of the stage that the loop goes through
    pace: np.ndarray  # the Γ of a steady loop of size 1 that would reach the stage at the same age
    size: np.ndarray  # the loop's length at birth, in units of its network loop's length
    spectrum: np.ndarray  # the index of the loop's spectrum in `spectra`
    group: np.ndarray  # the index of the loop's group
    spectra: np.ndarray  # the fraction of the power in each bin, with the shape (spectra, stages, bins)
    bins: np.ndarray  # the fraction of each bin's power (rows) at each harmonic node from `FIRST_NODE` on
    group_weights: np.ndarray  # for each group, the number of network loops that it represents


def steady_emitter(gamma: float, shares: np.ndarray) -> Emitters:
    """Return one steady emitter. `shares` has the fraction of its power at each harmonic node."""
    # There is one loop, one group, one stage and one bin, so each of those axes has length 1.
    one = np.ones(1)
    index_0 = np.zeros(1, int)
    return Emitters(
        energy=one[None],
        pace=gamma * one[None],
        size=one,
        spectrum=index_0,
        group=index_0,
        spectra=one[None, None],
        bins=shares[None],
        group_weights=one,
    )


class EmitterSum:
    """A running sum of emitters on the lattice, whose memory use does not grow with the number of loops.

    `energy` has the shape (pace nodes, groups, stages, harmonic nodes). Harmonics above the node `highest`
    cannot contribute at the wanted frequencies, and may be dropped.
    """

    def __init__(self, first: Emitters, highest: int) -> None:
        self._highest = highest
        self.energy, self.pace_nodes, self.harmonic_nodes = _on_lattice(first, highest)
        self.group_weights = first.group_weights.copy()
        self.paces = PaceStatistics()
        self._record_paces(first)

    def add(self, emitters: Emitters) -> None:
        energy, pace_nodes, harmonic_nodes = _on_lattice(emitters, self._highest)
        self._grow(np.union1d(self.pace_nodes, pace_nodes), np.union1d(self.harmonic_nodes, harmonic_nodes))
        self._include(energy, pace_nodes, harmonic_nodes)
        self.group_weights += emitters.group_weights
        self._record_paces(emitters)

    @property
    def stages(self) -> int:
        return self.energy.shape[2]

    def _record_paces(self, emitters: Emitters) -> None:
        """Add these emitters to the statistics of the paces, which the caveats use."""
        size = emitters.size[:, None]
        self.paces.add(emitters.pace, size, weight=_plateau_contributions(emitters))

    def _grow(self, pace_nodes: np.ndarray, harmonic_nodes: np.ndarray) -> None:
        """Enlarge the array `energy` to cover these nodes, keeping its values."""
        harmonic_nodes = np.arange(harmonic_nodes[0], harmonic_nodes[-1] + 1)
        _, groups, stages, _ = self.energy.shape
        shape = (len(pace_nodes), groups, stages, len(harmonic_nodes))
        if shape != self.energy.shape:
            earlier = self.energy, self.pace_nodes, self.harmonic_nodes
            self.energy = np.zeros(shape)
            self.pace_nodes = pace_nodes
            self.harmonic_nodes = harmonic_nodes
            self._include(*earlier)

    def _include(self, energy: np.ndarray, pace_nodes: np.ndarray, harmonic_nodes: np.ndarray) -> None:
        """Add an array of energy at these nodes to the sum, which must already cover the nodes."""
        first = harmonic_nodes[0] - self.harmonic_nodes[0]
        for index, part in zip(np.searchsorted(self.pace_nodes, pace_nodes), energy, strict=True):
            self.energy[index, ..., first : first + len(harmonic_nodes)] += part


def _plateau_contributions(emitters: Emitters) -> np.ndarray:
    """Return what each emitter adds to the background's plateau in each stage, up to a common factor."""
    return emitters.energy / np.sqrt(emitters.pace)


def h2_omega_by_group(
    total: EmitterSum,
    response: Response,
    gmu: np.ndarray,
    frequency: np.ndarray,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """Return each group's contribution to h²Ω, with the shape (groups, tensions, frequencies).

    The result is written to `out` if that is given. To get the mean background, sum over the groups and
    divide by the sum of `total.group_weights`.
    """
    # The sum is taken at `summed_gmu` and `frequency_nodes`. The matrices `to_gmu` and `to_frequency` then
    # interpolate it to the wanted tensions and frequencies.
    summed_gmu, to_gmu = response.tensions_for(gmu)
    frequency_nodes, to_frequency = interpolation(frequency)
    first_response_node = response.frequency_nodes[0]
    amounts, basis_spectra = _low_rank_factors(total.energy)
    _, groups, stages, _ = total.energy.shape
    # The response to harmonic n at the frequency f is the response to the first harmonic at f/n. Frequencies
    # below the range of the response table use its column 0, which is zero.
    columns = np.maximum(0, frequency_nodes - total.harmonic_nodes[:, None] - first_response_node)
    sums = np.zeros((len(summed_gmu), groups, len(frequency_nodes)))
    for by_stage, tension_indices, pace_indices in response.rows(summed_gmu, total.pace_nodes):
        row = by_stage if stages > 1 else by_stage.sum(axis=0, keepdims=True)
        by_harmonic = row.take(columns, axis=1)  # (stages, harmonic nodes, frequency nodes)
        # The reshapes merge the axes of the stage and the basis spectrum, so that one product sums over both.
        basis_responses = (basis_spectra @ by_harmonic).reshape(-1, len(frequency_nodes))
        by_pace = amounts[pace_indices].reshape(-1, len(basis_responses)) @ basis_responses
        sums[tension_indices] += by_pace.reshape(len(pace_indices), groups, -1)
    # The factor in front of h²Ω is 8π(Gμ)²/3H₁₀₀², but the response already includes one power of Gμ.
    scaled_to_gmu = 8 * np.pi / (3 * H_100**2) * to_gmu * summed_gmu
    return np.matmul(scaled_to_gmu @ sums.swapaxes(0, 1), to_frequency.T, out=out)


def _low_rank_factors(energy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Approximate `energy` as `amounts @ spectra`, using a few basis spectra, and return those two arrays.

    The last axis of `energy` is the harmonic, so each row along it is a spectrum. The basis spectra are the
    principal components of those rows, and are far fewer than the harmonics. Each harmonic is first scaled to
    unit norm, so that weak harmonics keep their relative accuracy.
    """
    rows = energy.reshape(-1, energy.shape[-1])
    rows = rows[rows.any(axis=1)]
    norms = np.maximum(np.linalg.norm(rows, axis=0), 1e-100)  # The floor avoids a division by zero.
    eigenvalues, vectors = np.linalg.eigh(rows.T @ rows / np.outer(norms, norms))
    vectors = vectors[:, eigenvalues > _LOW_RANK_ERROR**2]
    amounts = energy @ (vectors / norms[:, None])
    spectra = vectors.T * norms
    return amounts, spectra


def _on_lattice(emitters: Emitters, highest: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sum the emitters on the lattice, and return the summed energy, its pace nodes and its harmonic nodes.

    The energy has the shape (pace nodes, groups, stages, harmonic nodes). An emitter's harmonic n has the
    frequency of its network loop's harmonic n/size, so a smaller size shifts the spectrum up the lattice.
    Harmonics above the node `highest` are not needed, and may be dropped.
    """
    from scipy.sparse import coo_array

    contributions = _plateau_contributions(emitters).mean(axis=1)
    kept = np.flatnonzero(contributions >= _NEGLIGIBLE * contributions.mean())
    nodes_around_paces, pace_weights = neighbours(emitters.pace[kept])
    pace_nodes = np.unique(nodes_around_paces)
    pace_indices = np.searchsorted(pace_nodes, nodes_around_paces)
    # A *shift* is a number of nodes by which a spectrum moves up. Each loop has the four around its 1/size.
    shifts, shift_weights = neighbours(1 / emitters.size[kept])
    min_shift = shifts.min()
    max_shift = shifts.max()
    nodes_needed = max(1, highest - min_shift - FIRST_NODE + 1)
    bins_to_nodes = emitters.bins[:, :nodes_needed]
    harmonic_nodes = FIRST_NODE + min_shift + np.arange(max_shift - min_shift + bins_to_nodes.shape[1])

    n_spectra, stages, bins = emitters.spectra.shape
    total = np.zeros((len(pace_nodes), len(emitters.group_weights), stages, len(harmonic_nodes)))
    for group in np.unique(emitters.group[kept]):
        in_group = np.flatnonzero(emitters.group[kept] == group)
        # First add up the group's energy by shift, pace, stage and bin.
        binned = np.empty((max_shift - min_shift + 1, len(pace_nodes), stages, bins))
        for stage in range(stages):
            # Interpolation divides each loop among 4 × 4 cells, where a cell is a pair (shift, pace).
            # `cells` has their indices in the first two axes of `binned`, flattened into one.
            shift_indices = shifts[in_group] - min_shift
            cells = shift_indices[:, :, None] * len(pace_nodes) + pace_indices[in_group, stage][:, None]
            energy = emitters.energy[kept[in_group], stage, None, None]
            weights = energy * shift_weights[in_group][:, :, None] * pace_weights[in_group, stage][:, None]
            # The sparse matrix `to_cells` says how much of each spectrum goes into each cell.
            cells_per_loop = cells[0].size
            spectrum_indices = np.repeat(emitters.spectrum[kept[in_group]], cells_per_loop)
            shape = (len(binned) * len(pace_nodes), n_spectra)
            to_cells = coo_array((weights.ravel(), (cells.ravel(), spectrum_indices)), shape=shape)
            binned[:, :, stage] = (to_cells @ emitters.spectra[:, stage]).reshape(len(binned), -1, bins)
        # Then distribute each bin's energy over the harmonic nodes, offset by the shift.
        for shift_index, by_pace in enumerate(binned):
            has_energy = by_pace.any(axis=(1, 2))
            shifted_nodes = slice(shift_index, shift_index + bins_to_nodes.shape[1])
            total[has_energy, group, :, shifted_nodes] += by_pace[has_energy] @ bins_to_nodes
    return total, pace_nodes, harmonic_nodes
