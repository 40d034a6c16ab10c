"""Detecting where a′ and −b′ coincide along a stretch of string, or nearly do, which makes Γ diverge.

Suppose that a fraction l of one half points within an angle θ of the other half. Each e-fold of the angle
from that direction then carries the same power, down to the angle θ. So Γ grows as l ln(1/θ), and diverges if
θ is zero. The extra power lies in a very narrow beam and at very high harmonics. The ordinary integration
over directions and harmonics can miss it for either reason, unless it is told to look for narrow beams.
"""

from typing import NamedTuple

import numpy as np

from cosmicloops.physics.radiation.directions import Source
from cosmicloops.physics.radiation.null_tangents import HIGH, LOW, MIDDLE, TIME
from cosmicloops.physics.radiation.projection import FINEST_ANGLE, least_angles

_PROBES = 64  # A smooth half a is compared with b at up to this many places.
# Two segments of a polygon count as parallel if their angle is at most this.
_LEAST_SEGMENT_ANGLE = 1e-12
# Each e-fold of the angle carries this power, times l. The value is exact for straight segments, and is twice
# the true value for curves.
_POWER_PER_E_FOLD = 32
# The ordinary integration finds any beam that is wider than `_ANGLE_PER_RTOL_SQUARED` × rtol², with that
# width clipped to the range `_DETECTABLE_ANGLE_RANGE`. Both were measured on Garfinkle–Vachaspati loops.
_ANGLE_PER_RTOL_SQUARED = 20
_DETECTABLE_ANGLE_RANGE = (2e-3, 0.03)
_NEGLIGIBLE_SHARE = 1 / 3  # Hidden power does not matter if it is under this share of the allowed error.
_LEAST_GAMMA = 30  # No known loop has a smaller Γ.
# A spectrum that is still flat at n = 2⁴⁶ ends within this many further groups of eight octaves. For it to
# extend further, a′ and −b′ would have to be so close that the power counts as divergent.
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
        """Return whether the halves coincide along some stretch, to within their rounding."""
        return bool(self.angles.min(initial=np.inf) <= self.least_resolved + 2 * rounding)

    def may_hide_power(self, rtol: float, gamma: float = _LEAST_GAMMA) -> bool:
        """Return whether the ordinary integration could miss an amount of power that matters at `rtol`.

        `gamma` is a rough value of Γ.
        """
        detectable_angle = np.clip(_ANGLE_PER_RTOL_SQUARED * rtol**2, *_DETECTABLE_ANGLE_RANGE)
        e_folds = np.log(detectable_angle / self.angles).clip(0)
        return bool(_POWER_PER_E_FOLD * self.shares @ e_folds > _NEGLIGIBLE_SHARE * rtol * gamma)


def approaches_of(source: Source) -> Approaches:
    a, b = (track.table[: track.root_count] for track in (source.a, source.b))
    lengths = (a[:, HIGH] - a[:, LOW]) * a[:, MIDDLE + TIME]
    directions = np.ascontiguousarray(a[:, MIDDLE : MIDDLE + TIME])
    is_polygon = not len(source.a.series)
    if is_polygon:
        from scipy.spatial import KDTree

        angles = KDTree(b[:, MIDDLE : MIDDLE + TIME]).query(directions)[0]
        return Approaches(lengths / lengths.sum(), angles, _LEAST_SEGMENT_ANGLE)
    # Take the largest angle among each three neighbouring probes, because a single probe that is close to b
    # may be just a cusp.
    probes = np.unique(np.linspace(0, len(a) - 1, _PROBES).astype(int))
    angles = least_angles(source.b, directions[probes])
    widest = np.max([angles[2:], angles[1:-1], angles[:-2]], axis=0)
    shares = np.add.reduceat(lengths, probes) / lengths.sum()
    return Approaches(shares[1:-1], widest, FINEST_ANGLE)


def power_beyond(previous: float, last: float) -> float:
    """Return an estimate of the power above the highest harmonics that are summed.

    `previous` and `last` are the powers in the last two groups of harmonics, which span eight octaves each
    (see directions.py). The power is assumed to keep falling by the same ratio in each further group.
    """
    ratio = last / previous if last < previous else 1.0
    return float(last * sum(ratio**group for group in range(1, _GROUPS_BEYOND + 1)))
