"""Functions that draw a sweep's loops by number, using the sweep's own sampling method.

A loop's *number* is its position among the sweep's loops with the same highest harmonic. An `Origin` holds
the other settings that determine the loop, such as the seed and the family.
"""

from collections.abc import Iterator

import numpy as np

from cosmicloops.config.settings import Origin
from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.drawn import Drawn
from cosmicloops.measures.sampling.base import Sampling
from cosmicloops.measures.sampling.direct import Direct
from cosmicloops.measures.sampling.guided import Guided

SAMPLINGS: dict[str, Sampling] = {each.name: each for each in (Direct(), Guided())}


def draw(origin: Origin, harmonic: int, numbers: np.ndarray) -> Iterator[Drawn]:
    """Yield the loops with these numbers, in one or more groups. `numbers` must be in ascending order."""
    return SAMPLINGS[origin.sampling].draw(origin, harmonic, numbers)


def draw_one(origin: Origin, harmonic: int, number: int) -> Drawn:
    return next(draw(origin, harmonic, np.array([number])))


def stable_among(origin: Origin, harmonic: int, numbers: np.ndarray, cutoff: float) -> list[int]:
    """Draw the loops with these numbers, and return the numbers of the loops that are proved stable."""
    from cosmicloops.physics.crossings import batch_verdicts

    stable = []
    for loops in draw(origin, harmonic, numbers):
        (verdicts,) = batch_verdicts(loops.batch, cutoffs=(cutoff,), method="exact", grid_points=0)
        stable += loops.numbers[verdicts == Verdict.STABLE.value].tolist()
    return stable
