"""The curves a and b of a smooth loop's daughter, described as sequences of arcs.

A loop is the mean of two curves a(u) and b(v), which are called its *halves*. The *first loop* is the
original loop of a cascade, before any split. Each half of a daughter consists of arcs that were cut from the
corresponding half of the first loop, and laid end to end.

Two coordinates are used here. A *phase* is a value of the first loop's u or v, and has the period 2π. The
distance s is measured along the daughter's half, from the beginning of its first arc.
"""

import math
from collections.abc import Iterable
from itertools import chain, cycle
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.loops.fourier import fourier_sum


class Arc(NamedTuple):
    """An interval of the first loop's curve a or b, which begins at the phase `start`."""

    start: float
    length: float


Arcs = tuple[Arc, ...]

# The arcs of a half that has never been cut. The end of an arc is a kink, but the first loop has no kink,
# even where u wraps from 2π to 0. Its single arc therefore has an infinite length, so that it never ends.
UNBROKEN: Arcs = (Arc(0.0, math.inf),)


def as_table(arcs: Arcs) -> np.ndarray:
    """Return an array with a row (start, length) for each arc.

    `np.array(arcs)` would give the same, but numpy reads named tuples far more slowly.
    """
    return np.fromiter(chain.from_iterable(arcs), float, 2 * len(arcs)).reshape(-1, 2)


def cut(arcs: Arcs, period: float, spans: Iterable[tuple[float, float]]) -> Arcs:
    """Cut spans out of a half, and return the arcs that they consist of, in order.

    The half is made of `arcs`, and has the length `period`. Each span is a pair (start, length) in the
    distance s, and may wrap round the end of the half.
    """
    new_arcs = []
    for start, length in spans:
        skip = start % period  # the distance that remains before the span begins
        length_left = length
        for arc in cycle(arcs):
            if skip < arc.length:
                phase = (arc.start + skip) % math.tau
                length_taken = min(arc.length - skip, length_left)
                new_arcs.append(Arc(phase, length_taken))
                length_left -= length_taken
            skip = max(0.0, skip - arc.length)
            if length_left <= 0:
                break
    return tuple(new_arcs)


def displacement(half: np.ndarray, drift: np.ndarray, arcs: Arcs, s: np.ndarray | float) -> np.ndarray:
    """Return a(s) − a(0) for the curve a that is made of these arcs. The distance s may exceed one period.

    `half` holds the Fourier vectors of the first loop's tangent a′, with the shape (harmonics, 2, 3), and
    `drift` is the constant term of that tangent. The same function serves for the curve b.
    """
    phases, lengths = np.array(arcs).T
    # Integrate the series without the drift, which is added at the end. `at_boundaries[k]` is the integral
    # from s = 0 to the beginning of arc k, and its last row is the integral over a whole period.
    at_starts, at_ends = fourier_sum(half, [phases, phases + lengths], derivative=-1)
    at_boundaries = np.cumsum(np.vstack([np.zeros(3), at_ends - at_starts]), axis=0)
    boundaries = np.cumsum([0.0, *lengths])
    periods, remainder = np.divmod(s, boundaries[-1])
    k = np.searchsorted(boundaries[1:-1], remainder, side="right")  # the arc that holds each s
    within_arc = fourier_sum(half, phases[k] + remainder - boundaries[k], derivative=-1) - at_starts[k]
    return (
        np.multiply.outer(periods, at_boundaries[-1])
        + at_boundaries[k]
        + within_arc
        + np.multiply.outer(s, drift)
    )


def arc_boundaries(arcs: Arcs) -> np.ndarray:
    """Return the distance s at which each arc begins, followed by the total length of the arcs."""
    return np.cumsum([0.0, *(arc.length for arc in arcs)])


def to_first_loop(arcs: Arcs, s: ArrayLike) -> np.ndarray:
    """Convert distances s along the arcs to phases of the first loop. The distances may exceed one period."""
    boundaries = arc_boundaries(arcs)
    period = min(boundaries[-1], math.tau)  # The arc of `UNBROKEN` is infinite, but its period is 2π.
    remainder = np.mod(s, period)
    k = np.searchsorted(boundaries[1:-1], remainder, side="right")  # the arc that holds each s
    phases = np.array(arcs)[:, 0]
    return phases[k] + remainder - boundaries[k]


def from_first_loop(arcs: Arcs, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Convert phases u of the first loop to distances s along the arcs, and return s and a margin for each.

    The margin is the distance from u to the nearer end of the arc that contains it. If no arc contains u, the
    margin is negative, and its magnitude is the distance to the nearest arc.
    """
    phases, lengths = np.array(arcs).T
    # This is the offset of each u (rows) from the middle of each arc (columns), wrapped into [−π, π).
    from_middles = (u[:, None] - phases - lengths / 2 + math.pi) % math.tau - math.pi
    margins = lengths / 2 - np.abs(from_middles)
    s = arc_boundaries(arcs)[:-1] + lengths / 2 + from_middles
    rows = np.arange(len(u))
    best_arc = margins.argmax(axis=1)
    return s[rows, best_arc], margins[rows, best_arc]
