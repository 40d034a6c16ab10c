"""Tests that prove that a cell of the search holds no crossing.

A cell takes a chord of a and a chord of −b, and gives a range for each of their four ends.
At a crossing the two chords are equal, and span equal lengths of string. Each test tries eight
directions at once, one in each lane. Any direction gives a proof, so their rounding does no harm.
"""

from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import inline
from cosmicloops.compiled.lane_maths import cross, dot, norm, read, smaller
from cosmicloops.compiled.lanes import WIDTH, Lanes, Mask, Vectors, bits, constant, where
from cosmicloops.search.polygon.segment_tree import (
    EPSILON,
    FIRST,
    KNOT,
    MEAN,
    REST,
    SAG,
    TURN,
    Curve,
    Tree,
    displacement,
)

# A cell is stored as a row for each end: a run, the range within it, and 1 if it is in the next period.
# Only the run of a single segment is ever narrowed.
RUN, LOW, HIGH, LAPS, END_COLUMNS = 0, 1, 2, 3, 4
ENDS = 4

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


@inline
def _end(tree: Tree, cell: np.ndarray, index: int) -> End:
    runs, run = tree.runs, int(cell[index, RUN])
    return End(
        int(runs[run, FIRST]),
        cell[index, LOW],
        cell[index, HIGH],
        read(runs, run, MEAN),
        read(runs, run, SAG),
        runs[run, REST],
        runs[run, TURN],
    )


@inline
def chords_of(tree: Tree, curve: Curve, cell: np.ndarray, index: int) -> Chords:
    """Those from end `index` of the cell to the next."""
    corners, start, end = tree.corners, _end(tree, cell, index), _end(tree, cell, index + 1)
    start_knot, end_knot = corners[start.corner, KNOT], corners[end.corner, KNOT]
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
    )


@inline
def _radius(end: End) -> float:
    return (end.high - end.low) / 2


@inline
def _central(chords: Chords) -> tuple[Vectors, float]:
    start, end = chords.start, chords.end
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
def _chords_differ(a: Chords, b: Chords, n: Vectors, pivot: Vectors, blur: float) -> bool:
    play = (_play(a.start, n, pivot) + _play(a.end, n, pivot)) + (
        _play(b.start, n, pivot) + _play(b.end, n, pivot)
    )
    rest = a.start.rest + a.end.rest + b.start.rest + b.end.rest + a.error + b.error + blur
    return bits(abs(dot(n, residual(a, b, pivot))) > play + (norm(n) + _UNDERFLOW) * rest) != 0


@inline
def chords_differ(a: Chords, b: Chords, blur: float) -> bool:
    """Tries the normals to three tangents, which decide a regular linear system, and the residuals.

    `blur` is how far the error of the tangents can move the two chords.
    """
    pivot, first, second = opposite_faces(a.start.tangent, a.end.tangent, b.start.tangent, b.end.tangent)
    return _chords_differ(a, b, pick(0b00001111, cross(first, second), residual(a, b, pivot)), pivot, blur)


@inline
def coplanar_chords_differ(a: Chords, b: Chords, blur: float) -> bool:
    """Tries the normals to each pair of tangents, which a singular system needs."""
    p, q, r, s = a.start.tangent, a.end.tangent, b.start.tangent, b.end.tangent
    pivot, other = by_lane(p, q, r, s), pick(0b00001111, by_lane(q, r, s, p), by_lane(r, s, p, q))
    return _chords_differ(a, b, across(residual(a, b, pivot), other - pivot), pivot, blur)


@inline
def _least_along(chords: Chords, n: Vectors, size: Lanes) -> tuple[Lanes, Lanes]:
    """n·chord is at least slope × span + offset."""
    start, end = chords.start, chords.end
    slope = smaller(dot(n, start.tangent) - size * start.turn, dot(n, end.tangent) - size * end.turn)
    if chords.shortest <= 0:
        return slope, 0.0 * slope
    return slope, dot(n, chords.inner) - chords.shortest * slope - size * chords.error


@inline
def _exceeds(a: Chords, b: Chords, n: Vectors, shortest: float, longest: float, rounding: float) -> Mask:
    size = norm(n) + _UNDERFLOW
    (a_slope, a_offset), (b_slope, b_offset) = _least_along(a, n, size), _least_along(b, -1.0 * n, size)
    slope, offset = a_slope + b_slope - 2 * rounding * size, a_offset + b_offset
    return (slope * shortest + offset > 0) & (slope * longest + offset > 0)


@inline
def tangents_differ(a: Chords, b: Chords, shortest: float, longest: float, rounding: float) -> bool:
    """For short chords, with spans between these two. It divides out the trivial roots of no span."""
    p, q, r, s = a.start.tangent, a.end.tangent, b.start.tangent, b.end.tangent
    apart = (p + q) - (r + s)
    between = by_lane(apart, cross(q - p, s - r), across(apart, q - p), across(apart, s - r))
    n = pick(0b00001111, between, by_lane(p, q, r, s))
    either = _exceeds(a, b, n, shortest, longest, rounding) | _exceeds(b, a, n, shortest, longest, rounding)
    return bits(either) != 0
