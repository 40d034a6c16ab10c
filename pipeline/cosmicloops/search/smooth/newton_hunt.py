"""The *hunt*, which looks for one crossing by Newton's method.

Most loops have many crossings, and finding one of them is far cheaper than searching the whole domain. A
crossing is a root (x, y, h) of the equation F = 0 in crossing_equation.py. Eight starting points are followed
at once, one in each SIMD lane.

Only `_proves_root` is rigorous. The other functions merely find candidates, so they use low-precision sines
and a truncated series.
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

# These five numbers were tuned for speed, and do not affect the validity of any proof. Here αₙ is the
# amplitude of harmonic n.
_ROUGH_TAIL = 3e-3  # Newton's steps leave out the highest harmonics, as long as their Σ αₙ is below this.
_MAX_STEP = 1.7  # the longest Newton step, in radians of phase of the loop's typical harmonic
_CLOSE_FRACTION = 0.15  # A proof is tried only if the step is shorter than this fraction of the longest step.
_STEPS_PER_ROUND = 12  # Every lane is given a new starting point after this many steps.
# The hunt gives up after _STEPS_PER_MOMENT × Σ nαₙ steps. Beyond that, the full search in layers/search.py
# finds a root sooner.
_STEPS_PER_MOMENT = 1.3

# The increments of a low-discrepancy sequence, which spreads points evenly in three dimensions. They are 1/g,
# 1/g² and 1/g³, where g = 1.2207… is the root of g⁴ = g + 1.
_INCREMENTS = (0.8191725133961645, 0.6710436067037893, 0.5497004779019703)

# `enclose` needs Newton's step to be less than half of the box's half-width, so the half-width is made this
# many times the step.
_REACH_PER_STEP = 2.1


@kernel
def hunt(equation: TrimmedEquation, h_low: float) -> bool:
    """Try to prove a root with h ≥ `h_low` by damped Newton iteration, and return whether one was proved."""
    series = trimmed_equation(equation.series, _ROUGH_TAIL).series
    # The typical harmonic is the mean of n weighted by αₙ, which is moments[1] / moments[0].
    max_step = _MAX_STEP * series.moments[0] / series.moments[1]
    start_indices = lane_numbers()
    points = vectors(0.0, 0.0, 0.0)
    max_iterations = int(_STEPS_PER_MOMENT * series.moments[1]) + 2
    for iteration in range(max_iterations):
        if iteration % _STEPS_PER_ROUND == 0:
            points = _paired_starts(series, iteration // _STEPS_PER_ROUND, h_low)
        f = _expand_anywhere(series, points)
        step = newton_step(f)
        step_size = largest_component(step)
        h = xyz(points)[H]
        # Try to prove a root in the best of the lanes that have nearly converged.
        shorter_h = smaller(h, math.pi - h)  # This is h measured the shorter way round the loop.
        is_close = (step_size < shorter_h - h_low) & (step_size < _CLOSE_FRACTION * max_step)
        if bits(is_close):
            # F must also be nearly linear over the step. Here moments[1] stands for the curvature of F.
            is_close &= step_size * largest_component(sensitivity(f)) * series.moments[1] < 2
        if bits(is_close):
            best = lowest_lane(where(is_close, step_size, math.inf))
            if _proves_root(equation, one_lane(points + step, best), h_low):
                return True
        # Take the damped step. A lane that leaves the range of h starts again from a new point.
        points = points + step * smaller(max_step / step_size, spread(1.0))
        new_h = xyz(points)[H]
        is_inside = abs(new_h - math.pi / 2) < math.pi / 2 - h_low  # h_low < new_h < π − h_low
        start_indices = where(is_inside, start_indices, start_indices + WIDTH)
        points = where(is_inside, points, _quasi_random_starts(start_indices, h_low))
    return False


@inline
def _proves_root(equation: TrimmedEquation, point: Vectors, h_low: float) -> bool:
    """Return whether Krawczyk's test (`enclose`) proves that a root with h ≥ `h_low` lies near this point.

    Every lane of `point` must hold the same point.
    """
    f = expand(equation, point, 0.0)  # The radius is 0, because no bound over a cube is needed.
    step_bound = largest_component(abs(newton_step(f)) + sensitivity(f) * f.value_error)
    reach = vectors(_REACH_PER_STEP, _REACH_PER_STEP, _REACH_PER_STEP) * step_bound
    proved, root = enclose(equation, point, f, reach)
    h = lane(xyz(root.point)[H], 0)
    h_error = lane(xyz(root.error)[H], 0)
    return proved and min(h, math.pi - h) - h_error >= h_low


@inline
def _quasi_random_starts(indices: Lanes, h_low: float) -> Vectors:
    """Return the starting points that have these indices in the low-discrepancy sequence.

    The points are concentrated at small h, because Newton's method most often reaches a root from there.
    """
    in_unit_cube = modulo(0.5 + vectors(*_INCREMENTS) * indices, 1.0)
    unit_x, unit_y, unit_h = xyz(in_unit_cube)
    return vectors(math.tau * unit_x, math.tau * unit_y, h_low + (math.pi / 2 - h_low) * unit_h * unit_h)


@inline
def _paired_starts(series: Series, round_index: int, h_low: float) -> Vectors:
    """Return eight starting points at one h, by pairing each of eight values of x with the best of eight y.

    The best y is the one that minimises |F|. For an odd loop, each y + π is a candidate too. `round_index`
    selects h and the offsets of the evenly spaced x and y.
    """
    first_x, first_y, h = xyz(_quasi_random_starts(spread(round_index), h_low))
    spaced = lane_numbers() * (math.tau / WIDTH / series.step)
    x = first_x + spaced
    y = first_y + spaced
    a, b = _half_chords(series, x, y, h)
    least_gap = spread(math.inf)
    best_y = y
    for index in range(WIDTH):
        one_b = one_lane(b, index)
        overlap = dot(a, one_b)
        # In an odd loop, for which `series.step` is 2, adding π to y reverses the chord of b. That makes |F|
        # smaller if the two chords point the same way.
        adds_pi = (overlap > 0) & (spread(series.step) > 1)
        gap = dot(one_b, one_b) + 2 * where(adds_pi, -overlap, overlap)  # |a ± one_b|² − |a|²
        best_y = where(gap < least_gap, lane(y, index) + where(adds_pi, math.pi, 0.0), best_y)
        least_gap = smaller(gap, least_gap)
    return vectors(x, best_y, h)


@inline
def _start_rough_recurrence(angle: Lanes, step: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return the same as `start_recurrence` in harmonic_sums.py, but with low-precision sines and cosines."""
    cos, sin = rough_cos_sin(angle)
    cos_step, sin_step = add_angles(cos, sin, cos, sin) if step == 2 else (cos, sin)
    return cos, sin, cos_step, sin_step


@inline
def _half_chords(series: Series, x: Lanes, y: Lanes, h: Lanes) -> tuple[Vectors, Vectors]:
    """Return [a(x + h) − a(x − h)]/2 and [b(y + h) − b(y − h)]/2, without the constant terms of a′ and b′."""
    cos_x, sin_x, cos_x_step, sin_x_step = _start_rough_recurrence(x, series.step)
    cos_y, sin_y, cos_y_step, sin_y_step = _start_rough_recurrence(y, series.step)
    cos_h, sin_h, cos_h_step, sin_h_step = _start_rough_recurrence(h, series.step)
    a = b = vectors(0.0, 0.0, 0.0)
    for term in range(series.terms):
        a_cos, a_sin = vectors_of_half(series, 0, term)
        b_cos, b_sin = vectors_of_half(series, 1, term)
        n = 1.0 + series.step * term
        weight = sin_h * (1 / n)
        a = a + a_cos * (cos_x * weight) + a_sin * (sin_x * weight)
        b = b + b_cos * (cos_y * weight) + b_sin * (sin_y * weight)
        cos_x, sin_x = add_angles(cos_x, sin_x, cos_x_step, sin_x_step)
        cos_y, sin_y = add_angles(cos_y, sin_y, cos_y_step, sin_y_step)
        cos_h, sin_h = add_angles(cos_h, sin_h, cos_h_step, sin_h_step)
    return a, b


@inline
def _expand_anywhere(series: Series, points: Vectors) -> Expansion:
    """Return F and its derivatives at any eight points, whereas `expand` needs the corners of a box.

    No bounds are computed, so the last four fields of the result are NaN.
    """
    x, y, h = xyz(points)
    cos_x, sin_x, cos_x_step, sin_x_step = _start_rough_recurrence(x, series.step)
    cos_y, sin_y, cos_y_step, sin_y_step = _start_rough_recurrence(y, series.step)
    cos_h, sin_h, cos_h_step, sin_h_step = _start_rough_recurrence(h, series.step)
    chord = d_x = d_y = d_h = vectors(0.0, 0.0, 0.0)
    for term in range(series.terms):
        a_cos, a_sin = vectors_of_half(series, 0, term)
        b_cos, b_sin = vectors_of_half(series, 1, term)
        n = 1.0 + series.step * term
        wave = a_cos * cos_x + a_sin * sin_x + b_cos * cos_y + b_sin * sin_y
        chord += wave * (sin_h * (1 / n))
        d_x = d_x + a_sin * (cos_x * sin_h) - a_cos * (sin_x * sin_h)
        d_y = d_y + b_sin * (cos_y * sin_h) - b_cos * (sin_y * sin_h)
        d_h += wave * cos_h
        cos_x, sin_x = add_angles(cos_x, sin_x, cos_x_step, sin_x_step)
        cos_y, sin_y = add_angles(cos_y, sin_y, cos_y_step, sin_y_step)
        cos_h, sin_h = add_angles(cos_h, sin_h, cos_h_step, sin_h_step)
    # So far the sums are those of h × F and its derivatives.
    inverse_h = 1 / h
    unknown = spread(math.nan)
    value = chord * inverse_h
    d_x = d_x * inverse_h
    d_y = d_y * inverse_h
    d_h = (d_h - value) * inverse_h
    return Expansion(value, d_x, d_y, d_h, unknown, unknown, unknown, unknown)
