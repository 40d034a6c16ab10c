"""Fourier vectors from samples of a′ and b′, which may be evenly spaced or slightly off.

Such samples have unit length and lie on the right curve, but have slipped along it. Read as evenly spaced,
they have something in every harmonic.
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

MOST_STRETCH = 5e-3  # of the whole period, in radians: enough for π = 3.14
_MOST_SLIP = 1e-4  # of one sample beyond that, in radians
_MOST_HARMONICS = 128  # a fit then takes about 0.1 s
_MOST_HARMONICS_A_SAMPLE = 0.4  # with more, too few samples are left over to show a slip
_MOST_ROWS = 600
_LEAST_WEIGHT = 1e-2  # of a miss along the curve, against one across it
_STEPS = 4

MAX_SAMPLES = 100_000
# In standard deviations of a coefficient's noise. Rounded samples put noise into every harmonic,
# which would hide an odd loop's symmetry and slow each search.
_NOISE_FLOOR = 10
_LEAST_FLOOR = 1e-14
_SUMMING_ERROR = 1e-10
_CLIFF = 1e4  # a spectrum that drops by this factor and then goes on may be a short one and some noise


class SlippedFit(NamedTuple):
    """`across` and `along` are the root-mean-square misses of the samples, once the period is stretched."""

    mean: np.ndarray
    half: np.ndarray
    across: float
    along: float
    slip: float
    stretch: float

    def explains(self, noise: float) -> bool:
        return (
            self.across <= 3 * (noise + _LEAST_WEIGHT * self.along)
            and self.slip <= _MOST_SLIP
            and abs(self.stretch) <= MOST_STRETCH
        )


def fit_slipped(samples: np.ndarray, u: np.ndarray, size: np.ndarray, noise: float) -> SlippedFit | None:
    """The fit with the fewest harmonics, if it beats the plain reading, whose sizes are given."""
    most = min(len(size), int(_MOST_HARMONICS_A_SAMPLE * len(samples) - 0.5), _MOST_HARMONICS)
    beyond = np.sqrt(np.cumsum(size[::-1] ** 2))[::-1]
    curvature = lengths(size * np.arange(1, len(size) + 1))
    failed = max(0, int(np.count_nonzero(beyond > MOST_STRETCH * curvature)) - 1)
    rows = slice(None, None, math.ceil(len(samples) / _MOST_ROWS))
    best: SlippedFit | None = None
    while failed < (len(best.half) - 1 if best else most):
        harmonics = (failed + len(best.half)) // 2 if best else min(failed + 1 + failed // 2, most)
        fit = _fit(samples[rows], u[rows], harmonics, noise)
        if fit.explains(noise):
            best = fit
        else:
            failed = harmonics
    if best is None:
        return None
    if _is_rough(size, len(samples), best):
        return best
    # A smooth slip is a true feature of the loop, unless it is only a stretch.
    if 2 * len(best.half) > len(size) == most:
        best = _fit(samples[rows], u[rows], most, noise)
    return best if best.along <= 5 * noise and abs(best.stretch) * curvature > 3 * noise else None


def _is_rough(size: np.ndarray, count: int, fit: SlippedFit) -> bool:
    """Whether the harmonics that the fit does without fail to fade, as those of a smooth loop would."""
    last_quarter = size[3 * min(count // 2, MAX_HARMONIC) // 4 :]
    return len(size) >= 8 * len(fit.half) + 8 or (
        len(size) > len(fit.half) and bool(lengths(last_quarter) > fit.along / 30)
    )


def _fit(samples: np.ndarray, u: np.ndarray, count: int, noise: float) -> SlippedFit:
    """Gauss–Newton, for the Fourier vectors and for how far the period was stretched."""
    harmonics = np.arange(1, count + 1)
    stretch = 0.0
    turns = u / (2 * np.pi)
    basis = np.column_stack([np.ones(len(u)), waves(u, harmonics)])
    vectors = np.linalg.solve(basis.T @ basis, basis.T @ samples)
    for step in range(_STEPS + 1):
        basis[:, 1:] = waves(u + stretch * turns, harmonics)
        derivative = vectors[1:].reshape(-1, 2, 3)[:, ::-1] * np.multiply.outer(harmonics, [1, -1])[..., None]
        slope = basis[:, 1:] @ derivative.reshape(-1, 3)
        speed = lengths(slope) + 1e-300
        direction = slope / speed[:, None]
        miss = samples - basis @ vectors
        along = np.einsum("ij,ij->i", miss, direction)
        if step < _STEPS:
            weight = max(_LEAST_WEIGHT, noise / max(noise, np.sqrt(np.mean(along**2)))) if step else 1.0
            change = _weighted_step(basis, direction, speed * turns, miss, weight)
            vectors = vectors + change[:-1].reshape(3, -1).T
            stretch = stretch + change[-1]
    across = miss - along[:, None] * direction
    return SlippedFit(
        vectors[0],
        vectors[1:].reshape(-1, 2, 3),
        float(np.sqrt(np.mean(across**2) * 3 / 2)),
        float(np.sqrt(np.mean(along**2))),
        float(np.abs(along).max() / speed.max()),
        stretch,
    )


def _weighted_step(
    basis: np.ndarray, direction: np.ndarray, pull: np.ndarray, miss: np.ndarray, weight: float
) -> np.ndarray:
    """The change of the vectors, axis by axis, and then of the stretch, which moves a sample by `pull`."""
    width = basis.shape[1]
    along = np.column_stack([(direction[:, :, None] * basis[:, None]).reshape(len(basis), -1), pull])
    matrix = np.zeros((3 * width + 1, 3 * width + 1))
    target = np.zeros(3 * width + 1)
    miss_along = np.einsum("ij,ij->i", miss, direction)
    products = along.T @ along
    # The whole miss, less most of its part along the curve. The stretch acts only along the curve.
    matrix[:-1, :-1] = np.kron(np.eye(3), basis.T @ basis) - products[:-1, :-1]
    target[:-1] = (basis.T @ (miss - miss_along[:, None] * direction)).T.ravel()
    matrix += weight**2 * products + 1e-12 * np.eye(len(matrix))
    return np.linalg.solve(matrix, target + weight**2 * (along.T @ miss_along))


class SampledHalf(NamedTuple):
    """One half. `noise` is the root-mean-square error of a component of its samples."""

    samples: np.ndarray
    mean: np.ndarray
    half: np.ndarray
    noise: float
    is_fitted: bool = False


def restore_samples(a_prime: ArrayLike, b_prime: ArrayLike, u: ArrayLike | None = None) -> Restored:
    checked = _checked("a′", a_prime), _checked("b′", b_prime)
    places = None if u is None else _checked_places(u, checked)
    plain = [_plain_reading(samples) for samples in checked]
    errors = lengths(on_grid(_joined(*plain))) - 1
    noise = max(reading.noise for reading in plain)
    a, b = (
        _without_slips(reading, places, noise) if _may_have_slipped(reading, own_errors) else reading
        for reading, own_errors in zip(plain, errors, strict=True)
    )
    if a.is_fitted or b.is_fitted:
        with suppress(InputError):  # a fit to few samples may be worse than none
            return _restored(a, b)
    return _restored(*plain)


def _joined(a: SampledHalf, b: SampledHalf) -> Tangents:
    return Tangents(a.half, b.half, (a.mean - b.mean) / 2)


def _restored(a: SampledHalf, b: SampledHalf) -> Restored:
    if (gap := lengths(a.mean + b.mean)) > TOLERANCE:
        raise InputError(
            f"The loop does not close: the means of a′ and b′ sum to a vector of length {gap:.2g}, "
            "and the tolerance "
            f"is {TOLERANCE:g}. Give evenly spaced samples of one whole period."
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
    summing = even if (even := even_part(given)) <= _SUMMING_ERROR else 0.0
    tangents, rounding, _ = restore(given, errors, max(a.noise, b.noise, float(gap) / 2, summing))
    first, second = (half[: highest(sizes(half) > 0)] for half in tangents.halves)
    if rounding <= EXACT and not (a.is_fitted or b.is_fitted):
        return Restored(Tangents(first, second, tangents.drift), 0.0, 0.0)
    moved = max(_greatest_miss(tangents, side, reading.samples) for side, reading in enumerate((a, b)))
    return Restored(Tangents(first, second, tangents.drift), max(rounding, 1.5 * moved), moved)


def _checked(name: str, values: ArrayLike) -> np.ndarray:
    samples = finite_array(name, values)
    if samples.shape[1:] != (3,) or not 3 <= len(samples) <= MAX_SAMPLES:
        raise InputError(f"{name} has shape {samples.shape}; give from 3 to {MAX_SAMPLES:,} rows of x, y, z.")
    errors = np.linalg.norm(samples, axis=1) - 1
    if np.abs(errors).max() > TOLERANCE:
        raise InputError(
            f"|{name}| differs from 1 by {np.abs(errors).max():.2g} at sample "
            f"{np.abs(errors).argmax() + 1}, and the "
            f"tolerance is {TOLERANCE:g}. Give unit vectors, to six digits or more."
        )
    return samples


def _checked_places(u: ArrayLike, halves: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    places = finite_array("u", u)
    if any(places.shape != (len(samples),) for samples in halves) or not is_one_period(places):
        raise InputError("u must rise evenly from 0 through one period of 2π, with a value for each sample.")
    return places


def is_one_period(u: np.ndarray) -> bool:
    """Whether these are evenly spaced radians from 0, but for rounding. The last may be 2π."""
    steps = np.arange(len(u)) * 2 * np.pi
    return len(u) >= 3 and any(
        np.abs(u - steps / count).max() <= 2 * MOST_STRETCH for count in (len(u), len(u) - 1)
    )


def _plain_reading(samples: np.ndarray) -> SampledHalf:
    noise = float(np.sqrt(np.mean((lengths(samples) - 1) ** 2)))
    readings = [_spectrum(samples, noise)]
    if np.abs(samples[-1] - samples[0]).max() < TOLERANCE + lengths(np.diff(samples, axis=0)).max() / 4:
        # The last row may be u = 2π again. The right reading is the one that needs fewer harmonics.
        readings.append(_spectrum(samples[:-1], noise))
    return min(readings, key=lambda reading: sizes(reading.half) @ np.arange(1, len(reading.half) + 1))


def _spectrum(samples: np.ndarray, noise: float) -> SampledHalf:
    count = len(samples)
    spectrum = np.fft.rfft(samples, axis=0) * (2 / count)
    if count % 2 == 0:
        spectrum[-1] /= 2
    floor = max(_LEAST_FLOOR, _NOISE_FLOOR * noise * np.sqrt(2 / count))
    spectrum[np.linalg.norm(spectrum, axis=1) < floor] = 0
    harmonics = spectrum[1 : MAX_HARMONIC + 1]
    return SampledHalf(
        samples,
        spectrum[0].real / 2,
        vectors_of(harmonics[: highest(np.abs(harmonics).max(axis=1) > 0)]),
        noise,
    )


def _may_have_slipped(plain: SampledHalf, errors: np.ndarray) -> bool:
    envelope = np.maximum.accumulate(sizes(plain.half)[::-1])
    return bool(np.abs(errors).max() > EXACT or (envelope[1:] > _CLIFF * envelope[:-1]).any())


def _without_slips(plain: SampledHalf, places: np.ndarray | None, noise: float) -> SampledHalf:
    """Even spacing is tried beside any given u, which may have been rounded only when it was printed."""
    size = sizes(plain.half)
    count = len(plain.samples)
    even = np.arange(count) * (2 * np.pi / count)
    choices = [even] if places is None else [even, places[:count]]
    fits = [fit for u in choices if (fit := fit_slipped(plain.samples, u, size, max(noise, _LEAST_FLOOR)))]
    if not fits:
        return plain
    fit = min(fits, key=lambda fit: (len(fit.half), fit.along))
    return SampledHalf(
        plain.samples, fit.mean, fit.half, max(plain.noise, fit.across, fit.along), is_fitted=True
    )


def _greatest_miss(tangents: Tangents, side: int, samples: np.ndarray) -> float:
    stride = 2 * max(len(tangents.a), len(tangents.b)) // len(samples) + 1
    return float(lengths(on_grid(tangents, stride * len(samples))[side, ::stride] - samples).max())
