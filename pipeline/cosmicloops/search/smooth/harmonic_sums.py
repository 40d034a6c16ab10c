"""The sums over harmonics that the crossing and cusp equations need, evaluated for both halves at once.

The search splits a cube in (x, y, h) into eight *octants*, and evaluates an equation at their centres. The
contribution of the half a depends only on (x, h), and that of the half b only on (y, h), so each half is
needed at only four distinct points. These fill the eight SIMD lanes (see compiled/lanes.py): lanes 0–3 belong
to a, and lanes 4–7 to b.
"""

from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import allocating, inline
from cosmicloops.compiled.lane_maths import add_angles, cos_sin, dot
from cosmicloops.compiled.lanes import (
    WIDTH,
    Lanes,
    Vectors,
    constant,
    lane,
    load,
    new_rows,
    shuffle,
    sqrt,
    store,
    vectors,
    where,
    xyz,
)

# A term of harmonic n has a rounding error of at most ROUNDING × n × its size. docs/explanation/proofs.md
# derives the number.
ROUNDING = 4e-15
UNIT_ROUNDOFF = 2.0**-53  # the greatest relative error of one operation in double precision
# Each term has seven rows in `Series.table`: three for its cos vector Aₙ, three for its sin vector Bₙ, and
# then one for its amplitude αₙ.
_ROWS = 7
_AMPLITUDE = 6

_half_of_lane = constant(0, 0, 0, 0, 1, 1, 1, 1)
# Bits 0, 1 and 2 of an octant's number give its side in x, y and h. So octants 0, 1, 4 and 5 have the four
# distinct (x, h), and octants 0, 2, 4 and 6 have the four distinct (y, h).
_distinct_octants = shuffle(0, 1, 4, 5, 0, 2, 4, 6)
# These two functions take the values at the four points of each half, and return the value of a, or of b, for
# each of the eight octants.
a_of_octants = shuffle(0, 1, 0, 1, 2, 3, 2, 3)
b_of_octants = shuffle(4, 4, 5, 5, 6, 6, 7, 7)


class Series(NamedTuple):
    """The Fourier series of both halves of one loop.

    Term k, for k < `terms`, is the harmonic n = 1 + step·k. The `step` is 2 for an odd loop, and otherwise 1.

    Harmonic n adds the vector Aₙ cos(nu) + Bₙ sin(nu) to the tangent a′(u), and likewise for b′. The
    *amplitude* αₙ is the greatest length of that vector, and moments[j] is Σ nʲαₙ over both halves.
    """

    table: np.ndarray
    terms: int
    step: int
    moments: tuple[float, float, float, float]


@allocating
def new_table(terms: int) -> np.ndarray:
    """Allocate the table that `load_series` needs for a loop with this many terms."""
    return new_rows(_ROWS * terms)


@inline
def by_half(for_a: Lanes, for_b: Lanes) -> Lanes:
    """Return `for_a` in the lanes of a, and `for_b` in the lanes of b."""
    return where(_half_of_lane() < 0.5, for_a, for_b)


@inline
def distinct_half_points(points: Vectors) -> tuple[Lanes, Lanes]:
    """Return the four distinct (x, h) and the four distinct (y, h) among the centres of eight octants.

    The first result holds x in the lanes of a, and y in the lanes of b. The second holds the matching h.
    """
    x, y, h = xyz(_distinct_octants(points))
    return by_half(x, y), h


@inline
def load_series(halves: np.ndarray, step: int, table: np.ndarray) -> Series:
    """Copy one loop's Fourier vectors into `table`, and return its Series.

    `halves` is one item of `LoopBatch.series`, and has the axes (half, term, cos or sin, spatial axis).
    """
    terms = halves.shape[1]
    zeroth = first = second = third = 0.0
    for term in range(terms):
        for cos_or_sin in range(2):
            for axis in range(3):
                pair = by_half(halves[0, term, cos_or_sin, axis], halves[1, term, cos_or_sin, axis])
                store(table, _ROWS * term + 3 * cos_or_sin + axis, pair)
        cos_vector, sin_vector = fourier_vectors(table, term)
        # The term traces out an ellipse, and its squared length is mean + skew·cos(2nu) + mixed·sin(2nu). The
        # amplitude is the semi-major axis, which is rounded up by the last factor.
        mean = (dot(cos_vector, cos_vector) + dot(sin_vector, sin_vector)) / 2
        skew = (dot(cos_vector, cos_vector) - dot(sin_vector, sin_vector)) / 2
        mixed = dot(cos_vector, sin_vector)
        semi_major_axis = sqrt(mean + sqrt(skew * skew + mixed * mixed)) * (1 + 1e-12)
        store(table, _ROWS * term + _AMPLITUDE, semi_major_axis)
        n = 1.0 + step * term
        size = lane(semi_major_axis, 0) + lane(semi_major_axis, WIDTH - 1)  # αₙ of a plus αₙ of b
        zeroth = zeroth + size
        first = first + n * size
        second = second + n**2 * size
        third = third + n**3 * size
    return Series(table, terms, step, (zeroth, first, second, third))


@inline
def fourier_vectors(table: np.ndarray, term: int) -> tuple[Vectors, Vectors]:
    """Return the cos vector and the sin vector of one term, with each half in its own lanes."""
    row = _ROWS * term
    return (
        vectors(load(table, row), load(table, row + 1), load(table, row + 2)),
        vectors(load(table, row + 3), load(table, row + 4), load(table, row + 5)),
    )


@inline
def vectors_of_half(series: Series, half: int, term: int) -> tuple[Vectors, Vectors]:
    """Return the cos vector and the sin vector of one term of a (half 0) or b (half 1), in every lane."""
    table = series.table
    row = _ROWS * term
    column = half * (WIDTH - 1)  # The first lane belongs to a, and the last to b.
    return (
        vectors(table[row, column], table[row + 1, column], table[row + 2, column]),
        vectors(table[row + 3, column], table[row + 4, column], table[row + 5, column]),
    )


@inline
def amplitude(series: Series, term: int) -> Lanes:
    """Return αₙ for one term, with each half in its own lanes."""
    return load(series.table, _ROWS * term + _AMPLITUDE)


@inline
def start_recurrence(angle: Lanes, step: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return the cosine and the sine of `angle`, followed by the cosine and the sine of `step` × `angle`.

    These start the recurrence for cos(n × angle) and sin(n × angle). The first pair is the value at n = 1,
    and `add_angles` uses the second pair to advance that value from each term to the next.
    """
    cos, sin = cos_sin(angle)
    cos_step, sin_step = add_angles(cos, sin, cos, sin) if step == 2 else (cos, sin)
    return cos, sin, cos_step, sin_step


@inline
def half_chord(series: Series, middle: Lanes, h: Lanes) -> tuple[Vectors, Vectors, Vectors]:
    """Return half the chord from x − h to x + h, without the drift, and its derivatives in x and in h.

    Here x is `middle`, and the drift is the constant term of a′. The half chord is
    [a(x + h) − a(x − h)]/2 = Σ sin(nh)/n · (Aₙ cos nx + Bₙ sin nx), and likewise for b.
    """
    cos_x, sin_x, cos_x_step, sin_x_step = start_recurrence(middle, series.step)
    cos_h, sin_h, cos_h_step, sin_h_step = start_recurrence(h, series.step)
    value = d_middle = d_h = vectors(0.0, 0.0, 0.0)
    for term in range(series.terms):
        cos_vector, sin_vector = fourier_vectors(series.table, term)
        wave = cos_vector * cos_x + sin_vector * sin_x
        n = 1.0 + series.step * term
        value += wave * (sin_h * (1 / n))
        d_middle += (sin_vector * cos_x - cos_vector * sin_x) * sin_h
        d_h += wave * cos_h
        cos_x, sin_x = add_angles(cos_x, sin_x, cos_x_step, sin_x_step)
        cos_h, sin_h = add_angles(cos_h, sin_h, cos_h_step, sin_h_step)
    return value, d_middle, d_h


@inline
def tangent(series: Series, angle: Lanes) -> tuple[Vectors, Vectors, Vectors]:
    """Return a′, a″ and a‴ in the lanes of a, and the same for b in the lanes of b.

    The constant term of each tangent, which is the drift, is left out.
    """
    cos_u, sin_u, cos_step, sin_step = start_recurrence(angle, series.step)
    value = second_derivative = third_derivative = vectors(0.0, 0.0, 0.0)
    for term in range(series.terms):
        cos_vector, sin_vector = fourier_vectors(series.table, term)
        n = 1.0 + series.step * term
        wave = cos_vector * cos_u + sin_vector * sin_u
        value = value + wave
        third_derivative = third_derivative - wave * (n * n)
        second_derivative = second_derivative + sin_vector * (n * cos_u) - cos_vector * (n * sin_u)
        cos_u, sin_u = add_angles(cos_u, sin_u, cos_step, sin_step)
    return value, second_derivative, third_derivative


@inline
def rounding_scale(series: Series, order: int) -> float:
    """Bound the rounding error of a sum over both halves whose terms are at most n**order × αₙ."""
    error_of_adding = series.terms * UNIT_ROUNDOFF * series.moments[order]
    error_of_terms = ROUNDING * series.moments[order + 1]
    return error_of_terms + error_of_adding
