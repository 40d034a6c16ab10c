"""A measure is a group of stored variables that are computed together, and that share a checksum."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cosmicloops.config.keys import Keys
from cosmicloops.measures.subject import Subjects
from cosmicloops.measures.variables import Arrays, Variable

# Each value is an array, or any other object that can be added up and that numpy can convert.
Sums = dict[str, Any]


class Rows(NamedTuple):
    """Some values, each with the row of its cutoff and the index of its first loop among those drawn."""

    row: np.ndarray
    loop: np.ndarray
    values: Arrays

    @classmethod
    def of_every_loop(cls, values: Arrays) -> "Rows":
        """Wrap arrays that have a value for each loop, after any axis of cutoffs."""
        rows, loops = np.atleast_2d(next(iter(values.values()))).shape
        return cls(np.arange(rows)[:, None], np.arange(loops)[None], values)


class Measure(ABC):
    """A group of stored variables that are computed together, and that share a checksum.

    The verdicts and the weights subclass this directly. Every other measure is a `QuantityMeasure`.

    Some methods take `known`, which holds the values so far, by cutoff and loop. A variable that has no
    cutoff has one row, and a value that has not been found yet is blank. Under the checksum's name, `known`
    says which loops are done.
    """

    name: str
    per_batch: tuple[Variable, ...]
    summary: tuple[Variable, ...]
    bins: Mapping[Variable, np.ndarray] = {}  # the coordinates of its arrays and histograms
    is_shared = False  # whether other measures use its values
    is_dormant = False  # If true, its stored values are kept, but no more are computed.

    @property
    def checksum(self) -> Variable:
        """The variable that holds the checksum of each batch."""
        dims = self.per_batch[0].dims
        description = f"checksum of a batch's {self.name} values; 0 if they are not done"
        return Variable(f"{self.name}_checksum", dims[: dims.index("batch") + 1], "i4", description)

    def deduce(self, known: Arrays, gaps: np.ndarray) -> np.ndarray:
        """Fill in what the known values imply, and return the `gaps` whose loops must still be drawn.

        `gaps` is true for each cutoff and loop that has no values yet.
        """
        return gaps

    @abstractmethod
    def compute(self, loops: Subjects, config: Keys, known: Arrays) -> Rows:
        """Return the values for these loops. For a variable that is a sum, return the terms to add."""

    @abstractmethod
    def tally(self, batches: Arrays, config: Keys) -> Sums:
        """Return sums over some batches, which may be blank. The sums can be added up across a store."""

    @abstractmethod
    def summarise(self, sums: Arrays, config: Keys) -> Arrays:
        """Return the values of the summary variables, from the sums of each harmonic."""

    def caveats(self, sums: Arrays, config: Keys) -> list[str]:
        """Return a sentence or two for each way in which the summary may mislead."""
        return []
