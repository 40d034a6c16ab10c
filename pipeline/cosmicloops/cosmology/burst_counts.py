"""The integral over all the loops in the universe from which every rate of bursts is summed.

A loop of length l, at the scale factor a and the comoving distance r, has the *loudness* x = l^(2/3) a^(1/3)
/ r. Its bursts have amplitudes proportional to Gμ x. At the frequency f, their beams cover solid angles
proportional to (l f/a)^(−2/3). The loop goes through 2/l periods in unit time. So every rate is a weighted
sum of values of the *count*

    ∫ a dV ∫ dl D (2/l) (l/a)^(−2/3),

where D is the loop density. The integral covers the loops that are louder than a given x, and whose
redshifted length l/a is above a given minimum. docs/explanation/bursts.md derives this, and `lattice.py`
defines the logarithmic lattice on which the count is tabulated.
"""

import numpy as np

from cosmicloops.cosmology.density import Density
from cosmicloops.cosmology.expansion import LN_A, ExpansionHistory
from cosmicloops.cosmology.lattice import STEP, neighbours

_Z_STEP = 0.1  # the spacing of the grid in ln z
# The count varies so smoothly with k = ΓGμ that only every fourth node of the lattice is needed.
_K_STRIDE = 4
# The table extends at least this far in ln x above the loudness of the largest loops at the horizon. Only
# nearby loops are louder than that.
_NEARBY = 4.0
_TINY = 1e-300  # This replaces a count of zero, which has no logarithm.
_LEAST_COUNT = 1e-200  # A smaller count can only have come from `_TINY`, and is returned as zero.


class BurstCounts:
    """A table of the logarithm of the count, as a function of k, of the minimum l/a and of the loudness.

    Here k = ΓGμ is the rate at which loops shrink. The entries for one k are called a row, and are computed
    when they are first needed. `ln_loudness` has the lowest and the highest ln x that will be looked up, and
    `least_lengths` has every minimum l/a that will be used, in seconds.
    """

    def __init__(
        self,
        expansion: ExpansionHistory,
        density: Density,
        ln_loudness: tuple[float, float],
        least_lengths: np.ndarray,
    ) -> None:
        self._density = density
        self._least_lengths = least_lengths
        self._rows: dict[tuple[int, float], np.ndarray] = {}
        highest = max(ln_loudness[1], -expansion.ln_age / 3) + _NEARBY
        self._ln_x = np.arange(ln_loudness[0] - STEP, highest + STEP, STEP)
        # Any loop that is nearer than this distance is either too short or too loud to be in the table.
        nearest = least_lengths.min() ** (2 / 3) / np.exp(self._ln_x[-1])
        least_z = min(nearest * expansion.rates[-1], 1e-3)
        ln_z = np.arange(np.log(least_z) - 1, -LN_A[0], _Z_STEP)
        ln_a = -np.log1p(np.exp(ln_z))
        time, rate = expansion.time_and_rate(ln_a)
        distance_rate = np.exp(ln_z) / rate  # dr/d(ln z)
        ln_r = np.log(_running_integrals(distance_rate, _Z_STEP) + distance_rate[0])
        # This is the length of the loop that has each loudness (rows) at each redshift (columns).
        ln_length = 1.5 * (self._ln_x[:, None] + ln_r) - ln_a / 2
        # No loop is longer than the age of the universe, so drop the redshifts that would need such a loop.
        has_loops = (ln_length < np.log(time)).any(axis=0)
        last = np.flatnonzero(has_loops)[-1] + 2

        self._ln_redshifted_length = (ln_length - ln_a)[:, :last]  # ln(l/a), which rises with z
        is_short_enough = ln_length[:, :last] < np.log(time[:last])
        is_long_enough = self._ln_redshifted_length > np.log(least_lengths.min()) - 1
        # The density is needed only at these indices of (loudness, redshift).
        self._indices = np.nonzero(is_short_enough & is_long_enough)
        _, z_index = self._indices
        self._length = np.exp(ln_length[self._indices])
        self._time = time[z_index]
        volume = 4 * np.pi * np.exp(2 * ln_r + 4 * ln_a)[z_index] * distance_rate[z_index]
        # The factor 3 is the product of the 2 in 2/l and the Jacobian d(ln l)/d(ln x) = 3/2.
        self._factor = 3 * volume * np.exp(-2 / 3 * self._ln_redshifted_length[self._indices])

    def counts(
        self, k: np.ndarray, gmu: float, least_index: np.ndarray, ln_loudness: np.ndarray
    ) -> np.ndarray:
        """Return the count for each k (rows) at each loudness (columns).

        `least_index` has, for each k, the index in `least_lengths` of the minimum l/a to use.
        """
        nodes, weights = neighbours(k ** (1 / _K_STRIDE))
        needed, row_indices = np.unique(nodes, return_inverse=True)
        row_gmu = gmu if self._density.needs_tension else 0.0
        rows = np.array([self._row(node, row_gmu) for node in needed.tolist()])
        at_nodes = rows[row_indices.reshape(nodes.shape), least_index[:, None]]  # (k, 4 nodes, loudness)
        # Interpolate in k with a cubic. It would overshoot badly next to a count of zero, so clip it to stay
        # near the values at the two nearest nodes.
        two_nearest = at_nodes[:, 1:3]
        lowest = two_nearest.min(axis=1)
        highest = two_nearest.max(axis=1)
        table = np.clip(np.einsum("kn,knx->kx", weights, at_nodes), lowest - STEP, highest + STEP)
        # Interpolate linearly in the logarithm of the loudness.
        position = (ln_loudness - self._ln_x[0]) / STEP
        below = position.astype(int)
        counts = np.exp(table[:, below] + (position - below) * (table[:, below + 1] - table[:, below]))
        return np.where(counts > _LEAST_COUNT, counts, 0)

    def _row(self, node: int, gmu: float) -> np.ndarray:
        if (node, gmu) not in self._rows:
            k = float(np.exp(STEP * _K_STRIDE * node))
            self._rows[node, gmu] = self._integrate(k, gmu)
        return self._rows[node, gmu]

    def _integrate(self, k: float, gmu: float) -> np.ndarray:
        """Compute the logarithm of the count for one k, with the shape (minimum lengths, loudnesses)."""
        integrand = np.zeros(self._ln_redshifted_length.shape)
        integrand[self._indices] = self._factor * self._density.function(self._length, self._time, k, gmu)
        # Integrate from each redshift to the highest redshift, by the trapezium rule.
        sums_beyond = integrand[:, ::-1].cumsum(axis=1)[:, ::-1]
        beyond = _Z_STEP * (sums_beyond - integrand / 2)
        # At each loudness, start that integral from the redshift at which l/a reaches each minimum length.
        ln_least = np.log(self._least_lengths)
        long_enough = [
            np.interp(ln_least, ln_stretched, sums)
            for ln_stretched, sums in zip(self._ln_redshifted_length, beyond, strict=True)
        ]
        by_loudness = np.maximum(np.transpose(long_enough), _TINY)
        within_table = _running_integrals(by_loudness[:, ::-1], STEP)[:, ::-1]
        # Above the last loudness only nearby loops count, and their number falls as the cube of the loudness.
        above_table = by_loudness[:, -1:] / 3
        return np.log(within_table + above_table)


def _running_integrals(values: np.ndarray, step: float) -> np.ndarray:
    """Return the cumulative integral along the last axis, by a rule that is exact for exponentials."""
    from scipy.special import exprel

    larger = np.maximum(values[..., :-1], values[..., 1:])
    parts = step * larger * exprel(-abs(np.diff(np.log(values))))
    return np.concatenate([np.zeros_like(values[..., :1]), parts.cumsum(axis=-1)], axis=-1)
