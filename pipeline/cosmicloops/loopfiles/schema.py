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
Rows = tuple[tuple[RealOfAnySize, RealOfAnySize, RealOfAnySize], ...]  # vectors in the user's unit
Arcs = tuple[tuple[Real, Annotated[Real, Field(ge=0, le=math.tau)]], ...]
Indices = Annotated[tuple[Annotated[Whole, Field(ge=0)], ...], Listed]

_FOURIER = {"a", "b"}
_SAMPLES = {"a_prime", "b_prime"}
_STEPS = {"steps_a", "steps_b"}
_POINTS = {"points_a", "points_b"}
_SPLITS = {"splits_a", "splits_b"}
# This many unit vectors, or fewer, are too few to be the samples of a smooth loop.
_FEW_STEPS = 4
# A daughter's arcs must close to this share of the length. It can be strict, as only a program writes arcs.
_ARCS_CLOSE = 1e-9

FirstLoop = TypeVar("FirstLoop", bound=Loop | Polygon)


class Daughter(Settings):
    """The facts that a file keeps about a daughter. (x, y, z) is the position of its σ = 0 at its birth."""

    birth: Real
    generation: Annotated[Whole, Field(ge=0)]
    cutoff: Annotated[Real, Field(gt=0, lt=math.pi)]
    x: Real
    y: Real
    z: Real


class LoopFile(Settings):
    """All the keys that a loop file may have. `build` knows which sets of them describe a loop."""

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
        """Read keys whose values may be numpy arrays.

        The long arrays are not validated here. That would be slow, number by number, and building the loop
        checks them anyway.
        """
        values = _with_steps_named(values)
        long_names = values.keys() & {*_FOURIER, *_SAMPLES, *_STEPS, *_POINTS}
        long = {name: values[name] for name in long_names}
        short = {name: np.asarray(value).tolist() for name, value in values.items() if name not in long}
        # Validate with an empty stand-in for each long array, and then put the arrays back.
        stand_ins = dict.fromkeys(long, ())
        return cls.read(short | stand_ins, name="").model_copy(update=long)

    def build(self) -> OneOfTheKinds:
        """Build the loop that these keys describe.

        `scale` multiplies the loop's length in the file, which is that of a polygon's steps, or else 2π.
        """
        keys = self.model_fields_set - {"rounding", "scale"}
        angle_keys = {"tilt", *self.decimal_lists}
        if "tilt" in keys and keys <= angle_keys:
            from cosmicloops.families.rotations.odd_halves import odd_harmonic_loop  # It loads the compiler.

            return self.with_settings(odd_harmonic_loop(**self.model_dump(include=angle_keys)))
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
        """Return the loop with this file's `rounding` and `scale` applied to it."""
        return replace(loop, rounding=max(loop.rounding, self.rounding), scale=loop.scale * self.scale)

    def _polygon_with_splits(self) -> Polygon:
        """Build the polygon of the steps, and mark the steps that begin at the kink of a split."""
        polygon = polygon_loop(self.steps_a, self.steps_b)
        halves = []
        given = (polygon._a, self.steps_a, self.splits_a), (polygon._b, self.steps_b, self.splits_b)
        for half, steps, splits in given:
            is_missing = self.daughter and not splits
            if is_missing or len(half.tangents) != len(steps) or max(splits, default=0) >= len(steps):
                raise InputError("This loop's splits are missing, or do not fit its steps. Save it again.")
            is_split = np.isin(range(len(steps)), splits)
            halves.append(half._replace(splits=is_split))
        return replace(polygon, _a=halves[0], _b=halves[1])

    def _polygon_piece(self) -> PolygonPiece:
        """Build the piece of a straight-sided daughter.

        The piece keeps the length of its steps and is not scaled to 2π, so that a cutoff means what it did.
        """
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
    """Rename the keys a and b to steps_a and steps_b, if each of their rows is a single vector.

    Such rows are not Fourier vectors, but steps, which `polygon_loop` also calls a and b.
    """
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
    new_names = {"a": "steps_a", "b": "steps_b"}
    return {new_names.get(name, name): value for name, value in values.items()}


def _smooth_piece(loop: Loop, arcs_a: Arcs, arcs_b: Arcs) -> SmoothPiece:
    """Build the piece that is these arcs of a smooth loop, and refuse arcs that do not close."""
    a = tuple(Arc(start % math.tau, length) for start, length in arcs_a)
    b = tuple(Arc(start % math.tau, length) for start, length in arcs_b)
    length_a = sum(arc.length for arc in a)
    length_b = sum(arc.length for arc in b)
    if 0 < length_a <= math.tau * (1 + _ARCS_CLOSE) and length_b > 0:
        piece = SmoothPiece(loop, a, b, length_a, symmetric=False)  # The searches find any mirror images.
        round_a, round_b = piece.displacements(length_a, length_b)
        gap = np.linalg.norm(round_a + round_b) + abs(length_a - length_b)
        if gap <= _ARCS_CLOSE + 1000 * loop.rounding:
            return piece
    raise InputError("This daughter's arcs do not make a closed loop. Save it again, with every digit.")


def _daughter(piece: Piece, facts: Daughter, scale: float) -> Fragment:
    """Build a daughter from its piece and its facts. The verdict is proved again, not trusted to a file."""
    from cosmicloops.physics.crossings import classify

    origin = np.array([facts.x, facts.y, facts.z])
    daughter = Fragment(
        length=piece.length,
        kinks=piece.kinks,
        generation=facts.generation,
        birth=facts.birth,
        verdict=Verdict.UNDECIDED,
        parent=None,
        _piece=piece,
        _start=origin,
        cutoff=facts.cutoff,
        scale=scale,
    )
    return replace(daughter, verdict=classify(daughter, facts.cutoff))


def keys_of(loop: AnyLoop) -> dict[str, Any]:
    """Return the keys and values that a file holds for this loop.

    A polygon's steps are in the user's unit. All other lengths, including a daughter's steps, are in units of
    σ.
    """
    piece = piece_of(loop)
    scale = loop.scale
    keys: dict[str, Any] = {}
    is_daughter = isinstance(loop, Fragment) and loop.kinks > 0
    if isinstance(piece, SmoothPiece):
        keys |= {name: getattr(piece.loop, name).tolist() for name in ("a", "b", "drift")}
        parts = {"arcs_a": np.array(piece.a).tolist(), "arcs_b": np.array(piece.b).tolist()}
    else:
        unit = 1.0
        if not is_daughter:  # The steps carry the scale, so the file needs no key for it.
            unit = scale
            scale = 1.0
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
