"""Estimating the mean of a quantity over each ensemble of loops, with its jackknife standard error.

The quantity is h²Ω or a rate of bursts. A sample of loops is divided into `GROUPS` independent groups. A
group's *deviation* is the scaled change in the mean when that group is left out, and the standard error is
the square root of the sum of the squared deviations. `source.py` defines a `Source`, which holds the sum over
the loops of one ensemble.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from cosmicloops.backgrounds.source import Source, Sum
from cosmicloops.measures.variables import Variable
from cosmicloops.observables.ensembles import GROUPS, error_of, prefix_with_ensembles
from cosmicloops.support.errors import InputError

N_LOOPS = Variable("n_loops", dims=(), dtype="i8", description="loops in the sample")
_FEW_GROUPS = 8  # With fewer groups than this, the standard error is itself uncertain by more than 25%.


def sample_variables(mean: Variable) -> tuple[Variable, Variable, Variable]:
    """Return the variables that accompany a sample's mean: its error, its deviations and the sample size."""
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
    exclusion_reason: str,
) -> tuple[xr.Dataset, list[str]]:
    """Return a dataset with the mean for each source, and a list of warnings.

    If the sources are random samples, the dataset also has the errors of the means. Its attributes are the
    assumptions of the last source.

    - `sources` has one source for each combination of the `labels`, with the last dimension varying fastest.
    - `by_group(total, out)` returns the quantity summed over the loops of each group, with the groups on the
      first axis. It writes into `out` unless that is None.
    - `mean` declares the variable to compute, and `grid` has the values of that variable's coordinates.
    - `labels` has the coordinates that identify a sweep's ensembles, and is empty for a single source.
    - `exclusion_reason` says why a loop may have been left out, and completes the phrase "loops with ...".
    """
    axes = {name: label.values for name, label in labels.items() if label.ndim}
    shape = tuple(map(len, axes.values()))
    sizes = {"group": GROUPS} | {coord.name: len(values) for coord, values in grid.items()}
    arrays: dict[Variable, np.ndarray] = {}
    caveats = defaultdict(list)  # the points of the sweep to which each warning applies
    has_loops = False
    for index, source in zip(np.ndindex(shape), sources, strict=True):
        variables = (mean,) if source.sample_size is None else (mean, *sample_variables(mean))
        if not arrays:  # The first source shows which variables are needed.
            for variable in variables:
                own_shape = [sizes[dim] for dim in variable.dims]
                arrays[variable] = np.full((*shape, *own_shape), variable.blank, variable.dtype)
        # The ellipsis makes numpy return a view that can be written to, even of a single number.
        views = [arrays[variable][*index, ...] for variable in variables]
        _estimate(source, by_group, *views)
        has_loops = has_loops or source.total is not None
        point = {name: axes[name][place].item() for name, place in zip(axes, index, strict=True)}
        for caveat in (*source.caveats, *_sample_caveats(source, exclusion_reason)):
            caveats[caveat].append(point)
    if not has_loops:
        raise InputError(
            f"This sweep has no such loops, or only those with {exclusion_reason}. Run more batches, or "
            "choose other loops or rows."
        )
    data: dict[str, Any] = {
        variable.name: ((*axes, *variable.dims), values, variable.attrs)
        for variable, values in arrays.items()
    }
    coords = {coord.name: (coord.dims, values, coord.attrs) for coord, values in grid.items()}
    dataset = xr.Dataset(data, coords={**labels, **coords}, attrs=source.assumptions)
    ensemble_count = int(np.prod(shape))
    return dataset, prefix_with_ensembles(caveats, ensemble_count)


def _estimate(
    source: Source[Sum],
    by_group: Callable[[Sum, np.ndarray | None], np.ndarray],
    mean: np.ndarray,
    error: np.ndarray | None = None,
    deviation: np.ndarray | None = None,
    sample_size: np.ndarray | None = None,
) -> None:
    """Write one ensemble's results into the output arrays `mean`, `error`, `deviation` and `sample_size`.

    The last three are None unless the source is a random sample. The deviations take most of the memory, so
    they are computed in place.
    """
    if sample_size is not None:
        sample_size[...] = source.sample_size
    if not source.total:
        return
    weights = source.total.group_weights
    group_count = np.count_nonzero(weights)
    # An error needs at least two groups. `parts` first holds each group's sum, and then its deviation.
    parts = deviation if group_count > 1 else None
    unclipped = by_group(source.total, parts).sum(axis=0) / weights.sum()
    mean[...] = clip_negative(unclipped)
    if parts is None or error is None:
        return
    # Apply the jackknife. Leaving out a group with the sum S and the weight w lowers the mean by
    # (S − w × mean) / (Σw − w). With G groups, the deviation is that change times √((G − 1)/G).
    for part, weight in zip(parts, weights, strict=True):
        part -= unclipped * weight
        part *= np.sqrt((group_count - 1) / group_count) / (weights.sum() - weight)
    error[...] = np.sqrt(np.einsum("g...,g...->...", parts, parts))  # the sum of squares over the groups


def clip_negative(values: np.ndarray) -> np.ndarray:
    """Replace negative values with 0.

    They arise because cubic interpolation overshoots where a user's loop density drops abruptly to zero.
    """
    return np.maximum(values, 0)


def _sample_caveats(source: Source[Sum], exclusion_reason: str) -> list[str]:
    """Return a warning if a sample has no loops, or too few for a good estimate of its error."""
    if source.sample_size is None:
        return []
    if not source.total:
        if source.caveats:  # The source already has a warning that explains why it is empty.
            return []
        return [
            f"There are no loops of this kind, or only those with {exclusion_reason}, so the result is NaN."
        ]
    weights = source.total.group_weights
    if np.count_nonzero(weights) < 2:
        return ["The error is NaN, as it needs two independent batches or loops. Use more of them."]
    # Warn if the effective number of groups, which is (Σw)² / Σw², is under `_FEW_GROUPS`.
    if weights.sum() ** 2 < _FEW_GROUPS * (weights**2).sum():
        return [
            f"The error is rough, as fewer than {_FEW_GROUPS} batches or loops carry the weight. Use more."
        ]
    return []
