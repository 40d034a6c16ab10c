"""Where a′ and −b′ coincide along a stretch, or nearly do, and the power that this can hide.

Let a share l of one half point within an angle θ of the other half. Every factor of e in the angle from that
direction then holds the same power, down to θ. So Γ grows as l ln(1/θ), and it diverges if θ is zero. That
power lies in a very narrow beam and at very high harmonics. An ordinary sum, which does not look for it, can
miss it for either reason.
"""

from typing import NamedTuple

import numpy as np

from cosmicloops.physics.radiation.directions import Source
from cosmicloops.physics.radiation.null_tangents import HIGH, LOW, MIDDLE, TIME
from cosmicloops.physics.radiation.projection import FINEST_ANGLE, least_angles

_PROBES = 64  # A smooth half a is compared with b at up to this many places.
_LEAST_SEGMENT_ANGLE = 1e-12
# Each factor of e holds this power, if l is 1. The value is exact for segments, and twice that of curves.
_POWER_PER_FOLD = 32
# An ordinary sum finds a beam whose width is this times rtol², kept within the range below. That was measured
# on Garfinkle–Vachaspati loops.
_ANGLE_PER_RTOL_SQUARED = 20
_ANGLES_FOUND_UNAIDED = (2e-3, 0.03)
_NEGLIGIBLE_SHARE = 1 / 3  # Hidden power does not matter if it is under this share of the allowed error.
_LEAST_GAMMA = 30  # No known loop has less.
# A spectrum that is still flat at 2⁴⁶ ends within this many more groups of eight octaves. To go on any
# further, a′ and −b′ would have to be so close that the power counts as divergent.
_GROUPS_BEYOND = 5


class Approaches(NamedTuple):
    """How closely the directions of the half b approach those of the half a.

    For each of some stretches of a, `shares` has its share of the half, and `angles` has the least angle at
    which b passes it. An angle below `least_resolved` cannot be told from zero.
    """

    shares: np.ndarray
    angles: np.ndarray
    least_resolved: float

    def coincide(self, rounding: float) -> bool:
        """Return whether the halves coincide along some stretch, to within their rounding."""
        return bool(self.angles.min(initial=np.inf) <= self.least_resolved + 2 * rounding)

    def hide_power(self, rtol: float, gamma: float = _LEAST_GAMMA) -> bool:
        """Return whether an ordinary sum to this tolerance could miss enough power to matter.

        `gamma` is a rough value of Γ.
        """
        found_unaided = np.clip(_ANGLE_PER_RTOL_SQUARED * rtol**2, *_ANGLES_FOUND_UNAIDED)
        folds = np.log(found_unaided / self.angles).clip(0)
        return bool(_POWER_PER_FOLD * self.shares @ folds > _NEGLIGIBLE_SHARE * rtol * gamma)


def approaches_of(source: Source) -> Approaches:
    a, b = (track.table[: track.roots] for track in (source.a, source.b))
    lengths = (a[:, HIGH] - a[:, LOW]) * a[:, MIDDLE + TIME]
    directions = np.ascontiguousarray(a[:, MIDDLE : MIDDLE + TIME])
    is_polygon = not len(source.a.series)
    if is_polygon:
        from scipy.spatial import KDTree

        angles = KDTree(b[:, MIDDLE : MIDDLE + TIME]).query(directions)[0]
        return Approaches(lengths / lengths.sum(), angles, _LEAST_SEGMENT_ANGLE)
    # Three neighbouring probes must all be close to b, as a single close point may be just a cusp.
    probes = np.unique(np.linspace(0, len(a) - 1, _PROBES).astype(int))
    angles = least_angles(source.b, directions[probes])
    widest = np.max([angles[2:], angles[1:-1], angles[:-2]], axis=0)
    shares = np.add.reduceat(lengths, probes) / lengths.sum()
    return Approaches(shares[1:-1], widest, FINEST_ANGLE)


def power_beyond(before: float, last: float) -> float:
    """Return an estimate of the power above the highest harmonics that are summed.

    `before` and `last` are the powers in the last two groups of strata. The power is taken to go on falling
    by the same factor in each further group.
    """
    fall = last / before if last < before else 1.0
    return float(last * sum(fall**group for group in range(1, _GROUPS_BEYOND + 1)))
