"""The style that all the figures share, and helpers for their axes, colours and legends."""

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

# These three lengths are in inches.
_LEGEND_OFFSET = 0.5  # the gap between the axes and a legend below them, which clears the x label
_MARGIN = 0.1  # the gap between the edge of the figure and a legend or the title
_TITLE_LINE_HEIGHT = 0.17

# The Okabe–Ito colours, which stay distinct for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>P"
_NO_ERROR_LABEL = "hollow: too few\nsamples for an error"
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_TITLE_LETTERS_PER_INCH = 12
SPEED_LABEL = "speed in the first loop's frame (c)"
LENGTH_LABEL = "length, where the first loop has 2π"


def legend_below(axes: Axes, **options: Any) -> None:
    """Put a legend under the axes, where it cannot hide any data."""
    handles, _ = axes.get_legend_handles_labels()
    entries = options.get("handles", handles)
    if not entries:  # An unfinished sweep may have nothing to plot.
        return
    anchor = offset_copy(axes.transAxes, cast(Figure, axes.figure), y=-_LEGEND_OFFSET)
    options |= {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": anchor}
    _enlarge_figure_for(axes.legend(borderaxespad=0, **options))


def legend_beside(axes: Axes, **options: Any) -> None:
    _enlarge_figure_for(axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), **options))


def _enlarge_figure_for(legend: Legend) -> None:
    """Enlarge the figure until it contains the legend, without changing the size of the axes."""
    figure = cast(Figure, legend.figure)
    pixels_to_inches = figure.dpi_scale_trans.inverted()
    box = legend.get_window_extent().transformed(pixels_to_inches)
    width, height = figure.get_size_inches()
    edges = figure.subplotpars
    new_width = max(width, box.x1 + _MARGIN)
    new_height = height + max(0, _MARGIN - box.y0)
    figure.set_size_inches(new_width, new_height)
    # The edges are fractions of the figure's size. Rescale them so that the axes keep their distances from
    # the top left corner, and the new space appears on the right and at the bottom.
    figure.subplots_adjust(
        left=edges.left * width / new_width,
        right=edges.right * width / new_width,
        bottom=1 - (1 - edges.bottom) * height / new_height,
        top=1 - (1 - edges.top) * height / new_height,
    )


@contextmanager
def house_style() -> Iterator[None]:
    """Set the fonts, ticks and resolution of a report's figures, within a `with` block."""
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
    lines = textwrap.wrap(title, width=int(_TITLE_LETTERS_PER_INCH * width), max_lines=4)
    extra_height = _TITLE_LINE_HEIGHT * (len(lines) - 1)
    height += extra_height
    figure = Figure(figsize=(width, height))
    # Convert each margin from inches to a fraction of the figure's size.
    figure.subplots_adjust(
        left=0.85 / width,
        right=1 - 0.2 / width,
        bottom=0.55 / height,
        top=1 - (top + extra_height) / height,
        wspace=0.28,
        hspace=0.28,
    )
    title_transform = offset_copy(figure.transFigure, figure, y=-_MARGIN)
    figure.suptitle("\n".join(lines), fontsize=10, y=1, parse_math=False, transform=title_transform)
    return figure


def given_or_new_figure(figure: Figure | None, size: tuple[float, float]) -> Figure:
    """Check and return the user's figure, or return a new figure of `size` inches if `figure` is None."""
    if figure is None:
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained")
    if not hasattr(figure, "subfigures"):
        raise InputError("This picture has several panels, so give an empty figure, and not axes.")
    return figure


def save_figure(figure: Figure, path: Path, **options: Any) -> None:
    """Save a figure in the format that the path's extension names.

    The figure is rendered in memory first. If matplotlib's PDF writer wrote the file itself, it would report
    a full disk as some other kind of error.
    """
    content = io.BytesIO()
    figure.savefig(content, format=path.suffix[1:].lower(), **options)
    path.write_bytes(content.getvalue())


def series_style(index: int) -> dict[str, Any]:
    """Return the keyword arguments of `errorbar` that give data series `index` its colour and marker."""
    colour = COLOURS[index % len(COLOURS)]
    marker = _MARKERS[index % len(_MARKERS)]
    return {"color": colour, "marker": marker, "markersize": 3.5, "linestyle": "none", "elinewidth": 0.8}


def plot_with_errors(axes: Axes, x: ArrayLike, y: ArrayLike, error: ArrayLike, **style: Any) -> None:
    """Draw points with error bars. A point whose error is NaN is drawn hollow, so as not to look exact.

    `error` holds either one value for each point, or two rows, for the lower and the upper bars.
    """
    x = np.asarray(x)
    y = np.asarray(y)
    error = np.asarray(error)
    axes.errorbar(x, y, np.nan_to_num(error), **style)
    lower_error = np.atleast_2d(error)[0]
    lacks_error = np.isnan(lower_error) & ~np.isnan(y)
    if lacks_error.any():
        style.update(markerfacecolor="white", markersize=5, linestyle="none", label=None)
        axes.errorbar(x[lacks_error], y[lacks_error], **style, zorder=3)
        # Add one entry to the legend to explain the hollow markers.
        _, labels = axes.get_legend_handles_labels()
        if _NO_ERROR_LABEL not in labels:
            style.update(color="0.4", marker="o", label=_NO_ERROR_LABEL)
            axes.errorbar([], [], **style)


def cutoff_label(cutoff: float) -> str:
    return f"δσ ≥ {cutoff:g}"


def label_harmonics(axes: Axes, dataset: xr.Dataset) -> None:
    """Label the x axis with what N means for the sweep's family of loops, and put the ticks at integers."""
    axes.set_xlabel(config_of(dataset).loop_family.size_label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def set_log_scale(axes: Axes, which: str) -> None:
    """Give the axis `which` ("x" or "y") a logarithmic scale, with ticks that suit its range.

    The tick labels are plain text, as matplotlib's mathtext is slow.
    """
    # Leave the scale linear if there are no positive data, as may happen in an unfinished sweep.
    least_positive = getattr(axes.dataLim, f"minpos{which}")
    if not np.isfinite(least_positive):
        return
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    low, high = axes.get_xlim() if which == "x" else axes.get_ylim()
    # A wide range has ticks only at powers of ten, and a narrower one also at 2 and 5 times those. A very
    # narrow range has evenly spaced ticks.
    subdivisions = (1,) if high > 200 * low else (1, 2, 5)
    axis.set_major_locator(LogLocator(subs=subdivisions) if high > 3 * low else MaxNLocator(nbins=6))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(lambda value, _: power_of_ten(value) if high > 2000 * low else f"{value:g}")


def power_of_ten(value: float) -> str:
    """Format the power of ten that is nearest to a value, as in 10⁻⁷."""
    return "10" + str(round(math.log10(value))).translate(_SUPERSCRIPTS)


def tension_label(gmu: float) -> str:
    """Format a tension for a label, as in Gμ = 2·10⁻¹⁷."""
    mantissa, exponent = f"{gmu:.2e}".split("e")
    factor = "" if float(mantissa) == 1 else f"{float(mantissa):g}·"
    return f"Gμ = {factor}{power_of_ten(10.0 ** int(exponent))}"


def draw_curve(axes: Axes, values: xr.DataArray, error: xr.DataArray | None, **style: Any) -> None:
    """Draw a 1D array against its coordinate, and shade its standard error if `error` is given."""
    x = values[values.dims[0]]
    axes.plot(x, values, marker="o" if len(x) < 20 else "", markersize=3, **style)
    if error is not None:
        axes.fill_between(x, values - error, values + error, color=style["color"], alpha=0.2, linewidth=0)


def write_footnote(figure: Figure, text: str) -> None:
    """Write small print under all the panels of a figure."""
    figure.supxlabel(text, x=0.02, horizontalalignment="left", fontsize=7, color="0.3", parse_math=False)
