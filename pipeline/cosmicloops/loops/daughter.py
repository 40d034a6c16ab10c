"""A loop of a cascade."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from cosmicloops.loops.interface import AnyLoop
from cosmicloops.loops.piece import Piece, PolygonPiece
from cosmicloops.loops.polygon import Polygon, polygon_like
from cosmicloops.loops.reshaping import fine_segments, inscribed_steps, smoothed_steps
from cosmicloops.loops.smooth import Loop, trusted_loop
from cosmicloops.loops.verdict import Verdict

# A daughter of up to this generation can be pickled by plain recursion through its parents.
_SHALLOW_GENERATIONS = 30


@dataclass(frozen=True, eq=False)
class Fragment(AnyLoop):
    """A daughter: one of the loops of a cascade, which `fragment` makes.

    Every function for one loop takes a daughter. It keeps the frame, the clock and the units of the first
    loop, so its σ runs from 0 to its own `length`, which is less than 2π. See `AnyLoop` for the attributes
    and methods that every kind of loop has.

    Attributes
    ----------
    kinks : int
        The number of kinks that splits and joins have made, in both halves together.
    verdict : Verdict
        Whether it crosses itself, if it is left alone. A final daughter is stable or undecided.
    parent : Fragment or None
        The loop that it was split from, or the longer of the two that joined to make it.
    cutoff : float
        The cutoff at which it has that verdict, in units of σ.

    Examples
    --------
    >>> loop = cl.odd_harmonic_loop(theta_a=[1], phi_a=[3], tilt=1, theta_b=[2], phi_b=[2])
    >>> longest = cl.fragment(loop).daughters[0]
    >>> round(longest.length, 3), longest.kinks, longest.generation
    (3.084, 6, 2)
    """

    length: float
    kinks: int
    generation: int
    birth: float
    verdict: Verdict
    parent: "Fragment | None" = field(repr=False)
    _piece: Piece = field(repr=False)
    # `_start` says where σ = 0 is at birth. It is a σ of the parent, or a point in space, or another loop
    # whose σ = 0 is at the same place.
    _start: float | np.ndarray | AnyLoop = field(repr=False)
    cutoff: float = field(repr=False)
    scale: float = field(default=1.0, repr=False)
    _other_parent: "Fragment | None" = field(default=None, repr=False)

    @property
    def parents(self) -> "tuple[Fragment, ...]":
        """The one loop that it was split from, or the two that joined to make it, with the longer first."""
        return tuple(each for each in (self.parent, self._other_parent) if each)

    @property
    def segments(self) -> int:
        """The number of straight segments in both halves together. It is 0 if the halves are curved."""
        return sum(self._piece.segments)

    @property
    def drift(self) -> np.ndarray:
        """The mean of a′, which is the opposite of the velocity, as a 3-vector in units of c."""
        return -self.velocity

    @property
    def rounding(self) -> float:
        """An estimate of the greatest error of the first loop's unit tangents."""
        return self._piece.rounding

    def to_polygon(self, segments: int) -> Polygon:
        steps, splits = inscribed_steps(self._piece, segments)
        return polygon_like(self, steps, splits)

    def _boosted(self, velocity: np.ndarray) -> Loop | Polygon:
        return self._as_first_loop()._boosted(velocity)

    def _rotated(self, matrix: np.ndarray) -> Self:
        return replace(
            self._without_parents(), _piece=self._piece.rotated(matrix), _start=matrix @ self._origin
        )

    def _smoothed(self, width: float) -> Loop | Polygon:
        if self._piece.unbroken:
            return self._as_first_loop()._smoothed(width)
        return polygon_like(self, smoothed_steps(self._piece, width))

    def _without_parents(self) -> Self:
        return replace(self, parent=None, _other_parent=None, _start=self._origin)

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle, which for a late generation lists the ancestors first, oldest first.

        Pickle then meets each parent before its children. Otherwise it would recurse through the whole line
        of ancestors, and a long line would overflow Python's stack.
        """
        forebears: dict[Fragment, None] = {}  # an ordered set
        waiting = list(self.parents)
        while waiting and self.generation > _SHALLOW_GENERATIONS:
            loop = waiting.pop()
            if loop not in forebears:
                forebears[loop] = None
                waiting += loop.parents
        oldest_first = sorted(forebears, key=lambda loop: loop.generation)
        return {"forebears": oldest_first, **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update((name, value) for name, value in state.items() if name != "forebears")

    def _as_first_loop(self) -> Loop | Polygon:
        """Return the same string as a `Loop` or a `Polygon`, rescaled to length 2π.

        The result is exact, except that a curved daughter with kinks is replaced by a fine polygon.
        """
        piece = self._piece
        if isinstance(piece, PolygonPiece):
            return polygon_like(self, (piece.a.steps, piece.b.steps), (piece.a.splits, piece.b.splits))
        loop = piece.unbroken
        if loop:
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
        """The point in space at which σ = 0 lies at birth."""
        if isinstance(self._start, AnyLoop):
            return self._start._origin
        if self.parent and np.ndim(self._start) == 0:
            return self.parent.position(self._start, self.birth)
        return np.array(self._start)


# This is the return type of a function that may give any kind of loop. Unlike `AnyLoop`, it lets a type
# checker tell the kinds apart.
OneOfTheKinds = Loop | Polygon | Fragment
