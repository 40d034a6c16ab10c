"""The tables and the figures for a sweep that measures evaporation.

A loop's *life* is its evolution as it radiates its mass away. A life is recorded at several *stages*, which
lie along the dimension `evaporated` and are labelled by the share of the rest mass that has been lost. A life
is *doubtful* if it came with a warning.
"""

from collections.abc import Iterator

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from cosmicloops.reporting.content import Picture, Table, spaced_indices
from cosmicloops.reporting.radiation import plot_binned
from cosmicloops.reporting.style import (
    COLOURS,
    cutoff_label,
    legend_below,
    new_figure,
    plot_with_errors,
    series_style,
    set_log_scale,
)
from cosmicloops.reporting.summary import each_harmonic_and_cutoff, mean_text

# The populations whose lives a sweep can follow, keyed by the prefix of their variables' names.
_POPULATIONS = {"": "stable loops", "daughter_": "final daughters"}
# The heading of each column of the table, and the quantity whose mean it shows.
_COLUMNS = {
    "Γ at birth": "life_gamma_at_birth",
    "Γ at the end": "life_gamma_at_end",
    "have crossed": "life_crossed_by_stage",
    "mass shed": "life_shed",
    "life, L/Gμ": "life_span",
}
_MAX_SPECTRA = 4  # The figure shows the spectrum at up to this many stages.


def _prefixes(dataset: xr.Dataset) -> list[str]:
    """Return the prefix of each population whose lives this sweep has followed."""
    return [prefix for prefix in _POPULATIONS if f"n_{prefix}lives" in dataset]


def tables(dataset: xr.Dataset) -> list[Table]:
    return [_table(dataset, prefix) for prefix in _prefixes(dataset)]


def _table(dataset: xr.Dataset, prefix: str) -> Table:
    rows = []
    last_stage = dataset.isel(evaporated=-1)
    for key_cells, data in each_harmonic_and_cutoff(last_stage):
        lives = data[f"n_{prefix}lives"].item()
        doubtful = data[f"n_{prefix}lives_doubtful"].item()
        means = [mean_text(data, prefix + name) for name in _COLUMNS.values()]
        rows.append([*key_cells, f"{lives:,}", f"{doubtful:,}", *means])
    title = f"Mean lives of the {_POPULATIONS[prefix]} until 70% has gone, with standard errors"
    return Table(title, ["N", "cutoff", "lives", "doubtful", *_COLUMNS], rows, key_count=2)


def pictures(dataset: xr.Dataset) -> Iterator[Picture]:
    """Yield a figure for each population that has lives at the smallest cutoff."""
    data = dataset.isel(cutoff=0)
    for prefix in _prefixes(dataset):
        harmonics = data.harmonic.values[data[f"n_{prefix}lives"].values > 0]
        if len(harmonics):
            shown = harmonics[spaced_indices(len(harmonics), len(COLOURS))]
            yield _picture(data.sel(harmonic=shown), prefix)


def _picture(data: xr.Dataset, prefix: str) -> Picture:
    figure = new_figure(data, width=12, height=4.2, top=0.7)
    gamma_axes, crossed_axes, spectrum_axes = figure.subplots(1, 3)
    for index, harmonic in enumerate(data.harmonic.values):
        style = series_style(index) | {"linestyle": "-", "linewidth": 0.8, "label": f"N = {harmonic}"}
        for axes, name in ((gamma_axes, "gamma"), (crossed_axes, "crossed")):
            mean, error = _mean_and_error(data.sel(harmonic=harmonic), prefix, name)
            plot_with_errors(axes, data.evaporated, mean, error, **style)
    label_evaporated(gamma_axes, "mean Γ")
    label_evaporated(crossed_axes, "share that have crossed themselves")
    crossed_axes.set(ylim=(-0.02, 1.02), title=f"{_POPULATIONS[prefix]}, {cutoff_label(data.cutoff.item())}")
    # The spectra are drawn only for the highest harmonic, at a few stages.
    stages = data.isel(harmonic=-1, evaporated=spaced_indices(data.sizes["evaporated"], _MAX_SPECTRA))
    plot_spectra(spectrum_axes, *_mean_and_error(stages, prefix, "spectrum"))
    spectrum_axes.set_title(f"mean spectrum at N = {stages.harmonic.item()}")
    legend_below(gamma_axes, ncols=3)
    legend_below(spectrum_axes, ncols=2)
    caption = (
        f"How the {_POPULATIONS[prefix]} change as their own gravity evaporates them, at cutoff "
        f"{data.cutoff.item():g}. The panels show their mean Γ, the share that have come to cross "
        "themselves, and their mean spectrum at a few stages. The bars are standard errors."
    )
    return Picture(f"{prefix}evaporation", figure, caption)


def _mean_and_error(data: xr.Dataset, prefix: str, name: str) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the mean of a quantity at each stage, and its standard error."""
    return data[f"mean_{prefix}life_{name}_by_stage"], data[f"mean_{prefix}life_{name}_by_stage_error"]


def label_evaporated(axes: Axes, quantity: str) -> None:
    """Label the axes of a plot of `quantity` against the share of the mass that has evaporated."""
    axes.set(xlabel="share of the mass that has gone", ylabel=quantity)
    axes.xaxis.set_major_formatter(PercentFormatter(xmax=1, decimals=0))


def plot_spectra(axes: Axes, power: xr.DataArray, error: xr.DataArray) -> None:
    """Draw the spectrum at each stage of a life.

    Both arrays have the dimensions (evaporated, n_bin), where `n_bin` holds the lowest harmonic of each bin.
    """
    for index, stage in enumerate(power.evaporated.values):
        edges = power.n_bin.values
        label = f"{stage:.0%} evaporated"
        plot_binned(axes, edges, power[index].values, error[index].values, label=label, index=index)
    axes.set(xlabel="harmonic n", ylabel="n Pₙ / Gμ²")
    set_log_scale(axes, "x")
    set_log_scale(axes, "y")


def csv_tables(dataset: xr.Dataset) -> dict[str, pd.DataFrame]:
    """Return the means at each stage as tables, keyed by file name.

    The spectra and the wiggles each have one more dimension than the other means, so they get separate
    tables. The *wiggles* are the shares of the mean square tangent that lie in each band of harmonics.
    """
    names = [
        str(name) for name in dataset.data_vars if str(name).startswith("mean_") and "_by_stage" in str(name)
    ]
    file_by_last_dim = {
        "evaporated": "evaporation",
        "n_bin": "evaporation_spectrum",
        "band": "evaporation_wiggles",
    }
    tables = {}
    for last_dim, file_name in file_by_last_dim.items():
        selected = [name for name in names if dataset[name].dims[-1] == last_dim]
        dims = dataset[selected[0]].dims
        tables[file_name] = dataset[selected].reset_coords(drop=True).to_dataframe(dim_order=dims)
    return tables
