"""Finding and imposing the symmetries that a smooth loop has, to within the noise in its Fourier vectors.

An argument called `half` is the array of Fourier vectors of a′ or of b′, with the shape (harmonics, 2, 3).
The argument `negligible` is the largest root-mean-square size that can be attributed to noise.
"""

from typing import NamedTuple

import numpy as np

from cosmicloops.loops.fourier import Tangents, lengths, sizes


class Pattern(NamedTuple):
    """A set of allowed harmonics: `first`, `first + stride`, `first + 2 * stride`, and so on.

    If `stride` is 0, only the harmonic `first` is allowed.
    """

    first: int
    stride: int

    def allows(self, count: int) -> np.ndarray:
        """Return a flag for each of the harmonics 1 to `count`, which is true if the pattern allows it."""
        above_first = np.arange(1, count + 1) - self.first
        if self.stride == 0:
            return above_first == 0
        return (above_first >= 0) & (above_first % self.stride == 0)


ALL_HARMONICS = Pattern(first=1, stride=1)
ODD_HARMONICS = Pattern(first=1, stride=2)


class Symmetries(NamedTuple):
    """The symmetries of a loop: the harmonics that each half may have, and whether it is at rest or planar.

    If `normal` is not None, the loop lies in a plane with that normal. The plane may move along the normal.
    """

    patterns: tuple[Pattern, Pattern]
    at_rest: bool
    normal: np.ndarray | None

    def along_plane(self, vectors: np.ndarray) -> np.ndarray:
        """Project the vectors onto the loop's plane, if it has one."""
        if self.normal is None:
            return vectors
        return vectors - (vectors @ self.normal)[..., None] * self.normal

    def imposed_on(self, tangents: Tangents) -> Tangents:
        """Return the tangents without the terms that break these symmetries."""
        halves = []
        for pattern, half in zip(self.patterns, tangents.halves, strict=True):
            is_allowed = pattern.allows(len(half))[:, None, None]
            halves.append(self.along_plane(np.where(is_allowed, half, 0.0)))
        drift = np.zeros(3) if self.at_rest else tangents.drift
        return Tangents(halves[0], halves[1], drift)


def find_symmetries(tangents: Tangents, negligible: float) -> Symmetries:
    """Return the symmetries that hold if terms with a combined size of up to `negligible` are ignored."""
    return Symmetries(
        patterns=(find_pattern(tangents.a, negligible), find_pattern(tangents.b, negligible)),
        at_rest=bool(lengths(tangents.drift) <= negligible),
        normal=find_normal(np.concatenate(tangents.halves), negligible),
    )


def find_pattern(half: np.ndarray, negligible: float) -> Pattern:
    """Return the first candidate pattern that excludes only negligible harmonics of this half.

    If no candidate does, return the pattern that allows every harmonic.
    """
    harmonic_sizes = sizes(half)
    significant = np.flatnonzero(harmonic_sizes > negligible) + 1
    fundamental = int(np.gcd.reduce(significant)) if len(significant) else 1
    candidates = (
        Pattern(first=fundamental, stride=0),  # the fundamental alone
        Pattern(first=fundamental, stride=2 * fundamental),  # its odd multiples
        Pattern(first=fundamental, stride=fundamental),  # all its multiples
        ODD_HARMONICS,
    )
    for pattern in candidates:
        excluded_sizes = harmonic_sizes[~pattern.allows(len(half))]
        if lengths(excluded_sizes) <= negligible:
            return pattern
    return ALL_HARMONICS


def find_normal(vectors: np.ndarray, negligible: float) -> np.ndarray | None:
    """Return the normal of a plane that contains all these Fourier vectors, or None if there is none.

    A normal along the x, y or z axis is preferred.
    """
    rows = vectors.reshape(-1, 3)
    # With fewer than three rows, only the full decomposition has a third axis.
    _, _, principal_axes = np.linalg.svd(rows, full_matrices=len(rows) < 3)
    thinnest_axis = principal_axes[2]
    candidates = np.vstack([np.eye(3), thinnest_axis])
    # The norm of a series' coefficients is √2 times its root-mean-square size.
    is_normal = lengths(candidates @ rows.T) <= negligible * np.sqrt(2)
    return candidates[is_normal.argmax()] if is_normal.any() else None
