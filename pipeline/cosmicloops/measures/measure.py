"""`QuantityMeasure`, the measure that computes a quantity for every member of a population of loops.

The quantity and the population together determine the stored variables, their values and their summary.
`quantity.py` defines quantities and their columns, and `populations.py` defines populations and members.
"""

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
from cosmicloops.measures.variables import SUMMARY_DIMS, Arrays, Variable

PARENT = "daughter_loop"  # the variable that says which drawn loop each daughter came from


class QuantityMeasure(Measure):
    """A quantity measured on a population.

    It stores the quantity's `columns` for each member of the population, and its `sums` for each batch. The
    attribute `columns` maps each stored variable to the column that the variable holds.
    """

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
        self.columns = {population.variable_of(column): column for column in columns}
        self._sums = {self._variable_of_sum(batch_sum.column): batch_sum for batch_sum in sums}
        self.per_batch = (*self.columns, *self._sums)
        # An older store may lack some of the quantity's columns. Leave out any coordinates that only the
        # missing columns use.
        unused = {dim for column in quantity.columns for dim in column.dims} - self._dims_in_use()
        self.bins = {axis: labels for axis, labels in quantity.bins.items() if axis.name not in unused}
        # Only the measure `daughters` stores `PARENT`. The other measures of the daughters use its variables.
        self.is_shared = self.per_batch[0].name == PARENT

    def shape_of(self, column: Variable) -> tuple[int, ...]:
        """Return the shape of a column's value for one member."""
        sizes = {axis.name: len(labels) for axis, labels in self.quantity.bins.items()}
        return tuple(sizes[dim] for dim in column.dims)

    def _dims_in_use(self) -> set[str]:
        return {dim for variable in (*self.per_batch, *self.summary) for dim in variable.dims}

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.per_batch)

    def restricted_to(self, names: Sequence[str]) -> "QuantityMeasure":
        """Return a copy of this measure that has only the named variables, in the order of `names`."""
        columns = [column for variable, column in self.columns.items() if variable.name in names]
        sums = [batch_sum for variable, batch_sum in self._sums.items() if variable.name in names]
        kept = QuantityMeasure(self.name, self.quantity, self.population, columns, sums)
        kept.per_batch = tuple(self.per_batch[self.names.index(name)] for name in names)
        return kept

    def _variable_of_sum(self, column: Variable) -> Variable:
        """Return the variable that stores a column's sum over each batch."""
        # If the quantity has no columns, its sums get no prefix. An example is `spectrum_for_daughters`.
        prefix = self.population.prefix if self.quantity.columns else ""
        return replace(column, name=prefix + column.name, dims=(*SUMMARY_DIMS, "batch", *column.dims))

    @cached_property
    def _summaries(self) -> dict[str, tuple[Summary, Population]]:
        """The summaries that can be computed from the stored variables, each paired with its view.

        A *view* is the population that a summary is taken over (see `Population.views`). The keys are serial
        numbers, which name the summaries' partial sums in the result of `tally`.
        """
        column_names = {column.name for column in self.columns.values()}
        sum_names = {variable.name for variable in self._sums}
        summaries: dict[str, tuple[Summary, Population]] = {}
        for view in self.population.views:
            for summary in self.quantity.summaries(view):
                if isinstance(summary, MeanOfSums):
                    is_possible = view.prefix + summary.stored in sum_names
                else:
                    is_possible = bool(column_names) and column_names.issuperset(summary.needs)
                if is_possible:
                    key = str(len(summaries))
                    summaries[key] = summary, view
        return summaries

    @cached_property
    def summary(self) -> tuple[Variable, ...]:  # type: ignore[override]
        variables = []
        for summary, view in self._summaries.values():
            variables.extend(summary.variables(view))
        return tuple(self.quantity.in_order(variables))

    def deduce(self, known: Arrays, gaps: np.ndarray) -> np.ndarray:
        return self.population.wanted(known, gaps)

    def compute(self, loops: Subjects, config: Keys, known: Arrays) -> Rows:
        is_done = known[self.checksum.name]
        wanted = self.deduce(known, gaps=~is_done)
        if isinstance(self.population, AllLoops):
            batch_values = self.quantity.of_batch(loops.drawn.batch)
            if batch_values:
                stored = {variable.name: batch_values[variable.name] for variable in self.columns}
                return Rows.of_every_loop(stored)
        members = list(self.population.members(loops, config.cutoffs, wanted))
        rows = np.array([member.row for member in members], int)
        loop_indices = np.array([member.loop for member in members], int)
        member_values = self._values_of(members, known)
        values: Arrays = {}
        for variable, column in self.columns.items():
            by_member = [of_member.get(column.name) for of_member in member_values]
            values[variable.name] = _stacked(by_member, self.shape_of(column), column.blank)
        if self.is_shared:
            # The quantity leaves this column blank, as a loop's place in its batch is known only here.
            values[PARENT] = loops.drawn.numbers[loop_indices] % config.batch_size
        for variable, batch_sum in self._sums.items():
            # The weights do not depend on the cutoff, so they have a single row.
            weights = known["weight"][0, loop_indices] if self.population.is_weighted else 1
            terms = [
                batch_sum.of(member.subject) if member.subject and member.is_counted else None
                for member in members
            ]
            stacked = _stacked(terms, self.shape_of(batch_sum.column), blank=0)
            # Transposing puts the members on the last axis, where they broadcast with the weights.
            values[variable.name] = (stacked.T * weights).T
        return Rows(rows, loop_indices, values)

    def _values_of(self, members: list[Member], known: Arrays) -> list[Values]:
        """Return each member's values. A loop that is stable at several cutoffs is measured only once."""
        if not self.columns:
            return []
        is_same_at_all_cutoffs = isinstance(self.population, StableLoops)
        values_by_loop = self._at_other_cutoffs(known) if is_same_at_all_cutoffs else {}
        values: list[Values] = []
        with self.quantity.measuring():
            for member in members:
                # A life is too costly to compute for a member that is left out of the means.
                if member.subject is None or (self.quantity.needs_life and not member.is_counted):
                    values.append({})
                elif is_same_at_all_cutoffs and member.loop in values_by_loop:
                    values.append(values_by_loop[member.loop])
                else:
                    values_by_loop[member.loop] = self.quantity.of(member.subject)
                    values.append(values_by_loop[member.loop])
        return values

    def _at_other_cutoffs(self, known: Arrays) -> dict[int, Values]:
        """Return the stored values of each loop that is stable at some finished cutoff, by loop index."""
        has_values = known[self.checksum.name] & self.population.counted(known)
        return {
            index: {
                column.name: known[variable.name][row, index] for variable, column in self.columns.items()
            }
            for row, index in np.argwhere(has_values).tolist()
        }

    def tally(self, batches: Arrays, config: Keys) -> Sums:
        samples = {type(view): Sample(view, batches, config.settings) for view in self.population.views}
        return {key: summary.tally(samples[type(view)]) for key, (summary, view) in self._summaries.items()}

    def summarise(self, sums: Arrays, config: Keys) -> Arrays:
        arrays: Arrays = {}
        for key, (summary, view) in self._summaries.items():
            estimates = summary.values(view, sums[key])
            for variable, values in zip(summary.variables(view), estimates, strict=True):
                arrays[variable.name] = values
        return arrays

    def caveats(self, sums: Arrays, config: Keys) -> list[str]:
        harmonics = np.array(config.harmonics)
        texts = []
        for key, (summary, view) in self._summaries.items():
            text = summary.caveat(view, sums[key], harmonics)
            if text:
                texts.append(text)
        return texts


def measures_of(quantity: Quantity, population: Population, name: str) -> list[QuantityMeasure]:
    """Return the measures that store a quantity for a population.

    There is usually one. For daughters, a quantity that has both columns and sums needs a measure for each.
    """
    columns = quantity.columns
    sums = quantity.sums(population)
    if isinstance(population, Daughters) and columns and sums:
        return [
            QuantityMeasure(name, quantity, population, columns),
            QuantityMeasure(quantity.daughter_sums_name(), quantity, population, columns=(), sums=sums),
        ]
    return [QuantityMeasure(name, quantity, population, columns, sums)]


def _stacked(values: list[Any], shape: tuple[int, ...], blank: Any) -> np.ndarray:
    """Stack values of the given shape into one array, with `blank` in place of each None."""
    filler = np.full(shape, blank)
    return np.array([filler if value is None else value for value in values]).reshape(len(values), *shape)
