"""The list of the built-in measures that a config can ask for."""

from collections.abc import Collection

from cosmicloops.study.measures.base import Measure
from cosmicloops.study.measures.cusps import Cusps
from cosmicloops.study.measures.daughters import Daughters
from cosmicloops.study.measures.fragments import Fragments
from cosmicloops.study.measures.radiation import DaughterRadiation, DaughterSpectrum, StableRadiation

MEASURES: dict[str, type[Measure]] = {
    measure.name: measure
    for measure in (
        Cusps,
        Daughters,
        Fragments,
        StableRadiation,
        DaughterRadiation,
        DaughterSpectrum,
    )
}


def names_offered() -> list[str]:
    return [name for name, measure in MEASURES.items() if measure.can_be_named]


def measures_for(names: Collection[str]) -> list[type[Measure]]:
    """Those that are named, and those that the names imply."""
    return [
        measure
        for name, measure in MEASURES.items()
        if name in names or (measure.implied_by and set(measure.implied_by) <= set(names))
    ]


def with_implied(names: set[str]) -> tuple[str, ...]:
    """As a config records them."""
    return tuple(sorted(names | {measure.name for measure in measures_for(names) if measure.can_be_named}))
