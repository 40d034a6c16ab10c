"""User-defined quantities.

The values come either from a user's measure function, or from the named numbers that a user's family returns
with each loop.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import partial

import numpy as np

from cosmicloops.config.settings import Origin
from cosmicloops.measures.measure import QuantityMeasure
from cosmicloops.measures.populations import AllLoops, Daughters, Population, StableLoops
from cosmicloops.measures.quantity import Quantity, Values
from cosmicloops.measures.subject import Subject
from cosmicloops.measures.summaries import Count, Mean, Sample, Summary
from cosmicloops.measures.variables import Variable, column
from cosmicloops.usercode.calling import check_shapes, read_values
from cosmicloops.usercode.records import FunctionRecord, Role, short_name

# A function's role is the config key that names it. The role decides which loops the function is applied to.
_POPULATIONS: dict[Role, type[Population]] = {
    "family": AllLoops,
    "measure": AllLoops,
    "measure_stable": StableLoops,
    "measure_daughters": Daughters,
}


class UserQuantity(Quantity):
    """The values that a user's function returns for each loop. Any value that it omits is stored as NaN."""

    def __init__(self, record: FunctionRecord, origin: Origin) -> None:
        self._record = record
        self._origin = origin
        self.name = record.key or "family"
        prefix = _POPULATIONS[record.role].prefix
        # A value that is an array has a coordinate for each axis. `bins` collects those of all the values.
        axes_of = {name: _index_coordinates(prefix + name, shape) for name, shape in record.shapes.items()}
        self.bins = {axis: labels for axes in axes_of.values() for axis, labels in axes.items()}
        columns = []
        for name, axes in axes_of.items():
            dims = tuple(axis.name for axis in axes)
            columns.append(column(name, f"{name}, from {self.name}", units=None, dims=dims))
        self.columns = tuple(columns)

    def measuring(self) -> AbstractContextManager[None]:
        return self._origin.code.active()

    def of(self, subject: Subject) -> Values:
        record = self._record
        number = subject.loop_id.number
        call = self._origin.caller(record.name, subject.loop_id.harmonic)
        if record.role == "family":
            values = subject.drawn_numbers
        else:
            returned = call(number, subject.loop)
            values = read_values(call, number, short_name(record.name), returned)
        shapes = {name: np.shape(value) for name, value in values.items()}
        check_shapes(call, number, shapes, record.shapes)
        return values

    def summaries(self, population: Population) -> Sequence[Summary]:
        summaries: list[Summary] = []
        for each in self.columns:
            summaries.append(Mean(each))
            if not isinstance(population, Daughters):
                name = f"mean_{each.name}{population.suffix}"
                has_value = partial(_has_value, each)
                summaries.append(Count(f"{name}_count", description=f"loops in {name}", where=has_value))
        return summaries

    def in_order(self, summary: list[Variable]) -> list[Variable]:
        """Put each column's mean over all loops just before its mean over the stable ones."""
        if _POPULATIONS[self._record.role] is not AllLoops:
            return summary
        # The variables in `summary` are grouped first by the two populations (all loops, then stable loops),
        # and then by column. Swap those two levels.
        by_population = np.arange(len(summary)).reshape(2, len(self.columns), -1)
        by_column = by_population.swapaxes(0, 1)
        return [summary[index] for index in by_column.ravel()]


class UserMeasure(QuantityMeasure):
    """A `UserQuantity`, measured on the population that corresponds to its function's role."""

    def __init__(self, record: FunctionRecord, origin: Origin, *, is_weighted: bool = False) -> None:
        quantity = UserQuantity(record, origin)
        population = _POPULATIONS[record.role](is_weighted)
        super().__init__(quantity.name, quantity, population, quantity.columns)
        self.record = record
        self.is_dormant = record.is_dormant


def _index_coordinates(name: str, shape: tuple[int, ...]) -> dict[Variable, np.ndarray]:
    """Return an integer coordinate for each axis of the array `name`.

    A single axis is called `{name}_index`, and several are called `{name}_index_0`, `{name}_index_1`, etc.
    """
    dims = [f"{name}_index"] if len(shape) == 1 else [f"{name}_index_{axis}" for axis in range(len(shape))]
    return {
        Variable(dim, (dim,), "i8", f"place in the array {name}"): np.arange(size)
        for dim, size in zip(dims, shape, strict=True)
    }


def _has_value(column: Variable, sample: Sample) -> np.ndarray:
    """Return a mask of the members that count in the means and that have a value in this column.

    An array counts as a value unless all its elements are NaN.
    """
    inner_axes = tuple(range(-len(column.dims), 0))
    return sample.counted & ~np.isnan(sample[column.name]).all(axis=inner_axes)
