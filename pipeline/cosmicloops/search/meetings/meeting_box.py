"""Prove that a box holds exactly one meeting of two loops.

A meeting has four unknowns, called *ends*: one coordinate s on each half c(s) of each loop (see cells.py). A
box is an array with a row for each end. The row holds the s of the meeting, which is called its *place*, the
error of that place, and the lower and upper limits of s in the box. null_curves.py defines the *arcs*
of a half, and compiled/lanes.py defines the SIMD *lanes*.
"""

import math
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import inline, kernel
from cosmicloops.compiled.lane_maths import cross, dot, largest_lane, norm
from cosmicloops.compiled.lanes import Lanes, Vectors, bits, lane, lane_numbers, where
from cosmicloops.search.meetings.cells import sign_of
from cosmicloops.search.meetings.null_curves import (
    NullCurve,
    kink,
    on_arc,
    point_error,
)
from cosmicloops.search.polygon.empty_cells import by_lane, opposite_faces

# The columns of a box.
PLACE = 0
PLACE_ERROR = 1
BOX_LOW = 2
BOX_HIGH = 3
BOX_COLUMNS = 4

_NEWTON_STEPS = 8
# The error of c″ is taken as this fraction of the bound on |c‴|, which far exceeds its actual rounding error.
_BEND_ERROR = 1e-10

Curves = tuple[NullCurve, NullCurve, NullCurve, NullCurve]
ArcIndices = tuple[int, int, int, int]


class Duals(NamedTuple):
    """The rows (n0, n) of the inverse Jacobian, without the signs from `sign_of`, with one end in each lane.

    The rows are the dual basis of the four vectors (1, c′). In lane j, n0 + n·c′ is 1 for the velocity c′ of
    end j, and 0 for the other three ends. `size` is |n| + |n0|.
    """

    n0: Lanes
    n: Vectors
    size: Lanes


@inline
def duals_of(p: Vectors, q: Vectors, r: Vectors, s: Vectors) -> Duals:
    """Return the Duals for four ends whose velocities c′ are p, q, r and s."""
    # The velocities are the vertices of a tetrahedron. Each end's n is normal to the face opposite its
    # vertex.
    pivot, first_edge, second_edge = opposite_faces(p, q, r, s)
    normal = cross(first_edge, second_edge)
    n = normal / dot(normal, by_lane(p, q, r, s) - pivot)
    n0 = -dot(n, pivot)
    return Duals(n0, n, norm(n) + abs(n0))


@inline
def _expand(curves: Curves, arcs: ArcIndices, box: np.ndarray) -> tuple[float, Vectors, Duals]:
    """Evaluate the equation at the box's places, with each end on the arc that `arcs` gives for it.

    Return the difference between the two sides in time (the *lag*) and in space (the *gap*), and the inverse
    Jacobian.
    """
    c0, v0, _ = on_arc(curves[0], arcs[0], box[0, PLACE])
    c1, v1, _ = on_arc(curves[1], arcs[1], box[1, PLACE])
    c2, v2, _ = on_arc(curves[2], arcs[2], box[2, PLACE])
    c3, v3, _ = on_arc(curves[3], arcs[3], box[3, PLACE])
    lag = (box[0, PLACE] - box[2, PLACE]) + (box[1, PLACE] - box[3, PLACE])
    gap = (c0 - c2) + (c1 - c3)
    return lag, gap, duals_of(v0, v1, v2, v3)


@inline
def _widest_half_width(allowance: float, slope: float, curvature: float) -> float:
    """Return the greatest x for which slope·x + curvature·x²/2 is within the allowance."""
    return 2 * allowance / (slope + math.sqrt(slope * slope + 2 * curvature * allowance))


@kernel
def enclose_meeting(curves: Curves, arcs: ArcIndices, box: np.ndarray) -> bool:
    """Run Newton's method from the box's places, and try to prove that the root is unique in a box about it.

    `arcs` holds the index of the arc on which each end lies. Return whether the proof succeeded, in which
    case `box` has been filled in.
    """
    rounding = 0.0
    for end in range(4):
        rounding += point_error(curves[end], box[end, PLACE])
    is_close = False
    for _ in range(_NEWTON_STEPS):
        lag, gap, duals = _expand(curves, arcs, box)
        residual = max(abs(lag), lane(norm(gap), 0))
        if is_close and residual < rounding:
            return _fit_box(curves, arcs, duals, residual + rounding, box)
        # Once the residual is within its rounding bound, take one more step to bring it well below.
        is_close = residual < rounding
        steps = duals.n0 * lag + dot(duals.n, gap)
        has_diverged = ~(abs(steps) < math.tau)  # This is true for NaN too.
        if bits(has_diverged):
            break
        for end in range(4):
            box[end, PLACE] -= sign_of(end) * lane(steps, end)
    return False


@inline
def _fit_box(curves: Curves, arcs: ArcIndices, duals: Duals, residual: float, box: np.ndarray) -> bool:
    """Fill in the errors and the limits of a box. Return whether it is proved to hold exactly one root.

    This is Krawczyk's test, which requires Newton's map to shrink distances in the box by a factor of 1/2 or
    better. Each of the four ends may contribute 1/8 to that factor, and each range is made as wide as this
    share allows. `residual` bounds the difference between the equation's two sides at the box's places.
    """
    for end in range(4):
        curve = curves[end]
        place = box[end, PLACE]
        gain = lane(duals.size, end)  # This end's Newton step is at most `gain` times the residual.
        _, velocity, bend = on_arc(curve, arcs[end], place)
        # This is true in the lanes `end` and `end` + 4, which are the two at a distance of 2 from `end` + 2.
        is_this_end = abs(abs(lane_numbers() - end - 2) - 2) < 0.5
        identity_column = where(is_this_end, 1.0, 0.0)
        # This measures how far the computed inverse is from being the exact inverse of the Jacobian.
        defect = largest_lane(abs(duals.n0 + dot(duals.n, velocity) - identity_column) / duals.size)
        # This is what remains of the end's share of 1/8 for the change in c′ over its range.
        allowance = 1 / (8 * gain) - defect - curve.waves.slope_error
        if not allowance > 0:
            return False
        # Over a distance x, that change is at most bend_bound·x + jerk·x²/2.
        bend_bound = largest_lane(abs(dot(duals.n, bend)) / duals.size) + _BEND_ERROR * curve.waves.jerk
        half_width = _widest_half_width(allowance, bend_bound, curve.waves.jerk)
        error = 2 * gain * residual  # Steps that halve each time sum to twice the first.
        box[end, PLACE_ERROR] = error
        arc_start, _ = kink(curve, arcs[end])
        box[end, BOX_LOW] = max(place - half_width, arc_start)
        arc_stop, _ = kink(curve, arcs[end] + 1)
        box[end, BOX_HIGH] = min(place + half_width, arc_stop)
        if not box[end, BOX_LOW] < place - error < place + error < box[end, BOX_HIGH]:
            return False
    return True
