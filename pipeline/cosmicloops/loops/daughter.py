"""A loop of a cascade."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.loops.pieces import Piece, SmoothPiece, velocity_of
from cosmicloops.loops.verdict import Verdict


@dataclass(frozen=True, eq=False)
class Fragment:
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

    @property
    def segments(self) -> int:
        """The straight segments of both halves; 0 if they are curved."""
        piece = self._piece
        return 0 if isinstance(piece, SmoothPiece) else len(piece.a.tangents) + len(piece.b.tangents)

    @property
    def velocity(self) -> np.ndarray:
        """Of its centre of mass, in the frame in which the first loop is given."""
        return self._velocity.copy()

    def position(self, sigma: ArrayLike, t: ArrayLike) -> np.ndarray:
        """r(σ, t), with t on the first loop's clock."""
        sigma, age = np.asarray(sigma, dtype=float), np.asarray(t, dtype=float) - self.birth
        a, b = self._piece.displacements(sigma - age, sigma + age)
        return self._origin + (a + b) / 2

    def a_prime(self, u: ArrayLike) -> np.ndarray:
        """a′(u), a unit vector for each u = σ − (t − birth)."""
        return self._piece.tangents(u, 0.0)[0]

    def b_prime(self, v: ArrayLike) -> np.ndarray:
        """b′(v), a unit vector for each v = σ + (t − birth)."""
        return self._piece.tangents(0.0, v)[1]

    @cached_property
    def _velocity(self) -> np.ndarray:
        return velocity_of(self._piece)

    @cached_property
    def _origin(self) -> np.ndarray:
        return self.parent.position(self._start, self.birth) if self.parent else np.array(self._start)
