"""A polygon at rest, in the form in which it is evolved."""

import math
from typing import NamedTuple, cast

import numpy as np

from cosmicloops.loops.fourier import lengths
from cosmicloops.loops.interface import AnyLoop, piece_of
from cosmicloops.loops.lorentz import seen_from
from cosmicloops.loops.piece import PolygonPiece
from cosmicloops.loops.polygon import Polygon
from cosmicloops.loops.polygon_half import Half

_SHRUNK = 0.05  # A step that is shorter than this share of the mean is merged with a neighbour.
_PARTS = 4  # A step is divided into this many parts to round it off.
_KINK_RATIO = 3.0  # A corner that bends this many times as much as its neighbour is a true kink.


class NullHalf(NamedTuple):
    """One half of a polygon, as null steps (t, x, y, z) that point forward in time.

    `splits` marks the steps that begin at the kink of a split. Once the half is refitted, `sources` has the
    row that each step had before, or −1 if the step was merged or divided.
    """

    steps: np.ndarray
    splits: np.ndarray
    sources: np.ndarray = np.empty(0, int)

    @property
    def tangents(self) -> np.ndarray:
        return self.steps[:, 1:] / self.steps[:, :1]


class NullSteps(NamedTuple):
    """A polygon at rest, as the null steps of its two halves.

    The halves a and b are each closed, with length 2π. If the loop is odd, only the steps up to π are kept,
    as the rest are their mirror images.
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
        """Return the loop with new steps, which are given by their space parts.

        The new halves need only be nearly closed and nearly of the right length.
        """
        new_a = self.a._replace(steps=_balanced(a, self.is_odd))
        new_b = self.b._replace(steps=_balanced(b, self.is_odd))
        return NullSteps(new_a, new_b, self.is_odd)

    def refitted(self, segments: int) -> "NullSteps":
        """Return the loop with this many steps in each half, none of which has shrunk to nearly nothing."""
        count = segments // 2 if self.is_odd else segments
        a = _refitted(self.a, count, self.is_odd)
        b = _refitted(self.b, count, self.is_odd)
        return NullSteps(a, b, self.is_odd).with_steps(a.steps[:, 1:], b.steps[:, 1:])

    def rounded_off(self) -> "NullSteps":
        """Return a finer polygon that follows a smooth curve through the corners, but keeps true kinks."""
        a, b = map(_rounded_off, self.whole())
        return NullSteps(a, b, is_odd=False).with_steps(a.steps[:, 1:], b.steps[:, 1:])


def null_steps_of(loop: AnyLoop, segments: int) -> NullSteps:
    """Return the steps of a polygon or of its daughter, in its rest frame, refitted to this many segments."""
    piece = cast(PolygonPiece, piece_of(loop))
    is_odd = segments % 2 == 0 and piece.is_own_mirror()
    halves = []
    for half in (_backwards(piece.a), piece.b):
        kept = len(half.tangents) // 2 if is_odd else len(half.tangents)
        halves.append(NullHalf(_balanced(half.steps[:kept], is_odd), half.splits[:kept]))
    return NullSteps(halves[0], halves[1], is_odd).refitted(segments)


def _backwards(half: Half) -> Half:
    """Return a half that is traced the other way.

    The half a needs this, as it is a function of σ − t and so runs backward in time.
    """
    return Half.of(-half.tangents[::-1], np.diff(half.knots)[::-1], np.roll(half.splits[::-1], 1))


def _with_image(half: NullHalf) -> NullHalf:
    """Return the kept steps of an odd loop's half, followed by their mirror images."""
    images = half.steps * np.array([1, -1, -1, -1])
    return NullHalf(np.vstack([half.steps, images]), np.tile(half.splits, 2))


def _balanced(steps: np.ndarray, is_odd: bool) -> np.ndarray:
    """Return null steps with about these space parts, adjusted so that the half closes and has length 2π.

    The half is closed by a boost, which keeps the steps null and does not depend on where the half starts. An
    odd loop needs no boost, as the mirror images close its halves.
    """
    if not is_odd:
        velocity = steps.sum(axis=0) / lengths(steps).sum()
        steps = np.column_stack(seen_from(velocity, lengths(steps), *steps.T))
    sizes = lengths(steps)
    kept_length = math.pi if is_odd else math.tau
    return np.column_stack([sizes, steps]) * (kept_length / sizes.sum())


def _refitted(half: NullHalf, count: int, is_odd: bool) -> NullHalf:
    """Return the half with `count` steps, by merging the shortest steps and then dividing the longest.

    Merging loses a little length, so a step is merged with whichever neighbour loses less. Dividing does not
    change the shape.
    """
    steps = half.steps[:, 1:]
    splits = half.splits
    sources = np.arange(len(steps))
    least = _SHRUNK * half.steps[:, 0].sum() / count
    while len(steps) > count or lengths(steps).min() < least:
        shortest = int(lengths(steps).argmin())
        sizes = lengths(steps)
        following = np.roll(steps, -1, axis=0)
        if is_odd:
            following[-1] *= -1  # The last kept step is followed by the mirror image of the first.
        # losses[k] is the length that is lost if step k is merged with the next.
        losses = sizes + np.roll(sizes, -1) - lengths(steps + following)
        previous = (shortest - 1) % len(steps)
        first = shortest if losses[shortest] < losses[previous] else previous
        second = (first + 1) % len(steps)
        steps = steps.copy()
        splits = splits.copy()
        steps[first] += following[first]
        # If the corner that vanishes is the kink of a split, its mark moves to the short step's other end.
        marked = first if first == shortest else (second + 1) % len(steps)
        splits[marked] |= splits[second]
        steps = np.delete(steps, second, axis=0)
        splits = np.delete(splits, second)
        sources[first] = -1
        sources = np.delete(sources, second)

    parts = np.ones(len(steps), int)
    sizes = lengths(steps)
    for _ in range(count - len(steps)):
        parts[(sizes / parts).argmax()] += 1
    steps = (steps / parts[:, None]).repeat(parts, axis=0)
    marks = np.zeros(count, bool)
    first_parts = parts.cumsum() - parts
    marks[first_parts] = splits
    sources = np.where(parts > 1, -1, sources).repeat(parts)
    return NullHalf(np.column_stack([lengths(steps), steps]), marks, sources)


def _rounded_off(half: NullHalf) -> NullHalf:
    """Return the half with each step divided into parts whose tangents turn evenly.

    Each corner suggests a rate of turning, and a step takes the mean of the rates at its two ends. If one of
    those corners is a true kink, the step takes the other corner's rate.
    """
    tangents = half.tangents
    sizes = half.steps[:, :1]
    before = 2 * (tangents - np.roll(tangents, 1, axis=0)) / (sizes + np.roll(sizes, 1))
    after = np.roll(before, -1, axis=0)
    bend_before = lengths(before)[:, None]
    bend_after = lengths(after)[:, None]
    starts_at_kink = bend_before > _KINK_RATIO * bend_after
    ends_at_kink = bend_after > _KINK_RATIO * bend_before
    rates = np.select([starts_at_kink, ends_at_kink], [after, before], default=(before + after) / 2)
    rates -= tangents * (rates * tangents).sum(axis=1, keepdims=True)
    offsets = (np.arange(_PARTS)[:, None] + 0.5) / _PARTS - 0.5
    part_tangents = tangents[:, None] + offsets * (sizes * rates)[:, None]  # [step, part, axis]
    steps = (sizes[:, None] / _PARTS * part_tangents).reshape(-1, 3)
    return NullHalf(np.column_stack([lengths(steps), steps]), np.zeros(len(steps), bool))
