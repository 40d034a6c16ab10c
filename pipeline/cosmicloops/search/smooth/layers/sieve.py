"""Pair the patches of a with those of b in one layer, and list the few cubes that may hold a root.

The values of a patch lie in a ball, whose radius is the patch's *spread*. Each ball of a is tested against a
whole block of b, and then against each ball of that block. Only the pairs that remain are given the test for
an empty cube.
"""

import math

import numpy as np

from cosmicloops.compiled.jit import inline
from cosmicloops.compiled.lane_maths import dot, largest_lane, norm, one_lane
from cosmicloops.compiled.lanes import WIDTH, Lanes, Mask, Vectors, bits, load, lowest_bit, spread, vectors
from cosmicloops.search.box_proofs import Expansion, holds_no_root
from cosmicloops.search.smooth.harmonic_sums import Series
from cosmicloops.search.smooth.layers.tiles import (
    BLOCK_ROWS,
    D_H,
    D_X,
    QUADRATIC,
    SPREAD,
    VALUE,
    Tiling,
    load_vectors,
    square_radius,
)

# _PADDING × Σ αₙ is added to each distance. The square of that covers the rounding of a squared distance.
_PADDING = 2e-7


@inline
def _one_vector(rows: np.ndarray, row: int, index: int) -> Vectors:
    """Return the vector that is stored in one lane of three rows, copied into every lane."""
    return vectors(rows[row, index], rows[row + 1, index], rows[row + 2, index])


@inline
def _apart_either_way(p: Vectors, q: Vectors, distance: Lanes) -> Mask:
    """Return the lanes in which p is further than `distance` from both q and −q."""
    return dot(p, p) + dot(q, q) - 2 * abs(dot(p, q)) > distance * distance


@inline
def sift(series: Series, tiling: Tiling, rows: np.ndarray, slack: float, block: int, left: np.ndarray) -> int:
    """Write in `left` the cubes with y in one block that are not proved empty, and return their number.

    Each cube is written as the index of its x and the index of its y. `rows` holds the patches of the layer.
    For an odd loop, the block also stands for y + π.
    """
    radius = square_radius(tiling)
    b_row = (tiling.blocks + block) * BLOCK_ROWS
    b = load_vectors(rows, b_row + VALUE)
    b_spread = load(rows, b_row + SPREAD)
    b_spread += slack + _PADDING * series.moments[0]
    # The whole block of b lies in a ball about `centre`, and in a shell between two distances from 0.
    centre = one_lane(b, WIDTH // 2)
    length = norm(b)
    extent = largest_lane(norm(b - centre) + b_spread)
    shortest = -largest_lane(b_spread - length)
    longest = largest_lane(b_spread + length)
    count = 0
    for a_block in range(tiling.blocks):
        a_row = a_block * BLOCK_ROWS
        a = load_vectors(rows, a_row + VALUE)
        a_spread = load(rows, a_row + SPREAD)
        square = dot(a, a)
        inner = shortest - a_spread
        outer = longest + a_spread
        apart = (square < inner * abs(inner)) | (square > outer * outer)
        near = bits(~(apart | _apart_either_way(a, centre, a_spread + extent)))
        while near:
            index = lowest_bit(near)
            near &= near - 1  # Clear the lowest bit.
            a = _one_vector(rows, a_row + VALUE, index)
            distance = rows[a_row + SPREAD, index] + b_spread
            # Bit k stands for the cube with lane k of b, and bit WIDTH + k for the same cube at y + π.
            close = bits(~(dot(a + b, a + b) > distance * distance))
            if series.step == 2:
                close |= bits(~(dot(a - b, a - b) > distance * distance)) << WIDTH
            while close:
                turn = lowest_bit(close) // WIDTH  # 0 for y, and 1 for y + π
                sign = 1.0 - 2 * turn
                f = _cubes(rows, a_row, index, b_row, sign, slack)
                alive = (close >> (WIDTH * turn)) & bits(~holds_no_root(f, radius))
                close &= -1 << (WIDTH * (turn + 1))  # Clear the bits of this turn.
                while alive:
                    left[count, 0] = WIDTH * a_block + index
                    left[count, 1] = WIDTH * (turn * tiling.blocks + block) + lowest_bit(alive)
                    alive &= alive - 1  # Clear the lowest bit.
                    count += 1
    return count


@inline
def _cubes(rows: np.ndarray, a_row: int, index: int, b_row: int, sign: float, slack: float) -> Expansion:
    """Return the expansion of the eight cubes that pair one patch of a with `sign` times a block of b.

    The `slack` already includes all rounding, so the errors in the result are 0.
    """
    return Expansion(
        value=_one_vector(rows, a_row + VALUE, index) + sign * load_vectors(rows, b_row + VALUE),
        d_x=_one_vector(rows, a_row + D_X, index),
        d_y=sign * load_vectors(rows, b_row + D_X),
        d_h=_one_vector(rows, a_row + D_H, index) + sign * load_vectors(rows, b_row + D_H),
        remainder=rows[a_row + QUADRATIC, index] + load(rows, b_row + QUADRATIC) + slack,
        value_error=spread(0.0),
        slope_error=spread(0.0),
        clearance=spread(math.inf),
    )
