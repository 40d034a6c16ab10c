"""The compiled integrals that give a loop's angular momentum and principal axes in its rest frame.

In that frame each of the loop's halves, a and b, is a closed curve. Both quantities combine an integral round
a with the same integral round b, as `angular_momentum_and_axes` in `interface.py` shows. Here c stands for
either half. `series.py` defines the periodic part of c, and describes the SIMD lanes.
"""

import math

import numpy as np

from cosmicloops.compiled.jit import entry, inline, pasted
from cosmicloops.compiled.lane_maths import cross, norm, read, sum_of_lanes, write
from cosmicloops.compiled.lanes import WIDTH, Lanes, Vectors, constant, spread, vectors, xyz
from cosmicloops.loops.lorentz import seen_from
from cosmicloops.loops.series import at_phases, chord

# The integrals use the Gauss–Legendre rule on short intervals, with one node in each SIMD lane. The
# integrands oscillate at most three times per wavelength of the highest harmonic, so this many intervals per
# wavelength give double precision.
_INTERVALS_PER_WAVELENGTH = 6
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(WIDTH)
# These two kernel functions give the nodes and the weights as Lanes, rescaled from [−1, 1] to [0, 1].
_node_fractions = constant(*(_NODES + 1) / 2)
_weights = constant(*_WEIGHTS / 2)
_seen_from = pasted(seen_from)


@entry
def spin_and_covariance(
    series: np.ndarray, step: int, arcs: np.ndarray, constant_terms: np.ndarray, frame: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the spin ∮ c × dc and the covariance of c, in a frame that moves with the velocity `frame`.

    The first four arguments are the fields of an `ArcHalf` (see `piece.py`). `arcs` has a row (starting
    phase, length) for each arc. On arc k, the tangent c′ is the Fourier series `series` plus
    `constant_terms[k]`.
    """
    highest_harmonic = 1 + step * (len(series) - 1) if len(series) else 0
    at_arc_start = vectors(0.0, 0.0, 0.0)  # c at the start of the current arc
    spin = vectors(0.0, 0.0, 0.0)  # ∮ c × dc
    total_length = spread(0.0)  # ∮ |dc|
    first_moment = vectors(0.0, 0.0, 0.0)  # ∮ c |dc|
    moment_x = moment_y = moment_z = vectors(0.0, 0.0, 0.0)  # ∮ x c |dc|, and likewise with y and z
    # A half is a null curve in spacetime (see `lorentz.py`), so its time is the distance along it.
    time = 0.0  # at the start of the current arc
    for k in range(len(arcs)):
        phase = arcs[k, 0]
        length = arcs[k, 1]
        periodic_c_at_start = at_phases(series, step, spread(phase))[0]
        offset = at_arc_start - periodic_c_at_start
        intervals = max(1, math.ceil(_INTERVALS_PER_WAVELENGTH * highest_harmonic * length / math.tau))
        for interval in range(intervals):
            along = (interval + _node_fractions()) * (length / intervals)  # from the start of the arc
            periodic_c, periodic_tangent = at_phases(series, step, phase + along)
            point = _in_frame(frame, time + along, offset + periodic_c + read(constant_terms, k, 0) * along)
            tangent = _in_frame(frame, spread(1.0), periodic_tangent + read(constant_terms, k, 0))
            dc = tangent * (_weights() * (length / intervals))
            weighted = point * norm(dc)
            x, y, z = xyz(point)
            spin += cross(point, dc)
            total_length += norm(dc)
            first_moment += weighted
            moment_x = moment_x + weighted * x
            moment_y = moment_y + weighted * y
            moment_z = moment_z + weighted * z
        at_arc_start += chord(series, step, arcs[k]) + read(constant_terms, k, 0) * length
        time += length

    total_spin = np.empty((1, 3))  # `write` needs a table with rows.
    covariance = np.empty((3, 3))
    mean = sum_of_lanes(first_moment) / sum_of_lanes(total_length)
    write(total_spin, 0, 0, sum_of_lanes(spin))
    for axis, second_moment in enumerate((moment_x, moment_y, moment_z)):
        mean_product = sum_of_lanes(second_moment) / sum_of_lanes(total_length)
        write(covariance, axis, 0, mean_product - mean * xyz(mean)[axis])
    return total_spin[0], covariance


@inline
def _in_frame(frame: np.ndarray, time: Lanes, position: Vectors) -> Vectors:
    """Return the spatial part of (time, position) in a frame that moves with the velocity `frame`."""
    x, y, z = xyz(position)
    x, y, z = _seen_from(frame, time, x, y, z)
    return vectors(x, y, z)
