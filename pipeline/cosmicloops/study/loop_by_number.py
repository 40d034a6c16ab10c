"""Drawing one loop of a sweep by its number, and finding which of some numbers are stable loops."""

import numpy as np

from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.drawn import Drawn
from cosmicloops.study.config import Config


def draw_one(config: Config, harmonic: int, number: int) -> Drawn:
    return next(config.sampler.draw(config, harmonic, np.array([number])))


def stable_among(config: Config, harmonic: int, numbers: np.ndarray) -> list[int]:
    """The numbers of those that are proved stable at the largest cutoff."""
    from cosmicloops.physics.crossings import batch_verdicts

    stable = []
    for loops in config.sampler.draw(config, harmonic, numbers):
        verdicts = batch_verdicts(loops.batch, config.cutoffs[-1:], "exact", 0)[0]
        stable += loops.numbers[verdicts == Verdict.STABLE.value].tolist()
    return stable
