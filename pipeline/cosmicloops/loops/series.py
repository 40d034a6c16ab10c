"""Kernels for the Fourier series of a half: its values at a phase, and its change along arcs.

Here c stands for either half, a or b. Its *periodic part* is what remains without the drift.
"""

import numpy as np

from cosmicloops.compiled.jit import entry, inline
from cosmicloops.compiled.lane_maths import add_angles, cos_sin, read, write
from cosmicloops.compiled.lanes import Lanes, Vectors, spread, vectors


@inline
def series_at(series: np.ndarray, step: int, cos: Lanes, sin: Lanes) -> tuple[Vectors, Vectors, Vectors]:
    """Return the periodic parts of c, c′ and c″ at the phase with this cosine and sine.

    `series` has the Fourier vectors of c′, for the harmonics 1 + step·term.
    """
    value = slope = bend = vectors(0.0, 0.0, 0.0)
    cos_step, sin_step = add_angles(cos, sin, cos, sin) if step == 2 else (cos, sin)
    for term in range(len(series)):
        with_cos = read(series[term], 0, 0)
        with_sin = read(series[term], 1, 0)
        n = 1.0 + step * term
        turned = with_sin * cos - with_cos * sin
        value = value - turned * (1 / n)
        slope += with_cos * cos + with_sin * sin
        bend += turned * n
        cos, sin = add_angles(cos, sin, cos_step, sin_step)
    return value, slope, bend


@inline
def at_phases(series: np.ndarray, step: int, phases: Lanes) -> tuple[Vectors, Vectors]:
    """Return the periodic parts of c and c′, with a phase in each lane."""
    cos, sin = cos_sin(phases)
    return series_at(series, step, cos, sin)[:2]


@inline
def chord(series: np.ndarray, step: int, arc: np.ndarray) -> Vectors:
    """Return the change in the periodic part of c along an arc, which is a row (phase, length)."""
    at_end, _ = at_phases(series, step, spread(arc[0] + arc[1]))
    at_start, _ = at_phases(series, step, spread(arc[0]))
    return at_end - at_start


@entry
def periodic_gain(halves: np.ndarray, step: int, arcs_a: np.ndarray, arcs_b: np.ndarray) -> np.ndarray:
    """Return the change in the periodic part of b along its arcs, minus the same change for a."""
    gain = vectors(0.0, 0.0, 0.0)
    for k in range(len(arcs_a)):
        gain -= chord(halves[0], step, arcs_a[k])
    for k in range(len(arcs_b)):
        gain += chord(halves[1], step, arcs_b[k])
    result = np.empty((1, 3))
    write(result, 0, 0, gain)
    return result[0]
