"""The crossing equation of a smooth loop.

F(x, y, h) is the mean of a′ over [x − h, x + h] plus the mean of b′ over [y − h, y + h]. It vanishes when the
two points σ = (x + y)/2 ∓ h of the string meet, at the time t = (y − x)/2.

The file harmonic_sums.py defines αₙ, the amplitude of harmonic n. It also explains how the halves a and b
share the SIMD lanes, and what the *octants* of a cube are. The bounds are derived in
docs/explanation/proofs.md.
"""

import math
from typing import NamedTuple

from cosmicloops.compiled.jit import implements, inline
from cosmicloops.compiled.lane_maths import larger, smaller
from cosmicloops.compiled.lanes import Lanes, Vectors, spread, xyz
from cosmicloops.search.box_proofs import Expansion, expand
from cosmicloops.search.smooth.harmonic_sums import (
    Series,
    a_of_octants,
    amplitude,
    b_of_octants,
    distinct_half_points,
    half_chord,
    rounding_scale,
)


class SmoothEquation(NamedTuple):
    """The crossing equation with every harmonic, in the form that `expand` takes."""

    series: Series
    third_derivative: float  # a bound on the third derivatives of F, as `expand` defines it


@inline
def smooth_equation(series: Series) -> SmoothEquation:
    third_derivative = 4 / 3 * series.moments[3]  # (4/3) Σ n³αₙ
    return SmoothEquation(series, third_derivative)


@inline
def _mean_tangent(series: Series, middle: Lanes, h: Lanes) -> tuple[Vectors, Vectors, Vectors]:
    """Return each half's mean tangent over `middle` ± h, and its derivatives in `middle` and in h."""
    chord, d_middle, d_h = half_chord(series, middle, h)
    inverse_h = 1 / h
    mean = chord * inverse_h
    return mean, d_middle * inverse_h, (d_h - mean) * inverse_h


@inline
def _remainder(series: Series, h: Lanes, radius: float) -> Lanes:
    """Bound each half's Taylor remainder over a cube of half-width r = `radius`.

    The bound is r²/2 · Σ n²αₙ min(4/3, √5/(nh)), where h is taken at its least value in the cube.
    """
    curvature = spread(0.0)
    if radius > 0:
        least_h = larger(abs(h) - radius, spread(1e-100))  # This is kept positive, as it is a divisor.
        decay = math.sqrt(5) / least_h
        for term in range(series.terms):
            n = 1.0 + series.step * term
            curvature += n * amplitude(series, term) * smaller(spread(4 / 3 * n), decay)
    return 0.5 * radius * radius * curvature


@inline
def _expansion(
    series: Series, h: Lanes, value: Vectors, d_x: Vectors, d_y: Vectors, d_h: Vectors, remainder: Lanes
) -> Expansion:
    """Return an Expansion that holds these values, together with bounds on their rounding errors."""
    value_error = rounding_scale(series, 0)
    slope_error = rounding_scale(series, 1) + 2 * value_error / abs(h)
    clearance = spread(math.inf)  # F is smooth everywhere.
    return Expansion(value, d_x, d_y, d_h, remainder, spread(value_error), slope_error, clearance)


@implements(expand, SmoothEquation)
def _expand(equation: SmoothEquation, points: Vectors, radius: float) -> Expansion:
    middle, h = distinct_half_points(points)
    mean, d_middle, d_h = _mean_tangent(equation.series, middle, h)
    remainder = _remainder(equation.series, h, radius)
    _, _, octant_h = xyz(points)
    value = a_of_octants(mean) + b_of_octants(mean)
    d_x = a_of_octants(d_middle)
    d_y = b_of_octants(d_middle)
    total_d_h = a_of_octants(d_h) + b_of_octants(d_h)
    total_remainder = a_of_octants(remainder) + b_of_octants(remainder)
    return _expansion(equation.series, octant_h, value, d_x, d_y, total_d_h, total_remainder)
