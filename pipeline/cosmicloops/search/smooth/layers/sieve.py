"""List the few cubes of one layer of h that may hold a root of the crossing equation.

The equation is F = A(x, h) + B(y, h) = 0. A *patch* is the expansion of A or B over one square, and a *block*
is eight neighbouring patches, one in each SIMD lane (see tiles.py). Each cube pairs a patch of a with a patch
of b.

The values of a patch lie in a ball, whose radius is the patch's *spread*. A cube can hold a root only if the
ball of A overlaps the ball of −B. Each ball of a is tested first against a whole block of b, and then against
each ball in that block. Only the pairs that remain go through the costlier test `holds_no_root`.

The imported function `spread` has nothing to do with a patch's spread. It copies a number into every lane.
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

# The spreads of b are padded by _PADDING times the sum of the harmonics' amplitudes. Distances are compared
# as squares, and the square of this padding exceeds the rounding error of those squares.
_PADDING = 2e-7


@inline
def _one_vector(rows: np.ndarray, row: int, index: int) -> Vectors:
    """Return the vector that is stored in one lane of three rows, copied into every lane."""
    return vectors(rows[row, index], rows[row + 1, index], rows[row + 2, index])


@inline
def _is_far_from_both_signs(p: Vectors, q: Vectors, distance: Lanes) -> Mask:
    """Return the lanes in which p is further than `distance` from both q and −q."""
    nearer_squared = dot(p, p) + dot(q, q) - 2 * abs(dot(p, q))  # the smaller of |p − q|² and |p + q|²
    return nearer_squared > distance * distance


@inline
def sift(
    series: Series, tiling: Tiling, rows: np.ndarray, slack: float, block: int, survivors: np.ndarray
) -> int:
    """Sift the cubes whose y lies in one block. Write those not proved empty in `survivors`, and count them.

    Each cube is written as the index of its x and the index of its y. The array `rows` holds the patches of
    the layer, and `slack` bounds what those patches leave out of F (see `expand_layer`). For an odd loop,
    B(y + π) = −B(y), so the cubes at y + π are sifted too.
    """
    radius = square_radius(tiling)
    b_row = (tiling.blocks + block) * BLOCK_ROWS  # The blocks of b come after those of a.
    b = load_vectors(rows, b_row + VALUE)
    b_spread = load(rows, b_row + SPREAD)
    b_spread += slack + _PADDING * series.moments[0]
    # All the values of this block of b lie within `extent` of `centre`, and their lengths lie between
    # `shortest` and `longest`. Those two radii bound a spherical *shell* about the origin.
    centre = one_lane(b, WIDTH // 2)
    length = norm(b)
    extent = largest_lane(norm(b - centre) + b_spread)
    shortest = -largest_lane(b_spread - length)  # the least of length − b_spread
    longest = largest_lane(b_spread + length)
    count = 0
    for a_block in range(tiling.blocks):
        a_row = a_block * BLOCK_ROWS
        a = load_vectors(rows, a_row + VALUE)
        a_spread = load(rows, a_row + SPREAD)
        a_squared = dot(a, a)
        inner = shortest - a_spread
        outer = longest + a_spread
        # The square of `inner` keeps its sign, because nothing lies inside a negative radius.
        is_outside_shell = (a_squared < inner * abs(inner)) | (a_squared > outer * outer)
        is_far_from_centre = _is_far_from_both_signs(a, centre, a_spread + extent)
        near_block = bits(~(is_outside_shell | is_far_from_centre))  # a bit for each patch of a that remains
        while near_block:
            index = lowest_bit(near_block)
            near_block &= near_block - 1  # Clear the lowest bit.
            one_a = _one_vector(rows, a_row + VALUE, index)
            distance = rows[a_row + SPREAD, index] + b_spread
            # Mark the cubes whose balls may overlap. Bit k stands for the cube with lane k of b, and bit
            # WIDTH + k for the same cube at y + π. The tests are negated so that a NaN proves nothing.
            overlapping = bits(~(dot(one_a + b, one_a + b) > distance * distance))
            if series.step == 2:  # The loop is odd.
                overlapping |= bits(~(dot(one_a - b, one_a - b) > distance * distance)) << WIDTH
            while overlapping:
                pi_shift = lowest_bit(overlapping) // WIDTH  # 0 for y, and 1 for y + π
                sign = 1.0 - 2 * pi_shift
                f = _expand_cubes(rows, a_row, index, b_row, sign, slack)
                alive = (overlapping >> (WIDTH * pi_shift)) & bits(~holds_no_root(f, radius))
                overlapping &= -1 << (WIDTH * (pi_shift + 1))  # Clear the WIDTH bits that were just handled.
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

    The `slack` already includes all rounding, so the errors in the result are 0. In a patch of b, the rows
    D_X hold the derivative in y.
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
