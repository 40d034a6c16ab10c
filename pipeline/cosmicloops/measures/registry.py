"""The registry of built-in quantities, and the functions that turn the names in a config into measures.

A *quantity* is something that can be computed for one loop (quantity.py). A *measure* is a quantity taken on
one *population*, such as the stable loops or the daughters (populations.py).
"""

from collections.abc import Collection
from functools import cache
from pkgutil import resolve_name

from cosmicloops.measures.measure import QuantityMeasure, measures_of
from cosmicloops.measures.populations import PREFIX, Daughters, StableLoops
from cosmicloops.measures.quantity import Quantity

# Each entry is "module:class", for a module in `measures/quantities`.
_CLASSES = (
    "background:WeightedSpectra",
    "bursts:Bursts",
    "cusps:Cusps",
    "daughters:DaughterProperties",
    "evaporation:Evaporation",
    "background:WeightedStages",
    "fragments:Fragments",
    "joins:Joins",
    "radiation:Radiation",
    "shape:Shape",
)
_QUANTITY_TYPES = [resolve_name(f"{__package__}.quantities.{name}") for name in _CLASSES]
QUANTITIES: dict[str, Quantity] = {each.name: each() for each in _QUANTITY_TYPES}


def names_offered() -> list[str]:
    """Return the names of the built-in quantities that a config may ask for."""
    return [name for name, quantity in QUANTITIES.items() if not quantity.implied_by]


def with_implied(names: Collection[str]) -> tuple[str, ...]:
    """Return these names of quantities and all the names that they imply, in sorted order.

    A config records its measures in this form.
    """
    quantities = [QUANTITIES[name] for name in names if name in QUANTITIES]
    implied = {name for quantity in quantities for name in quantity.implies}
    # A quantity is always measured on its first population. If `Daughters` is among its other populations and
    # `fragments` is requested, it is measured on the daughters too. The measure `daughters` must list them.
    if "fragments" in names and any(Daughters in quantity.populations[1:] for quantity in quantities):
        implied.add("daughters")
    return tuple(sorted({*names, *implied}))


def quantities_for(names: Collection[str]) -> list[Quantity]:
    """Return the quantities that are named, and the quantities that the names imply."""
    requested = set(with_implied(names))
    quantities = []
    for quantity in QUANTITIES.values():
        needed = quantity.implied_by if quantity.implied_by else [quantity.name]
        if requested.issuperset(needed):
            quantities.append(quantity)
    return quantities


def is_for_stable_loops(name: str) -> bool:
    """Return whether the named quantity is a built-in one that skips drawn loops which are not stable."""
    return name in QUANTITIES and QUANTITIES[name].populations[0] is StableLoops


@cache
def measures_for(names: tuple[str, ...], *, is_weighted: bool = False) -> tuple[QuantityMeasure, ...]:
    """Return the built-in measures of a sweep that asks for these names.

    `is_weighted` is true for a sweep with guided sampling, whose loops have weights.
    """
    measures = []
    for quantity in quantities_for(names):
        main_population, *other_populations = quantity.populations
        measures += measures_of(quantity, main_population(is_weighted), quantity.name)
        if Daughters in other_populations and "daughters" in with_implied(names):
            measures += measures_of(quantity, Daughters(), PREFIX + quantity.name)
    return tuple(measures)


@cache
def measure_with_columns(measure: QuantityMeasure, columns: tuple[str, ...]) -> QuantityMeasure:
    """Return a built-in measure with only the columns that a store has. An older store may lack some."""
    return measure if columns == measure.names else measure.restricted_to(columns)
