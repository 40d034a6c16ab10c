"""A quantity, taken on a population. Its variables, its values and its summary all follow from the two."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from cosmicloops.config.keys import Keys
from cosmicloops.measures.base import Measure, Rows, Sums
from cosmicloops.measures.populations import AllLoops, Daughters, Member, Population, StableLoops
from cosmicloops.measures.quantity import BatchSum, Quantity, Values
from cosmicloops.measures.subject import Subjects
from cosmicloops.measures.summaries import MeanOfSums, Sample, Summary
from cosmicloops.measures.variables import POINT, Arrays, Variable

PARENT = "daughter_loop"  # the column that gives each daughter's first loop


class QuantityMeasure(Measure):
    """A quantity taken on a population. It stores `columns` for each member, and `sums` for each batch."""

    def __init__(
        self,
        name: str,
        quantity: Quantity,
        population: Population,
        columns: Sequence[Variable],
        sums: Sequence[BatchSum] = (),
    ) -> None:
        self.name = name
        self.quantity = quantity
        self.population = population
        self.columns = {population.variable_of(each): each for each in columns}
        self._sums = {self._variable_of_sum(each.column): each for each in sums}
        self.per_batch = (*self.columns, *self._sums)
        # If this store lacks a column, the coordinates that only that column uses are left out too.
        unused = {dim for each in quantity.columns for dim in each.dims} - self._dims_in_use()
        self.bins = {each: labels for each, labels in quantity.bins.items() if each.name not in unused}
        self.is_shared = self.per_batch[0].name == PARENT

    def shape_of(self, column: Variable) -> tuple[int, ...]:
        """Return the shape of one member's value."""
        sizes = {each.name: len(labels) for each, labels in self.quantity.bins.items()}
        return tuple(sizes[dim] for dim in column.dims)

    def _dims_in_use(self) -> set[str]:
        return {dim for each in (*self.per_batch, *self.summary) for dim in each.dims}

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.per_batch)

    def keeping(self, names: Sequence[str]) -> "QuantityMeasure":
        """Return a copy of this measure that has only the named variables, in the order of `names`."""
        columns = [column for each, column in self.columns.items() if each.name in names]
        sums = [total for each, total in self._sums.items() if each.name in names]
        kept = QuantityMeasure(self.name, self.quantity, self.population, columns, sums)
        kept.per_batch = tuple(self.per_batch[self.names.index(name)] for name in names)
        return kept

    def _variable_of_sum(self, column: Variable) -> Variable:
        """Return the variable that stores a column's sum over each batch."""
        prefix = self.population.prefix if self.quantity.columns else ""
        return replace(column, name=prefix + column.name, dims=(*POINT, "batch", *column.dims))

    @cached_property
    def _summaries(self) -> dict[str, tuple[Summary, Population]]:
        """The summaries that the stored variables allow, each with the population that it is taken over."""
        held = {each.name for each in self.columns.values()}
        summed = {each.name for each in self._sums}
        found: dict[str, tuple[Summary, Population]] = {}
        for view in self.population.views:
            for summary in self.quantity.summaries(view):
                if isinstance(summary, MeanOfSums):
                    is_possible = view.prefix + summary.stored in summed
                else:
                    is_possible = bool(held) and held.issuperset(summary.needs)
                if is_possible:
                    key = str(len(found))
                    found[key] = summary, view
        return found

    @cached_property
    def summary(self) -> tuple[Variable, ...]:  # type: ignore[override]
        variables = [each for summary, view in self._summaries.values() for each in summary.variables(view)]
        return tuple(self.quantity.in_order(variables))

    def deduce(self, known: Arrays, gaps: np.ndarray) -> np.ndarray:
        return self.population.wanted(known, gaps)

    def compute(self, loops: Subjects, config: Keys, known: Arrays) -> Rows:
        wanted = self.deduce(known, ~known[self.checksum.name])
        if isinstance(self.population, AllLoops):
            of_batch = self.quantity.of_batch(loops.drawn.batch)
            if of_batch:
                return Rows.of_every_loop({each.name: of_batch[each.name] for each in self.columns})
        members = list(self.population.members(loops, config.cutoffs, wanted))
        rows = np.array([each.row for each in members], int)
        indices = np.array([each.loop for each in members], int)
        found = self._values_of(members, known)
        values: Arrays = {}
        for variable, column in self.columns.items():
            by_member = [each.get(column.name) for each in found]
            values[variable.name] = _stacked(by_member, self.shape_of(column), column.blank)
        if self.is_shared:
            values[PARENT] = loops.drawn.numbers[indices] % config.batch_size
        for variable, total in self._sums.items():
            weights = known["weight"][0, indices] if self.population.is_weighted else 1
            terms = [total.of(each.subject) if each.subject and each.is_counted else None for each in members]
            stacked = _stacked(terms, self.shape_of(total.column), 0)
            values[variable.name] = (stacked.T * weights).T
        return Rows(rows, indices, values)

    def _values_of(self, members: list[Member], known: Arrays) -> list[Values]:
        """Return each member's values. A loop that is stable at several cutoffs is measured only once."""
        if not self.columns:
            return []
        is_same_at_all_cutoffs = isinstance(self.population, StableLoops)
        earlier = self._at_other_cutoffs(known) if is_same_at_all_cutoffs else {}
        found: list[Values] = []
        with self.quantity.measuring():
            for member in members:
                if member.subject is None or (self.quantity.needs_life and not member.is_counted):
                    found.append({})
                elif is_same_at_all_cutoffs and member.loop in earlier:
                    found.append(earlier[member.loop])
                else:
                    earlier[member.loop] = self.quantity.of(member.subject)
                    found.append(earlier[member.loop])
        return found

    def _at_other_cutoffs(self, known: Arrays) -> dict[int, Values]:
        """Return the values that the store already has for stable loops, by their index."""
        has_values = known[self.checksum.name] & self.population.counted(known)
        return {
            index: {column.name: known[each.name][row, index] for each, column in self.columns.items()}
            for row, index in np.argwhere(has_values).tolist()
        }

    def tally(self, batches: Arrays, config: Keys) -> Sums:
        samples = {type(view): Sample(view, batches, config.settings) for view in self.population.views}
        return {key: summary.tally(samples[type(view)]) for key, (summary, view) in self._summaries.items()}

    def summarise(self, sums: Arrays, config: Keys) -> Arrays:
        arrays: Arrays = {}
        for key, (summary, view) in self._summaries.items():
            found = summary.values(view, sums[key])
            for variable, values in zip(summary.variables(view), found, strict=True):
                arrays[variable.name] = values
        return arrays

    def caveats(self, sums: Arrays, config: Keys) -> list[str]:
        harmonics = np.array(config.harmonics)
        texts = (
            summary.caveat(view, sums[key], harmonics) for key, (summary, view) in self._summaries.items()
        )
        return [text for text in texts if text]


def measures_of(quantity: Quantity, population: Population, name: str) -> list[QuantityMeasure]:
    """Return the one or two measures that store a quantity for a population."""
    columns = quantity.columns
    sums = quantity.sums(population)
    if isinstance(population, Daughters) and columns and sums:
        return [
            QuantityMeasure(name, quantity, population, columns),
            QuantityMeasure(quantity.name_of_daughter_sums(), quantity, population, (), sums),
        ]
    return [QuantityMeasure(name, quantity, population, columns, sums)]


def _stacked(values: list[Any], shape: tuple[int, ...], blank: Any) -> np.ndarray:
    """Return values of this shape as one array, with a blank in place of each None."""
    filler = np.full(shape, blank)
    return np.array([filler if each is None else each for each in values]).reshape(len(values), *shape)
