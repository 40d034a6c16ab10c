"""A background in a few lines of text."""

import textwrap
from collections import defaultdict

import numpy as np
import xarray as xr

from cosmicloops.config.parameters import Point, value_text
from cosmicloops.reporting.background.bands import BANDS
from cosmicloops.observables.ensembles import (
    ASSUMPTIONS,
    each_background,
    loops_in,
)
from cosmicloops.reporting.summary_text_and_csv import aligned, with_error

_TYPICAL_GMU = 1e-10
_MOST_ROWS = 40


def summary_of_background(omega: xr.Dataset) -> str:
    """Return the values nearest to a typical tension and to each band, and then the assumptions.

    Ensembles with different assumptions have separate tables.
    """
    near = omega.isel(gmu=[_nearest(omega.gmu, _TYPICAL_GMU)])
    places = sorted({_nearest(omega.frequency, band.typical) for band in BANDS.values()})
    near = near.isel(frequency=places).sortby("frequency")
    alike = defaultdict(list)
    for point, one in each_background(near):
        alike[_assumptions(one)].append((point, one))
    dims = list(map(str, omega.h2_omega.dims[:-2]))
    return "\n\n".join(f"{_table(ensembles, dims)}\n\n{text}" for text, ensembles in alike.items())


def _table(ensembles: list[tuple[Point, xr.Dataset]], dims: list[str]) -> str:
    first = ensembles[0][1]
    is_sample = loops_in(first) is not None
    rows = []
    for point, one in ensembles[:_MOST_ROWS]:
        ratio = one.h2_omega / one.h2_omega_usual
        error = one.get("h2_omega_error", 0 * one.h2_omega) / one.h2_omega_usual
        cells = map(with_error, ratio.values.ravel(), error.values.ravel())
        count = [f"{loops_in(one) or 0:,}"] if is_sample else []
        rows.append([*(value_text(point[name]) for name in dims), *count, *cells])
    if len(ensembles) > _MOST_ROWS:
        rows.append(["…"] * len(rows[0]))
    labels = [*dims, "loops"] if is_sample else dims
    usual = ", ".join(f"{each:.3g}" for each in first.h2_omega_usual.values.ravel())
    lines = [
        f"The background over that of the usual model, at Gμ = {first.gmu.item():.3g}",
        *aligned([*labels, *(f"{each:.3g} Hz" for each in first.frequency.values)], rows),
        f"  There the usual model has h²Ω = {usual}.",
    ]
    return "\n".join(lines)


def _assumptions(one: xr.Dataset) -> str:
    lines = [
        textwrap.fill(f"{name}: {one.attrs[name]}", 100, initial_indent="  ", subsequent_indent="    ")
        for name in ASSUMPTIONS
        if name in one.attrs
    ]
    return "\n".join(["Assumptions", *lines])


def _nearest(values: xr.DataArray, wanted: float) -> int:
    return int(abs(np.log(values.values / wanted)).argmin())
