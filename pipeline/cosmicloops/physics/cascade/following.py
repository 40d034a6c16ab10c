"""Following a loop through every generation of self-intersection."""

import warnings
from dataclasses import dataclass

import numpy as np

from cosmicloops.loops.closed_string_geometry import Piece
from cosmicloops.loops.daughter import Fragment
from cosmicloops.loops.interface import AnyLoop, piece_of
from cosmicloops.loops.verdict import Verdict
from cosmicloops.physics.cascade.split_rule import SplitPlan, SplitRule
from cosmicloops.physics.crossings import Crossing
from cosmicloops.physics.cutoff_and_grid_ranges import check_cutoff
from cosmicloops.support.errors import CosmicLoopsWarning
from cosmicloops.support.number_checks import finite_number


@dataclass(frozen=True, eq=False)
class Split:
    """Simultaneous crossings, in the parent's σ. There is one more child than there are crossings."""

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


def fragment(loop: AnyLoop, cutoff: float = 0.126) -> Cascade:
    """Split the loop at its earliest crossing from t = 0, and each daughter likewise, until all are stable.

    A crossing counts if its separation, the shorter way round the loop that crosses, is at least
    `cutoff`. Simultaneous crossings happen together, except that of linked ones only the widest does.
    Daughters do not rejoin. Given a daughter, it goes on from its birth. A cascade that cannot be
    decided gives a warning.
    """
    cascade = follow(loop, check_cutoff(finite_number("cutoff", cutoff)))
    if not cascade.decided:
        message = "This cascade is undecided: its daughters marked UNDECIDED might split further."
        warnings.warn(message, CosmicLoopsWarning, stacklevel=2)
    return cascade


def follow(loop: AnyLoop, cutoff: float) -> Cascade:
    waiting: list[tuple[Fragment, SplitPlan]] = []
    daughters, splits = list[Fragment](), list[Split]()

    def add(piece: Piece, start: float | np.ndarray, parent: Fragment | None, birth: float) -> Fragment:
        verdict, plan = rule.first_split(piece)
        generation = parent.generation + 1 if parent else loop.generation
        fragment = Fragment(
            piece.length, piece.kinks, generation, birth, verdict, parent, piece, start, cutoff, loop.scale
        )
        if plan is None:
            daughters.append(fragment)
        else:
            waiting.append((fragment, plan))
        return fragment

    whole = piece_of(loop)
    rule = SplitRule(whole, cutoff)
    first = add(whole, loop.position(0, loop.birth), None, loop.birth)
    while waiting:
        parent, plan = waiting.pop()
        piece, period = parent._piece, parent.length
        t = parent.birth + max(plan.age, 0.0)  # noise may have put it just before the birth
        crossings = tuple(
            Crossing(start % period, (start + size) % period, t, size)
            for start, size in sorted(plan.chords, key=lambda chord: chord.start % period)
        )
        children = tuple(
            add(piece.cut(spans, plan.age, symmetric=symmetric), spans[0][0] % period, parent, t)
            for spans, symmetric in plan.children
        )
        splits.append(Split(parent, t, crossings, children))
    return Cascade(
        first,
        tuple(sorted(splits, key=lambda split: split.t)),
        tuple(sorted(daughters, key=lambda piece: -piece.length)),
    )
