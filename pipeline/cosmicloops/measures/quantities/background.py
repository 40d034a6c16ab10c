"""The sums of the daughters' spectra that the background needs, in which heavy daughters count for more.

Daughters with a small Γ have softer spectra, and also live longer. So each *class* of Γ has sums of its own.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from cosmicloops.measures.populations import Daughters, Population
from cosmicloops.measures.quantities.evaporation import OUTPUT_SIZE, output_of
from cosmicloops.measures.quantities.radiation import POWER, spectrum_of
from cosmicloops.measures.quantity import BatchSum, Quantity, Values
from cosmicloops.measures.subject import Subject
from cosmicloops.measures.variables import REST_FRAME, Variable, column
from cosmicloops.physics.radiation.bins import BIN_EDGES

# A daughter counts by its rest mass to this power, for each choice of the loops of a background.
MASS_POWERS = {"daughters": 1.0, "cascades": 1.5}
# These values of Γ at birth divide the classes. They are part of the store format.
_CLASS_EDGES = (55, 72, 100, 150)
CLASSES = len(_CLASS_EDGES) + 1


def class_of(gamma: np.ndarray) -> np.ndarray:
    return np.searchsorted(_CLASS_EDGES, gamma, side="right")


def _by_class(dim: str, size: int) -> dict[Variable, np.ndarray]:
    """Return the coordinate of a sum, along which the classes lie end to end."""
    edges = ", ".join(map(str, _CLASS_EDGES))
    description = f"{dim} number, plus {size} times the class of gamma; the classes part at {edges}"
    return {Variable(f"class_and_{dim}", (f"class_and_{dim}",), "i8", description): np.arange(CLASSES * size)}


def _sums(name: str, dim: str, spectrum_of: Callable[[Subject], np.ndarray]) -> list[BatchSum]:
    """Declare a weighted sum of the daughters' spectra for each of the `MASS_POWERS`."""
    sums = []
    for loops, power in MASS_POWERS.items():
        total = column(
            f"{name}_for_{loops}",
            f"power in the bin, times (rest length/2π)^{power:g}, summed over one class of daughters",
            POWER,
            dims=(f"class_and_{dim}",),
            frame=REST_FRAME,
        )
        sums.append(BatchSum(total, partial(_in_its_class, spectrum_of, power)))
    return sums


def _in_its_class(
    spectrum_of: Callable[[Subject], np.ndarray], power: float, daughter: Subject
) -> np.ndarray:
    """Return one daughter's term of a sum: its weighted spectrum in its own class, and 0 in the others."""
    spectrum = spectrum_of(daughter)
    gamma_at_birth = spectrum[: len(BIN_EDGES)].sum()
    weight = (daughter.loop.rest_length / math.tau) ** power
    terms = np.zeros((CLASSES, len(spectrum)))
    terms[class_of(gamma_at_birth)] = weight * spectrum
    return terms.ravel()


class _OnlySums(Quantity):
    """A quantity of the daughters that has no columns, and is kept only as sums over each batch."""

    populations = (Daughters,)
    is_in_tables = False

    def of(self, subject: Subject) -> Values:
        return {}


class WeightedSpectra(_OnlySums):
    """The daughters' spectra, summed with the background's weights. It adds `daughters` and `radiation`."""

    name = "background"
    bins = _by_class("n_bin", len(BIN_EDGES))
    implies = ("daughters", "radiation")

    def sums(self, population: Population) -> Sequence[BatchSum]:
        return _sums("spectrum", "n_bin", spectrum_of)


class WeightedStages(_OnlySums):
    """The spectra of the daughters' lives at each stage, summed with the background's weights."""

    name = "background_stages"
    bins = _by_class("output_bin", OUTPUT_SIZE)
    implied_by = ("daughters", "evaporation")
    needs_life = True

    def sums(self, population: Population) -> Sequence[BatchSum]:
        return _sums("life_spectrum", "output_bin", output_of)
