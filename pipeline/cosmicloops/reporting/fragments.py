"""The table and the figures for the measure `fragments`, which summarises the cascades of a sweep.

In this file, *parent* means a first loop, and *daughter* means a final daughter.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from cosmicloops.measures.quantities.fragments import AVERAGED
from cosmicloops.reporting.content import Picture, Table, spaced_indices
from cosmicloops.reporting.style import (
    LENGTH_LABEL,
    SPEED_LABEL,
    cutoff_label,
    label_harmonics,
    legend_beside,
    new_figure,
    plot_with_errors,
    series_style,
    set_log_scale,
)
from cosmicloops.reporting.summary import each_harmonic_and_cutoff, mean_text
from cosmicloops.study.recorded_config import config_of

_MAX_CURVES = 6
# For each choice of x axis, the quantities whose means are drawn, with the labels of their y axes.
_PANELS = {
    "harmonic": {
        "n_daughters": "daughters for each parent",
        "depth": "generations",
        "largest_share": "share of length in the largest daughter",
    },
    "cutoff": {
        "n_daughters": "daughters for each parent",
        "depth": "generations",
        "near_cutoff_share": "share of length in loops < 2 × cutoff",
    },
}
_ROW_INCHES = 3.7


def tables(dataset: xr.Dataset) -> list[Table]:
    headings = ["N", "cutoff", "daughters", "depth", "largest share", "share near cutoff"]
    names = [variable.name for variable in AVERAGED]
    if config_of(dataset).rejoin:
        headings.append("joins")
        names.append("n_joins")
    rows = []
    for key_cells, point in each_harmonic_and_cutoff(dataset):
        means = [mean_text(point, name) for name in names]
        rows.append([*key_cells, *means, f"{point.n_cascades_undecided.item():,}"])
    return [Table("Fragmentation, mean for each parent", [*headings, "undecided"], rows, key_count=2)]


def pictures(dataset: xr.Dataset) -> Iterator[Picture]:
    varying = [dim for dim in ("harmonic", "cutoff") if dataset.sizes[dim] > 1]
    if varying:
        yield _means_picture(dataset, varying)
    if dataset.length_histogram.any():
        yield _distributions_picture(dataset, varying or ["harmonic"])


def _spaced_slices(dataset: xr.Dataset, dim: str) -> list[xr.Dataset]:
    """Return a few evenly spaced slices of the dataset along a dimension, including the first and last."""
    return [dataset.isel({dim: index}) for index in spaced_indices(dataset.sizes[dim], _MAX_CURVES)]


def _other_dim(dim: str) -> str:
    return "cutoff" if dim == "harmonic" else "harmonic"


def _label(data: xr.Dataset, dim: str) -> str:
    """Return the legend's label for data that have a single value of `dim`."""
    return cutoff_label(data.cutoff.item()) if dim == "cutoff" else f"N = {data.harmonic.item()}"


def _means_picture(dataset: xr.Dataset, dims: list[str]) -> Picture:
    """Draw the means of the cascades. Each of `dims` is the x axis of one row of panels."""
    figure = new_figure(dataset, width=12, height=_ROW_INCHES * len(dims))
    rows_of_axes = figure.subplots(nrows=len(dims), ncols=3, squeeze=False)
    for row, x_dim in zip(rows_of_axes, dims, strict=True):
        for axes, (name, label) in zip(row, _PANELS[x_dim].items(), strict=True):
            _plot_mean(axes, dataset, name, x_dim)
            axes.set_ylabel(label)
        legend_beside(row[-1])
    x_axes = " and ".join("N" if dim == "harmonic" else "the cutoff" for dim in dims)
    caption = (
        f"What a loop breaks into, as a function of {x_axes}: the mean number of its final daughters, the "
        "generations of splits, and how its length is shared out. The bars are standard errors."
    )
    return Picture("fragments", figure, caption)


def _plot_mean(axes: Axes, dataset: xr.Dataset, name: str, x_dim: str) -> None:
    """Draw one mean against `x_dim` ("harmonic" or "cutoff"), at a few values of the other dimension."""
    curve_dim = _other_dim(x_dim)
    for index, data in enumerate(_spaced_slices(dataset, curve_dim)):
        style = series_style(index) | {"linestyle": "-", "linewidth": 0.8, "label": _label(data, curve_dim)}
        plot_with_errors(axes, data[x_dim], data[f"mean_{name}"], data[f"mean_{name}_error"], **style)
    if name == "near_cutoff_share" and (dataset.mean_near_cutoff_share > 0).any():
        set_log_scale(axes, "y")
    else:
        axes.set_ylim(bottom=0, top=None)
    if x_dim == "harmonic":
        label_harmonics(axes, dataset)
    else:
        axes.set_xlabel("cutoff δσ (rad)")
        set_log_scale(axes, "x")


def _distributions_picture(dataset: xr.Dataset, dims: list[str]) -> Picture:
    """Draw histograms of the daughters, with one row of panels for each of `dims`.

    Each row compares a few values of its dimension. The row that varies N uses the smallest cutoff. The row
    that varies the cutoff uses the highest N that has any daughters.
    """
    figure = new_figure(dataset, width=12, height=_ROW_INCHES * len(dims))
    has_daughters = dataset.length_histogram.any(["cutoff", "length_bin"])
    highest_harmonic = dataset.harmonic[has_daughters][-1]
    slices = {"harmonic": dataset.isel(cutoff=0), "cutoff": dataset.sel(harmonic=highest_harmonic)}
    rows_of_axes = figure.subplots(nrows=len(dims), ncols=3, squeeze=False)
    for row, curve_dim in zip(rows_of_axes, dims, strict=True):
        data = slices[curve_dim]
        for index, curve in enumerate(_spaced_slices(data, curve_dim)):
            for axes, name in zip(row, ("length", "speed", "kinks"), strict=True):
                _plot_histogram(
                    axes, curve, name, color=series_style(index)["color"], label=_label(curve, curve_dim)
                )
        # Fit the axes of length and of kinks to the bins that are not empty.
        shortest = min(data.length_bin[data.length_histogram.any(curve_dim)].values, default=1)
        most_kinks = max(data.kinks_bin[data.kinks_histogram.any(curve_dim)].values, default=0)
        length_axes, speed_axes, kinks_axes = row
        length_axes.set(
            xlabel=LENGTH_LABEL, ylabel="daughters in the bin, for each parent", xlim=(0.7 * shortest, 8)
        )
        set_log_scale(length_axes, "x")
        speed_axes.set(xlabel=SPEED_LABEL, xlim=(0, 1))
        kinks_axes.set(xlabel="kinks", xlim=(-1, most_kinks + 2))
        kinks_axes.xaxis.get_major_locator().set_params(integer=True)
        legend_beside(kinks_axes, title=_label(data, _other_dim(curve_dim)))
    caption = (
        "Histograms of the length, the speed and the kinks of the final daughters, counted for each first "
        "loop. Speeds are in the frame in which the first loop was drawn."
    )
    return Picture("daughters", figure, caption)


def _plot_histogram(axes: Axes, data: xr.Dataset, name: str, **style: Any) -> None:
    """Draw one histogram, scaled so that its bins add up to the mean number of daughters of a loop."""
    lower_edges = data[f"{name}_bin"].values
    # The last bin ends at the whole loop's length, or at the speed of light. Kinks are counted in whole
    # numbers, so each of their bins is centred on its number.
    edges = {
        "length": np.append(lower_edges, 2 * np.pi),
        "speed": np.append(lower_edges, 1),
        "kinks": np.arange(len(lower_edges) + 1) - 0.5,
    }
    counts = data[f"{name}_histogram"].values
    per_parent = counts * data.mean_n_daughters.fillna(0).item() / max(1, counts.sum())
    axes.stairs(per_parent, edges[name], linewidth=1.2, **style)
