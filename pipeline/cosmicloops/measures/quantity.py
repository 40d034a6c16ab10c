"""`Quantity`, the base class for anything that can be computed for one loop.

docs/development.md shows how to add a quantity.
"""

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

# One loop's values, keyed by column name. A column that is omitted or None is stored as blank (missing).
Values = Mapping[str, Any]


class BatchSum(NamedTuple):
    """An array that is stored only as a sum over each batch, and not for each loop.

    The field `column` declares the array, and the function `of` returns one loop's term of the sum.
    """

    column: Variable
    of: Callable[[Subject], Any]


class Quantity(ABC):
    """Something that can be computed for one loop, such as its number of cusps.

    A quantity declares its `columns`, which are the numbers or arrays that it gives for each loop. A
    `Population` decides which loops the quantity is computed for. Each loop comes wrapped in a `Subject`,
    which caches the costly results that quantities share.

    Subclasses import numba kernels and scipy only inside their methods, so that reading a store stays quick.
    """

    name: str  # the name that a config lists under the key `measure`
    columns: tuple[Variable, ...] = ()
    bins: Mapping[Variable, np.ndarray] = MappingProxyType({})  # the coordinates of any arrays and histograms
    # The quantity is always measured on the first of these populations. If the second is `Daughters`, the
    # quantity is also measured on the daughters in any sweep that stores them.
    populations: tuple[type[Population], ...] = (AllLoops, Daughters)
    implies: tuple[str, ...] = ()  # the names of other quantities that asking for this one adds
    # If `implied_by` is not empty, a config cannot ask for this quantity by name. The quantity is added
    # automatically when the config has all the quantities that `implied_by` names.
    implied_by: tuple[str, ...] = ()
    needs_life = False  # whether the quantity uses `Subject.life`, the loop's evaporation
    is_in_tables = True  # whether `tabulate` includes the quantity's columns

    @abstractmethod
    def of(self, subject: Subject) -> Values:
        """Return the values of the columns for one loop."""

    def of_batch(self, loops: Loops) -> Arrays | None:
        """Return the columns' values for many loops at once, or None if calling `of` on each is as quick."""
        return None

    def note(self, subject: Subject) -> str:
        """Return any remark on this loop's values, for the `note` column of a table."""
        return ""

    def measuring(self) -> AbstractContextManager[None]:
        """Return a context manager that must be active while `of` is called."""
        return nullcontext()

    def summaries(self, population: Population) -> Sequence[Summary]:
        """Return the summary statistics of the quantity. By default they are the means of its columns."""
        return [Mean(each) for each in self.columns]

    def sums(self, population: Population) -> Sequence[BatchSum]:
        """Return the arrays that are kept only as sums over each batch. By default there are none."""
        return ()

    def daughter_sums_name(self) -> str:
        """Return the name of the measure that holds the quantity's sums over daughters.

        The sums need a measure of their own, because they cannot share a checksum with the variables that
        have a value for each daughter.
        """
        return f"daughter_{self.name}_sums"

    def in_order(self, summary: list[Variable]) -> list[Variable]:
        """Return the summary variables in their order in the CSV file, on which users' scripts may rely."""
        return summary


def errors_last(summary: list[Variable]) -> list[Variable]:
    """Return the variables with the counts first, then the means, then their errors, and then any arrays."""
    # The sort is stable, so the counts stay ahead of the means only if they are ahead in `summary`.
    return sorted(summary, key=lambda each: (len(each.dims), each.name.endswith("_error")))
