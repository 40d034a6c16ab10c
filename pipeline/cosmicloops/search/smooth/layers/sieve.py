"""List the few cubes of one layer of h that may hold a root of the crossing equation.

The equation is F = A(x, h) + B(y, h) = 0. A *patch* is the expansion of A or B over one square, and a *block*
is eight neighbouring patches, one in each SIMD lane (see tiles.py). Each cube pairs a patch of a with a patch
of b.

The values of a patch lie in a ball, whose radius is the patch's *spread*. A cube can hold a root only if the
ball of A overlaps the ball of −B. Each ball of a is tested first against a whole block of b, and then against
each ball in that block. Only the pairs that remain go through the costlier test `holds_no_root`.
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

# _PADDING times the sum of the harmonics' amplitudes is added to each distance. Distances are compared as
# squares, and the square of this padding exceeds their rounding error.
_PADDING = 2e-7


@inline
def _one_vector(rows: np.ndarray, row: int, index: int) -> Vectors:
    """Return the vector that is stored in one lane of three rows, copied into every lane."""
    return vectors(rows[row, index], rows[row + 1, index], rows[row + 2, index])


@inline
def _is_far_from_both_signs(p: Vectors, q: Vectors, distance: Lanes) -> Mask:
    """Return the lanes in which p is further than `distance` from both q and −q."""
    return dot(p, p) + dot(q, q) - 2 * abs(dot(p, q)) > distance * distance


@inline
def sift(
    series: Series, tiling: Tiling, rows: np.ndarray, slack: float, block: int, survivors: np.ndarray
) -> int:
    """Sift the cubes whose y lies in one block. Write those not proved empty in `survivors`, and count them.

    Each cube is written as the index of its x and the index of its y. `rows` holds the patches of the layer,
    and `slack` is the result of `expand_layer`. For an odd loop, B(y + π) = −B(y), so the cubes at y + π are
    sifted too.
    """
    radius = square_radius(tiling)
    b_row = (tiling.blocks + block) * BLOCK_ROWS
    b = load_vectors(rows, b_row + VALUE)
    b_spread = load(rows, b_row + SPREAD)
    b_spread += slack + _PADDING * series.moments[0]
    # All the values of this block of b lie within `extent` of `centre`, and their lengths lie between
    # `shortest` and `longest`.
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
        a_squared = dot(a, a)
        inner = shortest - a_spread
        outer = longest + a_spread
        is_outside_shell = (a_squared < inner * abs(inner)) | (a_squared > outer * outer)
        near = bits(~(is_outside_shell | _is_far_from_both_signs(a, centre, a_spread + extent)))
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
                pi_shift = lowest_bit(close) // WIDTH  # 0 for y, and 1 for y + π
                sign = 1.0 - 2 * pi_shift
                f = _expand_cubes(rows, a_row, index, b_row, sign, slack)
                alive = (close >> (WIDTH * pi_shift)) & bits(~holds_no_root(f, radius))
                close &= -1 << (WIDTH * (pi_shift + 1))  # Clear the WIDTH bits that have just been handled.
                while alive:
                    survivors[count, 0] = WIDTH * a_block + index
                    survivors[count, 1] = WIDTH * (pi_shift * tiling.blocks + block) + lowest_bit(alive)
                    alive &= alive - 1  # Clear the lowest bit.
                    count += 1
    return count


@inline
def _expand_cubes(
    rows: np.ndarray, a_row: int, index: int, b_row: int, sign: float, slack: float
) -> Expansion:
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
