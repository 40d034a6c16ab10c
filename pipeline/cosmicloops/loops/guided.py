"""Odd-harmonic loops that are often stable, each with the weight that undoes its guide.

Every number here decides which loops a seed draws, and so is part of the store format.
"""

import math
import threading
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.lanes import WIDTH
from cosmicloops.loops.families import GUIDED_STREAM
from cosmicloops.loops.loop import LoopBatch
from cosmicloops.loops.odd_harmonic import batch_of_angles, draw_angles, uniforms_per_loop
from cosmicloops.loops.population import Population, grow
from cosmicloops.loops.rotations import azimuthal
from cosmicloops.loops.stream import stream_uniforms

# The rotations on offer at a step are a lattice in (θ, φ), shifted at random. Each eight are a lattice too.
_OFFERED, _GENERATOR = 128, 75
_PLACES = np.arange(_OFFERED).reshape(WIDTH, -1).T.ravel() / _OFFERED
_LARGEST_POPULATION = 4096
_PILOT_POPULATION = 1024
_STRONGEST, _BISECTIONS = 8.0, 6
_PLAIN, _PILOT = 2, 3  # streams, after those of the two sides

_last = threading.local()  # a task takes a batch in slices, and a population is costly


class Guide(NamedTuple):
    """A guided half aims at the score `floor` + `share` × that of the other half when plain.

    At the first rotation the guide is weaker than at the last, by the factor 1 + `delay`.
    """

    floor: float = 1.5
    share: float = 0.25
    delay: float = 3.5


class Side(NamedTuple):
    """The guide exp(−`strength` (s − `target`)) of one half, and its mean over plain halves."""

    strength: float
    target: float
    mass: float


class GuidedLoops(NamedTuple):
    """An endless sequence of loops. Batches are independent, and the loops within one are not."""

    seed: int
    harmonics: tuple[int, int]
    isotropic: bool
    batch_size: int
    guide: Guide = Guide()

    def draw(self, numbers: np.ndarray) -> tuple[LoopBatch, np.ndarray]:
        """Ascending loops of one batch, with weights: its mean of weight × f estimates that of f."""
        batch, indices = int(numbers[0]) // self.batch_size, numbers % self.batch_size
        width, first = uniforms_per_loop(*self.harmonics), int(numbers[0])
        uniforms = stream_uniforms(self._seeds(_PLAIN), first * width, (int(numbers[-1]) + 1 - first) * width)
        *angles, tilts = draw_angles(
            uniforms.reshape(-1, width)[numbers - first], self.harmonics[0], isotropic=self.isotropic
        )
        populations, weights = self._populations(batch), np.empty(len(numbers))
        counts = [len(each.weights) for each in populations]
        is_b = indices >= counts[0]
        for half, population, own in zip(angles, populations, (~is_b, is_b), strict=True):
            members = (indices - is_b * counts[0])[own]
            half[own] = population.angles[members]
            weights[own] = population.weights[members] * self.batch_size / max(1, len(population.weights))
        loops = batch_of_angles(angles[0], angles[1], tilts)
        return loops, weights * self._credit(loops, is_b) if all(counts) else weights

    def _credit(self, loops: LoopBatch, is_b: np.ndarray) -> np.ndarray:
        """Either side can draw any loop, so they share it in proportion to their guides."""
        a, b = (
            side.strength * (side.target - score)
            for side, score in zip(self._sides(), scores(loops).T, strict=True)
        )
        return np.exp(np.where(is_b, b, a) - np.logaddexp(a, b))

    def _sides(self) -> tuple[Side, Side]:
        n, m = self.harmonics
        return tuned(n, m, self.isotropic, self.guide), tuned(m, n, self.isotropic, self.guide)

    def _populations(self, batch: int) -> list[Population]:
        if getattr(_last, "key", None) != (self, batch):
            a, b = sides = self._sides()
            count_a = round(self.batch_size * (a.mass / (a.mass + b.mass)))
            parts = zip(self.harmonics, sides, (count_a, self.batch_size - count_a), strict=True)
            _last.populations = [
                _population(self._seeds(index, batch), n, self.isotropic, side.strength, self.guide, count)
                for index, (n, side, count) in enumerate(parts)
            ]
            _last.key = (self, batch)
        return _last.populations

    def _seeds(self, *stream: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.seed, spawn_key=(GUIDED_STREAM, *self.harmonics, *stream))


def scores(loops: LoopBatch) -> np.ndarray:
    """Of both halves of each loop."""
    powers = np.einsum("lhtpx,lhtpx->lht", loops.series, loops.series)
    return (powers * (1 + loops.step * np.arange(powers.shape[-1]))).sum(axis=-1) / 2


@lru_cache(maxsize=2048)
def tuned(harmonic: int, other: int, isotropic: bool, guide: Guide) -> Side:
    """By pilot populations, whose random numbers no estimate uses."""

    def pilot(n: int, strength: float) -> Population:
        seeds = np.random.SeedSequence(0, spawn_key=(GUIDED_STREAM, n, 0, _PILOT))
        return _population(seeds, n, isotropic, strength, guide, _PILOT_POPULATION)

    target = guide.floor + guide.share * float(pilot(other, 0.0).scores.mean())
    strength, population = 0.0, pilot(harmonic, 0.0)
    for step in _STRONGEST / 2 ** np.arange(1, _BISECTIONS + 1):
        if (stronger := pilot(harmonic, strength + step)).scores.mean() > target:
            strength, population = strength + float(step), stronger
    mass = np.mean(population.weights * np.exp(strength * (target - population.scores)))
    return Side(strength, target, float(mass))


def _population(
    seeds: np.random.SeedSequence, harmonic: int, isotropic: bool, strength: float, guide: Guide, count: int
) -> Population:
    steps = harmonic // 2
    if not count:
        return Population(np.empty((0, steps, 2)), np.empty(0), np.empty(0))
    theta_shifts, phi_shifts, offsets = stream_uniforms(seeds, 0, 3 * steps).reshape(3, steps)
    thetas, phis = theta_shifts[:, None] + _GENERATOR * _PLACES % 1, phi_shifts[:, None] + _PLACES
    thetas, phis = np.pi * (thetas - np.floor(thetas)), azimuthal(phis - np.floor(phis), isotropic=isotropic)
    strengths = strength / (1 + guide.delay * np.arange(steps)[::-1] / max(1, steps))
    size = min(max(count, harmonic // 2), _LARGEST_POPULATION)
    rows = math.ceil(math.sqrt(harmonic) / WIDTH)  # a guided half has little power past harmonic 2√N
    return grow(thetas, phis, offsets.copy(), strengths, size, count, rows)
