"""The allowed ranges of the cutoff and of the grid's size, for configs and for direct calls alike."""

import math

from cosmicloops.support.errors import InputError

MIN_GRID_POINTS = 16
# With K points, a stable loop costs K³/8 linear systems. At this K, those take minutes.
MAX_GRID_POINTS = 10_000


def check_cutoff(cutoff: float) -> float:
    if not 0 < cutoff < math.pi:
        raise InputError(f"the cutoff {cutoff:g} is out of range; give radians of σ above 0 and below π")
    return cutoff


def check_grid(points: float, cutoff: float) -> None:
    if points % 2 or not MIN_GRID_POINTS <= points <= MAX_GRID_POINTS:
        raise InputError(
            f"grid_points: give an even number from {MIN_GRID_POINTS} to {MAX_GRID_POINTS}, not {points:g}"
        )
    if cutoff * points <= math.pi:
        raise InputError(f"cutoffs: {cutoff:g} rounds to no step of the grid; raise it, or raise grid_points")
