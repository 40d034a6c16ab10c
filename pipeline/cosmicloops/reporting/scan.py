"""The table and the figures of a scan: p_stab and each mean, against each parameter."""

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cosmicloops.config.parameters import describe_point, value_text
from cosmicloops.reporting.style import (
    COLOURS,
    cutoff_label,
    legend_below,
    logarithmic,
    new_figure,
    plot_with_errors,
    points,
    spread_evenly,
)
from cosmicloops.reporting.summary import aligned, cusp_note, describe_sweep, with_error
from cosmicloops.study.recorded_config import config_of

_MOST_ROWS, _MOST_COLUMNS = 60, 3  # of the printed table; the second counts means
_MOST_PANELS = 3
_MOST_TICKS = 9
_WIDE_RANGE = 100  # Values that span this factor get a logarithmic scale.


class _Quantity(NamedTuple):
    name: str
    label: str
    has_cutoff: bool


def _quantities(dataset: xr.Dataset) -> list[_Quantity]:
    summary_dims = {*config_of(dataset).axes, "harmonic", "cutoff"}
    means = [
        str(name)
        for name, each in dataset.items()
        if str(name).startswith("mean_") and f"{name}_error" in dataset and set(each.dims) <= summary_dims
    ]
    return [
        _Quantity("p_stable", "stability probability", True),
        *(_Quantity(name, name, "cutoff" in dataset[name].dims) for name in means),
    ]


def _middle_cutoff(dataset: xr.Dataset) -> xr.Dataset:
    return dataset.isel(cutoff=dataset.sizes["cutoff"] // 2)


def summary_text(dataset: xr.Dataset) -> str:
    config = config_of(dataset)
    data = _middle_cutoff(dataset)
    tested = config.sampler.loops_tested
    shown = [each.name for each in _quantities(dataset)][: 1 + _MOST_COLUMNS]
    columns = [tested, "n_undecided", "p_stable_high", *shown, *(f"{name}_error" for name in shown)]
    flags = ["p_stable_reliable"] * config.sampler.is_weighted
    table = data[columns + flags].reset_coords(drop=True).to_dataframe([*config.axes, "harmonic"])
    table = table[table[tested] > 0]
    rows = [
        [*map(value_text, place), f"{row[tested]:,.0f}", f"{row['n_undecided']:,.0f}"]
        + [_cell(row, name) for name in shown]
        + ["" if row[name] else "unreliable" for name in flags]
        for place, row in table.head(_MOST_ROWS).to_dict("index").items()
    ]
    header = [*config.axes, "N", "loops", "undecided", "p_stab", *shown[1:], *[""] * len(flags)]
    total, undecided = (int(dataset[name].max("cutoff").sum()) for name in (tested, "n_undecided"))
    return "\n".join(
        [
            f"{describe_sweep(dataset)}: {total:,} loops at {dataset.attrs['points']:,} points, "
            f"{undecided:,} undecided",
            *dataset.attrs["caveats"].splitlines(),
            "",
            f"Cutoff {data.cutoff.item():g}, with standard errors",
            *(line.rstrip() for line in aligned(header, rows)),
            *([f"  and {len(table) - len(rows):,} more rows"] if len(table) > len(rows) else []),
            *(cusp_note(dataset) if {"cusps", "daughters"} & {*config.measure} else []),
            "",
            "summary.csv has every point, cutoff and mean.",
        ]
    )


def _cell(row: dict[str, float], name: str) -> str:
    if name == "p_stable" and row[name] == 0:
        return f"under {row['p_stable_high']:.2g}"
    return with_error(row[name], row[f"{name}_error"])


def figures(dataset: xr.Dataset) -> Iterator[tuple[str, Figure]]:
    data = _middle_cutoff(dataset)
    parameters = list(config_of(dataset).axes)
    for quantity in (each for each in _quantities(dataset) if data[each.name].notnull().any()):
        for name in parameters:
            yield (
                f"{quantity.name}_against_{name}",
                _against(data, quantity, name, [each for each in parameters if each != name]),
            )
        if len(parameters) == 2:
            yield f"{quantity.name}_map", _map(data, quantity, *parameters)


def _panels(
    data: xr.Dataset, quantity: _Quantity, by_harmonic: bool
) -> tuple[Figure, list[tuple[Axes, xr.Dataset]]]:
    """One for each of a few harmonics, or one for them all."""
    parts = (
        [data.isel(harmonic=[place]) for place in spread_evenly(data.sizes["harmonic"], _MOST_PANELS)]
        if by_harmonic
        else [data]
    )
    figure = new_figure(data, 1.6 + 4.8 * len(parts), 4.6)
    figure.subplots_adjust(left=0.95 / figure.get_figwidth(), top=0.85)
    panels = list(zip(figure.subplots(1, len(parts), squeeze=False)[0], parts, strict=True))
    for axes, part in panels:
        title = [f"N = {part.harmonic.item()}"] if part.harmonic.size == 1 else []
        title += [cutoff_label(data.cutoff.item())] * quantity.has_cutoff
        axes.set_title(", ".join(title))
    return figure, panels


def _against(data: xr.Dataset, quantity: _Quantity, name: str, others: list[str]) -> Figure:
    """Each curve holds the other parameters fixed, or the harmonic if there are none."""
    figure, panels = _panels(data, quantity, by_harmonic=bool(others))
    values = data[name].values
    fixed = others or ["harmonic"]
    combinations = list(product(*(data[each].values.tolist() for each in fixed)))
    is_numeric = values.dtype.kind in "iuf"
    for axes, part in panels:
        for index, place in enumerate(spread_evenly(len(combinations), len(COLOURS))):
            point = dict(zip(fixed, combinations[place], strict=True))
            curve = (part.isel(harmonic=0) if others else part).sel(point)
            label = describe_point(point) if others else f"N = {point['harmonic']}"
            style = points(index) | {
                "label": _literal(label),
                "linestyle": "-" if is_numeric else "none",
                "linewidth": 0.8,
            }
            plot_with_errors(
                axes,
                values if is_numeric else range(len(values)),
                curve[quantity.name],
                _errors(curve, quantity),
                **style,
            )
        if not is_numeric:
            _name_ticks(axes, "x", values)
        elif values[0] > 0 and values[-1] >= _WIDE_RANGE * values[0]:
            logarithmic(axes, "x")
        if quantity.name == "p_stable" and 0 < _WIDE_RANGE * part.p_stable.min() <= part.p_stable.max():
            logarithmic(axes, "y")
        axes.set(xlabel=name, ylabel=quantity.label)
        bars = "95% intervals" if quantity.name == "p_stable" else "standard errors"
        legend_below(axes, ncols=2 if len(fixed) > 1 else 3, title=f"Bars are {bars}", title_fontsize=8.5)
    return figure


def _errors(curve: xr.Dataset, quantity: _Quantity) -> np.ndarray:
    if quantity.name != "p_stable":
        return curve[f"{quantity.name}_error"].values
    bars = np.abs([curve.p_stable - curve.p_stable_low, curve.p_stable_high - curve.p_stable])
    return np.where(curve.get("p_stable_reliable", True), bars, np.nan)


def _map(data: xr.Dataset, quantity: _Quantity, across: str, up: str) -> Figure:
    """Each value has a cell of the same size, as the values may be words or unevenly spaced."""
    figure, panels = _panels(data, quantity, by_harmonic=True)
    for axes, part in panels:
        values = part[quantity.name].isel(harmonic=0).transpose(up, across)
        image = axes.imshow(values, origin="lower", aspect="auto", interpolation="nearest")
        figure.colorbar(image, ax=axes, label=quantity.label)
        _name_ticks(axes, "x", data[across].values)
        _name_ticks(axes, "y", data[up].values)
        axes.set(xlabel=across, ylabel=up, facecolor="0.9")
    return figure


def _name_ticks(axes: Axes, which: str, values: np.ndarray) -> None:
    places = range(0, len(values), math.ceil(len(values) / _MOST_TICKS))
    labels = [
        f"{value:.3g}" if isinstance(value, float) else _literal(str(value))
        for value in values[places].tolist()
    ]
    (axes.xaxis if which == "x" else axes.yaxis).set_ticks(places, labels, fontsize=8.5)
    if which == "x" and sum(map(len, labels)) > 50:
        axes.tick_params(axis="x", labelrotation=20)


def _literal(text: str) -> str:
    """matplotlib would typeset whatever lies between two dollar signs."""
    return text.replace("$", r"\$")
