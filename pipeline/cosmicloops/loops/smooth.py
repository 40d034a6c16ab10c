"""`Loop`, a smooth loop whose halves a and b are Fourier series, and its extraction from a `LoopBatch`.

The methods without docstrings are described in `AnyLoop` (see `interface.py`).
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.loops.batch import LoopBatch
from cosmicloops.loops.fourier import (
    EXACT,
    MAX_HARMONIC,
    FourierLoop,
    Tangents,
    checked_length_errors,
    checked_rounding,
    fourier_sum,
    lengths,
    on_grid,
    rounding_after_transform,
)
from cosmicloops.loops.interface import AnyLoop
from cosmicloops.loops.lorentz import Halves, boost, doppler_factor, velocity_to_rest
from cosmicloops.loops.piece import Piece, smooth_piece
from cosmicloops.loops.polygon import (
    Polygon,
    polygon_like,
    scale_of,
)
from cosmicloops.loops.reshaping import (
    FINE_GRID,
    blurred,
    fine_segment_count,
    fourier_series,
    inscribed_steps,
    smoothed_steps,
    with_momentum_of,
)
from cosmicloops.loops.restore.samples import restore_samples
from cosmicloops.loops.restore.vectors import restore
from cosmicloops.support.errors import CosmicLoopsWarning, InputError
from cosmicloops.support.number_checks import finite_array, positive_number


@dataclass(frozen=True, eq=False, repr=False)
class Loop(FourierLoop, AnyLoop):
    """A smooth loop, whose two halves are Fourier series.

    The string is at r(σ, t) = [a(σ − t) + b(σ + t)] / 2. The unit tangents of its halves are
    a′(u) = Z + Σ (Aₙ cos nu + Bₙ sin nu) and b′(v) = −Z + Σ (Cₙ cos nv + Dₙ sin nv).
    See `AnyLoop` for the attributes and methods that every kind of loop has.

    Build one with `from_fourier` or `from_samples`, which correct for rounding errors in your numbers. The
    constructor makes the same checks, but keeps the vectors as they are and records their error in
    `rounding`.

    Parameters
    ----------
    a, b : ndarray, shape (H, 2, 3)
        The vectors that multiply the cosine and the sine of each harmonic from 1 to H, in a′ and in b′.
    drift : ndarray, shape (3,)
        The mean tangent Z, in units of c. The centre of mass moves with the velocity −Z.
    rounding : float, default 0
        A conservative estimate of the greatest error in the unit tangents from which the loop was built.
    moved : float, default 0
        The largest change that was made to any tangent in order to correct that error.
    scale : float, default 1
        One unit of σ in your own unit of length. For a loop of physical length L, give L/2π.

    Examples
    --------
    >>> loop = cl.turok_loop(0.3, 2.0)
    >>> loop.a.shape, loop.b.shape
    ((3, 2, 3), (1, 2, 3))
    """

    moved: float = 0.0
    scale: float = 1.0

    length = math.tau
    birth = 0.0
    generation = 0

    def __post_init__(self) -> None:
        given = _checked_tangents(self.a, self.b, self.drift)
        rounding = checked_rounding(self.rounding)
        error = float(np.abs(checked_length_errors(given)).max())
        if error > EXACT:
            rounding = max(rounding, error)
        scale = positive_number("scale", self.scale)
        _set_fields(self, *given, rounding=rounding, moved=self.moved, scale=scale)

    def __reduce__(self) -> tuple[Any, ...]:
        """Have pickle and copy rebuild the loop with `trusted_loop`, so that its arrays stay read-only."""
        return trusted_loop, (self.a, self.b, self.drift, self.rounding, self.moved, self.scale)

    def __repr__(self) -> str:
        return f"<Loop with {len(self.a)}/{len(self.b)} harmonics>"

    @classmethod
    def from_fourier(
        cls, a: ArrayLike, b: ArrayLike, drift: ArrayLike | None = None, *, scale: float = 1.0
    ) -> Loop:
        """Build a loop from the Fourier vectors of a′ and b′.

        Both tangents must have unit length to within 10⁻⁴. The vectors are then adjusted to correct for
        rounding errors. This restores the unit length, and any symmetry that holds to within those errors.

        Parameters
        ----------
        a, b : array_like, shape (H, 2, 3)
            The vectors that multiply the cosine and the sine of each harmonic from 1 to H. The halves may
            differ in H, which is at most 1001.
        drift : array_like, shape (3,), optional
            The mean Z of a′, in units of c. It is zero by default, so that the loop is at rest.
        scale : float, default 1
            One unit of σ in your own unit of length. For a loop of physical length L, give L/2π.

        Returns
        -------
        Loop
            The restored loop.

        Examples
        --------
        >>> a = [[[0.5, 0, 0], [0, 0.5, 1]], [[0, 0, 0], [0, 0, 0]], [[0.5, 0, 0], [0, 0.5, 0]]]
        >>> cl.Loop.from_fourier(a, [[[1, 0, 0], [0, 0, 1]]])
        <Loop with 3/1 harmonics>
        """
        given = _checked_tangents(a, b, np.zeros(3) if drift is None else drift)
        tangents, rounding, moved = restore(given, checked_length_errors(given))
        scale = positive_number("scale", scale)
        return _set_fields(object.__new__(cls), *tangents, rounding, moved, scale)

    @classmethod
    def from_samples(
        cls, a_prime: ArrayLike, b_prime: ArrayLike, u: ArrayLike | None = None, *, scale: float = 1.0
    ) -> Loop:
        """Build a loop from samples of a′ and b′, correcting for rounding errors as `from_fourier` does.

        Parameters
        ----------
        a_prime, b_prime : array_like, shape (K, 3)
            Unit tangents, evenly spaced over one period from u = v = 0. K must be more than twice the highest
            harmonic.
        u : array_like, shape (K,), optional
            The values of u and v at which the samples were taken, in radians. Give them if those values were
            rounded to fewer than four decimals before the tangents were evaluated.
        scale : float, default 1
            One unit of σ in your own unit of length. For a loop of physical length L, give L/2π.

        Returns
        -------
        Loop
            The loop with the fewest harmonics that passes through the samples.

        Examples
        --------
        >>> import numpy as np
        >>> u, turok = np.linspace(0, 2 * np.pi, 32, endpoint=False), cl.turok_loop(0.3, 2.0)
        >>> cl.Loop.from_samples(turok.a_prime(u).round(6), turok.b_prime(u).round(6))
        <Loop with 3/1 harmonics>
        """
        tangents, rounding, moved = restore_samples(a_prime, b_prime, u)
        scale = positive_number("scale", scale)
        return _set_fields(object.__new__(cls), *tangents, rounding, moved, scale)

    # `FourierLoop` implements these two methods. Repeating them here lets them inherit the documentation of
    # `AnyLoop`.
    def a_prime(self, u: ArrayLike) -> np.ndarray:
        return super().a_prime(u)

    def b_prime(self, v: ArrayLike) -> np.ndarray:
        return super().b_prime(v)

    def position(self, sigma: ArrayLike, t: ArrayLike) -> np.ndarray:
        sigma = np.asarray(sigma, dtype=float)
        t = np.asarray(t, dtype=float)
        # Integrating the two series gives the periodic parts of a and b.
        a = fourier_sum(self.a, sigma - t, derivative=-1)
        b = fourier_sum(self.b, sigma + t, derivative=-1)
        return (a + b) / 2 - t[..., None] * self.drift

    def to_polygon(self, segments: int) -> Polygon:
        steps, splits = inscribed_steps(self._piece, segments)
        return polygon_like(self, steps, splits)

    def _boosted(self, velocity: np.ndarray) -> Loop | Polygon:
        steps = boost(self._fine_steps(), velocity)
        loop = self._fit_smooth_loop(steps, magnification=doppler_factor(velocity))
        if loop:
            return loop
        polygon = self.to_polygon(fine_segment_count(self._piece))
        return polygon._boosted(velocity)

    def _rotated(self, matrix: np.ndarray) -> Self:
        return replace(self, a=self.a @ matrix.T, b=self.b @ matrix.T, drift=self.drift @ matrix.T)

    def _smoothed(self, width: float) -> Loop | Polygon:
        at_rest = boost(self._fine_steps(), velocity_to_rest(self._piece))
        steps = with_momentum_of(self._piece, blurred(at_rest, width, period=self.length))
        loop = self._fit_smooth_loop(steps, magnification=1.0)
        if loop:
            return loop
        return polygon_like(self, smoothed_steps(self._piece, width))

    def _fine_steps(self) -> Halves:
        """Return short steps along both halves, which are the tangents on a fine grid times its spacing."""
        a, b = on_grid(Tangents(self.a, self.b, self.drift), FINE_GRID) * (math.tau / FINE_GRID)
        return a, b

    def _fit_smooth_loop(self, steps: Halves, magnification: float) -> Loop | None:
        """Fit a smooth loop to `steps`, which are the result of transforming this loop's `_fine_steps`.

        The new loop inherits this loop's `rounding`, multiplied by `magnification`. If the fit would need too
        many harmonics, warn and return None.
        """
        tangents = fourier_series(steps)
        if tangents is None:
            warnings.warn(
                f"The result needs more than {MAX_HARMONIC} harmonics, so a fine polygon stands for it.",
                CosmicLoopsWarning,
                stacklevel=4,  # the line that called the public method
            )
            return None
        loop = Loop.from_fourier(*tangents)
        new_length = float(lengths(steps[0]).sum())
        scale = self.scale * scale_of(new_length)
        rounding = rounding_after_transform(
            new_error=loop.rounding, inherited_error=magnification * self.rounding
        )
        return trusted_loop(loop.a, loop.b, loop.drift, rounding, loop.moved, scale)

    @cached_property
    def _piece(self) -> Piece:  # type: ignore[override]
        return smooth_piece(self)

    @cached_property
    def _origin(self) -> np.ndarray:  # type: ignore[override]
        """The position of σ = 0 at t = 0, which is [a(0) + b(0)] / 2 = −Σ (Bₙ/n + Dₙ/n) / 2."""
        sums = []
        for half in (self.a, self.b):
            n = np.arange(1, len(half) + 1)
            sine_vectors = half[:, 1]
            sums.append((1 / n) @ sine_vectors)
        return -(sums[0] + sums[1]) / 2

    def _description(self) -> tuple[str, dict[str, Any]]:
        highest_a = len(self.a)
        highest_b = len(self.b)
        harmonics = [highest_a, highest_b]
        facts = {"kind": "smooth", "harmonics": harmonics, "rounding": self.rounding, "moved": self.moved}
        return f"{highest_a}/{highest_b} loop", facts


def trusted_loop(
    a: np.ndarray,
    b: np.ndarray,
    drift: np.ndarray,
    rounding: float = 0.0,
    moved: float = 0.0,
    scale: float = 1.0,
) -> Loop:
    """Build a loop from vectors that are known to be valid, without the cost of checking them."""
    return _set_fields(object.__new__(Loop), a, b, drift, rounding, moved, scale)


def _set_fields(
    loop: Loop, a: np.ndarray, b: np.ndarray, drift: np.ndarray, rounding: float, moved: float, scale: float
) -> Loop:
    """Set the fields of a frozen loop, with read-only copies of the arrays, and return the loop.

    To build a loop without the constructor's checks, pass the empty loop that `object.__new__` gives.
    """
    copies = {"a": np.array(a, float), "b": np.array(b, float), "drift": np.array(drift, float)}
    for values in copies.values():
        values.flags.writeable = False
    vars(loop).update(copies, rounding=rounding, moved=moved, scale=scale)
    return loop


def _checked_tangents(a: ArrayLike, b: ArrayLike, drift: ArrayLike) -> Tangents:
    halves = (_checked_half("a", a), _checked_half("b", b))
    z = finite_array("drift", drift)
    if z.shape != (3,):
        raise InputError(f"drift has shape {z.shape}; give the three components of Z.")
    return Tangents(*halves, z)


def _checked_half(name: str, values: ArrayLike) -> np.ndarray:
    half = finite_array(name, values)
    if half.shape[1:] != (2, 3) or not len(half):
        raise InputError(
            f"These are arrays of the wrong shape for a loop: {name} has shape {half.shape}. "
            "Give shape (H, 2, 3), the cos and sin vectors of harmonics 1..H."
        )
    if len(half) > MAX_HARMONIC:
        raise InputError(f"{name} has {len(half)} harmonics; the limit is {MAX_HARMONIC}.")
    return half


def unpack(batch: LoopBatch) -> list[Loop]:
    """Return all the loops of a batch, with both halves of each padded to the batch's highest harmonic."""
    highest = _highest_harmonic(batch)
    return [
        loop_of(batch, index, harmonic_a=highest, harmonic_b=highest) for index in range(len(batch.series))
    ]


def loop_of(batch: LoopBatch, index: int, harmonic_a: int, harmonic_b: int) -> Loop:
    """Return loop `index` of a batch, with a and b truncated to these highest harmonics to remove padding."""
    halves = np.zeros((2, _highest_harmonic(batch), 2, 3))
    # A batch with a `step` of 2 holds only the odd harmonics, so the even ones stay zero.
    halves[:, :: batch.step] = batch.series[index]
    return trusted_loop(halves[0, :harmonic_a], halves[1, :harmonic_b], batch.drift[index])


def only_loop(batch: LoopBatch, harmonic_a: int, harmonic_b: int) -> Loop:
    """Return the loop of a batch that holds just one. The other arguments are as in `loop_of`."""
    return loop_of(batch, 0, harmonic_a, harmonic_b)


def _highest_harmonic(batch: LoopBatch) -> int:
    terms = batch.series.shape[2]
    return batch.step * (terms - 1) + 1
