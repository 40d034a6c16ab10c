"""The crossing equation of a daughter of a smooth loop.

Each half of a daughter is a sequence of *arcs* cut from the *first loop*, the smooth loop with which the
cascade began. The arcs meet at kinks. The equation is F = 0, with:

    F(x, y, h) = [a(x + h) − a(x − h) + b(y + h) − b(y − h)] / 2.

A *chord* is a difference such as a(x + h) − a(x − h), and its *ends* are x ± h. As long as neither end leaves
its arc, a chord of the daughter equals a chord of the first loop plus a constant. F is therefore smooth until
an end passes a kink. The drift, which is the constant term of a′, cancels between the halves and is left out.

The file harmonic_sums.py defines the amplitudes αₙ, and describes how the two halves share the SIMD lanes.
The bounds are derived under "Daughters" in docs/explanation/proofs.md.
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
from cosmicloops.loops.piece import ARC_LENGTH, ARC_START
from cosmicloops.search.box_proofs import Expansion, expand
from cosmicloops.search.smooth.harmonic_sums import (
    Series,
    a_of_octants,
    b_of_octants,
    by_half,
    distinct_half_points,
    half_chord,
    load_series,
    new_table,
    rounding_scale,
    tangent,
)
from cosmicloops.search.smooth.verdicts import starting_cube_count
from cosmicloops.search.subdivision import Domain, Outcome, Timing, Workspace, new_workspace, search
from cosmicloops.search.twin_kinks import TwinPairs, Twins

# In `KinkedEquation.arcs`, each arc takes six rows of lanes: the coordinate at which the arc begins in the
# daughter, its shift, its offset (three rows), and the size of the jump in the tangent at its beginning.
# `KinkedEquation` defines the shift and the offset.
_BEGINS = 0
_SHIFT = 1
_OFFSET = 2
_JUMP = 5
_ROWS = 6

# A tangent has unit length, so it changes by at most 2 across any number of kinks. The rest is a margin.
_GREATEST_JUMP = 2.01
# F is set to this value at a graze (see search/twin_kinks.py), so that a graze is never a root.
_FAR_FROM_ZERO = 1e6
# The samples of the curvature are so close that it can exceed them by at most this fraction of Σ nαₙ.
_CURVATURE_SLACK = 0.03
_lane_in_half = constant(0, 1, 2, 3, 0, 1, 2, 3)  # each lane's index among the four lanes of its own half


class KinkedEquation(NamedTuple):
    """The crossing equation of a daughter, in the form that `expand` takes.

    On each arc, the daughter's a(s)/2 equals the first loop's a(s + shift)/2 plus a constant offset. Over one
    period, a(s)/2 increases by `period_displacement`. The same holds for b. The field `curvature` bounds
    |a″| + |b″| over all the arcs, and `third_derivative` is the bound that `expand` defines.
    """

    series: Series
    arcs: np.ndarray
    length: float
    period_displacement: Vectors
    curvature: float
    third_derivative: float
    twins: Twins


class _End(NamedTuple):
    """One end of a chord, with the shift and the offset of the arc that it lies on."""

    arc_id: Lanes  # Two ends have the same id only if they are on the same arc, in the same period.
    shift: Lanes
    offset: Vectors
    distance: Lanes  # the distance to the nearest kink
    kink_error: Lanes  # a bound on how far kinks can take this end off its tangent line, within the cube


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
    """Return the table of a daughter's roots, and the greatest h and least t at which a root may be missing.

    `halves` and `step` give the first loop's Fourier series, as in a LoopBatch. Each row of `arcs_a` and
    `arcs_b` is (start in the first loop, length). The other arguments are fields of three named tuples:
    `length`, `symmetric` and `h_low` of `Domain`, `lead` and `window` of `Timing`, and `pairs` and `margin`
    of `Twins`.
    """
    work = new_workspace()
    arcs = new_rows(_ROWS * max(len(arcs_a), len(arcs_b)))
    terms = halves.shape[1]
    outcome = _search_kinked(
        halves,
        step,
        new_table(terms),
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
    return work.roots[: outcome.root_count].copy(), outcome.doubt_h, outcome.doubt_t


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
    # A daughter that was made by several nearly simultaneous crossings may fail to close, by as much as
    # `timing.lead`. A crossing that cuts such a daughter in half could have h just over length/4, whichever
    # way round h is measured. So the range of h is extended by `timing.lead`.
    h_high = length / 4 + timing.lead
    domain = Domain(length, symmetric, h_low, h_high, starting_cube_count(series, length))
    equation = kinked_equation(series, arcs_a, arcs_b, length, arcs, twins)
    no_cutoffs = work.stack[0, :0]  # This is an empty view, because a kernel cannot allocate.
    return search(equation, domain, no_cutoffs, timing, work)


@kernel
def kinked_equation(
    series: Series, arcs_a: np.ndarray, arcs_b: np.ndarray, length: float, table: np.ndarray, twins: Twins
) -> KinkedEquation:
    """Return the daughter's equation, after filling in `table`, which becomes its field `arcs`.

    The half with fewer arcs is padded with arcs that begin at infinity.
    """
    begins = spread(0.0)
    displacement = vectors(0.0, 0.0, 0.0)
    for k in range(len(table) // _ROWS):
        row = _ROWS * k
        # A half that has run out of arcs stays at its last index, which is then less than k.
        a_index = min(k, len(arcs_a) - 1)
        b_index = min(k, len(arcs_b) - 1)
        is_arc = by_half(k - a_index, k - b_index) < 0.5  # This is false for the padding.
        start = by_half(arcs_a[a_index, ARC_START], arcs_b[b_index, ARC_START])
        arc_length = where(is_arc, by_half(arcs_a[a_index, ARC_LENGTH], arcs_b[b_index, ARC_LENGTH]), 0.0)
        store(table, row + _BEGINS, where(is_arc, begins, math.inf))
        store(table, row + _SHIFT, start - begins)

        # This is half of the first loop's chord from 0 to `start`.
        up_to_start, _, _ = half_chord(series, start / 2, start / 2)
        offset = xyz(displacement - up_to_start)
        for axis in range(3):
            store(table, row + _OFFSET + axis, offset[axis])

        # The arc before the first is the last, whose index is −1.
        previous_a_end = arcs_a[a_index - 1, ARC_START] + arcs_a[a_index - 1, ARC_LENGTH]
        previous_b_end = arcs_b[b_index - 1, ARC_START] + arcs_b[b_index - 1, ARC_LENGTH]
        previous_end = by_half(previous_a_end, previous_b_end)
        tangent_after, _, _ = tangent(series, start)
        tangent_before, _, _ = tangent(series, previous_end)
        jump = norm(tangent_after - tangent_before) + 4 * rounding_scale(series, 0)
        store(table, row + _JUMP, where(is_arc, jump, 0.0))

        begins = begins + arc_length
        arc_displacement, _, _ = half_chord(series, start + arc_length / 2, arc_length / 2)
        displacement = displacement + arc_displacement
    curvature = _greatest_curvature(series, arcs_a, arcs_b)
    third_derivative = 2 * series.moments[2]
    return KinkedEquation(series, table, length, displacement, curvature, third_derivative, twins)


@inline
def _greatest_curvature(series: Series, arcs_a: np.ndarray, arcs_b: np.ndarray) -> float:
    """Bound |a″| + |b″| over the arcs, by the largest samples plus a bound on the excess between samples."""
    # This spacing makes `excess`, below, equal to _CURVATURE_SLACK × Σ nαₙ.
    spacing = math.sqrt(8 * _CURVATURE_SLACK * series.moments[1] / series.moments[3])
    greatest = spread(0.0)
    for k in range(max(len(arcs_a), len(arcs_b))):
        a_arc = arcs_a[min(k, len(arcs_a) - 1)]
        b_arc = arcs_b[min(k, len(arcs_b) - 1)]
        intervals = max(1, math.ceil(max(a_arc[ARC_LENGTH], b_arc[ARC_LENGTH]) / spacing))
        for first_sample in range(0, intervals + 1, WIDTH // 2):  # Each half takes four samples at a time.
            fraction = smaller((first_sample + _lane_in_half()) / intervals, spread(1.0))
            a_places = a_arc[ARC_START] + fraction * a_arc[ARC_LENGTH]
            b_places = b_arc[ARC_START] + fraction * b_arc[ARC_LENGTH]
            _, second_derivative, _ = tangent(series, by_half(a_places, b_places))
            greatest = larger(greatest, norm(second_derivative))
    greatest_in_a = largest_lane(by_half(greatest, 0.0))
    greatest_in_b = largest_lane(by_half(0.0, greatest))
    sampled = greatest_in_a + greatest_in_b
    excess = spacing * spacing / 8 * series.moments[3]
    # The moment Σ nαₙ bounds the curvature of the whole first loop, and so of any arcs.
    return min(series.moments[1], sampled + excess + 4 * rounding_scale(series, 1))


@inline
def _locate(equation: KinkedEquation, s: Lanes, radius: float) -> _End:
    """Return the chord's end at the coordinate s, which may be in any period, by finding the arc it lies on.

    Within a cube of half-width `radius`, an end x ± h moves by up to 2 × `radius`.
    """
    table = equation.arcs
    length = equation.length
    periods = floor(s / length)
    s = s - periods * length
    arc_id = shift = summed_kink_error = spread(0.0)
    offset = vectors(0.0, 0.0, 0.0)
    distance = abs(length - s)  # The first arc begins again at `length`.
    for row in range(0, len(table), _ROWS):
        along_arc = s - load(table, row + _BEGINS)
        # The end lies on the last arc that begins at or before s. The first arc has the looser limit of −1,
        # in case rounding has made s slightly negative.
        has_begun = along_arc >= (0.0 if row else -1.0)
        arc_id = where(has_begun, row, arc_id)
        shift = where(has_begun, load(table, row + _SHIFT), shift)
        x_row = row + _OFFSET
        arc_offset = vectors(load(table, x_row), load(table, x_row + 1), load(table, x_row + 2))
        offset = where(has_begun, arc_offset, offset)
        to_kink = smaller(abs(along_arc), spread(length))  # The cap keeps the padding's distance finite.
        distance = smaller(distance, to_kink)
        jump = load(table, row + _JUMP)
        # The overshoot is how far the end can move past this kink, going the shorter way round the loop.
        shorter_way = smaller(to_kink, length - to_kink)
        overshoot = larger(2 * radius - shorter_way, spread(0.0))
        summed_kink_error += jump * overshoot
    return _End(
        arc_id=arc_id + periods * len(table),
        shift=shift - periods * length,
        offset=offset + periods * equation.period_displacement,
        distance=distance,
        kink_error=smaller(summed_kink_error, _GREATEST_JUMP * larger(2 * radius - distance, spread(0.0))),
    )


@inline
def _is_graze(equation: KinkedEquation, points: Vectors, radius: float) -> Mask:
    """Return the cubes that hold only grazes (see search/twin_kinks.py).

    Throughout such a cube, the two ends of one half's chord are within the margin of two twin kinks.
    """
    x, y, h = xyz(points)
    is_graze = h > math.inf  # false in every lane
    length = equation.length
    tolerance = equation.twins.margin - 2 * radius
    for half in range(2):
        # Adding length/2 here, and taking it off after the modulo, wraps each distance into ±length/2.
        middle = (y if half else x) + length / 2
        for start, stop in equation.twins.pairs[half]:
            is_near_start = abs(modulo(middle - h - start, length) - length / 2) < tolerance
            is_near_stop = abs(modulo(middle + h - stop, length) - length / 2) < tolerance
            is_graze |= is_near_start & is_near_stop
    return is_graze


@implements(expand, KinkedEquation)
def _expand(equation: KinkedEquation, points: Vectors, radius: float) -> Expansion:
    series = equation.series
    middle, h = distinct_half_points(points)
    is_graze = h > math.inf  # false in every lane
    if 2 * radius < equation.twins.margin:  # A larger cube cannot lie wholly within the margin.
        is_graze = _is_graze(equation, points, radius)
    low = _locate(equation, middle - h, radius)
    high = _locate(equation, middle + h, radius)
    first_loop_middle = middle + (high.shift + low.shift) / 2
    first_loop_h = h + (high.shift - low.shift) / 2
    chord, d_middle, d_h = half_chord(series, first_loop_middle, first_loop_h)
    chord = chord + (high.offset - low.offset)
    kink_error = low.kink_error + high.kink_error
    # An end x ± h moves by up to twice a cube's half-width. The small deduction allows for rounding.
    clearance = smaller(low.distance, high.distance) / 2 - 1e-14
    rounding = rounding_scale(series, 0)
    # Within one arc the offsets cancel exactly, and a short chord keeps its relative accuracy. Otherwise the
    # error grows with the number of arcs, because an offset is a sum over arcs.
    is_one_arc = abs(high.arc_id - low.arc_id) < 0.5
    arc_count = len(equation.arcs) // _ROWS
    error = where(is_one_arc, abs(h), 2 + arc_count) * rounding
    return Expansion(
        value=where(is_graze, _FAR_FROM_ZERO, a_of_octants(chord) + b_of_octants(chord)),
        d_x=a_of_octants(d_middle),
        d_y=b_of_octants(d_middle),
        d_h=a_of_octants(d_h) + b_of_octants(d_h),
        remainder=(
            radius * radius * equation.curvature + (a_of_octants(kink_error) + b_of_octants(kink_error)) / 2
        ),
        value_error=a_of_octants(error) + b_of_octants(error),
        slope_error=spread(2 * rounding),
        clearance=smaller(a_of_octants(clearance), b_of_octants(clearance)),
    )
