"""Which of a sweep's results a background is made from."""

from typing import NamedTuple

import xarray as xr

from cosmicloops.backgrounds.source import AT_BIRTH, THROUGH_LIFE
from cosmicloops.measures.populations import PREFIX
from cosmicloops.support.display import as_options
from cosmicloops.support.errors import InputError

WEIGHTINGS = {
    "stable": "The density's loops are the stable loops, each of which counts once, or by its guided weight.",
    "daughters": "The density's loops are the final daughters, each of which counts by its rest mass.",
    "cascades": "The density's loops are the first loops, and each is at once replaced by its daughters.",
}
_OWN_GAMMA = "Each loop has its own Γ, and the mean shape of the spectra of {}."
_OWN_ENDS = "Each loop has its own first Γ and its own plateau, and otherwise the mean course of {}."
UNWEIGHTED = "daughter_spectrum_sum"


class Choice(NamedTuple):
    """Which of a sweep's results the background is made from."""

    loops: str
    evolve: bool
    from_lives: bool  # Lives also say what the loops were at birth.
    spectra: str  # the variable that has the batches' sums

    @property
    def prefix(self) -> str:
        return "" if self.loops == "stable" else PREFIX

    @property
    def has_classes(self) -> bool:
        return self.loops != "stable" and self.spectra != UNWEIGHTED

    @property
    def assumptions(self) -> dict[str, str]:
        peers = "the loops in its batch" + (" with a similar Γ" if self.has_classes else "")
        return {
            "weighting": WEIGHTINGS[self.loops],
            "evolution": THROUGH_LIFE if self.evolve else AT_BIRTH,
            "approximation": (_OWN_ENDS if self.evolve else _OWN_GAMMA).format(peers),
        }


def choose(dataset: xr.Dataset, loops: str | None, evolve: bool | None) -> Choice:
    """`loops` and `evolve` are None if the user has left them to their defaults."""
    if "sampling" in dataset.coords:
        raise InputError("Direct and guided stores share only p_stab. Give each of them alone.")
    if loops is None:
        loops = "daughters" if "daughter_length" in dataset else "stable"
    if not isinstance(loops, str) or loops not in WEIGHTINGS:
        raise InputError(f"loops is {loops!r:.40}; use one of {', '.join(WEIGHTINGS)}.")
    of_lives = f"life_spectrum_for_{loops}"
    at_birth = "spectrum_sum" if loops == "stable" else f"spectrum_for_{loops}"
    # The best that the sweep has comes first.
    if evolve:
        fitting = [of_lives]
    else:
        fitting = [of_lives, at_birth] if evolve is None else [at_birth, of_lives]
        if loops != "stable":
            fitting.append(UNWEIGHTED)
    if not (held := [name for name in fitting if name in dataset]):
        if loops == "stable":
            needed = "evaporation" if evolve else "radiation"
        else:
            needed = "daughters and evaporation" if evolve else "background"
        raise InputError(
            f"This sweep lacks the spectra for {as_options(loops=loops)}. Add {needed} to the config's "
            "measure, and run it again."
        )
    from_lives = held[0] == of_lives
    return Choice(loops, from_lives and evolve is not False, from_lives, held[0])
