"""Following a loop through every generation of self-intersection."""

import warnings

import numpy as np

from cosmicloops.loops.closed_string_geometry import Piece
from cosmicloops.loops.daughter import Fragment
from cosmicloops.loops.interface import AnyLoop, piece_of
from cosmicloops.loops.verdict import Verdict
from cosmicloops.physics.cascade.history import Cascade, Split
from cosmicloops.physics.cascade.rejoining import follow_with_rejoining
from cosmicloops.physics.cascade.rule import PAPERS_RULE, CascadeRule
from cosmicloops.physics.cascade.split_rule import SplitPlan, SplitRule
from cosmicloops.physics.crossings import Crossing
from cosmicloops.physics.cutoff_and_grid_ranges import check_cutoff
from cosmicloops.support.errors import CosmicLoopsWarning
from cosmicloops.support.number_checks import finite_number, true_or_false


def fragment(loop: AnyLoop, cutoff: float = 0.126, *, rejoin: bool = False) -> Cascade:
    """Split a loop at its earliest crossing, and each piece likewise, until every piece is stable.

    Daughters lose no energy. A cascade that cannot be decided gives a warning that says why.

    Parameters
    ----------
    loop : AnyLoop
        A smooth loop or a polygon, which is followed from t = 0, or a daughter, which goes on from its birth.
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
    return follow_with_rejoining(loop, cutoff) if rule.rejoin else _follow_each_alone(loop, cutoff)


def _follow_each_alone(loop: AnyLoop, cutoff: float) -> Cascade:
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
    is_decided = all(daughter.verdict == Verdict.STABLE for daughter in daughters)
    return Cascade(
        first,
        tuple(sorted(splits, key=lambda split: split.t)),
        tuple(sorted(daughters, key=lambda piece: -piece.length)),
        note="" if is_decided else "its daughters marked UNDECIDED might split further.",
    )
