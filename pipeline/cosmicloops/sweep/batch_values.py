"""The values of some batches, as a worker fills them in."""

from collections import defaultdict

import numpy as np

from cosmicloops.measures.base import ROW_CUTOFF, ROW_LOOP, Measure
from cosmicloops.measures.drawn import Drawn
from cosmicloops.measures.variables import Arrays
from cosmicloops.study.config import Config
from cosmicloops.study.dataset_layout import DatasetLayout


class BatchValues:
    """Per-loop values lie along one axis here, and histograms and lists keep their batches."""

    def __init__(self, config: Config, start: int, stop: int, known: Arrays) -> None:
        layout, count = DatasetLayout(config, [], 0), stop - start
        self._config, self._first, self._known = config, start * config.batch_size, known
        self._gaps: dict[Measure, np.ndarray] = {}
        self._values: Arrays = {}
        self._histograms: Arrays = {}
        self._rows: dict[Measure, list[Arrays]] = defaultdict(list)
        for measure in (each for each in layout.measures if not each.is_dormant):
            checksum = measure.checksum
            gaps = known.get(checksum.name, layout.blank_batches(checksum, count)) == 0
            if gaps.any():
                self._gaps[measure] = gaps
                self._values[checksum.name] = ~gaps.repeat(config.batch_size, axis=-1)
            for each in measure.per_batch if gaps.any() or measure.is_shared else ():
                values = known[each.name] if each.name in known else layout.blank_batches(each, count)
                if each.dims[-1] == "loop":
                    self._values[each.name] = values.reshape(*values.shape[:-2], -1).copy()
                elif not each.is_list:
                    self._histograms[each.name] = np.zeros_like(values)

    def deduce(self) -> np.ndarray:
        """Which loops must be drawn."""
        wanted = np.zeros(self._values["verdict"].shape[-1], bool)
        for measure in self._gaps:
            left = measure.deduce(self._values, ~self._values[measure.checksum.name])
            wanted |= np.atleast_2d(left).any(axis=0)
        return wanted

    def measure(self, loops: Drawn) -> None:
        places = loops.numbers - self._first
        known = {name: values[..., places] for name, values in self._values.items()}
        for measure in self._gaps:
            found = measure.compute(loops, self._config, known)
            if measure.per_batch[0].is_list:
                self._rows[measure].append(found | {ROW_LOOP: places[found[ROW_LOOP]]})
                continue
            for name, values in found.items():
                if name in self._histograms:
                    by_batch = np.moveaxis(self._histograms[name], -2, 0)
                    np.add.at(by_batch, places // self._config.batch_size, np.moveaxis(values, -2, 0))
                else:
                    self._values[name][..., places] = known[name] = values

    def results(self) -> Arrays:
        """What was known stays as it was, bit for bit, as its checksums are in the store."""
        arrays, filled = {}, self._values | self._histograms
        for measure, gaps in self._gaps.items():
            filled |= self._lists(measure, gaps.shape) if measure.per_batch[0].is_list else {}
            for name in (variable.name for variable in measure.per_batch):
                values = arrays[name] = filled[name].reshape(*gaps.shape, -1)
                if name in self._known:
                    values[~gaps, : self._known[name].shape[-1]] = self._known[name][~gaps]
        return arrays

    def _lists(self, measure: Measure, shape: tuple[int, ...]) -> Arrays:
        """Each batch's rows, in the order of their loops."""
        rows = {
            name: np.concatenate([each[name] for each in self._rows[measure]])
            for name in self._rows[measure][0]
        }
        order = np.lexsort((rows[ROW_LOOP], rows[ROW_CUTOFF]))
        cutoff, batch = rows[ROW_CUTOFF][order], rows[ROW_LOOP][order] // self._config.batch_size
        which_list = cutoff * shape[1] + batch
        slot = np.arange(len(order)) - np.searchsorted(which_list, which_list)
        held = self._known.get(measure.per_batch[0].name, np.empty(1)).shape[-1]
        lists = {}
        for each in measure.per_batch:
            lists[each.name] = np.full((*shape, max(held, slot.max(initial=0) + 1)), each.blank, each.dtype)
            lists[each.name][cutoff, batch, slot] = rows[each.name][order]
        return lists
