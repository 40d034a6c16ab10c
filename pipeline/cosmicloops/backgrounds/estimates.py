"""A result for each ensemble, with the error that comes from its sample of loops."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from cosmicloops.backgrounds.source import Source, Sum
from cosmicloops.measures.variables import Variable
from cosmicloops.observables.ensembles import GROUPS, error_of, with_places
from cosmicloops.support.errors import InputError

N_LOOPS = Variable("n_loops", (), "i8", "loops in the sample")
_FEW_GROUPS = 8  # With fewer groups than this, the error is itself uncertain by more than a quarter.


def of_samples(mean: Variable) -> tuple[Variable, Variable, Variable]:
    """Return the variables that a sample has beside its mean: its error, that error's parts, and its size."""
    deviation = replace(
        mean,
        name=f"{mean.name}_deviation",
        dims=("group", *mean.dims),
        description="each group's part of that error, which add in squares",
    )
    return error_of(mean), deviation, N_LOOPS


def estimate_each(
    sources: Iterable[Source[Sum]],
    by_group: Callable[[Sum, np.ndarray | None], np.ndarray],
    mean: Variable,
    grid: Mapping[Variable, np.ndarray],
    labels: Mapping[str, xr.Variable],
    lack: str,
) -> tuple[xr.Dataset, list[str]]:
    """Return a dataset with the mean for each source, and a list of warnings.

    The dataset also has any errors of the means, and its attributes are the last source's assumptions.

    There is a source for each point of a sweep, in the order of the `labels` that are dimensions.
    `by_group(total, out)` gives the sum over each group of a source's loops, in the array `out` if that is
    not None. `lack` says why a loop may be left out, in words that follow "loops with".
    """
    axes = {name: each.values for name, each in labels.items() if each.ndim}
    shape = tuple(map(len, axes.values()))
    sizes = {"group": GROUPS} | {each.name: len(values) for each, values in grid.items()}
    arrays: dict[Variable, np.ndarray] = {}
    caveats = defaultdict(list)
    has_loops = False
    for index, source in zip(np.ndindex(shape), sources, strict=True):
        variables = (mean,) if source.sample_size is None else (mean, *of_samples(mean))
        if not arrays:
            for each in variables:
                own_shape = [sizes[dim] for dim in each.dims]
                arrays[each] = np.full((*shape, *own_shape), each.blank, each.dtype)
        views = [arrays[each][*index, ...] for each in variables]
        _estimate(source, by_group, *views)
        has_loops = has_loops or source.total is not None
        point = {name: axes[name][place].item() for name, place in zip(axes, index, strict=True)}
        for caveat in (*source.caveats, *_sample_caveats(source, lack)):
            caveats[caveat].append(point)
    if not has_loops:
        raise InputError(
            f"This sweep has no such loops, or only those with {lack}. Run more batches, or choose other "
            "loops or rows."
        )
    data: dict[str, Any] = {
        each.name: ((*axes, *each.dims), values, each.attrs) for each, values in arrays.items()
    }
    coords = {each.name: (each.dims, values, each.attrs) for each, values in grid.items()}
    dataset = xr.Dataset(data, {**labels, **coords}, source.assumptions)
    return dataset, with_places(caveats, int(np.prod(shape)))


def _estimate(
    source: Source[Sum],
    by_group: Callable[[Sum, np.ndarray | None], np.ndarray],
    mean: np.ndarray,
    error: np.ndarray | None = None,
    deviation: np.ndarray | None = None,
    size: np.ndarray | None = None,
) -> None:
    """Write one ensemble's results into the arrays that are given. Only a sample has the last three.

    The deviations take most of the memory, so they are worked out in place.
    """
    if size is not None:
        size[...] = source.sample_size
    if not source.total:
        return
    weights = source.total.group_weights
    count = np.count_nonzero(weights)
    parts = deviation if count > 1 else None
    unclipped = by_group(source.total, parts).sum(axis=0) / weights.sum()
    mean[...] = not_negative(unclipped)
    if parts is None or error is None:
        return
    # This is the jackknife: how far the mean moves when each group is left out.
    for part, weight in zip(parts, weights, strict=True):
        part -= unclipped * weight
        part *= np.sqrt((count - 1) / count) / (weights.sum() - weight)
    error[...] = np.sqrt(np.einsum("g...,g...->...", parts, parts))


def not_negative(values: np.ndarray) -> np.ndarray:
    """Replace negative values with 0. Cubic interpolation overshoots where a user's density ends abruptly."""
    return np.maximum(values, 0)


def _sample_caveats(source: Source[Sum], lack: str) -> list[str]:
    """Return a warning if a sample has no loops, or too few for a good estimate of its error."""
    if source.sample_size is None:
        return []
    if not source.total:
        if source.caveats:
            return []
        return [f"There are no loops of this kind, or only those with {lack}, so the result is NaN."]
    weights = source.total.group_weights
    if np.count_nonzero(weights) < 2:
        return ["The error is NaN, as it needs two independent batches or loops. Use more of them."]
    if weights.sum() ** 2 < _FEW_GROUPS * (weights**2).sum():
        return [
            f"The error is rough, as fewer than {_FEW_GROUPS} batches or loops carry the weight. Use more."
        ]
    return []
