"""Building the Fourier series of a product of rotations, one factor at a time, for eight curves at once.

Each curve lies on the unit sphere, and has one SIMD lane (see `compiled/lanes.py`). A curve is stored as the
coefficients of w(u) = x + iy = Σ wₘ exp(imu) and of z(u) = c₀/2 + Σ (cₙ cos nu + sₙ sin nu). So, as usual for
a Fourier series, the constant term is half of the coefficient of cos 0u.

The *origin* is the index of the row that holds w₀, so that wₘ is in the row origin + m. There are two kinds
of factor. The rotation R_z(ku) multiplies w by exp(iku), which only renumbers wₘ as wₘ₊ₖ, so it is applied by
subtracting k from the origin. A rotation that does not depend on u acts on each harmonic separately.
"""

from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import allocating, inline, kernel
from cosmicloops.compiled.lane_maths import cos_sin, dot
from cosmicloops.compiled.lanes import (
    WIDTH,
    Lanes,
    Vectors,
    lane,
    load,
    new_rows,
    spread,
    store,
    vectors,
    xyz,
)


class Curves(NamedTuple):
    """The coefficients of eight curves. Each array has a row for each frequency and a column per lane."""

    w_real: np.ndarray
    w_imag: np.ndarray
    z_cos: np.ndarray
    z_sin: np.ndarray


@allocating
def new_curves(harmonic: int) -> Curves:
    """Allocate the arrays for curves with harmonics up to `harmonic`.

    The caller should start with the origin at row 2 × `harmonic`, because each R_z lowers the origin.
    """
    rows = 2 * harmonic + 2
    return Curves(new_rows(rows), new_rows(rows), new_rows(rows), new_rows(rows))


@kernel
def clear(curves: Curves) -> None:
    for row in range(len(curves.w_real)):
        for array in curves:
            store(array, row, spread(0.0))


@inline
def fourier_vectors(curves: Curves, origin: int, n: int) -> tuple[Vectors, Vectors]:
    """Return the vectors that multiply cos nu and sin nu. For n = 0, the first is twice the curve's mean."""
    # "Up" is the coefficient of exp(inu) in w, and "down" is that of exp(−inu).
    up_real = load(curves.w_real, origin + n)
    up_imag = load(curves.w_imag, origin + n)
    down_real = load(curves.w_real, origin - n)
    down_imag = load(curves.w_imag, origin - n)
    return (
        vectors(up_real + down_real, up_imag + down_imag, load(curves.z_cos, n)),
        vectors(down_imag - up_imag, up_real - down_real, load(curves.z_sin, n)),
    )


@inline
def rotation_rows(theta: Lanes, phi: Lanes) -> tuple[Vectors, Vectors, Vectors]:
    """Return the rows of ρ(θ, φ) = R_z(−θ) R_x(φ) R_z(θ), with the x and y rows halved.

    The rows are halved because converting the rotated Fourier vectors back to the coefficients of w needs a
    factor of ½.
    """
    cos_theta, sin_theta = cos_sin(theta)
    cos_phi, sin_phi = cos_sin(phi)
    xy_element = (cos_phi - 1) * cos_theta * sin_theta
    row_x = 0.5 * vectors(cos_phi + (1 - cos_phi) * cos_theta * cos_theta, xy_element, -sin_theta * sin_phi)
    row_y = 0.5 * vectors(xy_element, cos_phi + (1 - cos_phi) * sin_theta * sin_theta, -cos_theta * sin_phi)
    row_z = vectors(sin_theta * sin_phi, cos_theta * sin_phi, cos_phi)
    return row_x, row_y, row_z


@kernel
def rotate(curves: Curves, origin: int, harmonics: range, theta: Lanes, phi: Lanes) -> None:
    """Apply the rotation ρ(θ, φ) to these harmonics of the curves, in place."""
    row_x, row_y, row_z = rotation_rows(theta, phi)
    for n in harmonics:
        cos, sin = fourier_vectors(curves, origin, n)
        cos_x = dot(row_x, cos)
        cos_y = dot(row_y, cos)
        sin_x = dot(row_x, sin)
        sin_y = dot(row_y, sin)
        store(curves.w_real, origin + n, cos_x + sin_y)
        store(curves.w_imag, origin + n, cos_y - sin_x)
        store(curves.w_real, origin - n, cos_x - sin_y)
        store(curves.w_imag, origin - n, cos_y + sin_x)
        store(curves.z_cos, n, dot(row_z, cos))
        store(curves.z_sin, n, dot(row_z, sin))


@kernel
def copy_lanes(curves: Curves, origin: int, harmonics: range, series: np.ndarray, side: int) -> None:
    """Copy the Fourier vectors in each lane k to `series[k, side]`, where `series` is as in a `LoopBatch`.

    `side` is 0 for the half a, and 1 for b. If `series` has fewer than eight loops, the spare lanes are
    ignored.
    """
    for term, n in enumerate(harmonics):
        cos, sin = fourier_vectors(curves, origin, n)
        for index in range(WIDTH):
            if index < len(series):
                for axis in range(3):
                    series[index, side, term, 0, axis] = lane(xyz(cos)[axis], index)
                    series[index, side, term, 1, axis] = lane(xyz(sin)[axis], index)


def azimuthal(uniforms: np.ndarray, *, isotropic: bool) -> np.ndarray:
    """Convert uniform numbers on [0, 1) to angles φ on [0, 2π).

    If `isotropic` is true, cos φ is uniformly distributed. Otherwise φ itself is.
    """
    if not isotropic:
        return 2 * np.pi * uniforms
    # The sign of `signed` says on which side of π the angle lies, and its size gives a uniform cosine.
    signed = 2 * uniforms - 1
    distance_from_pi = np.arccos(1 - 2 * np.abs(signed))
    return np.pi + np.copysign(distance_from_pi, signed)
