"""One half as it is seen from a direction k: f = e·p/(k·p) against the retarded phase x = ∫ k·p du.

On each stretch f is taken as a quadratic in x, whose Fourier integral is exact at any harmonic.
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

# A view has a row for each stretch: its share of the period, for each transverse axis the Legendre
# coefficients of f times that share, and the inverse of the share.
_SHARE = 0
_FIRST_AXIS = 1
_SECOND_AXIS = 4
_INVERSE_SHARE = 7
_COLUMNS = 8
# For a polygon a row is the kink before a segment: its x, and for each axis the jump in f.
_PHASE = 0
FINEST_ANGLE = 1e-7  # between k and the string's direction, that is resolved
_DEEPEST = 48
_BLOCK = 64  # rows whose sines are found together
_TINY_PHASE = 1e-4  # below this, the higher Bessel functions are under their own rounding


class Frame(NamedTuple):
    k: Vector
    first: Vector
    second: Vector


class ViewWorkspace(NamedTuple):
    rows: np.ndarray  # of the view
    stack: np.ndarray
    turns: np.ndarray
    is_straight: bool


@allocating
def room_for(track: Track) -> ViewWorkspace:
    rows = np.empty((len(track.table), _COLUMNS))
    stack = np.empty(_DEEPEST + 1, np.int64)
    return ViewWorkspace(rows, stack, new_rows(2 * _BLOCK), not len(track.series))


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
    """1 − cos θ, with no cancellation in a beam."""
    square = (row[column] - k[0]) ** 2 + (row[column + 1] - k[1]) ** 2 + (row[column + 2] - k[2]) ** 2
    return max(square / 2, 1e-4 * FINEST_ANGLE**2)


@inline
def _along(row: np.ndarray, column: int, axis: Vector) -> float:
    return row[column] * axis[0] + row[column + 1] * axis[1] + row[column + 2] * axis[2]


@inline
def _simpson(row: np.ndarray, start: float, middle: float, end: float) -> float:
    total = row[START + TIME] * start + 4 * row[MIDDLE + TIME] * middle + row[END + TIME] * end
    return total * (row[HIGH] - row[LOW])


@inline
def _write_axis(
    row: np.ndarray, axis: Vector, start: float, end: float, out: np.ndarray, column: int
) -> None:
    """`start` and `end` turn e·p at those points into f times the stretch's share."""
    before = _along(row, START, axis)
    after = _along(row, END, axis)
    step = _simpson(row, before, _along(row, MIDDLE, axis), after)
    out[column] = step
    out[column + 1] = (after * end - before * start) / 2
    out[column + 2] = (after * end + before * start) / 2 - step


@kernel
def look(track: Track, frame: Frame, resolution: float, room: ViewWorkspace) -> tuple[int, float]:
    """Fill in the view. Returns its rows, and the least angle between k and the half's direction."""
    if room.is_straight:
        return track.roots, _look_at_segments(track, frame, room.rows)
    return _look_at_curve(track, frame, resolution, room.rows, room.stack)


@inline
def _look_at_segments(track: Track, frame: Frame, view: np.ndarray) -> float:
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
            share = view[rows, _SHARE] = _simpson(row, start, middle, end)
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
    """|∮ (f₁ ± i f₂) exp(−2πinx) dx|², for eight harmonics."""
    real_1, imag_1, real_2, imag_2 = (
        _straight_transforms(room.rows, rows, n) if room.is_straight else _curved_transforms(room, rows, n)
    )
    return _square(real_1 - imag_2, imag_1 + real_2), _square(real_1 + imag_2, imag_1 - real_2)


@inline
def _straight_transforms(view: np.ndarray, rows: int, n: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Of f₁ and f₂, times i. By parts, each is a sum over the jumps of f at the kinks."""
    real_1, real_2 = spread(view[0, _FIRST_AXIS]), spread(view[0, _SECOND_AXIS])  # the kink at x = 0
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
    """Of f₁ and f₂. That of a Legendre polynomial is a spherical Bessel function."""
    view = room.rows
    turns = room.turns
    real_1 = imag_1 = real_2 = imag_2 = spread(0.0)
    cos_x, sin_x = spread(1.0), spread(0.0)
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
            cos, sin = load(turns, 2 * k), load(turns, 2 * k + 1)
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
    """Return the first three spherical Bessel functions of the phase whose inverse is given."""
    zeroth = sin * inverse
    first = where(inverse < 1 / _TINY_PHASE, (zeroth - cos) * inverse, 0.0)
    second = where(inverse < 1 / _TINY_PHASE, 3 * inverse * first - zeroth, 0.0)
    return zeroth, first, second


@inline
def _even_and_odd(row: np.ndarray, axis: int, bessels: tuple[Lanes, Lanes, Lanes]) -> tuple[Lanes, Lanes]:
    return row[axis] * bessels[0] + row[axis + 2] * bessels[2], row[axis + 1] * bessels[1]


@inline
def _square(real: Lanes, imag: Lanes) -> Lanes:
    return real * real + imag * imag


@entry
def least_angles(track: Track, directions: np.ndarray) -> np.ndarray:
    room = room_for(track)
    angles = np.empty(len(directions))
    for index in range(len(directions)):
        angles[index] = look(track, frame_of(directions[index]), 0.5, room)[1]
    return angles
