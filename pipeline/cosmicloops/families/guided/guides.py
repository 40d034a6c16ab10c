"""The guides of odd halves, how they are tuned, and the populations that they give.

A half's *score* s = Σ gₙ (|Aₙ|² + |Bₙ|²)/2 measures its roughness, and the gₙ are called *grades*. A guide
pulls the score of one half down, and pushes that of the other up. They are the *low* half and the *high*
half.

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

# The rotations on offer at a step form a lattice in (θ, φ), which is shifted at random. Each group of eight
# rotations is a lattice too.
_GENERATOR = 75
_PLACES = np.arange(OFFERED).reshape(WIDTH, -1).T.ravel() / OFFERED
_PILOT_POPULATION = 1024
_UNBOUNDED = 1e4  # a reach that makes gₙ = n
# Tuning finds a strength between 0 and this, by bisection.
_STRONGEST = 8.0
_BISECTIONS = 6

# Guided sampling has its own stream of random numbers, as each family does.
GUIDED_STREAM = 1001


class Guide(NamedTuple):
    """The settings that favour loops which are stable at `cutoff`.

    A cutoff hides the high harmonics, so the grades level off as gₙ = `reach` tanh(n/`reach`).

    The low half aims at a score of `floor` + `share` × the high half's mean harmonic. The high half is pushed
    up by `lift` standard deviations of its score, for each unit of the strength of the pull on the low half.
    At the first rotation a guide is weaker than at the last, by the factor 1 + `delay`.
    """

    cutoff: float
    reach: float
    floor: float
    share: float
    lift: float
    delay: float = 3.5


# These values were found by timing.
GUIDES = (
    Guide(cutoff=0.126, reach=32, floor=1.3, share=0.31, lift=0.45),
    Guide(cutoff=0.0, reach=_UNBOUNDED, floor=2.0, share=0.22, lift=0.35),
)


class Pull(NamedTuple):
    """The preference for one half, which favours the score s by the factor exp(−`strength` (s − `aim`))."""

    harmonic: int
    isotropic: bool
    guide: Guide
    strength: float
    aim: float = 0.0

    def grades(self, count: int) -> np.ndarray:
        """Return gₙ for the first `count` odd harmonics."""
        return self.guide.reach * np.tanh((1 + 2 * np.arange(count)) / self.guide.reach)

    def factor(self, scores: np.ndarray) -> np.ndarray:
        return np.exp(self.strength * (self.aim - scores))

    def population(self, uniforms: np.ndarray, size: int, count: int) -> Population:
        """Grow a population of `size` halves under this pull, and return `count` halves from it.

        `uniforms` has three numbers for each rotation.
        """
        steps = self.harmonic // 2
        theta_shifts, phi_shifts, offsets = uniforms.reshape(3, steps)
        thetas = theta_shifts[:, None] + _GENERATOR * _PLACES % 1
        phis = phi_shifts[:, None] + _PLACES
        thetas = np.pi * (thetas - np.floor(thetas))
        phis = phis - np.floor(phis)
        steps_left = np.arange(steps)[::-1]
        strengths = self.strength / (1 + self.guide.delay * steps_left / max(1, steps))
        # An unguided half has little power past harmonic 3√N, and one with a lowered score past 2√N. Only
        # every second harmonic is odd, and a row holds `WIDTH` of them.
        terms_per_root = 1.0 if self.strength > 0 else 1.5
        rows = math.ceil(terms_per_root * math.sqrt(self.harmonic) / WIDTH)
        phis = azimuthal(phis, isotropic=self.isotropic)
        grades = self.grades(WIDTH * rows + 1)
        return grow(thetas, phis, offsets, strengths, size, count, grades)


class Option(NamedTuple):
    """A pull on each half. `mass` is the mean, over unguided loops, of the product of their factors."""

    pulls: tuple[Pull, ...]
    mass: float


@lru_cache(maxsize=1024)
def options_of(
    harmonics: tuple[int, int], isotropic: bool, guides: tuple[Guide, ...]
) -> tuple[list[Option], np.ndarray]:
    """Return the options that a batch may take, and the chance of each.

    Each guide gives two options, one with a as the low half and one with b.
    """
    harmonic_a, harmonic_b = harmonics
    options = []
    for guide in guides:
        a_low = _tuned(harmonic_a, harmonic_b, isotropic, guide)
        b_low = _tuned(harmonic_b, harmonic_a, isotropic, guide)
        options.append(a_low)
        options.append(b_low._replace(pulls=b_low.pulls[::-1]))  # The pull on a always comes first.
    # The guides are equally likely, and the two options of each share its chance in proportion to their
    # masses.
    masses = np.array([each.mass for each in options]).reshape(-1, 2)
    chances = (masses / masses.sum(axis=1, keepdims=True)).ravel() / len(guides)
    return options, chances


@lru_cache(maxsize=4)
def _tuned(low_harmonic: int, high_harmonic: int, isotropic: bool, guide: Guide) -> Option:
    """Tune a guide's pulls on the low half and on the high half, and return them in that order as an option.

    The tuning grows pilot populations, which no estimate uses.
    """
    low = Pull(low_harmonic, isotropic, guide, strength=0.0)
    high = Pull(high_harmonic, isotropic, guide, strength=0.0)
    unguided_scores = _pilot(high).scores
    # With gₙ = n, the score is the half's mean harmonic.
    unbounded = guide._replace(reach=_UNBOUNDED)
    mean_harmonic = _pilot(high._replace(guide=unbounded)).scores.mean()
    aim = guide.floor + guide.share * float(mean_harmonic)

    # Bisect for the strength that brings the low half's mean score down to the aim.
    for power in range(1, _BISECTIONS + 1):
        stronger = low._replace(strength=low.strength + _STRONGEST / 2**power)
        if _pilot(stronger).scores.mean() > aim:
            low = stronger
    lift = round(guide.lift * low.strength / max(1, float(unguided_scores.std())), 2)
    low = low._replace(aim=aim)
    high = high._replace(strength=-lift, aim=float(unguided_scores.mean()))
    return Option((low, high), mass=_mean_factor(low) * _mean_factor(high))


def _mean_factor(pull: Pull) -> float:
    """Estimate the mean of a pull's factor over unguided halves."""
    pilot = _pilot(pull)
    return float(np.mean(pilot.weights * pull.factor(pilot.scores)))


def _pilot(pull: Pull) -> Population:
    """Grow a population for tuning, from a fixed seed."""
    seeds = np.random.SeedSequence(0, spawn_key=(GUIDED_STREAM, pull.harmonic))
    uniforms = stream_uniforms(seeds, 0, 3 * (pull.harmonic // 2))
    return pull.population(uniforms, size=_PILOT_POPULATION, count=_PILOT_POPULATION)
