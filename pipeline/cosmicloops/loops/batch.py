"""Many smooth loops in one array, which is how the compiled searches take them."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cosmicloops.loops.fourier import (
    FourierLoop,
    is_odd,
)


class LoopBatch(NamedTuple):
    """Many loops, in the form that the kernels take.

    series[loop, half, term, cos or sin, axis] is a Fourier vector of harmonic 1 + step·term, so odd
    loops (step 2) carry no zeros. drift[loop] is Z.
    """

    series: np.ndarray
    drift: np.ndarray
    step: int


@lru_cache(maxsize=4)  # Every daughter of a cascade asks.
def as_batch(loop: FourierLoop) -> LoopBatch:
    return stack([loop])


def stack(loops: Sequence[FourierLoop]) -> LoopBatch:
    """Loops whose halves have the same lengths, and which are all odd or all not."""
    first = loops[0]
    step = 2 if is_odd(loops[0]) else 1
    series = np.zeros((len(loops), 2, max(len(first.a), len(first.b)), 2, 3))
    for halves, loop in zip(series, loops, strict=True):
        halves[0, : len(first.a)] = loop.a
        halves[1, : len(first.b)] = loop.b
    return LoopBatch(
        np.ascontiguousarray(series[:, :, ::step]), np.array([each.drift for each in loops]), step
    )
