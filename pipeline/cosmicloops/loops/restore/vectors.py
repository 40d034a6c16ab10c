"""Recovering the loop that was meant, from Fourier vectors that were rounded or are noisy.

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

# The next four are in units of the noise, which is the root-mean-square error of one component of a tangent.
# Terms under this size do not break a symmetry. Noise alone gives √3, but a loop with few harmonics shows its
# noise poorly.
_NEGLIGIBLE = 10
# This is a generous estimate of the greatest error of a tangent, which is typically 3.
_ROUNDING = 8
# A solution by Newton's method may move a tangent by at most this much.
_FAIR_MOVE = 10
# A harmonic stands above the noise if it exceeds this many times its own share of the noise.
_SIGNIFICANT = 4

# In a loop whose lengths are exact, terms up to this size are "dust", which does not break a symmetry.
_DUST = 2 * EXACT
# The even harmonics together may be put down to noise up to this size, even if the lengths show less.
_FFT_NOISE = 3e-6

# The solvers stop when the lengths are this near to 1.
_SOLVED = 1e-15
# More damping makes Newton's method slower, and less lets it move the loop further.
_DAMPING = 0.003
# With this many equations, a Newton step takes about 50 ms.
_MOST_EQUATIONS = 1300
_MOST_STEPS = 80
_MOST_WORK = 2e10  # steps * equations**3
# Newton's method gives up if the error has not halved in this many steps.
_PATIENCE = 12
_MOST_PASSES = 100
# `normalise` stops when a pass leaves more than this share of the error.
_LEAST_GAIN = 0.97

_ODD = Symmetries((Pattern(1, 2), Pattern(1, 2)), at_rest=True, normal=None)
_NO_SYMMETRY = Symmetries((Pattern(1, 1), Pattern(1, 1)), at_rest=False, normal=None)


class Restored(NamedTuple):
    """The tangents of a restored loop, with its `rounding` and `moved` as in `Loop`."""

    tangents: Tangents
    rounding: float
    moved: float


def restore(given: Tangents, errors: np.ndarray, noise: float = 0.0) -> Restored:
    """Restore the unit length of the tangents, and any symmetry that holds to within the noise.

    `errors[half, point]` holds |a′| − 1 and |b′| − 1. `noise` is the caller's own estimate of the noise,
    which is used if it is greater than the estimate made here.
    """
    if max(np.abs(errors).max(), noise) <= EXACT:
        tangents = _without_dust(given)
        if tangents is given:
            return Restored(given, rounding=0.0, moved=0.0)
        if length_error(tangents) <= EXACT:
            moved = distance(given, tangents)
            return Restored(tangents, rounding=moved, moved=moved)
    noise = max(noise, _noise(given, errors))
    symmetries = _symmetries(given, noise)
    tangents = _with_unit_length(symmetries.imposed_on(given), symmetries, noise, _noisy_terms(given))
    moved = distance(given, tangents)
    # Keep at least as many rows as were given.
    a = resized(tangents.a, max(len(tangents.a), len(given.a)))
    b = resized(tangents.b, max(len(tangents.b), len(given.b)))
    rounding = max(_ROUNDING * noise, 1.5 * moved)
    return Restored(Tangents(a, b, tangents.drift), rounding, moved)


def _without_dust(given: Tangents) -> Tangents:
    """Return the tangents without any tiny terms that break a symmetry, or `given` itself if there are none.

    Tiny harmonics are real at high N, so they are removed only if that gives a symmetry.
    """
    drift_as_term = [[given.drift, given.drift]]
    terms = np.concatenate([given.a, given.b, drift_as_term])
    size = np.abs(terms).max(axis=(1, 2))
    if not ((size > 0) & (size <= _DUST)).any():
        return given
    patterns = find_pattern(given.a, _DUST), find_pattern(given.b, _DUST)
    drift_size = size[-1]
    clean = Symmetries(patterns, at_rest=bool(drift_size <= _DUST), normal=None).imposed_on(given)
    is_unchanged = all(map(np.array_equal, given, clean))
    return given if is_unchanged else clean


def _noise(given: Tangents, errors: np.ndarray) -> float:
    """Estimate the noise from the errors of the lengths, and from the number of decimals that were given.

    The lengths alone would not do, as a few of them may be nearly right by chance.
    """
    from_lengths = float(lengths(errors).max() / np.sqrt(errors.shape[1]))
    # Find the fewest decimals, from 0 to 12, in which all the larger values can be written.
    values = np.abs(np.concatenate(given.halves))
    scaled = np.multiply.outer(10.0 ** np.arange(13), values[values >= 0.1])
    whole = (np.abs(scaled - scaled.round()) <= 1e-15 * scaled).all(axis=1)
    last_place = 10.0 ** -int(whole.argmax()) if whole.any() else 0.0
    from_decimals = float(last_place * np.sqrt(_noisy_terms(given) / 12))
    # If the lengths are far better than the decimals suggest, the values are short but exact, like 0.6 and
    # 0.8.
    if from_decimals > 30 * from_lengths:
        from_decimals = 0.0
    return max(from_lengths, from_decimals, EXACT / 10)


def _noisy_terms(given: Tangents) -> int:
    """Return the number of harmonics that are not zero, in the half that has more of them, and at least 1."""
    return max(1, *(int(np.count_nonzero(sizes(half))) for half in given.halves))


def _symmetries(given: Tangents, noise: float) -> Symmetries:
    """Return the symmetries that hold to within the noise.

    Noise across a nearly planar loop hardly shows in the lengths of its tangents. So the test of whether the
    loop is odd has a wider tolerance.
    """
    symmetries = find_symmetries(given, _NEGLIGIBLE * noise)
    if even_part(given) > min(_FFT_NOISE, 1000 * noise):
        return symmetries
    a, b = (find_pattern(half, _NEGLIGIBLE * noise) for half in _ODD.imposed_on(given).halves)
    return Symmetries((a, b), at_rest=True, normal=symmetries.normal)


def _with_unit_length(start: Tangents, symmetries: Symmetries, noise: float, terms: int) -> Tangents:
    """Return tangents of unit length that are close to `start`.

    The result is the first attempt that is exact and has not moved too far, or else the best attempt.
    """
    significant = [sizes(half) > _SIGNIFICANT * noise / np.sqrt(terms) for half in start.halves]
    best = start
    least = np.inf
    for harmonics in _choices_of_harmonics(start, significant, symmetries):
        attempt = solve_within(start, harmonics, symmetries)
        if attempt is None or distance(start, attempt) > _FAIR_MOVE * noise:
            continue
        error = length_error(attempt)
        if error <= EXACT / 2:
            return attempt
        if error < least:
            best = attempt
            least = error
    # A significant term may need others that are too small to be significant, and that the symmetries have
    # removed. So the last resort imposes fewer symmetries.
    fewer_symmetries = _ODD if even_part(start) == 0 else _NO_SYMMETRY
    for kept in (symmetries, fewer_symmetries):
        best = min(best, normalise(best, kept), key=length_error)
        if length_error(best) <= EXACT:
            break
    return best


def _choices_of_harmonics(
    start: Tangents, significant: list[np.ndarray], symmetries: Symmetries
) -> Iterator[list[np.ndarray]]:
    """Yield ever larger sets of harmonics to try, each as an array for a and an array for b.

    The first has only the harmonics that stand above the noise. The second adds more of those that were
    given, and the third adds new ones.
    """
    tried = [np.flatnonzero(flags) + 1 if flags.any() else np.array([1]) for flags in significant]
    yield tried
    tops = [highest(flags) for flags in significant]
    among_given = [min(2 * top + 1, len(half)) for top, half in zip(tops, start.halves, strict=True)]
    beyond_given = [min(2 * top + 1, MAX_HARMONIC) for top in tops]
    for counts in (among_given, beyond_given):
        harmonics = [
            np.flatnonzero(pattern.allows(max(count, pattern.first))) + 1
            for pattern, count in zip(symmetries.patterns, counts, strict=True)
        ]
        if not all(map(np.array_equal, harmonics, tried)):
            tried = harmonics
            yield harmonics


def solve_within(start: Tangents, harmonics: list[np.ndarray], symmetries: Symmetries) -> Tangents | None:
    """Return the nearest unit tangents that have only these harmonics in each half, or the best attempt.

    The result is None if that would take too many equations.
    """
    places = [_places(each, symmetries.at_rest) for each in harmonics]
    if sum(map(len, places)) > _MOST_EQUATIONS:
        return None

    # The unknowns are twice the drift, then the vectors of a, and then those of b. `basis` takes them to the
    # tangents at `places`. With the drift doubled, every unknown moves the tangents by about as much.
    rows_a = len(places[0])
    first_b_column = 1 + 2 * len(harmonics[0])
    basis = np.zeros((rows_a + len(places[1]), first_b_column + 2 * len(harmonics[1])))
    basis[:rows_a, 1:first_b_column] = waves(places[0], harmonics[0])
    basis[rows_a:, first_b_column:] = waves(places[1], harmonics[1])
    if not symmetries.at_rest:
        basis[:rows_a, 0] = 0.5
        basis[rows_a:, 0] = -0.5
    halves = [resized(half, each[-1]) for half, each in zip(start.halves, harmonics, strict=True)]
    unknowns = [half[each - 1].reshape(-1, 3) for half, each in zip(halves, harmonics, strict=True)]

    solution = _newton(basis, np.vstack([2 * start.drift, *unknowns]), symmetries)
    solved_halves = solution[1:first_b_column], solution[first_b_column:]
    for half, each, vectors in zip(halves, harmonics, solved_halves, strict=True):
        half[:] = 0
        half[each - 1] = vectors.reshape(-1, 2, 3)
    return Tangents(halves[0], halves[1], drift=solution[0] / 2)


def _places(harmonics: np.ndarray, at_rest: bool) -> np.ndarray:
    """Return just enough values of u to determine |a′|², if a′ has these harmonics.

    The harmonics of |a′|² are sums and differences of those of a′. If they have a common divisor, |a′|²
    repeats that many times round the loop, and only one repeat needs points.
    """
    if at_rest:
        repeats = np.gcd(np.gcd.reduce(harmonics + harmonics[0]), 2 * harmonics[0])
    else:
        repeats = np.gcd.reduce(harmonics)
    count = 4 * harmonics[-1] // repeats + 1
    return np.arange(count) * (2 * np.pi / repeats / count)


def _newton(basis: np.ndarray, vectors: np.ndarray, symmetries: Symmetries) -> np.ndarray:
    """Adjust `vectors` until each row of `basis @ vectors` has unit length, and return the best ones found.

    Each step is the shortest Newton step, damped as in the Levenberg–Marquardt method.
    """
    overlaps = basis @ basis.T
    best = vectors
    errors = [np.inf] * _PATIENCE  # the least error so far, after each step
    for _ in range(min(_MOST_STEPS, int(_MOST_WORK / len(basis) ** 3))):
        tangents = basis @ vectors
        excess = (np.einsum("ij,ij->i", tangents, tangents) - 1) / 2
        error = np.abs(excess).max()
        if error < errors[-1]:
            best = vectors
        # An error that is already tiny must halve in every step.
        steps_to_halve = 1 if error < EXACT / 10 else _PATIENCE
        stalled = error > errors[-steps_to_halve] / 2
        errors.append(min(error, errors[-1]))
        if error <= _SOLVED or stalled:
            break
        directions = symmetries.along_plane(tangents)
        gram = overlaps * (directions @ directions.T)
        # The constraints are singular where the top harmonics are tiny. Damping in proportion to the error
        # keeps the square of a step below the error that it mends.
        gram[np.diag_indices(len(gram))] += len(gram) * (_DAMPING * error + 1e-16)
        vectors = vectors - basis.T @ (np.linalg.solve(gram, excess)[:, None] * directions)
    return best


def normalise(start: Tangents, symmetries: Symmetries) -> Tangents:
    """Scale each tangent to unit length, and keep whatever harmonics that brings, up to the limit."""
    top = max(highest(sizes(half) > 0) for half in start.halves)
    count = min(MAX_HARMONIC, 8 * top)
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
        mean_a, mean_b = spectrum[:, 0]
        drift = (mean_a - mean_b).real / 2
        tangents = symmetries.imposed_on(Tangents(a, b, drift))
    a, b = (half[: highest(sizes(half) > _SOLVED / 4)] for half in tangents.halves)
    return Tangents(a, b, tangents.drift)
