"""Pairs of halves with even harmonics as well as odd ones, made to close into a loop.

A loop closes when the means Z of a′ and b′ are opposite. The last few rotations of a half are its *ending*,
and the others are its *opening*. Eight candidate endings are drawn for each half. The pair of endings with
the nearest |Z| is kept, and is adjusted or *polished* until the two |Z| agree. The halves are then turned so
that their Z oppose. docs/explanation/families.md states the distribution.

Arrays of angles have the rows θ₁, φ₁, θ₂, … and a column for each lane.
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

# These two are part of the distribution, and so of the store format.
_ENDING = 4  # rotations
_CANDIDATES = WIDTH

# Polishing stops after a step shorter than this times √|Z|. The curvature of |Z| is about 1/|Z|, so that
# leaves an error near 1e-14.
_LAST_STEP = 1e-7
_NUDGE = 1e-7  # the step of a finite difference
_LONGEST_STEP = 0.3
_MOST_STEPS = 30


class _Halves(NamedTuple):
    """The work space for the same half, a or b, of eight loops. Each loop has a lane."""

    curves: Curves
    opening: np.ndarray  # the angles before the ending
    ending: np.ndarray  # the angles of the chosen ending
    candidates: np.ndarray  # the eight candidate endings of one loop, one in each lane
    trial: np.ndarray  # the candidate that is being polished


def uniforms_per_loop(harmonic_a: int, harmonic_b: int) -> int:
    """Count two angles for each rotation, with those of every candidate ending, and one angle about Z."""
    rotations = 0
    for harmonic in (harmonic_a, harmonic_b):
        in_ending = min(harmonic, _ENDING)
        in_opening = harmonic - in_ending
        rotations += in_opening + _CANDIDATES * in_ending
    return 2 * rotations + 1


def draw(uniforms: np.ndarray, harmonic_a: int, harmonic_b: int, *, isotropic: bool) -> LoopBatch:
    """Make one loop from each row, which gives the (θ, φ) pairs of a′, those of b′, and the angle about Z."""
    count = len(uniforms)
    ranges = np.resize([np.pi, 2 * np.pi], uniforms.shape[1])  # π for each θ, and 2π for each φ
    angles = uniforms * ranges
    if isotropic:
        angles[:, 1::2] = azimuthal(uniforms[:, 1::2], isotropic=True)
    series = np.zeros((count, 2, max(harmonic_a, harmonic_b), 2, 3))
    drift = np.zeros((count, 3))
    _fill(angles, harmonic_a, harmonic_b, series, drift)
    return LoopBatch(series, drift, step=1)


@allocating
def _new_halves(harmonic: int) -> _Halves:
    rows = 2 * min(harmonic, _ENDING)
    return _Halves(
        curves=new_curves(harmonic),
        opening=new_rows(2 * harmonic - rows),
        ending=new_rows(rows),
        candidates=new_rows(rows),
        trial=new_rows(rows),
    )


@entry
def _fill(
    angles: np.ndarray, harmonic_a: int, harmonic_b: int, series: np.ndarray, drift: np.ndarray
) -> None:
    """Fill `series` and `drift` with a closed loop for each row of angles, eight loops at a time."""
    a = _new_halves(harmonic_a)
    b = _new_halves(harmonic_b)
    scratch = new_curves(_ENDING)
    turn = new_rows(2)
    split = len(a.opening) + a.candidates.size  # the column at which the angles of b begin
    for first in range(0, len(angles), WIDTH):
        loops = angles[first : first + WIDTH]
        _open(a, loops[:, :split])
        _open(b, loops[:, split:])
        for index in range(len(loops)):
            _copy_candidates(a, loops[index, :split])
            _copy_candidates(b, loops[index, split:])
            drift[first + index, 2] = _close(a, b, index, scratch)
            if math.isnan(drift[first + index, 2]):
                raise RuntimeError("no pair of endings closes this loop")
        origin_a = _finish(a, turn)
        origin_b = _finish(b, turn)
        for index in range(len(loops)):
            turn[0, index] = loops[index, -1]
        # Turn b by π about a horizontal axis, so that its Z points down. The direction of that axis is
        # uniformly random, and therefore so is the angle of b about Z.
        rotate(b.curves, origin_b, range(0, harmonic_b + 1, 1), load(turn, 0), spread(math.pi))
        copy_lanes(a.curves, origin_a, range(1, harmonic_a + 1, 1), series[first:], 0)
        copy_lanes(b.curves, origin_b, range(1, harmonic_b + 1, 1), series[first:], 1)


@kernel
def _multiply(curves: Curves, origin: int, top: int, angles: np.ndarray, wanted: int) -> int:
    """Apply R_z(u) ρ for each pair of angles to curves of highest harmonic `top`, and return the new origin.

    The result is right only up to harmonic `wanted`. Each R_z(u) moves a harmonic by one at most, so those
    that are too high to get down to `wanted` are skipped.
    """
    factors = len(angles) // 2
    for k in range(factors):
        matters = min(top + k, wanted + factors - k)
        rotate(curves, origin - k, range(0, matters + 1, 1), load(angles, 2 * k), load(angles, 2 * k + 1))
    return origin - factors


@inline
def _origin_after_opening(halves: _Halves) -> int:
    return len(halves.opening) // 2 + len(halves.ending)


@kernel
def _open(halves: _Halves, angles: np.ndarray) -> None:
    """Start each lane's curve at ẑ, and apply the rotations of its opening."""
    for index in range(len(angles)):
        for row in range(len(halves.opening)):
            halves.opening[row, index] = angles[index, row]
    clear(halves.curves)
    store(halves.curves.z_cos, 0, spread(2.0))  # ẑ
    origin = len(halves.opening) + len(halves.ending)
    _multiply(halves.curves, origin, 0, halves.opening, origin)


@kernel
def _copy_candidates(halves: _Halves, angles: np.ndarray) -> None:
    """Copy the candidate endings of one loop's half from its row of angles, one to each lane."""
    for candidate in range(_CANDIDATES):
        start = len(halves.opening) + candidate * len(halves.ending)
        for row in range(len(halves.ending)):
            halves.candidates[row, candidate] = angles[start + row]


@kernel
def _sizes(halves: _Halves, index: int, endings: np.ndarray, scratch: Curves) -> Lanes:
    """Return the |Z| that the half of loop `index` would have with each of eight endings.

    Only the lowest harmonics of the opening can affect Z, so only those are copied to `scratch`.
    """
    whole = halves.curves
    origin = _origin_after_opening(halves)
    top = min(_ENDING, len(halves.opening) // 2)
    clear(scratch)
    for n in range(-top, top + 1):
        store(scratch.w_real, _ENDING + n, spread(whole.w_real[origin + n, index]))
        store(scratch.w_imag, _ENDING + n, spread(whole.w_imag[origin + n, index]))
        store(scratch.z_cos, abs(n), spread(whole.z_cos[abs(n), index]))
        store(scratch.z_sin, abs(n), spread(whole.z_sin[abs(n), index]))
    new_origin = _multiply(scratch, _ENDING, top, endings, 0)
    twice_z, _ = fourier_vectors(scratch, new_origin, 0)
    return 0.5 * norm(twice_z)


@kernel
def _close(a: _Halves, b: _Halves, index: int, scratch: Curves) -> float:
    """Choose the endings that close one loop, and return its |Z|, or NaN if no pair closes it.

    The nearest pair is tried first. Later pairs are needed only if polishing stalls.
    """
    sizes_a = _sizes(a, index, a.candidates, scratch)
    sizes_b = _sizes(b, index, b.candidates, scratch)
    gap, pick_a, pick_b = _nearest_pair(sizes_a, sizes_b, -1.0)
    while gap < math.inf:
        if _polish(b, index, pick_b, lane(sizes_a, pick_a), scratch):
            _choose(a, index, a.candidates, pick_a)
            return lane(sizes_a, pick_a)
        if _polish(a, index, pick_a, lane(sizes_b, pick_b), scratch):
            _choose(b, index, b.candidates, pick_b)
            return lane(sizes_b, pick_b)
        gap, pick_a, pick_b = _nearest_pair(sizes_a, sizes_b, gap)
    return math.nan


@kernel
def _nearest_pair(sizes_a: Lanes, sizes_b: Lanes, above: float) -> tuple[float, int, int]:
    """Return the least gap in |Z| that exceeds `above`, and the candidates of a and b that have that gap."""
    nearest = (math.inf, 0, 0)
    for i in range(_CANDIDATES):
        for j in range(_CANDIDATES):
            gap = abs(lane(sizes_a, i) - lane(sizes_b, j))
            if above < gap < nearest[0]:
                nearest = (gap, i, j)
    return nearest


@inline
def _choose(halves: _Halves, index: int, endings: np.ndarray, pick: int) -> None:
    """Make lane `pick` of `endings` the ending of loop `index`."""
    for row in range(len(endings)):
        halves.ending[row, index] = endings[row, pick]


@kernel
def _polish(halves: _Halves, index: int, pick: int, size: float, scratch: Curves) -> bool:
    """Adjust the candidate `pick` until |Z| equals `size`, and return whether that succeeded.

    If it did, the result becomes the ending of loop `index`. Each Newton step is the least change of the
    ending's angles, with the first angle held fixed. Lane 0 holds the ending, and lane k has angle k nudged,
    which gives the slopes.
    """
    trial = halves.trial
    for row in range(len(trial)):
        store(trial, row, spread(halves.candidates[row, pick]))
    for _ in range(_MOST_STEPS):
        for row in range(1, len(trial)):
            trial[row, row] += _NUDGE
        sizes = _sizes(halves, index, trial, scratch)
        miss = lane(sizes, 0) - size
        slopes = (sizes - lane(sizes, 0)) / _NUDGE
        steepness = 0.0
        for row in range(1, len(trial)):
            steepness += lane(slopes, row) ** 2
        scale = math.copysign(min(abs(miss) / steepness, _LONGEST_STEP / math.sqrt(steepness)), miss)
        for row in range(1, len(trial)):
            store(trial, row, spread(trial[row, 0] - scale * lane(slopes, row)))
        if abs(scale) * math.sqrt(steepness) < _LAST_STEP * math.sqrt(size):
            _choose(halves, index, trial, 0)
            return True
    return False


@kernel
def _finish(halves: _Halves, turn: np.ndarray) -> int:
    """Apply the endings, turn each half so that its Z points up, and return the new origin."""
    harmonic = (len(halves.opening) + len(halves.ending)) // 2
    origin = _multiply(
        halves.curves, _origin_after_opening(halves), len(halves.opening) // 2, halves.ending, harmonic
    )
    twice_z, _ = fourier_vectors(halves.curves, origin, 0)
    x, y, z = xyz(twice_z)
    for index in range(WIDTH):
        turn[0, index] = math.atan2(lane(x, index), lane(y, index))
        turn[1, index] = math.atan2(math.hypot(lane(x, index), lane(y, index)), lane(z, index))
    rotate(halves.curves, origin, range(0, harmonic + 1, 1), load(turn, 0), load(turn, 1))
    return origin
