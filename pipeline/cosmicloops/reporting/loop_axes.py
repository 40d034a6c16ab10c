"""Helpers that the pictures of loops and cascades share: axes, sample points and the writing of GIFs."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure

from cosmicloops.loops.interface import AnyLoop, piece_of
from cosmicloops.support.errors import InputError
from cosmicloops.support.files import output_draft
from cosmicloops.support.paths import PathLike, output_file

CURVE_POINTS = 1500  # the default number of points with which a curve is drawn


def sigmas_to_draw(
    loop: AnyLoop, t: float, *, even_count: int = CURVE_POINTS, max_count: int | None = None
) -> np.ndarray:
    """Return the sorted values of σ at which to draw a loop at time `t`.

    The result holds `even_count` evenly spaced values, and the values at the loop's corners. If `max_count`
    is given, the result is thinned to at most about that many values.
    """
    piece = piece_of(loop)
    age = t - loop.birth
    # The corners of the halves a and b lie at fixed u = σ − age and v = σ + age, so they move along σ.
    u, v = piece.corners()
    corners = np.concatenate([u + age, v - age]) % piece.length
    sigmas = np.sort(np.concatenate([np.linspace(0, piece.length, even_count), corners]))
    if max_count is None:
        return sigmas
    step = 1 + len(sigmas) // max_count
    return np.append(sigmas[::step], sigmas[-1])  # The last value is kept, so that the curve closes.


def checked_animation_path(path: PathLike, frames: int) -> Path:
    """Check the path and the number of frames that a user gave for an animation, and return the path."""
    path = output_file(path)
    if path.suffix.lower() != ".gif" or frames not in range(2, 2001):
        raise InputError(
            f"An animation needs a path that ends in .gif, and 2 to 2000 frames; got {path} and {frames}."
        )
    return path


@contextmanager
def recording(figure: Figure, path: Path) -> Iterator[PillowWriter]:
    """Yield a writer that grabs frames of the figure, and save them as a GIF if the block succeeds."""
    writer = PillowWriter(fps=15)
    with output_draft(path) as draft, writer.saving(figure, draft, dpi=90):
        yield writer


def given_or_new_axes(ax: Any, projection: str | None, size: tuple[float, float] | None = None) -> Any:
    """Return the user's axes after checking their projection, or the axes of a new figure if `ax` is None."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained").add_subplot(projection=projection)
    if (ax.name == "3d") != (projection == "3d"):
        raise InputError(f"This picture needs axes made with projection={projection!r}.")
    return ax


def frame_around(ax: Any, points: np.ndarray) -> None:
    """Set the limits of 3D axes so that they hold these points, with the same scale along x, y and z."""
    middle = (points.max(axis=0) + points.min(axis=0)) / 2
    greatest_extent = np.ptp(points, axis=0).max()
    half_width = max(greatest_extent / 2, 1e-6)  # The limits must differ even if all the points coincide.
    for name, centre in zip("xyz", middle, strict=True):
        ax.set(**{f"{name}lim": (centre - half_width, centre + half_width), f"{name}label": name})
        ax.locator_params(axis=name, nbins=4)
    ax.set_box_aspect((1, 1, 1), zoom=0.9)
