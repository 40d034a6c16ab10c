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

_GREATEST_JUMP = 2.01  # of a′ across any number of kinks, as it has unit length
_ROWS = 6  # of the table of arcs, for each: where it begins, its shift, its offset and its kink's jump
_FAR_FROM_ZERO = 1e6  # F is given this value at a graze, which is thus never a root.
_CURVATURE_SLACK = 0.03  # the share of Σ nαₙ by which the curvature may exceed its samples
_place_in_half = constant(0, 1, 2, 3, 0, 1, 2, 3)


class KinkedEquation(NamedTuple):
    """In arc k, a(s)/2 is the first loop's a(s + shift)/2 plus an offset. Over a period it gains `stride`.

    `curvature` bounds |a″| + |b″| over all the arcs.
    """

    series: Series
    arcs: np.ndarray
    length: float
    stride: Vectors
    curvature: float
    third_derivative: float
    twins: Twins


class _End(NamedTuple):
    """One end of a chord, in the arc with this `name`, and at this `distance` from the nearest kink."""

    name: Lanes
    shift: Lanes
    offset: Vectors
    distance: Lanes
    past_kinks: Lanes  # bounds how far the kinks can take it from its tangent, within the cube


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
    """The roots that `Timing` asks for, and the greatest h and least t of any doubt.

    Each row of arcs is (start in the first loop, length).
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
    # A daughter of a tie may be open by as much as the lead, which could hide a cut in half from both sides.
    domain = Domain(length, symmetric, h_low, length / 4 + timing.lead, starting_cells(series, length))
    equation = kinked_equation(series, arcs_a, arcs_b, length, arcs, twins)
    return search(equation, domain, work.stack[0, :0], timing, work)


@kernel
def kinked_equation(
    series: Series, arcs_a: np.ndarray, arcs_b: np.ndarray, length: float, table: np.ndarray, twins: Twins
) -> KinkedEquation:
    """Lay out the arcs in `table`. The half with fewer is padded with arcs that begin at infinity."""
    begins = spread(0.0)
    reached = vectors(0.0, 0.0, 0.0)
    for k in range(len(table) // _ROWS):
        a, b = min(k, len(arcs_a) - 1), min(k, len(arcs_b) - 1)
        is_real = by_half(k - a, k - b) < 0.5
        start = by_half(arcs_a[a, 0], arcs_b[b, 0])
        size = where(is_real, by_half(arcs_a[a, 1], arcs_b[b, 1]), 0.0)
        store(table, _ROWS * k, where(is_real, begins, math.inf))
        store(table, _ROWS * k + 1, start - begins)
        offset = xyz(reached - half_chord(series, start / 2, start / 2)[0])
        for axis in range(3):
            store(table, _ROWS * k + 2 + axis, offset[axis])
        before = by_half(arcs_a[a - 1, 0] + arcs_a[a - 1, 1], arcs_b[b - 1, 0] + arcs_b[b - 1, 1])
        jump = norm(tangent(series, start)[0] - tangent(series, before)[0]) + 4 * rounding_scale(series, 0)
        store(table, _ROWS * k + 5, where(is_real, jump, 0.0))
        begins = begins + size
        reached = reached + half_chord(series, start + size / 2, size / 2)[0]
    curvature = _greatest_curvature(series, arcs_a, arcs_b)
    return KinkedEquation(series, table, length, reached, curvature, 2 * series.moments[2], twins)


@inline
def _greatest_curvature(series: Series, arcs_a: np.ndarray, arcs_b: np.ndarray) -> float:
    """Bound |a″| + |b″| over the arcs, from samples that are close enough for a line to join them."""
    spacing = math.sqrt(8 * _CURVATURE_SLACK * series.moments[1] / series.moments[3])
    greatest = spread(0.0)
    for k in range(max(len(arcs_a), len(arcs_b))):
        a = arcs_a[min(k, len(arcs_a) - 1)]
        b = arcs_b[min(k, len(arcs_b) - 1)]
        gaps = max(1, math.ceil(max(a[1], b[1]) / spacing))
        for first in range(0, gaps + 1, WIDTH // 2):
            share = smaller((first + _place_in_half()) / gaps, spread(1.0))
            bend = tangent(series, by_half(a[0] + share * a[1], b[0] + share * b[1]))[1]
            greatest = larger(greatest, norm(bend))
    sampled = largest_lane(by_half(greatest, 0.0)) + largest_lane(by_half(0.0, greatest))
    between = spacing * spacing / 8 * series.moments[3]
    return min(series.moments[1], sampled + between + 4 * rounding_scale(series, 1))


@inline
def _locate(equation: KinkedEquation, s: Lanes, radius: float) -> _End:
    """Find the arc of a chord's end at any s. Over the cube, the end moves by up to twice the radius."""
    table = equation.arcs
    length = equation.length
    periods = floor(s / length)
    s = s - periods * length
    name = shift = past_each = spread(0.0)
    offset = vectors(0.0, 0.0, 0.0)
    distance = abs(length - s)
    for row in range(0, len(table), _ROWS):
        past = s - load(table, row)
        inside = past >= (0.0 if row else -1.0)
        name = where(inside, row, name)
        shift = where(inside, load(table, row + 1), shift)
        offset = where(
            inside, vectors(load(table, row + 2), load(table, row + 3), load(table, row + 4)), offset
        )
        apart = smaller(abs(past), spread(length))
        distance = smaller(distance, apart)
        past_each += load(table, row + 5) * larger(2 * radius - smaller(apart, length - apart), spread(0.0))
    return _End(
        name + periods * len(table),
        shift - periods * length,
        offset + periods * equation.stride,
        distance,
        smaller(past_each, _GREATEST_JUMP * larger(2 * radius - distance, spread(0.0))),
    )


@inline
def _is_graze(equation: KinkedEquation, points: Vectors, radius: float) -> Mask:
    """Whether both ends in one half stay close to twin kinks, over the whole of each cube."""
    x, y, h = xyz(points)
    is_graze = h > math.inf
    length = equation.length
    room = equation.twins.margin - 2 * radius
    for half in range(2):
        middle = (y if half else x) + length / 2
        for start, stop in equation.twins.pairs[half]:
            is_graze |= (abs(modulo(middle - h - start, length) - length / 2) < room) & (
                abs(modulo(middle + h - stop, length) - length / 2) < room
            )
    return is_graze


@implements(expand, KinkedEquation)
def _expand(equation: KinkedEquation, points: Vectors, radius: float) -> Expansion:
    series = equation.series
    middle, h = cells_of_octants(points)
    is_graze = h > math.inf
    if 2 * radius < equation.twins.margin:
        is_graze = _is_graze(equation, points, radius)
    low = _locate(equation, middle - h, radius)
    high = _locate(equation, middle + h, radius)
    chord, d_middle, d_h = half_chord(
        series, middle + (high.shift + low.shift) / 2, h + (high.shift - low.shift) / 2
    )
    chord = chord + (high.offset - low.offset)
    past_kinks = low.past_kinks + high.past_kinks
    clearance = smaller(low.distance, high.distance) / 2 - 1e-14
    # Within one arc the offsets cancel exactly, and a short chord keeps its relative accuracy.
    rounding = rounding_scale(series, 0)
    error = where(abs(high.name - low.name) < 0.5, abs(h), 2 + len(equation.arcs) // _ROWS) * rounding
    return Expansion(
        where(is_graze, _FAR_FROM_ZERO, a_of_octants(chord) + b_of_octants(chord)),
        a_of_octants(d_middle),
        b_of_octants(d_middle),
        a_of_octants(d_h) + b_of_octants(d_h),
        radius * radius * equation.curvature + (a_of_octants(past_kinks) + b_of_octants(past_kinks)) / 2,
        a_of_octants(error) + b_of_octants(error),
        spread(2 * rounding),
        smaller(a_of_octants(clearance), b_of_octants(clearance)),
    )
