"""Turok's loops, which have harmonics up to 3 in a and 1 in b, and depend on two parameters α and φ."""

import numpy as np

from cosmicloops.loops.batch import LoopBatch
from cosmicloops.loops.smooth import Loop, only_loop
from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import finite_number


def turok_loop(alpha: float, phi: float = 0.0) -> Loop:
    """Build one of Turok's 3/1 loops, which have two parameters.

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
    series = np.zeros((len(alpha), 2, 2, 2, 3))
    # Each of these is a view of one harmonic of one half, with the axes [loop, cos or sin, x or y or z].
    a_first = series[:, 0, 0]
    a_third = series[:, 0, 1]
    b_first = series[:, 1, 0]
    a_first[:, 0, 0] = a_first[:, 1, 1] = 1 - alpha
    a_first[:, 1, 2] = 2 * np.sqrt(alpha * (1 - alpha))
    a_third[:, 0, 0] = a_third[:, 1, 1] = alpha
    b_first[:, 0, 0] = 1
    b_first[:, 1, 1] = np.cos(phi)
    b_first[:, 1, 2] = np.sin(phi)
    return LoopBatch(series, drift=np.zeros((len(alpha), 3)), step=2)
