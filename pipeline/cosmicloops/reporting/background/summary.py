"""A background in a few lines of text."""

import textwrap

import numpy as np
import xarray as xr

from cosmicloops.reporting.background.bands import BANDS
from cosmicloops.reporting.background.ensembles import (
    ASSUMPTIONS,
    each_background,
)
from cosmicloops.reporting.summary_text_and_csv import aligned, with_error
from cosmicloops.study.parameters import value_text

_TYPICAL_GMU = 1e-10
_MOST_ROWS = 40


def summary_of_background(omega: xr.Dataset) -> str:
    """The values nearest to a typical tension and to each band, and then the assumptions."""
    near = omega.isel(gmu=[_nearest(omega.gmu, _TYPICAL_GMU)])
    places = sorted({_nearest(omega.frequency, band.typical) for band in BANDS.values()})
    near, dims = near.isel(frequency=places).sortby("frequency"), omega.h2_omega.dims[:-2]
    rows = []
    for point, one in each_background(near):
        ratio, error = (
            one.get(name, 0 * one.h2_omega) / one.h2_omega_usual for name in ("h2_omega", "h2_omega_error")
        )
        cells = map(with_error, ratio.values.ravel(), error.values.ravel())
        count = [f"{one.n_loops.item():,}"] if "n_loops" in one else []
        rows.append([*(value_text(point[str(name)]) for name in dims), *count, *cells])
    labels = [*map(str, dims), "loops"] if "n_loops" in omega else list(map(str, dims))
    if len(rows) > _MOST_ROWS:
        rows[_MOST_ROWS:] = [["…"] * len(rows[0])]
    usual = ", ".join(f"{each:.3g}" for each in near.h2_omega_usual.values.ravel())
    lines = [
        f"The background over that of the usual model, at Gμ = {near.gmu.item():.3g}",
        *aligned([*labels, *(f"{each:.3g} Hz" for each in near.frequency.values)], rows),
        f"  There the usual model has h²Ω = {usual}.",
        "",
        "Assumptions",
    ]
    for name in filter(omega.attrs.__contains__, ASSUMPTIONS):
        lines.append(
            textwrap.fill(f"{name}: {omega.attrs[name]}", 100, initial_indent="  ", subsequent_indent="    ")
        )
    return "\n".join(lines)


def _nearest(values: xr.DataArray, wanted: float) -> int:
    return int(abs(np.log(values.values / wanted)).argmin())
