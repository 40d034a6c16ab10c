"""Following a loop through every generation of self-intersection."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from cosmicloops.loops.loop import Loop, check_loop, finite_number
from cosmicloops.physics.crossings import Crossing
from cosmicloops.physics.daughters import Fragment
from cosmicloops.physics.limits import check_cutoff
from cosmicloops.physics.pieces import Piece, Spans, smooth_piece
from cosmicloops.physics.search import ERROR, T_ERROR, H, T, X
from cosmicloops.physics.verdict import Verdict
from cosmicloops.support.errors import CosmicLoopsWarning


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
    check_loop(loop)
    waiting: list[tuple[Fragment, np.ndarray]] = []
    daughters, splits = [], []

    def add(piece: Piece, start: float | np.ndarray, parent: Fragment | None, birth: float) -> Fragment:
        verdict, root = _first_crossing(piece, cutoff / 2)
        generation = parent.generation + 1 if parent else 0
        fragment = Fragment(piece.length, piece.kinks, generation, birth, verdict, parent, piece, start)
        if root is None:
            daughters.append(fragment)
        else:
            waiting.append((fragment, root))
        return fragment

    first = add(smooth_piece(loop), loop.position(0, 0), None, 0.0)
    while waiting:
        parent, root = waiting.pop()
        age, ends, children = _intercommute(parent._piece, root)
        t = parent.birth + age
        crossings = tuple(Crossing(*pair, t, float(2 * root[H])) for pair in sorted(ends))
        splits.append(Split(parent, t, crossings, tuple(add(*child, parent, t) for child in children)))
    return Cascade(
        first,
        tuple(sorted(splits, key=lambda split: split.t)),
        tuple(sorted(daughters, key=lambda piece: -piece.length)),
    )


def _first_crossing(piece: Piece, h_low: float) -> tuple[Verdict, np.ndarray | None]:
    """The earliest root, if it is proved to count and to come strictly before all others."""
    if piece.length / 4 < h_low:
        return Verdict.STABLE, None
    roots, _, doubt_t = piece.roots(h_low, window=0.0)
    timed = [
        (root[T], root[T_ERROR], root)
        for root in roots
        if h_low - root[ERROR + H] <= root[H] <= piece.length / 4 + root[ERROR + H]
    ]
    if not timed:
        return Verdict.STABLE if doubt_t == math.inf else Verdict.UNDECIDED, None
    (t, error, first), *later = sorted(timed, key=lambda entry: entry[0])
    next_possible = min([doubt_t, *(other_t - other_error for other_t, other_error, _ in later)])
    counts = h_low + first[ERROR + H] < first[H] < piece.length / 4 - first[ERROR + H]
    return (
        (Verdict.INTERSECTING, first) if counts and t + error < next_possible else (Verdict.UNDECIDED, None)
    )


def _intercommute(
    piece: Piece, root: np.ndarray
) -> tuple[float, list[tuple[float, float]], list[tuple[Piece, float]]]:
    """The age at the crossing, the two σ of it and of any mirror image, and each child with its first σ."""
    age = float(root[T])
    period, size = piece.length, float(2 * root[H])
    sigma = float(root[X] - root[H]) + age
    starts = [sigma, sigma + period / 2] if piece.symmetric else [sigma]

    def child(spans: Spans, symmetric: bool) -> tuple[Piece, float]:
        return piece.cut(spans, age, symmetric=symmetric), spans[0][0] % period

    rest = [(start + size, period / len(starts) - size) for start in starts]
    children = [*(child([(start, size)], False) for start in starts), child(rest, piece.symmetric)]
    return age, [(start % period, (start + size) % period) for start in starts], children
