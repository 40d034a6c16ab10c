"""One half of a daughter loop, as arcs of the first loop's half laid end to end."""

import math
from collections.abc import Iterable
from itertools import chain, cycle
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.loops.fourier import fourier_sum


class Arc(NamedTuple):
    start: float  # in the first loop's u or v
    length: float


Arcs = tuple[Arc, ...]

# The first loop has no kink, not even where u comes round to 0.
UNBROKEN: Arcs = (Arc(0.0, math.inf),)


def as_table(arcs: Arcs) -> np.ndarray:
    """Return a row for each arc. numpy is far slower to read named tuples by itself."""
    return np.fromiter(chain.from_iterable(arcs), float, 2 * len(arcs)).reshape(-1, 2)


def cut(arcs: Arcs, period: float, spans: Iterable[tuple[float, float]]) -> Arcs:
    """The arcs that make up these (start, length) spans of a half, in order."""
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
    """a(s) − a(0) along the arcs, for any s."""
    starts, lengths = np.array(arcs).T
    at_starts, at_ends = fourier_sum(half, [starts, starts + lengths], derivative=-1)
    reached = np.cumsum(np.vstack([np.zeros(3), at_ends - at_starts]), axis=0)
    begins = np.cumsum([0.0, *lengths])
    periods, rest = np.divmod(s, begins[-1])
    k = np.searchsorted(begins[1:-1], rest, side="right")
    within = fourier_sum(half, starts[k] + rest - begins[k], derivative=-1) - at_starts[k]
    return np.multiply.outer(periods, reached[-1]) + reached[k] + within + np.multiply.outer(s, drift)


def beginnings(arcs: Arcs) -> np.ndarray:
    """Where along the half each arc begins, and where the last one ends."""
    return np.cumsum([0.0, *(arc.length for arc in arcs)])


def in_first_loop(arcs: Arcs, s: ArrayLike) -> np.ndarray:
    """The first loop's u or v, for any s along the arcs."""
    begins = beginnings(arcs)
    rest = np.mod(s, min(begins[-1], math.tau))
    k = np.searchsorted(begins[1:-1], rest, side="right")
    return np.array(arcs)[k, 0] + rest - begins[k]


def along_arcs(arcs: Arcs, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each u of the first loop: its s along the arcs, and how far inside one it is, or outside them
    all.
    """
    starts, lengths = np.array(arcs).T
    from_middles = (u[:, None] - starts - lengths / 2 + math.pi) % math.tau - math.pi
    room = lengths / 2 - np.abs(from_middles)
    best = np.arange(len(u)), room.argmax(axis=1)
    return (beginnings(arcs)[:-1] + lengths / 2 + from_middles)[best], room[best]
