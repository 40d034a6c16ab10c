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

Values = Mapping[str, Any]  # by column. A column that is left out is blank.


class BatchSum(NamedTuple):
    """An array that is kept only as its sum over the members of each batch. `of` gives one member's."""

    column: Variable
    of: Callable[[Subject], Any]


class Quantity(ABC):
    """Something that can be found for one loop. It does not know which loops it will be asked about.

    Compilers and scipy are imported only inside the methods, so that reading a store stays quick.
    """

    name: str  # as a config's key `measure` has it
    columns: tuple[Variable, ...] = ()
    bins: Mapping[Variable, np.ndarray] = MappingProxyType({})  # the coordinates of its arrays and histograms
    # It is taken on the first of these. A sweep that lists its daughters takes it on any second one too.
    populations: tuple[type[Population], ...] = (AllLoops, Daughters)
    implies: tuple[str, ...] = ()  # the names of quantities that come with it
    implied_by: tuple[str, ...] = ()  # If there are any, it has no name in a config, and comes with them all.
    needs_life = False
    is_in_tables = True

    @abstractmethod
    def of(self, subject: Subject) -> Values:
        """Return the values of its columns for one loop."""

    def of_batch(self, loops: Loops) -> Arrays | None:
        """Return them for many loops at once, if there is a quicker way to do that."""
        return None

    def note(self, subject: Subject) -> str:
        """Return what a row of a table should say about this loop's values, if anything."""
        return ""

    def measuring(self) -> AbstractContextManager[None]:
        """Return the context in which `of` is to be called."""
        return nullcontext()

    def summaries(self, population: Population) -> Sequence[Summary]:
        """Return the ways in which it is summed up. By default every column has its mean."""
        return [Mean(each) for each in self.columns]

    def sums(self, population: Population) -> Sequence[BatchSum]:
        return ()

    def name_of_daughter_sums(self) -> str:
        """Return the name of the checksum of its sums over daughters. A list's checksum cannot cover them."""
        return f"daughter_{self.name}_sums"

    def in_order(self, summary: list[Variable]) -> list[Variable]:
        """Return its summary variables in the order of a CSV file's columns, on which scripts may rely."""
        return summary


def errors_last(summary: list[Variable]) -> list[Variable]:
    """Return the variables with the counts first, then the means, then their errors, and then any arrays."""
    return sorted(summary, key=lambda each: (len(each.dims), each.name.endswith("_error")))
