"""Enclose a single root of a polygon's crossing equation, even if the root lies on a kink.

A crossing is a chord of a that equals a chord of −b and spans the same length of string. The unknowns are the
coordinates of the chords' four *ends*. A *cell* confines each end to a range within one segment (see
empty_cells.py), so the equations are linear inside a cell. A root may lie on the boundary between segments,
so the proof takes a small box about the root, and solves the linear system for every choice of four segments
in that box.
"""

import math
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import inline, kernel
from cosmicloops.compiled.lane_maths import cross, dot, larger, norm, read
from cosmicloops.compiled.lanes import Lanes, Vectors, bits, constant, lane, spread, where
from cosmicloops.search.polygon.empty_cells import (
    A_START,
    B_START,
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

# A root is stored as a cell of zero width, with two more columns for each end: the error of its coordinate,
# and the distance within which there is no other root.
END_ERROR = END_COLUMNS
END_REACH = END_COLUMNS + 1
ROOT_COLUMNS = END_COLUMNS + 2

_MAX_SYSTEMS = 20_000  # A box may hold at most this many choices of four segments.
_MAX_BOX_SIZES = 6  # The proof gives up after trying this many box sizes.
# The sign with which each end enters the difference of the two chords, in the lanes of `by_lane`.
_signs = constant(-1, 1, 1, -1, -1, 1, 1, -1)


class Nearby(NamedTuple):
    """The segments of one curve that lie near a point.

    There are `size` segments, starting at corner `first` (see segment_tree.py). They extend at least the
    distance `extent` to each side of the point.
    """

    curve: Curve
    first: int
    size: int
    extent: float


class Cramer(NamedTuple):
    """The solution of one linear system by Cramer's rule, with one end in each SIMD lane.

    The sign of `determinant` depends on the lane. If the determinant is within its rounding error of 0, then
    `determinant`, `step_bound` and `sensitivity` are NaN.
    """

    step: Lanes  # Newton's step
    step_bound: Lanes  # a bound on the size of the exact step
    sensitivity: Lanes  # a bound on the length of the end's row of the inverse matrix
    determinant: Lanes


@inline
def _solve(a: Chords, b: Chords, p: Vectors, q: Vectors, r: Vectors, s: Vectors) -> Cramer:
    """Solve for the steps of the four ends, along the tangents p, q, r and s, that make the chords equal."""
    # In each end's lane, n is normal to the face of the tetrahedron pqrs that is opposite that end's tangent.
    # Projecting along n removes the other three unknowns. The determinant is the triple product of the three
    # edges from the pivot.
    pivot, first_edge, second_edge = opposite_faces(p, q, r, s)
    n = cross(first_edge, second_edge)
    third_edge = by_lane(p, q, r, s) - pivot
    mismatch = residual(a, b, pivot)
    n_error = EPSILON * norm(first_edge) * norm(second_edge) + 1e-100  # The last term covers underflow.
    determinant = dot(n, third_edge)
    # This is a lower bound on |determinant|. It is replaced by NaN if the system may be singular.
    least_determinant = abs(determinant) - n_error * (norm(third_edge) + EPSILON)
    least_determinant = where(least_determinant > 0, least_determinant, math.nan)
    sensitivity = (norm(n) + n_error) / least_determinant
    step = -1.0 * _signs() * dot(n, mismatch) / determinant
    greatest_numerator = abs(dot(n, mismatch)) + n_error * norm(mismatch)
    step_bound = greatest_numerator / least_determinant + sensitivity * (a.error + b.error)
    # Adding 0 × `least_determinant` copies its NaNs, and changes nothing else.
    determinant_or_nan = determinant + 0.0 * least_determinant
    return Cramer(step, step_bound, sensitivity, determinant_or_nan)


@kernel
def _nearby(corners: np.ndarray, curve: Curve, corner: int, point: float, half_width: float) -> Nearby:
    """Return the segments within `half_width` of the coordinate `point`.

    The point lies in the segment that starts at `corner`. The function stops adding segments as soon as their
    number exceeds `_MAX_SYSTEMS`.
    """
    first = corner
    last = corner
    count = 1
    # `below` and `above` are how far the segments taken so far extend on each side of the point.
    below = point - corners[corner, KNOT]
    above = corners[corner + 1, KNOT] - point
    while below < half_width and count <= _MAX_SYSTEMS:
        first = first - 1 if first > curve.first else curve.last - 1
        below += corners[first + 1, KNOT] - corners[first, KNOT]
        count += 1
    while above < half_width and count <= _MAX_SYSTEMS:
        last = last + 1 if last + 1 < curve.last else curve.first
        above += corners[last + 1, KNOT] - corners[last, KNOT]
        count += 1
    return Nearby(curve, first, count, min(below, above))


@inline
def _tangent(corners: np.ndarray, nearby: Nearby, choice: int) -> tuple[Vectors, int]:
    """Return the tangent of the nearby segment that `choice` selects, and the remaining digits of `choice`.

    `choice` is a mixed-radix number with one digit for each end. Its lowest digit, in base `nearby.size`,
    selects this end's segment.
    """
    curve = nearby.curve
    higher_digits, digit = divmod(choice, nearby.size)
    segment = (nearby.first - curve.first + digit) % (curve.last - curve.first)  # The curve is periodic.
    corner = curve.first + segment
    return read(corners, corner, TANGENT), higher_digits


@inline
def _total(ends: Lanes) -> float:
    """Return the sum over the four ends, which are in the first four lanes."""
    return lane(ends, 0) + lane(ends, 1) + lane(ends, 2) + lane(ends, 3)


@kernel
def enclose(tree: Tree, cell: np.ndarray, root: np.ndarray) -> tuple[bool, int]:
    """Try to enclose one root in a box, and to prove that the cell holds no other root.

    The root is written to `root`. Return whether the proof succeeded, and the number of linear systems
    solved.
    """
    corners = tree.corners
    a = chords_of(tree, tree.a, cell, A_START)
    b = chords_of(tree, tree.b, cell, B_START)
    cell_solution = _solve(a, b, a.start.tangent, a.end.tangent, b.start.tangent, b.end.tangent)
    may_be_singular = ~(abs(cell_solution.determinant) > 0)  # This is true for NaN.
    if bits(may_be_singular):
        return False, 1
    # Estimate the root by one Newton step from the middle of the cell, clipped to the cell.
    for end in range(ENDS):
        for column in range(END_COLUMNS):
            root[end, column] = cell[end, column]
        low = cell[end, LOW]
        high = cell[end, HIGH]
        place = (low + high) / 2 + lane(cell_solution.step, end)
        root[end, LOW] = root[end, HIGH] = min(max(place, low), high)
    a = chords_of(tree, tree.a, root, A_START)
    b = chords_of(tree, tree.b, root, B_START)

    # Grow a box about the estimate, until the box is wider than Newton's step for every choice of segments
    # within it. The box has a half-width for each end, and the ends are in separate lanes.
    half_widths = spread(0.0)
    solved = 1
    for _ in range(_MAX_BOX_SIZES):
        near = (
            _nearby(corners, tree.a, a.start.corner, a.start.low, lane(half_widths, 0)),
            _nearby(corners, tree.a, a.end.corner, a.end.low, lane(half_widths, 1)),
            _nearby(corners, tree.b, b.start.corner, b.start.low, lane(half_widths, 2)),
            _nearby(corners, tree.b, b.end.corner, b.end.low, lane(half_widths, 3)),
        )
        systems = near[0].size * near[1].size * near[2].size * near[3].size
        if systems > _MAX_SYSTEMS:
            break
        # This bounds how far the uncertainty of the tangents can move the chords.
        tangent_slack = tree.rounding * (abs(a.longest) + abs(b.longest) + _total(half_widths))
        error = spread(0.0)
        for choice in range(systems):
            p, digits = _tangent(corners, near[0], choice)
            q, digits = _tangent(corners, near[1], digits)
            r, digits = _tangent(corners, near[2], digits)
            s, digits = _tangent(corners, near[3], digits)
            system = _solve(a, b, p, q, r, s)
            solved += 1
            bound = system.step_bound + system.sensitivity * tangent_slack
            # If every determinant has the same sign, the equations have at most one root in the box.
            has_same_sign = system.determinant * cell_solution.determinant > 0
            is_bounded = bound < tree.length
            if bits(~(has_same_sign & is_bounded)):
                return False, solved
            error = larger(error, bound)
        # The box must be wider than the error, with some room to spare.
        is_too_narrow = ~(1.5 * error < half_widths)
        if not bits(is_too_narrow):
            for end in range(ENDS):
                root[end, END_ERROR] = lane(error, end)
                root[end, END_REACH] = near[end].extent
            return True, solved
        half_widths = 2 * error
    return False, solved
