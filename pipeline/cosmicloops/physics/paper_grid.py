"""The grid test of the Appendix of Siemens and Kibble (1994)."""

import math

import numpy as np

from cosmicloops.compiled.jit import entry, inline, kernel
from cosmicloops.compiled.lane_maths import cross, dot
from cosmicloops.compiled.lanes import WIDTH, Vectors, bits, load, vectors
from cosmicloops.loops.verdict import Verdict


def cutoff_steps(cutoffs: np.ndarray, points: int) -> np.ndarray:
    """Return each cutoff as the nearest whole number of steps of the grid."""
    return np.floor(cutoffs * points / (2 * np.pi) + 0.5).astype(np.int64)


@entry
def grid_verdicts(halves: np.ndarray, step: int, steps: np.ndarray, points: int) -> np.ndarray:
    """Return the grid's verdicts as an array indexed by [cutoff, loop].

    `halves` holds the loops' Fourier series, in which term k has the harmonic 1 + k × `step`. `steps` holds
    the cutoffs in steps of the grid, in ascending order. The number of `points` must be even.
    """
    verdicts = np.empty((len(steps), len(halves)), np.int8)
    circle = np.empty((2, points))
    for j in range(points):
        angle = 2 * math.pi * j / points
        circle[0, j] = math.cos(angle)
        circle[1, j] = math.sin(angle)
    tables = np.empty((2, 6, points))
    string = np.zeros((9, points + WIDTH))
    for index in range(len(halves)):
        for side in range(2):
            _tabulate(halves[index, side], step, circle, tables[side])
        widest = 0
        for time in range(points // 2):
            _string_at(tables, time, string)
            widest = _widest_hit(string, points, step == 2, steps, widest)
            if widest >= steps[-1]:
                break
        for cutoff in range(len(steps)):
            hit = widest >= steps[cutoff]
            verdicts[cutoff, index] = Verdict.INTERSECTING.value if hit else Verdict.STABLE.value
    return verdicts


@kernel
def _tabulate(half: np.ndarray, step: int, circle: np.ndarray, table: np.ndarray) -> None:
    """Fill rows 0–2 of `table` with one half on the grid, and rows 3–5 with its tangent.

    Both leave out the drift.
    """
    points = circle.shape[1]
    for j in range(points):
        for row in range(6):
            table[row, j] = 0.0
        for term in range(len(half)):
            n = 1 + step * term
            cos = circle[0, n * j % points]
            sin = circle[1, n * j % points]
            for axis in range(3):
                table[axis, j] += (half[term, 0, axis] * sin - half[term, 1, axis] * cos) / n
                table[3 + axis, j] += half[term, 0, axis] * cos + half[term, 1, axis] * sin


@kernel
def _string_at(tables: np.ndarray, time: int, string: np.ndarray) -> None:
    """Fill `string` with twice r, twice ∂r/∂σ and twice ∂r/∂t at every σ, in three rows each.

    The drift moves all points alike, so it is left out.
    """
    points = tables.shape[2]
    for axis in range(3):
        for j in range(points):
            u = j - time if j >= time else j - time + points
            v = j + time if j + time < points else j + time - points
            string[axis, j] = tables[0, axis, u] + tables[1, axis, v]
            string[3 + axis, j] = tables[0, 3 + axis, u] + tables[1, 3 + axis, v]
            string[6 + axis, j] = tables[1, 3 + axis, v] - tables[0, 3 + axis, u]


@inline
def _one(string: np.ndarray, row: int, j: int) -> Vectors:
    """Return the vector that starts in this row at point j, copied into every lane."""
    return vectors(string[row, j], string[row + 1, j], string[row + 2, j])


@inline
def _eight(string: np.ndarray, row: int, k: int) -> Vectors:
    """Return the vectors that start in this row at the eight points from k on, one in each lane."""
    return vectors(load(string[row, k:], 0), load(string[row + 1, k:], 0), load(string[row + 2, k:], 0))


@kernel
def _widest_hit(string: np.ndarray, points: int, symmetric: bool, steps: np.ndarray, widest: int) -> int:
    """Return the widest separation of any hit, in steps, or the earlier `widest` if that is greater.

    The scan stops at the first hit that reaches every cutoff.
    """
    half = points // 2
    least = steps[0]
    for j in range(half if symmetric else points):
        last = min(points, j + points - least + 1)
        if symmetric:
            in_first_half = _scan(string, points, j, j + least, half)
            in_second_half = _scan(string, points, j, j + half, last)
            widest = max(widest, in_first_half, in_second_half)
        else:
            widest = max(widest, _scan(string, points, j, j + least, last))
        if widest >= steps[-1]:
            break
    return widest


@inline
def _scan(string: np.ndarray, points: int, j: int, start: int, stop: int) -> int:
    """Return the widest separation of a hit between point j and any point k in a range, or 0 if none hits.

    For each k, this solves r′ⱼ Δσ − r′ₖ Δσ′ + (ṙⱼ − ṙₖ) Δt = rₖ − rⱼ by Cramer's rule. A *hit* has all three
    offsets within half a step.
    """
    position = _one(string, 0, j)
    tangent = _one(string, 3, j)
    velocity = _one(string, 6, j)
    widest = 0
    for k in range(start, stop, WIDTH):
        gap = _eight(string, 0, k) - position
        other = _eight(string, 3, k)
        closing = velocity - _eight(string, 6, k)
        normal = cross(other, closing)
        moment = cross(tangent, gap)
        limit = abs(dot(tangent, normal)) * (math.pi / points)
        hits = (
            (abs(dot(gap, normal)) < limit)
            & (abs(dot(moment, closing)) < limit)
            & (abs(dot(moment, other)) < limit)
        )
        if bits(hits):
            for index in range(min(WIDTH, stop - k)):
                if bits(hits) >> index & 1:
                    apart = k + index - j
                    widest = max(widest, min(apart, points - apart))
    return widest
