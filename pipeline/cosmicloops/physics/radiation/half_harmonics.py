"""The Fourier integrals of one half of a loop toward one direction, for all harmonics up to some limit.

The half is cut into panels, on each of which a polynomial gives its null vector to rounding. Gauss–Legendre
nodes then resolve the highest harmonic, and one transform on uneven points sums them for every harmonic.
"""

from collections.abc import Iterator

import numpy as np
from numpy.polynomial import legendre

_ORDER = 16
_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, _ORDER - 1))
# One set of nodes spans at most this many radians of the highest harmonic. Its error is then under 10⁻¹⁵.
_MOST_PHASE = 10.0
# With four points of the grid in the shortest wavelength, 17 terms of a Taylor series are exact to rounding.
_POINTS_IN_WAVELENGTH = 4
_TERMS = 17


def panel_nodes(corners: np.ndarray, harmonics: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a row of nodes for each panel of a half, and the panels' lengths.

    A panel has no corner inside it, and is no longer than half a wavelength of the half's highest harmonic.
    """
    length = corners[-1]
    half_wavelengths = int(np.ceil(harmonics * length / np.pi))
    even = np.linspace(0, length, 1 + half_wavelengths)
    edges = np.union1d(corners, even)
    spans = np.diff(edges)
    nodes = edges[:-1, None] + spans[:, None] * (_NODES + 1) / 2
    return nodes, spans


def harmonics_of_half(spans: np.ndarray, lag: np.ndarray, across: np.ndarray, highest: int) -> np.ndarray:
    """Return ∫ across · exp(2πinx) du / ∫ lag du, indexed by [component, n − 1].

    The phase x is the integral of `lag`, scaled to end at 1. `lag` is indexed by [panel, node], and `across`
    by [component, panel, node]. `spans` holds the lengths of the panels.
    """
    scale = spans[:, None] / 2 / (spans / 2 @ lag @ _WEIGHTS)
    rate = scale * lag
    starts = np.cumsum(rate @ _WEIGHTS) - rate @ _WEIGHTS
    # These two are Legendre series on each panel, so they can be evaluated at finer nodes.
    phase = legendre.legint(rate @ _TO_LEGENDRE.T, lbnd=-1, axis=-1)
    values = scale * across @ _TO_LEGENDRE.T
    x_parts = []
    term_parts = []
    for panels, nodes, weights in _finer_nodes(2 * np.pi * highest * 2 * rate.max(axis=1)):
        x = starts[panels, None] + phase[panels] @ legendre.legvander(nodes, _ORDER).T
        terms = values[:, panels] @ legendre.legvander(nodes, _ORDER - 1).T * weights
        x_parts.append(x.ravel())
        term_parts.append(terms.reshape(len(across), -1))
    return _uneven_transform(np.concatenate(x_parts), np.concatenate(term_parts, axis=1), highest)


def _finer_nodes(phases: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the indices of panels that need the same number of parts, with the nodes and weights for them.

    `phases` has the most radians of the highest harmonic that each panel may span. A panel is halved until
    each part spans at most `_MOST_PHASE`.
    """
    halvings = np.ceil(np.log2(np.maximum(phases / _MOST_PHASE, 1))).astype(int)
    for each in np.unique(halvings):
        count = 2**each
        nodes = (2 * np.arange(count)[:, None] + 1 + _NODES) / count - 1
        yield np.flatnonzero(halvings == each), nodes.ravel(), np.tile(_WEIGHTS / count, count)


def _uneven_transform(x: np.ndarray, terms: np.ndarray, highest: int) -> np.ndarray:
    """Return Σ terms · exp(2πinx), indexed by [row of the terms, n − 1].

    Each x is moved to the nearest point of an even grid, and a Taylor series makes up for the move.
    """
    points = 2 ** int(np.ceil(np.log2(_POINTS_IN_WAVELENGTH * highest)))
    nearest = np.rint(x * points)
    move = x * points - nearest
    bins = nearest.astype(int) % points
    n = np.arange(1, highest + 1)
    total = np.zeros((len(terms), highest), complex)
    factor = np.ones(highest, complex)
    for power in range(_TERMS):
        binned = [np.bincount(bins, row, points) for row in terms]
        total += factor * np.fft.rfft(binned)[:, n].conj()
        terms = terms * move
        factor *= 2j * np.pi * n / (points * (power + 1))
    return total
