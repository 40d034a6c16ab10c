"""The table and the figure of a quantity's mean, over all loops and over the stable ones."""

from collections.abc import Iterator
from typing import NamedTuple

import xarray as xr

from cosmicloops.measures.quantities.shape import SIZES
from cosmicloops.reporting.content import Picture, Table
from cosmicloops.reporting.style import (
    cutoff_label,
    label_harmonics,
    legend_below,
    new_figure,
    plot_with_errors,
    series_style,
)
from cosmicloops.reporting.summary import cusp_note, mean_text
from cosmicloops.usercode.records import FunctionRecord

# A mean over fewer stable loops than this gets no error bar, as the scatter of so few is often far too small
# by chance.
_MIN_LOOPS_FOR_ERROR = 5


class Means(NamedTuple):
    """The section of a report for one quantity: a table of its means, and a figure of them against N."""

    name: str  # The dataset's variables are `mean_<name>` and `mean_<name>_stable`.
    label: str  # what the table and the figure call the quantity
    file_stem: str  # the name of the figure's files, without the extension
    last_column: tuple[str, str]  # the heading and variable name of the table's last column, a count of loops
    y_min: float | None = None  # the lower limit of the figure's y axis
    remark: str = ""  # text to append to the titles of the table and the legend

    def tables(self, dataset: xr.Dataset) -> list[Table]:
        has_all_loops = f"mean_{self.name}" in dataset
        count_heading, count_name = self.last_column
        headings = ["N", "all loops"] if has_all_loops else ["N"]
        headings += [f"stable at {cutoff:g} (loops)" for cutoff in dataset.cutoff.values]
        rows = []
        for harmonic in dataset.harmonic.values:
            data = dataset.sel(harmonic=harmonic)
            row = [str(harmonic)]
            if has_all_loops:
                row.append(mean_text(data, self.name))
            for cutoff in dataset.cutoff.values:
                point = data.sel(cutoff=cutoff)
                mean = mean_text(point, f"{self.name}_stable")
                row.append(f"{mean} ({self._stable_count(point).item():,})")
            count = data[count_name].values.max()  # If the count depends on the cutoff, show the largest.
            rows.append([*row, f"{count:,}"])
        notes = cusp_note(dataset) if self is CUSPS else []
        return [Table(f"Mean {self.label}{self.remark}", [*headings, count_heading], rows, notes)]

    def _stable_count(self, data: xr.Dataset) -> xr.DataArray:
        """Return how many stable loops the mean is taken over."""
        count_name = f"mean_{self.name}_stable_count"
        return data[count_name if count_name in data else "n_stable"]

    def pictures(self, dataset: xr.Dataset) -> Iterator[Picture]:
        if dataset.sizes["harmonic"] == 1:
            return
        figure = new_figure(dataset)
        axes = figure.subplots()
        mean = f"mean_{self.name}"
        if mean in dataset:
            error = dataset[f"{mean}_error"]
            plot_with_errors(
                axes, dataset.harmonic, dataset[mean], error, label="all loops", **series_style(0)
            )
        for index, cutoff in enumerate(dataset.cutoff.values, start=1):  # Style 0 is kept for all the loops.
            data = dataset.sel(cutoff=cutoff)
            error = data[f"{mean}_stable_error"].where(self._stable_count(data) >= _MIN_LOOPS_FOR_ERROR)
            label = f"stable loops, {cutoff_label(cutoff)}"
            plot_with_errors(
                axes, data.harmonic, data[f"{mean}_stable"], error, label=label, **series_style(index)
            )
        axes.set(ylabel=f"mean {self.label}", ylim=(self.y_min, None))
        label_harmonics(axes, dataset)
        legend_below(axes, ncols=2, title=f"Bars are standard errors{self.remark}", title_fontsize=8.5)
        averaged_over = "all loops and over the stable loops" if mean in dataset else "the stable loops"
        caption = (
            f"The mean {self.label} against N, over {averaged_over} at each cutoff δσ, with standard errors."
        )
        yield Picture(self.file_stem, figure, caption)


CUSPS = Means(
    name="cusps",
    label="cusps in a period",
    file_stem="cusps",
    last_column=("degenerate", "n_cusps_degenerate"),
    y_min=0,
)
SHAPES = [
    Means(
        name=size.name,
        label=size.description,
        file_stem=f"mean_{size.name}",
        last_column=("loops", "n_loops"),
        y_min=0,
    )
    for size in SIZES
]


def means_of_user_function(name: str, record: FunctionRecord) -> Means:
    """Return the section of a report for one scalar result of a user's function."""
    count_name = f"mean_{name}_stable_count" if record.role == "measure_stable" else f"mean_{name}_count"
    # A dormant function is one whose results are in the store, but which the latest config left out.
    remark = " (earlier loops only, as the latest config omits this function)" if record.is_dormant else ""
    return Means(name, label=name, file_stem=f"mean_{name}", last_column=("loops", count_name), remark=remark)
