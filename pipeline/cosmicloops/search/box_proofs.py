"""Two tests for a system of three equations in (x, y, h): that a box holds no root, or exactly one root.

The equations are written F = 0, and J is the Jacobian of F. For a crossing, h is half the separation, and x
and y say where the crossing lies along the halves a and b. The functions work on eight points or cubes at
once, one in each SIMD lane (see compiled/lanes.py). Both tests are derived in docs/explanation/proofs.md.
"""

from typing import Any, NamedTuple

from cosmicloops.compiled.jit import inline
from cosmicloops.compiled.lane_maths import cross, dot, largest_component, norm
from cosmicloops.compiled.lanes import Lanes, Mask, Vectors, bits, constant, lane, vectors, xyz

# The largest half-width of a box in which we try to prove a root unique. Larger boxes rarely pass the test.
_WIDEST_ENCLOSURE = 0.04
_NEWTON_STEPS = 12
_ALL_LANES = 0xFF  # the `bits` of a mask that is true in all eight lanes

_x_signs = constant(-1, 1, -1, 1, -1, 1, -1, 1)
_y_signs = constant(-1, -1, 1, 1, -1, -1, 1, 1)
_h_signs = constant(-1, -1, -1, -1, 1, 1, 1, 1)


class Expansion(NamedTuple):
    """The value and the derivatives of F at eight points, with bounds that hold in the cube around each."""

    value: Vectors
    d_x: Vectors  # ∂F/∂x, and likewise below
    d_y: Vectors
    d_h: Vectors
    remainder: Lanes  # a bound on |F − its linear model| over the cube
    value_error: Lanes  # a bound on the rounding error of `value`
    slope_error: Lanes  # a bound on the rounding error of each derivative
    clearance: Lanes  # the half-width of a cube about the point in which F is known to be smooth


class Root(NamedTuple):
    """A proved root. Along each axis it is within `error` of `point`, and no other root is within `reach`."""

    point: Vectors
    error: Vectors
    reach: Vectors


def expand(equation: Any, points: Vectors, radius: float) -> Expansion:
    """Return the first-order Taylor expansion of F at eight points, which must be the corners of a box.

    The bounds in the result hold over the cube of half-width `radius` about each point.

    This is a generic function. Each kind of equation is a named tuple, and registers its own implementation
    with `@implements`. The tuple must have a field `third_derivative`, which bounds
    |∂ⱼ∂ₓ²F| + |∂ⱼ∂ᵧ²F| + |∂ⱼ∂ₕ²F| for each axis j, wherever F is smooth.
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
    """Return the cubes in which direction · F is proved to keep one sign, so that F cannot vanish.

    `slack` bounds how far F may be from its computed linear model.
    """
    along_x, along_y, along_h = xyz(abs(_slopes(direction, f)))
    # `gap` is a lower bound on the size of direction · F over the cube, according to the linear model.
    gap = abs(dot(direction, f.value)) - radius * (along_x + along_y + along_h)
    # This tests gap > slack × |direction| without taking a square root.
    return gap * abs(gap) > slack * slack * dot(direction, direction)


@inline
def holds_no_root(f: Expansion, radius: float) -> Mask:
    """Return the cubes that are proved to hold no root.

    A cube has no root if the component of F along some direction keeps one sign throughout the cube. The
    directions tried are the value of F at the centre and the three rows of the adjugate of J.
    """
    # The error of each of the three derivatives acts over a distance of at most `radius`.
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
    inverse_determinant = 1 / dot(row_x, f.d_x)
    return row_x * inverse_determinant, row_y * inverse_determinant, row_h * inverse_determinant


@inline
def newton_step(f: Expansion) -> Vectors:
    row_x, row_y, row_h = inverse_jacobian(f)
    return -vectors(dot(row_x, f.value), dot(row_y, f.value), dot(row_h, f.value))


@inline
def sensitivity(f: Expansion) -> Vectors:
    """Return the norms of the rows of J⁻¹: the most that a root moves on each axis per unit change in F."""
    row_x, row_y, row_h = inverse_jacobian(f)
    return vectors(norm(row_x), norm(row_y), norm(row_h))


@inline
def enclose(equation: Any, point: Vectors, f: Expansion, reach: Vectors) -> tuple[bool, Root]:
    """Try to prove, by Krawczyk's test, that the box `point` ± `reach` holds exactly one root.

    Every lane of `point` must hold the same point, and `f` is the expansion there. Return whether the proof
    succeeded, and the root.

    Distances along each axis are measured in units of `reach`. The test passes if the map z → z − J⁻¹F(z) at
    least halves all distances in the box, and moves the centre less than half-way to the boundary. The
    Jacobian inside the box is bounded using its values at the corners.
    """
    rows = inverse_jacobian(f)
    gain = sensitivity(f)
    # This bounds how far the map moves the centre, in units of `reach`, allowing for the rounding error of F.
    relative_step = largest_component((abs(newton_step(f)) + gain * f.value_error) / reach)
    widest = largest_component(reach)
    at_corners = expand(equation, point + corners() * reach, 0.0)
    # Bound how far J inside the box can differ from the interpolation of its computed values at the corners.
    interpolation_error = at_corners.slope_error + 0.5 * equation.third_derivative * widest * widest
    # The map's own Jacobian is I − J⁻¹ J(z), with J⁻¹ taken at the centre. Each lane evaluates J(z) at one
    # corner. On each axis, the largest `stretch` over the lanes bounds the distance between the images of two
    # points that are at most `reach` apart.
    stretch = vectors(
        dot(abs(_slopes(rows[0], at_corners) - vectors(1.0, 0.0, 0.0)), reach),
        dot(abs(_slopes(rows[1], at_corners) - vectors(0.0, 1.0, 0.0)), reach),
        dot(abs(_slopes(rows[2], at_corners) - vectors(0.0, 0.0, 1.0)), reach),
    ) + gain * interpolation_error * dot(reach, vectors(1.0, 1.0, 1.0))
    spare_x, spare_y, spare_h = xyz(0.5 * reach - stretch)
    proved = (spare_x > 0) & (spare_y > 0) & (spare_h > 0) & (relative_step < 0.49) & (widest < f.clearance)
    # Each application of the map moves the centre at most half as far as the last did. So the root, to which
    # these steps converge, is within twice the first step.
    return bits(proved) == _ALL_LANES, Root(point, 2 * relative_step * reach, reach)


@inline
def refine_and_enclose(equation: Any, point: Vectors) -> tuple[bool, Root]:
    """Run Newton's method to full precision, and enclose the root in as large a box as `enclose` accepts.

    Every lane of `point` must hold the same starting point, so only lane 0 is tested below. Return whether a
    root was proved, and the root. If the proof failed, the returned root is filled with meaningless values.
    """
    f = expand(equation, point, 0.0)
    for _ in range(_NEWTON_STEPS):
        step = newton_step(f)
        if not lane(largest_component(step), 0) < 1.0:  # The step is too long, or is NaN.
            return False, Root(point, step, step)
        has_converged = lane(norm(f.value), 0) < 0.1 * lane(f.value_error, 0)
        if has_converged:
            break
        point = point + step
        f = expand(equation, point, 0.0)
    if not lane(norm(f.value), 0) < lane(f.value_error, 0):
        # Newton's method has not converged. A box might still pass, but its centre would be inaccurate.
        return False, Root(point, point, point)
    gain = sensitivity(f)
    # Start with the widest box, and shrink it until it passes or is no larger than the root's rounding error.
    reach = gain * (_WIDEST_ENCLOSURE / largest_component(gain))
    root_rounding = lane(largest_component(gain) * f.value_error, 0)
    while lane(largest_component(reach), 0) > root_rounding:
        proved, root = enclose(equation, point, f, reach)
        if proved:
            return True, root
        reach = reach * 0.3
    return False, Root(point, reach, reach)
