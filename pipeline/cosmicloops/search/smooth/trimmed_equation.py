"""The crossing equation F = 0 of crossing_equation.py, in the faster form that is used for verdicts.

This form leaves out the *tail*, which is the highest harmonics whose amplitudes αₙ are negligible, and adds
their size to its error bounds. It also bounds the Taylor remainder more tightly, by using the second
derivatives at the centre of each cube.

F is the sum A(x, h) + B(y, h), where A is the mean of a′ over x ± h and B is the mean of b′ over y ± h. A
*patch* is the Taylor expansion of A over a square in (x, h), or of B over a square in (y, h).

The bounds are derived in docs/explanation/proofs.md, under "The local remainder" and "Rounding errors".
"""

import math
from typing import NamedTuple

from cosmicloops.compiled.jit import implements, inline
from cosmicloops.compiled.lane_maths import add_angles, larger, norm, smaller
from cosmicloops.compiled.lanes import WIDTH, Lanes, Vectors, lane, spread, vectors, xyz
from cosmicloops.search.box_proofs import Expansion, expand
from cosmicloops.search.smooth.crossing_equation import smooth_equation
from cosmicloops.search.smooth.harmonic_sums import (
    Series,
    a_of_octants,
    amplitude,
    b_of_octants,
    distinct_half_points,
    fourier_vectors,
    rounding_scale,
    start_recurrence,
)


class TrimmedEquation(NamedTuple):
    """The crossing equation without its tail, in the form that `expand` takes."""

    series: Series  # `series.terms` leaves out the tail, but `series.moments` includes it.
    third_derivative: float  # a bound on the third derivatives of F, as `expand` defines it
    tail: tuple[float, float]  # Σ αₙ and Σ nαₙ over the terms left out


class HalfChord(NamedTuple):
    """C = [a(x + h) − a(x − h)]/2 and its derivatives. There is no `d_hh`, because it equals `d_xx`."""

    value: Vectors
    d_x: Vectors
    d_h: Vectors
    d_xx: Vectors
    d_xh: Vectors


class Patch(NamedTuple):
    """A = C/h and its derivatives at the centre of a square, with a bound on its quadratic term."""

    value: Vectors
    d_x: Vectors
    d_h: Vectors
    quadratic: Lanes


@inline
def trimmed_equation(series: Series, tolerance: float) -> TrimmedEquation:
    """Return the equation without as many of the highest harmonics as keep their Σ αₙ below `tolerance`."""
    terms = series.terms
    tail_sum = 0.0
    weighted_tail_sum = 0.0
    while terms > 1:
        amplitudes = amplitude(series, terms - 1)
        size = lane(amplitudes, 0) + lane(amplitudes, WIDTH - 1)  # αₙ of a plus αₙ of b
        if not tail_sum + size < tolerance:
            break
        terms -= 1
        tail_sum = tail_sum + size
        n = 1 + series.step * terms  # the harmonic that has just been dropped
        weighted_tail_sum = weighted_tail_sum + n * size
    head = Series(series.table, terms, series.step, series.moments)
    return TrimmedEquation(head, smooth_equation(series).third_derivative, (tail_sum, weighted_tail_sum))


@inline
def patch_of(chord: HalfChord, inverse_h: Lanes, radius: float) -> Patch:
    """Return the patch over a square of half-width `radius`, given the half chord at its centre."""
    value = chord.value * inverse_h
    d_x = chord.d_x * inverse_h
    d_h = (chord.d_h - value) * inverse_h
    # This is h × (|A_xx| + 2|A_xh| + |A_hh|), written in terms of the derivatives of C.
    second_derivatives = norm(chord.d_xx) + 2 * norm(chord.d_xh - d_x) + norm(chord.d_xx - 2 * d_h)
    quadratic = second_derivatives * (0.5 * radius * radius * abs(inverse_h))
    return Patch(value, d_x, d_h, quadratic)


@inline
def cubic_remainder(series: Series, h: Lanes, radius: float) -> Lanes:
    """Bound |F − its quadratic model| over a cube of half-width r = `radius`.

    The bound is r³/6 · min(2 Σ n³αₙ, (4/h) Σ n²αₙ + (12/h²) Σ nαₙ), where h is taken at its least value in
    the cube.
    """
    _, first_moment, second_moment, third_moment = series.moments
    least_h = larger(abs(h) - radius, spread(1e-100))  # This is kept positive, as it is a divisor.
    inverse_h = 1 / least_h
    bound_for_small_h = spread(2 * third_moment)
    bound_for_large_h = (4 * second_moment + 12 * first_moment * inverse_h) * inverse_h
    return radius**3 / 6 * smaller(bound_for_small_h, bound_for_large_h)


@inline
def _chord(series: Series, middle: Lanes, h: Lanes) -> HalfChord:
    """Return the half chord C and its derivatives, for both halves at once.

    `middle` holds x in the SIMD lanes of a, and y in the lanes of b (see harmonic_sums.py).
    """
    cos_x, sin_x, cos_x_step, sin_x_step = start_recurrence(middle, series.step)
    cos_h, sin_h, cos_h_step, sin_h_step = start_recurrence(h, series.step)
    value = d_x = d_h = d_xx = d_xh = vectors(0.0, 0.0, 0.0)
    for term in range(series.terms):
        cos_vector, sin_vector = fourier_vectors(series.table, term)
        n = 1.0 + series.step * term
        wave = cos_vector * cos_x + sin_vector * sin_x
        quadrature = sin_vector * cos_x - cos_vector * sin_x  # the wave, a quarter of a cycle later
        value += wave * (sin_h * (1 / n))
        d_x += quadrature * sin_h
        d_h += wave * cos_h
        d_xx -= wave * (n * sin_h)
        d_xh += quadrature * (n * cos_h)
        cos_x, sin_x = add_angles(cos_x, sin_x, cos_x_step, sin_x_step)
        cos_h, sin_h = add_angles(cos_h, sin_h, cos_h_step, sin_h_step)
    return HalfChord(value, d_x, d_h, d_xx, d_xh)


@implements(expand, TrimmedEquation)
def _expand(equation: TrimmedEquation, points: Vectors, radius: float) -> Expansion:
    series = equation.series
    middle, h = distinct_half_points(points)
    value, d_middle, d_h, quadratic = patch_of(_chord(series, middle, h), 1 / h, radius)
    _, _, octant_h = xyz(points)
    remainder = spread(0.0)
    rounding = rounding_scale(series, 0)
    slope_rounding = rounding_scale(series, 1)
    # Newton's method passes the constant 0 as the radius. The compiler then drops this branch, and with it
    # the sums of second derivatives in `_chord`.
    if radius > 0:
        ratio = radius / abs(octant_h)
        total_quadratic = a_of_octants(quadratic) + b_of_octants(quadratic)
        remainder = total_quadratic + cubic_remainder(series, octant_h, radius)
        # Allow for the rounding error of the quadratic term.
        remainder += ratio * (2 * radius * slope_rounding + 3 * ratio * rounding)
    tail_sum, weighted_tail_sum = equation.tail
    return Expansion(
        value=a_of_octants(value) + b_of_octants(value),
        d_x=a_of_octants(d_middle),
        d_y=b_of_octants(d_middle),
        d_h=a_of_octants(d_h) + b_of_octants(d_h),
        remainder=remainder,
        value_error=spread(rounding + tail_sum),
        slope_error=slope_rounding + weighted_tail_sum + 2 * rounding / abs(octant_h),
        clearance=spread(math.inf),  # F is smooth everywhere.
    )
