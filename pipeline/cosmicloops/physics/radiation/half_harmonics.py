"""The Fourier integrals of one half of a loop, seen from one direction, for all harmonics up to a limit.

waveform.py combines the integrals of the halves a and b into the strain. The half is cut into *panels*, which
are intervals so short that a polynomial reproduces the half's null vector, (1, −a′) or (1, b′), to machine
precision. Each panel gets enough Gauss–Legendre nodes to resolve the highest harmonic of the radiation. A
single non-uniform Fourier transform then sums over the nodes for every harmonic at once.
"""

from collections.abc import Iterator

import numpy as np
from numpy.polynomial import legendre

_ORDER = 16  # the number of nodes in one set
# The nodes lie in [−1, 1], which is the range of each panel's own coordinate.
_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
# This matrix converts values at the nodes to the coefficients of a Legendre series.
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, _ORDER - 1))
# The phase of the highest harmonic may advance by at most this many radians over one set of nodes. The error
# of the quadrature is then below 10⁻¹⁵.
_MAX_PHASE = 10.0
# `_nonuniform_transform` uses a grid with at least four points in the shortest wavelength. On such a grid, 17
# terms of its Taylor series reach machine precision.
_POINTS_IN_WAVELENGTH = 4
_TAYLOR_TERMS = 17


def panel_nodes(corners: np.ndarray, harmonics: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the quadrature nodes of a half, indexed by [panel, node], and the lengths of the panels.

    `corners` holds 0, the places of the half's kinks and its length, in ascending order. `harmonics` is the
    highest harmonic of the half's own Fourier series. A panel has no kink inside it, and is no longer than
    half a wavelength of that harmonic.
    """
    length = corners[-1]
    half_wavelengths = int(np.ceil(harmonics * length / np.pi))
    uniform_edges = np.linspace(0, length, 1 + half_wavelengths)
    edges = np.union1d(corners, uniform_edges)
    spans = np.diff(edges)
    nodes = edges[:-1, None] + spans[:, None] * (_NODES + 1) / 2
    return nodes, spans


def harmonics_of_half(
    spans: np.ndarray, phase_rate: np.ndarray, transverse: np.ndarray, highest: int
) -> np.ndarray:
    """Return ∫ transverse · exp(2πinx) du / ∫ phase_rate du, indexed by [component, n − 1].

    For the half's null vector p and the direction k to the observer, `phase_rate` is p⁰ − k·p, indexed by
    [panel, node]. The phase x is its integral, normalised to run from 0 to 1. `transverse` holds the
    components of p perpendicular to k, indexed by [component, panel, node]. `spans` holds the lengths of the
    panels, and n runs from 1 to `highest`.
    """
    half_spans = spans / 2  # These convert each panel's own coordinate, from −1 to 1, to u.
    period = half_spans @ phase_rate @ _WEIGHTS  # ∫ phase_rate du over the whole half
    scale = half_spans[:, None] / period
    scaled_rate = scale * phase_rate  # the derivative of x by the panel's own coordinate
    phase_advances = scaled_rate @ _WEIGHTS
    start_phases = np.cumsum(phase_advances) - phase_advances
    # `phase` and `values` are Legendre series on each panel, so they can be evaluated at finer nodes.
    phase = legendre.legint(scaled_rate @ _TO_LEGENDRE.T, lbnd=-1, axis=-1)
    values = scale * transverse @ _TO_LEGENDRE.T
    # Harmonic n has the phase 2πnx in radians, and a panel's own coordinate spans a range of 2.
    max_radians = 2 * np.pi * highest * 2 * scaled_rate.max(axis=1)
    x_parts = []
    term_parts = []
    for panels, nodes, weights in _finer_nodes(max_radians):
        x = start_phases[panels, None] + phase[panels] @ legendre.legvander(nodes, _ORDER).T
        terms = values[:, panels] @ legendre.legvander(nodes, _ORDER - 1).T * weights
        x_parts.append(x.ravel())
        term_parts.append(terms.reshape(len(transverse), -1))
    return _nonuniform_transform(np.concatenate(x_parts), np.concatenate(term_parts, axis=1), highest)


def _finer_nodes(max_radians: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the indices, nodes and weights for each group of panels that need equally fine division.

    `max_radians` holds an upper bound on how far the phase of the highest harmonic advances over each
    panel. A panel is halved repeatedly until each part spans at most `_MAX_PHASE`.
    """
    parts_needed = np.maximum(max_radians / _MAX_PHASE, 1)
    halvings = np.ceil(np.log2(parts_needed)).astype(int)
    for level in np.unique(halvings):
        parts = 2**level
        # Divide [−1, 1] into equal parts, and shrink one set of nodes into each part.
        nodes = (2 * np.arange(parts)[:, None] + 1 + _NODES) / parts - 1
        yield np.flatnonzero(halvings == level), nodes.ravel(), np.tile(_WEIGHTS / parts, parts)


def _nonuniform_transform(x: np.ndarray, terms: np.ndarray, highest: int) -> np.ndarray:
    """Return Σ terms · exp(2πinx), indexed by [row of `terms`, n − 1], for unevenly spaced x.

    Each x is moved to the nearest point of a uniform grid so that an FFT can be used, and a Taylor series
    corrects for the offset.
    """
    points = 2 ** int(np.ceil(np.log2(_POINTS_IN_WAVELENGTH * highest)))
    nearest = np.rint(x * points)
    offset = x * points - nearest
    bins = nearest.astype(int) % points
    n = np.arange(1, highest + 1)
    total = np.zeros((len(terms), highest), complex)
    factor = np.ones(highest, complex)
    # Each pass adds the Taylor term (2πin · offset / points)^degree / degree!. The powers of `offset`
    # build up in `terms`, and the rest in `factor`.
    for degree in range(_TAYLOR_TERMS):
        binned = [np.bincount(bins, weights=row, minlength=points) for row in terms]
        # The FFT has exp(−2πinx), so take its conjugate.
        total += factor * np.fft.rfft(binned)[:, n].conj()
        terms = terms * offset
        factor *= 2j * np.pi * n / (points * (degree + 1))
    return total
