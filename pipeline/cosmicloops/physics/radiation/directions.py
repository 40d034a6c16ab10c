"""The power in given directions: in chosen harmonics, or an unbiased estimate of its sum over all."""

import math
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import entry, inline, kernel
from cosmicloops.compiled.lane_maths import GOLDEN, modulo
from cosmicloops.compiled.lanes import WIDTH, Lanes, floor, lane, lane_numbers, load, store
from cosmicloops.physics.radiation.bins import BIN_EDGES
from cosmicloops.physics.radiation.null_tangents import Track
from cosmicloops.physics.radiation.projection import (
    ViewWorkspace,
    frame_of,
    helicities,
    look,
    room_for,
)


def _strata() -> np.ndarray:
    """Return the edges of the strata. A *stratum* is a range of harmonics, from which one is drawn at random.

    Every harmonic up to 16 is a stratum by itself. Above that, each octave has four strata, then two and then
    one, up to 2⁴⁶.
    """
    octaves = [np.arange(16, 40) / 4, np.arange(20, 44) / 2, np.arange(22, 47)]
    return np.concatenate([np.arange(1, 17), np.floor(2 ** np.concatenate(octaves)) + 1])


_STRATA = _strata()
_STARTS = _STRATA[:-1].copy()
_WIDTHS = np.diff(_STRATA)
_GROUPS = len(_STARTS) // WIDTH  # The strata are taken in groups of eight, one in each lane.
_SURE_GROUPS = 3  # This many groups are always taken.
# Once a group adds less than `_SMALL_SHARE` of the total, the sum goes on only with the chance `_SURVIVAL`.
# The later groups are weighted up to make up for that.
_SMALL_SHARE = 0.03
_SURVIVAL = 0.25
_BINS = len(BIN_EDGES)
# The last two groups of strata span eight octaves each. Their sums show whether the spectrum has died away.
TOP_GROUPS = 2


class Source(NamedTuple):
    """A loop at rest, in the form that the kernels need.

    The loop radiates only in harmonics that are multiples of `stride`. If `is_thorough` is set, the sum over
    harmonics takes every stratum and never stops early.
    """

    a: Track
    b: Track
    resolution: float
    stride: float
    is_thorough: bool = False


class _Draw(NamedTuple):
    """The random numbers and the weight of one direction.

    `offset` chooses the harmonic within each stratum, and `luck` chooses where the sum stops. Both are
    uniform from 0 to 1. `weight` is the solid angle that the direction stands for.
    """

    offset: float
    luck: float
    weight: float


@inline
def _power(a: ViewWorkspace, a_rows: int, b: ViewWorkspace, b_rows: int, n: Lanes) -> Lanes:
    """Return dPₙ/dΩ for eight harmonics, from the views of the two halves in one direction."""
    a_plus, a_minus = helicities(a, a_rows, n)
    b_plus, b_minus = helicities(b, b_rows, n)
    return 4 * math.pi * n * n * (a_plus * b_minus + a_minus * b_plus)


@inline
def _work(room: ViewWorkspace, rows: int, groups: int) -> int:
    """Return the cost of one direction, in units of eight harmonics on one curved stretch.

    Making the view with `look` costs as much as two groups of harmonics. A straight segment costs about half
    as much as a curved stretch.
    """
    return rows * (groups + 2) // (2 if room.is_straight else 1)


@entry
def chosen_power(
    source: Source, directions: np.ndarray, harmonics: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the power in eight chosen harmonics, in each direction.

    The results are dPₙ/dΩ by [direction, harmonic], the least angle between each direction and the tangents
    of each half by [direction, half], and the work that was done.
    """
    a = room_for(source.a)
    b = room_for(source.b)
    powers = np.empty((len(directions), WIDTH))
    work = 0
    angles = np.empty((len(directions), 2))
    for index in range(len(directions)):
        frame = frame_of(directions[index])
        a_rows, angles[index, 0] = look(source.a, frame, source.resolution, a)
        b_rows, angles[index, 1] = look(source.b, frame, source.resolution, b)
        store(powers, index, _power(a, a_rows, b, b_rows, load(harmonics, 0)))
        work += _work(a, a_rows + b_rows, 1)
    return powers, angles, work


@kernel
def _summed_power(
    a: ViewWorkspace,
    a_rows: int,
    b: ViewWorkspace,
    b_rows: int,
    source: Source,
    draw: _Draw,
    binned: np.ndarray,
) -> tuple[float, int]:
    """Return an estimate of dP/dΩ in one direction, and the number of groups of strata that it took.

    The power of each stratum, times the direction's weight, is also added to its bin in `binned`.
    """
    total = 0.0
    chance = 1.0
    place = 0
    for group in range(_GROUPS):
        within = modulo(draw.offset + GOLDEN * (WIDTH * group + lane_numbers()), 1.0)
        n = source.stride * (load(_STARTS, group) + floor(within * load(_WIDTHS, group)))
        powers = _power(a, a_rows, b, b_rows, n) * load(_WIDTHS, group) / chance
        added = 0.0
        for k in range(WIDTH):
            while place + 1 < _BINS and BIN_EDGES[place + 1] <= lane(n, k):
                place += 1
            binned[place] += draw.weight * lane(powers, k)
            added += lane(powers, k)
        total += added
        if group >= _GROUPS - TOP_GROUPS:
            binned[_BINS + group - (_GROUPS - TOP_GROUPS)] += draw.weight * added
        if group + 1 >= _SURE_GROUPS and added < _SMALL_SHARE * total and not source.is_thorough:
            chance *= _SURVIVAL
            if draw.luck >= chance:
                break
    return total, group + 1


@entry
def total_power(
    source: Source, directions: np.ndarray, uniforms: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Return an estimate of the power in each direction, summed over all harmonics.

    The first result is dP/dΩ for each direction. The second is its weighted sum over the directions, with an
    entry for each bin of harmonics and then one for each of the `TOP_GROUPS`. The last two are the least
    angles and the work, as in `chosen_power`.
    """
    totals = np.zeros(len(directions))
    binned = np.zeros(_BINS + TOP_GROUPS)
    angles = np.empty((len(directions), 2))
    rooms = room_for(source.a), room_for(source.b)
    work = _fill_totals(source, rooms, directions, uniforms, weights, totals, binned, angles)
    return totals, binned, angles, work


@kernel
def _fill_totals(
    source: Source,
    rooms: tuple[ViewWorkspace, ViewWorkspace],
    directions: np.ndarray,
    uniforms: np.ndarray,
    weights: np.ndarray,
    totals: np.ndarray,
    binned: np.ndarray,
    angles: np.ndarray,
) -> int:
    """Fill in `totals`, `binned` and `angles` for `total_power`, and return the work that was done."""
    a, b = rooms
    work = 0
    for index in range(len(directions)):
        frame = frame_of(directions[index])
        a_rows, angles[index, 0] = look(source.a, frame, source.resolution, a)
        b_rows, angles[index, 1] = look(source.b, frame, source.resolution, b)
        draw = _Draw(uniforms[index, 0], uniforms[index, 1], weights[index])
        totals[index], groups = _summed_power(a, a_rows, b, b_rows, source, draw, binned)
        work += _work(a, a_rows + b_rows, groups)
    return work
