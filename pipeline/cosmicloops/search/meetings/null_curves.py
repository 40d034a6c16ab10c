"""The two halves of a loop as null curves in spacetime, in a form common to smooth loops and polygons.

A half is a curve (s, c(s)) that moves at the speed of light, and a point of the string is the mean of one
point on each half. The coordinate s runs forward in time for both halves: it is birth − u for a, and
birth + v for b, where u and v are the usual coordinates along a and b, and *birth* is the time at which the
loop was made. A *lap* is one period of s.

An *arc* is a part of a half that has no kink. On each arc, c(s) is the sum of a constant, a constant velocity
times s, and the Fourier series of the first loop (the loop with which the cascade began). A polygon has no
series, and its arcs are its segments.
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
from cosmicloops.search.smooth.harmonic_sums import ROUNDING, UNIT_ROUNDOFF
from cosmicloops.search.twin_kinks import tangents_agree

# A table of arcs has a row for each arc, and a final row for the end of the last arc. An arc begins at
# s = START, where c is POINT. On the arc, with d = s − START, c(s) is CONSTANT + VELOCITY × d plus the series
# evaluated at PHASE + d. ENTERING and LEAVING are the values of c′ at the arc's start and end. Each
# vector takes three columns.
START = 0
POINT = 1
VELOCITY = 4
PHASE = 7
CONSTANT = 8
ENTERING = 11
LEAVING = 14
_COLUMNS = 17

S_PADDING = 1e-8  # Ranges of s are widened by this, which far exceeds the error of any s or time.
# This is 16 units of roundoff, a bound on the relative rounding error of a short sum.
SUM_ROUNDING = 2.0**-49


class Waves(NamedTuple):
    """The Fourier series of c′, with bounds on its derivatives."""

    vectors: np.ndarray  # Row k holds the cos and sin vectors of the harmonic 1 + step·k.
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


# A loop's halves a and b, each as a plain tuple of the fields of a `NullCurve`. Passing named tuples from
# Python to numba is ten times slower than passing plain tuples.
Halves = tuple[tuple[np.ndarray, Any], tuple[np.ndarray, Any]]

# The fields of the Waves of a polygon's half, which has no series.
_NO_WAVES = tuple(
    Waves(
        vectors=NO_SERIES,
        step=1,
        speed=1 + SUM_ROUNDING,
        bend=0.0,
        jerk=0.0,
        error=0.0,
        slope_error=SUM_ROUNDING,
    )
)


@allocating
def curves_of(halves: Halves) -> tuple[NullCurve, NullCurve]:
    """Convert the plain tuples that Python passes into the NullCurves of a and b."""
    a, b = halves  # Each is a pair (table of arcs, fields of its Waves).
    return NullCurve(a[0], Waves(*a[1])), NullCurve(b[0], Waves(*b[1]))


def null_curves(piece: Piece, birth: float, origin: np.ndarray) -> Halves:
    """Return the halves a and b of a loop that has kinks.

    At the time `birth`, the loop's point σ = 0 is at `origin`.
    """
    if isinstance(piece, PolygonPiece):
        a = _straight_arcs(piece.a.tangents, piece.a.knots, sign=-1, birth=birth, origin=origin)
        b = _straight_arcs(piece.b.tangents, piece.b.knots, sign=1, birth=birth, origin=origin)
        return (a, _NO_WAVES), (b, _NO_WAVES)
    a_waves, b_waves = _waves_of(piece.loop)
    # Each arc is given as (starting phase, length). Because s decreases as u increases, the arcs of a are
    # taken in reverse, and each starts at minus the u of its far end.
    a_arcs = [(-(start + length), length) for start, length in reversed(piece.a)]
    b_arcs = [tuple(arc) for arc in piece.b]
    # The constant term of a′ is the drift, and that of b′ is its opposite. As a is reversed, both c′ have
    # the constant term −drift.
    a = _curved_arcs(np.array(a_arcs), a_waves, -piece.loop.drift, birth, origin)
    b = _curved_arcs(np.array(b_arcs), b_waves, -piece.loop.drift, birth, origin)
    return (a, a_waves), (b, b_waves)


@lru_cache(maxsize=8)
def _waves_of(loop: FourierLoop) -> tuple[Any, Any]:
    """Return the fields of the Waves of a and of b, as plain tuples."""
    batch = as_batch(loop)
    # `length_error` samples |a′| on a grid. Between the samples, the error is at most √2 times as large,
    # which the factor of 2 covers.
    speed = 1 + 2 * length_error(Tangents(loop.a, loop.b, loop.drift)) + SUM_ROUNDING

    def waves(series: np.ndarray) -> Waves:
        n = 1.0 + batch.step * np.arange(len(series))
        amplitudes = math.sqrt(2) * sizes(series)  # These bound the length of each harmonic's term in c′.
        amplitude_sum, bend, jerk = (float(amplitudes @ n**power) for power in range(3))
        # Adding up the series costs one more unit of roundoff for each term.
        rounding = ROUNDING + len(series) * UNIT_ROUNDOFF
        return Waves(
            vectors=series,
            step=batch.step,
            speed=speed,
            bend=bend,
            jerk=jerk,
            error=rounding * amplitude_sum,
            slope_error=rounding * bend + SUM_ROUNDING,
        )

    a, b = batch.series[0]
    # Because s decreases as u increases, c′(s) = −a′(−s). This negates the cos vectors and leaves the sin
    # vectors unchanged.
    backwards_a = a * np.array([[-1], [1]])
    return tuple(waves(backwards_a)), tuple(waves(b))


@entry
def _straight_arcs(
    tangents: np.ndarray, knots: np.ndarray, sign: int, birth: float, origin: np.ndarray
) -> np.ndarray:
    """Return the table of arcs of one half of a polygon.

    `knots` holds the coordinates at which the segments begin and end. With a negative `sign`, the segments
    are taken from the last to the first.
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
    """Return the table of arcs of one half of a smooth loop.

    `fields` is the half's `Waves` as a tuple, and `velocity` is the constant part of c′.
    """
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
            series_at_start, entering, _ = _series(waves, phase)
            series_at_stop, leaving, _ = _series(waves, phase + length)
            arcs[row, PHASE] = phase
            write(arcs, row, VELOCITY, drift)
            write(arcs, row, CONSTANT, point - series_at_start)
            write(arcs, row, ENTERING, drift + entering)
            write(arcs, row, LEAVING, drift + leaving)
            point = point - series_at_start + drift * length + series_at_stop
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
def lap_displacement(curve: NullCurve) -> Vectors:
    """Return the curve's displacement over one lap."""
    return read(curve.arcs, arc_count(curve), POINT) - read(curve.arcs, 0, POINT)


@inline
def kink(curve: NullCurve, number: int) -> tuple[float, Vectors]:
    """Return the s and the point at which arc `number` begins.

    Arc numbers keep increasing from lap to lap, so `number` may be any integer.
    """
    laps, row = divmod(number, arc_count(curve))
    s = curve.arcs[row, START] + laps * period(curve)
    point = read(curve.arcs, row, POINT) + laps * lap_displacement(curve)
    return s, point


@inline
def are_twins(curve: NullCurve, number: int, other: NullCurve, other_number: int) -> bool:
    """Return whether two arcs begin at twin kinks, so that each kink undoes the turn of the other."""
    before = curve.arcs[(number - 1) % arc_count(curve)]
    after = curve.arcs[number % arc_count(curve)]
    other_before = other.arcs[(other_number - 1) % arc_count(other)]
    other_after = other.arcs[other_number % arc_count(other)]
    # Only the first three numbers of each slice are compared. The last test requires a real turn.
    return (
        tangents_agree(before[LEAVING:], other_after[ENTERING:])
        and tangents_agree(after[ENTERING:], other_before[LEAVING:])
        and not tangents_agree(before[LEAVING:], after[ENTERING:])
    )


@inline
def on_arc(curve: NullCurve, number: int, s: float) -> tuple[Vectors, Vectors, Vectors]:
    """Return c, c′ and c″ at s on arc `number`. If s is outside the arc, the arc is extrapolated smoothly."""
    arcs = curve.arcs
    laps, row = divmod(number, arc_count(curve))
    along = s - (arcs[row, START] + laps * period(curve))
    series_point, series_velocity, acceleration = _series(curve.waves, arcs[row, PHASE] + along)
    velocity = read(arcs, row, VELOCITY)
    point = read(arcs, row, CONSTANT) + laps * lap_displacement(curve) + velocity * along + series_point
    return point, velocity + series_velocity, acceleration


@inline
def point_error(curve: NullCurve, s: float) -> float:
    """Bound the rounding error of c(s). The string is never further from the origin than |s| + 2π."""
    return curve.waves.error + SUM_ROUNDING * (abs(s) + math.tau)


@inline
def arc_at(curve: NullCurve, s: float) -> int:
    """Return the number of the arc that holds this s."""
    laps = math.floor((s - curve.arcs[0, START]) / period(curve))
    in_first_lap = s - laps * period(curve)
    low = 0
    remaining = arc_count(curve)
    # This is a binary search. It multiplies by the result of each comparison, to avoid a branch.
    while remaining > 1:
        stride = remaining // 2
        is_in_upper_half = curve.arcs[low + stride, START] <= in_first_lap
        low += stride * is_in_upper_half
        remaining -= stride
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
