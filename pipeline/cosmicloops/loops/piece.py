"""A closed piece of string, smooth or straight-sided, as the searches and the cascade see it.

Every loop has one, and the two kinds of piece have the same methods. A piece's σ runs over [0, length), and
its own clock starts with u = v = 0 at σ = 0. It does not know where or when it was born.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.loops.arcs import (
    UNBROKEN,
    Arc,
    Arcs,
    as_table,
    beginnings,
    cut,
    displacement,
    in_first_loop,
)
from cosmicloops.loops.batch import as_batch
from cosmicloops.loops.fourier import FourierLoop, is_odd
from cosmicloops.loops.polygon_half import Half

Spans = Sequence[tuple[float, float]]  # the start and the length of each

NO_SERIES = np.empty((0, 2, 3))
_ODD = 1e-12  # A polygon is odd if its steps are opposite to this share of its length, in all.

Kind = TypeVar("Kind")


class Stretch(NamedTuple, Generic[Kind]):
    """A part of a piece, with the start and the length of its span in u, and of its span in v."""

    piece: Kind
    a: tuple[float, float]
    b: tuple[float, float]


class ArcHalf(NamedTuple):
    """A half of either kind. On each arc, its tangent is a Fourier series plus a steady vector."""

    series: np.ndarray  # for the harmonics 1 + step·term
    step: int
    arcs: np.ndarray  # rows of the phase at the start, and the length
    steady: np.ndarray


class Jumps(NamedTuple):
    """The places along one half at which its tangent may jump, with the tangent before each and after it."""

    places: np.ndarray
    before: np.ndarray
    after: np.ndarray
    is_split: np.ndarray  # whether a split or a join has made it


@dataclass(frozen=True, eq=False)
class SmoothPiece:
    """Arcs of the two halves of a smooth first loop."""

    loop: FourierLoop
    a: Arcs
    b: Arcs
    length: float
    symmetric: bool  # it is its own mirror image, and a root stands for both of a pair
    original: "SmoothPiece | None" = field(default=None, repr=False)  # if it was made as an image of that

    @cached_property
    def arc_tables(self) -> tuple[np.ndarray, np.ndarray]:
        """For each half, a row with the start and the length of each arc."""
        if not self.kinks:
            return np.array([[0.0, math.tau]]), np.array([[0.0, math.tau]])
        return as_table(self.a), as_table(self.b)

    @property
    def kinks(self) -> int:
        """The number that splits have made, in both halves."""
        return 0 if self.a == UNBROKEN else len(self.a) + len(self.b)

    @property
    def harmonics(self) -> tuple[int, int]:
        """The highest of each half of the first loop."""
        return len(self.loop.a), len(self.loop.b)

    @property
    def segments(self) -> tuple[int, int]:
        """The number of straight segments in each half."""
        return 0, 0

    @property
    def unbroken(self) -> FourierLoop | None:
        """The smooth loop that this is, if it has no kink."""
        return None if self.kinks else self.loop

    @property
    def rounding(self) -> float:
        return self.loop.rounding

    @cached_property
    def velocity(self) -> np.ndarray:
        if self.symmetric or not self.kinks:
            return -self.loop.drift
        if self.original:
            return -self.original.velocity
        from cosmicloops.loops.series import periodic_gain  # Reading a store must load no compiler.

        batch = as_batch(self.loop)
        gain = periodic_gain(batch.series[0], batch.step, *self.arc_tables)
        return gain / (2 * self.length) - self.loop.drift

    def as_arcs(self) -> tuple[ArcHalf, ArcHalf]:
        series, drift, step = as_batch(self.loop)
        a, b = self.arc_tables
        return (
            ArcHalf(series[0, 0], step, a, drift.repeat(len(a), axis=0)),
            ArcHalf(series[0, 1], step, b, -drift.repeat(len(b), axis=0)),
        )

    def cut(self, spans: Spans, age: float, *, symmetric: bool) -> "SmoothPiece":
        """The loop that these spans of σ make, if they are joined at this age."""
        a = cut(self.a, self.length, [(start - age, length) for start, length in spans])
        b = cut(self.b, self.length, [(start + age, length) for start, length in spans])
        return SmoothPiece(self.loop, a, b, sum(length for _, length in spans), symmetric)

    def joined(self, stretches: Sequence["Stretch[SmoothPiece]"], *, symmetric: bool) -> "SmoothPiece":
        """The loop that these stretches make, laid end to end. All come from the same first loop as this."""
        a = sum((cut(each.piece.a, each.piece.length, [each.a]) for each in stretches), ())
        b = sum((cut(each.piece.b, each.piece.length, [each.b]) for each in stretches), ())
        return SmoothPiece(self.loop, a, b, _length_of(stretches), symmetric)

    def is_own_mirror(self) -> bool:
        return self.symmetric

    def mirrored(self) -> "SmoothPiece":
        """Its image through a point, if the first loop is odd."""
        a, b = (
            tuple(Arc((start + math.pi) % math.tau, length) for start, length in arcs)
            for arcs in (self.a, self.b)
        )
        return SmoothPiece(self.loop, a, b, self.length, self.symmetric, self)

    def rotated(self, matrix: np.ndarray) -> "SmoothPiece":
        a, b, drift = (vectors @ matrix.T for vectors in (self.loop.a, self.loop.b, self.loop.drift))
        return replace(self, loop=FourierLoop(a, b, drift, self.rounding), original=None)

    def displacements(self, u: ArrayLike, v: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """a(u) − a(0) and b(v) − b(0)."""
        loop = self.loop
        a, b = ((Arc(0.0, math.tau),) if arcs == UNBROKEN else arcs for arcs in (self.a, self.b))
        return (
            displacement(loop.a, loop.drift, a, np.asarray(u)),
            displacement(loop.b, -loop.drift, b, np.asarray(v)),
        )

    def tangents(self, u: ArrayLike, v: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """a′(u) and b′(v)."""
        return self.loop.a_prime(in_first_loop(self.a, u)), self.loop.b_prime(in_first_loop(self.b, v))

    def kink_places(self) -> tuple[np.ndarray, ...]:
        """The u and the v of the kinks that splits have made."""
        return tuple(beginnings(arcs)[: -1 if self.kinks else 0] for arcs in (self.a, self.b))

    def jumps(self) -> list[Jumps]:
        """Return those of a, and those of b."""
        found = []
        primes = self.loop.a_prime, self.loop.b_prime
        for prime, table, places in zip(primes, self.arc_tables, self.kink_places(), strict=True):
            starts, spans = table[: len(places)].T
            found.append(
                Jumps(places, prime(np.roll(starts + spans, 1)), prime(starts), np.ones(len(places), bool))
            )
        return found

    def corners(self) -> tuple[np.ndarray, ...]:
        """The u and the v of every jump in a tangent, with 0 and the length."""
        return tuple(np.union1d(places, [0, self.length]) for places in self.kink_places())


@dataclass(frozen=True, eq=False)
class PolygonPiece:
    """Two halves of straight segments."""

    a: Half
    b: Half
    length: float
    rounding: float
    symmetric: bool = False  # any mirror images are found one by one
    original: "PolygonPiece | None" = field(default=None, repr=False)

    @cached_property
    def kinks(self) -> int:
        return int(np.count_nonzero(self.a.splits) + np.count_nonzero(self.b.splits))

    @property
    def harmonics(self) -> tuple[int, int]:
        return 0, 0

    @property
    def segments(self) -> tuple[int, int]:
        return len(self.a.tangents), len(self.b.tangents)

    @property
    def unbroken(self) -> None:
        return None

    @cached_property
    def velocity(self) -> np.ndarray:
        return (self.b.lengths @ self.b.tangents - self.a.lengths @ self.a.tangents) / (2 * self.length)

    def as_arcs(self) -> tuple[ArcHalf, ArcHalf]:
        a, b = (
            ArcHalf(NO_SERIES, 1, np.column_stack([half.knots[:-1], half.lengths]), np.array(half.tangents))
            for half in (self.a, self.b)
        )
        return a, b

    def cut(self, spans: Spans, age: float, *, symmetric: bool) -> "PolygonPiece":
        stretches = [Stretch(self, (start - age, length), (start + age, length)) for start, length in spans]
        return self.joined(stretches, symmetric=symmetric)

    def joined(self, stretches: Sequence["Stretch[PolygonPiece]"], *, symmetric: bool) -> "PolygonPiece":
        from cosmicloops.loops.polygon_half import end_to_end  # Reading a store must load no compiler.

        a = end_to_end((each.piece.a, *each.a) for each in stretches)
        b = end_to_end((each.piece.b, *each.b) for each in stretches)
        return PolygonPiece(a, b, _length_of(stretches), self.rounding)

    def is_own_mirror(self) -> bool:
        """Whether the second half of each half's steps are the opposites of the first."""
        return all(
            len(steps) % 2 == 0 and np.abs(sum(np.split(steps, 2))).sum() < _ODD * self.length
            for steps in (self.a.steps, self.b.steps)
        )

    def mirrored(self) -> "PolygonPiece":
        return replace(self.rotated(-np.eye(3)), original=self)

    def rotated(self, matrix: np.ndarray) -> "PolygonPiece":
        a, b = (half._replace(tangents=half.tangents @ matrix.T) for half in (self.a, self.b))
        return replace(self, a=a, b=b, original=None)

    def displacements(self, u: ArrayLike, v: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        return self.a.displacement(u), self.b.displacement(v)

    def tangents(self, u: ArrayLike, v: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        return self.a.tangent(u), self.b.tangent(v)

    def kink_places(self) -> tuple[np.ndarray, ...]:
        return tuple(half.knots[:-1][half.splits] for half in (self.a, self.b))

    def jumps(self) -> list[Jumps]:
        return [
            Jumps(half.knots[:-1], np.roll(half.tangents, 1, axis=0), half.tangents, half.splits)
            for half in (self.a, self.b)
        ]

    def corners(self) -> tuple[np.ndarray, ...]:
        return self.a.knots, self.b.knots


Piece = SmoothPiece | PolygonPiece


def smooth_piece(loop: FourierLoop) -> SmoothPiece:
    return SmoothPiece(loop, UNBROKEN, UNBROKEN, math.tau, is_odd(loop))


def _length_of(stretches: Sequence[Stretch[Any]]) -> float:
    return sum(each.a[1] + each.b[1] for each in stretches) / 2
