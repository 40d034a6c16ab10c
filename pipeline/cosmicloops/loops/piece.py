"""The *piece* of a loop: the bare shape of its closed string, on which the searches and the cascade work.

Every loop holds one piece. A piece does not know where or when its loop was born. Its σ runs from 0 to
`length`, and its time is its *age*, which starts at 0. The string is the mean of two curves, the *halves*
a(u) and b(v), where u = σ − age and v = σ + age.

A `SmoothPiece` is made of arcs of a smooth *first loop*, which is the original loop of its cascade. A
`PolygonPiece` is made of straight segments. The two classes have the same methods, which are documented on
`SmoothPiece`.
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
    arc_boundaries,
    as_table,
    cut,
    displacement,
    to_first_loop,
)
from cosmicloops.loops.batch import as_batch
from cosmicloops.loops.fourier import FourierLoop, is_odd
from cosmicloops.loops.polygon_half import Half

# The columns of a table of arcs (see `arc_tables`): an arc's start in the first loop, and its length.
ARC_START = 0
ARC_LENGTH = 1
Spans = Sequence[tuple[float, float]]  # a pair (start, length) for each interval of σ

NO_SERIES = np.empty((0, 2, 3))  # the Fourier vectors (see `fourier.py`) of a series with no terms
# A polygon counts as odd, or symmetric under r → −r, if its steps cancel in pairs with a total error of less
# than this fraction of its length.
_ODD_TOLERANCE = 1e-12

Kind = TypeVar("Kind")  # `SmoothPiece` or `PolygonPiece`


class Stretch(NamedTuple, Generic[Kind]):
    """A part of a piece. `a` is the (start, length) of its interval of u, and `b` is the same for v."""

    piece: Kind
    a: tuple[float, float]
    b: tuple[float, float]


class ArcHalf(NamedTuple):
    """A half of either kind of piece, as a sequence of arcs.

    On each arc, the tangent is a Fourier series plus a constant vector. For a smooth piece the constant is
    the mean tangent of the first loop's half. For a polygon the series is empty, and each arc is a straight
    segment.
    """

    series: np.ndarray  # the Fourier vectors, in which term k is the harmonic 1 + step·k
    step: int  # 2 if only the odd harmonics are stored, and otherwise 1
    arcs: np.ndarray  # a row (starting phase, length) for each arc
    constant_terms: np.ndarray  # the constant vector of each arc, with the shape (arcs, 3)


class Jumps(NamedTuple):
    """The values of u or v at which the tangent of a half may jump, and the tangent on each side of them."""

    places: np.ndarray
    before: np.ndarray
    after: np.ndarray
    is_split: np.ndarray  # for each jump, whether it was made by a split or a join


@dataclass(frozen=True, eq=False)
class SmoothPiece:
    """A piece whose halves `a` and `b` are sequences of arcs of the halves of the smooth first loop `loop`.

    The *mirror image* of a piece has every point r moved to −r. A `symmetric` piece is its own mirror image,
    so its crossings come in *mirror pairs*, at r and at −r, and a search needs to find only one of each pair.
    If this piece was made by mirroring another piece, `original` is that other piece.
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
        if not self.kinks:  # Give one period in place of the infinite arc of `UNBROKEN`.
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
    def uncut_loop(self) -> FourierLoop | None:
        """The first loop, if this piece is that entire loop and has never been cut. Otherwise None."""
        return None if self.kinks else self.loop

    @property
    def rounding(self) -> float:
        return self.loop.rounding

    @cached_property
    def velocity(self) -> np.ndarray:
        """The velocity of the centre of mass, which is half of the mean of b′ − a′."""
        if self.symmetric or not self.kinks:  # The harmonics then average to zero, which leaves the drift.
            return -self.loop.drift
        if self.original:
            return -self.original.velocity
        # This import loads numba, so it is delayed to keep numba out of programs that only read a store.
        from cosmicloops.loops.series import periodic_chord_difference

        batch = as_batch(self.loop)
        chord_difference = periodic_chord_difference(batch.series[0], batch.step, *self.arc_tables)
        return chord_difference / (2 * self.length) - self.loop.drift

    def as_arcs(self) -> tuple[ArcHalf, ArcHalf]:
        """Return both halves in the form that is common to the two kinds of piece."""
        series, drift, step = as_batch(self.loop)
        series_a, series_b = series[0]  # The batch holds one loop.
        a, b = self.arc_tables
        return (
            ArcHalf(series_a, step, arcs=a, constant_terms=drift.repeat(len(a), axis=0)),
            ArcHalf(series_b, step, arcs=b, constant_terms=-drift.repeat(len(b), axis=0)),
        )

    def cut(self, spans: Spans, age: float, *, symmetric: bool) -> "SmoothPiece":
        """Cut these spans of σ out of the piece at this age, and join them into a new closed piece.

        `symmetric` says whether the caller knows the new piece to be its own mirror image.
        """
        # These calls are to the function `cut` of `arcs.py`, with each span converted to u and then to v.
        a = cut(self.a, self.length, [(start - age, length) for start, length in spans])
        b = cut(self.b, self.length, [(start + age, length) for start, length in spans])
        total_length = sum(length for _, length in spans)
        return SmoothPiece(self.loop, a, b, total_length, symmetric)

    def joined(self, stretches: Sequence["Stretch[SmoothPiece]"], *, symmetric: bool) -> "SmoothPiece":
        """Return the piece that these stretches make when they are laid end to end.

        The stretches must all come from the same first loop as this piece.
        """
        a: Arcs = ()
        b: Arcs = ()
        for stretch in stretches:
            a += cut(stretch.piece.a, stretch.piece.length, [stretch.a])
            b += cut(stretch.piece.b, stretch.piece.length, [stretch.b])
        return SmoothPiece(self.loop, a, b, _length_of(stretches), symmetric)

    def is_own_mirror(self) -> bool:
        return self.symmetric

    def mirrored(self) -> "SmoothPiece":
        """Return the mirror image, in which every point r has moved to −r.

        The first loop must have only odd harmonics, so that a′(u + π) = −a′(u), and likewise for b′.
        """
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
        a_prime = self.loop.a_prime(to_first_loop(self.a, u))
        b_prime = self.loop.b_prime(to_first_loop(self.b, v))
        return a_prime, b_prime

    def kink_places(self) -> tuple[np.ndarray, ...]:
        """Return the values of u, and the values of v, at which splits have made kinks."""
        if not self.kinks:
            return np.empty(0), np.empty(0)
        return arc_boundaries(self.a)[:-1], arc_boundaries(self.b)[:-1]

    def jumps(self) -> list[Jumps]:
        """Return the jumps of a′, and the jumps of b′."""
        by_half = []
        tangent_functions = self.loop.a_prime, self.loop.b_prime
        for tangent_at, table, places in zip(
            tangent_functions, self.arc_tables, self.kink_places(), strict=True
        ):
            starts, lengths = table[: len(places)].T  # An uncut half has one arc, but no jumps.
            before = tangent_at(np.roll(starts + lengths, 1))  # the tangent at the end of the previous arc
            after = tangent_at(starts)
            by_half.append(Jumps(places, before, after, is_split=np.ones(len(places), bool)))
        return by_half

    def corners(self) -> tuple[np.ndarray, ...]:
        """Return the values of u at which a′ jumps, and those of v for b′. Both include 0 and `length`."""
        return tuple(np.union1d(places, [0, self.length]) for places in self.kink_places())


@dataclass(frozen=True, eq=False)
class PolygonPiece:
    """A piece whose halves are made of straight segments.

    A polygon piece is never marked as `symmetric`, even if `is_own_mirror` finds that it is its own mirror
    image. The searches therefore find both crossings of a mirror pair (see `SmoothPiece`) separately.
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
    def uncut_loop(self) -> None:
        return None

    @cached_property
    def velocity(self) -> np.ndarray:
        chord_a = self.a.lengths @ self.a.tangents
        chord_b = self.b.lengths @ self.b.tangents
        return (chord_b - chord_a) / (2 * self.length)

    def as_arcs(self) -> tuple[ArcHalf, ArcHalf]:
        halves = []
        for half in (self.a, self.b):
            arcs = np.column_stack([half.knots[:-1], half.lengths])
            halves.append(ArcHalf(NO_SERIES, step=1, arcs=arcs, constant_terms=np.array(half.tangents)))
        return halves[0], halves[1]

    def cut(self, spans: Spans, age: float, *, symmetric: bool) -> "PolygonPiece":
        stretches = [
            Stretch(self, a=(start - age, length), b=(start + age, length)) for start, length in spans
        ]
        return self.joined(stretches, symmetric=symmetric)

    def joined(self, stretches: Sequence["Stretch[PolygonPiece]"], *, symmetric: bool) -> "PolygonPiece":
        # This import loads numba, so it is delayed to keep numba out of programs that only read a store.
        from cosmicloops.loops.spans import end_to_end

        a = end_to_end((stretch.piece.a, *stretch.a) for stretch in stretches)
        b = end_to_end((stretch.piece.b, *stretch.b) for stretch in stretches)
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
        by_half = []
        for half in (self.a, self.b):
            before = np.roll(half.tangents, 1, axis=0)
            by_half.append(Jumps(half.knots[:-1], before, after=half.tangents, is_split=half.splits))
        return by_half

    def corners(self) -> tuple[np.ndarray, ...]:
        return self.a.knots, self.b.knots


Piece = SmoothPiece | PolygonPiece


def smooth_piece(loop: FourierLoop) -> SmoothPiece:
    """Return the piece that is the whole of a smooth loop."""
    return SmoothPiece(loop, a=UNBROKEN, b=UNBROKEN, length=math.tau, symmetric=is_odd(loop))


def _shifted_by_pi(arcs: Arcs) -> Arcs:
    """Return the arcs that lie half a period further round the first loop."""
    return tuple(Arc((start + math.pi) % math.tau, length) for start, length in arcs)


def _is_odd_half(half: Half, length: float) -> bool:
    """Return whether step k + K/2 is the opposite of step k for every k < K/2, in a half with K steps."""
    steps = half.steps
    if len(steps) % 2:
        return False
    earlier, later = np.split(steps, 2)
    return bool(np.abs(earlier + later).sum() < _ODD_TOLERANCE * length)


def _length_of(stretches: Sequence[Stretch[Any]]) -> float:
    """Return the total length of these stretches, taking for each the mean of its lengths in u and in v."""
    intervals = ((stretch.a, stretch.b) for stretch in stretches)
    return sum(length_a + length_b for (_, length_a), (_, length_b) in intervals) / 2
