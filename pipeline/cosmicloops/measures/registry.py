"""The list of the built-in quantities, and the measures that a config's names ask for."""

from collections.abc import Collection
from functools import cache
from pkgutil import resolve_name

from cosmicloops.measures.measure import QuantityMeasure, measures_of
from cosmicloops.measures.populations import PREFIX, Daughters, StableLoops
from cosmicloops.measures.quantity import Quantity

_CLASSES = (
    "background:WeightedSpectra",
    "bursts:Bursts",
    "cusps:Cusps",
    "daughters:Basics",
    "evaporation:Evaporation",
    "background:WeightedStages",
    "fragments:Fragments",
    "joins:Joins",
    "radiation:Radiation",
    "shape:Shape",
)
QUANTITIES: dict[str, Quantity] = {
    each.name: each() for each in (resolve_name(f"{__package__}.quantities.{name}") for name in _CLASSES)
}


def names_offered() -> list[str]:
    return [name for name, quantity in QUANTITIES.items() if not quantity.implied_by]


def with_implied(names: Collection[str]) -> tuple[str, ...]:
    """Return the names with those that come with them, as a config records them."""
    named = [QUANTITIES[name] for name in names if name in QUANTITIES]
    implied = {name for quantity in named for name in quantity.implies}
    # What is found for the loops of a cascade is kept beside the list of its daughters.
    if "fragments" in names and any(Daughters in quantity.populations[1:] for quantity in named):
        implied.add("daughters")
    return tuple(sorted({*names, *implied}))


def quantities_for(names: Collection[str]) -> list[Quantity]:
    """Return those that are named, and those that the names imply."""
    asked = set(with_implied(names))
    return [each for each in QUANTITIES.values() if asked.issuperset(each.implied_by or [each.name])]


def is_for_stable_loops(name: str) -> bool:
    """Say whether a name is that of a built-in quantity which first loops have only if they are stable."""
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
def measure_with(measure: QuantityMeasure, columns: tuple[str, ...]) -> QuantityMeasure:
    """Return a built-in measure as a store has it, which may be without its later columns."""
    return measure if columns == measure.names else measure.keeping(columns)
