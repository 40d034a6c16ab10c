"""The picture of a background."""

import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cosmicloops.config.parameters import describe_point
from cosmicloops.reporting.background.bands import BANDS
from cosmicloops.observables.ensembles import (
    ASSUMPTIONS,
    checked_background,
    loops_in,
    only_background,
)
from cosmicloops.reporting.style import COLOURS, given_or_new_figure, logarithmic, spread_evenly
from cosmicloops.support.errors import InputError

_MOST_CURVES = 6
BACKGROUND_SIZE = (8.0, 7.4)


def plot_background(omega: xr.Dataset, figure: Figure | None = None) -> Figure:
    """Draw h²Ω(f) for several tensions, beside the usual model, with the bands of the detectors.

    The lower panel has the ratio to the usual model, in which Γ = 50 and Pₙ falls as the power −4/3 of n,
    with the same density and cosmology. The shading about a curve is its standard error. The assumptions are
    written underneath.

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
    if not (omega.h2_omega > 0).any():
        raise InputError("This background is zero or NaN everywhere, so it cannot be drawn. Select another.")
    figure = given_or_new_figure(figure, BACKGROUND_SIZE)
    top, bottom = figure.subplots(2, 1, sharex=True, height_ratios=[2.4, 1])
    shown = omega.sortby(["gmu", "frequency"])
    shown = shown.isel(gmu=spread_evenly(omega.sizes["gmu"], _MOST_CURVES)[::-1])
    for index in range(shown.sizes["gmu"]):
        _plot_tension(top, bottom, shown.isel(gmu=index), COLOURS[index])
    top.plot([], [], "--", color="0.4", linewidth=0.9, label="usual model")
    bottom.axhline(1, color="0.4", linestyle="--", linewidth=0.9)
    peaks = shown.h2_omega.where(shown.h2_omega > 0).max("frequency")
    top.set(ylabel="h²Ω", yscale="log")
    top.set_ylim(
        max(top.get_ylim()[0], peaks.min().item() / 1e3),
        8 * np.maximum(peaks, shown.h2_omega_usual).max().item(),
    )
    bottom.set(xlabel="frequency in Hz", ylabel="ratio to the usual model")
    logarithmic(top, "y")
    _mark_bands(top, bottom, shown.frequency.values)
    top.legend(frameon=False, fontsize=8.5, loc="center left", bbox_to_anchor=(1, 0.5))
    loops = loops_in(omega)
    count = {} if loops is None else {"n_loops": loops}
    top.set_title(textwrap.fill(describe_point({**point, **count}), 80), fontsize=10, parse_math=False)
    notes = [omega.attrs.get(name, "") for name in (*ASSUMPTIONS, "caveats")]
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
    """Shade and name the part of each band that lies within these frequencies."""
    low, high = frequency[0] / 1.5, frequency[-1] * 1.5
    top.set_xlim(low, high)
    logarithmic(top, "x")
    for name, band in BANDS.items():
        if (start := max(low, band.low)) < (end := min(high, band.high)):
            for axes in (top, bottom):
                axes.axvspan(start, end, color="0.92", zorder=0)
            place: dict[str, Any] = {"transform": top.get_xaxis_transform(), "ha": "center", "va": "top"}
            top.text(np.sqrt(start * end), 0.985, name.replace(" ", "\n"), fontsize=8.5, **place)
