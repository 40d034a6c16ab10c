"""A sphere that moves with a loop and always holds it.

Two loops can meet only while their spheres overlap.
"""

import math

import numpy as np

from cosmicloops.compiled.jit import entry, inline, kernel
from cosmicloops.compiled.lane_maths import dot, largest_lane, norm, read, read_vectors, smaller, write
from cosmicloops.compiled.lanes import WIDTH, Vectors, bits, lane, lowest_bit, spread, vectors
from cosmicloops.search.meetings.null_curves import (
    START,
    Halves,
    NullCurve,
    arc_count,
    curves_of,
    kink,
    on_arc,
    period,
    stride,
    string_point,
)

# The columns of a table of spheres: the centre at t = 0, the velocity, the radius, and how far each half of
# the loop strays from a straight line.
CENTRE = 0
MOTION = 3
RADIUS = 6
STRAYING = 7
SPHERE_COLUMNS = 9

# Velocities that agree to this are equal. Symmetry makes some equal, and so do a polygon's repeated tangents.
SAME_VELOCITY = 1e-10
_SAMPLES = 32  # A curved half is sampled about this many times in one lap.
_POINTS = 256  # `_keep_near` samples a loop at no more than this many points.
_MOST_STEPS = 4096  # A walk round a loop takes at most this many steps.
_PADDING = 1e-9  # This is added to a radius, and covers its rounding many times over.

_Range = tuple[float, float]


@entry
def fit_sphere(halves: Halves, spheres: np.ndarray, row: int) -> None:
    """Fill in one row of `spheres` with a sphere that always holds this loop."""
    _fit_sphere(*curves_of(halves), spheres, row)


@kernel
def _fit_sphere(a: NullCurve, b: NullCurve, spheres: np.ndarray, row: int) -> None:
    a_centre, a_velocity, a_radius = _tube(a)
    b_centre, b_velocity, b_radius = _tube(b)
    # The halves have the same mean velocity, unless rounding keeps the loop from closing exactly.
    opening = lane(norm(a_velocity - b_velocity), 0) * period(a)
    write(spheres, row, CENTRE, 0.5 * (a_centre + b_centre))
    write(spheres, row, MOTION, 0.5 * (a_velocity + b_velocity))
    spheres[row, RADIUS] = (a_radius + b_radius + opening) / 2
    spheres[row, STRAYING] = a_radius
    spheres[row, STRAYING + 1] = b_radius


@inline
def _tube(curve: NullCurve) -> tuple[Vectors, Vectors, float]:
    """Return a centre, a velocity and a radius such that |c(s) − centre − velocity·s| ≤ radius for all s."""
    velocity = stride(curve) / period(curve)
    count = arc_count(curve)
    centre = vectors(0.0, 0.0, 0.0)
    radius = 0.0
    # The first pass finds the centre, and the second finds the radius about it.
    for is_centred in (False, True):
        for number in range(count):
            start, point = kink(curve, number)
            length = curve.arcs[number + 1, START] - start
            steps = 1 + int(_SAMPLES * length / period(curve)) if curve.waves.bend else 1
            width = length / steps
            bulge = min(width, curve.waves.bend * width * width / 8)
            before = point - velocity * start
            for step in range(1, steps + 1):
                s = start + step * width
                after = on_arc(curve, number, s)[0] - velocity * s
                if is_centred:
                    distance = max(lane(norm(before - centre), 0), lane(norm(after - centre), 0))
                    radius = max(radius, distance + bulge)
                else:
                    centre += (before + after) * (width / (2 * period(curve)))
                before = after
    return centre, velocity, radius + _PADDING


@entry
def overlaps(spheres: np.ndarray, ends: np.ndarray, row: int, start: float, halves: Halves) -> np.ndarray:
    """Return the spheres that may touch the loop whose own sphere is in `row`.

    Each row of the result has another sphere's row, and the first and the last time at which it may touch the
    loop, from `start` on. Only the spheres before `row` are tried, and each lasts only until its time in
    `ends`.
    """
    a, b = curves_of(halves)
    found = np.empty((row, 3))
    count = _overlapping(spheres, ends, row, start, found)
    points = np.empty((3, _POINTS)).T  # `read_vectors` needs contiguous columns.
    kept = _keep_near(a, b, spheres, found[:count], points)
    return found[:kept]


@kernel
def _overlapping(spheres: np.ndarray, ends: np.ndarray, row: int, start: float, found: np.ndarray) -> int:
    """List in `found` each earlier sphere that overlaps the one in `row`, with the first and last time.

    Return the number of spheres listed.
    """
    count = 0
    for other in range(row):
        last = min(ends[row], ends[other])
        if last < start:
            continue
        closing = read(spheres, row, MOTION) - read(spheres, other, MOTION)
        apart = read(spheres, row, CENTRE) - read(spheres, other, CENTRE) + closing * start
        reach = spheres[row, RADIUS] + spheres[other, RADIUS]
        speed = lane(norm(closing), 0)
        is_moving = speed > SAME_VELOCITY
        nearest = -lane(dot(apart, closing), 0) / speed**2 if is_moving else 0.0
        miss = lane(norm(apart + closing * nearest), 0)
        if miss > reach:
            continue
        half_span = math.sqrt(reach * reach - miss * miss) / speed if is_moving else math.inf
        first = start + max(0.0, nearest - half_span)
        last = min(last, start + nearest + half_span)
        if first <= last:
            found[count, 0] = other
            found[count, 1] = first
            found[count, 2] = last
            count += 1
    return count


@kernel
def _keep_near(a: NullCurve, b: NullCurve, spheres: np.ndarray, found: np.ndarray, points: np.ndarray) -> int:
    """Move to the front of `found` the spheres that may hold some of the string, and count them.

    A large loop's sphere is mostly empty, so the test uses points sampled along the string at its birth.
    """
    count = min(_POINTS, WIDTH * len(found))
    for index in range(count):
        sigma = (index + 0.5) * period(a) / count
        birth = a.arcs[0, START]
        write(points, index, 0, string_point(a, b, sigma, birth))
    kept = 0
    for row in range(len(found)):
        other = int(found[row, 0])
        last = found[row, 2]
        first = _first_near(a, b, spheres, other, found[row, 1], last, points, count)
        if first <= last and first < math.inf:
            found[kept, 0] = other
            found[kept, 1] = first
            found[kept, 2] = last
            kept += 1
    return kept


@inline
def _first_near(
    a: NullCurve,
    b: NullCurve,
    spheres: np.ndarray,
    row: int,
    start: float,
    stop: float,
    points: np.ndarray,
    count: int,
) -> float:
    """Return a time, from `start` on, before which the string is outside the sphere in `row`.

    The time may be later than `stop`. `points` holds `count` samples of the string at its birth.
    """
    birth = a.arcs[0, START]
    spacing = period(a) / count
    motion = read(spheres, row, MOTION)
    centre = read(spheres, row, CENTRE) + motion * birth
    closing = a.waves.speed + lane(norm(motion), 0)
    reach = spheres[row, RADIUS] + a.waves.speed * spacing / 2
    # A search may begin just before the birth, and the gap must cover that time too.
    reach += closing * max(0.0, birth - start)
    furthest = reach + closing * max(0.0, stop - birth)
    nearest = spread(math.inf)
    is_near = False
    for first in range(0, count, WIDTH):
        offset = read_vectors(points, first, 0) - centre
        nearest = smaller(nearest, dot(offset, offset))
        close = bits(~(dot(offset, offset) > furthest * furthest))
        while close and not is_near:
            sigma = (first + lowest_bit(close)) * spacing
            is_near = may_enter(a, b, spheres, row, (sigma, sigma + spacing), (start, stop))
            close &= close - 1  # Clear the lowest bit.
    if not is_near:
        return math.inf
    least_square = -largest_lane(-nearest)
    gap = math.sqrt(least_square) - reach
    return max(start, birth + gap / closing) if gap > 0 else start


@inline
def may_enter(
    a: NullCurve, b: NullCurve, spheres: np.ndarray, row: int, stretch: _Range, times: _Range
) -> bool:
    """Say whether a range of σ may enter a sphere between two times, by walking along it in safe steps.

    Each half moves no faster than light, so a point moves by at most the greater of its changes in σ and t.
    """
    length = period(a)
    start, stop = times
    half_time = (stop - start) / 2 + _PADDING
    if not half_time < length:
        return True
    least_step = max(half_time, length / _MOST_STEPS)
    t = (start + stop) / 2
    motion = read(spheres, row, MOTION)
    centre = read(spheres, row, CENTRE) + motion * t
    reach = spheres[row, RADIUS] + lane(norm(motion), 0) * half_time + _PADDING
    sigma = stretch[0]
    while sigma < stretch[1] + _PADDING:
        distance = lane(norm(string_point(a, b, sigma, t) - centre), 0)
        clear = (distance - reach) / a.waves.speed
        if not clear > least_step:
            return True
        sigma += clear
    return False
