"""The response, which is the background of loops that radiate only in their first harmonic.

The background of any spectrum is a weighted sum of responses. For loops that shrink at the rate k = ΓGμ, and
for a frequency ν today, the response is k ∫ a⁴ l D(l, t) dt. Here a is the scale factor, D is the loop
density, and l = 2a/ν. docs/explanation/background.md derives it.

Frequencies are *nodes* of the logarithmic lattice in `lattice.py`. A loop's *pace* is its effective Γ, so
that k = pace × Gμ, and a *stage* is a part of its life. `emitters.py` defines both.
"""

from collections.abc import Callable, Iterator

import numpy as np

from cosmicloops.cosmology.density import Density
from cosmicloops.cosmology.expansion import ExpansionHistory
from cosmicloops.cosmology.lattice import STEP, interpolation, node_at, value_at
from cosmicloops.support.errors import InputError
from cosmicloops.support.output_stages import STAGE_EDGES

# The integral is first cut into panels at these values of ln(l/kt), which is 0 when a loop has lost half of
# its length.
_CUTS = np.array([*range(60, 9, -3), *np.arange(9, -9, -1.5), -9, -12, -16, -22, -30, -45, -100])
# A user's density may have a narrow peak anywhere, so it gets finer cuts. With these, the integrand is
# sampled each time that the length changes by 10%.
_CLOSE_CUTS = np.arange(60, -101, -0.4)
# The error of each panel must be under this fraction of the whole integral.
_TOLERANCE = 1e-4
_MOST_HALVINGS = 24
_MOST_PANELS_PER_FREQUENCY = 1000


def lowest_node(expansion: ExpansionHistory) -> int:
    """Return the node of a frequency so low that it would need a loop longer than the age of the universe."""
    return int((np.log(2) - expansion.ln_age) // STEP)


class Response:
    """A table of the response, with a row for each k, at frequencies up to the node `highest`.

    If the density depends on the tension itself, there is a row for each pair of k and tension. A row is
    computed when it is first needed, and is then cached. With `by_stage`, each row is split into the
    contributions from each stage of the loops' lives.
    """

    def __init__(
        self, expansion: ExpansionHistory, density: Density, highest: int, *, by_stage: bool
    ) -> None:
        self._expansion = expansion
        self._density = density
        self._rows: dict[tuple[float, float], np.ndarray] = {}
        self.frequency_nodes = np.arange(lowest_node(expansion), highest + 1)
        inner = STAGE_EDGES[1:-1] if by_stage else np.array([])
        # Also cut the integral where one stage ends and the next begins, so that each panel is in one stage.
        stage_cuts = np.log((1 - inner) / inner)
        self._cuts = np.union1d(_CLOSE_CUTS if density.is_user_defined else _CUTS, stage_cuts)[::-1]
        self._stage_of_panel = (self._cuts[:-1, None] <= stage_cuts).sum(axis=1)
        self.stages = len(inner) + 1

    def tensions_for(self, gmu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the tensions at which to compute, and the matrix that interpolates from them to `gmu`."""
        if self._density.needs_tension:
            return gmu, np.eye(len(gmu))
        nodes, to_gmu = interpolation(gmu)
        return value_at(nodes), to_gmu

    def rows(
        self, tensions: np.ndarray, pace_nodes: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield `(row, tension_indices, pace_indices)` for each row that these tensions and paces need.

        The row has the shape (stages, frequencies). Several pairs of a tension and a pace may have the same
        product k, and so share a row. The two arrays list those pairs, as indices into `tensions` and into
        `pace_nodes`.
        """
        if self._density.needs_tension:
            for tension, pace in np.ndindex(len(tensions), len(pace_nodes)):
                k = tensions[tension] * value_at(pace_nodes[pace])
                yield self._row(k, tensions[tension]), np.array([tension]), np.array([pace])
            return
        k_nodes = node_at(tensions)[:, None] + pace_nodes
        for node in np.unique(k_nodes):
            tension_indices, pace_indices = np.nonzero(k_nodes == node)
            yield self._row(float(value_at(node)), 0.0), tension_indices, pace_indices

    def _row(self, k: float, gmu: float) -> np.ndarray:
        if (k, gmu) not in self._rows:
            self._rows[k, gmu] = self._integrate(k, gmu)
        return self._rows[k, gmu]

    def _integrate(self, k: float, gmu: float) -> np.ndarray:
        """Compute one row of the table, with the shape (stages, frequencies)."""
        expansion = self._expansion
        frequencies = value_at(self.frequency_nodes)

        def integrand(ln_time: np.ndarray, column: np.ndarray) -> np.ndarray:
            time = np.exp(ln_time)
            a = expansion.scale_factor(time)
            length = 2 * a / frequencies[column]
            return k * (a * a) ** 2 * time * length * self._density.function(length, time, k, gmu)

        # Find the time of each cut at each frequency, and integrate over the panels that are not empty.
        ln_length_over_time = np.minimum(self._cuts + np.log(k), 0)
        edges = expansion.ln_time_when(np.log(2 / frequencies)[:, None] - ln_length_over_time)
        column, panel = np.nonzero(np.diff(edges) > 0)
        parts = _integrals(integrand, edges[column, panel], edges[column, panel + 1], column)
        row = np.zeros((self.stages, len(frequencies)))
        np.add.at(row, (self._stage_of_panel[panel], column), parts)
        return row


def _integrals(
    integrand: Callable[[np.ndarray, np.ndarray], np.ndarray],
    low: np.ndarray,
    high: np.ndarray,
    column: np.ndarray,
) -> np.ndarray:
    """Return the integral over each panel from `low` to `high`, by Simpson's rule with adaptive halving.

    `column` has the index of each panel's frequency. The panels of one frequency make up one complete
    integral, and each panel's error is measured relative to that integral.

    scipy's vectorised integrators are unsuitable, because they subdivide all the integrals at the same
    points. A loop density has discontinuities, which lie at different times for different frequencies.
    """
    results = np.zeros(len(low))
    origin = np.arange(len(low))  # the index of the original panel that contains each current panel
    width = high - low
    first, middle, last = (integrand(low + share * width, column) for share in (0, 0.5, 1))
    original_column = column
    columns = column.max() + 1
    for halvings in range(_MOST_HALVINGS + 1):
        left, right = (integrand(low + share * width, column) for share in (0.25, 0.75))
        coarse = width * (first + 4 * middle + last) / 6
        fine = width * (first + 4 * left + 2 * middle + 4 * right + last) / 12
        # Estimate each complete integral again, as the earlier points may have missed a narrow peak.
        totals = np.bincount(original_column, results) + np.bincount(column, fine, columns)
        unconverged = (abs(fine - coarse) > _TOLERANCE * totals[column]) & (halvings < _MOST_HALVINGS)
        extrapolated = fine + (fine - coarse) / 15
        results += np.bincount(origin[~unconverged], extrapolated[~unconverged], len(results))
        if not unconverged.any():
            break
        if unconverged.sum() > _MOST_PANELS_PER_FREQUENCY * columns:
            raise InputError("density is too ragged to integrate. Give a function that is smooth in pieces.")
        # Replace each panel that has not converged by its two halves.
        low = _for_halves(unconverged, low, low + width / 2)
        width = _for_halves(unconverged, width / 2, width / 2)
        first = _for_halves(unconverged, first, middle)
        last = _for_halves(unconverged, middle, last)
        middle = _for_halves(unconverged, left, right)
        column = _for_halves(unconverged, column, column)
        origin = _for_halves(unconverged, origin, origin)
    return results


def _for_halves(unconverged: np.ndarray, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Return values for the halves of the unconverged panels: all the `earlier` ones, then the `later`."""
    return np.concatenate([earlier[unconverged], later[unconverged]])
