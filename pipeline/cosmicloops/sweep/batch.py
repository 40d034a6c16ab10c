"""Drawing and measuring the loops of whole batches, skipping any values that the store already holds."""

import time

import numpy as np

from cosmicloops.measures.lives import LifeBook
from cosmicloops.measures.sampling.drawing import draw
from cosmicloops.measures.variables import Arrays
from cosmicloops.runner.worker import NoteProgress, ignore_progress
from cosmicloops.study.config import Config
from cosmicloops.sweep.batch_values import BatchValues

# Loops are taken in slices that grow to about this time, so that Python's share is negligible and a
# worker that is closing is not kept waiting. The second limit keeps a slice in the processor's cache.
_SLICE_SECONDS = 0.05
_SLICE_HARMONICS = 40_000


def compute_batches(
    config: Config,
    harmonic: int,
    start: int,
    stop: int,
    known: Arrays | None = None,
    note_progress: NoteProgress = ignore_progress,
    *,
    most_loops: int | None = None,
    lives: LifeBook | None = None,
) -> Arrays:
    """The per-batch variables of each measure that has gaps in the `known` ones, with those filled.

    `most_loops` stops early, for a sample of the cost. Lives that the book `lives` lacks are left blank.
    """
    values = BatchValues(config, start, stop, known or {}, lives)
    numbers = start * config.batch_size + np.flatnonzero(values.deduce()[:most_loops])
    origin = config.origin
    family = origin.family
    if config.code or family.draws_polygons:  # One of these loops may be slow by itself.
        count = 1
    else:
        count = 128 if config.method == "exact" and not config.measure else 8
    most = max(1, _SLICE_HARMONICS // family.terms(harmonic))
    total = len(numbers)
    while len(numbers):
        note_progress(1 - len(numbers) / total)
        began = time.perf_counter()
        for loops in draw(origin, harmonic, numbers[:count]):
            values.measure(loops)
        numbers = numbers[count:]
        count = min(most, 8 * count, max(1, int(count * _SLICE_SECONDS / (time.perf_counter() - began))))
    return values.results()
