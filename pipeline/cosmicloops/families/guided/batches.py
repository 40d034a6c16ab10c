"""Odd-harmonic loops that are often stable, each with the weight that undoes its guide.

A loop crosses itself only where the mean tangents of its two halves, over the same span 2h, are equally long.
So each half gets a *profile*. For each of several h, the profile is a histogram of how much of the half's
curve of mean tangents lies at each distance r from the origin. Halves whose profiles overlap little are
likely to make a stable loop.
"""

import math
import threading
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import entry, kernel
from cosmicloops.compiled.lane_maths import GOLDEN, add_angles, cos_sin
from cosmicloops.compiled.lanes import WIDTH, lane_numbers, store, vectors, xyz
from cosmicloops.families.guided.guides import GUIDED_STREAM, GUIDES, Guide, Option, options_of
from cosmicloops.families.rotations.odd_halves import batch_of_angles
from cosmicloops.families.rotations.recurrence import azimuthal
from cosmicloops.families.stream import stream_uniforms
from cosmicloops.loops.batch import LoopBatch

# Each h of a profile is this many times the one before.
_LEVEL_RATIO = 1.5
# A profile's bins are evenly spaced in ln(r²/(1 − r²)), and are centred on 0.
_BINS = 80
_BIN_WIDTH = 0.25
# With this factor, the chance that a pair is stable is close to exp(−Σ profile of a × profile of b).
_SCALE = 0.046 / _BIN_WIDTH

# The constants below decide which loops a seed draws, and so are part of the store format.
# A batch has from the fewest to the most of the halves a, and as many of b.
_FEWEST_HALVES = 32
_MOST_HALVES = 1024
_LOOPS_PER_HALF = 6
# A half is used in proportion to a power of its chance to be stable. These three set that power, and keep
# about 2% of the loops stable.
_POWER = 0.2
_POWER_PER_AIM = 0.065
_MOST_POWER = 0.8
# This share of the uses is spread evenly. It bounds the harm of a wrong guess, as at another cutoff.
_EVEN_SHARE = 0.1

# Each thread keeps the last batch that it grew, as a task takes a batch in slices and growing one is costly.
_last = threading.local()


@entry
def profiles(halves: np.ndarray, least_h: float) -> np.ndarray:
    """Return the profile of each half, as `profiles[side, loop]`, from the series of a batch of odd loops."""
    levels = int(math.log(math.pi / 2 / least_h) / math.log(_LEVEL_RATIO)) + 1
    top = 3 * math.sqrt(2 * halves.shape[2])
    found = np.zeros((2, len(halves), levels, _BINS))
    for level in range(levels):
        h = least_h * _LEVEL_RATIO**level
        highest = min(top, 10 / h)  # the highest harmonic that matters at this h
        n = 1.0 + 2 * np.arange(min(halves.shape[2], int(highest / 2) + 1))
        means = np.sin(n * h) / (n * h)
        curve = np.empty((3, WIDTH * (int(2 * highest / WIDTH) + 1)))
        for index in range(len(halves)):
            for side in range(2):
                _trace(halves[index, side], means, curve)
                _add_lengths(curve, found[side, index, level])
    inverse_squares = 1 + np.exp(_BIN_WIDTH * (_BINS // 2 - np.arange(_BINS)))
    found *= np.sqrt(_SCALE * inverse_squares)
    return found.reshape(2, len(halves), -1)


@kernel
def _trace(half: np.ndarray, means: np.ndarray, curve: np.ndarray) -> None:
    """Fill `curve` with the mean tangent over the span 2h, about evenly spaced points of [0, π).

    `means` has the factor by which that averaging multiplies each harmonic.
    """
    points = curve.shape[1]
    for row in range(points // WIDTH):
        cos, sin = cos_sin((WIDTH * row + lane_numbers()) * (math.pi / points))
        cos_step, sin_step = add_angles(cos, sin, cos, sin)
        total = vectors(0.0, 0.0, 0.0)
        for term in range(len(means)):
            first = vectors(half[term, 0, 0], half[term, 0, 1], half[term, 0, 2])
            second = vectors(half[term, 1, 0], half[term, 1, 1], half[term, 1, 2])
            total += first * (means[term] * cos) + second * (means[term] * sin)
            cos, sin = add_angles(cos, sin, cos_step, sin_step)
        for axis in range(3):
            store(curve[axis], row, xyz(total)[axis])


@kernel
def _add_lengths(curve: np.ndarray, profile: np.ndarray) -> None:
    """Add the length of each step of the curve to the two bins that are nearest to its distance r."""
    # The half is odd, so the point before the first is minus the last point.
    last_x = -curve[0, -1]
    last_y = -curve[1, -1]
    last_z = -curve[2, -1]
    for point in range(curve.shape[1]):
        x = curve[0, point]
        y = curve[1, point]
        z = curve[2, point]
        length = math.sqrt((x - last_x) ** 2 + (y - last_y) ** 2 + (z - last_z) ** 2)
        square = min(max(x * x + y * y + z * z, 1e-4), 1 - 1e-4)
        place = math.log(square / (1 - square)) / _BIN_WIDTH + _BINS // 2
        below = int(place)
        fraction = place - below
        profile[below] += length * (1 - fraction)
        profile[below + 1] += length * fraction
        last_x = x
        last_y = y
        last_z = z


class _Batch(NamedTuple):
    """A batch of guided loops, held as two populations of halves and the pairs that were chosen from them.

    Loop k is made of `halves[rows[k, 0], 0]` and `halves[rows[k, 1], 1]`. Its half a is not yet turned by
    `tilts[k]`.
    """

    halves: np.ndarray
    rows: np.ndarray
    tilts: np.ndarray
    weights: np.ndarray


class GuidedLoops(NamedTuple):
    """An endless sequence of loops. Each batch pairs two populations of halves."""

    seed: int
    harmonics: tuple[int, int]
    isotropic: bool
    batch_size: int
    guides: tuple[Guide, ...] = GUIDES

    def draw(self, numbers: np.ndarray) -> tuple[LoopBatch, np.ndarray]:
        """Return the loops with these numbers, which must all be in one batch, and their weights.

        For any quantity f, a batch's mean of weight × f estimates the mean of f over unguided loops.
        """
        number = int(numbers[0]) // self.batch_size
        indices = numbers % self.batch_size
        if getattr(_last, "key", None) != (self, number):
            _last.batch = self._grow(number)
            _last.key = (self, number)
        batch: _Batch = _last.batch
        series = _paired(batch.halves, batch.rows[indices], batch.tilts[indices])
        loops = LoopBatch(series, drift=np.zeros((len(indices), 3)), step=2)
        return loops, batch.weights[indices]

    def _grow(self, number: int) -> _Batch:
        """Make the batch with this number, in the four steps of docs/explanation/guided.md."""
        options, chances = options_of(self.harmonics, self.isotropic, self.guides)
        loops = self.batch_size
        # The batch takes three uniforms for its choices, one for each tilt, and three for each rotation.
        seeds = np.random.SeedSequence(self.seed, spawn_key=(GUIDED_STREAM, *self.harmonics, number))
        ends = np.cumsum([3, loops, *(3 * (n // 2) for n in self.harmonics)])
        uniforms = stream_uniforms(seeds, 0, int(ends[-1]))
        for_choices, for_tilts, *for_halves = np.split(uniforms, ends[:-1])
        pick = for_choices[0]
        shifts = for_choices[1:]

        # Choose an option at random.
        choice = int(np.searchsorted(np.cumsum(chances)[:-1], pick, side="right"))
        pulls = options[choice].pulls

        # Grow a population of each half.
        count = max(loops // _LOOPS_PER_HALF, max(self.harmonics) // 4, _FEWEST_HALVES)
        count = min(count, _MOST_HALVES)
        grown = []
        for pull, for_half in zip(pulls, for_halves, strict=True):
            size = count * max(1, round(pull.strength))
            grown.append(pull.population(for_half, size, count))
        halves = batch_of_angles(grown[0].angles, grown[1].angles, np.zeros(count)).series

        # Pair the halves. Below the scale of its wiggles a loop has few crossings, so no smaller h is needed.
        least_h = max(pulls[0].guide.cutoff / 2, 0.7 / math.sqrt(max(self.harmonics)))
        stronger = max(pulls, key=lambda pull: pull.strength)
        power = min(_POWER + _POWER_PER_AIM * stronger.aim, _MOST_POWER)
        half_weights = np.array([each.weights for each in grown])
        use_a, use_b = _chances_of_use(profiles(halves, least_h), half_weights, power)
        # The marks are a lattice in the unit square, shifted at random. Each loop's mark picks its two
        # halves.
        marks_a, marks_b = (np.outer([1 / loops, GOLDEN], np.arange(loops)) + shifts[:, None]) % 1
        rows_a = np.searchsorted(np.cumsum(use_a)[:-1], marks_a)
        rows_b = np.searchsorted(np.cumsum(use_b)[:-1], marks_b)
        rows = np.column_stack([rows_a, rows_b])
        weights_a = (grown[0].weights / (count * use_a))[rows_a]
        weights_b = (grown[1].weights / (count * use_b))[rows_b]

        # Any option can draw any loop, so the options share its weight in proportion to how often each would.
        powers = np.einsum("lhtpx,lhtpx->hlt", halves, halves) / 2  # [half, loop, term]
        rates = np.array([_rates(each, powers, rows) for each in options])
        share = rates[choice] / (chances[:, None] * rates).sum(axis=0)
        tilts = azimuthal(for_tilts, isotropic=self.isotropic)
        return _Batch(halves, rows, tilts, weights=weights_a * weights_b * share)


def _chances_of_use(found: np.ndarray, weights: np.ndarray, power: float) -> np.ndarray:
    """Return the chance that a loop uses each half, as `chances[side, half]`. `found` holds the profiles.

    The chance is in proportion to the half's weight, times a power of its chance to be stable with a typical
    partner. What is typical depends on the other side's chances, so each side is updated twice.
    """
    chances = np.full(weights.shape, 1 / weights.shape[1])
    for side in (0, 1, 0, 1):
        typical_partner = np.einsum("l,lk->k", chances[1 - side], found[1 - side])
        crossings = np.einsum("lk,k->l", found[side], typical_partner)
        promise = weights[side] * np.exp(power * (crossings.min() - crossings))
        chances[side] = promise / promise.sum()
    return (1 - _EVEN_SHARE) * chances + _EVEN_SHARE / weights.shape[1]


def _rates(option: Option, powers: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return how many times more often this option draws each loop than unguided sampling does."""
    factors = []
    for pull, power in zip(option.pulls, powers, strict=True):
        scores = (power * pull.grades(power.shape[-1])).sum(axis=-1)
        factors.append(pull.factor(scores))
    a, b = factors
    return a[rows[:, 0]] * b[rows[:, 1]] / option.mass


@entry
def _paired(halves: np.ndarray, rows: np.ndarray, tilts: np.ndarray) -> np.ndarray:
    """Return the series of the loops that pair these halves, with each a′ turned about x by its tilt."""
    series = np.empty((len(rows), *halves.shape[1:]))
    for index in range(len(rows)):
        a = halves[rows[index, 0], 0].ravel()
        b = halves[rows[index, 1], 1].ravel()
        new_a = series[index, 0].ravel()
        new_b = series[index, 1].ravel()
        cos = math.cos(tilts[index])
        sin = math.sin(tilts[index])
        for k in range(0, len(a), 3):
            new_a[k] = a[k]
            new_a[k + 1] = cos * a[k + 1] - sin * a[k + 2]
            new_a[k + 2] = sin * a[k + 1] + cos * a[k + 2]
        for k in range(len(b)):
            new_b[k] = b[k]
    return series
