"""The picture of the rates of bursts."""

import textwrap

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cosmicloops.config.parameters import describe_point
from cosmicloops.cosmology.assumptions import with_own_assumptions
from cosmicloops.observables.detectors import YEAR
from cosmicloops.observables.ensembles import labels_of, notes_of
from cosmicloops.reporting.content import spread_evenly
from cosmicloops.reporting.style import (
    COLOURS,
    draw_curve,
    given_or_new_figure,
    logarithmic,
    tension_label,
    write_at_foot,
)
from cosmicloops.support.display import as_options
from cosmicloops.support.errors import InputError

_GRID = ("gmu", "frequency", "amplitude")
_MOST_TENSIONS = 6
_MOST_FREQUENCIES = 3
_RAREST = 1e-4  # The axis goes down to this many bursts a year, or lower if all the rates are tiny.
_MARGIN = 3.0  # the factor that is left clear above and below the curves


def plot_burst_rate(rate: xr.Dataset, figure: Figure | None = None) -> Figure:
    """Draw the bursts in a year above each amplitude, beside those of the cone model.

    Each frequency has a column, in which the lower panel has the ratio to ``ConeModel()`` with the same
    density and cosmology. The shading about a curve is its standard error. Above the dotted line, bursts
    overlap and are part of the background. The assumptions are written underneath.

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
    rate = _one_ensemble(rate).sortby(list(_GRID))
    tensions = spread_evenly(rate.sizes["gmu"], _MOST_TENSIONS)[::-1]
    frequencies = spread_evenly(rate.sizes["frequency"], _MOST_FREQUENCIES)
    figure = given_or_new_figure(figure, (4.0 + 3.0 * len(frequencies), 6.4))
    panels = figure.subplots(
        2, len(frequencies), sharex=True, sharey="row", squeeze=False, height_ratios=[2.4, 1]
    )
    for (top, bottom), place in zip(panels.T, frequencies, strict=True):
        _draw_frequency(top, bottom, rate.isel(gmu=tensions, frequency=place))
    top, bottom = panels[:, 0]
    top.set(ylabel="bursts in a year above the amplitude", yscale="log")
    top.set_ylim(_range_of(rate.isel(gmu=tensions, frequency=frequencies)))
    bottom.set(ylabel="ratio to the\ncone model", ylim=(0, None))
    logarithmic(top, "x")
    logarithmic(top, "y")
    panels[0, -1].legend(frameon=False, fontsize=8.5, loc="center left", bbox_to_anchor=(1, 0.5))
    figure.suptitle(textwrap.fill(describe_point(labels_of(rate)), 80), fontsize=10, parse_math=False)
    write_at_foot(figure, textwrap.fill(" ".join(notes_of(rate)), 70 + 55 * len(frequencies)))
    return figure


def _one_ensemble(rate: object) -> xr.Dataset:
    """Return a user's dataset with just the three dimensions of the grid."""
    if not (isinstance(rate, xr.Dataset) and {"per_year", "per_year_cone", *_GRID} <= {*rate.variables}):
        raise InputError("Give the dataset that burst_rate returns, or a selection from it.")
    others = [str(dim) for dim in rate.per_year.dims if dim not in _GRID]
    several = [dim for dim in others if rate.sizes[dim] > 1]
    if several:
        mend = as_options(**dict.fromkeys(several, 0))
        raise InputError(f"These are the rates of several ensembles. Pick one, as with .isel({mend}).")
    if not (rate.per_year > 0).any():
        raise InputError(
            "This rate cannot be drawn, as it is zero or NaN everywhere. Choose loops that have cusps, or "
            "lower amplitudes."
        )
    rate = with_own_assumptions(rate.squeeze(others))
    return rate.expand_dims([name for name in _GRID if name not in rate.dims])


def _range_of(rate: xr.Dataset) -> tuple[float, float]:
    """Return the limits of the axis of rates."""
    values = np.append(rate.per_year, rate.per_year_cone)
    values = values[values > 0]
    low, high = (values.min(), values.max()) if values.size else (1.0, 1.0)
    floor = min(_RAREST, high / 1e6)
    return max(low / _MARGIN, floor), high * _MARGIN


def _draw_frequency(top: Axes, bottom: Axes, rate: xr.Dataset) -> None:
    for index, colour in zip(range(rate.sizes["gmu"]), COLOURS, strict=False):
        curve = rate.isel(gmu=index)
        cone = curve.per_year_cone.where(curve.per_year_cone > 0)
        error = curve.get("per_year_error")
        draw_curve(top, curve.per_year, error, color=colour, label=tension_label(curve.gmu.item()))
        draw_curve(top, cone, None, color=colour, linestyle="--", linewidth=0.9, markerfacecolor="white")
        draw_curve(bottom, curve.per_year / cone, None if error is None else error / cone, color=colour)
    top.plot([], [], "--", color="0.4", linewidth=0.9, label="cone model")
    top.axhline(YEAR * rate.frequency.item(), color="0.4", linestyle=":", label="above this, bursts overlap")
    top.set_title(f"{rate.frequency.item():.3g} Hz", fontsize=10)
    bottom.axhline(1, color="0.4", linestyle="--", linewidth=0.9)
    bottom.set_xlabel("amplitude A, in s^(−1/3)")
