"""Measuring the time and the disk space that one loop of a sweep takes, by timing samples on this machine.

A measure that applies only to stable loops can cost a thousand times more than a verdict, but apply to only
one loop in a thousand. A plain sample would contain too few stable loops, so they are counted and timed
separately. *Lives* are also counted and timed separately. A life is the simulated evaporation of one loop.

A batch is *partly done* if the store has some of its values, but lacks those for a cutoff or a measure.
"""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from importlib import import_module
from itertools import count as counting
from typing import Any, NamedTuple

import numpy as np

from cosmicloops.loops.interface import AnyLoop
from cosmicloops.measures.lives import LifeCache
from cosmicloops.measures.measure import QuantityMeasure
from cosmicloops.measures.registry import is_for_stable_loops
from cosmicloops.measures.sampling.drawing import draw_one, stable_among
from cosmicloops.measures.variables import LOOP, SLOT, Arrays
from cosmicloops.statistics.estimates import ratio_sums, ratio_with_error
from cosmicloops.store.format import encode
from cosmicloops.study.config import Config
from cosmicloops.study.dataset_layout import DatasetLayout, along_batch
from cosmicloops.support.errors import InputError
from cosmicloops.sweep.batch import BatchValues, compute_batches

# To count the lives that a sweep needs, take at least `_MIN_SAMPLES` samples of loops. Then continue until
# `_ENOUGH_LIVES` lives have been counted or the time limit has passed. Only `_LIVES_TIMED` lives are timed.
_MIN_SAMPLES = 5
_ENOUGH_LIVES = 1000
_MAX_SECONDS_FOR_LIVES = 3.0
_LIVES_TIMED = 3
_SCALING_ERROR = 0.1  # the relative error in extrapolating a life's time from a run with fewer segments

_TIMING_SECONDS = 0.03  # Each timing covers enough loops to take at least this long.
_LONGEST_PAUSE = 0.5  # The process may pause for this many seconds, as when it collects garbage.
# Timings are repeated until their mean has the error `_RELATIVE_ERROR`, or until `_MAX_SECONDS` have passed.
# A few timings would usually miss the rare, expensive loops. So a small error is not trusted until a harmonic
# has been timed `_TOTAL_TIMINGS` / (number of harmonics) times, and at least `_MIN_TIMINGS` times.
_MIN_TIMINGS = 5
_TOTAL_TIMINGS = 30
_RELATIVE_ERROR = 0.1
_MAX_SECONDS = 3.0
# The search for stable loops ends when it has found this many, or has taken this long.
_ENOUGH_STABLE = 100
_SEARCH_SECONDS = 1.5

_BYTES_PER_VALUE = 8


def measures_needing_lives(config: Config) -> list[QuantityMeasure]:
    """Return the measures that need the evaporation of loops to be simulated."""
    return [
        each for each in config.measures if isinstance(each, QuantityMeasure) and each.quantity.needs_life
    ]


def count_lives(config: Config, harmonic: int) -> tuple[float, float, list[AnyLoop]]:
    """Estimate the mean number of lives that must be simulated for each loop that is drawn.

    Return the mean, its standard error, and the loops in the sample whose lives would be needed.
    """
    # The measure `daughters` is kept too, because with it each final daughter needs a life.
    needed = {"daughters", *(each.quantity.name for each in measures_needing_lives(config))}
    names = tuple(name for name in config.measure if name in needed)
    family_functions = tuple(each for each in config.functions if each.role == "family")
    reduced_config = config.model_copy(update={"measure": names, "functions": family_functions})
    # The cache is empty, so every life that a measure asks for is listed in `cache.missing`.
    cache = LifeCache()
    counts: list[tuple[int, int]] = []  # (lives, loops) of each sample
    deadline = time.monotonic() + _MAX_SECONDS_FOR_LIVES
    while len(counts) < _MIN_SAMPLES or (time.monotonic() < deadline and len(cache.missing) < _ENOUGH_LIVES):
        # Each sample takes the first few loops of a new batch. Later samples are larger, up to a whole batch.
        batch = len(counts)
        before = len(cache.missing)
        loops = min(config.batch_size, max(1 + batch**2, config.sampler.loops_drawn_together(config)))
        compute_batches(reduced_config, harmonic, batch, batch + 1, most_loops=loops, lives=cache)
        counts.append((len(cache.missing) - before, loops))
    life_counts, loop_counts = np.transpose(counts)
    mean, error = ratio_with_error(ratio_sums(life_counts, loop_counts))
    return float(mean), float(error), [loop for _, loop in cache.missing.values()]


def time_lives(loops: list[AnyLoop], segments: int) -> tuple[float, float] | None:
    """Time a few of these loops, and return the mean seconds for one life and the error of that mean.

    `segments` is the number of segments with which each loop is evolved. Return None if none of the loops
    that were tried can be evolved.
    """
    from cosmicloops.physics.evaporation.cost import expected_seconds

    seconds = []
    shuffled = np.random.default_rng(seed=0).permutation(len(loops))
    for index in shuffled[:_LIVES_TIMED]:
        with suppress(InputError):  # This is raised at once for a loop that cannot be evolved.
            seconds.append(expected_seconds(loops[index], segments))
    if not seconds:
        return None
    mean = float(np.mean(seconds))
    sampling_error = np.std(seconds) / math.sqrt(max(1, len(seconds) - 1))
    return mean, math.hypot(sampling_error, _SCALING_ERROR * mean)


class Cost(NamedTuple):
    """The time and the disk space that one loop takes. `error` is the standard error of `seconds`."""

    seconds: float = 0.0
    error: float = 0.0
    size: float = 0.0  # in stored bytes

    def plus(self, other: "Cost") -> "Cost":
        return Cost(self.seconds + other.seconds, math.hypot(self.error, other.error), self.size + other.size)


class PartlyDone(NamedTuple):
    """Some partly done batches. `known` has the stored values of the batches from `start` on."""

    start: int
    known: Arrays


def loop_costs(config: Config, harmonics: dict[int, PartlyDone | None]) -> list[tuple[Cost, Cost]]:
    """Return, for each harmonic, the cost of a new loop and the cost of finishing a partly done loop.

    `harmonics` maps each harmonic, in ascending order, to its partly done batches, or to None if it has none.
    """
    all_loops_config, stable_config = _split_off_stable_measures(config)
    life_measures = measures_needing_lives(config)
    min_timings = max(_MIN_TIMINGS, _TOTAL_TIMINGS // max(1, len(harmonics)))
    # These two costs carry over from the previous harmonic if a harmonic has no stable loop or life to time.
    per_stable_loop = Cost()
    per_life = Cost()
    costs = []
    for harmonic, partly_done in harmonics.items():
        stable_extra = Cost()  # the cost of measuring the stable loops, averaged over all loops
        if stable_config:
            stable, drawn = _find_stable(config, harmonic)
            p_stable = len(stable) / drawn
            if stable:
                per_stable_loop = _stable_cost(stable_config, harmonic, stable, p_stable, min_timings)
            # This is the binomial error. Counting at least one stable loop keeps it above 0 if none is found.
            p_stable_error = math.sqrt(max(1, len(stable)) * (1 - p_stable)) / drawn
            error = math.hypot(p_stable * per_stable_loop.error, p_stable_error * per_stable_loop.seconds)
            stable_extra = Cost(p_stable * per_stable_loop.seconds, error, p_stable * per_stable_loop.size)
        new = _cost_in_batches(all_loops_config, harmonic, partly_done=None, min_timings=min_timings)
        new = new.plus(stable_extra)
        finishing = new
        if partly_done:
            lacks_stable_measures = stable_config and not _has_all_measures(partly_done, stable_config)
            finishing = _cost_in_batches(all_loops_config, harmonic, partly_done, min_timings)
            finishing = finishing.plus(stable_extra if lacks_stable_measures else Cost())
        if life_measures:
            lives_cost, per_life = _cost_of_lives(config, harmonic, fallback=per_life)
            new = new.plus(lives_cost)
            has_lives = partly_done and all(
                partly_done.known[each.checksum.name].all() for each in life_measures
            )
            finishing = finishing.plus(Cost() if has_lives else lives_cost)
        costs.append((new, finishing))
    return costs


def _batch_layout(config: Config) -> DatasetLayout:
    """Return a layout that describes the variables of one batch. The size of the sweep does not matter."""
    return DatasetLayout(config, harmonics=[], batches=0)


def _has_all_measures(partly_done: PartlyDone, config: Config) -> bool:
    """Say whether all of these batches already have values for every measure of `config`."""
    layout = _batch_layout(config)
    return bool(layout.held(partly_done.known).all())


def _split_off_stable_measures(config: Config) -> tuple[Config, Config | None]:
    """Split a config into one with the measures of all loops, and one with the measures of stable loops only.

    The second config is None if no measure is restricted to stable loops.
    """
    # With the measure `daughters`, the built-in measures are also taken on each final daughter. Unstable
    # loops have daughters, so every loop then has a cost.
    stable_built_in = set() if config.lists_daughters else set(filter(is_for_stable_loops, config.measure))
    family_functions = tuple(each for each in config.functions if each.role == "family")
    # A dormant function has results in the store, but is no longer run.
    stable_functions = tuple(
        each for each in config.functions if each.role == "measure_stable" and not each.is_dormant
    )
    other_measures = tuple(sorted({*config.measure} - stable_built_in))
    other_functions = tuple(each for each in config.functions if each not in stable_functions)
    all_loops_config = config.model_copy(update={"measure": other_measures, "functions": other_functions})
    if not stable_built_in and not stable_functions:
        return all_loops_config, None
    stable_config = config.model_copy(
        update={"measure": tuple(sorted(stable_built_in)), "functions": family_functions + stable_functions}
    )
    return all_loops_config, stable_config


def _cost_of_lives(config: Config, harmonic: int, fallback: Cost) -> tuple[Cost, Cost]:
    """Return the cost of lives per loop that the sweep draws, and the cost of a single life.

    If no life can be timed, `fallback` is used as the cost of a single life.
    """
    lives_per_loop, count_error, loops = count_lives(config, harmonic)
    timed = time_lives(loops, config.life_segments)
    per_life = Cost(*timed) if timed else fallback
    layout = _batch_layout(config)
    variables = [variable for measure in measures_needing_lives(config) for variable in measure.per_batch]
    # With the measure `daughters`, most of the lives are those of daughters, whose dimension is `SLOT`.
    member_dim = SLOT if config.lists_daughters else LOOP
    values_per_life = sum(layout.values_in(variable) for variable in variables if member_dim in variable.dims)
    batch_sums = [each for each in variables if LOOP not in each.dims and SLOT not in each.dims]
    values_per_batch = sum(map(layout.values_in, batch_sums))
    # A batch's sums take up space only if the batch has at least one life.
    filled_batches_per_loop = min(lives_per_loop, 1 / config.batch_size)
    values_per_loop = values_per_life * lives_per_loop + values_per_batch * filled_batches_per_loop
    seconds_error = math.hypot(count_error * per_life.seconds, lives_per_loop * per_life.error)
    per_loop = Cost(lives_per_loop * per_life.seconds, seconds_error, _BYTES_PER_VALUE * values_per_loop)
    return per_loop, per_life


def _cost_in_batches(config: Config, harmonic: int, partly_done: PartlyDone | None, min_timings: int) -> Cost:
    """Time some batches as a worker would compute them, and return the cost of one loop.

    If `partly_done` is given, time the finishing of those batches. Otherwise time new batches. `min_timings`
    is as for `_mean_cost`.
    """
    batch_size = config.batch_size
    variables = _batch_layout(config).per_batch
    # Only stored batches can be finished, and axis 1 of the verdicts counts them. New batches never run out.
    available_batches = partly_done.known["verdict"].shape[1] if partly_done else math.inf

    def timing(first: int, loops: int) -> tuple[float, float]:
        """Compute this many loops, and return the seconds and the bytes per loop.

        The loops begin at batch `first`, which is counted from `partly_done.start` if there is one.
        """
        stop = first + math.ceil(loops / batch_size)
        offset = 0
        known = None
        if partly_done:
            offset = partly_done.start
            span = slice(first, stop)
            known = {each.name: partly_done.known[each.name][along_batch(each, span)] for each in variables}
        work = partial(
            compute_batches, config, harmonic, offset + first, offset + stop, known, most_loops=loops
        )
        seconds, arrays = _timed(work)
        stored_bytes = sum(len(encode(values)) for values in arrays.values())
        return seconds / loops, stored_bytes / loops

    def seconds_for(loops: int) -> float:
        seconds_each, _ = timing(first=0, loops=loops)
        return seconds_each * loops

    def is_short(loops: int) -> bool:
        """Say whether this many loops finish too quickly to be timed accurately."""
        seconds = seconds_for(loops)
        if _TIMING_SECONDS <= seconds < _LONGEST_PAUSE:
            # Time the loops again, in case a pause inflated the first timing. An inflated timing would leave
            # each sample with so few loops that the overhead of the call would dominate.
            seconds = seconds_for(loops)
        return seconds < _TIMING_SECONDS

    # Start with the fewest loops that can be drawn, and triple them until they take long enough to time.
    loops = config.sampler.loops_drawn_together(config)
    is_slow = seconds_for(loops) > _MAX_SECONDS  # This first call also loads modules and kernels.
    while not is_slow and is_short(loops) and loops < available_batches * batch_size:
        loops = int(min(3 * loops, available_batches * batch_size))
    step = math.ceil(loops / batch_size)  # the number of batches in one timing
    first_batches = range(0, int(available_batches) - step + 1, step) if partly_done else counting(0, step)
    return _mean_cost((timing(first, loops) for first in first_batches), min_timings)


def _find_stable(config: Config, harmonic: int) -> tuple[list[int], int]:
    """Search for stable loops, and return their numbers and how many loops were drawn to find them."""
    stable: list[int] = []
    drawn = 0
    spent = 0.0
    # In guided sampling, the loops of one batch are correlated, so several batches must be drawn.
    min_drawn = _MIN_TIMINGS * config.sampler.loops_drawn_together(config)
    while (len(stable) < _ENOUGH_STABLE or drawn < min_drawn) and spent < _SEARCH_SECONDS:
        round_size = min(drawn + 1, 200)  # This doubles in each round, up to the limit.
        numbers = np.arange(drawn, drawn + round_size)
        largest_cutoff = config.cutoffs[-1]  # A loop that is stable at any cutoff is stable at this one.
        seconds, found = _timed(partial(stable_among, config.origin, harmonic, numbers, largest_cutoff))
        stable += found
        drawn += len(numbers)
        spent += seconds
    return stable, drawn


def _stable_cost(
    config: Config, harmonic: int, numbers: list[int], p_stable: float, min_timings: int
) -> Cost:
    """Time the measures on the stable loops with these numbers, and return the cost of one stable loop.

    `p_stable` is the fraction of all loops that are stable.
    """
    layout = _batch_layout(config)
    # The size is estimated from the 64-bit floats alone. Guided sampling stores `weight` for all loops, so
    # that variable is not an extra cost of a stable loop.
    variables = [each for each in layout.per_batch if each.dtype == "f8" and each.name != "weight"]
    # The space for a sum over a batch is shared among the stable loops of that batch.
    stable_per_batch = max(1, p_stable * config.batch_size)

    def timings() -> Iterator[tuple[float, float]]:
        for number in numbers:
            loop = draw_one(config.origin, harmonic, number)
            batch = number // config.batch_size
            batch_values = BatchValues(config, start=batch, stop=batch + 1, known={})
            seconds, _ = _timed(partial(batch_values.measure, loop))
            arrays = batch_values.results()
            value_counts = []
            for each in variables:
                # Zeros and NaNs are not counted, as they take almost no space once compressed.
                count = np.count_nonzero(np.nan_to_num(arrays[each.name]))
                loops_sharing = 1 if LOOP in each.dims else stable_per_batch
                value_counts.append(count / loops_sharing)
            yield seconds, _BYTES_PER_VALUE * float(sum(value_counts))

    next(timings())  # The first timing includes loading modules and kernels, so it is discarded.
    return _mean_cost(timings(), min_timings)


def _mean_cost(timings: Iterable[tuple[float, float]], min_timings: int) -> Cost:
    """Return the mean of some timings, each of which is a pair of seconds and bytes.

    Timings are drawn from the iterable until there are at least `min_timings` and the standard error of their
    mean is small, or until the time limit has passed.
    """
    taken = []
    deadline = time.monotonic() + _MAX_SECONDS
    cost = Cost()
    for timing in timings:
        taken.append(timing)
        seconds, sizes = np.transpose(taken)
        # A single timing has no scatter to give an error, so its error is taken to be half of its value.
        error = seconds.std(ddof=1) / math.sqrt(len(taken)) if len(taken) > 1 else seconds[0] / 2
        cost = Cost(float(seconds.mean()), float(error), float(sizes.mean()))
        if len(taken) >= min_timings and error <= _RELATIVE_ERROR * cost.seconds:
            break
        if time.monotonic() > deadline and len(taken) > 1:
            break
    return cost


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """Call `work`, and return the seconds that it took and its result.

    The time that numba takes to compile or load a kernel is left out, as a sweep spends it only once.
    """
    # Do not write `import numba` here. Our cache of compiled kernels would then assume that the package
    # `sweep` has kernels, and would be discarded after every edit to that package.
    install_timer = import_module("numba.core.event").install_timer
    compiling: list[float] = []
    began = time.perf_counter()
    with install_timer("numba:compiler_lock", compiling.append):
        result = work()
    seconds = time.perf_counter() - began - sum(compiling)
    return seconds, result
