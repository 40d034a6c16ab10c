"""The source for the user's own loops: their radiation, their lives, or their cascades."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.backgrounds.source import (
    AT_BIRTH,
    THROUGH_LIFE,
    WEIGHTINGS,
    BackgroundSource,
    Setting,
    caveats_of_left_out,
    own_emitters,
)
from cosmicloops.config.settings import MeasureSettings
from cosmicloops.loops.interface import piece_of
from cosmicloops.measures.subject import Subject
from cosmicloops.observables.ensembles import GROUPS
from cosmicloops.physics.cascade.history import Cascade
from cosmicloops.physics.evaporation.life import Life
from cosmicloops.physics.evaporation.stages import USUAL_END
from cosmicloops.physics.evaporation.whole_output import whole_output
from cosmicloops.physics.radiation.power import Radiation
from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import finite_array

_UNWEIGHTED_DAUGHTERS = (
    "Some of these loops are daughters, and each counts once and as if it were independent. A sweep counts "
    "them by rest mass, and takes sisters together. For that, give a list of their cascades, or give weights."
)


def source_of_loops(
    given: Sequence[Radiation | Life],
    setting: Setting,
    *,
    is_sample: bool,
    evolve: bool | None,
    weights: ArrayLike | None,
) -> BackgroundSource:
    kinds = {type(each) for each in given}
    if evolve and kinds == {Radiation}:
        raise InputError("evolve needs a life. Give the result of evaporate, or leave evolve out.")
    evolve = kinds == {Life} and evolve is not False
    weight = _checked_weights(weights, len(given))
    kept = np.flatnonzero(weight)
    loops = [given[place] for place in kept.tolist()]
    if evolve:
        outputs = [whole_output(each) for each in loops if isinstance(each, Life)]
        powers = np.array([each.powers for each in outputs])
        radiated = np.array([each.radiated for each in outputs])
    else:
        powers = np.array([_at_birth(each) for each in loops])
        radiated = None
    group = kept % GROUPS
    group_weights = np.bincount(group, weight[kept], GROUPS if is_sample else 1)
    emitters = own_emitters(powers, radiated, weight[kept], np.ones(len(kept)), group, group_weights)
    caveats = _caveats(loops, evolve=evolve)
    if not is_sample:
        source = f"All the loops are born alike, with Γ = {_at_birth(given[0]).sum():.1f}."
    elif weights is None:
        source = f"The loops are a sample of {len(loops):,}, each of which counts once."
        if len(loops) > 1 and any(map(_is_daughter, loops)):
            caveats += (_UNWEIGHTED_DAUGHTERS,)
    else:
        source = f"The loops are a sample of {len(loops):,}, each of which counts by the weight given for it."
    assumptions = {"source": source, "evolution": THROUGH_LIFE if evolve else AT_BIRTH}
    return BackgroundSource(
        setting.sum_of([emitters]), assumptions, len(loops) if is_sample else None, caveats
    )


def source_of_cascades(
    given: Sequence[Cascade],
    setting: Setting,
    *,
    is_sample: bool,
    loops: str | None,
    weights: ArrayLike | None,
) -> BackgroundSource:
    """Return the source that a sweep of the same first loops would give, by finding each daughter's Γ."""
    loops = "daughters" if loops is None else loops
    if not isinstance(loops, str) or loops not in ("daughters", "cascades"):
        raise InputError(f"loops is {loops!r:.40}; for a list of cascades, use daughters or cascades.")
    weight = _checked_weights(weights, len(given))
    decided = [place for place in np.flatnonzero(weight).tolist() if given[place].decided]
    members = [(place, daughter) for place in decided for daughter in given[place].daughters]
    found = [each for place in decided for each in _radiation_of_daughters(given[place])]
    is_used = np.array([math.isfinite(each.gamma) for each in found], bool)
    if not is_used.any():
        raise InputError("None of these cascades is decided and has a daughter with a finite Γ. Give others.")
    parent = np.array([place for place, _ in members])
    share = np.array([daughter.rest_length / given[place].root.length for place, daughter in members])
    mass = weight[parent] * share

    undecided = 1 - weight[decided].sum() / weight.sum()
    caveats = caveats_of_left_out(undecided, mass[~is_used].sum() / mass.sum())

    parent = parent[is_used]
    share = share[is_used]
    mass = mass[is_used]
    groups = GROUPS if is_sample else 1
    if loops == "cascades":
        size = share
        group_weights = np.bincount(np.unique(parent) % GROUPS, weight[np.unique(parent)], groups)
    else:
        size = np.ones(len(share))
        group_weights = np.bincount(parent % GROUPS, mass, groups)
    powers = np.array([each._binned[None] for each in found])[is_used]
    emitters = own_emitters(powers, None, mass, size, parent % GROUPS, group_weights)
    counts = "once" if weights is None else "by the weight given for it"
    source = f"The first loops are a sample of {len(decided):,}, each of which counts {counts}."
    assumptions = {
        "source": source if is_sample else "All the first loops are born alike.",
        "weighting": WEIGHTINGS[loops],
        "evolution": AT_BIRTH,
    }
    return BackgroundSource(
        setting.sum_of([emitters]), assumptions, len(mass) if is_sample else None, caveats
    )


def _radiation_of_daughters(cascade: Cascade) -> list[Radiation]:
    """Return that of each final daughter. They share one subject, so mirror images share the work."""
    first = Subject(cascade.root, MeasureSettings())
    return [replace(first, loop=each).radiation for each in cascade.daughters]


def _checked_weights(weights: ArrayLike | None, count: int) -> np.ndarray:
    """Return a weight for each member of a list, scaled so that the greatest is 1."""
    if weights is None:
        return np.ones(count)
    values = finite_array("weights", weights)
    if values.shape != (count,):
        raise InputError(f"weights has the shape {values.shape}. Give a list of {count:,}, as in the source.")
    if values.min() < 0 or not values.any():
        raise InputError("weights must not be negative, and some must be above 0.")
    return values / values.max()


def _is_daughter(given: Radiation | Life) -> bool:
    """Say whether a loop has kinks that splits have made."""
    piece = piece_of(given._moments[0].loop.polygon()) if isinstance(given, Life) else given._piece
    return piece.kinks > 0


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
