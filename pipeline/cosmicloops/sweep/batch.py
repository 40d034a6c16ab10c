"""Drawing and measuring the loops of whole batches, as far as the store does not know them."""

import time
from collections.abc import Callable

import numpy as np

from cosmicloops.study.config import Config
from cosmicloops.study.contents import Contents
from cosmicloops.study.drawing import Drawn, draw
from cosmicloops.study.functions import is_users
from cosmicloops.study.measures.base import Measure
from cosmicloops.study.variables import Arrays

# Loops are taken in slices that grow to about this time, so that Python's share is negligible and a
# worker that is closing is not kept waiting. The second limit keeps a slice in the processor's cache.
_SLICE_SECONDS = 0.05
_SLICE_HARMONICS = 40_000


class Abandoned(Exception):
    """The worker closed while a task ran."""


def compute_batches(
    config: Config,
    harmonic: int,
    start: int,
    stop: int,
    known: Arrays | None = None,
    is_wanted: Callable[[], bool] = lambda: True,
    *,
    most_loops: int | None = None,
) -> Arrays:
    """The per-batch variables of each measure that has gaps in the `known` ones, with those filled.

    `most_loops` stops early, for a sample of the cost.
    """
    sheet = _Sheet(config, start, stop, known or {})
    numbers = start * config.batch_size + np.flatnonzero(sheet.deduce()[:most_loops])
    count = 1 if config.code else 128 if config.method == "exact" and not config.measure else 8
    most = _SLICE_HARMONICS // max(config.harmonics_of_halves(harmonic))
    while len(numbers):
        if not is_wanted():
            raise Abandoned
        began = time.perf_counter()
        for loops in draw(config, harmonic, numbers[:count]):
            sheet.measure(loops)
        numbers = numbers[count:]
        count = min(most, 8 * count, max(1, int(count * _SLICE_SECONDS / (time.perf_counter() - began))))
    return sheet.results()


class _Sheet:
    """The values of some batches as they are filled in. Per-loop ones lie along one axis."""

    def __init__(self, config: Config, start: int, stop: int, known: Arrays) -> None:
        contents = Contents(config, [], 0)
        self._config, self._first, self._known = config, start * config.batch_size, known
        self._gaps: dict[Measure, np.ndarray] = {}
        self._values: Arrays = {}
        self._histograms: Arrays = {}
        for measure in (each for each in contents.measures if not each.is_dormant):
            gaps = (
                known.get(measure.checksum.name, contents.blank_batches(measure.checksum, stop - start)) == 0
            )
            if gaps.any():
                self._gaps[measure] = gaps
            for each in measure.per_batch if gaps.any() or measure.name == "verdict" else ():
                values = (
                    known[each.name].copy()
                    if each.name in known
                    else contents.blank_batches(each, stop - start)
                )
                if each.dims[-1] == "loop":
                    self._values[each.name] = values.reshape(*values.shape[:-2], -1)
                else:
                    self._histograms[each.name] = np.zeros_like(values)

    def deduce(self) -> np.ndarray:
        """Which loops must be drawn."""
        wanted = np.zeros(self._values["verdict"].shape[-1], bool)
        for measure, gaps in self._gaps.items():
            left = measure.deduce(self._values, gaps.repeat(self._config.batch_size, axis=-1))
            wanted |= np.atleast_2d(left).any(axis=0)
        return wanted

    def measure(self, loops: Drawn) -> None:
        places = loops.numbers - self._first
        known = {name: values[..., places] for name, values in self._values.items()}
        for measure in self._gaps:
            for name, values in measure.compute(loops, self._config, known).items():
                if name in self._histograms:
                    by_batch = np.moveaxis(self._histograms[name], -2, 0)
                    np.add.at(by_batch, places // self._config.batch_size, np.moveaxis(values, -2, 0))
                else:
                    self._values[name][..., places] = known[name] = values

    def results(self) -> Arrays:
        """What was known stays as it was, bit for bit, as its checksums are in the store."""
        arrays = {}
        for measure, gaps in self._gaps.items():
            for name in (variable.name for variable in measure.per_batch):
                values = arrays[name] = (self._values | self._histograms)[name].reshape(*gaps.shape, -1)
                if name in self._known:
                    values[~gaps] = self._known[name][~gaps]
        return arrays


def compile_kernels(config: Config) -> None:
    """Compile, or load from the cache, all that this config needs. No function of the user's is called."""
    family = "turok" if is_users(config.family) else config.family
    changes = {"batch_size": 1, "grid_points": 64, "family": family, "functions": ()}
    compute_batches(config.model_copy(update=changes), config.harmonics[0], 0, 1)
