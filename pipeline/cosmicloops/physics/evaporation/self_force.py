"""How one period of a polygon's own gravity changes the tangents of one half.

A fixed point of the half a traces a *line* over the world sheet, which moves at the speed of light and
follows b. Each flat *diamond* of the sheet, spanned by one step of each half, gives that line's tangent a
small Lorentz transformation. Its size is the logarithm of a cross-ratio of directions: those of the diamond's
two sides, and those of the light rays from its four corners to the line. Directions are complex numbers, by
stereographic projection, and each lane holds one line. A *strip* is all the diamonds that one step of a
spans.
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

_LAPS = 5  # of b, from two before the first. Light from any corner reaches any line within them.
_STRIPS_BEFORE, _NEAR_STRIPS = 2, 7  # With these, the energy lost is within about 0.3% of Γ at 200 steps.
_SERIES_REACH = 0.35  # Up to this z, three terms give atanh z to 3 parts in 10⁴.
_MAY_WIND = 0.6  # A smaller angle is taken as it is. The true one would have to be nearly a whole turn.
# In a symmetric loop a line may go right through a diamond. It then gets the mean of passing on either side.
_HEAD_ON = 0.01
# A ray along a side gives 0/0, so each side's direction is moved by about this angle.
_NUDGE = 1e-7
_PARALLEL = 1e-18  # 1 − cos of the angle between two sides that span no diamond
# The pole of the projection must not be a direction that a symmetric loop is likely to have.
_TILT = np.linalg.qr([[0.61, -0.37, 0.83], [0.29, 0.97, -0.43], [-0.71, 0.19, 0.53]])[0]

# A ray has its direction, the place on the line at which it arrives, and how far that has moved since the
# last strip.
_REAL = 0
_IMAGINARY = 1
_PLACE = 2
_GAIN = 3
_RAY_ROWS = 4
# These were found by timing. A ray is guessed from the one this many corners back, so that the processor can
# work on several at once. A wrong guess is bettered this many times, each by at most this many steps.
_LAG = 2
_GUESSES = 2
_LONGEST_GUESS = 10.0


class _Sheet(NamedTuple):
    """The rows of `path` are the end of each step of b and the step itself, over several laps."""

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
        self._a, self._sheet = a, _Sheet(corners, path, _directions(a), _directions(b), _planes(a, b))

    def mean_changes(self, count: int) -> np.ndarray:
        """The change in one period of each of the first `count` steps, for Gμ = 1.

        It is the mean over the step. Only nearby strips make the change vary much along a step, so the
        others are taken at its middle alone.
        """
        steps, shares, weights = np.arange(count), *_NEAR_RULE
        strips = steps[:, None] - _STRIPS_BEFORE + [0, min(_NEAR_STRIPS, len(self._a))]
        near = self._changes(steps.repeat(WIDTH), np.tile(shares, count), strips)
        return self.changes_at(steps, np.full(count, 0.5)) + weights @ near.reshape(count, WIDTH, 4)

    def changes_at(self, steps: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The changes of these steps, if each changed as does the point that lies this share along it."""
        return self._changes(steps, shares, np.tile([0, len(self._a)], (-(-len(steps) // WIDTH), 1)))

    def _changes(self, steps: np.ndarray, shares: np.ndarray, strips: np.ndarray) -> np.ndarray:
        """Each group of `WIDTH` points has a row of `strips`, which gives a range of them."""
        points = self._sheet.a_corners[steps] + shares[:, None] * self._a[steps]
        groups = np.resize(points, (len(strips), WIDTH, 4)).transpose(0, 2, 1).copy()
        # Ctrl-C is heard only between calls of the kernel.
        found = np.array([_transformation(self._sheet, *each) for each in zip(groups, strips, strict=True)])
        boost, turn = found.transpose(1, 0, 3, 2).reshape(2, -1, 3)[:, : len(points)]
        t, r = self._a[steps, :1], self._a[steps, 1:]
        return np.column_stack([(boost * r).sum(axis=1), (boost * t + np.cross(turn, r)) @ _TILT.T])


def _near_rule() -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule less the midpoint. It is crowded toward the end, as the force diverges before a kink."""
    nodes, weights = np.polynomial.legendre.leggauss(WIDTH - 1)
    roots = (nodes + 1) / 2
    return np.append(1 - roots**2, 0.5), np.append(weights * roots, -1.0)


_NEAR_RULE = _near_rule()


def _directions(half: np.ndarray) -> np.ndarray:
    """For each step, its true direction and its nudged one."""
    true = (half[:, 1] + 1j * half[:, 2]) / (half[:, 0] + half[:, 3])
    return np.column_stack([true, true + _NUDGE * (1 + abs(true) ** 2)])


@entry
def _aligned_zeros(count: int) -> np.ndarray:
    return new_rows(count)


@entry
def _planes(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For each diamond, the boost and the rotation whose sum is the unit bivector of its plane."""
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
    """The total boost and rotation that a range of strips gives to the lines through these points of a."""
    found = np.empty((2, 3, WIDTH))
    count = len(sheet.b_sides)
    before = new_rows(_RAY_ROWS * (count + 1))
    after = new_rows(_RAY_ROWS * (count + 1))
    missed = np.empty(count + 1, np.int64)
    boost = turn = vectors(0.0, 0.0, 0.0)
    for strip in range(strips[0], strips[1]):
        i = strip % len(sheet.a_sides)
        if i == 0 or strip == strips[0]:
            for j in range(count + 1):
                store(before, _RAY_ROWS * j + _PLACE, spread(2 * count + j))
                store(before, _RAY_ROWS * j + _GAIN, spread(0.0))
            _find_rays(sheet, points, i, before, after, missed)
            for j in range(count + 1):
                store(after, _RAY_ROWS * j + _GAIN, spread(0.0))
        before, after = after, before
        _find_rays(sheet, points, i + 1, before, after, missed)
        more_boost, more_turn = _sum_over_strip(sheet, points, i, before, after)
        boost, turn = boost + more_boost, turn + more_turn
    for axis in range(3):
        store(found[0], axis, 4 * xyz(boost)[axis])
        store(found[1], axis, 4 * xyz(turn)[axis])
    return found


class _Offset(NamedTuple):
    """The way from a corner of the sheet to the start of each line."""

    t: Lanes
    r: Vectors


class _Ray(NamedTuple):
    """The way from a corner to the end of one step of each line, and that step itself."""

    t: Lanes
    r: Vectors
    step_t: Lanes
    step_r: Vectors
    interval: Lanes  # It is negative until light from the corner has arrived,
    closing: Lanes  # and grows by this much along the step.


@kernel
def _find_rays(
    sheet: _Sheet, points: np.ndarray, i: int, before: np.ndarray, rays: np.ndarray, missed: np.ndarray
) -> None:
    """For the corners (i, j) with each j, store the direction of the ray to each line, and where it arrives.

    `before` holds the same for i − 1, from which the places are guessed. Those that prove wrong are tried
    again afterwards, as a search in the midst of the guesses would hold them all up.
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
    misses = 0
    for j in range(_LAG, count + 1):
        guess = load(before, _RAY_ROWS * j + _PLACE) + load(rays, _RAY_ROWS * (j - _LAG) + _GAIN)
        missed[misses] = j
        misses += _guess_ray(path, _offset(sheet, a_t, a_r, j), guess, before, rays, j)
    for _ in range(_GUESSES):
        tried = misses
        misses = 0
        for index in range(tried):
            j = missed[misses] = missed[index]
            guess = load(rays, _RAY_ROWS * j + _PLACE)
            misses += _guess_ray(path, _offset(sheet, a_t, a_r, j), guess, before, rays, j)
    for index in range(misses):
        j = missed[index]
        _search_ray(path, _offset(sheet, a_t, a_r, j), load(rays, _RAY_ROWS * j + _PLACE), before, rays, j)


@inline
def _offset(sheet: _Sheet, a_t: Lanes, a_r: Vectors, j: int) -> _Offset:
    k = 2 * len(sheet.b_sides) - 1 + j
    return _Offset(a_t - sheet.path[k, 0], a_r - read(sheet.path, k, 1))


@inline
def _step_at(path: np.ndarray, place: Lanes) -> Lanes:
    return smaller(larger(floor(place), spread(0.0)), spread(len(path) - 1.0))


@inline
def _ray_to(path: np.ndarray, offset: _Offset, step: Lanes) -> _Ray:
    row = load_columns(path, step)
    t = offset.t + row[0]
    r = offset.r + vectors(row[1], row[2], row[3])
    step_r = vectors(row[5], row[6], row[7])
    return _Ray(t, r, row[4], step_r, t * abs(t) - dot(r, r), 2 * (t * row[4] - dot(r, step_r)))


@inline
def _guess_ray(
    path: np.ndarray, offset: _Offset, guess: Lanes, before: np.ndarray, rays: np.ndarray, j: int
) -> bool:
    """Store the ray that arrives on the guessed step, or else a better guess. Say if any lane has missed."""
    step = _step_at(path, guess)
    ray = _ray_to(path, offset, step)
    _store_ray(ray, step, _LONGEST_GUESS, before, rays, j)
    return bits(~((ray.interval >= 0) & (ray.interval < ray.closing))) != 0


@inline
def _search_ray(
    path: np.ndarray, offset: _Offset, guess: Lanes, before: np.ndarray, rays: np.ndarray, j: int
) -> None:
    """Guess again and again, between limits that close in on the step at which the ray arrives."""
    first, last = spread(0.0), spread(len(path) - 1.0)
    step = _step_at(path, guess)
    while True:
        ray = _ray_to(path, offset, step)
        is_early = (ray.interval < 0) & (step < last)
        is_late = (ray.interval > ray.closing) & (step > first) & ~(ray.interval < 0)
        if not bits(is_early | is_late):
            break
        first = where(is_late, first, where(is_early, step + 1, step))
        last = where(is_early, last, where(is_late, step - 1, step))
        step = smaller(larger(floor(step + 1 - _back(ray, _LONGEST_GUESS)), first), last)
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
    """(one ray − side) × (another ray − side)."""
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
    """The boost and the rotation from all the diamonds that step i of a spans."""
    boost = turn = vectors(0.0, 0.0, 0.0)
    p = sheet.a_sides[i, 1]
    planes = sheet.planes[i]
    for j in range(len(sheet.b_sides)):
        q = sheet.b_sides[j, 1]
        top = times(*(_gaps(before, j + 1, p, after, j) + _gaps(before, j, q, after, j + 1)))
        bottom = times(*(_gaps(before, j + 1, q, after, j) + _gaps(before, j, p, after, j + 1)))
        real, imaginary, is_far_from_one = _logarithm(top, bottom)
        waiting = bits(is_far_from_one)
        while waiting:
            index = lowest_bit(waiting)
            waiting &= waiting - 1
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
    """ln(top/bottom) = 2 atanh z, and the lanes in which z is too large for the series."""
    sum_x, sum_y = top[0] + bottom[0], top[1] + bottom[1]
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
    """The imaginary part of the logarithm, with its whole turns, by following one line round the plane.

    It is the angle swept between the first two rays to arrive, less that between the last two.
    """
    k = _RAY_ROWS * j + _PLACE
    one = before[k + _RAY_ROWS, index]
    other = after[k, index]
    early = _angle_between(sheet, points, index, i, j, before[k, index], min(one, other))
    return early - _angle_between(sheet, points, index, i, j, max(one, other), after[k + _RAY_ROWS, index])


@kernel
def _angle_between(
    sheet: _Sheet, points: np.ndarray, index: int, i: int, j: int, place: float, stop: float
) -> float:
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
    """The part of the way from a diamond to a place on a line that is at right angles to the diamond."""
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
