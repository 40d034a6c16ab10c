"""A cell of the search for meetings, how it is split, and the test that it is empty.

Two loops meet where the sum of a point on each of the first one's halves equals that of the second's. So
there are four *ends*, each on a curve of its own, and a cell gives a range of s for each.
"""

import math
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import inline
from cosmicloops.compiled.lane_maths import cross, dot, larger, norm, read, smaller, write
from cosmicloops.compiled.lanes import WIDTH, Lanes, Vectors, bits, lane, load, spread, sqrt, store, vectors
from cosmicloops.search.meetings.null_curves import (
    ARITHMETIC,
    NullCurve,
    arc_count,
    kink,
    on_arc,
    point_error,
)
from cosmicloops.search.polygon.empty_cells import across, by_lane, opposite_faces, pick

# A cell has a row for each end. The range runs from LOW to HIGH, within the arcs from FIRST up to but not
# including LAST. LOW_POINT and HIGH_POINT are the curve's points at the two limits. PROPER_SQUARED bounds the
# squared proper time between those points, BULGE bounds the curve's distance from its chord, and ERROR bounds
# the rounding error of a point.
LOW = 0
HIGH = 1
FIRST = 2
LAST = 3
LOW_POINT = 4
HIGH_POINT = 7
PROPER_SQUARED = 10
BULGE = 11
ERROR = 12
RANGE_COLUMNS = 2 * WIDTH  # The rows are padded, so that a cell can be copied as whole lanes.


class Pair(NamedTuple):
    """The halves of two loops, in the order a, b, a, b, and how far each strays from a straight line."""

    curves: tuple[NullCurve, NullCurve, NullCurve, NullCurve]
    radii: tuple[float, float, float, float]
    margin: float  # the margin of a graze


@inline
def sign_of(end: int) -> float:
    """Return the sign of an end in the equation, which is the first loop's point minus the second loop's."""
    return 1.0 if end < 2 else -1.0


@inline
def width(cell: np.ndarray, end: int) -> float:
    return float(cell[end, HIGH] - cell[end, LOW])


@inline
def centre(cell: np.ndarray, end: int) -> float:
    return float(cell[end, LOW] + cell[end, HIGH]) / 2


@inline
def is_one_arc(cell: np.ndarray, end: int) -> bool:
    return bool(cell[end, LAST] - cell[end, FIRST] == 1)


@inline
def set_arcs(pair: Pair, cell: np.ndarray, end: int, first: int, last: int) -> None:
    """Set the range of one end to the whole of the arcs from `first` up to but not including `last`."""
    cell[end, FIRST] = first
    cell[end, LAST] = last
    cell[end, LOW], low_point = kink(pair.curves[end], first)
    cell[end, HIGH], high_point = kink(pair.curves[end], last)
    write(cell, end, LOW_POINT, low_point)
    write(cell, end, HIGH_POINT, high_point)
    _bound(pair.curves[end], pair.radii[end], cell, end)


@inline
def _bound(curve: NullCurve, radius: float, cell: np.ndarray, end: int) -> None:
    """Fill in the columns PROPER_SQUARED, BULGE and ERROR for one end.

    Each arc is laid out from the computed end of the arc before, so each arc adds its own error.
    """
    arcs = cell[end, LAST] - cell[end, FIRST]
    size = width(cell, end)
    furthest = max(abs(cell[end, LOW]), abs(cell[end, HIGH]))
    error = (arcs + 1) * point_error(curve, furthest)
    chord = max(0.0, lane(norm(_chord(cell, end)), 0) - error)
    light = curve.waves.speed * (size + error)
    cell[end, PROPER_SQUARED] = max(0.0, (light - chord) * (light + chord))
    cell[end, BULGE] = min(2 * radius, curve.waves.bend * size * size / 8) if arcs == 1 else 2 * radius
    cell[end, ERROR] = error


@inline
def split(pair: Pair, earlier: np.ndarray, later: np.ndarray, end: int, s: float) -> None:
    """Split the range of one end of the cell in `later`, and leave the two parts in `earlier` and `later`.

    A range of several laps is cut after a whole lap, and a range of several arcs is cut at a kink. Only a
    range within one arc is cut at `s`.
    """
    for row in range(4 * RANGE_COLUMNS // WIDTH):
        store(earlier, row, load(later, row))
    curve = pair.curves[end]
    first = int(later[end, FIRST])
    last = int(later[end, LAST])
    if last - first > 1:
        laps = (last - first) // arc_count(curve)
        middle = first + laps // 2 * arc_count(curve) if laps > 1 else (first + last) // 2
        earlier[end, LAST] = later[end, FIRST] = middle
        s, point = kink(curve, middle)
    else:
        point = on_arc(curve, first, s)[0]
    earlier[end, HIGH] = later[end, LOW] = s
    write(earlier, end, HIGH_POINT, point)
    write(later, end, LOW_POINT, point)
    _bound(curve, pair.radii[end], earlier, end)
    _bound(curve, pair.radii[end], later, end)


@inline
def thickness(cell: np.ndarray, end: int) -> float:
    """Estimate how far the curve of one end may be from its chord."""
    return min(0.5 * math.sqrt(cell[end, PROPER_SQUARED]), float(cell[end, BULGE]))


@inline
def times(cell: np.ndarray) -> tuple[float, float]:
    """Return the first and the last time at which both loops are in the cell."""
    first = max(cell[0, LOW] + cell[1, LOW], cell[2, LOW] + cell[3, LOW]) / 2
    last = min(cell[0, HIGH] + cell[1, HIGH], cell[2, HIGH] + cell[3, HIGH]) / 2
    return first, last


@inline
def _chord(cell: np.ndarray, end: int) -> Vectors:
    return read(cell, end, HIGH_POINT) - read(cell, end, LOW_POINT)


@inline
def mean_velocities(cell: np.ndarray) -> tuple[Vectors, Vectors, Vectors, Vectors]:
    return _mean_velocity(cell, 0), _mean_velocity(cell, 1), _mean_velocity(cell, 2), _mean_velocity(cell, 3)


@inline
def _mean_velocity(cell: np.ndarray, end: int) -> Vectors:
    return _chord(cell, end) * (1 / (width(cell, end) + cell[end, ERROR]))


@inline
def central_gap(cell: np.ndarray) -> tuple[float, Vectors]:
    """Return how the two sides of the equation differ in time and in space, at the middles of the chords."""
    lag = 0.0
    gap = vectors(0.0, 0.0, 0.0)
    for end in range(4):
        lag += sign_of(end) * centre(cell, end)
        gap += 0.5 * sign_of(end) * (read(cell, end, LOW_POINT) + read(cell, end, HIGH_POINT))
    return lag, gap


@inline
def _separates(cell: np.ndarray, speed: float, n0: Lanes, n: Vectors) -> bool:
    """Return whether, in any lane, the function n0·t + n·r keeps the two sides of the equation apart.

    The proof is valid for any n0 and n.
    """
    squared = dot(n, n)
    size = sqrt(squared) + abs(n0)
    lorentz_squared = larger(squared * (1 + ARITHMETIC) - n0 * n0 * (1 / speed**2), spread(0.0))
    play = spread(1e-150)  # A vector shorter than this may have a computed length of 0.
    for end in range(4):
        along = abs(n0 * width(cell, end) + dot(n, _chord(cell, end)))
        # The curve stays in the diamond between the light cones of its two limits, and also near its chord.
        in_diamond = sqrt(along * along + lorentz_squared * cell[end, PROPER_SQUARED])
        play += smaller(0.5 * in_diamond, 0.5 * along + size * cell[end, BULGE]) + size * cell[end, ERROR]
    lag, gap = central_gap(cell)
    return bits(abs(n0 * lag + dot(n, gap)) > play) != 0


@inline
def holds_no_meeting(cell: np.ndarray, speed: float, is_fine: bool) -> bool:
    """Return whether the cell is proved empty.

    The directions tried are the normals to any three chords, and the gap itself. If the cell `is_fine`, with
    each range on one arc, normals to pairs of chords are tried too.
    """
    p, q, r, s = mean_velocities(cell)
    lag, gap = central_gap(cell)
    pivot, first, second = opposite_faces(p, q, r, s)
    n = pick(0b00001111, cross(first, second), gap - lag * pivot)
    if _separates(cell, speed, -dot(n, pivot), n):
        return True
    if not is_fine:
        return False
    pivot = by_lane(p, q, r, s)
    other = pick(0b00001111, by_lane(q, r, s, p), by_lane(r, s, p, q))
    n = across(gap - lag * pivot, other - pivot)
    return _separates(cell, speed, -dot(n, pivot), n)


@inline
def holds_no_common_place(cell: np.ndarray, speed: float, motion: Vectors) -> bool:
    """Return whether the loops are proved to be apart in the cell, whatever their two times may be.

    Their places are compared in a frame that moves with the velocity `motion`.
    """
    p, q, r, s = mean_velocities(cell)
    each = by_lane(p, q, r, s) - motion
    lag, gap = central_gap(cell)
    other = pick(0b00001111, by_lane(q, r, s, p), by_lane(r, s, p, q)) - motion
    n = cross(each, other)
    if _separates(cell, speed, -dot(n, motion), n):
        return True
    n = pick(0b00001111, across(gap - lag * motion, each), gap - lag * motion)
    return _separates(cell, speed, -dot(n, motion), n)
