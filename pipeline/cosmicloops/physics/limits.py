"""Range checks for the cutoff and the number of grid points, shared by configs and direct calls."""

import math

from cosmicloops.support.errors import InputError

MIN_GRID_POINTS = 16
# With K grid points, the paper's grid method solves K³/8 linear systems for a stable loop. At this limit, one
# loop takes minutes.
MAX_GRID_POINTS = 10_000


def check_cutoff(cutoff: float) -> float:
    if not 0 < cutoff < math.pi:
        raise InputError(f"the cutoff {cutoff:g} is out of range; give radians of σ above 0 and below π")
    return cutoff


def check_grid(points: float, cutoff: float) -> None:
    """Raise `InputError` unless the number of grid points is allowed and can resolve the cutoff."""
    if points % 2 or not MIN_GRID_POINTS <= points <= MAX_GRID_POINTS:
        raise InputError(
            f"grid_points: give an even number from {MIN_GRID_POINTS} to {MAX_GRID_POINTS}, not {points:g}"
        )
    # A step of the grid is 2π/points, so the cutoff must exceed half a step.
    if cutoff * points <= math.pi:
        raise InputError(f"cutoffs: {cutoff:g} rounds to no step of the grid; raise it, or raise grid_points")
