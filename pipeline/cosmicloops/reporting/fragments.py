"""The table and the figures of the cascades of a sweep."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from cosmicloops.measures.quantities.fragments import AVERAGED
from cosmicloops.reporting.content import Picture, Table, spread_evenly
from cosmicloops.reporting.style import (
    LENGTH_LABEL,
    SPEED_LABEL,
    cutoff_label,
    label_harmonics,
    legend_beside,
    logarithmic,
    new_figure,
    plot_with_errors,
    points,
)
from cosmicloops.reporting.summary import each_point, mean_text
from cosmicloops.study.recorded_config import config_of

_MOST_CURVES = 6
# The panels of means, by the dimension along which they are drawn.
_PANELS = {
    "harmonic": {
        "n_daughters": "daughters for each parent",
        "depth": "generations",
        "largest_share": "share of length in the largest daughter",
    },
    "cutoff": {
        "n_daughters": "daughters for each parent",
        "depth": "generations",
        "near_cutoff_share": "share of length below two cutoffs",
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
    for place, point in each_point(dataset):
        means = [mean_text(point, name) for name in names]
        rows.append([*place, *means, f"{point.n_cascades_undecided.item():,}"])
    return [Table("Fragmentation, mean for each parent", [*headings, "undecided"], rows, keys=2)]


def pictures(dataset: xr.Dataset) -> Iterator[Picture]:
    varying = [dim for dim in ("harmonic", "cutoff") if dataset.sizes[dim] > 1]
    if varying:
        yield _means(dataset, varying)
    if dataset.length_histogram.any():
        yield _distributions(dataset, varying or ["harmonic"])


def _spread_over(dataset: xr.Dataset, dim: str) -> list[xr.Dataset]:
    """Return a few slices along a dimension, from its first to its last."""
    return [dataset.isel({dim: place}) for place in spread_evenly(dataset.sizes[dim], _MOST_CURVES)]


def _other(dim: str) -> str:
    return "cutoff" if dim == "harmonic" else "harmonic"


def _label(data: xr.Dataset, dim: str) -> str:
    return cutoff_label(data.cutoff.item()) if dim == "cutoff" else f"N = {data.harmonic.item()}"


def _means(dataset: xr.Dataset, dims: list[str]) -> Picture:
    """Draw the means of the cascades, with a row of panels against each of these dimensions."""
    figure = new_figure(dataset, 12, _ROW_INCHES * len(dims))
    for row, along in zip(figure.subplots(len(dims), 3, squeeze=False), dims, strict=True):
        for axes, (name, label) in zip(row, _PANELS[along].items(), strict=True):
            _plot_mean(axes, dataset, name, along)
            axes.set_ylabel(label)
        legend_beside(row[-1])
    against = " and against ".join("N" if dim == "harmonic" else "the cutoff" for dim in dims)
    caption = (
        f"What a loop breaks into, against {against}: the mean number of its final daughters, the "
        "generations of splits, and how its length is shared out. The bars are standard errors."
    )
    return Picture("fragments", figure, caption)


def _plot_mean(axes: Axes, dataset: xr.Dataset, name: str, along: str) -> None:
    across = _other(along)
    for index, data in enumerate(_spread_over(dataset, across)):
        style = points(index) | {"linestyle": "-", "linewidth": 0.8, "label": _label(data, across)}
        plot_with_errors(axes, data[along], data[f"mean_{name}"], data[f"mean_{name}_error"], **style)
    if name == "near_cutoff_share" and (dataset.mean_near_cutoff_share > 0).any():
        logarithmic(axes, "y")
    else:
        axes.set_ylim(0, None)
    if along == "harmonic":
        label_harmonics(axes, dataset)
    else:
        axes.set_xlabel("cutoff δσ (rad)")
        logarithmic(axes, "x")


def _distributions(dataset: xr.Dataset, dims: list[str]) -> Picture:
    """Draw histograms of the daughters, with a row of panels whose curves differ in each of these dimensions.

    The harmonics are compared at the smallest cutoff, and the cutoffs at the highest harmonic.
    """
    figure = new_figure(dataset, 12, _ROW_INCHES * len(dims))
    highest = dataset.harmonic[dataset.length_histogram.any(["cutoff", "length_bin"])][-1]
    slices = {"harmonic": dataset.isel(cutoff=0), "cutoff": dataset.sel(harmonic=highest)}
    for row, across in zip(figure.subplots(len(dims), 3, squeeze=False), dims, strict=True):
        data = slices[across]
        for index, curve in enumerate(_spread_over(data, across)):
            for axes, name in zip(row, ("length", "speed", "kinks"), strict=True):
                _histogram(axes, curve, name, color=points(index)["color"], label=_label(curve, across))
        shortest = min(data.length_bin[data.length_histogram.any(across)].values, default=1)
        most_kinks = max(data.kinks_bin[data.kinks_histogram.any(across)].values, default=0)
        length, speed, kinks = row
        length.set(
            xlabel=LENGTH_LABEL, ylabel="daughters in the bin, for each parent", xlim=(0.7 * shortest, 8)
        )
        logarithmic(length, "x")
        speed.set(xlabel=SPEED_LABEL, xlim=(0, 1))
        kinks.set(xlabel="kinks", xlim=(-1, most_kinks + 2))
        kinks.xaxis.get_major_locator().set_params(integer=True)
        legend_beside(kinks, title=_label(data, _other(across)))
    caption = (
        "Histograms of the length, the speed and the kinks of the final daughters, counted for each first "
        "loop. Speeds are in the frame in which the first loop was drawn."
    )
    return Picture("daughters", figure, caption)


def _histogram(axes: Axes, data: xr.Dataset, name: str, **style: Any) -> None:
    """Draw one histogram, scaled so that its bins add up to the mean number of daughters of a loop."""
    lower = data[f"{name}_bin"].values
    edges = {
        "length": np.append(lower, 2 * np.pi),
        "speed": np.append(lower, 1),
        "kinks": np.arange(len(lower) + 1) - 0.5,
    }
    counts = data[f"{name}_histogram"].values
    for_each_parent = counts * data.mean_n_daughters.fillna(0).item() / max(1, counts.sum())
    axes.stairs(for_each_parent, edges[name], linewidth=1.2, **style)
