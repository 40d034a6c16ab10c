"""The picture and the summary of a gravitational-wave background."""

import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cosmicloops.reporting.style import COLOURS, logarithmic, spread_evenly
from cosmicloops.reporting.summary_text_and_csv import aligned, with_error
from cosmicloops.study.parameters import Point, describe_point, value_text
from cosmicloops.study.scan_selection import parameter_option
from cosmicloops.study.variables import POINT
from cosmicloops.support.display import as_options, at_command_line
from cosmicloops.support.errors import InputError


class _Band(NamedTuple):
    """Frequencies in Hz."""

    low: float
    typical: float
    high: float


_BANDS = {
    "pulsar timing": _Band(1e-9, 1e-8, 1e-7),
    "LISA": _Band(1e-4, 1e-3, 1e-1),
    "ground detectors": _Band(10, 100, 1e3),
}
_ASSUMPTIONS = ("source", "weighting", "evolution", "approximation", "density", "cosmology", "strings")
_TYPICAL_GMU = 1e-10
_MOST_CURVES = 6
_MOST_ROWS = 40
BACKGROUND_SIZE = (8.0, 7.4)


def checked_background(omega: object) -> xr.Dataset:
    """With `gmu` and `frequency` as dimensions, even if one value of either has been selected."""
    if not (
        isinstance(omega, xr.Dataset)
        and {"h2_omega", "h2_omega_usual", "gmu", "frequency"} <= {*omega.variables}
        and "software" in omega.attrs
        and omega.h2_omega.size
    ):
        raise InputError("Give the dataset that background returns, or a selection from it.")
    spread = omega.drop_dims("group", errors="ignore")
    spread = spread.expand_dims([name for name in ("gmu", "frequency") if name not in omega.dims])
    return spread.transpose(..., "gmu", "frequency")


def each_background(omega: xr.Dataset) -> Iterator[tuple[Point, xr.Dataset]]:
    """That of each harmonic, cutoff and point of a scan."""
    dims = omega.h2_omega.dims[:-2]
    for index in np.ndindex(omega.h2_omega.shape[:-2]):
        one = omega.isel(dict(zip(dims, index, strict=True)))
        yield {str(name): each.item() for name, each in one.coords.items() if not each.ndim}, one


def only_background(omega: xr.Dataset) -> tuple[Point, xr.Dataset]:
    if several := [name for name in omega.h2_omega.dims[:-2] if omega.sizes[name] > 1]:
        first = {str(name): omega[name].values[0].item() for name in several}
        if at_command_line.get():
            mend = " ".join(
                f"--{name} {each}" if name in POINT else parameter_option(name, each)
                for name, each in first.items()
            )
        else:
            mend = f".sel({as_options(**first)})"
        raise InputError(f"These are the backgrounds of several ensembles. Pick one, as with {mend}.")
    return next(each_background(omega))


def plot_background(omega: xr.Dataset, figure: Figure | None = None) -> Figure:
    """Draw h²Ω(f) for several tensions, beside the usual model, with the bands of the detectors.

    The lower panel has the ratio to the usual model, in which Γ = 50 and Pₙ falls as the power −4/3 of n. The
    shading about a curve is its standard error. The assumptions are written underneath.

    Parameters
    ----------
    omega : xarray.Dataset
        The result of `background`. For a sweep, select one harmonic and cutoff. If it has more than six
        tensions, six are drawn, from its first to its last.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw on. By default a new one is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn on.

    Examples
    --------
    >>> omega = cl.background(cl.PowerLaw(slope=2), gmu=[1e-14, 1e-12, 1e-10])
    >>> cl.plot_background(omega).savefig("background.png")
    """
    point, omega = only_background(checked_background(omega))
    if omega.h2_omega.isnull().all():
        raise InputError("This background is NaN, as its ensemble has no loops. Select another.")
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=BACKGROUND_SIZE, layout="constrained")
    top, bottom = figure.subplots(2, 1, sharex=True, height_ratios=[2.4, 1])
    shown = omega.sortby(["gmu", "frequency"])
    shown = shown.isel(gmu=spread_evenly(omega.sizes["gmu"], _MOST_CURVES)[::-1])
    for index in range(shown.sizes["gmu"]):
        _plot_tension(top, bottom, shown.isel(gmu=index), COLOURS[index])
    top.plot([], [], "--", color="0.4", linewidth=0.9, label="usual model")
    bottom.axhline(1, color="0.4", linestyle="--", linewidth=0.9)
    peaks = shown.h2_omega.max("frequency")
    top.set(ylabel="h²Ω", yscale="log")
    top.set_ylim(
        max(top.get_ylim()[0], peaks.min().item() / 1e3),
        8 * np.maximum(peaks, shown.h2_omega_usual).max().item(),
    )
    bottom.set(xlabel="frequency in Hz", ylabel="ratio to the usual model")
    logarithmic(top, "y")
    _mark_bands(top, bottom, shown.frequency.values)
    top.legend(frameon=False, fontsize=8.5, loc="center left", bbox_to_anchor=(1, 0.5))
    top.set_title(textwrap.fill(describe_point(point), 80), fontsize=10, parse_math=False)
    notes = [omega.attrs.get(name, "") for name in (*_ASSUMPTIONS, "caveats")]
    text = textwrap.fill(" ".join(filter(None, notes)), 150)
    figure.supxlabel(text, x=0.02, horizontalalignment="left", fontsize=7, color="0.3", parse_math=False)
    return figure


def _plot_tension(top: Axes, bottom: Axes, curve: xr.Dataset, colour: str) -> None:
    frequency, mean, usual = curve.frequency, curve.h2_omega, curve.h2_omega_usual
    style: dict[str, Any] = {"color": colour, "marker": "o" if len(frequency) < 20 else "", "markersize": 3}
    top.plot(frequency, mean, label=f"Gμ = {curve.gmu.item():.3g}", **style)
    top.plot(frequency, usual, "--", linewidth=0.9, markerfacecolor="white", **style)
    bottom.plot(frequency, mean / usual, **style)
    if (error := curve.get("h2_omega_error")) is not None:
        for axes, unit in ((top, 1), (bottom, usual)):
            axes.fill_between(
                frequency, (mean - error) / unit, (mean + error) / unit, color=colour, alpha=0.2, linewidth=0
            )


def _mark_bands(top: Axes, bottom: Axes, frequency: np.ndarray) -> None:
    """Only the part of each that the frequencies reach."""
    low, high = frequency[0] / 1.5, frequency[-1] * 1.5
    top.set_xlim(low, high)
    logarithmic(top, "x")
    for name, band in _BANDS.items():
        if (start := max(low, band.low)) < (end := min(high, band.high)):
            for axes in (top, bottom):
                axes.axvspan(start, end, color="0.92", zorder=0)
            place: dict[str, Any] = {"transform": top.get_xaxis_transform(), "ha": "center", "va": "top"}
            top.text(np.sqrt(start * end), 0.985, name.replace(" ", "\n"), fontsize=8.5, **place)


def summary_of_background(omega: xr.Dataset) -> str:
    """The values nearest to a typical tension and to each band, and then the assumptions."""
    near = omega.isel(gmu=[_nearest(omega.gmu, _TYPICAL_GMU)])
    places = sorted({_nearest(omega.frequency, band.typical) for band in _BANDS.values()})
    near, dims = near.isel(frequency=places).sortby("frequency"), omega.h2_omega.dims[:-2]
    rows = []
    for point, one in each_background(near):
        ratio, error = (
            one.get(name, 0 * one.h2_omega) / one.h2_omega_usual for name in ("h2_omega", "h2_omega_error")
        )
        cells = map(with_error, ratio.values.ravel(), error.values.ravel())
        count = [f"{one.n_loops.item():,}"] if "n_loops" in one else []
        rows.append([*(value_text(point[str(name)]) for name in dims), *count, *cells])
    labels = [*map(str, dims), *["loops"] * ("n_loops" in omega)]
    usual = ", ".join(f"{each:.3g}" for each in near.h2_omega_usual.values.ravel())
    lines = [
        f"The background over that of the usual model, at Gμ = {near.gmu.item():.3g}",
        *aligned([*labels, *(f"{each:.3g} Hz" for each in near.frequency.values)], rows[:_MOST_ROWS]),
        *[f"  The CSV file has {len(rows) - _MOST_ROWS:,} more ensembles."] * (len(rows) > _MOST_ROWS),
        f"  There the usual model has h²Ω = {usual}.",
        "",
        "Assumptions",
    ]
    for name in filter(omega.attrs.__contains__, _ASSUMPTIONS):
        lines.append(
            textwrap.fill(f"{name}: {omega.attrs[name]}", 100, initial_indent="  ", subsequent_indent="    ")
        )
    return "\n".join(lines)


def _nearest(values: xr.DataArray, wanted: float) -> int:
    return int(abs(np.log(values.values / wanted)).argmin())
