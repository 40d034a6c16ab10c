"""Odd-harmonic loops that are often stable, each with the weight that undoes its guide.

Every number here decides which loops a seed draws, and so is part of the store format.
"""

import math
import threading
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import entry
from cosmicloops.compiled.lanes import WIDTH
from cosmicloops.loops.families import GUIDED_STREAM
from cosmicloops.loops.loop import LoopBatch
from cosmicloops.loops.odd_harmonic import batch_of_angles
from cosmicloops.loops.population import OFFERED, Population, grow
from cosmicloops.loops.rotations import azimuthal
from cosmicloops.loops.stream import stream_uniforms

# The rotations on offer at a step are a lattice in (θ, φ), shifted at random. Each eight are a lattice too.
_GENERATOR = 75
_PLACES = np.arange(OFFERED).reshape(WIDTH, -1).T.ravel() / OFFERED
_SMALLEST_POPULATION, _LARGEST_POPULATION, _PILOT_POPULATION = 64, 4096, 1024
_LOW_ENOUGH = 0.85  # of the aim. A lower score is no more welcome: it costs a proof, and has little weight.
_USES_PER_STRENGTH = 2
_STRONGEST, _BISECTIONS = 8.0, 6

_last = threading.local()  # a task takes a batch in slices, and a population is costly


class Guide(NamedTuple):
    """One half aims at the score `floor` + `share` × that of the other half when plain.

    The other half is pushed up by `lift` of its standard deviations for each unit of that one's strength.
    At the first rotation a guide is weaker than at the last, by the factor 1 + `delay`.
    """

    floor: float
    share: float
    lift: float = 0.35
    delay: float = 3.5


# Found by timing: the first suits a cutoff of 0.126, and the second the smallest cutoffs.
GUIDES = (Guide(1.8, 0.3), Guide(2.5, 0.19))


class Tuned(NamedTuple):
    """The guide exp(−Σ β (s − aim)) over both halves, and its mean over plain loops."""

    strengths: tuple[float, ...]
    aims: tuple[float, ...]
    delay: float
    mass: float

    @property
    def floors(self) -> np.ndarray:
        return _LOW_ENOUGH * np.array(self.aims) * (np.array(self.strengths) > 0)

    def rate(self, scores: np.ndarray) -> np.ndarray:
        """How much more often than by chance it draws loops with these scores."""
        return (
            np.exp(((self.aims - np.maximum(scores, self.floors)) * self.strengths).sum(axis=-1)) / self.mass
        )


class _Batch(NamedTuple):
    """Its halves, untilted, with their weights and scores. Loop k has the halves in rows[k]."""

    choice: int
    halves: LoopBatch
    weights: np.ndarray
    scores: np.ndarray
    rows: np.ndarray
    tilts: np.ndarray


class GuidedLoops(NamedTuple):
    """An endless sequence of loops. Each batch pairs two populations of halves."""

    seed: int
    harmonics: tuple[int, int]
    isotropic: bool
    batch_size: int
    guides: tuple[Guide, ...] = GUIDES

    def draw(self, numbers: np.ndarray) -> tuple[LoopBatch, np.ndarray]:
        """Loops of one batch, with weights: its mean of weight × f estimates that of f."""
        number, indices = int(numbers[0]) // self.batch_size, numbers % self.batch_size
        if getattr(_last, "key", None) != (self, number):
            _last.batch, _last.key = self._grow(number), (self, number)
        batch: _Batch = _last.batch
        rows, (options, chances) = batch.rows[indices], _options(self.harmonics, self.isotropic, self.guides)
        series = _paired(batch.halves.series, rows, batch.tilts[indices])
        # Any option can draw any loop, so they share it in proportion to how often each would.
        rates = np.array([each.rate(batch.scores[rows, [0, 1]]) for each in options])
        share = rates[batch.choice] / (chances[:, None] * rates).sum(axis=0)
        return LoopBatch(series, np.zeros((len(rows), 3)), 2), batch.weights[rows, [0, 1]].prod(
            axis=1
        ) * share

    def _grow(self, number: int) -> _Batch:
        options, chances = _options(self.harmonics, self.isotropic, self.guides)
        seeds = np.random.SeedSequence(self.seed, spawn_key=(GUIDED_STREAM, *self.harmonics, number))
        ends = np.cumsum([3, self.batch_size, *(3 * (n // 2) for n in self.harmonics)])
        (pick, *shifts), tilts, *streams = np.split(stream_uniforms(seeds, 0, int(ends[-1])), ends[:-1])
        choice = int(np.searchsorted(np.cumsum(chances)[:-1], pick, side="right"))
        option, grown = options[choice], []
        # Where a guide is needed, stability is largely the luck of the pairing, so a half can serve again.
        uses = max(1, round(_USES_PER_STRENGTH * max(option.strengths)))
        count = min(math.ceil(self.batch_size / uses), _LARGEST_POPULATION // uses)
        for uniforms, strength, floor in zip(streams, option.strengths, option.floors, strict=True):
            size = max(len(uniforms) // 2, self.batch_size // 3) if strength > 0 else self.batch_size // 6
            size = min(max(size, _SMALLEST_POPULATION), _LARGEST_POPULATION)
            grown.append(
                grow_population(uniforms, self.isotropic, strength, option.delay, size, count, floor)
            )
        halves = batch_of_angles(grown[0].angles, grown[1].angles, np.zeros(count))
        loops = np.arange(self.batch_size)
        rows = np.column_stack([loops, loops + loops // count * (count // uses)]) + np.multiply(
            shifts, count
        ).astype(int)
        weights = np.column_stack([each.weights for each in grown])
        return _Batch(
            choice, halves, weights, scores(halves), rows % count, azimuthal(tilts, isotropic=self.isotropic)
        )


@entry
def _paired(halves: np.ndarray, rows: np.ndarray, tilts: np.ndarray) -> np.ndarray:
    """The series of R_x(tilt) a′ and b′."""
    series = np.empty((len(rows), *halves.shape[1:]))
    for index in range(len(rows)):
        a, b = halves[rows[index, 0], 0].ravel(), halves[rows[index, 1], 1].ravel()
        new_a, new_b = series[index, 0].ravel(), series[index, 1].ravel()
        cos, sin = math.cos(tilts[index]), math.sin(tilts[index])
        for k in range(0, len(a), 3):
            new_a[k], new_a[k + 1], new_a[k + 2] = (
                a[k],
                cos * a[k + 1] - sin * a[k + 2],
                sin * a[k + 1] + cos * a[k + 2],
            )
        for k in range(len(b)):
            new_b[k] = b[k]
    return series


def scores(loops: LoopBatch) -> np.ndarray:
    """Of both halves of each loop."""
    powers = np.einsum("lhtpx,lhtpx->lht", loops.series, loops.series)
    return (powers * (1 + loops.step * np.arange(powers.shape[-1]))).sum(axis=-1) / 2


@lru_cache(maxsize=1024)
def _options(
    harmonics: tuple[int, int], isotropic: bool, guides: tuple[Guide, ...]
) -> tuple[list[Tuned], np.ndarray]:
    """Each guide on each half, and the chance that a batch takes it."""
    options = [tuned(harmonics, side, isotropic, guide) for guide in guides for side in (0, 1)]
    masses = np.array([each.mass for each in options]).reshape(-1, 2)
    return options, (masses / masses.sum(axis=1, keepdims=True)).ravel() / len(guides)


def tuned(harmonics: tuple[int, int], side: int, isotropic: bool, guide: Guide) -> Tuned:
    """The guide that lowers the score of this side. It comes from pilots, which no estimate uses."""
    low, high = harmonics[side], harmonics[1 - side]
    plain = _pilot(high, isotropic, 0.0, 0.0)[0]
    aims, strength = (guide.floor + guide.share * float(plain.mean()), float(plain.mean())), 0.0
    for step in (_STRONGEST / 2**power for power in range(1, _BISECTIONS + 1)):
        if _pilot(low, isotropic, strength + step, guide.delay)[0].mean() > aims[0]:
            strength += step
    strengths, mass = (strength, -round(guide.lift * strength / max(1, float(plain.std())), 2)), 1.0
    for harmonic, beta, aim in zip((low, high), strengths, aims, strict=True):
        found, weights = _pilot(harmonic, isotropic, beta, guide.delay)
        mass *= float(
            np.mean(weights * np.exp(beta * (aim - np.maximum(found, _LOW_ENOUGH * aim * (beta > 0)))))
        )
    order = -1 if side else 1
    return Tuned(strengths[::order], aims[::order], guide.delay, mass)


@lru_cache(maxsize=64)
def _pilot(harmonic: int, isotropic: bool, strength: float, delay: float) -> tuple[np.ndarray, np.ndarray]:
    """Scores and weights."""
    seeds = np.random.SeedSequence(0, spawn_key=(GUIDED_STREAM, harmonic))
    uniforms, size = stream_uniforms(seeds, 0, 3 * (harmonic // 2)), _PILOT_POPULATION
    return grow_population(uniforms, isotropic, strength, delay, size, size)[1:]


def grow_population(
    uniforms: np.ndarray,
    isotropic: bool,
    strength: float,
    delay: float,
    size: int,
    count: int,
    floor: float = 0.0,
) -> Population:
    """It takes three uniforms for each rotation."""
    steps = len(uniforms) // 3
    theta_shifts, phi_shifts, offsets = uniforms.reshape(3, steps)
    thetas, phis = theta_shifts[:, None] + _GENERATOR * _PLACES % 1, phi_shifts[:, None] + _PLACES
    thetas, phis = np.pi * (thetas - np.floor(thetas)), azimuthal(phis - np.floor(phis), isotropic=isotropic)
    strengths = strength / (1 + delay * np.arange(steps)[::-1] / max(1, steps))
    rows = math.ceil(math.sqrt(2 * steps + 1) / WIDTH)  # a half has little power past harmonic 2√N
    return grow(thetas, phis, offsets, strengths, floor, size, count, rows)
