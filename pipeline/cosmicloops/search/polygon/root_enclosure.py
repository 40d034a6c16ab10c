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

# A root is stored as a cell of no width, with more columns: each end's error, and the distance within
# which there is no other root.
END_ERROR = END_COLUMNS
ALONE = END_COLUMNS + 1
ROOT_COLUMNS = END_COLUMNS + 2

_MOST_SYSTEMS = 20_000  # choices of four segments in one box
_GROWTHS = 6  # of the box, before giving up
_signs = constant(-1, 1, 1, -1, -1, 1, 1, -1)  # of each end in the difference of the chords


class Nearby(NamedTuple):
    """`number` segments, from corner `first` on. They cover `room` on each side of a point."""

    curve: Curve
    first: int
    number: int
    room: float


class Cramer(NamedTuple):
    """By lane, for each end: Newton's step, a bound on the exact one, and one on the inverse's row.

    The `determinant` has a sign that depends on the lane. It is NaN if it may be 0, and so are the bounds.
    """

    step: Lanes
    most_step: Lanes
    sensitivity: Lanes
    determinant: Lanes


@inline
def _solve(a: Chords, b: Chords, p: Vectors, q: Vectors, r: Vectors, s: Vectors) -> Cramer:
    pivot, first, second = opposite_faces(p, q, r, s)
    n = cross(first, second)
    edge = by_lane(p, q, r, s) - pivot
    value = residual(a, b, pivot)
    n_error = EPSILON * norm(first) * norm(second) + 1e-100  # which also covers underflow
    determinant = dot(n, edge)
    least = abs(determinant) - n_error * (norm(edge) + EPSILON)
    least = where(least > 0, least, math.nan)
    sensitivity = (norm(n) + n_error) / least
    return Cramer(
        -1.0 * _signs() * dot(n, value) / determinant,
        (abs(dot(n, value)) + n_error * norm(value)) / least + sensitivity * (a.error + b.error),
        sensitivity,
        determinant + 0.0 * least,
    )


@kernel
def _nearby(corners: np.ndarray, curve: Curve, corner: int, point: float, reach: float) -> Nearby:
    """The segments within `reach` of a point in the one that begins at `corner`, or too many."""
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
    """The tangent that the lowest digit of `choice` names, and the other digits."""
    curve = nearby.curve
    (others, digit) = divmod(choice, nearby.number)
    corner = curve.first + (nearby.first - curve.first + digit) % (curve.last - curve.first)
    return read(corners, corner, TANGENT), others


@inline
def _total(ends: Lanes) -> float:
    return lane(ends, 0) + lane(ends, 1) + lane(ends, 2) + lane(ends, 3)


@kernel
def enclose(tree: Tree, cell: np.ndarray, root: np.ndarray) -> tuple[bool, int]:
    """Try to fill in a root such that the cell holds no other. Also counts the systems solved."""
    corners = tree.corners
    a = chords_of(tree, tree.a, cell, 0)
    b = chords_of(tree, tree.b, cell, 2)
    own = _solve(a, b, a.start.tangent, a.end.tangent, b.start.tangent, b.end.tangent)
    if bits(~(abs(own.determinant) > 0)):
        return False, 1
    for end in range(ENDS):
        for column in range(END_COLUMNS):
            root[end, column] = cell[end, column]
        low, high = cell[end, LOW], cell[end, HIGH]
        root[end, LOW] = root[end, HIGH] = min(max((low + high) / 2 + lane(own.step, end), low), high)
    a = chords_of(tree, tree.a, root, 0)
    b = chords_of(tree, tree.b, root, 2)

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
            if bits(~((system.determinant * own.determinant > 0) & (bound < tree.length))):
                return False, solved
            error = larger(error, bound)
        if not bits(~(1.5 * error < reach)):
            for end in range(ENDS):
                root[end, END_ERROR] = lane(error, end)
                root[end, ALONE] = near[end].room
            return True, solved
        reach = 2 * error
    return False, solved
