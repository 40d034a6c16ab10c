"""What every quantity provides. docs/development.md shows how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from cosmicloops.loops.interface import Loops
from cosmicloops.measures.populations import AllLoops, Daughters, Population
from cosmicloops.measures.subject import Subject
from cosmicloops.measures.summaries import Mean, Summary
from cosmicloops.measures.variables import Arrays, Variable

# One loop's values, by the name of the column. A column that is left out is blank.
Values = Mapping[str, Any]


class BatchSum(NamedTuple):
    """An array that is kept only as its sum over the members of each batch. `of` gives one member's term."""

    column: Variable
    of: Callable[[Subject], Any]


class Quantity(ABC):
    """Something that can be found for one loop. It does not know which loops it will be asked about.

    Compilers and scipy are imported only inside the methods, so that reading a store stays quick.
    """

    name: str  # what a config calls it under the key `measure`
    columns: tuple[Variable, ...] = ()
    bins: Mapping[Variable, np.ndarray] = MappingProxyType({})  # the coordinates of its arrays and histograms
    # The quantity is taken on the first population. A sweep that lists its daughters takes it on any second
    # population too.
    populations: tuple[type[Population], ...] = (AllLoops, Daughters)
    implies: tuple[str, ...] = ()  # the names of quantities that come with it
    # If `implied_by` has any names, a config cannot ask for this quantity, and gets it by having them all.
    implied_by: tuple[str, ...] = ()
    needs_life = False
    is_in_tables = True

    @abstractmethod
    def of(self, subject: Subject) -> Values:
        """Return the values of the columns for one loop."""

    def of_batch(self, loops: Loops) -> Arrays | None:
        """Return the values of the columns for many loops at once, or None if `of` is just as quick."""
        return None

    def note(self, subject: Subject) -> str:
        """Return what a row of a table should say about this loop's values, if anything."""
        return ""

    def measuring(self) -> AbstractContextManager[None]:
        """Return the context in which `of` is to be called."""
        return nullcontext()

    def summaries(self, population: Population) -> Sequence[Summary]:
        """Return the ways in which the quantity is summarised. By default every column has its mean."""
        return [Mean(each) for each in self.columns]

    def sums(self, population: Population) -> Sequence[BatchSum]:
        """Return the arrays that are kept only as sums over each batch. By default there are none."""
        return ()

    def name_of_daughter_sums(self) -> str:
        """Return the name of the measure that holds the quantity's sums over daughters.

        The sums need a measure of their own, as the checksum of a list of daughters cannot cover them.
        """
        return f"daughter_{self.name}_sums"

    def in_order(self, summary: list[Variable]) -> list[Variable]:
        """Return the summary variables in the order of a CSV file's columns, on which scripts may rely."""
        return summary


def errors_last(summary: list[Variable]) -> list[Variable]:
    """Return the variables with the counts first, then the means, then their errors, and then any arrays."""
    return sorted(summary, key=lambda each: (len(each.dims), each.name.endswith("_error")))
