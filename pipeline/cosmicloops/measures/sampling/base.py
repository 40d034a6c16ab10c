"""What every way of sampling provides."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cosmicloops.config.keys import Keys
from cosmicloops.config.settings import Origin
from cosmicloops.measures.base import Measure
from cosmicloops.measures.drawn import Drawn
from cosmicloops.measures.variables import Arrays
from cosmicloops.statistics.laws import Law


class Sampling(ABC):
    """How a sweep's loops are chosen, and how their verdicts then give an estimate of p_stab."""

    name: str
    identity: tuple[str, ...]  # what it adds to a checksum, which is part of the store format
    is_weighted: bool
    measures: tuple[type[Measure], ...]  # Every such sweep takes these, and the first gives the verdicts.
    loops_tested: str  # the name of the summary variable that counts the loops tested
    laws: dict[str, Law]  # the laws that are fitted to p_stab

    def check(self, config: Keys) -> None:  # noqa: B027
        """Raise a ValueError if the config asks for what this sampling cannot give."""

    def warning(self, config: Keys) -> str:
        """Return any warning to give before the run, as when some estimates could never be relied on."""
        return ""

    @abstractmethod
    def describe(self, config: Keys) -> str:
        """Return the words that name this sampling at the end of a report's title."""

    @abstractmethod
    def draw(self, origin: Origin, harmonic: int, numbers: np.ndarray) -> Iterator[Drawn]:
        """Yield the loops with these numbers, which must ascend."""

    @abstractmethod
    def loops_drawn_together(self, config: Keys) -> int:
        """Return how many loops share their random numbers, so that drawing one costs as much as all."""

    @abstractmethod
    def stable_counts(self, batches: Arrays) -> np.ndarray:
        """Return the counts of stable loops that `is_precise` needs, with a row for each batch."""

    @abstractmethod
    def blank_counts(self, config: Keys, batches: int) -> np.ndarray:
        """Return an array of zeros that can hold the `stable_counts` of this many batches."""

    @abstractmethod
    def is_precise(self, config: Keys, counts: np.ndarray, relative_error: float) -> bool:
        """Say whether these `stable_counts` give p_stab to this relative error at every cutoff."""

    @abstractmethod
    def counts_to_fit(self, summary: Mapping[Any, Any]) -> tuple[np.ndarray, np.ndarray]:
        """Return the successes and trials of a binomial experiment that is as precise as each estimate."""
