"""Following a loop through every generation of self-intersection."""

import math
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.loops.loop import Loop, LoopBatch, as_batch, finite_number
from cosmicloops.physics.arcs import UNBROKEN, Arcs, cut, displacement
from cosmicloops.physics.crossings import Crossing
from cosmicloops.physics.exact import exact_roots
from cosmicloops.physics.kinked import earliest_roots
from cosmicloops.physics.limits import check_cutoff
from cosmicloops.physics.search import ERROR, T_ERROR, H, T, X
from cosmicloops.physics.verdict import Verdict
from cosmicloops.support.errors import CosmicLoopsWarning


class _Shape(NamedTuple):
    """What a piece of string is made of. At birth its σ = 0 is at `parent_sigma`, where both halves start."""

    loop: Loop
    a: Arcs
    b: Arcs
    length: float
    symmetric: bool  # it is its own mirror image
    parent_sigma: float


@dataclass(frozen=True, eq=False)
class Fragment:
    """A loop of a cascade, from the time `birth` on. Its σ runs over [0, length).

    `length` is its energy over the tension, in the first loop's σ. `verdict` is INTERSECTING for one
    that split. `kinks` counts those of both halves.
    """

    length: float
    kinks: int
    generation: int
    birth: float
    verdict: Verdict
    parent: "Fragment | None" = field(repr=False)
    _shape: _Shape = field(repr=False)

    @cached_property
    def velocity(self) -> np.ndarray:
        """Of its centre of mass, in the frame in which the first loop is given."""
        if self.parent is None:
            return -self._shape.loop.drift
        a, b = self._displacements(self.length, self.length)
        return (b - a) / (2 * self.length)

    def position(self, sigma: ArrayLike, t: ArrayLike) -> np.ndarray:
        """r(σ, t), with t on the first loop's clock."""
        if self.parent is None:
            return self._shape.loop.position(sigma, t)
        sigma, age = np.asarray(sigma, dtype=float), np.asarray(t, dtype=float) - self.birth
        a, b = self._displacements(sigma - age, sigma + age)
        return self.parent.position(self._shape.parent_sigma, self.birth) + (a + b) / 2

    def _displacements(self, u: np.ndarray | float, v: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        loop = self._shape.loop
        return displacement(loop.a, loop.drift, self._shape.a, u), displacement(
            loop.b, -loop.drift, self._shape.b, v
        )


@dataclass(frozen=True, eq=False)
class Split:
    """One crossing gives two children, and a mirror pair gives three. Crossings are in the parent's σ."""

    parent: Fragment
    t: float
    crossings: tuple[Crossing, ...]
    children: tuple[Fragment, ...]


@dataclass(frozen=True, eq=False)
class Cascade:
    """`daughters` are the final loops, longest first. `splits` are in order of time."""

    root: Fragment
    splits: tuple[Split, ...]
    daughters: tuple[Fragment, ...]

    @property
    def decided(self) -> bool:
        """False if a daughter's verdict is UNDECIDED: it might split further."""
        return all(daughter.verdict == Verdict.STABLE for daughter in self.daughters)

    @property
    def depth(self) -> int:
        return max(daughter.generation for daughter in self.daughters)

    def __repr__(self) -> str:
        return (
            f"<Cascade of {len(self.daughters)} daughters, "
            f"depth {self.depth}{'' if self.decided else ', undecided'}>"
        )


def fragment(loop: Loop, cutoff: float = 0.126) -> Cascade:
    """Split the loop at its earliest crossing from t = 0, and each daughter likewise, until all are stable.

    A crossing counts if its separation, the shorter way round the loop that crosses, is at least
    `cutoff`. Daughters do not rejoin. A cascade that cannot be decided gives a warning.
    """
    cascade = follow(loop, check_cutoff(finite_number("cutoff", cutoff)))
    if not cascade.decided:
        message = "This cascade is undecided: its daughters marked UNDECIDED might split further."
        warnings.warn(message, CosmicLoopsWarning, stacklevel=2)
    return cascade


def follow(loop: Loop, cutoff: float) -> Cascade:
    batch = as_batch(loop)
    waiting: list[tuple[Fragment, np.ndarray]] = []
    daughters, splits = [], []

    def add(shape: _Shape, parent: Fragment | None, birth: float) -> Fragment:
        verdict, root = _first_crossing(batch, shape, cutoff / 2)
        kinks, generation = (len(shape.a) + len(shape.b), parent.generation + 1) if parent else (0, 0)
        piece = Fragment(shape.length, kinks, generation, birth, verdict, parent, shape)
        if root is None:
            daughters.append(piece)
        else:
            waiting.append((piece, root))
        return piece

    first = add(_Shape(loop, UNBROKEN, UNBROKEN, math.tau, batch.step == 2, 0.0), None, 0.0)
    while waiting:
        parent, root = waiting.pop()
        age, ends, shapes = _intercommute(parent._shape, root)
        t = parent.birth + age
        crossings = tuple(Crossing(*pair, t, float(2 * root[H])) for pair in sorted(ends))
        splits.append(Split(parent, t, crossings, tuple(add(shape, parent, t) for shape in shapes)))
    return Cascade(
        first,
        tuple(sorted(splits, key=lambda split: split.t)),
        tuple(sorted(daughters, key=lambda piece: -piece.length)),
    )


def _first_crossing(batch: LoopBatch, shape: _Shape, h_low: float) -> tuple[Verdict, np.ndarray | None]:
    """The earliest root, if it is proved to count and to come strictly before all others."""
    if shape.length / 4 < h_low:
        return Verdict.STABLE, None
    if shape.a is UNBROKEN:
        roots, _, doubt_t = exact_roots(batch.series[0], batch.step, h_low, True)
    else:
        arcs = np.array(shape.a), np.array(shape.b)
        roots, doubt_t = earliest_roots(
            batch.series[0], batch.step, *arcs, shape.length, shape.symmetric, h_low
        )
    timed = [
        (root[T], root[T_ERROR], root)
        for root in roots
        if h_low - root[ERROR + H] <= root[H] <= shape.length / 4 + root[ERROR + H]
    ]
    if not timed:
        return Verdict.STABLE if doubt_t == math.inf else Verdict.UNDECIDED, None
    (t, error, first), *later = sorted(timed, key=lambda entry: entry[0])
    next_possible = min([doubt_t, *(other_t - other_error for other_t, other_error, _ in later)])
    counts = h_low + first[ERROR + H] < first[H] < shape.length / 4 - first[ERROR + H]
    return (
        (Verdict.INTERSECTING, first) if counts and t + error < next_possible else (Verdict.UNDECIDED, None)
    )


def _intercommute(shape: _Shape, root: np.ndarray) -> tuple[float, list[tuple[float, float]], list[_Shape]]:
    """The age at the crossing, the two σ of it and of any mirror image, and the children."""
    age = float(root[T])
    period, size = shape.length, float(2 * root[H])
    sigma = float(root[X] - root[H]) + age
    starts = [sigma, sigma + period / 2] if shape.symmetric else [sigma]

    def child(spans: list[tuple[float, float]], symmetric: bool) -> _Shape:
        a = cut(shape.a, period, [(start - age, length) for start, length in spans])
        b = cut(shape.b, period, [(start + age, length) for start, length in spans])
        return _Shape(shape.loop, a, b, sum(length for _, length in spans), symmetric, spans[0][0] % period)

    rest = [(start + size, period / len(starts) - size) for start in starts]
    children = [*(child([(start, size)], False) for start in starts), child(rest, shape.symmetric)]
    return age, [(start % period, (start + size) % period) for start in starts], children
