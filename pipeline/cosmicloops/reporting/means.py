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
    points,
)
from cosmicloops.reporting.summary import cusp_note, mean_text
from cosmicloops.usercode.records import FunctionRecord

_FEWEST_FOR_AN_ERROR = 5  # The scatter of fewer loops is often far too small by chance.


class Means(NamedTuple):
    """The part of a report for one quantity."""

    name: str
    label: str
    file: str
    last_column: tuple[str, str]  # the heading and the variable of a count of loops
    least: float | None = None  # the foot of the figure's axis
    remark: str = ""

    def tables(self, dataset: xr.Dataset) -> list[Table]:
        has_all_loops = f"mean_{self.name}" in dataset
        count_heading, count = self.last_column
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
                row.append(f"{mean} ({self._stable_loops(point).item():,})")
            rows.append([*row, f"{data[count].values.max():,}"])
        notes = cusp_note(dataset) if self is CUSPS else []
        return [Table(f"Mean {self.label}{self.remark}", [*headings, count_heading], rows, notes)]

    def _stable_loops(self, data: xr.Dataset) -> xr.DataArray:
        """Return how many stable loops the mean is taken over."""
        count = f"mean_{self.name}_stable_count"
        return data[count if count in data else "n_stable"]

    def pictures(self, dataset: xr.Dataset) -> Iterator[Picture]:
        if dataset.sizes["harmonic"] == 1:
            return
        figure = new_figure(dataset)
        axes = figure.subplots()
        mean = f"mean_{self.name}"
        loops = "the stable loops at each cutoff δσ"
        if mean in dataset:
            error = dataset[f"{mean}_error"]
            plot_with_errors(axes, dataset.harmonic, dataset[mean], error, label="all loops", **points(0))
            loops = f"all loops and over {loops}"
        for index, cutoff in enumerate(dataset.cutoff.values, 1):
            data = dataset.sel(cutoff=cutoff)
            error = data[f"{mean}_stable_error"].where(self._stable_loops(data) >= _FEWEST_FOR_AN_ERROR)
            label = f"stable loops, {cutoff_label(cutoff)}"
            plot_with_errors(axes, data.harmonic, data[f"{mean}_stable"], error, label=label, **points(index))
        axes.set(ylabel=f"mean {self.label}", ylim=(self.least, None))
        label_harmonics(axes, dataset)
        legend_below(axes, ncols=2, title=f"Bars are standard errors{self.remark}", title_fontsize=8.5)
        caption = f"The mean {self.label} against N, over {loops}, with standard errors."
        yield Picture(self.file, figure, caption)


CUSPS = Means("cusps", "cusps a period", "cusps", ("degenerate", "n_cusps_degenerate"), least=0)
SHAPES = [
    Means(each.name, each.description, f"mean_{each.name}", ("loops", "n_loops"), least=0) for each in SIZES
]


def users_means(name: str, record: FunctionRecord) -> Means:
    """Return the part of a report for one of the numbers that a user's function gives."""
    count = f"mean_{name}_stable_count" if record.role == "measure_stable" else f"mean_{name}_count"
    remark = ", from the loops that have it, as the last config left it out" if record.is_dormant else ""
    return Means(name, name, f"mean_{name}", ("loops", count), remark=remark)
