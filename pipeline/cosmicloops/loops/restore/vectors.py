"""Recovering the loop that the user intended, from Fourier vectors that are rounded or noisy.

Restoring a loop means making |a′| and |b′| exactly 1, and imposing any symmetry that holds to within the
noise. The *noise* is the root-mean-square error of one component of a tangent, and a `half` is the array of
Fourier vectors of a′ or of b′. The *drift* is the mean of a′, and a loop is *odd* if it has neither drift nor
even harmonics. docs/explanation/rounded-loops.md gives the rules and their reasons.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cosmicloops.loops.fourier import (
    EXACT,
    MAX_HARMONIC,
    Tangents,
    distance,
    fourier_vectors_of,
    highest,
    length_error,
    lengths,
    on_grid,
    resized,
    size_of_even_part,
    sizes,
    waves,
)
from cosmicloops.loops.restore.symmetries import (
    ALL_HARMONICS,
    ODD_HARMONICS,
    Symmetries,
    find_pattern,
    find_symmetries,
)

# The next four constants are multiples of the noise.
# Terms smaller than this do not count as breaking a symmetry. Noise alone gives terms of √3 times the noise,
# but the limit is higher because the noise is poorly estimated for a loop with few harmonics.
_NEGLIGIBLE_PER_NOISE = 10
# A restored loop's `rounding` is at least this many times the noise. That is generous, because the greatest
# error of a tangent is typically 3 times the noise.
_ROUNDING_PER_NOISE = 8
# A solution by Newton's method may move a tangent by at most this much.
_MAX_MOVE_PER_NOISE = 10
# A harmonic is significant if its size exceeds this many times the noise per harmonic, noise/√(harmonics).
_SIGNIFICANT_PER_NOISE = 4

# A restored loop's `rounding` is also at least this many times `moved`, the largest change in a tangent.
ROUNDING_PER_MOVE = 1.5
# If the tangents already have exactly unit length, terms up to this size do not count as breaking a symmetry.
_TINY_TERM = 2 * EXACT
# Even harmonics and drift are attributed to noise if their combined size is within both of these limits. The
# first is absolute, and the second is a multiple of the noise. `_symmetries` says why they are so wide.
_MAX_EVEN_NOISE = 3e-6
_MAX_EVEN_PER_NOISE = 1000

# The solvers stop when |a′| and |b′| are this close to 1.
_SOLVER_TOLERANCE = 1e-15
# More damping makes Newton's method slower, and less lets it move the loop further.
_DAMPING = 0.003
# With this many equations, a Newton step takes about 50 ms.
_MAX_EQUATIONS = 1300
_MAX_NEWTON_STEPS = 80
_MAX_NEWTON_WORK = 2e10  # the limit on steps * equations**3
# Newton's method gives up if the error has not halved in this many steps.
_PATIENCE = 12
_MAX_NORMALISE_PASSES = 100
# `normalise` stops when the error after a pass is more than this fraction of the error before it.
_STALLED_ERROR_RATIO = 0.97

_ODD = Symmetries(patterns=(ODD_HARMONICS, ODD_HARMONICS), at_rest=True, normal=None)
_NO_SYMMETRY = Symmetries(patterns=(ALL_HARMONICS, ALL_HARMONICS), at_rest=False, normal=None)


class Restored(NamedTuple):
    """The tangents of a restored loop, with its `rounding` and `moved` as in `Loop`."""

    tangents: Tangents
    rounding: float
    moved: float


def restore(given: Tangents, errors: np.ndarray, noise: float = 0.0) -> Restored:
    """Restore the unit length of the tangents, and any symmetry that holds to within the noise.

    `errors` holds |a′| − 1 and |b′| − 1 on a grid, with the shape (2, points). `noise` is the caller's own
    estimate of the noise, which is used if it is greater than the estimate made here.
    """
    if max(np.abs(errors).max(), noise) <= EXACT:
        tangents = _without_tiny_terms(given)
        if tangents is given:
            return Restored(given, rounding=0.0, moved=0.0)
        if length_error(tangents) <= EXACT:
            moved = distance(given, tangents)
            return Restored(tangents, rounding=moved, moved=moved)
    noise = max(noise, _estimate_noise(given, errors))
    symmetries = _symmetries(given, noise)
    symmetric = symmetries.imposed_on(given)
    tangents = _with_unit_length(symmetric, symmetries, noise, term_count=_nonzero_harmonic_count(given))
    moved = distance(given, tangents)
    # Pad each half with zeros, so that it has at least as many harmonics as were given.
    a = resized(tangents.a, max(len(tangents.a), len(given.a)))
    b = resized(tangents.b, max(len(tangents.b), len(given.b)))
    rounding = max(_ROUNDING_PER_NOISE * noise, ROUNDING_PER_MOVE * moved)
    return Restored(Tangents(a, b, tangents.drift), rounding, moved)


def _without_tiny_terms(given: Tangents) -> Tangents:
    """Return the tangents without any tiny terms that break a symmetry, or `given` itself if there are none.

    A loop with many harmonics has tiny ones that are genuine, so tiny terms are removed only if removing them
    gives the loop a symmetry.
    """
    drift_as_term = [[given.drift, given.drift]]  # repeated, so that it has the shape of one harmonic
    terms = np.concatenate([given.a, given.b, drift_as_term])
    term_sizes = np.abs(terms).max(axis=(1, 2))
    is_tiny = (term_sizes > 0) & (term_sizes <= _TINY_TERM)
    if not is_tiny.any():
        return given
    patterns = find_pattern(given.a, _TINY_TERM), find_pattern(given.b, _TINY_TERM)
    drift_size = term_sizes[-1]
    symmetries = Symmetries(patterns, at_rest=bool(drift_size <= _TINY_TERM), normal=None)
    clean = symmetries.imposed_on(given)
    is_unchanged = all(map(np.array_equal, given, clean))
    return given if is_unchanged else clean


def _estimate_noise(given: Tangents, errors: np.ndarray) -> float:
    """Estimate the noise from the errors in |a′| and |b′|, and from the number of decimals that were given.

    The errors in the lengths are not enough alone, because with few coefficients they may be small by chance.
    """
    # Take the root-mean-square error of whichever half is worse.
    from_lengths = float(lengths(errors).max() / np.sqrt(errors.shape[1]))
    # Find the fewest decimals, from 0 to 12, in which all the values of at least 0.1 can be written.
    values = np.abs(np.concatenate(given.halves))
    scaled = np.multiply.outer(10.0 ** np.arange(13), values[values >= 0.1])
    fits_in_decimals = (np.abs(scaled - scaled.round()) <= 1e-15 * scaled).all(axis=1)
    last_place = 10.0 ** -int(fits_in_decimals.argmax()) if fits_in_decimals.any() else 0.0
    # Rounding gives each coefficient the variance last_place²/12, and the harmonics' variances add up.
    from_decimals = float(last_place * np.sqrt(_nonzero_harmonic_count(given) / 12))
    # If the lengths are far more accurate than the number of decimals suggests, the values were not rounded.
    # They are exact values that happen to have few digits, such as 0.6 and 0.8.
    if from_decimals > 30 * from_lengths:
        from_decimals = 0.0
    return max(from_lengths, from_decimals, EXACT / 10)


def _nonzero_harmonic_count(given: Tangents) -> int:
    """Return the number of nonzero harmonics in whichever half has more of them, or 1 if there are none."""
    counts = [int(np.count_nonzero(sizes(half))) for half in given.halves]
    return max(1, *counts)


def _symmetries(given: Tangents, noise: float) -> Symmetries:
    """Return the symmetries that hold to within the noise.

    In a nearly planar loop, noise perpendicular to the plane hardly changes the lengths of the tangents, so
    the noise may be underestimated. The test of whether the loop is odd therefore has a wider tolerance.
    """
    symmetries = find_symmetries(given, _NEGLIGIBLE_PER_NOISE * noise)
    if size_of_even_part(given) > min(_MAX_EVEN_NOISE, _MAX_EVEN_PER_NOISE * noise):
        return symmetries
    odd = _ODD.imposed_on(given)
    pattern_a, pattern_b = (find_pattern(half, _NEGLIGIBLE_PER_NOISE * noise) for half in odd.halves)
    return Symmetries((pattern_a, pattern_b), at_rest=True, normal=symmetries.normal)


def _with_unit_length(start: Tangents, symmetries: Symmetries, noise: float, term_count: int) -> Tangents:
    """Return tangents of unit length that are close to `start`.

    Newton's method is tried with larger and larger sets of harmonics. The first result that has exactly unit
    length, and is close enough to `start`, is returned. If there is no such result, `normalise` improves the
    best attempt. `term_count` is the number of harmonics among which the noise is shared.
    """
    threshold = _SIGNIFICANT_PER_NOISE * noise / np.sqrt(term_count)
    significant = [sizes(half) > threshold for half in start.halves]
    best = start
    least_error = np.inf
    for harmonics in _choices_of_harmonics(start, significant, symmetries):
        attempt = solve_within(start, harmonics, symmetries)
        if attempt is None or distance(start, attempt) > _MAX_MOVE_PER_NOISE * noise:
            continue
        error = length_error(attempt)
        if error <= EXACT / 2:
            return attempt
        if error < least_error:
            best = attempt
            least_error = error
    # To reach unit length, a significant term may need other terms that are below the noise. Imposing the
    # symmetries may have removed those terms, so the last resort is to impose fewer symmetries.
    fewer_symmetries = _ODD if size_of_even_part(start) == 0 else _NO_SYMMETRY
    for imposed in (symmetries, fewer_symmetries):
        best = min(best, normalise(best, imposed), key=length_error)
        if length_error(best) <= EXACT:
            break
    return best


def _choices_of_harmonics(
    start: Tangents, significant: list[np.ndarray], symmetries: Symmetries
) -> Iterator[list[np.ndarray]]:
    """Yield larger and larger sets of harmonics to try, each as an array for a and an array for b.

    The first set has only the harmonics that are marked in `significant`. If n is the highest of them, the
    later sets have all the harmonics up to 2n + 1 that the symmetries allow. The second set stops at the
    highest harmonic that was given, and the third may go beyond it. A set that repeats the previous one is
    skipped.
    """
    # A half with no significant harmonic is given the first harmonic.
    tried = [np.flatnonzero(flags) + 1 if flags.any() else np.array([1]) for flags in significant]
    yield tried
    highest_significant = [highest(flags) for flags in significant]
    among_given = [
        min(2 * n + 1, len(half)) for n, half in zip(highest_significant, start.halves, strict=True)
    ]
    beyond_given = [min(2 * n + 1, MAX_HARMONIC) for n in highest_significant]
    for counts in (among_given, beyond_given):
        harmonics = [
            np.flatnonzero(pattern.allows(max(count, pattern.first))) + 1
            for pattern, count in zip(symmetries.patterns, counts, strict=True)
        ]
        if not all(map(np.array_equal, harmonics, tried)):
            tried = harmonics
            yield harmonics


def solve_within(start: Tangents, harmonics: list[np.ndarray], symmetries: Symmetries) -> Tangents | None:
    """Return the tangents of unit length nearest to `start` that use only these harmonics of a and of b.

    Each array in `harmonics` lists the harmonic numbers n of one half, in increasing order. If Newton's
    method does not converge, the result is its best attempt. The result is None if the problem has more than
    `_MAX_EQUATIONS` equations, of which there is one for each point at which a tangent's length is set to 1.
    """
    points = [_collocation_points(n, symmetries.at_rest) for n in harmonics]
    if sum(map(len, points)) > _MAX_EQUATIONS:
        return None

    # The unknowns are twice the drift, then the Fourier vectors of a′, and then those of b′. Multiplying them
    # by `basis` gives the tangents at `points`. The drift is doubled so that all the unknowns have a similar
    # effect on the tangents.
    rows_a = len(points[0])
    first_b_column = 1 + 2 * len(harmonics[0])
    basis = np.zeros((rows_a + len(points[1]), first_b_column + 2 * len(harmonics[1])))
    basis[:rows_a, 1:first_b_column] = waves(points[0], harmonics[0])
    basis[rows_a:, first_b_column:] = waves(points[1], harmonics[1])
    if not symmetries.at_rest:
        # Half of the first unknown is added to a′, and subtracted from b′.
        basis[:rows_a, 0] = 0.5
        basis[rows_a:, 0] = -0.5
    halves = [resized(half, n[-1]) for half, n in zip(start.halves, harmonics, strict=True)]
    fourier_vectors = [half[n - 1].reshape(-1, 3) for half, n in zip(halves, harmonics, strict=True)]
    unknowns = np.vstack([2 * start.drift, *fourier_vectors])

    solution = _newton(basis, unknowns, symmetries)
    solved_halves = solution[1:first_b_column], solution[first_b_column:]
    for half, n, vectors in zip(halves, harmonics, solved_halves, strict=True):
        half[:] = 0
        half[n - 1] = vectors.reshape(-1, 2, 3)
    return Tangents(halves[0], halves[1], drift=solution[0] / 2)


def _collocation_points(harmonics: np.ndarray, at_rest: bool) -> np.ndarray:
    """Return just enough values of u to determine |a′|², if a′ has these harmonics.

    The harmonics of |a′|² are sums and differences of those of a′. If they have a common divisor, |a′|²
    repeats that many times round the loop, and the points need to cover only one repeat.
    """
    if at_rest:
        # Every sum or difference is a combination of the numbers n + n₀, where n₀ is the lowest harmonic.
        repeats = np.gcd(np.gcd.reduce(harmonics + harmonics[0]), 2 * harmonics[0])
    else:
        # The drift acts as harmonic 0, so the harmonics themselves are among the sums.
        repeats = np.gcd.reduce(harmonics)
    # A series up to harmonic m is determined by 2m + 1 points. Here m is twice the highest harmonic of a′,
    # divided by `repeats`.
    count = 4 * harmonics[-1] // repeats + 1
    return np.arange(count) * (2 * np.pi / repeats / count)


def _newton(basis: np.ndarray, vectors: np.ndarray, symmetries: Symmetries) -> np.ndarray:
    """Adjust `vectors` until each row of `basis @ vectors` has unit length, and return the best ones found.

    The equations are underdetermined, so each step is the Newton step of least norm. It is damped as in the
    Levenberg–Marquardt method.
    """
    overlaps = basis @ basis.T
    best = vectors
    # This lists the least error so far after each step. The padding lets the first steps look back too.
    least_errors = [np.inf] * _PATIENCE
    affordable_steps = int(_MAX_NEWTON_WORK / len(basis) ** 3)
    for _ in range(min(_MAX_NEWTON_STEPS, affordable_steps)):
        tangents = basis @ vectors
        excess = (np.einsum("ij,ij->i", tangents, tangents) - 1) / 2  # nearly the length minus 1
        error = np.abs(excess).max()
        if error < least_errors[-1]:
            best = vectors
        # An error that is already tiny must halve in every step.
        steps_to_halve = 1 if error < EXACT / 10 else _PATIENCE
        stalled = error > least_errors[-steps_to_halve] / 2
        least_errors.append(min(error, least_errors[-1]))
        if error <= _SOLVER_TOLERANCE or stalled:
            break
        # If J is the Jacobian of `excess`, `gram` is J Jᵀ, and the step of least norm is −Jᵀ (J Jᵀ)⁻¹ excess.
        directions = symmetries.along_plane(tangents)
        gram = overlaps * (directions @ directions.T)
        # The equations are singular where the highest harmonics are tiny. Each step introduces a new error of
        # about the square of its length. Damping in proportion to the current error keeps the new error
        # smaller than the current one.
        gram[np.diag_indices(len(gram))] += len(gram) * (_DAMPING * error + 1e-16)
        multipliers = np.linalg.solve(gram, excess)
        vectors = vectors - basis.T @ (multipliers[:, None] * directions)
    return best


def normalise(start: Tangents, symmetries: Symmetries) -> Tangents:
    """Scale the tangents to unit length on a grid, impose the symmetries, and repeat while the error falls.

    Scaling creates higher harmonics. They are kept up to 8 times the highest harmonic of `start`, or up to
    `MAX_HARMONIC` if that is lower.
    """
    top = max(highest(sizes(half) > 0) for half in start.halves)
    count = min(MAX_HARMONIC, 8 * top)
    tangents = Tangents(resized(start.a, count), resized(start.b, count), start.drift)
    last_error = np.inf
    for _ in range(_MAX_NORMALISE_PASSES):
        values = on_grid(tangents)
        excess = lengths(values) - 1
        error = float(np.linalg.norm(excess))
        if np.abs(excess).max() <= 2 * _SOLVER_TOLERANCE or error > _STALLED_ERROR_RATIO * last_error:
            break
        last_error = error
        # Divide each tangent by its length, but leave alone any component normal to the loop's plane.
        values -= symmetries.along_plane(values) * (excess / (1 + excess))[..., None]
        spectrum = np.fft.rfft(values, axis=1, norm="forward")
        a, b = (fourier_vectors_of(2 * of_half[1 : count + 1]) for of_half in spectrum)
        mean_a, mean_b = spectrum[:, 0]
        drift = (mean_a - mean_b).real / 2
        tangents = symmetries.imposed_on(Tangents(a, b, drift))
    a, b = (half[: highest(sizes(half) > _SOLVER_TOLERANCE / 4)] for half in tangents.halves)
    return Tangents(a, b, tangents.drift)
