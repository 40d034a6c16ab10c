"""Drawing batches of odd-harmonic loops that are often stable, with weights that correct for that bias.

A loop is made of two curves a and b, its *halves*. Each batch grows a population of candidates for each half
and then pairs the candidates into loops. The index `side` is 0 for a and 1 for b. A *pull* is the bias on one
half, an *option* is a pull on each half, and a *guide* holds their settings (see `guides.py`). A loop's
*tilt* is the angle by which its a is rotated about the x axis.

A loop can cross itself only where a′ and b′, each averaged over a span of the same length 2h, are equally
long. The pairing therefore uses a *profile* of each half. The averaged tangent traces out a curve, and the
profile is a histogram of how much of that curve lies at each distance r from the origin, for each of several
values of h. Two halves whose profiles overlap little are likely to make a stable loop.
"""

import math
import threading
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import entry, kernel
from cosmicloops.compiled.lane_maths import GOLDEN, add_angles, cos_sin
from cosmicloops.compiled.lanes import WIDTH, lane_numbers, store, vectors, xyz
from cosmicloops.families.guided.guides import (
    GUIDED_STREAM,
    GUIDES,
    UNIFORMS_PER_ROTATION,
    Guide,
    Option,
    options_of,
)
from cosmicloops.families.rotations.odd_halves import batch_of_angles
from cosmicloops.families.rotations.recurrence import azimuthal
from cosmicloops.families.stream import stream_uniforms
from cosmicloops.loops.batch import LoopBatch

# The values of h in a profile, called its levels, form a geometric sequence with this ratio.
_LEVEL_RATIO = 1.5
# A profile's bins are evenly spaced in ln(r²/(1 − r²)), which is 0 at the bin `_BINS // 2`.
_BINS = 80
_BIN_WIDTH = 0.25
_R_SQUARED_MARGIN = 1e-4  # Keeping r² this far from 0 and from 1 keeps it within the range of the bins.
# The profiles are scaled so that a pair of halves is stable with a probability close to exp(−overlap), where
# the overlap is the dot product of their profiles. This factor sets that scale.
_OVERLAP_SCALE = 0.046 / _BIN_WIDTH

# The constants below decide which loops a seed draws, and so are part of the store format.
# For each half, a batch has one candidate for every `_LOOPS_PER_CANDIDATE` loops, and more candidates at high
# N. Their number is kept between these limits.
_MIN_CANDIDATES = 32
_MAX_CANDIDATES = 1024
_LOOPS_PER_CANDIDATE = 6
# If a candidate makes a stable loop with the probability p, it is used in proportion to p**exponent. These
# three constants set the exponent, which grows with the guide's target score (`Pull.aim`). They keep about 2%
# of the loops stable.
_BASE_EXPONENT = 0.2
_EXPONENT_PER_AIM = 0.065
_MAX_EXPONENT = 0.8
# This fraction of the probability is spread uniformly over the candidates. It limits the weights when the
# profiles predict stability badly, as they may at a cutoff other than the guide's.
_UNIFORM_FRACTION = 0.1

# Each thread caches the last batch that it grew, because growing a batch is expensive and a task draws its
# loops in several slices.
_batch_cache = threading.local()


@entry
def profiles(halves: np.ndarray, least_h: float) -> np.ndarray:
    """Return the profile of every half, as an array of shape (2 sides, loops, levels × bins).

    `halves` is the `series` of a `LoopBatch` of odd loops, and `least_h` is the smallest value of h.
    """
    levels = int(math.log(math.pi / 2 / least_h) / math.log(_LEVEL_RATIO)) + 1
    terms = halves.shape[2]  # Only the odd harmonics are stored, so N is about twice this.
    max_harmonic = 3 * math.sqrt(2 * terms)  # A half has little power above harmonic 3√N.
    histograms = np.zeros((2, len(halves), levels, _BINS))
    for level in range(levels):
        h = least_h * _LEVEL_RATIO**level
        highest = min(max_harmonic, 10 / h)  # Averaging shrinks any harmonic above 10/h at least tenfold.
        n = 1.0 + 2 * np.arange(min(terms, int(highest / 2) + 1))  # the odd harmonics that matter
        averaging_factors = np.sin(n * h) / (n * h)
        points = WIDTH * (int(2 * highest / WIDTH) + 1)  # the next multiple of WIDTH above 2 × highest
        curve = np.empty((3, points))
        for index in range(len(halves)):
            for side in range(2):
                _fill_mean_tangents(halves[index, side], averaging_factors, curve)
                _add_lengths(curve, histograms[side, index, level])
    inverse_squares = 1 + np.exp(_BIN_WIDTH * (_BINS // 2 - np.arange(_BINS)))  # 1/r² for each bin
    # Each profile takes the square root of the factor, so an overlap weights each bin by the scale over r².
    histograms *= np.sqrt(_OVERLAP_SCALE * inverse_squares)
    return histograms.reshape(2, len(halves), -1)


@kernel
def _fill_mean_tangents(half: np.ndarray, factors: np.ndarray, curve: np.ndarray) -> None:
    """Fill `curve` with the tangent averaged over [u − h, u + h], at evenly spaced values of u in [0, π).

    `curve` has the shape (3, points). The averaging multiplies each harmonic n by sin(nh)/(nh), and
    `factors` holds those numbers. The axes of `half` are the term, cosine or sine, and x, y or z. The points
    are computed in blocks of WIDTH, with one in each SIMD lane (see `compiled/lanes.py`).
    """
    points = curve.shape[1]
    for block in range(points // WIDTH):
        u = (WIDTH * block + lane_numbers()) * (math.pi / points)
        cos, sin = cos_sin(u)
        # The harmonics are odd, so the angle n·u grows by 2u from each term to the next.
        cos_step, sin_step = add_angles(cos, sin, cos, sin)
        total = vectors(0.0, 0.0, 0.0)
        for term in range(len(factors)):
            cos_vector = vectors(half[term, 0, 0], half[term, 0, 1], half[term, 0, 2])
            sin_vector = vectors(half[term, 1, 0], half[term, 1, 1], half[term, 1, 2])
            total += cos_vector * (factors[term] * cos) + sin_vector * (factors[term] * sin)
            cos, sin = add_angles(cos, sin, cos_step, sin_step)
        for axis in range(3):
            store(curve[axis], block, xyz(total)[axis])


@kernel
def _add_lengths(curve: np.ndarray, profile: np.ndarray) -> None:
    """Add each step's length to `profile`, shared between the two bins nearest the r at which it ends."""
    # The half is odd, so the point before the first is minus the last point.
    previous_x = -curve[0, -1]
    previous_y = -curve[1, -1]
    previous_z = -curve[2, -1]
    for point in range(curve.shape[1]):
        x = curve[0, point]
        y = curve[1, point]
        z = curve[2, point]
        length = math.sqrt((x - previous_x) ** 2 + (y - previous_y) ** 2 + (z - previous_z) ** 2)
        r_squared = min(max(x * x + y * y + z * z, _R_SQUARED_MARGIN), 1 - _R_SQUARED_MARGIN)
        bin_position = math.log(r_squared / (1 - r_squared)) / _BIN_WIDTH + _BINS // 2
        lower_bin = int(bin_position)
        fraction = bin_position - lower_bin
        profile[lower_bin] += length * (1 - fraction)
        profile[lower_bin + 1] += length * fraction
        previous_x = x
        previous_y = y
        previous_z = z


class _Batch(NamedTuple):
    """A batch of guided loops, stored as the candidates for each half and the pairs chosen from them.

    `halves` has the layout of `LoopBatch.series`, with a row for each candidate. Loop k has
    `halves[rows[k, 0], 0]` as its a, and `halves[rows[k, 1], 1]` as its b. The stored a has not yet been
    rotated by the loop's angle `tilts[k]`.
    """

    halves: np.ndarray
    rows: np.ndarray
    tilts: np.ndarray
    weights: np.ndarray


class GuidedLoops(NamedTuple):
    """An infinite sequence of guided loops, which is generated one batch at a time.

    `harmonics` holds the highest harmonics of a and of b.
    """

    seed: int
    harmonics: tuple[int, int]
    isotropic: bool
    batch_size: int
    guides: tuple[Guide, ...] = GUIDES

    def draw(self, numbers: np.ndarray) -> tuple[LoopBatch, np.ndarray]:
        """Return the loops with these numbers, which must all be in one batch, and their weights.

        For any quantity f, the mean of weight × f over a batch is an estimate of the mean of f over unguided
        loops.
        """
        batch_number = int(numbers[0]) // self.batch_size
        indices = numbers % self.batch_size
        if getattr(_batch_cache, "key", None) != (self, batch_number):
            _batch_cache.batch = self._grow(batch_number)
            _batch_cache.key = (self, batch_number)
        batch: _Batch = _batch_cache.batch
        series = _paired(batch.halves, batch.rows[indices], batch.tilts[indices])
        loops = LoopBatch(series, drift=np.zeros((len(indices), 3)), step=2)
        return loops, batch.weights[indices]

    def _grow(self, number: int) -> _Batch:
        """Make the batch with this number, in the four steps of docs/explanation/guided.md."""
        options, chances = options_of(self.harmonics, self.isotropic, self.guides)
        n_loops = self.batch_size
        # The batch needs one uniform number to choose its option, two to shift the lattice that pairs the
        # halves, one for the tilt of each loop, and three for each rotation of each half. A half whose
        # highest harmonic is n has n // 2 rotations.
        seeds = np.random.SeedSequence(self.seed, spawn_key=(GUIDED_STREAM, *self.harmonics, number))
        ends = np.cumsum([3, n_loops, *(UNIFORMS_PER_ROTATION * (n // 2) for n in self.harmonics)])
        uniforms = stream_uniforms(seeds, first=0, count=int(ends[-1]))
        for_choices, for_tilts, *for_halves = np.split(uniforms, ends[:-1])
        option_uniform = for_choices[0]
        shifts = for_choices[1:]

        # Choose an option at random. The option says which guide to use, and which half to make smooth.
        choice = int(np.searchsorted(np.cumsum(chances)[:-1], option_uniform, side="right"))
        pulls = options[choice].pulls

        # Grow a population of each half, larger if the pull is strong, and take the candidates from it.
        n_candidates = max(n_loops // _LOOPS_PER_CANDIDATE, max(self.harmonics) // 4, _MIN_CANDIDATES)
        n_candidates = min(n_candidates, _MAX_CANDIDATES)
        populations = []
        for pull, for_half in zip(pulls, for_halves, strict=True):
            population_size = n_candidates * max(1, round(pull.strength))
            populations.append(pull.population(for_half, size=population_size, count=n_candidates))
        candidates_a, candidates_b = populations
        halves = batch_of_angles(
            candidates_a.angles, candidates_b.angles, tilts=np.zeros(n_candidates)
        ).series

        # Pair the halves. A loop has few crossings on scales smaller than its wiggles, whose size is about
        # 1/√N, so the profiles need no smaller h than that. Nor do they need a span 2h below the cutoff of
        # the guide, which both pulls share.
        least_h = max(pulls[0].guide.cutoff / 2, 0.7 / math.sqrt(max(self.harmonics)))
        smoothing_pull = max(pulls, key=lambda pull: pull.strength)  # The rough half's strength is negative.
        exponent = min(_BASE_EXPONENT + _EXPONENT_PER_AIM * smoothing_pull.aim, _MAX_EXPONENT)
        half_weights = np.array([each.weights for each in populations])
        use_a, use_b = _chances_of_use(profiles(halves, least_h), half_weights, exponent)
        # Give each loop one point of a randomly shifted lattice in the unit square. The point's two
        # coordinates pick the loop's two halves, through the cumulative probabilities of the candidates.
        lattice = np.outer([1 / n_loops, GOLDEN], np.arange(n_loops))
        points_a, points_b = (lattice + shifts[:, None]) % 1
        rows_a = np.searchsorted(np.cumsum(use_a)[:-1], points_a)
        rows_b = np.searchsorted(np.cumsum(use_b)[:-1], points_b)
        rows = np.column_stack([rows_a, rows_b])
        # Divide each weight by the candidate's chance of use, relative to the even chance 1/n_candidates.
        weights_a = (candidates_a.weights / (n_candidates * use_a))[rows_a]
        weights_b = (candidates_b.weights / (n_candidates * use_b))[rows_b]

        # Every option could have drawn each of these loops. So a loop's weight is shared among the options,
        # in proportion to how often each option would draw that loop.
        harmonic_powers = np.einsum("lhtpx,lhtpx->hlt", halves, halves) / 2  # [side, candidate, term]
        rates = np.array([_relative_rates(each, harmonic_powers, rows) for each in options])
        share = rates[choice] / (chances[:, None] * rates).sum(axis=0)
        tilts = azimuthal(for_tilts, isotropic=self.isotropic)
        return _Batch(halves, rows, tilts, weights=weights_a * weights_b * share)


def _chances_of_use(half_profiles: np.ndarray, weights: np.ndarray, exponent: float) -> np.ndarray:
    """Return the probability that a loop uses each candidate, as an array of shape (2 sides, candidates).

    The probability is proportional to weight × p**exponent, where p is the probability that the candidate
    makes a stable loop with a typical partner. The typical partner depends on the probabilities of the other
    side, so the two sides are updated in turn, twice each.
    """
    chances = np.full(weights.shape, 1 / weights.shape[1])
    for side in (0, 1, 0, 1):
        typical_partner = np.einsum("l,lk->k", chances[1 - side], half_profiles[1 - side])
        overlaps = np.einsum("lk,k->l", half_profiles[side], typical_partner)
        # Here p = exp(−overlap). Subtracting the least overlap prevents underflow, and changes no chance.
        preference = weights[side] * np.exp(exponent * (overlaps.min() - overlaps))
        chances[side] = preference / preference.sum()
    return (1 - _UNIFORM_FRACTION) * chances + _UNIFORM_FRACTION / weights.shape[1]


def _relative_rates(option: Option, harmonic_powers: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the probability that this option draws each loop, relative to that of unguided sampling.

    `harmonic_powers[side, candidate, term]` is (|Aₙ|² + |Bₙ|²)/2, where Aₙ and Bₙ are the term's Fourier
    vectors. `rows` is as in `_Batch`.
    """
    factors = []
    for pull, power in zip(option.pulls, harmonic_powers, strict=True):
        scores = (power * pull.grades(power.shape[-1])).sum(axis=-1)
        factors.append(pull.factor(scores))
    factors_a, factors_b = factors
    return factors_a[rows[:, 0]] * factors_b[rows[:, 1]] / option.mass  # The mass normalises the bias.


@entry
def _paired(halves: np.ndarray, rows: np.ndarray, tilts: np.ndarray) -> np.ndarray:
    """Return the series of the loops that `rows` selects, with each a′ rotated about x by its tilt.

    The arguments are as in `_Batch`.
    """
    series = np.empty((len(rows), *halves.shape[1:]))
    for index in range(len(rows)):
        a = halves[rows[index, 0], 0].ravel()
        b = halves[rows[index, 1], 1].ravel()
        new_a = series[index, 0].ravel()
        new_b = series[index, 1].ravel()
        cos = math.cos(tilts[index])
        sin = math.sin(tilts[index])
        for k in range(0, len(a), 3):  # Each three numbers are the x, y and z of one Fourier vector.
            new_a[k] = a[k]
            new_a[k + 1] = cos * a[k + 1] - sin * a[k + 2]
            new_a[k + 2] = sin * a[k + 1] + cos * a[k + 2]
        for k in range(len(b)):
            new_b[k] = b[k]
    return series
