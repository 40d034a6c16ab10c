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
    resized,
    sizes,
)
from cosmicloops.loops.restore.symmetries import Pattern, Symmetries, find_pattern, find_symmetries
from cosmicloops.loops.restore.unit_length import normalise, solve_within

# These three are in units of the noise: the root-mean-square error of one component of a tangent.
_NEGLIGIBLE = 10  # what breaks a symmetry. Noise alone gives √3, but a small loop shows its noise poorly.
_ROUNDING = 8  # the greatest error of a tangent, which is typically 3
_FAIR_MOVE = 10
_SIGNIFICANT = 4  # a harmonic, in units of its own share of the noise
_DUST = 2 * EXACT  # what breaks a symmetry of a loop whose lengths are exact
_FFT_NOISE = 3e-6  # in all the even harmonics together
_ODD = Symmetries((Pattern(1, 2), Pattern(1, 2)), True, None)
_NO_SYMMETRY = Symmetries((Pattern(1, 1), Pattern(1, 1)), False, None)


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
    best, least = start, np.inf
    for harmonics in _choices_of_harmonics(start, significant, symmetries):
        attempt = solve_within(start, harmonics, symmetries)
        if attempt is None or distance(start, attempt) > _FAIR_MOVE * noise:
            continue
        if (error := length_error(attempt)) <= EXACT / 2:
            return attempt
        if error < least:
            best, least = attempt, error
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
