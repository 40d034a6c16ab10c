"""Tests that prove that a cell of the search for a polygon's crossings is empty.

At a crossing, a chord of a equals a chord of −b, and both chords have the same *span*, which is the length of
string between a chord's two ends. A *cell* gives a range for each of the four *ends*. Each range lies within
one *run* of consecutive segments (see segment_tree.py).

Each test projects the chords onto a direction n. The bounds hold for any n, so rounding errors in n do no
harm. The eight SIMD lanes (see compiled/lanes.py) hold either eight cells, each with its own direction, or
eight directions for one cell. docs/explanation/proofs.md gives the bounds, under "Polygons".

Throughout, p and q are the tangents at the two ends of the chord of a, and r and s are the tangents at the
two ends of the chord of −b.
"""

from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import inline
from cosmicloops.compiled.lane_maths import cross, dot, larger, norm, read, smaller
from cosmicloops.compiled.lanes import (
    WIDTH,
    Lanes,
    Mask,
    Vectors,
    bits,
    constant,
    floor,
    spread,
    vectors,
    where,
)
from cosmicloops.search.polygon.segment_tree import (
    EPSILON,
    FIRST,
    KNOT,
    MEAN,
    Curve,
    Tree,
    displacement,
)

# A cell in which each end lies within a single segment is stored as an array with a row for each end. RUN is
# the segment's row in the table of runs, and LOW and HIGH are the limits of the end's range. LAPS is 1 if the
# end is in the next period, and otherwise 0.
RUN = 0
LOW = 1
HIGH = 2
LAPS = 3
END_COLUMNS = 4
ENDS = 4
# The chord of a runs from end 0 to end 1, and the chord of −b from end 2 to end 3.
A_START = 0
B_START = 2

UNUSED_CORNER = 0  # This fills `End.corner` in the sieves, which never read it.
FIRST_FOUR_LANES = 0b00001111  # Bit i stands for lane i, as in `pick`.

_MARGIN = 1e-12  # The limits of a span are widened by this fraction, to cover their rounding errors.
_UNDERFLOW = 1e-150  # A vector shorter than this may have a computed length of 0.
_lane_numbers = constant(*range(WIDTH))


class End(NamedTuple):
    """The range of one end of a chord, with the shape of the run that contains the range.

    `tangent` is the run's mean tangent. segment_tree.py defines `sag`, `deviation` and `turn`.
    """

    corner: int  # the row of the run's first corner, in the table of corners
    low: float
    high: float
    tangent: Vectors
    sag: Vectors
    deviation: float
    turn: float


class Chords(NamedTuple):
    """The set of all chords that start in one range and end in another.

    `inner` is the chord from the top of the `start` range to the bottom of the `end` range. Its span is
    `shortest`, which is negative if the ranges overlap, and `longest` is the greatest span in the set.
    `error` bounds the rounding error of any sum along these chords.
    """

    start: End
    end: End
    inner: Vectors
    shortest: float
    longest: float
    error: float
    lap: float  # This is one period if the chords end in the period after they start, and otherwise 0.


@inline
def _end(tree: Tree, cell: np.ndarray, index: int) -> End:
    """Return one end of a single-segment cell. A straight segment has no sag, deviation or turn."""
    run = int(cell[index, RUN])
    corner = int(tree.runs.bends[run, FIRST])
    tangent = read(tree.runs.chords, run, MEAN)
    return End(corner, cell[index, LOW], cell[index, HIGH], tangent, vectors(0.0, 0.0, 0.0), 0.0, 0.0)


@inline
def chords_of(tree: Tree, curve: Curve, cell: np.ndarray, index: int) -> Chords:
    """Return the chords from end `index` of the cell to the next end. `index` is A_START or B_START."""
    corners = tree.corners
    start = _end(tree, cell, index)
    end = _end(tree, cell, index + 1)
    start_knot = corners[start.corner, KNOT]
    end_knot = corners[end.corner, KNOT]
    lap = cell[index + 1, LAPS] * curve.period
    # `between` joins the corners at which the two segments begin, by way of the period's end if need be.
    if lap:
        between = displacement(corners, start.corner, curve.last)
        between = between + displacement(corners, curve.first, end.corner)
    else:
        between = displacement(corners, start.corner, end.corner)
    inner = between + end.tangent * (end.low - end_knot) - start.tangent * (start.high - start_knot)
    shortest = (lap - start.high) + end.low
    longest = (lap - start.low) + end.high
    # The rounding error is proportional to the total length of string in the terms of the sum.
    summed_length = abs((lap - start_knot) + end_knot) + (start.high - start_knot) + (end.high - end_knot)
    return Chords(start, end, inner, shortest, longest, EPSILON * summed_length, lap)


@inline
def spans_of(a: Chords, b: Chords, h_low: float, length: float) -> tuple[Lanes, Lanes]:
    """Return the least and the greatest span that a wanted crossing of these chords can have.

    A crossing is wanted if its span is from 2 × `h_low` to half the loop's `length`.
    """
    shortest = larger(larger(spread(a.shortest), spread(b.shortest)), spread(2 * h_low))
    longest = smaller(smaller(spread(a.longest), spread(b.longest)), spread(length / 2))
    return shortest * (1 - _MARGIN), longest * (1 + _MARGIN)


@inline
def earliest_time(tree: Tree, a: Chords, b: Chords, lead: float) -> Lanes:
    """Return a lower bound on the time of a crossing of these chords, with times starting at −`lead`.

    At a crossing, v − u = 2t both where the chords start and where they end. The coordinate u is along a,
    and v is along b.
    """
    lap_difference = b.lap - a.lap
    period = tree.length / 2
    # Bound v − u first, and then convert the bounds to times since −`lead`.
    first = larger(spread(b.start.low - a.start.high), spread(b.end.low - a.end.high + lap_difference))
    last = smaller(spread(b.start.high - a.start.low), spread(b.end.high - a.end.low + lap_difference))
    first = first / 2 - 2 * tree.time_error + lead
    last = last / 2 + 2 * tree.time_error + lead
    period_start = period * floor(first * (1 / period))
    # If the range of times wraps round the end of the period, the only safe bound is the period's start.
    is_in_one_period = (last - period_start < period) & (first >= period_start)
    return where(is_in_one_period, first - period_start, 0.0) - lead


@inline
def _radius(end: End) -> float:
    """Return half the width of an end's range."""
    return (end.high - end.low) / 2


@inline
def _central(chords: Chords) -> tuple[Vectors, float]:
    """Return the chord between the middles of the two ranges, and the length of string that it spans."""
    start = chords.start
    end = chords.end
    chord = chords.inner + start.tangent * _radius(start) + end.tangent * _radius(end)
    chord = chord + 0.5 * (end.sag - start.sag)
    span = chords.shortest + _radius(start) + _radius(end)
    return chord, span


@inline
def residual(a: Chords, b: Chords, pivot: Vectors) -> Vectors:
    """Return the difference of the two central chords, minus `pivot` times the difference of their spans.

    A *central* chord joins the middles of its two ranges. At a crossing both differences vanish, so any
    vector may serve as the pivot.
    """
    a_chord, a_span = _central(a)
    b_chord, b_span = _central(b)
    return (a_chord - b_chord) - (a_span - b_span) * pivot


@inline
def by_lane(p: Vectors, q: Vectors, r: Vectors, s: Vectors) -> Vectors:
    """Return Vectors whose eight lanes hold p, q, r, s, p, q, r, s."""
    p_then_q = pick(0b01010101, p, q)
    r_then_s = pick(0b01010101, r, s)
    return pick(0b00110011, p_then_q, r_then_s)


@inline
def pick(lanes: int, chosen: Vectors, otherwise: Vectors) -> Vectors:
    """Return `chosen` in each lane i for which bit i of `lanes` is set, and `otherwise` in the rest."""
    mask = _lane_numbers() < 0  # false in every lane
    for index in range(WIDTH):
        if (lanes >> index) & 1:
            mask |= abs(_lane_numbers() - index) < 0.5  # true only in lane `index`
    return where(mask, chosen, otherwise)


@inline
def opposite_faces(p: Vectors, q: Vectors, r: Vectors, s: Vectors) -> tuple[Vectors, Vectors, Vectors]:
    """Return the face opposite each vertex of the tetrahedron pqrs, in the lanes of `by_lane`.

    A face is given as one of its vertices, the *pivot*, and the edges from the pivot to the other two.
    """
    pivot = by_lane(q, r, s, p)
    return pivot, by_lane(r, s, p, q) - pivot, by_lane(s, p, q, r) - pivot


@inline
def perpendicular_part(vector: Vectors, edge: Vectors) -> Vectors:
    """Return a positive multiple of the component of `vector` that is perpendicular to `edge`."""
    return cross(edge, cross(vector, edge))


@inline
def _variation(end: End, n: Vectors, pivot: Vectors) -> Lanes:
    """Bound the change in n · residual as one end moves over its range, leaving out the run's `deviation`."""
    return _radius(end) * abs(dot(n, end.tangent - pivot)) + 0.5 * abs(dot(n, end.sag))


@inline
def differ_along(a: Chords, b: Chords, n: Vectors, pivot: Vectors, tangent_slack: float) -> Mask:
    """Return the lanes in which the chords of a are proved to differ from the chords of b along n.

    `tangent_slack` bounds how far the uncertainty of the tangents can move the chords.
    """
    a_variation = _variation(a.start, n, pivot) + _variation(a.end, n, pivot)
    b_variation = _variation(b.start, n, pivot) + _variation(b.end, n, pivot)
    variation = a_variation + b_variation
    slack = (
        a.start.deviation
        + a.end.deviation
        + b.start.deviation
        + b.end.deviation
        + a.error
        + b.error
        + tangent_slack
    )
    return abs(dot(n, residual(a, b, pivot))) > variation + (norm(n) + _UNDERFLOW) * slack


@inline
def chords_differ(a: Chords, b: Chords, tangent_slack: float) -> bool:
    """Return whether the chords of a single-segment cell are proved to differ along any of eight directions.

    Four directions are the normals to the faces of the tetrahedron pqrs. These suffice whenever the cell's
    linear system is non-singular. The other four are the residuals, with each tangent in turn as the pivot.
    """
    pivot, first, second = opposite_faces(a.start.tangent, a.end.tangent, b.start.tangent, b.end.tangent)
    n = pick(FIRST_FOUR_LANES, cross(first, second), residual(a, b, pivot))
    return bits(differ_along(a, b, n, pivot, tangent_slack)) != 0


@inline
def coplanar_chords_differ(a: Chords, b: Chords, tangent_slack: float) -> bool:
    """Return whether the chords are proved to differ along a normal to an edge of the tetrahedron pqrs.

    These directions are needed when the cell's linear system is singular, because the tetrahedron is flat.
    """
    p = a.start.tangent
    q = a.end.tangent
    r = b.start.tangent
    s = b.end.tangent
    # Between them, the lanes of `pivot` and `other` hold the two vertices of each of the six edges.
    pivot = by_lane(p, q, r, s)
    other = pick(FIRST_FOUR_LANES, by_lane(q, r, s, p), by_lane(r, s, p, q))
    n = perpendicular_part(residual(a, b, pivot), other - pivot)
    return bits(differ_along(a, b, n, pivot, tangent_slack)) != 0


@inline
def _lower_bound_along(chords: Chords, n: Vectors, size: Lanes) -> tuple[Lanes, Lanes]:
    """Return a slope and an offset such that n·chord ≥ slope × span + offset for all these chords.

    `size` is a bound on the length of n.
    """
    start = chords.start
    end = chords.end
    slope = smaller(dot(n, start.tangent) - size * start.turn, dot(n, end.tangent) - size * end.turn)
    offset = dot(n, chords.inner) - chords.shortest * slope - size * chords.error
    # If the two ranges overlap, no string lies between them, and the slope alone gives the bound.
    return slope, where(spread(chords.shortest) <= 0, 0.0, offset)


@inline
def exceeds(a: Chords, b: Chords, n: Vectors, shortest: float, longest: float, rounding: float) -> Mask:
    """Return the lanes in which n · (chord of a − chord of b) > 0 for all pairs of chords with equal spans.

    Only spans from `shortest` to `longest` are considered. `rounding` bounds the error of a tangent.
    """
    size = norm(n) + _UNDERFLOW
    a_slope, a_offset = _lower_bound_along(a, n, size)
    b_slope, b_offset = _lower_bound_along(b, -1.0 * n, size)
    slope = a_slope + b_slope - 2 * rounding * size
    offset = a_offset + b_offset
    # The bound is linear in the span, so it is enough to test the two extremes.
    return (slope * shortest + offset > 0) & (slope * longest + offset > 0)


@inline
def tangents_differ(a: Chords, b: Chords, shortest: float, longest: float, rounding: float) -> bool:
    """Return whether short chords, with spans from `shortest` to `longest`, are proved to differ.

    Any two chords of zero span are trivially equal, so the other tests fail for very short chords. This test
    avoids those trivial roots by using a bound that is linear in the span.
    """
    p = a.start.tangent
    q = a.end.tangent
    r = b.start.tangent
    s = b.end.tangent
    difference = (p + q) - (r + s)
    # A short chord of a points roughly between p and q, and one of −b between r and s. Try four directions
    # that may separate the two pairs, and then the four tangents themselves.
    separating = by_lane(
        difference,
        cross(q - p, s - r),
        perpendicular_part(difference, q - p),
        perpendicular_part(difference, s - r),
    )
    n = pick(FIRST_FOUR_LANES, separating, by_lane(p, q, r, s))
    either = exceeds(a, b, n, shortest, longest, rounding) | exceeds(b, a, n, shortest, longest, rounding)
    return bits(either) != 0
