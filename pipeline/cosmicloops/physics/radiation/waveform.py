"""Both polarisations of a loop's gravitational waves in one direction."""

from __future__ import annotations

import warnings

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cosmicloops.loops.fourier import lengths
from cosmicloops.loops.interface import AnyLoop, piece_of
from cosmicloops.loops.lorentz import null_vectors_in_frame, velocity_to_rest
from cosmicloops.loops.piece import Piece
from cosmicloops.physics.cusps import Cusp, cusps_of
from cosmicloops.physics.radiation.half_harmonics import harmonics_of_half, panel_nodes
from cosmicloops.support.errors import CosmicLoopsWarning, InputError
from cosmicloops.support.number_checks import finite_array, whole_number_in

MOST_HARMONICS = 100_000
_SAMPLES_IN_WAVELENGTH = 4  # The strain has this many samples in each period of the highest harmonic.
_SAME_CUSP_ANGLE = 1e-6  # Two cusps count as the same if their directions are within this many radians.
# A direction that a user has copied to three decimal places may be wrong by this many radians.
_COPIED_DIRECTION_ERROR = 2e-3
# Tangents are evaluated at this many nodes at a time, so that a loop with a thousand harmonics needs only
# some tens of megabytes.
_NODES_AT_ONCE = 4096
_STRAIN_UNITS = "G mu L / r"
_WRONG_FRAME = (
    "This is a cusp's direction in the frame in which the loop moves, and a waveform takes that of the rest "
    "frame. To look into the cusp's beam, give the cusp itself."
)


def waveform(loop: AnyLoop, direction: ArrayLike | Cusp, harmonics: int = 1000) -> xr.Dataset:
    """Find both polarisations of the strain that a loop gives far away in one direction.

    Everything is in the loop's rest frame, and the loop is assumed never to reconnect. The strain is in units
    of GμL/r, where L is the loop's rest length and r is the distance to the observer. Each harmonic is exact,
    apart from rounding, and the strain as a function of time is the sum of the harmonics.

    The polarisations are defined with respect to the unit vectors θ̂ and φ̂ of spherical polar coordinates
    about z, evaluated at `direction`: h₊ = (h_θθ − h_φφ)/2 and hₓ = h_θφ. Along ±z, φ is taken to be 0.

    Parameters
    ----------
    loop : AnyLoop
        A smooth loop, a polygon or a daughter.
    direction : array_like of shape (3,), or Cusp
        A vector of any length from the loop to the observer, in the rest frame. Or give one of the loop's
        cusps, to look straight into its beam.
    harmonics : int, default 1000
        The highest harmonic n, up to 100,000. Harmonic n has the frequency 2n/L.

    Returns
    -------
    xarray.Dataset
        - ``h_plus`` and ``h_cross`` have the dimension ``t``, which samples one period uniformly, in units
          of σ. The signal that leaves σ = 0 at the loop's birth arrives at t = 0.
        - ``h_plus_n`` and ``h_cross_n`` have the dimension ``n``. They are the complex hₙ in
          h = Σ (hₙ exp(−4πint/L) + its conjugate).
        - ``amplitude`` is √(abs(h_plus_n)² + abs(h_cross_n)²). The power per unit solid angle is
          2πn² × amplitude², in units of Gμ².
        - The attributes have the unit ``direction``, the axes ``theta_hat`` and ``phi_hat``, and L in units
          of σ as ``rest_length``.

    Examples
    --------
    >>> wave = cl.waveform(cl.turok_loop(0.3, 2.0), direction=[1, 2, 2], harmonics=100)
    >>> wave.amplitude.sel(n=[1, 2]).values.round(4)
    array([0.2107, 0.1105])
    """
    piece = piece_of(loop)
    highest = whole_number_in("harmonics", harmonics, least=1, most=MOST_HARMONICS)
    velocity_to_rest(piece)  # This raises an error if the loop has no rest frame.
    axes = _axes_toward(_rest_direction(loop, direction))
    plus, cross = harmonics_toward(piece, axes, highest)
    samples = _SAMPLES_IN_WAVELENGTH * highest
    # The inverse FFT has the opposite sign in its exponent, so it takes the conjugates. It also needs a term
    # for n = 0, which the padding sets to zero.
    series = np.pad([plus.conj(), cross.conj()], [(0, 0), (1, 0)])
    plus_in_time, cross_in_time = np.fft.irfft(series, samples, norm="forward")
    amplitude = np.hypot(abs(plus), abs(cross))
    variables = {
        "h_plus": ("t", plus_in_time, _attrs("strain in the plus polarisation", _STRAIN_UNITS)),
        "h_cross": ("t", cross_in_time, _attrs("strain in the cross polarisation", _STRAIN_UNITS)),
        "h_plus_n": ("n", plus, _attrs("harmonic of h_plus", _STRAIN_UNITS)),
        "h_cross_n": ("n", cross, _attrs("harmonic of h_cross", _STRAIN_UNITS)),
        "amplitude": ("n", amplitude, _attrs("size of both harmonics together", _STRAIN_UNITS)),
    }
    times = np.arange(samples) * loop.rest_length / (2 * samples)  # The period is half of the rest length.
    coords = {
        "t": ("t", times, _attrs("time of arrival", "rad")),
        "n": ("n", np.arange(1, highest + 1), _attrs("harmonic", "1")),
    }
    attrs = dict(zip(("theta_hat", "phi_hat", "direction"), axes.tolist(), strict=True))
    return xr.Dataset(variables, coords, attrs | {"rest_length": loop.rest_length})


def harmonics_toward(piece: Piece, axes: np.ndarray, highest: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the harmonics of h₊ and of hₓ. The rows of `axes` are θ̂, φ̂ and the direction."""
    # The half a is a function of σ − t, so its phase has the opposite sign.
    a = _half_integrals(piece, half=0, axes=axes, highest=highest).conj()
    b = _half_integrals(piece, half=1, axes=axes, highest=highest)
    a_theta, a_phi = a
    b_theta, b_phi = b
    plus = 2 * (a_theta * b_theta - a_phi * b_phi)
    cross = 2 * (a_theta * b_phi + a_phi * b_theta)
    return plus, cross


def _half_integrals(piece: Piece, half: int, axes: np.ndarray, highest: int) -> np.ndarray:
    """Return the Fourier integrals of the θ and φ components of a half's null vector.

    `half` is 0 for a, whose null vector is (1, −a′), and 1 for b, whose null vector is (1, b′). The result is
    indexed by [component, n − 1]. The integrals and their nodes are described in half_harmonics.py.
    """
    nodes, spans = panel_nodes(piece.corners()[half], piece.harmonics[half])
    chunks = np.array_split(nodes.ravel(), 1 + nodes.size // _NODES_AT_ONCE)
    # `piece.tangents` takes places on both halves and returns both tangents, of which only one is needed.
    tangent_chunks = [piece.tangents(chunk, chunk)[half] for chunk in chunks]
    tangents = np.concatenate(tangent_chunks).reshape(*nodes.shape, 3)
    time, directions = null_vectors_in_frame(-tangents if half == 0 else tangents, piece.velocity)
    along_theta, along_phi, toward_observer = np.moveaxis(directions @ axes.T, -1, 0)
    phase_rate = time * (1 - toward_observer)
    transverse = time * np.array([along_theta, along_phi])
    return harmonics_of_half(spans, phase_rate, transverse, highest)


def _rest_direction(loop: AnyLoop, given: ArrayLike | Cusp) -> np.ndarray:
    """Return `given` as a unit vector in the loop's rest frame.

    Warn if the user seems to have copied a cusp's direction from the frame in which the loop moves.
    """
    if isinstance(given, Cusp):
        if not _has_cusp_along(loop, np.array(given.direction), within=_SAME_CUSP_ANGLE):
            raise InputError(
                "This cusp is not one of this loop's. Take one from find_cusps of the same loop."
            )
        _, at_rest = null_vectors_in_frame(np.array(given.direction), loop.velocity)
        return at_rest
    if isinstance(given, list | tuple) and any(isinstance(each, Cusp) for each in given):
        raise InputError("direction is a list of cusps. Give one of them, as with find_cusps(loop)[0].")
    vector = finite_array("direction", given)
    if vector.shape != (3,) or not vector.any():
        raise InputError("direction must be three numbers that are not all 0, or one of the loop's cusps.")
    vector /= abs(vector).max()  # Without this, the square of a huge vector could overflow.
    vector /= lengths(vector)
    # If `vector` was meant for the frame in which the loop moves, `at_rest` is what should have been given.
    _, at_rest = null_vectors_in_frame(vector, loop.velocity)
    differs_between_frames = lengths(at_rest - vector) > _COPIED_DIRECTION_ERROR
    if differs_between_frames and _has_cusp_along(loop, vector, within=_COPIED_DIRECTION_ERROR):
        warnings.warn(_WRONG_FRAME, CosmicLoopsWarning, stacklevel=3)
    return vector


def _has_cusp_along(loop: AnyLoop, direction: np.ndarray, within: float) -> bool:
    return any(lengths(direction - cusp.direction) < within for cusp in cusps_of(loop))


def _axes_toward(direction: np.ndarray) -> np.ndarray:
    """Return θ̂, φ̂ and the direction, as rows."""
    x, y, _ = direction
    phi = np.arctan2(y, x) if x or y else 0.0
    phi_hat = np.array([-np.sin(phi), np.cos(phi), 0.0])
    return np.array([np.cross(phi_hat, direction), phi_hat, direction]) + 0.0  # Adding 0 turns −0 into 0.


def _attrs(description: str, units: str) -> dict[str, str]:
    return {"long_name": description, "units": units}
