"""What the pictures of loops and of cascades share: their axes, and the points at which a string is drawn."""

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

POINTS = 1500


def sigmas_to_draw(loop: AnyLoop, t: float, *, even: int = POINTS, most: int | None = None) -> np.ndarray:
    """Return `even` evenly spaced values of σ and those of the corners, thinned to about `most` in all."""
    piece = piece_of(loop)
    age = t - loop.birth
    u, v = piece.corners()
    corners = np.concatenate([u + age, v - age]) % piece.length
    sigmas = np.sort(np.concatenate([np.linspace(0, piece.length, even), corners]))
    if most is None:
        return sigmas
    step = 1 + len(sigmas) // most
    return np.append(sigmas[::step], sigmas[-1])


def animation_file(path: PathLike, frames: int) -> Path:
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


def given_or_new(ax: Any, projection: str | None, size: tuple[float, float] | None = None) -> Any:
    """Return the axes that a user gave, after checking their projection, or else those of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained").add_subplot(projection=projection)
    if (ax.name == "3d") != (projection == "3d"):
        raise InputError(f"This picture needs axes made with projection={projection!r}.")
    return ax


def frame_around(ax: Any, points: np.ndarray) -> None:
    """Set the limits of 3D axes so that they hold these points, with the same scale along x, y and z."""
    middle = (points.max(axis=0) + points.min(axis=0)) / 2
    reach = max(np.ptp(points, axis=0).max() / 2, 1e-6)
    for name, centre in zip("xyz", middle, strict=True):
        ax.set(**{f"{name}lim": (centre - reach, centre + reach), f"{name}label": name})
        ax.locator_params(axis=name, nbins=4)
    ax.set_box_aspect((1, 1, 1), zoom=0.9)
