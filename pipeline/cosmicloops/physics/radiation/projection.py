"""The *view* of one half from a direction k, and the Fourier integrals of that view.

Let p be the half's null vector, and e an axis across k. The view is the amplitude f = e·p/(k·p), as a
function of the retarded phase x = ∫ k·p du. The two axes give f₁ and f₂. On each stretch, f is taken as a
quadratic in x, whose Fourier integral is exact at any harmonic.
"""

import math
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import allocating, entry, inline, kernel
from cosmicloops.compiled.lane_maths import add_angles, cos_sin_of_turns
from cosmicloops.compiled.lanes import Lanes, load, new_rows, spread, store, where
from cosmicloops.physics.radiation.null_tangents import (
    END,
    HIGH,
    LOW,
    MIDDLE,
    START,
    TIME,
    TURN,
    Track,
    first_child,
    make_room,
)

Vector = tuple[float, float, float]

# The view of a smooth half has a row for each stretch. The row holds the stretch's share of the period, three
# Legendre coefficients of f times that share for each of the two axes, and the inverse of the share.
_SHARE = 0
_FIRST_AXIS = 1
_SECOND_AXIS = 4
_INVERSE_SHARE = 7
_COLUMNS = 8
# The view of a polygon has a row for the kink before each segment. The row holds the kink's x in place of the
# share, and the jump in f in the first column of each axis.
_PHASE = 0

FINEST_ANGLE = 1e-7  # the least angle between k and the string's direction that is resolved
_DEEPEST = 48  # At most this many stretches wait on the stack, which limits the depth of the splitting.
_BLOCK = 64  # The sines of this many rows are found together.
_TINY_PHASE = 1e-4  # Below this phase, the higher Bessel functions are smaller than their rounding errors.


class Frame(NamedTuple):
    """A direction k, and two unit axes across it."""

    k: Vector
    first: Vector
    second: Vector


class ViewWorkspace(NamedTuple):
    """The arrays in which the view of one half is made and transformed."""

    rows: np.ndarray  # the view itself
    stack: np.ndarray  # the stretches that are waiting to be viewed
    turns: np.ndarray  # the cosines and sines of one block of rows
    is_straight: bool


@allocating
def room_for(track: Track) -> ViewWorkspace:
    """Return a workspace that is large enough for any view of this track."""
    rows = np.empty((len(track.table), _COLUMNS))
    stack = np.empty(_DEEPEST + 1, np.int64)
    is_straight = not len(track.series)
    return ViewWorkspace(rows, stack, new_rows(2 * _BLOCK), is_straight)


@inline
def frame_of(direction: np.ndarray) -> Frame:
    x, y, z = direction[0], direction[1], direction[2]
    sign = math.copysign(1.0, z)
    scale = -1 / (sign + z)
    return Frame(
        (x, y, z),
        (1 + sign * x * x * scale, sign * x * y * scale, -sign * x),
        (x * y * scale, sign + y * y * scale, -y),
    )


@inline
def _gap(row: np.ndarray, column: int, k: Vector) -> float:
    """Return 1 − cos θ, where θ is the angle between k and the direction at this column.

    It is found from the chord, which avoids cancellation when θ is small, as it is in a beam.
    """
    square = (row[column] - k[0]) ** 2 + (row[column + 1] - k[1]) ** 2 + (row[column + 2] - k[2]) ** 2
    return max(square / 2, 1e-4 * FINEST_ANGLE**2)


@inline
def _along(row: np.ndarray, column: int, axis: Vector) -> float:
    """Return the component along an axis of the direction at this column."""
    return row[column] * axis[0] + row[column + 1] * axis[1] + row[column + 2] * axis[2]


@inline
def _simpson(row: np.ndarray, start: float, middle: float, end: float) -> float:
    """Return six times the integral over a stretch of p's time component times a factor, by Simpson's rule.

    The factor is given at the stretch's start, middle and end. The six cancels when the view is normalised.
    """
    total = row[START + TIME] * start + 4 * row[MIDDLE + TIME] * middle + row[END + TIME] * end
    return total * (row[HIGH] - row[LOW])


@inline
def _write_axis(
    row: np.ndarray, axis: Vector, start: float, end: float, out: np.ndarray, column: int
) -> None:
    """Write the three Legendre coefficients of one stretch for one axis, in `out` from `column` on.

    `start` and `end` are the factors that turn the direction's component along the axis into f times the
    stretch's share, at the two ends of the stretch.
    """
    before = _along(row, START, axis)
    after = _along(row, END, axis)
    step = _simpson(row, before, _along(row, MIDDLE, axis), after)
    out[column] = step
    out[column + 1] = (after * end - before * start) / 2
    out[column + 2] = (after * end + before * start) / 2 - step


@kernel
def look(track: Track, frame: Frame, resolution: float, room: ViewWorkspace) -> tuple[int, float]:
    """Fill the workspace with the view of a half from the direction of this frame.

    Return the number of rows in the view, and the least angle between k and any direction of the half.
    """
    if room.is_straight:
        return track.roots, _look_at_segments(track, frame, room.rows)
    return _look_at_curve(track, frame, resolution, room.rows, room.stack)


@inline
def _look_at_segments(track: Track, frame: Frame, view: np.ndarray) -> float:
    """Fill in the view of a polygon's half, and return the least angle between k and any of its segments."""
    last = track.table[track.roots - 1]
    gap = _gap(last, MIDDLE, frame.k)
    period = 0.0
    least = 2.0
    before_1 = _along(last, MIDDLE, frame.first) / gap
    before_2 = _along(last, MIDDLE, frame.second) / gap
    for index in range(track.roots):
        row = track.table[index]
        out = view[index]
        gap = _gap(row, MIDDLE, frame.k)
        f_1 = _along(row, MIDDLE, frame.first) / gap
        f_2 = _along(row, MIDDLE, frame.second) / gap
        out[_PHASE] = period
        out[_FIRST_AXIS] = f_1 - before_1
        out[_SECOND_AXIS] = f_2 - before_2
        period += gap * row[MIDDLE + TIME] * (row[HIGH] - row[LOW])
        before_1 = f_1
        before_2 = f_2
        least = min(least, gap)
    for index in range(track.roots):
        view[index, _PHASE] *= 1 / period
    return math.sqrt(2 * least)


@inline
def _look_at_curve(
    track: Track, frame: Frame, resolution: float, view: np.ndarray, stack: np.ndarray
) -> tuple[int, float]:
    """Fill in the view of a smooth half, and return its number of rows and its least angle from k.

    A stretch is split until it turns by at most `resolution` times its angle from k.
    """
    make_room(track)
    rows = 0
    period = 0.0
    least = 2.0
    for root in range(track.roots):
        stack[0] = root
        waiting = 1
        while waiting:
            waiting -= 1
            row = track.table[stack[waiting]]
            start = _gap(row, START, frame.k)
            middle = _gap(row, MIDDLE, frame.k)
            end = _gap(row, END, frame.k)
            nearest = min(start, middle, end)
            is_coarse = row[TURN] ** 2 > resolution**2 * max(2 * nearest, FINEST_ANGLE**2)
            child = first_child(track, stack[waiting]) if is_coarse and waiting < _DEEPEST else 0
            if child:
                stack[waiting] = child + 1
                stack[waiting + 1] = child
                waiting += 2
                continue
            share = _simpson(row, start, middle, end)
            view[rows, _SHARE] = share
            view[rows, _INVERSE_SHARE] = 0.0
            _write_axis(row, frame.first, share / start, share / end, view[rows], _FIRST_AXIS)
            _write_axis(row, frame.second, share / start, share / end, view[rows], _SECOND_AXIS)
            rows = rows + 1
            period = period + share
            least = min(least, nearest)
    for index in range(rows):
        store(view, index, load(view, index) * (1 / period))
        view[index, _INVERSE_SHARE] = 1 / view[index, _SHARE]
    return rows, math.sqrt(2 * least)


@inline
def helicities(room: ViewWorkspace, rows: int, n: Lanes) -> tuple[Lanes, Lanes]:
    """Return |∮ (f₁ ± i f₂) exp(−2πinx) dx|² for eight harmonics, with the plus sign first."""
    real_1, imag_1, real_2, imag_2 = (
        _straight_transforms(room.rows, rows, n) if room.is_straight else _curved_transforms(room, rows, n)
    )
    plus = _square(real_1 - imag_2, imag_1 + real_2)
    minus = _square(real_1 + imag_2, imag_1 - real_2)
    return plus, minus


@inline
def _straight_transforms(view: np.ndarray, rows: int, n: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return i times the Fourier integrals of a polygon's f₁ and f₂, each as a real and an imaginary part.

    Integration by parts turns each integral into a sum over the jumps of f at the kinks.
    """
    # The sums start with the kink at x = 0, whose term is real.
    real_1 = spread(view[0, _FIRST_AXIS])
    real_2 = spread(view[0, _SECOND_AXIS])
    imag_1 = imag_2 = spread(0.0)
    for index in range(1, rows):
        row = view[index]
        cos, sin = cos_sin_of_turns(n * row[_PHASE])
        real_1 = real_1 + row[_FIRST_AXIS] * cos
        imag_1 = imag_1 - row[_FIRST_AXIS] * sin
        real_2 = real_2 + row[_SECOND_AXIS] * cos
        imag_2 = imag_2 - row[_SECOND_AXIS] * sin
    scale = 1 / (math.tau * n)
    return real_1 * scale, imag_1 * scale, real_2 * scale, imag_2 * scale


@inline
def _curved_transforms(room: ViewWorkspace, rows: int, n: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return the Fourier integrals of a smooth half's f₁ and f₂, each as a real and an imaginary part.

    The Fourier integral of a Legendre polynomial is a spherical Bessel function.
    """
    view = room.rows
    turns = room.turns
    real_1 = imag_1 = real_2 = imag_2 = spread(0.0)
    cos_x = spread(1.0)
    sin_x = spread(0.0)
    scale = 1 / (math.pi * n)
    for first_row in range(0, rows, _BLOCK):
        count = min(_BLOCK, rows - first_row)
        # The sines have a loop of their own, as the processor overlaps short loops far better than long ones.
        for k in range(count):
            cos, sin = cos_sin_of_turns(n * (view[first_row + k, _SHARE] / 2))
            store(turns, 2 * k, cos)
            store(turns, 2 * k + 1, sin)
        for k in range(count):
            row = view[first_row + k]
            cos = load(turns, 2 * k)
            sin = load(turns, 2 * k + 1)
            bessels = _bessels(cos, sin, scale * row[_INVERSE_SHARE])
            cos_middle, sin_middle = add_angles(cos_x, sin_x, cos, sin)
            cos_x, sin_x = add_angles(cos_middle, sin_middle, cos, sin)
            even, odd = _even_and_odd(row, _FIRST_AXIS, bessels)
            real_1 = real_1 + even * cos_middle - odd * sin_middle
            imag_1 = imag_1 - even * sin_middle - odd * cos_middle
            even, odd = _even_and_odd(row, _SECOND_AXIS, bessels)
            real_2 = real_2 + even * cos_middle - odd * sin_middle
            imag_2 = imag_2 - even * sin_middle - odd * cos_middle
    return real_1, imag_1, real_2, imag_2


@inline
def _bessels(cos: Lanes, sin: Lanes, inverse: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return the first three spherical Bessel functions of a phase, from its cosine, sine and inverse."""
    zeroth = sin * inverse
    first = where(inverse < 1 / _TINY_PHASE, (zeroth - cos) * inverse, 0.0)
    second = where(inverse < 1 / _TINY_PHASE, 3 * inverse * first - zeroth, 0.0)
    return zeroth, first, second


@inline
def _even_and_odd(row: np.ndarray, axis: int, bessels: tuple[Lanes, Lanes, Lanes]) -> tuple[Lanes, Lanes]:
    """Return the parts of one stretch's Fourier integral that come from its even and its odd polynomials."""
    even = row[axis] * bessels[0] + row[axis + 2] * bessels[2]
    odd = row[axis + 1] * bessels[1]
    return even, odd


@inline
def _square(real: Lanes, imag: Lanes) -> Lanes:
    return real * real + imag * imag


@entry
def least_angles(track: Track, directions: np.ndarray) -> np.ndarray:
    """Return the least angle between each of these directions and any direction of the half."""
    room = room_for(track)
    angles = np.empty(len(directions))
    for index in range(len(directions)):
        _, angles[index] = look(track, frame_of(directions[index]), 0.5, room)
    return angles
