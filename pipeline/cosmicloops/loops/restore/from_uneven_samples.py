"""A half of few harmonics, from samples that were taken at slightly wrong values of u.

Such samples have unit length and lie on the right curve, but have slipped along it. Read as evenly spaced,
they have something in every harmonic.
"""

import math
from typing import NamedTuple

import numpy as np

from cosmicloops.loops.fourier import MAX_HARMONIC, lengths, waves

MOST_STRETCH = 5e-3  # of the whole period, in radians: enough for π = 3.14
_MOST_SLIP = 1e-4  # of one sample beyond that, in radians
_MOST_HARMONICS = 128  # a fit then takes about 0.1 s
_MOST_HARMONICS_A_SAMPLE = 0.4  # with more, too few samples are left over to show a slip
_MOST_ROWS = 600
_LEAST_WEIGHT = 1e-2  # of a miss along the curve, against one across it
_STEPS = 4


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
    harmonics, stretch, turns = np.arange(1, count + 1), 0.0, u / (2 * np.pi)
    basis = np.column_stack([np.ones(len(u)), waves(u, harmonics)])
    vectors = np.linalg.solve(basis.T @ basis, basis.T @ samples)
    for step in range(_STEPS + 1):
        basis[:, 1:] = waves(u + stretch * turns, harmonics)
        derivative = vectors[1:].reshape(-1, 2, 3)[:, ::-1] * np.multiply.outer(harmonics, [1, -1])[..., None]
        slope = basis[:, 1:] @ derivative.reshape(-1, 3)
        speed = lengths(slope) + 1e-300
        direction, miss = slope / speed[:, None], samples - basis @ vectors
        along = np.einsum("ij,ij->i", miss, direction)
        if step < _STEPS:
            weight = max(_LEAST_WEIGHT, noise / max(noise, np.sqrt(np.mean(along**2)))) if step else 1.0
            change = _weighted_step(basis, direction, speed * turns, miss, weight)
            vectors, stretch = vectors + change[:-1].reshape(3, -1).T, stretch + change[-1]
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
    matrix, target = np.zeros((3 * width + 1, 3 * width + 1)), np.zeros(3 * width + 1)
    miss_along = np.einsum("ij,ij->i", miss, direction)
    products = along.T @ along
    # The whole miss, less most of its part along the curve. The stretch acts only along the curve.
    matrix[:-1, :-1] = np.kron(np.eye(3), basis.T @ basis) - products[:-1, :-1]
    target[:-1] = (basis.T @ (miss - miss_along[:, None] * direction)).T.ravel()
    matrix += weight**2 * products + 1e-12 * np.eye(len(matrix))
    return np.linalg.solve(matrix, target + weight**2 * (along.T @ miss_along))
