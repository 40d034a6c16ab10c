"""Sums of the daughters' spectra, weighted by rest mass, from which the background is computed.

Daughters with a small total power Γ have softer spectra, with less of their power in high harmonics, and also
live longer. The daughters are therefore sorted by Γ into a few *classes*, and each class is summed
separately. A *bin* is a range of harmonics in a spectrum.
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

# Each daughter is weighted by its rest mass, raised to one of these exponents. The keys are values of the
# argument `loops` of `cl.background`. docs/explanation/background.md derives the exponents.
MASS_POWERS = {"daughters": 1.0, "cascades": 1.5}
# These values of Γ at birth are the boundaries between the classes. They are part of the store format.
_CLASS_EDGES = (55, 72, 100, 150)
CLASSES = len(_CLASS_EDGES) + 1


def class_of(gamma: np.ndarray) -> np.ndarray:
    """Return the index of the class that each value of Γ belongs to."""
    return np.searchsorted(_CLASS_EDGES, gamma, side="right")


def _class_coordinate(dim: str, size: int) -> dict[Variable, np.ndarray]:
    """Return the coordinate of an axis that combines the classes and `dim`, a dimension of length `size`."""
    edges = ", ".join(map(str, _CLASS_EDGES))
    description = f"{dim} number, plus {size} times the class of gamma; the classes part at {edges}"
    name = f"class_and_{dim}"
    coordinate = Variable(name, dims=(name,), dtype="i8", description=description)
    return {coordinate: np.arange(CLASSES * size)}


def _sums(name: str, dim: str, spectra_of: Callable[[Subject], np.ndarray]) -> list[BatchSum]:
    """Declare a weighted sum of the daughters' spectra for each of the `MASS_POWERS`.

    The function `spectra_of` returns one daughter's spectrum, or its spectra end to end, along `dim`.
    """
    sums = []
    for loops, exponent in MASS_POWERS.items():
        total = column(
            f"{name}_for_{loops}",
            f"power in the bin, times (rest length/2π)^{exponent:g}, summed over one class of daughters",
            units=POWER,
            dims=(f"class_and_{dim}",),
            frame=REST_FRAME,
        )
        sums.append(BatchSum(total, of=partial(_weighted_term, spectra_of, exponent)))
    return sums


def _weighted_term(
    spectra_of: Callable[[Subject], np.ndarray], exponent: float, daughter: Subject
) -> np.ndarray:
    """Return one daughter's term of a sum, as a flattened array of shape (classes, bins).

    The row of the daughter's class holds its weighted spectra, and the other rows are 0.
    """
    spectra = spectra_of(daughter)
    gamma_at_birth = spectra[: len(BIN_EDGES)].sum()  # The spectrum at birth always comes first.
    weight = (daughter.loop.rest_length / math.tau) ** exponent
    terms = np.zeros((CLASSES, len(spectra)))
    terms[class_of(gamma_at_birth)] = weight * spectra
    return terms.ravel()


class _OnlySums(Quantity):
    """A quantity of the daughters that has no columns, and is kept only as sums over each batch."""

    populations = (Daughters,)
    is_in_tables = False

    def of(self, subject: Subject) -> Values:
        return {}


class WeightedSpectra(_OnlySums):
    """Sums of the final daughters' spectra, weighted by rest mass in the ways that `cl.background` needs.

    Asking for this measure also adds the measures `daughters` and `radiation`.
    """

    name = "background"
    bins = _class_coordinate("n_bin", len(BIN_EDGES))
    implies = ("daughters", "radiation")

    def sums(self, population: Population) -> Sequence[BatchSum]:
        return _sums("spectrum", dim="n_bin", spectra_of=spectrum_of)


class WeightedStages(_OnlySums):
    """Sums of the daughters' spectra at each stage of their evaporation, weighted as in `WeightedSpectra`."""

    name = "background_stages"
    bins = _class_coordinate("output_bin", OUTPUT_SIZE)
    implied_by = ("daughters", "evaporation")
    needs_life = True

    def sums(self, population: Population) -> Sequence[BatchSum]:
        return _sums("life_spectrum", dim="output_bin", spectra_of=output_of)
