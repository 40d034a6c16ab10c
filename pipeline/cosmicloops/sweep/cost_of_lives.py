"""How many lives a sweep will have to follow, and how long each will take."""

import math
import time
from contextlib import suppress

import numpy as np

from cosmicloops.loops.interface import AnyLoop
from cosmicloops.measures.lives import LifeBook
from cosmicloops.measures.measure import QuantityMeasure
from cosmicloops.statistics.estimates import ratio_sums, ratio_with_error
from cosmicloops.study.config import Config
from cosmicloops.support.errors import InputError
from cosmicloops.sweep.batch import compute_batches

_FEWEST_SAMPLES, _ENOUGH_LIVES, _MOST_SECONDS = 5, 1000, 3.0
_LIVES_TIMED = 3
_SCALING_ERROR = 0.1  # of a time that is scaled up from a coarse life


def measures_of_lives(config: Config) -> list[QuantityMeasure]:
    return [
        each for each in config.measures if isinstance(each, QuantityMeasure) and each.quantity.needs_life
    ]


def count_lives(config: Config, harmonic: int) -> tuple[float, float, list[AnyLoop]]:
    """The mean number for each loop that is drawn, its error, and some loops whose lives are wanted."""
    needed = {"daughters", *(each.quantity.name for each in measures_of_lives(config))}
    names = tuple(name for name in config.measure if name in needed)
    family = tuple(each for each in config.functions if each.role == "family")
    plain, book = config.model_copy(update={"measure": names, "functions": family}), LifeBook()
    counts, deadline = list[tuple[int, int]](), time.monotonic() + _MOST_SECONDS
    while len(counts) < _FEWEST_SAMPLES or (
        time.monotonic() < deadline and len(book.missing) < _ENOUGH_LIVES
    ):
        # Each sample is the first loops of a batch, and they grow for as long as there is time.
        batch, before = len(counts), len(book.missing)
        loops = min(config.batch_size, max(1 + batch**2, config.sampler.loops_drawn_together(config)))
        compute_batches(plain, harmonic, batch, batch + 1, most_loops=loops, lives=book)
        counts.append((len(book.missing) - before, loops))
    mean, error = ratio_with_error(ratio_sums(*np.transpose(counts)))
    return float(mean), float(error), [loop for _, loop in book.missing.values()]


def time_lives(loops: list[AnyLoop], segments: int) -> tuple[float, float] | None:
    """The mean seconds for one, and their error."""
    from cosmicloops.physics.evaporation.cost import expected_seconds

    seconds = []
    for index in np.random.default_rng(0).permutation(len(loops))[:_LIVES_TIMED]:
        with suppress(InputError):  # A loop that cannot be evolved is refused at once.
            seconds.append(expected_seconds(loops[index], segments))
    if not seconds:
        return None
    mean = float(np.mean(seconds))
    return mean, math.hypot(np.std(seconds) / math.sqrt(max(1, len(seconds) - 1)), _SCALING_ERROR * mean)
