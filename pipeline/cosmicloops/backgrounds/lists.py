"""Weighting the loops or cascades that the user gives in place of a sweep.

Backgrounds and burst rates both use these weights. `is_sample` is true if the user gave a list, which is
treated as a random sample and divided into `GROUPS` independent groups for the errors. It is false for a
single loop or cascade, which has one group and no error.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.backgrounds.source import WEIGHTINGS, LoopWeights, caveats_of_left_out
from cosmicloops.config.settings import MeasureSettings
from cosmicloops.loops.piece import Piece
from cosmicloops.measures.subject import Subject
from cosmicloops.observables.ensembles import GROUPS
from cosmicloops.physics.cascade.history import Cascade
from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import finite_array

Measured = TypeVar("Measured")

_UNWEIGHTED_DAUGHTERS = (
    "Some of these loops are daughters, which are weighted equally here and treated as independent. A sweep "
    "weights daughters by rest mass, and groups those of one parent. To do the same, give a list of their "
    "cascades, or give weights."
)


class WeightedDaughters(NamedTuple, Generic[Measured]):
    """The measured values and the weights of the usable final daughters of some cascades."""

    measured: list[Measured]  # the value that was measured for each daughter
    loop_weights: LoopWeights
    assumptions: dict[str, str]
    caveats: tuple[str, ...]
    lost_share: float  # the fraction of the weight that is in unusable daughters


def weigh_list(count: int, weights: ArrayLike | None, *, is_sample: bool) -> tuple[list[int], LoopWeights]:
    """Return the indices of the loops that have non-zero weights, and the weights of those loops.

    `count` is the length of the user's list. If `weights` is None, all the loops have the same weight.
    """
    weight = _checked_weights(weights, count)
    kept = np.flatnonzero(weight)
    group = kept % GROUPS
    group_count = GROUPS if is_sample else 1
    group_weights = np.bincount(group, weights=weight[kept], minlength=group_count)
    loop_weights = LoopWeights(
        weight=weight[kept], size=np.ones(len(kept)), group=group, group_weights=group_weights
    )
    return kept.tolist(), loop_weights


def describe_list(count: int, weights: ArrayLike | None, loops: str = "loops") -> str:
    """Return the sentence that describes a list of `count` loops in a result's attribute `source`."""
    how_it_counts = "once" if weights is None else "by the weight given for it"
    return f"The {loops} are a sample of {count:,}, each of which counts {how_it_counts}."


def caveats_of_list(pieces: Sequence[Piece], weights: ArrayLike | None) -> tuple[str, ...]:
    """Return a warning if the list has daughters but no weights. A loop with kinks counts as a daughter."""
    has_daughters = len(pieces) > 1 and any(each.kinks for each in pieces)
    return (_UNWEIGHTED_DAUGHTERS,) if has_daughters and weights is None else ()


def weigh_cascades(
    given: Sequence[Cascade],
    measure: Callable[[Subject], Measured | None],
    exclusion_reason: str,
    *,
    is_sample: bool,
    loops: str | None,
    weights: ArrayLike | None,
) -> WeightedDaughters[Measured]:
    """Measure each final daughter of the cascades, and weight the daughters as a sweep would.

    `measure` returns the value for one daughter, or None if the daughter must be left out. `exclusion_reason`
    says why that can happen. It completes the phrase "daughters with ...", as "no finite Γ" does.

    With `loops="daughters"`, each daughter represents a whole loop of the string network, and is weighted by
    its rest mass. With `loops="cascades"`, it is the cascade's first loop that represents a loop of the
    network. A daughter's size (see `LoopWeights`) is then its rest length over the first loop's length.
    """
    loops = "daughters" if loops is None else loops
    if not isinstance(loops, str) or loops not in ("daughters", "cascades"):
        raise InputError(f"loops is {loops!r:.40}; for a list of cascades, use daughters or cascades.")
    weight = _checked_weights(weights, len(given))
    decided = [index for index in np.flatnonzero(weight).tolist() if given[index].decided]
    members = [(index, daughter) for index in decided for daughter in given[index].daughters]
    measured = [measure(each) for index in decided for each in _daughters_of(given[index])]
    is_used = np.array([each is not None for each in measured], bool)
    if not is_used.any():
        raise InputError(
            f"Each of these cascades is undecided, or has only daughters with {exclusion_reason}. "
            "Give others."
        )
    parent = np.array([index for index, _ in members])  # the index in `given` of each daughter's cascade
    mass_fraction = np.array([daughter.rest_length / given[index].root.length for index, daughter in members])
    daughter_weight = weight[parent] * mass_fraction

    undecided_share = 1 - weight[decided].sum() / weight.sum()
    lost_share = float(daughter_weight[~is_used].sum() / daughter_weight.sum())
    caveats = caveats_of_left_out(undecided_share, lost_share, exclusion_reason)

    parent = parent[is_used]
    mass_fraction = mass_fraction[is_used]
    daughter_weight = daughter_weight[is_used]
    group_count = GROUPS if is_sample else 1
    if loops == "cascades":
        size = mass_fraction
        distinct_parents = np.unique(parent)
        group_weights = np.bincount(
            distinct_parents % GROUPS, weights=weight[distinct_parents], minlength=group_count
        )
    else:
        size = np.ones(len(mass_fraction))
        group_weights = np.bincount(parent % GROUPS, weights=daughter_weight, minlength=group_count)
    if is_sample:
        source = describe_list(len(decided), weights, loops="first loops")
    else:
        source = "All the first loops are born alike."
    assumptions = {"source": source, "weighting": WEIGHTINGS[loops]}
    loop_weights = LoopWeights(
        weight=daughter_weight, size=size, group=parent % GROUPS, group_weights=group_weights
    )
    usable = [each for each in measured if each is not None]
    return WeightedDaughters(usable, loop_weights, assumptions, caveats, lost_share)


def _daughters_of(cascade: Cascade) -> list[Subject]:
    """Wrap each final daughter in a `Subject`, which computes and caches the daughter's radiation.

    The subjects are copies of one `Subject`, and so share its cache. The radiation of two daughters that are
    mirror images of each other is then computed only once.
    """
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
