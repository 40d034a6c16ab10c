"""The table and the figure of a sweep's lists of daughters."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from cosmicloops.reporting.style import cutoff_label, logarithmic, new_figure
from cosmicloops.reporting.summary import aligned, cusp_note, mean_text
from cosmicloops.study.daughter_table import daughters

_MEANS = ("daughter_count", "daughter_kinks", "daughter_has_cusp")
_MOST_SLOTS = 500_000  # to draw


def table(dataset: xr.Dataset) -> list[str]:
    header = ["N", "cutoff", "parents", "daughters", "kinks of each", "share with a cusp"]
    rows = []
    for harmonic in dataset.harmonic.values:
        for cutoff in dataset.cutoff.values:
            data = dataset.sel(harmonic=harmonic, cutoff=cutoff)
            means = [mean_text(data, name) for name in _MEANS]
            rows.append([str(harmonic), f"{cutoff:g}", f"{data.n_parents_decided.item():,}", *means])
    return ["Final daughters of the decided cascades", *aligned(header, rows), *cusp_note(dataset)]


def figures(dataset: xr.Dataset) -> Iterator[tuple[str, Figure]]:
    """Joint distributions, for the highest harmonic at the smallest cutoff."""
    filled = np.argwhere(dataset.n_parents_decided.values[::-1] > 0)
    if not len(filled):
        return
    data = dataset.isel(harmonic=-1 - filled[0, 0], cutoff=filled[0, 1])
    rows = daughters(
        data.isel(batch=np.flatnonzero(data.daughters_checksum)[: 1 + _MOST_SLOTS // data.sizes["daughter"]])
    )
    figure = new_figure(dataset, 10, 4.4)
    figure.subplots_adjust(top=0.82, right=0.95)
    lengths = np.geomspace(0.9 * rows.length.min(), 1.1 * rows.length.max(), 31)
    panels = {
        "speed": ("speed (c)", np.linspace(0, 1, 21)),
        "kinks": ("kinks", np.arange(rows.kinks.max() + 2) - 0.5),
    }
    for axes, (name, (label, edges)) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        image = axes.hist2d(rows.length, rows[name], [lengths, edges], cmin=1, cmap="viridis")[-1]
        figure.colorbar(image, ax=axes, label="daughters")
        axes.set(
            xlabel="length, where the first loop has 2π",
            ylabel=label,
            title=f"N = {data.harmonic.item()}, {cutoff_label(data.cutoff.item())}",
        )
        logarithmic(axes, "x")
    axes.yaxis.get_major_locator().set_params(integer=True)
    yield "daughters_joint", figure
