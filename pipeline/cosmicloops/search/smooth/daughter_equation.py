"""The crossing equation of a daughter loop, whose halves are arcs of the first loop's series.

F(x, y, h) = [a(x + h) − a(x − h) + b(y + h) − b(y − h)] / 2. With its ends in any two arcs, a chord
is a chord of the first loop plus a constant, so F is smooth until an end passes a kink. The drift
cancels between the halves, and is left out.
"""

import math
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import entry, implements, inline, kernel
from cosmicloops.compiled.lane_maths import larger, largest_lane, modulo, norm, smaller
from cosmicloops.compiled.lanes import (
    WIDTH,
    Lanes,
    Mask,
    Vectors,
    constant,
    floor,
    load,
    new_rows,
    spread,
    store,
    vectors,
    where,
    xyz,
)
from cosmicloops.search.box_proofs import Expansion, expand
from cosmicloops.search.smooth.harmonic_sums import (
    Series,
    a_of_octants,
    b_of_octants,
    by_half,
    cells_of_octants,
    half_chord,
    load_series,
    new_table,
    rounding_scale,
    tangent,
)
from cosmicloops.search.smooth.verdicts import starting_cells
from cosmicloops.search.subdivision import Domain, Outcome, Timing, Workspace, new_workspace, search
from cosmicloops.search.twin_kinks import TwinPairs, Twins

# `arcs_a` and `arcs_b` have a row for each arc, with its start in the first loop and its length.
_START = 0
_LENGTH = 1
# In the table of `KinkedEquation.arcs`, each arc has six rows of lanes: where it begins in the daughter, its
# shift, three for its offset, and the size of the jump in the tangent where it begins.
_BEGINS = 0
_SHIFT = 1
_OFFSET = 2
_JUMP = 5
_ROWS = 6

_GREATEST_JUMP = 2.01  # a′ has unit length, so it changes by at most 2 across any number of kinks.
_FAR_FROM_ZERO = 1e6  # F is given this value at a graze, so that a graze is never a root.
_CURVATURE_SLACK = 0.03  # The curvature may exceed its samples by this share of Σ nαₙ.
_place_in_half = constant(0, 1, 2, 3, 0, 1, 2, 3)


class KinkedEquation(NamedTuple):
    """The crossing equation of a daughter, in the form that `expand` takes.

    On each arc, the daughter's a(s)/2 is the first loop's a(s + shift)/2 plus an offset. Over one period,
    a(s)/2 grows by `stride`. The same holds for b. `curvature` bounds |a″| + |b″| over all the arcs.
    """

    series: Series
    arcs: np.ndarray
    length: float
    stride: Vectors
    curvature: float
    third_derivative: float
    twins: Twins


class _End(NamedTuple):
    """One end of a chord, with the shift and the offset of the arc that it lies on."""

    arc_id: Lanes  # Two ends have the same id only if they are on the same arc, in the same period.
    shift: Lanes
    offset: Vectors
    distance: Lanes  # the distance to the nearest kink
    past_kinks: Lanes  # a bound on how far kinks can take the end from its tangent line, within the cube


@entry
def kinked_roots(
    halves: np.ndarray,
    step: int,
    arcs_a: np.ndarray,
    arcs_b: np.ndarray,
    length: float,
    symmetric: bool,
    h_low: float,
    lead: float,
    window: float,
    pairs: TwinPairs,
    margin: float,
) -> tuple[np.ndarray, float, float]:
    """Return the table of a daughter's roots, and the greatest h and least t at which one may be missing.

    Each row of `arcs_a` and `arcs_b` is (start in the first loop, length). `lead` and `window` are the fields
    of `Timing`, and `pairs` and `margin` are the fields of `Twins`.
    """
    work = new_workspace()
    arcs = new_rows(_ROWS * max(len(arcs_a), len(arcs_b)))
    outcome = _search_kinked(
        halves,
        step,
        new_table(halves.shape[1]),
        arcs_a,
        arcs_b,
        arcs,
        length,
        symmetric,
        h_low,
        Timing(lead, window),
        Twins(pairs, margin),
        work,
    )
    return work.roots[: outcome.found].copy(), outcome.doubt_h, outcome.doubt_t


@kernel
def _search_kinked(
    halves: np.ndarray,
    step: int,
    table: np.ndarray,
    arcs_a: np.ndarray,
    arcs_b: np.ndarray,
    arcs: np.ndarray,
    length: float,
    symmetric: bool,
    h_low: float,
    timing: Timing,
    twins: Twins,
    work: Workspace,
) -> Outcome:
    series = load_series(halves, step, table)
    # A daughter made by crossings that tie in time may fail to close, by as much as the lead. A crossing that
    # cuts it in half could then have h just over length/4 both ways round, so the domain reaches further.
    domain = Domain(length, symmetric, h_low, length / 4 + timing.lead, starting_cells(series, length))
    equation = kinked_equation(series, arcs_a, arcs_b, length, arcs, twins)
    no_steps = work.stack[0, :0]  # This is an empty view, because a kernel cannot allocate.
    return search(equation, domain, no_steps, timing, work)


@kernel
def kinked_equation(
    series: Series, arcs_a: np.ndarray, arcs_b: np.ndarray, length: float, table: np.ndarray, twins: Twins
) -> KinkedEquation:
    """Lay out the arcs in `table`, and return the daughter's equation.

    The half with fewer arcs is padded with arcs that begin at infinity.
    """
    begins = spread(0.0)
    reached = vectors(0.0, 0.0, 0.0)
    for k in range(len(table) // _ROWS):
        row = _ROWS * k
        a = min(k, len(arcs_a) - 1)
        b = min(k, len(arcs_b) - 1)
        is_real = by_half(k - a, k - b) < 0.5  # This is false for the padding.
        start = by_half(arcs_a[a, _START], arcs_b[b, _START])
        size = where(is_real, by_half(arcs_a[a, _LENGTH], arcs_b[b, _LENGTH]), 0.0)
        store(table, row + _BEGINS, where(is_real, begins, math.inf))
        store(table, row + _SHIFT, start - begins)

        up_to_start, _, _ = half_chord(series, start / 2, start / 2)
        offset = xyz(reached - up_to_start)
        for axis in range(3):
            store(table, row + _OFFSET + axis, offset[axis])

        previous_a_end = arcs_a[a - 1, _START] + arcs_a[a - 1, _LENGTH]
        previous_b_end = arcs_b[b - 1, _START] + arcs_b[b - 1, _LENGTH]
        previous_end = by_half(previous_a_end, previous_b_end)
        tangent_after, _, _ = tangent(series, start)
        tangent_before, _, _ = tangent(series, previous_end)
        jump = norm(tangent_after - tangent_before) + 4 * rounding_scale(series, 0)
        store(table, row + _JUMP, where(is_real, jump, 0.0))

        begins = begins + size
        along_arc, _, _ = half_chord(series, start + size / 2, size / 2)
        reached = reached + along_arc
    curvature = _greatest_curvature(series, arcs_a, arcs_b)
    return KinkedEquation(series, table, length, reached, curvature, 2 * series.moments[2], twins)


@inline
def _greatest_curvature(series: Series, arcs_a: np.ndarray, arcs_b: np.ndarray) -> float:
    """Bound |a″| + |b″| over the arcs, from closely spaced samples plus what may lie between them."""
    spacing = math.sqrt(8 * _CURVATURE_SLACK * series.moments[1] / series.moments[3])
    greatest = spread(0.0)
    for k in range(max(len(arcs_a), len(arcs_b))):
        a = arcs_a[min(k, len(arcs_a) - 1)]
        b = arcs_b[min(k, len(arcs_b) - 1)]
        gaps = max(1, math.ceil(max(a[_LENGTH], b[_LENGTH]) / spacing))
        for first in range(0, gaps + 1, WIDTH // 2):
            share = smaller((first + _place_in_half()) / gaps, spread(1.0))
            places = by_half(a[_START] + share * a[_LENGTH], b[_START] + share * b[_LENGTH])
            _, bend, _ = tangent(series, places)
            greatest = larger(greatest, norm(bend))
    sampled = largest_lane(by_half(greatest, 0.0)) + largest_lane(by_half(0.0, greatest))
    between = spacing * spacing / 8 * series.moments[3]
    return min(series.moments[1], sampled + between + 4 * rounding_scale(series, 1))


@inline
def _locate(equation: KinkedEquation, s: Lanes, radius: float) -> _End:
    """Return the end of a chord at s, which may be in any period.

    Over a cube, the end moves by up to twice the `radius`.
    """
    table = equation.arcs
    length = equation.length
    periods = floor(s / length)
    s = s - periods * length
    arc_id = shift = past_each = spread(0.0)
    offset = vectors(0.0, 0.0, 0.0)
    distance = abs(length - s)
    for row in range(0, len(table), _ROWS):
        past = s - load(table, row + _BEGINS)
        # The last arc that has begun holds s. The first arc also takes an s that has rounded to below 0.
        has_begun = past >= (0.0 if row else -1.0)
        arc_id = where(has_begun, row, arc_id)
        shift = where(has_begun, load(table, row + _SHIFT), shift)
        x_row = row + _OFFSET
        arc_offset = vectors(load(table, x_row), load(table, x_row + 1), load(table, x_row + 2))
        offset = where(has_begun, arc_offset, offset)
        apart = smaller(abs(past), spread(length))
        distance = smaller(distance, apart)
        jump = load(table, row + _JUMP)
        overshoot = larger(2 * radius - smaller(apart, length - apart), spread(0.0))
        past_each += jump * overshoot
    return _End(
        arc_id=arc_id + periods * len(table),
        shift=shift - periods * length,
        offset=offset + periods * equation.stride,
        distance=distance,
        past_kinks=smaller(past_each, _GREATEST_JUMP * larger(2 * radius - distance, spread(0.0))),
    )


@inline
def _is_graze(equation: KinkedEquation, points: Vectors, radius: float) -> Mask:
    """Return the cubes throughout which both ends in one half stay within the margin of twin kinks."""
    x, y, h = xyz(points)
    is_graze = h > math.inf  # false in every lane
    length = equation.length
    room = equation.twins.margin - 2 * radius
    for half in range(2):
        # Adding length/2 here, and taking it off after the modulo, wraps each distance into ±length/2.
        middle = (y if half else x) + length / 2
        for start, stop in equation.twins.pairs[half]:
            is_near_start = abs(modulo(middle - h - start, length) - length / 2) < room
            is_near_stop = abs(modulo(middle + h - stop, length) - length / 2) < room
            is_graze |= is_near_start & is_near_stop
    return is_graze


@implements(expand, KinkedEquation)
def _expand(equation: KinkedEquation, points: Vectors, radius: float) -> Expansion:
    series = equation.series
    middle, h = cells_of_octants(points)
    is_graze = h > math.inf  # false in every lane
    if 2 * radius < equation.twins.margin:
        is_graze = _is_graze(equation, points, radius)
    low = _locate(equation, middle - h, radius)
    high = _locate(equation, middle + h, radius)
    first_loop_middle = middle + (high.shift + low.shift) / 2
    first_loop_h = h + (high.shift - low.shift) / 2
    chord, d_middle, d_h = half_chord(series, first_loop_middle, first_loop_h)
    chord = chord + (high.offset - low.offset)
    past_kinks = low.past_kinks + high.past_kinks
    clearance = smaller(low.distance, high.distance) / 2 - 1e-14
    rounding = rounding_scale(series, 0)
    # Within one arc the offsets cancel exactly, and a short chord keeps its relative accuracy.
    is_one_arc = abs(high.arc_id - low.arc_id) < 0.5
    arc_count = len(equation.arcs) // _ROWS
    error = where(is_one_arc, abs(h), 2 + arc_count) * rounding
    return Expansion(
        value=where(is_graze, _FAR_FROM_ZERO, a_of_octants(chord) + b_of_octants(chord)),
        d_x=a_of_octants(d_middle),
        d_y=b_of_octants(d_middle),
        d_h=a_of_octants(d_h) + b_of_octants(d_h),
        remainder=(
            radius * radius * equation.curvature + (a_of_octants(past_kinks) + b_of_octants(past_kinks)) / 2
        ),
        value_error=a_of_octants(error) + b_of_octants(error),
        slope_error=spread(2 * rounding),
        clearance=smaller(a_of_octants(clearance), b_of_octants(clearance)),
    )
