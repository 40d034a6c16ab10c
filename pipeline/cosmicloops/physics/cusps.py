"""Cusps: the points where a′(u) = −b′(v), and the string moves at the speed of light.

They are the roots of F(x, y, h) = a′(x) + (1 + h) b′(y) near h = 0. Both vectors have unit length,
so h vanishes at a root; it is there to make three unknowns, so that the crossings' search applies.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import entry, implements, inline, kernel
from cosmicloops.compiled.lanes import Vectors, spread, vectors, xyz
from cosmicloops.compiled.maths import norm
from cosmicloops.loops.loop import TOLERANCE, Loop, as_batch, fourier_sum
from cosmicloops.physics.boxes import Expansion, expand
from cosmicloops.physics.crossings import Findings
from cosmicloops.physics.search import ALL_TIMES, Domain, H, T, Workspace, X, new_workspace, search
from cosmicloops.physics.series import (
    Series,
    a_of_octants,
    b_of_octants,
    cells_of_octants,
    load_series,
    new_table,
    rounding_scale,
    tangent,
)

_MOST_H = 4 * TOLERANCE  # the lengths of a user's a′ and b′ may differ by half this


@dataclass(frozen=True)
class Cusp:
    """At (sigma, t), with 0 ≤ t < π, the string moves along the unit vector `direction`.

    `a_curvature` and `b_curvature` are |a″| and |b″| there.
    """

    sigma: float
    t: float
    direction: tuple[float, float, float]
    a_curvature: float
    b_curvature: float


def find_cusps(loop: Loop) -> Findings[Cusp]:
    """Every cusp in one period, in order of time.

    Where a′ and −b′ touch or run together, the list's `complete` is false and a warning says so.
    """
    batch = as_batch(loop)
    _, complete, roots = count_cusps(batch.series, batch.drift, batch.step)
    cusps = []
    for root in roots[np.abs(roots[:, H]) <= _MOST_H]:
        t = float(root[T])
        for mirror in (0, math.pi) if batch.step == 2 else (0,):
            sigma = float((root[X] + mirror + t) % math.tau)
            halves = ((loop.a, sigma - t), (loop.b, sigma + t))
            a_curvature, b_curvature = (
                float(np.linalg.norm(fourier_sum(*half, derivative=1))) for half in halves
            )
            cusps.append(Cusp(sigma, t, tuple(loop.b_prime(sigma + t).tolist()), a_curvature, b_curvature))
    cusps.sort(key=lambda cusp: (cusp.t, cusp.sigma))
    return Findings(cusps, bool(complete[0])).warn_if_incomplete("cusps")


@entry
def count_cusps(
    halves: np.ndarray, drifts: np.ndarray, step: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each loop's number of proved cusps, whether that is all of them, and the last loop's roots."""
    counts, complete = np.zeros(len(halves), np.int64), np.empty(len(halves), np.bool_)
    table, work, found = new_table(halves.shape[2]), new_workspace(), 0
    for index in range(len(halves)):
        found, complete[index] = _search_cusps(halves[index], drifts[index], step, table, work)
        for row in range(found):
            if abs(work.roots[row, H]) <= _MOST_H:
                counts[index] += step  # in an odd loop each has a mirror image
    return counts, complete, work.roots[:found]


class CuspEquation(NamedTuple):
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
    series = load_series(halves, step, table)
    domain = Domain(math.tau, step == 2, -_MOST_H, _MOST_H, math.ceil(0.6 * math.sqrt(series.moments[2])))
    outcome = search(cusp_equation(series, drift), domain, work.stack[0, :0], ALL_TIMES, work)
    return outcome.found, outcome.doubt_h == -math.inf


@implements(expand, CuspEquation)
def _expand(equation: CuspEquation, points: Vectors, radius: float) -> Expansion:
    series, drift, h = equation.series, vectors(*equation.drift), xyz(points)[H]
    wave, slope, bend = tangent(series, cells_of_octants(points)[0])
    a_prime, b_prime = a_of_octants(wave) + drift, b_of_octants(wave) - drift
    most_weight, bend_size = 1 + abs(h) + radius, norm(bend)
    # The local |a‴| + |b‴| is far below its global bound, which is needed only for the third-order term.
    curvature = (
        (a_of_octants(bend_size) + b_of_octants(bend_size))
        + rounding_scale(series, 2)
        + radius / 3 * series.moments[3]
    )
    return Expansion(
        a_prime + (1 + h) * b_prime,
        a_of_octants(slope),
        (1 + h) * b_of_octants(slope),
        b_prime,
        radius * radius * (0.5 * most_weight * curvature + series.moments[1]),
        most_weight * (rounding_scale(series, 0) + 1e-15),
        most_weight * (rounding_scale(series, 1) + 1e-15),
        spread(math.inf),
    )
