"""The integral over all the loops in the universe from which every rate of bursts is summed.

A loop of length l, at the scale factor a and the comoving distance r, has the *loudness*
x = l^(2/3) a^(1/3) / r. Its bursts have amplitudes proportional to Gμ x. At the frequency f, their beams
cover solid angles proportional to (l f/a)^(−2/3). The loop goes through 2/l periods in unit time. So every
rate is a weighted sum of values of the *count*

    ∫ a dV ∫ dl D (2/l) (l/a)^(−2/3),

where V is the proper volume and D is the loop density. The integral covers the loops that are louder than a
given x, and whose redshifted length l/a is above a given minimum. docs/explanation/bursts.md derives this.
The count is tabulated on a logarithmic lattice, whose points are called *nodes* (see `lattice.py`).
"""

import numpy as np

from cosmicloops.cosmology.density import Density
from cosmicloops.cosmology.expansion import LN_A, ExpansionHistory
from cosmicloops.cosmology.lattice import STEP, neighbours

_Z_STEP = 0.1  # the spacing of the grid in ln z, where z is the redshift
# The count varies so smoothly with k = ΓGμ that only every fourth node of the lattice is needed.
_K_STRIDE = 4
# The table extends at least this far in ln x above the loudness of the largest loops at the horizon. Only
# nearby loops are louder than that.
_LN_X_MARGIN = 4.0
_TINY = 1e-300  # This replaces a count of zero, which has no logarithm.
_LEAST_COUNT = 1e-200  # A smaller count can only have come from `_TINY`, and is returned as zero.


class BurstCounts:
    """A table of the logarithm of the count, as a function of k, of the minimum l/a and of the loudness.

    Here k = ΓGμ is the rate at which loops shrink. The entries for one k are called a *row*, and are
    computed when they are first needed. `ln_loudness` has the lowest and the highest ln x that will be looked
    up, and `least_lengths` has every minimum l/a that will be used, in seconds.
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
        lowest_wanted, highest_wanted = ln_loudness
        ln_x_at_horizon = -expansion.ln_age / 3  # Here both l and r are the age of the universe, and a is 1.
        highest = max(highest_wanted, ln_x_at_horizon) + _LN_X_MARGIN
        self._ln_x = np.arange(lowest_wanted - STEP, highest + STEP, STEP)
        # Any loop that is nearer than this distance is either too short or too loud to be in the table.
        nearest = least_lengths.min() ** (2 / 3) / np.exp(self._ln_x[-1])
        # The grid starts at a small z, where Hubble's law z = H₀r holds, and ends where the history begins.
        hubble_today = expansion.rates[-1]
        least_z = min(nearest * hubble_today, 1e-3)
        ln_z = np.arange(np.log(least_z) - 1, -LN_A[0], _Z_STEP)
        ln_a = -np.log1p(np.exp(ln_z))
        time, hubble = expansion.time_and_rate(ln_a)
        dr_dln_z = np.exp(ln_z) / hubble
        # Up to the first redshift, r is proportional to z, and so equals dr/d(ln z).
        ln_r = np.log(_running_integrals(dr_dln_z, _Z_STEP) + dr_dln_z[0])
        # This is ln l of the loop that has each loudness at each redshift, with the axes in that order.
        ln_length = 1.5 * (self._ln_x[:, None] + ln_r) - ln_a / 2
        # No loop is longer than the age of the universe, so drop the redshifts that would need such a loop.
        has_loops = (ln_length < np.log(time)).any(axis=0)
        z_end = np.flatnonzero(has_loops)[-1] + 2  # This keeps one redshift beyond the last that has loops.

        self._ln_redshifted_length = (ln_length - ln_a)[:, :z_end]  # ln(l/a), which rises with z
        is_short_enough = ln_length[:, :z_end] < np.log(time[:z_end])
        # The margin of 1 lets `_integrate` interpolate at the smallest minimum length.
        is_long_enough = self._ln_redshifted_length > np.log(least_lengths.min()) - 1
        # The density is needed only at these indices of (loudness, redshift).
        self._indices = np.nonzero(is_short_enough & is_long_enough)
        _, z_index = self._indices
        self._length = np.exp(ln_length[self._indices])
        self._time = time[z_index]
        # This is the product a × dV/d(ln z), where dV = 4π r² a³ dr.
        volume = 4 * np.pi * np.exp(2 * ln_r + 4 * ln_a)[z_index] * dr_dln_z[z_index]
        # The factor 3 is the product of the 2 in 2/l and the Jacobian d(ln l)/d(ln x) = 3/2.
        self._factor = 3 * volume * np.exp(-2 / 3 * self._ln_redshifted_length[self._indices])

    def counts(
        self, k: np.ndarray, gmu: float, least_index: np.ndarray, ln_loudness: np.ndarray
    ) -> np.ndarray:
        """Return the count for each k at each loudness, with the axes in that order.

        `least_index` has, for each k, the index in `least_lengths` of the minimum l/a to use.
        """
        # Taking this root divides ln k by the stride, so node i here stands for node i × `_K_STRIDE` of k.
        nodes, weights = neighbours(k ** (1 / _K_STRIDE))
        needed, row_indices = np.unique(nodes, return_inverse=True)
        # If the density ignores the tension, all tensions share the rows that are cached under 0.
        row_gmu = gmu if self._density.needs_tension else 0.0
        rows = np.array([self._row(node, row_gmu) for node in needed.tolist()])
        at_nodes = rows[row_indices.reshape(nodes.shape), least_index[:, None]]  # (k, 4 nodes, loudness)
        # Interpolate in k with a cubic. A cubic would overshoot badly next to a count of zero, so clip the
        # result to stay near the values at the two nearest nodes, which are the middle two of the four.
        two_nearest = at_nodes[:, 1:3]
        lowest = two_nearest.min(axis=1)
        highest = two_nearest.max(axis=1)
        ln_counts = np.clip(np.einsum("kn,knx->kx", weights, at_nodes), lowest - STEP, highest + STEP)
        # Interpolate linearly in the logarithm of the loudness.
        position = (ln_loudness - self._ln_x[0]) / STEP
        below = position.astype(int)
        rise = ln_counts[:, below + 1] - ln_counts[:, below]
        counts = np.exp(ln_counts[:, below] + (position - below) * rise)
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
            np.interp(ln_least, ln_redshifted, integrals)
            for ln_redshifted, integrals in zip(self._ln_redshifted_length, beyond, strict=True)
        ]
        by_loudness = np.maximum(np.transpose(long_enough), _TINY)
        # Integrate over ln x, from each loudness up to the last one in the table.
        within_table = _running_integrals(by_loudness[:, ::-1], STEP)[:, ::-1]
        # Only nearby loops are louder still. Their number falls as x⁻³, whose integral over ln x is x⁻³/3.
        above_table = by_loudness[:, -1:] / 3
        return np.log(within_table + above_table)


def _running_integrals(values: np.ndarray, step: float) -> np.ndarray:
    """Return the cumulative integral along the last axis, by a rule that is exact for exponentials."""
    from scipy.special import exprel

    # Over one step, an exponential that falls by the factor e^d has the mean `larger` × exprel(−d), where
    # exprel(x) = (eˣ − 1)/x.
    larger = np.maximum(values[..., :-1], values[..., 1:])
    parts = step * larger * exprel(-abs(np.diff(np.log(values))))
    return np.concatenate([np.zeros_like(values[..., :1]), parts.cumsum(axis=-1)], axis=-1)
