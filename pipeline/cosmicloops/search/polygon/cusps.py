"""Find the cusps of a polygon, which are the points at which a′ and −b′ cross on the unit sphere.

A polygon's tangent is constant on each segment, and jumps at the *knots* between segments. Each jump is
replaced by a great-circle *arc*, except for the jumps that splits and joins have made. A cusp is then a point
where an arc of a′ crosses an arc of −b′. A tree of bounding balls for each half finds the pairs of arcs that
may cross. Throughout, `rounding` bounds the error of a tangent.
"""

import math

import numpy as np

from cosmicloops.compiled.jit import entry, inline, kernel
from cosmicloops.compiled.lane_maths import cross, dot, norm, read, write
from cosmicloops.compiled.lanes import Vectors, bits, lane
from cosmicloops.loops.piece import PolygonPiece
from cosmicloops.search.polygon.empty_cells import FIRST_FOUR_LANES, by_lane
from cosmicloops.search.polygon.segment_tree import EPSILON

# The columns of a table of cusps, as `polygon_cusps` describes them. DIRECTION takes three columns.
U = 0
V = 1
DIRECTION = 2
A_CURVATURE = 5
B_CURVATURE = 6
SINE = 7
_CUSP_COLUMNS = 8

# The columns of a table of arcs: the tangents at the arc's two ends, the knot of the jump, and the mean
# length of the two segments that meet at that knot.
_FROM = 0
_TO = 3
_KNOT = 6
_LENGTH = 7
_ARC_COLUMNS = 8
# The columns of a table of bounding balls.
_CENTRE = 0
_RADIUS = 3
_BALL_COLUMNS = 4

# The numbers of rows to try for the table of cusps. A search that fills its table restarts with more rows.
_TABLE_SIZES = (256, 16_384, 1_048_576)
_BUDGET = 100_000_000  # One search may test this many pairs of balls, which takes a few seconds.
# Each level of either tree leaves one pair of balls on the stack, and neither tree has more than 64 levels.
_MAX_STACK = 130

# The possible results of `_classify_arcs`.
_APART = 0
_CROSSING = 1
_UNSURE = 2


def polygon_cusps(piece: PolygonPiece) -> tuple[np.ndarray, bool]:
    """Return a table of the proved cusps, and whether the table is proved to be complete.

    Each row holds the knots u and v of the two jumps whose arcs cross, the direction b′ at the crossing,
    estimates of |a″| and |b″|, and an estimate of the sine of the angle between a″ and b″.
    """
    return _cusps(*piece.a, *piece.b, float(piece.rounding) + EPSILON)


@entry
def _cusps(
    a_tangents: np.ndarray,
    a_knots: np.ndarray,
    a_splits: np.ndarray,
    b_tangents: np.ndarray,
    b_knots: np.ndarray,
    b_splits: np.ndarray,
    rounding: float,
) -> tuple[np.ndarray, bool]:
    a_arcs = np.empty((len(a_tangents), _ARC_COLUMNS))
    b_arcs = np.empty((len(b_tangents), _ARC_COLUMNS))
    # The signs 1 and −1 give the arcs of a′ and of −b′.
    a_count = _list_arcs(a_tangents, a_knots, a_splits, 1.0, a_arcs)
    b_count = _list_arcs(b_tangents, b_knots, b_splits, -1.0, b_arcs)
    a_arcs = a_arcs[:a_count]
    b_arcs = b_arcs[:b_count]
    if not len(a_arcs) or not len(b_arcs):
        return np.empty((0, _CUSP_COLUMNS)), True
    a_balls = np.empty((2 * len(a_arcs), _BALL_COLUMNS))
    b_balls = np.empty((2 * len(b_arcs), _BALL_COLUMNS))
    _build_ball_tree(a_arcs, rounding, a_balls)
    _build_ball_tree(b_arcs, rounding, b_balls)
    stack = np.empty((_MAX_STACK, 2), np.int64)
    for size in _TABLE_SIZES:
        table = np.empty((size, _CUSP_COLUMNS))
        cusp_count, is_complete = _search(a_arcs, b_arcs, a_balls, b_balls, rounding, stack, table)
        if cusp_count < size:
            break
    return table[:cusp_count], is_complete


@kernel
def _list_arcs(
    tangents: np.ndarray, knots: np.ndarray, splits: np.ndarray, sign: float, arcs: np.ndarray
) -> int:
    """Write a row of `arcs` for each jump of `sign` × the tangent, and return the number of rows.

    `splits` marks the jumps that splits and joins have made. Those are kinks, and get no arc.
    """
    count = 0
    for k in range(len(tangents)):
        if not splits[k]:
            before = (k - 1) % len(tangents)
            write(arcs, count, _FROM, sign * read(tangents, before, 0))
            write(arcs, count, _TO, sign * read(tangents, k, 0))
            arcs[count, _KNOT] = knots[k]
            arcs[count, _LENGTH] = ((knots[before + 1] - knots[before]) + (knots[k + 1] - knots[k])) / 2
            count += 1
    return count


@inline
def _norm(p: Vectors) -> float:
    """Return the length of the vector in the first lane, as a plain number."""
    return lane(norm(p), 0)


@kernel
def _build_ball_tree(arcs: np.ndarray, rounding: float, balls: np.ndarray) -> None:
    """Build a binary tree of bounding balls for the arcs, in `balls`.

    Ball len(arcs) + k contains arc k. For k < len(arcs), ball k contains the balls 2k and 2k + 1, so ball 1
    is the root and contains every arc.
    """
    for k in range(len(arcs)):
        p = read(arcs, k, _FROM)
        q = read(arcs, k, _TO)
        write(balls, len(arcs) + k, _CENTRE, 0.5 * (p + q))
        balls[len(arcs) + k, _RADIUS] = _norm(q - p) / 2 + 3 * rounding
    for k in range(len(arcs) - 1, 0, -1):
        p = read(balls, 2 * k, _CENTRE)
        q = read(balls, 2 * k + 1, _CENTRE)
        p_radius = balls[2 * k, _RADIUS]
        q_radius = balls[2 * k + 1, _RADIUS]
        # The smallest ball that holds both children has its centre this fraction of the way from p to q.
        fraction = 0.5 + (q_radius - p_radius) / (2 * _norm(q - p) + EPSILON)
        fraction = min(max(fraction, 0.0), 1.0)
        centre = p + fraction * (q - p)
        write(balls, k, _CENTRE, centre)
        balls[k, _RADIUS] = max(_norm(p - centre) + p_radius, _norm(q - centre) + q_radius) + EPSILON


@kernel
def _search(
    a_arcs: np.ndarray,
    b_arcs: np.ndarray,
    a_balls: np.ndarray,
    b_balls: np.ndarray,
    rounding: float,
    stack: np.ndarray,
    table: np.ndarray,
) -> tuple[int, bool]:
    """Walk down both trees of balls, and write a row of `table` for each pair of arcs that cross.

    Return the number of rows written, and whether it is proved that no other arcs cross.
    """
    stack[0, 0] = stack[0, 1] = 1  # Each row is a ball of a and a ball of b. Start with the two roots.
    waiting = 1
    cusp_count = 0
    is_complete = True
    for _ in range(_BUDGET):
        if not waiting or cusp_count == len(table):
            break
        waiting -= 1
        i = stack[waiting, 0]
        j = stack[waiting, 1]
        a_radius = a_balls[i, _RADIUS]
        b_radius = b_balls[j, _RADIUS]
        if _norm(read(a_balls, i, _CENTRE) - read(b_balls, j, _CENTRE)) > a_radius + b_radius:
            continue
        if i < len(a_arcs) or j < len(b_arcs):
            # At least one ball is not a leaf, which is a ball of a single arc. Replace the larger ball by its
            # two children, or the smaller ball if the larger is a leaf.
            descends_a = j >= len(b_arcs) or (i < len(a_arcs) and a_radius > b_radius)
            for child in range(2):
                if descends_a:
                    stack[waiting, 0] = 2 * i + child
                    stack[waiting, 1] = j
                else:
                    stack[waiting, 0] = i
                    stack[waiting, 1] = 2 * j + child
                waiting += 1
            continue
        # Both balls are leaves, so convert their indices to the indices of their arcs.
        i -= len(a_arcs)
        j -= len(b_arcs)
        p = read(a_arcs, i, _FROM)
        q = read(a_arcs, i, _TO)
        r = read(b_arcs, j, _FROM)
        s = read(b_arcs, j, _TO)
        relation = _classify_arcs(p, q, r, s, rounding)
        is_complete &= relation != _UNSURE
        if relation == _CROSSING:
            a_normal = cross(p, q - p)
            # This points to where the arc rs passes through the plane of the arc pq.
            point = abs(dot(a_normal, s - p)) * r + abs(dot(a_normal, r - p)) * s
            table[cusp_count, U] = a_arcs[i, _KNOT]
            table[cusp_count, V] = b_arcs[j, _KNOT]
            # The point is on the arc of −b′, so the direction of b′ is the opposite one.
            write(table, cusp_count, DIRECTION, point / -_norm(point))
            table[cusp_count, A_CURVATURE] = _angle(p, q) / a_arcs[i, _LENGTH]
            table[cusp_count, B_CURVATURE] = _angle(r, s) / b_arcs[j, _LENGTH]
            b_normal = cross(r, s - r)
            table[cusp_count, SINE] = _norm(cross(a_normal, b_normal)) / (_norm(a_normal) * _norm(b_normal))
            cusp_count += 1
    return cusp_count, is_complete and not waiting


@inline
def _angle(p: Vectors, q: Vectors) -> float:
    """Return the angle between two unit vectors."""
    return 2 * math.atan2(_norm(p - q), _norm(p + q))


@inline
def _classify_arcs(p: Vectors, q: Vectors, r: Vectors, s: Vectors, rounding: float) -> int:
    """Decide whether the arcs pq and rs cross, and return `_CROSSING`, `_APART` or `_UNSURE`.

    The arcs cross if the triangles pqs, qpr, rsp and srq all have the same orientation. The four triangles
    are tested together, in the first four SIMD lanes.
    """
    first = by_lane(p, q, r, s)
    second = by_lane(q, p, s, r)
    third = by_lane(s, r, p, q)
    orientation = dot(first, cross(second - first, third - first))
    error = 2 * rounding * (norm(second - first) + norm(third - second) + norm(first - third) + 2 * rounding)
    # Each of these has a bit for each triangle whose orientation is proved to have that sign.
    positive = bits(orientation > error) & FIRST_FOUR_LANES
    negative = bits(orientation < -1.0 * error) & FIRST_FOUR_LANES
    if positive == FIRST_FOUR_LANES or negative == FIRST_FOUR_LANES:
        return _CROSSING
    if positive and negative:
        return _APART
    # Some orientations are within their rounding error of 0, as when both arcs lie on one great circle. The
    # arcs are still disjoint if the angle between their midpoints exceeds the sum of their half-angles.
    a_sum_length = _norm(p + q)
    b_sum_length = _norm(r + s)
    half_angles = (_angle(p, q) + _angle(r, s)) / 2
    # The margin for rounding grows as an arc nears a semicircle, whose midpoint is undefined.
    reach = half_angles + 12 * rounding * (1 / a_sum_length + 1 / b_sum_length)
    between_middles = _angle((p + q) / a_sum_length, (r + s) / b_sum_length)
    return _APART if between_middles > reach else _UNSURE
