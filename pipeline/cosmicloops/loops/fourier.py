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
# The most that |a′| differs from 1 in a loop that is exact to double precision. Drawn loops reach 2e-14.
EXACT = 1e-13


class Tangents(NamedTuple):
    """As in `Loop`: a′ has the mean `drift`, and b′ its opposite."""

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
    """values[half, point, axis], at evenly spaced u: by default at least 8 for each harmonic."""
    points = points or 2 ** math.ceil(math.log2(8 * max(len(tangents.a), len(tangents.b)) + 8))
    spectrum = np.zeros((2, points // 2 + 1, 3), complex)
    spectrum[0, 0] = tangents.drift
    spectrum[1, 0] = -tangents.drift
    for row, half in zip(spectrum, tangents.halves, strict=True):
        row[1 : len(half) + 1] = (half[:, 0] - 1j * half[:, 1]) / 2
    return np.fft.irfft(spectrum, points, axis=1, norm="forward")


def vectors_of(spectrum: np.ndarray) -> np.ndarray:
    """Rows of (Aₙ, Bₙ), from rows of Aₙ − iBₙ."""
    return np.stack([spectrum.real, -spectrum.imag], axis=1)


def lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))


def length_error(tangents: Tangents) -> float:
    return float(np.abs(lengths(on_grid(tangents)) - 1).max())


def distance(one: Tangents, other: Tangents) -> float:
    """The most that a tangent differs."""
    a, b = (
        resized(first, max(len(first), len(second))) - resized(second, max(len(first), len(second)))
        for first, second in zip(one.halves, other.halves, strict=True)
    )
    return float(lengths(on_grid(Tangents(a, b, one.drift - other.drift))).max())


def sizes(half: np.ndarray) -> np.ndarray:
    """The root-mean-square length of each harmonic's term."""
    return np.sqrt(np.einsum("nij,nij->n", half, half) / 2)


def even_part(tangents: Tangents) -> float:
    """The size of what an odd loop lacks: its even harmonics and its drift."""
    return float(
        lengths(np.concatenate([tangents.a[1::2], tangents.b[1::2]]).ravel()) + lengths(tangents.drift)
    )


def highest(present: np.ndarray) -> int:
    """The highest harmonic that is flagged, and at least 1."""
    return int(np.flatnonzero(present).max(initial=0)) + 1


def resized(half: np.ndarray, harmonics: int) -> np.ndarray:
    """A copy, cut short or padded with zeros."""
    result = np.zeros((harmonics, 2, 3))
    result[: len(half)] = half[:harmonics]
    return result


def waves(u: np.ndarray, harmonics: np.ndarray) -> np.ndarray:
    """A row of cos nu, sin nu, … for each u. It multiplies those harmonics' vectors, as rows."""
    phases = np.multiply.outer(u, harmonics)
    return np.stack([np.cos(phases), np.sin(phases)], axis=-1).reshape(len(u), -1)


# Six-digit values break |a′| = 1 by a few times 1e-6, and by more with each harmonic.
TOLERANCE = 1e-4


def fourier_sum(half: np.ndarray, u: ArrayLike, *, derivative: int = 0) -> np.ndarray:
    """Σ (Aₙ cos nu + Bₙ sin nu), or a derivative of it; −1 gives the integral with zero mean."""
    n = np.arange(1.0, len(half) + 1)
    phase = np.multiply.outer(np.asarray(u), n) + derivative * np.pi / 2
    return (np.cos(phase) * n**derivative) @ half[:, 0] + (np.sin(phase) * n**derivative) @ half[:, 1]


def checked_length_errors(given: Tangents) -> np.ndarray:
    """errors[half, point] of |a′| and |b′|."""
    with np.errstate(all="ignore"):
        errors = lengths(on_grid(given)) - 1
    if np.abs(errors).max() <= TOLERANCE:
        return errors
    # The tolerance applies at 8 points for each of a half's own harmonics.
    for name, half, mean in (("a", given.a, given.drift), ("b", given.b, -given.drift)):
        with np.errstate(all="ignore"):
            error = np.abs(lengths(on_grid(Tangents(half, half, mean), 8 * len(half) + 8)[0]) - 1).max()
        if not error <= TOLERANCE:
            raise InputError(
                f"|{name}′| differs from 1 by up to {error:.2g}, and the tolerance is {TOLERANCE:g}. "
                f"So {name}′ is not a unit vector: check that the vectors are those of {name}′ and not of "
                f"{name}, and that the drift is given."
            )
    return errors


MOST_ROUNDING = 0.1


def checked_rounding(value: ArrayLike) -> float:
    if not 0 <= (rounding := finite_number("rounding", value)) <= MOST_ROUNDING:
        raise InputError(f"rounding is {rounding:g}; give a number from 0 to {MOST_ROUNDING:g}.")
    return rounding


def is_odd(loop: FourierLoop) -> bool:
    return not (
        np.count_nonzero(loop.a[1::2]) or np.count_nonzero(loop.b[1::2]) or np.count_nonzero(loop.drift)
    )


def rounding_after_transform(own: float, inherited: float) -> float:
    """A transformed loop is as uncertain as its own numbers, or as the loop that it was made from."""
    return min(max(own, inherited), MOST_ROUNDING)
