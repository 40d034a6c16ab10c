"""The words by which tables and figures name the means of a sweep, in place of their variables' names."""

from typing import NamedTuple

import xarray as xr

from cosmicloops.measures.measure import QuantityMeasure
from cosmicloops.measures.populations import PREFIX, AllLoops, Daughters, StableLoops
from cosmicloops.measures.users import UserMeasure
from cosmicloops.measures.variables import SUMMARY_DIMS, Variable
from cosmicloops.reporting.content import compact
from cosmicloops.study.config import Config

# A built-in quantity that is not listed here is called by its name, with spaces for underscores.
_WORDS = {
    "axis_long": "longest radius",
    "axis_middle": "middle radius",
    "axis_short": "shortest radius",
    "bursting_cusps": "cusps that burst",
    "cusps": "cusps in a period",
    "cusps_by_mass": "cusps, weighted by mass",
    "cusp_tail": "tail of Pₙ from cusps",
    "depth": "generations",
    "gamma": "Γ",
    "has_cusp": "share with a cusp",
    "largest_share": "share in the largest daughter",
    "life_gamma_at_birth": "Γ at birth",
    "life_gamma_at_end": "Γ at 70% evaporated",
    "life_recoil": "recoil in the birth frame, c",
    "life_shed": "share of mass shed",
    "life_span": "life, L/Gμ",
    "lifetime": "lifetime of the energy, L/Gμ",
    "n_daughters": "number of daughters",
    "n_joins": "joins in a cascade",
    "near_cutoff_share": "share near the cutoff",
    "strength_by_mass": "cusp strength, weighted by mass",
}
_DAUGHTER_COUNT = "mean_daughter_count"
# These means answer the question that a measure is asked for, and the others are details. A screen that has
# too few lines for them all shows those that come first here.
_MAIN = [
    "mean_cusps",
    "mean_n_daughters",
    _DAUGHTER_COUNT,
    "mean_gamma_stable",
    "mean_daughter_gamma",
    "mean_life_span",
    "mean_daughter_life_span",
    "mean_n_joins",
    "mean_bursting_cusps_stable",
    "mean_cusps_by_mass",
    "mean_axis_long",
]
_MEASURES_WITH_MAIN_MEANS = {
    "bursts",
    "cusps",
    "daughters",
    "evaporation",
    "fragments",
    "joins",
    "radiation",
    "shape",
}


class NamedMean(NamedTuple):
    """A mean that is one number for each harmonic and cutoff."""

    name: str  # the dataset's variable
    words: str  # what is averaged
    loops: str  # which loops it is averaged over, unless the words already say so
    is_main: bool

    @property
    def label(self) -> str:
        return f"{self.words} ({self.loops})" if self.loops else self.words

    def text_at(self, point: xr.Dataset) -> str:
        """Write the mean and its error at one harmonic and cutoff."""
        return compact(point[self.name].item(), point[f"{self.name}_error"].item())


def means_of_sweep(config: Config) -> list[NamedMean]:
    """Return the means of all the measures, with the main ones first."""
    measures = [each for each in config.measures if isinstance(each, QuantityMeasure)]
    # The user's own functions are the likeliest reason for the sweep.
    measures.sort(key=lambda measure: not isinstance(measure, UserMeasure))
    means = [mean for measure in measures for mean in means_of_measure(measure)]
    if "fragments" not in config.measure:  # That measure has a count of the daughters too.
        means = [mean._replace(is_main=True) if mean.name == _DAUGHTER_COUNT else mean for mean in means]
    return sorted(means, key=_rank)


def _rank(mean: NamedMean) -> int:
    """Return a key that sorts the main means of other measures first, then those of `_MAIN`, then details."""
    if not mean.is_main:
        return len(_MAIN)
    return _MAIN.index(mean.name) if mean.name in _MAIN else -1


def means_of_measure(measure: QuantityMeasure) -> list[NamedMean]:
    """Return the means of one measure, leaving out those of arrays."""
    numbers = {each.name: each for each in measure.summary if set(each.dims) <= set(SUMMARY_DIMS)}
    names = [name for name in numbers if name.startswith("mean_") and f"{name}_error" in numbers]
    return [_named(measure, numbers[name]) for name in names]


def _named(measure: QuantityMeasure, variable: Variable) -> NamedMean:
    name = variable.name
    is_user_defined = isinstance(measure, UserMeasure)
    if name == _DAUGHTER_COUNT and not is_user_defined:
        return NamedMean(name, "number of daughters", "", is_main=False)
    quantity, loops = _quantity_and_loops(measure, variable)
    # A quantity that is taken on all the loops has a second mean, over the stable ones.
    is_second_mean = isinstance(measure.population, AllLoops) and loops != "all loops"
    if is_user_defined:
        return NamedMean(name, quantity, loops, is_main=not is_second_mean)
    words = _WORDS.get(quantity, quantity.replace("_", " "))
    if measure.quantity.name in _MEASURES_WITH_MAIN_MEANS:
        return NamedMean(name, words, loops, is_main=name in _MAIN)
    return NamedMean(name, words, loops, is_main=not is_second_mean)


def _quantity_and_loops(measure: QuantityMeasure, mean: Variable) -> tuple[str, str]:
    """Split the name of a mean into what is averaged, and words for the loops that it is averaged over."""
    quantity = mean.name.removeprefix("mean_")
    if isinstance(measure.population, Daughters):
        return quantity.removeprefix(PREFIX), "daughters"
    if isinstance(measure.population, StableLoops):
        return quantity.removesuffix("_stable"), "stable loops"
    if not isinstance(measure.population, AllLoops):
        return quantity, ""
    if "cutoff" not in mean.dims:
        return quantity, "all loops"
    return quantity.removesuffix("_stable"), "stable loops"
