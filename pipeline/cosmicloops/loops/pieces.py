"""A closed piece of string, smooth or straight-sided, as the searches and the cascade see it.

Its σ runs over [0, length), and its own clock starts with u = v = 0 at σ = 0.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.loops.arcs import UNBROKEN, Arc, Arcs, beginnings, cut, displacement, in_first_loop
from cosmicloops.loops.polygon import Half, Polygon
from cosmicloops.loops.smooth import Loop, is_odd

Spans = Sequence[tuple[float, float]]  # the start and the length of each


class SmoothPiece(NamedTuple):
    loop: Loop
    a: Arcs
    b: Arcs
    length: float
    symmetric: bool  # it is its own mirror image, and a root stands for both of a pair

    @property
    def kinks(self) -> int:
        return 0 if self.a == UNBROKEN else len(self.a) + len(self.b)

    @property
    def rounding(self) -> float:
        return self.loop.rounding

    def cut(self, spans: Spans, age: float, *, symmetric: bool) -> "SmoothPiece":
        """The loop that these spans of σ make, if they are joined at this age."""
        a = cut(self.a, self.length, [(start - age, length) for start, length in spans])
        b = cut(self.b, self.length, [(start + age, length) for start, length in spans])
        return SmoothPiece(self.loop, a, b, sum(length for _, length in spans), symmetric)

    def displacements(self, u: ArrayLike, v: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """a(u) − a(0) and b(v) − b(0)."""
        loop = self.loop
        a, b = ((Arc(0.0, math.tau),) if arcs == UNBROKEN else arcs for arcs in (self.a, self.b))
        return displacement(loop.a, loop.drift, a, np.asarray(u)), displacement(
            loop.b, -loop.drift, b, np.asarray(v)
        )

    def tangents(self, u: ArrayLike, v: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """a′(u) and b′(v)."""
        return self.loop.a_prime(in_first_loop(self.a, u)), self.loop.b_prime(in_first_loop(self.b, v))

    def kink_places(self) -> tuple[np.ndarray, ...]:
        """The u and the v of the kinks that splits have made."""
        return tuple(beginnings(arcs)[: -1 if self.kinks else 0] for arcs in (self.a, self.b))


class PolygonPiece(NamedTuple):
    a: Half
    b: Half
    length: float
    rounding: float
    symmetric: bool = False  # any mirror images are found one by one

    @property
    def kinks(self) -> int:
        return int(self.a.splits.sum() + self.b.splits.sum())

    def cut(self, spans: Spans, age: float, *, symmetric: bool) -> "PolygonPiece":
        a = self.a.cut([(start - age, length) for start, length in spans])
        b = self.b.cut([(start + age, length) for start, length in spans])
        return PolygonPiece(a, b, sum(length for _, length in spans), self.rounding)

    def displacements(self, u: ArrayLike, v: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        return self.a.displacement(u), self.b.displacement(v)

    def tangents(self, u: ArrayLike, v: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        return self.a.tangent(u), self.b.tangent(v)

    def kink_places(self) -> tuple[np.ndarray, ...]:
        return tuple(half.knots[:-1][half.splits] for half in (self.a, self.b))


Piece = SmoothPiece | PolygonPiece


def velocity_of(piece: Piece) -> np.ndarray:
    if isinstance(piece, SmoothPiece) and not piece.kinks:
        return -piece.loop.drift  # exactly
    a, b = piece.displacements(piece.length, piece.length)
    return (b - a) / (2 * piece.length)


def smooth_piece(loop: Loop) -> SmoothPiece:
    return SmoothPiece(loop, UNBROKEN, UNBROKEN, math.tau, is_odd(loop))


def polygon_piece(polygon: Polygon) -> PolygonPiece:
    return PolygonPiece(polygon._a, polygon._b, math.tau, polygon.rounding)
