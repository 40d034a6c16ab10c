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

_FEWEST_SAMPLES = 5
_ENOUGH_LIVES = 1000
_MOST_SECONDS_FOR_LIVES = 3.0
_LIVES_TIMED = 3
_SCALING_ERROR = 0.1  # of a time that is scaled up from a coarse life

_TIMING_SECONDS = 0.03  # one timing is at least this long
_LONGEST_PAUSE = 0.5  # seconds, as for a collection of garbage
# Timing ends when it has enough timings and a small enough error, or when it has taken long. A few timings
# would mostly miss the rare loops that cost most, so a sweep with few harmonics has more for each.
_FEWEST_TIMINGS = 5
_TIMINGS_IN_ALL = 30
_RELATIVE_ERROR = 0.1
_MOST_SECONDS = 3.0
_ENOUGH_STABLE = 100
_SEARCH_SECONDS = 1.5
_BYTES_PER_VALUE = 8

_SAMPLED_HARMONICS = 6
_SAMPLED_IN_A_SCAN = 3
_SAMPLED_POINTS = 8
_SECONDS, _ERROR, _FINISHING, _FINISHING_ERROR = 0, 1, 3, 4  # rows of `_batch_costs`


def measures_of_lives(config: Config) -> list[QuantityMeasure]:
    return [
        each for each in config.measures if isinstance(each, QuantityMeasure) and each.quantity.needs_life
    ]


def count_lives(config: Config, harmonic: int) -> tuple[float, float, list[AnyLoop]]:
    """The mean number for each loop that is drawn, its error, and some loops whose lives are wanted."""
    needed = {"daughters", *(each.quantity.name for each in measures_of_lives(config))}
    names = tuple(name for name in config.measure if name in needed)
    family = tuple(each for each in config.functions if each.role == "family")
    plain = config.model_copy(update={"measure": names, "functions": family})
    book = LifeBook()
    counts = list[tuple[int, int]]()
    deadline = time.monotonic() + _MOST_SECONDS_FOR_LIVES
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


class Cost(NamedTuple):
    """For one loop. `error` is the standard error of `seconds`."""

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
    """For each harmonic, in ascending order: the cost of a new loop, and of finishing one that is begun."""
    (of_all, of_stable), costs, each_stable = _split(config), [], Cost()
    each_life = Cost()
    fewest = max(_FEWEST_TIMINGS, _TIMINGS_IN_ALL // max(1, len(harmonics)))
    for harmonic, begun in harmonics.items():
        extra = Cost()
        if of_stable:
            stable, drawn = _search(config, harmonic)
            if stable:  # otherwise those of the last harmonic are the best guess
                each_stable = _stable_cost(of_stable, harmonic, stable, len(stable) / drawn, fewest)
            seconds, error, size = (len(stable) / drawn * each for each in each_stable)
            counting_error = math.sqrt(max(1, len(stable)) * (1 - len(stable) / drawn)) / drawn
            extra = Cost(seconds, math.hypot(error, counting_error * each_stable.seconds), size)
        new = finishing = _plain_cost(of_all, harmonic, None, fewest).plus(extra)
        if begun:
            lacks = of_stable and not DatasetLayout(of_stable, [], 0).held(begun.known).all()
            finishing = _plain_cost(of_all, harmonic, begun, fewest).plus(extra if lacks else Cost())
        if of_lives := measures_of_lives(config):
            lives, each_life = _cost_of_lives(config, harmonic, each_life)
            new = new.plus(lives)
            has_lives = begun and all(begun.known[each.checksum.name].all() for each in of_lives)
            finishing = finishing.plus(Cost() if has_lives else lives)
        costs.append((new, finishing))
    return costs


def _split(config: Config) -> tuple[Config, Config | None]:
    """The config without the measures that only stable loops have, and with only those."""
    # With a list of daughters, such a quantity is taken on those too, and so costs something for every loop.
    ours = set() if config.lists_daughters else set(filter(is_for_stable_loops, config.measure))
    family = tuple(each for each in config.functions if each.role == "family")
    users = tuple(each for each in config.functions if each.role == "measure_stable" and not each.is_dormant)
    others = tuple(each for each in config.functions if each not in users)
    of_all = config.model_copy(
        update={"measure": tuple(sorted({*config.measure} - ours)), "functions": others}
    )
    of_stable = config.model_copy(update={"measure": tuple(sorted(ours)), "functions": family + users})
    return of_all, of_stable if ours or users else None


def _cost_of_lives(config: Config, harmonic: int, last: Cost) -> tuple[Cost, Cost]:
    """For one loop of the sweep, and for one life. If no life is found, the `last` one is the best guess."""
    lives, error, loops = count_lives(config, harmonic)
    each = Cost(*timed) if (timed := time_lives(loops, config.life_segments)) else last
    layout = DatasetLayout(config, [], 0)
    variables = [variable for measure in measures_of_lives(config) for variable in measure.per_batch]
    members = SLOT if config.lists_daughters else LOOP  # Most lives are those of daughters, if there are any.
    of_a_life = sum(layout.values_in(variable) for variable in variables if members in variable.dims)
    of_a_batch = sum(
        layout.values_in(variable) for variable in variables if not {LOOP, SLOT} & {*variable.dims}
    )
    values = of_a_life * lives + of_a_batch * min(lives, 1 / config.batch_size)
    return Cost(
        lives * each.seconds, math.hypot(error * each.seconds, lives * each.error), _BYTES_PER_VALUE * values
    ), each


def _plain_cost(config: Config, harmonic: int, begun: Begun | None, fewest: int) -> Cost:
    size = config.batch_size
    variables = DatasetLayout(config, [], 0).per_batch
    held = begun.known["verdict"].shape[1] if begun else math.inf

    def timing(first: int, loops: int) -> tuple[float, float]:
        stop = first + math.ceil(loops / size)
        start = begun.start if begun else 0
        known = begun and {
            each.name: begun.known[each.name][along_batch(each, slice(first, stop))] for each in variables
        }
        seconds, arrays = _timed(
            partial(compute_batches, config, harmonic, start + first, start + stop, known, most_loops=loops)
        )
        return seconds / loops, sum(len(encode(values)) for values in arrays.values()) / loops

    def is_short(loops: int) -> bool:
        """A pause may lengthen one timing, and leave so few loops that the cost of a call rules."""
        seconds = timing(0, loops)[0] * loops
        if _TIMING_SECONDS <= seconds < _LONGEST_PAUSE:
            seconds = timing(0, loops)[0] * loops
        return seconds < _TIMING_SECONDS

    loops = config.sampler.loops_drawn_together(config)
    is_slow = timing(0, loops)[0] * loops > _MOST_SECONDS  # this also loads what the work needs
    while not is_slow and is_short(loops) and loops < held * size:
        loops = int(min(3 * loops, held * size))
    step = math.ceil(loops / size)
    firsts = range(0, int(held) - step + 1, step) if begun else counting(0, step)
    return _mean((timing(first, loops) for first in firsts), fewest)


def _search(config: Config, harmonic: int) -> tuple[list[int], int]:
    """The numbers of some stable loops, and how many loops were drawn to find them."""
    stable = list[int]()
    drawn = 0
    spent = 0.0
    least = _FEWEST_TIMINGS * config.sampler.loops_drawn_together(config)  # Guides differ between batches.
    while (len(stable) < _ENOUGH_STABLE or drawn < least) and spent < _SEARCH_SECONDS:
        numbers = np.arange(drawn, drawn + min(drawn + 1, 200))
        seconds, found = _timed(partial(stable_among, config.origin, harmonic, numbers, config.cutoffs[-1]))
        stable = stable + found
        drawn = drawn + len(numbers)
        spent = spent + seconds
    return stable, drawn


def _stable_cost(config: Config, harmonic: int, numbers: list[int], share: float, fewest: int) -> Cost:
    variables = [
        each
        for each in DatasetLayout(config, [], 0).per_batch
        if each.dtype == "f8" and each.name != "weight"
    ]
    sharing = max(1, share * config.batch_size)  # stable loops that add to one batch's sums

    def timings() -> Iterator[tuple[float, float]]:
        for number in numbers:
            loop = draw_one(config.origin, harmonic, number)
            batch = number // config.batch_size
            batch_values = BatchValues(config, batch, batch + 1, {})
            seconds, _ = _timed(partial(batch_values.measure, loop))
            arrays = batch_values.results()
            values = sum(
                np.count_nonzero(np.nan_to_num(arrays[each.name])) / (1 if LOOP in each.dims else sharing)
                for each in variables
            )
            yield seconds, _BYTES_PER_VALUE * float(values)

    next(timings())  # which loads what the work needs
    return _mean(timings(), fewest)


def _mean(timings: Iterable[tuple[float, float]], fewest: int) -> Cost:
    """Return the mean of some pairs of seconds and bytes, and take only as many as are needed."""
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
    """Without the time that numba takes to compile a kernel or to load it, which a sweep spends only once."""
    # An import statement would make this package count as kernel source, and recompile after each edit.
    install_timer = import_module("numba.core.event").install_timer
    compiling: list[float] = []
    began = time.perf_counter()
    with install_timer("numba:compiler_lock", compiling.append):
        result = work()
    return time.perf_counter() - began - sum(compiling), result


def costs_of_rows(states: list[RemainingWork]) -> np.ndarray:
    """The rows of `_batch_costs`, with a column for each harmonic of each point in turn.

    The points that have work are cut into runs, and one that is drawn from each run stands for all of it. The
    scatter between the runs is then added to the errors.
    """
    busy = [index for index, state in enumerate(states) if state.has_work] or [0]
    runs = np.array_split(busy, min(len(busy), _SAMPLED_POINTS))
    # A regular choice could fall on the same value of the last parameter every time.
    chosen = [states[np.random.default_rng(run[0]).choice(run)] for run in runs]
    harmonics = sorted({harmonic for state in states for harmonic in state.harmonics})
    samples = np.array(
        [
            _batch_costs(each, harmonics, _SAMPLED_HARMONICS if len(busy) == 1 else _SAMPLED_IN_A_SCAN)
            for each in chosen
        ]
    )
    if len(busy) > len(runs):
        scatter = samples[:, [_SECONDS, _FINISHING]].std(axis=0, ddof=1) * np.sqrt(
            1 / len(runs) - 1 / len(busy)
        )
        samples[:, [_ERROR, _FINISHING_ERROR]] = np.hypot(samples[:, [_ERROR, _FINISHING_ERROR]], scatter)
    run_of = np.searchsorted([run[-1] for run in runs[:-1]], range(len(states)))
    return np.hstack(
        [
            samples[run][:, np.searchsorted(harmonics, state.harmonics)]
            for run, state in zip(run_of, states, strict=True)
        ]
    )


def _batch_costs(state: RemainingWork, harmonics: list[int], most_sampled: int) -> list[np.ndarray]:
    """For a batch of each harmonic: seconds, their error and stored bytes; then the seconds to finish one
    that is begun, and their error.
    """
    config = state.wanted.config
    own = state.harmonics
    sampled = sorted({own[round(place)] for place in np.linspace(0, len(own) - 1, most_sampled)})
    costs = apart(loop_costs, config, {harmonic: _begun(state, harmonic) for harmonic in sampled})
    columns = np.transpose([[*new, finishing.seconds, finishing.error] for new, finishing in costs])
    # The share of stable loops falls about exponentially, so logarithms are what lie on a line.
    logarithms = np.log(np.maximum(columns * config.batch_size, 1e-12))
    return [np.exp(np.interp(harmonics, sampled, column)) for column in logarithms]


def _begun(state: RemainingWork, harmonic: int) -> Begun | None:
    """The last block that has such batches."""
    if not state.reader or not (end := state.ledger[harmonic].begun):
        return None
    block = state.reader.read_block(harmonic, end - 1 - (end - 1) % state.reader.schema.block_size)
    return Begun(block.start, state.wanted.schema.adopt(block.arrays, state.reader.schema, end - block.start))
