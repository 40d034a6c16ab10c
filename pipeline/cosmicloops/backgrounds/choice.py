"""Choosing which of a sweep's loops, and which of its stored spectra, a background is computed from.

A store normally has a spectrum for each loop. An older store has only sums of spectra over each batch, which
may be subdivided into *classes*, or ranges of Γ. Spectra come either from the measure `radiation`, which
describes a loop at birth, or from `evaporation`, which follows the loop's whole *life*.
"""

from collections.abc import Collection
from typing import NamedTuple

import xarray as xr

from cosmicloops.backgrounds.source import AT_BIRTH, THROUGH_LIFE, WEIGHTINGS
from cosmicloops.measures.populations import PREFIX
from cosmicloops.support.display import as_options
from cosmicloops.support.errors import InputError

# These state the approximation that is made if a store has only sums of spectra. The first is for steady
# loops, whose Γ is constant, and the second is for loops that evolve.
_STEADY_APPROXIMATION = "Each loop has its own Γ, and the mean shape of the spectra of {}."
_EVOLVING_APPROXIMATION = (
    "Each loop has its own initial Γ and its own plateau, but otherwise follows the mean evolution of {}."
)
# This variable sums the daughters' spectra without weighting them by mass, so it is the last resort.
UNWEIGHTED = "daughter_spectrum_sum"


class Choice(NamedTuple):
    """The loops and the stored spectra of a sweep that a background is computed from."""

    loops: str  # "stable", "daughters" or "cascades"
    evolve: bool  # whether Γ and the spectrum change during a loop's life
    from_lives: bool  # whether the spectra come from lives, which also record each loop's spectrum at birth
    spectra: str  # the name of the variable that has the spectra
    has_own_spectra: bool  # whether each loop's spectrum is stored, and not only sums over each batch

    @property
    def prefix(self) -> str:
        """The prefix of the names of the dataset's variables for these loops."""
        return "" if self.loops == "stable" else PREFIX

    @property
    def has_classes(self) -> bool:
        """Whether there is a separate sum of spectra for each class of Γ."""
        return self.loops != "stable" and self.spectra != UNWEIGHTED

    @property
    def upgrade_advice(self) -> str:
        """A sentence that tells the user how to add each loop's spectrum to an older store."""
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
            pattern = _EVOLVING_APPROXIMATION if self.evolve else _STEADY_APPROXIMATION
            assumptions["approximation"] = pattern.format(peers)
        return assumptions


def resolve_loops(dataset: xr.Dataset, loops: str | None) -> str:
    """Check the user's argument `loops` for this sweep, and return it. For None, return the default."""
    if "sampling" in dataset.coords:  # The dataset combines stores of direct and of guided sampling.
        raise InputError("Direct and guided stores share only p_stab. Give each of them alone.")
    if loops is None:
        return "daughters" if "daughter_length" in dataset else "stable"
    if not isinstance(loops, str) or loops not in WEIGHTINGS:
        raise InputError(f"loops is {loops!r:.40}; use one of {', '.join(WEIGHTINGS)}.")
    return loops


def choose(dataset: xr.Dataset, built_in: Collection[str], loops: str | None, evolve: bool | None) -> Choice:
    """Return the best `Choice` whose spectra the sweep has stored.

    Each loop's own spectrum is preferred to sums from the same measure. Spectra from lives are preferred to
    those from `radiation`, unless `evolve` is False.

    `built_in` names the variables of the built-in measures. Only those are considered, so that a user's
    variable of the same name is never mistaken for spectra. `loops` and `evolve` are None if the user did not
    give them.
    """
    loops = resolve_loops(dataset, loops)
    prefix = "" if loops == "stable" else PREFIX
    may_evolve = evolve is not False
    life_variable = f"{prefix}life_spectrum" if may_evolve else f"{prefix}life_spectrum_at_birth"
    life_sum_variable = f"life_spectrum_for_{loops}"
    life_choices = [
        Choice(loops, evolve=may_evolve, from_lives=True, spectra=life_variable, has_own_spectra=True),
        Choice(loops, evolve=may_evolve, from_lives=True, spectra=life_sum_variable, has_own_spectra=False),
    ]
    birth_sum_variable = "spectrum_sum" if loops == "stable" else f"spectrum_for_{loops}"
    birth_choices = [
        Choice(loops, evolve=False, from_lives=False, spectra=f"{prefix}spectrum", has_own_spectra=True),
        Choice(loops, evolve=False, from_lives=False, spectra=birth_sum_variable, has_own_spectra=False),
    ]
    if evolve:
        best_first = life_choices
    elif evolve is None:
        best_first = life_choices + birth_choices
    else:
        best_first = birth_choices + life_choices
    if not evolve and loops != "stable":
        best_first.append(
            Choice(loops, evolve=False, from_lives=False, spectra=UNWEIGHTED, has_own_spectra=False)
        )
    for choice in best_first:
        if choice.spectra in dataset and choice.spectra in built_in:
            return choice
    if loops == "stable":
        needed_measures = "evaporation" if evolve else "radiation"
    else:
        needed_measures = "daughters and evaporation" if evolve else "background"
    raise InputError(
        f"This sweep lacks the spectra for {as_options(loops=loops)}. Add {needed_measures} to the "
        "config's measure, and run it again."
    )
