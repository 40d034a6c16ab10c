"""Fourier vectors from evenly spaced samples of a′ and b′."""

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.loops.loop import MAX_HARMONIC, TOLERANCE, Loop, finite_array
from cosmicloops.support.errors import InputError

MAX_SAMPLES = 100_000
# In standard deviations of a coefficient's noise. Rounded samples put noise into every harmonic,
# which would hide an odd loop's symmetry and slow each search.
_NOISE_FLOOR = 10


def loop_from_samples(a_prime: ArrayLike, b_prime: ArrayLike) -> Loop:
    (mean_a, a), (mean_b, b) = _analyse("a′", a_prime), _analyse("b′", b_prime)
    if (gap := np.linalg.norm(mean_a + mean_b)) > TOLERANCE:
        raise InputError(
            f"The loop does not close: the means of a′ and b′ sum to a vector of length {gap:.2g}, "
            "and the tolerance "
            f"is {TOLERANCE:g}. Give evenly spaced samples of one whole period."
        )
    try:
        return Loop.from_fourier(a, b, (mean_a - mean_b) / 2)
    except InputError as error:
        cause = str(error).split(". ")[0]
        raise InputError(
            f"Between the samples, {cause}. Give more samples, evenly spaced, of a loop with no kinks."
        ) from None


def _analyse(name: str, values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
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
    readings = [_spectrum(samples, errors)]
    if np.abs(samples[-1] - samples[0]).max() < TOLERANCE:
        # The last row may be u = 2π again. The right reading is the one that needs fewer harmonics.
        readings.append(_spectrum(samples[:-1], errors))
    return min(
        readings,
        key=lambda reading: np.linalg.norm(reading[1], axis=(1, 2)) @ np.arange(1, len(reading[1]) + 1),
    )


def _spectrum(samples: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count = len(samples)
    spectrum = np.fft.rfft(samples, axis=0) * (2 / count)
    if count % 2 == 0:
        spectrum[-1] /= 2
    floor = max(1e-14, _NOISE_FLOOR * np.sqrt(np.mean(errors**2) * 2 / count))
    spectrum[np.linalg.norm(spectrum, axis=1) < floor] = 0
    spectrum = spectrum[: MAX_HARMONIC + 1]
    harmonics = spectrum[1 : np.flatnonzero(spectrum.any(axis=1)).max(initial=1) + 1]
    return spectrum[0].real / 2, np.stack([harmonics.real, -harmonics.imag], axis=1)
