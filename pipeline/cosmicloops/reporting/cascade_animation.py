"""`animate_cascade`, which animates all the loops of a cascade in three dimensions."""

import math
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from cosmicloops.loops.daughter import Fragment
from cosmicloops.physics.cascade.history import Cascade, Join, Split, checked_cascade
from cosmicloops.reporting.cascade_tree import JOIN_COLOUR
from cosmicloops.reporting.loop_axes import (
    CURVE_POINTS,
    checked_animation_path,
    frame_around,
    recording,
    sigmas_to_draw,
)
from cosmicloops.reporting.style import COLOURS
from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import finite_number
from cosmicloops.support.paths import PathLike

# The colour map has five hues with four shades each. In this order, neighbouring colours differ in hue.
_PALETTE = [colormaps["tab20b"](index) for index in (0, 8, 16, 4, 12, 2, 9, 18, 5, 14)]
_MARKED_FRAMES = 3  # An event stays marked for this many frames.
_DOT_THRESHOLD = 0.01  # A loop that is smaller than this share of the view is drawn as a dot.
# The view is sized to hold only this share of the total length. Small loops fly away so fast that keeping
# them all in view would make the rest too small to see.
_SHARE_IN_VIEW = 0.75
_MIN_POINTS = 24  # Even the smallest loop is drawn with this many points.


def animate_cascade(
    cascade: Cascade, path: PathLike, *, frames: int = 120, until: float | None = None
) -> None:
    """Write an animation of a cascade, in which its loops split, meet and fly apart.

    Each split is circled as it happens, and each join is marked with a square. The longest piece of a split
    keeps its parent's colour. The view moves with the centre of mass, and widens as the loops spread.

    Parameters
    ----------
    cascade : Cascade
        The result of `fragment`.
    path : str or path
        The file to write, whose name must end in .gif.
    frames : int, default 120
        The number of frames, from 2 to 2,000. They are shown at 15 a second.
    until : float, optional
        The time at which to stop, on the first loop's clock and in units of σ. By default it is a quarter of
        the first loop's length after the last event. An undecided cascade stops at its last event.

    Examples
    --------
    >>> loop = cl.odd_harmonic_loop(theta_a=[2], phi_a=[1], tilt=3, theta_b=[2], phi_b=[1])
    >>> cl.animate_cascade(cl.fragment(loop, rejoin=True), "cascade.gif", frames=6)
    """
    root = checked_cascade(cascade).root
    events = cascade.events
    path = checked_animation_path(path, frames)
    if until is None:
        until = max((event.t for event in events), default=root.birth)
        if cascade.decided or not events:
            until += root.length / 4
    elif not finite_number("until", until) > root.birth:
        raise InputError(f"until is {until:g}; give a time after the cascade starts, at {root.birth:g}.")
    times = _frame_times(cascade, float(until), int(frames))
    colours = _colours(cascade)
    figure = Figure(figsize=(6, 5.6))
    figure.subplots_adjust(left=0, bottom=0.03, right=1, top=0.95)
    ax = figure.add_subplot(projection="3d")
    half_width = 0.0
    sigmas = np.linspace(0, root.length, CURVE_POINTS, endpoint=False)
    centre = root.position(sigmas, root.birth).mean(axis=0)  # the centre of mass at the start
    with recording(figure, path) as writer:
        for frame, t in enumerate(times):
            shift = (t - root.birth) * root.velocity  # how far the centre of mass has moved
            shapes = {loop: _shape(loop, t, root.length) - shift for loop in cascade.loops_at(t)}
            half_width = max(half_width, _view_half_width(shapes, centre))
            ax.clear()
            for loop, shape in shapes.items():
                extent = np.ptp(shape, axis=0).max()
                if extent < 2 * half_width * _DOT_THRESHOLD:
                    ax.plot(*shape[:1].T, color=colours[loop], marker=".", markersize=3)
                else:
                    ax.plot(*shape.T, color=colours[loop], linewidth=1.2)
            marked_since = times[frame - _MARKED_FRAMES] if frame >= _MARKED_FRAMES else -math.inf
            recent = [event for event in events if marked_since < event.t <= t]
            _mark_events(ax, recent, shift, has_joins=bool(cascade.joins))
            frame_around(ax, np.array([centre - half_width, centre + half_width]))
            ax.set_title(f"t = {t:.3f}, {len(shapes)} {'loop' if len(shapes) == 1 else 'loops'}")
            writer.grab_frame()


def _frame_times(cascade: Cascade, until: float, frames: int) -> np.ndarray:
    """Return the time of each frame.

    The frames are evenly spaced at first and then ever further apart, so that the wait for one late join
    cannot use up most of them.
    """
    start = cascade.root.birth
    scale = cascade.root.length
    return start + scale * np.sinh(np.linspace(0, math.asinh((until - start) / scale), frames))


def _colours(cascade: Cascade) -> dict[Fragment, Any]:
    """Give each loop a colour.

    The longest child of an event inherits the colour of its parent, or of the longer parent at a join. The
    other children cycle through `_PALETTE`, leaving out its first colour, which is the first loop's.
    """
    colours = {cascade.root: _PALETTE[0]}
    for event in cascade.events:
        longest, *others = sorted(event.children, key=lambda child: -child.length)
        colours[longest] = colours[event.parents[0]]
        for child in others:
            # A split at one crossing adds two loops to `colours`, and so moves on by one colour.
            turn = len(colours) // 2
            colours[child] = _PALETTE[1 + turn % (len(_PALETTE) - 1)]
    return colours


def _shape(loop: Fragment, t: float, root_length: float) -> np.ndarray:
    """Return points along a loop at time `t`. A loop with a larger share of `root_length` gets more."""
    count = max(_MIN_POINTS, int(CURVE_POINTS * loop.length / root_length))
    return loop.position(sigmas_to_draw(loop, t, even_count=count, max_count=4 * count), t)


def _view_half_width(shapes: dict[Fragment, np.ndarray], centre: np.ndarray) -> float:
    """Return the half-width of a cube about the centre that holds most of the string."""
    extents = np.array([np.abs(shape - centre).max() for shape in shapes.values()])
    order = np.argsort(extents)
    lengths = np.array([loop.length for loop in shapes])
    # Take the loops from the nearest outwards, until they hold enough of the total length.
    cumulative_length = np.cumsum(lengths[order])
    last_in_view = np.searchsorted(cumulative_length, _SHARE_IN_VIEW * cumulative_length[-1])
    return float(extents[order][last_in_view])


def _mark_events(ax: Any, events: list[Split | Join], shift: np.ndarray, *, has_joins: bool) -> None:
    """Mark the positions of these events, in a view that has followed the centre of mass by `shift`."""
    splits = [
        event.parent.position(crossing.sigma1, event.t)
        for event in events
        if isinstance(event, Split)
        for crossing in event.crossings
    ]
    joins = [
        event.parents[0].position(event.places[0], event.t) for event in events if isinstance(event, Join)
    ]
    style = {"linestyle": "none", "markersize": 9, "markerfacecolor": "none", "markeredgewidth": 1.5}
    split_points = np.reshape(splits, (-1, 3)) - shift  # Reshaping gives even an empty list three columns.
    ax.plot(*split_points.T, marker="o", color=COLOURS[1], label="split", **style)
    if has_joins:
        join_points = np.reshape(joins, (-1, 3)) - shift
        ax.plot(*join_points.T, marker="s", color=JOIN_COLOUR, label="join", **style)
    ax.legend(loc="upper left", frameon=False)
