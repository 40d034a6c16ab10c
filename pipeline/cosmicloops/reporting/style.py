"""What the figures have in common: their axes, their colours and their legends."""

import io
import math
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from matplotlib.transforms import offset_copy
from numpy.typing import ArrayLike

from cosmicloops.reporting.summary import describe_sweep
from cosmicloops.study.recorded_config import config_of
from cosmicloops.support.errors import InputError

# These are in inches.
_UNDER_THE_LABEL = 0.5
_MARGIN = 0.1
_TITLE_LINE = 0.17

# The Okabe–Ito colours, which stay distinct for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>P"
_NO_ERROR = "hollow: too few\nsamples for an error"
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_TITLE_LETTERS_PER_INCH = 12
SPEED_LABEL = "speed in the first loop's frame (c)"
LENGTH_LABEL = "length, where the first loop has 2π"


def legend_below(axes: Axes, **options: Any) -> None:
    """Put a legend under the axes, where no data can lie beneath it."""
    handles, _ = axes.get_legend_handles_labels()
    if not options.get("handles", handles):  # A partial sweep may show nothing.
        return
    anchor = offset_copy(axes.transAxes, cast(Figure, axes.figure), y=-_UNDER_THE_LABEL)
    options |= {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": anchor}
    _make_room(axes.legend(borderaxespad=0, **options))


def legend_beside(axes: Axes, **options: Any) -> None:
    _make_room(axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), **options))


def _make_room(legend: Legend) -> None:
    """Enlarge the figure until it holds the legend. Its axes keep their size."""
    figure = cast(Figure, legend.figure)
    box = legend.get_window_extent().transformed(figure.dpi_scale_trans.inverted())
    width, height = figure.get_size_inches()
    edges = figure.subplotpars
    wider = max(width, box.x1 + _MARGIN)
    taller = height + max(0, _MARGIN - box.y0)
    figure.set_size_inches(wider, taller)
    figure.subplots_adjust(
        left=edges.left * width / wider,
        right=edges.right * width / wider,
        bottom=1 - (1 - edges.bottom) * height / taller,
        top=1 - (1 - edges.top) * height / taller,
    )


@contextmanager
def house_style() -> Iterator[None]:
    """Set the fonts, ticks and resolution of a report's figures, for as long as the block lasts."""
    settings: Any = {
        "font.size": 10,
        "axes.titlesize": 10,
        "legend.fontsize": 8.5,
        "legend.frameon": False,
        "xtick.direction": "in",
        "ytick.direction": "in",
        "xtick.top": True,
        "ytick.right": True,
        "lines.linewidth": 1.3,
        "figure.constrained_layout.use": False,
        "figure.autolayout": False,
        "savefig.dpi": 200,
    }
    with mpl.rc_context(settings):
        yield


def new_figure(dataset: xr.Dataset, width: float = 6.0, height: float = 4.2, *, top: float = 0.5) -> Figure:
    """Return an empty figure whose title describes the sweep. `top` is the margin that holds that title.

    Sizes are in inches. The margins are fixed, as matplotlib's automatic layout would take a third of a
    report's time.
    """
    title = describe_sweep(dataset)
    if not dataset.attrs["complete"]:
        title += " (partial sweep)"
    lines = textwrap.wrap(title, int(_TITLE_LETTERS_PER_INCH * width), max_lines=4)
    more_room = _TITLE_LINE * (len(lines) - 1)
    height += more_room
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(
        left=0.85 / width,
        right=1 - 0.2 / width,
        bottom=0.55 / height,
        top=1 - (top + more_room) / height,
        wspace=0.28,
        hspace=0.28,
    )
    under_the_edge = offset_copy(figure.transFigure, figure, y=-_MARGIN)
    figure.suptitle("\n".join(lines), fontsize=10, y=1, parse_math=False, transform=under_the_edge)
    return figure


def given_or_new_figure(figure: Figure | None, size: tuple[float, float]) -> Figure:
    """Return the figure that a user gave for a picture of several panels, or else a new one."""
    if figure is None:
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained")
    if not hasattr(figure, "subfigures"):
        raise InputError("This picture has several panels, so give an empty figure, and not axes.")
    return figure


def save_figure(figure: Figure, path: Path, **options: Any) -> None:
    """Draw in memory and then write, as matplotlib's PDF writer hides a full disk behind another error."""
    content = io.BytesIO()
    figure.savefig(content, format=path.suffix[1:].lower(), **options)
    path.write_bytes(content.getvalue())


def points(index: int) -> dict[str, Any]:
    """Return the colour and the marker of the series of measurements that has this number."""
    colour = COLOURS[index % len(COLOURS)]
    marker = _MARKERS[index % len(_MARKERS)]
    return {"color": colour, "marker": marker, "markersize": 3.5, "linestyle": "none", "elinewidth": 0.8}


def plot_with_errors(axes: Axes, x: ArrayLike, y: ArrayLike, error: ArrayLike, **style: Any) -> None:
    """Draw points with error bars. A point with no error is drawn hollow, so that it does not look exact."""
    x = np.asarray(x)
    y = np.asarray(y)
    error = np.asarray(error)
    axes.errorbar(x, y, np.nan_to_num(error), **style)
    lower_error = np.atleast_2d(error)[0]
    alone = np.isnan(lower_error) & ~np.isnan(y)
    if alone.any():
        style.update(markerfacecolor="white", markersize=5, linestyle="none", label=None)
        axes.errorbar(x[alone], y[alone], **style, zorder=3)
        if _NO_ERROR not in axes.get_legend_handles_labels()[1]:
            style.update(color="0.4", marker="o", label=_NO_ERROR)
            axes.errorbar([], [], **style)


def cutoff_label(cutoff: float) -> str:
    return f"δσ ≥ {cutoff:g}"


def label_harmonics(axes: Axes, dataset: xr.Dataset) -> None:
    axes.set_xlabel(config_of(dataset).loop_family.size_label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def logarithmic(axes: Axes, which: str) -> None:
    """Give the axis "x" or "y" a logarithmic scale. Its labels are plain text, as mathtext is slow."""
    if not np.isfinite(getattr(axes.dataLim, f"minpos{which}")):  # A partial sweep may have nothing to show.
        return
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    low, high = axes.get_xlim() if which == "x" else axes.get_ylim()
    subdivisions = (1,) if high > 200 * low else (1, 2, 5)
    axis.set_major_locator(LogLocator(subs=subdivisions) if high > 3 * low else MaxNLocator(6))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(lambda value, _: power_of_ten(value) if high > 2000 * low else f"{value:g}")


def power_of_ten(value: float) -> str:
    return "10" + str(round(math.log10(value))).translate(_SUPERSCRIPTS)


def tension_label(gmu: float) -> str:
    """Write a tension as a paper would, as in Gμ = 2·10⁻¹⁷."""
    digits, power = f"{gmu:.2e}".split("e")
    factor = "" if float(digits) == 1 else f"{float(digits):g}·"
    return f"Gμ = {factor}{power_of_ten(10.0 ** int(power))}"


def draw_curve(axes: Axes, values: xr.DataArray, error: xr.DataArray | None, **style: Any) -> None:
    """Draw values against their one coordinate, with any standard error as shading."""
    x = values[values.dims[0]]
    axes.plot(x, values, marker="o" if len(x) < 20 else "", markersize=3, **style)
    if error is not None:
        axes.fill_between(x, values - error, values + error, color=style["color"], alpha=0.2, linewidth=0)


def write_at_foot(figure: Figure, text: str) -> None:
    """Write small print under all the panels of a figure."""
    figure.supxlabel(text, x=0.02, horizontalalignment="left", fontsize=7, color="0.3", parse_math=False)
