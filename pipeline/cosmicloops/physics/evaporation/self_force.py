"""How one period of a polygon's own gravity changes the tangents of one half.

A fixed point of the half a traces a *line* over the world sheet, which moves at the speed of light and
follows b. The sheet is made of flat *diamonds*, each spanned by one step of each half. A *strip* is all the
diamonds that one step of a spans.

Each diamond gives a line's tangent a small Lorentz transformation. Its size is the logarithm of a cross-ratio
of six directions: the diamond's two sides, and the light rays from its four corners to the line. Directions
are complex numbers, by stereographic projection. The kernels work on `WIDTH` lines at once, with one line in
each lane.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import entry, inline, kernel
from cosmicloops.compiled.lane_maths import add_angles as times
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

# A line is followed for this many laps of b, starting two laps before the first. Light from any corner
# reaches any line within those laps.
_LAPS = 5
# The near strips of a step are `_NEAR_STRIPS` in a row, starting `_STRIPS_BEFORE` before the step's own
# strip. With these values, the energy lost is within about 0.3% of Γ at 200 steps.
_STRIPS_BEFORE = 2
_NEAR_STRIPS = 7
_SERIES_REACH = 0.35  # Up to this z, three terms give atanh z to 3 parts in 10⁴.
# A smaller angle is not checked for missing turns, as the true angle would have to be nearly a whole turn.
_MAY_WIND = 0.6
# In a symmetric loop a line may go right through a diamond, and sweep an angle that is within this of π. The
# line then gets the mean of passing on either side.
_HEAD_ON = 0.01
# A ray along a side gives 0/0, so each side's direction is moved by about this angle.
_NUDGE = 1e-7
_PARALLEL = 1e-18  # Two sides span no diamond if 1 − cos of their angle is no more than this.
# The loop is turned by this arbitrary matrix, so that the pole of the projection is not a direction that a
# symmetric loop is likely to have.
_TILT = np.linalg.qr([[0.61, -0.37, 0.83], [0.29, 0.97, -0.43], [-0.71, 0.19, 0.53]])[0]

# Each ray is stored in four rows. The first two hold its direction, as a complex number.
_REAL = 0
_IMAGINARY = 1
_PLACE = 2  # the place on the line at which the ray arrives, counted in steps of b
_GAIN = 3  # how far that place has moved since the last strip
_RAY_ROWS = 4

# These three values were found by timing.
_LAG = 2  # A ray is guessed from the ray this many corners back, so the processor can overlap several.
_GUESSES = 2  # A wrong guess is improved this many times.
_LONGEST_GUESS = 10.0  # Each improvement moves the guess by at most this many steps.


class _Sheet(NamedTuple):
    """The world sheet of a polygon, in the form that the kernels need.

    Each row of `path` holds the end of one step of b and then the step itself, both as (t, x, y, z). The rows
    cover several laps. `a_sides` and `b_sides` come from `_directions`, and `planes` from `_planes`.
    """

    a_corners: np.ndarray
    path: np.ndarray
    a_sides: np.ndarray
    b_sides: np.ndarray
    planes: np.ndarray


class SelfForce:
    """The force of a loop's own gravity on its half a.

    Both halves are given as rows of null vectors (t, x, y, z) that point forward in time.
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

        The change is averaged along the step. Only the near strips make it vary much along a step, so the
        other strips are taken only at the step's middle.
        """
        steps = np.arange(count)
        shares, weights = _NEAR_RULE
        near_strips = steps[:, None] - _STRIPS_BEFORE + [0, min(_NEAR_STRIPS, len(self._a))]
        near = self._changes(steps.repeat(WIDTH), np.tile(shares, count), near_strips)
        at_middles = self.changes_at(steps, np.full(count, 0.5))
        return at_middles + weights @ near.reshape(count, WIDTH, 4)

    def changes_at(self, steps: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return the changes of these steps, taking the force on each at one point of it.

        `shares` says how far along each step that point lies, from 0 to 1.
        """
        groups = math.ceil(len(steps) / WIDTH)
        all_strips = np.tile([0, len(self._a)], (groups, 1))
        return self._changes(steps, shares, all_strips)

    def _changes(self, steps: np.ndarray, shares: np.ndarray, strips: np.ndarray) -> np.ndarray:
        """Return the part of `changes_at` that comes from a range of strips.

        The points are taken in groups of `WIDTH`. Each group has a row of `strips`, which holds the start and
        the stop of its range.
        """
        points = self._sheet.a_corners[steps] + shares[:, None] * self._a[steps]
        groups = np.resize(points, (len(strips), WIDTH, 4)).transpose(0, 2, 1).copy()
        # Each group has a call of its own, because Ctrl-C takes effect only between calls of a kernel.
        found = np.array([_transformation(self._sheet, *each) for each in zip(groups, strips, strict=True)])
        # Rearrange [group, boost or turn, axis, lane] into [boost or turn, point, axis].
        boost, turn = found.transpose(1, 0, 3, 2).reshape(2, -1, 3)[:, : len(points)]
        t = self._a[steps, :1]
        r = self._a[steps, 1:]
        t_change = (boost * r).sum(axis=1)
        r_change = boost * t + np.cross(turn, r)
        return np.column_stack([t_change, r_change @ _TILT.T])


def _near_rule() -> tuple[np.ndarray, np.ndarray]:
    """Return the points and the weights that give the mean along a step, less the value at its middle.

    The mean is by Gauss's rule. Its points are crowded toward the end of the step, as the force diverges just
    before a kink.
    """
    nodes, weights = np.polynomial.legendre.leggauss(WIDTH - 1)
    roots = (nodes + 1) / 2
    return np.append(1 - roots**2, 0.5), np.append(weights * roots, -1.0)


_NEAR_RULE = _near_rule()


def _directions(half: np.ndarray) -> np.ndarray:
    """Return a row for each step, with its true direction and its nudged direction as complex numbers."""
    true = (half[:, 1] + 1j * half[:, 2]) / (half[:, 0] + half[:, 3])
    return np.column_stack([true, true + _NUDGE * (1 + abs(true) ** 2)])


@entry
def _aligned_zeros(count: int) -> np.ndarray:
    return new_rows(count)


@entry
def _planes(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the unit bivector of each diamond's plane, as three boost and three rotation components."""
    planes = np.zeros((len(a), len(b), 6))
    for i in range(len(a)):
        px = a[i, 1] / a[i, 0]
        py = a[i, 2] / a[i, 0]
        pz = a[i, 3] / a[i, 0]
        for j in range(len(b)):
            qx = b[j, 1] / b[j, 0]
            qy = b[j, 2] / b[j, 0]
            qz = b[j, 3] / b[j, 0]
            apart = ((px - qx) ** 2 + (py - qy) ** 2 + (pz - qz) ** 2) / 2
            if apart > _PARALLEL:
                plane = qx - px, qy - py, qz - pz, py * qz - pz * qy, pz * qx - px * qz, px * qy - py * qx
                for k in range(6):
                    planes[i, j, k] = plane[k] / apart
    return planes


@entry
def _transformation(sheet: _Sheet, points: np.ndarray, strips: np.ndarray) -> np.ndarray:
    """Return the total boost and rotation that a range of strips gives to the lines of these points of a.

    The result is indexed by [boost or rotation, axis, lane].
    """
    found = np.empty((2, 3, WIDTH))
    count = len(sheet.b_sides)
    before = new_rows(_RAY_ROWS * (count + 1))
    after = new_rows(_RAY_ROWS * (count + 1))
    missed = np.empty(count + 1, np.int64)
    boost = turn = vectors(0.0, 0.0, 0.0)
    for strip in range(strips[0], strips[1]):
        i = strip % len(sheet.a_sides)
        if i == 0 or strip == strips[0]:
            # No earlier strip has left its rays here, so find them from a rough guess.
            for j in range(count + 1):
                store(before, _RAY_ROWS * j + _PLACE, spread(2 * count + j))
                store(before, _RAY_ROWS * j + _GAIN, spread(0.0))
            _find_rays(sheet, points, i, before, after, missed)
            for j in range(count + 1):
                store(after, _RAY_ROWS * j + _GAIN, spread(0.0))
        before, after = after, before
        _find_rays(sheet, points, i + 1, before, after, missed)
        more_boost, more_turn = _sum_over_strip(sheet, points, i, before, after)
        boost = boost + more_boost
        turn = turn + more_turn
    for axis in range(3):
        store(found[0], axis, 4 * xyz(boost)[axis])
        store(found[1], axis, 4 * xyz(turn)[axis])
    return found


class _Offset(NamedTuple):
    """The displacement from a corner of the sheet to the start of each line."""

    t: Lanes
    r: Vectors


class _Ray(NamedTuple):
    """The displacement from a corner to the end of one step of each line, and that step itself.

    `interval` is the squared interval of the displacement. It is negative until light from the corner has
    arrived, and it grows by `closing` along the step.
    """

    t: Lanes
    r: Vectors
    step_t: Lanes
    step_r: Vectors
    interval: Lanes
    closing: Lanes


@kernel
def _find_rays(
    sheet: _Sheet, points: np.ndarray, i: int, before: np.ndarray, rays: np.ndarray, missed: np.ndarray
) -> None:
    """Store in `rays` the direction and the place of arrival of the ray from each corner (i, j) to each line.

    `before` holds the rays of the corners (i − 1, j), from which the places are guessed. Wrong guesses are
    listed in `missed` and tried again afterwards, as a search in the midst of the guesses would hold them all
    up.
    """
    path = sheet.path
    corner = sheet.a_corners[i]
    count = len(sheet.b_sides)
    a_t = load(points, 0) - corner[0]
    a_r = vectors(load(points, 1) - corner[1], load(points, 2) - corner[2], load(points, 3) - corner[3])
    gain = spread(0.0)
    for j in range(_LAG):
        earlier = load(before, _RAY_ROWS * j + _PLACE)
        _search_ray(path, _offset(sheet, a_t, a_r, j), earlier + gain, before, rays, j)
        gain = load(rays, _RAY_ROWS * j + _GAIN)
    # To avoid a branch, every j is written to `missed`. It stays there only if a miss then raises the count.
    misses = 0
    for j in range(_LAG, count + 1):
        guess = load(before, _RAY_ROWS * j + _PLACE) + load(rays, _RAY_ROWS * (j - _LAG) + _GAIN)
        missed[misses] = j
        misses += _guess_ray(path, _offset(sheet, a_t, a_r, j), guess, before, rays, j)
    for _ in range(_GUESSES):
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
    """Return the displacement to the start of each line from corner j of b, given the part along a."""
    k = 2 * len(sheet.b_sides) - 1 + j
    return _Offset(a_t - sheet.path[k, 0], a_r - read(sheet.path, k, 1))


@inline
def _step_at(path: np.ndarray, place: Lanes) -> Lanes:
    """Return the index of the step that holds each place, kept within the path."""
    return smaller(larger(floor(place), spread(0.0)), spread(len(path) - 1.0))


@inline
def _ray_to(path: np.ndarray, offset: _Offset, step: Lanes) -> _Ray:
    row = load_columns(path, step)
    t = offset.t + row[0]
    r = offset.r + vectors(row[1], row[2], row[3])
    step_r = vectors(row[5], row[6], row[7])
    step_t = row[4]
    interval = t * abs(t) - dot(r, r)
    closing = 2 * (t * step_t - dot(r, step_r))
    return _Ray(t, r, step_t, step_r, interval, closing)


@inline
def _guess_ray(
    path: np.ndarray, offset: _Offset, guess: Lanes, before: np.ndarray, rays: np.ndarray, j: int
) -> bool:
    """Store the ray if it arrives on the guessed step, and otherwise store a better guess.

    Return whether the guess was wrong in any lane.
    """
    step = _step_at(path, guess)
    ray = _ray_to(path, offset, step)
    _store_ray(ray, step, _LONGEST_GUESS, before, rays, j)
    arrives = (ray.interval >= 0) & (ray.interval < ray.closing)
    return bits(~arrives) != 0


@inline
def _search_ray(
    path: np.ndarray, offset: _Offset, guess: Lanes, before: np.ndarray, rays: np.ndarray, j: int
) -> None:
    """Find and store a ray, by repeated guesses between limits that close in on the step where it arrives."""
    first = spread(0.0)
    last = spread(len(path) - 1.0)
    step = _step_at(path, guess)
    while True:
        ray = _ray_to(path, offset, step)
        is_early = (ray.interval < 0) & (step < last)
        is_late = (ray.interval > ray.closing) & (step > first) & ~(ray.interval < 0)
        if not bits(is_early | is_late):
            break
        first = where(is_late, first, where(is_early, step + 1, step))
        last = where(is_early, last, where(is_late, step - 1, step))
        place = step + 1 - _back(ray, _LONGEST_GUESS)
        step = smaller(larger(floor(place), first), last)
    _store_ray(ray, step, 0.0, before, rays, j)


@inline
def _back(ray: _Ray, overshoot: float) -> Lanes:
    """Return the share of the step that is left when light arrives. 0/0 becomes the least share allowed.

    The share may pass 0 or 1 by `overshoot`, as if the line went straight on.
    """
    return smaller(larger(ray.interval / abs(ray.closing), spread(-overshoot)), spread(1.0 + overshoot))


@inline
def _store_ray(
    ray: _Ray, step: Lanes, overshoot: float, before: np.ndarray, rays: np.ndarray, j: int
) -> None:
    back = _back(ray, overshoot)
    x, y, z = xyz(ray.r - back * ray.step_r)
    scale = 1 / (ray.t - back * ray.step_t + z)
    place = step + 1 - back
    store(rays, _RAY_ROWS * j + _REAL, x * scale)
    store(rays, _RAY_ROWS * j + _IMAGINARY, y * scale)
    store(rays, _RAY_ROWS * j + _PLACE, place)
    store(rays, _RAY_ROWS * j + _GAIN, place - load(before, _RAY_ROWS * j + _PLACE))


@inline
def _gaps(rays: np.ndarray, j: int, side: complex, other_rays: np.ndarray, k: int) -> tuple[Lanes, Lanes]:
    """Return the complex product (rays[j] − side) × (other_rays[k] − side), of the rays' directions."""
    real, imaginary = times(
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
    boost = turn = vectors(0.0, 0.0, 0.0)
    p = sheet.a_sides[i, 1]
    planes = sheet.planes[i]
    for j in range(len(sheet.b_sides)):
        q = sheet.b_sides[j, 1]
        # The cross-ratio is top/bottom. Each of those has a factor for the side p and one for the side q.
        p_real, p_imaginary = _gaps(before, j + 1, p, after, j)
        q_real, q_imaginary = _gaps(before, j, q, after, j + 1)
        top = times(p_real, p_imaginary, q_real, q_imaginary)
        q_real, q_imaginary = _gaps(before, j + 1, q, after, j)
        p_real, p_imaginary = _gaps(before, j, p, after, j + 1)
        bottom = times(q_real, q_imaginary, p_real, p_imaginary)
        real, imaginary, is_far_from_one = _logarithm(top, bottom)
        # The lanes in which the series fails are done again, one at a time.
        waiting = bits(is_far_from_one)
        while waiting:
            index = lowest_bit(waiting)
            waiting &= waiting - 1  # This clears the lowest bit.
            ratio = _in_lane(top, index) / _in_lane(bottom, index)
            angle = cmath.phase(ratio)
            if abs(angle) > _MAY_WIND:
                whole = _angle_swept(sheet, points, index, i, j, before, after)
                angle += math.pi * np.rint((whole - angle) / math.pi)
            is_lane = abs(lane_numbers() - index) < 0.5
            size = 0.5 * math.log(ratio.real**2 + ratio.imag**2)
            real = where(is_lane, size, real)
            imaginary = where(is_lane, angle, imaginary)
        along = vectors(planes[j, 0], planes[j, 1], planes[j, 2])
        around = vectors(planes[j, 3], planes[j, 4], planes[j, 5])
        boost = boost + real * along - imaginary * around
        turn = turn - real * around - imaginary * along
    return boost, turn


@inline
def _in_lane(number: tuple[Lanes, Lanes], index: int) -> complex:
    return complex(lane(number[0], index), lane(number[1], index))


@inline
def _logarithm(top: tuple[Lanes, Lanes], bottom: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes, Lanes]:
    """Return the real and imaginary parts of ln(top/bottom), and a mask of the lanes where they are wrong.

    The logarithm is 2 atanh z, with z = (top − bottom)/(top + bottom). It comes from a series, which fails if
    z is too large.
    """
    sum_x = top[0] + bottom[0]
    sum_y = top[1] + bottom[1]
    scale = 1 / (sum_x * sum_x + sum_y * sum_y)
    x, y = times(top[0] - bottom[0], top[1] - bottom[1], sum_x * scale, -sum_y * scale)
    square_x = x * x - y * y
    square_y = 2 * x * y
    series_x, series_y = times(square_x, square_y, 2 / 3 + 0.4 * square_x, 0.4 * square_y)
    real, imaginary = times(x, y, 2 + series_x, series_y)
    return real, imaginary, ~(x * x + y * y < _SERIES_REACH**2)


@kernel
def _angle_swept(
    sheet: _Sheet, points: np.ndarray, index: int, i: int, j: int, before: np.ndarray, after: np.ndarray
) -> float:
    """Return the imaginary part of one diamond's logarithm, with its whole turns, for the line in one lane.

    The line is followed round the diamond's plane. The result is the angle that it sweeps between the
    arrivals of the first two rays, less the angle between the arrivals of the last two.
    """
    k = _RAY_ROWS * j + _PLACE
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
    last = _off_plane(sheet, points, index, i, j, place)
    while place < stop:
        place = min(stop, math.floor(place) + 1)
        offset = _off_plane(sheet, points, index, i, j, place)
        swept = cmath.phase(offset * last.conjugate())
        last = offset
        angle += swept if abs(swept) < math.pi - _HEAD_ON else 0.0
    return angle


@inline
def _off_plane(sheet: _Sheet, points: np.ndarray, index: int, i: int, j: int, place: float) -> complex:
    """Return the displacement from diamond (i, j) to a place on one line, at right angles to the diamond.

    That displacement has two components, and is given as a complex number.
    """
    path = sheet.path
    step = min(int(place), len(sheet.path) - 1)
    corner = 2 * len(sheet.b_sides) - 1 + j
    back = step + 1 - place
    t = points[0, index] - sheet.a_corners[i, 0] + path[step, 0] - back * path[step, 4] - path[corner, 0]
    x = points[1, index] - sheet.a_corners[i, 1] + path[step, 1] - back * path[step, 5] - path[corner, 1]
    y = points[2, index] - sheet.a_corners[i, 2] + path[step, 2] - back * path[step, 6] - path[corner, 2]
    z = points[3, index] - sheet.a_corners[i, 3] + path[step, 3] - back * path[step, 7] - path[corner, 3]
    p = sheet.a_sides[i, 0]
    q = sheet.b_sides[j, 0].conjugate()
    return complex((t - z) - complex(x, y) * q - p * complex(x, -y) + p * q * (t + z))
