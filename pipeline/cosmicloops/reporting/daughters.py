"""The table and the figure for the measure `daughters`, which lists the final daughters of each cascade."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from cosmicloops.reporting.content import Picture, Table
from cosmicloops.reporting.style import LENGTH_LABEL, SPEED_LABEL, cutoff_label, new_figure, set_log_scale
from cosmicloops.reporting.summary import cusp_note, each_harmonic_and_cutoff, mean_text
from cosmicloops.study.daughter_table import daughters

_MEANS = ("daughter_count", "daughter_kinks", "daughter_has_cusp")
_MAX_DAUGHTERS_DRAWN = 500_000


def tables(dataset: xr.Dataset) -> list[Table]:
    headings = ["N", "cutoff", "parents", "daughters", "kinks of each", "share with a cusp"]
    rows = []
    for keys, point in each_harmonic_and_cutoff(dataset):
        means = [mean_text(point, name) for name in _MEANS]
        rows.append([*keys, f"{point.n_parents_decided.item():,}", *means])
    return [Table("Final daughters of the decided cascades", headings, rows, cusp_note(dataset), keys=2)]


def pictures(dataset: xr.Dataset) -> Iterator[Picture]:
    """Yield 2D histograms of the daughters' speeds and numbers of kinks against their lengths.

    The figure uses the highest harmonic that has decided cascades, at the smallest cutoff that has any.
    """
    has_cascades = dataset.n_parents_decided.values > 0
    if not has_cascades.any():
        return
    harmonic_index = np.flatnonzero(has_cascades.any(axis=1))[-1]
    cutoff_index = np.flatnonzero(has_cascades[harmonic_index])[0]
    data = dataset.isel(harmonic=harmonic_index, cutoff=cutoff_index)
    # A batch's checksum is zero until its list of daughters has been stored.
    finished_batches = np.flatnonzero(data.daughters_checksum)
    max_batches = 1 + _MAX_DAUGHTERS_DRAWN // data.sizes["daughter"]
    rows = daughters(data.isel(batch=finished_batches[:max_batches]))
    figure = new_figure(dataset, 10, 4.4, top=0.8)
    figure.subplots_adjust(right=0.95)
    length_edges = np.geomspace(0.9 * rows.length.min(), 1.1 * rows.length.max(), 31)
    panels = {
        "speed": (SPEED_LABEL, np.linspace(0, 1, 21)),
        "kinks": ("kinks", np.arange(rows.kinks.max() + 2) - 0.5),
    }
    title = f"N = {data.harmonic.item()}, {cutoff_label(data.cutoff.item())}"
    for axes, (name, (label, edges)) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        *_, image = axes.hist2d(rows.length, rows[name], [length_edges, edges], cmin=1, cmap="viridis")
        figure.colorbar(image, ax=axes, label="daughters")
        axes.set(xlabel=LENGTH_LABEL, ylabel=label, title=title)
        set_log_scale(axes, "x")
    axes.yaxis.get_major_locator().set_params(integer=True)
    caption = (
        f"How the speed and the kinks of a final daughter go with its length, for {len(rows):,} daughters of "
        f"loops with N = {data.harmonic.item()} at cutoff {data.cutoff.item():g}. The colour counts the "
        "daughters in a bin. Speeds are in the frame in which the first loop was drawn."
    )
    yield Picture("daughters_joint", figure, caption)
