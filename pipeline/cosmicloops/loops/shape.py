"""Integrals round a loop: its angular momentum and principal axes in its rest frame.

In that frame each half is a closed curve, and both quantities are sums of one integral round each curve.
"""

import math

import numpy as np

from cosmicloops.compiled.jit import entry, inline, pasted
from cosmicloops.compiled.lane_maths import cross, norm, read, sum_of_lanes, write
from cosmicloops.compiled.lanes import WIDTH, Lanes, Vectors, constant, spread, vectors, xyz
from cosmicloops.loops.lorentz import seen_from
from cosmicloops.loops.series import at_phases, chord

# The integrals use the Gauss–Legendre rule, with a node in each lane. In a wavelength of the highest harmonic
# the integrands oscillate three times at most, and this many intervals reach double precision.
_INTERVALS_IN_WAVELENGTH = 6
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(WIDTH)
_shares = constant(*(_NODES + 1) / 2)
_weights = constant(*_WEIGHTS / 2)
_seen_from = pasted(seen_from)


@entry
def spin_and_spread(
    series: np.ndarray, step: int, arcs: np.ndarray, steady: np.ndarray, frame: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return ∮ c × dc and the covariance of c, for one half as it is seen from a frame with this velocity.

    On each arc, which is a row (phase, length), c′ is the series plus that arc's row of `steady`.
    """
    highest = 1 + step * (len(series) - 1) if len(series) else 0
    reached = vectors(0.0, 0.0, 0.0)  # c at the start of the arc
    spin = vectors(0.0, 0.0, 0.0)  # ∮ c × dc
    mass = spread(0.0)  # ∮ |dc|
    first = vectors(0.0, 0.0, 0.0)  # ∮ c |dc|
    with_x = with_y = with_z = vectors(0.0, 0.0, 0.0)  # ∮ x c |dc|, and likewise with y and z
    time = 0.0
    for k in range(len(arcs)):
        phase = arcs[k, 0]
        length = arcs[k, 1]
        origin = reached - at_phases(series, step, spread(phase))[0]
        intervals = max(1, math.ceil(_INTERVALS_IN_WAVELENGTH * highest * length / math.tau))
        for interval in range(intervals):
            along = (interval + _shares()) * (length / intervals)
            wave, slope = at_phases(series, step, phase + along)
            point = _in_frame(frame, time + along, origin + wave + read(steady, k, 0) * along)
            tangent = _in_frame(frame, spread(1.0), slope + read(steady, k, 0))
            change = tangent * (_weights() * (length / intervals))
            weighted = point * norm(change)
            x, y, z = xyz(point)
            spin += cross(point, change)
            mass += norm(change)
            first += weighted
            with_x = with_x + weighted * x
            with_y = with_y + weighted * y
            with_z = with_z + weighted * z
        reached += chord(series, step, arcs[k]) + read(steady, k, 0) * length
        time += length

    total_spin = np.empty((1, 3))
    covariance = np.empty((3, 3))
    mean = sum_of_lanes(first) / sum_of_lanes(mass)
    write(total_spin, 0, 0, sum_of_lanes(spin))
    for axis, second in enumerate((with_x, with_y, with_z)):
        write(covariance, axis, 0, sum_of_lanes(second) / sum_of_lanes(mass) - mean * xyz(mean)[axis])
    return total_spin[0], covariance


@inline
def _in_frame(frame: np.ndarray, time: Lanes, place: Vectors) -> Vectors:
    """Return the space part of (time, place) in a frame that moves with the velocity `frame`."""
    x, y, z = xyz(place)
    x, y, z = _seen_from(frame, time, x, y, z)
    return vectors(x, y, z)
