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
# Each term has seven rows in the table: three for its cos vector, three for its sin vector, and then αₙ.
_ROWS = 7
_AMPLITUDE = 6

_half_of_lane = constant(0, 0, 0, 0, 1, 1, 1, 1)
_distinct_octants = shuffle(0, 1, 4, 5, 0, 2, 4, 6)
# These two functions take the values at the four points of each half, and return the value of a, or of b, for
# each of the eight octants.
a_of_octants = shuffle(0, 1, 0, 1, 2, 3, 2, 3)
b_of_octants = shuffle(4, 4, 5, 5, 6, 6, 7, 7)


class Series(NamedTuple):
    """The Fourier series of both halves of one loop.

    Term k, for k < `terms`, is the harmonic n = 1 + step·k. `step` is 2 for an odd loop, and otherwise 1. The
    amplitude αₙ is the largest value of |Aₙ cos nu + Bₙ sin nu|, and moments[j] is Σ nʲαₙ over both halves.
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
        for part in range(2):
            for axis in range(3):
                pair = by_half(halves[0, term, part, axis], halves[1, term, part, axis])
                store(table, _ROWS * term + 3 * part + axis, pair)
        cos, sin = fourier_vectors(table, term)
        # αₙ is the semi-major axis of the ellipse that the term traces out. It is rounded up.
        mean = (dot(cos, cos) + dot(sin, sin)) / 2
        skew = (dot(cos, cos) - dot(sin, sin)) / 2
        mixed = dot(cos, sin)
        semi_major_axis = sqrt(mean + sqrt(skew * skew + mixed * mixed)) * (1 + 1e-12)
        store(table, _ROWS * term + _AMPLITUDE, semi_major_axis)
        n = 1.0 + step * term
        size = lane(semi_major_axis, 0) + lane(semi_major_axis, WIDTH - 1)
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
    column = half * (WIDTH - 1)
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
    and the angle-addition formulae with the second pair advance it from each term to the next.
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
        cos, sin = fourier_vectors(series.table, term)
        wave = cos * cos_x + sin * sin_x
        value += wave * (sin_h * (1 / (1.0 + series.step * term)))
        d_middle += (sin * cos_x - cos * sin_x) * sin_h
        d_h += wave * cos_h
        cos_x, sin_x = add_angles(cos_x, sin_x, cos_x_step, sin_x_step)
        cos_h, sin_h = add_angles(cos_h, sin_h, cos_h_step, sin_h_step)
    return value, d_middle, d_h


@inline
def tangent(series: Series, angle: Lanes) -> tuple[Vectors, Vectors, Vectors]:
    """Return a′ without its constant term (the drift), a″ and a‴. The lanes of b hold the same for b."""
    cos_u, sin_u, cos_step, sin_step = start_recurrence(angle, series.step)
    value = slope = bend = vectors(0.0, 0.0, 0.0)
    for term in range(series.terms):
        cos, sin = fourier_vectors(series.table, term)
        n = 1.0 + series.step * term
        wave = cos * cos_u + sin * sin_u
        value = value + wave
        bend = bend - wave * (n * n)
        slope = slope + sin * (n * cos_u) - cos * (n * sin_u)
        cos_u, sin_u = add_angles(cos_u, sin_u, cos_step, sin_step)
    return value, slope, bend


@inline
def rounding_scale(series: Series, order: int) -> float:
    """Bound the rounding error of a sum over both halves whose terms are at most n**order × αₙ."""
    summation = series.terms * 2.0**-53 * series.moments[order]
    return ROUNDING * series.moments[order + 1] + summation
