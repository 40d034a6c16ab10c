"""The ways in which a quantity is summed up. Each works for any population."""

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
    """The stored values of some batches, as one population sees them. Look up a name without its prefix."""

    def __init__(self, population: Population, batches: Arrays, settings: MeasureSettings) -> None:
        self.population = population
        self.settings = settings
        self.batches = batches

    def __getitem__(self, name: str) -> np.ndarray:
        return self.batches[self.population.prefix + name]

    @cached_property
    def counted(self) -> np.ndarray:
        """Which places hold a member that counts in the means."""
        return self.population.counted(self.batches)

    @property
    def weights(self) -> np.ndarray | float:
        return self.population.weights(self.batches)


OfSample = Callable[[Sample], np.ndarray]


class Summary(ABC):
    """Some variables for each harmonic and cutoff, which come from sums that add up over a store."""

    needs: tuple[str, ...] = ()  # columns without which a store does not have this summary

    @abstractmethod
    def variables(self, population: Population) -> list[Variable]: ...

    @abstractmethod
    def tally(self, sample: Sample) -> Any:
        """Return the sums for some batches, as an array or an object that adds up and converts to one."""

    @abstractmethod
    def values(self, population: Population, sums: np.ndarray) -> list[np.ndarray]:
        """Return the values of the `variables`, in order. The sums have the harmonic as their first axis."""

    def caveat(self, population: Population, sums: np.ndarray, harmonics: np.ndarray) -> str:
        """Return a warning about these sums, or an empty string if there is none."""
        return ""


def _with_error(name: str, like: Variable, population: Population, *, over: bool = True) -> list[Variable]:
    """Declare a mean and its standard error, in the units and the frame of what is averaged."""
    dims = (*population.point, *like.dims)
    without_footnote = like.description.partition(";")[0]
    description = f"mean {without_footnote}"
    if over:
        description += f", over the {population.words}"
    mean = Variable(name, dims, "f8", description, like.units, frame=like.frame)
    return [mean, replace(mean, name=f"{name}_error", description=f"standard error of {name}")]


@dataclass(frozen=True)
class Mean(Summary):
    """The mean of a column, over the members that have a value and that `where` picks.

    `of` gives other values in place of the column's, and `name` is a pattern for the name of the mean.
    """

    column: Variable
    where: OfSample | None = None
    of: OfSample | None = None
    name: str = "mean_{prefix}{column}{ending}"

    def __post_init__(self) -> None:
        object.__setattr__(self, "needs", () if self.of else (self.column.name,))

    def variables(self, population: Population) -> list[Variable]:
        name = self.name.format(prefix=population.prefix, column=self.column.name, ending=population.ending)
        return _with_error(name, self.column, population)

    def tally(self, sample: Sample) -> Any:
        values = self.of(sample) if self.of else sample[self.column.name]
        included = sample.counted
        if self.where:
            included = included & self.where(sample)
        inner = len(self.column.dims)
        if inner:  # An array's own dimensions go before the batch and the member.
            values = np.moveaxis(values, range(-inner, 0), range(-inner - 2, -2))
            included = np.expand_dims(included, tuple(range(-inner - 2, -2)))
        return sample.population.mean_sums(sample.batches, values, included & ~self.column.is_blank(values))

    def values(self, population: Population, sums: np.ndarray) -> list[np.ndarray]:
        return list(population.mean(sums))


@dataclass(frozen=True)
class Ratio(Summary):
    """The sum of `top` over the daughters, divided by the sum of `bottom`. `like` describes the result."""

    like: Variable
    top: OfSample
    bottom: OfSample

    def variables(self, population: Population) -> list[Variable]:
        return _with_error(f"mean_{self.like.name}", self.like, population, over=False)

    def tally(self, sample: Sample) -> np.ndarray:
        assert isinstance(sample.population, Daughters)
        bottom = np.where(sample.counted, self.bottom(sample), 0)
        top = np.where(sample.counted, self.top(sample), 0)
        return sample.population.ratio_sums(sample.batches, top, bottom)

    def values(self, population: Population, sums: np.ndarray) -> list[np.ndarray]:
        return list(ratio_with_error(sums))


@dataclass(frozen=True)
class MeanOfSums(Summary):
    """The mean of an array that is summed over each batch. The scatter of the batches gives its error.

    `stored` names the variable of the sums, in which the array is flattened. `where` picks the members that
    went into those sums.
    """

    like: Variable
    shape: tuple[int, ...]
    stored: str
    where: OfSample
    name: str = "mean_{prefix}{column}{ending}"

    def variables(self, population: Population) -> list[Variable]:
        name = self.name.format(prefix=population.prefix, column=self.like.name, ending=population.ending)
        return _with_error(name, self.like, population)

    def tally(self, sample: Sample) -> np.ndarray:
        totals = sample[self.stored]
        weights = (sample.counted & self.where(sample)) * sample.weights
        has_totals = ~np.isnan(totals[..., 0])
        counts = weights.sum(axis=-1) * has_totals
        sums = ratio_sums(np.nan_to_num(totals).swapaxes(1, 2), counts[:, None])
        return sums.reshape(len(sums), *self.shape, -1)

    def values(self, population: Population, sums: np.ndarray) -> list[np.ndarray]:
        return list(ratio_with_error(sums))


@dataclass(frozen=True)
class Count(Summary):
    """The number of places that `where` picks. `name` and `description` are patterns.

    If the name is empty, no variable is made. If there is a `warning`, any count above zero gives a caveat.
    """

    name: str
    description: str
    where: OfSample
    warning: str = ""

    def variables(self, population: Population) -> list[Variable]:
        if not self.name:
            return []
        name = self.name.format(prefix=population.prefix, ending=population.ending)
        return [Variable(name, population.point, "i8", self.description.format(loops=population.words))]

    def tally(self, sample: Sample) -> np.ndarray:
        return self.where(sample).sum(axis=(-2, -1))

    def values(self, population: Population, sums: np.ndarray) -> list[np.ndarray]:
        return [sums] if self.name else []

    def caveat(self, population: Population, sums: np.ndarray, harmonics: np.ndarray) -> str:
        if not self.warning or not sums.any():
            return ""
        counts = sums.reshape(len(harmonics), -1).max(axis=1)
        some = f"some {population.words} ({counts.sum():,} of them)"
        text = self.warning.format(some=some, prefix=population.prefix)
        return f"At N = {', '.join(map(str, harmonics[counts > 0]))}, {text}"


@dataclass(frozen=True)
class Distribution(Summary):
    """The share of the members whose finite value is in each bin. The end bins are open."""

    column: Variable
    bins: Mapping[Variable, np.ndarray]  # one coordinate, with the lower edge of each bin

    def variables(self, population: Population) -> list[Variable]:
        name = f"{population.prefix}{self.column.name}_distribution"
        dims = (*population.point, *(each.name for each in self.bins))
        return [Variable(name, dims, "f8", f"share of the {population.words} in the bin")]

    def tally(self, sample: Sample) -> np.ndarray:
        (edges,) = self.bins.values()
        values = sample[self.column.name]
        weights = (sample.counted & np.isfinite(values)) * sample.weights
        values = np.broadcast_to(values, weights.shape)
        totals = np.zeros((*weights.shape[:-2], len(edges)))
        for row in np.ndindex(weights.shape[:-2]):
            kept = weights[row] > 0
            bins = np.searchsorted(edges[1:], values[row][kept], side="right")
            totals[row] = np.bincount(bins, weights[row][kept], len(edges))
        return totals

    def values(self, population: Population, sums: np.ndarray) -> list[np.ndarray]:
        return [ratio(sums, sums.sum(axis=-1, keepdims=True))]


@dataclass(frozen=True)
class Total(Summary):
    """Counts that are kept for each batch, added up over all the batches."""

    name: str
    stored: Variable

    def variables(self, population: Population) -> list[Variable]:
        dims = (*population.point, *self.stored.dims)
        return [Variable(self.name, dims, "i8", f"{self.stored.name} over all batches")]

    def tally(self, sample: Sample) -> np.ndarray:
        return sample[self.stored.name].clip(0).sum(axis=1, dtype=np.int64)

    def values(self, population: Population, sums: np.ndarray) -> list[np.ndarray]:
        return [sums]
