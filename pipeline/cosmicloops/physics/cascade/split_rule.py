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

# Noise that only turns a half or shifts its phase leaves no trace in `rounding`, so there is a floor.
_LEAST_TOLERANCE = 1e-6
# In units of `rounding`: how far noise moves a typical crossing, and an ill-conditioned or late one.
_TYPICAL_SHIFT = 10
_GREATEST_SHIFT = 300
_GREATEST_SHARE_OF_CUTOFF = 0.01
_SHARE_WITH_TWINS = 1 / 3  # of the crossings, which shows a symmetry. Some are their own images.
_EARLY, _ENOUGH_CROSSINGS = 1 / 32, 8  # The first is a share of the length.

Root = Sequence[float]  # a row of a table of roots


class Chord(NamedTuple):
    """A crossing, whose ends are at σ = `start` and `start` + `separation`."""

    start: float
    separation: float


class Child(NamedTuple):
    spans: Spans
    symmetric: bool
    is_image: bool = False  # It is the mirror image of the child before it.


class SplitPlan(NamedTuple):
    """One split. It is `tied` unless it is one crossing or mirror pair, well clear of a cut in half."""

    age: float
    chords: list[Chord]
    children: list[Child]
    tied: bool


class Earliest(NamedTuple):
    """A piece's first crossings. If it is undecided there are none, and `doubt` is the age of the trouble."""

    verdict: Verdict
    roots: list[Root]
    doubt: float = math.inf


class SplitRule:
    """Finds the first split of each piece in the cascade of one loop.

    Two crossings at nearly the same time may be simultaneous ones that rounding has moved apart. If the loop
    shows a symmetry, they are taken as such within a wide tolerance. Otherwise they are probably close by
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
        """The piece's verdict, and its split if all of its earliest crossings are proved to be known."""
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

        The other arguments affect only the speed. The `stretches` are those that the piece was made from.
        """
        outlook = outlook_of(piece, stretches, self._outlooks, self._h_low, self.tolerance, likely_life)
        if outlook:
            earliest = _first_among(
                Roots(outlook.table, -math.inf, math.inf), piece, self._h_low, self.tolerance
            )
            if earliest.roots and _deadline(earliest.roots, self.tolerance) < outlook.until:
                self._outlooks[piece] = outlook
                return earliest
            likely_life = math.inf  # It has outlived its outlook, which went further.
        return _earliest(piece, self._h_low, self.tolerance, likely_life)

    @cached_property
    def tolerance(self) -> float:
        """A loop with very many crossings shows any symmetry in its early ones, which are quick to list."""
        early = self._first.length * _EARLY
        roots = roots_of(self._first, self._h_low, horizon=2 * early, window=early).table
        roots = roots[roots[:, T] <= roots[:, T].min(initial=math.inf) + early]
        is_symmetric = (
            self._are_twinned(roots) if len(roots) >= _ENOUGH_CROSSINGS else self._has_twin_crossings
        )
        return self._wide if is_symmetric else self._narrow

    @cached_property
    def _has_twin_crossings(self) -> bool:
        return self._are_twinned(roots_of(self._first, self._h_low).table)

    def _are_twinned(self, roots: np.ndarray) -> bool:
        """Any symmetry maps a crossing to one with the same separation."""
        separations = (2 * roots[:, H]).tolist()
        _, numbers = _distinct(separations, max(self._narrow, _LEAST_TOLERANCE))
        twinned = sum(count for count in Counter(numbers).values() if count > 1)
        return twinned > _SHARE_WITH_TWINS * len(separations)


def _earliest(piece: Piece, h_low: float, tolerance: float, horizon: float = math.inf) -> Earliest:
    if piece.length / 4 < h_low:
        return Earliest(Verdict.STABLE, [])
    found = roots_of(piece, h_low, lead=tolerance, window=tolerance, horizon=horizon)
    return _first_among(found, piece, h_low, tolerance)


def _first_among(found: Roots, piece: Piece, h_low: float, tolerance: float) -> Earliest:
    table, _, doubt_t = found
    half = piece.length / 2
    roots = [root for root in table.tolist() if min(root[H], half - root[H]) + root[ERROR + H] >= h_low]
    if not roots and doubt_t == math.inf:
        return Earliest(Verdict.STABLE, [])
    deadline = _deadline(roots, tolerance)
    if doubt_t <= deadline:
        return Earliest(Verdict.UNDECIDED, [], min([doubt_t, *(root[T] - root[T_ERROR] for root in roots)]))
    return Earliest(Verdict.INTERSECTING, [root for root in roots if root[T] - root[T_ERROR] <= deadline])


def _deadline(roots: list[Root], tolerance: float) -> float:
    """Return the latest age at which a crossing is tied with the first of these."""
    return min((root[T] + root[T_ERROR] for root in roots), default=math.inf) + tolerance


def _first_split(piece: Piece, h_low: float, tolerance: float) -> tuple[Verdict, SplitPlan | None]:
    verdict, roots, _ = _earliest(piece, h_low, tolerance)
    if not roots:
        return verdict, None
    half = piece.length / 2
    margin = tolerance + 2 * max(map(error_of_ends, roots))
    # A search may also list a crossing from its other side, the longer way round.
    roots = [root for root in roots if 2 * root[H] < half + margin] or roots
    age = min(root[T] for root in roots)
    chords = [chord_of(root, piece.length) for root in roots]
    if piece.symmetric:
        chords += [Chord(start + half, separation) for start, separation in chords]
    if len(roots) == 1 and chords[0].separation < half - margin:
        return Verdict.INTERSECTING, SplitPlan(age, chords, _cut_off(chords, piece), False)
    return Verdict.INTERSECTING, SplitPlan(age, *_cut_together(chords, piece, margin), True)


def chord_of(root: Root, length: float) -> Chord:
    """The shorter way round."""
    start = root[X] - root[H] + root[T]
    separation = 2 * root[H]
    if separation > length / 2:
        return Chord(start + separation, length - separation)
    return Chord(start, separation)


def error_of_ends(root: Root) -> float:
    return root[ERROR + X] + root[ERROR + Y] + 2 * root[ERROR + H] + root[T_ERROR]


def _cut_off(chords: list[Chord], piece: Piece) -> list[Child]:
    """The children of one crossing, or of one mirror pair."""
    rest = [(start + size, piece.length / len(chords) - size) for start, size in chords]
    cut_off = [Child([chord], False, is_image=index > 0) for index, chord in enumerate(chords)]
    return [*cut_off, Child(rest, piece.symmetric)]


def _cut_together(chords: list[Chord], piece: Piece, margin: float) -> tuple[list[Chord], list[Child]]:
    """The simultaneous crossings that happen, and their children.

    The ends of all the crossings divide the string into numbered stretches, and a part is a set of those.
    A crossing that would divide two parts is linked with an earlier one, and one that divides none joins
    points that are joined already.
    """
    ends = [end for start, separation in chords for end in (start, start + separation)]
    points, numbers = _distinct([_wrapped(end, piece.length, margin) for end in ends], margin)
    parts = [set(range(len(points)))]
    taken = []
    for index in _precedence(chords, piece.length, margin):
        between = set(range(*sorted(numbers[2 * index : 2 * index + 2])))
        divided = [part for part in parts if part & between and part - between]
        if len(divided) == 1:
            parts.append(divided[0] & between)
            divided[0] -= between
            taken.append(chords[index])
    children = [
        Child(_spans(part, points, piece.length), piece.symmetric and _is_own_mirror(part, len(points)))
        for part in sorted(parts, key=min)
    ]
    return taken, sorted(children, key=lambda child: len(child.spans))


def _precedence(chords: list[Chord], length: float, margin: float) -> list[int]:
    """Widest first, then by the σ of the start. Taking that modulo half the length keeps mirrors together."""
    _, widths = _distinct([-chord.separation for chord in chords], margin)
    _, places = _distinct([_wrapped(chord.start, length / 2, margin) for chord in chords], margin)
    starts = [_wrapped(chord.start, length, margin) for chord in chords]
    return sorted(range(len(chords)), key=lambda index: (widths[index], places[index], starts[index]))


def _wrapped(sigma: float, period: float, margin: float) -> float:
    """Noise cannot move a point at σ = 0 to the far end."""
    return (sigma + margin) % period - margin


def _distinct(values: list[float], margin: float) -> tuple[list[float], list[int]]:
    """The ascending values that differ by more than the margin, and which of them each value is."""
    distinct: list[float] = []
    numbers = [0] * len(values)
    previous = -math.inf
    for index in sorted(range(len(values)), key=values.__getitem__):
        if values[index] - previous > margin:
            distinct.append(values[index])
        numbers[index] = len(distinct) - 1
        previous = values[index]
    return distinct, numbers


def _spans(part: set[int], points: list[float], length: float) -> Spans:
    """Stretch k runs from point k to the next. Neighbours make one span, as no cut lies between them."""
    count = len(points)
    spans = []
    for first in sorted(part):
        if (first - 1) % count not in part:
            end = next(k % count for k in range(first, first + count) if k % count not in part)
            spans.append((points[first], (points[end] - points[first]) % length))
    return spans


def _is_own_mirror(part: set[int], count: int) -> bool:
    return count % 2 == 0 and part == {(k + count // 2) % count for k in part}
