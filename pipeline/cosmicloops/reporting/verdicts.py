"""The paper's Figures 3–6, and what shows whether its laws hold."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator

from cosmicloops.families.odd_harmonic import OddHarmonic
from cosmicloops.reporting.style import (
    COLOURS,
    cutoff_label,
    label_harmonics,
    legend_below,
    logarithmic,
    new_figure,
    points,
)
from cosmicloops.statistics.estimates import binomial_bounds
from cosmicloops.statistics.laws import ALL_LAWS
from cosmicloops.study.joint import by_sampling
from cosmicloops.study.recorded_config import config_of

# Siemens and Kibble (1994), §4, drawn for comparison only.
_PAPER_FITS = {"exponential": [-0.4, -0.2], "power_exponential": [-0.2, -0.4, -0.14]}
_PAPER_HARMONICS = (3, 41)
_PAPER_CUTOFFS = (0.083, 0.169)
_LINES = dict(zip(ALL_LAWS, ("--", "-", "-.", "--", ":"), strict=True))
_LAW_COLOURS = dict(zip(ALL_LAWS, (*COLOURS[1:5], "black"), strict=False))


def figures(dataset: xr.Dataset) -> Iterator[tuple[str, Figure]]:
    is_direct = not config_of(dataset).sampler.is_weighted
    for cutoff in dataset.cutoff.values if is_direct else ():
        yield f"intersection_{float(cutoff)}", _intersection(dataset.sel(cutoff=cutoff))
    yield "stability", _stability(dataset)
    if dataset.fit_value.notnull().any():
        yield "fits", _fits(dataset)
    if is_direct and dataset.sizes["cutoff"] > 1 and dataset.sizes["harmonic"] > 1:
        yield "cutoff_dependence", _cutoff_dependence(dataset)


def _intersection(data: xr.Dataset) -> Figure:
    figure = new_figure(data)
    axes = figure.subplots()
    cutoff = cutoff_label(data.cutoff.item())
    has_scatter = data.batch_std.notnull()
    if (part := data.isel(harmonic=has_scatter)).harmonic.size:
        label = f"{cutoff}; bars: standard deviation over batches"
        axes.errorbar(part.harmonic, part.p_intersect, part.batch_std, capsize=2, label=label, **points(0))
    if (part := data.isel(harmonic=~has_scatter & (data.n_loops > 0))).harmonic.size:
        bars = np.abs([part.p_intersect - part.p_intersect_low, part.p_intersect_high - part.p_intersect])
        label = f"{cutoff}, from one batch; bars: 95% intervals"
        axes.errorbar(part.harmonic, part.p_intersect, bars, capsize=2, label=label, **points(1))
    for name, harmonics, p_stable in _paper_curves(data):
        axes.plot(
            harmonics,
            1 - p_stable,
            _LINES[name],
            color="0.65",
            label=f"Siemens & Kibble: {ALL_LAWS[name].label}",
        )
    axes.set(ylabel="self-intersection probability", ylim=(0, 1.03))
    label_harmonics(axes, data)
    legend_below(axes)
    return figure


def _stability(dataset: xr.Dataset) -> Figure:
    figure = new_figure(dataset, 6.4, 4.6)
    axes = figure.subplots()
    count = dataset.sizes["cutoff"]
    spacing = min(0.6, 0.008 * np.ptp(dataset.harmonic.values) + 0.02) * min(1, 3 / count)
    for index, cutoff in enumerate(dataset.cutoff.values):
        _plot_stable(axes, dataset.sel(cutoff=cutoff), index, (index - count // 2) * spacing)
    middle = dataset.isel(cutoff=count // 2)
    limits = axes.get_ylim()
    best = middle.law.values[np.argsort(middle.fit_aic.values)[:3]]  # more would hide each other
    for name, harmonics, p_stable in (curve for curve in _fitted_curves(middle) if curve[0] in best):
        status = middle.fit_status.sel(law=name).item()
        label = f"{ALL_LAWS[name].label} fit at {middle.cutoff.item():g}: {status}"
        axes.plot(harmonics, p_stable, _LINES[name], color="black", linewidth=1, label=label)
    for name, harmonics, p_stable in _paper_curves(middle):
        axes.plot(
            harmonics, p_stable, _LINES[name], color="0.65", label=f"Siemens & Kibble: {ALL_LAWS[name].label}"
        )
    axes.set_ylim(limits[0] / 2, min(1.3, 4 * limits[1]))
    label_harmonics(axes, dataset)
    handles, labels = axes.get_legend_handles_labels()
    by_label = dict(sorted(zip(labels, handles, strict=True), key=lambda pair: isinstance(pair[1], Line2D)))
    legend_below(axes, handles=list(by_label.values()), ncols=2)
    return figure


def _plot_stable(axes: Axes, data: xr.Dataset, index: int, shift: float = 0.0) -> None:
    """Points with 95% intervals, and upper limits where no loop was stable."""
    for sampling, part in by_sampling(data):
        harmonics = part.harmonic.values + shift
        p = part.p_stable.values
        high = part.p_stable_high.values
        bars = np.abs([p - part.p_stable_low.values, high - p])
        seen = p > 0
        none = (p == 0) & (high > 0)
        label = cutoff_label(data.cutoff.item())
        style = points(index)
        if "sampling" in data.dims:
            label += f", {sampling.name}"
        if sampling.is_weighted:
            style["markerfacecolor"] = "white"
            reliable = part.p_stable_reliable.values
            if (doubtful := seen & ~reliable).any():
                axes.plot(harmonics[doubtful], p[doubtful], "x", color=style["color"], label="unreliable")
            seen = reliable
        axes.errorbar(harmonics[seen], p[seen], bars[:, seen], label=label, **style)
        if none.any():
            style["marker"] = "_"
            axes.errorbar(harmonics[none], high[none], 0.4 * high[none], uplims=True, capsize=2, **style)
    axes.set_ylabel("stability probability (95% intervals)")
    logarithmic(axes, "y")


def _fits(dataset: xr.Dataset) -> Figure:
    """For each cutoff, the laws over the data and their residuals."""
    count = dataset.sizes["cutoff"]
    columns = min(3, count)
    rows = math.ceil(count / columns)
    figure = new_figure(dataset, max(6.0, 3.9 * columns), 6.4 * rows - 1)
    grid = figure.add_gridspec(rows, columns, hspace=0.4, wspace=0.2)
    for index, cutoff in enumerate(dataset.cutoff.values):
        data = dataset.sel(cutoff=cutoff)
        column = index % columns
        pair = grid[index].subgridspec(2, 1, height_ratios=[3, 2], hspace=0.06)
        above, below = np.ravel(np.asarray(pair.subplots(sharex=True)))
        _plot_stable(above, data, 0)
        above.set_ylim(above.get_ylim())
        for name, harmonics, p_stable in _fitted_curves(data):
            fit = data.sel(law=name)
            label = f"{ALL_LAWS[name].label}: χ² = {fit.fit_chi2.item():,.0f}/{fit.fit_dof.item():.0f}"
            above.plot(harmonics, p_stable, _LINES[name], color=_LAW_COLOURS[name], label=label)
            _plot_residuals(below, data.sel(harmonic=slice(harmonics[0], harmonics[-1])), name)
        above.set_title(cutoff_label(cutoff), pad=3)
        above.yaxis.label.set_visible(column == 0)
        below.axhspan(-2, 2, color="0.92", zorder=0)
        below.set_ylabel("residual / error" if column == 0 else "")
        if np.abs(below.get_ylim()).max() > 20:
            below.set_yscale("symlog", linthresh=2, linscale=0.6)
            below.yaxis.set_major_locator(FixedLocator([-1000, -100, -10, -2, 2, 10, 100, 1000]))
            reach = max(110, *np.abs(below.get_ylim()))
            below.set_ylim(-reach, reach)
            below.yaxis.set_major_formatter("{x:g}")
        label_harmonics(below, dataset)
        legend_below(below, handles=[line for line in above.lines if "χ²" in str(line.get_label())])
    return figure


def _plot_residuals(axes: Axes, data: xr.Dataset, name: str) -> None:
    for sampling, part in by_sampling(data):
        p = np.exp(ALL_LAWS[name].log_p(part.harmonic.values, _parameters(data, name)))
        stable, trials = sampling.counts_to_fit(part)
        residuals = (stable - trials * p) / np.sqrt(np.where(trials > 0, trials, np.nan) * p * (1 - p))
        axes.plot(part.harmonic, residuals, _LINES[name], color=_LAW_COLOURS[name], marker=".", linewidth=0.8)


def _cutoff_dependence(dataset: xr.Dataset) -> Figure:
    """A loop that is stable at one cutoff is stable at every larger one, so each ratio is binomial."""
    figure = new_figure(dataset)
    axes = figure.subplots()
    fewest = dataset.n_stable.values[:, 0]
    for index in range(1, dataset.sizes["cutoff"]):
        more = dataset.n_stable.values[:, index]
        seen = (fewest > 0) & (more >= fewest)
        low, high = binomial_bounds(fewest[seen], more[seen])
        ratio = more[seen] / fewest[seen]
        errors = np.abs([ratio - 1 / high, 1 / low - ratio])
        axes.errorbar(
            dataset.harmonic.values[seen],
            ratio,
            errors,
            label=cutoff_label(dataset.cutoff[index].item()),
            **points(index),
        )
    axes.axhline(1, color="0.65", linewidth=0.8, zorder=0)
    axes.set_ylabel(f"stable loops, relative to {cutoff_label(dataset.cutoff[0].item())}")
    logarithmic(axes, "y")
    label_harmonics(axes, dataset)
    legend_below(axes, ncols=4)
    return figure


def _parameters(data: xr.Dataset, name: str) -> np.ndarray:
    return data.fit_value.sel(parameter=list(ALL_LAWS[name].parameters)).values


def _span(data: xr.Dataset, ends: tuple[int, ...] | None) -> np.ndarray:
    low, high = ends or (0, math.inf)
    low = max(low, data.harmonic.values[0])
    high = min(high, data.harmonic.values[-1])
    return np.linspace(low, high, 200 if high > low else 0)


def _fitted_curves(data: xr.Dataset) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    harmonics = _span(data, config_of(data).fit_range)
    for name, law in config_of(data).sampler.laws.items():
        if np.isfinite(values := _parameters(data, name)).all():
            yield name, harmonics, np.exp(law.log_p(harmonics, values))


def _paper_curves(data: xr.Dataset) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The published curves, where the loops and the cutoff are the paper's."""
    config = config_of(data)
    harmonics = _span(data, _PAPER_HARMONICS)
    same_loops = config.loop_family == OddHarmonic()
    if same_loops and len(harmonics) and _PAPER_CUTOFFS[0] <= data.cutoff.item() <= _PAPER_CUTOFFS[1]:
        for name, values in _PAPER_FITS.items():
            yield name, harmonics, np.exp(ALL_LAWS[name].log_p(harmonics, np.array(values)))
