"""The two halves of a loop as curves in spacetime, in one form for smooth loops and polygons.

A half is the curve (s, c(s)), and a point of the string is the mean of a point of each half. So s runs
forward in time for both: it is birth − u for a, and birth + v for b. An *arc* is a part with no kink. On arc
k, c(s) is a constant, plus a constant velocity times s, plus the first loop's Fourier series. A polygon has
no series, and its arcs are its segments. A *lap* is one period of s.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from cosmicloops.compiled.jit import allocating, entry, inline, kernel
from cosmicloops.compiled.lane_maths import read, write
from cosmicloops.compiled.lanes import Vectors, vectors
from cosmicloops.loops.batch import as_batch
from cosmicloops.loops.fourier import FourierLoop, Tangents, length_error, sizes
from cosmicloops.loops.piece import NO_SERIES, Piece, PolygonPiece
from cosmicloops.loops.series import series_at
from cosmicloops.search.smooth.harmonic_sums import ROUNDING
from cosmicloops.search.twin_kinks import agree

# A table of arcs has a row for each arc, and one more for the end of the last. An arc begins at s = START, at
# the place POINT. On the arc, with d = s − START, c(s) is CONSTANT + VELOCITY × d + the series at PHASE + d.
# ENTERING and LEAVING are c′ at the arc's two ends.
START = 0
POINT = 1
VELOCITY = 4
PHASE = 7
CONSTANT = 8
ENTERING = 11
LEAVING = 14
_COLUMNS = 17

OVERHANG = 1e-8  # A range of s is widened by this, which is far more than the error of a place or a time.
ARITHMETIC = 2.0**-49  # This is 16 rounding errors, relative to the size of the numbers in a sum.


class Waves(NamedTuple):
    """The Fourier vectors of c′, for the harmonics 1 + step·term, and bounds on what they sum to."""

    vectors: np.ndarray
    step: int
    speed: float  # a bound on |c′|, which is 1 only to within the loop's rounding
    bend: float  # a bound on |c″|
    jerk: float  # a bound on |c‴|
    error: float  # a bound on the rounding error of the series for c
    slope_error: float  # a bound on the rounding error of the series for c′


class NullCurve(NamedTuple):
    """One half of a loop, as its table of arcs and its Fourier series."""

    arcs: np.ndarray
    waves: Waves


# A loop's halves a and b, each as the fields of a `NullCurve`. numba is ten times slower to take named tuples
# from Python than plain ones.
Halves = tuple[tuple[np.ndarray, Any], tuple[np.ndarray, Any]]

_STRAIGHT = tuple(Waves(NO_SERIES, 1, 1 + ARITHMETIC, 0.0, 0.0, 0.0, ARITHMETIC))


@allocating
def curves_of(halves: Halves) -> tuple[NullCurve, NullCurve]:
    """Convert the plain tuples that Python passes into the NullCurves of a and b."""
    a, b = halves
    return NullCurve(a[0], Waves(*a[1])), NullCurve(b[0], Waves(*b[1]))


def null_curves(piece: Piece, birth: float, origin: np.ndarray) -> Halves:
    """Return the halves a and b of a loop that has kinks. At its `birth`, its point σ = 0 is at `origin`."""
    if isinstance(piece, PolygonPiece):
        a = _straight_arcs(piece.a.tangents, piece.a.knots, -1, birth, origin)
        b = _straight_arcs(piece.b.tangents, piece.b.knots, 1, birth, origin)
        return (a, _STRAIGHT), (b, _STRAIGHT)
    a_waves, b_waves = _waves_of(piece.loop)
    # s runs against u, so the arcs of a are taken backwards.
    a_arcs = [(-(start + length), length) for start, length in reversed(piece.a)]
    b_arcs = [tuple(arc) for arc in piece.b]
    a = _curved_arcs(np.array(a_arcs), a_waves, -piece.loop.drift, birth, origin)
    b = _curved_arcs(np.array(b_arcs), b_waves, -piece.loop.drift, birth, origin)
    return (a, a_waves), (b, b_waves)


@lru_cache(maxsize=8)
def _waves_of(loop: FourierLoop) -> tuple[Any, Any]:
    """Return the fields of the Waves of a and of b, as plain tuples."""
    batch = as_batch(loop)
    # `length_error` samples |a′| on a grid. Between the samples, the error is at most √2 times as large.
    speed = 1 + 2 * length_error(Tangents(loop.a, loop.b, loop.drift)) + ARITHMETIC

    def waves(series: np.ndarray) -> Waves:
        n = 1.0 + batch.step * np.arange(len(series))
        amplitudes = math.sqrt(2) * sizes(series)
        total, bend, jerk = (float(amplitudes @ n**power) for power in range(3))
        rounding = ROUNDING + len(series) * 2.0**-53
        return Waves(series, batch.step, speed, bend, jerk, rounding * total, rounding * bend + ARITHMETIC)

    a, b = batch.series[0]
    # s runs against u, so c′ is −a′ at −s. That changes the sign of the cos vectors, and not the sin vectors.
    backwards_a = a * np.array([[-1], [1]])
    return tuple(waves(backwards_a)), tuple(waves(b))


@entry
def _straight_arcs(
    tangents: np.ndarray, knots: np.ndarray, sign: int, birth: float, origin: np.ndarray
) -> np.ndarray:
    """Return the table of arcs of one half of a polygon.

    With a negative `sign`, the segments are taken from the last to the first.
    """
    count = len(tangents)
    arcs = np.zeros((count + 1, _COLUMNS))
    point = vectors(origin[0], origin[1], origin[2])
    for row in range(count + 1):
        knot = row if sign > 0 else count - row
        along = knots[knot] if sign > 0 else knots[count] - knots[knot]
        arcs[row, START] = birth + along
        write(arcs, row, POINT, point)
        write(arcs, row, CONSTANT, point)
        if row < count:
            segment = knot if sign > 0 else knot - 1
            velocity = sign * read(tangents, segment, 0)
            for column in (VELOCITY, ENTERING, LEAVING):
                write(arcs, row, column, velocity)
            point = point + velocity * (knots[segment + 1] - knots[segment])
    return arcs


@entry
def _curved_arcs(
    phases_and_lengths: np.ndarray, fields: Any, velocity: np.ndarray, birth: float, origin: np.ndarray
) -> np.ndarray:
    """Return the table of arcs of one half of a smooth loop. `fields` are those of its Waves."""
    waves = Waves(*fields)
    count = len(phases_and_lengths)
    arcs = np.zeros((count + 1, _COLUMNS))
    point = vectors(origin[0], origin[1], origin[2])
    drift = vectors(velocity[0], velocity[1], velocity[2])
    along = 0.0
    for row in range(count + 1):
        arcs[row, START] = birth + along
        write(arcs, row, POINT, point)
        if row < count:
            phase, length = phases_and_lengths[row]
            start, entering, _ = _series(waves, phase)
            stop, leaving, _ = _series(waves, phase + length)
            arcs[row, PHASE] = phase
            write(arcs, row, VELOCITY, drift)
            write(arcs, row, CONSTANT, point - start)
            write(arcs, row, ENTERING, drift + entering)
            write(arcs, row, LEAVING, drift + leaving)
            point = point - start + drift * length + stop
            along = along + length
    return arcs


@kernel
def _series(waves: Waves, phase: float) -> tuple[Vectors, Vectors, Vectors]:
    """Return the periodic parts of c, c′ and c″ at one phase."""
    if not len(waves.vectors):
        zero = vectors(0.0, 0.0, 0.0)
        return zero, zero, zero
    return series_at(waves.vectors, waves.step, math.cos(phase), math.sin(phase))


@inline
def arc_count(curve: NullCurve) -> int:
    return len(curve.arcs) - 1


@inline
def period(curve: NullCurve) -> float:
    return float(curve.arcs[arc_count(curve), START] - curve.arcs[0, START])


@inline
def stride(curve: NullCurve) -> Vectors:
    """Return how far the curve moves in one lap."""
    return read(curve.arcs, arc_count(curve), POINT) - read(curve.arcs, 0, POINT)


@inline
def kink(curve: NullCurve, number: int) -> tuple[float, Vectors]:
    """Return the s and the point at which an arc begins. The numbers of the arcs count on from lap to lap."""
    laps, row = divmod(number, arc_count(curve))
    s = curve.arcs[row, START] + laps * period(curve)
    point = read(curve.arcs, row, POINT) + laps * stride(curve)
    return s, point


@inline
def are_twins(curve: NullCurve, number: int, other: NullCurve, other_number: int) -> bool:
    """Return whether two arcs begin at twin kinks, so that each kink undoes the turn of the other."""
    before = curve.arcs[(number - 1) % arc_count(curve)]
    after = curve.arcs[number % arc_count(curve)]
    other_before = other.arcs[(other_number - 1) % arc_count(other)]
    other_after = other.arcs[other_number % arc_count(other)]
    return (
        agree(before[LEAVING:], other_after[ENTERING:])
        and agree(after[ENTERING:], other_before[LEAVING:])
        and not agree(before[LEAVING:], after[ENTERING:])
    )


@inline
def on_arc(curve: NullCurve, number: int, s: float) -> tuple[Vectors, Vectors, Vectors]:
    """Return c, c′ and c″ at s on one arc, which is continued smoothly past its ends."""
    arcs = curve.arcs
    laps, row = divmod(number, arc_count(curve))
    along = s - (arcs[row, START] + laps * period(curve))
    value, slope, bend = _series(curve.waves, arcs[row, PHASE] + along)
    velocity = read(arcs, row, VELOCITY)
    point = read(arcs, row, CONSTANT) + laps * stride(curve) + velocity * along + value
    return point, velocity + slope, bend


@inline
def point_error(curve: NullCurve, s: float) -> float:
    """Bound the rounding error of c(s). The string is never further from the origin than |s| + 2π."""
    return curve.waves.error + ARITHMETIC * (abs(s) + math.tau)


@inline
def arc_at(curve: NullCurve, s: float) -> int:
    """Return the number of the arc that holds this s."""
    laps = math.floor((s - curve.arcs[0, START]) / period(curve))
    in_first_lap = s - laps * period(curve)
    low = 0
    left = arc_count(curve)
    # This is a binary search. It multiplies by the result of each comparison, to avoid a branch.
    while left > 1:
        half = left // 2
        is_in_upper_half = curve.arcs[low + half, START] <= in_first_lap
        low += half * is_in_upper_half
        left -= half
    return laps * arc_count(curve) + low


@inline
def _at(curve: NullCurve, s: float) -> Vectors:
    """Return the point c(s)."""
    return on_arc(curve, arc_at(curve, s), s)[0]


@kernel
def string_point(a: NullCurve, b: NullCurve, sigma: float, t: float) -> Vectors:
    """Return the position of the string at σ and t, in every lane."""
    return 0.5 * (_at(a, t - sigma) + _at(b, t + sigma))


@entry
def position(halves: Halves, sigma: float, t: float) -> np.ndarray:
    """Return the position of the string at σ and t, as an array for Python."""
    a, b = curves_of(halves)
    point = np.empty((1, 3))
    write(point, 0, 0, string_point(a, b, sigma, t))
    return point[0]
