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

# The integral is first cut into intervals of time, called *panels*, at these values of ln(l/kt). That
# logarithm falls as time goes on, and is 0 for a loop that has lost half of its length.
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
        inner_edges = STAGE_EDGES[1:-1] if by_stage else np.array([])
        # Also cut the integral where one stage ends and the next begins, so that each panel is in one stage.
        # Each edge is a fraction χ of the loop's mass that has been radiated, at which l/kt = (1 − χ)/χ.
        stage_cuts = np.log((1 - inner_edges) / inner_edges)
        self._cuts = np.union1d(_CLOSE_CUTS if density.is_user_defined else _CUTS, stage_cuts)[::-1]
        # A panel's stage is the number of stage cuts that have been reached when the panel begins.
        self._stage_of_panel = (self._cuts[:-1, None] <= stage_cuts).sum(axis=1)
        self.stages = len(inner_edges) + 1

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
            for tension_index, pace_index in np.ndindex(len(tensions), len(pace_nodes)):
                gmu = tensions[tension_index]
                k = gmu * value_at(pace_nodes[pace_index])
                yield self._row(k, gmu), np.array([tension_index]), np.array([pace_index])
            return
        k_nodes = node_at(tensions)[:, None] + pace_nodes
        for node in np.unique(k_nodes):
            tension_indices, pace_indices = np.nonzero(k_nodes == node)
            # This density ignores the tension, so all tensions share the row that is cached under 0.
            yield self._row(k=float(value_at(node)), gmu=0.0), tension_indices, pace_indices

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
            # The factor `time` is there because the variable of integration is ln t.
            return k * (a * a) ** 2 * time * length * self._density.function(length, time, k, gmu)

        # Find ln t of each cut at each frequency, and integrate over the panels that are not empty. A cut
        # fixes l/t, which is capped at 1, and l = 2a/ν then gives t/a = (2/ν)/(l/t).
        ln_length_over_time = np.minimum(self._cuts + np.log(k), 0)
        edges = expansion.ln_time_when(np.log(2 / frequencies)[:, None] - ln_length_over_time)
        column, panel = np.nonzero(np.diff(edges) > 0)
        parts = _integrals(integrand, low=edges[column, panel], high=edges[column, panel + 1], column=column)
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

    The vectorised integrators of scipy are unsuitable, because they subdivide all the integrals at the same
    points. A loop density has discontinuities, which lie at different times for different frequencies.
    """
    results = np.zeros(len(low))
    origin = np.arange(len(low))  # the index of the original panel that contains each current panel
    width = high - low
    # The integrand is sampled at five evenly spaced points of a panel: first, left, middle, right and last.
    first, middle, last = (integrand(low + share * width, column) for share in (0, 0.5, 1))
    original_column = column
    n_frequencies = column.max() + 1
    for halvings in range(_MOST_HALVINGS + 1):
        left, right = (integrand(low + share * width, column) for share in (0.25, 0.75))
        coarse = width * (first + 4 * middle + last) / 6
        fine = width * (first + 4 * left + 2 * middle + 4 * right + last) / 12
        # Estimate each complete integral again, as the earlier points may have missed a narrow peak.
        finished = np.bincount(original_column, weights=results)
        totals = finished + np.bincount(column, weights=fine, minlength=n_frequencies)
        unconverged = (abs(fine - coarse) > _TOLERANCE * totals[column]) & (halvings < _MOST_HALVINGS)
        # Halving the step divides the error of Simpson's rule by 16, so that error can be subtracted.
        extrapolated = fine + (fine - coarse) / 15
        converged = ~unconverged
        results += np.bincount(origin[converged], weights=extrapolated[converged], minlength=len(results))
        if not unconverged.any():
            break
        if unconverged.sum() > _MOST_PANELS_PER_FREQUENCY * n_frequencies:
            raise InputError("density is too ragged to integrate. Give a function that is smooth in pieces.")
        # Replace each panel that has not converged by its two halves. Each call is given the value for the
        # earlier half, and then the value for the later one.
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
