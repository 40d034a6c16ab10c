"""How often loops pass through a period, counted over the universe down to each loudness.

A loop of length l, at the scale factor a and the comoving distance r, has the *loudness* x = l^(2/3)
a^(1/3)/r. Its bursts have amplitudes in proportion to Gμ x, and beams in proportion to (l f/a)^(−2/3). So
every rate is a sum of values of the *count* ∫ a dV ∫ dl D (2/l) (l/a)^(−2/3), over the loops that are louder
than some x and whose l/a is above some least value. docs/explanation/bursts.md derives it.
"""

import numpy as np

from cosmicloops.cosmology.density import Density
from cosmicloops.cosmology.expansion import LN_A, ExpansionHistory
from cosmicloops.cosmology.lattice import STEP, neighbours

_Z_STEP = 0.1  # the spacing of the grid in ln z
_K_STRIDE = 4  # A count is so smooth in k that only every fourth node of the lattice is needed.
# The table reaches this far in ln x beyond the loudness of the largest loops at the horizon. Only nearby
# loops are louder than that.
_NEARBY = 4.0
_TINY = 1e-300  # This stands for a count of zero, which has no logarithm.
_LEAST_COUNT = 1e-200  # Anything less has come from that stand-in.


class BurstCounts:
    """A table of the logarithm of the count, by least l/a and by loudness, with a row for each k.

    Here k = ΓGμ is the rate at which loops shrink. `ln_loudness` has the two ends of the range that will be
    asked for. A row is computed when it is first needed.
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
        # Nothing that is nearer than this is both long enough and quiet enough to be in the table.
        nearest = least_lengths.min() ** (2 / 3) / np.exp(self._ln_x[-1])
        least_z = min(nearest * expansion.rates[-1], 1e-3)
        ln_z = np.arange(np.log(least_z) - 1, -LN_A[0], _Z_STEP)
        ln_a = -np.log1p(np.exp(ln_z))
        time, rate = expansion.time_and_rate(ln_a)
        distance_rate = np.exp(ln_z) / rate  # dr/d(ln z)
        ln_r = np.log(_running_integrals(distance_rate, _Z_STEP) + distance_rate[0])
        # This is the length of the loop that has each loudness (rows) at each redshift (columns).
        ln_length = 1.5 * (self._ln_x[:, None] + ln_r) - ln_a / 2
        is_early_enough = (ln_length < np.log(time)).any(axis=0)  # No loop is longer than the time.
        last = np.flatnonzero(is_early_enough)[-1] + 2

        self._ln_stretched = (ln_length - ln_a)[:, :last]  # ln(l/a), which rises with z
        is_shorter = ln_length[:, :last] < np.log(time[:last])
        is_longer = self._ln_stretched > np.log(least_lengths.min()) - 1
        # The density is needed only at these pairs of a loudness and a redshift.
        self._places = np.nonzero(is_shorter & is_longer)
        _, z = self._places
        self._length = np.exp(ln_length[self._places])
        self._time = time[z]
        volume = 4 * np.pi * np.exp(2 * ln_r + 4 * ln_a)[z] * distance_rate[z]
        # The factor 3 is the 2 of 2/l, times the 3/2 by which ln l changes with ln x.
        self._factor = 3 * volume * np.exp(-2 / 3 * self._ln_stretched[self._places])

    def counts(self, k: np.ndarray, gmu: float, least: np.ndarray, ln_loudness: np.ndarray) -> np.ndarray:
        """Return the count for each k (rows) at each loudness (columns).

        For each k, `least` has the index of the value in `least_lengths` that applies to it.
        """
        nodes, weights = neighbours(k ** (1 / _K_STRIDE))
        needed, places = np.unique(nodes, return_inverse=True)
        row_gmu = gmu if self._density.needs_tension else 0.0
        rows = np.array([self._row(node, row_gmu) for node in needed.tolist()])
        about = rows[places.reshape(nodes.shape), least[:, None]]  # [k, one of four nodes, loudness]
        # A cubic through a count of zero would be wild, so it is kept close to the two nearest nodes.
        two_nearest = about[:, 1:3]
        lowest = two_nearest.min(axis=1)
        highest = two_nearest.max(axis=1)
        table = np.clip(np.einsum("kn,knx->kx", weights, about), lowest - STEP, highest + STEP)
        # Interpolate linearly in the logarithm of the loudness.
        place = (ln_loudness - self._ln_x[0]) / STEP
        below = place.astype(int)
        counts = np.exp(table[:, below] + (place - below) * (table[:, below + 1] - table[:, below]))
        return np.where(counts > _LEAST_COUNT, counts, 0)

    def _row(self, node: int, gmu: float) -> np.ndarray:
        if (node, gmu) not in self._rows:
            k = float(np.exp(STEP * _K_STRIDE * node))
            self._rows[node, gmu] = self._integrate(k, gmu)
        return self._rows[node, gmu]

    def _integrate(self, k: float, gmu: float) -> np.ndarray:
        """Compute one row of the table, which is the logarithm of the count by least l/a and by loudness."""
        integrand = np.zeros(self._ln_stretched.shape)
        integrand[self._places] = self._factor * self._density.function(self._length, self._time, k, gmu)
        # This is the sum from each z to the farthest, by trapezoids.
        sums_beyond = integrand[:, ::-1].cumsum(axis=1)[:, ::-1]
        beyond = _Z_STEP * (sums_beyond - integrand / 2)
        # At each loudness, keep the part of that sum whose l/a is above each least length.
        ln_least = np.log(self._least_lengths)
        long_enough = [
            np.interp(ln_least, ln_stretched, sums)
            for ln_stretched, sums in zip(self._ln_stretched, beyond, strict=True)
        ]
        by_loudness = np.maximum(np.transpose(long_enough), _TINY)
        within_table = _running_integrals(by_loudness[:, ::-1], STEP)[:, ::-1]
        # Above the last loudness only nearby loops count, and their number falls as the cube of the loudness.
        above_table = by_loudness[:, -1:] / 3
        return np.log(within_table + above_table)


def _running_integrals(values: np.ndarray, step: float) -> np.ndarray:
    """Return the integral from the first value to each, along the last axis. It is exact for exponentials."""
    from scipy.special import exprel

    larger = np.maximum(values[..., :-1], values[..., 1:])
    parts = step * larger * exprel(-abs(np.diff(np.log(values))))
    return np.concatenate([np.zeros_like(values[..., :1]), parts.cumsum(axis=-1)], axis=-1)
