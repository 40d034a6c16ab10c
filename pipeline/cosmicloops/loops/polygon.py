"""`Polygon`, a loop whose halves a and b are made of straight segments, and the functions that build one.

A *step* is the vector from the start of a segment to its end. The methods without docstrings are described in
`AnyLoop` (see `interface.py`).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.loops.fourier import TOLERANCE, checked_rounding, rounding_after_transform
from cosmicloops.loops.interface import AnyLoop
from cosmicloops.loops.lorentz import Halves, boost, doppler_factor
from cosmicloops.loops.piece import PolygonPiece
from cosmicloops.loops.polygon_half import Half, half_of_steps, half_without_empty_steps
from cosmicloops.loops.reshaping import (
    inscribed_steps,
    perturbed_steps,
    smoothed_steps,
)
from cosmicloops.loops.steps import (
    CLOSURE_TOLERANCE,
    advice_about_positions,
    checked_steps,
    closed_exactly,
    steps_between,
)
from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import finite_number, positive_number, whole_number_in

POLYGON_CUSPS = (
    "A polygon has no true cusps, so we count a stand-in. We bridge each jump of a′ and b′ with an arc, and "
    "count the places where a′ and −b′ then cross. Jumps that splits have made are not bridged."
)
_LARGEST_PERTURBATION = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Polygon(AnyLoop):
    """A loop whose two halves are made of straight steps, so that it has a kink at every corner.

    The string is at r(σ, t) = [a(σ − t) + b(σ + t)] / 2, and each half has length 2π. Build one with
    `polygon_loop` or `polygon_from_points`, and not with the constructor. See `AnyLoop` for the attributes
    and methods that every kind of loop has.

    Attributes
    ----------
    rounding : float
        An estimate of the greatest error in the unit tangents from which the polygon was built.
    moved : float
        The largest change that was made to any tangent in order to close the loop exactly.

    Examples
    --------
    >>> square = cl.polygon_loop([[1, 0, 0], [-1, 0, 0]], [[0, 1, 0], [0, -1, 0]])
    >>> square.a.round(4)
    array([[ 3.1416,  0.    ,  0.    ],
           [-3.1416,  0.    ,  0.    ]])
    """

    _a: Half
    _b: Half
    rounding: float = 0.0
    moved: float = 0.0
    scale: float = 1.0

    length = math.tau
    birth = 0.0
    generation = 0

    def __post_init__(self) -> None:
        if not isinstance(self._a, Half) or not isinstance(self._b, Half):
            raise InputError("Build a Polygon with polygon_loop(a, b), which checks its steps.")
        if self.rounding:
            checked_rounding(self.rounding)
        if self.scale != 1:
            positive_number("scale", self.scale)

    def __repr__(self) -> str:
        return f"<Polygon with {len(self._a.tangents)}/{len(self._b.tangents)} segments>"

    @property
    def a(self) -> np.ndarray:
        """The steps of the half a, from σ − t = 0 onwards, with shape (Ka, 3), in units of σ."""
        return self._a.steps

    @property
    def b(self) -> np.ndarray:
        """The steps of the half b, from σ + t = 0 onwards, with shape (Kb, 3), in units of σ."""
        return self._b.steps

    @property
    def drift(self) -> np.ndarray:
        """The mean of a′, which is the opposite of the velocity, as a 3-vector in units of c."""
        # The mean of a′ equals minus the mean of b′, apart from rounding, so average the two.
        return (self.a.sum(axis=0) - self.b.sum(axis=0)) / (2 * math.tau)

    def to_polygon(self, segments: int) -> Polygon:
        steps, splits = inscribed_steps(self._piece, segments)
        return polygon_like(self, steps, splits)

    def perturbed(self, size: float = 1e-3, *, seed: int = 0) -> Polygon:
        """Return the polygon with each step changed slightly, at random.

        A loop on a lattice meets itself exactly at corners, where it neither crosses nor misses itself, so
        its verdict is undecided. Perturbing the loop moves it off the lattice. Whether it then crosses at
        such a corner depends on the seed.

        Parameters
        ----------
        size : float, default 0.001
            The typical change in each step, as a fraction of its length, up to 0.1. A size of 10⁻⁵ is
            enough for a verdict, but leaves many cascades undecided.
        seed : int, default 0
            The seed of the random changes.

        Returns
        -------
        Polygon
            A polygon with the same physical length and velocity.

        Examples
        --------
        >>> square = cl.polygon_loop([[1, 0, 0], [-1, 0, 0]], [[0, 1, 0], [0, -1, 0]])
        >>> square.perturbed(seed=1)
        <Polygon with 2/2 segments>
        """
        size = finite_number("size", size)
        if not 0 < size <= _LARGEST_PERTURBATION:
            raise InputError(f"size is {size:g}; give a number above 0 and up to {_LARGEST_PERTURBATION:g}.")
        rng = np.random.default_rng(whole_number_in("seed", seed, least=0, most=2**63 - 1))
        steps = perturbed_steps(self._piece, size, rng)
        return polygon_like(self, steps, splits=(self._a.splits, self._b.splits))

    def _boosted(self, velocity: np.ndarray) -> Polygon:
        steps = boost((self.a, self.b), velocity)
        splits = self._a.splits, self._b.splits
        return polygon_like(self, steps, splits, magnification=doppler_factor(velocity))

    def _rotated(self, matrix: np.ndarray) -> Self:
        piece = self._piece.rotated(matrix)
        return replace(self, _a=piece.a, _b=piece.b)

    def _smoothed(self, width: float) -> Polygon:
        return polygon_like(self, smoothed_steps(self._piece, width))

    @cached_property
    def _piece(self) -> PolygonPiece:  # type: ignore[override]
        return PolygonPiece(self._a, self._b, length=math.tau, rounding=self.rounding)

    @cached_property
    def _origin(self) -> np.ndarray:  # type: ignore[override]
        """The position of σ = 0 at t = 0, which is chosen to put the centre of mass at the origin."""
        integrals = []  # the integral of position along each half, measured from the half's start
        for half in (self._a, self._b):
            midpoints = np.cumsum(half.steps, axis=0) - half.steps / 2
            integrals.append(half.lengths @ midpoints)
        centre_of_mass = (integrals[0] + integrals[1]) / (2 * math.tau)
        return -centre_of_mass

    def _description(self) -> tuple[str, dict[str, Any]]:
        count_a = len(self._a.tangents)
        count_b = len(self._b.tangents)
        segments = [count_a, count_b]
        facts = {"kind": "polygon", "segments": segments, "rounding": self.rounding, "moved": self.moved}
        return f"Polygon of {count_a}/{count_b} segments", facts


def polygon_loop(a: ArrayLike, b: ArrayLike) -> Polygon:
    """Build a polygon from the straight steps of its two halves.

    The halves must be equally long, and all their steps together must sum to zero. Both conditions must hold
    to within 10⁻⁴ of the length. If the steps of each half alone do not sum to zero, the loop is moving.

    Parameters
    ----------
    a, b : array_like, shapes (Ka, 3) and (Kb, 3)
        Up to 200,000 steps of each half, in any unit of length.

    Returns
    -------
    Polygon
        The loop. Its `length` is 2π, and ``length * scale`` is its length in your unit.

    Examples
    --------
    >>> square = cl.polygon_loop([[3, 0, 0], [-3, 0, 0]], [[0, 3, 0], [0, -3, 0]])
    >>> round(square.length * square.scale, 9)
    6.0
    """
    steps_a = checked_steps("a", a)
    steps_b = checked_steps("b", b)
    # Work in units of the largest component, so that no square can overflow.
    unit = max(np.abs(steps_a).max(), np.abs(steps_b).max())
    steps_a = steps_a / unit
    steps_b = steps_b / unit
    length_a = np.linalg.norm(steps_a, axis=1).sum()
    length_b = np.linalg.norm(steps_b, axis=1).sum()
    if abs(length_a - length_b) > TOLERANCE * max(length_a, length_b):
        raise InputError(
            f"a has length {length_a * unit:.6g} and b has {length_b * unit:.6g}. Both halves of a loop are "
            f"equally long: give them in the same unit, or scale one. {advice_about_positions(a, b)}"
        )

    steps_a = steps_a * (math.tau / length_a)
    steps_b = steps_b * (math.tau / length_b)
    gap = float(np.linalg.norm(steps_a.sum(axis=0) + steps_b.sum(axis=0))) / math.tau
    if gap > TOLERANCE:
        raise InputError(
            f"The loop does not close: its steps sum to {gap:.2g} of its length, and the tolerance "
            f"is {TOLERANCE:g}. Give steps, not unit tangents. If your first half is a function of t − σ, "
            "reverse its direction, as we use a(σ − t). " + advice_about_positions(a, b)
        )
    scale = scale_of(float(unit) * float(length_a + length_b) / 2)
    length_mismatch = abs(length_a - length_b) / length_a
    error = max(gap, length_mismatch)
    given_halves = [half_of_steps(steps_a), half_of_steps(steps_b)]
    # Keep the steps as they are if floating-point arithmetic explains the error. The error of a sum grows as
    # the square root of the number of terms.
    if error <= CLOSURE_TOLERANCE * math.sqrt(max(len(steps_a), len(steps_b))):
        return Polygon(given_halves[0], given_halves[1], scale=scale)

    closed_halves = [half_of_steps(steps) for steps in closed_exactly(steps_a, steps_b)]
    moved = max(
        np.linalg.norm(new.tangents - old.tangents, axis=1).max()
        for new, old in zip(closed_halves, given_halves, strict=True)
    )
    return Polygon(
        closed_halves[0], closed_halves[1], rounding=max(error, float(moved)), moved=float(moved), scale=scale
    )


def polygon_from_points(a: ArrayLike, b: ArrayLike) -> Polygon:
    """Build a polygon at rest from points along any two closed curves.

    The two halves of a loop are equally long, so both curves are scaled to the mean of their lengths.

    Parameters
    ----------
    a, b : array_like, shapes (Ka, 3) and (Kb, 3)
        The corners of each half, in any unit of length. The last point is joined to the first, which it
        may repeat.

    Returns
    -------
    Polygon
        The loop. Its `length` is 2π, and ``length * scale`` is the mean length of the curves in your unit.

    Examples
    --------
    >>> triangle = [[0, 0, 0], [3, 0, 0], [0, 4, 0]]
    >>> loop = cl.polygon_from_points(triangle, [[0, 0, 0], [0, 0, 6]])
    >>> round(loop.length * loop.scale, 9)
    12.0
    """
    steps_a = steps_between("a", a)
    steps_b = steps_between("b", b)
    # hypot finds the lengths without taking squares, which could overflow.
    length_a = np.hypot.reduce(steps_a, axis=1).sum()
    length_b = np.hypot.reduce(steps_b, axis=1).sum()
    mean_length = np.mean([length_a, length_b])
    return polygon_loop(steps_a * (mean_length / length_a), steps_b * (mean_length / length_b))


def closed_polygon(a: np.ndarray, b: np.ndarray) -> Polygon:
    """Build a polygon from the steps of two closed halves, scaling each half to length 2π."""
    a = a * (math.tau / np.linalg.norm(a, axis=1).sum())
    b = b * (math.tau / np.linalg.norm(b, axis=1).sum())
    return Polygon(half_of_steps(a), half_of_steps(b))


def polygon_like(
    loop: AnyLoop, steps: Halves, splits: Halves | None = None, magnification: float = 1.0
) -> Polygon:
    """Build the polygon that results from transforming `loop`, given the transformed steps of both halves.

    The steps are in the units of σ of `loop`. `splits` has a boolean array for each half, which marks the
    steps that begin at a kink made by a split. The polygon inherits the `rounding` of `loop`, multiplied by
    `magnification`, the factor by which the transform can enlarge an error in a tangent.
    """
    steps_a, steps_b = steps
    splits_a, splits_b = (None, None) if splits is None else splits
    a = half_without_empty_steps(steps_a, splits_a)
    b = half_without_empty_steps(steps_b, splits_b)
    # `polygon_loop` closes the loop and scales it to length 2π, but drops the `splits`, which are put back.
    closed = polygon_loop(a.steps, b.steps)
    rounding = rounding_after_transform(
        new_error=closed.rounding, inherited_error=magnification * loop._piece.rounding
    )
    closed_a = closed._a._replace(splits=a.splits)
    closed_b = closed._b._replace(splits=b.splits)
    return Polygon(closed_a, closed_b, rounding=rounding, moved=closed.moved, scale=loop.scale * closed.scale)


def scale_of(length: float) -> float:
    """Return the `scale` of a loop of this length, which is length/2π.

    A length within rounding error of 2π gives exactly 1, so that steps in units of σ keep a scale of 1.
    """
    if not math.isfinite(length):
        raise InputError("The loop is too long for double precision. Give it in a larger unit.")
    return 1.0 if math.isclose(length, math.tau, rel_tol=1e-13) else float(length / math.tau)
