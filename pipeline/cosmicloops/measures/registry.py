"""The registry of built-in quantities, and the functions that turn the names in a config into measures."""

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
    # If `fragments` is requested along with a quantity that can also be measured on daughters, then that
    # quantity is measured on the daughters too. That needs the measure `daughters`, which lists them.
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
    """Return the built-in measures of a sweep that asks for these names."""
    measures = []
    for quantity in quantities_for(names):
        first, *others = quantity.populations
        measures += measures_of(quantity, first(is_weighted), quantity.name)
        if Daughters in others and "daughters" in with_implied(names):
            measures += measures_of(quantity, Daughters(), PREFIX + quantity.name)
    return tuple(measures)


@cache
def measure_with_columns(measure: QuantityMeasure, columns: tuple[str, ...]) -> QuantityMeasure:
    """Return a built-in measure with only the columns that a store has. An older store may lack some."""
    return measure if columns == measure.names else measure.restricted_to(columns)
