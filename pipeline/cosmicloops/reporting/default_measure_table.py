"""The table of a measure that has no report of its own."""

from collections.abc import Iterator
from typing import NamedTuple

import xarray as xr
from matplotlib.figure import Figure

from cosmicloops.measures.base import Measure
from cosmicloops.measures.variables import POINT
from cosmicloops.reporting.summary_text_and_csv import aligned, with_error


class DefaultTable(NamedTuple):
    measure: Measure

    def table(self, dataset: xr.Dataset) -> list[str]:
        names = [each.name for each in self.measure.summary if set(each.dims) <= set(POINT)]
        errors = {name: f"{name}_error" for name in names if f"{name}_error" in names}
        names = [name for name in names if name not in errors.values()]

        def cell(point: xr.Dataset, name: str) -> str:
            return with_error(point[name].item(), point[errors[name]].item() if name in errors else 0.0)

        rows = [
            [str(n), f"{cutoff:g}", *(cell(point, name) for name in names)]
            for n in dataset.harmonic.values
            for cutoff in dataset.cutoff.values
            for point in [dataset.sel(harmonic=n, cutoff=cutoff)]
        ]
        return [f"Summary of {self.measure.name}", *aligned(["N", "cutoff", *names], rows)]

    def figures(self, dataset: xr.Dataset) -> Iterator[tuple[str, Figure]]:
        return iter(())
