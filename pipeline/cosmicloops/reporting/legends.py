"""Legends that stand outside their axes, so that no data can lie under them."""

from typing import Any, cast

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.transforms import offset_copy

# These are in inches.
_UNDER_THE_LABEL = 0.5
_MARGIN = 0.1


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
    (width, height), edges = figure.get_size_inches(), figure.subplotpars
    wider, taller = max(width, box.x1 + _MARGIN), height + max(0, _MARGIN - box.y0)
    figure.set_size_inches(wider, taller)
    figure.subplots_adjust(
        left=edges.left * width / wider,
        right=edges.right * width / wider,
        bottom=1 - (1 - edges.bottom) * height / taller,
        top=1 - (1 - edges.top) * height / taller,
    )
