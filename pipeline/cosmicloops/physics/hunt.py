"""Look for one crossing by Newton's method. Most loops have many, and this is far cheaper than a search."""

import math

from cosmicloops.compiled.jit import inline, kernel
from cosmicloops.compiled.lanes import WIDTH, Vectors, bits, lane, lane_numbers, spread, vectors, where, xyz
from cosmicloops.compiled.maths import largest_component, lowest_lane, modulo, one_lane, smaller
from cosmicloops.physics.boxes import Expansion, enclose, expand, newton_step, sensitivity
from cosmicloops.physics.patches import TrimmedEquation, trimmed_equation, trimmed_expansion
from cosmicloops.physics.search import H
from cosmicloops.physics.series import by_half, lower_lanes, upper_lanes
from cosmicloops.physics.smooth import mean_tangent

# Found by timing. They affect speed, and no proof.
_STRIDE = 5.0  # the longest Newton step, in radians of the typical harmonic
_ROUGH_TAIL = 3e-3  # left out of the series while stepping
_PATIENCE = 50  # Newton steps from one start
_STEPS = 1.5  # times Σ nαₙ; after that the layers find a root sooner

# Steps of an additive recurrence that spreads points evenly in three dimensions: powers of 1/1.2207…,
# the root of g⁴ = g + 1.
_SCATTER = (0.8191725133961645, 0.6710436067037893, 0.5497004779019703)


@inline
def _scattered(numbers: Vectors, h_low: float) -> Vectors:
    """Starts crowd towards small h, from where Newton's method reaches a root most often."""
    x, y, h = xyz(modulo(0.5 + vectors(*_SCATTER) * numbers, 1.0))
    return vectors(2 * math.pi * x, 2 * math.pi * y, h_low + (math.pi / 2 - h_low) * (h * h) * (h * h))


@kernel
def hunt(equation: TrimmedEquation, h_low: float) -> bool:
    """Try to prove one root with h ≥ h_low, by damped Newton from scattered starts, eight at a time."""
    series = equation.series
    rough = trimmed_equation(series, _ROUGH_TAIL)
    stride = _STRIDE * series.moments[0] / series.moments[1]
    starts, age = lane_numbers(), spread(0.0)
    points = _scattered(starts, h_low)
    for _ in range(int(_STEPS * series.moments[1]) + 3):
        f = _expand_anywhere(rough, points)
        step = newton_step(f)
        size, h = largest_component(step), xyz(points)[H]
        room = smaller(h, math.pi - h) - h_low
        close = (size < room) & (size * largest_component(sensitivity(f)) * series.moments[1] < 1)
        if bits(close) and _proves_root(
            equation, one_lane(points + step, lowest_lane(where(close, size, math.inf))), h_low
        ):
            return True
        points = points + step * smaller(stride / size, spread(1.0))
        age = age + 1
        keep = (age < _PATIENCE) & (abs(xyz(points)[H] - math.pi / 2) < math.pi / 2 - h_low)
        starts, age = where(keep, starts, starts + WIDTH), where(keep, age, 0.0)
        points = where(keep, points, _scattered(starts, h_low))
    return False


@inline
def _proves_root(equation: TrimmedEquation, point: Vectors, h_low: float) -> bool:
    f = expand(equation, point, 0.0)
    reach = vectors(2.1, 2.1, 2.1) * largest_component(abs(newton_step(f)) + sensitivity(f) * f.value_error)
    proved, root = enclose(equation, point, f, reach)
    h = lane(xyz(root.point)[H], 0)
    return proved and min(h, math.pi - h) - lane(xyz(root.error)[H], 0) >= h_low


@inline
def _expand_anywhere(equation: TrimmedEquation, points: Vectors) -> Expansion:
    """F and its derivatives at eight unrelated points."""
    x, y, h = xyz(points)
    first = mean_tangent(equation.series, by_half(x, lower_lanes(y)), lower_lanes(h))
    last = mean_tangent(equation.series, by_half(upper_lanes(x), y), upper_lanes(h))
    mean_a, mean_b = _sort_by_half(first[0], last[0])
    d_x, d_y = _sort_by_half(first[1], last[1])
    d_h_a, d_h_b = _sort_by_half(first[2], last[2])
    return trimmed_expansion(equation, h, mean_a + mean_b, d_x, d_y, d_h_a + d_h_b, spread(0.0))


@inline
def _sort_by_half(first: Vectors, last: Vectors) -> tuple[Vectors, Vectors]:
    return by_half(first, lower_lanes(last)), by_half(upper_lanes(first), last)
