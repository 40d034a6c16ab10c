"""The grid test for crossings, from the Appendix of Siemens and Kibble (1994).

The test samples the string on a grid in σ and t, and linearises the crossing equation about each pair of
points. A pair is a *hit* if the linearised equation puts a crossing within half a grid step of it. The
kernels test eight pairs at once, one in each SIMD *lane*. They leave out the uniform motion of the whole
loop, which moves all points equally and so does not affect crossings.
"""

import math

import numpy as np

from cosmicloops.compiled.jit import entry, inline, kernel
from cosmicloops.compiled.lane_maths import cross, dot
from cosmicloops.compiled.lanes import WIDTH, Vectors, bits, load, vectors
from cosmicloops.loops.verdict import Verdict

# The array `string` has a column for each grid point, and holds three vectors. Each vector takes three rows,
# for x, y and z, and these constants give the first of them. The table of a half has only the first two
# vectors.
_POSITION = 0
_TANGENT = 3
_VELOCITY = 6
_TABLE_ROWS = 6
_STRING_ROWS = 9


def cutoff_steps(cutoffs: np.ndarray, points: int) -> np.ndarray:
    """Return each cutoff as the nearest whole number of steps of the grid."""
    return np.floor(cutoffs * points / (2 * np.pi) + 0.5).astype(np.int64)


@entry
def grid_verdicts(series: np.ndarray, harmonic_step: int, cutoffs: np.ndarray, points: int) -> np.ndarray:
    """Return the grid's verdicts as an array indexed by [cutoff, loop].

    `series` holds the loops' Fourier series, laid out as in a `LoopBatch`, and term k has the harmonic
    1 + k × `harmonic_step`. A `harmonic_step` of 2 means that the loops are odd. `cutoffs` holds the cutoffs
    in grid steps, in ascending order. The number of grid `points` must be even.
    """
    verdicts = np.empty((len(cutoffs), len(series)), np.int8)
    circle = np.empty((2, points))
    for j in range(points):
        angle = 2 * math.pi * j / points
        circle[0, j] = math.cos(angle)
        circle[1, j] = math.sin(angle)
    tables = np.empty((2, _TABLE_ROWS, points))  # one table for each half
    # The extra columns let `WIDTH` points be loaded at once, even from the last grid point.
    string = np.zeros((_STRING_ROWS, points + WIDTH))
    for index in range(len(series)):
        for half in range(2):
            _tabulate(series[index, half], harmonic_step, circle, tables[half])
        widest = 0
        for time in range(points // 2):  # A period is half the loop's length.
            _string_at(tables, time, string)
            widest = _widest_hit(string, points, harmonic_step == 2, cutoffs, widest)
            if widest >= cutoffs[-1]:
                break
        for cutoff_index in range(len(cutoffs)):
            hit = widest >= cutoffs[cutoff_index]
            verdicts[cutoff_index, index] = Verdict.INTERSECTING.value if hit else Verdict.STABLE.value
    return verdicts


@kernel
def _tabulate(half: np.ndarray, harmonic_step: int, circle: np.ndarray, table: np.ndarray) -> None:
    """Fill `table` with a half's position and tangent at each grid point.

    `half` is the Fourier series of a′ or b′, indexed by [term, cosine or sine, axis]. `circle` holds the
    cosine and the sine of each grid angle.
    """
    points = circle.shape[1]
    for j in range(points):
        for row in range(_TABLE_ROWS):
            table[row, j] = 0.0
        for term in range(len(half)):
            n = 1 + harmonic_step * term
            cos = circle[0, n * j % points]
            sin = circle[1, n * j % points]
            for axis in range(3):
                table[_POSITION + axis, j] += (half[term, 0, axis] * sin - half[term, 1, axis] * cos) / n
                table[_TANGENT + axis, j] += half[term, 0, axis] * cos + half[term, 1, axis] * sin


@kernel
def _string_at(tables: np.ndarray, time: int, string: np.ndarray) -> None:
    """Fill `string` with 2r, 2∂r/∂σ and 2∂r/∂t at every σ, in three rows each.

    `time` is in grid steps, and `tables` holds the result of `_tabulate` for a and then for b. The string is
    2r = a(u) + b(v), where u = σ − t and v = σ + t.
    """
    points = tables.shape[2]
    for axis in range(3):
        for j in range(points):
            u = j - time if j >= time else j - time + points
            v = j + time if j + time < points else j + time - points
            string[_POSITION + axis, j] = tables[0, _POSITION + axis, u] + tables[1, _POSITION + axis, v]
            string[_TANGENT + axis, j] = tables[0, _TANGENT + axis, u] + tables[1, _TANGENT + axis, v]
            string[_VELOCITY + axis, j] = tables[1, _TANGENT + axis, v] - tables[0, _TANGENT + axis, u]


@inline
def _broadcast_point(string: np.ndarray, row: int, j: int) -> Vectors:
    """Return the vector `string[row:row + 3, j]`, copied into every lane."""
    return vectors(string[row, j], string[row + 1, j], string[row + 2, j])


@inline
def _load_eight_points(string: np.ndarray, row: int, k: int) -> Vectors:
    """Return the eight vectors `string[row:row + 3, k:k + 8]`, one in each lane."""
    return vectors(load(string[row, k:], 0), load(string[row + 1, k:], 0), load(string[row + 2, k:], 0))


@kernel
def _widest_hit(string: np.ndarray, points: int, symmetric: bool, cutoffs: np.ndarray, widest: int) -> int:
    """Return the widest separation of any hit in grid steps, or the argument `widest` if that is greater.

    The scan stops at the first hit that reaches every cutoff. For a `symmetric` (odd) loop, only half of the
    pairs need testing, as the rest are their mirror images.
    """
    halfway = points // 2
    least_cutoff = cutoffs[0]
    for j in range(halfway if symmetric else points):
        # Point j is paired with the later points k that are at least `least_cutoff` from it, both ways round.
        stop = min(points, j + points - least_cutoff + 1)
        if symmetric:
            # A pair with k in [halfway, j + halfway) is skipped. Its mirror image, which is the pair
            # (k − halfway, j + halfway), has already been tested.
            widest_before_halfway = _scan(string, points, j, j + least_cutoff, halfway)
            widest_after_halfway = _scan(string, points, j, j + halfway, stop)
            widest = max(widest, widest_before_halfway, widest_after_halfway)
        else:
            widest = max(widest, _scan(string, points, j, j + least_cutoff, stop))
        if widest >= cutoffs[-1]:
            break
    return widest


@inline
def _scan(string: np.ndarray, points: int, j: int, start: int, stop: int) -> int:
    """Return the widest separation of a hit between point j and a point k in [start, stop), or 0 if none.

    For each k, the linearised equation is r′ⱼ Δσⱼ − r′ₖ Δσₖ + (ṙⱼ − ṙₖ) Δt = rₖ − rⱼ, where r′ is ∂r/∂σ and ṙ
    is ∂r/∂t. The pair is a hit if all three offsets Δσⱼ, Δσₖ and Δt are within half a grid step.
    """
    position = _broadcast_point(string, _POSITION, j)
    tangent = _broadcast_point(string, _TANGENT, j)
    velocity = _broadcast_point(string, _VELOCITY, j)
    widest = 0
    for k in range(start, stop, WIDTH):
        gap = _load_eight_points(string, _POSITION, k) - position
        other_tangent = _load_eight_points(string, _TANGENT, k)
        relative_velocity = velocity - _load_eight_points(string, _VELOCITY, k)
        normal = cross(other_tangent, relative_velocity)
        tangent_cross_gap = cross(tangent, gap)
        # By Cramer's rule, each offset is ± a triple product over the determinant. The three products below
        # are those of Δσⱼ, Δσₖ and Δt. Each is compared with |determinant| × half a step, to avoid dividing.
        determinant = dot(tangent, normal)
        limit = abs(determinant) * (math.pi / points)
        hits = (
            (abs(dot(gap, normal)) < limit)
            & (abs(dot(tangent_cross_gap, relative_velocity)) < limit)
            & (abs(dot(tangent_cross_gap, other_tangent)) < limit)
        )
        if bits(hits):
            for index in range(min(WIDTH, stop - k)):  # Any later lanes hold points beyond the range.
                if bits(hits) >> index & 1:
                    separation = k + index - j
                    widest = max(widest, min(separation, points - separation))
    return widest
