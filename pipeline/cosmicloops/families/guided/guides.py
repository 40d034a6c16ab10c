"""The guides that bias the sampling of each half of a loop, and the tuning of their strengths.

At high N, a stable loop tends to have one smooth half and one rough half. The roughness of a half is measured
by its *score* s = Σ gₙ (|Aₙ|² + |Bₙ|²)/2, where Aₙ and Bₙ are its Fourier vectors, and the factors gₙ, called
*grades*, increase with n. A guide favours low scores for one half, the *low* half, and high scores for the
other, the *high* half. docs/explanation/guided.md describes the method.

Every constant here affects which loops a seed draws, and so is part of the store format.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.lanes import WIDTH
from cosmicloops.families.guided.population import OFFERED, Population, grow
from cosmicloops.families.rotations.recurrence import azimuthal
from cosmicloops.families.stream import stream_uniforms

# A half is built one rotation at a time (see `population.py`). The angles (θ, φ) of the candidate rotations
# at each step come from a randomly shifted lattice in the unit square. For each x in `_LATTICE_POINTS`, that
# lattice has the point (`_LATTICE_GENERATOR` × x mod 1, x). The points are ordered so that each consecutive
# group of eight is also a lattice.
_LATTICE_GENERATOR = 75
_LATTICE_POINTS = np.arange(OFFERED).reshape(WIDTH, -1).T.ravel() / OFFERED
UNIFORMS_PER_ROTATION = 3  # as `Pull.population` explains
_PILOT_POPULATION = 1024  # the number of halves in a *pilot* population, which is grown only for tuning
_UNBOUNDED_REACH = 1e4  # a value of `Guide.reach` so large that gₙ ≈ n
# Tuning searches by bisection for a strength between 0 and this value.
_MAX_STRENGTH = 8.0
_BISECTIONS = 6

# Guided sampling has its own stream of random numbers, as each family does.
GUIDED_STREAM = 1001


class Guide(NamedTuple):
    """The settings of a bias towards loops that are stable at the cutoff `cutoff`.

    - `reach` is the harmonic at which the grades level off, as gₙ = reach × tanh(n/reach). They level off
      because a cutoff hides the crossings that higher harmonics cause.
    - `floor` and `share` set the target score of the low half, which is floor + share × m. Here m is the mean
      harmonic that the high half has without a guide, where harmonic n has the weight |Aₙ|² + |Bₙ|².
    - `lift` sets the bias on the high half, whose score is raised by `lift` standard deviations for each unit
      of the low half's `Pull.strength`.
    - `delay` weakens the bias at the early rotations. At the first rotation the bias is weaker than at the
      last by a factor of about 1 + delay.
    """

    cutoff: float
    reach: float
    floor: float
    share: float
    lift: float
    delay: float = 3.5


# These values were chosen by timing runs, to reduce the cost of reaching a given error.
GUIDES = (
    Guide(cutoff=0.126, reach=32, floor=1.3, share=0.31, lift=0.45),
    Guide(cutoff=0.0, reach=_UNBOUNDED_REACH, floor=2.0, share=0.22, lift=0.35),
)


class Pull(NamedTuple):
    """The bias on one half, which favours the score s by the factor exp(−strength × (s − aim)).

    `harmonic` is the highest harmonic of the half. `isotropic` says whether cos φ is drawn evenly for each
    rotation, rather than φ. `strength` is positive for a low half, and negative for a high half. `aim` is a
    typical score, at which the factor is 1.
    """

    harmonic: int
    isotropic: bool
    guide: Guide
    strength: float
    aim: float = 0.0

    def grades(self, count: int) -> np.ndarray:
        """Return gₙ for the first `count` odd harmonics."""
        n = 1 + 2 * np.arange(count)
        return self.guide.reach * np.tanh(n / self.guide.reach)

    def factor(self, scores: np.ndarray) -> np.ndarray:
        return np.exp(self.strength * (self.aim - scores))

    def population(self, uniforms: np.ndarray, size: int, count: int) -> Population:
        """Grow a population of `size` halves under this pull, and return `count` halves from it.

        `uniforms` holds three random numbers for each rotation: two shift the lattice of angles, and one is
        used for resampling.
        """
        steps = self.harmonic // 2
        theta_shifts, phi_shifts, offsets = uniforms.reshape(UNIFORMS_PER_ROTATION, steps)
        # Shift the lattice for each step, wrap it back into the unit square, and convert it to angles.
        theta_points = theta_shifts[:, None] + (_LATTICE_GENERATOR * _LATTICE_POINTS) % 1
        phi_points = phi_shifts[:, None] + _LATTICE_POINTS
        thetas = np.pi * (theta_points - np.floor(theta_points))
        phis = azimuthal(phi_points - np.floor(phi_points), isotropic=self.isotropic)
        steps_left = np.arange(steps)[::-1]
        strengths = self.strength / (1 + self.guide.delay * steps_left / max(1, steps))
        # Track only the harmonics that matter to the score. An unguided half has little power above harmonic
        # 3√N, and a low half has little above 2√N. Only the odd harmonics are stored, so that makes 1.5√N or
        # √N terms. They are held in whole rows of `WIDTH` SIMD lanes.
        terms_per_sqrt_n = 1.0 if self.strength > 0 else 1.5
        rows = math.ceil(terms_per_sqrt_n * math.sqrt(self.harmonic) / WIDTH)
        grades = self.grades(WIDTH * rows + 1)  # The extra grade serves for all the higher harmonics.
        return grow(thetas, phis, offsets, strengths, size, count, grades)


class Option(NamedTuple):
    """One way of guiding a batch, which consists of a pull on each of the two halves.

    `mass` is the normalising constant of the bias. It is the mean, over unguided loops, of the product of the
    two pulls' factors.
    """

    pulls: tuple[Pull, ...]
    mass: float


@lru_cache(maxsize=1024)
def options_of(
    harmonics: tuple[int, int], isotropic: bool, guides: tuple[Guide, ...]
) -> tuple[list[Option], np.ndarray]:
    """Return the options from which each batch chooses at random, and the probability of each.

    Each guide gives two options, one in which a is the low half and one in which b is.
    """
    harmonic_a, harmonic_b = harmonics
    options = []
    for guide in guides:
        a_low = _tuned(harmonic_a, harmonic_b, isotropic, guide)
        b_low = _tuned(harmonic_b, harmonic_a, isotropic, guide)
        options.append(a_low)
        options.append(b_low._replace(pulls=b_low.pulls[::-1]))  # The pull on a always comes first.
    # The guides are equally likely. Each guide's probability is divided between its two options in proportion
    # to their masses.
    masses = np.array([option.mass for option in options]).reshape(-1, 2)  # a row for each guide
    chances = (masses / masses.sum(axis=1, keepdims=True)).ravel() / len(guides)
    return options, chances


@lru_cache(maxsize=4)
def _tuned(low_harmonic: int, high_harmonic: int, isotropic: bool, guide: Guide) -> Option:
    """Tune a guide's pulls on the low half and on the high half, and return them in that order as an option.

    The tuning uses pilot populations, which are then discarded and contribute to no estimate.
    """
    low = Pull(low_harmonic, isotropic, guide, strength=0.0)
    high = Pull(high_harmonic, isotropic, guide, strength=0.0)
    unguided_scores = _pilot_population(high).scores
    # With gₙ = n, the score is the half's mean harmonic.
    unbounded = guide._replace(reach=_UNBOUNDED_REACH)
    mean_harmonic = _pilot_population(high._replace(guide=unbounded)).scores.mean()
    aim = guide.floor + guide.share * float(mean_harmonic)

    # Bisect for the strength that brings the low half's mean score down to the aim.
    for bisection in range(1, _BISECTIONS + 1):
        stronger = low._replace(strength=low.strength + _MAX_STRENGTH / 2**bisection)
        if _pilot_population(stronger).scores.mean() > aim:
            low = stronger
    # A pull of strength β moves the mean score by about β times the variance of the score. Dividing by one
    # standard deviation therefore makes `lift` a number of standard deviations.
    deviation = max(1, float(unguided_scores.std()))
    high_strength = -round(guide.lift * low.strength / deviation, ndigits=2)
    low = low._replace(aim=aim)
    high = high._replace(strength=high_strength, aim=float(unguided_scores.mean()))
    return Option((low, high), mass=_mean_factor(low) * _mean_factor(high))


def _mean_factor(pull: Pull) -> float:
    """Estimate the mean of a pull's factor over unguided halves."""
    pilot = _pilot_population(pull)
    return float(np.mean(pilot.weights * pull.factor(pilot.scores)))


def _pilot_population(pull: Pull) -> Population:
    """Grow a population for tuning, from a fixed seed."""
    seeds = np.random.SeedSequence(0, spawn_key=(GUIDED_STREAM, pull.harmonic))
    rotations = pull.harmonic // 2
    uniforms = stream_uniforms(seeds, first=0, count=UNIFORMS_PER_ROTATION * rotations)
    return pull.population(uniforms, size=_PILOT_POPULATION, count=_PILOT_POPULATION)
