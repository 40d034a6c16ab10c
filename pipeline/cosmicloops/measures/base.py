"""What every measure provides. docs/development.md shows how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from cosmicloops.config.keys import Keys
from cosmicloops.measures.drawn import Drawn
from cosmicloops.measures.variables import Arrays, Variable

Sums = dict[str, Any]  # arrays, or anything else that adds up and that numpy can convert
# Beside the rows of a list: the index of the cutoff, and of the loop, that each row belongs to.
ROW_CUTOFF, ROW_LOOP = "row cutoff", "row loop"


class Measure(ABC):
    """One thing that a sweep finds out, from its variables to its means.

    `known` holds the per-loop variables of this measure and the verdicts, with the loops on the last axis.
    They are blank where there is no value yet. Under the checksum's name it says which loops are done.
    Compilers and scipy are imported only inside the methods, so
    that reading a store stays quick.
    """

    name: str
    per_batch: tuple[Variable, ...]
    summary: tuple[Variable, ...]
    bins: ClassVar[Mapping[Variable, np.ndarray]] = {}  # the coordinates of its histograms
    is_shared = False  # other measures use its values
    is_dormant = False  # its values are kept, and no more are computed
    # Only such a measure can be taken of guided loops, and it must then weigh them if `is_weighted`.
    stable_only = False
    can_be_named = True  # under a config's key `measure`
    implied_by: tuple[
        tuple[str, ...], ...
    ] = ()  # It is taken unasked if all the measures of any one group are.

    def __init__(self, *, is_weighted: bool = False) -> None:
        self.is_weighted = is_weighted

    @property
    def checksum(self) -> Variable:
        description = f"checksum of a batch's {self.name} values; 0 if they are not done"
        return Variable(f"{self.name}_checksum", self.per_batch[0].dims[:-1], "i4", description)

    def deduce(self, known: Arrays, gaps: np.ndarray) -> np.ndarray:
        """Fill in what the known values imply, and return the `gaps` that need their loops drawn."""
        return gaps

    @abstractmethod
    def compute(self, loops: Drawn, config: Keys, known: Arrays) -> Arrays:
        """Its variables for these loops. A histogram has one row a loop, and a list has any number."""

    @abstractmethod
    def tally(self, batches: Arrays) -> Sums:
        """Sums over batches, some of them blank, which add up across a store."""

    @abstractmethod
    def summarise(self, sums: Arrays, config: Keys) -> Arrays:
        """Its summary variables, from the sums of each harmonic."""

    def caveats(self, sums: Arrays, config: Keys) -> list[str]:
        """A sentence or two for each way in which its summary may mislead."""
        return []


def name_harmonics(config: Keys, flags: np.ndarray) -> str:
    """Those that are flagged at any cutoff."""
    return ", ".join(map(str, np.array(config.harmonics)[flags.any(axis=1)]))
