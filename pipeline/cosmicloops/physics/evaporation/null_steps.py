"""`NullSteps`, the form in which a polygon is stored while it evaporates.

The polygon is in its rest frame. Each straight segment of its halves a and b is stored as a *step*, which is
a null four-vector (t, x, y, z) whose time component is the segment's length. To *refit* a half is to merge
and divide its steps, so that it has a given number of steps and none is very short.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from cosmicloops.loops.fourier import lengths
from cosmicloops.loops.interface import AnyLoop, piece_of
from cosmicloops.loops.lorentz import seen_from
from cosmicloops.loops.piece import PolygonPiece
from cosmicloops.loops.polygon import Polygon
from cosmicloops.loops.polygon_half import Half

_MIN_STEP_SHARE = 0.05  # A step that is shorter than this share of the mean is merged with a neighbour.
_PARTS = 4  # To round off the corners, each step is divided into this many parts.
# When corners are rounded off, one end of a step counts as a *true kink* if it bends more than this many
# times as sharply as the other end.
_KINK_RATIO = 3.0


class NullHalf(NamedTuple):
    """One half of a polygon, as null steps (t, x, y, z) that point forward in time.

    `splits` marks the steps that begin at a kink made by a split. After a refit, `previous_rows` gives the
    row that each step had before the refit, or −1 if the step results from merging or dividing.
    """

    steps: np.ndarray
    splits: np.ndarray
    previous_rows: np.ndarray = np.empty(0, int)

    @property
    def tangents(self) -> np.ndarray:
        return self.steps[:, 1:] / self.steps[:, :1]


class NullSteps(NamedTuple):
    """A polygon at rest, as the null steps of its two halves.

    The halves a and b are each closed, with length 2π. If the loop is odd, each half stores only the steps of
    its first π of length, because the remaining steps are their mirror images under r → −r.
    """

    a: NullHalf
    b: NullHalf
    is_odd: bool

    def whole(self) -> tuple[NullHalf, NullHalf]:
        """Return the halves a and b with all their steps, including an odd loop's mirror images."""
        return (_with_image(self.a), _with_image(self.b)) if self.is_odd else (self.a, self.b)

    def polygon(self, scale: float = 1.0) -> Polygon:
        a, b = (Half.of(half.tangents, half.steps[:, 0], half.splits) for half in self.whole())
        return Polygon(_backwards(a), b, scale=scale)

    def with_steps(self, a: np.ndarray, b: np.ndarray) -> "NullSteps":
        """Return the loop with new steps, which are given as rows (x, y, z).

        Each new half is adjusted to close exactly and to have length 2π, so the given steps may be slightly
        off in both respects.
        """
        new_a = self.a._replace(steps=_closed_and_rescaled(a, self.is_odd))
        new_b = self.b._replace(steps=_closed_and_rescaled(b, self.is_odd))
        return NullSteps(new_a, new_b, self.is_odd)

    def refitted(self, segments: int) -> "NullSteps":
        """Return the loop refitted to this many steps in each half, with no very short step."""
        count = segments // 2 if self.is_odd else segments
        a = _refitted(self.a, count, self.is_odd)
        b = _refitted(self.b, count, self.is_odd)
        return NullSteps(a, b, self.is_odd).with_steps(a.steps[:, 1:], b.steps[:, 1:])

    def rounded_off(self) -> "NullSteps":
        """Return a finer polygon that follows a smooth curve through the corners, but keeps true kinks."""
        a, b = map(_rounded_off, self.whole())
        return NullSteps(a, b, is_odd=False).with_steps(a.steps[:, 1:], b.steps[:, 1:])


def null_steps_of(loop: AnyLoop, segments: int) -> NullSteps:
    """Return a polygon or a polygon's daughter as `NullSteps` at rest, refitted to this many segments."""
    piece = cast(PolygonPiece, piece_of(loop))
    is_odd = segments % 2 == 0 and piece.is_own_mirror()
    halves = []
    for half in (_backwards(piece.a), piece.b):
        stored_count = len(half.tangents) // 2 if is_odd else len(half.tangents)
        steps = _closed_and_rescaled(half.steps[:stored_count], is_odd)
        halves.append(NullHalf(steps, half.splits[:stored_count]))
    return NullSteps(halves[0], halves[1], is_odd).refitted(segments)


def _backwards(half: Half) -> Half:
    """Return the half traced in the opposite direction.

    The half a is a function of σ − t, so it must be reversed for its steps to point forward in time.
    """
    # A mark in `splits` belongs to the segment that begins at the kink. Reversal makes that the segment on
    # the other side of the kink, so each mark moves on by one.
    splits = np.roll(half.splits[::-1], 1)
    return Half.of(-half.tangents[::-1], lengths=np.diff(half.knots)[::-1], splits=splits)


def _with_image(half: NullHalf) -> NullHalf:
    """Return the stored steps of an odd loop's half, followed by their mirror images."""
    images = half.steps * np.array([1, -1, -1, -1])
    return NullHalf(np.vstack([half.steps, images]), np.tile(half.splits, 2))


def _closed_and_rescaled(steps: np.ndarray, is_odd: bool) -> np.ndarray:
    """Return null steps made from these rows (x, y, z), adjusted so that the half closes with length 2π.

    The half is closed by a Lorentz boost, which keeps the steps null and does not depend on where the half
    starts. An odd loop needs no boost, as the mirror images close its halves.
    """
    if not is_odd:
        # In the frame that moves at this velocity, the steps sum to zero.
        velocity = steps.sum(axis=0) / lengths(steps).sum()
        steps = np.column_stack(seen_from(velocity, lengths(steps), *steps.T))
    sizes = lengths(steps)
    stored_length = math.pi if is_odd else math.tau
    return np.column_stack([sizes, steps]) * (stored_length / sizes.sum())


def _refitted(half: NullHalf, count: int, is_odd: bool) -> NullHalf:
    """Return the half with `count` steps, by merging the shortest steps and then dividing the longest.

    Merging two steps loses a little length, so a short step is merged with whichever neighbour gives the
    smaller loss. Dividing a step does not change the shape.
    """
    steps = half.steps[:, 1:]
    splits = half.splits
    previous_rows = np.arange(len(steps))
    min_length = _MIN_STEP_SHARE * half.steps[:, 0].sum() / count
    while len(steps) > count or lengths(steps).min() < min_length:
        shortest = int(lengths(steps).argmin())
        sizes = lengths(steps)
        following = np.roll(steps, -1, axis=0)
        if is_odd:
            following[-1] *= -1  # The last stored step is followed by the mirror image of the first.
        # losses[k] is the length that is lost if step k is merged with the next.
        losses = sizes + np.roll(sizes, -1) - lengths(steps + following)
        previous = (shortest - 1) % len(steps)
        # Steps `first` and `second` are the neighbours that will be merged.
        first = shortest if losses[shortest] < losses[previous] else previous
        second = (first + 1) % len(steps)
        steps = steps.copy()
        splits = splits.copy()
        steps[first] += following[first]
        # Merging removes a corner. If that corner is marked in `splits`, move the mark to the other end of
        # the short step.
        newly_marked = first if first == shortest else (second + 1) % len(steps)
        splits[newly_marked] |= splits[second]
        steps = np.delete(steps, second, axis=0)
        splits = np.delete(splits, second)
        previous_rows[first] = -1
        previous_rows = np.delete(previous_rows, second)

    # Make up the number of steps by adding one part at a time to the step whose parts are the longest.
    part_counts = np.ones(len(steps), int)
    sizes = lengths(steps)
    for _ in range(count - len(steps)):
        part_counts[(sizes / part_counts).argmax()] += 1
    steps = (steps / part_counts[:, None]).repeat(part_counts, axis=0)
    new_splits = np.zeros(count, bool)
    first_parts = part_counts.cumsum() - part_counts
    new_splits[first_parts] = splits
    previous_rows = np.where(part_counts > 1, -1, previous_rows).repeat(part_counts)
    return NullHalf(np.column_stack([lengths(steps), steps]), new_splits, previous_rows)


def _rounded_off(half: NullHalf) -> NullHalf:
    """Return the half with each step divided into parts, along which the tangent turns at a steady rate.

    The change of tangent at each corner gives a rate of turning, and a step uses the mean of the rates at its
    two ends. If one of those two corners is a true kink, the step uses only the other corner's rate.
    """
    tangents = half.tangents
    sizes = half.steps[:, :1]
    start_rates = 2 * (tangents - np.roll(tangents, 1, axis=0)) / (sizes + np.roll(sizes, 1))
    end_rates = np.roll(start_rates, -1, axis=0)
    start_bend = lengths(start_rates)[:, None]
    end_bend = lengths(end_rates)[:, None]
    starts_at_kink = start_bend > _KINK_RATIO * end_bend
    ends_at_kink = end_bend > _KINK_RATIO * start_bend
    rates = np.select(
        [starts_at_kink, ends_at_kink], [end_rates, start_rates], default=(start_rates + end_rates) / 2
    )
    # Keep only the part of each rate that is perpendicular to the tangent.
    rates -= tangents * (rates * tangents).sum(axis=1, keepdims=True)
    # how far the middle of each part is from the middle of its step, as a share of the step
    offsets = (np.arange(_PARTS)[:, None] + 0.5) / _PARTS - 0.5
    part_tangents = tangents[:, None] + offsets * (sizes * rates)[:, None]  # [step, part, axis]
    steps = (sizes[:, None] / _PARTS * part_tangents).reshape(-1, 3)
    return NullHalf(np.column_stack([lengths(steps), steps]), splits=np.zeros(len(steps), bool))
