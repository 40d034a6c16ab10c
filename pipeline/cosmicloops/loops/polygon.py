"""A loop whose halves are straight segments."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.loops.fourier import TOLERANCE, checked_rounding
from cosmicloops.loops.interface import AnyLoop
from cosmicloops.loops.pieces import PolygonPiece
from cosmicloops.loops.segments import Half, half_of_steps
from cosmicloops.support.errors import InputError
from cosmicloops.support.numbers import finite_array, positive_number

MAX_SEGMENTS = 200_000
POLYGON_CUSPS = (
    "A polygon has no true cusps. Counted instead: where a′ and −b′ cross once the jumps between its own "
    "segments, but not those made by splits, are joined by arcs."
)
_EXACT = 1e-14  # errors of closure below this are those of double precision


@dataclass(frozen=True, eq=False, repr=False)
class Polygon(AnyLoop):
    """r(σ, t) = [a(σ − t) + b(σ + t)] / 2, where a and b are made of straight steps, from u = v = 0.

    `a` and `b` are those steps, and each half has length 2π. The centre of mass moves with velocity
    −`drift`. `rounding` and `moved` are as for a `Loop`. Build one with `polygon_loop`.
    """

    _a: Half
    _b: Half
    rounding: float = 0.0
    moved: float = 0.0
    scale: float = 1.0

    length, birth, generation = math.tau, 0.0, 0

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
        return self._a.steps

    @property
    def b(self) -> np.ndarray:
        return self._b.steps

    @property
    def drift(self) -> np.ndarray:
        return (self.a.sum(axis=0) - self.b.sum(axis=0)) / (2 * math.tau)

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
    """The loop whose halves a and b take these straight steps, of shapes (Ka, 3) and (Kb, 3).

    Any unit of length will do, and the polygon keeps it as its `scale`. The halves must be equally long,
    and their steps must sum to zero together, each to 1e-4 of the length. If neither half closes alone, the
    loop is moving.

    >>> square = cl.polygon_loop([[3, 0, 0], [-3, 0, 0]], [[0, 3, 0], [0, -3, 0]])
    >>> round(square.length * square.scale, 9)
    6.0
    """
    steps = [_checked_steps("a", a), _checked_steps("b", b)]
    unit = max(np.abs(each).max() for each in steps)
    steps = [each / unit for each in steps]
    first, second = (np.linalg.norm(each, axis=1).sum() for each in steps)
    if abs(first - second) > TOLERANCE * max(first, second):
        raise InputError(
            f"a has length {first * unit:.6g} and b has {second * unit:.6g}. Both halves of a loop are "
            "equally long: give them in the same unit, or scale one."
        )
    scaled = [each * (math.tau / length) for each, length in zip(steps, (first, second), strict=True)]
    if (gap := float(np.linalg.norm(scaled[0].sum(axis=0) + scaled[1].sum(axis=0))) / math.tau) > TOLERANCE:
        raise InputError(
            f"The loop does not close: its steps sum to {gap:.2g} of its length, and the tolerance "
            f"is {TOLERANCE:g}. Give steps, not positions or unit tangents, with a a function of σ − t."
        )
    scale = _scale_of(float(unit) * float(first + second) / 2)
    error = max(gap, abs(first - second) / first)
    if error <= _EXACT * math.sqrt(max(map(len, scaled))):
        return Polygon(half_of_steps(scaled[0]), half_of_steps(scaled[1]), scale=scale)
    given, halves = list(map(half_of_steps, scaled)), list(map(half_of_steps, _closed(*scaled)))
    moved = max(
        np.linalg.norm(new.tangents - old.tangents, axis=1).max()
        for new, old in zip(halves, given, strict=True)
    )
    return Polygon(halves[0], halves[1], max(error, float(moved)), float(moved), scale)


def closed_polygon(a: np.ndarray, b: np.ndarray) -> Polygon:
    """From two halves that each close by themselves, and are each scaled to length 2π."""
    first, second = (half_of_steps(each * (math.tau / np.linalg.norm(each, axis=1).sum())) for each in (a, b))
    return Polygon(first, second)


def _scale_of(length: float) -> float:
    """Steps that are already in units of σ keep a scale of exactly 1."""
    if not math.isfinite(length):
        raise InputError("The loop is too long for double precision. Give it in a larger unit.")
    return 1.0 if math.isclose(length, math.tau, rel_tol=1e-13) else float(length / math.tau)


def _checked_steps(name: str, values: ArrayLike) -> np.ndarray:
    """Without any of no length."""
    steps = finite_array(name, values)
    if steps.ndim != 2 or steps.shape[1] != 3:
        raise InputError(f"{name} has shape {steps.shape}; give one row of x, y, z for each step.")
    if len(steps) > MAX_SEGMENTS:
        raise InputError(f"{name} has {len(steps):,} segments; the limit is {MAX_SEGMENTS:,}.")
    sizes = np.abs(steps).max(axis=1, initial=0)
    steps = steps[sizes > 1e-15 * sizes.max(initial=0)]
    if len(steps) < 2:
        raise InputError(f"{name} has {len(steps)} steps of any length; give at least two.")
    return steps


def _closed(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Share the gap among the steps by their lengths. Scaling then opens a smaller one."""
    for _ in range(100):
        gap = a.sum(axis=0) + b.sum(axis=0)
        if np.linalg.norm(gap) < _EXACT:
            break
        a, b = (each - np.outer(np.linalg.norm(each, axis=1), gap) / (2 * math.tau) for each in (a, b))
        a, b = (each * (math.tau / np.linalg.norm(each, axis=1).sum()) for each in (a, b))
    return a, b
