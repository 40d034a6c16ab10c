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

    The array `row` holds the index of each value's cutoff. The array `loop` holds the index, among the drawn
    loops, of the loop that each value belongs to. A daughter's value belongs to the daughter's first loop.
    """

    row: np.ndarray
    loop: np.ndarray
    values: Arrays

    @classmethod
    def of_every_loop(cls, values: Arrays) -> "Rows":
        """Return the `Rows` for full arrays, each of shape (loops,) or (cutoffs, loops)."""
        any_array = next(iter(values.values()))
        row_count, loop_count = np.atleast_2d(any_array).shape
        # A column and a row of indices broadcast to the whole array.
        return cls(row=np.arange(row_count)[:, None], loop=np.arange(loop_count)[None], values=values)


class Measure(ABC):
    """A group of stored variables that are computed together, and that share a checksum.

    The `per_batch` variables are stored for each batch of loops. The `summary` variables, such as means, are
    estimated from all the batches.

    The measures in `verdicts.py` and `weights.py` subclass this class directly. Every other measure is a
    `QuantityMeasure` (see `measure.py`).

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
        dims_up_to_batch = dims[: dims.index("batch") + 1]
        description = f"checksum of a batch's {self.name} values; 0 if they are not done"
        return Variable(f"{self.name}_checksum", dims_up_to_batch, dtype="i4", description=description)

    def deduce(self, known: Arrays, gaps: np.ndarray) -> np.ndarray:
        """Fill in any values that `known` implies, and return the gaps that still need a loop to be drawn.

        The mask `gaps` is true where there is no value yet. It has the shape (cutoffs, loops), and so does
        the result.
        """
        return gaps

    @abstractmethod
    def compute(self, loops: Subjects, config: Keys, known: Arrays) -> Rows:
        """Return the values for these loops. For a variable that sums over a batch, give each loop's term."""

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
