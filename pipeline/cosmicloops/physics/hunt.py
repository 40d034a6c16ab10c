"""Look for one crossing by Newton's method. Most loops have many, and this is far cheaper than a search."""

import math

from cosmicloops.compiled.jit import inline, kernel
from cosmicloops.compiled.lanes import WIDTH, Vectors, bits, lane, lane_numbers, spread, vectors, where, xyz
from cosmicloops.compiled.maths import add_angles, largest_component, lowest_lane, modulo, one_lane, smaller
from cosmicloops.physics.boxes import Expansion, enclose, expand, newton_step, sensitivity
from cosmicloops.physics.patches import TrimmedEquation, trimmed_equation
from cosmicloops.physics.search import H
from cosmicloops.physics.series import Series, first_and_stride, vectors_of_half

# Found by timing. They affect speed, and no proof.
_STRIDE = 5.0  # the longest Newton step, in radians of the typical harmonic
_ROUGH_TAIL = 3e-3  # left out of the series while stepping
_CLOSE = 0.1  # of a stride: after a longer step, no root is tried
_PATIENCE = 50  # Newton steps from one start
_STEPS = 1.5  # times Σ nαₙ; after that the layers find a root sooner

# Steps of an additive recurrence that spreads points evenly in three dimensions: powers of 1/1.2207…,
# the root of g⁴ = g + 1.
_SCATTER = (0.8191725133961645, 0.6710436067037893, 0.5497004779019703)


@inline
def _scattered(numbers: Vectors, h_low: float) -> Vectors:
    """Starts crowd towards small h, from where Newton's method reaches a root most often."""
    x, y, h = xyz(modulo(0.5 + vectors(*_SCATTER) * numbers, 1.0))
    return vectors(2 * math.pi * x, 2 * math.pi * y, h_low + (math.pi / 2 - h_low) * h * h * h)


@kernel
def hunt(equation: TrimmedEquation, h_low: float) -> bool:
    """Try to prove one root with h ≥ h_low, by damped Newton from scattered starts, eight at a time."""
    series = equation.series
    rough = trimmed_equation(series, _ROUGH_TAIL).series
    stride = _STRIDE * series.moments[0] / series.moments[1]
    starts, age = lane_numbers(), spread(0.0)
    points = _scattered(starts, h_low)
    for _ in range(int(_STEPS * series.moments[1]) + 2):
        f = _expand_anywhere(rough, points)
        step = newton_step(f)
        size, h = largest_component(step), xyz(points)[H]
        room = smaller(h, math.pi - h) - h_low
        close = (size < room) & (size < _CLOSE * stride)
        if bits(close):
            close &= size * largest_component(sensitivity(f)) * series.moments[1] < 2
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
def _expand_anywhere(series: Series, points: Vectors) -> Expansion:
    """F and its derivatives at eight unrelated points, with no bounds."""
    x, y, h = xyz(points)
    cos_x, sin_x, cos_x_step, sin_x_step = first_and_stride(x, series.step)
    cos_y, sin_y, cos_y_step, sin_y_step = first_and_stride(y, series.step)
    cos_h, sin_h, cos_h_step, sin_h_step = first_and_stride(h, series.step)
    chord = d_x = d_y = d_h = vectors(0.0, 0.0, 0.0)
    for term in range(series.terms):
        cos_a, sin_a = vectors_of_half(series, 0, term)
        cos_b, sin_b = vectors_of_half(series, 1, term)
        wave = cos_a * cos_x + sin_a * sin_x + cos_b * cos_y + sin_b * sin_y
        chord += wave * (sin_h * (1 / (1.0 + series.step * term)))
        d_x = d_x + sin_a * (cos_x * sin_h) - cos_a * (sin_x * sin_h)
        d_y = d_y + sin_b * (cos_y * sin_h) - cos_b * (sin_y * sin_h)
        d_h += wave * cos_h
        cos_x, sin_x = add_angles(cos_x, sin_x, cos_x_step, sin_x_step)
        cos_y, sin_y = add_angles(cos_y, sin_y, cos_y_step, sin_y_step)
        cos_h, sin_h = add_angles(cos_h, sin_h, cos_h_step, sin_h_step)
    inverse_h, unknown = 1 / h, spread(math.nan)
    value = chord * inverse_h
    d_x, d_y, d_h = d_x * inverse_h, d_y * inverse_h, (d_h - value) * inverse_h
    return Expansion(value, d_x, d_y, d_h, unknown, unknown, unknown, unknown)
