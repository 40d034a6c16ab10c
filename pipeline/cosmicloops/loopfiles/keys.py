"""The keys of a loop file, and the loop of any kind that they describe."""

import math
from dataclasses import replace
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BeforeValidator, Field

from cosmicloops.loopfiles.table_cells import number_in
from cosmicloops.loops.arcs import Arc
from cosmicloops.loops.daughter import Fragment, OneOfTheKinds
from cosmicloops.loops.fourier import MOST_ROUNDING, TOLERANCE
from cosmicloops.loops.interface import AnyLoop, piece_of
from cosmicloops.loops.pieces import Piece, PolygonPiece, SmoothPiece
from cosmicloops.loops.polygon import polygon_loop
from cosmicloops.loops.segments import Half, half_without_empty_steps
from cosmicloops.loops.smooth import Loop, trusted_loop
from cosmicloops.loops.verdict import Verdict
from cosmicloops.support.errors import InputError
from cosmicloops.support.settings import Listed, Real, Settings, Whole

Angles = Annotated[tuple[Real, ...], Listed]
Vector = tuple[Real, Real, Real]
Arcs = tuple[tuple[Real, Annotated[Real, Field(ge=0, le=math.tau)]], ...]
Indices = Annotated[tuple[Annotated[Whole, Field(ge=0)], ...], Listed]

_FOURIER, _STEPS = {"a", "b"}, {"steps_a", "steps_b"}
_ARCS_CLOSE = 1e-9  # as a share of the length; arcs come only from a program


def _any_size(value: Any) -> float:
    """A length in Planck units is far above the limit on other settings."""
    if (number := number_in(str(value))) is None or not math.isfinite(number):
        raise ValueError(f"{str(value)[:60]!r} is not a number; write one such as 12.9 or 1e-3")
    return number


class Daughter(Settings):
    """(x, y, z) is where its σ = 0 is at its birth."""

    birth: Real
    generation: Annotated[Whole, Field(ge=0)]
    cutoff: Annotated[Real, Field(gt=0, lt=math.pi)]
    x: Real
    y: Real
    z: Real


class LoopFile(Settings):
    decimal_lists: ClassVar[tuple[str, ...]] = ("theta_a", "phi_a", "theta_b", "phi_b")

    a: tuple[tuple[Vector, Vector], ...] | None = None
    b: tuple[tuple[Vector, Vector], ...] | None = None
    drift: Vector | None = None
    theta_a: Angles = ()
    phi_a: Angles = ()
    tilt: Real | None = None
    theta_b: Angles = ()
    phi_b: Angles = ()
    steps_a: tuple[Vector, ...] = ()
    steps_b: tuple[Vector, ...] = ()
    rounding: Annotated[Real, Field(ge=0, le=MOST_ROUNDING)] = 0.0
    scale: Annotated[float, BeforeValidator(_any_size), Field(gt=0)] = 1.0
    daughter: Daughter | None = None
    arcs_a: Arcs = ()
    arcs_b: Arcs = ()
    splits_a: Indices = ()
    splits_b: Indices = ()

    def build(self) -> OneOfTheKinds:
        """`scale` multiplies the file's own lengths, which are its steps, or else 2π."""
        keys = self.model_fields_set - {"rounding", "scale"}
        if "tilt" in keys and keys <= {"tilt", *self.decimal_lists}:
            from cosmicloops.families.odd_harmonic import odd_harmonic_loop

            return self._rounded(odd_harmonic_loop(**self.model_dump(include={"tilt", *self.decimal_lists})))
        if self.a is not None and self.b is not None:
            loop = self._rounded(Loop.from_fourier(self.a, self.b, self.drift))
            if keys - {"drift"} == _FOURIER:
                return loop
            if self.daughter and keys - {"drift"} == {*_FOURIER, "daughter", "arcs_a", "arcs_b"}:
                return _daughter(_smooth_piece(loop, self.arcs_a, self.arcs_b), self.daughter, self.scale)
        if keys == _STEPS:
            polygon = polygon_loop(self.steps_a, self.steps_b)
            return replace(
                polygon, rounding=max(polygon.rounding, self.rounding), scale=polygon.scale * self.scale
            )
        if self.daughter and keys == {*_STEPS, "daughter", "splits_a", "splits_b"}:
            return _daughter(self._polygon_piece(), self.daughter, self.scale)
        raise InputError(
            "Give either a and b, with an optional drift; or theta_a, phi_a, tilt, theta_b and phi_b; "
            "or steps_a and steps_b."
        )

    def _rounded(self, loop: Loop) -> Loop:
        return trusted_loop(
            loop.a, loop.b, loop.drift, max(loop.rounding, self.rounding), loop.moved, self.scale
        )

    def _polygon_piece(self) -> PolygonPiece:
        """It keeps its length, so that a cutoff means what it did."""
        polygon, halves = polygon_loop(self.steps_a, self.steps_b), []
        length = float(np.linalg.norm(self.steps_a, axis=1).sum())
        if length > math.tau * (1 + TOLERANCE):
            raise InputError(
                f"This daughter has length {length:.6g}, above the 2π of any first loop. Save it again."
            )
        for half, steps, splits in (
            (polygon._a, self.steps_a, self.splits_a),
            (polygon._b, self.steps_b, self.splits_b),
        ):
            if len(half.tangents) != len(steps) or not splits or max(splits) >= len(steps):
                raise InputError(
                    "This daughter's splits are missing, or do not fit its steps. Save it again."
                )
            halves.append(
                Half(
                    half.tangents, half.knots * (length / half.knots[-1]), np.isin(range(len(steps)), splits)
                )
            )
        return PolygonPiece(halves[0], halves[1], length, max(polygon.rounding, self.rounding))


def _smooth_piece(loop: Loop, arcs_a: Arcs, arcs_b: Arcs) -> SmoothPiece:
    a, b = (tuple(Arc(start % math.tau, length) for start, length in arcs) for arcs in (arcs_a, arcs_b))
    length, other = (sum(arc.length for arc in arcs) for arcs in (a, b))
    if 0 < length <= math.tau * (1 + _ARCS_CLOSE) and other > 0:
        piece = SmoothPiece(loop, a, b, length, symmetric=False)  # the searches find any mirror images
        gap = np.linalg.norm(sum(piece.displacements(length, other))) + abs(length - other)
        if gap <= _ARCS_CLOSE + 1000 * loop.rounding:
            return piece
    raise InputError("This daughter's arcs do not make a closed loop. Save it again, with every digit.")


def _daughter(piece: Piece, facts: Daughter, scale: float) -> Fragment:
    """A file's word is no proof, so the verdict is found again."""
    from cosmicloops.physics.crossings import classify

    origin = np.array([facts.x, facts.y, facts.z])
    daughter = Fragment(
        piece.length,
        piece.kinks,
        facts.generation,
        facts.birth,
        Verdict.UNDECIDED,
        None,
        piece,
        origin,
        facts.cutoff,
        scale,
    )
    return replace(daughter, verdict=classify(daughter, facts.cutoff))


def keys_of(loop: AnyLoop) -> dict[str, Any]:
    piece, keys = piece_of(loop), dict[str, Any]()
    if isinstance(piece, SmoothPiece):
        keys |= {name: getattr(piece.loop, name).tolist() for name in ("a", "b", "drift")}
        parts = {"arcs_a": np.array(piece.a).tolist(), "arcs_b": np.array(piece.b).tolist()}
    else:
        a, b = (half_without_empty_steps(half.steps, half.splits) for half in (piece.a, piece.b))
        keys |= {"steps_a": a.steps.tolist(), "steps_b": b.steps.tolist()}
        parts = {"splits_a": np.flatnonzero(a.splits).tolist(), "splits_b": np.flatnonzero(b.splits).tolist()}
    if isinstance(loop, Fragment) and loop.kinks:
        origin = dict(zip("xyz", loop.position(0, loop.birth).tolist(), strict=True))
        keys |= parts | {
            "daughter": {"birth": loop.birth, "generation": loop.generation, "cutoff": loop.cutoff, **origin}
        }
    if piece.rounding:
        keys["rounding"] = piece.rounding
    if loop.scale != 1:
        keys["scale"] = loop.scale
    return keys
