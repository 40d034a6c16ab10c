"""Building the `Source` of a background from the user's results of `radiation`, `evaporate` or `fragment`.

Those results are a `Radiation`, a `Life` and a `Cascade`. `is_sample` is true if the user gave a list of
them, which is treated as a random sample, and is false for a single result.

`source.py` defines a `Source` and a `Setting`. A spectrum is held as the power in each *bin*, or range of
harmonics, at each *stage* of the loop's life. A loop that does not evolve has only one stage.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.backgrounds.lists import caveats_of_list, describe_list, weigh_cascades, weigh_list
from cosmicloops.backgrounds.source import (
    AT_BIRTH,
    THROUGH_LIFE,
    BackgroundSource,
    Setting,
    emitters_from_spectra,
)
from cosmicloops.loops.interface import piece_of
from cosmicloops.loops.piece import Piece
from cosmicloops.measures.subject import Subject
from cosmicloops.physics.cascade.history import Cascade
from cosmicloops.physics.evaporation.life import Life
from cosmicloops.physics.evaporation.output import lifetime_output
from cosmicloops.physics.evaporation.stages import DEFAULT_END
from cosmicloops.physics.radiation.power import Radiation
from cosmicloops.support.errors import InputError


def source_of_loops(
    given: Sequence[Radiation | Life],
    setting: Setting,
    *,
    is_sample: bool,
    evolve: bool | None,
    weights: ArrayLike | None,
) -> BackgroundSource:
    """Return the source for results of `radiation` or of `evaporate`.

    The loops evolve if every result is a `Life`, unless `evolve` is False.
    """
    kinds = {type(each) for each in given}
    if evolve and kinds == {Radiation}:
        raise InputError("evolve needs a life. Give the result of evaporate, or leave evolve out.")
    evolve = kinds == {Life} and evolve is not False
    kept, loop_weights = weigh_list(len(given), weights, is_sample=is_sample)
    loops = [given[index] for index in kept]
    if evolve:
        outputs = [lifetime_output(each) for each in loops if isinstance(each, Life)]
        powers = np.array([each.powers for each in outputs])
        radiated = np.array([each.radiated for each in outputs])
    else:
        powers = np.array([_powers_at_birth(each) for each in loops])
        radiated = None
    emitters = emitters_from_spectra(powers, radiated, loop_weights)
    caveats = _caveats(loops, evolve=evolve)
    if is_sample:
        description = describe_list(len(loops), weights)
        caveats += caveats_of_list([_piece_at_birth(each) for each in loops], weights)
    else:
        description = f"All the loops are born alike, with Γ = {_powers_at_birth(given[0]).sum():.1f}."
    assumptions = {"source": description, "evolution": THROUGH_LIFE if evolve else AT_BIRTH}
    sample_size = len(loops) if is_sample else None
    return BackgroundSource(setting.sum_of([emitters]), assumptions, sample_size, caveats)


def source_of_cascades(
    given: Sequence[Cascade],
    setting: Setting,
    *,
    is_sample: bool,
    loops: str | None,
    weights: ArrayLike | None,
) -> BackgroundSource:
    """Compute each daughter's radiation, and return the source that a sweep of these cascades would give."""
    radiations, loop_weights, assumptions, caveats, _ = weigh_cascades(
        given,
        measure=_finite_radiation,
        exclusion_reason="no finite Γ",
        is_sample=is_sample,
        loops=loops,
        weights=weights,
    )
    powers = np.array([each._binned[None] for each in radiations])  # (daughters, 1 stage, bins)
    emitters = emitters_from_spectra(powers, radiated=None, loop_weights=loop_weights)
    assumptions["evolution"] = AT_BIRTH
    sample_size = len(radiations) if is_sample else None
    return BackgroundSource(setting.sum_of([emitters]), assumptions, sample_size, caveats)


def _finite_radiation(subject: Subject) -> Radiation | None:
    return subject.radiation if math.isfinite(subject.radiation.gamma) else None


def _piece_at_birth(given: Radiation | Life) -> Piece:
    if isinstance(given, Life):
        birth = given._moments[0]
        return piece_of(birth.loop.polygon())
    return given._piece


def _powers_at_birth(given: Radiation | Life) -> np.ndarray:
    """Return a loop's power at birth in each bin of harmonics, with the shape (1 stage, bins)."""
    if isinstance(given, Life):
        return given._columns["spectrum"][:1]
    if not math.isfinite(given.gamma):
        raise InputError(f"A loop with no finite Γ has no background. {given.note} Give another loop.")
    return given._binned[None]


def _caveats(given: Sequence[Radiation | Life], *, evolve: bool) -> tuple[str, ...]:
    """Return the first of the loops' own warnings, and another warning if a life was stopped too early."""
    caveats = []
    notes = [each.note for each in given if each.note]
    if notes:
        preface = f"{len(notes):,} of the loops have a warning, such as this one: " if len(given) > 1 else ""
        caveats.append(preface + notes[0])
    # For each life, find the share of the mass that had evaporated when the life was stopped.
    evaporated_shares = [each._stages[-1] for each in given if isinstance(each, Life)]
    if evolve and min(evaporated_shares) < DEFAULT_END:
        caveats.append(
            f"A life was followed only until {min(evaporated_shares):.0%} had evaporated, so any later "
            f"change of its Γ and spectrum is missed. Follow it to {DEFAULT_END} or beyond."
        )
    return tuple(caveats)
