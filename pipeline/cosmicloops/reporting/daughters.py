"""The table and the figure of a sweep's lists of daughters."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from cosmicloops.reporting.content import Picture, Table
from cosmicloops.reporting.style import LENGTH_LABEL, SPEED_LABEL, cutoff_label, logarithmic, new_figure
from cosmicloops.reporting.summary import cusp_note, each_point, mean_text
from cosmicloops.study.daughter_table import daughters

_MEANS = ("daughter_count", "daughter_kinks", "daughter_has_cusp")
_MOST_DAUGHTERS_DRAWN = 500_000


def tables(dataset: xr.Dataset) -> list[Table]:
    headings = ["N", "cutoff", "parents", "daughters", "kinks of each", "share with a cusp"]
    rows = []
    for place, point in each_point(dataset):
        means = [mean_text(point, name) for name in _MEANS]
        rows.append([*place, f"{point.n_parents_decided.item():,}", *means])
    return [Table("Final daughters of the decided cascades", headings, rows, cusp_note(dataset), keys=2)]


def pictures(dataset: xr.Dataset) -> Iterator[Picture]:
    """Yield the joint distributions of the daughters, for the highest harmonic at the smallest cutoff."""
    has_cascades = dataset.n_parents_decided.values > 0
    if not has_cascades.any():
        return
    harmonic = np.flatnonzero(has_cascades.any(axis=1))[-1]
    cutoff = np.flatnonzero(has_cascades[harmonic])[0]
    data = dataset.isel(harmonic=harmonic, cutoff=cutoff)
    finished_batches = np.flatnonzero(data.daughters_checksum)
    most_batches = 1 + _MOST_DAUGHTERS_DRAWN // data.sizes["daughter"]
    rows = daughters(data.isel(batch=finished_batches[:most_batches]))
    figure = new_figure(dataset, 10, 4.4, top=0.8)
    figure.subplots_adjust(right=0.95)
    lengths = np.geomspace(0.9 * rows.length.min(), 1.1 * rows.length.max(), 31)
    panels = {
        "speed": (SPEED_LABEL, np.linspace(0, 1, 21)),
        "kinks": ("kinks", np.arange(rows.kinks.max() + 2) - 0.5),
    }
    title = f"N = {data.harmonic.item()}, {cutoff_label(data.cutoff.item())}"
    for axes, (name, (label, edges)) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        *_, image = axes.hist2d(rows.length, rows[name], [lengths, edges], cmin=1, cmap="viridis")
        figure.colorbar(image, ax=axes, label="daughters")
        axes.set(xlabel=LENGTH_LABEL, ylabel=label, title=title)
        logarithmic(axes, "x")
    axes.yaxis.get_major_locator().set_params(integer=True)
    caption = (
        f"How the speed and the kinks of a final daughter go with its length, for {len(rows):,} daughters of "
        f"loops with N = {data.harmonic.item()} at cutoff {data.cutoff.item():g}. The colour counts the "
        "daughters in a bin. Speeds are in the frame in which the first loop was drawn."
    )
    yield Picture("daughters_joint", figure, caption)
