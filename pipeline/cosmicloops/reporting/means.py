"""The table and the figure of a quantity's mean, over all loops and over the stable ones."""

from collections.abc import Iterator
from typing import NamedTuple

import xarray as xr
from matplotlib.figure import Figure

from cosmicloops.measures.quantities.shape import SIZES
from cosmicloops.reporting.style import (
    cutoff_label,
    label_harmonics,
    legend_below,
    new_figure,
    plot_with_errors,
    points,
)
from cosmicloops.reporting.summary import aligned, cusp_note, mean_text
from cosmicloops.usercode.records import FunctionRecord

_FEWEST_FOR_AN_ERROR = 5  # The scatter of fewer loops is often far too small by chance.


class Means(NamedTuple):
    """`column` counts loops: its heading and its variable."""

    name: str
    label: str
    file: str
    column: tuple[str, str]
    least: float | None = None
    remark: str = ""

    def table(self, dataset: xr.Dataset) -> list[str]:
        cutoffs = dataset.cutoff.values
        has_all = f"mean_{self.name}" in dataset
        header = [
            "N",
            *(["all loops"] if has_all else []),
            *(f"stable at {cutoff:g} (loops)" for cutoff in cutoffs),
            self.column[0],
        ]
        rows = []
        for harmonic in dataset.harmonic.values:
            data = dataset.sel(harmonic=harmonic)
            means = [mean_text(data, self.name)] if has_all else []
            for point in (data.sel(cutoff=cutoff) for cutoff in cutoffs):
                means.append(
                    f"{mean_text(point, f'{self.name}_stable')} ({self._stable_loops(point).item():,})"
                )
            rows.append([str(harmonic), *means, f"{data[self.column[1]].values.max():,}"])
        return [
            f"Mean {self.label}{self.remark}",
            *aligned(header, rows),
            *(cusp_note(dataset) if self is CUSPS else []),
        ]

    def _stable_loops(self, data: xr.Dataset) -> xr.DataArray:
        count = f"mean_{self.name}_stable_count"
        return data[count if count in data else "n_stable"]

    def figures(self, dataset: xr.Dataset) -> Iterator[tuple[str, Figure]]:
        figure = new_figure(dataset)
        mean = f"mean_{self.name}"
        axes = figure.subplots()
        if mean in dataset:
            plot_with_errors(
                axes,
                dataset.harmonic,
                dataset[mean],
                dataset[f"{mean}_error"],
                label="all loops",
                **points(0),
            )
        for index, cutoff in enumerate(dataset.cutoff.values, 1):
            data = dataset.sel(cutoff=cutoff)
            label = f"stable loops, {cutoff_label(cutoff)}"
            plot_with_errors(
                axes,
                data.harmonic,
                data[f"{mean}_stable"],
                data[f"{mean}_stable_error"].where(self._stable_loops(data) >= _FEWEST_FOR_AN_ERROR),
                label=label,
                **points(index),
            )
        axes.set(ylabel=f"mean {self.label}", ylim=(self.least, None))
        label_harmonics(axes, dataset)
        legend_below(axes, ncols=2, title=f"Bars are standard errors{self.remark}", title_fontsize=8.5)
        yield self.file, figure


CUSPS = Means("cusps", "cusps a period", "cusps", ("degenerate", "n_cusps_degenerate"), least=0)
SHAPES = [
    Means(each.name, each.description, f"mean_{each.name}", ("loops", "n_loops"), least=0) for each in SIZES
]


def users_means(name: str, record: FunctionRecord) -> Means:
    count = f"mean_{name}_stable_count" if record.role == "measure_stable" else f"mean_{name}_count"
    remark = ", from the loops that have it, as the last config left it out" if record.is_dormant else ""
    return Means(name, name, f"mean_{name}", ("loops", count), remark=remark)
