"""The loops that a quantity can be taken on: all of them, the stable ones, or the final daughters.

A population says where its values are stored, and which loops are its members. It also knows their weights,
and which of them are independent, so it alone works out means and their errors.

In the stored values of some batches, the first axis is the cutoff, if there is one, and the last two are the
batch and the member. If each member has an array, the axes of that array come in between.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.subject import KNOWN_BY, Listed, Subject, Subjects
from cosmicloops.measures.variables import LOOP, POINT, SLOT, Arrays, Variable
from cosmicloops.statistics.estimates import mean_with_error, moments, ratio_sums, ratio_with_error

PREFIX = "daughter_"


class Member(NamedTuple):
    """One loop of a population, with the place where its values go."""

    row: int  # the index of its cutoff
    loop: int  # the index of its first loop, among those that were drawn
    subject: Subject | None  # None if it has a place in the store but cannot be measured
    is_counted: bool = True  # whether it counts in the means and the sums


@dataclass(frozen=True)
class Population(ABC):
    """The loops of a sweep on which a quantity is taken."""

    is_weighted: bool = False  # whether the sweep is guided

    words: ClassVar[str]  # what a message calls its members
    point: ClassVar[tuple[str, ...]] = POINT  # the dimensions of its means
    member_dim: ClassVar[str] = LOOP
    prefix: ClassVar[str] = ""  # how the names of its variables begin
    ending: ClassVar[str] = ""  # how the names of its means end

    def variable_of(self, column: Variable) -> Variable:
        """Return the variable that stores a column for every member."""
        dims = (*self.point, "batch", self.member_dim, *column.dims)
        return replace(column, name=self.prefix + column.name, dims=dims)

    @property
    def views(self) -> Sequence["Population"]:
        """The populations whose means can be taken from the values that this one stores."""
        return [self]

    def wanted(self, known: Arrays, gaps: np.ndarray) -> np.ndarray:
        """Return `gaps` without the first loops that have no members, going by the verdicts so far."""
        return gaps

    @abstractmethod
    def members(self, loops: Subjects, cutoffs: Sequence[float], wanted: np.ndarray) -> Iterator[Member]:
        """Yield the members that come from the `wanted` first loops."""

    @abstractmethod
    def counted(self, batches: Arrays) -> np.ndarray:
        """Return which places of these batches hold a member that counts in the means."""

    def weights(self, batches: Arrays) -> np.ndarray | float:
        return np.nan_to_num(batches["weight"]) if self.is_weighted else 1.0

    def mean_sums(self, batches: Arrays, values: np.ndarray, included: np.ndarray) -> Any:
        """Return the sums from which `mean` averages the `included` values. They add up over a store."""
        return moments(values, included)

    def mean(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and its standard error, from `mean_sums`."""
        return mean_with_error(sums)


class AllLoops(Population):
    """Every first loop. Its values are the same at every cutoff, so they are stored only once."""

    words = "loops"
    point = POINT[:1]

    @property
    def views(self) -> Sequence[Population]:
        return [self, StableLoops(self.is_weighted)]

    def members(self, loops: Subjects, cutoffs: Sequence[float], wanted: np.ndarray) -> Iterator[Member]:
        for index in np.flatnonzero(wanted).tolist():
            yield Member(0, index, loops[index])

    def counted(self, batches: Arrays) -> np.ndarray:
        return np.ones(batches["verdict"].shape[1:], bool)


class StableLoops(Population):
    """The stable first loops. Guided ones count by their weights, and only their batches are independent."""

    words = "stable loops"
    ending = "_stable"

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
    """The first loops, each at every cutoff. Only those with a decided cascade are in the means."""

    words = "decided cascades"

    def members(self, loops: Subjects, cutoffs: Sequence[float], wanted: np.ndarray) -> Iterator[Member]:
        for row, index in np.argwhere(wanted).tolist():
            subject = loops[index].at(cutoffs[row])
            yield Member(row, index, subject, subject.cascade.decided)

    def counted(self, batches: Arrays) -> np.ndarray:
        return batches["cascade_decided"] == 1


class Daughters(Population):
    """The final daughters. Only those of decided cascades count, and sisters are not independent."""

    words = "daughters"
    member_dim = SLOT
    prefix = PREFIX

    def members(self, loops: Subjects, cutoffs: Sequence[float], wanted: np.ndarray) -> Iterator[Member]:
        for row, index in np.argwhere(wanted).tolist():
            is_decided = loops[index].at(cutoffs[row]).cascade.decided
            for daughter in loops.slots(index, cutoffs[row]):
                yield Member(row, index, daughter, is_decided)

    def counted(self, batches: Arrays) -> np.ndarray:
        return in_decided_cascade(batches["daughter_loop"], batches["daughter_stable"])

    def mean_sums(self, batches: Arrays, values: np.ndarray, included: np.ndarray) -> np.ndarray:
        return self.ratio_sums(batches, np.where(included, values, 0), included)

    def ratio_sums(self, batches: Arrays, top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        """Return sums for Σtop/Σbottom, in which each parent's daughters are one observation."""
        top, bottom = np.broadcast_arrays(top, bottom)
        sums = []
        for row, loop in enumerate(batches["daughter_loop"]):
            filled = loop >= 0
            firsts = np.flatnonzero(is_first_daughter(loop)[filled])
            # Multiplying by 1.0 turns any booleans into numbers that can be added.
            top_by_parent = np.add.reduceat(top[row][..., filled] * 1.0, firsts, axis=-1)
            bottom_by_parent = np.add.reduceat(bottom[row][..., filled] * 1.0, firsts, axis=-1)
            sums.append(ratio_sums(top_by_parent, bottom_by_parent))
        return np.array(sums)

    def mean(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return ratio_with_error(sums)


def is_first_daughter(loop: np.ndarray) -> np.ndarray:
    """Return which slots begin a parent's daughters, from the index of each slot's parent."""
    return (np.diff(loop, prepend=-1) != 0) & (loop >= 0)


def sisters_total(loop: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return, for each slot, the sum of the values over all the daughters of the same parent."""
    parent = is_first_daughter(loop).cumsum().reshape(loop.shape)
    filled_values = np.where(loop >= 0, values, 0)
    totals = np.bincount(parent.ravel(), weights=filled_values.ravel(), minlength=1)
    return totals[parent]


def in_decided_cascade(loop: np.ndarray, stable: np.ndarray) -> np.ndarray:
    """Return which slots hold a daughter that, like all its sisters, is proved stable."""
    return (loop >= 0) & (sisters_total(loop, stable == 0) == 0)


def listed_daughters(batches: Arrays, cutoffs: Sequence[float], numbers: np.ndarray) -> Listed:
    """Return the daughters that these batches list. `numbers` gives the number at which each batch starts."""
    listed = defaultdict(list)
    if "daughter_loop" in batches:
        is_done = batches["daughters_checksum"][..., None] != 0
        known_by = np.stack([batches[name] for name in KNOWN_BY], axis=-1)
        for row, batch, slot in np.argwhere(is_done & (batches["daughter_loop"] >= 0)).tolist():
            number = int(numbers[batch] + batches["daughter_loop"][row, batch, slot])
            listed[number, cutoffs[row]].append(known_by[row, batch, slot])
    return dict(listed)
