"""Compiled kernels that evaluate the Fourier series of a smooth loop, at given phases and along arcs.

Here c stands for either of the loop's two halves, the curves a and b, and a *phase* is a value of its
argument u or v. The *periodic part* of c is what remains when the term (mean of c′) × phase is left out.

A `Lanes` or `Vectors` value holds eight numbers or 3-vectors, one in each SIMD lane (see
`compiled/lanes.py`). The function `spread` copies one number into every lane, and `read(table, row, 0)` does
the same with the 3-vector `table[row]`.
"""

import numpy as np

from cosmicloops.compiled.jit import entry, inline
from cosmicloops.compiled.lane_maths import add_angles, cos_sin, read, write
from cosmicloops.compiled.lanes import Lanes, Vectors, spread, vectors


@inline
def series_at(series: np.ndarray, step: int, cos: Lanes, sin: Lanes) -> tuple[Vectors, Vectors, Vectors]:
    """Return the periodic parts of c, c′ and c″ at the phase with this cosine and sine.

    `series` holds the Fourier vectors of c′, with the shape (terms, 2, 3). Term k is the harmonic 1 + step·k.
    """
    value = first_derivative = second_derivative = vectors(0.0, 0.0, 0.0)
    # From one term to the next, the angle n × phase grows by step × phase, where `step` is 1 or 2.
    cos_step, sin_step = add_angles(cos, sin, cos, sin) if step == 2 else (cos, sin)
    for term in range(len(series)):
        with_cos = read(series[term], 0, 0)
        with_sin = read(series[term], 1, 0)
        n = 1.0 + step * term
        # This is the term a quarter of a cycle later. The term's integral and derivative are multiples of it.
        quarter_shifted = with_sin * cos - with_cos * sin
        value = value - quarter_shifted * (1 / n)
        first_derivative += with_cos * cos + with_sin * sin
        second_derivative += quarter_shifted * n
        cos, sin = add_angles(cos, sin, cos_step, sin_step)
    return value, first_derivative, second_derivative


@inline
def at_phases(series: np.ndarray, step: int, phases: Lanes) -> tuple[Vectors, Vectors]:
    """Return the periodic parts of c and c′, at the eight given phases."""
    cos, sin = cos_sin(phases)
    return series_at(series, step, cos, sin)[:2]


@inline
def chord(series: np.ndarray, step: int, arc: np.ndarray) -> Vectors:
    """Return the change in the periodic part of c along an arc, given as (starting phase, length)."""
    start = arc[0]
    length = arc[1]
    at_end, _ = at_phases(series, step, spread(start + length))
    at_start, _ = at_phases(series, step, spread(start))
    return at_end - at_start


@entry
def periodic_chord_difference(
    halves: np.ndarray, step: int, arcs_a: np.ndarray, arcs_b: np.ndarray
) -> np.ndarray:
    """Return the change in the periodic part of b along `arcs_b`, minus that of a along `arcs_a`.

    `halves` holds the series of a′ and of b′, and each array of arcs has a row (starting phase, length) for
    each arc.
    """
    difference = vectors(0.0, 0.0, 0.0)
    for k in range(len(arcs_a)):
        difference -= chord(halves[0], step, arcs_a[k])
    for k in range(len(arcs_b)):
        difference += chord(halves[1], step, arcs_b[k])
    result = np.empty((1, 3))  # `write` needs a table with rows.
    write(result, 0, 0, difference)
    return result[0]
