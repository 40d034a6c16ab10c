"""The public function `fragment`, which follows a loop through every generation of self-intersection.

This file also implements the default cascade, in which daughters pass through one another. The alternative is
in rejoining.py. A `Piece` is the bare string of a loop (loops/piece.py), and its *age* is the time since its
birth. A `Fragment` is a piece together with its place and time of birth.
"""

import warnings
from typing import cast

from cosmicloops.loops.daughter import Fragment
from cosmicloops.loops.interface import AnyLoop, piece_of
from cosmicloops.loops.piece import Piece
from cosmicloops.loops.verdict import Verdict
from cosmicloops.physics.cascade.history import Cascade, Split
from cosmicloops.physics.cascade.rejoining import follow_with_rejoining
from cosmicloops.physics.cascade.rule import PAPERS_RULE, CascadeRule
from cosmicloops.physics.cascade.split_rule import SplitPlan, SplitRule
from cosmicloops.physics.crossings import Crossing
from cosmicloops.physics.limits import check_cutoff
from cosmicloops.support.errors import CosmicLoopsWarning
from cosmicloops.support.number_checks import finite_number, true_or_false


def fragment(loop: AnyLoop, cutoff: float = 0.126, *, rejoin: bool = False) -> Cascade:
    """Split a loop at its earliest crossing, and each piece likewise, until every piece is stable.

    Daughters lose no energy. A cascade that cannot be decided gives a warning that says why.

    Parameters
    ----------
    loop : AnyLoop
        A smooth loop, a polygon or a daughter. A daughter is followed from its birth, and any other loop from
        t = 0.
    cutoff : float, default 0.126
        A crossing is ignored if it would chop off a piece shorter than this. It is in units of σ, in which
        a first loop has length 2π, and must lie between 0 and π.
    rejoin : bool, default False
        Whether two loops that meet become one, however small they are. The cascade then ends when every loop
        is stable and no two can meet again. By default, daughters pass through one another.

    Returns
    -------
    Cascade
        The splits, the joins and the final daughters.

    Examples
    --------
    >>> loop = cl.odd_harmonic_loop(theta_a=[2], phi_a=[1], tilt=3, theta_b=[2], phi_b=[1])
    >>> cl.fragment(loop)
    <Cascade of 5 daughters, depth 2>
    >>> cl.fragment(loop, rejoin=True)
    <Cascade of 9 daughters, 4 joins, depth 9>
    """
    cutoff = check_cutoff(finite_number("cutoff", cutoff))
    cascade = follow(loop, cutoff, CascadeRule(rejoin=true_or_false("rejoin", rejoin)))
    if not cascade.decided:
        warnings.warn(f"This cascade is undecided: {cascade.note}", CosmicLoopsWarning, stacklevel=2)
    return cascade


def follow(loop: AnyLoop, cutoff: float, rule: CascadeRule = PAPERS_RULE) -> Cascade:
    """Return the cascade of a loop under this rule, without the checks and the warning of `fragment`."""
    return follow_with_rejoining(loop, cutoff) if rule.rejoin else _follow_without_rejoining(loop, cutoff)


def _follow_without_rejoining(loop: AnyLoop, cutoff: float) -> Cascade:
    """Return the cascade in which daughters pass through one another, and so evolve independently."""
    waiting: list[tuple[Fragment, _Fate]] = []
    daughters: list[Fragment] = []
    splits: list[Split] = []

    def add(fate: _Fate, start: float | AnyLoop, parent: Fragment | None, birth: float) -> Fragment:
        """Make a fragment, and list it either as waiting to split or as a final daughter.

        `start` locates the fragment's σ = 0 at birth. It is a σ of the parent or, for the root of the
        cascade, the loop that was given.
        """
        piece = fate.piece
        generation = parent.generation + 1 if parent else loop.generation
        added = Fragment(
            length=piece.length,
            kinks=piece.kinks,
            generation=generation,
            birth=birth,
            verdict=fate.verdict,
            parent=parent,
            _piece=piece,
            _start=start,
            cutoff=cutoff,
            scale=loop.scale,
        )
        if fate.plan:
            waiting.append((added, fate))
        else:
            daughters.append(added)
        return added

    root_piece = piece_of(loop)
    root_fate = _Fate(root_piece, SplitRule(root_piece, cutoff))
    root = add(root_fate, start=loop._without_parents(), parent=None, birth=loop.birth)
    while waiting:
        parent, fate = waiting.pop()
        plan = cast(SplitPlan, fate.plan)
        length = parent.length
        t = parent.birth + max(plan.age, 0.0)  # Rounding can make the age slightly negative.
        # A chord is a crossing, given as the σ of one end and the separation of the two ends.
        chords = sorted((start % length, separation) for start, separation in plan.chords)
        crossings = tuple(
            Crossing(sigma1=start, sigma2=(start + separation) % length, t=t, separation=separation)
            for start, separation in chords
        )
        children = []
        for child, child_fate in zip(plan.children, fate.children(), strict=True):
            # A child is made of spans (start, length) of the parent's σ, and its σ = 0 begins the first.
            start, _ = child.spans[0]
            children.append(add(child_fate, start=start % length, parent=parent, birth=t))
        splits.append(Split(parent, t, crossings, tuple(children)))
    is_decided = all(daughter.verdict == Verdict.STABLE for daughter in daughters)
    return Cascade(
        root,
        splits=tuple(sorted(splits, key=lambda split: split.t)),
        daughters=tuple(sorted(daughters, key=lambda daughter: -daughter.length)),
        note="" if is_decided else "its daughters marked UNDECIDED might split further.",
    )


class _Fate:
    """A piece's verdict, and the plan of its first split if it splits.

    A loop with only odd harmonics sheds its daughters in pairs of mirror images, which differ by r → −r. Only
    one piece of each pair is searched for crossings. The fate of the other piece is given the searched
    piece's fate as its `original`, and copies the result from there.
    """

    verdict: Verdict
    plan: SplitPlan | None

    def __init__(self, piece: Piece, rule: SplitRule, original: "_Fate | None" = None) -> None:
        self.piece = piece
        self._rule = rule
        self._original = original
        self._children: list[_Fate] = []
        if original:
            self.verdict = original.verdict
            self.plan = original.plan
        else:
            self.verdict, self.plan = rule.first_split(piece)

    def children(self) -> "list[_Fate]":
        """Return the fates of the pieces that this piece splits into."""
        if self.plan and not self._children:
            self._children = self._make_children(self.plan)
        return self._children

    def _make_children(self, plan: SplitPlan) -> "list[_Fate]":
        if self._original:
            return [each._mirrored() for each in self._original.children()]
        fates: list[_Fate] = []
        for child in plan.children:
            if child.is_image:  # This child is the mirror image of the one before it.
                fates.append(fates[-1]._mirrored())
            else:
                piece = self.piece.cut(child.spans, plan.age, symmetric=child.symmetric)
                fates.append(_Fate(piece, self._rule))
        return fates

    def _mirrored(self) -> "_Fate":
        return _Fate(self.piece.mirrored(), self._rule, original=self)
