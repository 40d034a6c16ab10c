"""Checking the steps or the points that a user gives for a polygon, and closing rounded steps exactly."""

import math

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.loops.fourier import TOLERANCE, lengths
from cosmicloops.loops.polygon_half import MAX_SEGMENTS
from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import finite_array

# A gap in closure that is below this is only the rounding error of double precision.
EXACTLY_CLOSED = 1e-14
# A last point repeats the first if they differ by under this share of the size of the curve.
_REPEATED = 1e-9
# Vectors lie to one side of the origin if the length of their mean exceeds this share of their mean length.
_ONE_SIDED = 0.6


def _checked_rows(name: str, values: ArrayLike, what: str, most: int) -> np.ndarray:
    rows = finite_array(name, values)
    if rows.ndim != 2 or rows.shape[1] != 3:
        raise InputError(f"{name} has shape {rows.shape}; give one row of x, y, z for each {what}.")
    if len(rows) > most:
        raise InputError(f"{name} has {len(rows):,} segments; the limit is {MAX_SEGMENTS:,}.")
    return rows


def checked_steps(name: str, values: ArrayLike) -> np.ndarray:
    """Check a user's steps of one half, and return them without any that have almost no length."""
    steps = _checked_rows(name, values, "step", MAX_SEGMENTS)
    sizes = np.abs(steps).max(axis=1, initial=0)
    steps = steps[sizes > 1e-15 * sizes.max(initial=0)]
    if len(steps) < 2:
        raise InputError(f"{name} has {len(steps)} steps of any length; give at least two.")
    return steps


def steps_between(name: str, values: ArrayLike) -> np.ndarray:
    """Check a user's points along a closed curve, and return the steps from each point to the next."""
    points = _checked_rows(name, values, "point", MAX_SEGMENTS + 1)
    if not (points != points[:1]).any():
        raise InputError(f"{name} has fewer than two different points; give points along a closed curve.")
    if repeats_first_row(points):
        points = points[:-1]
    return np.roll(points, -1, axis=0) - points


def repeats_first_row(rows: np.ndarray) -> bool:
    return bool(np.abs(rows[-1] - rows[0]).max() <= _REPEATED * np.ptp(rows, axis=0).max())


def about_positions(a: ArrayLike, b: ArrayLike) -> str:
    """Return advice for rows that were given as steps but make no loop, in case they are positions."""
    mend = "use cl.polygon_from_points(a, b), or in a table name the columns half, point_x, point_y, point_z"
    if any(_look_like_positions(np.array(rows, float)) for rows in (a, b)):
        return f"These rows look like positions, and not steps. For positions, {mend}."
    return f"If the rows are positions, {mend}."


def _look_like_positions(rows: np.ndarray) -> bool:
    """Guess whether these rows are positions and not steps.

    The signs of positions are that they begin at the origin, that they end where they began, that each is
    close to the next, or that they all lie to one side of the origin.
    """
    rows = rows / np.abs(rows).max()
    sizes = lengths(rows)
    centre = rows.mean(axis=0)
    if np.ptp(sizes) <= TOLERANCE and lengths(centre) < _ONE_SIDED * sizes.mean():
        return False  # Equal steps are common, and points on a sphere round the origin are not.
    if sizes[0] == 0 or repeats_first_row(rows):
        return True
    spread = lengths(rows - centre).mean()
    are_close_together = lengths(np.diff(rows, axis=0)).max() < spread
    are_one_sided = lengths(centre) > _ONE_SIDED * sizes.mean()
    return bool(are_close_together or are_one_sided)


def closed_exactly(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the steps of two halves of length 2π, changed slightly so that the loop closes exactly.

    Each pass shares the gap among the steps in proportion to their lengths, and scales each half back to
    length 2π. The scaling opens a smaller gap, so the passes are repeated.
    """
    for _ in range(100):
        gap = a.sum(axis=0) + b.sum(axis=0)
        if np.linalg.norm(gap) < EXACTLY_CLOSED:
            break
        a, b = (each - np.outer(np.linalg.norm(each, axis=1), gap) / (2 * math.tau) for each in (a, b))
        a, b = (each * (math.tau / np.linalg.norm(each, axis=1).sum()) for each in (a, b))
    return a, b
