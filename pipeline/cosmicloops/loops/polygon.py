"""A loop whose halves are straight segments."""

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
    EXACTLY_CLOSED,
    about_positions,
    checked_steps,
    closed_exactly,
    steps_between,
)
from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import finite_number, positive_number, whole_number_in

POLYGON_CUSPS = (
    "A polygon has no true cusps. Counted instead: where a′ and −b′ cross once the jumps between its own "
    "segments, but not those made by splits, are joined by arcs."
)
_LARGEST_PERTURBATION = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Polygon(AnyLoop):
    """A loop whose two halves are made of straight steps, so that it has a kink at every corner.

    The string is at r(σ, t) = [a(σ − t) + b(σ + t)] / 2, and each half has length 2π. Build one with
    `polygon_loop` or `polygon_from_points`, and not with the constructor. `AnyLoop` has all that it shares
    with the other kinds of loop.

    Attributes
    ----------
    rounding : float
        An estimate of the greatest error of a unit tangent that was given.
    moved : float
        The most that any tangent was changed to close the loop exactly.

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
        """The steps of the half a from u = 0, with shape (Ka, 3), in units of σ."""
        return self._a.steps

    @property
    def b(self) -> np.ndarray:
        """The steps of the half b from v = 0, with shape (Kb, 3), in units of σ."""
        return self._b.steps

    @property
    def drift(self) -> np.ndarray:
        """The mean of a′, which is the opposite of the velocity, as a 3-vector in units of c."""
        return (self.a.sum(axis=0) - self.b.sum(axis=0)) / (2 * math.tau)

    def to_polygon(self, segments: int) -> Polygon:
        return polygon_like(self, *inscribed_steps(self._piece, segments))

    def perturbed(self, size: float = 1e-3, *, seed: int = 0) -> Polygon:
        """The polygon with each step changed slightly, at random.

        A loop on a lattice meets itself exactly at corners, where it neither crosses nor misses itself, so
        it is undecided. This moves it off the lattice. Whether it then crosses at such a corner depends on
        the seed.

        Parameters
        ----------
        size : float, default 0.001
            About how much each step changes, as a share of its own length, up to 0.1. A size of 10⁻⁵ is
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
        if not 0 < (size := finite_number("size", size)) <= _LARGEST_PERTURBATION:
            raise InputError(f"size is {size:g}; give a number above 0 and up to {_LARGEST_PERTURBATION:g}.")
        rng = np.random.default_rng(whole_number_in("seed", seed, 0, 2**63 - 1))
        return polygon_like(self, perturbed_steps(self._piece, size, rng), (self._a.splits, self._b.splits))

    def _boosted(self, velocity: np.ndarray) -> Polygon:
        return polygon_like(
            self,
            boost((self.a, self.b), velocity),
            (self._a.splits, self._b.splits),
            doppler_factor(velocity),
        )

    def _rotated(self, matrix: np.ndarray) -> Self:
        piece = self._piece.rotated(matrix)
        return replace(self, _a=piece.a, _b=piece.b)

    def _smoothed(self, width: float) -> Polygon:
        return polygon_like(self, smoothed_steps(self._piece, width))

    @cached_property
    def _piece(self) -> PolygonPiece:  # type: ignore[override]
        return PolygonPiece(self._a, self._b, math.tau, self.rounding)

    @cached_property
    def _origin(self) -> np.ndarray:  # type: ignore[override]
        sums = [
            np.diff(half.knots) @ (np.cumsum(half.steps, axis=0) - half.steps / 2)
            for half in (self._a, self._b)
        ]
        return -(sums[0] + sums[1]) / (2 * math.tau)

    def _description(self) -> tuple[str, dict[str, Any]]:
        a, b = len(self._a.tangents), len(self._b.tangents)
        facts = {"kind": "polygon", "segments": [a, b], "rounding": self.rounding, "moved": self.moved}
        return f"Polygon of {a}/{b} segments", facts


def polygon_loop(a: ArrayLike, b: ArrayLike) -> Polygon:
    """Build a polygon from the straight steps of its two halves.

    The halves must be equally long, and all their steps together must sum to zero, each to 10⁻⁴ of the
    length. If neither half closes by itself, the loop is moving.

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
    steps = [checked_steps("a", a), checked_steps("b", b)]
    unit = max(np.abs(each).max() for each in steps)
    steps = [each / unit for each in steps]
    first, second = (np.linalg.norm(each, axis=1).sum() for each in steps)
    if abs(first - second) > TOLERANCE * max(first, second):
        raise InputError(
            f"a has length {first * unit:.6g} and b has {second * unit:.6g}. Both halves of a loop are "
            f"equally long: give them in the same unit, or scale one. {about_positions(a, b)}"
        )
    scaled = [each * (math.tau / length) for each, length in zip(steps, (first, second), strict=True)]
    if (gap := float(np.linalg.norm(scaled[0].sum(axis=0) + scaled[1].sum(axis=0))) / math.tau) > TOLERANCE:
        raise InputError(
            f"The loop does not close: its steps sum to {gap:.2g} of its length, and the tolerance "
            f"is {TOLERANCE:g}. Give steps, not unit tangents, with a a function of σ − t. "
            + about_positions(a, b)
        )
    scale = scale_of(float(unit) * float(first + second) / 2)
    error = max(gap, abs(first - second) / first)
    if error <= EXACTLY_CLOSED * math.sqrt(max(map(len, scaled))):
        return Polygon(half_of_steps(scaled[0]), half_of_steps(scaled[1]), scale=scale)
    given = list(map(half_of_steps, scaled))
    halves = list(map(half_of_steps, closed_exactly(*scaled)))
    moved = max(
        np.linalg.norm(new.tangents - old.tangents, axis=1).max()
        for new, old in zip(halves, given, strict=True)
    )
    return Polygon(halves[0], halves[1], max(error, float(moved)), float(moved), scale)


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
    halves = [steps_between(name, points) for name, points in (("a", a), ("b", b))]
    totals = np.array([np.hypot.reduce(steps, axis=1).sum() for steps in halves])  # No square can overflow.
    return polygon_loop(
        *(steps * (totals.mean() / total) for steps, total in zip(halves, totals, strict=True))
    )


def closed_polygon(a: np.ndarray, b: np.ndarray) -> Polygon:
    """From two halves that each close by themselves, and are each scaled to length 2π."""
    first, second = (half_of_steps(each * (math.tau / np.linalg.norm(each, axis=1).sum())) for each in (a, b))
    return Polygon(first, second)


def polygon_like(
    loop: AnyLoop, steps: Halves, splits: Halves | None = None, magnification: float = 1.0
) -> Polygon:
    """The polygon of steps that were made from `loop`, in its units of σ.

    `splits` marks the steps that begin at the kink of a split. `magnification` multiplies its rounding.
    """
    marks = splits or (None, None)
    a, b = (half_without_empty_steps(*half) for half in zip(steps, marks, strict=True))
    closed = polygon_loop(a.steps, b.steps)
    rounding = rounding_after_transform(closed.rounding, magnification * loop._piece.rounding)
    halves = closed._a._replace(splits=a.splits), closed._b._replace(splits=b.splits)
    return Polygon(*halves, rounding, closed.moved, loop.scale * closed.scale)


def scale_of(length: float) -> float:
    """Steps that are already in units of σ keep a scale of exactly 1."""
    if not math.isfinite(length):
        raise InputError("The loop is too long for double precision. Give it in a larger unit.")
    return 1.0 if math.isclose(length, math.tau, rel_tol=1e-13) else float(length / math.tau)
