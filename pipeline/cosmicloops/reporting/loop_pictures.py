"""Pictures of one loop: its shape in space, its tangents on the unit sphere, and an animation.

A loop is the mean of two closed curves, a and b, which are called its *halves*. A *piece* is the bare string
that a loop holds (see loops/piece.py).
"""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cosmicloops.loops.interface import AnyLoop, piece_of
from cosmicloops.loops.piece import Piece, PolygonPiece
from cosmicloops.physics.crossings import find_crossings
from cosmicloops.physics.cusps import find_cusps
from cosmicloops.reporting.loop_axes import (
    CURVE_POINTS,
    checked_animation_path,
    frame_around,
    given_or_new_axes,
    recording,
    sigmas_to_draw,
)
from cosmicloops.reporting.style import COLOURS
from cosmicloops.support.paths import PathLike

# `plot_tangents` draws a dot for each segment of a polygon's half, unless the half has more than this many.
_MAX_DOTS = 60
# The axes of `plot_tangents` run from minus this to plus this. A value below 1 zooms in on the unit sphere.
_SPHERE_LIMIT = 0.68
# The style of the small circles that mark crossings and cusps.
_CIRCLE_STYLE = {
    "color": COLOURS[1],
    "linestyle": "none",
    "marker": "o",
    "markersize": 7,
    "markerfacecolor": "none",
    "markeredgewidth": 1.5,
}


def plot_loop(loop: AnyLoop, ax: Any = None, *, t: float | None = None, cutoff: float | None = None) -> Any:
    """Draw a loop in space at one time, and circle any crossing that happens at that time.

    Several loops can be drawn on the same axes. Distances are in units of σ.

    Parameters
    ----------
    loop : AnyLoop
        A smooth loop, a polygon or a daughter.
    ax : matplotlib.axes.Axes, optional
        Axes that were made with ``projection="3d"``. By default a new figure is made.
    t : float, optional
        The time, in units of σ. The default is the time of the loop's first crossing, or 0 if it has none.
        For a daughter, the default is the time of its birth.
    cutoff : float, optional
        The least separation of the crossings to circle, in units of σ. By default it is 0.126, or a
        daughter's own cutoff.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = cl.plot_loop(cl.turok_loop(0.3, 2.0), t=0.5)
    >>> ax.figure.savefig("loop.png")
    """
    piece = piece_of(loop)
    cutoff = loop._usual_cutoff if cutoff is None else cutoff
    crossings = find_crossings(loop, cutoff)
    ax = given_or_new_axes(ax, projection="3d")
    if t is None:
        is_first_loop = not loop.generation
        t = crossings[0].t if crossings and is_first_loop else loop.birth
    points = loop.position(sigmas_to_draw(loop, t), t)
    ax.plot(*points.T, linewidth=1.4)
    period = piece.length / 2
    # Keep the crossings whose time is a whole number of periods from `t`.
    crossings_at_t = [
        crossing for crossing in crossings if abs(math.remainder(crossing.t - t, period)) < 1e-6
    ]
    if crossings_at_t:
        # A crossing comes back after each period, half the loop's length further along σ. The period is also
        # half the length, so σ advances by the time that has passed.
        sigma = [crossing.sigma1 + t - crossing.t for crossing in crossings_at_t]
        ax.plot(*loop.position(sigma, t).T, label="crossing", **_CIRCLE_STYLE)
        ax.legend(loc="upper left")
    # Fit the limits to every line on the axes, including any loops that were drawn there earlier.
    drawn = [np.array(line.get_data_3d()).T for line in ax.lines]
    frame_around(ax, np.concatenate(drawn))
    ax.set_title(f"t = {t:.4f}")
    return ax


def plot_tangents(loop: AnyLoop, ax: Any = None) -> Any:
    """Draw the curves a′ and −b′ on the unit sphere, and circle the cusps, where the two curves meet.

    Curves on the far side of the sphere are drawn faintly. The curves have gaps at the kinks that splits and
    joins have made. At a polygon's original corners, the tangents of adjacent segments are joined by arcs.

    Parameters
    ----------
    loop : AnyLoop
        A smooth loop, a polygon or a daughter.
    ax : matplotlib.axes.Axes, optional
        Axes that were made with ``projection="3d"``. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> cl.plot_tangents(cl.turok_loop(0.3, 2.0)).get_title()
    '2 cusps'
    """
    cusps = find_cusps(loop)
    piece = piece_of(loop)
    ax = given_or_new_axes(ax, projection="3d")
    angles = np.linspace(0, math.tau, CURVE_POINTS)
    elevation, azimuth = np.radians([ax.elev, ax.azim])
    towards_viewer = np.array(
        [np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)]
    )

    def draw(points: np.ndarray, label: str | None, **style: Any) -> None:
        """Draw points of the sphere, faintly where they are on the side that faces away from the viewer."""
        is_near_side = (points @ towards_viewer >= 0)[:, None]
        ax.plot(*np.where(is_near_side, np.nan, points).T, alpha=0.22, **style)
        ax.plot(*np.where(is_near_side, points, np.nan).T, label=label, **style)

    # Draw the outline of the sphere, which is the great circle perpendicular to the line of sight.
    horizontal = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    vertical = np.cross(towards_viewer, horizontal)
    outline = np.outer(np.cos(angles), horizontal) + np.outer(np.sin(angles), vertical)
    ax.plot(*outline.T, color="0.6", linewidth=0.8)
    curves = [("a′", 1, COLOURS[0]), ("−b′", -1, COLOURS[2])]  # Side 0 is the half a, and side 1 is b.
    for side, (label, sign, colour) in enumerate(curves):
        draw(sign * _tangent_curve(piece, side), label, color=colour, linewidth=1.2)
        if 0 < piece.segments[side] <= _MAX_DOTS:
            corners = piece.corners()[side]
            midpoints = (corners[:-1] + corners[1:]) / 2
            tangents = piece.tangents(midpoints, midpoints)[side]
            draw(sign * tangents, label=None, color=colour, linestyle="none", marker="o", markersize=4)
    directions = np.array([cusp.direction for cusp in cusps]).reshape(-1, 3)
    # A cusp moves in the direction b′ = −a′, so the two curves meet at the opposite point of the sphere.
    draw(-directions, label="cusp", **(_CIRCLE_STYLE | {"markersize": 5}))
    limits = (-_SPHERE_LIMIT, _SPHERE_LIMIT)
    ax.set(xlim=limits, ylim=limits, zlim=limits, proj_type="ortho", box_aspect=(1, 1, 1))
    ax.set_axis_off()
    title = "1 cusp" if len(cusps) == 1 else f"{len(cusps)} cusps"
    if any(piece.segments):
        title += ", once its own segments are joined by arcs"
    ax.set_title(title if cusps.complete else f"degenerate: at least {title}")
    ax.legend(loc="lower left", frameon=False, borderaxespad=0, handlelength=1)
    return ax


def _tangent_curve(piece: Piece, side: int) -> np.ndarray:
    """Return points along the path of a′ (side 0) or b′ (side 1) on the sphere, with NaN at each break."""
    if isinstance(piece, PolygonPiece):
        half = (piece.a, piece.b)[side]
        # Interpolate between adjacent segments' tangents. Normalising the points turns chords into arcs.
        points_per_arc = max(2, 4 * CURVE_POINTS // len(half.tangents))
        fractions = np.linspace(0, 1, points_per_arc)[:, None]
        previous = np.roll(half.tangents, 1, axis=0)
        # `points` has the shape (corners, points_per_arc, 3).
        points = previous[:, None] * (1 - fractions) + half.tangents[:, None] * fractions
        points[half.splits] = np.nan  # Leave a gap at each kink that a split made.
        with np.errstate(invalid="ignore"):  # An arc between opposite tangents has no direction.
            return (points / np.linalg.norm(points, axis=-1, keepdims=True)).reshape(-1, 3)
    # Use at least 30 points for each harmonic of either half.
    point_count = max(CURVE_POINTS, 30 * len(piece.loop.a), 30 * len(piece.loop.b))
    s = np.linspace(0, piece.length, point_count)  # the distance along the half
    s[-1] *= 1 - 1e-12  # The very end would wrap round to the start.
    breaks = np.searchsorted(s, piece.kink_places()[side])
    return np.insert(piece.tangents(s, s)[side], breaks, np.nan, axis=0)


def animate_loop(loop: AnyLoop, path: PathLike, *, frames: int = 60) -> None:
    """Write an animation of one period of a loop's motion.

    The view moves with the loop's centre of mass. The string passes through itself at any crossing.

    Parameters
    ----------
    loop : AnyLoop
        A smooth loop, a polygon or a daughter.
    path : str or path
        The file to write, whose name must end in .gif.
    frames : int, default 60
        The number of frames, from 2 to 2,000. They are shown at 15 a second.

    Examples
    --------
    >>> cl.animate_loop(cl.turok_loop(0.3, 2.0), "loop.gif", frames=12)
    """
    length = piece_of(loop).length
    path = checked_animation_path(path, frames)
    velocity = loop.velocity
    times = loop.birth + np.linspace(0, length / 2, int(frames), endpoint=False)

    def shape_at(t: float) -> np.ndarray:
        sigmas = sigmas_to_draw(loop, t, max_count=4 * CURVE_POINTS)
        return loop.position(sigmas, t) - t * velocity

    shapes = np.array([shape_at(t) for t in times])
    figure = Figure(figsize=(5.5, 5))
    ax = figure.add_subplot(projection="3d")
    (line,) = ax.plot(*shapes[0].T, linewidth=1.4)
    frame_around(ax, shapes.reshape(-1, 3))
    with recording(figure, path) as writer:
        for t, shape in zip(times, shapes, strict=True):
            line.set_data_3d(*shape.T)
            ax.set_title(f"t = {t:.3f}")
            writer.grab_frame()
