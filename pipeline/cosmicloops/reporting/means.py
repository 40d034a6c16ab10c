"""The table and the figure of a quantity's mean, over all loops and over the stable ones."""

from collections.abc import Iterator
from typing import NamedTuple

import xarray as xr
from matplotlib.figure import Figure

from cosmicloops.reporting.legends import legend_below
from cosmicloops.reporting.style import cutoff_label, label_harmonics, new_figure, plot_with_errors, points
from cosmicloops.reporting.summary_text_and_csv import aligned, cusp_note, mean_text
from cosmicloops.study.user_functions.records import FunctionRecord


class Means(NamedTuple):
    """`column` counts loops: its heading and its variable."""

    name: str
    label: str
    file: str
    column: tuple[str, str]
    least: float | None = None
    remark: str = ""

    def table(self, dataset: xr.Dataset) -> list[str]:
        cutoffs, has_all = dataset.cutoff.values, f"mean_{self.name}" in dataset
        header = [
            "N",
            *(["all loops"] if has_all else []),
            *(f"stable at {cutoff:g}" for cutoff in cutoffs),
            self.column[0],
        ]
        rows = []
        for harmonic in dataset.harmonic.values:
            data = dataset.sel(harmonic=harmonic)
            means = [mean_text(data, self.name)] if has_all else []
            means += [mean_text(data.sel(cutoff=cutoff), f"{self.name}_stable") for cutoff in cutoffs]
            rows.append([str(harmonic), *means, f"{data[self.column[1]].values.max():,}"])
        return [
            f"Mean {self.label}{self.remark}",
            *aligned(header, rows),
            *(cusp_note(dataset) if self is CUSPS else []),
        ]

    def figures(self, dataset: xr.Dataset) -> Iterator[tuple[str, Figure]]:
        figure, mean = new_figure(dataset), f"mean_{self.name}"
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
            data, label = dataset.sel(cutoff=cutoff), f"stable loops, {cutoff_label(cutoff)}"
            plot_with_errors(
                axes,
                data.harmonic,
                data[f"{mean}_stable"],
                data[f"{mean}_stable_error"],
                label=label,
                **points(index),
            )
        axes.set(ylabel=f"mean {self.label} (standard errors)", ylim=(self.least, None))
        label_harmonics(axes, dataset)
        legend_below(axes, ncols=2)
        yield self.file, figure


CUSPS = Means("cusps", "cusps a period", "cusps", ("degenerate", "n_cusps_degenerate"), least=0)


def users_means(name: str, record: FunctionRecord) -> Means:
    count = f"mean_{name}_stable_count" if record.role == "measure_stable" else f"mean_{name}_count"
    remark = ", over the loops that have it: the last config left it out" if record.is_dormant else ""
    return Means(name, name, f"mean_{name}", ("loops", count), remark=remark)
