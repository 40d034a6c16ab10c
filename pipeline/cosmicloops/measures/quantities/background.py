"""The sums of the daughters' spectra that the background needs, in which heavy daughters count for more.

Daughters with a small Γ have softer spectra, and also live longer. So each *class* of Γ has sums of its own.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from cosmicloops.config.keys import Keys
from cosmicloops.measures.base import Measure, Sums
from cosmicloops.measures.drawn import Drawn
from cosmicloops.measures.evaporation import daughters_lives
from cosmicloops.measures.life_variables import OUTPUT_BIN, OUTPUT_SIZE
from cosmicloops.measures.radiation import POWER, daughters_spectra
from cosmicloops.measures.variables import POINT, REST_FRAME, Arrays, Variable
from cosmicloops.physics.radiation.spectrum_bins import BIN_EDGES

if TYPE_CHECKING:
    from cosmicloops.loops.daughter import Fragment

# The power of a daughter's rest mass by which it counts, for each choice of the loops of a background.
MASS_POWERS = {"daughters": 1.0, "cascades": 1.5}
_CLASS_EDGES = (55, 72, 100, 150)  # of Γ at birth. They are part of the store format.
CLASSES = len(_CLASS_EDGES) + 1


def class_of(gamma: np.ndarray) -> np.ndarray:
    return np.searchsorted(_CLASS_EDGES, gamma, side="right")


def _by_class(dim: str, size: int) -> dict[Variable, np.ndarray]:
    """A batch's values have only one dimension of their own, so the classes lie end to end along it."""
    edges = ", ".join(map(str, _CLASS_EDGES))
    description = f"{dim} number, plus {size} times the class of gamma; the classes part at {edges}"
    return {Variable(f"class_and_{dim}", (f"class_and_{dim}",), "i8", description): np.arange(CLASSES * size)}


def _sums(name: str, dim: str) -> tuple[Variable, ...]:
    return tuple(
        Variable(
            f"{name}_for_{loops}",
            (*POINT, "batch", f"class_and_{dim}"),
            "f8",
            f"power in the bin, times (rest length/2π)^{power:g}, summed over one class of daughters",
            POWER,
            frame=REST_FRAME,
        )
        for loops, power in MASS_POWERS.items()
    )


class _WeightedSums(Measure):
    """Only `background` reads these, so they have no summary."""

    summary, size = (), len(BIN_EDGES)

    def spectra(
        self, loops: Drawn, config: Keys, wanted: np.ndarray
    ) -> Iterator[tuple[int, int, "Fragment", np.ndarray]]:
        return daughters_spectra(loops, config, wanted)

    def compute(self, loops: Drawn, config: Keys, known: Arrays) -> Arrays:
        wanted = ~known[self.checksum.name]
        sums = np.zeros((len(MASS_POWERS), *wanted.shape, CLASSES, self.size))
        for row, index, daughter, spectrum in self.spectra(loops, config, wanted):
            place = row, index, class_of(spectrum[: len(BIN_EDGES)].sum())
            for total, power in zip(sums, MASS_POWERS.values(), strict=True):
                total[place] += (daughter.rest_length / math.tau) ** power * spectrum
        sums = sums.reshape(*sums.shape[:-2], -1)
        return dict(zip((each.name for each in self.per_batch), sums, strict=True))

    def tally(self, batches: Arrays) -> Sums:
        return {}

    def summarise(self, sums: Arrays, config: Keys) -> Arrays:
        return {}


class WeightedSpectra(_WeightedSums):
    """It adds `daughters` and `radiation`, and weights the daughters' spectra as the background needs."""

    name, per_batch = "background", _sums("spectrum", "n_bin")
    bins: ClassVar = _by_class("n_bin", len(BIN_EDGES))


class WeightedStages(_WeightedSums):
    name, per_batch = "background_stages", _sums("life_spectrum", OUTPUT_BIN.name)
    can_be_named, implied_by = False, (("daughters", "evaporation"),)
    size = OUTPUT_SIZE
    bins: ClassVar = _by_class(OUTPUT_BIN.name, OUTPUT_SIZE)

    def spectra(
        self, loops: Drawn, config: Keys, wanted: np.ndarray
    ) -> Iterator[tuple[int, int, "Fragment", np.ndarray]]:
        for row, index, daughter, life in daughters_lives(loops, config, wanted):
            if daughter:
                yield row, index, daughter, np.atleast_1d(life["output"])
