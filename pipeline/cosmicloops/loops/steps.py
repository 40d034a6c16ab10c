"""Checking the steps or the points that a user gives for a polygon, and correcting small gaps in closure.

A polygon's *halves* are its two curves a and b, and a *step* is the vector along one straight segment of a
half. The argument `name` is the name of the half, for error messages.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.loops.fourier import TOLERANCE, lengths
from cosmicloops.loops.polygon_half import MAX_SEGMENTS
from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import finite_array

# A loop counts as exactly closed if its *gap*, the sum of all its steps, is shorter than this. So small a gap
# is only floating-point error.
CLOSURE_TOLERANCE = 1e-14
# The last point counts as a repeat of the first if they differ by at most this fraction of the size of the
# curve.
_REPEAT_TOLERANCE = 1e-9
# Vectors count as lying to one side of the origin if the length of their mean exceeds this fraction of the
# mean of their lengths.
_ONE_SIDED_RATIO = 0.6
# A step is negligible if its largest component is at most this fraction of the largest in its half.
_NEGLIGIBLE_COMPONENT_RATIO = 1e-15
_MAX_CLOSING_PASSES = 100


def _checked_rows(name: str, values: ArrayLike, row_noun: str, max_rows: int) -> np.ndarray:
    rows = finite_array(name, values)
    if rows.ndim != 2 or rows.shape[1] != 3:
        raise InputError(f"{name} has shape {rows.shape}; give one row of x, y, z for each {row_noun}.")
    if len(rows) > max_rows:
        raise InputError(f"{name} has {len(rows):,} segments; the limit is {MAX_SEGMENTS:,}.")
    return rows


def checked_steps(name: str, values: ArrayLike) -> np.ndarray:
    """Check the steps that a user gave for one half, and return them without any of negligible length."""
    steps = _checked_rows(name, values, row_noun="step", max_rows=MAX_SEGMENTS)
    sizes = np.abs(steps).max(axis=1, initial=0)
    steps = steps[sizes > _NEGLIGIBLE_COMPONENT_RATIO * sizes.max(initial=0)]
    if len(steps) < 2:
        raise InputError(f"{name} has {len(steps)} steps of any length; give at least two.")
    return steps


def steps_between(name: str, values: ArrayLike) -> np.ndarray:
    """Check a user's points along a closed curve, and return the steps from each point to the next."""
    # One extra row is allowed, because the last point may repeat the first.
    points = _checked_rows(name, values, row_noun="point", max_rows=MAX_SEGMENTS + 1)
    if (points == points[:1]).all():
        raise InputError(f"{name} has fewer than two different points; give points along a closed curve.")
    if repeats_first_row(points):
        points = points[:-1]
    return np.roll(points, -1, axis=0) - points


def repeats_first_row(rows: np.ndarray) -> bool:
    difference = np.abs(rows[-1] - rows[0]).max()
    curve_size = np.ptp(rows, axis=0).max()
    return bool(difference <= _REPEAT_TOLERANCE * curve_size)


def advice_about_positions(a: ArrayLike, b: ArrayLike) -> str:
    """Return advice for an error about invalid steps, in case the user gave positions instead of steps."""
    remedy = (
        "use cl.polygon_from_points(a, b), or in a table name the columns half, point_x, point_y, point_z"
    )
    if any(_look_like_positions(np.array(rows, float)) for rows in (a, b)):
        return f"These rows look like positions, and not steps. For positions, {remedy}."
    return f"If the rows are positions, {remedy}."


def _look_like_positions(rows: np.ndarray) -> bool:
    """Guess whether these rows are positions rather than steps.

    The rows are taken to be positions if the first is the origin, if the last repeats the first, if each is
    close to the next, or if they lie to one side of the origin.
    """
    rows = rows / np.abs(rows).max()
    sizes = lengths(rows)
    centre = rows.mean(axis=0)
    if np.ptp(sizes) <= TOLERANCE and lengths(centre) < _ONE_SIDED_RATIO * sizes.mean():
        # The rows have equal lengths and surround the origin. That is common for steps, but rare for points.
        return False
    if sizes[0] == 0 or repeats_first_row(rows):
        return True
    mean_radius = lengths(rows - centre).mean()
    are_close_together = lengths(np.diff(rows, axis=0)).max() < mean_radius
    are_one_sided = lengths(centre) > _ONE_SIDED_RATIO * sizes.mean()
    return bool(are_close_together or are_one_sided)


def closed_exactly(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the steps of two halves of length 2π, changed slightly so that the loop closes exactly.

    Each pass shares the gap among the steps in proportion to their lengths, and scales each half back to
    length 2π. The scaling opens a smaller gap, so the passes are repeated.
    """
    for _ in range(_MAX_CLOSING_PASSES):
        gap = a.sum(axis=0) + b.sum(axis=0)
        if np.linalg.norm(gap) < CLOSURE_TOLERANCE:
            break
        a = _with_gap_shared(a, gap)
        b = _with_gap_shared(b, gap)
    return a, b


def _with_gap_shared(steps: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """Subtract half of the gap from the steps of one half, and scale them back to a total length of 2π."""
    step_lengths = np.linalg.norm(steps, axis=1)
    shifted = steps - np.outer(step_lengths, gap) / (2 * math.tau)
    return shifted * (math.tau / np.linalg.norm(shifted, axis=1).sum())
