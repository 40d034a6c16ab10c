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
    measures: tuple[type[Measure], ...]  # which every such sweep takes; the first gives the verdicts
    loops_tested: str  # the name of the summary variable that counts them
    laws: dict[str, Law]  # to fit

    def check(self, config: Keys) -> None:  # noqa: B027
        """Raise a ValueError if the config asks for what this sampling cannot give."""

    def warning(self, config: Keys) -> str:
        """What to say before the time is spent, if some of the estimates could never be relied on."""
        return ""

    @abstractmethod
    def describe(self, config: Keys) -> str:
        """The end of a report's title."""

    @abstractmethod
    def draw(self, origin: Origin, harmonic: int, numbers: np.ndarray) -> Iterator[Drawn]:
        """The loops with these numbers, which ascend."""

    @abstractmethod
    def loops_drawn_together(self, config: Keys) -> int:
        """How many loops share their random numbers, so that one costs as much to draw as all."""

    @abstractmethod
    def stable_counts(self, batches: Arrays) -> np.ndarray:
        """What `is_precise` needs to know, with a row for each batch."""

    @abstractmethod
    def blank_counts(self, config: Keys, batches: int) -> np.ndarray:
        """Room for the `stable_counts` of this many batches."""

    @abstractmethod
    def is_precise(self, config: Keys, counts: np.ndarray, relative_error: float) -> bool:
        """Whether batches with these `stable_counts` give p_stab to this relative error at every cutoff."""

    @abstractmethod
    def counts_to_fit(self, summary: Mapping[Any, Any]) -> tuple[np.ndarray, np.ndarray]:
        """The successes and the trials of a binomial experiment that is as precise as each estimate."""
