"""Where two points of a smooth loop come closest, for chosen separations. Nothing here is a proof.

F(x, y, h) is the crossing equation of docs/explanation/proofs.md. An approach is a least |F| for its h, and
that least value is its gap. A table of approaches has rows of x, y, h and the gap.
"""

import math

import numpy as np

from cosmicloops.compiled.jit import entry, inline, kernel
from cosmicloops.loops.fourier import FourierLoop, Tangents, highest, length_error, lengths, resized, sizes

Vector = tuple[float, float, float]

GAP = 3
_LEVELS = 16  # values of h, from the cutoff to half the loop
_MOST_POINTS = 512  # of x and of y, in the scan for starts
_STEPS = 5  # of Newton's method
_STRIDE = 0.3  # the longest of them
_NUDGE = 1e-3  # for a second difference


class Equation:
    """The crossing equation of one loop."""

    def __init__(self, loop: FourierLoop) -> None:
        count = max(len(loop.a), len(loop.b))
        halves = np.array([resized(loop.a, count), resized(loop.b, count)])
        size = np.array([sizes(half) for half in halves])
        self.halves = np.ascontiguousarray(halves[:, : highest(size.max(axis=0) > 1e-17)])
        self.curvature = float(lengths(size * np.arange(1, count + 1)).max())
        self.bandwidth = highest(size.max(axis=0) > 1e-6)
        self.unrestored = 2 * length_error(Tangents(loop.a, loop.b, loop.drift)) + 1e-14

    def tolerance(self, h: np.ndarray, rounding: float) -> np.ndarray:
        """How far rounding can move a gap. Unit tangents shield a short chord from most of it."""
        return rounding * np.minimum(1, h**2 * self.curvature * self.bandwidth / 3) + self.unrestored

    def at(self, points: np.ndarray) -> np.ndarray:
        """[point, F or its derivative along x, y or h, axis], for rows that begin with x, y and h."""
        return _tabulate(self.halves, np.ascontiguousarray(points[:, :3]))

    def approaches(self, h: np.ndarray, spacing: float = 0.0) -> np.ndarray:
        """Those at each h, and any at which the gap turns within `spacing` of one."""
        return _approaches(self.halves, h, spacing, min(_MOST_POINTS, 24 + 4 * self.bandwidth))

    def near_misses(self, cutoff: float, rounding: float) -> np.ndarray:
        """The approaches, at the `levels` of h or at a turn of the gap, that rounding could make roots.

        A loop in general position has none: its roots are isolated, and fall between the levels.
        """
        h = levels(cutoff)
        table = self.approaches(h, h[1] - h[0])
        return table[(table[:, GAP] <= self.tolerance(table[:, 2], rounding)) & (table[:, 2] >= h[0])]


def levels(cutoff: float) -> np.ndarray:
    return np.linspace(cutoff / 2, math.pi / 2, _LEVELS)


@entry
def _tabulate(halves: np.ndarray, points: np.ndarray) -> np.ndarray:
    table = np.empty((len(points), 4, 3))
    for row in range(len(points)):
        vectors = _expand(halves, points[row, 0], points[row, 1], points[row, 2])
        for index in range(4):
            for axis in range(3):
                table[row, index, axis] = vectors[index][axis]
    return table


@entry
def _approaches(halves: np.ndarray, h_values: np.ndarray, spacing: float, count: int) -> np.ndarray:
    """Start from each nearest pair of points on the curves of the two halves' means."""
    found = []
    step = math.tau / count
    curves = np.empty((2, count, 3))
    squares = np.empty((count, count))
    for h in h_values:
        reach = _scan(halves, h, curves, squares)
        for row in range(count):
            for column in range(count):
                if squares[row, column] <= reach**2 and _is_least(squares, row, column):
                    x, y, gap = _settle(halves, row * step, column * step, h)
                    found.append((x, y, h, gap))
                    turn = _turn(halves, x, y, h, spacing)
                    if turn[GAP] < gap:
                        found.append(turn)
    table = np.empty((len(found), 4))
    for row in range(len(found)):
        for column in range(4):
            table[row, column] = found[row][column]
    return table


@kernel
def _scan(halves: np.ndarray, h: float, curves: np.ndarray, squares: np.ndarray) -> float:
    """Fill in |F|² on a grid of x and y. Returns the most that F changes from one point to the next."""
    count = len(squares)
    reach = 0.0
    for side in range(2):
        speed = 0.0
        for index in range(count):
            mean, slope, _ = _half(halves[side], index * math.tau / count, h)
            curves[side, index, 0], curves[side, index, 1], curves[side, index, 2] = mean
            speed = max(speed, _dot(slope, slope))
        reach += math.sqrt(speed) * math.tau / count
    for row in range(count):
        for column in range(count):
            squares[row, column] = 0
            for axis in range(3):
                squares[row, column] += (curves[0, row, axis] + curves[1, column, axis]) ** 2
    return reach


@inline
def _is_least(squares: np.ndarray, row: int, column: int) -> bool:
    for down in range(-1, 2):
        for right in range(-1, 2):
            if squares[(row + down) % len(squares), (column + right) % len(squares)] < squares[row, column]:
                return False
    return True


@kernel
def _settle(halves: np.ndarray, x: float, y: float, h: float) -> Vector:
    """x, y and the gap, by Gauss–Newton."""
    for _ in range(_STEPS):
        value, d_x, d_y, _d_h = _expand(halves, x, y, h)
        dx, dy = _cancelling_step(d_x, d_y, value)
        scale = _STRIDE / max(_STRIDE, abs(dx), abs(dy))
        x, y = x + scale * dx, y + scale * dy
    value = _expand(halves, x, y, h)[0]
    return x, y, math.sqrt(_dot(value, value))


@kernel
def _turn(
    halves: np.ndarray, x: float, y: float, h: float, spacing: float
) -> tuple[float, float, float, float]:
    """Follow an approach along h to where its gap turns. The gap is infinite if that is not near."""
    gap = math.inf
    for _ in range(_STEPS):
        value, d_x, d_y, d_h = _expand(halves, x, y, h)
        dx, dy = _cancelling_step(d_x, d_y, d_h)
        normal = _cross(d_x, d_y)
        nudged = _expand(halves, x + _NUDGE * dx, y + _NUDGE * dy, h + _NUDGE)[0]
        slope = _dot(normal, d_h)
        bend = 2 * (_dot(normal, nudged) - _dot(normal, value) - _NUDGE * slope) / _NUDGE**2
        step = -slope / bend
        if not (abs(step) < spacing and 0 < h + step < math.pi / 2 + spacing):
            return x, y, h, math.inf
        h += step
        x, y, gap = _settle(halves, x + step * dx, y + step * dy, h)
        if abs(step) < 1e-7:
            break
    return (x, y, h, gap) if h <= math.pi / 2 else (x + math.pi, y + math.pi, math.pi - h, gap)


@inline
def _cancelling_step(d_x: Vector, d_y: Vector, vector: Vector) -> tuple[float, float]:
    """The step of x and y that cancels most of this change of F."""
    xx = _dot(d_x, d_x)
    xy = _dot(d_x, d_y)
    yy = _dot(d_y, d_y)
    damping = 1e-10 * (xx + yy) + 1e-30  # the two curves may be parallel
    xx, yy = xx + damping, yy + damping
    along_x = _dot(d_x, vector)
    along_y = _dot(d_y, vector)
    determinant = xx * yy - xy * xy
    return (xy * along_y - yy * along_x) / determinant, (xy * along_x - xx * along_y) / determinant


@kernel
def _expand(halves: np.ndarray, x: float, y: float, h: float) -> tuple[Vector, Vector, Vector, Vector]:
    a, d_x, a_wider = _half(halves[0], x, h)
    b, d_y, b_wider = _half(halves[1], y, h)
    return _plus(a, 1.0, b), d_x, d_y, _plus(a_wider, 1.0, b_wider)


@kernel
def _half(half: np.ndarray, u: float, h: float) -> tuple[Vector, Vector, Vector]:
    """The mean of a tangent over u ± h, without its drift, and the derivatives of that along u and h."""
    mean = slope = wider = (0.0, 0.0, 0.0)
    turn = complex(math.cos(u), math.sin(u))
    opening = complex(math.cos(h), math.sin(h))
    phase = turn
    width = opening
    for index in range(len(half)):
        n = index + 1
        cos = _vector(half[index, 0])
        sin = _vector(half[index, 1])
        weight = width.imag / (n * h)
        change = (width.real - weight) / h
        mean = _plus(_plus(mean, weight * phase.real, cos), weight * phase.imag, sin)
        slope = _plus(_plus(slope, -n * weight * phase.imag, cos), n * weight * phase.real, sin)
        wider = _plus(_plus(wider, change * phase.real, cos), change * phase.imag, sin)
        phase, width = phase * turn, width * opening
    return mean, slope, wider


@inline
def _vector(row: np.ndarray) -> Vector:
    return row[0], row[1], row[2]


@inline
def _plus(p: Vector, factor: float, q: Vector) -> Vector:
    return p[0] + factor * q[0], p[1] + factor * q[1], p[2] + factor * q[2]


@inline
def _dot(p: Vector, q: Vector) -> float:
    return p[0] * q[0] + p[1] * q[1] + p[2] * q[2]


@inline
def _cross(p: Vector, q: Vector) -> Vector:
    return p[1] * q[2] - p[2] * q[1], p[2] * q[0] - p[0] * q[2], p[0] * q[1] - p[1] * q[0]
