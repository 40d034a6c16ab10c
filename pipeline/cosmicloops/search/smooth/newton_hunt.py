"""Look for one crossing by Newton's method. Most loops have many, and this is far cheaper than a search.

Only `_proves_root` proves anything. The rest guesses, with rough sines and a short series.
"""

import math

from cosmicloops.compiled.jit import inline, kernel
from cosmicloops.compiled.lane_maths import (
    add_angles,
    dot,
    largest_component,
    lowest_lane,
    modulo,
    one_lane,
    rough_cos_sin,
    smaller,
)
from cosmicloops.compiled.lanes import (
    WIDTH,
    Lanes,
    Vectors,
    bits,
    lane,
    lane_numbers,
    spread,
    vectors,
    where,
    xyz,
)
from cosmicloops.search.box_proofs import Expansion, enclose, expand, newton_step, sensitivity
from cosmicloops.search.smooth.harmonic_sums import Series, vectors_of_half
from cosmicloops.search.smooth.trimmed_equation import TrimmedEquation, trimmed_equation
from cosmicloops.search.subdivision import H

# These five numbers were found by timing. They affect only the speed, and no proof.
_ROUGH_TAIL = 3e-3  # The steps leave out the highest harmonics, up to this Σ αₙ.
_STRIDE = 1.7  # This is the longest Newton step, in radians of the typical harmonic.
_CLOSE = 0.15  # A proof is tried only if the step is shorter than this share of the longest.
_ROUND = 12  # The hunt takes new starting points after this many steps.
_STEPS = 1.3  # The hunt ends after _STEPS × Σ nαₙ steps, as searching the layers then finds a root sooner.

# Steps of an additive recurrence that spreads points evenly in three dimensions: powers of 1/1.2207…,
# the root of g⁴ = g + 1.
_SCATTER = (0.8191725133961645, 0.6710436067037893, 0.5497004779019703)


@kernel
def hunt(equation: TrimmedEquation, h_low: float) -> bool:
    """Try to prove one root with h ≥ h_low, by damped Newton from eight starts at a time."""
    series = trimmed_equation(equation.series, _ROUGH_TAIL).series
    stride = _STRIDE * series.moments[0] / series.moments[1]
    starts = lane_numbers()
    points = vectors(0.0, 0.0, 0.0)
    for count in range(int(_STEPS * series.moments[1]) + 2):
        if count % _ROUND == 0:
            points = _paired_starts(series, count // _ROUND, h_low)
        f = _expand_anywhere(series, points)
        step = newton_step(f)
        size = largest_component(step)
        h = xyz(points)[H]
        # Try to prove a root in the best of the lanes that have nearly converged.
        close = (size < smaller(h, math.pi - h) - h_low) & (size < _CLOSE * stride)
        if bits(close):
            close &= size * largest_component(sensitivity(f)) * series.moments[1] < 2
        if bits(close):
            best = lowest_lane(where(close, size, math.inf))
            if _proves_root(equation, one_lane(points + step, best), h_low):
                return True
        # Take the damped step. A lane that leaves the range of h starts again from a new point.
        points = points + step * smaller(stride / size, spread(1.0))
        inside = abs(xyz(points)[H] - math.pi / 2) < math.pi / 2 - h_low
        starts = where(inside, starts, starts + WIDTH)
        points = where(inside, points, _scattered(starts, h_low))
    return False


@inline
def _proves_root(equation: TrimmedEquation, point: Vectors, h_low: float) -> bool:
    """Return whether Krawczyk's test proves that a root with h ≥ `h_low` lies near this point."""
    f = expand(equation, point, 0.0)
    distance = largest_component(abs(newton_step(f)) + sensitivity(f) * f.value_error)
    reach = vectors(2.1, 2.1, 2.1) * distance
    proved, root = enclose(equation, point, f, reach)
    h = lane(xyz(root.point)[H], 0)
    return proved and min(h, math.pi - h) - lane(xyz(root.error)[H], 0) >= h_low


@inline
def _scattered(numbers: Lanes, h_low: float) -> Vectors:
    """Return the starting points that have these numbers in an evenly spread sequence.

    The points crowd towards small h, from where Newton's method reaches a root most often.
    """
    x, y, h = xyz(modulo(0.5 + vectors(*_SCATTER) * numbers, 1.0))
    return vectors(math.tau * x, math.tau * y, h_low + (math.pi / 2 - h_low) * h * h)


@inline
def _paired_starts(series: Series, number: int, h_low: float) -> Vectors:
    """Return eight starting points at one h, by pairing each of eight x with the best of eight y.

    The best y is the one that makes |F| least. For an odd loop, each y + π is a candidate too.
    """
    first_x, first_y, h = xyz(_scattered(spread(number), h_low))
    spaced = lane_numbers() * (math.tau / WIDTH / series.step)
    x = first_x + spaced
    y = first_y + spaced
    a, b = _half_chords(series, x, y, h)
    least = spread(math.inf)
    partner = y
    for index in range(WIDTH):
        other = one_lane(b, index)
        overlap = dot(a, other)
        # In an odd loop, whose step is 2, adding π to y reverses the chord of b.
        adds_pi = (overlap > 0) & (spread(series.step) > 1)
        gap = dot(other, other) + 2 * where(adds_pi, -overlap, overlap)  # |a ± other|² − |a|²
        partner = where(gap < least, lane(y, index) + where(adds_pi, math.pi, 0.0), partner)
        least = smaller(gap, least)
    return vectors(x, partner, h)


@inline
def _first_and_stride(angle: Lanes, step: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return the rough cosine and sine of `angle`, and then those of `step` × `angle`."""
    cos, sin = rough_cos_sin(angle)
    cos_step, sin_step = add_angles(cos, sin, cos, sin) if step == 2 else (cos, sin)
    return cos, sin, cos_step, sin_step


@inline
def _half_chords(series: Series, x: Lanes, y: Lanes, h: Lanes) -> tuple[Vectors, Vectors]:
    """Return half of the chord of a over x ± h, and half of the chord of b over y ± h, without the drift."""
    cos_x, sin_x, cos_x_step, sin_x_step = _first_and_stride(x, series.step)
    cos_y, sin_y, cos_y_step, sin_y_step = _first_and_stride(y, series.step)
    cos_h, sin_h, cos_h_step, sin_h_step = _first_and_stride(h, series.step)
    a = b = vectors(0.0, 0.0, 0.0)
    for term in range(series.terms):
        cos_a, sin_a = vectors_of_half(series, 0, term)
        cos_b, sin_b = vectors_of_half(series, 1, term)
        weight = sin_h * (1 / (1.0 + series.step * term))
        a = a + cos_a * (cos_x * weight) + sin_a * (sin_x * weight)
        b = b + cos_b * (cos_y * weight) + sin_b * (sin_y * weight)
        cos_x, sin_x = add_angles(cos_x, sin_x, cos_x_step, sin_x_step)
        cos_y, sin_y = add_angles(cos_y, sin_y, cos_y_step, sin_y_step)
        cos_h, sin_h = add_angles(cos_h, sin_h, cos_h_step, sin_h_step)
    return a, b


@inline
def _expand_anywhere(series: Series, points: Vectors) -> Expansion:
    """Return F and its derivatives at eight unrelated points. The bounds in the result are NaN."""
    x, y, h = xyz(points)
    cos_x, sin_x, cos_x_step, sin_x_step = _first_and_stride(x, series.step)
    cos_y, sin_y, cos_y_step, sin_y_step = _first_and_stride(y, series.step)
    cos_h, sin_h, cos_h_step, sin_h_step = _first_and_stride(h, series.step)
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
    inverse_h = 1 / h
    unknown = spread(math.nan)
    value = chord * inverse_h
    d_x = d_x * inverse_h
    d_y = d_y * inverse_h
    d_h = (d_h - value) * inverse_h
    return Expansion(value, d_x, d_y, d_h, unknown, unknown, unknown, unknown)
