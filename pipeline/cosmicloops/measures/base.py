"""A measure is a group of stored variables that are computed together, and that share a checksum."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cosmicloops.config.keys import Keys
from cosmicloops.measures.subject import Subjects
from cosmicloops.measures.variables import Arrays, Variable

Sums = dict[str, Any]  # arrays, or anything else that adds up and that numpy can convert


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
    """The verdicts and the weights are measures. Every other is a `QuantityMeasure`.

    `known` holds the values so far, by cutoff and loop, with one row for a variable that has no cutoff. They
    are blank where there is none yet. Under the checksum's name it says which loops are done.
    """

    name: str
    per_batch: tuple[Variable, ...]
    summary: tuple[Variable, ...]
    bins: Mapping[Variable, np.ndarray] = {}  # the coordinates of its arrays and histograms
    is_shared = False  # Other measures use its values.
    is_dormant = False  # Its values are kept, and no more are computed.

    @property
    def checksum(self) -> Variable:
        dims = self.per_batch[0].dims
        description = f"checksum of a batch's {self.name} values; 0 if they are not done"
        return Variable(f"{self.name}_checksum", dims[: dims.index("batch") + 1], "i4", description)

    def deduce(self, known: Arrays, gaps: np.ndarray) -> np.ndarray:
        """Fill in what the known values imply, and return the `gaps` that need their loops drawn."""
        return gaps

    @abstractmethod
    def compute(self, loops: Subjects, config: Keys, known: Arrays) -> Rows:
        """Return its values for these loops. Those of a variable that is a sum are the terms to add."""

    @abstractmethod
    def tally(self, batches: Arrays, config: Keys) -> Sums:
        """Return sums over some batches, which may be blank. They add up across a store."""

    @abstractmethod
    def summarise(self, sums: Arrays, config: Keys) -> Arrays:
        """Return its summary variables, from the sums of each harmonic."""

    def caveats(self, sums: Arrays, config: Keys) -> list[str]:
        """Return a sentence or two for each way in which its summary may mislead."""
        return []
