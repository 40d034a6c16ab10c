"""Working out the configs that would reproduce some stores.

One config may not be enough, because a store can be extended by several runs with different goals.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from cosmicloops.config.parameters import Point
from cosmicloops.store.manifest import Goal
from cosmicloops.study.config import Config

# These keys are included even when they have their default values, as a reader will want to know them.
_ALWAYS_STATED = ("seed", "family", "batch_size")


def runs_of(config: Config, seed: int, goals: Sequence[Mapping[int, Goal]]) -> list[dict[str, Any]]:
    """Return configs, as a user would write them, that together reach these goals with the given seed.

    `goals` has one mapping for each point of a scan, or a single mapping for a plain sweep. A mapping takes
    each harmonic to its goal (the number of batches requested).
    """
    # Points can share a config if they have the same goal for the same harmonics.
    points_by_work = defaultdict(list)
    for point, goal_by_harmonic in zip(config.points, goals, strict=True):
        harmonics_by_goal = defaultdict(list)
        for harmonic, goal in sorted(goal_by_harmonic.items()):
            harmonics_by_goal[goal].append(harmonic)
        for goal, harmonics in harmonics_by_goal.items():
            points_by_work[goal, tuple(harmonics)].append(point)
    settings: dict[str, Any] = config.model_dump(mode="json") | {"seed": seed}
    runs = []
    for (goal, shared_harmonics), points in points_by_work.items():
        for axes in _grids(points):  # A config can scan only a full Cartesian product of values.
            changes = {
                "harmonics": list(shared_harmonics),
                "parameters": settings.get("parameters", {}) | axes,
                "batches": goal.least,
                "relative_error": goal.relative_error,
                "max_batches": goal.most if goal.relative_error else None,
            }
            runs.append(_without_defaults(settings | changes))
    return runs


def _grids(points: list[Point]) -> Iterator[dict[str, list[Any]]]:
    """Split some points into Cartesian products, and yield each product as a list of values per parameter."""
    axes = {name: list(dict.fromkeys(point[name] for point in points)) for name in points[0]}
    combinations = math.prod(map(len, axes.values()))
    if combinations == len(points):
        yield axes
        return
    # Some combinations are absent, so split the points by the first parameter that varies among them.
    varying = next(name for name, values in axes.items() if len(values) > 1)
    for value in axes[varying]:
        yield from _grids([point for point in points if point[varying] == value])


def _without_defaults(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the settings that are neither empty nor at their defaults, and those in `_ALWAYS_STATED`."""
    kept = {}
    for key, field in Config.model_fields.items():
        value = settings.get(key)
        if key in _ALWAYS_STATED or (value and value != field.default):
            kept[key] = value
    return kept
