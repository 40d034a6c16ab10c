"""How much each loop counts in a user's own list of loops or of cascades."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.backgrounds.source import WEIGHTINGS, Weighed, caveats_of_left_out
from cosmicloops.config.settings import MeasureSettings
from cosmicloops.loops.piece import Piece
from cosmicloops.measures.subject import Subject
from cosmicloops.observables.ensembles import GROUPS
from cosmicloops.physics.cascade.history import Cascade
from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import finite_array

Found = TypeVar("Found")

_UNWEIGHTED_DAUGHTERS = (
    "Some of these loops are daughters, and each counts once and as if it were independent. A sweep counts "
    "them by rest mass, and takes sisters together. For that, give a list of their cascades, or give weights."
)


class Weighing(NamedTuple, Generic[Found]):
    """What was found for each usable daughter of some cascades, and how much each daughter counts."""

    found: list[Found]
    weighed: Weighed
    assumptions: dict[str, str]
    caveats: tuple[str, ...]
    lost_share: float  # the share of the weight that is in daughters which cannot be used


def weigh_list(count: int, weights: ArrayLike | None, *, is_sample: bool) -> tuple[list[int], Weighed]:
    """Return the indices of the loops whose weights are not zero, and how much each of them counts."""
    weight = _checked_weights(weights, count)
    kept = np.flatnonzero(weight)
    group = kept % GROUPS
    groups = GROUPS if is_sample else 1
    group_weights = np.bincount(group, weight[kept], minlength=groups)
    return kept.tolist(), Weighed(weight[kept], np.ones(len(kept)), group, group_weights)


def describe_list(count: int, weights: ArrayLike | None, loops: str = "loops") -> str:
    """Return the sentence that describes a list as the source of a result."""
    counts = "once" if weights is None else "by the weight given for it"
    return f"The {loops} are a sample of {count:,}, each of which counts {counts}."


def caveats_of_list(pieces: Sequence[Piece], weights: ArrayLike | None) -> tuple[str, ...]:
    """Return a warning if the list has daughters and no weights were given."""
    has_daughters = len(pieces) > 1 and any(each.kinks for each in pieces)
    return (_UNWEIGHTED_DAUGHTERS,) if has_daughters and weights is None else ()


def weigh_cascades(
    given: Sequence[Cascade],
    measure: Callable[[Subject], Found | None],
    lack: str,
    *,
    is_sample: bool,
    loops: str | None,
    weights: ArrayLike | None,
) -> Weighing[Found]:
    """Measure each final daughter, and weigh them as a sweep of the same first loops would.

    `measure` gives None for a daughter that is to be left out. `lack` says why, in words that follow
    "daughters with", such as "no finite Γ".
    """
    loops = "daughters" if loops is None else loops
    if not isinstance(loops, str) or loops not in ("daughters", "cascades"):
        raise InputError(f"loops is {loops!r:.40}; for a list of cascades, use daughters or cascades.")
    weight = _checked_weights(weights, len(given))
    decided = [place for place in np.flatnonzero(weight).tolist() if given[place].decided]
    members = [(place, daughter) for place in decided for daughter in given[place].daughters]
    found = [measure(each) for place in decided for each in _daughters_of(given[place])]
    is_used = np.array([each is not None for each in found], bool)
    if not is_used.any():
        raise InputError(
            f"Each of these cascades is undecided, or has only daughters with {lack}. Give others."
        )
    parent = np.array([place for place, _ in members])
    share = np.array([daughter.rest_length / given[place].root.length for place, daughter in members])
    mass = weight[parent] * share

    undecided = 1 - weight[decided].sum() / weight.sum()
    lost_share = float(mass[~is_used].sum() / mass.sum())
    caveats = caveats_of_left_out(undecided, lost_share, lack)

    parent = parent[is_used]
    share = share[is_used]
    mass = mass[is_used]
    groups = GROUPS if is_sample else 1
    if loops == "cascades":
        size = share
        parents = np.unique(parent)
        group_weights = np.bincount(parents % GROUPS, weight[parents], minlength=groups)
    else:
        size = np.ones(len(share))
        group_weights = np.bincount(parent % GROUPS, mass, minlength=groups)
    if is_sample:
        source = describe_list(len(decided), weights, "first loops")
    else:
        source = "All the first loops are born alike."
    assumptions = {"source": source, "weighting": WEIGHTINGS[loops]}
    weighed = Weighed(mass, size, parent % GROUPS, group_weights)
    usable = [each for each in found if each is not None]
    return Weighing(usable, weighed, assumptions, caveats, lost_share)


def _daughters_of(cascade: Cascade) -> list[Subject]:
    """Return the final daughters as subjects with one cache, so that mirror images share their radiation."""
    first = Subject(cascade.root, MeasureSettings())
    return [replace(first, loop=each) for each in cascade.daughters]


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
