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
    """One event of a cascade, in which a loop crosses itself and falls into pieces.

    Attributes
    ----------
    parent : Fragment
        The loop that splits.
    t : float
        The time on the first loop's clock, in units of σ.
    crossings : tuple of Crossing
        The crossings that happen together, at places given in the parent's σ.
    children : tuple of Fragment
        The pieces. There is one more of them than there are crossings.

    Examples
    --------
    >>> loop = cl.odd_harmonic_loop(theta_a=[1], phi_a=[3], tilt=1, theta_b=[2], phi_b=[2])
    >>> split = cl.fragment(loop).splits[0]
    >>> len(split.crossings), len(split.children)
    (2, 3)
    """

    parent: Fragment
    t: float
    crossings: tuple[Crossing, ...]
    children: tuple[Fragment, ...]


@dataclass(frozen=True, eq=False)
class Cascade:
    """The whole history of a loop's fragmentation, as `fragment` finds it.

    Attributes
    ----------
    root : Fragment
        The loop that the cascade began with.
    splits : tuple of Split
        Every split, in order of time.
    daughters : tuple of Fragment
        The final loops, longest first. A loop that never splits is its own only daughter.

    Examples
    --------
    >>> loop = cl.odd_harmonic_loop(theta_a=[1], phi_a=[3], tilt=1, theta_b=[2], phi_b=[2])
    >>> cascade = cl.fragment(loop)
    >>> round(sum(daughter.length for daughter in cascade.daughters), 4), cascade.decided
    (6.2832, True)
    """

    root: Fragment
    splits: tuple[Split, ...]
    daughters: tuple[Fragment, ...]

    @property
    def decided(self) -> bool:
        """Whether every final daughter is proved stable. One that is undecided might split further."""
        return all(daughter.verdict == Verdict.STABLE for daughter in self.daughters)

    @property
    def depth(self) -> int:
        """The greatest number of splits between the first loop and a final daughter."""
        return max(daughter.generation for daughter in self.daughters)

    def __repr__(self) -> str:
        return (
            f"<Cascade of {len(self.daughters)} daughters, "
            f"depth {self.depth}{'' if self.decided else ', undecided'}>"
        )


def fragment(loop: AnyLoop, cutoff: float = 0.126) -> Cascade:
    """Split a loop at its earliest crossing, and each piece likewise, until every piece is stable.

    Simultaneous crossings happen together, except that of two linked ones only the wider happens. Daughters
    do not rejoin, and lose no energy. A cascade that cannot be decided gives a warning.

    Parameters
    ----------
    loop : AnyLoop
        A smooth loop or a polygon, which is followed from t = 0, or a daughter, which goes on from its birth.
    cutoff : float, default 0.126
        A crossing is ignored if it would chop off a piece shorter than this. It is in units of σ, in which
        a first loop has length 2π, and must lie between 0 and π.

    Returns
    -------
    Cascade
        The splits and the final daughters.

    Examples
    --------
    >>> loop = cl.odd_harmonic_loop(theta_a=[1], phi_a=[3], tilt=1, theta_b=[2], phi_b=[2])
    >>> cl.fragment(loop)
    <Cascade of 7 daughters, depth 3>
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
