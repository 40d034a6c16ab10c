"""The cells of the search for meetings: their layout, how they are split, and the tests that they are empty.

Each half of a loop is a curve (s, c(s)) in spacetime, made of smooth *arcs* that meet at kinks (see
null_curves.py). Two loops meet where the sum of a point on each half of the first loop equals the same sum
for the second loop. The unknowns are therefore four values of s, called the *ends*: ends 0 and 1 are on the
first loop's a and b, and ends 2 and 3 are on the second loop's. A *cell* gives a range of s for each end.

The tests try eight directions at once, one in each SIMD lane (see compiled/lanes.py).
docs/explanation/rejoining.md derives their bounds.
"""

import math
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import inline
from cosmicloops.compiled.lane_maths import cross, dot, larger, norm, read, smaller, write
from cosmicloops.compiled.lanes import WIDTH, Lanes, Vectors, bits, lane, load, spread, sqrt, store, vectors
from cosmicloops.search.meetings.null_curves import (
    SUM_ROUNDING,
    NullCurve,
    arc_count,
    kink,
    on_arc,
    point_error,
)
from cosmicloops.search.polygon.empty_cells import (
    FIRST_FOUR_LANES,
    by_lane,
    opposite_faces,
    perpendicular_part,
    pick,
)

# A cell is an array with a row for each end, and these columns:
# - LOW and HIGH are the limits of the range of s.
# - The range lies within the arcs from FIRST up to but not including LAST.
# - LOW_POINT and HIGH_POINT are the curve's points at the two limits. The range's *chord* joins them.
#   Each point takes three columns.
# - PROPER_SQUARED bounds the squared proper time between those two points.
# - BULGE bounds the curve's distance from the chord.
# - ERROR bounds the rounding error of a point.
LOW = 0
HIGH = 1
FIRST = 2
LAST = 3
LOW_POINT = 4
HIGH_POINT = 7
PROPER_SQUARED = 10
BULGE = 11
ERROR = 12
RANGE_COLUMNS = 2 * WIDTH  # The rows are padded, so that a cell can be copied in whole SIMD vectors.
_LOADS_PER_CELL = 4 * RANGE_COLUMNS // WIDTH  # Each `load` or `store` moves WIDTH numbers.


class Pair(NamedTuple):
    """The halves of two loops, in the order a, b, a, b.

    `radii` bounds how far each half strays from uniform motion along a straight line.
    """

    curves: tuple[NullCurve, NullCurve, NullCurve, NullCurve]
    radii: tuple[float, float, float, float]
    margin: float  # the margin of a graze (see search/twin_kinks.py)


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
    _update_bounds(pair.curves[end], pair.radii[end], cell, end)


@inline
def _update_bounds(curve: NullCurve, radius: float, cell: np.ndarray, end: int) -> None:
    """Fill in the columns PROPER_SQUARED, BULGE and ERROR for one end. `radius` is its entry in `Pair.radii`.

    Each arc's position is computed from the position of the previous arc, so the rounding error grows with
    the number of arcs in the range.
    """
    n_arcs = cell[end, LAST] - cell[end, FIRST]
    span = width(cell, end)
    largest_s = max(abs(cell[end, LOW]), abs(cell[end, HIGH]))
    error = (n_arcs + 1) * point_error(curve, largest_s)
    # Shorten the chord and lengthen the path of light by the error, so that the proper time is an upper
    # bound.
    chord_length = max(0.0, lane(norm(_chord(cell, end)), 0) - error)
    light_distance = curve.waves.speed * (span + error)
    cell[end, PROPER_SQUARED] = max(0.0, (light_distance - chord_length) * (light_distance + chord_length))
    # The curve and its chord are both within `radius` of one uniform motion. With no kink in the range, the
    # bound on |c″| limits the bulge too.
    cell[end, BULGE] = min(2 * radius, curve.waves.bend * span * span / 8) if n_arcs == 1 else 2 * radius
    cell[end, ERROR] = error


@inline
def split(pair: Pair, earlier: np.ndarray, later: np.ndarray, end: int, s: float) -> None:
    """Split a cell in two by cutting the range of one end.

    The array `later` holds the whole cell at first. It is left with the part above the cut, and the part
    below the cut is written to `earlier`.

    A range that covers several laps (periods of s) is cut after a whole number of laps, and any other range
    of several arcs is cut at a kink. `s` is used as the cutting point only if the range lies within one arc.
    """
    for block in range(_LOADS_PER_CELL):
        store(earlier, block, load(later, block))
    curve = pair.curves[end]
    first = int(later[end, FIRST])
    last = int(later[end, LAST])
    if last - first > 1:
        laps = (last - first) // arc_count(curve)
        middle = first + (laps // 2) * arc_count(curve) if laps > 1 else (first + last) // 2
        earlier[end, LAST] = later[end, FIRST] = middle
        s, point = kink(curve, middle)
    else:
        point = on_arc(curve, first, s)[0]
    earlier[end, HIGH] = later[end, LOW] = s
    write(earlier, end, HIGH_POINT, point)
    write(later, end, LOW_POINT, point)
    _update_bounds(curve, pair.radii[end], earlier, end)
    _update_bounds(curve, pair.radii[end], later, end)


@inline
def thickness(cell: np.ndarray, end: int) -> float:
    """Estimate how far the curve of one end may be from its chord."""
    # In the chord's rest frame, a curve no faster than light strays from it by at most half the proper time.
    return min(0.5 * math.sqrt(cell[end, PROPER_SQUARED]), float(cell[end, BULGE]))


@inline
def times(cell: np.ndarray) -> tuple[float, float]:
    """Return the first and last times that the cell allows for both loops, with first > last if none.

    A loop's time is the mean of the values of s at its two ends.
    """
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
    """Return the velocity along one end's chord. Adding ERROR keeps the divisor above 0."""
    return _chord(cell, end) * (1 / (width(cell, end) + cell[end, ERROR]))


@inline
def central_gap(cell: np.ndarray) -> tuple[float, Vectors]:
    """Return the difference between the two sides of the equation, at the midpoints of the four chords.

    The result is the time component (the *lag*) and the spatial component (the *gap*).
    """
    lag = 0.0
    gap = vectors(0.0, 0.0, 0.0)
    for end in range(4):
        lag += sign_of(end) * centre(cell, end)
        gap += 0.5 * sign_of(end) * (read(cell, end, LOW_POINT) + read(cell, end, HIGH_POINT))
    return lag, gap


@inline
def _separates(cell: np.ndarray, speed: float, n0: Lanes, n: Vectors) -> bool:
    """Return whether, in any lane, the linear function n0·t + n·r is proved to differ between the two loops.

    Here (t, r) is a point of spacetime. If the function differs, the cell holds no meeting. The proof is
    valid for any n0 and n. `speed` is a bound on |c′|.
    """
    n_squared = dot(n, n)
    n_size = sqrt(n_squared) + abs(n0)
    # This is an upper bound on max(0, |n|² − n0²), the squared Lorentz norm of a spacelike (n0, n).
    lorentz_squared = larger(n_squared * (1 + SUM_ROUNDING) - n0 * n0 * (1 / speed**2), spread(0.0))
    # `variation` bounds how far the function can move from its central value within the cell. It starts above
    # 0 because the computed length of a vector shorter than 1e-150 may underflow to 0.
    variation = spread(1e-150)
    for end in range(4):
        along_chord = abs(n0 * width(cell, end) + dot(n, _chord(cell, end)))
        # The curve moves at the speed of light, so it stays in the *diamond* where the future light cone of
        # its first point overlaps the past light cone of its last. It also stays within BULGE of its chord.
        # Use whichever bound is smaller.
        across_diamond = sqrt(along_chord * along_chord + lorentz_squared * cell[end, PROPER_SQUARED])
        end_variation = smaller(0.5 * across_diamond, 0.5 * along_chord + n_size * cell[end, BULGE])
        variation += end_variation + n_size * cell[end, ERROR]
    lag, gap = central_gap(cell)
    return bits(abs(n0 * lag + dot(n, gap)) > variation) != 0


@inline
def holds_no_meeting(cell: np.ndarray, speed: float, is_smooth: bool) -> bool:
    """Return whether the cell is proved to hold no meeting.

    The directions tried are the normals to any three of the four chords, and the gap between the two sides of
    the equation. If each range lies on a single arc (`is_smooth`), normals to pairs of chords are tried too.
    """
    v0, v1, v2, v3 = mean_velocities(cell)
    lag, gap = central_gap(cell)
    # In each lane, `pivot` is the velocity of one chord. Taking n0 = −n·pivot makes the function constant
    # along that chord.
    pivot, first_edge, second_edge = opposite_faces(v0, v1, v2, v3)
    n = pick(FIRST_FOUR_LANES, cross(first_edge, second_edge), gap - lag * pivot)
    if _separates(cell, speed, -dot(n, pivot), n):
        return True
    if not is_smooth:
        return False
    # Between them, the lanes of `pivot` and `other` hold every pair of the four velocities.
    pivot = by_lane(v0, v1, v2, v3)
    other = pick(FIRST_FOUR_LANES, by_lane(v1, v2, v3, v0), by_lane(v2, v3, v0, v1))
    n = perpendicular_part(gap - lag * pivot, other - pivot)
    return _separates(cell, speed, -dot(n, pivot), n)


@inline
def holds_no_common_place(cell: np.ndarray, speed: float, motion: Vectors) -> bool:
    """Return whether it is proved that the loops share no position in the cell, even at different times.

    The positions are compared in a frame that moves with the velocity `motion`. In that frame, the
    directions tried are the normals to pairs of chords, the part of the gap that is normal to each chord, and
    the gap itself.
    """
    v0, v1, v2, v3 = mean_velocities(cell)
    relative = by_lane(v0, v1, v2, v3) - motion
    lag, gap = central_gap(cell)
    other = pick(FIRST_FOUR_LANES, by_lane(v1, v2, v3, v0), by_lane(v2, v3, v0, v1)) - motion
    n = cross(relative, other)
    if _separates(cell, speed, -dot(n, motion), n):
        return True
    n = pick(FIRST_FOUR_LANES, perpendicular_part(gap - lag * motion, relative), gap - lag * motion)
    return _separates(cell, speed, -dot(n, motion), n)
