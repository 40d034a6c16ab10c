"""The guides of odd halves, how they tune themselves, and the populations that they give.

Every number here decides which loops a seed draws, and so is part of the store format.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.lanes import WIDTH
from cosmicloops.families.guided.population import OFFERED, Population, grow
from cosmicloops.families.rotations.recurrence import azimuthal
from cosmicloops.families.stream import stream_uniforms

# The rotations on offer at a step are a lattice in (θ, φ), shifted at random. Each eight are a lattice too.
_GENERATOR = 75
_PLACES = np.arange(OFFERED).reshape(WIDTH, -1).T.ravel() / OFFERED
_PILOT_POPULATION = 1024
_UNBOUNDED = 1e4  # a reach that makes gₙ = n
_STRONGEST = 8.0
_BISECTIONS = 6

GUIDED_STREAM = 1001  # as a family has its own stream of random numbers


class Guide(NamedTuple):
    """For loops that are stable at `cutoff`, which hides high harmonics: gₙ = `reach` tanh(n/`reach`).

    One half aims at `floor` + `share` × the other's mean harmonic. The other is pushed up by `lift` of
    its standard deviations for each unit of the first one's strength. At the first rotation a guide is
    weaker than at the last, by the factor 1 + `delay`.
    """

    cutoff: float
    reach: float
    floor: float
    share: float
    lift: float
    delay: float = 3.5


# Found by timing.
GUIDES = (Guide(0.126, 32, 1.3, 0.31, 0.45), Guide(0.0, _UNBOUNDED, 2.0, 0.22, 0.35))


class Pull(NamedTuple):
    """exp(−`strength` (s − `aim`)) on one half."""

    harmonic: int
    isotropic: bool
    guide: Guide
    strength: float
    aim: float = 0.0

    def grades(self, count: int) -> np.ndarray:
        return self.guide.reach * np.tanh((1 + 2 * np.arange(count)) / self.guide.reach)

    def factor(self, scores: np.ndarray) -> np.ndarray:
        return np.exp(self.strength * (self.aim - scores))

    def population(self, uniforms: np.ndarray, size: int, count: int) -> Population:
        """It takes three uniforms for each rotation."""
        steps = self.harmonic // 2
        theta_shifts, phi_shifts, offsets = uniforms.reshape(3, steps)
        thetas = theta_shifts[:, None] + _GENERATOR * _PLACES % 1
        phis = phi_shifts[:, None] + _PLACES
        thetas = np.pi * (thetas - np.floor(thetas))
        phis = phis - np.floor(phis)
        strengths = self.strength / (1 + self.guide.delay * np.arange(steps)[::-1] / max(1, steps))
        # A plain half has little power past harmonic 3√N, and one with a lowered score past 2√N.
        rows = math.ceil((1.0 if self.strength > 0 else 1.5) * math.sqrt(self.harmonic) / WIDTH)
        phis = azimuthal(phis, isotropic=self.isotropic)
        grades = self.grades(WIDTH * rows + 1)
        return grow(thetas, phis, offsets, strengths, size, count, grades)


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
    typical = _pilot(high._replace(guide=guide._replace(reach=_UNBOUNDED))).scores.mean()
    aim = guide.floor + guide.share * float(typical)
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
