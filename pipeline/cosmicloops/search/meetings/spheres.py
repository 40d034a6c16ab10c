"""Bounding spheres, each of which moves at a constant velocity and always contains its loop.

Two loops can meet only while their spheres overlap, so the spheres select the pairs of loops and the times
that need to be searched. Each half of a loop is given as a curve c(s) (see null_curves.py).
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
    lap_displacement,
    on_arc,
    period,
    string_point,
)

# The columns of a table of spheres. CENTRE is the centre at t = 0, and MOTION is its velocity. HALF_RADII
# takes two columns, which bound how far each half of the loop strays from uniform motion along a straight
# line.
CENTRE = 0
MOTION = 3
RADIUS = 6
HALF_RADII = 7
SPHERE_COLUMNS = 9

# The columns of a table of candidates: the row of another sphere, and the first and the last time at which
# that sphere may touch the loop.
_OTHER = 0
_FIRST_TIME = 1
_LAST_TIME = 2
_CANDIDATE_COLUMNS = 3

# Velocities that differ by no more than this are treated as equal. Exactly equal velocities do occur, because
# of symmetry or because a polygon repeats its tangents.
SAME_VELOCITY = 1e-10
_SAMPLES = 32  # A curved half is sampled about this many times in one period.
_MAX_POINTS = 256  # `_keep_near` samples a loop at no more than this many points.
_MAX_STEPS = 4096  # `may_enter` takes at most this many steps to go round a loop.
_PADDING = 1e-9  # This is added to a radius, and covers its rounding many times over.

_Range = tuple[float, float]


@entry
def fit_sphere(halves: Halves, spheres: np.ndarray, row: int) -> None:
    """Fill in one row of `spheres` with a sphere that always contains this loop."""
    _fit_sphere(*curves_of(halves), spheres, row)


@kernel
def _fit_sphere(a: NullCurve, b: NullCurve, spheres: np.ndarray, row: int) -> None:
    a_centre, a_velocity, a_radius = _bounding_tube(a)
    b_centre, b_velocity, b_radius = _bounding_tube(b)
    # The halves have the same mean velocity, unless rounding keeps the loop from closing exactly.
    closure_gap = lane(norm(a_velocity - b_velocity), 0) * period(a)
    write(spheres, row, CENTRE, 0.5 * (a_centre + b_centre))
    write(spheres, row, MOTION, 0.5 * (a_velocity + b_velocity))
    spheres[row, RADIUS] = (a_radius + b_radius + closure_gap) / 2
    spheres[row, HALF_RADII] = a_radius
    spheres[row, HALF_RADII + 1] = b_radius


@inline
def _bounding_tube(curve: NullCurve) -> tuple[Vectors, Vectors, float]:
    """Return a centre, a velocity and a radius such that |c(s) − centre − velocity·s| ≤ radius for all s."""
    velocity = lap_displacement(curve) / period(curve)
    count = arc_count(curve)
    centre = vectors(0.0, 0.0, 0.0)
    radius = 0.0
    # The first pass finds the centre, and the second finds the radius about it.
    for is_second_pass in (False, True):
        for number in range(count):
            start, point = kink(curve, number)
            length = curve.arcs[number + 1, START] - start
            # A straight arc needs only one step. Within a step, the curve is at most `bulge` from its chord.
            steps = 1 + int(_SAMPLES * length / period(curve)) if curve.waves.bend else 1
            width = length / steps
            bulge = min(width, curve.waves.bend * width * width / 8)
            # `before` and `after` are the points at a step's two ends, with the uniform motion taken out.
            before = point - velocity * start
            for step in range(1, steps + 1):
                s = start + step * width
                after = on_arc(curve, number, s)[0] - velocity * s
                if is_second_pass:
                    distance = max(lane(norm(before - centre), 0), lane(norm(after - centre), 0))
                    radius = max(radius, distance + bulge)
                else:
                    # The centre is the mean over one period, by the trapezium rule.
                    centre += (before + after) * (width / (2 * period(curve)))
                before = after
    return centre, velocity, radius + _PADDING


@entry
def overlaps(
    spheres: np.ndarray, end_times: np.ndarray, row: int, start: float, halves: Halves
) -> np.ndarray:
    """Return the other spheres that may touch the loop whose own sphere is in `row`, and when they may do so.

    Only the spheres in the rows before `row` are tried, and only at times from `start` on. `end_times` holds
    the time at which each sphere's loop ceases to exist, and `halves` are the halves of the loop in `row`.

    Each row of the result holds the other sphere's row in `spheres`, and the first and the last time at which
    that sphere may touch the loop.
    """
    a, b = curves_of(halves)
    candidates = np.empty((row, _CANDIDATE_COLUMNS))
    count = _overlapping(spheres, end_times, row, start, candidates)
    points = np.empty((3, _MAX_POINTS)).T  # `read_vectors` needs contiguous columns.
    kept = _keep_near(a, b, spheres, candidates[:count], points)
    return candidates[:kept]


@kernel
def _overlapping(
    spheres: np.ndarray, end_times: np.ndarray, row: int, start: float, candidates: np.ndarray
) -> int:
    """List in `candidates` the spheres before `row` that overlap the sphere in `row`, and count them.

    The rows of `candidates` have the same form as the result of `overlaps`.
    """
    count = 0
    for other in range(row):
        last = min(end_times[row], end_times[other])
        if last < start:
            continue
        relative_velocity = read(spheres, row, MOTION) - read(spheres, other, MOTION)
        offset = read(spheres, row, CENTRE) - read(spheres, other, CENTRE) + relative_velocity * start
        reach = spheres[row, RADIUS] + spheres[other, RADIUS]
        speed = lane(norm(relative_velocity), 0)
        is_moving = speed > SAME_VELOCITY
        time_to_nearest = -lane(dot(offset, relative_velocity), 0) / speed**2 if is_moving else 0.0
        least_distance = lane(norm(offset + relative_velocity * time_to_nearest), 0)
        if least_distance > reach:
            continue
        half_duration = (
            math.sqrt(reach * reach - least_distance * least_distance) / speed if is_moving else math.inf
        )
        first = start + max(0.0, time_to_nearest - half_duration)
        last = min(last, start + time_to_nearest + half_duration)
        if first <= last:
            candidates[count, _OTHER] = other
            candidates[count, _FIRST_TIME] = first
            candidates[count, _LAST_TIME] = last
            count += 1
    return count


@kernel
def _keep_near(
    a: NullCurve, b: NullCurve, spheres: np.ndarray, candidates: np.ndarray, points: np.ndarray
) -> int:
    """Move to the front of `candidates` the spheres that the string itself may enter, and count them.

    A large loop's own sphere is mostly empty, so this test uses points sampled along the string at its birth.
    A candidate's first time may also be made later. `points` is working space for the samples.
    """
    # The count is a multiple of WIDTH, because the samples are read WIDTH at a time.
    count = min(_MAX_POINTS, WIDTH * len(candidates))
    for index in range(count):
        sigma = (index + 0.5) * period(a) / count
        birth = a.arcs[0, START]
        write(points, index, 0, string_point(a, b, sigma, birth))
    kept = 0
    for candidate in range(len(candidates)):
        other = int(candidates[candidate, _OTHER])
        last = candidates[candidate, _LAST_TIME]
        first = _earliest_entry(a, b, spheres, other, candidates[candidate, _FIRST_TIME], last, points, count)
        if first <= last and first < math.inf:
            candidates[kept, _OTHER] = other
            candidates[kept, _FIRST_TIME] = first
            candidates[kept, _LAST_TIME] = last
            kept += 1
    return kept


@inline
def _earliest_entry(
    a: NullCurve,
    b: NullCurve,
    spheres: np.ndarray,
    row: int,
    start: float,
    stop: float,
    points: np.ndarray,
    count: int,
) -> float:
    """Return a lower bound, at least `start`, on the time at which the string enters the sphere in `row`.

    A result later than `stop` means that the string stays outside until `stop`. `points` holds `count`
    samples of the string at its birth.
    """
    birth = a.arcs[0, START]
    spacing = period(a) / count
    motion = read(spheres, row, MOTION)
    centre = read(spheres, row, CENTRE) + motion * birth
    closing_speed = a.waves.speed + lane(norm(motion), 0)
    # The radius is enlarged, because each sample stands for the string within half a spacing of it.
    reach = spheres[row, RADIUS] + a.waves.speed * spacing / 2
    # `start` may be slightly before the birth, so allow for the motion during that interval too.
    reach += closing_speed * max(0.0, birth - start)
    # The string near a sample that is further away than this cannot reach the sphere by `stop`.
    furthest = reach + closing_speed * max(0.0, stop - birth)
    nearest_squared = spread(math.inf)
    may_be_entered = False
    for first_sample in range(0, count, WIDTH):
        offset = read_vectors(points, first_sample, 0) - centre
        nearest_squared = smaller(nearest_squared, dot(offset, offset))
        # This has a bit for each sample that is not proved to be too far away.
        close_samples = bits(~(dot(offset, offset) > furthest * furthest))
        while close_samples and not may_be_entered:
            sigma = (first_sample + lowest_bit(close_samples)) * spacing
            may_be_entered = may_enter(a, b, spheres, row, (sigma, sigma + spacing), (start, stop))
            close_samples &= close_samples - 1  # Clear the lowest bit.
    if not may_be_entered:
        return math.inf
    least_squared = -largest_lane(-nearest_squared)  # the smallest of the lanes
    gap = math.sqrt(least_squared) - reach
    return max(start, birth + gap / closing_speed) if gap > 0 else start


@inline
def may_enter(
    a: NullCurve, b: NullCurve, spheres: np.ndarray, row: int, stretch: _Range, times: _Range
) -> bool:
    """Return whether a `stretch` of σ may enter the sphere in `row` between the two `times`.

    Each half moves no faster than light, so a point of the string moves by at most the larger of its changes
    in σ and in t. The function therefore walks along the stretch, in steps as long as the distance to the
    sphere. As soon as a step would be too short, the function gives up and returns True.
    """
    length = period(a)
    start, stop = times
    half_time = (stop - start) / 2 + _PADDING
    if not half_time < length:
        return True
    # A step must exceed `half_time` if it is to cover the change in t as well as the change in σ.
    min_step = max(half_time, length / _MAX_STEPS)
    t = (start + stop) / 2
    motion = read(spheres, row, MOTION)
    centre = read(spheres, row, CENTRE) + motion * t
    reach = spheres[row, RADIUS] + lane(norm(motion), 0) * half_time + _PADDING
    sigma = stretch[0]
    while sigma < stretch[1] + _PADDING:
        distance = lane(norm(string_point(a, b, sigma, t) - centre), 0)
        clearance = (distance - reach) / a.waves.speed
        if not clearance > min_step:
            return True
        sigma += clearance
    return False
