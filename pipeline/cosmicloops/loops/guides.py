"""The guides of odd halves, how they tune themselves, and the populations that they give.

Every number here decides which loops a seed draws, and so is part of the store format.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.lanes import WIDTH
from cosmicloops.loops.families import GUIDED_STREAM
from cosmicloops.loops.population import OFFERED, Population, grow
from cosmicloops.loops.rotations import azimuthal
from cosmicloops.loops.stream import stream_uniforms

# The rotations on offer at a step are a lattice in (θ, φ), shifted at random. Each eight are a lattice too.
_GENERATOR = 75
_PLACES = np.arange(OFFERED).reshape(WIDTH, -1).T.ravel() / OFFERED
_PILOT_POPULATION = 1024
_LOW_ENOUGH = 0.85  # of the aim. A lower score is no more welcome: it costs a proof, and has little weight.
_STRONGEST, _BISECTIONS = 8.0, 6


class Guide(NamedTuple):
    """The score has gₙ = `reach` tanh(n/`reach`), as a cutoff hides harmonics much above its inverse.

    One half aims at `floor` + `share` × the other's plain score. The other is pushed up by `lift` of its
    standard deviations for each unit of the first one's strength. At the first rotation a guide is weaker
    than at the last, by the factor 1 + `delay`.
    """

    reach: float
    floor: float
    share: float
    lift: float
    delay: float = 3.5


# Found by timing: the first suits a cutoff of 0.126, and the second the smallest cutoffs.
GUIDES = (Guide(24, 1.6, 0.35, 0.4), Guide(1000, 2.5, 0.19, 0.35))


class Pull(NamedTuple):
    """exp(−`strength` (s − `aim`)) on one half."""

    harmonic: int
    isotropic: bool
    guide: Guide
    strength: float
    aim: float = 0.0

    def grades(self, count: int) -> np.ndarray:
        return self.guide.reach * np.tanh((1 + 2 * np.arange(count)) / self.guide.reach)

    @property
    def floor(self) -> float:
        return _LOW_ENOUGH * self.aim * (self.strength > 0)

    def factor(self, scores: np.ndarray) -> np.ndarray:
        return np.exp(self.strength * (self.aim - np.maximum(scores, self.floor)))

    def population(self, uniforms: np.ndarray, size: int, count: int) -> Population:
        """It takes three uniforms for each rotation."""
        steps = self.harmonic // 2
        theta_shifts, phi_shifts, offsets = uniforms.reshape(3, steps)
        thetas, phis = theta_shifts[:, None] + _GENERATOR * _PLACES % 1, phi_shifts[:, None] + _PLACES
        thetas, phis = np.pi * (thetas - np.floor(thetas)), phis - np.floor(phis)
        strengths = self.strength / (1 + self.guide.delay * np.arange(steps)[::-1] / max(1, steps))
        # A plain half has little power past harmonic 3√N, and one with a lowered score past 2√N.
        rows = math.ceil((1.0 if self.strength > 0 else 1.5) * math.sqrt(self.harmonic) / WIDTH)
        phis, grades = azimuthal(phis, isotropic=self.isotropic), self.grades(WIDTH * rows + 1)
        return grow(thetas, phis, offsets, strengths, self.floor, size, count, grades)


class Option(NamedTuple):
    """A pull on each half, and the mean of their factors over plain loops."""

    pulls: tuple[Pull, ...]
    mass: float


@lru_cache(maxsize=1024)
def options_of(
    harmonics: tuple[int, int], isotropic: bool, guides: tuple[Guide, ...]
) -> tuple[list[Option], np.ndarray]:
    """Each guide with each half as the low one, and the chance that a batch takes it."""
    options = []
    for guide in guides:
        first, second = (_tuned(*halves, isotropic, guide) for halves in (harmonics, harmonics[::-1]))
        options += [first, second._replace(pulls=second.pulls[::-1])]
    masses = np.array([each.mass for each in options]).reshape(-1, 2)
    return options, (masses / masses.sum(axis=1, keepdims=True)).ravel() / len(guides)


@lru_cache(maxsize=4)
def _tuned(low_harmonic: int, high_harmonic: int, isotropic: bool, guide: Guide) -> Option:
    """By pilot populations, which no estimate uses."""
    low, high = (Pull(harmonic, isotropic, guide, 0.0) for harmonic in (low_harmonic, high_harmonic))
    plain = _pilot(high).scores
    aim = guide.floor + guide.share * float(plain.mean())
    for power in range(1, _BISECTIONS + 1):
        stronger = low._replace(strength=low.strength + _STRONGEST / 2**power)
        low = stronger if _pilot(stronger).scores.mean() > aim else low
    lift = round(guide.lift * low.strength / max(1, float(plain.std())), 2)
    pulls = low._replace(aim=aim), high._replace(strength=-lift, aim=float(plain.mean()))
    pilots = zip(pulls, map(_pilot, pulls), strict=True)
    return Option(
        pulls, math.prod(float(np.mean(each.weights * pull.factor(each.scores))) for pull, each in pilots)
    )


def _pilot(pull: Pull) -> Population:
    seeds = np.random.SeedSequence(0, spawn_key=(GUIDED_STREAM, pull.harmonic))
    return pull.population(
        stream_uniforms(seeds, 0, 3 * (pull.harmonic // 2)), _PILOT_POPULATION, _PILOT_POPULATION
    )
