"""The list of the built-in measures that a config can ask for."""

from collections.abc import Collection
from pkgutil import resolve_name

from cosmicloops.measures.base import Measure

_CLASSES = (
    "background:WeightedSpectra",
    "cusps:Cusps",
    "daughters:Daughters",
    "evaporation:StableLives",
    "evaporation:DaughterLives",
    "evaporation:DaughterStages",
    "background:WeightedStages",
    "fragments:Fragments",
    "joins:Joins",
    "radiation:StableRadiation",
    "radiation:DaughterRadiation",
    "radiation:DaughterSpectrum",
    "shape:Shape",
    "shape:DaughterShape",
)
# Version 0.2 had these. A later measure's names may already be in use for a user's own quantities.
FIRST_MEASURES = ("cusps", "daughters", "fragments", "radiation")
MEASURES: dict[str, type[Measure]] = {
    measure.name: measure for measure in (resolve_name(f"{__package__}.{each}") for each in _CLASSES)
}


def names_offered() -> list[str]:
    return [name for name, measure in MEASURES.items() if measure.can_be_named]


def measures_for(names: Collection[str]) -> list[type[Measure]]:
    """Those that are named, and those that the names imply."""
    return [
        measure
        for name, measure in MEASURES.items()
        if name in names or any(set(group) <= set(names) for group in measure.implied_by)
    ]


def with_implied(names: set[str]) -> tuple[str, ...]:
    """As a config records them."""
    return tuple(sorted(names | {measure.name for measure in measures_for(names) if measure.can_be_named}))
