"""A loop of a cascade."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from cosmicloops.loops.closed_string_geometry import Piece, PolygonPiece
from cosmicloops.loops.interface import AnyLoop
from cosmicloops.loops.polygon import Polygon, polygon_like
from cosmicloops.loops.reshape_halves import fine_segments, inscribed_steps, smoothed_steps
from cosmicloops.loops.smooth import Loop, trusted_loop
from cosmicloops.loops.verdict import Verdict


@dataclass(frozen=True, eq=False)
class Fragment(AnyLoop):
    """A loop of a cascade, from the time `birth` on. Its σ runs over [0, length).

    `length` is its energy over the tension, in the first loop's σ. `verdict` is INTERSECTING for one
    that split. `kinks` counts those that splits have made, in both halves. It is a loop like any other,
    to the functions for one loop, and keeps its length and the first loop's clock.
    """

    length: float
    kinks: int
    generation: int
    birth: float
    verdict: Verdict
    parent: "Fragment | None" = field(repr=False)
    _piece: Piece = field(repr=False)
    # Where its σ = 0 is at birth: a σ of its parent, or with no parent a point.
    _start: float | np.ndarray = field(repr=False)
    cutoff: float = field(repr=False)  # at which it has its verdict
    scale: float = field(default=1.0, repr=False)

    @property
    def segments(self) -> int:
        """The straight segments of both halves; 0 if they are curved."""
        return sum(self._piece.segments)

    @property
    def drift(self) -> np.ndarray:
        """The mean of a′, which is the opposite of the velocity."""
        return -self.velocity

    @property
    def rounding(self) -> float:
        """The error of the first loop's tangents."""
        return self._piece.rounding

    def to_polygon(self, segments: int) -> Polygon:
        return polygon_like(self, *inscribed_steps(self._piece, segments))

    def _boosted(self, velocity: np.ndarray) -> Loop | Polygon:
        return self._as_first_loop()._boosted(velocity)

    def _rotated(self, matrix: np.ndarray) -> Self:
        return replace(self, parent=None, _piece=self._piece.rotated(matrix), _start=matrix @ self._origin)

    def _smoothed(self, width: float) -> Loop | Polygon:
        if self._piece.unbroken:
            return self._as_first_loop()._smoothed(width)
        return polygon_like(self, smoothed_steps(self._piece, width))

    def _as_first_loop(self) -> Loop | Polygon:
        """The same string with length 2π. Only a curved loop with kinks has no exact form as one."""
        piece = self._piece
        if isinstance(piece, PolygonPiece):
            return polygon_like(self, (piece.a.steps, piece.b.steps), (piece.a.splits, piece.b.splits))
        if loop := piece.unbroken:
            return trusted_loop(loop.a, loop.b, loop.drift, loop.rounding, scale=self.scale)
        return self.to_polygon(fine_segments(self._piece))

    @property
    def _usual_cutoff(self) -> float:
        return self.cutoff

    def _description(self) -> tuple[str, dict[str, Any]]:
        facts: dict[str, Any] = {"kind": "daughter"}
        if self.segments:
            facts["segments"] = list(self._piece.segments)
            source = "with {}/{} segments".format(*self._piece.segments)
        else:
            facts["harmonics"] = list(self._piece.harmonics)
            source = "from a {}/{} loop".format(*self._piece.harmonics)
        facts |= {"kinks": self.kinks, "generation": self.generation, "birth": self.birth}
        return f"Daughter of length {self.length:.6g} and {self.kinks} kinks, {source}", facts

    @cached_property
    def _origin(self) -> np.ndarray:  # type: ignore[override]
        return self.parent.position(self._start, self.birth) if self.parent else np.array(self._start)


# What a function returns if it may give any kind, so that a type checker can tell the kinds apart.
OneOfTheKinds = Loop | Polygon | Fragment
