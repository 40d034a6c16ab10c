"""The *view* of one half of a loop from a direction k, and the Fourier integrals of that view.

Let (p⁰, p) be the half's null vector, which is (1, −a′) or (1, b′) boosted to the loop's rest frame. Let e be
a unit axis perpendicular to k. The view is the amplitude f = e·p/(p⁰ − k·p), as a function of the retarded
phase x = ∫ (p⁰ − k·p) du, which is normalised to have period 1. The two perpendicular axes give f₁ and f₂.
The *direction* of the string at any point is that of p.

The half is given as a *track*, which is a table of short *stretches* of string (null_tangents.py). On each
stretch, f is approximated by a quadratic in x, whose Fourier integral is known exactly at any harmonic. The
kernels handle eight harmonics at once, one in each SIMD *lane*.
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
    discard_children_if_crowded,
    first_child,
)

Vector = tuple[float, float, float]

# The view of a smooth half has a row for each stretch. The row holds the stretch's *share*, which is the
# fraction of the period of x that it covers. Next come three Legendre coefficients of f₁ × share, the same
# three for f₂, and 1/share.
_SHARE = 0
_FIRST_AXIS = 1
_SECOND_AXIS = 4
_INVERSE_SHARE = 7
_COLUMNS = 8  # This equals the number of lanes, so `load` and `store` handle a whole row at once.
# The view of a polygon has a row for the kink at the start of each segment. The row holds the kink's phase x
# in the column `_PHASE`, and the jumps in f₁ and f₂ in the columns `_FIRST_AXIS` and `_SECOND_AXIS`.
_PHASE = 0

FINEST_ANGLE = 1e-7  # the least angle between k and the string's direction that is resolved
_LEAST_GAP = 1e-4 * FINEST_ANGLE**2  # This floor on `_gap` avoids a division by zero.
_GREATEST_GAP = 2.0  # the value of `_gap` for opposite directions
_COARSE_RESOLUTION = 0.5  # the `resolution` of a view that serves only to find the least angle
_MAX_STACK = 48  # At most this many stretches wait on the stack, which limits the depth of the splitting.
_BLOCK = 64  # The sines and cosines of this many rows are computed together.
_TINY_PHASE = 1e-4  # Below this phase, the higher Bessel functions are smaller than their rounding errors.


class Frame(NamedTuple):
    """A direction k, and two unit axes that are perpendicular to k and to each other."""

    k: Vector
    first: Vector
    second: Vector


class ViewWorkspace(NamedTuple):
    """The arrays in which the view of one half is computed and Fourier transformed."""

    rows: np.ndarray  # the view itself
    stack: np.ndarray  # the stretches that are still to be processed, as row numbers in the track
    cos_sin_rows: np.ndarray  # the cosines and sines of one block of rows
    is_straight: bool  # whether the half belongs to a polygon


@allocating
def workspace_for(track: Track) -> ViewWorkspace:
    """Return a workspace that is large enough for any view of this track."""
    rows = np.empty((len(track.table), _COLUMNS))
    stack = np.empty(_MAX_STACK + 1, np.int64)
    is_straight = not len(track.series)
    return ViewWorkspace(rows, stack, new_rows(2 * _BLOCK), is_straight)


@inline
def frame_of(direction: np.ndarray) -> Frame:
    """Return a frame whose k is this unit vector."""
    x, y, z = direction[0], direction[1], direction[2]
    # Taking the sign of z keeps the denominator away from zero for every direction.
    sign = math.copysign(1.0, z)
    scale = -1 / (sign + z)
    return Frame(
        (x, y, z),
        (1 + sign * x * x * scale, sign * x * y * scale, -sign * x),
        (x * y * scale, sign + y * y * scale, -y),
    )


@inline
def _gap(row: np.ndarray, column: int, k: Vector) -> float:
    """Return the *gap* 1 − cos θ, where θ is the angle between k and `row[column:column + 3]`.

    The gap is computed from the distance between the two unit vectors, which avoids cancellation when θ is
    small, as it is in a beam. That distance is √(2 × gap), and stands in for θ throughout this file.
    """
    square = (row[column] - k[0]) ** 2 + (row[column + 1] - k[1]) ** 2 + (row[column + 2] - k[2]) ** 2
    return max(square / 2, _LEAST_GAP)


@inline
def _along(row: np.ndarray, column: int, axis: Vector) -> float:
    """Return the dot product of `axis` with the direction `row[column:column + 3]`."""
    return row[column] * axis[0] + row[column + 1] * axis[1] + row[column + 2] * axis[2]


@inline
def _simpson(row: np.ndarray, start: float, middle: float, end: float) -> float:
    """Return 6 ∫ p⁰ g du over a stretch, by Simpson's rule.

    `start`, `middle` and `end` are the values of the function g at those points of the stretch. The factor of
    6 cancels when the view is normalised.
    """
    total = row[START + TIME] * start + 4 * row[MIDDLE + TIME] * middle + row[END + TIME] * end
    return total * (row[HIGH] - row[LOW])


@inline
def _write_axis(
    row: np.ndarray, axis: Vector, start_factor: float, end_factor: float, out: np.ndarray, column: int
) -> None:
    """Write one stretch's three Legendre coefficients for one axis to `out[column:column + 3]`.

    The coefficients give the quadratic that has the right integral, and the right value at each end.

    At the start of the stretch, f × share equals `start_factor` times the component of the stretch's
    direction along `axis`. `end_factor` plays the same role at the end.
    """
    at_start = _along(row, START, axis)
    at_end = _along(row, END, axis)
    integral = _simpson(row, at_start, _along(row, MIDDLE, axis), at_end)
    out[column] = integral
    out[column + 1] = (at_end * end_factor - at_start * start_factor) / 2
    out[column + 2] = (at_end * end_factor + at_start * start_factor) / 2 - integral


@kernel
def compute_view(
    track: Track, frame: Frame, resolution: float, workspace: ViewWorkspace
) -> tuple[int, float]:
    """Fill the workspace with the view of a half from the direction `frame.k`.

    Return the number of rows in the view, and the least angle between k and the half's null vector anywhere
    along the half.
    """
    if workspace.is_straight:
        return track.root_count, _view_segments(track, frame, workspace.rows)
    return _view_curve(track, frame, resolution, workspace.rows, workspace.stack)


@inline
def _view_segments(track: Track, frame: Frame, view: np.ndarray) -> float:
    """Fill in the view of a polygon's half, and return the least angle between k and any of its segments."""
    # The half is closed, so the first kink is the jump from the last segment to the first.
    last = track.table[track.root_count - 1]
    gap = _gap(last, MIDDLE, frame.k)
    period = 0.0  # the phase x so far, which is not normalised until the end
    least_gap = _GREATEST_GAP
    previous_f_1 = _along(last, MIDDLE, frame.first) / gap
    previous_f_2 = _along(last, MIDDLE, frame.second) / gap
    for index in range(track.root_count):
        row = track.table[index]
        out = view[index]
        gap = _gap(row, MIDDLE, frame.k)
        f_1 = _along(row, MIDDLE, frame.first) / gap
        f_2 = _along(row, MIDDLE, frame.second) / gap
        out[_PHASE] = period
        out[_FIRST_AXIS] = f_1 - previous_f_1
        out[_SECOND_AXIS] = f_2 - previous_f_2
        period += gap * row[MIDDLE + TIME] * (row[HIGH] - row[LOW])
        previous_f_1 = f_1
        previous_f_2 = f_2
        least_gap = min(least_gap, gap)
    for index in range(track.root_count):
        view[index, _PHASE] *= 1 / period
    return math.sqrt(2 * least_gap)


@inline
def _view_curve(
    track: Track, frame: Frame, resolution: float, view: np.ndarray, stack: np.ndarray
) -> tuple[int, float]:
    """Fill in the view of a smooth half, and return its number of rows and its least angle from k.

    A stretch is split until it turns by at most `resolution` times its angle from k.
    """
    discard_children_if_crowded(track)
    row_count = 0
    period = 0.0  # the sum of the shares so far, which are not normalised until the end
    least_gap = _GREATEST_GAP
    for root in range(track.root_count):
        stack[0] = root
        stack_size = 1
        while stack_size:
            stack_size -= 1
            row = track.table[stack[stack_size]]
            start_gap = _gap(row, START, frame.k)
            middle_gap = _gap(row, MIDDLE, frame.k)
            end_gap = _gap(row, END, frame.k)
            nearest_gap = min(start_gap, middle_gap, end_gap)
            is_coarse = row[TURN] ** 2 > resolution**2 * max(2 * nearest_gap, FINEST_ANGLE**2)
            child = first_child(track, stack[stack_size]) if is_coarse and stack_size < _MAX_STACK else 0
            if child:
                # The first child goes on top, so that the view's rows stay in order along the string.
                stack[stack_size] = child + 1
                stack[stack_size + 1] = child
                stack_size += 2
                continue
            share = _simpson(row, start_gap, middle_gap, end_gap)
            view[row_count, _SHARE] = share
            view[row_count, _INVERSE_SHARE] = 0.0  # The true value is written after normalising.
            _write_axis(row, frame.first, share / start_gap, share / end_gap, view[row_count], _FIRST_AXIS)
            _write_axis(row, frame.second, share / start_gap, share / end_gap, view[row_count], _SECOND_AXIS)
            row_count = row_count + 1
            period = period + share
            least_gap = min(least_gap, nearest_gap)
    for index in range(row_count):
        store(view, index, load(view, index) * (1 / period))
        view[index, _INVERSE_SHARE] = 1 / view[index, _SHARE]
    return row_count, math.sqrt(2 * least_gap)


@inline
def helicities(workspace: ViewWorkspace, rows: int, n: Lanes) -> tuple[Lanes, Lanes]:
    """Return |∮ (f₁ ± i f₂) exp(−2πinx) dx|² for eight harmonics n, with the plus sign first.

    `rows` is the number of rows in the view, as returned by `compute_view`.
    """
    real_1, imag_1, real_2, imag_2 = (
        _straight_transforms(workspace.rows, rows, n)
        if workspace.is_straight
        else _curved_transforms(workspace, rows, n)
    )
    plus = _abs_squared(real_1 - imag_2, imag_1 + real_2)
    minus = _abs_squared(real_1 + imag_2, imag_1 - real_2)
    return plus, minus


@inline
def _straight_transforms(view: np.ndarray, row_count: int, n: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return i times the Fourier integrals of a polygon's f₁ and f₂, each as a real and an imaginary part.

    Integration by parts turns each integral into a sum over the jumps of f at the kinks. The factor of i
    drops out when `helicities` takes the absolute values.
    """
    # The sums start with the kink at x = 0, whose term is real.
    real_1 = spread(view[0, _FIRST_AXIS])
    real_2 = spread(view[0, _SECOND_AXIS])
    imag_1 = imag_2 = spread(0.0)
    for index in range(1, row_count):
        row = view[index]
        cos, sin = cos_sin_of_turns(n * row[_PHASE])
        real_1 = real_1 + row[_FIRST_AXIS] * cos
        imag_1 = imag_1 - row[_FIRST_AXIS] * sin
        real_2 = real_2 + row[_SECOND_AXIS] * cos
        imag_2 = imag_2 - row[_SECOND_AXIS] * sin
    scale = 1 / (math.tau * n)
    return real_1 * scale, imag_1 * scale, real_2 * scale, imag_2 * scale


@inline
def _curved_transforms(
    workspace: ViewWorkspace, row_count: int, n: Lanes
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return the Fourier integrals of a smooth half's f₁ and f₂, each as a real and an imaginary part.

    The Fourier integral of a Legendre polynomial over a stretch is a spherical Bessel function of
    z = πn × share, which is the angle by which 2πnx advances over half of the stretch.
    """
    view = workspace.rows
    cos_sin_rows = workspace.cos_sin_rows
    real_1 = imag_1 = real_2 = imag_2 = spread(0.0)
    # These are the cosine and the sine of 2πnx at the start of the current stretch.
    cos_x = spread(1.0)
    sin_x = spread(0.0)
    scale = 1 / (math.pi * n)
    for first_row in range(0, row_count, _BLOCK):
        count = min(_BLOCK, row_count - first_row)
        # The sines and cosines of z are computed in a separate loop, because the processor pipelines short
        # loops far better than long ones.
        for index in range(count):
            cos, sin = cos_sin_of_turns(n * (view[first_row + index, _SHARE] / 2))
            store(cos_sin_rows, 2 * index, cos)
            store(cos_sin_rows, 2 * index + 1, sin)
        for index in range(count):
            row = view[first_row + index]
            cos = load(cos_sin_rows, 2 * index)
            sin = load(cos_sin_rows, 2 * index + 1)
            bessels = _bessels(cos, sin, scale * row[_INVERSE_SHARE])
            # Advance by z to the middle of the stretch, and by z again to the start of the next.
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
    """Return the spherical Bessel functions j₀, j₁ and j₂ of a phase z, given cos z, sin z and 1/z."""
    zeroth = sin * inverse
    first = where(inverse < 1 / _TINY_PHASE, (zeroth - cos) * inverse, 0.0)
    second = where(inverse < 1 / _TINY_PHASE, 3 * inverse * first - zeroth, 0.0)
    return zeroth, first, second


@inline
def _even_and_odd(row: np.ndarray, column: int, bessels: tuple[Lanes, Lanes, Lanes]) -> tuple[Lanes, Lanes]:
    """Return the contributions of the even and the odd Legendre polynomials to a stretch's integral."""
    even = row[column] * bessels[0] + row[column + 2] * bessels[2]
    odd = row[column + 1] * bessels[1]
    return even, odd


@inline
def _abs_squared(real: Lanes, imag: Lanes) -> Lanes:
    return real * real + imag * imag


@entry
def least_angles(track: Track, directions: np.ndarray) -> np.ndarray:
    """For each of `directions`, return its least angle from the half's null vector anywhere on the half."""
    workspace = workspace_for(track)
    angles = np.empty(len(directions))
    for index in range(len(directions)):
        _, angles[index] = compute_view(track, frame_of(directions[index]), _COARSE_RESOLUTION, workspace)
    return angles
