"""Find where two points of a smooth loop come closest, at chosen separations. Nothing here is rigorous.

F(x, y, h) = 0 is the crossing equation of crossing_equation.py, where h is half the separation. An *approach*
is a local minimum of |F| at fixed h, and its *gap* is the value of |F| there. A table of approaches has the
columns x, y, h and gap. physics/degeneracy.py uses the approaches to tell whether a verdict could be an
accident of rounding, and to explain why a loop is undecided.
"""

import math

import numpy as np

from cosmicloops.compiled.jit import entry, inline, kernel
from cosmicloops.loops.fourier import FourierLoop, Tangents, highest, length_error, lengths, resized, sizes

Vector = tuple[float, float, float]

# Two of the columns of a table of approaches.
_H = 2
GAP = 3
_COLUMNS = 4

_LEVELS = 16  # the number of values of h, for separations from the cutoff to half the loop
_MAX_GRID_POINTS = 512  # The grid of starting points has at most this many values of x, and of y.
_NEWTON_STEPS = 5
_LONGEST_STEP = 0.3  # No Newton step moves x or y further than this.
_DELTA_H = 1e-3  # the step in h of the finite difference for a second derivative
_CONVERGED_STEP = 1e-7  # The search for a turning point stops after a step in h that is shorter than this.
_NEGLIGIBLE_SIZE = 1e-17  # The highest harmonics are dropped if they are no larger than this.
_SIGNIFICANT_SIZE = 1e-6  # Only the harmonics that are larger than this count towards the bandwidth.


class CrossingEquation:
    """The crossing equation of one loop.

    `curvature` estimates the size of a″ and b″, and `bandwidth` is the highest harmonic of significant size.
    """

    def __init__(self, loop: FourierLoop) -> None:
        count = max(len(loop.a), len(loop.b))
        halves = np.array([resized(loop.a, count), resized(loop.b, count)])
        term_sizes = np.array([sizes(half) for half in halves])  # indexed by [half, harmonic]
        larger_size = term_sizes.max(axis=0)
        terms = highest(larger_size > _NEGLIGIBLE_SIZE)
        self.halves = np.ascontiguousarray(halves[:, :terms])
        n = np.arange(1, count + 1)
        rms_curvatures = lengths(term_sizes * n)
        self.curvature = float(rms_curvatures.max())
        self.bandwidth = highest(larger_size > _SIGNIFICANT_SIZE)
        # This allows for the tangents' lengths not being exactly 1.
        self.length_slack = 2 * length_error(Tangents(loop.a, loop.b, loop.drift)) + 1e-14

    def tolerance(self, h: np.ndarray, rounding: float) -> np.ndarray:
        """Return how much a gap at each h can change if the loop's coefficients are uncertain by `rounding`.

        The tangents are constrained to unit length, which makes a short chord much less sensitive to that
        uncertainty.
        """
        sensitivity = np.minimum(1, h**2 * self.curvature * self.bandwidth / 3)
        return rounding * sensitivity + self.length_slack

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return F and its derivatives at some points, whose rows begin with x, y and h.

        The result has the shape (points, 4, 3). The four vectors are F and its derivatives along x, y and h.
        """
        return _tabulate(self.halves, np.ascontiguousarray(points[:, :3]))

    def approaches(self, h: np.ndarray, spacing: float = 0.0) -> np.ndarray:
        """Return the table of the approaches at each value of `h`.

        Each approach is also followed along h. If its gap has a turning point at an h within about `spacing`,
        and the gap is smaller there, the turning point is listed too.
        """
        grid_points = min(_MAX_GRID_POINTS, 24 + 4 * self.bandwidth)
        return _approaches(self.halves, h, spacing, grid_points)

    def near_misses(self, cutoff: float, rounding: float) -> np.ndarray:
        """Return the approaches whose gaps are so small that an error of `rounding` could make them roots.

        Approaches are sought at the values of h that `levels` gives, and at the turning points of the gap
        between those values. A generic loop has no near misses, because its roots are isolated and fall
        between the levels.
        """
        h = levels(cutoff)
        table = self.approaches(h, spacing=h[1] - h[0])
        is_near = table[:, GAP] <= self.tolerance(table[:, _H], rounding)
        reaches_cutoff = table[:, _H] >= h[0]
        return table[is_near & reaches_cutoff]


def levels(cutoff: float) -> np.ndarray:
    """Return the evenly spaced values of h at which approaches are sought."""
    return np.linspace(cutoff / 2, math.pi / 2, _LEVELS)


@entry
def _tabulate(halves: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Do the work of `CrossingEquation.at`."""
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

    The grid has `count` points along each axis. `spacing` is as in `CrossingEquation.approaches`.
    """
    rows = []
    grid_step = math.tau / count
    mean_tangents = np.empty((2, count, 3))
    squared_gaps = np.empty((count, count))
    for h in h_values:
        max_change = _scan(halves, h, mean_tangents, squared_gaps)
        for row in range(count):
            for column in range(count):
                # Refine a local minimum only if it is small enough for F to reach 0 within one grid step.
                is_small = squared_gaps[row, column] <= max_change**2
                if is_small and _is_local_minimum(squared_gaps, row, column):
                    x, y, gap = _minimise_gap(halves, row * grid_step, column * grid_step, h)
                    rows.append((x, y, h, gap))
                    turning_point = _turning_point(halves, x, y, h, spacing)
                    if turning_point[GAP] < gap:
                        rows.append(turning_point)
    table = np.empty((len(rows), _COLUMNS))
    for row in range(len(rows)):
        for column in range(_COLUMNS):
            table[row, column] = rows[row][column]
    return table


@kernel
def _scan(halves: np.ndarray, h: float, mean_tangents: np.ndarray, squared_gaps: np.ndarray) -> float:
    """Fill `squared_gaps` with |F|² on a grid of x and y, and estimate how far F changes between neighbours.

    The estimate is of the largest such change. `mean_tangents` is scratch space for the two terms of F, one
    from each half, which are sampled at the grid's points.
    """
    count = len(squared_gaps)
    max_change = 0.0
    for half in range(2):
        max_squared_slope = 0.0
        for index in range(count):
            mean, slope, _ = _mean_tangent(halves[half], index * math.tau / count, h)
            mean_tangents[half, index, 0], mean_tangents[half, index, 1], mean_tangents[half, index, 2] = mean
            max_squared_slope = max(max_squared_slope, _dot(slope, slope))
        max_change += math.sqrt(max_squared_slope) * math.tau / count
    for row in range(count):
        for column in range(count):
            squared_gaps[row, column] = 0
            for axis in range(3):
                component = mean_tangents[0, row, axis] + mean_tangents[1, column, axis]
                squared_gaps[row, column] += component**2
    return max_change


@inline
def _is_local_minimum(values: np.ndarray, row: int, column: int) -> bool:
    """Return whether the value at a point of the periodic grid is no greater than at its eight neighbours."""
    for down in range(-1, 2):
        for right in range(-1, 2):
            if values[(row + down) % len(values), (column + right) % len(values)] < values[row, column]:
                return False
    return True


@kernel
def _minimise_gap(halves: np.ndarray, x: float, y: float, h: float) -> tuple[float, float, float]:
    """Minimise |F| at fixed h by the Gauss–Newton method. Return x, y and the gap."""
    for _ in range(_NEWTON_STEPS):
        value, d_x, d_y, _d_h = _expand(halves, x, y, h)
        dx, dy = _cancelling_step(d_x, d_y, value)
        scale = _LONGEST_STEP / max(_LONGEST_STEP, abs(dx), abs(dy))  # This is 1 unless the step is too long.
        x = x + scale * dx
        y = y + scale * dy
    value = _expand(halves, x, y, h)[0]
    return x, y, math.sqrt(_dot(value, value))


@kernel
def _turning_point(
    halves: np.ndarray, x: float, y: float, h: float, spacing: float
) -> tuple[float, float, float, float]:
    """Follow an approach along h to a turning point of its gap, and return x, y, h and the gap there.

    The returned gap is infinite if a Newton step in h is longer than `spacing`, or leaves the range of h.
    """
    gap = math.inf
    for _ in range(_NEWTON_STEPS):
        value, d_x, d_y, d_h = _expand(halves, x, y, h)
        # These are the rates at which x and y must change with h to stay on the approach.
        dx, dy = _cancelling_step(d_x, d_y, d_h)
        # At an approach, F lies along this normal. So apply Newton's method to the derivative of normal · F
        # with respect to h, taking the second derivative from a finite difference.
        normal = _cross(d_x, d_y)
        nudged = _expand(halves, x + _DELTA_H * dx, y + _DELTA_H * dy, h + _DELTA_H)[0]
        slope = _dot(normal, d_h)
        second_derivative = 2 * (_dot(normal, nudged) - _dot(normal, value) - _DELTA_H * slope) / _DELTA_H**2
        step = -slope / second_derivative
        if not (abs(step) < spacing and 0 < h + step < math.pi / 2 + spacing):
            return x, y, h, math.inf
        h += step
        x, y, gap = _minimise_gap(halves, x + step * dx, y + step * dy, h)
        if abs(step) < _CONVERGED_STEP:
            break
    if h <= math.pi / 2:
        return x, y, h, gap
    # Describe the same two points by the shorter way round the loop.
    return x + math.pi, y + math.pi, math.pi - h, gap


@inline
def _cancelling_step(d_x: Vector, d_y: Vector, vector: Vector) -> tuple[float, float]:
    """Return the least-squares step (dx, dy) that minimises |vector + dx × d_x + dy × d_y|.

    The vectors `d_x` and `d_y` are the derivatives of F along x and y.
    """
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
    a, d_x, a_d_h = _mean_tangent(halves[0], x, h)
    b, d_y, b_d_h = _mean_tangent(halves[1], y, h)
    return _plus(a, 1.0, b), d_x, d_y, _plus(a_d_h, 1.0, b_d_h)


@kernel
def _mean_tangent(half: np.ndarray, u: float, h: float) -> tuple[Vector, Vector, Vector]:
    """Return a half's mean tangent over u ± h, without the drift, and its derivatives along u and h."""
    mean = d_u = d_h = (0.0, 0.0, 0.0)
    u_factor = complex(math.cos(u), math.sin(u))
    h_factor = complex(math.cos(h), math.sin(h))
    u_phase = u_factor  # exp(inu)
    h_phase = h_factor  # exp(inh)
    for index in range(len(half)):
        n = index + 1
        cos_vector = _vector(half[index, 0])
        sin_vector = _vector(half[index, 1])
        weight = h_phase.imag / (n * h)  # Averaging over u ± h scales harmonic n by sin(nh)/(nh).
        d_weight = (h_phase.real - weight) / h  # the derivative of the weight along h
        mean = _plus(mean, weight * u_phase.real, cos_vector)
        mean = _plus(mean, weight * u_phase.imag, sin_vector)
        d_u = _plus(d_u, -n * weight * u_phase.imag, cos_vector)
        d_u = _plus(d_u, n * weight * u_phase.real, sin_vector)
        d_h = _plus(d_h, d_weight * u_phase.real, cos_vector)
        d_h = _plus(d_h, d_weight * u_phase.imag, sin_vector)
        u_phase = u_phase * u_factor
        h_phase = h_phase * h_factor
    return mean, d_u, d_h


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
