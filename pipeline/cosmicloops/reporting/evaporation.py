"""The table and the figures for a sweep with evaporation."""

from collections.abc import Iterator

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from cosmicloops.reporting.content import Picture, Table, spread_evenly
from cosmicloops.reporting.radiation import plot_binned
from cosmicloops.reporting.style import (
    COLOURS,
    cutoff_label,
    legend_below,
    logarithmic,
    new_figure,
    plot_with_errors,
    points,
)
from cosmicloops.reporting.summary import each_point, mean_text

# The loops whose lives may have been followed, by the prefix of their variables.
_KINDS = {"": "stable loops", "daughter_": "final daughters"}
_COLUMNS = {
    "Γ at birth": "life_gamma_at_birth",
    "Γ at the end": "life_gamma_at_end",
    "have crossed": "life_crossed_by_stage",
    "mass shed": "life_shed",
    "life, L/Gμ": "life_span",
}
_MOST_SPECTRA = 4


def _prefixes(dataset: xr.Dataset) -> list[str]:
    return [prefix for prefix in _KINDS if f"n_{prefix}lives" in dataset]


def tables(dataset: xr.Dataset) -> list[Table]:
    return [_table(dataset, prefix) for prefix in _prefixes(dataset)]


def _table(dataset: xr.Dataset, prefix: str) -> Table:
    rows = []
    for place, point in each_point(dataset.isel(evaporated=-1)):
        lives = point[f"n_{prefix}lives"].item()
        doubtful = point[f"n_{prefix}lives_doubtful"].item()
        means = [mean_text(point, prefix + name) for name in _COLUMNS.values()]
        rows.append([*place, f"{lives:,}", f"{doubtful:,}", *means])
    title = f"Mean lives of the {_KINDS[prefix]} until 70% has gone, with standard errors"
    return Table(title, ["N", "cutoff", "lives", "doubtful", *_COLUMNS], rows, keys=2)


def pictures(dataset: xr.Dataset) -> Iterator[Picture]:
    data = dataset.isel(cutoff=0)
    for prefix in _prefixes(dataset):
        harmonics = data.harmonic.values[data[f"n_{prefix}lives"].values > 0]
        if len(harmonics):
            shown = harmonics[spread_evenly(len(harmonics), len(COLOURS))]
            yield _picture(data.sel(harmonic=shown), prefix)


def _picture(data: xr.Dataset, prefix: str) -> Picture:
    figure = new_figure(data, 12, 4.2, top=0.7)
    power, crossed, spectrum = figure.subplots(1, 3)
    for index, harmonic in enumerate(data.harmonic.values):
        style = points(index) | {"linestyle": "-", "linewidth": 0.8, "label": f"N = {harmonic}"}
        for axes, name in ((power, "gamma"), (crossed, "crossed")):
            mean, error = _mean(data.sel(harmonic=harmonic), prefix, name)
            plot_with_errors(axes, data.evaporated, mean, error, **style)
    label_evaporated(power, "mean Γ")
    label_evaporated(crossed, "share that have crossed themselves")
    crossed.set(ylim=(-0.02, 1.02), title=f"{_KINDS[prefix]}, {cutoff_label(data.cutoff.item())}")
    stages = data.isel(harmonic=-1, evaporated=spread_evenly(data.sizes["evaporated"], _MOST_SPECTRA))
    plot_spectra(spectrum, *_mean(stages, prefix, "spectrum"))
    spectrum.set_title(f"mean spectrum at N = {stages.harmonic.item()}")
    legend_below(power, ncols=3)
    legend_below(spectrum, ncols=2)
    caption = (
        f"How the {_KINDS[prefix]} change as their own gravity evaporates them, at cutoff "
        f"{data.cutoff.item():g}. The panels show their mean Γ, the share that have come to cross "
        "themselves, and their mean spectrum at a few stages. The bars are standard errors."
    )
    return Picture(f"{prefix}evaporation", figure, caption)


def _mean(data: xr.Dataset, prefix: str, name: str) -> tuple[xr.DataArray, xr.DataArray]:
    return data[f"mean_{prefix}life_{name}_by_stage"], data[f"mean_{prefix}life_{name}_by_stage_error"]


def label_evaporated(axes: Axes, quantity: str) -> None:
    """Label axes on which a quantity is drawn against the share that has evaporated."""
    axes.set(xlabel="share of the mass that has gone", ylabel=quantity)
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))


def plot_spectra(axes: Axes, power: xr.DataArray, error: xr.DataArray) -> None:
    """Draw the spectrum at each stage of a life."""
    for index, stage in enumerate(power.evaporated.values):
        edges = power.n_bin.values
        label = f"{stage:.0%} evaporated"
        plot_binned(axes, edges, power[index].values, error[index].values, label=label, index=index)
    axes.set(xlabel="harmonic n", ylabel="n Pₙ / Gμ²")
    logarithmic(axes, "x")
    logarithmic(axes, "y")


def csv_tables(dataset: xr.Dataset) -> dict[str, pd.DataFrame]:
    """Return the means at each stage. Those with a further dimension have tables of their own."""
    names = [
        str(name) for name in dataset.data_vars if str(name).startswith("mean_") and "_by_stage" in str(name)
    ]
    by_last_dim = {
        "evaporated": "evaporation",
        "n_bin": "evaporation_spectrum",
        "band": "evaporation_wiggles",
    }
    tables = {}
    for last, table in by_last_dim.items():
        own = [name for name in names if dataset[name].dims[-1] == last]
        tables[table] = dataset[own].reset_coords(drop=True).to_dataframe(dataset[own[0]].dims)
    return tables
