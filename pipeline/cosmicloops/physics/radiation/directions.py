"""The power radiated in given directions, either in chosen harmonics or summed over all harmonics.

The sum over harmonics is estimated without bias, by stratified sampling of the harmonic n. The power is
computed from the *view* of each half from the direction (projection.py). The kernels handle eight harmonics
at once, one in each SIMD *lane*.
"""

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
    compute_view,
    frame_of,
    helicities,
    workspace_for,
)


def _strata() -> np.ndarray:
    """Return the edges of the *strata*, the ranges of n from each of which one harmonic is drawn.

    Every harmonic up to 16 is a stratum by itself. There are then four strata in each octave up to 2¹⁰, two
    in each octave up to 2²², and one in each octave up to 2⁴⁶.
    """
    quarter_octaves = np.arange(4 * 4, 4 * 10) / 4
    half_octaves = np.arange(2 * 10, 2 * 22) / 2
    whole_octaves = np.arange(22, 47)
    exponents = np.concatenate([quarter_octaves, half_octaves, whole_octaves])
    # An edge is the lowest harmonic of a stratum, so it is the first whole number above 2 ** exponent.
    return np.concatenate([np.arange(1, 17), np.floor(2**exponents) + 1])


_STRATA = _strata()
_STARTS = _STRATA[:-1].copy()  # the lowest harmonic of each stratum
_SIZES = np.diff(_STRATA)  # the number of harmonics in each stratum
_GROUPS = len(_STARTS) // WIDTH  # The strata are taken in groups of eight, one in each lane.
_MIN_GROUPS = 3  # The sum always includes at least this many groups.
# The sum ends by Russian roulette. Whenever a group adds less than `_SMALL_SHARE` of the total, the sum
# continues only with the probability `_SURVIVAL`. Later groups are weighted up to keep the estimate unbiased.
_SMALL_SHARE = 0.03
_SURVIVAL = 0.25
_BINS = len(BIN_EDGES)
# The last two groups of strata span eight octaves each. Their sums show whether the spectrum has died away.
TOP_GROUPS = 2


class Source(NamedTuple):
    """A loop in its rest frame, in the form that the kernels need.

    `a` and `b` tabulate the null vectors (1, −a′) and (1, b′) on short *stretches* of the two halves (see
    null_tangents.py). A smooth stretch is split until it turns by at most `resolution` times its angle from
    the viewing direction. The loop radiates only in harmonics that are multiples of `stride`. If
    `sums_all_strata` is set, the sum over harmonics never stops early.
    """

    a: Track
    b: Track
    resolution: float
    stride: float
    sums_all_strata: bool = False


class _Draw(NamedTuple):
    """The random numbers and the weight of one direction.

    `offset` chooses the harmonic within each stratum, and `roulette` decides where the sum stops. Both are
    uniform from 0 to 1. `weight` is the solid angle that the direction represents.
    """

    offset: float
    roulette: float
    weight: float


@inline
def _power(a: ViewWorkspace, a_rows: int, b: ViewWorkspace, b_rows: int, n: Lanes) -> Lanes:
    """Return dPₙ/dΩ for eight harmonics, from the views of the two halves in one direction.

    Each view is held in a workspace, and `a_rows` and `b_rows` are the numbers of rows that are filled.
    """
    a_plus, a_minus = helicities(a, a_rows, n)
    b_plus, b_minus = helicities(b, b_rows, n)
    return 4 * math.pi * n * n * (a_plus * b_minus + a_minus * b_plus)


@inline
def _work(workspace: ViewWorkspace, rows: int, groups: int) -> int:
    """Return the cost of one direction, in units of the cost of eight harmonics on one curved stretch.

    `rows` is the number of stretches in the views, and `groups` is the number of groups of eight harmonics.
    Computing the view costs as much as two groups. A straight segment costs about half as much as a curved
    stretch.
    """
    return rows * (groups + 2) // (2 if workspace.is_straight else 1)


@entry
def power_in_harmonics(
    source: Source, directions: np.ndarray, harmonics: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the power in eight chosen harmonics, in each direction.

    The first result is dPₙ/dΩ, indexed by [direction, harmonic]. The second is the least angle between each
    direction and each half's null vector, indexed by [direction, half]. The third is the work that was done,
    in the units of `_work`.
    """
    a = workspace_for(source.a)
    b = workspace_for(source.b)
    powers = np.empty((len(directions), WIDTH))
    work = 0
    angles = np.empty((len(directions), 2))
    for index in range(len(directions)):
        frame = frame_of(directions[index])
        a_rows, angles[index, 0] = compute_view(source.a, frame, source.resolution, a)
        b_rows, angles[index, 1] = compute_view(source.b, frame, source.resolution, b)
        store(powers, index, _power(a, a_rows, b, b_rows, load(harmonics, 0)))
        work += _work(a, a_rows + b_rows, 1)  # The eight harmonics make one group.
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
    """Return an estimate of dP/dΩ in one direction, and the number of groups of strata that were summed.

    The power of each stratum, times the direction's weight, is also added to `binned`, whose entries are
    described in `total_power`.
    """
    total = 0.0
    survival_probability = 1.0
    bin_index = 0
    for group in range(_GROUPS):
        # Steps of the golden ratio spread the strata's offsets evenly, using only one random number.
        offsets = modulo(draw.offset + GOLDEN * (WIDTH * group + lane_numbers()), 1.0)
        # Only multiples of `stride` radiate, so the strata divide the range of n / stride.
        n = source.stride * (load(_STARTS, group) + floor(offsets * load(_SIZES, group)))
        powers = _power(a, a_rows, b, b_rows, n) * load(_SIZES, group) / survival_probability
        group_power = 0.0
        for k in range(WIDTH):
            while bin_index + 1 < _BINS and BIN_EDGES[bin_index + 1] <= lane(n, k):
                bin_index += 1
            binned[bin_index] += draw.weight * lane(powers, k)
            group_power += lane(powers, k)
        total += group_power
        if group >= _GROUPS - TOP_GROUPS:
            top_group = group - (_GROUPS - TOP_GROUPS)
            binned[_BINS + top_group] += draw.weight * group_power
        if group + 1 >= _MIN_GROUPS and group_power < _SMALL_SHARE * total and not source.sums_all_strata:
            survival_probability *= _SURVIVAL
            if draw.roulette >= survival_probability:
                break
    return total, group + 1


@entry
def total_power(
    source: Source, directions: np.ndarray, uniforms: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Return an estimate of the power in each direction, summed over all harmonics.

    `uniforms` holds two uniform random numbers for each direction, and `weights` holds the solid angle that
    each direction represents.

    The first result is dP/dΩ for each direction. The second is the weighted sum over the directions, with an
    entry for each bin of harmonics and then an entry for each of the `TOP_GROUPS`. The last two results are
    the least angles and the work, as in `power_in_harmonics`.
    """
    totals = np.zeros(len(directions))
    binned = np.zeros(_BINS + TOP_GROUPS)
    angles = np.empty((len(directions), 2))
    workspaces = workspace_for(source.a), workspace_for(source.b)
    work = _fill_totals(source, workspaces, directions, uniforms, weights, totals, binned, angles)
    return totals, binned, angles, work


@kernel
def _fill_totals(
    source: Source,
    workspaces: tuple[ViewWorkspace, ViewWorkspace],
    directions: np.ndarray,
    uniforms: np.ndarray,
    weights: np.ndarray,
    totals: np.ndarray,
    binned: np.ndarray,
    angles: np.ndarray,
) -> int:
    """Fill in `totals`, `binned` and `angles` for `total_power`, and return the work that was done."""
    a, b = workspaces
    work = 0
    for index in range(len(directions)):
        frame = frame_of(directions[index])
        a_rows, angles[index, 0] = compute_view(source.a, frame, source.resolution, a)
        b_rows, angles[index, 1] = compute_view(source.b, frame, source.resolution, b)
        draw = _Draw(uniforms[index, 0], uniforms[index, 1], weights[index])
        totals[index], groups = _summed_power(a, a_rows, b, b_rows, source, draw, binned)
        work += _work(a, a_rows + b_rows, groups)
    return work
