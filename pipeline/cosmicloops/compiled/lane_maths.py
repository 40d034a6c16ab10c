"""Vector algebra and trigonometry on the SIMD types of `compiled/lanes.py`.

`Lanes` holds eight floats and `Vectors` holds eight 3-vectors. Each of the eight positions is a *lane*.
"""

import math

import numpy as np

from cosmicloops.compiled.jit import inline
from cosmicloops.compiled.lanes import (
    WIDTH,
    Lanes,
    Vectors,
    floor,
    lane,
    load_run,
    shuffle,
    spread,
    sqrt,
    vectors,
    where,
    xyz,
)

# This is (√5 − 1)/2. No other number has multiples that are spaced more evenly modulo 1.
GOLDEN = 0.6180339887498949
# π/2 is split into the sum of a head and a tail. The head has only 33 significant bits, so multiplying it by
# a small integer is exact.
_HALF_PI_HEAD = 1.5707963267341256
_HALF_PI_TAIL = 6.077100506506192e-11
# These are the Taylor coefficients of sin(x)/x and of cos(x) in powers of x², with the highest power first.
# On [−π/4, π/4], the first omitted term is below 1e-17.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, -1, -1))
_ROUGH_SKIPPED_TERMS = 3  # the number of highest powers that `rough_cos_sin` omits from each series

_swap_halves = shuffle(4, 5, 6, 7, 0, 1, 2, 3)
_swap_pairs = shuffle(2, 3, 0, 1, 6, 7, 4, 5)
_swap_neighbours = shuffle(1, 0, 3, 2, 5, 4, 7, 6)


@inline
def read(table: np.ndarray, row: int, column: int) -> Vectors:
    """Return the 3-vector table[row, column : column + 3], copied into every lane."""
    return vectors(table[row, column], table[row, column + 1], table[row, column + 2])


@inline
def read_lanes(table: np.ndarray, row: int, column: int) -> Lanes:
    """Return table[row : row + WIDTH, column] as Lanes. Each column of the table must be contiguous."""
    return load_run(table, column * len(table) + row)


@inline
def read_vectors(table: np.ndarray, row: int, column: int) -> Vectors:
    """Return table[row : row + WIDTH, column : column + 3] as Vectors. Each column must be contiguous."""
    x = read_lanes(table, row, column)
    y = read_lanes(table, row, column + 1)
    z = read_lanes(table, row, column + 2)
    return vectors(x, y, z)


@inline
def write(table: np.ndarray, row: int, column: int, value: Vectors) -> None:
    """Write the 3-vector in the first lane of `value` to table[row, column : column + 3]."""
    x, y, z = xyz(value)
    table[row, column] = lane(x, 0)
    table[row, column + 1] = lane(y, 0)
    table[row, column + 2] = lane(z, 0)


@inline
def dot(p: Vectors, q: Vectors) -> Lanes:
    x, y, z = xyz(p * q)
    return x + y + z


@inline
def norm(p: Vectors) -> Lanes:
    return sqrt(dot(p, p))


@inline
def cross(p: Vectors, q: Vectors) -> Vectors:
    px, py, pz = xyz(p)
    qx, qy, qz = xyz(q)
    return vectors(py * qz - pz * qy, pz * qx - px * qz, px * qy - py * qx)


@inline
def smaller(p: Lanes, q: Lanes) -> Lanes:
    return where(p < q, p, q)


@inline
def larger(p: Lanes, q: Lanes) -> Lanes:
    return where(p > q, p, q)


@inline
def largest_lane(value: Lanes) -> float:
    """Return the largest of the eight numbers itself, and not the index of its lane."""
    value = larger(value, _swap_halves(value))
    value = larger(value, _swap_pairs(value))
    value = larger(value, _swap_neighbours(value))
    return float(lane(value, 0))


@inline
def sum_of_lanes(value: Lanes) -> Lanes:
    """Sum the eight lanes, and return that sum in every lane. Vectors are summed component by component."""
    value = value + _swap_halves(value)
    value = value + _swap_pairs(value)
    return value + _swap_neighbours(value)


@inline
def largest_component(p: Vectors) -> Lanes:
    """Return the largest absolute value among the three components of each vector."""
    x, y, z = xyz(abs(p))
    return larger(x, larger(y, z))


@inline
def modulo(value: Lanes, period: float) -> Lanes:
    return value - period * floor(value * (1 / period))


@inline
def one_lane(p: Vectors, index: int) -> Vectors:
    """Copy the vector of one lane into every lane."""
    x, y, z = xyz(p)
    return vectors(lane(x, index), lane(y, index), lane(z, index))


@inline
def lowest_lane(value: Lanes) -> int:
    """Return the index of the lane that holds the smallest number."""
    best = 0
    for index in range(1, WIDTH):
        if lane(value, index) < lane(value, best):
            best = index
    return best


@inline
def cos_sin(angle: Lanes) -> tuple[Lanes, Lanes]:
    """Return the cosine and the sine to within 3e-16, for |angle| up to 1e6.

    When the sine is near zero, its relative error is small too.
    """
    quarter_turns = floor(angle * (2 / math.pi) + 0.5)
    remainder = angle - quarter_turns * _HALF_PI_HEAD - quarter_turns * _HALF_PI_TAIL
    square = remainder * remainder
    cos = spread(_COSINE[0])
    sin = spread(_SINE[0])
    for k in range(1, len(_SINE)):
        cos = cos * square + _COSINE[k]
        sin = sin * square + _SINE[k]
    sin = sin * remainder
    # Rotate the result by the quarter turns that were subtracted from the angle. One quarter turn takes
    # (cos, sin) to (−sin, cos), and two change the sign of both.
    is_odd = modulo(quarter_turns, 2.0) > 0.5
    sign = where(modulo(quarter_turns, 4.0) > 1.5, -1.0, 1.0)
    return sign * where(is_odd, -sin, cos), sign * where(is_odd, cos, sin)


@inline
def _cos_sin_from_half_angle(half_angle: Lanes, skipped: int) -> tuple[Lanes, Lanes]:
    """Return the cosine and the sine of 2 × `half_angle`, where `half_angle` must lie within ±π/2.

    The Taylor series are evaluated at `half_angle`, and the double-angle formulae are then applied. `skipped`
    is the number of highest-order terms to omit from each series.
    """
    square = half_angle * half_angle
    cos = spread(_COSINE[skipped])
    sin = spread(_SINE[skipped])
    for k in range(skipped + 1, len(_SINE)):
        cos = cos * square + _COSINE[k]
        sin = sin * square + _SINE[k]
    sin = sin * half_angle
    return add_angles(cos, sin, cos, sin)


@inline
def rough_cos_sin(angle: Lanes) -> tuple[Lanes, Lanes]:
    """Return the cosine and the sine to within 1e-6, for half the work of `cos_sin`."""
    # Subtract the nearest whole number of turns from the angle, and halve what is left.
    half_angle = 0.5 * angle - math.pi * floor(angle * (1 / math.tau) + 0.5)
    return _cos_sin_from_half_angle(half_angle, _ROUGH_SKIPPED_TERMS)


@inline
def cos_sin_of_turns(turns: Lanes) -> tuple[Lanes, Lanes]:
    """Return the cosine and the sine of 2π × `turns`, to within 2e-12.

    When the sine is near zero, its relative error is small too.
    """
    half_angle = math.pi * (turns - floor(turns + 0.5))
    return _cos_sin_from_half_angle(half_angle, 0)  # No term is skipped.


@inline
def add_angles(cos: Lanes, sin: Lanes, cos_step: Lanes, sin_step: Lanes) -> tuple[Lanes, Lanes]:
    """Return the cosine and the sine of the sum of two angles, given the cosine and the sine of each."""
    return cos * cos_step - sin * sin_step, sin * cos_step + cos * sin_step
