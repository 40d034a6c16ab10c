"""The equation for the cusps of a smooth loop, where a′(u) = −b′(v).

They are the roots of F(x, y, h) = a′(x) + (1 + h) b′(y) near h = 0. Both vectors have unit length,
so h vanishes at a root. It is there only to make three unknowns, so that the search for crossings applies.
"""

import math
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import entry, implements, inline, kernel
from cosmicloops.compiled.lane_maths import norm
from cosmicloops.compiled.lanes import Vectors, spread, vectors, xyz
from cosmicloops.loops.fourier import TOLERANCE
from cosmicloops.search.box_proofs import Expansion, expand
from cosmicloops.search.smooth.harmonic_sums import (
    Series,
    a_of_octants,
    b_of_octants,
    cells_of_octants,
    load_series,
    new_table,
    rounding_scale,
    tangent,
)
from cosmicloops.search.subdivision import ALL_TIMES, Domain, H, Workspace, new_workspace, search

# The search covers |h| up to this, because the lengths of a user's a′ and b′ may differ by half as much.
MOST_H = 4 * TOLERANCE


@entry
def count_cusps(
    halves: np.ndarray, drifts: np.ndarray, step: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Count the proved cusps of each loop in a batch.

    Return the counts, whether each count is proved to be complete, and the table of the last loop's roots.
    """
    counts = np.zeros(len(halves), np.int64)
    complete = np.empty(len(halves), np.bool_)
    table = new_table(halves.shape[2])
    work = new_workspace()
    found = 0
    for index in range(len(halves)):
        found, complete[index] = _search_cusps(halves[index], drifts[index], step, table, work)
        for row in range(found):
            if abs(work.roots[row, H]) <= MOST_H:
                counts[index] += step  # In an odd loop, whose step is 2, each cusp has a mirror image.
    return counts, complete, work.roots[:found]


class CuspEquation(NamedTuple):
    """The cusp equation of one loop, in the form that `expand` takes."""

    series: Series
    drift: tuple[float, float, float]
    third_derivative: float


@inline
def cusp_equation(series: Series, drift: np.ndarray) -> CuspEquation:
    # |1 + h| stays below 1.1 in any box that encloses a root.
    return CuspEquation(series, (drift[0], drift[1], drift[2]), 1.1 * series.moments[3])


@kernel
def _search_cusps(
    halves: np.ndarray, drift: np.ndarray, step: int, table: np.ndarray, work: Workspace
) -> tuple[int, bool]:
    """Put one loop's roots in `work.roots`. Return their number, and whether the search left no doubt."""
    series = load_series(halves, step, table)
    is_odd = step == 2
    cells = math.ceil(0.6 * math.sqrt(series.moments[2]))
    domain = Domain(math.tau, is_odd, -MOST_H, MOST_H, cells)
    no_steps = work.stack[0, :0]  # This is an empty view, because a kernel cannot allocate.
    outcome = search(cusp_equation(series, drift), domain, no_steps, ALL_TIMES, work)
    return outcome.found, outcome.doubt_h == -math.inf


@implements(expand, CuspEquation)
def _expand(equation: CuspEquation, points: Vectors, radius: float) -> Expansion:
    series = equation.series
    drift = vectors(*equation.drift)
    h = xyz(points)[H]
    angles, _ = cells_of_octants(points)
    wave, slope, bend = tangent(series, angles)
    a_prime = a_of_octants(wave) + drift
    b_prime = b_of_octants(wave) - drift
    most_weight = 1 + abs(h) + radius
    bend_size = norm(bend)
    # The local |a‴| + |b‴| is far below its global bound, which is needed only for the third-order term.
    curvature = (
        (a_of_octants(bend_size) + b_of_octants(bend_size))
        + rounding_scale(series, 2)
        + radius / 3 * series.moments[3]
    )
    return Expansion(
        value=a_prime + (1 + h) * b_prime,
        d_x=a_of_octants(slope),
        d_y=(1 + h) * b_of_octants(slope),
        d_h=b_prime,
        remainder=radius * radius * (0.5 * most_weight * curvature + series.moments[1]),
        value_error=most_weight * (rounding_scale(series, 0) + 1e-15),
        slope_error=most_weight * (rounding_scale(series, 1) + 1e-15),
        clearance=spread(math.inf),
    )
