"""Two ways to give a′ and b′ unit length by a small change that keeps the loop closed and symmetric."""

import numpy as np

from cosmicloops.loops.fourier import (
    EXACT,
    MAX_HARMONIC,
    Tangents,
    highest,
    lengths,
    on_grid,
    resized,
    sizes,
    vectors_of,
    waves,
)
from cosmicloops.loops.restore.symmetries import Symmetries

_SOLVED = 1e-15
_DAMPING = 0.003  # more is slower, and less moves the loop further
_MOST_EQUATIONS = 1300  # a step then takes about 50 ms
_MOST_STEPS = 80
_MOST_WORK = 2e10  # steps times the cube of the number of equations
_PATIENCE = 12  # steps in which the error must halve
_MOST_PASSES = 100
_LEAST_GAIN = 0.97  # in a pass that is worth repeating


def solve_within(start: Tangents, harmonics: list[np.ndarray], symmetries: Symmetries) -> Tangents | None:
    """The nearest unit tangents with only these harmonics in each half, or the best that was found.

    None if there are too many. The steps are Newton's, of least length, damped as by Levenberg and Marquardt.
    """
    places = [_places(each, symmetries.at_rest) for each in harmonics]
    if sum(map(len, places)) > _MOST_EQUATIONS:
        return None
    rows, columns = len(places[0]), 1 + 2 * len(harmonics[0])
    basis = np.zeros((rows + len(places[1]), columns + 2 * len(harmonics[1])))
    basis[:rows, 1:columns], basis[rows:, columns:] = map(waves, places, harmonics)
    if not symmetries.at_rest:
        basis[:rows, 0], basis[rows:, 0] = 0.5, -0.5  # in these units every unknown moves the tangents alike
    halves = [resized(half, each[-1]) for half, each in zip(start.halves, harmonics, strict=True)]
    unknowns = [half[each - 1].reshape(-1, 3) for half, each in zip(halves, harmonics, strict=True)]
    solution = _newton(basis, np.vstack([2 * start.drift, *unknowns]), symmetries)
    for half, each, vectors in zip(halves, harmonics, np.split(solution[1:], [columns - 1]), strict=True):
        half[:] = 0
        half[each - 1] = vectors.reshape(-1, 2, 3)
    return Tangents(halves[0], halves[1], solution[0] / 2)


def _places(harmonics: np.ndarray, at_rest: bool) -> np.ndarray:
    """Just enough values of u to fix |a′|², whose harmonics are sums and differences of these."""
    repeats = np.gcd.reduce(harmonics + harmonics[0] if at_rest else harmonics)
    if at_rest:
        repeats = np.gcd(repeats, 2 * harmonics[0])
    count = 4 * harmonics[-1] // repeats + 1
    return np.arange(count) * (2 * np.pi / repeats / count)


def _newton(basis: np.ndarray, vectors: np.ndarray, symmetries: Symmetries) -> np.ndarray:
    overlaps = basis @ basis.T
    best, errors = vectors, [np.inf] * _PATIENCE
    for _ in range(min(_MOST_STEPS, int(_MOST_WORK / len(basis) ** 3))):
        tangents = basis @ vectors
        excess = (np.einsum("ij,ij->i", tangents, tangents) - 1) / 2
        error = np.abs(excess).max()
        if error < errors[-1]:
            best = vectors
        stalled = error > errors[-1 if error < EXACT / 10 else -_PATIENCE] / 2
        errors.append(min(error, errors[-1]))
        if error <= _SOLVED or stalled:
            break
        directions = symmetries.along_plane(tangents)
        gram = overlaps * (directions @ directions.T)
        # The constraints are singular where the top harmonics are tiny. Damping in proportion to the error
        # keeps the square of a step below the error that it mends.
        gram.flat[:: len(gram) + 1] += len(gram) * (_DAMPING * error + 1e-16)
        vectors = vectors - basis.T @ (np.linalg.solve(gram, excess)[:, None] * directions)
    return best


def normalise(start: Tangents, symmetries: Symmetries) -> Tangents:
    """Scale each tangent to unit length, and keep whatever harmonics that brings, up to the limit."""
    count = min(MAX_HARMONIC, 8 * max(highest(sizes(half) > 0) for half in start.halves))
    tangents = Tangents(resized(start.a, count), resized(start.b, count), start.drift)
    last_error = np.inf
    for _ in range(_MOST_PASSES):
        values = on_grid(tangents)
        excess = lengths(values) - 1
        error = float(np.linalg.norm(excess))
        if np.abs(excess).max() <= 2 * _SOLVED or error > _LEAST_GAIN * last_error:
            break
        last_error = error
        values -= symmetries.along_plane(values) * (excess / (1 + excess))[..., None]
        spectrum = np.fft.rfft(values, axis=1, norm="forward")
        a, b = (vectors_of(2 * each[1 : count + 1]) for each in spectrum)
        tangents = symmetries.imposed_on(Tangents(a, b, (spectrum[0, 0] - spectrum[1, 0]).real / 2))
    a, b = (half[: highest(sizes(half) > _SOLVED / 4)] for half in tangents.halves)
    return Tangents(a, b, tangents.drift)
