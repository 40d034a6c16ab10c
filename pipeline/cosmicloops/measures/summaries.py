"""Summary statistics of a quantity, such as means, counts and histograms.

Each is computed in two steps, so that a store can be read a few batches at a time. `tally` returns partial
sums over some batches, and `values` turns the total of those sums into the statistic. The *members* are the
loops of the `Population` that is being summarised, and a *column* is a value that the quantity gives for each
member. A population's `point` is the dimensions of its statistics: the harmonic, and usually the cutoff.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cosmicloops.config.settings import MeasureSettings
from cosmicloops.measures.populations import Daughters, Population
from cosmicloops.measures.variables import Arrays, Variable
from cosmicloops.statistics.estimates import ratio, ratio_sums, ratio_with_error


class Sample:
    """The stored values of some batches, for one population.

    Index a sample by a column's name without the population's prefix, as in `sample["gamma"]`.
    """

    def __init__(self, population: Population, batches: Arrays, settings: MeasureSettings) -> None:
        self.population = population
        self.settings = settings
        self.batches = batches

    def __getitem__(self, name: str) -> np.ndarray:
        return self.batches[self.population.prefix + name]

    @cached_property
    def counted(self) -> np.ndarray:
        """A mask of the entries, in the stored arrays, that hold a member which counts in the means."""
        return self.population.counted(self.batches)

    @property
    def weights(self) -> np.ndarray | float:
        return self.population.weights(self.batches)


SampleFunction = Callable[[Sample], np.ndarray]


class Summary(ABC):
    """A statistic for each harmonic and cutoff, computed from sums that can be accumulated over batches."""

    needs: tuple[str, ...] = ()  # the columns that a store must have for this summary to exist

    @abstractmethod
    def variables(self, population: Population) -> list[Variable]: ...

    @abstractmethod
    def tally(self, sample: Sample) -> Any:
        """Return the partial sums over some batches.

        The result is an array, or another object that supports + and that numpy can convert to an array.
        """

    @abstractmethod
    def values(self, population: Population, sums: np.ndarray) -> list[np.ndarray]:
        """Return the values of the `variables`, in order. The sums have the harmonic as their first axis."""

    def caveat(self, population: Population, sums: np.ndarray, harmonics: np.ndarray) -> str:
        """Return a warning about these sums, or an empty string if there is none."""
        return ""


def _mean_and_error_variables(
    name: str, template: Variable, population: Population, *, name_population: bool = True
) -> list[Variable]:
    """Declare a mean and its standard error, with the dimensions, units and frame of `template`.

    If `name_population` is true, the mean's description says which loops it is taken over.
    """
    dims = (*population.point, *template.dims)
    main_clause = template.description.partition(";")[0]  # Any remark after a semicolon is dropped.
    description = f"mean {main_clause}"
    if name_population:
        description += f", over the {population.label}"
    mean = Variable(name, dims, "f8", description, template.units, frame=template.frame)
    return [mean, replace(mean, name=f"{name}_error", description=f"standard error of {name}")]


@dataclass(frozen=True)
class Mean(Summary):
    """The mean of a column, over the members that have a value.

    `where`, if given, returns a mask of the members to include. `of`, if given, returns the values to average
    in place of the stored column. `name` is a format string for the name of the mean.
    """

    column: Variable
    where: SampleFunction | None = None
    of: SampleFunction | None = None
    name: str = "mean_{prefix}{column}{suffix}"

    def __post_init__(self) -> None:
        # The dataclass is frozen, so a plain assignment would fail.
        object.__setattr__(self, "needs", () if self.of else (self.column.name,))

    def variables(self, population: Population) -> list[Variable]:
        name = self.name.format(prefix=population.prefix, column=self.column.name, suffix=population.suffix)
        return _mean_and_error_variables(name, self.column, population)

    def tally(self, sample: Sample) -> Any:
        values = self.of(sample) if self.of else sample[self.column.name]
        included = sample.counted
        if self.where:
            included = included & self.where(sample)
        inner_ndim = len(self.column.dims)
        if inner_ndim:  # Move the axes of each member's array in front of the batch and member axes.
            old_axes = range(-inner_ndim, 0)
            new_axes = range(-inner_ndim - 2, -2)
            values = np.moveaxis(values, old_axes, new_axes)
            included = np.expand_dims(included, tuple(new_axes))
        has_value = ~self.column.is_blank(values)
        return sample.population.mean_sums(sample.batches, values, included & has_value)

    def values(self, population: Population, sums: np.ndarray) -> list[np.ndarray]:
        return list(population.mean(sums))


@dataclass(frozen=True)
class Ratio(Summary):
    """The sum of `numerator` over the daughters, divided by the sum of `denominator`.

    `template` gives the name, the description and the units of the result.
    """

    template: Variable
    numerator: SampleFunction
    denominator: SampleFunction

    def variables(self, population: Population) -> list[Variable]:
        return _mean_and_error_variables(
            f"mean_{self.template.name}", self.template, population, name_population=False
        )

    def tally(self, sample: Sample) -> np.ndarray:
        assert isinstance(sample.population, Daughters)
        denominator = np.where(sample.counted, self.denominator(sample), 0)
        numerator = np.where(sample.counted, self.numerator(sample), 0)
        return sample.population.ratio_sums(sample.batches, numerator, denominator)

    def values(self, population: Population, sums: np.ndarray) -> list[np.ndarray]:
        return list(ratio_with_error(sums))


@dataclass(frozen=True)
class MeanOfSums(Summary):
    """The mean of an array that is stored only as a sum over each batch.

    The standard error is estimated from the scatter between batches. `template` and `shape` describe one
    member's array. `stored` is the name of the variable that holds the sums, in which the array is flattened.
    `where` returns a mask of the members that went into the sums.
    """

    template: Variable
    shape: tuple[int, ...]
    stored: str
    where: SampleFunction
    name: str = "mean_{prefix}{column}{suffix}"

    def variables(self, population: Population) -> list[Variable]:
        name = self.name.format(prefix=population.prefix, column=self.template.name, suffix=population.suffix)
        return _mean_and_error_variables(name, self.template, population)

    def tally(self, sample: Sample) -> np.ndarray:
        totals = sample[self.stored]  # The axes are (cutoff, batch, element of the flattened array).
        weights = (sample.counted & self.where(sample)) * sample.weights
        has_totals = ~np.isnan(totals[..., 0])
        counts = weights.sum(axis=-1) * has_totals
        # Each batch is one observation for `ratio_sums`, which needs the observations along the last axis.
        totals_by_element = np.nan_to_num(totals).swapaxes(1, 2)
        sums = ratio_sums(totals_by_element, counts[:, None])
        return sums.reshape(len(sums), *self.shape, -1)

    def values(self, population: Population, sums: np.ndarray) -> list[np.ndarray]:
        return list(ratio_with_error(sums))


@dataclass(frozen=True)
class Count(Summary):
    """The number of entries for which the mask that `where` returns is true.

    `name`, `description` and `warning` are format strings. If `warning` is given, it is issued as a caveat
    whenever the count is above zero. A `Count` with an empty name declares no variable, and serves only to
    issue its warning.
    """

    name: str
    description: str
    where: SampleFunction
    warning: str = ""

    def variables(self, population: Population) -> list[Variable]:
        if not self.name:
            return []
        name = self.name.format(prefix=population.prefix, suffix=population.suffix)
        return [Variable(name, population.point, "i8", self.description.format(loops=population.label))]

    def tally(self, sample: Sample) -> np.ndarray:
        return self.where(sample).sum(axis=(-2, -1))  # over the batches and their members

    def values(self, population: Population, sums: np.ndarray) -> list[np.ndarray]:
        return [sums] if self.name else []

    def caveat(self, population: Population, sums: np.ndarray, harmonics: np.ndarray) -> str:
        if not self.warning or not sums.any():
            return ""
        counts = sums.reshape(len(harmonics), -1).max(axis=1)  # each harmonic's greatest count at any cutoff
        some = f"some {population.label} ({counts.sum():,} of them)"
        text = self.warning.format(some=some, prefix=population.prefix)
        return f"At N = {', '.join(map(str, harmonics[counts > 0]))}, {text}"


@dataclass(frozen=True)
class Distribution(Summary):
    """The fraction of the members in each bin of a column, among the members whose value is finite.

    The first and the last bins also take any values that lie beyond them.
    """

    column: Variable
    bins: Mapping[Variable, np.ndarray]  # a single coordinate, which holds the lower edge of each bin

    def variables(self, population: Population) -> list[Variable]:
        name = f"{population.prefix}{self.column.name}_distribution"
        dims = (*population.point, *(each.name for each in self.bins))
        return [Variable(name, dims, "f8", f"share of the {population.label} in the bin")]

    def tally(self, sample: Sample) -> np.ndarray:
        (edges,) = self.bins.values()
        values = sample[self.column.name]
        weights = (sample.counted & np.isfinite(values)) * sample.weights
        values = np.broadcast_to(values, weights.shape)
        totals = np.zeros((*weights.shape[:-2], len(edges)))
        for row in np.ndindex(weights.shape[:-2]):  # There is a row for each cutoff, or a single row.
            kept = weights[row] > 0
            # Leaving out the lowest edge puts any value below that edge in the first bin.
            bin_indices = np.searchsorted(edges[1:], values[row][kept], side="right")
            totals[row] = np.bincount(bin_indices, weights=weights[row][kept], minlength=len(edges))
        return totals

    def values(self, population: Population, sums: np.ndarray) -> list[np.ndarray]:
        return [ratio(sums, sums.sum(axis=-1, keepdims=True))]


@dataclass(frozen=True)
class Total(Summary):
    """The total over all batches of counts that are stored for each batch."""

    name: str
    stored: Variable

    def variables(self, population: Population) -> list[Variable]:
        dims = (*population.point, *self.stored.dims)
        return [Variable(self.name, dims, "i8", f"{self.stored.name} over all batches")]

    def tally(self, sample: Sample) -> np.ndarray:
        # Axis 1 is the batch. An unfinished batch holds the blank value −1, which is clipped to 0.
        return sample[self.stored.name].clip(0).sum(axis=1, dtype=np.int64)

    def values(self, population: Population, sums: np.ndarray) -> list[np.ndarray]:
        return [sums]
