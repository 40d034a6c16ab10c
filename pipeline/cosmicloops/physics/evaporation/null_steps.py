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
_PARTS = 4  # into which a step is divided to round it off
_KINK_RATIO = 3.0  # A corner that bends this many times as much as its neighbour is a true kink.


class NullHalf(NamedTuple):
    """Rows (t, x, y, z) that point forward in time, and marks on those that begin at the kink of a split.

    Once it is refitted, `sources` has the row that each step had before, or −1 if it was merged or divided.
    """

    steps: np.ndarray
    splits: np.ndarray
    sources: np.ndarray = np.empty(0, int)

    @property
    def tangents(self) -> np.ndarray:
        return self.steps[:, 1:] / self.steps[:, :1]


class NullSteps(NamedTuple):
    """Each half is closed, with length 2π. If the loop is odd, only the first half of each is kept."""

    a: NullHalf
    b: NullHalf
    is_odd: bool

    def whole(self) -> tuple[NullHalf, NullHalf]:
        return (_with_image(self.a), _with_image(self.b)) if self.is_odd else (self.a, self.b)

    def polygon(self, scale: float = 1.0) -> Polygon:
        a, b = (Half.of(half.tangents, half.steps[:, 0], half.splits) for half in self.whole())
        return Polygon(_backwards(a), b, scale=scale)

    def with_steps(self, a: np.ndarray, b: np.ndarray) -> "NullSteps":
        """From their space parts, which need only be nearly closed and nearly of the right length."""
        new_a = self.a._replace(steps=_balanced(a, self.is_odd))
        new_b = self.b._replace(steps=_balanced(b, self.is_odd))
        return NullSteps(new_a, new_b, self.is_odd)

    def refitted(self, segments: int) -> "NullSteps":
        """With this many steps in each half, none of which has shrunk to nearly nothing."""
        a, b = (_refitted(half, segments // (1 + self.is_odd), self.is_odd) for half in (self.a, self.b))
        return NullSteps(a, b, self.is_odd).with_steps(a.steps[:, 1:], b.steps[:, 1:])

    def rounded_off(self) -> "NullSteps":
        """A finer polygon that follows a smooth curve through the corners, and keeps the true kinks."""
        a, b = map(_rounded_off, self.whole())
        return NullSteps(a, b, False).with_steps(a.steps[:, 1:], b.steps[:, 1:])


def null_steps_of(loop: AnyLoop, segments: int) -> NullSteps:
    """The steps of a polygon or of its daughter, in its rest frame, refitted to this many segments."""
    piece = cast(PolygonPiece, piece_of(loop))
    is_odd = segments % 2 == 0 and piece.is_own_mirror()
    halves = []
    for half in (_backwards(piece.a), piece.b):
        kept = slice(len(half.tangents) // (1 + is_odd))
        halves.append(NullHalf(_balanced(half.steps[kept], is_odd), half.splits[kept]))
    return NullSteps(halves[0], halves[1], is_odd).refitted(segments)


def _backwards(half: Half) -> Half:
    """The half a is a function of σ − t, so it runs backward in time."""
    return Half.of(-half.tangents[::-1], np.diff(half.knots)[::-1], np.roll(half.splits[::-1], 1))


def _with_image(half: NullHalf) -> NullHalf:
    return NullHalf(np.vstack([half.steps, half.steps * [1, -1, -1, -1]]), np.tile(half.splits, 2))


def _balanced(steps: np.ndarray, is_odd: bool) -> np.ndarray:
    """A boost closes a half and keeps its steps null, and does not depend on where the half starts."""
    if not is_odd:
        steps = np.column_stack(seen_from(steps.sum(axis=0) / lengths(steps).sum(), lengths(steps), *steps.T))
    return np.column_stack([lengths(steps), steps]) * (math.tau / (1 + is_odd) / lengths(steps).sum())


def _refitted(half: NullHalf, count: int, is_odd: bool) -> NullHalf:
    """Merging loses a little length, so it is done across the slighter corner. Dividing changes nothing."""
    steps = half.steps[:, 1:]
    splits = half.splits
    sources = np.arange(len(steps))
    least = _SHRUNK * half.steps[:, 0].sum() / count
    while len(steps) > count or lengths(steps).min() < least:
        shortest = int(lengths(steps).argmin())
        sizes = lengths(steps)
        following = np.roll(steps, -1, axis=0)
        following[-1] *= -1 if is_odd else 1
        losses = sizes + np.roll(sizes, -1) - lengths(steps + following)
        first = min((shortest - 1) % len(steps), shortest, key=losses.__getitem__)
        second = (first + 1) % len(steps)
        steps = steps.copy()
        splits = splits.copy()
        steps[first] += following[first]
        splits[first if first == shortest else (second + 1) % len(steps)] |= splits[second]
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
    marks[parts.cumsum() - parts] = splits
    sources = np.where(parts > 1, -1, sources).repeat(parts)
    return NullHalf(np.column_stack([lengths(steps), steps]), marks, sources)


def _rounded_off(half: NullHalf) -> NullHalf:
    """Each step's tangent turns evenly along it, at the mean of the rates that its two corners suggest."""
    tangents = half.tangents
    sizes = half.steps[:, :1]
    before = 2 * (tangents - np.roll(tangents, 1, axis=0)) / (sizes + np.roll(sizes, 1))
    after = np.roll(before, -1, axis=0)
    ratio = lengths(before)[:, None], lengths(after)[:, None]
    rates = np.select(
        [ratio[0] > _KINK_RATIO * ratio[1], ratio[1] > _KINK_RATIO * ratio[0]],
        [after, before],
        (before + after) / 2,
    )
    rates -= tangents * (rates * tangents).sum(axis=1, keepdims=True)
    offsets = (np.arange(_PARTS)[:, None] + 0.5) / _PARTS - 0.5
    steps = (sizes[:, None] / _PARTS * (tangents[:, None] + offsets * (sizes * rates)[:, None])).reshape(
        -1, 3
    )
    return NullHalf(np.column_stack([lengths(steps), steps]), np.zeros(len(steps), bool))
