"""The tables and the figures of a scan: p_stab and each mean, against each parameter."""

import math
import textwrap
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cosmicloops.config.parameters import describe_point, value_text
from cosmicloops.reporting.content import Picture, Table, compact, spread_evenly
from cosmicloops.reporting.headings import means_of_sweep
from cosmicloops.reporting.style import (
    COLOURS,
    cutoff_label,
    legend_below,
    logarithmic,
    new_figure,
    plot_with_errors,
    points,
)
from cosmicloops.reporting.summary import cusp_note, middle_cutoff, stability_text
from cosmicloops.study.recorded_config import config_of

_MOST_ROWS = 60
_MOST_PANELS = 3
_MOST_TICKS = 9
_WIDE_RANGE = 100  # Values that span this factor get a logarithmic scale.
# A user's words are cut short beyond these numbers of characters, so that they stay inside a figure.
_LONGEST_TICK = 14
_LONGEST_IN_LEGEND = 52


class _Quantity(NamedTuple):
    name: str
    label: str
    has_cutoff: bool
    is_main: bool


def _quantities(dataset: xr.Dataset) -> list[_Quantity]:
    quantities = [_Quantity("p_stable", "stability probability", has_cutoff=True, is_main=True)]
    for mean in means_of_sweep(config_of(dataset)):
        has_cutoff = "cutoff" in dataset[mean.name].dims
        quantities.append(_Quantity(mean.name, f"mean {mean.label}", has_cutoff, mean.is_main))
    return quantities


def tables(dataset: xr.Dataset) -> list[Table]:
    """Return the verdicts and every mean at the middle cutoff, with a row for each point and harmonic."""
    config = config_of(dataset)
    data = middle_cutoff(dataset)
    tested = config.sampler.loops_tested
    means = means_of_sweep(config)
    names = ["p_stable", *(mean.name for mean in means)]
    columns = [tested, "n_undecided", "p_stable_high", *names, *(f"{name}_error" for name in names)]
    if config.sampler.is_weighted:
        columns.append("p_stable_reliable")
    frame = data[columns].reset_coords(drop=True).to_dataframe([*config.axes, "harmonic"])
    frame = frame[frame[tested] > 0]
    rows = []
    for place, row in frame.head(_MOST_ROWS).to_dict("index").items():
        counts = [f"{row[tested]:,.0f}", f"{row['n_undecided']:,.0f}"]
        values = [compact(row[mean.name], row[f"{mean.name}_error"]) for mean in means]
        rows.append([*map(value_text, place), *counts, stability_text(row), *values])
    notes = []
    if len(frame) > len(rows):
        notes.append(f"and {len(frame) - len(rows):,} more rows")
    if means:
        notes.append(f"The dataset calls these means {', '.join(mean.name for mean in means)}.")
    if "cusps" in config.measure or "daughters" in config.measure:
        notes += cusp_note(dataset)
    title = f"Cutoff {data.cutoff.item():g}, with standard errors"
    headings = [*config.axes, "N", "loops", "undecided", "p_stab", *(mean.label for mean in means)]
    return [Table(title, headings, rows, notes, keys=len(config.axes) + 1)]


def pictures(dataset: xr.Dataset) -> Iterator[Picture]:
    """Yield each quantity against each parameter that varies, and as a map if just two are scanned."""
    data = middle_cutoff(dataset)
    parameters = list(config_of(dataset).axes)
    varying = [name for name in parameters if data.sizes[name] > 1]
    for quantity in _quantities(dataset):
        if data[quantity.name].isnull().all():
            continue
        for name in varying:
            others = [each for each in parameters if each != name]
            yield _against(data, quantity, name, others)
        if len(parameters) == len(varying) == 2:
            yield _map(data, quantity, *parameters)


def _panels(
    data: xr.Dataset, quantity: _Quantity, *, by_harmonic: bool
) -> tuple[Figure, list[tuple[Axes, xr.Dataset]]]:
    """Return a figure, and its panels with their data. A few harmonics have one each, or all share one."""
    parts = [data]
    if by_harmonic:
        parts = [data.isel(harmonic=[place]) for place in spread_evenly(data.sizes["harmonic"], _MOST_PANELS)]
    figure = new_figure(data, 1.6 + 4.8 * len(parts), 4.6, top=0.7)
    figure.subplots_adjust(left=1.05 / figure.get_figwidth())
    (row,) = figure.subplots(1, len(parts), squeeze=False)
    for axes, part in zip(row, parts, strict=True):
        title = []
        if part.harmonic.size == 1:
            title.append(f"N = {part.harmonic.item()}")
        if quantity.has_cutoff:
            title.append(cutoff_label(data.cutoff.item()))
        axes.set_title(", ".join(title))
    return figure, list(zip(row, parts, strict=True))


def _against(data: xr.Dataset, quantity: _Quantity, name: str, others: list[str]) -> Picture:
    """Draw a quantity against one parameter. Each curve holds the `others` fixed, or else the harmonic."""
    figure, panels = _panels(data, quantity, by_harmonic=bool(others))
    values = data[name].values
    is_numeric = values.dtype.kind in "iuf"
    places = values if is_numeric else range(len(values))
    fixed = others or ["harmonic"]
    combinations = list(product(*(data[each].values.tolist() for each in fixed)))
    shown = [combinations[place] for place in spread_evenly(len(combinations), len(COLOURS))]
    bars = "95% intervals" if quantity.name == "p_stable" else "standard errors"
    for axes, part in panels:
        curves = part.isel(harmonic=0) if others else part
        labels = []
        for index, combination in enumerate(shown):
            point = dict(zip(fixed, combination, strict=True))
            curve = curves.sel(point)
            labels.append(describe_point(point) if others else f"N = {point['harmonic']}")
            style = points(index) | {"linestyle": "-" if is_numeric else "none", "linewidth": 0.8}
            style["label"] = _literal(labels[-1], _LONGEST_IN_LEGEND)
            plot_with_errors(axes, places, curve[quantity.name], _errors(curve, quantity), **style)
        if not is_numeric:
            _name_ticks(axes, "x", values)
        elif values[0] > 0 and values[-1] >= _WIDE_RANGE * values[0]:
            logarithmic(axes, "x")
        elif values.dtype.kind in "iu":
            axes.locator_params("x", integer=True)
        if quantity.name == "p_stable" and 0 < _WIDE_RANGE * part.p_stable.min() <= part.p_stable.max():
            logarithmic(axes, "y")
        axes.set(xlabel=name, ylabel=textwrap.fill(quantity.label, 45))
        columns = max(1, min(3, _LONGEST_IN_LEGEND // max(map(len, labels))))
        legend_below(axes, ncols=columns, title=f"Bars are {bars}", title_fontsize=8.5)
    held = " and ".join(others) or "N"
    caption = f"The {quantity.label} against {name}, with {bars}. Each colour has one value of {held}."
    if len(shown) < len(combinations):
        caption += f" Only {len(shown)} of the {len(combinations):,} curves are drawn."
    return Picture(f"{quantity.name}_against_{name}", figure, caption, is_detail=not quantity.is_main)


def _errors(curve: xr.Dataset, quantity: _Quantity) -> np.ndarray:
    """Return the standard errors of a mean, or the distances from p_stab to the ends of its interval."""
    if quantity.name != "p_stable":
        return curve[f"{quantity.name}_error"].values
    bars = np.abs([curve.p_stable - curve.p_stable_low, curve.p_stable_high - curve.p_stable])
    return np.where(curve.get("p_stable_reliable", True), bars, np.nan)


def _map(data: xr.Dataset, quantity: _Quantity, across: str, up: str) -> Picture:
    """Draw a quantity as colours over two parameters.

    Every value has a cell of the same size, as the values may be words or may be unevenly spaced.
    """
    figure, panels = _panels(data, quantity, by_harmonic=True)
    inches = figure.get_figwidth()
    figure.subplots_adjust(left=1.5 / inches, right=1 - 0.5 / inches, wspace=0.5)
    for axes, part in panels:
        values = part[quantity.name].isel(harmonic=0).transpose(up, across)
        image = axes.imshow(values, origin="lower", aspect="auto", interpolation="nearest")
        figure.colorbar(image, ax=axes, label=textwrap.fill(quantity.label, 45))
        _name_ticks(axes, "x", data[across].values)
        _name_ticks(axes, "y", data[up].values)
        axes.set(xlabel=across, ylabel=up, facecolor="0.9")
    caption = f"The {quantity.label} at each {across} and {up}. A grey cell has no value."
    return Picture(f"{quantity.name}_map", figure, caption, is_detail=not quantity.is_main)


def _name_ticks(axes: Axes, which: str, values: np.ndarray) -> None:
    """Label the places 0, 1, … along the axis "x" or "y" with a parameter's values."""
    step = math.ceil(len(values) / _MOST_TICKS)
    labels = []
    for value in values[::step].tolist():
        labels.append(f"{value:.3g}" if isinstance(value, float) else _literal(str(value), _LONGEST_TICK))
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_ticks(range(0, len(values), step), labels, fontsize=8.5)
    if which == "x" and len(labels) * max(map(len, labels)) > 45:
        axes.tick_params(axis="x", labelrotation=15, labelsize=7)


def _literal(text: str, longest: int) -> str:
    """Return a user's text as a short label. matplotlib would typeset whatever lies between dollar signs."""
    text = " ".join(text.split())
    if len(text) > longest:
        half = longest // 2
        text = f"{text[: half - 1]}…{text[-half:]}"
    return text.replace("$", r"\$")
