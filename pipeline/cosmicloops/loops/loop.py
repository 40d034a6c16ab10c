"""A loop of string, as Fourier series of its two halves."""

import reprlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.loops.restoring import restore
from cosmicloops.loops.tangents import MAX_HARMONIC, Tangents, lengths, on_grid
from cosmicloops.support.errors import InputError

# Six-digit values break |a′| = 1 by a few times 1e-6, and by more with each harmonic.
TOLERANCE = 1e-4


class LoopBatch(NamedTuple):
    """Many loops, in the form that the kernels take.

    series[loop, half, term, cos or sin, axis] is a Fourier vector of harmonic 1 + step·term, so odd
    loops (step 2) carry no zeros. drift[loop] is Z.
    """

    series: np.ndarray
    drift: np.ndarray
    step: int


@dataclass(frozen=True, eq=False, repr=False)
class Loop:
    """r(σ, t) = [a(σ − t) + b(σ + t)] / 2, with a′ = Z + Σ (Aₙ cos nu + Bₙ sin nu) and b′ = −Z + ….

    `a` and `b` have shape (H, 2, 3): the cos and sin vectors of harmonics 1..H. `drift` is Z.
    The centre of mass moves with velocity −Z. `rounding` is the error of the tangents that were given, and
    `moved` is the most that any tangent was changed to undo it.
    Build one with `Loop.from_fourier` or `Loop.from_samples`, which check the constraints.
    """

    a: np.ndarray
    b: np.ndarray
    drift: np.ndarray
    rounding: float = 0.0
    moved: float = 0.0

    def __post_init__(self) -> None:
        for name in ("a", "b", "drift"):
            values = np.array(getattr(self, name), dtype=float)
            values.flags.writeable = False
            object.__setattr__(self, name, values)

    def __repr__(self) -> str:
        return f"<Loop with {len(self.a)}/{len(self.b)} harmonics>"

    @classmethod
    def from_fourier(cls, a: ArrayLike, b: ArrayLike, drift: ArrayLike | None = None) -> "Loop":
        """Build a loop from the Fourier vectors of a′ and b′, which must have unit length to 1e-4.

        What rounding broke is restored: unit length, and any symmetry that holds to within the rounding.
        """
        z = finite_array("drift", np.zeros(3) if drift is None else drift)
        if z.shape != (3,):
            raise InputError(f"drift has shape {z.shape}; give the three components of Z.")
        given = Tangents(_checked_half("a", a), _checked_half("b", b), z)
        tangents, rounding, moved = restore(given, checked_length_errors(given))
        return cls(*tangents, rounding, moved)

    @classmethod
    def from_samples(cls, a_prime: ArrayLike, b_prime: ArrayLike, u: ArrayLike | None = None) -> "Loop":
        """Build a loop from (K, 3) samples of a′ and b′, evenly spaced over one period from u = v = 0.

        What rounding broke is restored. Give `u` if the samples were taken at values of it that were rounded
        to fewer than four decimals.
        """
        from cosmicloops.loops.samples import loop_from_samples

        return loop_from_samples(a_prime, b_prime, u)

    def position(self, sigma: ArrayLike, t: ArrayLike) -> np.ndarray:
        """r(σ, t), with the broadcast shape of σ and t and a last axis of 3. The mean of r over σ at
        t = 0 is the origin.
        """
        sigma, t = np.asarray(sigma, dtype=float), np.asarray(t, dtype=float)
        periodic = fourier_sum(self.a, sigma - t, derivative=-1) + fourier_sum(
            self.b, sigma + t, derivative=-1
        )
        return periodic / 2 - t[..., None] * self.drift

    def a_prime(self, u: ArrayLike) -> np.ndarray:
        """a′(u), a unit vector for each u."""
        return fourier_sum(self.a, u) + self.drift

    def b_prime(self, v: ArrayLike) -> np.ndarray:
        """b′(v), a unit vector for each v."""
        return fourier_sum(self.b, v) - self.drift


def fourier_sum(half: np.ndarray, u: ArrayLike, *, derivative: int = 0) -> np.ndarray:
    """Σ (Aₙ cos nu + Bₙ sin nu), or a derivative of it; −1 gives the integral with zero mean."""
    n = np.arange(1.0, len(half) + 1)
    phase = np.multiply.outer(u, n) + derivative * np.pi / 2
    return (np.cos(phase) * n**derivative) @ half[:, 0] + (np.sin(phase) * n**derivative) @ half[:, 1]


def finite_array(name: str, values: ArrayLike) -> np.ndarray:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be numbers, in rows of equal length.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds a missing or infinite value; give finite numbers.")
    return array


def finite_number(name: str, value: ArrayLike) -> float:
    try:
        array = finite_array(name, value)
    except InputError:
        raise InputError(f"{name} is {reprlib.repr(value)}; give one finite number.") from None
    if array.ndim:
        raise InputError(f"{name} must be one number, not a list.")
    return float(array)


def _checked_half(name: str, values: ArrayLike) -> np.ndarray:
    half = finite_array(name, values)
    if half.shape[1:] != (2, 3) or not len(half):
        raise InputError(
            f"{name} has shape {half.shape}; give shape (H, 2, 3), the cos and sin vectors of harmonics 1..H."
        )
    if len(half) > MAX_HARMONIC:
        raise InputError(f"{name} has {len(half)} harmonics; the limit is {MAX_HARMONIC}.")
    return half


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
                f"Check that the vectors are those of {name}′ and not of {name}, and that the drift is given."
            )
    return errors


def has_usual_shape(loop: Loop) -> bool:
    """The constructor checks nothing."""
    return loop.drift.shape == (3,) and all(
        half.shape[1:] == (2, 3) and 1 <= len(half) <= MAX_HARMONIC for half in (loop.a, loop.b)
    )


def has_unit_tangents(batch: LoopBatch) -> np.ndarray:
    """For each loop, at a few places. That is enough to catch one that was never meant to have them."""
    phases = np.multiply.outer([0.7, 2.9, 5.3], 1 + batch.step * np.arange(batch.series.shape[2]))
    waves = np.stack([np.cos(phases), np.sin(phases)], axis=-1).reshape(len(phases), -1)
    drifts = np.stack([batch.drift, -batch.drift], axis=1)[:, :, None]
    with np.errstate(all="ignore"):
        tangents = waves @ batch.series.reshape(len(batch.series), 2, -1, 3) + drifts
        return (np.abs(np.linalg.norm(tangents, axis=-1) - 1) <= 2 * TOLERANCE).all(axis=(1, 2))


def is_odd(loop: Loop) -> bool:
    return not (
        np.count_nonzero(loop.a[1::2]) or np.count_nonzero(loop.b[1::2]) or np.count_nonzero(loop.drift)
    )


def as_batch(loop: Loop) -> LoopBatch:
    return stack([loop])


def stack(loops: Sequence[Loop]) -> LoopBatch:
    """Loops whose halves have the same lengths, and which are all odd or all not."""
    first, step = loops[0], 2 if is_odd(loops[0]) else 1
    series = np.zeros((len(loops), 2, max(len(first.a), len(first.b)), 2, 3))
    series[:, 0, : len(first.a)], series[:, 1, : len(first.b)] = (
        [each.a for each in loops],
        [each.b for each in loops],
    )
    return LoopBatch(
        np.ascontiguousarray(series[:, :, ::step]), np.array([each.drift for each in loops]), step
    )


def unpack(batch: LoopBatch) -> list[Loop]:
    count, _, terms, _, _ = batch.series.shape
    halves = np.zeros((count, 2, batch.step * (terms - 1) + 1, 2, 3))
    halves[:, :, :: batch.step] = batch.series
    return [Loop(a, b, drift) for (a, b), drift in zip(halves, batch.drift, strict=True)]


def only_loop(batch: LoopBatch, harmonic_a: int, harmonic_b: int) -> Loop:
    """The loop of a batch of one, without the zeros that pad its shorter half."""
    (loop,) = unpack(batch)
    return Loop(loop.a[:harmonic_a], loop.b[:harmonic_b], loop.drift)
