"""Where two points of a smooth loop come closest, for chosen separations. Nothing here is a proof.

F(x, y, h) is the crossing equation of docs/explanation/proofs.md. An *approach* is a local minimum of |F| at
fixed h, and its *gap* is the value of |F| there. A table of approaches has rows of x, y, h and the gap.
"""

import math

import numpy as np

from cosmicloops.compiled.jit import entry, inline, kernel
from cosmicloops.loops.fourier import FourierLoop, Tangents, highest, length_error, lengths, resized, sizes

Vector = tuple[float, float, float]

# Two of the columns of a table of approaches.
_H = 2
GAP = 3

_LEVELS = 16  # the number of values of h, for separations from the cutoff to half the loop
_MOST_POINTS = 512  # The grid of starting points has at most this many values of x, and of y.
_NEWTON_STEPS = 5
_LONGEST_STEP = 0.3  # No Newton step moves x or y further than this.
_NUDGE = 1e-3  # the step in h of the finite difference for a second derivative


class Equation:
    """The crossing equation of one loop."""

    def __init__(self, loop: FourierLoop) -> None:
        count = max(len(loop.a), len(loop.b))
        halves = np.array([resized(loop.a, count), resized(loop.b, count)])
        size = np.array([sizes(half) for half in halves])
        larger_size = size.max(axis=0)
        terms = highest(larger_size > 1e-17)
        self.halves = np.ascontiguousarray(halves[:, :terms])
        self.curvature = float(lengths(size * np.arange(1, count + 1)).max())
        self.bandwidth = highest(larger_size > 1e-6)
        # This allows for any error that remains in the unit length of the tangents.
        self.unrestored = 2 * length_error(Tangents(loop.a, loop.b, loop.drift)) + 1e-14

    def tolerance(self, h: np.ndarray, rounding: float) -> np.ndarray:
        """Return how far the loop's rounding can move a gap at each h.

        The tangents have unit length, which shields a short chord from most of the rounding.
        """
        return rounding * np.minimum(1, h**2 * self.curvature * self.bandwidth / 3) + self.unrestored

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return F and its derivatives at some points, whose rows begin with x, y and h.

        The result has the shape (points, 4, 3). The four vectors are F and its derivatives along x, y and h.
        """
        return _tabulate(self.halves, np.ascontiguousarray(points[:, :3]))

    def approaches(self, h: np.ndarray, spacing: float = 0.0) -> np.ndarray:
        """Return the table of the approaches at each h.

        It also has any closer approach at which the gap turns, as a function of h, within `spacing` of one of
        these h.
        """
        grid_points = min(_MOST_POINTS, 24 + 4 * self.bandwidth)
        return _approaches(self.halves, h, spacing, grid_points)

    def near_misses(self, cutoff: float, rounding: float) -> np.ndarray:
        """Return the approaches whose gaps are so small that rounding could make them roots.

        They are sought at the `levels` of h, and where the gap turns between levels. A loop in general
        position has none: its roots are isolated, and fall between the levels.
        """
        h = levels(cutoff)
        table = self.approaches(h, h[1] - h[0])
        is_near = table[:, GAP] <= self.tolerance(table[:, _H], rounding)
        reaches_cutoff = table[:, _H] >= h[0]
        return table[is_near & reaches_cutoff]


def levels(cutoff: float) -> np.ndarray:
    """Return the evenly spaced values of h at which approaches are sought."""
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
    """Return the table of approaches, by refining the local minima of |F| on a grid of x and y.

    At each h, the mean tangent of each half traces a curve, which is sampled at `count` points.
    """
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
    """Fill `squares` with |F|² on a grid of x and y. Return the most that F changes between neighbours."""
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
    """Return whether a point of the periodic grid is no higher than any of its eight neighbours."""
    for down in range(-1, 2):
        for right in range(-1, 2):
            if squares[(row + down) % len(squares), (column + right) % len(squares)] < squares[row, column]:
                return False
    return True


@kernel
def _settle(halves: np.ndarray, x: float, y: float, h: float) -> Vector:
    """Minimise |F| at fixed h by the Gauss–Newton method. Return x, y and the gap."""
    for _ in range(_NEWTON_STEPS):
        value, d_x, d_y, _d_h = _expand(halves, x, y, h)
        dx, dy = _cancelling_step(d_x, d_y, value)
        scale = _LONGEST_STEP / max(_LONGEST_STEP, abs(dx), abs(dy))
        x = x + scale * dx
        y = y + scale * dy
    value = _expand(halves, x, y, h)[0]
    return x, y, math.sqrt(_dot(value, value))


@kernel
def _turn(
    halves: np.ndarray, x: float, y: float, h: float, spacing: float
) -> tuple[float, float, float, float]:
    """Follow an approach along h to a turning point of its gap, and return x, y, h and the gap there.

    The gap is returned as infinite if no turning point is near.
    """
    gap = math.inf
    for _ in range(_NEWTON_STEPS):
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
    if h <= math.pi / 2:
        return x, y, h, gap
    # Describe the same two points by the shorter way round the loop.
    return x + math.pi, y + math.pi, math.pi - h, gap


@inline
def _cancelling_step(d_x: Vector, d_y: Vector, vector: Vector) -> tuple[float, float]:
    """Return the step of x and y whose change of F best cancels `vector`, by least squares."""
    xx = _dot(d_x, d_x)
    xy = _dot(d_x, d_y)
    yy = _dot(d_y, d_y)
    damping = 1e-10 * (xx + yy) + 1e-30  # This is needed because d_x and d_y may be parallel.
    xx = xx + damping
    yy = yy + damping
    along_x = _dot(d_x, vector)
    along_y = _dot(d_y, vector)
    determinant = xx * yy - xy * xy
    dx = (xy * along_y - yy * along_x) / determinant
    dy = (xy * along_x - xx * along_y) / determinant
    return dx, dy


@kernel
def _expand(halves: np.ndarray, x: float, y: float, h: float) -> tuple[Vector, Vector, Vector, Vector]:
    """Return F and its derivatives along x, y and h."""
    a, d_x, a_wider = _half(halves[0], x, h)
    b, d_y, b_wider = _half(halves[1], y, h)
    return _plus(a, 1.0, b), d_x, d_y, _plus(a_wider, 1.0, b_wider)


@kernel
def _half(half: np.ndarray, u: float, h: float) -> tuple[Vector, Vector, Vector]:
    """Return a half's mean tangent over u ± h, without the drift, and its derivatives along u and h."""
    mean = slope = wider = (0.0, 0.0, 0.0)
    turn = complex(math.cos(u), math.sin(u))
    opening = complex(math.cos(h), math.sin(h))
    phase = turn  # exp(inu)
    width = opening  # exp(inh)
    for index in range(len(half)):
        n = index + 1
        cos = _vector(half[index, 0])
        sin = _vector(half[index, 1])
        weight = width.imag / (n * h)
        change = (width.real - weight) / h
        mean = _plus(_plus(mean, weight * phase.real, cos), weight * phase.imag, sin)
        slope = _plus(_plus(slope, -n * weight * phase.imag, cos), n * weight * phase.real, sin)
        wider = _plus(_plus(wider, change * phase.real, cos), change * phase.imag, sin)
        phase = phase * turn
        width = width * opening
    return mean, slope, wider


@inline
def _vector(row: np.ndarray) -> Vector:
    return row[0], row[1], row[2]


@inline
def _plus(p: Vector, factor: float, q: Vector) -> Vector:
    """Return p + factor × q."""
    return p[0] + factor * q[0], p[1] + factor * q[1], p[2] + factor * q[2]


@inline
def _dot(p: Vector, q: Vector) -> float:
    return p[0] * q[0] + p[1] * q[1] + p[2] * q[2]


@inline
def _cross(p: Vector, q: Vector) -> Vector:
    return p[1] * q[2] - p[2] * q[1], p[2] * q[0] - p[0] * q[2], p[0] * q[1] - p[1] * q[0]
