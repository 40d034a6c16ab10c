"""`Measure`, the base class for a group of stored variables that are computed together."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cosmicloops.config.keys import Keys
from cosmicloops.measures.subject import Subjects
from cosmicloops.measures.variables import Arrays, Variable

# Partial sums by name. Each is an array, or another object that supports + and that numpy can convert to an
# array.
Sums = dict[str, Any]


class Rows(NamedTuple):
    """Computed values, with the indices at which they belong in arrays of shape (cutoffs, loops).

    `row` is the index of each value's cutoff. `loop` is the index, among the drawn loops, of the loop that
    the value belongs to. For a daughter, that is the loop that it came from.
    """

    row: np.ndarray
    loop: np.ndarray
    values: Arrays

    @classmethod
    def of_every_loop(cls, values: Arrays) -> "Rows":
        """Return the `Rows` for full arrays, each of shape (loops,) or (cutoffs, loops)."""
        rows, loops = np.atleast_2d(next(iter(values.values()))).shape
        return cls(np.arange(rows)[:, None], np.arange(loops)[None], values)


class Measure(ABC):
    """A group of stored variables that are computed together, and that share a checksum.

    The `per_batch` variables are stored for each batch of loops. The `summary` variables, such as means, are
    estimated from all the batches.

    The verdicts and the weights subclass this class directly. Every other measure is a `QuantityMeasure`.

    The argument `known` of some methods maps the name of each variable to its values so far, with the shape
    (cutoffs, loops). A variable that does not depend on the cutoff has a single row, and a value that has not
    been computed yet is `Variable.blank`. The entry under the checksum's name is a boolean array, which is
    true for the loops that are done.
    """

    name: str
    per_batch: tuple[Variable, ...]
    summary: tuple[Variable, ...]
    bins: Mapping[Variable, np.ndarray] = {}  # the coordinates of the measure's arrays and histograms
    is_shared = False  # whether other measures use this measure's values
    is_dormant = False  # A dormant measure keeps its stored values, but computes no new ones.

    @property
    def checksum(self) -> Variable:
        """The variable that holds the checksum of each batch."""
        dims = self.per_batch[0].dims
        description = f"checksum of a batch's {self.name} values; 0 if they are not done"
        return Variable(f"{self.name}_checksum", dims[: dims.index("batch") + 1], "i4", description)

    def deduce(self, known: Arrays, gaps: np.ndarray) -> np.ndarray:
        """Fill in any values that `known` implies, and return the gaps that still need a loop to be drawn.

        `gaps` and the result are boolean arrays of shape (cutoffs, loops). `gaps` is true where there is no
        value yet.
        """
        return gaps

    @abstractmethod
    def compute(self, loops: Subjects, config: Keys, known: Arrays) -> Rows:
        """Return the values for these loops. For a variable that is a sum over a batch, return its terms."""

    @abstractmethod
    def tally(self, batches: Arrays, config: Keys) -> Sums:
        """Return partial sums over some batches of one harmonic, for `summarise`.

        Unfinished batches may be among them, with blank values. Adding up the partial sums of different
        batches gives the sums for a whole store.
        """

    @abstractmethod
    def summarise(self, sums: Arrays, config: Keys) -> Arrays:
        """Return the values of the `summary` variables.

        `sums` holds the totals of `tally`, with the harmonic as the first axis of each array.
        """

    def caveats(self, sums: Arrays, config: Keys) -> list[str]:
        """Return a warning message for each way in which the summary may be misleading."""
        return []
