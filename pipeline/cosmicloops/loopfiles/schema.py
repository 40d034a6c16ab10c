"""The keys of a loop file, and the loop of any kind that they describe."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Self, TypeVar

import numpy as np
from pydantic import Field, model_validator

from cosmicloops.loops.arcs import Arc
from cosmicloops.loops.daughter import Fragment, OneOfTheKinds
from cosmicloops.loops.fourier import MOST_ROUNDING, TOLERANCE, lengths
from cosmicloops.loops.interface import AnyLoop, piece_of
from cosmicloops.loops.piece import Piece, PolygonPiece, SmoothPiece
from cosmicloops.loops.polygon import Polygon, polygon_from_points, polygon_loop
from cosmicloops.loops.polygon_half import half_without_empty_steps
from cosmicloops.loops.smooth import Loop
from cosmicloops.loops.verdict import Verdict
from cosmicloops.support.errors import CosmicLoopsWarning, InputError
from cosmicloops.support.settings import Listed, Real, RealOfAnySize, Settings, Whole

Angles = Annotated[tuple[Real, ...], Listed]
Vector = tuple[Real, Real, Real]
Rows = tuple[tuple[RealOfAnySize, RealOfAnySize, RealOfAnySize], ...]  # in the user's unit of length
Arcs = tuple[tuple[Real, Annotated[Real, Field(ge=0, le=math.tau)]], ...]
Indices = Annotated[tuple[Annotated[Whole, Field(ge=0)], ...], Listed]

_FOURIER = {"a", "b"}
_SAMPLES = {"a_prime", "b_prime"}
_STEPS, _POINTS, _SPLITS = ({f"{name}_a", f"{name}_b"} for name in ("steps", "points", "splits"))
_FEW_STEPS = 4  # too few to be samples of a smooth loop
_ARCS_CLOSE = 1e-9  # as a share of the length; arcs come only from a program

FirstLoop = TypeVar("FirstLoop", bound=Loop | Polygon)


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
    a_prime: tuple[Vector, ...] = ()
    b_prime: tuple[Vector, ...] = ()
    steps_a: Rows = ()
    steps_b: Rows = ()
    points_a: Rows = ()
    points_b: Rows = ()
    rounding: Annotated[Real, Field(ge=0, le=MOST_ROUNDING)] = 0.0
    scale: Annotated[RealOfAnySize, Field(gt=0)] = 1.0
    daughter: Daughter | None = None
    arcs_a: Arcs = ()
    arcs_b: Arcs = ()
    splits_a: Indices = ()
    splits_b: Indices = ()

    @model_validator(mode="before")
    @classmethod
    def _rename_steps(cls, values: Any) -> Any:
        return _with_steps_named(values) if isinstance(values, Mapping) else values

    @classmethod
    def of_arrays(cls, values: Mapping[str, Any]) -> Self:
        """Long arrays would be slow to validate number by number, and building the loop checks them."""
        values = _with_steps_named(values)
        long = {name: values[name] for name in values.keys() & {*_FOURIER, *_SAMPLES, *_STEPS, *_POINTS}}
        short = {name: np.asarray(value).tolist() for name, value in values.items() if name not in long}
        return cls.read(short | dict.fromkeys(long, ()), name="").model_copy(update=long)

    def build(self) -> OneOfTheKinds:
        """`scale` multiplies the file's own lengths, which are its steps, or else 2π."""
        keys = self.model_fields_set - {"rounding", "scale"}
        if "tilt" in keys and keys <= {"tilt", *self.decimal_lists}:
            from cosmicloops.families.rotations.odd_halves import odd_harmonic_loop  # It loads the compiler.

            return self.with_settings(
                odd_harmonic_loop(**self.model_dump(include={"tilt", *self.decimal_lists}))
            )
        if self.a is not None and self.b is not None:
            loop = self.with_settings(Loop.from_fourier(self.a, self.b, self.drift))
            if keys - {"drift"} == _FOURIER:
                return loop
            if self.daughter and keys - {"drift"} == {*_FOURIER, "daughter", "arcs_a", "arcs_b"}:
                return _daughter(_smooth_piece(loop, self.arcs_a, self.arcs_b), self.daughter, self.scale)
        if keys == _SAMPLES:
            return self.with_settings(Loop.from_samples(self.a_prime, self.b_prime))
        if keys == _POINTS:
            return self.with_settings(polygon_from_points(self.points_a, self.points_b))
        if keys == _STEPS:
            return self.with_settings(polygon_loop(self.steps_a, self.steps_b))
        if keys == _STEPS | _SPLITS:
            return self.with_settings(self._polygon_with_splits())
        if self.daughter and keys == {*_STEPS, *_SPLITS, "daughter"}:
            return _daughter(self._polygon_piece(), self.daughter, self.scale)
        raise InputError(
            "Give either a and b, with an optional drift; or theta_a, phi_a, tilt, theta_b and phi_b; "
            "or a_prime and b_prime; or points_a and points_b; or steps_a and steps_b."
        )

    def with_settings(self, loop: FirstLoop) -> FirstLoop:
        return replace(loop, rounding=max(loop.rounding, self.rounding), scale=loop.scale * self.scale)

    def _polygon_with_splits(self) -> Polygon:
        polygon = polygon_loop(self.steps_a, self.steps_b)
        halves = []
        given = (polygon._a, self.steps_a, self.splits_a), (polygon._b, self.steps_b, self.splits_b)
        for half, steps, splits in given:
            is_missing = self.daughter and not splits
            if is_missing or len(half.tangents) != len(steps) or max(splits, default=0) >= len(steps):
                raise InputError("This loop's splits are missing, or do not fit its steps. Save it again.")
            halves.append(half._replace(splits=np.isin(range(len(steps)), splits)))
        return replace(polygon, _a=halves[0], _b=halves[1])

    def _polygon_piece(self) -> PolygonPiece:
        """It keeps its length, so that a cutoff means what it did."""
        polygon = self._polygon_with_splits()
        length = float(np.linalg.norm(self.steps_a, axis=1).sum())
        if length > math.tau * (1 + TOLERANCE):
            raise InputError(
                f"This daughter has length {length:.6g}, above the 2π of any first loop. Save it again."
            )
        a, b = (
            half._replace(knots=half.knots * (length / half.knots[-1])) for half in (polygon._a, polygon._b)
        )
        return PolygonPiece(a, b, length, max(polygon.rounding, self.rounding))


def _with_steps_named(values: Mapping[str, Any]) -> Mapping[str, Any]:
    """a and b are the arguments of `polygon_loop` if their rows are single vectors."""
    try:
        halves = [np.array(values[name], float) for name in sorted(_FOURIER)]
    except (KeyError, TypeError, ValueError, OverflowError):
        return values
    if any(half.shape[1:] != (3,) for half in halves) or values.keys() & _STEPS:
        return values
    if all(len(half) > _FEW_STEPS and np.allclose(lengths(half), 1, atol=TOLERANCE) for half in halves):
        warnings.warn(
            "a and b hold unit vectors, which are read as the steps of a polygon. Name them a_prime and "
            "b_prime if they are samples of a smooth loop, or steps_a and steps_b if this is right.",
            CosmicLoopsWarning,
            stacklevel=2,
        )
    return {f"steps_{name}" if name in _FOURIER else name: value for name, value in values.items()}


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
    """What a file holds. A polygon's steps are in the user's unit, and all other lengths in units of σ."""
    piece = piece_of(loop)
    scale = loop.scale
    keys = dict[str, Any]()
    is_daughter = isinstance(loop, Fragment) and loop.kinks > 0
    if isinstance(piece, SmoothPiece):
        keys |= {name: getattr(piece.loop, name).tolist() for name in ("a", "b", "drift")}
        parts = {"arcs_a": np.array(piece.a).tolist(), "arcs_b": np.array(piece.b).tolist()}
    else:
        unit, scale = (1.0, scale) if is_daughter else (scale, 1.0)
        a, b = (half_without_empty_steps(half.steps, half.splits) for half in (piece.a, piece.b))
        keys |= {"steps_a": (unit * a.steps).tolist(), "steps_b": (unit * b.steps).tolist()}
        parts = {"splits_a": np.flatnonzero(a.splits).tolist(), "splits_b": np.flatnonzero(b.splits).tolist()}
    if piece.kinks:
        keys |= parts
    if is_daughter:
        origin = dict(zip("xyz", loop.position(0, loop.birth).tolist(), strict=True))
        facts = {"birth": loop.birth, "generation": loop.generation, "cutoff": loop._usual_cutoff}
        keys["daughter"] = facts | origin
    if piece.rounding:
        keys["rounding"] = piece.rounding
    if scale != 1:
        keys["scale"] = scale
    return keys
