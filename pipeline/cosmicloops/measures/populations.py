"""The populations of loops that a quantity can be measured on.

A *first loop* is a loop as it was drawn, and its *daughters* are the loops that it finally breaks into. The
four populations are `AllLoops` and `StableLoops`, which hold first loops, and `Cascades` and `Daughters`.

A population says where its values are stored, and which loops are its *members*. It also knows the members'
weights, and which members are statistically independent, so means and their errors are computed here.

The argument `batches` holds stored values by variable name. The axes of each array are the cutoff (if the
variable has one), the batch and the member. A batch's daughters are stored in one list, whose positions are
called *slots*.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.subject import DAUGHTER_ID_VARIABLES, Listed, Subject, Subjects
from cosmicloops.measures.variables import LOOP, SLOT, SUMMARY_DIMS, Arrays, Variable
from cosmicloops.statistics.estimates import mean_with_error, moments, ratio_sums, ratio_with_error

PREFIX = "daughter_"


class Member(NamedTuple):
    """One loop of a population, with the indices at which its values are stored."""

    row: int  # the index of the cutoff
    loop: int  # the index, among the drawn loops, of this loop or of the first loop that it came from
    subject: Subject | None  # None for a daughter that the store lists but that cannot be reproduced
    is_counted: bool = True  # whether it counts in the means and the sums


@dataclass(frozen=True)
class Population(ABC):
    """A set of a sweep's loops on which a quantity is measured."""

    is_weighted: bool = False  # whether the sweep uses guided sampling, in which loops have weights

    label: ClassVar[str]  # what messages and descriptions call the members
    point: ClassVar[tuple[str, ...]] = SUMMARY_DIMS  # the dimensions of the means: harmonic and cutoff
    member_dim: ClassVar[str] = LOOP  # the dimension that runs over the members of a batch
    prefix: ClassVar[str] = ""  # the prefix of the names of the variables
    suffix: ClassVar[str] = ""  # the suffix of the names of the means

    def variable_of(self, column: Variable) -> Variable:
        """Return the variable that stores a column for every member."""
        dims = (*self.point, "batch", self.member_dim, *column.dims)
        return replace(column, name=self.prefix + column.name, dims=dims)

    @property
    def views(self) -> Sequence["Population"]:
        """The populations whose means can be computed from the values stored for this population.

        For example, the values of all the loops also give the means over the stable loops.
        """
        return [self]

    def wanted(self, known: Arrays, gaps: np.ndarray) -> np.ndarray:
        """Return the mask `gaps`, cleared where the `known` verdicts show that a loop gives no member."""
        return gaps

    @abstractmethod
    def members(self, loops: Subjects, cutoffs: Sequence[float], wanted: np.ndarray) -> Iterator[Member]:
        """Yield the members that come from the first loops in `wanted`, a mask of shape (cutoffs, loops)."""

    @abstractmethod
    def counted(self, batches: Arrays) -> np.ndarray:
        """Return a mask of the entries in these batches that hold a member which counts in the means."""

    def weights(self, batches: Arrays) -> np.ndarray | float:
        """Return each loop's weight, with 0 for a blank. Without guided sampling, return 1."""
        return np.nan_to_num(batches["weight"]) if self.is_weighted else 1.0

    def mean_sums(self, batches: Arrays, values: np.ndarray, included: np.ndarray) -> Any:
        """Return the partial sums that `mean` needs to average `values` where `included` is true.

        The partial sums of different batches can be added together. The last two axes of `values` must be the
        batch and the member. If each member's value is an array, the caller moves its axes before those two.
        """
        return moments(values, included)

    def mean(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and its standard error, from the total of the results of `mean_sums`."""
        return mean_with_error(sums)


class AllLoops(Population):
    """All the first loops. Their values do not depend on the cutoff, so each value is stored only once."""

    label = "loops"
    point = SUMMARY_DIMS[:1]  # the harmonic alone

    @property
    def views(self) -> Sequence[Population]:
        return [self, StableLoops(self.is_weighted)]

    def members(self, loops: Subjects, cutoffs: Sequence[float], wanted: np.ndarray) -> Iterator[Member]:
        for index in np.flatnonzero(wanted).tolist():
            yield Member(row=0, loop=index, subject=loops[index])

    def counted(self, batches: Arrays) -> np.ndarray:
        return np.ones(batches["verdict"].shape[1:], bool)  # The shape leaves out the cutoff.


class StableLoops(Population):
    """The first loops that are stable at each cutoff.

    Under guided sampling the means are weighted. The loops of a batch are then correlated, so each batch
    counts as one independent observation.
    """

    label = "stable loops"
    suffix = "_stable"

    def wanted(self, known: Arrays, gaps: np.ndarray) -> np.ndarray:
        return gaps & self.counted(known)

    def members(self, loops: Subjects, cutoffs: Sequence[float], wanted: np.ndarray) -> Iterator[Member]:
        for row, index in np.argwhere(wanted).tolist():
            yield Member(row, index, loops[index])

    def counted(self, batches: Arrays) -> np.ndarray:
        return batches["verdict"] == Verdict.STABLE.value

    def mean_sums(self, batches: Arrays, values: np.ndarray, included: np.ndarray) -> Any:
        if not self.is_weighted:
            return moments(values, included)
        weights = included * self.weights(batches)
        weighted_values = np.where(included, values, 0) * weights
        return ratio_sums(weighted_values.sum(axis=-1), weights.sum(axis=-1))

    def mean(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return ratio_with_error(sums) if self.is_weighted else mean_with_error(sums)


class Cascades(Population):
    """The cascade of each first loop at each cutoff.

    The means include only the *decided* cascades, in which every final daughter is proved stable.
    """

    label = "decided cascades"

    def members(self, loops: Subjects, cutoffs: Sequence[float], wanted: np.ndarray) -> Iterator[Member]:
        for row, index in np.argwhere(wanted).tolist():
            subject = loops[index].at(cutoffs[row])
            yield Member(row, index, subject, is_counted=subject.cascade.decided)

    def counted(self, batches: Arrays) -> np.ndarray:
        return batches["cascade_decided"] == 1


class Daughters(Population):
    """The final daughters of each first loop at each cutoff.

    The means include only the daughters of decided cascades. A daughter's *parent* is here the first loop
    that it came from. *Sisters*, the daughters of one parent, are not independent, so they count together as
    one observation.
    """

    label = "daughters"
    member_dim = SLOT
    prefix = PREFIX

    def members(self, loops: Subjects, cutoffs: Sequence[float], wanted: np.ndarray) -> Iterator[Member]:
        for row, index in np.argwhere(wanted).tolist():
            is_decided = loops[index].at(cutoffs[row]).cascade.decided
            for daughter in loops.slots(index, cutoffs[row]):
                yield Member(row, index, daughter, is_counted=is_decided)

    def counted(self, batches: Arrays) -> np.ndarray:
        return in_decided_cascade(batches["daughter_loop"], batches["daughter_stable"])

    def mean_sums(self, batches: Arrays, values: np.ndarray, included: np.ndarray) -> np.ndarray:
        return self.ratio_sums(batches, numerator=np.where(included, values, 0), denominator=included)

    def ratio_sums(self, batches: Arrays, numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
        """Return the partial sums for Σnumerator/Σdenominator, with one observation for each parent."""
        numerator, denominator = np.broadcast_arrays(numerator, denominator)
        sums = []
        for row, parent_index in enumerate(batches["daughter_loop"]):
            filled = parent_index >= 0  # An empty slot holds −1.
            first_slots = np.flatnonzero(is_first_daughter(parent_index)[filled])
            # Sisters are adjacent, so summing from each first slot to the next gives one total for each
            # parent. Multiplying by 1.0 turns any booleans into numbers that can be added.
            numerators = np.add.reduceat(numerator[row][..., filled] * 1.0, first_slots, axis=-1)
            denominators = np.add.reduceat(denominator[row][..., filled] * 1.0, first_slots, axis=-1)
            sums.append(ratio_sums(numerators, denominators))
        return np.array(sums)

    def mean(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return ratio_with_error(sums)


def is_first_daughter(parent_index: np.ndarray) -> np.ndarray:
    """Return a mask of the slots that hold the first daughter of each parent.

    `parent_index` is the stored variable `daughter_loop`. It holds the index of each daughter's parent within
    the batch, and −1 in an empty slot.
    """
    return (np.diff(parent_index, prepend=-1) != 0) & (parent_index >= 0)


def sisters_total(parent_index: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return, for each slot, the sum of the values over all the daughters of the same parent."""
    # Give each group of sisters a number that is unique across all the cutoffs and batches.
    group = is_first_daughter(parent_index).cumsum().reshape(parent_index.shape)
    filled_values = np.where(parent_index >= 0, values, 0)
    totals = np.bincount(group.ravel(), weights=filled_values.ravel(), minlength=1)
    return totals[group]


def in_decided_cascade(parent_index: np.ndarray, stable: np.ndarray) -> np.ndarray:
    """Return a mask of the slots whose daughter is proved stable, as are all that daughter's sisters."""
    undecided_count = sisters_total(parent_index, stable == 0)
    return (parent_index >= 0) & (undecided_count == 0)


def listed_daughters(batches: Arrays, cutoffs: Sequence[float], first_numbers: np.ndarray) -> Listed:
    """Return the daughters that these batches hold, keyed by (number of the first loop, cutoff).

    `first_numbers` holds the number of the loop with which each batch starts.
    """
    listed = defaultdict(list)
    if "daughter_loop" in batches:
        is_done = batches["daughters_checksum"][..., None] != 0  # An unfinished batch has the checksum 0.
        identifying_values = np.stack([batches[name] for name in DAUGHTER_ID_VARIABLES], axis=-1)
        for row, batch, slot in np.argwhere(is_done & (batches["daughter_loop"] >= 0)).tolist():
            number = int(first_numbers[batch] + batches["daughter_loop"][row, batch, slot])
            listed[number, cutoffs[row]].append(identifying_values[row, batch, slot])
    return dict(listed)
