"""Odd-harmonic loops that are often stable, each with the weight that undoes its guide.

A crossing needs their mean tangents over the same span 2h to be equally long. So each half gets a profile:
at several h, how much of its curve of mean tangents lies at each distance r from the origin.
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

_LEVEL_RATIO = 1.5  # between one h and the next
_BINS, _BIN_WIDTH = 80, 0.25  # of ln(r²/(1 − r²)), about 0
# With this factor, the chance that a pair is stable is close to exp(−Σ profile of a × profile of b).
_SCALE = 0.046 / _BIN_WIDTH

# These decide which loops a seed draws, and so are part of the store format.
_FEWEST_HALVES, _MOST_HALVES = 32, 1024  # of each side, in a batch
_LOOPS_PER_HALF = 6
_POWER, _POWER_PER_AIM, _MOST_POWER = 0.2, 0.065, 0.8  # of a chance; they keep about 2% of loops stable
_EVEN_SHARE = 0.1  # bounds the harm of a wrong guess, as at another cutoff

_last = threading.local()  # a task takes a batch in slices, and a population is costly


@entry
def profiles(halves: np.ndarray, least_h: float) -> np.ndarray:
    """profiles[side, loop] for the series of a batch of odd loops."""
    levels = int(math.log(math.pi / 2 / least_h) / math.log(_LEVEL_RATIO)) + 1
    top = 3 * math.sqrt(2 * halves.shape[2])
    found = np.zeros((2, len(halves), levels, _BINS))
    for level in range(levels):
        h = least_h * _LEVEL_RATIO**level
        highest = min(top, 10 / h)  # of the harmonics that matter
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
    """The mean tangent about evenly spaced points of [0, π)."""
    points = curve.shape[1]
    for row in range(points // WIDTH):
        cos, sin = cos_sin((WIDTH * row + lane_numbers()) * (math.pi / points))
        (cos_step, sin_step), total = add_angles(cos, sin, cos, sin), vectors(0.0, 0.0, 0.0)
        for term in range(len(means)):
            first = vectors(half[term, 0, 0], half[term, 0, 1], half[term, 0, 2])
            second = vectors(half[term, 1, 0], half[term, 1, 1], half[term, 1, 2])
            total += first * (means[term] * cos) + second * (means[term] * sin)
            cos, sin = add_angles(cos, sin, cos_step, sin_step)
        for axis in range(3):
            store(curve[axis], row, xyz(total)[axis])


@kernel
def _add_lengths(curve: np.ndarray, profile: np.ndarray) -> None:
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
        profile[int(place)] += length * (1 - (place - int(place)))
        profile[int(place) + 1] += length * (place - int(place))
        last_x = x
        last_y = y
        last_z = z


class _Batch(NamedTuple):
    """Loop k has the untilted halves in rows[k]."""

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
        """Loops of one batch, with weights: its mean of weight × f estimates that of f."""
        number = int(numbers[0]) // self.batch_size
        indices = numbers % self.batch_size
        if getattr(_last, "key", None) != (self, number):
            _last.batch = self._grow(number)
            _last.key = (self, number)
        batch: _Batch = _last.batch
        series = _paired(batch.halves, batch.rows[indices], batch.tilts[indices])
        return LoopBatch(series, np.zeros((len(indices), 3)), 2), batch.weights[indices]

    def _grow(self, number: int) -> _Batch:
        (options, chances) = options_of(self.harmonics, self.isotropic, self.guides)
        loops = self.batch_size
        seeds = np.random.SeedSequence(self.seed, spawn_key=(GUIDED_STREAM, *self.harmonics, number))
        ends = np.cumsum([3, loops, *(3 * (n // 2) for n in self.harmonics)])
        (pick, *shifts), tilts, *streams = np.split(stream_uniforms(seeds, 0, int(ends[-1])), ends[:-1])
        choice = int(np.searchsorted(np.cumsum(chances)[:-1], pick, side="right"))
        pulls = options[choice].pulls
        grown = []
        count = min(max(loops // _LOOPS_PER_HALF, max(self.harmonics) // 4, _FEWEST_HALVES), _MOST_HALVES)
        for pull, uniforms in zip(pulls, streams, strict=True):
            size = count * max(1, round(pull.strength))
            grown.append(pull.population(uniforms, size, count))
        halves = batch_of_angles(grown[0].angles, grown[1].angles, np.zeros(count)).series
        # Below the scale of its wiggles, a loop has few crossings.
        least_h = max(pulls[0].guide.cutoff / 2, 0.7 / math.sqrt(max(self.harmonics)))
        power = min(_POWER + _POWER_PER_AIM * max(pulls, key=lambda pull: pull.strength).aim, _MOST_POWER)
        picks = _chances_of_use(profiles(halves, least_h), np.array([each.weights for each in grown]), power)
        marks = (np.outer([1 / loops, GOLDEN], np.arange(loops)) + np.array(shifts)[:, None]) % 1
        rows = np.column_stack([np.searchsorted(np.cumsum(picks[side])[:-1], marks[side]) for side in (0, 1)])
        a, b = ((grown[side].weights / (count * picks[side]))[rows[:, side]] for side in (0, 1))
        # Any option can draw any loop, so they share it in proportion to how often each would.
        powers = np.einsum("lhtpx,lhtpx->hlt", halves, halves) / 2
        rates = np.array([_rates(each, powers, rows) for each in options])
        share = rates[choice] / (chances[:, None] * rates).sum(axis=0)
        return _Batch(halves, rows, azimuthal(tilts, isotropic=self.isotropic), a * b * share)


def _chances_of_use(found: np.ndarray, weights: np.ndarray, power: float) -> np.ndarray:
    """For each half: its weight, times a power of its chance to be stable with a typical partner."""
    chances = np.full(weights.shape, 1 / weights.shape[1])
    for side in (0, 1, 0, 1):
        crossings = np.einsum(
            "lk,k->l", found[side], np.einsum("l,lk->k", chances[1 - side], found[1 - side])
        )
        promise = weights[side] * np.exp(power * (crossings.min() - crossings))
        chances[side] = promise / promise.sum()
    return (1 - _EVEN_SHARE) * chances + _EVEN_SHARE / weights.shape[1]


def _rates(option: Option, powers: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """How much more often than by chance this option draws each loop."""
    a, b = (
        pull.factor((power * pull.grades(power.shape[-1])).sum(axis=-1))
        for pull, power in zip(option.pulls, powers, strict=True)
    )
    return a[rows[:, 0]] * b[rows[:, 1]] / option.mass


@entry
def _paired(halves: np.ndarray, rows: np.ndarray, tilts: np.ndarray) -> np.ndarray:
    """The series of R_x(tilt) a′ and b′."""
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
