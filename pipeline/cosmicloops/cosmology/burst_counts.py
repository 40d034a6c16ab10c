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

_Z_STEP = 0.1  # in ln z
_K_STRIDE = 4  # A count is so smooth in k that only every fourth node of the lattice is needed.
_NEARBY = 4.0  # in ln x, beyond the loudness of the largest loops at the horizon. Only near loops are louder.
_TINY = 1e-300  # This stands for a count of zero, which has no logarithm.
_LEAST_COUNT = 1e-200  # Anything less has come from that stand-in.


class BurstCounts:
    """A table of the logarithm of the count, by least l/a and by loudness, with a row for each k.

    `ln_loudness` has the two ends of the range that will be asked for. A row is computed when it is first
    needed.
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
        ln_z = np.arange(np.log(min(nearest * expansion.rates[-1], 1e-3)) - 1, -LN_A[0], _Z_STEP)
        ln_a = -np.log1p(np.exp(ln_z))
        time, rate = expansion.time_and_rate(ln_a)
        distance_rate = np.exp(ln_z) / rate  # dr/d(ln z)
        ln_r = np.log(_running_integrals(distance_rate, _Z_STEP) + distance_rate[0])
        ln_length = 1.5 * (self._ln_x[:, None] + ln_r) - ln_a / 2
        is_early_enough = (ln_length < np.log(time)).any(axis=0)  # No loop is longer than the time.
        last = np.flatnonzero(is_early_enough)[-1] + 2

        self._ln_stretched = (ln_length - ln_a)[:, :last]  # ln(l/a), which rises with z
        is_shorter = ln_length[:, :last] < np.log(time[:last])
        is_longer = self._ln_stretched > np.log(least_lengths.min()) - 1
        self._places = np.nonzero(is_shorter & is_longer)
        z = self._places[1]
        self._length = np.exp(ln_length[self._places])
        self._time = time[z]
        volume = 4 * np.pi * np.exp(2 * ln_r + 4 * ln_a)[z] * distance_rate[z]
        # The factor 3 is the 2 of 2/l, times the 3/2 by which ln l changes with ln x.
        self._factor = 3 * volume * np.exp(-2 / 3 * self._ln_stretched[self._places])

    def counts(self, k: np.ndarray, gmu: float, least: np.ndarray, ln_loudness: np.ndarray) -> np.ndarray:
        """Return the count at each loudness, for each k with its own place among the least lengths."""
        nodes, weights = neighbours(k ** (1 / _K_STRIDE))
        needed, places = np.unique(nodes, return_inverse=True)
        rows = np.array(
            [self._row(node, gmu if self._density.needs_tension else 0.0) for node in needed.tolist()]
        )
        about = rows[places.reshape(nodes.shape), least[:, None]]
        # A cubic through a count of zero would be wild, so it is kept close to the two nearest nodes.
        lowest, highest = np.sort(about[:, 1:3], axis=1).swapaxes(0, 1)
        table = np.clip(np.einsum("kn,knx->kx", weights, about), lowest - STEP, highest + STEP)
        place = (ln_loudness - self._ln_x[0]) / STEP
        below = place.astype(int)
        counts = np.exp(table[:, below] + (place - below) * (table[:, below + 1] - table[:, below]))
        return np.where(counts > _LEAST_COUNT, counts, 0)

    def _row(self, node: int, gmu: float) -> np.ndarray:
        if (node, gmu) not in self._rows:
            self._rows[node, gmu] = self._integrate(float(np.exp(STEP * _K_STRIDE * node)), gmu)
        return self._rows[node, gmu]

    def _integrate(self, k: float, gmu: float) -> np.ndarray:
        integrand = np.zeros(self._ln_stretched.shape)
        integrand[self._places] = self._factor * self._density.function(self._length, self._time, k, gmu)
        # This is the sum from each z to the farthest, by trapezoids.
        beyond = _Z_STEP * (integrand[:, ::-1].cumsum(axis=1)[:, ::-1] - integrand / 2)
        ln_least = np.log(self._least_lengths)
        by_loudness = np.transpose(
            [np.interp(ln_least, *each) for each in zip(self._ln_stretched, beyond, strict=True)]
        )
        by_loudness = np.maximum(by_loudness, _TINY)
        # Above the last loudness only near loops count, and their number falls as its cube.
        louder = _running_integrals(by_loudness[:, ::-1], STEP)[:, ::-1] + by_loudness[:, -1:] / 3
        return np.log(louder)


def _running_integrals(values: np.ndarray, step: float) -> np.ndarray:
    """Return the integral from the first value to each, along the last axis. It is exact for exponentials."""
    from scipy.special import exprel

    larger = np.maximum(values[..., :-1], values[..., 1:])
    parts = step * larger * exprel(-abs(np.diff(np.log(values))))
    return np.concatenate([np.zeros_like(values[..., :1]), parts.cumsum(axis=-1)], axis=-1)
