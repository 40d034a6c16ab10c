"""`plot_burst_rate`, which draws the rate of gravitational-wave bursts from cusps.

The rate is compared with that of the *cone model* (cosmology/cone.py), in which all loops are alike and each
cusp radiates evenly into a cone.
"""

import textwrap

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cosmicloops.config.parameters import describe_point
from cosmicloops.cosmology.assumptions import with_own_assumptions
from cosmicloops.observables.detectors import YEAR
from cosmicloops.observables.ensembles import labels_of, notes_of
from cosmicloops.reporting.content import spaced_indices
from cosmicloops.reporting.style import (
    COLOURS,
    draw_curve,
    given_or_new_figure,
    set_log_scale,
    tension_label,
    write_footnote,
)
from cosmicloops.support.display import as_options
from cosmicloops.support.errors import InputError

_GRID_DIMS = ("gmu", "frequency", "amplitude")
_MAX_TENSIONS = 6
_MAX_FREQUENCIES = 3
# The rate axis goes no lower than the lesser of this many bursts a year and a millionth of the highest rate.
_RATE_FLOOR = 1e-4
_MARGIN = 3.0  # The rate axis extends by this factor above and below the curves.


def plot_burst_rate(rate: xr.Dataset, figure: Figure | None = None) -> Figure:
    """Draw the number of bursts a year above each amplitude, and compare it with the cone model.

    Each frequency has a column of two panels. The upper panel shows the rate, and the lower panel shows its
    ratio to the rate of ``ConeModel()`` with the same density and cosmology. The shading about a curve is its
    standard error. Above the dotted line, bursts overlap and are part of the background. The assumptions are
    written underneath.

    Parameters
    ----------
    rate : xarray.Dataset
        The result of `burst_rate`. For a sweep, select one harmonic and cutoff. Up to six tensions and three
        frequencies are drawn, from the least to the greatest.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw on. By default a new one is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn on.

    Examples
    --------
    >>> rate = cl.burst_rate(cl.turok_loop(0.3, 2.0), gmu=[1e-12, 1e-10])
    >>> cl.plot_burst_rate(rate).savefig("bursts.png")
    """
    rate = _one_ensemble(rate).sortby(list(_GRID_DIMS))
    gmu_indices = spaced_indices(rate.sizes["gmu"], _MAX_TENSIONS)[::-1]  # the highest tension first
    frequency_indices = spaced_indices(rate.sizes["frequency"], _MAX_FREQUENCIES)
    columns = len(frequency_indices)
    figure = given_or_new_figure(figure, size=(4.0 + 3.0 * columns, 6.4))
    panels = figure.subplots(2, columns, sharex=True, sharey="row", squeeze=False, height_ratios=[2.4, 1])
    for (top, bottom), index in zip(panels.T, frequency_indices, strict=True):
        _draw_frequency(top, bottom, rate.isel(gmu=gmu_indices, frequency=index))
    # The panels share their axes, so the scales and limits of the first column apply to all the columns.
    top, bottom = panels[:, 0]
    top.set(ylabel="bursts in a year above the amplitude", yscale="log")
    top.set_ylim(_rate_limits(rate.isel(gmu=gmu_indices, frequency=frequency_indices)))
    bottom.set(ylabel="ratio to the\ncone model", ylim=(0, None))
    set_log_scale(top, "x")
    set_log_scale(top, "y")
    panels[0, -1].legend(frameon=False, fontsize=8.5, loc="center left", bbox_to_anchor=(1, 0.5))
    title = describe_point(labels_of(rate))
    figure.suptitle(textwrap.fill(title, width=80), fontsize=10, parse_math=False)
    footnote = " ".join(notes_of(rate))
    write_footnote(figure, textwrap.fill(footnote, width=70 + 55 * columns))
    return figure


def _one_ensemble(rate: object) -> xr.Dataset:
    """Check that a user's dataset holds one ensemble, and return it with exactly the `_GRID_DIMS` dimensions.

    An ensemble is the loops of a sweep that share a harmonic, a cutoff and the values of any parameters.
    """
    required = {"per_year", "per_year_cone", *_GRID_DIMS}
    if not (isinstance(rate, xr.Dataset) and required <= set(rate.variables)):
        raise InputError("Give the dataset that burst_rate returns, or a selection from it.")
    ensemble_dims = [str(dim) for dim in rate.per_year.dims if dim not in _GRID_DIMS]
    varying_dims = [dim for dim in ensemble_dims if rate.sizes[dim] > 1]
    if varying_dims:
        example = as_options(**dict.fromkeys(varying_dims, 0))
        raise InputError(f"These are the rates of several ensembles. Pick one, as with .isel({example}).")
    if not (rate.per_year > 0).any():
        raise InputError(
            "This rate cannot be drawn, as it is zero or NaN everywhere. Choose loops that have cusps, or "
            "lower amplitudes."
        )
    rate = with_own_assumptions(rate.squeeze(ensemble_dims))
    return rate.expand_dims([name for name in _GRID_DIMS if name not in rate.dims])


def _rate_limits(rate: xr.Dataset) -> tuple[float, float]:
    """Return the lower and upper limits of the rate axis."""
    values = np.append(rate.per_year, rate.per_year_cone)
    values = values[values > 0]
    low, high = (values.min(), values.max()) if values.size else (1.0, 1.0)
    floor = min(_RATE_FLOOR, high / 1e6)
    return max(low / _MARGIN, floor), high * _MARGIN


def _draw_frequency(top: Axes, bottom: Axes, rate: xr.Dataset) -> None:
    """Draw the rates at one frequency on `top`, and their ratios to the cone model on `bottom`."""
    for index, colour in zip(range(rate.sizes["gmu"]), COLOURS, strict=False):
        curve = rate.isel(gmu=index)
        cone = curve.per_year_cone.where(curve.per_year_cone > 0)
        error = curve.get("per_year_error")
        draw_curve(top, curve.per_year, error, color=colour, label=tension_label(curve.gmu.item()))
        draw_curve(
            top, cone, error=None, color=colour, linestyle="--", linewidth=0.9, markerfacecolor="white"
        )
        ratio_error = None if error is None else error / cone
        draw_curve(bottom, curve.per_year / cone, ratio_error, color=colour)
    # Plotting no points adds only an entry to the legend.
    top.plot([], [], "--", color="0.4", linewidth=0.9, label="cone model")
    # Bursts overlap if more than one arrives in each period of the wave. `YEAR` is in seconds.
    periods_per_year = YEAR * rate.frequency.item()
    top.axhline(periods_per_year, color="0.4", linestyle=":", label="above this, bursts overlap")
    top.set_title(f"{rate.frequency.item():.3g} Hz", fontsize=10)
    bottom.axhline(1, color="0.4", linestyle="--", linewidth=0.9)
    bottom.set_xlabel("amplitude A, in s^(−1/3)")
