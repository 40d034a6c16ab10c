"""The table and the figures of the cascades of a sweep."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cosmicloops.measures.quantities.fragments import AVERAGED
from cosmicloops.reporting.style import (
    cutoff_label,
    label_harmonics,
    legend_beside,
    logarithmic,
    new_figure,
    plot_with_errors,
    points,
    spread_evenly,
)
from cosmicloops.reporting.summary import aligned, mean_text
from cosmicloops.study.recorded_config import config_of

_MOST_CURVES = 6


def table(dataset: xr.Dataset) -> list[str]:
    joins = ["joins"] if config_of(dataset).rejoin else []
    header = ["N", "cutoff", "daughters", "depth", "largest share", "share near cutoff", *joins, "undecided"]
    rows = []
    for harmonic in dataset.harmonic.values:
        for cutoff in dataset.cutoff.values:
            data = dataset.sel(harmonic=harmonic, cutoff=cutoff)
            means = [mean_text(data, variable.name) for variable in AVERAGED]
            means += [mean_text(data, "n_joins")] if joins else []
            rows.append([str(harmonic), f"{cutoff:g}", *means, f"{data.n_cascades_undecided.item():,}"])
    return ["Fragmentation, mean for each parent", *aligned(header, rows)]


def figures(dataset: xr.Dataset) -> Iterator[tuple[str, Figure]]:
    yield "fragments", _means(dataset)
    if dataset.length_histogram.any():
        yield "daughters", _distributions(dataset)


def _spread_over(dataset: xr.Dataset, dim: str) -> list[xr.Dataset]:
    """At most a few slices along a dimension, the first and the last among them."""
    return [dataset.isel({dim: place}) for place in spread_evenly(dataset.sizes[dim], _MOST_CURVES)]


def _label(data: xr.Dataset, dim: str) -> str:
    return cutoff_label(data.cutoff.item()) if dim == "cutoff" else f"N = {data.harmonic.item()}"


def _means(dataset: xr.Dataset) -> Figure:
    figure = new_figure(dataset, 12, 7.4)
    grid = figure.subplots(2, 3)
    panels = [
        ("n_daughters", "harmonic", "daughters for each parent"),
        ("depth", "harmonic", "generations"),
        ("largest_share", "harmonic", "share of length in the largest daughter"),
        ("n_daughters", "cutoff", "daughters for each parent"),
        ("depth", "cutoff", "generations"),
        ("near_cutoff_share", "cutoff", "share of length below two cutoffs"),
    ]
    for axes, (name, along, label) in zip(grid.flat, panels, strict=True):
        across = "cutoff" if along == "harmonic" else "harmonic"
        for index, data in enumerate(_spread_over(dataset, across)):
            style = points(index) | {"linestyle": "-", "linewidth": 0.8, "label": _label(data, across)}
            plot_with_errors(axes, data[along], data[f"mean_{name}"], data[f"mean_{name}_error"], **style)
        axes.set_ylabel(label)
        if name == "near_cutoff_share" and (dataset.mean_near_cutoff_share > 0).any():
            logarithmic(axes, "y")
        else:
            axes.set_ylim(0, None)
        if along == "harmonic":
            label_harmonics(axes, dataset)
        else:
            axes.set_xlabel("cutoff δσ (rad)")
            logarithmic(axes, "x")
    for axes in grid[:, -1]:
        legend_beside(axes)
    return figure


def _distributions(dataset: xr.Dataset) -> Figure:
    """Above, each harmonic at the smallest cutoff; below, each cutoff at the highest harmonic."""
    figure = new_figure(dataset, 12, 7.4)
    highest = dataset.harmonic[dataset.length_histogram.any(["cutoff", "length_bin"])][-1]
    rows = (
        ("harmonic", "cutoff", dataset.isel(cutoff=0)),
        ("cutoff", "harmonic", dataset.sel(harmonic=highest)),
    )
    for row, (across, fixed, data) in zip(figure.subplots(2, 3), rows, strict=True):
        for index, curve in enumerate(_spread_over(data, across)):
            for axes, name in zip(row, ("length", "speed", "kinks"), strict=True):
                _histogram(axes, curve, name, color=points(index)["color"], label=_label(curve, across))
        shortest = data.length_bin[data.length_histogram.any(across)]
        most_kinks = data.kinks_bin[data.kinks_histogram.any(across)]
        row[0].set(
            xlabel="length, where the first loop has 2π",
            ylabel="daughters in the bin, for each parent",
            xlim=(0.7 * min(shortest.values, default=1), 8),
        )
        row[1].set(xlabel="speed (c)", xlim=(0, 1))
        row[2].set(xlabel="kinks", xlim=(-1, max(most_kinks.values, default=0) + 2))
        row[2].xaxis.get_major_locator().set_params(integer=True)
        logarithmic(row[0], "x")
        legend_beside(row[2], title=_label(data, fixed))
    return figure


def _histogram(axes: Axes, data: xr.Dataset, name: str, **style: Any) -> None:
    lower = data[f"{name}_bin"].values
    edges = {
        "length": np.append(lower, 2 * np.pi),
        "speed": np.append(lower, 1),
        "kinks": np.arange(len(lower) + 1) - 0.5,
    }[name]
    counts = data[f"{name}_histogram"].values
    axes.stairs(
        counts * data.mean_n_daughters.fillna(0).item() / max(1, counts.sum()), edges, linewidth=1.2, **style
    )
