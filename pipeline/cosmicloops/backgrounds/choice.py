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
    from_lives: bool  # whether the spectra come from lives, which also say what the loops were at birth
    spectra: str  # the name of the variable that has the spectra
    has_own_spectra: bool  # whether each loop has its own; an older store has only sums over each batch

    @property
    def prefix(self) -> str:
        return "" if self.loops == "stable" else PREFIX

    @property
    def has_classes(self) -> bool:
        """Whether the sums of the spectra are kept apart for each class of Γ."""
        return self.loops != "stable" and self.spectra != UNWEIGHTED

    @property
    def upgrade(self) -> str:
        """The advice on how to give an older store each loop's own spectrum."""
        measure = "evaporation" if self.from_lives else "radiation"
        return f"Run the sweep again with {as_options(recompute=measure)}, to store each loop's own spectrum."

    @property
    def assumptions(self) -> dict[str, str]:
        """The sentences that state this choice in a result's attributes."""
        assumptions = {
            "weighting": WEIGHTINGS[self.loops],
            "evolution": THROUGH_LIFE if self.evolve else AT_BIRTH,
        }
        if not self.has_own_spectra:
            peers = "the loops in its batch"
            if self.has_classes:
                peers += " with a similar Γ"
            pattern = _OWN_ENDS if self.evolve else _OWN_GAMMA
            assumptions["approximation"] = pattern.format(peers)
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
    """Return the best choice of spectra that the sweep has.

    Only the variables named in `built_in` are considered, and not the user's. `loops` and `evolve` are None
    if the user has left them to their defaults.
    """
    loops = loops_of(dataset, loops)
    prefix = "" if loops == "stable" else PREFIX
    may_evolve = evolve is not False
    life = f"{prefix}life_spectrum" if may_evolve else f"{prefix}life_spectrum_at_birth"
    of_lives = [
        Choice(loops, may_evolve, from_lives=True, spectra=life, has_own_spectra=True),
        Choice(
            loops, may_evolve, from_lives=True, spectra=f"life_spectrum_for_{loops}", has_own_spectra=False
        ),
    ]
    summed = "spectrum_sum" if loops == "stable" else f"spectrum_for_{loops}"
    at_birth = [
        Choice(loops, evolve=False, from_lives=False, spectra=f"{prefix}spectrum", has_own_spectra=True),
        Choice(loops, evolve=False, from_lives=False, spectra=summed, has_own_spectra=False),
    ]
    if evolve:
        best_first = of_lives
    elif evolve is None:
        best_first = of_lives + at_birth
    else:
        best_first = at_birth + of_lives
    if not evolve and loops != "stable":
        best_first.append(
            Choice(loops, evolve=False, from_lives=False, spectra=UNWEIGHTED, has_own_spectra=False)
        )
    for choice in best_first:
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
