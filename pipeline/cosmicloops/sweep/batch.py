"""Drawing and measuring the loops of whole batches, skipping any values that the store already has.

A *gap* is a batch, at one cutoff, for which a measure has no stored values. A value is *blank* if it has the
placeholder, such as NaN, that stands for work that has not been done. Each measure has a *checksum* for each
batch, which is 0 where there is a gap.
"""

import time
from collections import defaultdict

import numpy as np

from cosmicloops.measures.base import Measure, Rows
from cosmicloops.measures.drawn import Drawn
from cosmicloops.measures.lives import LifeCache
from cosmicloops.measures.populations import listed_daughters
from cosmicloops.measures.sampling.drawing import draw
from cosmicloops.measures.subject import Subjects
from cosmicloops.measures.variables import LOOP, SLOT_AXIS, Arrays, Variable
from cosmicloops.runner.worker import NoteProgress, ignore_progress
from cosmicloops.study.config import Config
from cosmicloops.study.dataset_layout import DatasetLayout

# Loops are processed in slices, whose size grows until a slice takes about this long. That is long enough to
# make Python's overhead negligible, and short enough for a worker to shut down promptly.
_SLICE_SECONDS = 0.05
# The loops of a slice have at most this many harmonics or segments in total, to fit in the processor's cache.
_MAX_TERMS_PER_SLICE = 40_000
_MAX_SLICE_GROWTH = 8  # A slice has at most this many times as many loops as the one before.


class BatchValues:
    """The working arrays for the batches from `start` to `stop`, which are filled as loops are measured.

    `known` has the values that the store already holds. `lives` has the lives (the simulated evaporations of
    loops) that have been computed so far.
    """

    def __init__(
        self, config: Config, start: int, stop: int, known: Arrays, lives: LifeCache | None = None
    ) -> None:
        self._config = config
        self._layout = DatasetLayout(config, harmonics=[], batches=0)
        self._batch_count = stop - start
        self._first_loop_number = start * config.batch_size
        self._known = known
        self._lives = lives
        first_numbers = np.arange(start, stop) * config.batch_size
        self._known_daughters = listed_daughters(known, config.cutoffs, first_numbers)
        self._gaps: dict[Measure, np.ndarray] = {}  # a mask of the gaps of each measure that has any
        # The arrays in `_by_loop` have the shape (cutoffs, loops, ...), with the loops of all the batches
        # along one axis. A variable that does not depend on the cutoff has a single row. The entry for a
        # measure's checksum is a boolean array, which is true for the loops whose values are already stored.
        self._by_loop: Arrays = {}
        self._sums: Arrays = {}  # the variables that are summed over each batch
        # A loop may have any number of daughters, so the values for daughters are kept as they arrive.
        self._daughter_values: dict[Measure, list[Rows]] = defaultdict(list)
        for measure in self._layout.measures:
            if not measure.is_dormant:  # A dormant measure computes no new values.
                self._allocate(measure)

    def _allocate(self, measure: Measure) -> None:
        """Record a measure's gaps, and allocate its arrays if it has gaps or other measures need it."""
        gaps = self._stored(measure.checksum) == 0
        if gaps.any():
            self._gaps[measure] = gaps
            gaps_by_loop = np.atleast_2d(gaps).repeat(self._config.batch_size, axis=1)
            self._by_loop[measure.checksum.name] = ~gaps_by_loop
        elif not measure.is_shared:
            return
        for each in measure.per_batch:
            if LOOP in each.dims:
                value_shape = [self._layout.sizes[dim] for dim in each.inner_dims]
                loop_count = self._batch_count * self._config.batch_size
                self._by_loop[each.name] = self._stored(each).reshape(-1, loop_count, *value_shape).copy()
            elif not each.is_list:
                self._sums[each.name] = np.zeros_like(self._stored(each), order="C")

    def _stored(self, variable: Variable) -> np.ndarray:
        """Return a variable's stored values for these batches, or blanks if `known` lacks the variable."""
        if variable.name in self._known:
            return self._known[variable.name]
        return self._layout.blank_batches(variable, self._batch_count)

    def deduce(self) -> np.ndarray:
        """Fill in the values that the known values imply, and return a mask of the loops still to draw."""
        must_draw = np.zeros(self._batch_count * self._config.batch_size, bool)
        for measure in self._gaps:
            gaps = ~self._by_loop[measure.checksum.name]
            must_draw |= measure.deduce(self._by_loop, gaps).any(axis=0)
        return must_draw

    def measure(self, drawn: Drawn) -> None:
        """For the `drawn` loops, compute every measure that has gaps, and record the values."""
        loops = Subjects(drawn, self._config.settings, self._lives, self._known_daughters)
        indices = drawn.numbers - self._first_loop_number
        # These are copies, so each new value is written both here, for later measures, and to `_by_loop`.
        so_far = {name: values[:, indices] for name, values in self._by_loop.items()}
        for measure in self._gaps:
            computed = measure.compute(loops, self._config, so_far)
            if measure.per_batch[0].is_list:
                self._daughter_values[measure].append(computed._replace(loop=indices[computed.loop]))
                continue
            for name, values in computed.values.items():
                if name in self._sums:
                    batches = indices[computed.loop] // self._config.batch_size
                    _add_in_order(self._sums[name], computed.row, batches, values)
                else:
                    so_far[name][computed.row, computed.loop] = values
                    self._by_loop[name][:, indices] = so_far[name]

    def results(self) -> Arrays:
        """Return the arrays of the variables that had gaps, in the shapes that the store uses.

        Batches that were already known keep their old values, because their checksums are already stored.
        """
        arrays = {}
        for measure, gaps in self._gaps.items():
            for each in measure.per_batch:
                if each.is_list:
                    values = self._daughter_lists(measure, each)
                else:
                    filled = self._by_loop if LOOP in each.dims else self._sums
                    values = filled[each.name].reshape(self._layout.batches_shape(each, self._batch_count))
                if each.name in self._known:
                    known = self._known[each.name]
                    if each.is_list:
                        known = each.with_slots(known, values.shape[SLOT_AXIS])
                    values[~gaps] = known[~gaps]
                arrays[each.name] = values
        return arrays

    def _daughter_lists(self, measure: Measure, variable: Variable) -> np.ndarray:
        """Return a variable's values for the daughters, with the shape (cutoffs, batches, slots, ...).

        A slot is one position in a batch's list of daughters. Each list is in the order of the parent loops.
        """
        parts = self._daughter_values[measure]
        row = np.concatenate([each.row for each in parts])  # the index of each daughter's cutoff
        loop = np.concatenate([each.loop for each in parts])
        order = np.lexsort((loop, row))  # by cutoff, and then by parent loop
        row = row[order]
        batch = loop[order] // self._config.batch_size
        which_list = row * self._batch_count + batch
        # As `which_list` is sorted, searching it for its own values finds the first daughter of each list.
        first_in_list = np.searchsorted(which_list, which_list)
        slot = np.arange(len(order)) - first_in_list
        stored_slots = self._known[variable.name].shape[SLOT_AXIS] if variable.name in self._known else 0
        # Make blank lists of the right shape, by truncating the stored lists to length 0 and then padding
        # them.
        lists = variable.with_slots(self._stored(variable), slots=0)
        lists = variable.with_slots(lists, slots=max(stored_slots, slot.max(initial=0) + 1))
        lists[row, batch, slot] = np.concatenate([each.values[variable.name] for each in parts])[order]
        return lists


def _add_in_order(sums: np.ndarray, rows: np.ndarray, batches: np.ndarray, values: np.ndarray) -> None:
    """Add each `values[i]` to `sums[rows[i], batches[i]]` in turn. `rows` holds the indices of cutoffs.

    The arrays are flattened first, because `np.add.at` is fast only for one-dimensional arrays.
    """
    batch_count = sums.shape[1]
    value_size = sums[0, 0].size  # Each value may itself be an array.
    starts = (rows * batch_count + batches) * value_size
    flat_indices = np.add.outer(starts, np.arange(value_size))
    np.add.at(sums.reshape(-1), flat_indices.ravel(), values.astype(sums.dtype).ravel())


def compute_batches(
    config: Config,
    harmonic: int,
    start: int,
    stop: int,
    known: Arrays | None = None,
    note_progress: NoteProgress = ignore_progress,
    *,
    most_loops: int | None = None,
    lives: LifeCache | None = None,
) -> Arrays:
    """Compute what the batches from `start` to `stop` lack, and return the variables that had gaps.

    `known` has the values that the store already holds. `note_progress` is called before each slice of loops
    with the fraction of the work that is done. A caller that is only estimating the cost can pass
    `most_loops`, so that no more than that many loops are computed.

    `lives` has the lives (the simulated evaporations of loops) that have been computed so far. If a value
    needs a life that is not there, the value is left blank and the life is added to `lives.missing`.
    """
    values = BatchValues(config, start, stop, known or {}, lives)
    must_draw = values.deduce()[:most_loops]
    numbers = start * config.batch_size + np.flatnonzero(must_draw)
    origin = config.origin
    family = origin.family
    # The slower the loops are likely to be, the smaller the first slice is.
    if config.code or family.draws_polygons:  # With a user's code or polygons, even one loop may be slow.
        slice_size = 1
    elif config.method == "exact" and not config.measure:  # Only verdicts are needed, and they are quick.
        slice_size = 128
    else:
        slice_size = 8
    max_slice_size = max(1, _MAX_TERMS_PER_SLICE // family.terms(harmonic))
    total = len(numbers)
    while len(numbers):
        note_progress(1 - len(numbers) / total)
        began = time.perf_counter()
        for loops in draw(origin, harmonic, numbers[:slice_size]):
            values.measure(loops)
        numbers = numbers[slice_size:]
        seconds = time.perf_counter() - began
        size_for_target_time = max(1, int(slice_size * _SLICE_SECONDS / seconds))
        slice_size = min(max_slice_size, _MAX_SLICE_GROWTH * slice_size, size_for_target_time)
    return values.results()
