"""The figures of a sweep's verdicts: Figures 3–6 of Siemens and Kibble (1994), and the quality of fits.

p_stab is the probability that a loop is stable, and a *law* is a formula for p_stab as a function of the
highest harmonic N (see statistics/laws.py). "The paper" is Siemens and Kibble (1994).
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator

from cosmicloops.reporting import paper
from cosmicloops.reporting.content import Picture
from cosmicloops.reporting.style import (
    COLOURS,
    cutoff_label,
    label_harmonics,
    legend_below,
    new_figure,
    plot_with_errors,
    series_style,
    set_log_scale,
)
from cosmicloops.reporting.summary import middle_cutoff
from cosmicloops.statistics.estimates import binomial_bounds
from cosmicloops.statistics.laws import ALL_LAWS
from cosmicloops.study.joint import by_sampling
from cosmicloops.study.recorded_config import config_of

# The line style and the colour of each law, by the law's name.
_LINE_STYLES = dict(zip(ALL_LAWS, ("--", "-", "-.", "--", ":"), strict=True))
_LAW_COLOURS = dict(zip(ALL_LAWS, (*COLOURS[1:5], "black"), strict=False))
_MAX_LAWS_DRAWN = 3  # More curves than this would hide each other.
_PUBLISHED_CURVES_CAPTION = " The grey lines are the two fits of Siemens and Kibble (1994)."


class _Curve(NamedTuple):
    law: str
    harmonics: np.ndarray
    p_stable: np.ndarray


def pictures(dataset: xr.Dataset) -> Iterator[Picture]:
    """Yield the figures of the verdicts. A sweep of one harmonic is plotted only against the cutoff."""
    has_several_cutoffs = dataset.sizes["cutoff"] > 1
    if dataset.sizes["harmonic"] == 1:
        if has_several_cutoffs:
            yield _stability_against_cutoff(dataset)
        return
    yield _stability_picture(dataset)
    if dataset.fit_value.notnull().any():
        yield _fits_picture(dataset)
    if config_of(dataset).sampler.is_weighted:
        return
    for cutoff in dataset.cutoff.values:
        yield _intersection_picture(dataset.sel(cutoff=cutoff))
    if has_several_cutoffs:
        yield _cutoff_dependence(dataset)


def _intersection_picture(data: xr.Dataset) -> Picture:
    """Draw the probability of self-intersection against N, from the data at one cutoff."""
    cutoff = data.cutoff.item()
    figure = new_figure(data)
    axes = figure.subplots()
    caption = f"The probability that a loop crosses itself, against N, at cutoff {cutoff:g}."
    # The scatter between batches is defined only at the harmonics that have more than one batch.
    has_scatter = data.batch_std.notnull()
    multi_batch = data.isel(harmonic=has_scatter)
    if multi_batch.harmonic.size:
        xy = (multi_batch.harmonic, multi_batch.p_intersect)
        label = f"{cutoff_label(cutoff)}; bars: standard error of the mean"
        style: dict[str, Any] = series_style(0) | {"markersize": 2.5, "elinewidth": 2}
        # Apart from any undecided loops, p_stable and p_intersect sum to 1, so one error serves for both.
        axes.errorbar(*xy, multi_batch.p_stable_error, label=label, zorder=3, **style)
        label = "standard deviation over batches"
        axes.errorbar(*xy, multi_batch.batch_std, fmt="none", color="0.4", lw=0.6, capsize=2, label=label)
        caption += (
            " The thick bars are the standard error of the mean. The thin bars are the scatter of single "
            "batches, which Siemens and Kibble (1994) drew, and which does not shrink as batches are added."
        )
    single_batch = data.isel(harmonic=~has_scatter & (data.n_loops > 0))
    if single_batch.harmonic.size:
        p = single_batch.p_intersect
        bars = np.abs([p - single_batch.p_intersect_low, single_batch.p_intersect_high - p])
        label = f"{cutoff_label(cutoff)}, from one batch; bars: 95% intervals"
        axes.errorbar(single_batch.harmonic, p, bars, capsize=2, label=label, **series_style(1))
        caption += " A point that rests on one batch has its 95% interval."
    curves = _published_curves(data)
    for name, harmonics, p_stable in curves:
        _plot_published_curve(axes, name, harmonics, 1 - p_stable)
    if curves:
        caption += _PUBLISHED_CURVES_CAPTION
    axes.set(ylabel="self-intersection probability", ylim=(0, 1.03))
    label_harmonics(axes, data)
    legend_below(axes)
    return Picture(f"intersection_{float(cutoff)}", figure, caption)


def _shift_of_cutoff(dataset: xr.Dataset, index: int) -> float:
    """Return the offset along the N axis that stops one cutoff's markers from hiding those of the others."""
    count = dataset.sizes["cutoff"]
    # The spacing grows with the range of N, up to a limit, and shrinks if there are more than three cutoffs.
    range_of_n = np.ptp(dataset.harmonic.values)
    spacing = min(0.6, 0.008 * range_of_n + 0.02) * min(1, 3 / count)
    middle_index = count // 2
    return float((index - middle_index) * spacing)


def _stability_picture(dataset: xr.Dataset) -> Picture:
    """Draw p_stab against N at every cutoff, with the best fits at the middle cutoff and the paper's fits."""
    figure = new_figure(dataset, width=6.4, height=4.6)
    axes = figure.subplots()
    caption = "The probability p_stab that a loop is stable, against N, with 95% intervals."
    cutoff_count = dataset.sizes["cutoff"]
    for index, cutoff in enumerate(dataset.cutoff.values):
        _plot_stable(axes, dataset.sel(cutoff=cutoff), index, _shift_of_cutoff(dataset, index))
    if cutoff_count > 1:
        caption += " Each colour is a cutoff δσ, and is moved sideways a little to be seen."
    if (dataset.p_stable == 0).any():
        caption += " An arrow is an upper limit, where no loop was stable."
    lowest, highest = axes.get_ylim()  # the limits that suit the data, before the curves are added
    middle = middle_cutoff(dataset)
    # The better a law fits, the lower is its Akaike information criterion (AIC).
    best_laws = middle.law.values[np.argsort(middle.fit_aic.values)[:_MAX_LAWS_DRAWN]]
    fitted = [curve for curve in _fitted_curves(middle) if curve.law in best_laws]
    for name, harmonics, p_stable in fitted:
        status = middle.fit_status.sel(law=name).item()
        label = f"{ALL_LAWS[name].label} fit at {middle.cutoff.item():g}: {status}"
        axes.plot(harmonics, p_stable, _LINE_STYLES[name], color="black", linewidth=1, label=label)
    if fitted:
        caption += " The black lines are our fits."
    curves = _published_curves(middle)
    for curve in curves:
        _plot_published_curve(axes, *curve)
    if curves:
        caption += _PUBLISHED_CURVES_CAPTION
    axes.set_ylim(lowest / 2, min(1.3, 4 * highest))
    label_harmonics(axes, dataset)
    handles, labels = axes.get_legend_handles_labels()
    # List each label once, with the data's error bars before the plain lines (`Line2D`) of the fits.
    unique_handles = dict(zip(labels, handles, strict=True)).values()
    data_before_fits = sorted(unique_handles, key=lambda handle: isinstance(handle, Line2D))
    legend_below(axes, handles=data_before_fits, ncols=2)
    return Picture("stability", figure, caption)


def _stability_against_cutoff(dataset: xr.Dataset) -> Picture:
    """Draw p_stab against the cutoff, for a sweep that has only one harmonic."""
    harmonic = dataset.harmonic.item()
    figure = new_figure(dataset)
    axes = figure.subplots()
    for index, (sampling, part) in enumerate(by_sampling(dataset)):
        data = part.isel(harmonic=0)
        bars = np.abs([data.p_stable - data.p_stable_low, data.p_stable_high - data.p_stable])
        label = f"N = {harmonic}, {sampling.name} sampling"
        plot_with_errors(
            axes, data.cutoff, data.p_stable, bars, label=label, capsize=2, **series_style(index)
        )
    axes.set(xlabel="cutoff δσ (rad)", ylabel="stability probability (95% intervals)")
    set_log_scale(axes, "x")
    legend_below(axes, ncols=2)
    caption = (
        f"The probability p_stab that a loop with N = {harmonic} is stable, against the cutoff, with 95% "
        "intervals. Every cutoff has the same loops, so the points are not independent."
    )
    return Picture("stability", figure, caption)


def _plot_stable(axes: Axes, data: xr.Dataset, index: int, shift: float = 0.0) -> None:
    """Draw p_stab at one cutoff with its 95% intervals, and with upper limits where no loop was stable.

    `index` selects the colour and the marker, and `shift` is added to N.
    """
    for sampling, part in by_sampling(data):
        harmonics = part.harmonic.values + shift
        p = part.p_stable.values
        high = part.p_stable_high.values
        bars = np.abs([p - part.p_stable_low.values, high - p])
        has_estimate = p > 0
        is_upper_limit = (p == 0) & (high > 0)
        label = cutoff_label(data.cutoff.item())
        style = series_style(index)
        if "sampling" in data.dims:
            label += f", {sampling.name}"
        if sampling.is_weighted:
            # Guided estimates are drawn hollow. An unreliable one is drawn as a cross, with no interval.
            style["markerfacecolor"] = "white"
            is_reliable = part.p_stable_reliable.values
            is_unreliable = has_estimate & ~is_reliable
            if is_unreliable.any():
                axes.plot(
                    harmonics[is_unreliable], p[is_unreliable], "x", color=style["color"], label="unreliable"
                )
            has_estimate = is_reliable
        axes.errorbar(harmonics[has_estimate], p[has_estimate], bars[:, has_estimate], label=label, **style)
        if is_upper_limit.any():
            style["marker"] = "_"
            limits = high[is_upper_limit]
            arrow_lengths = 0.4 * limits
            axes.errorbar(harmonics[is_upper_limit], limits, arrow_lengths, uplims=True, capsize=2, **style)
    axes.set_ylabel("stability probability (95% intervals)")
    set_log_scale(axes, "y")


def _fits_picture(dataset: xr.Dataset) -> Picture:
    """Draw the fitted laws over the data at each cutoff, with their residuals underneath."""
    cutoff_count = dataset.sizes["cutoff"]
    columns = min(3, cutoff_count)
    rows = math.ceil(cutoff_count / columns)
    figure = new_figure(dataset, width=max(6.0, 3.9 * columns), height=6.4 * rows - 1)
    grid = figure.add_gridspec(rows, columns, hspace=0.4, wspace=0.2)
    for index, cutoff in enumerate(dataset.cutoff.values):
        data = dataset.sel(cutoff=cutoff)
        column = index % columns
        pair = grid[index].subgridspec(nrows=2, ncols=1, height_ratios=[3, 2], hspace=0.06)
        panels = np.asarray(pair.subplots(sharex=True))
        above, below = np.ravel(panels)
        _plot_stable(above, data, index=0)
        # Freeze the limits, so that the fitted curves do not rescale the axis.
        above.set_ylim(above.get_ylim())
        lines = []
        for name, harmonics, p_stable in _fitted_curves(data):
            fit = data.sel(law=name)
            quality = f"χ² = {fit.fit_chi2.item():,.0f}/{fit.fit_dof.item():.0f}"
            if fit.fit_status == "untested":
                quality = "untested"
            label = f"{ALL_LAWS[name].label}: {quality}"
            lines += above.plot(
                harmonics, p_stable, _LINE_STYLES[name], color=_LAW_COLOURS[name], label=label
            )
            in_fit_range = data.sel(harmonic=slice(harmonics[0], harmonics[-1]))
            _plot_residuals(below, in_fit_range, name)
        above.set_title(cutoff_label(cutoff), pad=3)
        above.yaxis.label.set_visible(column == 0)
        below.axhspan(-2, 2, color="0.92", zorder=0)
        below.set_ylabel("residual / error" if column == 0 else "")
        if np.abs(below.get_ylim()).max() > 20:
            # Some residuals are large, so make the scale logarithmic outside the grey band of ±2.
            below.set_yscale("symlog", linthresh=2, linscale=0.6)
            below.yaxis.set_major_locator(FixedLocator([-1000, -100, -10, -2, 2, 10, 100, 1000]))
            y_limit = max(110, *np.abs(below.get_ylim()))
            below.set_ylim(-y_limit, y_limit)
            below.yaxis.set_major_formatter("{x:g}")
        label_harmonics(below, dataset)
        legend_below(below, handles=lines)
    caption = (
        "The laws that were fitted to p_stab at each cutoff, with χ² over its degrees of freedom. The lower "
        "panels show how many standard errors each point lies above each law. For a good law, about 19 "
        "points in 20 lie in the grey band."
    )
    return Picture("fits", figure, caption)


def _plot_residuals(axes: Axes, data: xr.Dataset, name: str) -> None:
    """Draw the residuals of the law called `name`, in units of the binomial standard deviation."""
    for sampling, part in by_sampling(data):
        parameters = _fitted_parameters(data, name)
        p = np.exp(ALL_LAWS[name].log_p(part.harmonic.values, parameters))
        stable, trials = sampling.counts_to_fit(part)
        trials = np.where(trials > 0, trials, np.nan)
        residuals = (stable - trials * p) / np.sqrt(trials * p * (1 - p))
        axes.plot(
            part.harmonic, residuals, _LINE_STYLES[name], color=_LAW_COLOURS[name], marker=".", linewidth=0.8
        )


def _cutoff_dependence(dataset: xr.Dataset) -> Picture:
    """Draw the number of stable loops at each cutoff, relative to the number at the smallest cutoff.

    A loop that is stable at one cutoff is stable at every larger cutoff. The inverse of each ratio is
    therefore a binomial proportion, and its confidence interval gives the error bars.
    """
    figure = new_figure(dataset)
    axes = figure.subplots()
    stable_counts = dataset.n_stable.values  # with the shape (harmonics, cutoffs)
    at_smallest = stable_counts[:, 0]
    for index in range(1, dataset.sizes["cutoff"]):
        at_cutoff = stable_counts[:, index]
        has_ratio = (at_smallest > 0) & (at_cutoff >= at_smallest)
        low, high = binomial_bounds(at_smallest[has_ratio], at_cutoff[has_ratio])
        ratio = at_cutoff[has_ratio] / at_smallest[has_ratio]
        # `low` and `high` bound 1 / ratio, so the ratio lies between 1 / high and 1 / low.
        errors = np.abs([ratio - 1 / high, 1 / low - ratio])
        axes.errorbar(
            dataset.harmonic.values[has_ratio] + _shift_of_cutoff(dataset, index),
            ratio,
            errors,
            label=cutoff_label(dataset.cutoff[index].item()),
            **series_style(index),
        )
    axes.axhline(1, color="0.65", linewidth=0.8, zorder=0)
    axes.set_ylabel(f"stable loops, relative to {cutoff_label(dataset.cutoff[0].item())}")
    set_log_scale(axes, "y")
    label_harmonics(axes, dataset)
    legend_below(axes, ncols=4)
    caption = (
        "The number of stable loops at each cutoff, divided by the number at the smallest cutoff, with 95% "
        "intervals. A ratio of 1 means that the cutoff makes no difference."
    )
    return Picture("cutoff_dependence", figure, caption)


def _fitted_parameters(data: xr.Dataset, name: str) -> np.ndarray:
    """Return the fitted values of the parameters of the law called `name`."""
    return data.fit_value.sel(parameter=list(ALL_LAWS[name].parameters)).values


def _harmonic_grid(data: xr.Dataset, limits: tuple[int, ...] | None) -> np.ndarray:
    """Return closely spaced values of N over the sweep's range, restricted to `limits` if they are given."""
    low, high = limits or (0, math.inf)
    low = max(low, data.harmonic.values[0])
    high = min(high, data.harmonic.values[-1])
    point_count = 200 if high > low else 0
    return np.linspace(low, high, point_count)


def _fitted_curves(data: xr.Dataset) -> Iterator[_Curve]:
    """Yield the curve of each law that could be fitted to the data at one cutoff."""
    harmonics = _harmonic_grid(data, config_of(data).fit_range)
    for name, law in config_of(data).sampler.laws.items():
        values = _fitted_parameters(data, name)
        if np.isfinite(values).all():
            yield _Curve(name, harmonics, np.exp(law.log_p(harmonics, values)))


def _published_curves(data: xr.Dataset) -> list[_Curve]:
    """Return the paper's fitted curves, or an empty list if the family or the cutoff is not the paper's."""
    harmonics = _harmonic_grid(data, paper.HARMONIC_RANGE)
    if not paper.matches_paper(data) or not len(harmonics):
        return []
    return [
        _Curve(name, harmonics, p_stable) for name, p_stable in paper.published_p_stable(harmonics).items()
    ]


def _plot_published_curve(axes: Axes, law: str, harmonics: np.ndarray, values: np.ndarray) -> None:
    axes.plot(
        harmonics, values, _LINE_STYLES[law], color="0.65", label=f"Siemens & Kibble: {ALL_LAWS[law].label}"
    )
