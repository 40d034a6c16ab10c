"""Kinks: the places where a′ or b′ jumps."""

from dataclasses import dataclass

import numpy as np

from cosmicloops.loops.fourier import EXACT, lengths
from cosmicloops.loops.interface import AnyLoop, piece_of
from cosmicloops.loops.lorentz import is_slower_than_light, null_vectors_in_frame


@dataclass(frozen=True)
class Kink:
    """A jump in the tangent of one half, which runs round the loop at the speed of light.

    Attributes
    ----------
    half : {"a", "b"}
        The half whose tangent jumps.
    place : float
        The kink's u (in the half a) or v (in the half b), in units of σ. This is also the kink's σ when the
        loop is born. Afterwards, the σ of a kink in a increases with time, and the σ of a kink in b
        decreases.
    angle : float
        The angle of the jump, in radians, in the frame in which the loop was given.
    rest_angle : float
        The angle of the jump in the loop's rest frame.
    from_split : bool
        Whether a split or a join made the kink. If not, the kink is one of a polygon's original corners,
        which the count `Fragment.kinks` leaves out.

    Examples
    --------
    >>> square = cl.polygon_loop([[1, 0, 0], [-1, 0, 0]], [[0, 1, 0], [0, -1, 0]])
    >>> kink = cl.find_kinks(square)[1]
    >>> kink.half, round(kink.place, 4), round(kink.angle, 4), kink.from_split
    ('a', 3.1416, 3.1416, False)
    """

    half: str
    place: float
    angle: float
    rest_angle: float
    from_split: bool


def find_kinks(loop: AnyLoop) -> list[Kink]:
    """List the kinks of a loop. A smooth loop that has never split has none.

    Parameters
    ----------
    loop : AnyLoop
        A smooth loop, a polygon or a daughter.

    Returns
    -------
    list of Kink
        The kinks of the half a and then the kinks of b, each in order of place. An original corner of a
        polygon is left out if the two segments that meet there are collinear.

    Examples
    --------
    >>> loop = cl.odd_harmonic_loop(theta_a=[1], phi_a=[3], tilt=1, theta_b=[2], phi_b=[2])
    >>> longest = cl.fragment(loop).daughters[0]
    >>> len(cl.find_kinks(loop)), len(cl.find_kinks(longest))
    (0, 6)
    """
    piece = piece_of(loop)
    kinks = []
    # A boost acts on the directions that point forward in time, which are −a′ and b′.
    for half, sign, jumps in zip("ab", (-1, 1), piece.jumps(), strict=True):
        angles = angle_between(jumps.before, jumps.after)
        rest_angles = np.full(len(angles), np.nan)
        if is_slower_than_light(piece.velocity):
            _, before = null_vectors_in_frame(sign * jumps.before, piece.velocity)
            _, after = null_vectors_in_frame(sign * jumps.after, piece.velocity)
            rest_angles = angle_between(before, after)
        # Rounding errors in the two tangents could make an angle this large between collinear segments.
        negligible_angle = 2 * piece.rounding + EXACT
        is_kink = jumps.is_split | (angles > negligible_angle)
        columns = (each[is_kink].tolist() for each in (jumps.places, angles, rest_angles, jumps.is_split))
        for place, angle, rest_angle, from_split in zip(*columns, strict=True):
            kinks.append(Kink(half, place, angle, rest_angle, from_split))
    return kinks


def angle_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the angles between two arrays of unit vectors, whose components lie along the last axis.

    Unlike the arccosine of a dot product, this formula keeps its full precision at small angles.
    """
    return 2 * np.arctan2(lengths(first - second), lengths(first + second))
