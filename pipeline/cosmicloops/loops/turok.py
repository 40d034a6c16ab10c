"""Turok's loops, which have harmonics up to 3 in a and 1 in b, and depend on two parameters α and φ."""

import numpy as np

from cosmicloops.loops.batch import LoopBatch
from cosmicloops.loops.smooth import Loop, only_loop
from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import finite_number

# These are indices along the last two axes of a Fourier series.
_COS, _SIN = range(2)
_X, _Y, _Z = range(3)


def turok_loop(alpha: float, phi: float = 0.0) -> Loop:
    """Build one of Turok's loops, which have harmonics up to 3 in a and 1 in b, and two parameters.

    Its halves have these unit tangents::

        a′ = ((1−α) cos u + α cos 3u, (1−α) sin u + α sin 3u, 2√(α(1−α)) sin u)
        b′ = (cos v, cos φ sin v, sin φ sin v)

    Parameters
    ----------
    alpha : float
        The weight α of the third harmonic, from 0 to 1.
    phi : float, default 0
        The tilt φ of the half b, in radians. With φ = 0 this is a Kibble–Turok loop.

    Returns
    -------
    Loop
        A loop at rest, of length 2π.

    Examples
    --------
    >>> cl.turok_loop(0.3, 2.0)
    <Loop with 3/1 harmonics>
    """
    alpha = finite_number("alpha", alpha)
    phi = finite_number("phi", phi)
    if not 0 <= alpha <= 1:
        raise InputError(f"alpha is {alpha:g}; give a number from 0 to 1.")
    batch = turok_batch(np.array([alpha]), np.array([phi]))
    return only_loop(batch, harmonic_a=3, harmonic_b=1)


def turok_batch(alpha: np.ndarray, phi: np.ndarray) -> LoopBatch:
    """Return a batch with one Turok loop for each pair of α and φ."""
    # The axes are [loop, a′ or b′, harmonic 1 or 3, cos or sin, x or y or z].
    series = np.zeros((len(alpha), 2, 2, 2, 3))
    # Each of these is a view of one harmonic of one half.
    a_first = series[:, 0, 0]
    a_third = series[:, 0, 1]
    b_first = series[:, 1, 0]
    a_first[:, _COS, _X] = a_first[:, _SIN, _Y] = 1 - alpha
    a_first[:, _SIN, _Z] = 2 * np.sqrt(alpha * (1 - alpha))
    a_third[:, _COS, _X] = a_third[:, _SIN, _Y] = alpha
    b_first[:, _COS, _X] = 1
    b_first[:, _SIN, _Y] = np.cos(phi)
    b_first[:, _SIN, _Z] = np.sin(phi)
    return LoopBatch(series, drift=np.zeros((len(alpha), 3)), step=2)
