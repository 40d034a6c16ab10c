"""Tile the (x, h) plane of each half with squares, and expand the crossing equation over a layer of them.

The equation is F = A(x, h) + B(y, h) = 0, where A is the mean of a′ over x ± h, and B is the same for b. A
*layer* is all the squares with the same h, and a *patch* is the expansion of A or B over one square (see
smooth/trimmed_equation.py).

A is the chord a(x + h) − a(x − h), divided by 2h. We call the end x + h the one *ahead*, and x − h the one
*behind*. At the centres of the squares, these ends fall on two regular grids. So a, a′ and a″ are tabulated
once on those grids, and no layer needs any further sums over harmonics.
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
from cosmicloops.search.smooth.harmonic_sums import Series, rounding_scale, start_recurrence, vectors_of_half
from cosmicloops.search.smooth.trimmed_equation import (
    HalfChord,
    Patch,
    TrimmedEquation,
    cubic_remainder,
    patch_of,
)
from cosmicloops.search.subdivision import OVERLAP

# A *block* is WIDTH neighbouring patches, one in each SIMD lane. These constants are the offsets of a block's
# rows, and the first four are the fields of `Patch`. VALUE, D_X and D_H are vectors, and take three rows
# each. SPREAD bounds how far a patch varies over its square (see `_spread_of`). It is unrelated to the
# function `spread`, which copies a number into every lane.
VALUE = 0
D_X = 3
D_H = 6
QUADRATIC = 9
SPREAD = 10
BLOCK_ROWS = 11
_COMPONENTS = 9  # The vectors a, a′ and a″ have three components each.
_GRIDS = 4  # Each of the two halves has a grid for the ends behind, and then a grid for the ends ahead.


class Tiling(NamedTuple):
    """A grid of squares in (x, h). Square (i, k) has its centre at x = i · side and h = h_low + (k + ½) side.

    Along x there are `blocks` blocks of WIDTH squares. They cover [0, π) for an odd loop, and otherwise
    [0, 2π).
    """

    blocks: int
    layers: int
    side: float
    h_low: float


class Tables(NamedTuple):
    """The arrays that `tabulate` and `expand_layer` fill in."""

    ends: np.ndarray  # a, a′ and a″ at the ends of the chords, ordered by half, end, component and grid point
    patches: np.ndarray  # the patches of one layer, with the blocks of a before the blocks of b


@allocating
def new_tables(blocks: int) -> Tables:
    ends = new_rows(_GRIDS * _COMPONENTS * 2 * blocks)  # Each grid covers twice the range of x.
    patches = new_rows(2 * BLOCK_ROWS * blocks)  # There are `blocks` blocks for each of the two halves.
    return Tables(ends, patches)


@inline
def tile(series: Series, blocks: int, h_low: float, h_high: float) -> Tiling:
    """Return a tiling with this many blocks along x, and enough layers to reach from `h_low` to `h_high`."""
    side = math.tau / series.step / (WIDTH * blocks)
    # Without the small deduction, rounding could add a layer. The squares are widened by more than that.
    layers = math.ceil((h_high - h_low - OVERLAP / 2) / side)
    return Tiling(blocks, max(1, layers), side, h_low)


@inline
def height(tiling: Tiling, layer: int) -> float:
    """Return the h at the centre of a layer."""
    return tiling.h_low + (layer + 0.5) * tiling.side


@inline
def square_radius(tiling: Tiling) -> float:
    """Return the half-width of a square, widened to cover the rounding of its centre."""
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
    """Return a, a′ and a″ without the drift (the constant term of a′), or the same for b if `half` is 1."""
    cos_u, sin_u, cos_step, sin_step = start_recurrence(angle, series.step)
    position = slope = bend = vectors(0.0, 0.0, 0.0)
    for term in range(series.terms):
        cos_vector, sin_vector = vectors_of_half(series, half, term)
        n = 1.0 + series.step * term
        quadrature = sin_vector * cos_u - cos_vector * sin_u  # this term of a′, a quarter of a cycle later
        position = position - quadrature * (1 / n)
        bend = bend + quadrature * n
        slope = slope + cos_vector * cos_u + sin_vector * sin_u
        cos_u, sin_u = add_angles(cos_u, sin_u, cos_step, sin_step)
    return position, slope, bend


@inline
def tabulate(series: Series, tiling: Tiling, tables: Tables) -> None:
    """Tabulate a/2, a′/2 and a″/2 at the ends x ± h of the lowest layer's chords, and the same for b.

    In layer k, the ends lie k grid points further out. Each table therefore covers twice the tiling's range
    of x: the table for x + h has an extra range after the tiling's own, and the table for x − h has an extra
    range before it.
    """
    blocks = tiling.blocks
    stride = 2 * tiling.blocks  # the number of rows that one component takes on one grid
    # By periodicity, the extra range is a copy of the tiling's own range. For an odd loop the two are π
    # apart, so the copy has the opposite sign. Every value is also halved.
    copy_factor = -0.5 if series.step == 2 else 0.5
    for grid in range(_GRIDS):
        half, is_ahead = divmod(grid, 2)
        offset = height(tiling, 0) if is_ahead else -height(tiling, 0)
        for block in range(blocks):
            angles = (lane_numbers() + WIDTH * block) * tiling.side + offset
            curve = _curve(series, half, angles)
            for order in range(3):  # a, a′ and a″
                row = (_COMPONENTS * grid + 3 * order) * stride + block
                first_factor = 0.5 if is_ahead else copy_factor
                _store_vectors(tables.ends, row, stride, curve[order] * first_factor)
                second_factor = copy_factor if is_ahead else 0.5
                _store_vectors(tables.ends, row + blocks, stride, curve[order] * second_factor)


@inline
def _load_ends(ends: np.ndarray, start: int, stride: int) -> Vectors:
    """Read eight neighbouring vectors from the flat index `start` on. Their components are `stride` apart."""
    return vectors(load_run(ends, start), load_run(ends, start + stride), load_run(ends, start + 2 * stride))


@inline
def _chords(tiling: Tiling, ends: np.ndarray, half: int, block: int, layer: int) -> HalfChord:
    """Return the half chords of one block of a layer, from the tabulated values at their ends."""
    # These indices count single numbers in the flattened `ends`, and not rows.
    stride = 2 * WIDTH * tiling.blocks  # the length of one component on one grid
    first = 2 * half * _COMPONENTS * stride + WIDTH * block  # the block's place in this half's first grid
    behind = first + stride // 2 - layer  # On this grid, the extra range comes first (see `tabulate`).
    ahead = first + _COMPONENTS * stride + layer  # This is on the half's second grid.
    # Components 0–2 are the position a, 3–5 are the slope a′, and 6–8 are the bend a″.
    slope_behind = _load_ends(ends, behind + 3 * stride, stride)
    slope_ahead = _load_ends(ends, ahead + 3 * stride, stride)
    bend_behind = _load_ends(ends, behind + 6 * stride, stride)
    bend_ahead = _load_ends(ends, ahead + 6 * stride, stride)
    value = _load_ends(ends, ahead, stride) - _load_ends(ends, behind, stride)
    d_x = slope_ahead - slope_behind
    d_h = slope_ahead + slope_behind
    d_xx = bend_ahead - bend_behind
    d_xh = bend_ahead + bend_behind
    return HalfChord(value, d_x, d_h, d_xx, d_xh)


@inline
def expand_layer(equation: TrimmedEquation, tiling: Tiling, layer: int, tables: Tables) -> float:
    """Fill in the patches of a layer, and return the layer's *slack*.

    The slack bounds what the patches leave out: the cubic remainder, the omitted harmonics and rounding
    errors. It must be added to the remainder of any pair of patches. Within a cube, F differs from its
    central value by at most the slack plus the spreads of the cube's two patches.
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
            stride = 1  # A vector's components are in neighbouring rows.
            _store_vectors(rows, row + VALUE, stride, patch.value)
            _store_vectors(rows, row + D_X, stride, patch.d_x)
            _store_vectors(rows, row + D_H, stride, patch.d_h)
            store(rows, row + QUADRATIC, patch.quadratic)
            store(rows, row + SPREAD, _spread_of(patch, radius))
    # This allowance is derived under "Rounding errors" in docs/explanation/proofs.md.
    rounding = 4 * ((3 + 4 * radius) * rounding_scale(series, 0) + 2 * radius**2 * rounding_scale(series, 1))
    cubic = lane(cubic_remainder(series, spread(h), radius), 0)
    omitted_amplitudes = equation.tail[0]
    return float(cubic + omitted_amplitudes + rounding / h)


@inline
def _spread_of(patch: Patch, radius: float) -> Lanes:
    """Return a patch's *spread*, which bounds the size of its linear and quadratic terms over the square.

    The linear term is largest at a corner of the square.
    """
    corner_squared = (
        dot(patch.d_x, patch.d_x) + dot(patch.d_h, patch.d_h) + 2 * abs(dot(patch.d_x, patch.d_h))
    )
    return radius * sqrt(corner_squared) + patch.quadratic
