"""The equation for the cusps of a smooth loop, where a′(u) = −b′(v).

The cusps are the roots of F(x, y, h) = a′(x) + (1 + h) b′(y) near h = 0. Both tangents have unit length, so h
vanishes at a root. Here h is not a separation. It is a dummy third unknown, which lets the search for
crossings (search/subdivision.py) solve this equation too. The bounds are derived under "Cusps" in
docs/explanation/proofs.md.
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
    distinct_half_points,
    load_series,
    new_table,
    rounding_scale,
    tangent,
)
from cosmicloops.search.subdivision import ALL_TIMES, Domain, H, Workspace, new_workspace, search

# The search covers |h| ≤ MAX_H. In a user's loop, |a′| and |b′| may differ by up to 2 × TOLERANCE, which
# moves a root away from h = 0 by about that much.
MAX_H = 4 * TOLERANCE
# `rounding_scale` covers only the sums over harmonics. This allows for the rest, such as adding the drift.
_EXTRA_ROUNDING = 1e-15


@entry
def count_cusps(
    halves: np.ndarray, drifts: np.ndarray, step: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Count the proved cusps of each loop in a batch. The arguments are the fields of a LoopBatch.

    Return the counts, whether each count is proved to be complete, and the table of the last loop's roots.
    """
    counts = np.zeros(len(halves), np.int64)
    is_complete = np.empty(len(halves), np.bool_)
    terms = halves.shape[2]
    table = new_table(terms)
    work = new_workspace()
    root_count = 0
    for index in range(len(halves)):
        root_count, is_complete[index] = _search_cusps(halves[index], drifts[index], step, table, work)
        for row in range(root_count):
            if abs(work.roots[row, H]) <= MAX_H:  # The search may also list roots just outside its domain.
                # An odd loop's cusps come in pairs, at (x, y) and (x + π, y + π), and only one of each pair
                # is listed. Its `step` is 2, which counts both.
                counts[index] += step
    return counts, is_complete, work.roots[:root_count]


class CuspEquation(NamedTuple):
    """The cusp equation of one loop, in the form that `expand` takes."""

    series: Series
    drift: tuple[float, float, float]  # the constant term of a′, which is minus that of b′
    third_derivative: float  # a bound on the third derivatives of F, as `expand` defines it


@inline
def cusp_equation(series: Series, drift: np.ndarray) -> CuspEquation:
    # |1 + h| stays below 1.1 in any box that encloses a root.
    third_derivative = 1.1 * series.moments[3]
    return CuspEquation(series, (drift[0], drift[1], drift[2]), third_derivative)


@kernel
def _search_cusps(
    halves: np.ndarray, drift: np.ndarray, step: int, table: np.ndarray, work: Workspace
) -> tuple[int, bool]:
    """Put one loop's roots in `work.roots`. Return their number, and whether the list is proved complete."""
    series = load_series(halves, step, table)
    is_odd = step == 2
    # The Taylor remainder grows with moments[2], which bounds |a‴| + |b‴|, so the starting cubes are made
    # smaller to match. Their number affects the speed, and not the validity of any proof.
    cube_count = math.ceil(0.6 * math.sqrt(series.moments[2]))
    domain = Domain(math.tau, is_odd, -MAX_H, MAX_H, cube_count)
    no_cutoffs = work.stack[0, :0]  # This is an empty view, because a kernel cannot allocate.
    outcome = search(cusp_equation(series, drift), domain, no_cutoffs, ALL_TIMES, work)
    is_complete = outcome.doubt_h == -math.inf
    return outcome.root_count, is_complete


@implements(expand, CuspEquation)
def _expand(equation: CuspEquation, points: Vectors, radius: float) -> Expansion:
    series = equation.series
    drift = vectors(*equation.drift)
    h = xyz(points)[H]
    angles, _ = distinct_half_points(points)
    periodic_part, second_derivative, third_derivative = tangent(series, angles)
    a_prime = a_of_octants(periodic_part) + drift
    b_prime = b_of_octants(periodic_part) - drift
    max_weight = 1 + abs(h) + radius  # This bounds the factor 1 + h over the cube.
    third_derivative_size = norm(third_derivative)
    # The remainder uses |a‴| + |b‴| at the centre of the cube, which is far below its bound over the whole
    # loop. Only the next term of the Taylor series then needs such a global bound, which is moments[3].
    third_derivative_bound = (
        (a_of_octants(third_derivative_size) + b_of_octants(third_derivative_size))
        + rounding_scale(series, 2)
        + radius / 3 * series.moments[3]
    )
    return Expansion(
        value=a_prime + (1 + h) * b_prime,
        d_x=a_of_octants(second_derivative),
        d_y=(1 + h) * b_of_octants(second_derivative),
        d_h=b_prime,
        remainder=radius * radius * (0.5 * max_weight * third_derivative_bound + series.moments[1]),
        value_error=max_weight * (rounding_scale(series, 0) + _EXTRA_ROUNDING),
        slope_error=max_weight * (rounding_scale(series, 1) + _EXTRA_ROUNDING),
        clearance=spread(math.inf),  # F is smooth everywhere.
    )
