"""Tests that prove that a cell of the search holds no crossing.

A cell takes a chord of a and a chord of −b, and gives a range for each of their four ends.
At a crossing the two chords are equal, and span equal lengths of string. Each bound holds along any
direction, so the rounding of a direction does no harm. The lanes hold either eight cells, each with its own
direction, or eight directions for one cell.

Throughout, p and q are the tangents at the two ends of a's chord, and r and s are those of the other chord.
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

# A cell of four single segments has a row for each end. The columns are the segment's run, the two limits of
# the range within the segment, and LAPS, which is 1 if the end is in the next period and otherwise 0.
RUN = 0
LOW = 1
HIGH = 2
LAPS = 3
END_COLUMNS = 4
ENDS = 4

_MARGIN = 1e-12  # The limits of a span are widened by this share, to cover their rounding.
_UNDERFLOW = 1e-150  # A vector shorter than this may have a computed length of 0.
_lane_numbers = constant(*range(WIDTH))


class End(NamedTuple):
    """The range of one end of a chord, with the shape of the run that holds it (see segment_tree.py)."""

    corner: int
    low: float
    high: float
    tangent: Vectors
    sag: Vectors
    rest: float
    turn: float


class Chords(NamedTuple):
    """All the chords from one range to another.

    `inner` is the chord that joins the near ends of the ranges. It spans the length `shortest`, which is
    negative if the ranges overlap. `error` bounds the rounding of any sum along these chords.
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
    """Return one end of a cell of four single segments. A single segment has no sag, rest or turn."""
    run = int(cell[index, RUN])
    corner = int(tree.runs.bends[run, FIRST])
    tangent = read(tree.runs.chords, run, MEAN)
    return End(corner, cell[index, LOW], cell[index, HIGH], tangent, vectors(0.0, 0.0, 0.0), 0.0, 0.0)


@inline
def chords_of(tree: Tree, curve: Curve, cell: np.ndarray, index: int) -> Chords:
    """Return the chords from end `index` of the cell to the next end. `index` is 0 for a, and 2 for b."""
    corners = tree.corners
    start = _end(tree, cell, index)
    end = _end(tree, cell, index + 1)
    start_knot = corners[start.corner, KNOT]
    end_knot = corners[end.corner, KNOT]
    lap = cell[index + 1, LAPS] * curve.period
    if lap:
        between = displacement(corners, start.corner, curve.last)
        between = between + displacement(corners, curve.first, end.corner)
    else:
        between = displacement(corners, start.corner, end.corner)
    inner = between + end.tangent * (end.low - end_knot) - start.tangent * (start.high - start_knot)
    shortest = (lap - start.high) + end.low
    longest = (lap - start.low) + end.high
    summed_length = abs((lap - start_knot) + end_knot) + (start.high - start_knot) + (end.high - end_knot)
    return Chords(start, end, inner, shortest, longest, EPSILON * summed_length, lap)


@inline
def spans_of(a: Chords, b: Chords, h_low: float, length: float) -> tuple[Lanes, Lanes]:
    """Return the least and the greatest span that a wanted crossing of these chords can have."""
    shortest = larger(larger(spread(a.shortest), spread(b.shortest)), spread(2 * h_low))
    longest = smaller(smaller(spread(a.longest), spread(b.longest)), spread(length / 2))
    return shortest * (1 - _MARGIN), longest * (1 + _MARGIN)


@inline
def least_time(tree: Tree, a: Chords, b: Chords, lead: float) -> Lanes:
    """Return a lower bound on the time of a crossing of these chords.

    At a crossing, v − u = 2t both at the starts of the chords and at their ends.
    """
    laps = b.lap - a.lap
    period = tree.length / 2
    first = larger(spread(b.start.low - a.start.high), spread(b.end.low - a.end.high + laps))
    last = smaller(spread(b.start.high - a.start.low), spread(b.end.high - a.end.low + laps))
    first = first / 2 - 2 * tree.slip + lead
    last = last / 2 + 2 * tree.slip + lead
    whole = period * floor(first * (1 / period))
    is_in_one_period = (last - whole < period) & (first >= whole)
    return where(is_in_one_period, first - whole, 0.0) - lead


@inline
def _radius(end: End) -> float:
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
    """Return the difference of the central chords, once a step along `pivot` has made their spans equal."""
    a_chord, a_span = _central(a)
    b_chord, b_span = _central(b)
    return (a_chord - b_chord) - (a_span - b_span) * pivot


@inline
def by_lane(p: Vectors, q: Vectors, r: Vectors, s: Vectors) -> Vectors:
    """Return Vectors whose eight lanes hold p, q, r, s, p, q, r, s."""
    return pick(0b00110011, pick(0b01010101, p, q), pick(0b01010101, r, s))


@inline
def pick(lanes: int, chosen: Vectors, otherwise: Vectors) -> Vectors:
    """Return `chosen` in each lane i for which bit i of `lanes` is set, and `otherwise` in the rest."""
    mask = _lane_numbers() < 0  # false in every lane
    for index in range(WIDTH):
        if lanes >> index & 1:
            mask |= abs(_lane_numbers() - index) < 0.5
    return where(mask, chosen, otherwise)


@inline
def opposite_faces(p: Vectors, q: Vectors, r: Vectors, s: Vectors) -> tuple[Vectors, Vectors, Vectors]:
    """Return the face opposite each vertex of the tetrahedron pqrs, in the lanes of `by_lane`.

    A face is given as one of its vertices, the *pivot*, and the edges from the pivot to the other two.
    """
    pivot = by_lane(q, r, s, p)
    return pivot, by_lane(r, s, p, q) - pivot, by_lane(s, p, q, r) - pivot


@inline
def across(vector: Vectors, edge: Vectors) -> Vectors:
    """Return a vector along the part of `vector` that is at right angles to `edge`."""
    return cross(edge, cross(vector, edge))


@inline
def _play(end: End, n: Vectors, pivot: Vectors) -> Lanes:
    """Bound how far n · residual changes as one end moves over its range, apart from the end's rest."""
    return _radius(end) * abs(dot(n, end.tangent - pivot)) + 0.5 * abs(dot(n, end.sag))


@inline
def differ_along(a: Chords, b: Chords, n: Vectors, pivot: Vectors, blur: float) -> Mask:
    """Return the lanes in which the chords of a are proved to differ from those of b along n.

    `blur` is how far the error of the tangents can move the chords.
    """
    a_play = _play(a.start, n, pivot) + _play(a.end, n, pivot)
    b_play = _play(b.start, n, pivot) + _play(b.end, n, pivot)
    play = a_play + b_play
    rest = a.start.rest + a.end.rest + b.start.rest + b.end.rest + a.error + b.error + blur
    return abs(dot(n, residual(a, b, pivot))) > play + (norm(n) + _UNDERFLOW) * rest


@inline
def chords_differ(a: Chords, b: Chords, blur: float) -> bool:
    """Return whether the chords are proved to differ along any of eight directions.

    Four are the normals to the planes through three tangents, which decide any regular linear system. The
    other four are the residuals.
    """
    pivot, first, second = opposite_faces(a.start.tangent, a.end.tangent, b.start.tangent, b.end.tangent)
    n = pick(0b00001111, cross(first, second), residual(a, b, pivot))
    return bits(differ_along(a, b, n, pivot, blur)) != 0


@inline
def coplanar_chords_differ(a: Chords, b: Chords, blur: float) -> bool:
    """Return whether the chords are proved to differ along a normal to the line through two tangents.

    These directions are needed when the linear system is singular.
    """
    p = a.start.tangent
    q = a.end.tangent
    r = b.start.tangent
    s = b.end.tangent
    pivot = by_lane(p, q, r, s)
    other = pick(0b00001111, by_lane(q, r, s, p), by_lane(r, s, p, q))
    n = across(residual(a, b, pivot), other - pivot)
    return bits(differ_along(a, b, n, pivot, blur)) != 0


@inline
def _least_along(chords: Chords, n: Vectors, size: Lanes) -> tuple[Lanes, Lanes]:
    """Return a slope and an offset such that n·chord ≥ slope × span + offset for all these chords.

    `size` is the length of n.
    """
    start = chords.start
    end = chords.end
    slope = smaller(dot(n, start.tangent) - size * start.turn, dot(n, end.tangent) - size * end.turn)
    offset = dot(n, chords.inner) - chords.shortest * slope - size * chords.error
    return slope, where(spread(chords.shortest) <= 0, 0.0, offset)


@inline
def exceeds(a: Chords, b: Chords, n: Vectors, shortest: float, longest: float, rounding: float) -> Mask:
    """Return the lanes in which each chord of a goes further along n than any chord of b with the same span.

    Only spans from `shortest` to `longest` are considered.
    """
    size = norm(n) + _UNDERFLOW
    a_slope, a_offset = _least_along(a, n, size)
    b_slope, b_offset = _least_along(b, -1.0 * n, size)
    slope = a_slope + b_slope - 2 * rounding * size
    offset = a_offset + b_offset
    return (slope * shortest + offset > 0) & (slope * longest + offset > 0)


@inline
def tangents_differ(a: Chords, b: Chords, shortest: float, longest: float, rounding: float) -> bool:
    """Return whether short chords, with spans from `shortest` to `longest`, are proved to differ.

    This test divides out the trivial roots, at which both chords have no span.
    """
    p = a.start.tangent
    q = a.end.tangent
    r = b.start.tangent
    s = b.end.tangent
    apart = (p + q) - (r + s)
    between = by_lane(apart, cross(q - p, s - r), across(apart, q - p), across(apart, s - r))
    n = pick(0b00001111, between, by_lane(p, q, r, s))
    either = exceeds(a, b, n, shortest, longest, rounding) | exceeds(b, a, n, shortest, longest, rounding)
    return bits(either) != 0
