"""Tile each half's (x, h) with squares, and expand a whole layer of h with no sums over harmonics.

The ends x ± h of the squares' chords fall on two regular grids, so a, a′ and a″ are tabulated there once.
"""

import math
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import allocating, inline
from cosmicloops.compiled.lane_maths import add_angles, dot
from cosmicloops.compiled.lanes import (
    WIDTH,
    Lanes,
    Vectors,
    lane,
    lane_numbers,
    load,
    load_run,
    new_rows,
    spread,
    sqrt,
    store,
    vectors,
    xyz,
)
from cosmicloops.search.smooth.harmonic_sums import Series, first_and_stride, rounding_scale, vectors_of_half
from cosmicloops.search.smooth.trimmed_equation import (
    HalfChord,
    Patch,
    TrimmedEquation,
    cubic_remainder,
    patch_of,
)
from cosmicloops.search.subdivision import OVERLAP

# A block is WIDTH neighbouring patches, with one in each lane. These are its rows. VALUE, D_X and D_H are
# vectors, and take three rows each.
VALUE = 0
D_X = 3
D_H = 6
QUADRATIC = 9
SPREAD = 10
BLOCK_ROWS = 11
_COMPONENTS = 9  # a, a′ and a″ have three components each.


class Tiling(NamedTuple):
    """A grid of squares in (x, h). Square (i, k) has its centre at x = i · side and h = h_low + (k + ½) side.

    Along x there are `blocks` blocks of WIDTH squares. They cover [0, π) for an odd loop, and otherwise [0,
    2π).
    """

    blocks: int
    layers: int
    side: float
    h_low: float


class Tables(NamedTuple):
    """The arrays that `tabulate` and `expand_layer` fill in."""

    ends: np.ndarray  # a, a′ and a″ at the ends of the chords, ordered by half, end, component and place
    patches: np.ndarray  # the patches of one layer, with the blocks of a before the blocks of b


@allocating
def new_tables(blocks: int) -> Tables:
    return Tables(new_rows(4 * _COMPONENTS * 2 * blocks), new_rows(2 * BLOCK_ROWS * blocks))


@inline
def tile(series: Series, blocks: int, h_low: float, h_high: float) -> Tiling:
    """Return a tiling with this many blocks along x, and enough layers to reach from `h_low` to `h_high`."""
    side = math.tau / series.step / (WIDTH * blocks)
    layers = math.ceil((h_high - h_low - OVERLAP / 2) / side)  # Rounding must not add a layer.
    return Tiling(blocks, max(1, layers), side, h_low)


@inline
def height(tiling: Tiling, layer: int) -> float:
    """Return the h at the centre of a layer."""
    return tiling.h_low + (layer + 0.5) * tiling.side


@inline
def square_radius(tiling: Tiling) -> float:
    return tiling.side / 2 + OVERLAP


@inline
def load_vectors(rows: np.ndarray, row: int) -> Vectors:
    return vectors(load(rows, row), load(rows, row + 1), load(rows, row + 2))


@inline
def _store_vectors(rows: np.ndarray, row: int, stride: int, value: Vectors) -> None:
    x, y, z = xyz(value)
    store(rows, row, x)
    store(rows, row + stride, y)
    store(rows, row + 2 * stride, z)


@inline
def _curve(series: Series, half: int, angle: Lanes) -> tuple[Vectors, Vectors, Vectors]:
    """Return a, a′ and a″ without the drift, or the same for b if `half` is 1."""
    cos_u, sin_u, cos_step, sin_step = first_and_stride(angle, series.step)
    place = slope = bend = vectors(0.0, 0.0, 0.0)
    for term in range(series.terms):
        cos, sin = vectors_of_half(series, half, term)
        n = 1.0 + series.step * term
        turned = sin * cos_u - cos * sin_u
        place = place - turned * (1 / n)
        bend = bend + turned * n
        slope = slope + cos * cos_u + sin * sin_u
        cos_u, sin_u = add_angles(cos_u, sin_u, cos_step, sin_step)
    return place, slope, bend


@inline
def tabulate(series: Series, tiling: Tiling, tables: Tables) -> None:
    """Tabulate a/2, a′/2 and a″/2 at the ends x ± h of the lowest layer's chords, and the same for b.

    The chords of higher layers reach further. So the table for x + h goes on through a second range of x, and
    the table for x − h starts one range earlier.
    """
    blocks = tiling.blocks
    stride = 2 * tiling.blocks
    # The extra range is a copy of the first. For an odd loop it is π away, where the curve changes sign.
    shifted = -0.5 if series.step == 2 else 0.5
    for grid in range(4):
        half, is_ahead = divmod(grid, 2)
        offset = height(tiling, 0) if is_ahead else -height(tiling, 0)
        for block in range(blocks):
            places = (lane_numbers() + WIDTH * block) * tiling.side + offset
            curve = _curve(series, half, places)
            for order in range(3):
                row = (_COMPONENTS * grid + 3 * order) * stride + block
                first_factor = 0.5 if is_ahead else shifted
                _store_vectors(tables.ends, row, stride, curve[order] * first_factor)
                second_factor = shifted if is_ahead else 0.5
                _store_vectors(tables.ends, row + blocks, stride, curve[order] * second_factor)


@inline
def _end(ends: np.ndarray, start: int, stride: int) -> Vectors:
    """Read eight neighbouring vectors from the flat index `start` on. Their components are `stride` apart."""
    return vectors(load_run(ends, start), load_run(ends, start + stride), load_run(ends, start + 2 * stride))


@inline
def _chords(tiling: Tiling, ends: np.ndarray, half: int, block: int, layer: int) -> HalfChord:
    """Return the half chords of one block of a layer, from the tabulated values at their ends."""
    stride = 2 * WIDTH * tiling.blocks
    first = 2 * half * _COMPONENTS * stride + WIDTH * block
    behind = first + stride // 2 - layer
    ahead = first + _COMPONENTS * stride + layer
    slope_behind = _end(ends, behind + 3 * stride, stride)
    slope_ahead = _end(ends, ahead + 3 * stride, stride)
    bend_behind = _end(ends, behind + 6 * stride, stride)
    bend_ahead = _end(ends, ahead + 6 * stride, stride)
    return HalfChord(
        _end(ends, ahead, stride) - _end(ends, behind, stride),
        slope_ahead - slope_behind,
        slope_ahead + slope_behind,
        bend_ahead - bend_behind,
        bend_ahead + bend_behind,
    )


@inline
def expand_layer(equation: TrimmedEquation, tiling: Tiling, layer: int, tables: Tables) -> float:
    """Fill in the patches of a layer, and return the layer's *slack*.

    The slack must be added to the remainder of any pair of patches. The slack plus the pair's two spreads
    bounds how far F moves from its value at the centre of their cube.
    """
    series = equation.series
    rows = tables.patches
    h = height(tiling, layer)
    radius = square_radius(tiling)
    for half in range(2):
        for block in range(tiling.blocks):
            chords = _chords(tiling, tables.ends, half, block, layer)
            patch = patch_of(chords, spread(1 / h), radius)
            row = (half * tiling.blocks + block) * BLOCK_ROWS
            _store_vectors(rows, row + VALUE, 1, patch.value)
            _store_vectors(rows, row + D_X, 1, patch.d_x)
            _store_vectors(rows, row + D_H, 1, patch.d_h)
            store(rows, row + QUADRATIC, patch.quadratic)
            store(rows, row + SPREAD, _spread_of(patch, radius))
    rounding = 4 * ((3 + 4 * radius) * rounding_scale(series, 0) + 2 * radius**2 * rounding_scale(series, 1))
    cubic = lane(cubic_remainder(series, spread(h), radius), 0)
    return float(cubic + equation.tail[0] + rounding / h)


@inline
def _spread_of(patch: Patch, radius: float) -> Lanes:
    """Bound how far a patch moves from its central value, by its linear and quadratic terms.

    The linear term is longest at a corner of the square.
    """
    longest = dot(patch.d_x, patch.d_x) + dot(patch.d_h, patch.d_h) + 2 * abs(dot(patch.d_x, patch.d_h))
    return radius * sqrt(longest) + patch.quadratic
