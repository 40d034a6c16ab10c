"""The rule for when and where a piece of string splits. docs/explanation/physics.md states it."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cosmicloops.loops.piece import Piece, Spans, Stretch
from cosmicloops.loops.verdict import Verdict
from cosmicloops.physics.cascade.inheritance import Outlook, outlook_of
from cosmicloops.search.roots import roots_of
from cosmicloops.search.subdivision import ERROR, T_ERROR, H, Roots, T, X, Y

# The wide tolerance has this floor, because noise that only turns a half or shifts its phase leaves no trace
# in a piece's `rounding`.
_LEAST_TOLERANCE = 1e-6
# These say how far noise moves a crossing, in units of `rounding`.
_TYPICAL_SHIFT = 10  # a typical crossing
_GREATEST_SHIFT = 300  # an ill-conditioned or late crossing
_GREATEST_SHARE_OF_CUTOFF = 0.01  # No tolerance is more than this share of the cutoff.
# A loop shows a symmetry if more than this share of its crossings have a twin with the same separation. Not
# all of them need one, as some are their own images.
_SHARE_WITH_TWINS = 1 / 3
# A crossing is early if it comes within this share of the length after the first crossing.
_EARLY = 1 / 32
_ENOUGH_CROSSINGS = 8  # This many early crossings are enough to show whether there is a symmetry.

Root = Sequence[float]  # a row of a table of roots


class Chord(NamedTuple):
    """A crossing, whose ends are at σ = `start` and `start` + `separation`."""

    start: float
    separation: float


class Child(NamedTuple):
    """A piece that a split will make, given as spans of the parent's σ."""

    spans: Spans
    symmetric: bool
    is_image: bool = False  # whether this child is the mirror image of the child before it


class SplitPlan(NamedTuple):
    """When and where a piece will split, and the children that this will make.

    `tied` is false only for a single crossing or a single mirror pair that is well clear of cutting the piece
    in half.
    """

    age: float
    chords: list[Chord]
    children: list[Child]
    tied: bool


class Earliest(NamedTuple):
    """A piece's verdict and its first crossings.

    If the piece is undecided, there are no roots, and `doubt` is the earliest age at which it may cross.
    """

    verdict: Verdict
    roots: list[Root]
    doubt: float = math.inf


class SplitRule:
    """The rule that finds the first split of each piece in the cascade of one loop.

    Two crossings at nearly the same time may be simultaneous ones that rounding has moved apart. If the loop
    shows a symmetry, they count as simultaneous within a wide tolerance. Otherwise they are probably close by
    chance, so the tolerance is narrow, and is 0 for an exact loop.
    """

    def __init__(self, first: Piece, cutoff: float) -> None:
        most = _GREATEST_SHARE_OF_CUTOFF * cutoff
        self._first = first
        self._narrow = min(_TYPICAL_SHIFT * first.rounding, most)
        self._wide = min(max(_GREATEST_SHIFT * first.rounding, _LEAST_TOLERANCE), most)
        self._h_low = (cutoff - self._narrow) / 2
        self._outlooks: dict[Piece, Outlook] = {}

    def first_split(self, piece: Piece) -> tuple[Verdict, SplitPlan | None]:
        """Return the piece's verdict and the plan of its first split.

        The plan is None unless the piece has crossings, and it is proved that the earliest are all known.
        """
        verdict, plan = _first_split(piece, self._h_low, self._wide)
        if plan and (plan.tied or plan.age < 0) and not self._has_twin_crossings:
            narrow_verdict, narrow_plan = _first_split(piece, self._h_low, self._narrow)
            if narrow_plan and not narrow_plan.tied:
                return narrow_verdict, narrow_plan
        return verdict, plan

    def earliest(
        self, piece: Piece, likely_life: float = math.inf, stretches: Sequence[Stretch[Any]] = ()
    ) -> Earliest:
        """Return a piece's first crossings, with the one tolerance that a cascade with rejoining needs.

        The other arguments affect only the speed. The piece was made from the `stretches`.
        """
        outlook = outlook_of(piece, stretches, self._outlooks, self._h_low, self.tolerance, likely_life)
        if outlook:
            found = Roots(outlook.table, doubt_h=-math.inf, doubt_t=math.inf)
            earliest = _first_among(found, piece, self._h_low, self.tolerance)
            if earliest.roots and _deadline(earliest.roots, self.tolerance) < outlook.until:
                self._outlooks[piece] = outlook
                return earliest
            # The piece has outlived its outlook, which reached further than its likely life.
            likely_life = math.inf
        return _earliest(piece, self._h_low, self.tolerance, likely_life)

    @cached_property
    def tolerance(self) -> float:
        """The time within which crossings count as simultaneous. It is wide only if the loop is symmetric.

        A loop with very many crossings shows any symmetry in its early ones, which are quick to list.
        """
        early = self._first.length * _EARLY
        roots = roots_of(self._first, self._h_low, horizon=2 * early, window=early).table
        first_time = roots[:, T].min(initial=math.inf)
        roots = roots[roots[:, T] <= first_time + early]
        if len(roots) >= _ENOUGH_CROSSINGS:
            is_symmetric = self._are_twinned(roots)
        else:
            is_symmetric = self._has_twin_crossings
        return self._wide if is_symmetric else self._narrow

    @cached_property
    def _has_twin_crossings(self) -> bool:
        return self._are_twinned(roots_of(self._first, self._h_low).table)

    def _are_twinned(self, roots: np.ndarray) -> bool:
        """Return whether so many of these crossings share their separations that the loop seems symmetric.

        Any symmetry maps a crossing to one with the same separation.
        """
        separations = (2 * roots[:, H]).tolist()
        _, numbers = _distinct(separations, max(self._narrow, _LEAST_TOLERANCE))
        twinned = sum(count for count in Counter(numbers).values() if count > 1)
        return twinned > _SHARE_WITH_TWINS * len(separations)


def _earliest(piece: Piece, h_low: float, tolerance: float, horizon: float = math.inf) -> Earliest:
    """Search a piece for its first crossings. The `horizon` is the age by which they have probably come."""
    if piece.length / 4 < h_low:
        return Earliest(Verdict.STABLE, [])
    found = roots_of(piece, h_low, lead=tolerance, window=tolerance, horizon=horizon)
    return _first_among(found, piece, h_low, tolerance)


def _first_among(found: Roots, piece: Piece, h_low: float, tolerance: float) -> Earliest:
    """Return the verdict and the first crossings, from the roots that a search has found."""
    table, _, doubt_t = found
    half = piece.length / 2
    roots = [root for root in table.tolist() if min(root[H], half - root[H]) + root[ERROR + H] >= h_low]
    if not roots and doubt_t == math.inf:
        return Earliest(Verdict.STABLE, [])
    deadline = _deadline(roots, tolerance)
    if doubt_t <= deadline:
        least_ages = [root[T] - root[T_ERROR] for root in roots]
        return Earliest(Verdict.UNDECIDED, [], min([doubt_t, *least_ages]))
    return Earliest(Verdict.INTERSECTING, [root for root in roots if root[T] - root[T_ERROR] <= deadline])


def _deadline(roots: list[Root], tolerance: float) -> float:
    """Return the latest age at which a crossing is tied with the first of these."""
    return min((root[T] + root[T_ERROR] for root in roots), default=math.inf) + tolerance


def _first_split(piece: Piece, h_low: float, tolerance: float) -> tuple[Verdict, SplitPlan | None]:
    """Return the piece's verdict and the plan of its first split, if it has one, for a given tolerance."""
    verdict, roots, _ = _earliest(piece, h_low, tolerance)
    if not roots:
        return verdict, None
    half = piece.length / 2
    margin = tolerance + 2 * max(map(error_of_ends, roots))
    # A search may also list a crossing from its other side, the longer way round.
    shorter_way = [root for root in roots if 2 * root[H] < half + margin]
    if shorter_way:
        roots = shorter_way
    age = min(root[T] for root in roots)
    chords = [chord_of(root, piece.length) for root in roots]
    if piece.symmetric:
        chords += [Chord(start + half, separation) for start, separation in chords]
    if len(roots) == 1 and chords[0].separation < half - margin:
        return Verdict.INTERSECTING, SplitPlan(age, chords, _cut_off(chords, piece), tied=False)
    taken, children = _cut_together(chords, piece, margin)
    return Verdict.INTERSECTING, SplitPlan(age, taken, children, tied=True)


def chord_of(root: Root, length: float) -> Chord:
    """Return the chord of a root, which goes the shorter way round a loop of this length."""
    start = root[X] - root[H] + root[T]
    separation = 2 * root[H]
    if separation > length / 2:
        return Chord(start + separation, length - separation)
    return Chord(start, separation)


def error_of_ends(root: Root) -> float:
    """Return a bound on the error in σ at either end of a crossing."""
    return root[ERROR + X] + root[ERROR + Y] + 2 * root[ERROR + H] + root[T_ERROR]


def _cut_off(chords: list[Chord], piece: Piece) -> list[Child]:
    """Return the children that one crossing, or one mirror pair of crossings, makes."""
    rest = [(start + size, piece.length / len(chords) - size) for start, size in chords]
    cut_off = [Child([chord], symmetric=False, is_image=index > 0) for index, chord in enumerate(chords)]
    return [*cut_off, Child(rest, piece.symmetric)]


def _cut_together(chords: list[Chord], piece: Piece, margin: float) -> tuple[list[Chord], list[Child]]:
    """Return which of these simultaneous crossings happen, and the children that they make.

    The ends of all the crossings divide the string into numbered stretches, and a *part* is a set of those
    stretches. The crossings are taken in turn, and each happens only if it divides exactly one part. A
    crossing that would divide two parts has had its ends separated by an earlier crossing. A crossing that
    divides no part joins points that are joined already.
    """
    ends = [end for start, separation in chords for end in (start, start + separation)]
    points, numbers = _distinct([_wrapped(end, piece.length, margin) for end in ends], margin)
    parts = [set(range(len(points)))]
    taken = []
    for index in _precedence(chords, piece.length, margin):
        low, high = sorted([numbers[2 * index], numbers[2 * index + 1]])
        between = set(range(low, high))
        divided = [part for part in parts if part & between and part - between]
        if len(divided) == 1:
            parts.append(divided[0] & between)
            divided[0] -= between
            taken.append(chords[index])
    children = []
    for part in sorted(parts, key=min):
        symmetric = piece.symmetric and _is_own_mirror(part, len(points))
        children.append(Child(_spans(part, points, piece.length), symmetric))
    return taken, sorted(children, key=lambda child: len(child.spans))


def _precedence(chords: list[Chord], length: float, margin: float) -> list[int]:
    """Return the indices of the chords in the order in which they are taken.

    The widest come first, and equal widths go by the σ of the start. That σ is first taken modulo half the
    length, which keeps mirror images together.
    """
    _, widths = _distinct([-chord.separation for chord in chords], margin)
    _, places = _distinct([_wrapped(chord.start, length / 2, margin) for chord in chords], margin)
    starts = [_wrapped(chord.start, length, margin) for chord in chords]
    return sorted(range(len(chords)), key=lambda index: (widths[index], places[index], starts[index]))


def _wrapped(sigma: float, period: float, margin: float) -> float:
    """Return σ modulo the period, in a range that starts at −`margin`.

    Noise then cannot move a point at σ = 0 to the far end of the range.
    """
    return (sigma + margin) % period - margin


def _distinct(values: list[float], margin: float) -> tuple[list[float], list[int]]:
    """Return the distinct values in ascending order, and the index among them of each given value.

    A value counts as equal to the next lower one if the two are within `margin`.
    """
    distinct: list[float] = []
    numbers = [0] * len(values)
    previous = -math.inf
    for index in sorted(range(len(values)), key=lambda each: values[each]):
        if values[index] - previous > margin:
            distinct.append(values[index])
        numbers[index] = len(distinct) - 1
        previous = values[index]
    return distinct, numbers


def _spans(part: set[int], points: list[float], length: float) -> Spans:
    """Return the start and the length of each unbroken span of a part.

    Stretch k runs from point k to the next. Neighbouring stretches make one span, as no cut lies between
    them.
    """
    count = len(points)
    spans = []
    for first in sorted(part):
        if (first - 1) % count not in part:
            end = next(k % count for k in range(first, first + count) if k % count not in part)
            spans.append((points[first], (points[end] - points[first]) % length))
    return spans


def _is_own_mirror(part: set[int], count: int) -> bool:
    """Return whether a part is unchanged by a shift halfway round the loop's `count` stretches."""
    return count % 2 == 0 and part == {(k + count // 2) % count for k in part}
