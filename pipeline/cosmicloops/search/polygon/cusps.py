"""Where a′ and −b′ cross on the sphere, once each half's own jumps are joined by great-circle arcs."""

import math

import numpy as np

from cosmicloops.compiled.jit import entry, inline, kernel
from cosmicloops.compiled.lane_maths import cross, dot, norm, read, write
from cosmicloops.compiled.lanes import Vectors, bits, lane
from cosmicloops.loops.piece import PolygonPiece
from cosmicloops.search.polygon.empty_cells import by_lane
from cosmicloops.search.polygon.segment_tree import EPSILON

# The columns of a row of cusps. The direction takes three.
U = 0
V = 1
DIRECTION = 2
A_CURVATURE = 5
B_CURVATURE = 6
SINE = 7

# The columns of a row of arcs: the tangents at its two ends, its knot, and the mean length of the two
# segments that meet there.
_FROM = 0
_TO = 3
_KNOT = 6
_LENGTH = 7
# The columns of a row of balls.
_CENTRE = 0
_RADIUS = 3

# The numbers of rows in a table of cusps. A search that fills its table starts again with the next size.
_TABLE_SIZES = (256, 16_384, 1_048_576)
_BUDGET = 100_000_000  # One search may test this many pairs of balls, which takes a few seconds.
_MAX_STACK = 130  # Each level of either tree leaves one pair waiting.

# The answers of `_meeting`.
_APART = 0
_CROSSING = 1
_UNSURE = 2


def polygon_cusps(piece: PolygonPiece) -> tuple[np.ndarray, bool]:
    """Return a table of the proved crossings of two arcs, and whether it is proved that there are no more.

    A row has the knots u and v of the two jumps, b′ at the crossing, and estimates of |a″|, of |b″| and of
    the sine of the angle between them.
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
    a = np.empty((len(a_tangents), _LENGTH + 1))
    b = np.empty((len(b_tangents), _LENGTH + 1))
    a_count = _list_arcs(a_tangents, a_knots, a_splits, 1.0, a)
    b_count = _list_arcs(b_tangents, b_knots, b_splits, -1.0, b)
    a = a[:a_count]
    b = b[:b_count]
    if not len(a) or not len(b):
        return np.empty((0, SINE + 1)), True
    a_balls = np.empty((2 * len(a), _RADIUS + 1))
    b_balls = np.empty((2 * len(b), _RADIUS + 1))
    _bound(a, rounding, a_balls)
    _bound(b, rounding, b_balls)
    stack = np.empty((_MAX_STACK, 2), np.int64)
    for size in _TABLE_SIZES:
        table = np.empty((size, SINE + 1))
        found, complete = _search(a, b, a_balls, b_balls, rounding, stack, table)
        if found < size:
            break
    return table[:found], complete


@kernel
def _list_arcs(
    tangents: np.ndarray, knots: np.ndarray, splits: np.ndarray, sign: float, arcs: np.ndarray
) -> int:
    """Fill in an arc for each jump of `sign` × the tangent, and return the number of arcs.

    The jumps that `splits` marks are left out, because they are not the half's own.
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
def _size(p: Vectors) -> float:
    return lane(norm(p), 0)


@kernel
def _bound(arcs: np.ndarray, rounding: float, balls: np.ndarray) -> None:
    """Fill in a binary tree of balls that hold the arcs.

    Ball len(arcs) + k holds arc k. For k < len(arcs), ball k holds the balls 2k and 2k + 1, so ball 1 holds
    everything.
    """
    for k in range(len(arcs)):
        p = read(arcs, k, _FROM)
        q = read(arcs, k, _TO)
        write(balls, len(arcs) + k, _CENTRE, 0.5 * (p + q))
        balls[len(arcs) + k, _RADIUS] = _size(q - p) / 2 + 3 * rounding
    for k in range(len(arcs) - 1, 0, -1):
        p = read(balls, 2 * k, _CENTRE)
        q = read(balls, 2 * k + 1, _CENTRE)
        p_radius = balls[2 * k, _RADIUS]
        q_radius = balls[2 * k + 1, _RADIUS]
        share = 0.5 + (q_radius - p_radius) / (2 * _size(q - p) + EPSILON)
        share = min(max(share, 0.0), 1.0)
        centre = p + share * (q - p)
        write(balls, k, _CENTRE, centre)
        balls[k, _RADIUS] = max(_size(p - centre) + p_radius, _size(q - centre) + q_radius) + EPSILON


@kernel
def _search(
    a: np.ndarray,
    b: np.ndarray,
    a_balls: np.ndarray,
    b_balls: np.ndarray,
    rounding: float,
    stack: np.ndarray,
    table: np.ndarray,
) -> tuple[int, bool]:
    """Walk down both trees of balls, and write a row of `table` for each pair of arcs that cross.

    Return the number of rows, and whether it is proved that there are no more.
    """
    stack[0, 0] = stack[0, 1] = 1
    waiting = 1
    found = 0
    complete = True
    for _ in range(_BUDGET):
        if not waiting or found == len(table):
            break
        waiting -= 1
        i = stack[waiting, 0]
        j = stack[waiting, 1]
        a_radius = a_balls[i, _RADIUS]
        b_radius = b_balls[j, _RADIUS]
        if _size(read(a_balls, i, _CENTRE) - read(b_balls, j, _CENTRE)) > a_radius + b_radius:
            continue
        if i < len(a) or j < len(b):
            # Open the larger ball, unless it holds only one arc.
            splits_a = j >= len(b) or (i < len(a) and a_radius > b_radius)
            for child in range(2):
                if splits_a:
                    stack[waiting, 0] = 2 * i + child
                    stack[waiting, 1] = j
                else:
                    stack[waiting, 0] = i
                    stack[waiting, 1] = 2 * j + child
                waiting += 1
            continue
        # Each ball holds one arc, so go from the rows of the balls to the rows of the arcs.
        i -= len(a)
        j -= len(b)
        p = read(a, i, _FROM)
        q = read(a, i, _TO)
        r = read(b, j, _FROM)
        s = read(b, j, _TO)
        meeting = _meeting(p, q, r, s, rounding)
        complete &= meeting != _UNSURE
        if meeting == _CROSSING:
            normal = cross(p, q - p)
            point = abs(dot(normal, s - p)) * r + abs(dot(normal, r - p)) * s
            table[found, U] = a[i, _KNOT]
            table[found, V] = b[j, _KNOT]
            write(table, found, DIRECTION, point / -_size(point))
            table[found, A_CURVATURE] = _angle(p, q) / a[i, _LENGTH]
            table[found, B_CURVATURE] = _angle(r, s) / b[j, _LENGTH]
            other = cross(r, s - r)
            table[found, SINE] = _size(cross(normal, other)) / (_size(normal) * _size(other))
            found += 1
    return found, complete and not waiting


@inline
def _angle(p: Vectors, q: Vectors) -> float:
    """Return the angle between two unit vectors."""
    return 2 * math.atan2(_size(p - q), _size(p + q))


@inline
def _meeting(p: Vectors, q: Vectors, r: Vectors, s: Vectors, rounding: float) -> int:
    """Return whether the arcs pq and rs cross, as `_CROSSING`, `_APART` or `_UNSURE`.

    They cross if the triangles pqs, qpr, rsp and srq all turn the same way.
    """
    first = by_lane(p, q, r, s)
    second = by_lane(q, p, s, r)
    third = by_lane(s, r, p, q)
    turn = dot(first, cross(second - first, third - first))
    error = 2 * rounding * (norm(second - first) + norm(third - second) + norm(first - third) + 2 * rounding)
    left = bits(turn > error) & 0b1111
    right = bits(turn < -1.0 * error) & 0b1111
    if left == 0b1111 or right == 0b1111:
        return _CROSSING
    if left and right:
        return _APART
    # On one great circle every turn is 0, and the arcs are apart if their middles are far enough.
    a_size = _size(p + q)
    b_size = _size(r + s)
    reach = (_angle(p, q) + _angle(r, s)) / 2 + 12 * rounding * (1 / a_size + 1 / b_size)
    between_middles = _angle((p + q) / a_size, (r + s) / b_size)
    return _APART if between_middles > reach else _UNSURE
