"""The symmetries that a loop has to within the noise of its numbers."""

from typing import NamedTuple

import numpy as np

from cosmicloops.loops.fourier import Tangents, lengths, sizes


class Pattern(NamedTuple):
    """The harmonics that a half may have: first, first + stride, …, or only the first if the stride is 0."""

    first: int
    stride: int

    def allows(self, count: int) -> np.ndarray:
        """A flag for each of the harmonics 1..count."""
        beyond = np.arange(1, count + 1) - self.first
        return (beyond >= 0) & (beyond % self.stride == 0) if self.stride else beyond == 0


class Symmetries(NamedTuple):
    """With a `normal`, the loop lies in a plane, which may move along that normal."""

    patterns: tuple[Pattern, Pattern]
    at_rest: bool
    normal: np.ndarray | None

    def along_plane(self, vectors: np.ndarray) -> np.ndarray:
        return vectors if self.normal is None else vectors - (vectors @ self.normal)[..., None] * self.normal

    def imposed_on(self, tangents: Tangents) -> Tangents:
        a, b = (
            self.along_plane(np.where(pattern.allows(len(half))[:, None, None], half, 0.0))
            for pattern, half in zip(self.patterns, tangents.halves, strict=True)
        )
        return Tangents(a, b, np.zeros(3) if self.at_rest else tangents.drift)


def find_symmetries(tangents: Tangents, negligible: float) -> Symmetries:
    """Those that are broken only by terms whose root-mean-square sum is negligible."""
    return Symmetries(
        (find_pattern(tangents.a, negligible), find_pattern(tangents.b, negligible)),
        bool(lengths(tangents.drift) <= negligible),
        find_normal(np.concatenate(tangents.halves), negligible),
    )


def find_pattern(half: np.ndarray, negligible: float) -> Pattern:
    size = sizes(half)
    strong = np.flatnonzero(size > negligible) + 1
    first = int(np.gcd.reduce(strong)) or 1
    for pattern in (Pattern(first, 0), Pattern(first, 2 * first), Pattern(first, first), Pattern(1, 2)):
        if lengths(size[~pattern.allows(len(half))]) <= negligible:
            return pattern
    return Pattern(1, 1)


def find_normal(vectors: np.ndarray, negligible: float) -> np.ndarray | None:
    """That of a plane which holds all these Fourier vectors. A plane of the axes is preferred."""
    rows = vectors.reshape(-1, 3)
    normals = np.vstack([np.eye(3), np.linalg.svd(rows, full_matrices=len(rows) < 3)[2][2]])
    flat = lengths(normals @ rows.T) <= negligible * np.sqrt(2)
    return normals[flat.argmax()] if flat.any() else None
