"""Many smooth loops in one array, which is how the compiled searches take them."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cosmicloops.loops.fourier import FourierLoop, is_odd


class LoopBatch(NamedTuple):
    """Many loops, in the form that the kernels take.

    `series[loop, half, term, cos or sin, axis]` is a Fourier vector of the harmonic 1 + step·term. Odd loops
    have a `step` of 2, so their empty even harmonics are not stored. `drift[loop]` is Z, the mean of a′.
    """

    series: np.ndarray
    drift: np.ndarray
    step: int


@lru_cache(maxsize=4)
def as_batch(loop: FourierLoop) -> LoopBatch:
    """Return a batch of one loop. It is cached, as every daughter of a cascade asks for the same one."""
    return stack([loop])


def stack(loops: Sequence[FourierLoop]) -> LoopBatch:
    """Put loops into one batch.

    They must all have the same numbers of harmonics in a and in b. Either all of them are odd, or none is.
    """
    first = loops[0]
    step = 2 if is_odd(loops[0]) else 1
    series = np.zeros((len(loops), 2, max(len(first.a), len(first.b)), 2, 3))
    for halves, loop in zip(series, loops, strict=True):
        halves[0, : len(first.a)] = loop.a
        halves[1, : len(first.b)] = loop.b
    drifts = np.array([each.drift for each in loops])
    return LoopBatch(np.ascontiguousarray(series[:, :, ::step]), drifts, step)
