"""Finding Fourier vectors from samples of a′ and b′, which may be evenly spaced or slightly off.

A sample that was taken at a slightly wrong u has *slipped*. It has unit length and lies on the right curve,
but at the wrong place along it. The *plain reading* takes the samples to be evenly spaced, and slips then put
noise into every harmonic. A fit that allows for the slips can recover the short series.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.loops.fourier import (
    EXACT,
    MAX_HARMONIC,
    TOLERANCE,
    Tangents,
    checked_length_errors,
    even_part,
    highest,
    lengths,
    on_grid,
    sizes,
    vectors_of,
    waves,
)
from cosmicloops.loops.restore.vectors import Restored, restore
from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import finite_array

MAX_SAMPLES = 100_000
# A harmonic is set to zero if it is under this many standard deviations of a coefficient's noise. Rounded
# samples put noise into every harmonic, which would hide an odd loop's symmetry and slow each search.
_NOISE_FLOOR = 10
_LEAST_FLOOR = 1e-14
# An even part up to this size is put down to the error of summing the steps of u.
_SUMMING_ERROR = 1e-10
# A spectrum that drops by this factor and then goes on may be a short series plus some noise.
_CLIFF = 1e4

# The whole period may be wrong by this many radians, which is enough for π = 3.14.
MOST_STRETCH = 5e-3
# Each sample may have slipped by this many radians more.
_MOST_SLIP = 1e-4
# A fit with this many harmonics takes about 0.1 s.
_MOST_HARMONICS = 128
# With more harmonics for each sample than this, too few samples are left over to show a slip.
_MOST_HARMONICS_A_SAMPLE = 0.4
# A fit uses at most this many of the samples.
_MOST_ROWS = 600
# A miss along the curve has at least this share of the weight of a miss across it.
_LEAST_WEIGHT = 1e-2
_GAUSS_NEWTON_STEPS = 4


class SampledHalf(NamedTuple):
    """The samples of one half, with the mean and the Fourier vectors that were found from them.

    `noise` is the root-mean-square error of one component of a sample. `is_fitted` is false for the plain
    reading.
    """

    samples: np.ndarray
    mean: np.ndarray
    half: np.ndarray
    noise: float
    is_fitted: bool = False


class SlippedFit(NamedTuple):
    """A Fourier series that was fitted to samples which may have slipped.

    The fit stretches the period by `stretch` radians. After that, `across` and `along` are the
    root-mean-square misses of the samples across the curve and along it, and `slip` is the greatest miss
    along it, in radians.
    """

    mean: np.ndarray
    half: np.ndarray
    across: float
    along: float
    slip: float
    stretch: float

    def explains(self, noise: float) -> bool:
        """Return whether this noise, and slips within the limits, account for all the misses."""
        return (
            self.across <= 3 * (noise + _LEAST_WEIGHT * self.along)
            and self.slip <= _MOST_SLIP
            and abs(self.stretch) <= MOST_STRETCH
        )


def restore_samples(a_prime: ArrayLike, b_prime: ArrayLike, u: ArrayLike | None = None) -> Restored:
    """Check samples of a′ and b′, and return the loop that they were taken from."""
    checked = _checked("a′", a_prime), _checked("b′", b_prime)
    places = None if u is None else _checked_places(u, checked)
    plain = [_plain_reading(samples) for samples in checked]
    errors = lengths(on_grid(_joined(*plain))) - 1
    noise = max(reading.noise for reading in plain)
    readings = []
    for reading, own_errors in zip(plain, errors, strict=True):
        if _may_have_slipped(reading, own_errors):
            reading = _without_slips(reading, places, noise)
        readings.append(reading)
    a, b = readings
    if a.is_fitted or b.is_fitted:
        with suppress(InputError):  # A fit to few samples may be worse than none.
            return _restored(a, b)
    return _restored(*plain)


def _joined(a: SampledHalf, b: SampledHalf) -> Tangents:
    """Return the tangents of both halves, with one drift that is the average of what each half implies."""
    return Tangents(a.half, b.half, (a.mean - b.mean) / 2)


def _restored(a: SampledHalf, b: SampledHalf) -> Restored:
    """Check that the two halves make a loop, and restore its unit lengths and its symmetries."""
    gap = lengths(a.mean + b.mean)
    if gap > TOLERANCE:
        raise InputError(
            f"The loop does not close: the means of a′ and b′ sum to a vector of length {gap:.2g}, "
            f"and the tolerance is {TOLERANCE:g}. Give evenly spaced samples of one whole period."
        )
    given = _joined(a, b)
    try:
        errors = checked_length_errors(given)
    except InputError as error:
        cause = str(error).split(". ")[0]
        raise InputError(
            f"Between the samples, {cause}. Give more samples, evenly spaced, of a loop with no kinks."
        ) from None
    # Summing the steps of u leaves an error that is too smooth to be seen as a slip.
    even = even_part(given)
    summing_error = even if even <= _SUMMING_ERROR else 0.0
    noise = max(a.noise, b.noise, float(gap) / 2, summing_error)
    tangents, rounding, _ = restore(given, errors, noise)
    first, second = (half[: highest(sizes(half) > 0)] for half in tangents.halves)
    trimmed = Tangents(first, second, tangents.drift)
    if rounding <= EXACT and not (a.is_fitted or b.is_fitted):
        return Restored(trimmed, rounding=0.0, moved=0.0)
    moved = max(_greatest_miss(tangents, 0, a.samples), _greatest_miss(tangents, 1, b.samples))
    return Restored(trimmed, rounding=max(rounding, 1.5 * moved), moved=moved)


def _greatest_miss(tangents: Tangents, side: int, samples: np.ndarray) -> float:
    """Return the greatest distance from a sample to the tangent at its u. `side` is 0 for a and 1 for b."""
    # The grid must resolve every harmonic, so it has `stride` points for each sample.
    stride = 2 * max(len(tangents.a), len(tangents.b)) // len(samples) + 1
    at_samples = on_grid(tangents, stride * len(samples))[side, ::stride]
    return float(lengths(at_samples - samples).max())


def _checked(name: str, values: ArrayLike) -> np.ndarray:
    samples = finite_array(name, values)
    if samples.shape[1:] != (3,) or not 3 <= len(samples) <= MAX_SAMPLES:
        raise InputError(f"{name} has shape {samples.shape}; give from 3 to {MAX_SAMPLES:,} rows of x, y, z.")
    errors = np.linalg.norm(samples, axis=1) - 1
    if np.abs(errors).max() > TOLERANCE:
        raise InputError(
            f"|{name}| differs from 1 by {np.abs(errors).max():.2g} at sample "
            f"{np.abs(errors).argmax() + 1}, and the tolerance is {TOLERANCE:g}. "
            "Give unit vectors, to six digits or more."
        )
    return samples


def _checked_places(u: ArrayLike, halves: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    places = finite_array("u", u)
    if any(places.shape != (len(samples),) for samples in halves) or not is_one_period(places):
        raise InputError("u must rise evenly from 0 through one period of 2π, with a value for each sample.")
    return places


def is_one_period(u: np.ndarray) -> bool:
    """Return whether u rises evenly from 0 through one period, to within rounding. It may end at 2π."""
    steps = np.arange(len(u)) * 2 * np.pi
    return len(u) >= 3 and any(
        np.abs(u - steps / count).max() <= 2 * MOST_STRETCH for count in (len(u), len(u) - 1)
    )


def _plain_reading(samples: np.ndarray) -> SampledHalf:
    """Return the Fourier series of the samples, taking them to be evenly spaced."""
    noise = float(np.sqrt(np.mean((lengths(samples) - 1) ** 2)))
    readings = [_spectrum(samples, noise)]
    longest_step = lengths(np.diff(samples, axis=0)).max()
    if np.abs(samples[-1] - samples[0]).max() < TOLERANCE + longest_step / 4:
        # The last row may be u = 2π again. The right reading is the one that needs fewer harmonics.
        readings.append(_spectrum(samples[:-1], noise))
    return min(readings, key=lambda reading: sizes(reading.half) @ np.arange(1, len(reading.half) + 1))


def _spectrum(samples: np.ndarray, noise: float) -> SampledHalf:
    """Return the Fourier transform of the samples, without the harmonics that are lost in the noise."""
    count = len(samples)
    spectrum = np.fft.rfft(samples, axis=0) * (2 / count)
    if count % 2 == 0:
        spectrum[-1] /= 2
    floor = max(_LEAST_FLOOR, _NOISE_FLOOR * noise * np.sqrt(2 / count))
    spectrum[np.linalg.norm(spectrum, axis=1) < floor] = 0
    harmonics = spectrum[1 : MAX_HARMONIC + 1]
    top = highest(np.abs(harmonics).max(axis=1) > 0)
    return SampledHalf(samples, mean=spectrum[0].real / 2, half=vectors_of(harmonics[:top]), noise=noise)


def _may_have_slipped(plain: SampledHalf, errors: np.ndarray) -> bool:
    """Return whether the plain reading has inexact lengths, or a spectrum that drops steeply and goes on."""
    envelope = np.maximum.accumulate(sizes(plain.half)[::-1])  # from the highest harmonic down
    has_cliff = (envelope[1:] > _CLIFF * envelope[:-1]).any()
    return bool(np.abs(errors).max() > EXACT or has_cliff)


def _without_slips(plain: SampledHalf, places: np.ndarray | None, noise: float) -> SampledHalf:
    """Return the best fit that allows for slips, or the plain reading if no fit is better.

    Even spacing is tried as well as any given `places`, which may have been rounded only when they were
    printed.
    """
    size = sizes(plain.half)
    count = len(plain.samples)
    even = np.arange(count) * (2 * np.pi / count)
    choices = [even] if places is None else [even, places[:count]]
    attempts = [fit_slipped(plain.samples, u, size, max(noise, _LEAST_FLOOR)) for u in choices]
    fits = [fit for fit in attempts if fit is not None]
    if not fits:
        return plain
    fit = min(fits, key=lambda fit: (len(fit.half), fit.along))
    fitted_noise = max(plain.noise, fit.across, fit.along)
    return SampledHalf(plain.samples, fit.mean, fit.half, fitted_noise, is_fitted=True)


def fit_slipped(samples: np.ndarray, u: np.ndarray, size: np.ndarray, noise: float) -> SlippedFit | None:
    """Return the fit with the fewest harmonics that explains the samples, or None to keep the plain reading.

    `size` holds the size of each harmonic in the plain reading.
    """
    most = min(len(size), int(_MOST_HARMONICS_A_SAMPLE * len(samples) - 0.5), _MOST_HARMONICS)
    beyond = np.sqrt(np.cumsum(size[::-1] ** 2))[::-1]  # the size of each harmonic and all above it
    curvature = lengths(size * np.arange(1, len(size) + 1))
    rows = slice(None, None, math.ceil(len(samples) / _MOST_ROWS))

    # A fit with `too_few` harmonics or fewer fails, as it leaves out more than any slip could cause. Raise
    # the number by about half until a fit succeeds, and then bisect.
    too_few = max(0, int(np.count_nonzero(beyond > MOST_STRETCH * curvature)) - 1)
    most_to_try = most
    best: SlippedFit | None = None
    while too_few < most_to_try:
        harmonics = min(too_few + 1 + too_few // 2, most)
        if best is not None:
            harmonics = (too_few + len(best.half)) // 2
        fit = _fit(samples[rows], u[rows], harmonics, noise)
        if fit.explains(noise):
            best = fit
            most_to_try = harmonics - 1
        else:
            too_few = harmonics
    if best is None:
        return None
    if _is_rough(size, len(samples), best):
        return best

    # A smooth slip is a true feature of the loop, unless it is only a stretch.
    if len(size) == most and 2 * len(best.half) > most:
        best = _fit(samples[rows], u[rows], most, noise)
    is_only_stretched = best.along <= 5 * noise and abs(best.stretch) * curvature > 3 * noise
    return best if is_only_stretched else None


def _is_rough(size: np.ndarray, count: int, fit: SlippedFit) -> bool:
    """Return whether the plain reading's harmonics fail to fade beyond the fit's, as a smooth loop's would.

    `size` holds the sizes of those harmonics, and `count` is the number of samples.
    """
    if len(size) >= 8 * len(fit.half) + 8:
        return True
    last_quarter = size[3 * min(count // 2, MAX_HARMONIC) // 4 :]
    return len(size) > len(fit.half) and bool(lengths(last_quarter) > fit.along / 30)


def _fit(samples: np.ndarray, u: np.ndarray, count: int, noise: float) -> SlippedFit:
    """Fit `count` harmonics and a stretch of the period to the samples, by the Gauss–Newton method."""
    harmonics = np.arange(1, count + 1)
    stretch = 0.0
    turns = u / (2 * np.pi)
    basis = np.column_stack([np.ones(len(u)), waves(u, harmonics)])
    vectors = np.linalg.solve(basis.T @ basis, basis.T @ samples)
    # The last pass takes no step, and only measures the misses.
    for step in range(_GAUSS_NEWTON_STEPS + 1):
        basis[:, 1:] = waves(u + stretch * turns, harmonics)
        # Differentiating turns each pair (Aₙ, Bₙ) into (n Bₙ, −n Aₙ).
        swapped = vectors[1:].reshape(-1, 2, 3)[:, ::-1]
        derivative = swapped * np.multiply.outer(harmonics, [1, -1])[..., None]
        slope = basis[:, 1:] @ derivative.reshape(-1, 3)
        speed = lengths(slope) + 1e-300
        direction = slope / speed[:, None]
        miss = samples - basis @ vectors
        along = np.einsum("ij,ij->i", miss, direction)
        if step < _GAUSS_NEWTON_STEPS:
            weight = 1.0
            if step > 0:
                typical_along = np.sqrt(np.mean(along**2))
                weight = max(_LEAST_WEIGHT, noise / max(noise, typical_along))
            change = _weighted_step(basis, direction, speed * turns, miss, weight)
            vectors = vectors + change[:-1].reshape(3, -1).T
            stretch = stretch + change[-1]
    across = miss - along[:, None] * direction
    return SlippedFit(
        mean=vectors[0],
        half=vectors[1:].reshape(-1, 2, 3),
        across=float(np.sqrt(np.mean(across**2) * 3 / 2)),
        along=float(np.sqrt(np.mean(along**2))),
        slip=float(np.abs(along).max() / speed.max()),
        stretch=stretch,
    )


def _weighted_step(
    basis: np.ndarray, direction: np.ndarray, pull: np.ndarray, miss: np.ndarray, weight: float
) -> np.ndarray:
    """Solve for one Gauss–Newton step, in which a miss along the curve has this `weight`.

    The result holds the changes of the vectors' x components, then of y, then of z, and last the change of
    the stretch. A unit of stretch moves each sample by `pull` along the curve.
    """
    width = basis.shape[1]
    # Each column of `along` says how far one unknown moves each sample along the curve.
    by_vectors = (direction[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    along = np.column_stack([by_vectors, pull])
    matrix = np.zeros((3 * width + 1, 3 * width + 1))
    target = np.zeros(3 * width + 1)
    miss_along = np.einsum("ij,ij->i", miss, direction)
    products = along.T @ along
    # First set up the normal equations for the misses across the curve, which the stretch does not affect.
    matrix[:-1, :-1] = np.kron(np.eye(3), basis.T @ basis) - products[:-1, :-1]
    target[:-1] = (basis.T @ (miss - miss_along[:, None] * direction)).T.ravel()
    # Then add the misses along the curve, with their weight.
    matrix += weight**2 * products + 1e-12 * np.eye(len(matrix))
    return np.linalg.solve(matrix, target + weight**2 * (along.T @ miss_along))
