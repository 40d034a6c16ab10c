"""The gravitational self-force: how one period of a polygon's own gravity changes the tangents of one half.

docs/explanation/back-reaction.md derives the formulas. A *step* is one straight segment of the half a or b,
as a null four-vector. A *line* is the path that one fixed point of the half a traces over the world sheet.
The line moves at the speed of light, and follows the steps of b. The sheet is made of flat *diamonds*. Each
diamond is spanned by one step of each half, and those two steps are its *sides*. A *strip* is the set of
diamonds that share the same step of the half a.

The field of each diamond applies a small Lorentz transformation to a line's tangent. The size of the
transformation is the logarithm of a cross-ratio of six directions: the diamond's two sides, and the light
*rays* from its four corners to the line. Directions are represented as complex numbers, by stereographic
projection. The kernels work on `WIDTH` lines at once, with one line in each SIMD *lane*.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import entry, inline, kernel
from cosmicloops.compiled.lane_maths import add_angles as complex_product
from cosmicloops.compiled.lane_maths import dot, larger, read, smaller
from cosmicloops.compiled.lanes import (
    WIDTH,
    Lanes,
    Vectors,
    bits,
    floor,
    lane,
    lane_numbers,
    load,
    load_columns,
    lowest_bit,
    new_rows,
    spread,
    store,
    vectors,
    where,
    xyz,
)

# A line is followed for `_LAPS` laps of b, of which `_LAPS_BEFORE` come before the lap that holds the
# diamonds' corners. Light from any corner reaches any line within those laps.
_LAPS = 5
_LAPS_BEFORE = 2
# The force from the strips near a step is averaged over several points along the step. Those *near strips*
# are `_NEAR_STRIPS` consecutive strips, starting `_STRIPS_BEFORE` before the step's own strip. With these
# values, the energy lost is within about 0.3% of Γ at 200 steps.
_STRIPS_BEFORE = 2
_NEAR_STRIPS = 7
_SERIES_LIMIT = 0.35  # For |z| up to this, three terms of the series give atanh z to 3 parts in 10⁴.
# The phase of a cross-ratio is known only modulo 2π, so its winding number is checked if the phase exceeds
# this angle. A smaller phase could be wrong only if the true angle were nearly a whole turn.
_WINDING_THRESHOLD = 0.6
# In a symmetric loop, a line may pass straight through a diamond. This is assumed to have happened if the
# line sweeps an angle within this tolerance of ±π. The angle then counts as 0, which is the mean of passing
# on either side.
_HEAD_ON_TOLERANCE = 0.01
# A ray parallel to a side would make the cross-ratio 0/0, so each side's direction is perturbed by about this
# angle.
_NUDGE = 1e-7
# Two sides count as parallel, and span no diamond, if 1 − cos θ is at most this for the angle θ between them.
_PARALLEL = 1e-18
# The loop is rotated by this arbitrary matrix, so that the pole of the stereographic projection is not a
# direction that a symmetric loop is likely to have.
_TILT = np.linalg.qr([[0.61, -0.37, 0.83], [0.29, 0.97, -0.43], [-0.71, 0.19, 0.53]])[0]

# the two columns of the result of `_directions`
_EXACT = 0
_NUDGED = 1

# An array of rays has a column for each line, and four rows for each corner j of b, which start at row
# `_RAY_ROWS` × j. The first two rows hold the ray's direction, as a complex number.
_REAL = 0
_IMAGINARY = 1
_PLACE = 2  # the place on the line at which the ray arrives, counted in steps of b
_SHIFT = 3  # how far that place has moved since the previous strip
_RAY_ROWS = 4

# These three values were tuned for speed.
# A ray's place is guessed from the ray this many corners earlier, so that consecutive guesses are independent
# and the processor can pipeline them.
_LAG = 2
_RETRIES = 2  # A wrong guess is improved this many times.
_MAX_GUESS_MOVE = 10.0  # Each improvement moves the guess by at most this many steps.


class _Sheet(NamedTuple):
    """The world sheet of a polygon, in the form that the kernels need.

    `a_corners` holds the corners of a as (t, x, y, z). Each row of `path` holds the end point of one step of
    b and then the step itself, in the same form, and the rows cover `_LAPS` laps of b. `a_sides` and
    `b_sides` come from `_directions`, and `planes` comes from `_planes`.
    """

    a_corners: np.ndarray
    path: np.ndarray
    a_sides: np.ndarray
    b_sides: np.ndarray
    planes: np.ndarray


class SelfForce:
    """The force of a loop's own gravity on its half a.

    Both halves are given as rows of null vectors (t, x, y, z) that point forward in time. To get the force on
    the half b, swap the two arguments.
    """

    def __init__(self, a: np.ndarray, b: np.ndarray) -> None:
        a, b = (np.column_stack([half[:, 0], half[:, 1:] @ _TILT]) for half in (a, b))
        laps = np.tile(b, (_LAPS, 1))
        corners = np.vstack([np.zeros(4), a.cumsum(axis=0)])
        path = _aligned_zeros(len(laps))
        path[:] = np.hstack([laps.cumsum(axis=0), laps])
        self._a = a
        self._sheet = _Sheet(corners, path, _directions(a), _directions(b), _planes(a, b))

    def mean_changes(self, count: int) -> np.ndarray:
        """Return the change in one period of each of the first `count` steps, for Gμ = 1.

        The result has a row (t, x, y, z) for each step, and is averaged along the step. Only the force from
        the near strips varies much along a step, so the force from the other strips is evaluated only at the
        step's midpoint.
        """
        steps = np.arange(count)
        shares, weights = _NEAR_RULE
        near_count = min(_NEAR_STRIPS, len(self._a))
        near_strips = steps[:, None] - _STRIPS_BEFORE + [0, near_count]  # a row (start, stop) for each step
        near = self._changes(steps.repeat(WIDTH), np.tile(shares, count), near_strips)
        at_middles = self.changes_at(steps, np.full(count, 0.5))
        # The weighted sum replaces the near strips' value at the midpoint with their mean along the step.
        return at_middles + weights @ near.reshape(count, WIDTH, 4)

    def changes_at(self, steps: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return the change in one period of each of `steps`, using the force at a single point of each.

        `steps` holds indices of steps of a, and `shares` says how far along each step the point lies, from 0
        to 1.
        """
        group_count = math.ceil(len(steps) / WIDTH)
        all_strips = np.tile([0, len(self._a)], (group_count, 1))
        return self._changes(steps, shares, all_strips)

    def _changes(self, steps: np.ndarray, shares: np.ndarray, strips: np.ndarray) -> np.ndarray:
        """Return the part of `changes_at` that comes from a range of strips.

        The points are processed in groups of `WIDTH`. `strips` has a row for each group, with the start and
        the stop of that group's range of strips.
        """
        points = self._sheet.a_corners[steps] + shares[:, None] * self._a[steps]
        # `groups` is indexed by [group, component, lane]. Repeated points fill any spare lanes of the last.
        groups = np.resize(points, (len(strips), WIDTH, 4)).transpose(0, 2, 1).copy()
        # The kernel is called separately for each group, because Ctrl-C takes effect only between calls.
        transformations = np.array(
            [_transformation(self._sheet, *each) for each in zip(groups, strips, strict=True)]
        )
        # Rearrange [group, boost or rotation, axis, lane] into [boost or rotation, point, axis].
        boost, rotation = transformations.transpose(1, 0, 3, 2).reshape(2, -1, 3)[:, : len(points)]
        t = self._a[steps, :1]
        r = self._a[steps, 1:]
        t_change = (boost * r).sum(axis=1)
        r_change = boost * t + np.cross(rotation, r)
        return np.column_stack([t_change, r_change @ _TILT.T])  # The transpose undoes the tilt.


def _near_rule() -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights of a quadrature rule for a step's mean value minus its midpoint value.

    The nodes run from 0 to 1 along the step. The mean uses Gauss–Legendre quadrature, with a change of
    variable that crowds the nodes towards the end of the step, because the force diverges just before a kink.
    """
    nodes, weights = np.polynomial.legendre.leggauss(WIDTH - 1)
    root_distances = (nodes + 1) / 2  # the square root of each node's distance from the end of the step
    # The last node is the midpoint, which has the weight −1.
    return np.append(1 - root_distances**2, 0.5), np.append(weights * root_distances, -1.0)


_NEAR_RULE = _near_rule()


def _directions(half: np.ndarray) -> np.ndarray:
    """Return two complex numbers for each step: its exact direction, and that direction moved by `_NUDGE`."""
    t, x, y, z = half.T
    exact = (x + 1j * y) / (t + z)
    # The projection magnifies a small angle in proportion to 1 + |w|², where w is the direction.
    return np.column_stack([exact, exact + _NUDGE * (1 + abs(exact) ** 2)])


@entry
def _aligned_zeros(count: int) -> np.ndarray:
    """Return `count` aligned rows of `WIDTH` zeros. Python cannot call `new_rows` directly."""
    return new_rows(count)


@entry
def _planes(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the unit bivector of each diamond's plane, as three boost and three rotation components.

    The result is indexed by [step of a, step of b, component]. p and q are the unit tangents of those steps.
    """
    planes = np.zeros((len(a), len(b), 6))
    for i in range(len(a)):
        px = a[i, 1] / a[i, 0]
        py = a[i, 2] / a[i, 0]
        pz = a[i, 3] / a[i, 0]
        for j in range(len(b)):
            qx = b[j, 1] / b[j, 0]
            qy = b[j, 2] / b[j, 0]
            qz = b[j, 3] / b[j, 0]
            one_minus_cos = ((px - qx) ** 2 + (py - qy) ** 2 + (pz - qz) ** 2) / 2
            if one_minus_cos > _PARALLEL:
                plane = qx - px, qy - py, qz - pz, py * qz - pz * qy, pz * qx - px * qz, px * qy - py * qx
                for k in range(6):
                    planes[i, j, k] = plane[k] / one_minus_cos
    return planes


@entry
def _transformation(sheet: _Sheet, points: np.ndarray, strips: np.ndarray) -> np.ndarray:
    """Return the total boost and rotation that a range of strips applies to the lines of `WIDTH` points.

    `points` holds the points of a, indexed by [component (t, x, y, z), lane]. `strips` holds the start and
    the stop of the range. The result is indexed by [boost or rotation, axis, lane].
    """
    result = np.empty((2, 3, WIDTH))
    count = len(sheet.b_sides)
    # `before` and `after` hold the rays from the corners at the start and at the end of the current strip.
    before = new_rows(_RAY_ROWS * (count + 1))
    after = new_rows(_RAY_ROWS * (count + 1))
    missed = np.empty(count + 1, np.int64)
    boost = rotation = vectors(0.0, 0.0, 0.0)
    for strip in range(strips[0], strips[1]):
        i = strip % len(sheet.a_sides)
        if i == 0 or strip == strips[0]:
            # Normally the previous strip has already found the rays from the corners at the start of this
            # strip. Here it has not, so find them from a rough guess. They go into `after`, which the swap
            # below turns into `before`.
            for j in range(count + 1):
                store(before, _RAY_ROWS * j + _PLACE, spread(_LAPS_BEFORE * count + j))
                store(before, _RAY_ROWS * j + _SHIFT, spread(0.0))
            _find_rays(sheet, points, i, before, after, missed)
            for j in range(count + 1):
                store(after, _RAY_ROWS * j + _SHIFT, spread(0.0))
        before, after = after, before
        _find_rays(sheet, points, i + 1, before, after, missed)
        strip_boost, strip_rotation = _sum_over_strip(sheet, points, i, before, after)
        boost = boost + strip_boost
        rotation = rotation + strip_rotation
    # A diamond's boost and rotation are 4Gμ times the real and imaginary parts of its logarithm.
    for axis in range(3):
        store(result[0], axis, 4 * xyz(boost)[axis])
        store(result[1], axis, 4 * xyz(rotation)[axis])
    return result


class _Offset(NamedTuple):
    """The displacement from a corner of the sheet to the start of each line."""

    t: Lanes
    r: Vectors


class _StepEnd(NamedTuple):
    """The displacement from a corner to the end of one step of each line, together with that step.

    `interval` is the squared spacetime interval of the displacement, which is negative until light from the
    corner has arrived. `interval_growth` is the amount by which the interval grows along the step.
    """

    t: Lanes
    r: Vectors
    step_t: Lanes
    step_r: Vectors
    interval: Lanes
    interval_growth: Lanes


@kernel
def _find_rays(
    sheet: _Sheet, points: np.ndarray, i: int, before: np.ndarray, rays: np.ndarray, missed: np.ndarray
) -> None:
    """Find the light ray from each corner (i, j) to each line, for one i, and store it in `rays`.

    Corner (i, j) is at corner i of a and corner j of b. `before` holds the rays from the corners (i − 1, j),
    from which the places are guessed. `missed` is scratch space for the j whose guesses were wrong. Those are
    retried afterwards, because searching for them in the main loop would stall the processor's pipeline.
    """
    path = sheet.path
    corner = sheet.a_corners[i]
    count = len(sheet.b_sides)
    a_t = load(points, 0) - corner[0]
    a_r = vectors(load(points, 1) - corner[1], load(points, 2) - corner[2], load(points, 3) - corner[3])
    # The first `_LAG` corners have no ray that far back from which to guess, so they get a full search.
    shift = spread(0.0)
    for j in range(_LAG):
        previous_place = load(before, _RAY_ROWS * j + _PLACE)
        _search_ray(path, _offset(sheet, a_t, a_r, j), previous_place + shift, before, rays, j)
        shift = load(rays, _RAY_ROWS * j + _SHIFT)
    # To avoid a branch, every j is written to `missed[misses]`. Only a wrong guess increments `misses`, so
    # the next j overwrites the entry of a right guess.
    misses = 0
    for j in range(_LAG, count + 1):
        guess = load(before, _RAY_ROWS * j + _PLACE) + load(rays, _RAY_ROWS * (j - _LAG) + _SHIFT)
        missed[misses] = j
        misses += _guess_ray(path, _offset(sheet, a_t, a_r, j), guess, before, rays, j)
    for _ in range(_RETRIES):
        tried = misses
        misses = 0
        for index in range(tried):
            j = missed[index]
            missed[misses] = j
            guess = load(rays, _RAY_ROWS * j + _PLACE)
            misses += _guess_ray(path, _offset(sheet, a_t, a_r, j), guess, before, rays, j)
    for index in range(misses):
        j = missed[index]
        _search_ray(path, _offset(sheet, a_t, a_r, j), load(rays, _RAY_ROWS * j + _PLACE), before, rays, j)


@inline
def _offset(sheet: _Sheet, a_t: Lanes, a_r: Vectors, j: int) -> _Offset:
    """Return the displacement from a corner to the start of each line.

    The corner is at corner j of b, and (`a_t`, `a_r`) is the part of the displacement that lies along a.
    """
    k = _LAPS_BEFORE * len(sheet.b_sides) - 1 + j  # the step of the path that ends at corner j
    return _Offset(a_t - sheet.path[k, 0], a_r - read(sheet.path, k, 1))


@inline
def _step_at(path: np.ndarray, place: Lanes) -> Lanes:
    """Return the index of the step that holds each place, kept within the path."""
    return smaller(larger(floor(place), spread(0.0)), spread(len(path) - 1.0))


@inline
def _step_end(path: np.ndarray, offset: _Offset, step: Lanes) -> _StepEnd:
    row = load_columns(path, step)  # the step's end point (t, x, y, z), and then the step itself
    t = offset.t + row[0]
    r = offset.r + vectors(row[1], row[2], row[3])
    step_r = vectors(row[5], row[6], row[7])
    step_t = row[4]
    interval = t * abs(t) - dot(r, r)  # With t|t| for t², the interval is negative in the corner's past too.
    interval_growth = 2 * (t * step_t - dot(r, step_r))
    return _StepEnd(t, r, step_t, step_r, interval, interval_growth)


@inline
def _guess_ray(
    path: np.ndarray, offset: _Offset, guess: Lanes, before: np.ndarray, rays: np.ndarray, j: int
) -> bool:
    """Store the ray if it arrives on the guessed step, and otherwise store a better guess.

    Return whether the guess was wrong in any lane.
    """
    step = _step_at(path, guess)
    end = _step_end(path, offset, step)
    _store_ray(end, step, _MAX_GUESS_MOVE, before, rays, j)
    arrives = (end.interval >= 0) & (end.interval < end.interval_growth)
    return bits(~arrives) != 0


@inline
def _search_ray(
    path: np.ndarray, offset: _Offset, guess: Lanes, before: np.ndarray, rays: np.ndarray, j: int
) -> None:
    """Find and store a ray, by narrowing a bracket until it holds only the step on which the ray arrives."""
    first = spread(0.0)
    last = spread(len(path) - 1.0)
    step = _step_at(path, guess)
    while True:
        end = _step_end(path, offset, step)
        # The step is early if it ends before the light arrives, and late if it starts after the arrival.
        is_early = (end.interval < 0) & (step < last)
        is_late = (end.interval > end.interval_growth) & (step > first) & ~(end.interval < 0)
        if not bits(is_early | is_late):
            break
        first = where(is_late, first, where(is_early, step + 1, step))
        last = where(is_early, last, where(is_late, step - 1, step))
        place = step + 1 - _remaining_share(end, _MAX_GUESS_MOVE)
        step = smaller(larger(floor(place), first), last)
    _store_ray(end, step, 0.0, before, rays, j)


@inline
def _remaining_share(end: _StepEnd, overshoot: float) -> Lanes:
    """Return the share of the step that is still to go when the light arrives.

    The share is found by linear extrapolation, and is clipped to [−`overshoot`, 1 + `overshoot`]. If the
    ratio is 0/0, the lower limit is returned.
    """
    return smaller(
        larger(end.interval / abs(end.interval_growth), spread(-overshoot)), spread(1.0 + overshoot)
    )


@inline
def _store_ray(
    end: _StepEnd, step: Lanes, overshoot: float, before: np.ndarray, rays: np.ndarray, j: int
) -> None:
    """Store the ray from corner j, by going back from the end of the step to where the light arrives."""
    remaining = _remaining_share(end, overshoot)
    x, y, z = xyz(end.r - remaining * end.step_r)
    scale = 1 / (end.t - remaining * end.step_t + z)
    place = step + 1 - remaining
    store(rays, _RAY_ROWS * j + _REAL, x * scale)
    store(rays, _RAY_ROWS * j + _IMAGINARY, y * scale)
    store(rays, _RAY_ROWS * j + _PLACE, place)
    store(rays, _RAY_ROWS * j + _SHIFT, place - load(before, _RAY_ROWS * j + _PLACE))


@inline
def _product_of_differences(
    rays: np.ndarray, j: int, side: complex, other_rays: np.ndarray, k: int
) -> tuple[Lanes, Lanes]:
    """Return (w₁ − side)(w₂ − side), where w₁ and w₂ are the directions of rays[j] and other_rays[k]."""
    real, imaginary = complex_product(
        load(rays, _RAY_ROWS * j + _REAL) - side.real,
        load(rays, _RAY_ROWS * j + _IMAGINARY) - side.imag,
        load(other_rays, _RAY_ROWS * k + _REAL) - side.real,
        load(other_rays, _RAY_ROWS * k + _IMAGINARY) - side.imag,
    )
    return real, imaginary


@kernel
def _sum_over_strip(
    sheet: _Sheet, points: np.ndarray, i: int, before: np.ndarray, after: np.ndarray
) -> tuple[Vectors, Vectors]:
    """Return the total boost and rotation from all the diamonds that step i of a spans.

    `before` and `after` hold the rays from the corners at the start and at the end of that step.
    """
    boost = rotation = vectors(0.0, 0.0, 0.0)
    p = sheet.a_sides[i, _NUDGED]
    planes = sheet.planes[i]
    for j in range(len(sheet.b_sides)):
        q = sheet.b_sides[j, _NUDGED]
        # The cross-ratio is numerator/denominator. Each of the two has a factor for the side p and a factor
        # for the side q.
        p_real, p_imaginary = _product_of_differences(before, j + 1, p, after, j)
        q_real, q_imaginary = _product_of_differences(before, j, q, after, j + 1)
        numerator = complex_product(p_real, p_imaginary, q_real, q_imaginary)
        q_real, q_imaginary = _product_of_differences(before, j + 1, q, after, j)
        p_real, p_imaginary = _product_of_differences(before, j, p, after, j + 1)
        denominator = complex_product(q_real, q_imaginary, p_real, p_imaginary)
        real, imaginary, is_far_from_one = _logarithm(numerator, denominator)
        # Recompute the logarithm directly, one lane at a time, in the lanes where the series is inaccurate.
        pending_lanes = bits(is_far_from_one)
        while pending_lanes:
            index = lowest_bit(pending_lanes)
            pending_lanes &= pending_lanes - 1  # This clears the lowest bit.
            ratio = _in_lane(numerator, index) / _in_lane(denominator, index)
            angle = cmath.phase(ratio)
            if abs(angle) > _WINDING_THRESHOLD:
                swept = _angle_swept(sheet, points, index, i, j, before, after)
                # The correction is a multiple of π, and not of 2π, because a line that passes straight
                # through the diamond takes the mean of two angles that differ by 2π.
                angle += math.pi * np.rint((swept - angle) / math.pi)
            is_lane = abs(lane_numbers() - index) < 0.5
            log_modulus = 0.5 * math.log(ratio.real**2 + ratio.imag**2)
            real = where(is_lane, log_modulus, real)
            imaginary = where(is_lane, angle, imaginary)
        plane_boost = vectors(planes[j, 0], planes[j, 1], planes[j, 2])
        plane_rotation = vectors(planes[j, 3], planes[j, 4], planes[j, 5])
        boost = boost + real * plane_boost - imaginary * plane_rotation
        rotation = rotation - real * plane_rotation - imaginary * plane_boost
    return boost, rotation


@inline
def _in_lane(number: tuple[Lanes, Lanes], index: int) -> complex:
    return complex(lane(number[0], index), lane(number[1], index))


@inline
def _logarithm(
    numerator: tuple[Lanes, Lanes], denominator: tuple[Lanes, Lanes]
) -> tuple[Lanes, Lanes, Lanes]:
    """Return the real and imaginary parts of ln(numerator/denominator), and a mask of inaccurate lanes.

    The logarithm is 2 atanh z, with z = (numerator − denominator)/(numerator + denominator). It is computed
    from a series, which is inaccurate if |z| is too large.
    """
    sum_x = numerator[0] + denominator[0]
    sum_y = numerator[1] + denominator[1]
    scale = 1 / (sum_x * sum_x + sum_y * sum_y)
    x, y = complex_product(
        numerator[0] - denominator[0], numerator[1] - denominator[1], sum_x * scale, -sum_y * scale
    )
    square_x = x * x - y * y
    square_y = 2 * x * y
    # 2 atanh z ≈ z (2 + z² (2/3 + 0.4 z²)), where z = x + iy.
    series_x, series_y = complex_product(square_x, square_y, 2 / 3 + 0.4 * square_x, 0.4 * square_y)
    real, imaginary = complex_product(x, y, 2 + series_x, series_y)
    # The mask is written as a negation, so that a lane with NaN also counts as inaccurate.
    return real, imaginary, ~(x * x + y * y < _SERIES_LIMIT**2)


@kernel
def _angle_swept(
    sheet: _Sheet, points: np.ndarray, index: int, i: int, j: int, before: np.ndarray, after: np.ndarray
) -> float:
    """Return the imaginary part of diamond (i, j)'s logarithm, including whole turns, for one line.

    `index` is the line's lane. The rays from the diamond's four corners reach the line one after another. The
    result is the angle that the line sweeps round the diamond's plane between the first two arrivals, minus
    the angle that it sweeps between the last two.
    """
    k = _RAY_ROWS * j + _PLACE
    # Light from corner (i, j) arrives first, and light from (i + 1, j + 1) last. `one` and `other` are the
    # places at which it arrives from the remaining two corners, which may be in either order.
    one = before[k + _RAY_ROWS, index]
    other = after[k, index]
    early = _angle_between(sheet, points, index, i, j, before[k, index], min(one, other))
    late = _angle_between(sheet, points, index, i, j, max(one, other), after[k + _RAY_ROWS, index])
    return early - late


@kernel
def _angle_between(
    sheet: _Sheet, points: np.ndarray, index: int, i: int, j: int, place: float, stop: float
) -> float:
    """Return the angle that one line sweeps round the plane of diamond (i, j), from `place` to `stop`."""
    angle = 0.0
    previous = _offset_from_plane(sheet, points, index, i, j, place)
    while place < stop:
        place = min(stop, math.floor(place) + 1)
        offset = _offset_from_plane(sheet, points, index, i, j, place)
        swept = cmath.phase(offset * previous.conjugate())
        previous = offset
        angle += swept if abs(swept) < math.pi - _HEAD_ON_TOLERANCE else 0.0
    return angle


@inline
def _offset_from_plane(
    sheet: _Sheet, points: np.ndarray, index: int, i: int, j: int, place: float
) -> complex:
    """Return the displacement from diamond (i, j) to a place on one line, perpendicular to the diamond.

    In spacetime, two directions are perpendicular to the diamond. The two components of the displacement are
    returned as one complex number.
    """
    path = sheet.path
    step = min(int(place), len(sheet.path) - 1)
    corner = _LAPS_BEFORE * len(sheet.b_sides) - 1 + j  # the step of the path that ends at corner j
    remaining = step + 1 - place
    # Each component is a displacement along a plus one along b. Columns 0 to 3 of `path` hold a step's end
    # point, and columns 4 to 7 hold the step itself.
    t = points[0, index] - sheet.a_corners[i, 0] + path[step, 0] - remaining * path[step, 4] - path[corner, 0]
    x = points[1, index] - sheet.a_corners[i, 1] + path[step, 1] - remaining * path[step, 5] - path[corner, 1]
    y = points[2, index] - sheet.a_corners[i, 2] + path[step, 2] - remaining * path[step, 6] - path[corner, 2]
    z = points[3, index] - sheet.a_corners[i, 3] + path[step, 3] - remaining * path[step, 7] - path[corner, 3]
    p = sheet.a_sides[i, _EXACT]
    q_conjugate = sheet.b_sides[j, _EXACT].conjugate()
    # This linear function of (t, x, y, z) is zero along both sides, so only the perpendicular part counts.
    return complex((t - z) - complex(x, y) * q_conjugate - p * complex(x, -y) + p * q_conjugate * (t + z))
