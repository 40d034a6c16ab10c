"""The rule for when and where a piece of string splits, as stated in docs/explanation/physics.md.

A *piece* is the bare string of a loop (loops/piece.py). Its *age* is the time since its birth, and its
`rounding` estimates the error in the numbers that define it. The searches report each crossing as a *root*,
which is a row of a table whose columns are defined in search/subdivision.py. A root's h is half its
separation, and `h_low` is the least h that counts. Crossings are *tied* if their times agree to within a
tolerance, and they then count as simultaneous.

A piece that is marked `symmetric` is unchanged by the inversion r → −r. Its crossings come in *mirror pairs*,
whose two members happen at the same time, half the length apart in σ. The searches list one of each pair.
"""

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
from cosmicloops.search.subdivision import H_ERROR, T_ERROR, X_ERROR, Y_ERROR, H, Roots, T, X

# The wide tolerance (see `SplitRule`) is at least this large. A floor is needed because a piece's `rounding`
# does not reveal an error in its numbers that only rotates a half or shifts its phase.
_MIN_WIDE_TOLERANCE = 1e-6
# These two constants say how far the error in a piece's numbers moves a crossing, as multiples of `rounding`.
_TYPICAL_SHIFT = 10  # a typical crossing
_GREATEST_SHIFT = 300  # an ill-conditioned or late crossing
_GREATEST_SHARE_OF_CUTOFF = 0.01  # No tolerance is more than this share of the cutoff.
# A loop is taken to have a symmetry if more than this share of its crossings have a *twin*, which is another
# crossing with the same separation. Not every crossing needs a twin, because the symmetry may map a crossing
# to itself.
_SHARE_WITH_TWINS = 1 / 3
# A crossing is *early* if it follows the first crossing by at most this share of the loop's length.
_EARLY_SHARE = 1 / 32
_ENOUGH_CROSSINGS = 8  # This many early crossings are enough to show whether there is a symmetry.

Root = Sequence[float]  # one row of a table of roots


class Chord(NamedTuple):
    """A crossing, described by its two ends at σ = `start` and σ = `start` + `separation`."""

    start: float
    separation: float


class Child(NamedTuple):
    """A piece that a split will make, given as spans of the parent's σ."""

    spans: Spans
    symmetric: bool  # whether this child is its own mirror image
    is_image: bool = False  # whether this child is the mirror image of the child before it


class SplitPlan(NamedTuple):
    """When and where a piece will split, and the children that the split will make.

    `tied` says whether the plan had to be made by the rules for tied crossings, and so may depend on the
    tolerance. Those rules are needed for several crossings that are not just one mirror pair. They are also
    needed for a single crossing or pair whose separation is not clearly less than half the length.
    """

    age: float
    chords: list[Chord]
    children: list[Child]
    tied: bool


class Earliest(NamedTuple):
    """A piece's verdict, and the roots of its earliest crossing and of any crossings tied with it.

    If the piece is undecided, `roots` is empty, and `doubt_age` is the earliest age at which the piece may
    cross itself.
    """

    verdict: Verdict
    roots: list[Root]
    doubt_age: float = math.inf


class SplitRule:
    """The rule that finds the first split of each piece in the cascade of the loop `first_loop`.

    Two crossings at nearly the same time may be simultaneous crossings that rounding has separated. If the
    first loop has a symmetry of any kind, that is likely, so crossings are tied within a *wide* tolerance.
    Otherwise they are probably close by chance, so a *narrow* tolerance is used, which is 0 for a loop with
    no rounding.
    """

    def __init__(self, first_loop: Piece, cutoff: float) -> None:
        max_tolerance = _GREATEST_SHARE_OF_CUTOFF * cutoff
        self._first_loop = first_loop
        self._narrow_tolerance = min(_TYPICAL_SHIFT * first_loop.rounding, max_tolerance)
        self._wide_tolerance = min(
            max(_GREATEST_SHIFT * first_loop.rounding, _MIN_WIDE_TOLERANCE), max_tolerance
        )
        self._h_low = (cutoff - self._narrow_tolerance) / 2
        self._outlooks: dict[Piece, Outlook] = {}

    def first_split(self, piece: Piece) -> tuple[Verdict, SplitPlan | None]:
        """Return the piece's verdict and the plan of its first split, for a cascade without rejoining.

        The plan is None if the piece is stable, or if the search cannot prove that it has found all of the
        earliest crossings.
        """
        verdict, plan = _first_split(piece, self._h_low, self._wide_tolerance)
        # The wide tolerance may have affected the plan by tying crossings. It may also have admitted a
        # crossing at a negative age, because the search starts one tolerance before the piece's birth. If the
        # first loop has no symmetry to justify the wide tolerance, try again with the narrow one.
        if plan and (plan.tied or plan.age < 0) and not self._has_twin_crossings:
            narrow_verdict, narrow_plan = _first_split(piece, self._h_low, self._narrow_tolerance)
            if narrow_plan and not narrow_plan.tied:
                return narrow_verdict, narrow_plan
        return verdict, plan

    def earliest(
        self, piece: Piece, likely_lifetime: float = math.inf, stretches: Sequence[Stretch[Any]] = ()
    ) -> Earliest:
        """Return a piece's earliest crossings, for a cascade with rejoining.

        Such a cascade uses the same `tolerance` for every piece. The optional arguments affect only the
        speed. `likely_lifetime` is an age by which the piece will probably have split or joined. `stretches`
        are the portions of earlier pieces from which this piece was made, and whose known crossings it may
        inherit (see inheritance.py).
        """
        # An outlook lists all of the piece's crossings up to the age `outlook.until`.
        outlook = outlook_of(piece, stretches, self._outlooks, self._h_low, self.tolerance, likely_lifetime)
        if outlook:
            # These infinite limits of doubt say that no root has been missed.
            found = Roots(outlook.table, doubt_h=-math.inf, doubt_t=math.inf)
            earliest = _earliest_among(found, piece, self._h_low, self.tolerance)
            if earliest.roots and _tie_deadline(earliest.roots, self.tolerance) < outlook.until:
                self._outlooks[piece] = outlook
                return earliest
            # The outlook usually covers the likely lifetime, but has not settled the earliest crossing. The
            # guess was probably too short, so search without it.
            likely_lifetime = math.inf
        return _search_earliest(piece, self._h_low, self.tolerance, likely_lifetime)

    @cached_property
    def tolerance(self) -> float:
        """The time within which crossings are tied. It is wide only if the first loop has a symmetry.

        Listing every crossing is slow for a loop that has very many. The early crossings of such a loop are
        enough to reveal a symmetry, so they are tried first.
        """
        early_window = self._first_loop.length * _EARLY_SHARE
        roots = roots_of(self._first_loop, self._h_low, horizon=2 * early_window, window=early_window).table
        first_time = roots[:, T].min(initial=math.inf)
        roots = roots[roots[:, T] <= first_time + early_window]
        if len(roots) >= _ENOUGH_CROSSINGS:
            has_a_symmetry = self._have_many_twins(roots)
        else:
            has_a_symmetry = self._has_twin_crossings
        return self._wide_tolerance if has_a_symmetry else self._narrow_tolerance

    @cached_property
    def _has_twin_crossings(self) -> bool:
        """Whether the full list of the first loop's crossings suggests that the loop has a symmetry."""
        return self._have_many_twins(roots_of(self._first_loop, self._h_low).table)

    def _have_many_twins(self, roots: np.ndarray) -> bool:
        """Return whether so many of these crossings have twins that the loop appears to have a symmetry.

        Any symmetry maps a crossing to a crossing with the same separation.
        """
        separations = (2 * roots[:, H]).tolist()
        _, labels = _distinct(separations, margin=max(self._narrow_tolerance, _MIN_WIDE_TOLERANCE))
        twin_count = sum(count for count in Counter(labels).values() if count > 1)
        return twin_count > _SHARE_WITH_TWINS * len(separations)


def _search_earliest(piece: Piece, h_low: float, tolerance: float, horizon: float = math.inf) -> Earliest:
    """Search a piece for its earliest crossings.

    `horizon` is an age by which those crossings have probably happened. It affects only the speed.
    """
    # No separation can exceed half the length, so a short enough piece has no crossing that counts.
    if piece.length / 4 < h_low:
        return Earliest(Verdict.STABLE, roots=[])
    found = roots_of(piece, h_low, lead=tolerance, window=tolerance, horizon=horizon)
    return _earliest_among(found, piece, h_low, tolerance)


def _earliest_among(found: Roots, piece: Piece, h_low: float, tolerance: float) -> Earliest:
    """Return the verdict and the earliest crossings, given the result of a search for roots."""
    table, _, doubt_t = found
    half_length = piece.length / 2
    # Keep each root whose h, measured the shorter way round, reaches `h_low` to within its error.
    roots = [root for root in table.tolist() if min(root[H], half_length - root[H]) + root[H_ERROR] >= h_low]
    if not roots and doubt_t == math.inf:
        return Earliest(Verdict.STABLE, roots=[])
    deadline = _tie_deadline(roots, tolerance)
    # The search may have missed a root at any age from `doubt_t` on. The piece is undecided if a missed root
    # could come first, or be tied with the first.
    if doubt_t <= deadline:
        least_ages = [root[T] - root[T_ERROR] for root in roots]
        return Earliest(Verdict.UNDECIDED, roots=[], doubt_age=min([doubt_t, *least_ages]))
    return Earliest(Verdict.INTERSECTING, [root for root in roots if root[T] - root[T_ERROR] <= deadline])


def _tie_deadline(roots: list[Root], tolerance: float) -> float:
    """Return the latest age at which a crossing is still tied with the earliest of these roots."""
    return min((root[T] + root[T_ERROR] for root in roots), default=math.inf) + tolerance


def _first_split(piece: Piece, h_low: float, tolerance: float) -> tuple[Verdict, SplitPlan | None]:
    """Return the piece's verdict and the plan of its first split, if it has one, for a given tolerance."""
    verdict, roots, _ = _search_earliest(piece, h_low, tolerance)
    if not roots:
        return verdict, None
    half_length = piece.length / 2
    margin = tolerance + 2 * max(map(error_of_ends, roots))  # Values of σ this close count as equal.
    # A search may list a crossing a second time, with the separation measured the longer way round.
    shorter_way = [root for root in roots if 2 * root[H] < half_length + margin]
    if shorter_way:
        roots = shorter_way
    age = min(root[T] for root in roots)
    chords = [chord_of(root, piece.length) for root in roots]
    if piece.symmetric:
        # Add the other member of each mirror pair.
        chords += [Chord(start + half_length, separation) for start, separation in chords]
    if len(roots) == 1 and chords[0].separation < half_length - margin:
        return Verdict.INTERSECTING, SplitPlan(age, chords, _untied_children(chords, piece), tied=False)
    applied, children = _cut_at_tied_crossings(chords, piece, margin)
    return Verdict.INTERSECTING, SplitPlan(age, applied, children, tied=True)


def chord_of(root: Root, length: float) -> Chord:
    """Return a root as a `Chord`, measured the shorter way round a loop of this length."""
    start = root[X] - root[H] + root[T]  # The first end is at u = x − h, and σ = u + t.
    separation = 2 * root[H]
    if separation > length / 2:
        return Chord(start + separation, length - separation)
    return Chord(start, separation)


def error_of_ends(root: Root) -> float:
    """Return a bound on the error in σ at either end of a crossing."""
    return root[X_ERROR] + root[Y_ERROR] + 2 * root[H_ERROR] + root[T_ERROR]


def _untied_children(chords: list[Chord], piece: Piece) -> list[Child]:
    """Return the children that one crossing, or one mirror pair of crossings, makes."""
    # The next chord starts a whole length further on if there is only one, and half a length for a pair.
    spacing = piece.length / len(chords)
    remaining_spans = [(start + separation, spacing - separation) for start, separation in chords]
    cut_off = [Child([chord], symmetric=False, is_image=index > 0) for index, chord in enumerate(chords)]
    return [*cut_off, Child(remaining_spans, piece.symmetric)]


def _cut_at_tied_crossings(
    chords: list[Chord], piece: Piece, margin: float
) -> tuple[list[Chord], list[Child]]:
    """Return which of these simultaneous crossings happen, and the children that they make.

    The ends of all the crossings divide the string into numbered intervals. A *part* is a set of intervals
    that forms one closed loop, and at first a single part holds them all. The crossings are applied in turn,
    and each happens only if it divides exactly one part. If a crossing would divide two parts, an earlier
    crossing has already put its ends on different loops. If it divides no part, its two ends are already
    joined. Ends that are within `margin` of each other count as one point.
    """
    ends = [end for start, separation in chords for end in (start, start + separation)]
    points, point_indices = _distinct([_wrapped(end, piece.length, margin) for end in ends], margin)
    parts = [set(range(len(points)))]
    applied = []
    for index in _precedence(chords, piece.length, margin):
        # Chord k has the ends 2k and 2k + 1.
        low, high = sorted([point_indices[2 * index], point_indices[2 * index + 1]])
        between = set(range(low, high))
        divided = [part for part in parts if part & between and part - between]
        if len(divided) == 1:
            parts.append(divided[0] & between)
            divided[0] -= between
            applied.append(chords[index])
    children = []
    for part in sorted(parts, key=min):
        symmetric = piece.symmetric and _is_own_mirror(part, len(points))
        children.append(Child(_spans(part, points, piece.length), symmetric))
    return applied, sorted(children, key=lambda child: len(child.spans))


def _precedence(chords: list[Chord], length: float, margin: float) -> list[int]:
    """Return the indices of the chords in the order in which the chords are applied.

    Wider chords come first, and chords of equal width are ordered by their starting σ. That σ is compared
    modulo half the length first, so that mirror images stay next to each other.
    """
    _, width_ranks = _distinct([-chord.separation for chord in chords], margin)
    _, place_ranks = _distinct([_wrapped(chord.start, length / 2, margin) for chord in chords], margin)
    starts = [_wrapped(chord.start, length, margin) for chord in chords]
    return sorted(
        range(len(chords)), key=lambda index: (width_ranks[index], place_ranks[index], starts[index])
    )


def _wrapped(sigma: float, period: float, margin: float) -> float:
    """Return σ modulo the period, in a range that starts at −`margin`.

    The offset prevents a small error from moving a point at σ = 0 to the far end of the range.
    """
    return (sigma + margin) % period - margin


def _distinct(values: list[float], margin: float) -> tuple[list[float], list[int]]:
    """Return the distinct values in ascending order and, for each of `values`, its index in that list.

    A value counts as equal to the next lower value if the two are within `margin`.
    """
    distinct: list[float] = []
    labels = [0] * len(values)
    previous = -math.inf
    for index in sorted(range(len(values)), key=lambda each: values[each]):
        if values[index] - previous > margin:
            distinct.append(values[index])
        labels[index] = len(distinct) - 1
        previous = values[index]
    return distinct, labels


def _spans(part: set[int], points: list[float], length: float) -> Spans:
    """Return the start and the length of each contiguous span of σ in a part.

    `part` is a set of intervals, and interval k runs from `points[k]` to the next point. Neighbouring
    intervals are merged into one span, as the string is not cut between them.
    """
    count = len(points)
    spans = []
    for first in sorted(part):
        starts_a_span = (first - 1) % count not in part
        if starts_a_span:
            end = next(k % count for k in range(first, first + count) if k % count not in part)
            spans.append((points[first], (points[end] - points[first]) % length))
    return spans


def _is_own_mirror(part: set[int], count: int) -> bool:
    """Return whether a part is unchanged by a shift halfway round the loop's `count` intervals."""
    return count % 2 == 0 and part == {(k + count // 2) % count for k in part}
