"""The table and the figures for a sweep with evaporation."""

from collections.abc import Iterator

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from cosmicloops.reporting.radiation import plot_binned
from cosmicloops.reporting.style import (
    COLOURS,
    cutoff_label,
    legend_below,
    logarithmic,
    new_figure,
    plot_with_errors,
    points,
    spread_evenly,
)
from cosmicloops.reporting.summary import aligned, mean_text

_KINDS = {"": "stable loops", "daughter_": "final daughters"}
_COLUMNS = {
    "Γ at birth": "life_gamma_at_birth",
    "Γ at the end": "life_gamma_at_end",
    "have crossed": "life_crossed_by_stage",
    "mass shed": "life_shed",
    "life, L/Gμ": "life_span",
}
_SPECTRA = 4


def _prefixes(dataset: xr.Dataset) -> list[str]:
    return [prefix for prefix in _KINDS if f"n_{prefix}lives" in dataset]


def table(dataset: xr.Dataset) -> list[str]:
    lines: list[str] = []
    for prefix in _prefixes(dataset):
        rows = [
            [
                str(n),
                f"{cutoff:g}",
                *(f"{point[f'n_{prefix}lives{end}'].item():,}" for end in ("", "_doubtful")),
            ]
            + [mean_text(point, prefix + name) for name in _COLUMNS.values()]
            for n in dataset.harmonic.values
            for cutoff in dataset.cutoff.values
            for point in [dataset.sel(harmonic=n, cutoff=cutoff).isel(evaporated=-1)]
        ]
        lines += [""] * bool(lines) + [
            f"Mean lives of the {_KINDS[prefix]} until 70% has gone, with standard errors"
        ]
        lines += aligned(["N", "cutoff", "lives", "doubtful", *_COLUMNS], rows)
    return lines


def figures(dataset: xr.Dataset) -> Iterator[tuple[str, Figure]]:
    for prefix in _prefixes(dataset):
        data = dataset.isel(cutoff=0)
        if not len(seen := data.harmonic.values[data[f"n_{prefix}lives"].values > 0]):
            continue
        figure = new_figure(dataset, 12, 4.2)
        figure.subplots_adjust(top=0.84)
        power, crossed, spectrum = figure.subplots(1, 3)
        for index, n in enumerate(seen[spread_evenly(len(seen), len(COLOURS))]):
            for axes, name in ((power, "gamma"), (crossed, "crossed")):
                style = points(index) | {"linestyle": "-", "linewidth": 0.8, "label": f"N = {n}"}
                mean, error = _mean(data.sel(harmonic=n), prefix, name)
                plot_with_errors(axes, data.evaporated, mean, error, **style)
        label_evaporated(power, "mean Γ")
        label_evaporated(crossed, "share that have crossed themselves")
        crossed.set(ylim=(-0.02, 1.02), title=f"{_KINDS[prefix]}, {cutoff_label(data.cutoff.item())}")
        stages = data.sel(harmonic=seen[-1]).isel(
            evaporated=spread_evenly(data.sizes["evaporated"], _SPECTRA)
        )
        plot_spectra(spectrum, *_mean(stages, prefix, "spectrum"))
        spectrum.set_title(f"mean spectrum at N = {seen[-1]}")
        legend_below(power, ncols=3)
        legend_below(spectrum, ncols=2)
        yield f"{prefix}evaporation", figure


def _mean(data: xr.Dataset, prefix: str, name: str) -> tuple[xr.DataArray, xr.DataArray]:
    return data[f"mean_{prefix}life_{name}_by_stage"], data[f"mean_{prefix}life_{name}_by_stage_error"]


def label_evaporated(axes: Axes, quantity: str) -> None:
    axes.set(xlabel="share of the mass that has gone", ylabel=quantity)
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))


def plot_spectra(axes: Axes, power: xr.DataArray, error: xr.DataArray) -> None:
    for index, stage in enumerate(power.evaporated.values):
        edges = power.n_bin.values
        label = f"{stage:.0%} evaporated"
        plot_binned(axes, edges, power[index].values, error[index].values, label=label, index=index)
    axes.set(xlabel="harmonic n", ylabel="n Pₙ / Gμ²")
    logarithmic(axes, "x")
    logarithmic(axes, "y")


def csv_tables(dataset: xr.Dataset) -> dict[str, pd.DataFrame]:
    """The means at each stage, with those that have a further dimension in tables of their own."""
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
