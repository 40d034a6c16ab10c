"""Tests that prove that a cell of the search holds no crossing.

A cell takes a chord of a and a chord of −b, and gives a range for each of their four ends.
At a crossing the two chords are equal, and span equal lengths of string. Each bound holds along any
direction, so the rounding of a direction does no harm. The lanes hold either eight cells, each with its own
direction, or eight directions for one cell.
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

# A cell of four single segments is stored as a row for each end: the segment's run, the range within it, and
# 1 if it is in the next period.
RUN = 0
LOW = 1
HIGH = 2
LAPS = 3
END_COLUMNS = 4
ENDS = 4

_MARGIN = 1e-12  # relative, on the limits of a span, to cover their rounding
_UNDERFLOW = 1e-150  # a vector shorter than this may have a computed length of 0
_lane_numbers = constant(*range(WIDTH))


class End(NamedTuple):
    corner: int
    low: float
    high: float
    tangent: Vectors
    sag: Vectors
    rest: float
    turn: float


class Chords(NamedTuple):
    """All the chords from one range to another.

    The `inner` one joins the near ends of the ranges, and spans `shortest`, which is negative if they
    overlap. `error` bounds the rounding of any sum along them.
    """

    start: End
    end: End
    inner: Vectors
    shortest: float
    longest: float
    error: float
    lap: float  # a period if the end is in the one after the start, and otherwise 0


@inline
def _end(tree: Tree, cell: np.ndarray, index: int) -> End:
    run = int(cell[index, RUN])
    corner = int(tree.runs.bends[run, FIRST])
    tangent = read(tree.runs.chords, run, MEAN)
    return End(corner, cell[index, LOW], cell[index, HIGH], tangent, vectors(0.0, 0.0, 0.0), 0.0, 0.0)


@inline
def chords_of(tree: Tree, curve: Curve, cell: np.ndarray, index: int) -> Chords:
    """Those from end `index` of the cell to the next."""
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
    return Chords(
        start,
        end,
        between + end.tangent * (end.low - end_knot) - start.tangent * (start.high - start_knot),
        (lap - start.high) + end.low,
        (lap - start.low) + end.high,
        EPSILON * (abs((lap - start_knot) + end_knot) + (start.high - start_knot) + (end.high - end_knot)),
        lap,
    )


@inline
def spans_of(a: Chords, b: Chords, h_low: float, length: float) -> tuple[Lanes, Lanes]:
    """Return the least and the greatest span that a wanted crossing of these chords can have."""
    shortest = larger(larger(spread(a.shortest), spread(b.shortest)), spread(2 * h_low))
    longest = smaller(smaller(spread(a.longest), spread(b.longest)), spread(length / 2))
    return shortest * (1 - _MARGIN), longest * (1 + _MARGIN)


@inline
def least_time(tree: Tree, a: Chords, b: Chords, lead: float) -> Lanes:
    """Bound the time of a crossing from below. The starts of the chords, and their ends, have v − u = 2t."""
    laps = b.lap - a.lap
    period = tree.length / 2
    first = larger(spread(b.start.low - a.start.high), spread(b.end.low - a.end.high + laps))
    last = smaller(spread(b.start.high - a.start.low), spread(b.end.high - a.end.low + laps))
    first = first / 2 - 2 * tree.slip + lead
    last = last / 2 + 2 * tree.slip + lead
    whole = period * floor(first * (1 / period))
    return where((last - whole < period) & (first >= whole), first - whole, 0.0) - lead


@inline
def _radius(end: End) -> float:
    return (end.high - end.low) / 2


@inline
def _central(chords: Chords) -> tuple[Vectors, float]:
    start = chords.start
    end = chords.end
    chord = chords.inner + start.tangent * _radius(start) + end.tangent * _radius(end)
    return chord + 0.5 * (end.sag - start.sag), chords.shortest + _radius(start) + _radius(end)


@inline
def residual(a: Chords, b: Chords, pivot: Vectors) -> Vectors:
    """The difference of the central chords, once a step along `pivot` has made their spans equal."""
    (a_chord, a_span), (b_chord, b_span) = _central(a), _central(b)
    return (a_chord - b_chord) - (a_span - b_span) * pivot


@inline
def by_lane(p: Vectors, q: Vectors, r: Vectors, s: Vectors) -> Vectors:
    """The four in order, twice."""
    return pick(0b00110011, pick(0b01010101, p, q), pick(0b01010101, r, s))


@inline
def pick(lanes: int, chosen: Vectors, otherwise: Vectors) -> Vectors:
    """`chosen` in the lanes whose bits are set."""
    mask = _lane_numbers() < 0
    for index in range(WIDTH):
        if lanes >> index & 1:
            mask |= abs(_lane_numbers() - index) < 0.5
    return where(mask, chosen, otherwise)


@inline
def opposite_faces(p: Vectors, q: Vectors, r: Vectors, s: Vectors) -> tuple[Vectors, Vectors, Vectors]:
    """For each of four tangents, by lane: one of the other three, and the edges from it to the rest."""
    pivot = by_lane(q, r, s, p)
    return pivot, by_lane(r, s, p, q) - pivot, by_lane(s, p, q, r) - pivot


@inline
def across(vector: Vectors, edge: Vectors) -> Vectors:
    """Along the part of `vector` that is at right angles to `edge`."""
    return cross(edge, cross(vector, edge))


@inline
def _play(end: End, n: Vectors, pivot: Vectors) -> Lanes:
    return _radius(end) * abs(dot(n, end.tangent - pivot)) + 0.5 * abs(dot(n, end.sag))


@inline
def differ_along(a: Chords, b: Chords, n: Vectors, pivot: Vectors, blur: float) -> Mask:
    """Say whether the chords differ along n. `blur` is how far the error of the tangents can move them."""
    play = (_play(a.start, n, pivot) + _play(a.end, n, pivot)) + (
        _play(b.start, n, pivot) + _play(b.end, n, pivot)
    )
    rest = a.start.rest + a.end.rest + b.start.rest + b.end.rest + a.error + b.error + blur
    return abs(dot(n, residual(a, b, pivot))) > play + (norm(n) + _UNDERFLOW) * rest


@inline
def chords_differ(a: Chords, b: Chords, blur: float) -> bool:
    """Tries the normals to three tangents, which decide a regular linear system, and the residuals."""
    pivot, first, second = opposite_faces(a.start.tangent, a.end.tangent, b.start.tangent, b.end.tangent)
    n = pick(0b00001111, cross(first, second), residual(a, b, pivot))
    return bits(differ_along(a, b, n, pivot, blur)) != 0


@inline
def coplanar_chords_differ(a: Chords, b: Chords, blur: float) -> bool:
    """Tries the normals to each pair of tangents, which a singular system needs."""
    p = a.start.tangent
    q = a.end.tangent
    r = b.start.tangent
    s = b.end.tangent
    pivot = by_lane(p, q, r, s)
    other = pick(0b00001111, by_lane(q, r, s, p), by_lane(r, s, p, q))
    return bits(differ_along(a, b, across(residual(a, b, pivot), other - pivot), pivot, blur)) != 0


@inline
def _least_along(chords: Chords, n: Vectors, size: Lanes) -> tuple[Lanes, Lanes]:
    """n·chord is at least slope × span + offset."""
    start = chords.start
    end = chords.end
    slope = smaller(dot(n, start.tangent) - size * start.turn, dot(n, end.tangent) - size * end.turn)
    offset = dot(n, chords.inner) - chords.shortest * slope - size * chords.error
    return slope, where(spread(chords.shortest) <= 0, 0.0, offset)


@inline
def exceeds(a: Chords, b: Chords, n: Vectors, shortest: float, longest: float, rounding: float) -> Mask:
    """Say whether every chord of a goes further along n than one of b, for spans between these two."""
    size = norm(n) + _UNDERFLOW
    (a_slope, a_offset), (b_slope, b_offset) = _least_along(a, n, size), _least_along(b, -1.0 * n, size)
    slope = a_slope + b_slope - 2 * rounding * size
    offset = a_offset + b_offset
    return (slope * shortest + offset > 0) & (slope * longest + offset > 0)


@inline
def tangents_differ(a: Chords, b: Chords, shortest: float, longest: float, rounding: float) -> bool:
    """For short chords, with spans between these two. It divides out the trivial roots of no span."""
    p = a.start.tangent
    q = a.end.tangent
    r = b.start.tangent
    s = b.end.tangent
    apart = (p + q) - (r + s)
    between = by_lane(apart, cross(q - p, s - r), across(apart, q - p), across(apart, s - r))
    n = pick(0b00001111, between, by_lane(p, q, r, s))
    either = exceeds(a, b, n, shortest, longest, rounding) | exceeds(b, a, n, shortest, longest, rounding)
    return bits(either) != 0
