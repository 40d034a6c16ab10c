"""The two proofs about three equations in (x, y, h): a box holds no root, or exactly one.

The equations are written F = 0, and J is the Jacobian of F. docs/explanation/proofs.md derives both proofs.
"""

from typing import Any, NamedTuple

from cosmicloops.compiled.jit import inline
from cosmicloops.compiled.lane_maths import cross, dot, largest_component, norm
from cosmicloops.compiled.lanes import Lanes, Mask, Vectors, bits, constant, lane, vectors, xyz

# Uniqueness is claimed in boxes up to this half-width. Larger ones rarely pass.
_WIDEST_ENCLOSURE = 0.04
_NEWTON_STEPS = 12
_ALL_LANES = 0xFF

_x_signs = constant(-1, 1, -1, 1, -1, 1, -1, 1)
_y_signs = constant(-1, -1, 1, 1, -1, -1, 1, 1)
_h_signs = constant(-1, -1, -1, -1, 1, 1, 1, 1)


class Expansion(NamedTuple):
    """The value and the derivatives of F at eight points, with bounds that hold in the cube around each."""

    value: Vectors
    d_x: Vectors
    d_y: Vectors
    d_h: Vectors
    remainder: Lanes  # a bound on |F − its linear model| over the cube
    value_error: Lanes  # a bound on the rounding error of `value`
    slope_error: Lanes  # a bound on the rounding error of each derivative
    clearance: Lanes  # F is smooth in a cube of this half-width.


class Root(NamedTuple):
    """A proved root: it is within `error` of `point`, and no other is within `reach`, axis by axis."""

    point: Vectors
    error: Vectors
    reach: Vectors


def expand(equation: Any, points: Vectors, radius: float) -> Expansion:
    """Expand an equation over cubes of half-width `radius` about the eight corners of a box.

    Each equation is a named tuple, and supplies its own body for this function with `@implements`. The
    tuple's field `third_derivative` bounds |∂ⱼ∂ₓ²F| + |∂ⱼ∂ᵧ²F| + |∂ⱼ∂ₕ²F| for each axis j, wherever F is
    smooth.
    """
    raise NotImplementedError("only kernels can call this")


@inline
def corners() -> Vectors:
    """Return the eight corners (±1, ±1, ±1) of a cube, with one in each lane."""
    return vectors(_x_signs(), _y_signs(), _h_signs())


@inline
def adjugate(f: Expansion) -> tuple[Vectors, Vectors, Vectors]:
    """Return the rows of the adjugate of J. Each is at right angles to two of the derivatives of F."""
    return cross(f.d_y, f.d_h), cross(f.d_h, f.d_x), cross(f.d_x, f.d_y)


@inline
def _slopes(direction: Vectors, f: Expansion) -> Vectors:
    """Return the gradient of direction · F in (x, y, h)."""
    return vectors(dot(direction, f.d_x), dot(direction, f.d_y), dot(direction, f.d_h))


@inline
def _separates(direction: Vectors, f: Expansion, radius: float, slack: Lanes) -> Mask:
    """Return the cubes in which direction · F is proved to keep one sign.

    `slack` bounds how far F may be from its computed linear model.
    """
    along_x, along_y, along_h = xyz(abs(_slopes(direction, f)))
    gap = abs(dot(direction, f.value)) - radius * (along_x + along_y + along_h)
    # This is gap > slack × |direction|, with no square root.
    return gap * abs(gap) > slack * slack * dot(direction, direction)


@inline
def holds_no_root(f: Expansion, radius: float) -> Mask:
    """Return the cubes that are proved empty, along F itself or along a row of the adjugate of J."""
    slack = f.remainder + f.value_error + 3 * radius * f.slope_error
    row_x, row_y, row_h = adjugate(f)
    empty = _separates(f.value, f, radius, slack) | _separates(row_h, f, radius, slack)
    if bits(empty) == _ALL_LANES:
        return empty
    return empty | _separates(row_x, f, radius, slack) | _separates(row_y, f, radius, slack)


@inline
def inverse_jacobian(f: Expansion) -> tuple[Vectors, Vectors, Vectors]:
    """Return the three rows of J⁻¹."""
    row_x, row_y, row_h = adjugate(f)
    scale = 1 / dot(row_x, f.d_x)
    return row_x * scale, row_y * scale, row_h * scale


@inline
def newton_step(f: Expansion) -> Vectors:
    row_x, row_y, row_h = inverse_jacobian(f)
    return -vectors(dot(row_x, f.value), dot(row_y, f.value), dot(row_h, f.value))


@inline
def sensitivity(f: Expansion) -> Vectors:
    """Return the most that a root moves along each axis for a unit change in F."""
    row_x, row_y, row_h = inverse_jacobian(f)
    return vectors(norm(row_x), norm(row_y), norm(row_h))


@inline
def enclose(equation: Any, point: Vectors, f: Expansion, reach: Vectors) -> tuple[bool, Root]:
    """Try to prove, by Krawczyk's test, that the box `point` ± `reach` holds exactly one root.

    Return whether the proof succeeded, and the root. Every lane must hold the same point.

    The test passes if the map z → z − J⁻¹F(z) halves distances in the box, measured in units of `reach`, and
    moves the centre less than half-way out. The Jacobian in the box is bounded by its values at the corners.
    """
    rows = inverse_jacobian(f)
    gain = sensitivity(f)
    offset = largest_component((abs(newton_step(f)) + gain * f.value_error) / reach)
    widest = largest_component(reach)
    at_corners = expand(equation, point + corners() * reach, 0.0)
    # This bounds the part of J that the values at the corners do not show.
    hidden = at_corners.slope_error + 0.5 * equation.third_derivative * widest * widest
    stretch = vectors(
        dot(abs(_slopes(rows[0], at_corners) - vectors(1.0, 0.0, 0.0)), reach),
        dot(abs(_slopes(rows[1], at_corners) - vectors(0.0, 1.0, 0.0)), reach),
        dot(abs(_slopes(rows[2], at_corners) - vectors(0.0, 0.0, 1.0)), reach),
    ) + gain * hidden * dot(reach, vectors(1.0, 1.0, 1.0))
    spare_x, spare_y, spare_h = xyz(0.5 * reach - stretch)
    proved = (spare_x > 0) & (spare_y > 0) & (spare_h > 0) & (offset < 0.49) & (widest < f.clearance)
    return bits(proved) == _ALL_LANES, Root(point, 2 * offset * reach, reach)


@inline
def settle(equation: Any, point: Vectors) -> tuple[bool, Root]:
    """Run Newton's method to full precision, and enclose the root in as large a box as will pass.

    Return whether a root was proved, and the root, which means nothing after a failure.
    """
    f = expand(equation, point, 0.0)
    for _ in range(_NEWTON_STEPS):
        step = newton_step(f)
        if not lane(largest_component(step), 0) < 1.0:
            return False, Root(point, step, step)
        at_rounding = lane(norm(f.value), 0) < 0.1 * lane(f.value_error, 0)
        if at_rounding:
            break
        point = point + step
        f = expand(equation, point, 0.0)
    if not lane(norm(f.value), 0) < lane(f.value_error, 0):
        # Newton's method has not converged. A box might still pass, but its centre would be inaccurate.
        return False, Root(point, point, point)
    gain = sensitivity(f)
    reach = gain * (_WIDEST_ENCLOSURE / largest_component(gain))
    noise = lane(largest_component(gain) * f.value_error, 0)
    while lane(largest_component(reach), 0) > noise:
        proved, root = enclose(equation, point, f, reach)
        if proved:
            return True, root
        reach = reach * 0.3
    return False, Root(point, reach, reach)
