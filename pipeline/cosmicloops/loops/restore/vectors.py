"""The loop that was meant, from Fourier vectors that were rounded or are noisy.

docs/explanation/rounded-loops.md gives the rules and their reasons.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cosmicloops.loops.fourier import (
    EXACT,
    MAX_HARMONIC,
    Tangents,
    distance,
    even_part,
    highest,
    length_error,
    lengths,
    on_grid,
    resized,
    sizes,
    vectors_of,
    waves,
)
from cosmicloops.loops.restore.symmetries import Pattern, Symmetries, find_pattern, find_symmetries

_SOLVED = 1e-15
_DAMPING = 0.003  # more is slower, and less moves the loop further
_MOST_EQUATIONS = 1300  # a step then takes about 50 ms
_MOST_STEPS = 80
_MOST_WORK = 2e10  # steps times the cube of the number of equations
_PATIENCE = 12  # steps in which the error must halve
_MOST_PASSES = 100
_LEAST_GAIN = 0.97  # in a pass that is worth repeating

# These three are in units of the noise: the root-mean-square error of one component of a tangent.
_NEGLIGIBLE = 10  # what breaks a symmetry. Noise alone gives √3, but a small loop shows its noise poorly.
_ROUNDING = 8  # the greatest error of a tangent, which is typically 3
_FAIR_MOVE = 10
_SIGNIFICANT = 4  # a harmonic, in units of its own share of the noise
_DUST = 2 * EXACT  # what breaks a symmetry of a loop whose lengths are exact
_FFT_NOISE = 3e-6  # in all the even harmonics together
_ODD = Symmetries((Pattern(1, 2), Pattern(1, 2)), True, None)
_NO_SYMMETRY = Symmetries((Pattern(1, 1), Pattern(1, 1)), False, None)


def solve_within(start: Tangents, harmonics: list[np.ndarray], symmetries: Symmetries) -> Tangents | None:
    """The nearest unit tangents with only these harmonics in each half, or the best that was found.

    None if there are too many. The steps are Newton's, of least length, damped as by Levenberg and Marquardt.
    """
    places = [_places(each, symmetries.at_rest) for each in harmonics]
    if sum(map(len, places)) > _MOST_EQUATIONS:
        return None
    rows = len(places[0])
    columns = 1 + 2 * len(harmonics[0])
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
    best = vectors
    errors = [np.inf] * _PATIENCE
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


class Restored(NamedTuple):
    tangents: Tangents
    rounding: float
    moved: float


def restore(given: Tangents, errors: np.ndarray, noise: float = 0.0) -> Restored:
    """`errors[half, point]` are those of the lengths. `noise` is any more that the caller has seen."""
    if max(np.abs(errors).max(), noise) <= EXACT:
        tangents = _without_dust(given)
        if tangents is given:
            return Restored(given, 0.0, 0.0)
        if length_error(tangents) <= EXACT:
            moved = distance(given, tangents)
            return Restored(tangents, moved, moved)
    noise = max(noise, _noise(given, errors))
    symmetries = _symmetries(given, noise)
    tangents = _with_unit_length(symmetries.imposed_on(given), symmetries, noise, _noisy_terms(given))
    moved = distance(given, tangents)
    a, b = (
        resized(new, max(len(new), len(old))) for new, old in zip(tangents.halves, given.halves, strict=True)
    )
    return Restored(Tangents(a, b, tangents.drift), max(_ROUNDING * noise, 1.5 * moved), moved)


def _without_dust(given: Tangents) -> Tangents:
    """Tiny harmonics are real at high N, so they go only if that gives a symmetry."""
    terms = np.concatenate([*given.halves, [[given.drift, given.drift]]])
    size = np.abs(terms).max(axis=(1, 2))
    if not ((size > 0) & (size <= _DUST)).any():
        return given
    patterns = find_pattern(given.a, _DUST), find_pattern(given.b, _DUST)
    clean = Symmetries(patterns, bool(size[-1] <= _DUST), None).imposed_on(given)
    return given if all(map(np.array_equal, given, clean)) else clean


def _noise(given: Tangents, errors: np.ndarray) -> float:
    """From the lengths, and from the number of decimals, as a few lengths may be nearly right by chance."""
    seen = float(lengths(errors).max() / np.sqrt(errors.shape[1]))
    values = np.abs(np.concatenate(given.halves))
    scaled = np.multiply.outer(10.0 ** np.arange(13), values[values >= 0.1])
    whole = (np.abs(scaled - scaled.round()) <= 1e-15 * scaled).all(axis=1)
    last_place = 10.0 ** -int(whole.argmax()) if whole.any() else 0.0
    from_decimals = last_place * np.sqrt(_noisy_terms(given) / 12)
    # Short numbers, such as 0.6 and 0.8, are exact.
    return max(seen, float(from_decimals) if from_decimals <= 30 * seen else 0.0, EXACT / 10)


def _noisy_terms(given: Tangents) -> int:
    return max(1, *(int(np.count_nonzero(sizes(half))) for half in given.halves))


def _symmetries(given: Tangents, noise: float) -> Symmetries:
    """Noise across a nearly planar loop hardly shows in its lengths, so oddness is given more room."""
    symmetries = find_symmetries(given, _NEGLIGIBLE * noise)
    if even_part(given) > min(_FFT_NOISE, 1000 * noise):
        return symmetries
    a, b = (find_pattern(half, _NEGLIGIBLE * noise) for half in _ODD.imposed_on(given).halves)
    return Symmetries((a, b), True, symmetries.normal)


def _with_unit_length(start: Tangents, symmetries: Symmetries, noise: float, terms: int) -> Tangents:
    """The first of the attempts that is exact and has not moved too far; failing that, the best."""
    significant = [sizes(half) > _SIGNIFICANT * noise / np.sqrt(terms) for half in start.halves]
    best = start
    least = np.inf
    for harmonics in _choices_of_harmonics(start, significant, symmetries):
        attempt = solve_within(start, harmonics, symmetries)
        if attempt is None or distance(start, attempt) > _FAIR_MOVE * noise:
            continue
        if (error := length_error(attempt)) <= EXACT / 2:
            return attempt
        if error < least:
            best = attempt
            least = error
    # Terms too small to count may be needed by one that does count, so the last resort imposes less.
    for kept in (symmetries, _ODD if not even_part(start) else _NO_SYMMETRY):
        best = min(best, normalise(best, kept), key=length_error)
        if length_error(best) <= EXACT:
            break
    return best


def _choices_of_harmonics(
    start: Tangents, significant: list[np.ndarray], symmetries: Symmetries
) -> Iterator[list[np.ndarray]]:
    """Those that stand above the noise; then more of those that were given; then new ones."""
    tried = [np.flatnonzero(flags) + 1 if flags.any() else np.array([1]) for flags in significant]
    yield tried
    tops = [highest(flags) for flags in significant]
    for counts in (
        [min(2 * top + 1, len(half)) for top, half in zip(tops, start.halves, strict=True)],
        [min(2 * top + 1, MAX_HARMONIC) for top in tops],
    ):
        harmonics = [
            np.flatnonzero(pattern.allows(max(count, pattern.first))) + 1
            for pattern, count in zip(symmetries.patterns, counts, strict=True)
        ]
        if not all(map(np.array_equal, harmonics, tried)):
            yield (tried := harmonics)
