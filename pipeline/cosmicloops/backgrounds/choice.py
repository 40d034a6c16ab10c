"""Which of a sweep's results a background is made from."""

from collections.abc import Collection
from typing import NamedTuple

import xarray as xr

from cosmicloops.backgrounds.source import AT_BIRTH, THROUGH_LIFE, WEIGHTINGS
from cosmicloops.measures.populations import PREFIX
from cosmicloops.support.display import as_options
from cosmicloops.support.errors import InputError

_OWN_GAMMA = "Each loop has its own Γ, and the mean shape of the spectra of {}."
_OWN_ENDS = "Each loop has its own first Γ and its own plateau, and otherwise the mean course of {}."
UNWEIGHTED = "daughter_spectrum_sum"


class Choice(NamedTuple):
    """Which of a sweep's results the background is made from."""

    loops: str
    evolve: bool
    from_lives: bool  # Lives also say what the loops were at birth.
    spectra: str  # the variable that has them
    has_own_spectra: bool  # An older store has only their sums over each batch.

    @property
    def prefix(self) -> str:
        return "" if self.loops == "stable" else PREFIX

    @property
    def has_classes(self) -> bool:
        return self.loops != "stable" and self.spectra != UNWEIGHTED

    @property
    def upgrade(self) -> str:
        """How to give an older store each loop's own spectrum."""
        measure = "evaporation" if self.from_lives else "radiation"
        return f"Run the sweep again with {as_options(recompute=measure)}, to store each loop's own spectrum."

    @property
    def assumptions(self) -> dict[str, str]:
        assumptions = {
            "weighting": WEIGHTINGS[self.loops],
            "evolution": THROUGH_LIFE if self.evolve else AT_BIRTH,
        }
        if not self.has_own_spectra:
            peers = "the loops in its batch" + (" with a similar Γ" if self.has_classes else "")
            assumptions["approximation"] = (_OWN_ENDS if self.evolve else _OWN_GAMMA).format(peers)
        return assumptions


def loops_of(dataset: xr.Dataset, loops: str | None) -> str:
    """Return which of a sweep's loops the density counts, from what the user gave."""
    if "sampling" in dataset.coords:
        raise InputError("Direct and guided stores share only p_stab. Give each of them alone.")
    if loops is None:
        return "daughters" if "daughter_length" in dataset else "stable"
    if not isinstance(loops, str) or loops not in WEIGHTINGS:
        raise InputError(f"loops is {loops!r:.40}; use one of {', '.join(WEIGHTINGS)}.")
    return loops


def choose(dataset: xr.Dataset, built_in: Collection[str], loops: str | None, evolve: bool | None) -> Choice:
    """Return the best that the sweep has, among the variables that are `built_in` and not the user's.

    `loops` and `evolve` are None if the user has left them to their defaults.
    """
    loops = loops_of(dataset, loops)
    prefix = "" if loops == "stable" else PREFIX
    life = f"{prefix}life_spectrum_at_birth" if evolve is False else f"{prefix}life_spectrum"
    of_lives = [
        Choice(loops, evolve is not False, True, life, True),
        Choice(loops, evolve is not False, True, f"life_spectrum_for_{loops}", False),
    ]
    at_birth = [
        Choice(loops, False, False, f"{prefix}spectrum", True),
        Choice(loops, False, False, "spectrum_sum" if loops == "stable" else f"spectrum_for_{loops}", False),
    ]
    if evolve:
        fitting = of_lives
    else:
        fitting = of_lives + at_birth if evolve is None else at_birth + of_lives
        if loops != "stable":
            fitting.append(Choice(loops, False, False, UNWEIGHTED, False))
    for choice in fitting:
        if choice.spectra in dataset and choice.spectra in built_in:
            return choice
    if loops == "stable":
        needed = "evaporation" if evolve else "radiation"
    else:
        needed = "daughters and evaporation" if evolve else "background"
    raise InputError(
        f"This sweep lacks the spectra for {as_options(loops=loops)}. Add {needed} to the config's measure, "
        "and run it again."
    )
