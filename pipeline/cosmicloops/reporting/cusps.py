"""The table and the figure of mean cusps."""

from collections.abc import Iterator

import xarray as xr
from matplotlib.figure import Figure

from cosmicloops.reporting.style import cutoff_label, label_harmonics, new_figure, points
from cosmicloops.reporting.tables import aligned, mean_text


def table(dataset: xr.Dataset) -> list[str]:
    header = ["N", "all loops", *(f"stable at {cutoff:g}" for cutoff in dataset.cutoff.values), "degenerate"]
    rows = []
    for harmonic in dataset.harmonic.values:
        data = dataset.sel(harmonic=harmonic)
        stable = [mean_text(data.sel(cutoff=cutoff), "cusps_stable") for cutoff in dataset.cutoff.values]
        rows.append([str(harmonic), mean_text(data, "cusps"), *stable, f"{data.n_cusps_degenerate.item():,}"])
    return ["Mean cusps a period", *aligned(header, rows)]


def figures(dataset: xr.Dataset) -> Iterator[tuple[str, Figure]]:
    figure = new_figure(dataset)
    axes = figure.subplots()
    axes.errorbar(
        dataset.harmonic, dataset.mean_cusps, dataset.mean_cusps_error, label="all loops", **points(0)
    )
    for index, cutoff in enumerate(dataset.cutoff.values, 1):
        data = dataset.sel(cutoff=cutoff)
        label = f"stable loops, {cutoff_label(cutoff)}"
        axes.errorbar(
            data.harmonic, data.mean_cusps_stable, data.mean_cusps_stable_error, label=label, **points(index)
        )
    axes.set(ylabel="mean cusps a period (standard errors)", ylim=(0, None))
    label_harmonics(axes)
    axes.legend(loc="upper left")
    yield "cusps", figure
