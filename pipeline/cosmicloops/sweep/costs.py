"""What a sweep's loops, lives and remaining batches will cost, from samples on this machine.

A measure of the stable loops can cost a thousand times more than a verdict, on one loop in a thousand.
A plain sample would hold too few of those, so they are counted and timed apart.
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
from cosmicloops.measures.lives import LifeBook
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
from cosmicloops.sweep.remaining_work import RemainingWork
from cosmicloops.usercode.calling import apart

# These settings are for counting and timing lives.
_FEWEST_SAMPLES = 5
_ENOUGH_LIVES = 1000
_MOST_SECONDS_FOR_LIVES = 3.0
_LIVES_TIMED = 3
_SCALING_ERROR = 0.1  # the relative error of a time that is scaled up from a coarse life

_TIMING_SECONDS = 0.03  # One timing is at least this long.
_LONGEST_PAUSE = 0.5  # The process may pause for this many seconds, as when it collects garbage.
# Timing ends when it has enough timings and a small enough error, or when it has taken long. A few timings
# would mostly miss the rare loops that cost most, so a sweep with few harmonics has more for each.
_FEWEST_TIMINGS = 5
_TIMINGS_IN_ALL = 30
_RELATIVE_ERROR = 0.1
_MOST_SECONDS = 3.0
# The search for stable loops ends when it has found this many, or has taken this long.
_ENOUGH_STABLE = 100
_SEARCH_SECONDS = 1.5

_BYTES_PER_VALUE = 8

# Only this many harmonics are timed, or fewer at each point of a scan. The others are interpolated.
_SAMPLED_HARMONICS = 6
_SAMPLED_IN_A_SCAN = 3
_SAMPLED_POINTS = 8

# These are the indices of rows in the result of `_batch_costs`.
_SECONDS = 0
_ERROR = 1
_FINISHING = 3
_FINISHING_ERROR = 4


def measures_of_lives(config: Config) -> list[QuantityMeasure]:
    """Return the measures that need the lives of loops to be followed."""
    return [
        each for each in config.measures if isinstance(each, QuantityMeasure) and each.quantity.needs_life
    ]


def count_lives(config: Config, harmonic: int) -> tuple[float, float, list[AnyLoop]]:
    """Estimate how many lives must be followed for each loop that is drawn.

    Return that mean, its error, and the loops in the sample whose lives are wanted.
    """
    needed = {"daughters", *(each.quantity.name for each in measures_of_lives(config))}
    names = tuple(name for name in config.measure if name in needed)
    family = tuple(each for each in config.functions if each.role == "family")
    plain = config.model_copy(update={"measure": names, "functions": family})
    book = LifeBook()
    counts: list[tuple[int, int]] = []  # (lives, loops) of each sample
    deadline = time.monotonic() + _MOST_SECONDS_FOR_LIVES
    while len(counts) < _FEWEST_SAMPLES or (
        time.monotonic() < deadline and len(book.missing) < _ENOUGH_LIVES
    ):
        # Each sample is the first loops of a batch, and the samples grow for as long as there is time.
        batch = len(counts)
        before = len(book.missing)
        loops = min(config.batch_size, max(1 + batch**2, config.sampler.loops_drawn_together(config)))
        compute_batches(plain, harmonic, batch, batch + 1, most_loops=loops, lives=book)
        counts.append((len(book.missing) - before, loops))
    mean, error = ratio_with_error(ratio_sums(*np.transpose(counts)))
    return float(mean), float(error), [loop for _, loop in book.missing.values()]


def time_lives(loops: list[AnyLoop], segments: int) -> tuple[float, float] | None:
    """Return the mean seconds for one life, and its error, from a few of these loops.

    Return None if none of the loops that are tried can be evolved.
    """
    from cosmicloops.physics.evaporation.cost import expected_seconds

    seconds = []
    for index in np.random.default_rng(0).permutation(len(loops))[:_LIVES_TIMED]:
        with suppress(InputError):  # A loop that cannot be evolved is refused at once.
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


class Begun(NamedTuple):
    """Batches that lack a cutoff or a measure, from batch `start` on."""

    start: int
    known: Arrays


def loop_costs(config: Config, harmonics: dict[int, Begun | None]) -> list[tuple[Cost, Cost]]:
    """Return, for each harmonic, the cost of a new loop and the cost of finishing one that is begun.

    `harmonics` must be in ascending order, and gives any begun batches of each.
    """
    of_all, of_stable = _split(config)
    of_lives = measures_of_lives(config)
    fewest = max(_FEWEST_TIMINGS, _TIMINGS_IN_ALL // max(1, len(harmonics)))
    # If a harmonic has no stable loop or no life to time, the cost at the last harmonic is the best guess.
    each_stable = Cost()
    each_life = Cost()
    costs = []
    for harmonic, begun in harmonics.items():
        extra = Cost()  # the cost of the stable loops' measures, spread over all the loops
        if of_stable:
            stable, drawn = _find_stable(config, harmonic)
            share = len(stable) / drawn
            if stable:
                each_stable = _stable_cost(of_stable, harmonic, stable, share, fewest)
            share_error = math.sqrt(max(1, len(stable)) * (1 - share)) / drawn
            error = math.hypot(share * each_stable.error, share_error * each_stable.seconds)
            extra = Cost(share * each_stable.seconds, error, share * each_stable.size)
        new = _cost_in_batches(of_all, harmonic, None, fewest).plus(extra)
        finishing = new
        if begun:
            lacks_stable = of_stable and not DatasetLayout(of_stable, [], 0).held(begun.known).all()
            finishing = _cost_in_batches(of_all, harmonic, begun, fewest)
            finishing = finishing.plus(extra if lacks_stable else Cost())
        if of_lives:
            lives, each_life = _cost_of_lives(config, harmonic, each_life)
            new = new.plus(lives)
            has_lives = begun and all(begun.known[each.checksum.name].all() for each in of_lives)
            finishing = finishing.plus(Cost() if has_lives else lives)
        costs.append((new, finishing))
    return costs


def _split(config: Config) -> tuple[Config, Config | None]:
    """Return the config without the measures that only stable loops have, and the config with only those.

    The second is None if there are no such measures.
    """
    # If daughters are listed, a built-in measure is taken on them too, and so costs something for every loop.
    built_in = set() if config.lists_daughters else set(filter(is_for_stable_loops, config.measure))
    family = tuple(each for each in config.functions if each.role == "family")
    users = tuple(each for each in config.functions if each.role == "measure_stable" and not each.is_dormant)
    other_measures = tuple(sorted({*config.measure} - built_in))
    other_functions = tuple(each for each in config.functions if each not in users)
    of_all = config.model_copy(update={"measure": other_measures, "functions": other_functions})
    if not built_in and not users:
        return of_all, None
    of_stable = config.model_copy(update={"measure": tuple(sorted(built_in)), "functions": family + users})
    return of_all, of_stable


def _cost_of_lives(config: Config, harmonic: int, last: Cost) -> tuple[Cost, Cost]:
    """Return the cost of lives for each loop of the sweep, and the cost of one life.

    If no life can be timed, `last` is taken as the cost of one.
    """
    lives, error, loops = count_lives(config, harmonic)
    timed = time_lives(loops, config.life_segments)
    each_life = Cost(*timed) if timed else last
    layout = DatasetLayout(config, [], 0)
    variables = [variable for measure in measures_of_lives(config) for variable in measure.per_batch]
    members = SLOT if config.lists_daughters else LOOP  # Most lives are those of daughters, if there are any.
    of_a_life = sum(layout.values_in(variable) for variable in variables if members in variable.dims)
    of_a_batch = sum(
        layout.values_in(variable) for variable in variables if not {LOOP, SLOT} & {*variable.dims}
    )
    values = of_a_life * lives + of_a_batch * min(lives, 1 / config.batch_size)
    seconds_error = math.hypot(error * each_life.seconds, lives * each_life.error)
    each_loop = Cost(lives * each_life.seconds, seconds_error, _BYTES_PER_VALUE * values)
    return each_loop, each_life


def _cost_in_batches(config: Config, harmonic: int, begun: Begun | None, fewest: int) -> Cost:
    """Time some batches as a worker would compute them, and return the cost of one loop.

    With `begun`, those batches are finished, and no new ones are drawn. `fewest` is as for `_mean`.
    """
    size = config.batch_size
    variables = DatasetLayout(config, [], 0).per_batch
    held = begun.known["verdict"].shape[1] if begun else math.inf

    def timing(first: int, loops: int) -> tuple[float, float]:
        """Compute so many loops from batch `first` on, and return the seconds and the bytes for each."""
        stop = first + math.ceil(loops / size)
        start = 0
        known = None
        if begun:
            start = begun.start
            span = slice(first, stop)
            known = {each.name: begun.known[each.name][along_batch(each, span)] for each in variables}
        seconds, arrays = _timed(
            partial(compute_batches, config, harmonic, start + first, start + stop, known, most_loops=loops)
        )
        stored_bytes = sum(len(encode(values)) for values in arrays.values())
        return seconds / loops, stored_bytes / loops

    def seconds_for(loops: int) -> float:
        seconds_each, _ = timing(0, loops)
        return seconds_each * loops

    def is_short(loops: int) -> bool:
        """Say whether this many loops take too little time to be timed well."""
        seconds = seconds_for(loops)
        if _TIMING_SECONDS <= seconds < _LONGEST_PAUSE:
            # A pause may have lengthened that timing. If we trusted it, each sample would have so few loops
            # that the overhead of the call would dominate.
            seconds = seconds_for(loops)
        return seconds < _TIMING_SECONDS

    loops = config.sampler.loops_drawn_together(config)
    is_slow = seconds_for(loops) > _MOST_SECONDS  # This first call also loads what the work needs.
    while not is_slow and is_short(loops) and loops < held * size:
        loops = int(min(3 * loops, held * size))
    step = math.ceil(loops / size)
    firsts = range(0, int(held) - step + 1, step) if begun else counting(0, step)
    return _mean((timing(first, loops) for first in firsts), fewest)


def _find_stable(config: Config, harmonic: int) -> tuple[list[int], int]:
    """Search for stable loops, and return their numbers and how many loops were drawn to find them."""
    stable: list[int] = []
    drawn = 0
    spent = 0.0
    # Guided sampling has another guide for each batch, so it must draw several batches.
    least = _FEWEST_TIMINGS * config.sampler.loops_drawn_together(config)
    while (len(stable) < _ENOUGH_STABLE or drawn < least) and spent < _SEARCH_SECONDS:
        numbers = np.arange(drawn, drawn + min(drawn + 1, 200))
        seconds, found = _timed(partial(stable_among, config.origin, harmonic, numbers, config.cutoffs[-1]))
        stable += found
        drawn += len(numbers)
        spent += seconds
    return stable, drawn


def _stable_cost(config: Config, harmonic: int, numbers: list[int], share: float, fewest: int) -> Cost:
    """Time the measures on the stable loops with these numbers, and return the cost of one such loop.

    `share` is the share of all loops that are stable.
    """
    variables = [
        each
        for each in DatasetLayout(config, [], 0).per_batch
        if each.dtype == "f8" and each.name != "weight"
    ]
    sharing = max(1, share * config.batch_size)  # the number of stable loops that share one batch's sums

    def timings() -> Iterator[tuple[float, float]]:
        for number in numbers:
            loop = draw_one(config.origin, harmonic, number)
            batch = number // config.batch_size
            batch_values = BatchValues(config, batch, batch + 1, {})
            seconds, _ = _timed(partial(batch_values.measure, loop))
            arrays = batch_values.results()
            values = []
            for each in variables:
                count = np.count_nonzero(np.nan_to_num(arrays[each.name]))
                loops_sharing = 1 if LOOP in each.dims else sharing
                values.append(count / loops_sharing)
            yield seconds, _BYTES_PER_VALUE * float(sum(values))

    next(timings())  # The first timing loads what the work needs, so it is not counted.
    return _mean(timings(), fewest)


def _mean(timings: Iterable[tuple[float, float]], fewest: int) -> Cost:
    """Return the mean of some timings, each of which is a pair of seconds and bytes.

    Timings are taken until there are `fewest` and their error is small, or until the time is up.
    """
    taken = []
    deadline = time.monotonic() + _MOST_SECONDS
    cost = Cost()
    for timing in timings:
        taken.append(timing)
        seconds, sizes = np.transpose(taken)
        error = seconds.std(ddof=1) / math.sqrt(len(taken)) if len(taken) > 1 else seconds[0] / 2
        cost = Cost(float(seconds.mean()), float(error), float(sizes.mean()))
        if len(taken) >= fewest and error <= _RELATIVE_ERROR * cost.seconds:
            break
        if time.monotonic() > deadline and len(taken) > 1:
            break
    return cost


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """Call `work`, and return the seconds that it took and its result.

    The time that numba takes to compile or load a kernel is left out, as a sweep spends it only once.
    """
    # An import statement would make this package count as kernel source, and recompile after each edit.
    install_timer = import_module("numba.core.event").install_timer
    compiling: list[float] = []
    began = time.perf_counter()
    with install_timer("numba:compiler_lock", compiling.append):
        result = work()
    seconds = time.perf_counter() - began - sum(compiling)
    return seconds, result


def costs_of_rows(states: list[RemainingWork]) -> np.ndarray:
    """Return the five rows of `_batch_costs`, with a column for each harmonic of each point in turn.

    The points that have work are cut into runs, and one point drawn from each run stands for that whole run.
    The scatter between the runs is then added to the errors.
    """
    busy = [index for index, state in enumerate(states) if state.has_work]
    if not busy:
        busy = [0]
    runs = np.array_split(busy, min(len(busy), _SAMPLED_POINTS))
    # A regular choice could fall on the same value of the last parameter every time.
    chosen = [states[np.random.default_rng(run[0]).choice(run)] for run in runs]
    harmonics = sorted({harmonic for state in states for harmonic in state.harmonics})
    most_sampled = _SAMPLED_HARMONICS if len(busy) == 1 else _SAMPLED_IN_A_SCAN
    samples = np.array([_batch_costs(each, harmonics, most_sampled) for each in chosen])
    if len(busy) > len(runs):
        spread = samples[:, [_SECONDS, _FINISHING]].std(axis=0, ddof=1)
        scatter = spread * np.sqrt(1 / len(runs) - 1 / len(busy))
        samples[:, [_ERROR, _FINISHING_ERROR]] = np.hypot(samples[:, [_ERROR, _FINISHING_ERROR]], scatter)
    run_of_point = np.searchsorted([run[-1] for run in runs[:-1]], range(len(states)))
    by_point = []
    for run, state in zip(run_of_point, states, strict=True):
        columns = np.searchsorted(harmonics, state.harmonics)
        by_point.append(samples[run][:, columns])
    return np.hstack(by_point)


def _batch_costs(state: RemainingWork, harmonics: list[int], most_sampled: int) -> list[np.ndarray]:
    """Return five rows of costs for one batch, with a column for each harmonic.

    The rows are the seconds for a new batch, their error, its stored bytes, the seconds to finish a batch
    that is begun, and their error. Up to `most_sampled` harmonics are timed, and the rest are interpolated.
    """
    config = state.wanted.config
    own = state.harmonics
    sampled = sorted({own[round(place)] for place in np.linspace(0, len(own) - 1, most_sampled)})
    costs = apart(loop_costs, config, {harmonic: _begun(state, harmonic) for harmonic in sampled})
    columns = np.transpose([[*new, finishing.seconds, finishing.error] for new, finishing in costs])
    # The share of stable loops falls about exponentially, so we interpolate the logarithms.
    logarithms = np.log(np.maximum(columns * config.batch_size, 1e-12))
    return [np.exp(np.interp(harmonics, sampled, column)) for column in logarithms]


def _begun(state: RemainingWork, harmonic: int) -> Begun | None:
    """Return what the store holds in the last block that has begun batches, or None if there are none."""
    if not state.reader:
        return None
    end = state.ledger[harmonic].begun
    if not end:
        return None
    last = end - 1
    block = state.reader.read_block(harmonic, last - last % state.reader.schema.block_size)
    known = state.wanted.schema.adopt(block.arrays, state.reader.schema, end - block.start)
    return Begun(block.start, known)
