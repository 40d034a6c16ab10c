"""One half of a daughter loop, as arcs of the first loop's half laid end to end."""

import math
from collections.abc import Iterable
from itertools import chain, cycle
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.loops.fourier import fourier_sum


class Arc(NamedTuple):
    """A stretch of one half of the first loop. `start` is a value of that loop's u or v."""

    start: float
    length: float


Arcs = tuple[Arc, ...]

# The first loop has no kink, not even where u comes round to 0.
UNBROKEN: Arcs = (Arc(0.0, math.inf),)


def as_table(arcs: Arcs) -> np.ndarray:
    """Return an array with a row (start, length) for each arc.

    `np.array(arcs)` would give the same, but numpy reads named tuples far more slowly.
    """
    return np.fromiter(chain.from_iterable(arcs), float, 2 * len(arcs)).reshape(-1, 2)


def cut(arcs: Arcs, period: float, spans: Iterable[tuple[float, float]]) -> Arcs:
    """Return the arcs that make up these (start, length) spans of a half, in order."""
    pieces = []
    for start, length in spans:
        skip = start % period
        for arc in cycle(arcs):
            if skip < arc.length:
                pieces.append(Arc((arc.start + skip) % math.tau, min(arc.length - skip, length)))
                length -= pieces[-1].length
            skip = max(0.0, skip - arc.length)
            if length <= 0:
                break
    return tuple(pieces)


def displacement(half: np.ndarray, drift: np.ndarray, arcs: Arcs, s: np.ndarray | float) -> np.ndarray:
    """Return a(s) − a(0) for any distance s along the arcs, even beyond one period."""
    starts, lengths = np.array(arcs).T
    at_starts, at_ends = fourier_sum(half, [starts, starts + lengths], derivative=-1)
    reached = np.cumsum(np.vstack([np.zeros(3), at_ends - at_starts]), axis=0)
    begins = np.cumsum([0.0, *lengths])
    periods, rest = np.divmod(s, begins[-1])
    k = np.searchsorted(begins[1:-1], rest, side="right")  # the arc that holds each s
    within = fourier_sum(half, starts[k] + rest - begins[k], derivative=-1) - at_starts[k]
    return np.multiply.outer(periods, reached[-1]) + reached[k] + within + np.multiply.outer(s, drift)


def beginnings(arcs: Arcs) -> np.ndarray:
    """Return the distance along the half at which each arc begins, and then the half's whole length."""
    return np.cumsum([0.0, *(arc.length for arc in arcs)])


def in_first_loop(arcs: Arcs, s: ArrayLike) -> np.ndarray:
    """Convert any distance s along the arcs to the first loop's u or v."""
    begins = beginnings(arcs)
    rest = np.mod(s, min(begins[-1], math.tau))
    k = np.searchsorted(begins[1:-1], rest, side="right")
    starts = np.array(arcs)[:, 0]
    return starts[k] + rest - begins[k]


def along_arcs(arcs: Arcs, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Convert each u of the first loop to a distance s along the arcs, and return s with its margin.

    The margin is how far u lies inside an arc. If u is outside all the arcs, the margin is minus the distance
    to the nearest one.
    """
    starts, lengths = np.array(arcs).T
    from_middles = (u[:, None] - starts - lengths / 2 + math.pi) % math.tau - math.pi
    margins = lengths / 2 - np.abs(from_middles)
    s = beginnings(arcs)[:-1] + lengths / 2 + from_middles
    rows = np.arange(len(u))
    best_arc = margins.argmax(axis=1)
    return s[rows, best_arc], margins[rows, best_arc]
