"""Finding a smooth loop's Fourier vectors from samples of its unit tangents a′ and b′.

The samples should be evenly spaced in u, but may have been taken at slightly wrong values. Such a sample is
said to have *slipped*: it has unit length and lies on the right curve, but at the wrong place along it. A
*stretch* is the slip that comes from an error in the whole period, as when π is taken to be 3.14.

The *plain series* is the Fourier transform of the samples, which assumes that they are evenly spaced. Slips
add noise to every harmonic of that series. A fit that allows for the slips can recover the true series, which
has fewer harmonics. docs/explanation/rounded-loops.md describes the method.

The *drift* is the mean of a′. The *size* of a harmonic is the root-mean-square length of its term.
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
    fourier_vectors_of,
    highest,
    lengths,
    on_grid,
    size_of_even_part,
    sizes,
    waves,
)
from cosmicloops.loops.restore.vectors import ROUNDING_PER_MOVE, Restored, restore
from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import finite_array

MAX_SAMPLES = 100_000
# A harmonic is set to zero if it is smaller than this many standard deviations of the noise in a coefficient.
# Rounded samples add noise to every harmonic, which would hide an odd loop's symmetry and slow every search.
_NOISE_FLOOR = 10
_MIN_NOISE_FLOOR = 1e-14
# If the even harmonics and the drift are no larger than this, they are attributed to the floating-point error
# of computing u as a running sum.
_MAX_SUMMING_ERROR = 1e-10
# If the spectrum drops by this factor from one harmonic to the next, but does not end there, the harmonics
# after this cliff may be only noise.
_CLIFF_RATIO = 1e4

# The whole period may be wrong by this many radians, which is enough for π = 3.14.
MAX_STRETCH = 5e-3
# In addition to the stretch, each sample may have slipped by this many radians.
_MAX_SLIP = 1e-4
# This limit bounds the cost of a fit, which takes about 0.1 s with this many harmonics.
_MAX_FIT_HARMONICS = 128
# With more harmonics per sample than this, a fit has too few degrees of freedom left to detect a slip.
_MAX_HARMONICS_PER_SAMPLE = 0.4
# A fit uses at most this many of the samples.
_MAX_FIT_SAMPLES = 600
# In a fit, a residual along the curve has at least this weight, relative to a residual across the curve.
_MIN_ALONG_WEIGHT = 1e-2
_GAUSS_NEWTON_STEPS = 4


class SampledHalf(NamedTuple):
    """The samples of one tangent, a′ or b′, and the Fourier series that was found from them.

    `mean` is the constant term of the series, and `half` holds its Fourier vectors, with the shape
    (harmonics, 2, 3). `noise` is the root-mean-square error of one component of a sample. `is_fitted` is true
    if the series comes from a fit that allows for slips, and false for the plain series.
    """

    samples: np.ndarray
    mean: np.ndarray
    half: np.ndarray
    noise: float
    is_fitted: bool = False


class SlippedFit(NamedTuple):
    """A Fourier series that was fitted to samples which may have slipped.

    The fields `mean` and `half` are as in `SampledHalf`. The fit lengthens the period by `stretch` radians.
    The root-mean-square residuals that then remain are `across`, perpendicular to the curve, and `along`,
    parallel to it. The largest residual along the curve, converted to radians of u, is `slip`.
    """

    mean: np.ndarray
    half: np.ndarray
    across: float
    along: float
    slip: float
    stretch: float

    def explains(self, noise: float) -> bool:
        """Return whether this noise, and slips within the limits, account for all the residuals."""
        # Residuals along the curve keep a small weight in the fit, so they can pull it a little off course.
        expected_across = noise + _MIN_ALONG_WEIGHT * self.along
        return (
            self.across <= 3 * expected_across and self.slip <= _MAX_SLIP and abs(self.stretch) <= MAX_STRETCH
        )


def restore_samples(a_prime: ArrayLike, b_prime: ArrayLike, u: ArrayLike | None = None) -> Restored:
    """Check samples of a′ and b′, and return the loop that they were taken from."""
    checked = _checked_samples("a′", a_prime), _checked_samples("b′", b_prime)
    given_u = None if u is None else _checked_u(u, checked)
    plain = [_plain_series(samples) for samples in checked]
    plain_tangents = on_grid(_as_tangents(*plain))
    length_errors = lengths(plain_tangents) - 1
    noise = max(series.noise for series in plain)
    corrected = []
    for series, half_errors in zip(plain, length_errors, strict=True):
        if _may_have_slipped(series, half_errors):
            series = _corrected_for_slips(series, given_u, noise)
        corrected.append(series)
    a, b = corrected
    if a.is_fitted or b.is_fitted:
        # A fit to only a few samples may be worse than the plain series. If the fit is refused, use that
        # series instead.
        with suppress(InputError):
            return _restored(a, b)
    return _restored(*plain)


def _as_tangents(a: SampledHalf, b: SampledHalf) -> Tangents:
    """Combine the series of a′ and b′ into one `Tangents`.

    The mean of a′ and minus the mean of b′ are both estimates of the drift, so their average is used.
    """
    return Tangents(a.half, b.half, drift=(a.mean - b.mean) / 2)


def _restored(a: SampledHalf, b: SampledHalf) -> Restored:
    """Check that the two halves make a loop, and restore its unit lengths and its symmetries."""
    gap = lengths(a.mean + b.mean)
    if gap > TOLERANCE:
        raise InputError(
            f"The loop does not close: the means of a′ and b′ sum to a vector of length {gap:.2g}, "
            f"and the tolerance is {TOLERANCE:g}. Give evenly spaced samples of one whole period."
        )
    given = _as_tangents(a, b)
    try:
        errors = checked_length_errors(given)
    except InputError as error:
        cause = str(error).split(". ")[0]  # The advice after the first sentence does not apply to samples.
        raise InputError(
            f"Between the samples, {cause}. Give more samples, evenly spaced, of a loop with no kinks."
        ) from None
    # If u was computed as a running sum, its error is too smooth to be detected as a slip. That error appears
    # as tiny even harmonics or drift, so count those as noise.
    even_size = size_of_even_part(given)
    summing_error = even_size if even_size <= _MAX_SUMMING_ERROR else 0.0
    noise = max(a.noise, b.noise, float(gap) / 2, summing_error)
    tangents, rounding, _ = restore(given, errors, noise)
    trimmed_a, trimmed_b = (half[: highest(sizes(half) > 0)] for half in tangents.halves)
    trimmed = Tangents(trimmed_a, trimmed_b, tangents.drift)
    if rounding <= EXACT and not (a.is_fitted or b.is_fitted):
        return Restored(trimmed, rounding=0.0, moved=0.0)
    moved = max(
        _greatest_residual(tangents, a.samples, side=0), _greatest_residual(tangents, b.samples, side=1)
    )
    return Restored(trimmed, rounding=max(rounding, ROUNDING_PER_MOVE * moved), moved=moved)


def _greatest_residual(tangents: Tangents, samples: np.ndarray, side: int) -> float:
    """Return the greatest distance from a sample to the tangent at its u. `side` is 0 for a and 1 for b."""
    # The grid must resolve every harmonic, so it has `stride` points per sample.
    stride = 2 * max(len(tangents.a), len(tangents.b)) // len(samples) + 1
    at_samples = on_grid(tangents, stride * len(samples))[side, ::stride]
    return float(lengths(at_samples - samples).max())


def _checked_samples(name: str, values: ArrayLike) -> np.ndarray:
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


def _checked_u(u: ArrayLike, halves: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    values = finite_array("u", u)
    if any(values.shape != (len(samples),) for samples in halves) or not is_one_period(values):
        raise InputError("u must rise evenly from 0 through one period of 2π, with a value for each sample.")
    return values


def is_one_period(u: np.ndarray) -> bool:
    """Return whether u rises evenly from 0 through one period, to within rounding.

    The last value may be either 2π or one step short of it.
    """
    if len(u) < 3:
        return False
    indices = np.arange(len(u))
    even_grids = (indices * 2 * np.pi / steps_per_period for steps_per_period in (len(u), len(u) - 1))
    return any(np.abs(u - grid).max() <= 2 * MAX_STRETCH for grid in even_grids)


def _plain_series(samples: np.ndarray) -> SampledHalf:
    """Return the Fourier series of the samples, taking them to be evenly spaced."""
    length_errors = lengths(samples) - 1
    noise = float(np.sqrt(np.mean(length_errors**2)))
    candidates = [_denoised_series(samples, noise)]
    longest_step = lengths(np.diff(samples, axis=0)).max()
    if np.abs(samples[-1] - samples[0]).max() < TOLERANCE + longest_step / 4:
        # The last sample may be at u = 2π, and so repeat the first. Try the series without that sample too,
        # and keep whichever series has the smaller high harmonics.
        candidates.append(_denoised_series(samples[:-1], noise))
    return min(candidates, key=_roughness)


def _roughness(series: SampledHalf) -> float:
    """Return the sum over the harmonics n of n times the harmonic's size."""
    return sizes(series.half) @ np.arange(1, len(series.half) + 1)


def _denoised_series(samples: np.ndarray, noise: float) -> SampledHalf:
    """Return the Fourier transform of the samples, without the harmonics that are lost in the noise."""
    count = len(samples)
    spectrum = np.fft.rfft(samples, axis=0) * (2 / count)
    if count % 2 == 0:
        spectrum[-1] /= 2  # Like the constant term, the Nyquist term has no partner of negative frequency.
    # The noise in one coefficient has the standard deviation noise × √(2/count).
    floor = max(_MIN_NOISE_FLOOR, _NOISE_FLOOR * noise * np.sqrt(2 / count))
    spectrum[np.linalg.norm(spectrum, axis=1) < floor] = 0
    harmonics = spectrum[1 : MAX_HARMONIC + 1]
    top = highest(np.abs(harmonics).max(axis=1) > 0)
    return SampledHalf(
        samples, mean=spectrum[0].real / 2, half=fourier_vectors_of(harmonics[:top]), noise=noise
    )


def _may_have_slipped(plain: SampledHalf, errors: np.ndarray) -> bool:
    """Return whether the plain series shows signs of slips. `errors` holds its tangents' lengths minus 1.

    One sign is a tangent whose length is not exactly 1. The other is a cliff in the spectrum (see
    `_CLIFF_RATIO`).
    """
    # The envelope is the largest size so far, going from the highest harmonic down, so a cliff is a rise.
    envelope = np.maximum.accumulate(sizes(plain.half)[::-1])
    has_cliff = (envelope[1:] > _CLIFF_RATIO * envelope[:-1]).any()
    return bool(np.abs(errors).max() > EXACT or has_cliff)


def _corrected_for_slips(plain: SampledHalf, given_u: np.ndarray | None, noise: float) -> SampledHalf:
    """Return the best fit that allows for slips, or the plain series if no fit is better.

    Evenly spaced values of u are tried even if the user gave `given_u`, because the user's values may have
    been rounded only for printing, after the samples were taken.
    """
    harmonic_sizes = sizes(plain.half)
    count = len(plain.samples)
    evenly_spaced = np.arange(count) * (2 * np.pi / count)
    # The plain series may have dropped a repeated last sample, so `given_u` is cut to match.
    choices = [evenly_spaced] if given_u is None else [evenly_spaced, given_u[:count]]
    attempts = [fit_slipped(plain.samples, u, harmonic_sizes, max(noise, _MIN_NOISE_FLOOR)) for u in choices]
    fits = [fit for fit in attempts if fit is not None]
    if not fits:
        return plain
    fit = min(fits, key=lambda fit: (len(fit.half), fit.along))
    fitted_noise = max(plain.noise, fit.across, fit.along)
    return SampledHalf(plain.samples, mean=fit.mean, half=fit.half, noise=fitted_noise, is_fitted=True)


def fit_slipped(
    samples: np.ndarray, u: np.ndarray, harmonic_sizes: np.ndarray, noise: float
) -> SlippedFit | None:
    """Return the fit with the fewest harmonics that explains the samples, or None to keep the plain series.

    `harmonic_sizes` holds the root-mean-square size of each harmonic of the plain series.
    """
    # The constant term has one vector where a harmonic has two, so it counts as half a harmonic.
    allowed_by_samples = int(_MAX_HARMONICS_PER_SAMPLE * len(samples) - 0.5)
    max_harmonics = min(len(harmonic_sizes), allowed_by_samples, _MAX_FIT_HARMONICS)
    # Each element is the combined size of one harmonic and all the higher harmonics.
    tail_sizes = np.sqrt(np.cumsum(harmonic_sizes[::-1] ** 2))[::-1]
    # This is the root-mean-square |a″|. A slip of δ radians moves a sample by about δ times as much.
    curvature = lengths(harmonic_sizes * np.arange(1, len(harmonic_sizes) + 1))
    stride = math.ceil(len(samples) / _MAX_FIT_SAMPLES)

    # A fit with `too_few` harmonics or fewer must fail, because the harmonics that it omits are too large to
    # have been caused by slips. Increase the number of harmonics by about 50% at a time until a fit succeeds,
    # and then bisect to find the smallest number that succeeds.
    fewest_possible = int(np.count_nonzero(tail_sizes > MAX_STRETCH * curvature))
    too_few = max(0, fewest_possible - 1)
    max_to_try = max_harmonics
    best: SlippedFit | None = None
    while too_few < max_to_try:
        if best is None:
            harmonics = min(too_few + 1 + too_few // 2, max_harmonics)
        else:
            harmonics = (too_few + len(best.half)) // 2
        fit = _fit(samples[::stride], u[::stride], harmonics, noise)
        if fit.explains(noise):
            best = fit
            max_to_try = harmonics - 1
        else:
            too_few = harmonics
    if best is None:
        return None
    if _has_noisy_tail(harmonic_sizes, len(samples), best):
        return best

    # The plain series decays, so any slip varies smoothly along the curve. Such a slip may be a real feature
    # of the loop, such as a boost, so keep the fit only if the slip is a pure stretch.
    can_fit_every_harmonic = len(harmonic_sizes) == max_harmonics
    has_most_harmonics = 2 * len(best.half) > max_harmonics
    if can_fit_every_harmonic and has_most_harmonics:
        best = _fit(samples[::stride], u[::stride], max_harmonics, noise)
    leaves_only_noise = best.along <= 5 * noise
    stretch_exceeds_noise = abs(best.stretch) * curvature > 3 * noise
    return best if leaves_only_noise and stretch_exceeds_noise else None


def _has_noisy_tail(harmonic_sizes: np.ndarray, sample_count: int, fit: SlippedFit) -> bool:
    """Return whether the plain series fails to decay beyond the highest harmonic of the fit.

    The series of a smooth loop would decay. `harmonic_sizes` holds the size of each harmonic of the plain
    series.
    """
    goes_far_beyond_fit = len(harmonic_sizes) >= 8 * len(fit.half) + 8
    if goes_far_beyond_fit:
        return True
    # Otherwise, see whether the highest harmonics that the samples can resolve hold an appreciable part of
    # the fit's residual along the curve.
    highest_resolved = min(sample_count // 2, MAX_HARMONIC)
    last_quarter = harmonic_sizes[3 * highest_resolved // 4 :]
    return len(harmonic_sizes) > len(fit.half) and bool(lengths(last_quarter) > fit.along / 30)


def _fit(samples: np.ndarray, u: np.ndarray, count: int, noise: float) -> SlippedFit:
    """Fit `count` harmonics and a stretch of the period to the samples, by the Gauss–Newton method."""
    harmonics = np.arange(1, count + 1)
    stretch = 0.0
    period_fraction = u / (2 * np.pi)
    basis = np.column_stack([np.ones(len(u)), waves(u, harmonics)])
    # Start from the least-squares fit with no stretch. Its rows are the mean, A₁, B₁, A₂, B₂, and so on.
    vectors = np.linalg.solve(basis.T @ basis, basis.T @ samples)
    # The last pass takes no step, and only measures the residuals.
    for step in range(_GAUSS_NEWTON_STEPS + 1):
        basis[:, 1:] = waves(u + stretch * period_fraction, harmonics)
        # Differentiating turns each pair (Aₙ, Bₙ) into (n Bₙ, −n Aₙ).
        swapped = vectors[1:].reshape(-1, 2, 3)[:, ::-1]
        derivative = swapped * np.multiply.outer(harmonics, [1, -1])[..., None]
        slope = basis[:, 1:] @ derivative.reshape(-1, 3)  # the series' derivative at each sample
        speed = lengths(slope) + 1e-300  # The tiny term prevents a division by zero.
        direction = slope / speed[:, None]
        residual = samples - basis @ vectors
        along = np.einsum("ij,ij->i", residual, direction)
        if step < _GAUSS_NEWTON_STEPS:
            # After the first step, residuals along the curve count for less the more they exceed the noise.
            weight = 1.0
            if step > 0:
                typical_along = np.sqrt(np.mean(along**2))
                weight = max(_MIN_ALONG_WEIGHT, noise / max(noise, typical_along))
            change = _weighted_step(basis, direction, speed * period_fraction, residual, weight)
            vectors = vectors + change[:-1].reshape(3, -1).T
            stretch = stretch + change[-1]
    across = residual - along[:, None] * direction
    # The mean runs over three components, but there are only two directions across the curve.
    across_variance = np.mean(across**2) * 3 / 2
    return SlippedFit(
        mean=vectors[0],
        half=vectors[1:].reshape(-1, 2, 3),
        across=float(np.sqrt(across_variance)),
        along=float(np.sqrt(np.mean(along**2))),
        slip=float(np.abs(along).max() / speed.max()),
        stretch=stretch,
    )


def _weighted_step(
    basis: np.ndarray,
    direction: np.ndarray,
    shift_per_stretch: np.ndarray,
    residual: np.ndarray,
    weight: float,
) -> np.ndarray:
    """Solve for one Gauss–Newton step, giving residuals along the curve the relative weight `weight`.

    The arrays have a row for each sample. `basis` is the Fourier basis, `direction` is the unit vector along
    the curve, and `shift_per_stretch` is how far one radian of stretch moves the sample along the curve.

    The result is a flat array. It holds the changes in the x components of the Fourier vectors, then in their
    y components, then in their z components, and finally the change in the stretch.
    """
    unknown_count = 3 * basis.shape[1] + 1
    # Each column of `jacobian_along` says how far one unknown moves each sample along the curve.
    by_vectors = (direction[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    jacobian_along = np.column_stack([by_vectors, shift_per_stretch])
    matrix = np.zeros((unknown_count, unknown_count))
    target = np.zeros(unknown_count)
    residual_along = np.einsum("ij,ij->i", residual, direction)
    products = jacobian_along.T @ jacobian_along
    # Set up the normal equations for the residuals across the curve, which do not depend on the stretch.
    # They are the equations for the whole residuals, minus those for the residuals along the curve.
    matrix[:-1, :-1] = np.kron(np.eye(3), basis.T @ basis) - products[:-1, :-1]
    residual_across = residual - residual_along[:, None] * direction
    target[:-1] = (basis.T @ residual_across).T.ravel()
    # Then add the residuals along the curve, with their weight. A tiny diagonal keeps the matrix invertible.
    matrix += weight**2 * products + 1e-12 * np.eye(len(matrix))
    return np.linalg.solve(matrix, target + weight**2 * (jacobian_along.T @ residual_along))
