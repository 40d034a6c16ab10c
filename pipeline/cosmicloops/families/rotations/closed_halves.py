"""Building closed loops that have even harmonics as well as odd ones, for the family `general`.

The tangent of each *half*, a or b, is a product of rotations applied to ẑ. Write Z for the mean of a tangent.
A loop closes only if the Z of a′ is opposite to the Z of b′, which is arranged as follows.

The last few rotations of a half are its *ending*, and the others are its *opening*. Eight candidate endings
are drawn for each half, and the pair of endings whose values of |Z| are closest is kept. One of the two is
*polished* by Newton's method until the values agree. The halves are then rotated so that their Z point in
opposite directions. docs/explanation/families.md states the resulting distribution.

The angles of an opening or an ending are held in an array that has the rows θ₁, φ₁, θ₂, … and a column for
each of the eight SIMD lanes. `recurrence.py` explains `Curves`, its *origin*, and the rotation ρ(θ, φ).
"""

import math
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import allocating, entry, inline, kernel
from cosmicloops.compiled.lane_maths import norm
from cosmicloops.compiled.lanes import WIDTH, Lanes, lane, load, new_rows, spread, store, xyz
from cosmicloops.families.rotations.recurrence import (
    Curves,
    azimuthal,
    clear,
    copy_lanes,
    fourier_vectors,
    new_curves,
    rotate,
)
from cosmicloops.loops.batch import LoopBatch

# These two constants affect which loops a seed draws, and so are part of the store format.
_ENDING_ROTATIONS = 4
_CANDIDATES = WIDTH

# Polishing stops after a step shorter than this times √|Z|. The error after a Newton step is about the square
# of the step times the second derivative of |Z|, which is about 1/|Z|. So the final error is near 1e-14.
_STEP_TOLERANCE = 1e-7
_FINITE_DIFFERENCE = 1e-7  # the change in an angle that is used to find a derivative
_MAX_STEP_LENGTH = 0.3  # in radians
_MAX_STEPS = 30
_BELOW_ANY_GAP = -1.0  # A gap between two values of |Z| is never negative.


class _Halves(NamedTuple):
    """The working arrays for one half, a or b, of eight loops. Each loop has a lane, except as noted.

    Each rotation takes two rows of angles and adds one harmonic, so `opening` and `ending` together have
    twice as many rows as the half has harmonics.
    """

    curves: Curves
    opening: np.ndarray  # the angles before the ending
    ending: np.ndarray  # the angles of the chosen ending
    candidates: np.ndarray  # the eight candidate endings of one loop, one in each lane
    trial: np.ndarray  # the candidate that is being polished, with its lanes as in `_polish`


def uniforms_per_loop(harmonic_a: int, harmonic_b: int) -> int:
    """Return the number of uniform random numbers that one loop needs.

    Each rotation needs two, including the rotations of every candidate ending. One more sets the angle of b
    about Z.
    """
    rotations = 0
    for harmonic in (harmonic_a, harmonic_b):
        in_ending = min(harmonic, _ENDING_ROTATIONS)
        in_opening = harmonic - in_ending
        rotations += in_opening + _CANDIDATES * in_ending
    return 2 * rotations + 1


def draw(uniforms: np.ndarray, harmonic_a: int, harmonic_b: int, *, isotropic: bool) -> LoopBatch:
    """Make one loop from each row of `uniforms`.

    A row gives the (θ, φ) pairs of a′, then the pairs of b′, and finally the angle of b about Z.
    """
    count = len(uniforms)
    # The range is π for each θ, and 2π for each φ. The last angle has the range π, as it gives the direction
    # of an axis.
    ranges = np.resize([np.pi, 2 * np.pi], uniforms.shape[1])
    angles = uniforms * ranges
    if isotropic:
        angles[:, 1::2] = azimuthal(uniforms[:, 1::2], isotropic=True)
    series = np.zeros((count, 2, max(harmonic_a, harmonic_b), 2, 3))  # `LoopBatch` explains the axes.
    drift = np.zeros((count, 3))
    _fill_loops(angles, harmonic_a, harmonic_b, series, drift)
    return LoopBatch(series, drift, step=1)


@allocating
def _new_halves(harmonic: int) -> _Halves:
    ending_rows = 2 * min(harmonic, _ENDING_ROTATIONS)
    return _Halves(
        curves=new_curves(harmonic),
        opening=new_rows(2 * harmonic - ending_rows),
        ending=new_rows(ending_rows),
        candidates=new_rows(ending_rows),
        trial=new_rows(ending_rows),
    )


@entry
def _fill_loops(
    angles: np.ndarray, harmonic_a: int, harmonic_b: int, series: np.ndarray, drift: np.ndarray
) -> None:
    """Fill `series` and `drift` with a closed loop for each row of angles, eight loops at a time."""
    a = _new_halves(harmonic_a)
    b = _new_halves(harmonic_b)
    scratch = new_curves(_ENDING_ROTATIONS)
    alignment = new_rows(2)  # the θ and the φ of a rotation that turns each half as a whole
    first_b_column = len(a.opening) + a.candidates.size  # the column at which the angles of b begin
    for first in range(0, len(angles), WIDTH):
        group = angles[first : first + WIDTH]
        _apply_opening(a, group[:, :first_b_column])
        _apply_opening(b, group[:, first_b_column:])
        for index in range(len(group)):
            _copy_candidates(a, group[index, :first_b_column])
            _copy_candidates(b, group[index, first_b_column:])
            # The drift is the Z of a′, which will be turned to point along +z.
            drift[first + index, 2] = _choose_endings(a, b, index, scratch)
            if math.isnan(drift[first + index, 2]):
                raise RuntimeError("no pair of endings closes this loop")
        origin_a = _apply_ending_and_align(a, alignment)
        origin_b = _apply_ending_and_align(b, alignment)
        for index in range(len(group)):
            alignment[0, index] = group[index, -1]
        # Rotate b by π about an axis in the xy plane, so that its Z points along −z. The direction of that
        # axis is uniformly random, which makes the angle of b about Z uniformly random too.
        rotate(b.curves, origin_b, range(0, harmonic_b + 1, 1), load(alignment, 0), spread(math.pi))
        # The last argument is the side of `series`, which is 0 for a and 1 for b.
        copy_lanes(a.curves, origin_a, range(1, harmonic_a + 1, 1), series[first:], 0)
        copy_lanes(b.curves, origin_b, range(1, harmonic_b + 1, 1), series[first:], 1)


@kernel
def _apply_rotations(curves: Curves, origin: int, top: int, angles: np.ndarray, highest_wanted: int) -> int:
    """Apply R_z(u) ρ(θ, φ) to the curves for each pair of angles in turn, and return the new origin.

    `top` is the highest harmonic of the curves at the start. The result is correct only up to the harmonic
    `highest_wanted`. Each R_z(u) shifts a harmonic by at most one, so a harmonic is skipped if it is too high
    to be shifted down to `highest_wanted` by the remaining rotations.
    """
    factors = len(angles) // 2
    for k in range(factors):
        highest_needed = min(top + k, highest_wanted + factors - k)
        theta = load(angles, 2 * k)
        phi = load(angles, 2 * k + 1)
        # Lowering the origin by one for each factor applies its R_z(u).
        rotate(curves, origin - k, range(0, highest_needed + 1, 1), theta, phi)
    return origin - factors


@inline
def _origin_after_opening(halves: _Halves) -> int:
    """Return the origin that `_apply_opening` starts from, less one for each rotation of the opening."""
    return len(halves.opening) // 2 + len(halves.ending)


@kernel
def _apply_opening(halves: _Halves, angles: np.ndarray) -> None:
    """Start each lane's curve at ẑ, and apply the rotations of its opening."""
    for index in range(len(angles)):
        for row in range(len(halves.opening)):
            halves.opening[row, index] = angles[index, row]
    clear(halves.curves)
    store(halves.curves.z_cos, 0, spread(2.0))  # This is ẑ, because the constant term is stored doubled.
    origin = len(halves.opening) + len(halves.ending)  # twice the highest harmonic, as `new_curves` asks
    top = 0  # ẑ is constant.
    highest_wanted = origin  # This exceeds every harmonic, so none is skipped.
    _apply_rotations(halves.curves, origin, top, halves.opening, highest_wanted)


@kernel
def _copy_candidates(halves: _Halves, angles: np.ndarray) -> None:
    """Copy the candidate endings of one loop's half from its row of angles, one to each lane."""
    for candidate in range(_CANDIDATES):
        start = len(halves.opening) + candidate * len(halves.ending)
        for row in range(len(halves.ending)):
            halves.candidates[row, candidate] = angles[start + row]


@kernel
def _z_lengths(halves: _Halves, index: int, endings: np.ndarray, scratch: Curves) -> Lanes:
    """Return the |Z| that the half of loop `index` would have with each of eight endings.

    Each rotation of an ending shifts a harmonic by at most one, so only the lowest harmonics of the opening
    can affect Z. Only those are copied to `scratch`, whose origin starts at `_ENDING_ROTATIONS`.
    """
    curves = halves.curves
    origin = _origin_after_opening(halves)
    top = min(_ENDING_ROTATIONS, len(halves.opening) // 2)
    clear(scratch)
    for n in range(-top, top + 1):
        store(scratch.w_real, _ENDING_ROTATIONS + n, spread(curves.w_real[origin + n, index]))
        store(scratch.w_imag, _ENDING_ROTATIONS + n, spread(curves.w_imag[origin + n, index]))
        store(scratch.z_cos, abs(n), spread(curves.z_cos[abs(n), index]))
        store(scratch.z_sin, abs(n), spread(curves.z_sin[abs(n), index]))
    # Z is harmonic 0, which is therefore the only one wanted.
    new_origin = _apply_rotations(scratch, _ENDING_ROTATIONS, top, endings, 0)
    twice_z, _ = fourier_vectors(scratch, new_origin, 0)
    return 0.5 * norm(twice_z)


@kernel
def _choose_endings(a: _Halves, b: _Halves, index: int, scratch: Curves) -> float:
    """Choose the endings that close loop `index`, and return its |Z|, or NaN if no pair closes it.

    The pair of candidates with the closest values of |Z| is tried first. The ending of b is polished, or the
    ending of a if that fails. The next closest pair is tried only if both attempts fail.
    """
    z_lengths_a = _z_lengths(a, index, a.candidates, scratch)
    z_lengths_b = _z_lengths(b, index, b.candidates, scratch)
    gap, pick_a, pick_b = _nearest_pair(z_lengths_a, z_lengths_b, _BELOW_ANY_GAP)
    while gap < math.inf:
        if _polish(b, index, pick_b, lane(z_lengths_a, pick_a), scratch):
            _set_ending(a, index, a.candidates, pick_a)
            return lane(z_lengths_a, pick_a)
        if _polish(a, index, pick_a, lane(z_lengths_b, pick_b), scratch):
            _set_ending(b, index, b.candidates, pick_b)
            return lane(z_lengths_b, pick_b)
        gap, pick_a, pick_b = _nearest_pair(z_lengths_a, z_lengths_b, gap)
    return math.nan


@kernel
def _nearest_pair(z_lengths_a: Lanes, z_lengths_b: Lanes, above: float) -> tuple[float, int, int]:
    """Return the least gap in |Z| that exceeds `above`, and the candidates of a and b that have that gap.

    The gap is infinite if no pair is left.
    """
    nearest = (math.inf, 0, 0)
    for i in range(_CANDIDATES):
        for j in range(_CANDIDATES):
            gap = abs(lane(z_lengths_a, i) - lane(z_lengths_b, j))
            if above < gap < nearest[0]:
                nearest = (gap, i, j)
    return nearest


@inline
def _set_ending(halves: _Halves, index: int, endings: np.ndarray, pick: int) -> None:
    """Make lane `pick` of `endings` the ending of loop `index`."""
    for row in range(len(endings)):
        halves.ending[row, index] = endings[row, pick]


@kernel
def _polish(halves: _Halves, index: int, pick: int, target: float, scratch: Curves) -> bool:
    """Adjust the angles of the candidate `pick` until |Z| equals `target`, and return True on success.

    On success, the result becomes the ending of loop `index`. Each Newton step is the smallest change in the
    angles that would reach the target, with the first angle held fixed. The gradient comes from finite
    differences: lane 0 of `trial` holds the current angles, and lane k holds the same angles with angle k
    increased slightly.
    """
    trial = halves.trial
    for row in range(len(trial)):
        store(trial, row, spread(halves.candidates[row, pick]))
    for _ in range(_MAX_STEPS):
        for row in range(1, len(trial)):
            trial[row, row] += _FINITE_DIFFERENCE
        z_lengths = _z_lengths(halves, index, trial, scratch)
        residual = lane(z_lengths, 0) - target
        gradient = (z_lengths - lane(z_lengths, 0)) / _FINITE_DIFFERENCE
        gradient_squared = 0.0
        for row in range(1, len(trial)):
            gradient_squared += lane(gradient, row) ** 2
        # The step is −scale × gradient. It is Newton's step, unless that is longer than `_MAX_STEP_LENGTH`.
        newton_scale = abs(residual) / gradient_squared
        max_scale = _MAX_STEP_LENGTH / math.sqrt(gradient_squared)
        scale = math.copysign(min(newton_scale, max_scale), residual)
        for row in range(1, len(trial)):
            store(trial, row, spread(trial[row, 0] - scale * lane(gradient, row)))
        step_length = abs(scale) * math.sqrt(gradient_squared)
        if step_length < _STEP_TOLERANCE * math.sqrt(target):
            _set_ending(halves, index, trial, 0)
            return True
    return False


@kernel
def _apply_ending_and_align(halves: _Halves, alignment: np.ndarray) -> int:
    """Apply the endings, rotate each half so that its Z points along +z, and return the new origin.

    `alignment` is scratch space for the angles θ and φ of that rotation.
    """
    harmonic = (len(halves.opening) + len(halves.ending)) // 2
    top = len(halves.opening) // 2  # the highest harmonic after the opening
    origin = _apply_rotations(halves.curves, _origin_after_opening(halves), top, halves.ending, harmonic)
    twice_z, _ = fourier_vectors(halves.curves, origin, 0)
    x, y, z = xyz(twice_z)
    # The last row of ρ(θ, φ) is (sin θ sin φ, cos θ sin φ, cos φ), and must be the direction of Z.
    for index in range(WIDTH):
        alignment[0, index] = math.atan2(lane(x, index), lane(y, index))
        alignment[1, index] = math.atan2(math.hypot(lane(x, index), lane(y, index)), lane(z, index))
    rotate(halves.curves, origin, range(0, harmonic + 1, 1), load(alignment, 0), load(alignment, 1))
    return origin
