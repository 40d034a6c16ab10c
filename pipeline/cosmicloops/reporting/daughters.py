"""The table and the figure for the measure `daughters`, which lists the final daughters of each cascade."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from cosmicloops.reporting.content import Picture, Table
from cosmicloops.reporting.style import LENGTH_LABEL, SPEED_LABEL, cutoff_label, new_figure, set_log_scale
from cosmicloops.reporting.summary import cusp_note, each_harmonic_and_cutoff, mean_text
from cosmicloops.study.daughter_table import daughters

# These are the quantities whose means fill the table's last three columns.
_MEANS = ("daughter_count", "daughter_kinks", "daughter_has_cusp")
_MAX_DAUGHTERS_DRAWN = 500_000


def tables(dataset: xr.Dataset) -> list[Table]:
    headings = ["N", "cutoff", "parents", "daughters", "kinks of each", "share with a cusp"]
    rows = []
    for key_cells, data in each_harmonic_and_cutoff(dataset):
        means = [mean_text(data, name) for name in _MEANS]
        rows.append([*key_cells, f"{data.n_parents_decided.item():,}", *means])
    title = "Final daughters of the decided cascades"
    return [Table(title, headings, rows, notes=cusp_note(dataset), key_count=2)]


def pictures(dataset: xr.Dataset) -> Iterator[Picture]:
    """Yield 2D histograms of the daughters' speeds and numbers of kinks against their lengths.

    The figure uses the highest harmonic that has decided cascades, at the smallest cutoff that has any.
    """
    has_cascades = dataset.n_parents_decided.values > 0  # indexed by [harmonic, cutoff]
    if not has_cascades.any():
        return
    harmonic_index = np.flatnonzero(has_cascades.any(axis=1))[-1]
    cutoff_index = np.flatnonzero(has_cascades[harmonic_index])[0]
    data = dataset.isel(harmonic=harmonic_index, cutoff=cutoff_index)
    # A batch's checksum is zero until its list of daughters has been stored.
    finished_batches = np.flatnonzero(data.daughters_checksum)
    # The dimension `daughter` is as long as the list of daughters that one batch has room for.
    max_batches = 1 + _MAX_DAUGHTERS_DRAWN // data.sizes["daughter"]
    rows = daughters(data.isel(batch=finished_batches[:max_batches]))  # a table with a row for each daughter
    figure = new_figure(dataset, width=10, height=4.4, top=0.8)
    figure.subplots_adjust(right=0.95)
    length_edges = np.geomspace(0.9 * rows.length.min(), 1.1 * rows.length.max(), num=31)
    # Each panel shows one column of the table against the length, and has a label and the edges of its bins.
    # The bins of the kinks are centred on whole numbers.
    panels = {
        "speed": (SPEED_LABEL, np.linspace(0, 1, num=21)),
        "kinks": ("kinks", np.arange(rows.kinks.max() + 2) - 0.5),
    }
    title = f"N = {data.harmonic.item()}, {cutoff_label(data.cutoff.item())}"
    for axes, (name, (label, edges)) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        *_, image = axes.hist2d(rows.length, rows[name], bins=[length_edges, edges], cmin=1, cmap="viridis")
        figure.colorbar(image, ax=axes, label="daughters")
        axes.set(xlabel=LENGTH_LABEL, ylabel=label, title=title)
        set_log_scale(axes, "x")
    # `axes` is now the last panel, that of the kinks.
    axes.yaxis.get_major_locator().set_params(integer=True)
    caption = (
        f"How the speed and the kinks of a final daughter go with its length, for {len(rows):,} daughters of "
        f"loops with N = {data.harmonic.item()} at cutoff {data.cutoff.item():g}. The colour counts the "
        "daughters in a bin. Speeds are in the frame in which the first loop was drawn."
    )
    yield Picture("daughters_joint", figure, caption)
