"""`LoopBatch`, which holds many smooth loops in one array for the compiled searches."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cosmicloops.loops.fourier import FourierLoop, is_odd


class LoopBatch(NamedTuple):
    """The Fourier coefficients of many smooth loops, in the form that the compiled kernels take.

    `series` has the shape (loops, 2, terms, 2, 3). Its axes are the loop, the tangent (a′ or b′), the term of
    the series, cosine or sine, and the component x, y or z. Term k is the harmonic 1 + `step`·k. Loops that
    have only odd harmonics use a `step` of 2, so that their even harmonics are not stored. Other loops use 1.

    `drift` has the shape (loops, 3), and holds the mean of each loop's a′.
    """

    series: np.ndarray
    drift: np.ndarray
    step: int


@lru_cache(maxsize=4)
def as_batch(loop: FourierLoop) -> LoopBatch:
    """Return a batch that holds just this loop.

    The result is cached, because every daughter in a cascade needs the batch of the same original loop.
    """
    return stack([loop])


def stack(loops: Sequence[FourierLoop]) -> LoopBatch:
    """Combine loops into one batch.

    The loops must all have the same number of harmonics in a, and likewise in b. Either all of them must have
    only odd harmonics (see `is_odd`), or none of them.
    """
    first = loops[0]
    step = 2 if is_odd(first) else 1
    series = np.zeros((len(loops), 2, max(len(first.a), len(first.b)), 2, 3))
    for halves, loop in zip(series, loops, strict=True):
        halves[0, : len(first.a)] = loop.a
        halves[1, : len(first.b)] = loop.b
    drifts = np.array([loop.drift for loop in loops])
    stored_terms = np.ascontiguousarray(series[:, :, ::step])
    return LoopBatch(series=stored_terms, drift=drifts, step=step)
