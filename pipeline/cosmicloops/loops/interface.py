"""`AnyLoop`, the interface that smooth loops, polygons and daughters have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.loops.batch import LoopBatch
from cosmicloops.loops.fourier import TOLERANCE
from cosmicloops.loops.lorentz import is_slower_than_light, rest_length_of, velocity_to_rest
from cosmicloops.loops.piece import Piece
from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import finite_array, finite_number

USUAL_CUTOFF = 0.126  # the middle cutoff of Siemens and Kibble (1994), which is 2% of the loop

# A loop that is slower than this counts as at rest, because its speed is only floating-point error.
_NEGLIGIBLE_SPEED = 1e-14
# The smallest width that `smoothed` accepts, as a fraction of the loop's length. A smaller width would need
# too many segments.
_MIN_RELATIVE_WIDTH = 1e-4


class AnyLoop(ABC):
    """The base class of `Loop`, `Polygon` and `Fragment`. Every function that takes a loop accepts all three.

    The string is at r(σ, t) = [a(σ − t) + b(σ + t)] / 2, with t counted from the loop's birth. The curves a
    and b are called the loop's halves. The speed of light is 1, and lengths and times are in units of σ.

    A first loop is a loop that was not made by a split, and a daughter is a loop that descends from one.

    Attributes
    ----------
    length : float
        The range of σ, which is the loop's energy over its tension. It is 2π for a first loop.
    scale : float
        The unit of σ in your own unit of length, so that the loop's physical length is `length * scale`.
        It is 1 for a loop that came with no unit.
    birth : float
        The time at which the loop was made, in units of σ. It is 0 for a first loop.
    generation : int
        The number of splits and joins since the first loop. When two loops join, the new loop's generation is
        one more than the greater of its parents' generations.

    Examples
    --------
    >>> loop = cl.turok_loop(0.3, 2.0)
    >>> round(loop.length, 4), loop.scale, loop.birth
    (6.2832, 1.0, 0.0)
    """

    length: float
    scale: float
    birth: float
    generation: int
    _piece: Piece  # the bare shape of the string, with no origin, birth time or unit
    _origin: np.ndarray  # the position of σ = 0 at the loop's birth

    @property
    def velocity(self) -> np.ndarray:
        """The velocity of the centre of mass, as a 3-vector in units of c.

        Examples
        --------
        >>> cl.turok_loop(0.3, 2.0).velocity
        array([0., 0., 0.])
        """
        return self._piece.velocity + 0.0  # Adding zero makes a copy, and turns −0 into 0.

    @property
    def rest_length(self) -> float:
        """The rest mass divided by the tension, length × √(1 − v²), in units of σ.

        In its rest frame the loop radiates at the frequencies 2n / rest_length.

        Examples
        --------
        >>> round(cl.turok_loop(0.3, 2.0).rest_length, 4)
        6.2832
        """
        return rest_length_of(self._piece)

    @property
    def angular_momentum(self) -> np.ndarray:
        """The angular momentum in the rest frame, divided by the tension, as a 3-vector in units of σ².

        The rest frame is the one that `at_rest` boosts to. Multiply by `scale**2` to convert to your own unit
        of length.

        Examples
        --------
        >>> cl.turok_loop(0.3, 2.0).angular_momentum.round(3) + 0.0
        array([ 0.   , -0.421, -1.47 ])
        """
        angular_momentum, _ = angular_momentum_and_axes(self._piece)
        return angular_momentum

    @property
    def axes(self) -> np.ndarray:
        """The three principal root-mean-square radii in the rest frame, longest first, in units of σ.

        The mean is taken along the string, weighted by energy, and over one period.

        Examples
        --------
        >>> cl.turok_loop(0.3, 2.0).axes.round(3)
        array([0.465, 0.433, 0.276])
        """
        _, axes = angular_momentum_and_axes(self._piece)
        return axes

    def position(self, sigma: ArrayLike, t: ArrayLike) -> np.ndarray:
        """Return the position r(σ, t) of the string.

        A first loop has its centre of mass at the origin at t = 0. A daughter keeps the first loop's origin
        and clock.

        Parameters
        ----------
        sigma : float or array_like
            Places along the string, in units of σ.
        t : float or array_like
            Times on the first loop's clock, in units of σ. They are broadcast against `sigma`.

        Returns
        -------
        ndarray, shape (..., 3)
            The positions, in units of σ.

        Examples
        --------
        >>> cl.turok_loop(0.3, 2.0).position([0.0, 1.0], 0.5).shape
        (2, 3)
        """
        u, v = self._u_and_v(sigma, t)
        a, b = self._piece.displacements(u, v)
        return self._origin + (a + b) / 2

    def string_velocity(self, sigma: ArrayLike, t: ArrayLike) -> np.ndarray:
        """Return the velocity ∂r/∂t of the string.

        Parameters
        ----------
        sigma : float or array_like
            Places along the string, in units of σ.
        t : float or array_like
            Times on the first loop's clock, in units of σ. They are broadcast against `sigma`.

        Returns
        -------
        ndarray, shape (..., 3)
            The velocities, in units of c.

        Examples
        --------
        >>> cl.turok_loop(0.3, 2.0).string_velocity(1.0, 0.5).round(3)
        array([-0.282, -0.525,  0.234])
        """
        u, v = self._u_and_v(sigma, t)
        a, b = self._piece.tangents(u, v)
        return (b - a) / 2

    def tangent(self, sigma: ArrayLike, t: ArrayLike) -> np.ndarray:
        """Return the tangent ∂r/∂σ of the string.

        Parameters
        ----------
        sigma : float or array_like
            Places along the string, in units of σ.
        t : float or array_like
            Times on the first loop's clock, in units of σ. They are broadcast against `sigma`.

        Returns
        -------
        ndarray, shape (..., 3)
            The tangents. Each has the length √(1 − v²), where v is the speed of the string there, so it
            falls to zero at a cusp.

        Examples
        --------
        >>> cl.turok_loop(0.3, 2.0).tangent(0.0, 0.0).round(3)
        array([1., 0., 0.])
        """
        u, v = self._u_and_v(sigma, t)
        a, b = self._piece.tangents(u, v)
        return (a + b) / 2

    def a_prime(self, u: ArrayLike) -> np.ndarray:
        """Return the unit tangent a′(u) of the half a. At a kink it is the value just after the kink.

        Parameters
        ----------
        u : float or array_like
            Values of u = σ − (t − birth), in units of σ.

        Returns
        -------
        ndarray, shape (..., 3)
            Unit vectors.

        Examples
        --------
        >>> cl.turok_loop(0.3, 2.0).a_prime(0.0)
        array([1., 0., 0.])
        """
        a_prime, _ = self._piece.tangents(np.asarray(u), 0.0)
        return a_prime

    def b_prime(self, v: ArrayLike) -> np.ndarray:
        """Return the unit tangent b′(v) of the half b. At a kink it is the value just after the kink.

        Parameters
        ----------
        v : float or array_like
            Values of v = σ + (t − birth), in units of σ.

        Returns
        -------
        ndarray, shape (..., 3)
            Unit vectors.

        Examples
        --------
        >>> cl.turok_loop(0.3, 2.0).b_prime(0.0)
        array([1., 0., 0.])
        """
        _, b_prime = self._piece.tangents(0.0, np.asarray(v))
        return b_prime

    def boosted(self, velocity: ArrayLike) -> AnyLoop:
        """Return the loop after a Lorentz boost.

        A smooth loop stays smooth, unless the result would need more than 1001 harmonics. In that case you
        get a polygon with many short segments, and a warning. Any loop with kinks becomes a `Polygon`. That
        polygon is exact if the loop had straight segments, and is a close inscribed approximation if the loop
        is the daughter of a smooth loop.

        Parameters
        ----------
        velocity : array_like, shape (3,)
            The velocity that the boost gives to anything at rest, in units of c.

        Returns
        -------
        AnyLoop
            The boosted loop, as a first loop. Its `length` is therefore 2π, and the change in its energy
            appears in its `scale`.

        Examples
        --------
        >>> moving = cl.turok_loop(0.3, 2.0).boosted([0.6, 0, 0])
        >>> round(moving.scale, 9), round(moving.rest_length * moving.scale, 4)
        (1.25, 6.2832)
        """
        velocity = finite_array("velocity", velocity)
        # The components are tested before the speed, because squaring a huge one would overflow.
        if velocity.shape != (3,) or np.abs(velocity).max() >= 1 or not is_slower_than_light(velocity):
            raise InputError("velocity must be three numbers, in units of c, with a speed below 1.")
        return self._boosted(velocity) if velocity.any() else self

    def at_rest(self) -> AnyLoop:
        """Return the loop in the frame of its centre of mass.

        Returns
        -------
        AnyLoop
            The loop as `boosted` gives it, or the loop itself if it is already at rest.

        Examples
        --------
        >>> cl.turok_loop(0.3, 2.0).boosted([0.6, 0, 0]).at_rest().velocity
        array([0., 0., 0.])
        """
        velocity = velocity_to_rest(self._piece)
        return self._boosted(velocity) if np.abs(velocity).max() > _NEGLIGIBLE_SPEED else self

    def rotated(self, matrix: ArrayLike) -> Self:
        """Return the loop after a rotation or a reflection.

        Parameters
        ----------
        matrix : array_like, shape (3, 3)
            An orthogonal matrix. Every position r moves to ``matrix @ r``.

        Returns
        -------
        AnyLoop
            The same kind of loop. A daughter keeps its time of birth and its verdict, but has no `parent`.

        Examples
        --------
        >>> quarter_turn = [[0, -1, 0], [1, 0, 0], [0, 0, 1]]
        >>> cl.turok_loop(0.3, 2.0).rotated(quarter_turn).tangent(0, 0).round(3)
        array([0., 1., 0.])
        """
        return self._rotated(_checked_rotation(matrix))

    def smoothed(self, width: float) -> AnyLoop:
        """Return the loop with its kinks and wiggles rounded off.

        Both halves are convolved with a Gaussian, and then stretched so that the loop keeps its physical
        length and its velocity.

        Parameters
        ----------
        width : float
            The standard deviation of the Gaussian, in units of σ. It may be 0, or from 10⁻⁴ to 0.5 times the
            length of the loop.

        Returns
        -------
        AnyLoop
            The smoothed loop, as a first loop. A smooth loop stays smooth, with the same exception as in
            `boosted`. Any other loop becomes a `Polygon` whose segments are far shorter than `width`.

        Examples
        --------
        >>> square = cl.polygon_from_points(*[[[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 1]]] * 2)
        >>> square.smoothed(0.2)
        <Polygon with 1024/1024 segments>
        """
        width = finite_number("width", width)
        min_width = _MIN_RELATIVE_WIDTH * self.length
        if width and not min_width <= width <= self.length / 2:
            raise InputError(
                f"width is {width:g}; give 0, or from {_MIN_RELATIVE_WIDTH:g} to 0.5 times the loop's "
                f"length, which is {self.length:.6g} in units of σ. "
                "Divide a physical width by the loop's scale."
            )
        return self._smoothed(width) if width else self

    @abstractmethod
    def to_polygon(self, segments: int) -> AnyLoop:
        """Return a polygon that is inscribed in the loop's two halves.

        Its corners lie about evenly along the halves, and include the loop's own corners if there are enough
        segments. So a polygon keeps its shape exactly, unless it is given fewer segments than it has.

        Parameters
        ----------
        segments : int
            The number of straight segments in each half, up to 200,000.

        Returns
        -------
        Polygon
            A first loop with the same physical length and velocity.

        Examples
        --------
        >>> cl.turok_loop(0.3, 2.0).to_polygon(200)
        <Polygon with 200/200 segments>
        """

    @abstractmethod
    def _boosted(self, velocity: np.ndarray) -> AnyLoop: ...

    @abstractmethod
    def _rotated(self, matrix: np.ndarray) -> Self: ...

    @abstractmethod
    def _smoothed(self, width: float) -> AnyLoop: ...

    def _without_parents(self) -> Self:
        """Return the same loop with no links to its parents.

        Those links keep a daughter's whole history in memory, and with rejoining that can be very large.
        """
        return self

    @property
    def _usual_cutoff(self) -> float:
        """The default cutoff for plots of this loop and for `inspect`."""
        return USUAL_CUTOFF

    @abstractmethod
    def _description(self) -> tuple[str, dict[str, Any]]:
        """Return what `inspect` shows: a title, and a dict of properties specific to this kind of loop."""

    def _u_and_v(self, sigma: ArrayLike, t: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return the arguments u and v of the halves a and b, for these values of σ and t."""
        sigma = np.asarray(sigma, dtype=float)
        age = np.asarray(t, dtype=float) - self.birth
        return sigma - age, sigma + age


Loops = LoopBatch | Sequence[AnyLoop]  # many loops, either packed into one array or as separate objects


def piece_of(loop: AnyLoop) -> Piece:
    """Return a loop's piece (see `piece.py`), or raise an `InputError` if the argument is not a loop.

    Every public function that takes a loop calls this function first, and so needs no type check of its own.
    """
    if not isinstance(loop, AnyLoop):
        raise InputError(
            f"Expected a Loop, a Polygon or a daughter, not a {type(loop).__name__}. "
            "load_loop reads one from a file."
        )
    return loop._piece


def angular_momentum_and_axes(piece: Piece) -> tuple[np.ndarray, np.ndarray]:
    """Return the angular momentum and the three principal radii, in the rest frame.

    The angular momentum is J = ∮ r × ∂r/∂t dσ = (∮ b × db − ∮ a × da) / 4, because the terms that mix a and b
    cancel.

    The radii are the square roots of the eigenvalues of the covariance of r = (a + b)/2. During one period
    each point of a is paired with each point of b, so a and b are independent, and the covariance of r is a
    quarter of the sum of their covariances.
    """
    # This import loads numba, so it is delayed to keep numba out of programs that only read a store.
    from cosmicloops.loops.shape import spin_and_covariance

    boost = velocity_to_rest(piece)
    a, b = piece.as_arcs()
    # The spin of a half c is ∮ c × dc. The halves depend on time with opposite signs, so they are transformed
    # with opposite velocities (see `lorentz.py`).
    a_spin, a_covariance = spin_and_covariance(*a, boost)
    b_spin, b_covariance = spin_and_covariance(*b, -boost)
    variances = np.linalg.eigvalsh((a_covariance + b_covariance) / 4)  # smallest first
    angular_momentum = (b_spin - a_spin) / 4
    axes = np.sqrt(np.maximum(variances[::-1], 0))
    return angular_momentum, axes


def _checked_rotation(values: ArrayLike) -> np.ndarray:
    """Check that a user's matrix is orthogonal within `TOLERANCE`, and return the nearest orthogonal one."""
    matrix = finite_array("matrix", values)
    # No element of an orthogonal matrix exceeds 1. Large ones are refused first, as they could overflow.
    if matrix.shape != (3, 3) or np.abs(matrix).max() > 2 or not _is_orthogonal(matrix, TOLERANCE):
        raise InputError(
            f"matrix must be 3 × 3, with rows that are orthogonal unit vectors to {TOLERANCE:g}."
        )
    if _is_orthogonal(matrix, tolerance=0.0):
        return matrix
    # Replace the matrix by the nearest exactly orthogonal one, so that the tangents keep their unit length.
    left, _, right = np.linalg.svd(matrix)
    return left @ right


def _is_orthogonal(matrix: np.ndarray, tolerance: float) -> bool:
    return bool(np.abs(matrix @ matrix.T - np.eye(3)).max() <= tolerance)
