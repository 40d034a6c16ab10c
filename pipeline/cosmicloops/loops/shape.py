"""The angular momentum and the principal axes of a loop, in its rest frame.

There each half is a closed curve, and both quantities are sums of one integral round each curve.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from cosmicloops.loops.closed_string_geometry import Piece
from cosmicloops.loops.fourier import lengths
from cosmicloops.loops.lorentz import boost, velocity_to_rest

# Gauss–Legendre nodes. Along a segment the integrands are quadratic, so two are exact. In a wavelength of
# the highest harmonic they oscillate three times at most, and twenty reach double precision.
_NODES_IN_SEGMENT, _NODES_IN_WAVELENGTH = 2, 20
_gauss_legendre = cache(np.polynomial.legendre.leggauss)


class _Curve(NamedTuple):
    """A half at the nodes of a quadrature. Each step is the tangent times the node's weight."""

    points: np.ndarray
    steps: np.ndarray


def angular_momentum_and_axes(piece: Piece) -> tuple[np.ndarray, np.ndarray]:
    curves = _curves_at_rest(piece)
    return _angular_momentum(curves), _principal_axes(curves)


def _angular_momentum(curves: tuple[_Curve, _Curve]) -> np.ndarray:
    """J = ∮ r × ∂r/∂t dσ = (∮ b × db − ∮ a × da) / 4, as the terms with both a and b cancel."""
    a, b = (np.cross(curve.points, curve.steps).sum(axis=0) for curve in curves)
    return (b - a) / 4


def _principal_axes(curves: tuple[_Curve, _Curve]) -> np.ndarray:
    """In a period each point of a meets each point of b, so the covariance of r is that of (a + b)/2."""
    a, b = (np.cov(curve.points.T, aweights=lengths(curve.steps), bias=True) for curve in curves)
    return np.sqrt(np.linalg.eigvalsh((a + b) / 4)[::-1].clip(0))


def _curves_at_rest(piece: Piece) -> tuple[_Curve, _Curve]:
    velocity = velocity_to_rest(piece)
    (u, u_weights), (v, v_weights) = map(_quadrature, piece.corners(), piece.harmonics)
    a_points, b_points = boost(piece.displacements(u, v), velocity, spans=(u, v))
    a_tangents, b_tangents = boost(piece.tangents(u, v), velocity)
    return _Curve(a_points, a_tangents * u_weights[:, None]), _Curve(
        b_points, b_tangents * v_weights[:, None]
    )


def _quadrature(corners: np.ndarray, harmonic: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights along one half. No interval has a corner inside it."""
    edges = corners
    if harmonic:
        edges = np.union1d(corners, np.arange(0, corners[-1], 2 * np.pi / harmonic))
    nodes, weights = _gauss_legendre(_NODES_IN_WAVELENGTH if harmonic else _NODES_IN_SEGMENT)
    half_widths = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half_widths * (nodes + 1)).ravel(), (half_widths * weights).ravel()
