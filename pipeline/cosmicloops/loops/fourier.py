"""The Fourier series of a smooth loop's unit tangents a′ and b′, and functions that evaluate and check them.

The curves a and b are the loop's two *halves*. The tangent of a is a′(u) = drift + Σ (Aₙ cos nu + Bₙ sin nu),
and b′ has the same form with the opposite drift. An argument called `half` holds the *Fourier vectors* of one
tangent, in an array of shape (harmonics, 2, 3) whose row n − 1 is the pair (Aₙ, Bₙ).

A loop's *rounding* is an estimate of the greatest error in its unit tangents.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import finite_number

MAX_HARMONIC = 1001
# A loop counts as exact to double precision if |a′| and |b′| differ from 1 by no more than this. Randomly
# drawn loops have errors of up to 2e-14.
EXACT = 1e-13
# In a loop that a user gives, |a′| and |b′| may differ from 1 by this much. Rounding the coefficients to six
# digits causes an error of a few times 1e-6, which grows with the number of harmonics.
TOLERANCE = 1e-4
MAX_ROUNDING = 0.1  # the largest `rounding` that a loop may have


class Tangents(NamedTuple):
    """The Fourier vectors of a′ and b′, as in `Loop`. a′ has the mean `drift`, and b′ has the opposite."""

    a: np.ndarray
    b: np.ndarray
    drift: np.ndarray

    @property
    def halves(self) -> tuple[np.ndarray, np.ndarray]:
        return self.a, self.b


@dataclass(frozen=True, eq=False, repr=False)
class FourierLoop:
    """The coefficients of a smooth loop, which are all that a search needs. `Loop` adds the interface."""

    a: np.ndarray
    b: np.ndarray
    drift: np.ndarray
    rounding: float = 0.0

    def a_prime(self, u: ArrayLike) -> np.ndarray:
        return fourier_sum(self.a, u) + self.drift

    def b_prime(self, v: ArrayLike) -> np.ndarray:
        return fourier_sum(self.b, v) - self.drift


def on_grid(tangents: Tangents, points: int | None = None) -> np.ndarray:
    """Evaluate a′ and b′ at evenly spaced points of one period, as an array of shape (2, points, 3).

    By default the number of points is a power of two, with at least 8 points for each harmonic.
    """
    if not points:
        harmonics = max(len(tangents.a), len(tangents.b))
        points = 2 ** math.ceil(math.log2(8 * harmonics + 8))
    # `spectrum[0, n]` is the vector that multiplies exp(inu) in a′, and `spectrum[1, n]` is the same for b′.
    spectrum = np.zeros((2, points // 2 + 1, 3), complex)
    spectrum[0, 0] = tangents.drift
    spectrum[1, 0] = -tangents.drift
    for coefficients, half in zip(spectrum, tangents.halves, strict=True):
        coefficients[1 : len(half) + 1] = (half[:, 0] - 1j * half[:, 1]) / 2
    return np.fft.irfft(spectrum, points, axis=1, norm="forward")


def fourier_vectors_of(spectrum: np.ndarray) -> np.ndarray:
    """Convert rows of complex vectors Aₙ − iBₙ to rows of pairs (Aₙ, Bₙ)."""
    return np.stack([spectrum.real, -spectrum.imag], axis=1)


def lengths(vectors: np.ndarray) -> np.ndarray:
    """Return the length of each vector. The vectors lie along the last axis."""
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))


def length_error(tangents: Tangents) -> float:
    """Return the largest deviation of |a′| or |b′| from 1."""
    return float(np.abs(lengths(on_grid(tangents)) - 1).max())


def distance(one: Tangents, other: Tangents) -> float:
    """Return the greatest distance between the tangents of two loops at the same u or v."""
    differences = []
    for first, second in zip(one.halves, other.halves, strict=True):
        harmonics = max(len(first), len(second))
        differences.append(resized(first, harmonics) - resized(second, harmonics))
    a, b = differences
    difference = Tangents(a, b, drift=one.drift - other.drift)
    return float(lengths(on_grid(difference)).max())


def sizes(half: np.ndarray) -> np.ndarray:
    """Return the root-mean-square length of each harmonic's term, Aₙ cos nu + Bₙ sin nu."""
    return np.sqrt(np.einsum("nij,nij->n", half, half) / 2)


def size_of_even_part(tangents: Tangents) -> float:
    """Return the norm of the even harmonics plus the norm of the drift. Both are zero for an odd loop."""
    even_harmonics = np.concatenate([tangents.a[1::2], tangents.b[1::2]])  # Row 1 is harmonic 2.
    return float(lengths(even_harmonics.ravel()) + lengths(tangents.drift))


def highest(present: np.ndarray) -> int:
    """Return the highest harmonic that is present, or 1 if none is.

    `present` is a boolean array, whose element n − 1 says whether harmonic n is present.
    """
    return int(np.flatnonzero(present).max(initial=0)) + 1


def resized(half: np.ndarray, harmonics: int) -> np.ndarray:
    """Return a copy of a half, truncated or padded with zeros to this number of harmonics."""
    result = np.zeros((harmonics, 2, 3))
    result[: len(half)] = half[:harmonics]
    return result


def waves(u: np.ndarray, harmonics: np.ndarray) -> np.ndarray:
    """Return the Fourier basis matrix, whose row for each u holds cos nu and sin nu for each harmonic n.

    Multiplying this matrix by the Fourier vectors of those harmonics, stacked as rows, evaluates the series
    at each u.
    """
    phases = np.multiply.outer(u, harmonics)
    return np.stack([np.cos(phases), np.sin(phases)], axis=-1).reshape(len(u), -1)


def fourier_sum(half: np.ndarray, u: ArrayLike, *, derivative: int = 0) -> np.ndarray:
    """Return Σ (Aₙ cos nu + Bₙ sin nu), or its derivative of the order `derivative`.

    With `derivative=-1`, the result is the antiderivative whose mean is zero.
    """
    n = np.arange(1.0, len(half) + 1)
    # Each derivative multiplies harmonic n by n, and advances its phase by π/2.
    phase = np.multiply.outer(np.asarray(u), n) + derivative * np.pi / 2
    return (np.cos(phase) * n**derivative) @ half[:, 0] + (np.sin(phase) * n**derivative) @ half[:, 1]


def checked_length_errors(given: Tangents) -> np.ndarray:
    """Return |a′| − 1 and |b′| − 1 on a grid, as an array of shape (2, points).

    Raise an `InputError` if either error exceeds `TOLERANCE`.
    """
    with np.errstate(all="ignore"):
        errors = lengths(on_grid(given)) - 1
    if np.abs(errors).max() <= TOLERANCE:
        return errors
    # The grid above is shared by both halves, but the tolerance is defined on each half's own grid, which has
    # 8 points for each harmonic of that half, and 8 more. So check those grids before refusing the loop.
    for name, half, mean in (("a", given.a, given.drift), ("b", given.b, -given.drift)):
        with np.errstate(all="ignore"):
            # `on_grid` takes two halves, so pass this one as both, and keep only the first result.
            values, _ = on_grid(Tangents(a=half, b=half, drift=mean), points=8 * len(half) + 8)
            error = np.abs(lengths(values) - 1).max()
        if not error <= TOLERANCE:  # This also refuses NaN.
            raise InputError(
                f"|{name}′| differs from 1 by up to {error:.2g}, and the tolerance is {TOLERANCE:g}. "
                f"So {name}′ is not a unit vector: check that the vectors are those of {name}′ and not of "
                f"{name}, and that the drift is given."
            )
    return errors


def checked_rounding(value: ArrayLike) -> float:
    rounding = finite_number("rounding", value)
    if not 0 <= rounding <= MAX_ROUNDING:
        raise InputError(f"rounding is {rounding:g}; give a number from 0 to {MAX_ROUNDING:g}.")
    return rounding


def is_odd(loop: FourierLoop) -> bool:
    """Return whether the loop's even harmonics and its drift are all exactly zero."""
    return not (
        np.count_nonzero(loop.a[1::2]) or np.count_nonzero(loop.b[1::2]) or np.count_nonzero(loop.drift)
    )


def rounding_after_transform(new_error: float, inherited_error: float) -> float:
    """Return the `rounding` of a loop that was made by transforming another, such as by a boost.

    It is the greater of the error in the new loop's own numbers and the error inherited from the original
    loop, but is at most `MAX_ROUNDING`.
    """
    return min(max(new_error, inherited_error), MAX_ROUNDING)
