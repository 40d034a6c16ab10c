"""Drawing and measuring the loops of whole batches, skipping any values that the store already has."""

import time
from collections import defaultdict

import numpy as np

from cosmicloops.measures.base import Measure, Rows
from cosmicloops.measures.drawn import Drawn
from cosmicloops.measures.lives import LifeBook
from cosmicloops.measures.populations import listed_daughters
from cosmicloops.measures.sampling.drawing import draw
from cosmicloops.measures.subject import Subjects
from cosmicloops.measures.variables import LOOP, SLOT_AXIS, Arrays, Variable
from cosmicloops.runner.worker import NoteProgress, ignore_progress
from cosmicloops.study.config import Config
from cosmicloops.study.dataset_layout import DatasetLayout

# Loops are taken in slices that grow to about this time. Python's overhead is then negligible, and a worker
# that is closing is not kept waiting.
_SLICE_SECONDS = 0.05
# A slice has at most this many terms in all its loops together, so that it fits in the processor's cache.
_SLICE_HARMONICS = 40_000


class BatchValues:
    """The batches from `start` to `stop`, of which the store already holds the `known` values.

    Here every variable has an axis of cutoffs, and the loops of all the batches lie along one axis.
    """

    def __init__(
        self, config: Config, start: int, stop: int, known: Arrays, lives: LifeBook | None = None
    ) -> None:
        self._config = config
        self._layout = DatasetLayout(config, [], 0)
        self._count = stop - start
        self._first = start * config.batch_size
        self._known = known
        self._lives = lives
        self._listed = listed_daughters(known, config.cutoffs, np.arange(start, stop) * config.batch_size)
        self._gaps: dict[Measure, np.ndarray] = {}  # which batches each unfinished measure lacks
        self._by_loop: Arrays = {}
        self._sums: Arrays = {}
        self._rows: dict[Measure, list[Rows]] = defaultdict(list)
        for measure in self._layout.measures:
            if not measure.is_dormant:
                self._make_room(measure)

    def _make_room(self, measure: Measure) -> None:
        """Note a measure's gaps, and make its working arrays if it has gaps or other measures use it."""
        gaps = self._stored(measure.checksum) == 0
        if gaps.any():
            self._gaps[measure] = gaps
            gaps_by_loop = np.atleast_2d(gaps).repeat(self._config.batch_size, axis=1)
            self._by_loop[measure.checksum.name] = ~gaps_by_loop
        elif not measure.is_shared:
            return
        for each in measure.per_batch:
            if LOOP in each.dims:
                shape = [self._layout.sizes[dim] for dim in each.inner_dims]
                loops = self._count * self._config.batch_size
                self._by_loop[each.name] = self._stored(each).reshape(-1, loops, *shape).copy()
            elif not each.is_list:
                self._sums[each.name] = np.zeros_like(self._stored(each), order="C")

    def _stored(self, variable: Variable) -> np.ndarray:
        if variable.name in self._known:
            return self._known[variable.name]
        return self._layout.blank_batches(variable, self._count)

    def deduce(self) -> np.ndarray:
        """Fill in the values that follow from the known ones, and return which loops must still be drawn."""
        wanted = np.zeros(self._count * self._config.batch_size, bool)
        for measure in self._gaps:
            gaps = ~self._by_loop[measure.checksum.name]
            wanted |= measure.deduce(self._by_loop, gaps).any(axis=0)
        return wanted

    def measure(self, drawn: Drawn) -> None:
        """Compute every measure that has gaps for these loops, and keep the values."""
        loops = Subjects(drawn, self._config.settings, self._lives, self._listed)
        places = drawn.numbers - self._first
        known = {name: values[:, places] for name, values in self._by_loop.items()}
        for measure in self._gaps:
            found = measure.compute(loops, self._config, known)
            if measure.per_batch[0].is_list:
                self._rows[measure].append(found._replace(loop=places[found.loop]))
                continue
            for name, values in found.values.items():
                if name in self._sums:
                    batches = places[found.loop] // self._config.batch_size
                    _add_in_order(self._sums[name], found.row, batches, values)
                else:
                    known[name][found.row, found.loop] = values
                    self._by_loop[name][:, places] = known[name]

    def results(self) -> Arrays:
        """Return the variables that had gaps.

        The batches that were known keep their old values, because their checksums are already stored.
        """
        arrays = {}
        for measure, gaps in self._gaps.items():
            for each in measure.per_batch:
                if each.is_list:
                    values = self._list(measure, each)
                else:
                    filled = self._by_loop if LOOP in each.dims else self._sums
                    values = filled[each.name].reshape(self._layout.batches_shape(each, self._count))
                if each.name in self._known:
                    known = self._known[each.name]
                    if each.is_list:
                        known = each.with_slots(known, values.shape[SLOT_AXIS])
                    values[~gaps] = known[~gaps]
                arrays[each.name] = values
        return arrays

    def _list(self, measure: Measure, variable: Variable) -> np.ndarray:
        """Return a variable's list of daughters for each cutoff and batch, in the order of their loops."""
        parts = self._rows[measure]
        row = np.concatenate([each.row for each in parts])
        loop = np.concatenate([each.loop for each in parts])
        order = np.lexsort((loop, row))
        row = row[order]
        batch = loop[order] // self._config.batch_size
        which_list = row * self._count + batch
        # A daughter's slot is its distance from the first daughter of the same list.
        slot = np.arange(len(order)) - np.searchsorted(which_list, which_list)
        held = self._known[variable.name].shape[SLOT_AXIS] if variable.name in self._known else 0
        # Dropping every slot, and then adding enough, gives blank lists of the right shape.
        lists = variable.with_slots(self._stored(variable), 0)
        lists = variable.with_slots(lists, max(held, slot.max(initial=0) + 1))
        lists[row, batch, slot] = np.concatenate([each.values[variable.name] for each in parts])[order]
        return lists


def _add_in_order(sums: np.ndarray, rows: np.ndarray, batches: np.ndarray, values: np.ndarray) -> None:
    """Add the values of each loop or daughter to the sums of its cutoff's row and its batch.

    The arrays are flattened, because `np.add.at` is quick only along one axis.
    """
    size = sums[0, 0].size
    places = np.add.outer((rows * sums.shape[1] + batches) * size, np.arange(size))
    np.add.at(sums.reshape(-1), places.ravel(), values.astype(sums.dtype).ravel())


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
    """Fill the gaps in the `known` values of some batches, and return the measures' variables that had gaps.

    With `most_loops`, only that many loops are computed, as a sample of the cost. Values that need a life
    which the book `lives` lacks are left blank.
    """
    values = BatchValues(config, start, stop, known or {}, lives)
    numbers = start * config.batch_size + np.flatnonzero(values.deduce()[:most_loops])
    origin = config.origin
    family = origin.family
    # `count` is the size of the next slice, which starts smaller for slower loops.
    if config.code or family.draws_polygons:  # One of these loops may be slow by itself.
        count = 1
    elif config.method == "exact" and not config.measure:
        count = 128
    else:
        count = 8
    most = max(1, _SLICE_HARMONICS // family.terms(harmonic))
    total = len(numbers)
    while len(numbers):
        note_progress(1 - len(numbers) / total)
        began = time.perf_counter()
        for loops in draw(origin, harmonic, numbers[:count]):
            values.measure(loops)
        numbers = numbers[count:]
        seconds = time.perf_counter() - began
        fitting = max(1, int(count * _SLICE_SECONDS / seconds))
        count = min(most, 8 * count, fitting)
    return values.results()
