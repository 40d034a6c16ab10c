"""Readable labels for the means of a sweep, which tables and figures use in place of variable names.

Each mean is either a *main* mean or a *detail*. Only the main means appear in a report's overview, which is
the small table of results that opens the report.
"""

from typing import NamedTuple

import xarray as xr

from cosmicloops.measures.measure import QuantityMeasure
from cosmicloops.measures.populations import PREFIX, AllLoops, Daughters, StableLoops
from cosmicloops.measures.users import UserMeasure
from cosmicloops.measures.variables import SUMMARY_DIMS, Variable
from cosmicloops.reporting.content import compact
from cosmicloops.study.config import Config

# The label of each built-in quantity. Any other is labelled with its name, with spaces for underscores.
_LABELS = {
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
# The main means, which are the results that a user most wants from each measure. They are in order of
# priority, as a terminal with too few lines shows only the first few.
_MAIN_MEANS = [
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
# For these measures, every mean that is not in `_MAIN_MEANS` is a detail.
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
    """A mean that is a single number at each harmonic and cutoff, together with the parts of its label."""

    name: str  # the dataset's variable
    quantity: str  # what is averaged
    loops: str  # which loops it is averaged over, or "" if `quantity` already implies that
    is_main: bool

    @property
    def label(self) -> str:
        return f"{self.quantity} ({self.loops})" if self.loops else self.quantity

    def text_at(self, point: xr.Dataset) -> str:
        """Format the mean and its error, from the data at one harmonic and cutoff."""
        return compact(point[self.name].item(), point[f"{self.name}_error"].item())


def means_of_sweep(config: Config) -> list[NamedMean]:
    """Return the means of all the measures, with the main ones first."""
    measures = [each for each in config.measures if isinstance(each, QuantityMeasure)]
    # Put the user's own functions first, as they are the likeliest reason for the sweep.
    measures.sort(key=lambda measure: not isinstance(measure, UserMeasure))
    means = [mean for measure in measures for mean in means_of_measure(measure)]
    # `_DAUGHTER_COUNT` repeats a count that the measure `fragments` gives, so it is a main mean only in a
    # sweep without that measure.
    if "fragments" not in config.measure:
        means = [mean._replace(is_main=True) if mean.name == _DAUGHTER_COUNT else mean for mean in means]
    return sorted(means, key=_rank)


def _rank(mean: NamedMean) -> int:
    """Return a key that sorts main means outside `_MAIN_MEANS` first, then those in it, and then details."""
    if not mean.is_main:
        return len(_MAIN_MEANS)
    return _MAIN_MEANS.index(mean.name) if mean.name in _MAIN_MEANS else -1


def means_of_measure(measure: QuantityMeasure) -> list[NamedMean]:
    """Return the means of one measure, omitting the means of array-valued quantities such as spectra."""
    scalars = {each.name: each for each in measure.summary if set(each.dims) <= set(SUMMARY_DIMS)}
    names = [name for name in scalars if name.startswith("mean_") and f"{name}_error" in scalars]
    return [_named_mean(measure, scalars[name]) for name in names]


def _named_mean(measure: QuantityMeasure, variable: Variable) -> NamedMean:
    """Return a mean's variable as a `NamedMean`, choosing its label and whether it is a main mean."""
    name = variable.name
    is_user_defined = isinstance(measure, UserMeasure)
    if name == _DAUGHTER_COUNT and not is_user_defined:
        return NamedMean(name, quantity="number of daughters", loops="", is_main=False)
    quantity, loops = _quantity_and_loops(measure, variable)
    # A quantity that is measured on all the loops also has a second mean, over just the stable loops.
    is_second_mean = isinstance(measure.population, AllLoops) and loops != "all loops"
    if is_user_defined:
        return NamedMean(name, quantity, loops, is_main=not is_second_mean)
    label = _LABELS.get(quantity, quantity.replace("_", " "))
    if measure.quantity.name in _MEASURES_WITH_MAIN_MEANS:
        return NamedMean(name, label, loops, is_main=name in _MAIN_MEANS)
    return NamedMean(name, label, loops, is_main=not is_second_mean)


def _quantity_and_loops(measure: QuantityMeasure, mean: Variable) -> tuple[str, str]:
    """Return the name of the quantity that a mean averages, and a phrase for the loops that it covers."""
    quantity = mean.name.removeprefix("mean_")
    if isinstance(measure.population, Daughters):
        return quantity.removeprefix(PREFIX), "daughters"
    if isinstance(measure.population, StableLoops):
        return quantity.removesuffix("_stable"), "stable loops"
    if not isinstance(measure.population, AllLoops):
        return quantity, ""
    # A quantity of all the loops has two means: one over all of them, and one over the stable ones. Stability
    # depends on the cutoff, so only the second mean has that dimension.
    if "cutoff" not in mean.dims:
        return quantity, "all loops"
    return quantity.removesuffix("_stable"), "stable loops"
