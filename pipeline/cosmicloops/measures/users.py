"""A user's function as a quantity. So are the numbers that a user's family returns beside its loop."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import partial

import numpy as np

from cosmicloops.config.keys import Keys
from cosmicloops.measures.measure import QuantityMeasure
from cosmicloops.measures.populations import AllLoops, Daughters, Population, StableLoops
from cosmicloops.measures.quantity import Quantity, Values
from cosmicloops.measures.subject import Subject
from cosmicloops.measures.summaries import Count, Mean, Sample, Summary
from cosmicloops.measures.variables import Variable, column
from cosmicloops.usercode.calling import read_values
from cosmicloops.usercode.records import FunctionRecord, Role, short_name

_POPULATIONS: dict[Role, type[Population]] = {
    "family": AllLoops,
    "measure": AllLoops,
    "measure_stable": StableLoops,
    "measure_daughters": Daughters,
}


class UsersQuantity(Quantity):
    """A loop with no value is NaN."""

    def __init__(self, record: FunctionRecord, config: Keys) -> None:
        self._record = record
        self._config = config
        self.name = record.key or "family"
        self.columns = tuple(column(name, f"{name}, from {self.name}", None) for name in record.quantities)

    def measuring(self) -> AbstractContextManager[None]:
        return self._config.code.active()

    def of(self, subject: Subject) -> Values:
        record = self._record
        number = subject.whose.number
        call = self._config.caller(record.name, subject.whose.harmonic)
        if record.role == "family":
            found = subject.drawn_numbers
        else:
            found = read_values(call, number, short_name(record.name), call(number, subject.loop))
        if found.keys() != set(record.quantities):
            names = ", ".join(map(str, found))[:200] or "no name"
            expected = f"Return the same names for every loop: {', '.join(record.quantities)}."
            raise call.returned(number, f"values for {names}", expected)
        return found

    def summaries(self, population: Population) -> Sequence[Summary]:
        summaries: list[Summary] = []
        for each in self.columns:
            summaries.append(Mean(each))
            if not isinstance(population, Daughters):
                name = f"mean_{each.name}{population.ending}"
                summaries.append(Count(f"{name}_count", f"loops in {name}", partial(_has_value, each)))
        return summaries

    def in_order(self, summary: list[Variable]) -> list[Variable]:
        """Each column's mean over all loops comes just before its mean over the stable ones."""
        if _POPULATIONS[self._record.role] is not AllLoops:
            return summary
        by_view = np.arange(len(summary)).reshape(2, len(self.columns), -1)
        return [summary[place] for place in by_view.swapaxes(0, 1).ravel()]


class UsersMeasure(QuantityMeasure):
    def __init__(self, record: FunctionRecord, config: Keys, *, is_weighted: bool = False) -> None:
        quantity = UsersQuantity(record, config)
        super().__init__(quantity.name, quantity, _POPULATIONS[record.role](is_weighted), quantity.columns)
        self.record = record
        self.is_dormant = record.is_dormant


def _has_value(column: Variable, sample: Sample) -> np.ndarray:
    return sample.counted & ~np.isnan(sample[column.name])
