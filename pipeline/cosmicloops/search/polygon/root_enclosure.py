"""Proving one root near a cell of four single segments, even if it lies on a kink."""

import math
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import inline, kernel
from cosmicloops.compiled.lane_maths import cross, dot, larger, norm, read
from cosmicloops.compiled.lanes import Lanes, Vectors, bits, constant, lane, spread, where
from cosmicloops.search.polygon.empty_cells import (
    END_COLUMNS,
    ENDS,
    HIGH,
    LOW,
    Chords,
    by_lane,
    chords_of,
    opposite_faces,
    residual,
)
from cosmicloops.search.polygon.segment_tree import EPSILON, KNOT, TANGENT, Curve, Tree

# A root is stored as a cell of no width, with two more columns: each end's error, and the distance within
# which there is no other root.
END_ERROR = END_COLUMNS
ALONE = END_COLUMNS + 1
ROOT_COLUMNS = END_COLUMNS + 2

_MOST_SYSTEMS = 20_000  # A box may hold at most this many choices of four segments.
_GROWTHS = 6  # The proof gives up after trying this many sizes of box.
# The sign with which each end enters the difference of the two chords, in the lanes of `by_lane`.
_signs = constant(-1, 1, 1, -1, -1, 1, 1, -1)


class Nearby(NamedTuple):
    """The `number` segments from corner `first` on, which cover at least `room` on each side of a point."""

    curve: Curve
    first: int
    number: int
    room: float


class Cramer(NamedTuple):
    """The solution of one linear system by Cramer's rule, with one end in each lane.

    The sign of the `determinant` depends on the lane. If the determinant may be 0, then it and both bounds
    are NaN.
    """

    step: Lanes  # Newton's step
    most_step: Lanes  # a bound on the size of the exact step
    sensitivity: Lanes  # a bound on the length of the end's row of the inverse matrix
    determinant: Lanes


@inline
def _solve(a: Chords, b: Chords, p: Vectors, q: Vectors, r: Vectors, s: Vectors) -> Cramer:
    """Solve for the moves of the four ends, along the tangents p, q, r and s, that make the chords equal."""
    pivot, first, second = opposite_faces(p, q, r, s)
    n = cross(first, second)
    edge = by_lane(p, q, r, s) - pivot
    value = residual(a, b, pivot)
    n_error = EPSILON * norm(first) * norm(second) + 1e-100  # The last term covers underflow.
    determinant = dot(n, edge)
    least = abs(determinant) - n_error * (norm(edge) + EPSILON)
    least = where(least > 0, least, math.nan)
    sensitivity = (norm(n) + n_error) / least
    step = -1.0 * _signs() * dot(n, value) / determinant
    most_step = (abs(dot(n, value)) + n_error * norm(value)) / least + sensitivity * (a.error + b.error)
    determinant_or_nan = determinant + 0.0 * least  # This is NaN wherever `least` is.
    return Cramer(step, most_step, sensitivity, determinant_or_nan)


@kernel
def _nearby(corners: np.ndarray, curve: Curve, corner: int, point: float, reach: float) -> Nearby:
    """Return the segments within `reach` of a point, which lies in the segment that begins at `corner`.

    The count stops as soon as it exceeds `_MOST_SYSTEMS`.
    """
    first = corner
    last = corner
    number = 1
    below = point - corners[corner, KNOT]
    above = corners[corner + 1, KNOT] - point
    while below < reach and number <= _MOST_SYSTEMS:
        first = first - 1 if first > curve.first else curve.last - 1
        below += corners[first + 1, KNOT] - corners[first, KNOT]
        number += 1
    while above < reach and number <= _MOST_SYSTEMS:
        last = last + 1 if last + 1 < curve.last else curve.first
        above += corners[last + 1, KNOT] - corners[last, KNOT]
        number += 1
    return Nearby(curve, first, number, min(below, above))


@inline
def _tangent(corners: np.ndarray, nearby: Nearby, choice: int) -> tuple[Vectors, int]:
    """Return the tangent of the nearby segment that `choice` names, and what remains of `choice`.

    `choice` has one digit for each end. Its lowest digit, in base `nearby.number`, names this end's segment.
    """
    curve = nearby.curve
    others, digit = divmod(choice, nearby.number)
    corner = curve.first + (nearby.first - curve.first + digit) % (curve.last - curve.first)
    return read(corners, corner, TANGENT), others


@inline
def _total(ends: Lanes) -> float:
    """Return the sum over the four ends, which are in the first four lanes."""
    return lane(ends, 0) + lane(ends, 1) + lane(ends, 2) + lane(ends, 3)


@kernel
def enclose(tree: Tree, cell: np.ndarray, root: np.ndarray) -> tuple[bool, int]:
    """Try to enclose one root, and to prove that the cell holds no other. The result goes into `root`.

    Return whether the proof succeeded, and the number of linear systems that were solved.
    """
    corners = tree.corners
    a = chords_of(tree, tree.a, cell, 0)
    b = chords_of(tree, tree.b, cell, 2)
    own = _solve(a, b, a.start.tangent, a.end.tangent, b.start.tangent, b.end.tangent)
    may_be_singular = ~(abs(own.determinant) > 0)
    if bits(may_be_singular):
        return False, 1
    for end in range(ENDS):
        for column in range(END_COLUMNS):
            root[end, column] = cell[end, column]
        low = cell[end, LOW]
        high = cell[end, HIGH]
        place = (low + high) / 2 + lane(own.step, end)
        root[end, LOW] = root[end, HIGH] = min(max(place, low), high)
    a = chords_of(tree, tree.a, root, 0)
    b = chords_of(tree, tree.b, root, 2)

    # Grow a box about that point, until it is wider than the step for every choice of segments within it.
    reach = spread(0.0)
    solved = 1
    for _ in range(_GROWTHS):
        near = (
            _nearby(corners, tree.a, a.start.corner, a.start.low, lane(reach, 0)),
            _nearby(corners, tree.a, a.end.corner, a.end.low, lane(reach, 1)),
            _nearby(corners, tree.b, b.start.corner, b.start.low, lane(reach, 2)),
            _nearby(corners, tree.b, b.end.corner, b.end.low, lane(reach, 3)),
        )
        systems = near[0].number * near[1].number * near[2].number * near[3].number
        if systems > _MOST_SYSTEMS:
            break
        blur = tree.rounding * (abs(a.longest) + abs(b.longest) + _total(reach))
        error = spread(0.0)
        for choice in range(systems):
            p, digits = _tangent(corners, near[0], choice)
            q, digits = _tangent(corners, near[1], digits)
            r, digits = _tangent(corners, near[2], digits)
            s, digits = _tangent(corners, near[3], digits)
            system = _solve(a, b, p, q, r, s)
            solved += 1
            bound = system.most_step + system.sensitivity * blur
            has_same_sign = system.determinant * own.determinant > 0
            is_bounded = bound < tree.length
            if bits(~(has_same_sign & is_bounded)):
                return False, solved
            error = larger(error, bound)
        is_too_narrow = ~(1.5 * error < reach)
        if not bits(is_too_narrow):
            for end in range(ENDS):
                root[end, END_ERROR] = lane(error, end)
                root[end, ALONE] = near[end].room
            return True, solved
        reach = 2 * error
    return False, solved
