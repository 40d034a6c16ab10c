"""Detecting where a′ and −b′ coincide along a stretch, so that Γ diverges, or nearly do, which hides power.

Suppose that, along a fraction l of its length, −a′ points within an angle θ of some value of b′. Around that
shared direction, each e-fold of the observer's angle then carries the same power, down to the angle θ. So Γ
grows as l ln(1/θ), and diverges if θ is zero. The extra power lies in a very narrow beam and at very high
harmonics. Either fact can hide that power from the *ordinary integration*, which is the integration over
directions and harmonics when it has not been told to look for narrow beams.
"""

from typing import NamedTuple

import numpy as np

from cosmicloops.physics.radiation.directions import Source
from cosmicloops.physics.radiation.null_tangents import HIGH, LOW, MIDDLE, TIME
from cosmicloops.physics.radiation.projection import FINEST_ANGLE, least_angles

_PROBES = 64  # For a smooth loop, a is compared with b at up to this many places, called *probes*.
# Two segments of a polygon count as parallel if their angle is at most this.
_LEAST_SEGMENT_ANGLE = 1e-12
# Each e-fold of the angle carries this power, times the fraction l. The value is exact for straight segments,
# and is twice the true value for curves.
_POWER_PER_E_FOLD = 32
# The ordinary integration finds any beam that is wider than `_ANGLE_PER_RTOL_SQUARED` × rtol², with that
# width clipped to the range `_DETECTABLE_ANGLE_RANGE`. Both were measured on Garfinkle–Vachaspati loops.
_ANGLE_PER_RTOL_SQUARED = 20
_DETECTABLE_ANGLE_RANGE = (2e-3, 0.03)
_NEGLIGIBLE_SHARE = 1 / 3  # Hidden power does not matter if it is under this share of the allowed error.
_LEAST_GAMMA = 30  # No known loop has a smaller Γ.
# The sum over harmonics stops at n = 2⁴⁶. If the power per octave has not begun to fall by then, it ends
# within this many further groups of eight octaves. For it to extend further, a′ and −b′ would have to be so
# close that the power counts as divergent.
_GROUPS_BEYOND = 5


class Approaches(NamedTuple):
    """How closely the directions of b′ approach the directions of −a′.

    The arrays have an entry for each of several stretches of the half a. `shares` holds the stretch's
    fraction of the half's length, and `angles` holds the least angle between the stretch's direction and b′.
    An angle below `least_resolved` cannot be distinguished from zero.
    """

    shares: np.ndarray
    angles: np.ndarray
    least_resolved: float

    def coincide(self, rounding: float) -> bool:
        """Return whether the halves coincide along some stretch, if each tangent may be off by `rounding`."""
        return bool(self.angles.min(initial=np.inf) <= self.least_resolved + 2 * rounding)

    def may_hide_power(self, rtol: float, gamma: float = _LEAST_GAMMA) -> bool:
        """Return whether the ordinary integration could miss an amount of power that matters at `rtol`.

        `gamma` is a rough value of Γ.
        """
        detectable_angle = np.clip(_ANGLE_PER_RTOL_SQUARED * rtol**2, *_DETECTABLE_ANGLE_RANGE)
        e_folds = np.log(detectable_angle / self.angles).clip(min=0)
        hidden_power = (_POWER_PER_E_FOLD * self.shares) @ e_folds
        return bool(hidden_power > _NEGLIGIBLE_SHARE * rtol * gamma)


def approaches_of(source: Source) -> Approaches:
    """Return how closely b′ approaches each stretch of −a′, in the loop's rest frame."""
    # These tables have a row for each stretch, and null_tangents.py describes their columns.
    a, b = (track.table[: track.root_count] for track in (source.a, source.b))
    direction_columns = slice(MIDDLE, MIDDLE + TIME)
    # The time component of the null vector converts a range of u to a length in the rest frame.
    lengths = (a[:, HIGH] - a[:, LOW]) * a[:, MIDDLE + TIME]
    directions = np.ascontiguousarray(a[:, direction_columns])
    is_polygon = not len(source.a.series)
    if is_polygon:
        from scipy.spatial import KDTree

        # The distance to the nearest of b's unit vectors approximates the least angle.
        angles, _ = KDTree(b[:, direction_columns]).query(directions)
        return Approaches(shares=lengths / lengths.sum(), angles=angles, least_resolved=_LEAST_SEGMENT_ANGLE)
    probes = np.unique(np.linspace(0, len(a) - 1, _PROBES).astype(int))
    angles = least_angles(source.b, directions[probes])
    # Take the largest angle among each three neighbouring probes, because a single probe that is close to b
    # may be just a cusp. The first and the last probe lack a neighbour, and so get no entry.
    widest = np.max([angles[2:], angles[1:-1], angles[:-2]], axis=0)
    shares = np.add.reduceat(lengths, probes) / lengths.sum()  # from each probe to the next
    return Approaches(shares=shares[1:-1], angles=widest, least_resolved=FINEST_ANGLE)


def power_beyond(previous: float, last: float) -> float:
    """Return an estimate of the power above the highest harmonics that are summed.

    `previous` and `last` are the powers in the last two groups of harmonics, which span eight octaves each
    (see directions.py). The power is assumed to keep falling by the same ratio in each further group.
    """
    ratio = last / previous if last < previous else 1.0
    return float(last * sum(ratio**group for group in range(1, _GROUPS_BEYOND + 1)))
