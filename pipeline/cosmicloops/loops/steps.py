"""Checking the steps or the points that a user gives for a polygon, and closing rounded steps exactly."""

import math

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.loops.fourier import TOLERANCE, lengths
from cosmicloops.loops.polygon_half import MAX_SEGMENTS
from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import finite_array

EXACTLY_CLOSED = 1e-14  # errors of closure below this are those of double precision
_REPEATED = 1e-9  # of the size of the curve: a last point that is this near the first repeats it
_ONE_SIDED = 0.6  # the length of the mean of some rows, as a share of their mean length


def _checked_rows(name: str, values: ArrayLike, what: str, most: int) -> np.ndarray:
    rows = finite_array(name, values)
    if rows.ndim != 2 or rows.shape[1] != 3:
        raise InputError(f"{name} has shape {rows.shape}; give one row of x, y, z for each {what}.")
    if len(rows) > most:
        raise InputError(f"{name} has {len(rows):,} segments; the limit is {MAX_SEGMENTS:,}.")
    return rows


def checked_steps(name: str, values: ArrayLike) -> np.ndarray:
    """Without any of no length."""
    steps = _checked_rows(name, values, "step", MAX_SEGMENTS)
    sizes = np.abs(steps).max(axis=1, initial=0)
    steps = steps[sizes > 1e-15 * sizes.max(initial=0)]
    if len(steps) < 2:
        raise InputError(f"{name} has {len(steps)} steps of any length; give at least two.")
    return steps


def steps_between(name: str, values: ArrayLike) -> np.ndarray:
    """The steps round a closed curve of points."""
    points = _checked_rows(name, values, "point", MAX_SEGMENTS + 1)
    if not (points != points[:1]).any():
        raise InputError(f"{name} has fewer than two different points; give points along a closed curve.")
    if repeats_first_row(points):
        points = points[:-1]
    return np.roll(points, -1, axis=0) - points


def repeats_first_row(rows: np.ndarray) -> bool:
    return bool(np.abs(rows[-1] - rows[0]).max() <= _REPEATED * np.ptp(rows, axis=0).max())


def about_positions(a: ArrayLike, b: ArrayLike) -> str:
    """Advice for rows that are not the steps of a loop."""
    mend = "use cl.polygon_from_points(a, b), or in a table name the columns half, point_x, point_y, point_z"
    if any(_look_like_positions(np.array(rows, float)) for rows in (a, b)):
        return f"These rows look like positions, and not steps. For positions, {mend}."
    return f"If the rows are positions, {mend}."


def _look_like_positions(rows: np.ndarray) -> bool:
    """They begin at the origin or end where they began, or they lie close together or all to one side."""
    rows = rows / np.abs(rows).max()
    sizes = lengths(rows)
    if np.ptp(sizes) <= TOLERANCE and lengths(rows.mean(axis=0)) < _ONE_SIDED * sizes.mean():
        return False  # Equal steps are common, and points on a sphere round the origin are not.
    spread = lengths(rows - rows.mean(axis=0)).mean()
    return bool(
        not sizes[0]
        or repeats_first_row(rows)
        or lengths(np.diff(rows, axis=0)).max() < spread
        or lengths(rows.mean(axis=0)) > _ONE_SIDED * sizes.mean()
    )


def closed_exactly(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Share the gap among the steps by their lengths. Scaling then opens a smaller one."""
    for _ in range(100):
        gap = a.sum(axis=0) + b.sum(axis=0)
        if np.linalg.norm(gap) < EXACTLY_CLOSED:
            break
        a, b = (each - np.outer(np.linalg.norm(each, axis=1), gap) / (2 * math.tau) for each in (a, b))
        a, b = (each * (math.tau / np.linalg.norm(each, axis=1).sum()) for each in (a, b))
    return a, b
