"""The source for a loop's radiation or its life, or for a list of either."""

import math
from collections.abc import Sequence

import numpy as np

from cosmicloops.backgrounds.source import AT_BIRTH, GROUPS, THROUGH_LIFE, BackgroundSource, shares_and_bins
from cosmicloops.cosmology.emitters import Emitters
from cosmicloops.physics.evaporation.life import Life
from cosmicloops.physics.evaporation.stages import USUAL_END
from cosmicloops.physics.evaporation.whole_output import whole_output
from cosmicloops.physics.radiation.power import Radiation
from cosmicloops.support.errors import InputError
from cosmicloops.support.output_stages import STAGE_MIDDLES, shares_reached


def source_of_loops(
    given: Sequence[Radiation | Life], *, is_sample: bool, evolve: bool | None
) -> BackgroundSource:
    if len(kinds := {type(each) for each in given}) > 1:
        raise InputError("A list must hold only results of radiation, or only results of evaporate.")
    if evolve and kinds == {Radiation}:
        raise InputError("evolve needs a life. Give the result of evaporate, or leave evolve out.")
    evolve = kinds == {Life} and evolve is not False
    if evolve:
        outputs = [whole_output(each) for each in given if isinstance(each, Life)]
        powers = np.array([each.powers for each in outputs])
        energy = shares_reached([each.radiated for each in outputs])
        pace = STAGE_MIDDLES / np.array([each.ages for each in outputs])
    else:
        powers = np.array([_at_birth(each) for each in given])
        energy, pace = np.ones((len(given), 1)), powers.sum(axis=-1)
    numbers = np.arange(len(given))
    emitters = Emitters(
        energy,
        pace,
        np.ones(len(given)),
        numbers,
        numbers % GROUPS,
        *shares_and_bins(powers),
        np.bincount(numbers % GROUPS, minlength=GROUPS if is_sample else 1) * 1.0,
    )
    if is_sample:
        source = f"The loops are a sample of {len(given):,}, each of which counts once."
    else:
        source = f"All the loops are born alike, with Γ = {_at_birth(given[0]).sum():.1f}."
    assumptions = {"source": source, "evolution": THROUGH_LIFE if evolve else AT_BIRTH}
    return BackgroundSource(
        emitters, assumptions, len(given) if is_sample else None, _caveats(given, evolve=evolve)
    )


def _at_birth(given: Radiation | Life) -> np.ndarray:
    """The power in each bin, as one stage."""
    if isinstance(given, Life):
        return given._columns["spectrum"][:1]
    if not math.isfinite(given.gamma):
        raise InputError(f"A loop with no finite Γ has no background. {given.note} Give another loop.")
    return given._binned[None]


def _caveats(given: Sequence[Radiation | Life], *, evolve: bool) -> tuple[str, ...]:
    caveats = []
    if notes := [each.note for each in given if each.note]:
        some = f"{len(notes):,} of the loops have a warning, such as this one: " if len(given) > 1 else ""
        caveats.append(some + notes[0])
    ends = [each._stages[-1] for each in given if isinstance(each, Life)]
    if evolve and min(ends) < USUAL_END:
        caveats.append(
            f"A life was followed only until {min(ends):.0%} had evaporated, so any later change of its Γ "
            f"and spectrum is missed. Follow it to {USUAL_END} or beyond."
        )
    return tuple(caveats)
