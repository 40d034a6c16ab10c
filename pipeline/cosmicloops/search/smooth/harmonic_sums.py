"""The sums over harmonics that every equation needs, for four points of each half at once.

Lanes 0–3 belong to a and lanes 4–7 to b. The two halves of a crossing equation depend on (x, h)
and on (y, h), so four points of each make up the eight octants of a box.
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

_side = constant(0, 0, 0, 0, 1, 1, 1, 1)
_octant_cells = shuffle(0, 1, 4, 5, 0, 2, 4, 6)
# Given values at the four points of each half, these return a's value, or b's, in each of the eight octants.
a_of_octants = shuffle(0, 1, 0, 1, 2, 3, 2, 3)
b_of_octants = shuffle(4, 4, 5, 5, 6, 6, 7, 7)


class Series(NamedTuple):
    """The Fourier series of both halves of one loop, whose terms are the harmonics n = 1 + step·term.

    The amplitude αₙ is the largest value of |Aₙ cos nu + Bₙ sin nu|, and moments[k] is Σ nᵏαₙ over both
    halves.
    """

    table: np.ndarray
    terms: int
    step: int
    moments: tuple[float, float, float, float]


@allocating
def new_table(terms: int) -> np.ndarray:
    """Return room for `load_series` to lay out a loop with this many terms."""
    return new_rows(_ROWS * terms)


@inline
def by_half(for_a: Lanes, for_b: Lanes) -> Lanes:
    """Return `for_a` in the lanes of a, and `for_b` in the lanes of b."""
    return where(_side() < 0.5, for_a, for_b)


@inline
def cells_of_octants(points: Vectors) -> tuple[Lanes, Lanes]:
    """Return the middles and the h of the four distinct (x, h) and the four distinct (y, h) of a box.

    `points` holds the box's eight octants. The middle is x in the lanes of a, and y in the lanes of b.
    """
    x, y, h = xyz(_octant_cells(points))
    return by_half(x, y), h


@inline
def load_series(halves: np.ndarray, step: int, table: np.ndarray) -> Series:
    """Lay out one loop of a LoopBatch in `table`, and return its Series."""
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
def first_and_stride(angle: Lanes, step: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return the cosine and the sine of `angle`, and then those of `step` × `angle`.

    The first pair belongs to the first harmonic, and adding the second angle leads from each term to the
    next.
    """
    cos, sin = cos_sin(angle)
    cos_step, sin_step = add_angles(cos, sin, cos, sin) if step == 2 else (cos, sin)
    return cos, sin, cos_step, sin_step


@inline
def half_chord(series: Series, middle: Lanes, h: Lanes) -> tuple[Vectors, Vectors, Vectors]:
    """Return half of the chord about x = `middle`, without the drift, and its derivatives in x and in h.

    Half of the chord is [a(x + h) − a(x − h)]/2 = Σ sin(nh)/n · (Aₙ cos nx + Bₙ sin nx), and likewise for b.
    """
    cos_x, sin_x, cos_x_step, sin_x_step = first_and_stride(middle, series.step)
    cos_h, sin_h, cos_h_step, sin_h_step = first_and_stride(h, series.step)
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
    """Return a′ without the drift, a″ and a‴. The lanes of b hold the same for b."""
    cos_u, sin_u, cos_step, sin_step = first_and_stride(angle, series.step)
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
