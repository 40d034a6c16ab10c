"""A closed piece of string, smooth or straight-sided, as the searches and the cascade see it.

Every loop has one piece. A piece's σ runs over [0, length), and its own clock starts with u = v = 0 at σ = 0.
It does not know where or when it was born. The two kinds of piece have the same methods, which are documented
on `SmoothPiece`.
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
# A polygon is odd if its steps cancel in pairs, with a total error under this share of its length.
_ODD_TOLERANCE = 1e-12

Kind = TypeVar("Kind")


class Stretch(NamedTuple, Generic[Kind]):
    """A part of a piece, with the start and the length of its span in u, and of its span in v."""

    piece: Kind
    a: tuple[float, float]
    b: tuple[float, float]


class ArcHalf(NamedTuple):
    """A smooth or straight-sided half, as arcs. On each, the tangent is a Fourier series plus a constant."""

    series: np.ndarray  # the Fourier vectors of the harmonics 1 + step·term
    step: int
    arcs: np.ndarray  # a row (starting phase, length) for each arc
    steady: np.ndarray  # the constant vector of each arc


class Jumps(NamedTuple):
    """The places along one half at which its tangent may jump, with the tangent before each and after it."""

    places: np.ndarray
    before: np.ndarray
    after: np.ndarray
    is_split: np.ndarray  # whether a split or a join made each jump


@dataclass(frozen=True, eq=False)
class SmoothPiece:
    """A piece whose halves are arcs of the two halves of a smooth first loop.

    A `symmetric` piece is its own mirror image. Its crossings then come in pairs, and one root of a search
    stands for both. If the piece was made as the mirror image of another, `original` is that other piece.
    """

    loop: FourierLoop
    a: Arcs
    b: Arcs
    length: float
    symmetric: bool
    original: "SmoothPiece | None" = field(default=None, repr=False)

    @cached_property
    def arc_tables(self) -> tuple[np.ndarray, np.ndarray]:
        """The arcs of a and of b, each as an array with a row (start, length) for each arc."""
        if not self.kinks:
            return np.array([[0.0, math.tau]]), np.array([[0.0, math.tau]])
        return as_table(self.a), as_table(self.b)

    @property
    def kinks(self) -> int:
        """The number of kinks that splits have made, in both halves together."""
        return 0 if self.a == UNBROKEN else len(self.a) + len(self.b)

    @property
    def harmonics(self) -> tuple[int, int]:
        """The highest harmonic of each half of the first loop."""
        return len(self.loop.a), len(self.loop.b)

    @property
    def segments(self) -> tuple[int, int]:
        """The number of straight segments in each half."""
        return 0, 0

    @property
    def unbroken(self) -> FourierLoop | None:
        """The first loop if this piece is the whole of it, with no kink, and otherwise None."""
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
        """Return both halves in the form that is common to the two kinds of piece."""
        series, drift, step = as_batch(self.loop)
        a, b = self.arc_tables
        return (
            ArcHalf(series[0, 0], step, a, drift.repeat(len(a), axis=0)),
            ArcHalf(series[0, 1], step, b, -drift.repeat(len(b), axis=0)),
        )

    def cut(self, spans: Spans, age: float, *, symmetric: bool) -> "SmoothPiece":
        """Return the piece that these spans of σ make, if they are cut out and joined at this age."""
        a = cut(self.a, self.length, [(start - age, length) for start, length in spans])
        b = cut(self.b, self.length, [(start + age, length) for start, length in spans])
        return SmoothPiece(self.loop, a, b, sum(length for _, length in spans), symmetric)

    def joined(self, stretches: Sequence["Stretch[SmoothPiece]"], *, symmetric: bool) -> "SmoothPiece":
        """Return the piece that these stretches make when they are laid end to end.

        They must all come from the same first loop as this piece.
        """
        a: Arcs = ()
        b: Arcs = ()
        for each in stretches:
            a += cut(each.piece.a, each.piece.length, [each.a])
            b += cut(each.piece.b, each.piece.length, [each.b])
        return SmoothPiece(self.loop, a, b, _length_of(stretches), symmetric)

    def is_own_mirror(self) -> bool:
        return self.symmetric

    def mirrored(self) -> "SmoothPiece":
        """Return the mirror image, in which every point r has moved to −r. The first loop must be odd."""
        a = _shifted_by_pi(self.a)
        b = _shifted_by_pi(self.b)
        return SmoothPiece(self.loop, a, b, self.length, self.symmetric, original=self)

    def rotated(self, matrix: np.ndarray) -> "SmoothPiece":
        a, b, drift = (vectors @ matrix.T for vectors in (self.loop.a, self.loop.b, self.loop.drift))
        return replace(self, loop=FourierLoop(a, b, drift, self.rounding), original=None)

    def displacements(self, u: ArrayLike, v: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return a(u) − a(0) and b(v) − b(0)."""
        loop = self.loop
        one_period = (Arc(0.0, math.tau),)
        a = one_period if self.a == UNBROKEN else self.a
        b = one_period if self.b == UNBROKEN else self.b
        return (
            displacement(loop.a, loop.drift, a, np.asarray(u)),
            displacement(loop.b, -loop.drift, b, np.asarray(v)),
        )

    def tangents(self, u: ArrayLike, v: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return a′(u) and b′(v)."""
        a_prime = self.loop.a_prime(in_first_loop(self.a, u))
        b_prime = self.loop.b_prime(in_first_loop(self.b, v))
        return a_prime, b_prime

    def kink_places(self) -> tuple[np.ndarray, ...]:
        """Return the values of u, and the values of v, at which splits have made kinks."""
        if not self.kinks:
            return np.empty(0), np.empty(0)
        return beginnings(self.a)[:-1], beginnings(self.b)[:-1]

    def jumps(self) -> list[Jumps]:
        """Return the jumps of a′, and the jumps of b′."""
        found = []
        primes = self.loop.a_prime, self.loop.b_prime
        for prime, table, places in zip(primes, self.arc_tables, self.kink_places(), strict=True):
            starts, spans = table[: len(places)].T
            before = prime(np.roll(starts + spans, 1))  # the tangent at the end of the previous arc
            after = prime(starts)
            found.append(Jumps(places, before, after, is_split=np.ones(len(places), bool)))
        return found

    def corners(self) -> tuple[np.ndarray, ...]:
        """Return the values of u, and of v, at which the tangent jumps, together with 0 and the length."""
        return tuple(np.union1d(places, [0, self.length]) for places in self.kink_places())


@dataclass(frozen=True, eq=False)
class PolygonPiece:
    """A piece whose halves are made of straight segments.

    It is never marked as `symmetric`, so the searches find any mirror images one by one.
    """

    a: Half
    b: Half
    length: float
    rounding: float
    symmetric: bool = False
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
        gain_a = self.a.lengths @ self.a.tangents
        gain_b = self.b.lengths @ self.b.tangents
        return (gain_b - gain_a) / (2 * self.length)

    def as_arcs(self) -> tuple[ArcHalf, ArcHalf]:
        halves = []
        for half in (self.a, self.b):
            arcs = np.column_stack([half.knots[:-1], half.lengths])
            halves.append(ArcHalf(NO_SERIES, step=1, arcs=arcs, steady=np.array(half.tangents)))
        return halves[0], halves[1]

    def cut(self, spans: Spans, age: float, *, symmetric: bool) -> "PolygonPiece":
        stretches = [Stretch(self, (start - age, length), (start + age, length)) for start, length in spans]
        return self.joined(stretches, symmetric=symmetric)

    def joined(self, stretches: Sequence["Stretch[PolygonPiece]"], *, symmetric: bool) -> "PolygonPiece":
        from cosmicloops.loops.spans import end_to_end  # Reading a store must load no compiler.

        a = end_to_end((each.piece.a, *each.a) for each in stretches)
        b = end_to_end((each.piece.b, *each.b) for each in stretches)
        return PolygonPiece(a, b, _length_of(stretches), self.rounding)

    def is_own_mirror(self) -> bool:
        """Return whether the piece is its own mirror image, which is so if both halves are odd."""
        return _is_odd_half(self.a, self.length) and _is_odd_half(self.b, self.length)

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
        found = []
        for half in (self.a, self.b):
            before = np.roll(half.tangents, 1, axis=0)
            found.append(Jumps(half.knots[:-1], before, after=half.tangents, is_split=half.splits))
        return found

    def corners(self) -> tuple[np.ndarray, ...]:
        return self.a.knots, self.b.knots


Piece = SmoothPiece | PolygonPiece


def smooth_piece(loop: FourierLoop) -> SmoothPiece:
    """Return the piece that is the whole of a smooth loop."""
    return SmoothPiece(loop, UNBROKEN, UNBROKEN, math.tau, symmetric=is_odd(loop))


def _shifted_by_pi(arcs: Arcs) -> Arcs:
    """Return the arcs that lie half a period further round the first loop."""
    return tuple(Arc((start + math.pi) % math.tau, length) for start, length in arcs)


def _is_odd_half(half: Half, length: float) -> bool:
    """Return whether the later half of the steps are the opposites of the earlier half."""
    steps = half.steps
    if len(steps) % 2:
        return False
    earlier, later = np.split(steps, 2)
    return bool(np.abs(earlier + later).sum() < _ODD_TOLERANCE * length)


def _length_of(stretches: Sequence[Stretch[Any]]) -> float:
    """Return the total length of these stretches. Each counts as the mean of its spans in u and in v."""
    return sum(length_a + length_b for _, (_, length_a), (_, length_b) in stretches) / 2
