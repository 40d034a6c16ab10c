"""From stores to a dataset and a report."""

import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
import xarray as xr

from cosmicloops.store.dataset import reduce_stores
from cosmicloops.store.opening import open_store
from cosmicloops.store.schema import Schema
from cosmicloops.store.staging import undisturbed
from cosmicloops.study.config import check_fit_range, config_of
from cosmicloops.support.errors import CosmicLoopsWarning, InputError, explaining_write_errors
from cosmicloops.support.paths import PathLike, as_path, beside_store


def load(*stores: PathLike | Sequence[PathLike], fit_range: Sequence[int] | None = None) -> xr.Dataset:
    """The finished batches of a sweep, with means, error bars and fits. Per-loop variables are lazy.

    Several stores of the same physics are pooled. A partial or damaged store gives a warning, and
    `attrs["complete"]` is 0. `fit_range` gives the lowest and highest harmonic to fit.
    """
    paths: list[Any] = [
        path for item in stores for path in (item if isinstance(item, list | tuple) else [item])
    ]
    if not paths:
        raise InputError("Give the path of one or more stores.")
    if fit_range is not None:
        try:
            fit_range = check_fit_range(fit_range)
        except ValueError as error:
            raise InputError(f"fit_range: {error}.") from None
    dataset = undisturbed(
        [as_path("store", path) for path in paths],
        lambda: reduce_stores([open_store(path) for path in paths], fit_range).dataset,
    )
    return with_warnings(dataset)


def with_warnings(dataset: xr.Dataset) -> xr.Dataset:
    for caveat in dataset.attrs["caveats"].splitlines():
        warnings.warn(caveat, CosmicLoopsWarning, stacklevel=3)
    return dataset


def report(
    *sources: xr.Dataset | PathLike | Sequence[PathLike],
    out: PathLike | None = None,
    fit_range: Sequence[int] | None = None,
) -> str:
    """Write tables and figures for stores, or for a dataset from `load`, and return the text summary.

    They go in the directory `out`: by default beside the store and named after it.
    """
    from cosmicloops.reporting.directory import write_report

    if len(sources) == 1 and isinstance(dataset := sources[0], xr.Dataset):
        if fit_range is not None or not _is_as_loaded(dataset):
            raise InputError(
                "report takes stores, or a whole dataset from load; "
                "the fits of a slice would not be its own. "
                "To fit fewer harmonics, give the store and fit_range."
            )
    else:
        dataset = load(*cast(Any, sources), fit_range=fit_range)
    first, *others = (Path(path) for path in json.loads(dataset.attrs["source"]))
    directory = as_path("out", out) if out else beside_store(first, "pooled-report" if others else "report")
    with explaining_write_errors(directory):
        return write_report(dataset, directory)


def _is_as_loaded(dataset: xr.Dataset) -> bool:
    if "source" not in dataset.attrs or "batch" not in dataset.dims:
        return False
    config = config_of(dataset)
    schema = Schema(config, config.harmonics, dataset.sizes["batch"])
    return (
        all(
            each.name in dataset.variables and dataset[each.name].dims == each.dims
            for each in schema.variables
        )
        and all(np.array_equal(dataset[each.name], values) for each, values in schema.coordinates.items())
        and bool((dataset.n_loops <= dataset.sizes["batch"] * config.batch_size).all())
    )
