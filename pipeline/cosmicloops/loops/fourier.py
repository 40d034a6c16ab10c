"""The Fourier vectors of a smooth loop's a′ and b′, and their values round the loop."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import finite_number

MAX_HARMONIC = 1001
# A loop is exact to double precision if |a′| is within this of 1. Randomly drawn loops have errors up to
# 2e-14.
EXACT = 1e-13
# A user's |a′| may differ from 1 by this much. Six-digit values break |a′| = 1 by a few times 1e-6, and by
# more with each harmonic.
TOLERANCE = 1e-4
MOST_ROUNDING = 0.1  # the largest `rounding` that a loop may have


class Tangents(NamedTuple):
    """The Fourier vectors of a′ and b′, as in `Loop`. a′ has the mean `drift`, and b′ has its opposite."""

    a: np.ndarray
    b: np.ndarray
    drift: np.ndarray

    @property
    def halves(self) -> tuple[np.ndarray, np.ndarray]:
        return self.a, self.b


@dataclass(frozen=True, eq=False, repr=False)
class FourierLoop:
    """The numbers that define a smooth loop, which are all that a search needs. `Loop` adds the rest."""

    a: np.ndarray
    b: np.ndarray
    drift: np.ndarray
    rounding: float = 0.0

    def a_prime(self, u: ArrayLike) -> np.ndarray:
        return fourier_sum(self.a, u) + self.drift

    def b_prime(self, v: ArrayLike) -> np.ndarray:
        return fourier_sum(self.b, v) - self.drift


def on_grid(tangents: Tangents, points: int | None = None) -> np.ndarray:
    """Return a′ and b′ at evenly spaced values of u, as `values[half, point, axis]`.

    By default there are at least 8 points for each harmonic.
    """
    if not points:
        harmonics = max(len(tangents.a), len(tangents.b))
        points = 2 ** math.ceil(math.log2(8 * harmonics + 8))
    spectrum = np.zeros((2, points // 2 + 1, 3), complex)
    spectrum[0, 0] = tangents.drift
    spectrum[1, 0] = -tangents.drift
    for row, half in zip(spectrum, tangents.halves, strict=True):
        row[1 : len(half) + 1] = (half[:, 0] - 1j * half[:, 1]) / 2
    return np.fft.irfft(spectrum, points, axis=1, norm="forward")


def vectors_of(spectrum: np.ndarray) -> np.ndarray:
    """Convert rows of complex vectors Aₙ − iBₙ to rows of pairs (Aₙ, Bₙ)."""
    return np.stack([spectrum.real, -spectrum.imag], axis=1)


def lengths(vectors: np.ndarray) -> np.ndarray:
    """Return the length of each vector. The vectors lie along the last axis."""
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))


def length_error(tangents: Tangents) -> float:
    """Return the most by which |a′| or |b′| differs from 1."""
    return float(np.abs(lengths(on_grid(tangents)) - 1).max())


def distance(one: Tangents, other: Tangents) -> float:
    """Return the greatest distance between the tangents of two loops at the same u or v."""
    differences = []
    for first, second in zip(one.halves, other.halves, strict=True):
        harmonics = max(len(first), len(second))
        differences.append(resized(first, harmonics) - resized(second, harmonics))
    a, b = differences
    return float(lengths(on_grid(Tangents(a, b, one.drift - other.drift))).max())


def sizes(half: np.ndarray) -> np.ndarray:
    """Return the root-mean-square length of each harmonic's term, Aₙ cos nu + Bₙ sin nu."""
    return np.sqrt(np.einsum("nij,nij->n", half, half) / 2)


def even_part(tangents: Tangents) -> float:
    """Return the size of the even harmonics plus that of the drift. It is zero for an odd loop."""
    even_harmonics = np.concatenate([tangents.a[1::2], tangents.b[1::2]])
    return float(lengths(even_harmonics.ravel()) + lengths(tangents.drift))


def highest(present: np.ndarray) -> int:
    """Return the highest harmonic that is present, or 1 if none is. `present[0]` is for harmonic 1."""
    return int(np.flatnonzero(present).max(initial=0)) + 1


def resized(half: np.ndarray, harmonics: int) -> np.ndarray:
    """Return a copy of a half, cut short or padded with zeros to this number of harmonics."""
    result = np.zeros((harmonics, 2, 3))
    result[: len(half)] = half[:harmonics]
    return result


def waves(u: np.ndarray, harmonics: np.ndarray) -> np.ndarray:
    """Return a matrix with a row for each u, which holds cos nu and sin nu for each harmonic n in turn.

    Multiply it by those harmonics' Fourier vectors, stacked as rows, to sum the series at each u.
    """
    phases = np.multiply.outer(u, harmonics)
    return np.stack([np.cos(phases), np.sin(phases)], axis=-1).reshape(len(u), -1)


def fourier_sum(half: np.ndarray, u: ArrayLike, *, derivative: int = 0) -> np.ndarray:
    """Return Σ (Aₙ cos nu + Bₙ sin nu), or its derivative of this order.

    An order of −1 gives the integral that has zero mean.
    """
    n = np.arange(1.0, len(half) + 1)
    phase = np.multiply.outer(np.asarray(u), n) + derivative * np.pi / 2
    return (np.cos(phase) * n**derivative) @ half[:, 0] + (np.sin(phase) * n**derivative) @ half[:, 1]


def checked_length_errors(given: Tangents) -> np.ndarray:
    """Return |a′| − 1 and |b′| − 1 as `errors[half, point]`, and refuse errors above the tolerance."""
    with np.errstate(all="ignore"):
        errors = lengths(on_grid(given)) - 1
    if np.abs(errors).max() <= TOLERANCE:
        return errors
    # The tolerance applies at 8 points for each of a half's own harmonics.
    for name, half, mean in (("a", given.a, given.drift), ("b", given.b, -given.drift)):
        with np.errstate(all="ignore"):
            values, _ = on_grid(Tangents(half, half, mean), 8 * len(half) + 8)
            error = np.abs(lengths(values) - 1).max()
        if not error <= TOLERANCE:
            raise InputError(
                f"|{name}′| differs from 1 by up to {error:.2g}, and the tolerance is {TOLERANCE:g}. "
                f"So {name}′ is not a unit vector: check that the vectors are those of {name}′ and not of "
                f"{name}, and that the drift is given."
            )
    return errors


def checked_rounding(value: ArrayLike) -> float:
    rounding = finite_number("rounding", value)
    if not 0 <= rounding <= MOST_ROUNDING:
        raise InputError(f"rounding is {rounding:g}; give a number from 0 to {MOST_ROUNDING:g}.")
    return rounding


def is_odd(loop: FourierLoop) -> bool:
    """Return whether the loop's even harmonics and its drift are all exactly zero."""
    return not (
        np.count_nonzero(loop.a[1::2]) or np.count_nonzero(loop.b[1::2]) or np.count_nonzero(loop.drift)
    )


def rounding_after_transform(own: float, inherited: float) -> float:
    """Return the rounding of a transformed loop, up to the limit `MOST_ROUNDING`.

    It is the greater of the error of the loop's own numbers and the error that it inherits from the loop that
    it was made from.
    """
    return min(max(own, inherited), MOST_ROUNDING)
