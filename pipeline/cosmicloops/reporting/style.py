"""What the figures have in common: their axes, their colours and their legends."""

import io
import math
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

# The Okabe–Ito colours, which stay distinct for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>P"
_NO_ERROR = "hollow: too few\nsamples for an error"


def legend_below(axes: Axes, **options: Any) -> None:
    if not options.get("handles", axes.get_legend_handles_labels()[0]):  # A partial sweep may show nothing.
        return
    anchor = offset_copy(axes.transAxes, cast(Figure, axes.figure), y=-_UNDER_THE_LABEL)
    options |= {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": anchor}
    _make_room(axes.legend(borderaxespad=0, **options))


def legend_beside(axes: Axes, **options: Any) -> None:
    _make_room(axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), **options))


def _make_room(legend: Legend) -> None:
    """The figure grows to hold the legend, and its axes keep their size."""
    figure = cast(Figure, legend.figure)
    box = legend.get_window_extent().transformed(figure.dpi_scale_trans.inverted())
    (width, height) = figure.get_size_inches()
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


def new_figure(dataset: xr.Dataset, width: float = 6.0, height: float = 4.2) -> Figure:
    """Margins are fixed in inches, as matplotlib's automatic layout takes a third of a report's time."""
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(0.8 / width, 0.55 / height, 1 - 0.2 / width, 1 - 0.5 / height, 0.28, 0.28)
    title = describe_sweep(dataset) + ("" if dataset.attrs["complete"] else " (partial sweep)")
    figure.suptitle(
        title, fontsize=10, y=1, parse_math=False, transform=offset_copy(figure.transFigure, figure, y=-0.1)
    )
    return figure


def given_or_new_figure(figure: Figure | None, size: tuple[float, float]) -> Figure:
    """For a public function that draws several panels."""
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
    """How the index-th series of measurements looks."""
    colour = COLOURS[index % len(COLOURS)]
    marker = _MARKERS[index % len(_MARKERS)]
    return {"color": colour, "marker": marker, "markersize": 3.5, "linestyle": "none", "elinewidth": 0.8}


def plot_with_errors(axes: Axes, x: ArrayLike, y: ArrayLike, error: ArrayLike, **style: Any) -> None:
    """A value that rests on one sample has no error. It is drawn hollow, lest it look exact."""
    x = np.asarray(x)
    y = np.asarray(y)
    error = np.asarray(error)
    axes.errorbar(x, y, np.nan_to_num(error), **style)
    if (alone := np.isnan(np.atleast_2d(error)[0]) & ~np.isnan(y)).any():
        style.update(markerfacecolor="white", markersize=5, linestyle="none", label=None)
        axes.errorbar(x[alone], y[alone], **style, zorder=3)
        if _NO_ERROR not in axes.get_legend_handles_labels()[1]:
            style.update(color="0.4", marker="o", label=_NO_ERROR)
            axes.errorbar([], [], **style)


def spread_evenly(count: int, most: int) -> list[int]:
    """At most a few places in a sequence of this length, with the first and the last among them."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int)).tolist()


def cutoff_label(cutoff: float) -> str:
    return f"δσ ≥ {cutoff:g}"


def label_harmonics(axes: Axes, dataset: xr.Dataset) -> None:
    axes.set_xlabel(config_of(dataset).loop_family.size_label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def logarithmic(axes: Axes, which: str) -> None:
    """A log scale for what is plotted so far. Its labels are plain text, as mathtext is slow."""
    if not np.isfinite(getattr(axes.dataLim, f"minpos{which}")):  # a partial sweep may have nothing to show
        return
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    low, high = axes.get_xlim() if which == "x" else axes.get_ylim()
    subdivisions = (1,) if high > 200 * low else (1, 2, 5)
    axis.set_major_locator(LogLocator(subs=subdivisions) if high > 3 * low else MaxNLocator(6))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(lambda value, _: power_of_ten(value) if high > 2000 * low else f"{value:g}")


def power_of_ten(value: float) -> str:
    return "10" + str(round(math.log10(value))).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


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
