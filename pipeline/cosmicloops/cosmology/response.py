"""The background of loops that radiate in their first harmonic alone, from which every other is summed.

For loops that shrink at the rate k, and a frequency ν today, the *response* is k ∫ a⁴ l D(l, t) dt, where D
is the density of loops and l = 2a/ν. docs/explanation/background.md derives it.
"""

from collections.abc import Callable, Iterator

import numpy as np

from cosmicloops.cosmology.density import Density
from cosmicloops.cosmology.expansion import ExpansionHistory
from cosmicloops.cosmology.lattice import STEP, interpolation, node_at, value_at
from cosmicloops.support.errors import InputError
from cosmicloops.support.output_stages import STAGE_EDGES

# The integral is first divided into panels at these values of ln(l/kt), which is 0 when half a loop has gone.
_CUTS = np.array([*range(60, 9, -3), *np.arange(9, -9, -1.5), -9, -12, -16, -22, -30, -45, -100])
# A user's density may have a narrow peak anywhere. These cuts put a point at every 10% of the length.
_CLOSE_CUTS = np.arange(60, -101, -0.4)
# The error of each panel must be under this share of the whole integral.
_TOLERANCE = 1e-4
_MOST_HALVINGS = 24
_MOST_PANELS_PER_FREQUENCY = 1000


def lowest_node(expansion: ExpansionHistory) -> int:
    """Return the node of a frequency so low that it would need a loop longer than the age of the universe."""
    return int((np.log(2) - expansion.ln_age) // STEP)


class Response:
    """A table of the response, with a row for each k and frequencies up to the node `highest`.

    A density that needs the tension has a row for each k and each tension. A row is computed when it is first
    needed, and is then kept. With `by_stage`, it also says in which stage of their lives the loops radiate.
    """

    def __init__(
        self, expansion: ExpansionHistory, density: Density, highest: int, *, by_stage: bool
    ) -> None:
        self._expansion = expansion
        self._density = density
        self._rows: dict[tuple[float, float], np.ndarray] = {}
        self.frequency_nodes = np.arange(lowest_node(expansion), highest + 1)
        inner = STAGE_EDGES[1:-1] if by_stage else np.array([])
        stage_cuts = np.log((1 - inner) / inner)
        self._cuts = np.union1d(_CLOSE_CUTS if density.is_users else _CUTS, stage_cuts)[::-1]
        self._stage_of_panel = (self._cuts[:-1, None] <= stage_cuts).sum(axis=1)
        self.stages = len(inner) + 1

    def tensions_for(self, gmu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the tensions at which to sum, and the matrix that interpolates from them to `gmu`."""
        if self._density.needs_tension:
            return gmu, np.eye(len(gmu))
        nodes, to_gmu = interpolation(gmu)
        return value_at(nodes), to_gmu

    def rows(
        self, tensions: np.ndarray, pace_nodes: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield each row that is needed, with the pairs of a tension and a pace for which it is the response.

        A row has the axes [stage, frequency]. The pairs come as an array of indices into `tensions`, and an
        array of indices into `pace_nodes`.
        """
        if self._density.needs_tension:
            for tension, pace in np.ndindex(len(tensions), len(pace_nodes)):
                k = tensions[tension] * value_at(pace_nodes[pace])
                yield self._row(k, tensions[tension]), np.array([tension]), np.array([pace])
            return
        k_nodes = node_at(tensions)[:, None] + pace_nodes
        for node in np.unique(k_nodes):
            tension_places, pace_places = np.nonzero(k_nodes == node)
            yield self._row(float(value_at(node)), 0.0), tension_places, pace_places

    def _row(self, k: float, gmu: float) -> np.ndarray:
        if (k, gmu) not in self._rows:
            self._rows[k, gmu] = self._integrate(k, gmu)
        return self._rows[k, gmu]

    def _integrate(self, k: float, gmu: float) -> np.ndarray:
        """Compute one row of the table, which is the response by stage and frequency."""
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

    The panels that have the same `column` make up one whole integral, against which their errors are judged.

    scipy's rules for many integrals at once would not do, as they divide them all in the same places. A
    density has jumps, which are in different places for each frequency.
    """
    results = np.zeros(len(low))
    origin = np.arange(len(low))  # the given panel that each current panel is a part of
    width = high - low
    first, middle, last = (integrand(low + share * width, column) for share in (0, 0.5, 1))
    first_column = column
    columns = column.max() + 1
    for halvings in range(_MOST_HALVINGS + 1):
        left, right = (integrand(low + share * width, column) for share in (0.25, 0.75))
        coarse = width * (first + 4 * middle + last) / 6
        fine = width * (first + 4 * left + 2 * middle + 4 * right + last) / 12
        # The whole is estimated afresh, as the first points may have missed a narrow peak.
        whole = np.bincount(first_column, results) + np.bincount(column, fine, columns)
        rough = (abs(fine - coarse) > _TOLERANCE * whole[column]) & (halvings < _MOST_HALVINGS)
        extrapolated = fine + (fine - coarse) / 15
        results += np.bincount(origin[~rough], extrapolated[~rough], len(results))
        if not rough.any():
            break
        if rough.sum() > _MOST_PANELS_PER_FREQUENCY * columns:
            raise InputError("density is too ragged to integrate. Give a function that is smooth in pieces.")
        # Replace each rough panel by its two halves.
        low = _for_halves(rough, low, low + width / 2)
        width = _for_halves(rough, width / 2, width / 2)
        first = _for_halves(rough, first, middle)
        last = _for_halves(rough, middle, last)
        middle = _for_halves(rough, left, right)
        column = _for_halves(rough, column, column)
        origin = _for_halves(rough, origin, origin)
    return results


def _for_halves(rough: np.ndarray, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Return the values for the earlier halves of the rough panels, and then those for their later halves."""
    return np.concatenate([earlier[rough], later[rough]])
