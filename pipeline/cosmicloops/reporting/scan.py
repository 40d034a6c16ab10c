"""The table and the figures of a scan, which show p_stab and each mean against each parameter.

p_stab is the probability that a loop is stable. `config.axes` holds the parameters that the scan varies, and
a *point* is one combination of their values.
"""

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
from cosmicloops.reporting.content import Picture, Table, compact, spaced_indices
from cosmicloops.reporting.headings import means_of_sweep
from cosmicloops.reporting.style import (
    COLOURS,
    cutoff_label,
    legend_below,
    new_figure,
    plot_with_errors,
    series_style,
    set_log_scale,
)
from cosmicloops.reporting.summary import cusp_note, middle_cutoff, stability_text
from cosmicloops.study.recorded_config import config_of
from cosmicloops.support.number_checks import REAL_DTYPE_KINDS

_MAX_ROWS = 60
_MAX_PANELS = 3
_MAX_TICKS = 9
_WIDE_RANGE = 100  # Values that span this factor get a logarithmic scale.
# Labels that come from the user are shortened to these numbers of characters, to fit inside the figure.
_MAX_TICK_LENGTH = 14
_MAX_LEGEND_LENGTH = 52
_AXIS_LABEL_WIDTH = 45  # A quantity's label is wrapped to this many characters.
_MAX_LEVEL_TICK_CHARACTERS = 45  # The labels along an x axis are tilted if together they need more than this.
_INTEGER_KINDS = "iu"  # numpy's codes for signed and unsigned integers


class _Quantity(NamedTuple):
    """A variable that is plotted against the parameters: either p_stab or a mean."""

    name: str
    label: str
    has_cutoff: bool  # whether the variable depends on the cutoff
    is_main: bool  # If false, the web page puts its figures in a section that starts collapsed.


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
    count_name = config.sampler.loops_tested  # the name of the variable that counts the loops
    means = means_of_sweep(config)
    names = ["p_stable", *(mean.name for mean in means)]
    columns = [count_name, "n_undecided", "p_stable_high", *names, *(f"{name}_error" for name in names)]
    if config.sampler.is_weighted:
        columns.append("p_stable_reliable")
    frame = data[columns].reset_coords(drop=True).to_dataframe([*config.axes, "harmonic"])
    frame = frame[frame[count_name] > 0]
    rows = []
    for keys, row in frame.head(_MAX_ROWS).to_dict("index").items():
        counts = [f"{row[count_name]:,.0f}", f"{row['n_undecided']:,.0f}"]
        values = [compact(row[mean.name], row[f"{mean.name}_error"]) for mean in means]
        rows.append([*map(value_text, keys), *counts, stability_text(row), *values])
    notes = []
    if len(frame) > len(rows):
        notes.append(f"and {len(frame) - len(rows):,} more rows")
    if means:
        notes.append(f"The dataset calls these means {', '.join(mean.name for mean in means)}.")
    if "cusps" in config.measure or "daughters" in config.measure:
        notes += cusp_note(dataset)
    title = f"Cutoff {data.cutoff.item():g}, with standard errors"
    headings = [*config.axes, "N", "loops", "undecided", "p_stab", *(mean.label for mean in means)]
    return [Table(title, headings, rows, notes, key_count=len(config.axes) + 1)]


def pictures(dataset: xr.Dataset) -> Iterator[Picture]:
    """Yield a figure of each quantity against each parameter that has more than one value.

    If the scan has just two parameters, and both have several values, each quantity also gets a heat map.
    """
    data = middle_cutoff(dataset)
    parameters = list(config_of(dataset).axes)
    varying = [name for name in parameters if data.sizes[name] > 1]
    for quantity in _quantities(dataset):
        if data[quantity.name].isnull().all():
            continue
        for name in varying:
            others = [each for each in parameters if each != name]
            yield _against_parameter(data, quantity, name, others)
        if len(parameters) == len(varying) == 2:
            yield _heat_map(data, quantity, *parameters)


def _panels(
    data: xr.Dataset, quantity: _Quantity, *, by_harmonic: bool
) -> tuple[Figure, list[tuple[Axes, xr.Dataset]]]:
    """Return a figure with empty panels, and a list of (axes, data) pairs for those panels.

    If `by_harmonic` is true, a few harmonics get one panel each. Otherwise one panel holds all the harmonics.
    """
    parts = [data]
    if by_harmonic:
        parts = [data.isel(harmonic=[index]) for index in spaced_indices(data.sizes["harmonic"], _MAX_PANELS)]
    figure = new_figure(data, width=1.6 + 4.8 * len(parts), height=4.6, top=0.7)
    figure.subplots_adjust(left=1.05 / figure.get_figwidth())
    (row,) = figure.subplots(nrows=1, ncols=len(parts), squeeze=False)
    for axes, part in zip(row, parts, strict=True):
        title = []
        if part.harmonic.size == 1:
            title.append(f"N = {part.harmonic.item()}")
        if quantity.has_cutoff:
            title.append(cutoff_label(data.cutoff.item()))
        axes.set_title(", ".join(title))
    return figure, list(zip(row, parts, strict=True))


def _against_parameter(data: xr.Dataset, quantity: _Quantity, name: str, others: list[str]) -> Picture:
    """Draw a quantity against the parameter called `name`.

    Each curve is for one combination of values of the other parameters, `others`, and each panel is for one
    harmonic. If there are no other parameters, there is a single panel with a curve for each harmonic.
    """
    figure, panels = _panels(data, quantity, by_harmonic=bool(others))
    values = data[name].values
    is_numeric = values.dtype.kind in REAL_DTYPE_KINDS
    x = values if is_numeric else range(len(values))
    curve_dims = others or ["harmonic"]
    combinations = list(product(*(data[each].values.tolist() for each in curve_dims)))
    shown = [combinations[each] for each in spaced_indices(len(combinations), len(COLOURS))]
    bar_meaning = "95% intervals" if quantity.name == "p_stable" else "standard errors"
    for axes, part in panels:
        curves = part.isel(harmonic=0) if others else part
        labels = []
        for index, combination in enumerate(shown):
            fixed_values = dict(zip(curve_dims, combination, strict=True))
            curve = curves.sel(fixed_values)
            labels.append(describe_point(fixed_values) if others else f"N = {fixed_values['harmonic']}")
            style = series_style(index) | {"linestyle": "-" if is_numeric else "none", "linewidth": 0.8}
            style["label"] = _plain_label(labels[-1], _MAX_LEGEND_LENGTH)
            plot_with_errors(axes, x, curve[quantity.name], _errors(curve, quantity), **style)
        if not is_numeric:
            _label_ticks(axes, "x", values)
        elif values[0] > 0 and values[-1] >= _WIDE_RANGE * values[0]:
            set_log_scale(axes, "x")
        elif values.dtype.kind in _INTEGER_KINDS:
            axes.locator_params("x", integer=True)
        if quantity.name == "p_stable" and 0 < _WIDE_RANGE * part.p_stable.min() <= part.p_stable.max():
            set_log_scale(axes, "y")
        axes.set(xlabel=name, ylabel=textwrap.fill(quantity.label, _AXIS_LABEL_WIDTH))
        longest_label = max(map(len, labels))
        columns = max(1, min(3, _MAX_LEGEND_LENGTH // longest_label))
        legend_below(axes, ncols=columns, title=f"Bars are {bar_meaning}", title_fontsize=8.5)
    curve_dims_text = " and ".join(others) or "N"
    caption = (
        f"The {quantity.label} against {name}, with {bar_meaning}. "
        f"Each colour has one value of {curve_dims_text}."
    )
    if len(shown) < len(combinations):
        caption += f" Only {len(shown)} of the {len(combinations):,} curves are drawn."
    return Picture(f"{quantity.name}_against_{name}", figure, caption, is_detail=not quantity.is_main)


def _errors(curve: xr.Dataset, quantity: _Quantity) -> np.ndarray:
    """Return the standard errors of a mean, or the distances from p_stab to the ends of its interval."""
    if quantity.name != "p_stable":
        return curve[f"{quantity.name}_error"].values
    bars = np.abs([curve.p_stable - curve.p_stable_low, curve.p_stable_high - curve.p_stable])
    # Only guided sampling has this variable. An unreliable estimate gets NaN, and so is drawn hollow.
    is_reliable = curve.get("p_stable_reliable", True)
    return np.where(is_reliable, bars, np.nan)


def _heat_map(data: xr.Dataset, quantity: _Quantity, x_name: str, y_name: str) -> Picture:
    """Draw a quantity as a heat map over two parameters.

    All the cells have the same size, as a parameter's values may be strings or may be unevenly spaced.
    """
    figure, panels = _panels(data, quantity, by_harmonic=True)
    figure_width = figure.get_figwidth()
    figure.subplots_adjust(left=1.5 / figure_width, right=1 - 0.5 / figure_width, wspace=0.5)
    for axes, part in panels:
        values = part[quantity.name].isel(harmonic=0).transpose(y_name, x_name)
        image = axes.imshow(values, origin="lower", aspect="auto", interpolation="nearest")
        figure.colorbar(image, ax=axes, label=textwrap.fill(quantity.label, _AXIS_LABEL_WIDTH))
        _label_ticks(axes, "x", data[x_name].values)
        _label_ticks(axes, "y", data[y_name].values)
        axes.set(xlabel=x_name, ylabel=y_name, facecolor="0.9")
    caption = f"The {quantity.label} at each {x_name} and {y_name}. A grey cell has no value."
    return Picture(f"{quantity.name}_map", figure, caption, is_detail=not quantity.is_main)


def _label_ticks(axes: Axes, which: str, values: np.ndarray) -> None:
    """Label the positions 0, 1, … with a parameter's values, on the axis `which` ("x" or "y")."""
    step = math.ceil(len(values) / _MAX_TICKS)
    labels = []
    for value in values[::step].tolist():
        labels.append(
            f"{value:.3g}" if isinstance(value, float) else _plain_label(str(value), _MAX_TICK_LENGTH)
        )
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_ticks(range(0, len(values), step), labels, fontsize=8.5)
    if which == "x" and len(labels) * max(map(len, labels)) > _MAX_LEVEL_TICK_CHARACTERS:
        axes.tick_params(axis="x", labelrotation=15, labelsize=7)


def _plain_label(text: str, max_length: int) -> str:
    """Return a user's text as a label, shortened to `max_length` characters by cutting out its middle.

    Dollar signs are escaped, as matplotlib would typeset the text between them as mathematics.
    """
    text = " ".join(text.split())
    if len(text) > max_length:
        half = max_length // 2
        text = f"{text[: half - 1]}…{text[-half:]}"
    return text.replace("$", r"\$")
