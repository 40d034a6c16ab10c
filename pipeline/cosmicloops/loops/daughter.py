"""`Fragment`, the class of the daughter loops that are made when a loop splits or two loops join.

The *first loop* is the original loop from which all the daughters of a cascade descend.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from cosmicloops.loops.interface import AnyLoop
from cosmicloops.loops.piece import Piece, PolygonPiece
from cosmicloops.loops.polygon import Polygon, polygon_like
from cosmicloops.loops.reshaping import fine_segment_count, inscribed_steps, smoothed_steps
from cosmicloops.loops.smooth import Loop, trusted_loop
from cosmicloops.loops.verdict import Verdict

# Up to this generation, pickle can recurse through the ancestors of a daughter without overflowing the stack.
_SHALLOW_GENERATIONS = 30


@dataclass(frozen=True, eq=False)
class Fragment(AnyLoop):
    """A daughter: one of the loops of a cascade, which `fragment` makes.

    Every function that takes a single loop also accepts a daughter. A daughter keeps the reference frame, the
    time coordinate and the units of the first loop, from which it descends. Its σ therefore runs from 0 to
    its own `length`, which is less than 2π. See `AnyLoop` for the attributes and methods that every kind of
    loop has.

    The root of a cascade is a `Fragment` too. It is the whole first loop, so it has the full length, no
    parent and no kinks from splits.

    Attributes
    ----------
    kinks : int
        The number of kinks that splits and joins have made, summed over the two halves a and b.
    verdict : Verdict
        Whether the daughter would cross itself if it met no other loop. A final daughter is stable or
        undecided.
    parent : Fragment or None
        The loop from which the daughter split, or the longer of the two loops that joined to make it.
    cutoff : float
        The cutoff at which `verdict` was found, in units of σ.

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
    # `_start` locates the daughter's point σ = 0 at its birth, in one of three ways: as a value of the
    # parent's σ, as a position in space, or as another loop whose own σ = 0 is at the same position.
    _start: float | np.ndarray | AnyLoop = field(repr=False)
    cutoff: float = field(repr=False)
    scale: float = field(default=1.0, repr=False)
    _other_parent: "Fragment | None" = field(default=None, repr=False)  # the shorter loop of a join

    @property
    def parents(self) -> "tuple[Fragment, ...]":
        """The loop from which this daughter split, or the two loops that joined to make it, longer first."""
        return tuple(parent for parent in (self.parent, self._other_parent) if parent)

    @property
    def segments(self) -> int:
        """The total number of straight segments in the halves a and b, or 0 if the halves are curved."""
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
        if self._piece.uncut_loop:
            return self._as_first_loop()._smoothed(width)
        return polygon_like(self, smoothed_steps(self._piece, width))

    def _without_parents(self) -> Self:
        return replace(self, parent=None, _other_parent=None, _start=self._origin)

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle, which begins with the key "forebears".

        Beyond `_SHALLOW_GENERATIONS`, that key lists all the ancestors, oldest first, so that pickle stores
        each parent before its children. Otherwise pickle would recurse through the whole line of ancestors,
        and a long line would overflow Python's stack. The list is dropped when the state is loaded.
        """
        ancestors: dict[Fragment, None] = {}  # an ordered set
        to_visit = list(self.parents) if self.generation > _SHALLOW_GENERATIONS else []
        while to_visit:
            loop = to_visit.pop()
            if loop not in ancestors:
                ancestors[loop] = None
                to_visit += loop.parents
        oldest_first = sorted(ancestors, key=lambda loop: loop.generation)
        return {"forebears": oldest_first, **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update((name, value) for name, value in state.items() if name != "forebears")

    def _as_first_loop(self) -> Loop | Polygon:
        """Return the same string as a `Loop` or a `Polygon`, rescaled to length 2π.

        The result is exact, except that a curved daughter with kinks is replaced by a fine polygon.
        """
        piece = self._piece
        if isinstance(piece, PolygonPiece):
            steps = piece.a.steps, piece.b.steps
            splits = piece.a.splits, piece.b.splits
            return polygon_like(self, steps, splits)
        loop = piece.uncut_loop  # This is None if the daughter has kinks.
        if loop:
            return trusted_loop(loop.a, loop.b, loop.drift, loop.rounding, scale=self.scale)
        return self.to_polygon(fine_segment_count(self._piece))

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
        if self.parent and np.ndim(self._start) == 0:  # `_start` is a value of the parent's σ.
            return self.parent.position(self._start, self.birth)
        return np.array(self._start)


# This is the return type of a function that may give any kind of loop. Unlike `AnyLoop`, it lets a type
# checker tell the kinds apart.
ConcreteLoop = Loop | Polygon | Fragment
