"""`Sampling`, the interface that direct sampling and guided sampling both implement."""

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
    """A method of drawing a sweep's loops, and of estimating `p_stable` from their verdicts."""

    name: str
    identity: tuple[str, ...]  # the items that this method adds to each checksum, as part of the store format
    is_weighted: bool  # whether each loop has a weight, which corrects for a bias in the draw
    # the measures that every sweep with this method has, starting with the verdicts
    measures: tuple[type[Measure], ...]
    loops_tested: str  # the name of the summary variable that counts the loops tested
    laws: dict[str, Law]  # the formulae that are fitted to `p_stable` as a function of N

    def check(self, config: Keys) -> None:  # noqa: B027
        """Raise a ValueError if the config asks for something that this method cannot provide."""

    def warning(self, config: Keys) -> str:
        """Return a warning to show before the run, or an empty string if there is none.

        For example, the config may ask for estimates that this method could never make reliable.
        """
        return ""

    @abstractmethod
    def describe(self, config: Keys) -> str:
        """Return the name of this method as it appears at the end of a report's title."""

    @abstractmethod
    def draw(self, origin: Origin, harmonic: int, numbers: np.ndarray) -> Iterator[Drawn]:
        """Yield the loops with these numbers, in one or more groups.

        A loop's *number* is its position among the sweep's loops with this highest harmonic. `numbers` must
        be in ascending order.
        """

    @abstractmethod
    def loops_drawn_together(self, config: Keys) -> int:
        """Return how many loops have to be drawn together, because they share their random draws.

        Drawing one of those loops costs as much as drawing them all.
        """

    @abstractmethod
    def stable_counts(self, batches: Arrays) -> np.ndarray:
        """Return the counts of stable loops that `is_precise` needs, with a row for each batch."""

    @abstractmethod
    def blank_counts(self, config: Keys, batches: int) -> np.ndarray:
        """Return an array of zeros that can hold the `stable_counts` of this many batches."""

    @abstractmethod
    def is_precise(self, config: Keys, counts: np.ndarray, relative_error: float) -> bool:
        """Return whether these `stable_counts` determine `p_stable` to this relative error at all cutoffs."""

    @abstractmethod
    def counts_to_fit(self, summary: Mapping[Any, Any]) -> tuple[np.ndarray, np.ndarray]:
        """Return each estimate of `p_stable` as numbers of successes and trials, for a binomial fit.

        The numbers are those of a binomial experiment that is as precise as the estimate.
        """
