"""The keys that a loop file may have, and the conversion between those keys and a loop of any kind.

A daughter is saved as its *piece*, the bare shape that `loops/piece.py` defines, with the details of its
birth under the key `daughter`. A smooth daughter consists of arcs of the loop from which it descends. The
keys `a` and `b` then describe that loop, and `arcs_a` and `arcs_b` give the (start, length) of each arc.
For a polygon, `splits_a` and `splits_b` give the indices of the steps that begin at a kink made by a split.
"""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Self, TypeVar

import numpy as np
from pydantic import Field, model_validator

from cosmicloops.loops.arcs import Arc
from cosmicloops.loops.daughter import ConcreteLoop, Fragment
from cosmicloops.loops.fourier import MAX_ROUNDING, TOLERANCE, lengths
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
Arcs = tuple[tuple[Real, Annotated[Real, Field(ge=0, le=math.tau)]], ...]  # rows of (start, length)
Indices = Annotated[tuple[Annotated[Whole, Field(ge=0)], ...], Listed]

# These are the keys for each way of describing a loop.
_ANGLE_LISTS = ("theta_a", "phi_a", "theta_b", "phi_b")
_FOURIER = {"a", "b"}
_SAMPLES = {"a_prime", "b_prime"}
_STEPS = {"steps_a", "steps_b"}
_POINTS = {"points_a", "points_b"}
_SPLITS = {"splits_a", "splits_b"}

# Unit vectors under the keys `a` and `b` are read as a polygon's steps, with a warning that they may be meant
# as samples of a smooth loop. A half with this many vectors or fewer is too short to be samples, so there is
# then no warning.
_FEW_STEPS = 4
# The tolerance for the closure of a daughter's arcs. It can be strict, because arcs are written by
# `save_loop` and not by hand.
_ARC_CLOSURE_TOLERANCE = 1e-9
# The tolerance is widened by this multiple of the loop's `rounding`, the estimated error of its tangents.
_ARC_GAP_PER_ROUNDING = 1000

FirstLoop = TypeVar("FirstLoop", bound=Loop | Polygon)


class Daughter(Settings):
    """What a file records about a daughter besides its shape.

    `x`, `y` and `z` give the position of its point σ = 0 at the time `birth`.
    """

    birth: Real
    generation: Annotated[Whole, Field(ge=0)]
    cutoff: Annotated[Real, Field(gt=0, lt=math.pi)]
    x: Real
    y: Real
    z: Real


class LoopFile(Settings):
    """All the keys that a loop file may have. `build` checks which combinations of them describe a loop."""

    # Some countries write 1.5 as 1,5. A list of angles such as [1,5] could therefore mean one angle or two,
    # so `Settings` refuses it under these keys. [1, 5] and [1.5] are both accepted.
    decimal_lists: ClassVar[tuple[str, ...]] = _ANGLE_LISTS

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
    rounding: Annotated[Real, Field(ge=0, le=MAX_ROUNDING)] = 0.0
    scale: Annotated[RealOfAnySize, Field(gt=0)] = 1.0
    daughter: Daughter | None = None
    arcs_a: Arcs = ()
    arcs_b: Arcs = ()
    splits_a: Indices = ()
    splits_b: Indices = ()

    @model_validator(mode="before")
    @classmethod
    def _rename_steps(cls, values: Any) -> Any:
        return _with_step_keys_renamed(values) if isinstance(values, Mapping) else values

    @classmethod
    def of_arrays(cls, values: Mapping[str, Any]) -> Self:
        """Build a `LoopFile` from a mapping whose values may be numpy arrays.

        The arrays of vectors may be large, and pydantic checks one number at a time, which would be slow. So
        those arrays are not validated here, but only when the loop is built.
        """
        values = _with_step_keys_renamed(values)
        large_names = values.keys() & {*_FOURIER, *_SAMPLES, *_STEPS, *_POINTS}
        large_arrays = {name: values[name] for name in large_names}
        small_values = {
            name: np.asarray(value).tolist() for name, value in values.items() if name not in large_arrays
        }
        # Validate with an empty placeholder for each large array, and then put the arrays back.
        placeholders = dict.fromkeys(large_arrays, ())
        validated = cls.read(small_values | placeholders, name="")
        return validated.model_copy(update=large_arrays)

    def build(self) -> ConcreteLoop:
        """Build the loop that these keys describe.

        The physical length of a polygon is `scale` times the total length of a half's steps in the file. For
        a smooth loop it is `scale` times 2π.
        """
        keys = self.model_fields_set - {"rounding", "scale"}  # Those two may go with any kind of loop.
        angle_keys = {"tilt", *_ANGLE_LISTS}
        if "tilt" in keys and keys <= angle_keys:
            # This import is delayed because it loads numba.
            from cosmicloops.families.rotations.odd_halves import odd_harmonic_loop

            angles = self.model_dump(include=angle_keys)
            return self.with_settings(odd_harmonic_loop(**angles))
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
        """Build a polygon from the steps, and mark the steps that begin at a kink made by a split."""
        polygon = polygon_loop(self.steps_a, self.steps_b)
        halves = []
        for half, steps, splits in (
            (polygon._a, self.steps_a, self.splits_a),
            (polygon._b, self.steps_b, self.splits_b),
        ):
            lacks_splits = self.daughter and not splits  # Each half of a daughter has at least one split.
            if lacks_splits or len(half.tangents) != len(steps) or max(splits, default=0) >= len(steps):
                raise InputError("This loop's splits are missing, or do not fit its steps. Save it again.")
            is_split = np.isin(range(len(steps)), splits)
            halves.append(half._replace(splits=is_split))
        return replace(polygon, _a=halves[0], _b=halves[1])

    def _polygon_piece(self) -> PolygonPiece:
        """Build the piece of a straight-sided daughter.

        The piece keeps the total length of its steps, and is not rescaled to 2π. A cutoff then has the same
        meaning as it had before the daughter was saved.
        """
        polygon = self._polygon_with_splits()
        length = float(np.linalg.norm(self.steps_a, axis=1).sum())
        if length > math.tau * (1 + TOLERANCE):
            raise InputError(
                f"This daughter has length {length:.6g}, above the 2π of any first loop. Save it again."
            )
        # The polygon has been scaled to length 2π, so scale back the distances of its corners, the `knots`.
        a, b = (
            half._replace(knots=half.knots * (length / half.knots[-1])) for half in (polygon._a, polygon._b)
        )
        return PolygonPiece(a, b, length, rounding=max(polygon.rounding, self.rounding))


def _with_step_keys_renamed(values: Mapping[str, Any]) -> Mapping[str, Any]:
    """Rename the keys `a` and `b` to `steps_a` and `steps_b`, if each of their rows is a single vector.

    In a file, `a` and `b` normally hold Fourier vectors, with a pair of vectors in each row. A user may also
    use those names for a polygon's steps, because `polygon_loop` does.
    """
    try:
        halves = [np.array(values[name], float) for name in sorted(_FOURIER)]
    except (KeyError, TypeError, ValueError, OverflowError):
        return values  # The keys are absent, or do not hold arrays of numbers.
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
    if 0 < length_a <= math.tau * (1 + _ARC_CLOSURE_TOLERANCE) and length_b > 0:
        # A file does not say whether the piece is symmetric under r → −r. It is safe to assume that it is
        # not, as a search then finds both crossings of each symmetric pair for itself.
        piece = SmoothPiece(loop, a, b, length_a, symmetric=False)
        total_a, total_b = piece.displacements(length_a, length_b)
        gap = np.linalg.norm(total_a + total_b) + abs(length_a - length_b)
        if gap <= _ARC_CLOSURE_TOLERANCE + _ARC_GAP_PER_ROUNDING * loop.rounding:
            return piece
    raise InputError("This daughter's arcs do not make a closed loop. Save it again, with every digit.")


def _daughter(piece: Piece, facts: Daughter, scale: float) -> Fragment:
    """Build a daughter from its piece and the details of its birth.

    The verdict is not stored in a file, where it could not be trusted, but is proved again here.
    """
    # This import is delayed because it loads numba.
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

    The steps of a polygon that is not a daughter are in the user's unit of length. All other lengths,
    including the steps of a daughter, are in units of σ.
    """
    piece = piece_of(loop)
    scale = loop.scale
    keys: dict[str, Any] = {}
    # A `Fragment` with no kinks is the unsplit first loop of its cascade, and is saved as an ordinary loop.
    daughter = loop if isinstance(loop, Fragment) and loop.kinks > 0 else None
    if isinstance(piece, SmoothPiece):
        keys |= {name: getattr(piece.loop, name).tolist() for name in ("a", "b", "drift")}
        kink_keys = {"arcs_a": np.array(piece.a).tolist(), "arcs_b": np.array(piece.b).tolist()}
    else:
        unit = 1.0
        if daughter is None:  # The steps carry the scale, so the file needs no key for it.
            unit = scale
            scale = 1.0
        a, b = (half_without_empty_steps(half.steps, half.splits) for half in (piece.a, piece.b))
        keys |= {"steps_a": (unit * a.steps).tolist(), "steps_b": (unit * b.steps).tolist()}
        kink_keys = {
            "splits_a": np.flatnonzero(a.splits).tolist(),
            "splits_b": np.flatnonzero(b.splits).tolist(),
        }
    if piece.kinks:
        keys |= kink_keys
    if daughter is not None:
        x, y, z = daughter.position(sigma=0, t=daughter.birth).tolist()
        facts = {"birth": daughter.birth, "generation": daughter.generation, "cutoff": daughter.cutoff}
        keys["daughter"] = facts | {"x": x, "y": y, "z": z}
    if piece.rounding:
        keys["rounding"] = piece.rounding
    if scale != 1:
        keys["scale"] = scale
    return keys
